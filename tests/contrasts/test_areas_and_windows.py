"""Areas, rates, and windows that confine another contrast or wrap."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

from hdrm import HDRMError, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import f_numbers, quiet

pytestmark = quiet

WEEKS = np.array([0, 1, 2, 4, 8, 12])
GROUPS = np.repeat(["drug", "placebo"], [9, 11])
VALUES = np.random.default_rng(0).normal(size=(20, 6)).cumsum(axis=1) + 10
DESIGN = Design(VALUES, GROUPS, within={"week": WEEKS}, name="pain (points)")


def welch(design, whole, sub, **options):
    return design.test(Hypothesis(whole, sub), method="welch", **options)


@pytest.mark.parametrize("order", [slice(None), [3, 0, 5, 1, 4, 2]])
def test_areas_are_compared_by_welchs_test_of_each_subjects_area(order):
    design = Design(VALUES[:, order], GROUPS, within={"week": WEEKS[order]})
    result, areas = welch(design, "group", contrasts.area()), integrate.trapezoid(VALUES, WEEKS)
    expected = stats.ttest_ind(areas[:9], areas[9:], equal_var=False)
    assert result.pvalue == pytest.approx(expected.pvalue)
    interval = result.conf_int()[["lower", "upper"]].to_numpy()[0]
    assert interval == pytest.approx(expected.confidence_interval())


def test_the_sentence_of_an_area_has_its_unit_and_the_time_weighted_mean():
    sentence = welch(DESIGN, "group", contrasts.area()).sentence()
    pattern = r"The area under pain over week was ([\d.]+) points × week .* mean, ([\d.]+) points;"
    area, mean = map(float, re.match(pattern, sentence).groups())
    assert mean == pytest.approx(area / 12, abs=0.01)


@pytest.mark.parametrize("n_weeks", [2, 6, 40])
def test_a_rate_is_the_change_over_its_step(n_weeks):
    weeks = np.arange(n_weeks) ** 2 * 2
    values = np.random.default_rng(1).normal(size=(12, n_weeks))
    design, rate = Design(values, within={"week": weeks}), contrasts.successive(rate=True)
    expected = np.diff(values.mean(axis=0)) / np.diff(weeks)
    result = welch(design, None, rate)
    assert result.conf_int()["estimate"].to_numpy() == pytest.approx(expected)
    assert result.pvalue == pytest.approx(welch(design, None, contrasts.successive()).pvalue)
    located = design.locate(Hypothesis(sub=rate), n_resamples=99, rng=0)
    assert located.table["estimate"].to_numpy() == pytest.approx(expected)
    assert n_weeks > 2 or re.search("per week from week 0 to week 2", result.sentence())


@pytest.mark.parametrize("inner", ["week", contrasts.polynomial([1, 2]), contrasts.area()])
def test_a_window_confines_an_effect_a_trend_or_an_area(inner):
    result = welch(DESIGN, "group", [contrasts.window(1, 8), inner])
    expected = welch(Design(VALUES[:, 1:5], GROUPS, within={"week": WEEKS[1:5]}), "group", inner)
    assert f_numbers(result) == pytest.approx(f_numbers(expected))
    assert result.conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy())
    assert "over week 1 to 8" in result.sentence()


def test_a_window_inside_the_levels_that_are_kept():
    result = welch(DESIGN, "group", [contrasts.window(1), "week"], at={"week": [0, 2, 4, 12]})
    expected = DESIGN.test("group:week", method="welch", at={"week": [2, 4, 12]})
    assert f_numbers(result) == pytest.approx(f_numbers(expected))


def test_a_window_on_one_factor_beside_the_effect_of_another():
    values = np.random.default_rng(2).normal(size=(10, 3, 6))
    design = Design(values, within={"side": list("abc"), "week": WEEKS})
    result = welch(design, None, ["side", contrasts.window(2, 8, factor="week")])
    expected = design.test("side", by="week", method="welch", at={"week": slice(2, 8)})
    assert f_numbers(result) == pytest.approx(f_numbers(expected))


@pytest.mark.parametrize("write", [int, "{:02}:00".format])
def test_a_window_wraps_over_midnight(write):
    values = np.random.default_rng(3).normal(size=(10, 24))
    design = Design(values, within={"hour": [write(hour) for hour in range(24)]})
    night = welch(design, None, contrasts.window(write(22), write(5), compare="level"))
    expected = values[:, [22, 23, 0, 1, 2, 3, 4, 5]].mean()
    assert night.conf_int()["estimate"].item() == pytest.approx(expected)

    at, by_hour = (
        {"hour": slice(write(22), write(5))},
        values[:, [22, 23, 0, 1, 2, 3, 4, 5]].mean(0),
    )
    per_hour = welch(design, None, contrasts.area()).conf_int()["estimate"].item()
    per_hour /= integrate.trapezoid(values.mean(axis=0))
    for area in (
        welch(design, None, [contrasts.window(write(22), write(5)), contrasts.area()]),
        welch(design, None, contrasts.area(), at=at),
    ):
        expected = per_hour * integrate.trapezoid(by_hour)
        assert area.conf_int()["estimate"].item() == pytest.approx(expected)
    changes = welch(design, None, contrasts.successive(), at=at).conf_int()
    assert changes["estimate"].to_numpy() == pytest.approx(np.diff(by_hour))


def test_the_hours_since_a_dose_do_not_wrap():
    design = Design(VALUES, within={"hour": WEEKS})
    with pytest.raises(HDRMError, match="No level"):
        design.test(at={"hour": slice(8, 2)})


@pytest.mark.parametrize(
    ("sub", "message"),
    [
        (contrasts.window(8, 2), "No level"),
        ([contrasts.window(1, 8), contrasts.baseline()], "two contrasts"),
        ([contrasts.polynomial(), contrasts.area()], "two contrasts"),
        ([contrasts.window(2, 2), contrasts.area()], "needs two levels"),
        (contrasts.successive(rate=True, spacing=[0, 2, 1, 3, 4, 5]), "must rise"),
    ],
)
def test_bad_input_names_its_cause(sub, message):
    with pytest.raises(HDRMError, match=message):
        welch(DESIGN, "group", sub)


@pytest.mark.parametrize(
    ("compare", "at"),
    [
        (contrasts.area(), {}),
        (contrasts.area(), {"week": slice(1, 8)}),
        (contrasts.polynomial(1), {}),
        ([contrasts.window(1, 8), contrasts.polynomial(2)], {}),
        (contrasts.baseline(), {"week": [0, 12]}),
        (contrasts.successive(rate=True), {"week": [2, 8]}),
        (contrasts.polynomial([1, 2]), {}),
    ],
)
def test_pairs_are_compared_in_a_contrast_as_a_test_compares_them(compare, at):
    table = DESIGN.pairwise("group", compare=compare, at=at)
    result = welch(DESIGN, "group", compare, at=at)
    assert table["pvalue"].item() == pytest.approx(result.pvalue)
    if len(expected := result.conf_int()) == 1:
        found = table[["difference", "se", "df", "lower", "upper", "cohens_d"]].to_numpy()[0]
        assert found == pytest.approx([*expected.iloc[0], result.cohens_d])
    assert re.search("comparisons of the .* by group", str(summarize(table)))


def test_sentences_name_the_steps_between_the_levels_that_are_kept():
    at = {"week": [0, 1, 8]}
    design = Design(
        VALUES + 20 * np.outer(GROUPS == "drug", WEEKS > 4), GROUPS, within={"week": WEEKS}
    )
    loc = design.locate(Hypothesis("group", contrasts.successive()), at=at, n_resamples=99, rng=0)
    assert "from week 1 to week 8" in loc.sentence()
    sentence = welch(design, "group", contrasts.area(), at=at).sentence()
    assert sentence.startswith("At week 0 to 1 and 8, the area under y over week 0 to 8 was")


def test_a_region_runs_on_through_a_slice_that_wraps():
    values = np.random.default_rng(3).normal(size=(12, 24))
    values[:, [22, 23, 0, 1]] += 5
    design = Design(values, within={"hour": range(24)})
    loc = design.locate("zero", at={"hour": slice(20, 4)}, n_resamples=99, rng=0)
    assert loc.regions[["hour_start", "hour_stop"]].to_numpy().tolist() == [[22, 1]]


def test_a_rate_between_two_levels_is_not_called_their_difference():
    table = DESIGN.pairwise("group", compare=contrasts.successive(rate=True), at={"week": [2, 8]})
    assert "the rate of change in pain from week 2 to week 8" in str(summarize(table))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compare": "area"}, "a contrast such as contrasts.area()"),
        ({"compare": contrasts.area(), "by": "week"}, "compare= needs a within factor"),
    ],
)
def test_a_contrast_that_pairwise_cannot_compare_is_refused(options, message):
    with pytest.raises(HDRMError, match=re.escape(message)):
        DESIGN.pairwise("group", **options)


@pytest.mark.parametrize(("sign", "verb"), [(1, "rose"), (-1, "fell")])
def test_a_single_rate_is_a_rise_or_a_fall(sign, verb):
    values = np.random.default_rng(0).normal(sign * np.array([0, 30]), size=(20, 2))
    rate = Hypothesis(sub=contrasts.successive(rate=True))
    sentence = Design(values, within={"week": [2, 8]}).test(rate, method="welch").sentence()
    expected = abs(np.diff(values).mean()) / 6
    assert f"{verb} by {expected:.3f} per week from week 2 to week 8" in sentence
