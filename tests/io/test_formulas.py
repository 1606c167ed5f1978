"""What patsy accepts works, and what R accepts is pointed to its patsy form."""

import pytest

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, assert_same_w_and_f, long

DATA = long(range(4))
PLAIN = Design.from_formula("y ~ g * t | id", DATA)


@pytest.mark.parametrize(
    "formula",
    [
        "Q(name) ~ g * t | id",
        "scale(y) ~ g * t | id",
        "y ~ C(arm) * t | id",
        "y ~ C(g, levels=sorted(g.unique())) * t | id",
        "y ~ (g + t)**2 | id",
    ],
)
def test_valid_patsy(formula):
    name, arm = "y", DATA["g"]  # noqa: F841
    assert_same_w_and_f(
        Design.from_formula(formula, DATA).test("interaction"), PLAIN.test("interaction")
    )


def test_a_nested_term_is_tested_within_each_level():
    design = Design.from_formula("y ~ g / t | id", DATA)
    assert_same(design.test("g:t"), PLAIN.test("t", by="g"))
    assert (
        design.anova_table(method="welch").loc["g:t", "pvalue"]
        == PLAIN.test("flat", method="welch").pvalue
    )
    assert_same(Design.from_formula("I(y / 1) ~ g + g:t | id", DATA).test("g:t"), PLAIN.test("g:t"))


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ factor(g) * t | id", r"C\(\.\.\.\)"),
        ("y ~ as.factor(g) * t | id", r"C\(\.\.\.\)"),
        ("log(y) ~ g * t | id", "np.log"),
        ("y ~ (g + t)^2 | id", r"\*\*"),
        ("heart.rate ~ g * t | id", r"Q\('heart.rate'\)"),
        ("heart-rate ~ g * t | id", r"Q\('heart-rate'\)"),
        ("y.T ~ g * t | id", r"Q\('y.T'\)"),
    ],
)
def test_r_spellings(formula, hint):
    data = DATA.assign(**dict.fromkeys(["heart.rate", "heart-rate", "y.T"], DATA["y"] ** 3))
    with pytest.raises(HDRMError, match=hint):
        Design.from_formula(formula, data)
