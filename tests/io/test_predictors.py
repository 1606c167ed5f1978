"""Continuous predictors and their interactions, in formulas and beside arrays."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import quiet, warns

RNG = np.random.default_rng(0)
N = 96
PEOPLE = pd.DataFrame(
    {
        "group": ["a", "b"] * (N // 2),
        "sex": ["f", "f", "m", "m"] * (N // 4),
        "age": RNG.normal(50, 10, N).round(2),
        "bmi": RNG.normal(25, 3, N).round(2),
        "dose": np.arange(N) // 24 + 1,
        "grade": np.arange(N) // 8,
    },
    pd.Index([f"s{i:02d}" for i in range(N)], name="id"),
)
WIDE = pd.DataFrame(RNG.normal(size=(N, 3)) + 0.02 * PEOPLE[["age"]].to_numpy(), PEOPLE.index)
LONG = WIDE.rename_axis(columns="time").stack().rename("y").reset_index().join(PEOPLE, on="id")
MEANS = PEOPLE.assign(y=WIDE.mean(axis=1))


def build(terms, data=LONG, **options):
    return Design.from_formula(f"y ~ {terms} | id", data, **options)


def assert_is_coefficient(design, term, terms, name, data=MEANS):
    fit = smf.ols(f"y ~ {terms}", data).fit(cov_type="HC2")
    assert design.test(term).fvalue == pytest.approx(fit.tvalues[name] ** 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: build("group * age * time"),
        lambda: build("age * group", within="time"),
        lambda: build("group * age * time", covariates="age"),
        lambda: build("group * age * time", covariates=["age"]),
        lambda: build("group * time", covariates="group * age"),
        lambda: build("group * time", covariates="group:age"),
        lambda: build("group * time", covariates="age:C(group):time"),
        lambda: build("group * age * time", LONG.astype({"age": object})),
        lambda: build("group * age * time", LONG.assign(age=LONG["age"].where(LONG["time"] == 0))),
        lambda: build(
            "group * age",
            LONG.assign(id=pd.factorize(LONG["id"])[0] // 2, age=LONG["age"].mask(LONG.index == 1)),
            within="time",
            nested=True,
        ),
        lambda: Design(WIDE, PEOPLE["group"], covariates=PEOPLE["age"], interactions="group:age"),
        lambda: Design(WIDE, PEOPLE["group"], covariates=PEOPLE["age"], interactions=["age*group"]),
        lambda: Design.from_groups(
            dict(list(WIDE.groupby(PEOPLE["group"]))),
            covariates=PEOPLE[["age"]][::-1],
            interactions="group:age",
        ),
    ],
)
def test_slopes_by_group_are_those_of_statsmodels(make):
    design = make()
    assert design.between == ("group",)
    assert_is_coefficient(design, "group:age", "group * age", "group[T.b]:age")


@pytest.mark.parametrize(
    ("terms", "covariates", "term", "same"),
    [
        ("(group + age) * time", None, "age", "group + age"),
        ("group * time", "group * age + bmi", "bmi", "group * age + bmi"),
        ("np.log(age) * time", None, "np.log(age)", "np.log(age)"),
        ("age * bmi * time", None, "age:bmi", "age * bmi"),
        ("age * time", "I(age ** 2)", "I(age ** 2)", "age + I(age ** 2)"),
        ("(dose + I(dose ** 2)) * time", None, "I(dose ** 2)", "dose + I(dose ** 2)"),
        ("dose * time", "dose", "dose", "dose"),
        ("(bs(age, 4) + bmi) * time", None, "bmi", "bs(age, 4) + bmi"),
        ("(bs(dose, 2, degree=2) + bmi) * time", None, "bmi", "bs(dose, 2, degree=2) + bmi"),
        ("(np.vander(age, 3)[:, :2] + bmi) * time", None, "bmi", "age + I(age ** 2) + bmi"),
        ("age * time", "age * sex", "age:sex", "age * sex"),
    ],
)
def test_other_terms_are_those_of_statsmodels(terms, covariates, term, same):
    name = term.replace("sex", "sex[T.m]")
    assert_is_coefficient(build(terms, covariates=covariates), term, same, name)


@quiet
@pytest.mark.parametrize("term", ["age", "center(age)"])
def test_a_subject_without_the_predictor_is_dropped(term):
    design = build(f"{term} * time", LONG.assign(age=LONG["age"].mask(LONG["id"] == "s07")))
    assert design.dropped_subjects == ("s07",)
    assert_is_coefficient(design, term, "age", "age", MEANS.drop("s07"))


def test_a_slope_depends_only_on_the_factors_that_the_formula_says():
    design = build("(group * sex + group * age) * time")
    assert_is_coefficient(design, "group:age", "group * sex + group * age", "group[T.b]:age")
    terms = list(design.anova_table().index)
    assert "group:age:time" in terms
    assert "sex:age" not in terms


def test_few_numbers_stay_a_factor_and_the_printed_design_says_so():
    assert "dose is a factor. For a slope, pass covariates='dose'" in repr(build("dose * time"))
    assert "For a factor, write C(dose)" in repr(build("dose * time", covariates="dose"))
    assert "factor" not in repr(build("C(dose) * group * time"))
    assert build("I(dose ** 2) * time").n_groups == 4
    assert build("I(grade // 4) * time", covariates="grade").n_groups == 3


def test_many_numbers_are_a_factor_with_a_warning_unless_they_leave_groups_empty():
    with warns("factor_or_continuous", match=r"covariates='grade'.*C\(grade\)"):
        assert build("group * grade * time").n_groups == 24
    assert build("group * C(grade) * time").n_groups == 24
    assert build("group * grade * time", covariates="grade").n_groups == 2
    assert build("group * grade * time", LONG.query("grade > 0 or group == 'a'")).n_groups == 2
    with pytest.raises(HDRMError, match=r"empty cells.*covariates='dose'"):
        build("group * dose * time", LONG.query("dose > 1 or group == 'a'"))


def test_a_predictor_stored_as_text_is_named():
    with pytest.raises(HDRMError, match=r"'age' holds text.*to_numeric"):
        build("group * age * time", LONG.assign(age=LONG["age"].astype(str).str.replace(".", ",")))


@pytest.mark.parametrize(
    ("terms", "term"),
    [
        ("group * bs(age,df = 4)", "group:bs(age, df=4)"),
        ("bmi * group * age", "group:bmi:age"),
        ("group * Q('age') + age", "group:age"),
    ],
)
@quiet
def test_an_interaction_reaches_its_term_however_that_is_spelled(terms, term):
    assert build(terms, within="time").test(term).pvalue > 0


def test_numbered_groups_in_a_product_of_covariates_warn():
    with warns("factor_or_continuous", match=r"read as continuous.*C\(dose\)"):
        assert build("dose * time", covariates="dose * age").n_groups == 1
    assert build("C(dose) * time", covariates="dose * age").n_groups == 4
    assert build("dose * time", covariates="C(dose) * age").n_groups == 4


def test_a_slope_nested_in_groups_says_what_is_tested():
    with warns("nested_slopes", match=r"test\('age', by=\['group'\]\)"):
        design = build("group / age", within="time")
    assert design.test("age", by=["group"]).pvalue < 0.05 < design.test("group:age").pvalue


def test_a_product_says_where_the_own_slopes_are():
    assert "center(x)" in str(build("age * bmi * time").test("age").summary())


@pytest.mark.parametrize(
    ("interactions", "message"),
    [
        ("group:agee", "names 'agee'.*'group'.*'age', 'bmi'"),
        ("arm:age", "names 'arm:age'"),
        ("group:age:bmi", "one covariate"),
        ("age", "joins no between factor"),
        (True, "takes a term"),
    ],
)
def test_bad_interactions(interactions, message):
    with pytest.raises(HDRMError, match=message):
        Design(WIDE, PEOPLE["group"], covariates=PEOPLE[["age", "bmi"]], interactions=interactions)


def test_interactions_take_any_name_and_need_covariates():
    age = PEOPLE["age"].rename("age (y)")
    design = Design(WIDE, PEOPLE["group"], covariates=age, interactions="group:age (y)")
    assert_is_coefficient(design, "group:age (y)", "group * age", "group[T.b]:age")
    with pytest.raises(HDRMError, match="needs both"):
        Design(WIDE, PEOPLE["group"], interactions="group:age")


def test_the_terms_of_a_polynomial_are_not_offered_as_factors():
    printed = repr(build("(age + I(age ** 2)) * time"))
    assert "I(age ** 2) is continuous." in printed
    assert "For a factor" not in printed
