"""What reports say about slopes, read back and compared with regressions done by hand."""

import numpy as np
import pandas as pd
import pytest

from hdrm import Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import quiet, read

pytestmark = quiet
SIZES = {"control": 20, "patient": 30}
SLOPES = {"control": -0.2, "patient": -0.8}


def people():
    rng = np.random.default_rng(0)
    group = pd.Series(np.repeat(list(SIZES), list(SIZES.values())), name="group")
    smoker = np.where(np.arange(50) % 3, "no", "yes")
    frame = pd.DataFrame({"age": rng.uniform(20, 60, 50), "bmi": rng.normal(25, 3, 50)})
    values = rng.normal(size=(50, 12)) + (group.map(SLOPES) * frame["age"]).to_numpy()[:, None]
    return values, frame.assign(group=group, smoker=smoker)


def by_group(age="age (years)", name="gap (mm)"):
    values, frame = people()
    return Design(
        values,
        frame["group"],
        within="week",
        covariates=frame["age"].rename(age),
        interactions=f"group:{age}",
        name=name,
    )


def with_covariates(covariates):
    values, frame = people()
    rows = frame.join(pd.DataFrame(values)).reset_index(names="id")
    rows = rows.melt(["id", *frame], var_name="week", value_name="y").infer_objects()
    return Design.from_formula("y ~ group * week | id", rows, covariates=covariates)


def lines(weeks=slice(None)):
    """Each group's slope on age, and its value at the mean age of all."""
    values, frame = people()
    age, scores = frame["age"] - frame["age"].mean(), values[:, weeks].mean(axis=1)
    rows = {group: frame["group"] == group for group in SIZES}
    return {group: np.polyfit(age[own], scores[own], 1) for group, own in rows.items()}


def words(text):
    return " ".join(str(text).split())


def test_the_mean_slope_weights_the_groups_equally_and_says_so():
    sentence = by_group().test("age (years)").sentence()
    pattern = (
        r"^Averaged over week and group with equal weights, the slope of gap on age was # mm per "
        r"year \(.*\), in 50 subjects \(groups of 20 and 30\)\.$"
    )
    expected = np.mean([slope for slope, _ in lines().values()])
    assert read(pattern, sentence) == [pytest.approx(expected, abs=5e-4)]


def test_of_two_falling_slopes_the_flatter_is_the_higher():
    res = by_group().test("group:age (years)")
    pattern = r"on age was # mm per year higher for control than for patient \(95% CI # to #;"
    row = res.conf_int().loc["control - patient"].iloc[0]
    expected = [lines()["control"][0] - lines()["patient"][0], row["lower"], row["upper"]]
    assert read(pattern, res.sentence()) == pytest.approx(expected, abs=5e-4)
    assert "slope of gap on age does not differ between control and patient" in words(res.summary())


def test_a_joint_test_of_the_slopes_names_the_clearest_group():
    sentence = by_group().test("age (years)", by="group").sentence()
    pattern = r"for at least one group .* strongest for patient, where the slope .* was # mm per"
    assert read(pattern, sentence) == [pytest.approx(lines()["patient"][0], abs=5e-4)]


def test_a_joint_test_over_weeks_gives_the_difference_of_slopes_in_its_week():
    sentence = by_group().test("group:age (years)", by="week").sentence()
    week, size = read(r"strongest at week #, where it was # mm per year higher for contr", sentence)
    there = lines([int(week)])
    assert size == pytest.approx(there["control"][0] - there["patient"][0], abs=5e-3)


def test_a_trend_in_a_slope_has_both_denominators():
    res = by_group().test(Hypothesis("group:age (years)", contrasts.polynomial(1)))
    assert "linear trend of the slope of gap on age over week was" in res.sentence()
    assert "mm per year per week" in res.sentence()


@pytest.mark.parametrize(
    ("age", "step"),
    [
        ("age [months]", "month"),
        ("rt (ms)", "ms"),
        ("fat (%)", "percentage point"),
        ("month", "month"),
        ("Days", "day"),
        ("age", "unit of age"),
        ("log dose (mg)", "unit of log dose"),
        ("score (MADRS)", "unit of score (MADRS)"),
    ],
)
def test_a_slope_is_per_the_unit_in_the_predictors_name(age, step):
    assert f" mm per {step} (95% CI" in by_group(age).test(age).sentence()


def test_groups_with_their_own_slopes_are_compared_at_the_mean():
    design = by_group()
    pattern = r"^At the mean age, averaged over week .* mean gap was # mm higher for control"
    expected = lines()["control"][1] - lines()["patient"][1]
    assert read(pattern, design.test("group").sentence()) == [pytest.approx(expected, abs=5e-3)]

    loc = design.locate("group", n_resamples=99, rng=1)
    given = design.test(Hypothesis.from_matrix(np.kron([[1, -1]], np.eye(12)[:1])))
    tables = [design.anova_table(), design.pairwise("group"), design.mean_table(), loc.table]
    texts = [loc.sentence(), given.sentence(), *map(summarize, tables)]
    texts += [words(res.summary()).split("Notes")[0] for res in (design.test("whole"), loc)]
    for text in texts:
        assert "at the mean age" in words(text).casefold()
    assert "mean age" not in words(with_covariates("age").test("group").summary())
    assert "mean age" not in words(design.test("group:age (years)").summary())


@pytest.mark.parametrize("term", ["bs(age, df=3)", "smoker"])
def test_splines_and_categories_have_an_effect_but_no_slope_or_mean(term):
    design = with_covariates(f"group * {term}")
    sentence = design.test(f"group:{term}").sentence()
    assert f"the effect of {term} " in sentence
    assert "slope" not in sentence
    assert " per " not in sentence
    variable = "age" if "age" in term else term
    sentence = design.test("group").sentence()
    assert sentence.startswith(f"For the sample's distribution of {variable},")
    assert f"adjusted for {variable} (" in sentence


@pytest.mark.parametrize(("other", "value"), [("bmi", "zero"), ("smoker", "no")])
def test_a_slope_beside_its_product_holds_where_the_other_is_zero(other, value):
    values, frame = people()
    design = with_covariates(f"age * {other}")
    partner = frame["bmi"] if other == "bmi" else frame["smoker"] == "yes"
    columns = [np.ones(50), frame["group"] == "patient", partner, frame["age"] * partner]
    slope = np.linalg.lstsq(np.column_stack([frame["age"], *columns]), values.mean(axis=1), None)
    res = design.test("age")
    pattern = f"^Where {other} is {value}, .* the slope of y on age was # per unit of age"
    assert read(pattern, res.sentence()) == [pytest.approx(slope[0][0], abs=5e-3)]
    for text in (res.summary(), summarize(res.conf_int()), summarize(design.anova_table())):
        assert f"the term age is its slope where {other} is {value}." in words(text)
    assert "Where" not in design.test(f"age:{other}").sentence()


def test_a_centred_partner_is_at_its_mean_and_needs_no_advice():
    res = with_covariates("age * center(bmi)").test("age")
    assert res.sentence().startswith("Where bmi is at its mean, ")
    assert "Write center" not in words(summarize(res.conf_int()))
    assert "Write center" in words(summarize(with_covariates("age * bmi").test("age").conf_int()))


def test_tables_of_slopes_say_what_they_hold():
    design = by_group()
    pairs = words(summarize(design.pairwise("group:age (years)")))
    assert "gap (mm): pairwise comparisons of slopes on age by group" in pairs
    each = words(summarize(design.simple_effects("age (years)", by="group")))
    weekly = words(summarize(design.simple_effects("group:age (years)", by="week")))
    for text in (pairs, each, weekly):
        assert "A slope is the difference in gap (mm) per year of age." in text
    assert "first level minus the second" in weekly
    assert "first level minus the second" not in each
    assert "tests the slopes on age averaged over group" in words(summarize(design.anova_table()))


def test_locate_words_and_draws_a_difference_of_slopes():
    loc = by_group().locate("group:age (years)", n_resamples=199, rng=1)
    pattern = (
        r"^The slope of gap on age was higher for control than for patient from week 0 to 11 "
        r"\(most clearly at week #: # mm per year higher"
    )
    week, size = read(pattern, loc.sentence())
    there = lines([int(week)])
    assert size == pytest.approx(there["control"][0] - there["patient"][0], abs=5e-3)
    assert "is: slope of age (years), control - patient." in words(loc.summary())

    (ax,) = loc.plot().axes
    label = "difference in slope of gap (mm) on age, per year control − patient"
    assert words(ax.get_ylabel()) == label
    assert ax.lines[0].get_ydata()[int(week)] == pytest.approx(size, abs=5e-3)


def test_slopes_by_group_have_no_partial_correlation():
    loc = by_group().locate("group:age (years)", cov_equal=True, n_resamples=99, rng=1)
    assert "partial_correlation" not in loc.table
    assert "partial r" not in loc.sentence()


@pytest.mark.parametrize("other", ["I(age ** 2)", "np.log(age)", "I(age * bmi)"])
def test_a_term_beside_another_function_of_its_variable_is_no_slope(other):
    design = with_covariates(f"age + {other}")
    for term in ("age", other):
        sentence = design.test(term).sentence()
        assert f"the coefficient of {term} in the model of y was" in sentence
        assert "slope" not in sentence
    res = design.test("age")
    for text in (res.summary(), summarize(res.conf_int()), summarize(design.anova_table())):
        assert f"also has {other}, so the term age is only a part of the effect" in words(text)
    assert design.fit().plot(slopes="age").axes[0].get_title() == "coefficient of age"


def test_the_advised_spline_is_the_same_parabola():
    apart, advised = with_covariates("age + I(age**2)"), "bs(age, 2, degree=2)"
    assert advised in words(apart.test("age").summary())
    together = with_covariates(advised)
    np.testing.assert_allclose(together.fit().fittedvalues, apart.fit().fittedvalues)
    assert together.test(advised).pvalue < 1e-6


def test_groups_with_their_own_parabolas_are_not_compared_at_the_mean():
    sentence = with_covariates("group * (age + I(age**2))").test("group").sentence()
    assert sentence.startswith("For the sample's distribution of age,")


def test_a_common_slope_is_adjusted_for_the_groups():
    design = with_covariates("age + bmi")
    assert "adjusted for group and bmi, in" in design.test("age").sentence()
    assert "adjusted for age and bmi, in" in design.test("group").sentence()
    assert "adjusted for bmi, in" in with_covariates("group * age + bmi").test("age").sentence()
