"""Sentences are composed from the parts of a hypothesis, and their numbers are read back."""

import itertools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hdrm import HDRMError, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._io.labels.layout import name_of_response
from hdrm._utils.formatting import rounded_together
from tests.support import long, quiet, read

pytestmark = quiet
WEEKS = [0, 2, 4, 8]
WEEK = {"factor": "week"}


def study(seed=0, **options):
    """Drug lowers the score by 0.4 a week. The data is (subjects, sides, weeks)."""
    x = np.random.default_rng(seed).normal(size=(30, 2, 4))
    x[:12] -= 0.4 * np.array(WEEKS)
    arms = pd.Series(["drug"] * 12 + ["placebo"] * 18, name="arm")
    within = {"side": ["left", "right"], "week": WEEKS}
    return x, Design(x, arms, within=within, **{"name": "score (mm)"} | options)


@pytest.mark.parametrize(
    ("whole", "first", "second", "direction"),
    [
        ("arm", "drug", "placebo", "lower"),
        ([-1, 1], "placebo", "drug", "higher"),
        (contrasts.baseline("drug"), "placebo", "drug", "higher"),
    ],
)
def test_one_contrast_leads_with_its_direction_size_and_interval(whole, first, second, direction):
    x, design = study()
    scores = x[:, :, -1].mean(axis=1)
    welch = stats.ttest_ind(scores[12:], scores[:12], equal_var=False)
    difference = scores[12:].mean() - scores[:12].mean()
    d = difference / np.sqrt((scores[12:].var(ddof=1) + scores[:12].var(ddof=1)) / 2)
    res = design.test(Hypothesis(whole, contrasts.window(8, **WEEK)), method="welch")
    *numbers, df, pvalue, n_first, n_second = read(
        rf"^At week 8, averaged over side with equal weights, "
        rf"mean score was # mm {direction} for {first} than for {second} "
        r"\(95% CI # to #; Welch's t\(\S+\) = #, p = \S+; Cohen's d = #\)",
        res.sentence(),
    ) + read(r"t\(#\).*p = #;.* in # and # subjects\.$", res.sentence())
    expected = [difference, *welch.confidence_interval(), welch.statistic, d]
    assert numbers == pytest.approx(expected, abs=0.0051)
    assert (df, pvalue) == (round(welch.df, 1), pytest.approx(welch.pvalue, rel=0.05))
    assert [n_first, n_second] == [design.group_sizes[first], design.group_sizes[second]]
    assert res.cohens_d == pytest.approx(d if direction == "higher" else -d)


def test_a_result_that_is_not_significant_has_its_interval_and_denies_nothing():
    _, design = study()
    res = design.test(Hypothesis("arm", contrasts.window(0, 0, **WEEK)), method="welch")
    row = res.conf_int().iloc[0] * np.sign(res.cohens_d)
    numbers = read(r"was # mm .*, which was not significant \(95% CI # to #", res.sentence())
    ends = sorted([row["lower"], row["upper"]])
    assert numbers == pytest.approx([row["estimate"], *ends], abs=0.0051)
    assert ends[0] < 0 < ends[1]


def test_a_joint_test_gives_its_clearest_row_with_an_interval_for_that_choice():
    _, design = study()
    res = design.test("arm", by="week", method="welch")
    row = -res.conf_int(0.05 / 4).iloc[-1]
    pattern = r"strongest at week 8, where it was # mm lower for drug .*Bonferroni 95% CI # to #"
    expected = [row["estimate"], row["upper"], row["lower"]]
    assert read(pattern, res.sentence()) == pytest.approx(expected, abs=0.0051)


def test_a_trend_is_a_rise_or_a_fall_per_unit():
    x, design = study()
    slope = np.polyfit(WEEKS, x[:12].mean(axis=(0, 1)), 1)[0]
    sentence = design.test(Hypothesis([1, 0], contrasts.polynomial(1, **WEEK))).sentence()
    pattern = r"^For drug, averaged over side .*, mean score fell by # mm per week.* 12 subjects\."
    assert read(pattern, sentence) == [pytest.approx(-slope, abs=0.00051)]


@pytest.mark.parametrize(
    ("hypothesis", "by", "words"),
    [
        (
            "arm",
            None,
            "mean score does not differ between drug and placebo, averaged over side and week",
        ),
        ("week", "arm", "mean score does not change over week for any arm, averaged over side"),
        (
            "arm",
            ["side", "week"],
            "mean score does not differ between drug and placebo for any combination of side "
            "and week",
        ),
        (
            "arm:side:week",
            None,
            "the course of the difference in score (left minus right) over week does not "
            "differ between drug and placebo",
        ),
        (
            Hypothesis("arm", contrasts.baseline(**WEEK)),
            "side",
            "the change in score from week 0 does not differ between drug and placebo for any side",
        ),
        (
            Hypothesis([0, 1], contrasts.successive(**WEEK)),
            None,
            "mean score does not change from the previous time point, for placebo, averaged over"
            " side",
        ),
        (
            Hypothesis("arm", contrasts.window(1, 5, compare="level", **WEEK)),
            None,
            "mean score does not differ between drug and placebo, averaged over side and week"
            " 2 to 4",
        ),
        (
            Hypothesis(contrasts.average(), contrasts.average()),
            None,
            "mean score does not differ from zero, averaged over side, week and arm",
        ),
    ],
)
def test_the_null_hypothesis_in_words(hypothesis, by, words):
    summary = study()[1].test(hypothesis, by=by).summary()
    weights = " with equal weights" if "averaged" in words else ""
    assert summary.extra_txt.splitlines()[0] == f"Null hypothesis: {words}{weights}."


WHOLES = [None, "arm", contrasts.average(), contrasts.baseline(), [1, 0], [2, -1]]
ALONG_WEEK = [
    contrasts.baseline(**WEEK),
    contrasts.successive(**WEEK),
    contrasts.polynomial(1, **WEEK),
    contrasts.polynomial(2, **WEEK),
    contrasts.polynomial([1, 2], **WEEK),
    contrasts.window(8, 8, **WEEK),
    *(contrasts.window(2, 8, compare=how, **WEEK) for how in ("profile", "level", "shape")),
    contrasts.window(4, 8, compare="shape", **WEEK),
]
SUBS = [None, "side", "week", "side:week", contrasts.average(), *ALONG_WEEK]
SUBS += [[contrasts.baseline(factor="side"), along] for along in ALONG_WEEK]


def assert_reads_as_a_sentence(sentence):
    assert re.fullmatch(r"[A-Z][^{}\n]*\w\)?\.", sentence), sentence
    assert sentence.count("(") == sentence.count(")")
    garbled = r"None|nan|  | [,;)]|\b(\w+) \1\b|\b(\d+) to \2\b|no effect|no difference"
    assert not re.search(garbled, sentence), sentence


@pytest.mark.parametrize("whole", WHOLES, ids=range(len(WHOLES)))
def test_the_whole_grid_reads_well_and_each_direction_is_that_of_the_estimate(whole):
    _, design = study()
    for sub, by in itertools.product(SUBS, (None, "side")):
        try:
            res = design.test(Hypothesis(whole, sub), by=by, method="welch")
        except HDRMError:
            continue
        sentence, rows = res.sentence(), res.conf_int()
        assert_reads_as_a_sentence(sentence)
        is_doubted = bool(re.search("not significant|no clear evidence", sentence))
        assert is_doubted == (res.pvalue > 0.05), sentence
        if len(rows) == 1:
            (size,) = read("(?:was|by) #", sentence)
            sign = -1 if re.search("lower|fell", sentence) else 1
            assert sign * size == pytest.approx(rows["estimate"].item(), abs=rows["se"].item() / 20)


@pytest.mark.parametrize("correction", ["max", "cluster", "tfce", "fdr"])
def test_the_grid_of_locations_reads_well(correction):
    _, design = study()
    subs = [None, "side", *ALONG_WEEK[:2], [ALONG_WEEK[0], contrasts.window(4, **WEEK)]]
    for whole, sub in itertools.product(WHOLES, subs):
        loc = design.locate(
            Hypothesis(whole, sub), "week", correction=correction, n_resamples=99, rng=0
        )
        assert_reads_as_a_sentence(loc.sentence())
        assert ("no clear evidence" in loc.sentence()) == loc.regions.empty


def test_locations_are_given_by_direction_with_the_band_at_each_peak():
    x = np.random.default_rng(0).normal(size=(20, 30))
    x[:10, 3:7] += 3
    x[:10, 20:25] -= 5
    loc = Design(x, ["shod"] * 10 + ["bare"] * 10, within={"time (ms)": range(0, 300, 10)}).locate(
        "group", rng=0
    )
    peak = r" ms \(most clearly at time # ms: # \w+, simultaneous 95% CI # to #;[^)]*\)"
    pattern = f"^Mean y was higher for bare than for shod from time 200 to 240{peak}"
    pattern += f", and lower from time 30 to 60{peak}"
    for sign, (time, *numbers) in zip(
        (1, -1), np.reshape(read(pattern, loc.sentence()), (2, 4)), strict=True
    ):
        row = sign * loc.table.loc[time]
        expected = [row["estimate"], *sorted([row["lower"], row["upper"]])]
        assert numbers == pytest.approx(expected, abs=0.0051)


def test_a_cluster_dates_nothing_and_says_what_its_mass_sums():
    x, design = study()
    loc = design.locate("arm", "week", correction="cluster", rng=0)
    t = stats.ttest_ind(x[:12].mean(axis=1), x[12:].mean(axis=1), equal_var=False).statistic
    mass, threshold = read(r"somewhere in a cluster.*mass #.*sum of \|t\| .* > #;", loc.sentence())
    assert mass == pytest.approx(np.abs(t)[np.abs(t) > threshold].sum(), rel=0.005)
    assert "at week" not in loc.sentence()
    assert "mass is the sum of |t|" in " ".join(str(loc.summary()).split())


def test_the_sample_comes_last_with_those_left_out_and_the_assumption():
    x = study()[0][:, 0].copy()
    x[:3, -1] = np.nan
    arms, age = ["drug"] * 12 + ["placebo"] * 18, pd.Series(np.sin(np.arange(30)), name="age")
    endings = {
        "drop": "adjusted for age, in 9 and 18 subjects, after leaving out 3 with missing values.",
        "keep": "2.5% of their values were missing, and this was assumed to be by chance",
        "mar": "not on unseen ones (missing at random), which no data can confirm.",
    }
    for missing, ending in endings.items():
        design = Design(x, arms, covariates=age, missing=missing)
        assert ending in design.test().sentence()
        assert ending in design.locate("group", rng=0).sentence()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("knee angle (°)", r"mean knee angle was [\d.]+° lower"),
        ("glucose [mg/dL]", r"mean glucose was [\d.]+ mg/dL lower"),
        ("pain (0-10)", r"mean pain \(0-10\) was [\d.]+ lower"),
        ("pH", r"mean pH was [\d.]+ lower"),
        ("log CRP (mg/L)", r"mean log CRP was [\d.]+ lower"),
        ("lnRMSSD (ms)", r"mean lnRMSSD was [\d.]+ lower"),
        ("log power (dB)", r"mean log power was [\d.]+ dB lower"),
        ("login time (s)", r"mean login time was [\d.]+ s lower"),
    ],
)
def test_the_responses_name_and_unit(name, words):
    _, design = study(name=name)
    assert re.search(words, design.test("arm").sentence())
    assert re.search(
        r"relative effect of [^°/]* was [\d.]+ lower", design.ranked().test("arm").sentence()
    )
    assert name in design.plot_profiles(by=[]).axes[0].get_ylabel()


def test_every_constructor_takes_a_name_that_is_text():
    x = np.random.default_rng(0).normal(size=(12, 3))
    assert "of force" in repr(Design.from_groups({"a": x, "b": x**2}, name="force"))
    with pytest.raises(HDRMError, match="name must be some text"):
        Design(x, name=3)


def test_cohens_d_of_one_group_of_pooled_groups_and_of_scaled_rows():
    x, design = study()
    gain = x[:12, 0, -1] - x[:12, 0, 0]
    paired = Design(x[:12, 0, [0, -1]]).test(Hypothesis(sub=contrasts.baseline()))
    assert pickle.loads(pickle.dumps(paired)).cohens_d == pytest.approx(
        gain.mean() / gain.std(ddof=1)
    )
    means = x.mean(axis=(1, 2))
    pooled = stats.ttest_ind(means[:12], means[12:]).statistic * np.sqrt(1 / 12 + 1 / 18)
    assert design.test("arm", cov_equal=True).cohens_d == pytest.approx(pooled)
    plain = design.test("arm").cohens_d
    for hypothesis in (
        Hypothesis([3, -3], np.ones(8)),
        Hypothesis([3, -3], np.ones(8), project=False),
        Hypothesis.from_matrix(np.repeat([2, -2], 8)),
    ):
        for method in ("pearson", "welch"):
            assert design.test(hypothesis, method=method).cohens_d == pytest.approx(plain)


def test_cohens_d_with_missing_values_takes_the_observed_residual_sd():
    x = study()[0][:, 0].copy()
    x[[0, 1, 2, 14, 15, 16, 17], -1] = np.nan
    age, codes = np.sin(np.arange(30)), (np.arange(30) >= 12) * 1
    res = Design(x, codes, missing="mar", covariates=age).test(
        Hypothesis("group", contrasts.window(3))
    )
    fit = sm.OLS(x[:, -1], np.column_stack([np.eye(2)[codes], age]), missing="drop").fit()
    by_group = pd.Series(fit.resid**2).groupby(codes[~np.isnan(x[:, -1])]).agg(["sum", "size"])
    sd = np.sqrt((by_group["sum"] / (by_group["size"] - 1.5)).mean())
    assert res.cohens_d == pytest.approx(res.conf_int()["estimate"].item() / sd, rel=0.01)


def test_there_is_no_d_for_several_contrasts_slopes_ranks_or_unequal_scores():
    _, design = study(covariates=pd.Series(np.sin(np.arange(30)), name="age"))
    unequal = Hypothesis.from_matrix(np.eye(16)[0] - np.eye(16)[9])
    results = [
        design.test("week"),
        design.test("age"),
        design.ranked().test("arm"),
        study()[1].test(unequal),
    ]
    for res in results:
        assert np.isnan(res.cohens_d)
        assert "Cohen" not in res.sentence() + str(res.summary())


@given(st.floats(-1e3, 1e3), st.floats(1e-4, 1e3), st.integers(-20, 20))
def test_rounding_keeps_the_width_and_the_signs(estimate, half_width, exponent):
    values = np.array([estimate, estimate - half_width, estimate + half_width]) * 10.0**exponent
    written = np.array(rounded_together(*values), dtype=float)
    np.testing.assert_allclose(written, values, rtol=0, atol=0.051 * half_width * 10.0**exponent)
    assert (np.sign(written) == np.sign(values)).all()


@pytest.mark.parametrize(
    ("factor", "labels", "step"),
    [
        ("visit", ["Week 0", "Week 4", "Week 8"], "week"),
        ("time (min)", ["0 h", "4 h", "8 h"], "h"),
        ("time (min)", [0, 4, 8], "min"),
        ("dose", [0, 4, 8], "unit of dose"),
        ("bin", pd.interval_range(-2, 10, 3), "unit of the bins' midpoints"),
        ("bin (ms)", pd.interval_range(-2, 10, 3), "ms"),
        ("bin", [0, 4, 8], "unit in the bin labels"),
        ("visit", [0, 4, 8], "unit in the visit labels"),
    ],
)
def test_a_slope_is_per_the_unit_of_its_labels(factor, labels, step):
    x = np.random.default_rng(0).normal(0, 0.01, (12, 3)) + np.array([0, 4, 8])
    sentence = (
        Design(x, within={factor: labels}).test(Hypothesis(sub=contrasts.polynomial())).sentence()
    )
    assert read(rf"rose by # per {step} \(", sentence) == [pytest.approx(1, abs=0.01)]


def test_factors_with_the_same_labels_are_told_apart():
    x = np.random.default_rng(0).normal(size=(12, 2, 2, 5))
    x[:, 0, 0] += 3
    sides = ["left", "right"]
    loc = Design(x, within={"cue": sides, "target": sides, "t": None}).locate("cue:target", rng=0)
    assert "(cue left minus cue right) was higher for target left than for" in loc.sentence()
    product = "(target left − target right) × (cue left − cue right)"
    assert product in " ".join(loc.plot().axes[0].get_ylabel().split())
    assert product in summarize(loc.table).extra_txt


def test_a_figure_says_where_its_contrast_was_taken():
    loc = study()[1].locate(Hypothesis("arm", contrasts.window(8, **WEEK)), "side", rng=0)
    texts = [text.get_text() for text in loc.plot().findobj(lambda item: hasattr(item, "get_text"))]
    assert "at week 8" in texts


def test_d_of_an_interaction_between_subjects_is_its_estimate_over_the_sd():
    x = np.random.default_rng(0).normal(size=(40, 1)) + 2 * (np.arange(40) < 10)[:, None]
    groups = pd.DataFrame({"a": np.arange(40) // 20, "b": np.arange(40) // 10 % 2})
    res = Design(x, groups).test("a:b", method="welch")
    sd = np.sqrt(x.reshape(4, 10).var(axis=1, ddof=1).mean())
    assert res.cohens_d == pytest.approx(res.conf_int()["estimate"].item() / sd)


def test_a_difference_of_percentages_is_in_points():
    assert "percentage points lower" in study(name="HbA1c (%)")[1].test("arm").sentence()


def test_a_large_region_names_its_strongest_levels_and_a_p_at_its_minimum_says_so():
    x = np.random.default_rng(0).normal(size=(12, 14, 9)) + 3
    x[:, -1] += 9
    within = {
        "channel": [f"E{letter}" for letter in "abcdefghijklmn"],
        "t": np.arange(35, 44) / 128,
    }
    adjacency = {"channel": np.ones((14, 14))}
    loc = Design(x, within=within).locate("zero", correction="cluster", adjacency=adjacency, rng=0)
    assert re.search(r"spanning En, .* and 4 more at t 0.2734 to 0.3359 ", loc.sentence())
    assert "the least that they allow" in loc.sentence()


def test_numbered_muscles_are_no_neighbours():
    x = np.random.default_rng(0).normal(size=(12, 3, 9)) + 3
    design = Design(x, within={"muscle": [1, 2, 3], "t": None})
    assert len(design.locate("zero", correction="cluster", rng=0).regions) == 3


def test_the_antidepressant_trial_reads_as_its_paper_would(antidepressant):
    formula = "CHANGE ~ THERAPY * VISIT | PATIENT"
    design = Design.from_formula(formula, antidepressant, missing="mar", covariates="BASVAL")
    sentence = design.test(Hypothesis("THERAPY", contrasts.window(7, 7))).sentence()
    assert sentence.startswith(
        "At VISIT 7, mean CHANGE was 2.80 lower for DRUG than for PLACEBO (95% CI 0.63 to 4.98; "
        "Welch's t(117.3) = 2.55, p = 0.012;"
    )
    assert "adjusted for BASVAL, in 84 and 88 subjects" in sentence


def test_an_effect_size_against_a_margin_names_the_margin():
    x = np.random.default_rng(0).normal(0, 2, (25, 2)) + np.array([0, 2])
    gain = x[:, 1] - x[:, 0]
    res = Design(x).test(Hypothesis.from_matrix([-1, 1], value=5), method="welch")
    (d,) = read(r"Cohen's d = # for the difference from 5\)", res.sentence())
    assert d == round((gain.mean() - 5) / gain.std(ddof=1), 2)
    for report in (res.summary(), summarize(res.summary_frame())):
        assert "effect sizes are measured from 5," in report.extra_txt
    several = Design(x).test(Hypothesis.from_matrix(np.eye(2), value=[1, 5]))
    assert "measured from the stated values" in several.summary().extra_txt
    plain = Design(x).test(Hypothesis.from_matrix([-1, 1], value=0))
    assert not re.search("difference from|measured from", plain.sentence() + str(plain.summary()))


@pytest.mark.parametrize(
    ("name", "labels", "step"),
    [
        ("day", [0, 14, 28, 42], "from day 14 to day 28"),
        ("study_days", [42, 14, 28, 0], "from study_days 14 to study_days 28"),
        ("month", ["1 year", "6 weeks", "3 months", "Baseline"], "from 6 weeks to 3 months"),
    ],
)
def test_a_successive_difference_names_both_of_its_visits(name, labels, step):
    x = np.random.default_rng(0).normal(size=(24, 4))
    x[:12, [2, 3 if labels[0] == 0 else 0]] += 6
    design = Design(x, np.arange(24) // 12, within={name: labels})
    change = Hypothesis("group", contrasts.successive())
    for correction in ("max", "fdr"):
        loc = design.locate(change, correction=correction, n_resamples=199, rng=0)
        assert read(f"# higher {step}", loc.sentence()) == [pytest.approx(6, abs=1)]
    axis = loc.plot().axes[0].get_ylabel()
    for text in (loc.sentence(), design.test(change).sentence(), axis):
        assert "from the previous time point" in text
    assert f"previous {name}" not in loc.summary().extra_txt
    joint = design.locate(Hypothesis(sub=contrasts.successive()), n_resamples=199, rng=0)
    assert re.search(rf"F = [\d.]+ {step}", joint.sentence())


def test_the_share_of_missing_values_is_that_of_the_subjects_who_were_analysed():
    x = study()[0][:, 0].copy()
    x[:9, -1] = x[9:12, 1] = np.nan
    design = Design(x, [None] * 3 + ["a"] * 27, missing="mar")
    for text in (design.test().sentence(), summarize(design.mean_table()).extra_txt):
        share = read("leaving out 3 .*; #% of the analysed subjects' values were missing", text)
        assert share == [round(100 * np.isnan(x[3:]).mean(), 1)]
        assert "skipped visits were assumed to fall by chance" in text


def test_an_average_over_uneven_visits_says_that_they_count_equally():
    x, design = study()
    sentence = design.test(Hypothesis([1, 0], contrasts.average())).sentence()
    mean = read("averaged over side and week with equal weights, mean score was #", sentence)
    assert mean == [pytest.approx(x[:12].mean(), abs=0.0051)]
    loc = design.locate("arm", "side", n_resamples=99, rng=0)
    key = " ".join(text.get_text() for text in loc.plot().axes[0].get_legend().get_texts())
    note = design.plot_profiles(x="side", by=[]).texts[-1].get_text()
    for text in (loc.sentence(), loc.summary().extra_txt, key, note):
        assert "veraged over week with equal weights" in " ".join(text.split())


@pytest.mark.parametrize("factor", ["bin", "visit"])
def test_a_slope_over_counted_levels_is_per_level(factor):
    x = np.random.default_rng(0).normal(0, 0.01, (12, 3)) + np.array([0, 4, 8])
    res = Design(x, within={factor: [1, 2, 3]}).test(Hypothesis(sub=contrasts.polynomial()))
    assert read(rf"rose by # per {factor} \(", res.sentence()) == [pytest.approx(4, abs=0.01)]


@pytest.mark.parametrize(
    ("covariate", "level", "reference"),
    [("smoker", "yes", "no"), ("C(smoker, Treatment('yes'))", "no", "yes")],
)
def test_a_categorical_covariate_names_its_reference_level(covariate, level, reference):
    data = long([1, 2]).assign(smoker=lambda rows: np.where(rows["id"] % 3, "no", "yes"))
    design = Design.from_formula("y ~ g * t | id", data, covariates=covariate)
    res = design.test("smoker")
    assert f"({level} against {reference})" in res.sentence()
    assert f"1 slope against {reference}" in repr(design)
    assert f"The reference level of smoker is {reference}." in summarize(res.conf_int()).extra_txt
    columns = np.column_stack([np.ones(len(data)), data["g"] == "trt", data["smoker"] == level])
    slope = np.linalg.lstsq(columns, data["y"], rcond=None)[0][-1]
    assert res.conf_int()["estimate"].item() == pytest.approx(slope)


@pytest.mark.parametrize("coding", ["Treatment('yes')", "Sum"])
def test_a_covariate_is_not_said_to_be_against_a_level_that_it_is_not(coding):
    data = long([1, 2]).assign(smoker=lambda rows: np.where(rows["id"] % 3, "no", "yes"))
    design = Design.from_formula("y ~ g * t | id", data, covariates=f"C(smoker, {coding})")
    sentence = design.test("smoker").sentence()
    assert "first level" not in sentence
    assert ("against" in sentence) == (coding != "Sum")


def test_an_interaction_of_categorical_covariates_has_no_reference_level():
    data = long([1, 2]).assign(sex=lambda rows: rows["id"] % 2 > 0, old=lambda r: r["id"] % 3 > 0)
    design = Design.from_formula("y ~ g * t | id", data, covariates="sex * old")
    assert "the effect of sex:old on y" in design.test("sex:old").sentence()


@pytest.mark.parametrize(
    ("expression", "name", "shown"),
    [
        ("np.log(y)", "CRP (mg/L)", "log CRP"),
        ("np.log10(Q('y 1') + 1)", "viral load", "log10 viral load"),
        ("np.sqrt(y)", "area (mm²)", "square root of area"),
        ("standardize(y)", "weight (kg)", "standardized weight"),
        ("scale(y)", "Standardized weight (kg)", "Standardized weight"),
        ("np.log(y) - np.log(x)", "CRP (mg/L)", "CRP [np.log(y) - np.log(x)]"),
        ("I(1 / y)", "latency (ms)", "latency [I(1 / y)]"),
        ("y ** 0.5", "CRP (mg/L)", "CRP [y ** 0.5]"),
        ("np.log(y)", "ln CRP", None),
        ("-np.log10(y)", "pH", None),
        ("10 * np.log10(y)", "power (dB)", None),
        ("100 * np.log(y / x)", "growth (%)", None),
        ("np.sqrt(x ** 2 + y ** 2)", "distance (mm)", None),
        ("y / x ** 2", "BMI (kg/m²)", None),
        ("I(1000 * y - x)", "gain (g)", None),
        ("log", "depth (m)", None),
    ],
)
def test_a_transformed_response_loses_the_unit_of_the_raw_values(expression, name, shown):
    assert name_of_response(name, expression) == (shown or name)


def test_a_logarithm_in_the_formula_takes_the_unit_out_of_the_sentence():
    data = long([1, 2], effect=5)
    design = Design.from_formula("np.log(y) ~ g * t | id", data, name="CRP (mg/L)")
    means = np.log(data["y"]).groupby(data["g"]).mean()
    ratio = read("geometric mean of CRP was # times", design.test("g", method="welch").sentence())
    assert ratio == [pytest.approx(np.exp(means["ctl"] - means["trt"]), abs=0.00051)]
    assert "mg/L" not in str(summarize(design.pairwise("g")))


def test_a_difference_of_logarithms_has_no_unit_on_its_axis():
    loc = study(name="log CRP (mg/L)")[1].locate("arm", "week", n_resamples=99, rng=0)
    assert loc.plot().axes[0].get_ylabel() == "difference in log CRP\ndrug − placebo"


@pytest.mark.parametrize("sign", [1, -1])
def test_a_band_ends_at_zero_if_the_data_give_the_critical_value(sign):
    # The data's own split is the second most extreme of 35, so it is critical just below 2/35.
    x = np.array([1.0, 2, 3, 4.5, 4, 6, 7, 8])[:, None] * [sign, 0.5 * sign]
    design = Design(x, np.arange(8) // 4, within="t")
    loc = design.locate("group", resampling="permutation", alpha=2 / 35 - 1e-6)
    ends = loc.table[["lower", "upper"]].to_numpy()
    assert (np.abs(ends).min(axis=1) == 0).all()


def test_many_pairs_name_a_late_region_although_an_early_one_is_clearer():
    levels = np.repeat([0, 1, 2, 3], 15)
    values = np.random.default_rng(0).normal(size=(60, 6)) * [1, 1, 1, 1, 20, 20]
    values += np.outer(levels, [6, 6, 0, 0, 50, 50])
    design = Design(values, np.array(["aa", "bb", "cc", "dd"])[levels], within={"day": range(6)})
    sentence = design.locate("group", pairs=True, n_resamples=999, rng=0).sentence()
    assert sentence.count("(day 0 to 1 and day 4 to 5), the clearest of all being day 0 to 1") == 6


def test_each_direction_of_a_pair_has_its_own_places():
    levels = np.repeat([0, 1, 2, 3], 15)
    values = np.random.default_rng(0).normal(np.outer(levels, [5, 5, 5, 0, -5, -5]))
    design = Design(values, np.array(["aa", "bb", "cc", "dd"])[levels], within={"day": range(6)})
    sentence = design.locate("group", pairs=True, n_resamples=999, rng=0).sentence()
    assert sentence.count("(day 0 to 2) and higher at 2 others (day 4 to 5)") == 6
