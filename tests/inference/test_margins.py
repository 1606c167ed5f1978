"""One-sided tests, non-inferiority and equivalence."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.weightstats import ttost_ind, ttost_paired

from hdrm import HDRMError, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import key_of, quiet, trial

pytestmark = quiet

DATA = trial()
DESIGN = Design.from_formula("full ~ arm * week | id", DATA, name="score (points)")
AT = {"week": 6, "arm": ["low", "placebo"]}
LOW, PLACEBO = (DATA["full"][(DATA["week"] == 6) & (DATA["arm"] == arm)] for arm in AT["arm"])
margins = st.floats(-12, 12)


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("alternative", ["greater", "less"])
@given(margin=margins)
def test_a_one_sided_test_is_scipys(alternative, cov_equal, margin):
    design = Design.from_groups({"low": LOW.to_frame(), "placebo": PLACEBO.to_frame()})
    result = design.test("group", cov_equal, alternative=alternative, margin=margin)
    expected = stats.ttest_ind(LOW - margin, PLACEBO, equal_var=cov_equal, alternative=alternative)
    assert result.pvalue == pytest.approx(expected.pvalue)
    assert result.fvalue == pytest.approx(expected.statistic**2)
    interval = result.conf_int(0.1)[["lower", "upper"]].to_numpy()[0]
    assert interval - margin == pytest.approx(expected.confidence_interval(0.9))


@given(low=margins, width=st.floats(0.1, 20))
def test_equivalence_is_that_of_statsmodels(low, width):
    options = {"alternative": "equivalent", "margin": (low, low + width)}
    result = DESIGN.test("arm", at=AT, **options)
    expected, *_ = ttost_ind(LOW, PLACEBO, low, low + width, usevar="unequal")
    assert result.pvalue == pytest.approx(expected)
    lower, upper = result.conf_int()[["lower", "upper"]].to_numpy()[0]
    assert (low < lower and upper < low + width) == (result.pvalue < 0.05)


def test_the_equivalence_of_two_visits_is_the_paired_test():
    wide = DATA.query("arm == 'low'").pivot(index="id", columns="week", values="full")
    at = {"arm": "low", "week": [12, 1]}
    result = DESIGN.test("week", at=at, alternative="equivalent", margin=3)
    assert result.pvalue == pytest.approx(ttost_paired(wide[12], wide[1], -3, 3)[0])


def designs():
    data = DATA.assign(site=DATA["id"] // 3)
    sloped = Design.from_formula("full ~ arm * baseline * week | id", data)
    return {
        "plain": DESIGN,
        "tiny units": Design.from_formula("I(full * 1e-200) ~ arm * week | id", data),
        "slopes": sloped,
        "ranks": DESIGN.ranked(),
        "clusters": Design.from_formula("full ~ arm * week | site/id", data),
        "drop-out": Design.from_formula(
            "observed ~ arm * week | id", data, covariates="baseline", missing="mar"
        ),
    }


@pytest.mark.parametrize("kind", ["plain", "tiny units", "slopes", "ranks", "clusters", "drop-out"])
def test_a_table_and_a_test_agree_and_one_side_has_half_the_p_value(kind):
    design = designs()[kind]
    term = "arm:baseline" if kind == "slopes" else "arm"
    two_sided = design.pairwise(term, at=AT).iloc[0]
    direction = "greater" if two_sided["difference"] > 0 else "less"
    half = design.test(term, at=AT, alternative=direction).pvalue
    assert kind == "ranks" or half == pytest.approx(two_sided["pvalue"] / 2)

    options = {"alternative": "equivalent", "margin": 3 * two_sided["se"]}
    row = design.pairwise(term, at={"week": 6}, reference="placebo", **options).loc["low"]
    result = design.test(term, at=AT, **options)
    assert row["pvalue"].item() == pytest.approx(result.pvalue)
    columns = ["se", "df", "lower", "upper"]
    np.testing.assert_allclose(row[columns], result.conf_int()[columns], rtol=1e-7)


@pytest.mark.parametrize(
    "hypothesis",
    [
        Hypothesis([0, -3, 3], contrasts.polynomial(1)),
        Hypothesis([2, -1, -1], contrasts.window(3, 9, compare="level"), project=False),
        Hypothesis.from_matrix(np.eye(1, 72, 3) * 5 - np.eye(1, 72, 30)),
    ],
)
def test_a_margin_is_in_the_units_of_the_estimate(hypothesis):
    row = DESIGN.test(hypothesis, method="welch").conf_int().iloc[0]
    margin = row["estimate"] - 1.5 * row["se"]
    result = DESIGN.test(hypothesis, alternative="greater", margin=margin)
    assert result.pvalue == pytest.approx(stats.t.sf(1.5, row["df"]))


def test_capped_degrees_of_freedom_keep_a_p_value_one_sided():
    options = {"by": "week", "p_adjust": "bonferroni", "at": {"arm": ["high", "placebo"]}}
    two_sided = DESIGN.pairwise("arm", **options)
    one_sided = DESIGN.pairwise("arm", alternative="less", **options)
    is_small = (two_sided["pvalue_adj"] < 1) & (two_sided["difference"] < 0)
    assert is_small.any()
    np.testing.assert_allclose(
        one_sided.loc[is_small, "pvalue_adj"], two_sided.loc[is_small, "pvalue_adj"] / 2
    )


@pytest.mark.parametrize(
    ("alternative", "margin", "words"),
    [
        (
            "less",
            None,
            r"-2.51 points, which was not significantly below zero \(one-sided 95% CI 1",
        ),
        ("greater", -8, "above the margin of -8 points, so arm low was shown to be non-inf"),
        (
            "greater",
            -2,
            "not shown .* to arm placebo, taking higher .*or more; one-sided .* = -0.24",
        ),
        ("equivalent", 8, r"-8 points and 8 points, so equivalence was shown \(90% CI -6.20 to 1"),
    ],
)
def test_the_sentence_gives_the_signed_contrast_and_the_verdict(alternative, margin, words):
    result = DESIGN.test("arm", at=AT, alternative=alternative, margin=margin)
    sentence = pickle.loads(pickle.dumps(result)).sentence()
    assert sentence.startswith("At week 6, the difference in score (arm low minus arm placebo) was")
    assert re.search(words, sentence)


def test_a_table_says_what_its_p_values_mean():
    table = DESIGN.pairwise("arm", at={"week": 6}, alternative="equivalent", margin=8)
    text = " ".join(summarize(table).as_text().split())
    assert "90% CI" in text
    assert "within the margins of -8 and 8" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternative": "bigger"}, "alternative must be one of"),
        ({"margin": 2}, "A margin needs alternative="),
        ({"alternative": "equivalent"}, "needs a margin"),
        ({"alternative": "equivalent", "margin": -2}, "must be positive"),
        ({"alternative": "equivalent", "margin": (2, -2)}, "in that order"),
        ({"alternative": "greater", "margin": (-2, 2)}, "finite number"),
        ({"alternative": "greater", "margin": np.nan}, "finite number"),
        ({"alternative": "greater", "method": "signflip"}, "method='welch'"),
    ],
)
@pytest.mark.parametrize("entry", ["test", "pairwise"])
def test_bad_input_names_its_cause(entry, options, message):
    with pytest.raises(HDRMError, match=message):
        getattr(DESIGN, entry)("arm", at=AT, **options)


def test_several_contrasts_have_no_direction():
    with pytest.raises(HDRMError, match="needs a single contrast"):
        DESIGN.test("arm", alternative="less")
    with pytest.raises(HDRMError, match="needs a single contrast"):
        DESIGN.pairwise("arm", compare="shape", alternative="less")


@pytest.mark.parametrize("method", ["critical_value", "conf_region", "plot_distribution"])
def test_what_is_on_the_scale_of_w_is_refused(method):
    with pytest.raises(HDRMError, match="conf_int"):
        getattr(DESIGN.test("arm", at=AT, alternative="less"), method)()


def test_a_margin_on_ranks_allows_for_the_error_of_ranking():
    """A small third group makes the scale of the ranks uncertain, and with it the difference."""
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [60, 60, 10])
    values = rng.normal(np.array([2, -2, 0])[groups], np.array([0.3, 0.3, 2])[groups])
    design, at = Design(values[:, None], groups).ranked(), {"group": [0, 1]}
    with_margin = design.test("group", at=at, alternative="greater", margin=0.5).conf_int()
    se = with_margin["se"].item()
    assert se == pytest.approx(design.test("group", at=at).conf_int()["se"].item())
    assert se > 1.5 * design.pairwise("group", at=at)["se"].item()


@pytest.mark.parametrize(
    ("alternative", "margin"), [("equivalent", 8), ("greater", -7), ("less", 4)]
)
def test_a_location_is_significant_where_the_band_clears_the_margins(alternative, margin):
    options = {"alternative": alternative, "margin": margin, "at": {"arm": AT["arm"]}}
    table = DESIGN.locate("arm", n_resamples=999, rng=0, **options).table
    low, high = {"equivalent": (-8, 8), "greater": (-7, np.inf), "less": (-np.inf, 4)}[alternative]
    is_inside = (low < table["lower"]) | np.isinf(low)
    is_inside &= (table["upper"] < high) | np.isinf(high)
    assert 0 < is_inside.sum() < len(table)
    np.testing.assert_array_equal(table["pvalue_adj"] <= 0.05, is_inside)
    np.testing.assert_allclose(
        table["pvalue"], DESIGN.pairwise("arm", by="week", **options)["pvalue"]
    )


@pytest.mark.parametrize(("margin", "verdict"), [(5, "was not shown"), (10, "was shown")])
def test_equivalence_everywhere_has_the_largest_pointwise_p_value(margin, verdict):
    options = {"alternative": "equivalent", "margin": margin, "n_resamples": 99, "rng": 0}
    loc = DESIGN.locate("arm", at={"arm": AT["arm"]}, **options)
    wide = DATA.pivot(index=["arm", "id"], columns="week", values="full")
    by_week = ttost_ind(wide.loc["low"], wide.loc["placebo"], -margin, margin, usevar="unequal")[0]
    assert loc.pvalue == pytest.approx(by_week.max())
    assert f"over all 24 weeks {verdict}" in loc.sentence()
    assert f"margins of -{margin} points and {margin} points" in " ".join(
        str(loc.summary()).split()
    )


@pytest.mark.parametrize(("margin", "verdict"), [(-6, "not shown"), (-7, "shown")])
def test_non_inferiority_of_a_curve_must_hold_everywhere(margin, verdict):
    options = {"alternative": "greater", "margin": margin, "n_resamples": 999, "rng": 0}
    loc = DESIGN.locate("arm", at={"arm": AT["arm"]}, **options)
    wide = DATA.pivot(index=["arm", "id"], columns="week", values="full")
    by_week = stats.ttest_ind(
        wide.loc["low"] - margin, wide.loc["placebo"], equal_var=False, alternative="greater"
    )
    assert len(loc.regions)
    assert loc.pvalue == pytest.approx(by_week.pvalue.max())
    assert loc.sentence().startswith(f"Non-inferiority over all 24 weeks was {verdict}")
    assert "at 0.05" in loc.sentence()
    assert ("by the simultaneous band" in loc.sentence()) == (verdict == "not shown")
    assert "taking higher values of mean score as better" in loc.sentence()
    for report in (loc.summary(), summarize(loc.regions)):
        assert f", {verdict} at 0.05." in " ".join(str(report).split())
    pytest.importorskip("matplotlib")
    key = key_of(loc.plot())
    assert f"non-inferiority of the whole: {verdict}" in key
    assert f"significantly above the margin of {margin} points" in key


def test_a_difference_beyond_a_margin_needs_to_hold_only_somewhere():
    options = {"alternative": "less", "margin": -0.5, "n_resamples": 99, "rng": 0}
    loc = DESIGN.locate("arm", at={"arm": AT["arm"]}, **options)
    assert loc.pvalue == loc.table["pvalue_adj"].min() < loc.table["pvalue"].max()


def test_equivalent_genes_are_not_said_to_be_above_zero():
    pytest.importorskip("matplotlib")
    x, genes = np.random.default_rng(0).normal(size=(40, 200)), [f"{i:x}g" for i in range(200)]
    x[:20, :10] += 5
    design = Design(x, np.repeat(["a", "b"], 20), within={"gene": genes})
    loc = design.locate("group", alternative="equivalent", margin=1.5, n_resamples=99, rng=0)
    ax = loc.plot().axes[0]
    others, below, found = (dots.get_offsets()[:, 1] for dots in ax.collections)
    assert others.max() < np.sqrt(loc.critical_value) < found.min()
    assert not len(below)
    key = key_of(ax.figure)
    assert f"{len(loc.regions)} significantly within the margins of -1.5 and 1.5" in key
    assert "zero" not in key


def test_the_figure_draws_the_margins():
    pytest.importorskip("matplotlib")
    options = {"alternative": "equivalent", "margin": (-9, 7), "n_resamples": 99, "rng": 0}
    for ax in DESIGN.locate("arm", reference="placebo", **options).plot().axes:
        assert [line.get_ydata()[0] for line in ax.lines if line.get_label() == "margin"] == [-9, 7]


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (DESIGN, {"correction": "cluster", "pairs": True}, "takes correction='max'"),
        (DESIGN, {}, "needs a single contrast"),
        (DESIGN.ranked(), {"pairs": True}, "error of ranking"),
    ],
)
def test_margins_that_locate_cannot_judge_are_refused(design, options, message):
    with pytest.raises(HDRMError, match=message):
        design.locate("arm", alternative="equivalent", margin=0.2, **options)


def test_reports_show_t_against_the_margin():
    options = {"at": AT, "alternative": "greater", "margin": -8}
    t = stats.ttest_ind(LOW + 8, PLACEBO, equal_var=False).statistic
    summary = " ".join(str(DESIGN.test("arm", **options).summary()).split())
    assert f" {t:.4f} " in summary
    assert "(arm low minus arm placebo) is not above the margin of -8 points, at week 6" in summary
    # The difference itself is negative.
    assert f" {t:.2f} " in str(summarize(DESIGN.pairwise("arm", **options)))


def test_skewed_data_is_not_permuted_against_a_margin():
    groups = np.repeat([0, 1], [15, 40])
    design = Design(np.random.default_rng(0).lognormal(size=(55, 60)), groups)
    assert design.locate("group", n_resamples=19).resampling == "permutation"
    options = {"alternative": "greater", "margin": -1, "n_resamples": 19}
    assert design.locate("group", **options).resampling == "bootstrap"
    with pytest.raises(HDRMError, match="not valid at a margin"):
        design.locate("group", resampling="permutation", **options)
    table = design.pairwise("group", by="measurement", p_adjust="max", n_resamples=19)
    assert "bootstrap" in str(summarize(table))


def test_equivalence_of_several_pairs_has_one_verdict():
    options = {"alternative": "equivalent", "margin": 8, "n_resamples": 99, "rng": 0}
    loc = DESIGN.locate("arm", pairs=True, **options)
    assert loc.table["pvalue"].xs(("low", "placebo")).max() < 0.05 < loc.pvalue
    assert re.findall("was (?:not )?shown", loc.sentence()) == ["was not shown"]


@pytest.mark.parametrize(
    ("term", "weeks", "alternative", "margin", "better"),
    [
        ("arm", 6, "greater", -50, "higher values of mean score"),
        ("arm", 6, "less", 50, "lower values of mean score"),
        (
            "arm:week",
            [1, 6],
            "greater",
            -50,
            "higher values of the difference in score (week 1 minus week 6)",
        ),
    ],
)
def test_non_inferiority_names_what_is_taken_to_be_better(term, weeks, alternative, margin, better):
    at = {"arm": ["high", "placebo"], "week": weeks}
    sentence = DESIGN.test(term, at=at, alternative=alternative, margin=margin).sentence()
    assert f"arm high was shown to be non-inferior to arm placebo, taking {better} as" in sentence


def test_a_sentence_on_several_pairs_states_the_margin_once():
    x = np.random.default_rng(0).normal(size=(60, 6))
    x[20:40, 3:] -= 10
    x[40:] -= 10
    design = Design(x, np.repeat(["ctl", "late", "worse"], 20), within={"week": range(1, 7)})
    loc = design.locate("group", reference="ctl", alternative="greater", margin=-3, rng=1)
    assert (
        "significantly above the margin of -3 for late against ctl at week 1 to 3; and nowhere for "
        "worse against ctl (adjusted" in loc.sentence()
    )
    assert loc.sentence().count("margin") == 1


@pytest.mark.parametrize("options", [{}, {"alternative": "equivalent", "margin": 0.1}])
def test_the_only_location_is_named_once_and_not_counted(options):
    sentence = DESIGN.locate("arm", over="week", at=AT, rng=1, **options).sentence()
    assert sentence.count("week") == 1
    assert "1 location" not in sentence


def test_a_visit_is_not_called_non_inferior_to_another():
    result = DESIGN.test("week", at={"week": [12, 1]}, alternative="greater", margin=-30)
    assert "significantly above the margin of -30 points (" in result.sentence()


def test_a_difference_of_differences_names_both_in_their_order():
    at = {"week": [12, 1], "arm": ["low", "placebo"]}
    sentence = DESIGN.test("arm:week", at=at, alternative="greater").sentence()
    assert sentence.startswith(
        "The difference in score (week 12 minus week 1) for arm low minus that for arm placebo"
    )


def test_a_table_of_one_row_claims_no_adjustment():
    assert "Holm" not in str(summarize(DESIGN.pairwise("arm", at=AT)))


def test_the_open_end_of_an_interval_is_infinity_in_latex():
    latex = summarize(DESIGN.pairwise("arm", at=AT, alternative="less", margin=2)).as_latex()
    assert re.search(r"\$-\$\S*\\infty", latex)


def test_a_verdict_on_all_locations_gets_the_warnings_of_its_weakest_test():
    """The bootstrap allows for skewness, but has no part in that verdict."""
    groups, options = np.repeat([0, 1], [15, 60]), {"alternative": "less", "margin": 1}
    n_warned = 0
    for seed in range(60):
        x = np.random.default_rng(seed).lognormal(0, 0.7, (75, 6))
        x[:15] += [-3, -3, 0.7, -3, -3, -3]
        design = Design(x, groups, within={"day": range(6)})
        loc = design.locate("group", n_resamples=99, rng=0, **options)
        alone = design.test("group", at={"day": 2}, **options)
        if loc.pvalue <= 0.05 and "skewed" in {warning.code for warning in alone.warnings}:
            assert "skewed" in {warning.code for warning in loc.warnings}
            n_warned += 1
    assert n_warned > 3


def test_a_mean_below_a_margin_is_not_called_non_inferior():
    options = {"alternative": "less", "margin": 50, "n_resamples": 99, "rng": 0}
    loc = DESIGN.locate("zero", at={"arm": "low"}, **options)
    assert "inferior" not in loc.sentence()


def test_stored_differences_must_clear_their_margin_everywhere():
    x = np.random.default_rng(0).normal([0, 0, 0, -3], size=(30, 4))
    loc = Design(x).locate("zero", alternative="greater", margin=-1, n_resamples=99, rng=0)
    assert loc.pvalue == pytest.approx(stats.ttest_1samp(x, -1, alternative="greater").pvalue.max())
    assert "was not shown" in loc.sentence()


def test_the_weakest_test_does_not_hide_a_worse_outlier_elsewhere():
    x = np.random.default_rng(0).normal(size=(40, 6))
    x[3, 2] += 40
    x[8, 4] -= 20
    design = Design(x, np.arange(40) // 20)
    loc = design.locate("group", alternative="greater", margin=-3, n_resamples=99, rng=0)
    assert loc.pvalue == loc.table["pvalue"].iloc[4] < 0.05
    worst, weakest = (str(each) for each in loc.warnings if each.code == "dominant_subject")
    assert "Subject 3 " in worst
    assert "Subject 8 " in weakest
