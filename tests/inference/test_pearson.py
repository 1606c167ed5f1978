import mpmath
import numpy as np
import pytest
from scipy import stats

from hdrm._inference.pearson import Pearson


@pytest.mark.parametrize(("f", "w"), [(1, 950), (2.5, 3), (7.5, 340), (1e4, 30), (1e6, 5), (3, -1)])
def test_pvalues_keep_their_relative_accuracy(f, w):
    with mpmath.workdps(40):
        x = f + w * mpmath.sqrt(2 * mpmath.mpf(f))
        expected = float(mpmath.gammainc(mpmath.mpf(f) / 2, x / 2, regularized=True))
    assert Pearson(f).pvalue(w) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("t3", [0.0, 1e-7, 1e-8, 1e-12, 1e-200])
def test_a_vanishing_third_trace_is_the_normal_limit(t3):
    pearson = Pearson.of((1.0, 1.0, t3))
    assert pearson.pvalue(3.0) == pytest.approx(stats.norm.sf(3), rel=1e-4)
    assert pearson.critical_value(0.05) == pytest.approx(stats.norm.isf(0.05), rel=1e-5)


def test_f_is_at_least_one_and_the_support_is_bounded():
    assert Pearson.of((1.0, 1.0, 2.0)).f == 1
    assert Pearson(1.0).pvalue(-5.0) == 1
    assert np.isinf(Pearson.of((1.0, 1.0, 0.0)).f)


@pytest.mark.parametrize("f", [1, 3.7, 500])
@pytest.mark.parametrize("alpha", [0.2, 0.01, 1e-12])
def test_critical_values_invert_pvalues(f, alpha):
    assert Pearson(f).pvalue(Pearson(f).critical_value(alpha)) == pytest.approx(alpha, rel=1e-9)
