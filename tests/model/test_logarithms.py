"""A logged response is reported as ratios and geometric means."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import codes_of, quiet, trial

pytestmark = quiet

DATA = trial().assign(site=lambda data: data["id"] // 3)
RATIOS = ["ratio", "ratio_lower", "ratio_upper"]
AT = {"week": 6, "arm": ["high", "placebo"]}


def design_of(response, units="id", **options):
    return Design.from_formula(f"{response} ~ arm * week | {units}", DATA, **options)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("full", {}),
        ("full", {"units": "site/id", "covariates": "baseline"}),
        ("observed", {"missing": "keep"}),
        ("observed", {"missing": "mar", "covariates": "baseline"}),
    ],
)
def test_logged_is_the_logarithm_in_the_formula(response, options):
    logged = design_of(response, **options).logged()
    in_formula = design_of(f"np.log({response})", **options)
    pd.testing.assert_frame_equal(logged.mean_table(), in_formula.mean_table())
    pd.testing.assert_frame_equal(logged.pairwise("arm"), in_formula.pairwise("arm"))


@pytest.mark.parametrize("function", ["np.log", "np.log2", "np.log10"])
def test_ratios_are_those_of_the_geometric_means_whatever_the_base(function):
    design, at_week = design_of(f"{function}(full)"), DATA[DATA["week"] == 6].groupby("arm")["full"]
    means = design.mean_table("arm", at={"week": 6})["geometric_mean"]
    assert means.to_numpy() == pytest.approx(at_week.apply(stats.gmean).to_numpy())

    logs = [np.log(at_week.get_group(arm)) for arm in AT["arm"]]
    interval = np.exp(stats.ttest_ind(*logs, equal_var=False).confidence_interval())
    expected = [means["high"] / means["placebo"], *interval]
    assert design.pairwise("arm", at=AT)[RATIOS].to_numpy()[0] == pytest.approx(expected)
    assert design.test("arm", at=AT).conf_int()[RATIOS].to_numpy()[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "design",
    [
        lambda: design_of("full"),
        lambda: design_of("np.log1p(full)"),
        lambda: design_of("I(100 * np.log(full))"),
        lambda: design_of("I(np.log(full) - np.log(baseline))"),
        lambda: design_of("full").logged().ranked(),
    ],
)
def test_other_responses_have_no_ratios(design):
    assert "ratio" not in design().pairwise("arm")


def test_sentences_give_ratios():
    design = design_of("np.log(full)", name="CRP (mg/L)")
    result = design.test("arm", at=AT, method="welch")
    words = (
        r"mean of CRP was (\S+) times as high for arm high as for arm placebo.*CI (\S+) to (\S+);"
    )
    numbers = list(map(float, re.search(words, result.sentence()).groups()))
    assert numbers == pytest.approx(result.conf_int()[RATIOS].to_numpy()[0], abs=0.005)

    trend = design.test(Hypothesis([1, 0, -1], contrasts.polynomial(1)), method="welch")
    assert re.search(r"as a ratio \S+ per week, CI", trend.sentence())
    margin = design.test("arm", at=AT, alternative="greater", margin=np.log(0.7))
    assert re.search(
        r"ratio of .* was 0\.\d+, .* margin of 0.7, .* CI 0\.\d+ or more", margin.sentence()
    )
    area = design.test(Hypothesis([1, 0, -1], contrasts.area()), method="welch")
    assert "ratio" not in area.sentence()
    assert "ratio" not in area.conf_int()


@pytest.mark.parametrize("power", [1, 12])
def test_the_ticks_of_a_figure_are_in_the_units_of_the_data(power):
    pytest.importorskip("matplotlib")
    data = DATA.assign(full=(DATA["full"] / 30) ** power)
    design = Design.from_formula("np.log2(full) ~ arm * week | id", data, name="CRP (mg/L)")
    (ax,) = design.plot_profiles().axes
    labels = [float(label.get_text().replace(",", "")) for label in ax.get_yticklabels()]
    assert np.log2(labels) == pytest.approx(ax.get_yticks(), abs=1e-9)
    assert ax.get_ylabel().split()[:4] == ["CRP", "(mg/L),", "geometric", "mean"]


def test_values_without_a_logarithm_are_refused():
    values = np.ones((6, 3)).cumsum(axis=0)
    values[4, 1] = 0
    with pytest.raises(HDRMError, match="zero or negative for the subjects 4"):
        Design(values).logged()
    with pytest.raises(HDRMError, match="Leave logged"):
        Design(values).ranked().logged()


def test_a_ratio_is_named_for_what_the_logarithm_was_taken_of():
    sentence = design_of("np.log(full + 1)", name="CRP (mg/L)").test("arm", at=AT).sentence()
    assert "geometric mean of full + 1 was" in sentence


def test_a_level_is_a_geometric_mean_and_no_ratio():
    result = design_of("np.log(full)").test("zero", at={"week": 6, "arm": "low"}, method="welch")
    values = DATA["full"][(DATA["week"] == 6) & (DATA["arm"] == "low")]
    assert result.conf_int()["geometric_mean"].item() == pytest.approx(stats.gmean(values))
    assert "as a geometric mean" in result.sentence()


def test_a_ratio_is_set_against_margins_that_are_ratios():
    options = {"alternative": "equivalent", "margin": np.log([0.8, 1.25])}
    result = design_of("np.log(full)").test("arm", at=AT, **options)
    found = re.search(
        r"the ratio of the geometric means of full \(arm \w+ to arm \w+\) was (\S+), .* within the "
        r"margins of 0.8 and 1.25, .*90% CI (\S+) to (\S+);",
        result.sentence(),
    )
    expected = result.conf_int()[RATIOS].iloc[0].tolist()
    assert list(map(float, found.groups())) == pytest.approx(expected, abs=0.005)


def test_locate_gives_ratios_in_its_table_and_on_its_axis():
    pytest.importorskip("matplotlib")
    loc = design_of("np.log10(full)").locate("arm", reference="placebo", n_resamples=99, rng=0)
    np.testing.assert_allclose(loc.table[RATIOS], 10 ** loc.table[["estimate", "lower", "upper"]])
    ax = loc.plot().axes[0]
    labels = [float(label.get_text()) for label in ax.get_yticklabels()]
    assert np.log10(labels) == pytest.approx(ax.get_yticks(), abs=1e-9)
    assert ax.get_title() == "arm high / arm placebo"


def test_a_table_for_a_paper_shows_the_ratio_with_its_interval():
    table = design_of("np.log(full)").pairwise("arm", at=AT)
    assert "{:.2f} [{:.2f}, {:.2f}]".format(*table[RATIOS].iloc[0]) in str(summarize(table))


@pytest.mark.parametrize("entry", ["test", "pairwise", "locate"])
def test_a_ratio_that_is_typed_as_the_margin_warns(entry):
    call = getattr(design_of("np.log(full)"), entry)
    options = {"at": {"arm": AT["arm"]}, "alternative": "equivalent", "n_resamples": 99}
    assert "margin_scale" in codes_of(call, "arm", margin=(0.8, 1.25), **options)
    assert "margin_scale" not in codes_of(call, "arm", margin=np.log([0.5, 2]), **options)
    with pytest.raises(HDRMError, match="between -1 and 1"):
        getattr(design_of("full").ranked(), entry)("arm", margin=20, **options)


@pytest.mark.parametrize(
    ("alternative", "words"), [("two-sided", r"\S+ to ([\d.]+)"), ("less", r"(\S+) or less")]
)
def test_the_sentence_of_locate_gives_the_interval_of_the_ratio(alternative, words):
    design, at = design_of("np.log(full)"), {"arm": AT["arm"]}
    loc = design.locate("arm", at=at, alternative=alternative, n_resamples=999, rng=0)
    peak = loc.table.loc[loc.table["statistic"].idxmax()]
    found = re.search(rf"(\S+) times as high, .*? CI {words}", loc.sentence())
    assert list(map(float, found.groups())) == pytest.approx(
        peak[["ratio", "ratio_upper"]].tolist(), abs=0.005
    )


def test_each_pair_of_locate_has_a_ratio_as_its_margin():
    options = {"alternative": "equivalent", "margin": np.log([0.8, 1.25]), "n_resamples": 99}
    sentence = design_of("np.log(full)").locate("arm", reference="placebo", **options).sentence()
    assert re.search("the ratio of the geometric means .* margins of 0.8 and 1.25", sentence)


@pytest.mark.parametrize(
    ("hypothesis", "arms", "margin", "is_doubted"),
    [
        ("arm", AT["arm"], -2, True),
        ("arm", AT["arm"], np.log(0.5), False),
        ("zero", "high", np.log(200), False),
        (Hypothesis("arm", contrasts.area()), AT["arm"], 5, False),
    ],
)
def test_only_a_margin_for_a_ratio_is_doubted(hypothesis, arms, margin, is_doubted):
    at = {"arm": arms} | ({"week": 6} if isinstance(hypothesis, str) else {})
    test = design_of("np.log(full)").test
    codes = codes_of(test, hypothesis, at=at, alternative="greater", margin=margin)
    assert ("margin_scale" in codes) == is_doubted


def test_ratios_as_the_margins_of_a_difference_warn():
    test, options = design_of("full").test, {"at": AT, "alternative": "equivalent"}
    assert "margin_scale" in codes_of(test, "arm", margin=(0.9, 1.11), **options)
    assert "margin_scale" not in codes_of(test, "arm", margin=(0.5, 3), **options)


def test_an_upper_bound_of_a_ratio_has_the_digits_of_a_lower_one():
    x = np.random.default_rng(0).lognormal(0, 0.02, (60, 1))
    design = Design(x, np.arange(60) % 2).logged()
    for alternative, words in (("less", "or less"), ("greater", "or more")):
        sentence = design.test("group", alternative=alternative).sentence()
        assert len(re.search(rf"CI \d\.(\d+) {words}", sentence)[1]) >= 3
