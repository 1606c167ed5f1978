"""F quantiles, against closed forms and a tail computed with 40 digits."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

from hdrm import RepeatedMeasuresDesign
from hdrm._inference.f_distribution import f_quantile

ALPHAS = [0.9, 0.05, 1e-8, 1e-12, 1e-30]


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("df_denom", [0.5, 1, 7.3, 1000, 1e6, 1e9])
def test_two_numerator_degrees_of_freedom_have_a_closed_form(alpha, df_denom):
    expected = df_denom / 2 * math.expm1(-2 / df_denom * math.log(alpha))
    # SciPy 1.11 forms df_denom / (df_denom + df_num F), which rounds F to about 1e-16 df_denom.
    tolerance = max(1e-12, 1e-15 * df_denom)
    assert f_quantile(alpha, 2, df_denom) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("df_num", [1, 1.7, 30])
@pytest.mark.parametrize("df_denom", [2.5, 22, 1000, 1e6])
def test_the_tail_beyond_the_quantile_is_alpha(alpha, df_num, df_denom):
    with mpmath.workdps(40):
        fvalue = mpmath.mpf(f_quantile(alpha, df_num, df_denom))
        beta = df_num * fvalue / (df_denom + df_num * fvalue)
        below = mpmath.betainc(df_num / 2, df_denom / 2, 0, beta, regularized=True)
        assert float((1 - below) / alpha) == pytest.approx(1, rel=1e-8)


def test_the_ends_of_the_range_and_missing_arguments():
    assert f_quantile(1, 2, 10) == 0
    assert f_quantile(1e-100, 2, 0.5) == math.inf
    for arguments in ((math.nan, 2, 10), (0.05, math.nan, 10), (0.05, 2, math.nan)):
        assert math.isnan(f_quantile(*arguments))


def test_welchs_critical_value_has_its_level_far_into_the_tail():
    values = np.random.default_rng(0).normal(size=(1000, 2))
    res = RepeatedMeasuresDesign(values).test("flat", method="welch")
    fvalue = 1 + res.critical_value(1e-30) * math.sqrt(2)
    assert stats.t.sf(math.sqrt(fvalue), 999) / 0.5e-30 == pytest.approx(1, rel=1e-6)
