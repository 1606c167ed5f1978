"""The *excess*: the factor by which a wrong assumption multiplies a test's false findings.

What harms one test little can harm the smallest of many p-values much, so each function is told the
number of tests. The formulas are in "Checks of the errors" of the methods page.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from hdrm._inference.normality import ErrorSample
from hdrm._linalg.effect import Effect
from hdrm._utils.options import Floats

ALPHA = 0.05
# The factors on the rate of false findings from which a fault counts: where the data shows it, and
# where it merely cannot rule it out.
HARMFUL_EXCESS, HARMFUL_IF_POSSIBLE = 1.5, 3
# Beyond this, the factor is huge, and its powers would overflow.
_LARGEST_EXPONENT = 20
# In a smaller group, bounded values lie close together by chance too often for a t test.
FEWEST_IF_BOUNDED = 10


def _critical_z(n_tests: int, factor: float = 1) -> float:
    """Of the smallest of many two-sided p-values, at `factor` times the usual level."""
    return float(-special.ndtri(factor * ALPHA / n_tests / 2))


def depth_in_tail(n_tests: int) -> float:
    """How many times more the error of an estimated variance harms the smallest of many p-values.

    On ν degrees of freedom, t's tail beyond z exceeds the normal one by about exp(z⁴/4ν).
    """
    return (_critical_z(n_tests) / _critical_z(1)) ** 4


def harmful_inflation(n_tests: int, factor: float) -> float:
    """The ratio of the true to the assumed variance that multiplies false findings by `factor`."""
    return (_critical_z(n_tests) / _critical_z(n_tests, factor)) ** 2


def harmful_inflation_of_sum(n_directions: float, factor: float) -> float:
    """The same for one sum of squares, taken as χ². The more it adds up, the less it takes."""
    critical, liberal = special.chdtri(n_directions, [ALPHA, factor * ALPHA])
    return float(critical / liberal)


def inflated_pvalue(pvalue: float, inflation: float, n_directions: float) -> float:
    """What the p-value of a sum of squares becomes if its variance is `inflation` times as large.

    The sum is taken as χ² on `n_directions` = t1²/t2. At worst all that is added lies along the
    direction which already varies most, and so makes the tail heavier too.
    """
    if inflation <= 1:
        return pvalue
    inflated_directions = (inflation / (n_directions**-0.5 + inflation - 1)) ** 2
    q_over_t1 = special.chdtri(n_directions, pvalue) / n_directions
    return float(special.chdtrc(inflated_directions, inflated_directions * q_over_t1 / inflation))


def _weights_in_estimate(
    effect: Effect, errors: ErrorSample, variances: Floats
) -> tuple[Floats, float]:
    """The most variable contrast's unit weights on the subjects of `errors`, and its dominance.

    The dominance is 1 for a single contrast, and 0 if the next one varies as much.
    """
    design = effect.design
    # (contrasts, subjects)
    weights = design.weights(effect.directions.columns.T)[:, errors.groups[design.groups]]
    weights *= np.sqrt(variances).repeat(errors.sizes)
    _, lengths, directions = np.linalg.svd(weights, full_matrices=False)
    dominance = 1 - (lengths[1] / lengths[0]) ** 2 if len(lengths) > 1 and lengths[0] else 1.0
    return directions[0], float(dominance)


def excess_from_skewness(
    effect: Effect, errors: ErrorSample, n_tests: int, is_weighted: bool = False
) -> float:
    """Skewness γ in an estimate multiplies t's two tails beyond z by about cosh(γz³/3).

    A small sample shows less skewness than there is, so this gives the square of that factor.
    """
    if not errors.skewness:
        return 1.0
    # The share of the errors' skewness that reaches the estimate.
    passed_on = 0.0
    # A false finding comes where a small group varies little by chance, so try equal ones too.
    for variances in (errors.variances, np.ones(len(errors.sizes))):
        weights, dominance = _weights_in_estimate(effect, errors, variances)
        # Where several contrasts vary alike, their skewness cancels.
        passed_on = max(passed_on, dominance * abs((weights**3).sum()))
    if is_weighted:
        # A group whose mean errs also errs in its weight, and no other group cancels that.
        passed_on = effect.smallest_group**-0.5
    exponent = errors.skewness * passed_on * _critical_z(n_tests) ** 3 / 3
    return float(np.cosh(min(exponent, _LARGEST_EXPONENT)) ** 2)


def excess_from_light_tails(effect: Effect, errors: ErrorSample, n_tests: int) -> float:
    """A negative excess kurtosis κ in an estimate multiplies t's tail beyond z by exp(-κz⁴/12).

    Bounded values, such as ranks, have one: now and then they lie close together by chance.
    """
    if errors.has_normal_tails:
        return 1.0
    weights, _ = _weights_in_estimate(effect, errors, errors.variances)
    kurtosis = weights**4 @ errors.excess_kurtosis().repeat(errors.sizes)
    return float(np.exp(np.clip(-kurtosis * _critical_z(n_tests) ** 4 / 12, 0, _LARGEST_EXPONENT)))


def excess_from_absence(effect: Effect, effective_sizes: Floats) -> float:
    """A mean of k subjects, taken for one of n, multiplies t's tail by exp(z⁴(1/k - 1/n)/4).

    `effective_sizes` is (groups involved, tests). In each test, the worst group counts.
    """
    sizes = effect.design.sizes[effect.involved, None]
    shortfall = (1 / effective_sizes - 1 / sizes).max(axis=0)
    exponents = shortfall * _critical_z(len(shortfall)) ** 4 / 4
    return float(np.exp(exponents.clip(max=_LARGEST_EXPONENT)).mean())
