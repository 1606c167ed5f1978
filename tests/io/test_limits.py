"""A model that is far too large for its data is refused before it is built."""

import numpy as np
import pandas as pd
import patsy
import pytest
from patsy.parse_formula import parse_formula

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._io.limits import most_terms
from tests.support import assert_same, long, wide

RNG = np.random.default_rng(0)
W, G = wide([0, 1])
FACTORS = pd.DataFrame(RNG.choice(["a", "b"], (20, 30)), W.index).add_prefix("f")
NUMBERS = pd.DataFrame(RNG.normal(size=(20, 30)), W.index).add_prefix("x")
CONSTANTS = pd.DataFrame("a", W.index, range(30)).add_prefix("k")
DATA = long([0, 1]).join(pd.concat([FACTORS, NUMBERS, CONSTANTS], axis=1), on="id")
BILLION = "1,073,741,823 main effects and interactions"


def build(factors="g * t", **options):
    return Design.from_formula(f"y ~ {factors} | id", DATA, **options)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (" * ".join(FACTORS), BILLION),
        (f"({' + '.join(FACTORS)}) ** 30", BILLION),
        (f"t + ({' * '.join(FACTORS)}) - f0", "main effects and interactions"),
        ("patsy.bs(x0, df=100000) * t", "100,000 slopes"),
        ("g * C(t, levels=range(10**13))", "levels= of 't' needs about"),
    ],
    ids=["crossed", "power", "less one", "spline", "levels"],
)
def test_formulas(factors, message):
    with pytest.raises(HDRMError, match=message):
        build(factors)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (" * ".join(NUMBERS), BILLION),
        (" * ".join(NUMBERS.columns[:10]), "20 subjects are too few.*1,023 slopes"),
        (":".join(FACTORS.columns[:14]), "20 subjects are too few.*16,383 slopes"),
        (":".join(CONSTANTS), "20 subjects are too few"),
        ("bs(x0, df=100000)", r"too few for 'bs\(x0, df=100000\)'.*100,000 slopes"),
        ("center(bs(x0, 10**5))", "100,000 slopes"),
        ("patsy.cr(x0, df=100000)", "100,000 slopes"),
        ("cc(x0, knots=np.linspace(-1, 1, 100000))", "100,000 slopes"),
        (f"te({', '.join(f'cr(x{i}, 10)' for i in range(9))})", "1,000,000,000 slopes"),
        ("C(1 * (x0 > 0), levels=range(100001))", "100,000 slopes"),
        ("bs(x0)", "either df or knots"),
    ],
    ids=lambda text: text[:20],
)
def test_covariates(covariates, message):
    with pytest.raises(HDRMError, match=message):
        build(covariates=covariates)


def test_factors_and_covariates_outside_a_formula():
    with pytest.raises(HDRMError, match="with the within factors gives up to 4,294,967,295"):
        build("g", within=["t", *CONSTANTS])
    with pytest.raises(HDRMError, match="Crossing 31 factors"):
        Design(W, CONSTANTS)
    with pytest.raises(HDRMError, match="Crossing 30 factors"):
        Design(W.to_numpy().reshape(20, 2, *[1] * 29))
    with pytest.raises(HDRMError, match="1,073,741,822 of 1,073,741,824 cells are empty"):
        Design(W.set_axis(pd.MultiIndex.from_arrays([[0, 1]] * 30), axis=1))
    with pytest.raises(HDRMError, match=r"20 subjects are too few.*3,000 slopes"):
        Design(W, covariates=RNG.normal(size=(20, 3000)))
    with pytest.raises(HDRMError, match=BILLION):
        build().test("*".join(f"C({name})" for name in FACTORS))


def test_what_the_data_can_bear_is_built():
    values = RNG.normal(size=(6, 2**13))
    assert_same(Design(values.reshape(6, *[2] * 13)).test("flat"), Design(values).test("flat"))
    basis = np.asarray(patsy.bs(NUMBERS["x0"], df=4))
    found = build(covariates="bs(x0, df=4)").test("g").pvalue
    assert found == pytest.approx(Design(W, G, covariates=basis).test("g").pvalue)
    assert_same(build(" * ".join(["g", "t"] * 15)).test(), build().test())


@pytest.mark.parametrize(
    "text", ["a * b * c", "(a + b + c + d) ** 2", "a / (b + c)", "(a + b):(c + d)", "a * b * a"]
)
def test_terms_are_counted_as_patsy_expands_them(text):
    expanded = patsy.ModelDesc.from_formula(f"0 + {text}").rhs_termlist
    assert most_terms(parse_formula(text)) == len(expanded)
