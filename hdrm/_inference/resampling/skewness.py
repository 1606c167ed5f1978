"""Whether the data is skewed enough to make the resampling of `locate` liberal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._inference.normality import ErrorSample, standardized_by_group
from hdrm._linalg.effect import Effect
from hdrm._utils.options import Floats

# The skewness of the estimate above which the calibration study shows too many findings.
_HARMFUL = 0.04
# The one-sided level of the t-tests of asymmetry.
_LEVEL = 0.002
_LOCATIONS_SAMPLED = 64
# The mean slope of tanh(2z) for normal z.
_MEAN_SLOPE = 0.73


def _influence(effect: Effect, signed: bool) -> Floats:
    """Each subject's weight in the estimate, or the size of that for several contrasts."""
    if not signed:
        return np.sqrt(effect.diagonal / effect.design.n)
    contrast = effect.design.over_coefficients(effect.between.whole.matrix(), effect.slopes)[0]
    return effect.design.weights(contrast)


def _passed_on(effect: Effect) -> float:
    """The share of the errors' skewness that reaches the estimate, if it is equal in all groups.

    It is 0 for several comparisons of groups, where signs stayed conservative in simulations.
    """
    directions = effect.directions.columns
    if directions.shape[1] > 1:
        # A group's own mean has no other group to cancel its skewness.
        return 0.0 if effect.leaves_an_intercept else float(effect.smallest_group**-0.5)
    weights = effect.design.weights(directions[:, 0])
    return float((weights**3).sum() / (weights @ weights) ** 1.5)


def _differs_from_zero(values: Floats, n: int) -> bool:
    """A t-test of `n` values. Any further entries are zero."""
    if n < 2:
        return False
    total = values.sum()
    squares = max(values @ values - total**2 / n, 0)
    return bool(abs(total) > special.stdtrit(n - 1, 1 - _LEVEL) * np.sqrt(squares * n / (n - 1)))


@dataclass(frozen=True, eq=False)
class Skewness:
    """Sums over locations, so that those of several tiles add up.

    `of_estimate` sums the skewness of the estimate. `asymmetry` has an entry per subject. It
    measures the data's with a bounded function, whose mean is a far steadier sign of it than a
    third moment is. `directed` is that with the sign that the subject has in the estimate.

    In those three, locations skewed in opposite directions cancel. In `errors` they do not.
    `passed_on` sums `_passed_on`.
    """

    of_estimate: float
    asymmetry: Floats
    directed: Floats
    errors: ErrorSample
    passed_on: float

    @classmethod
    def of(
        cls, effect: Effect, residuals: Floats, signed: bool, cov_equal: bool = False
    ) -> Skewness:
        """Measure it on a sample of the tested locations. `residuals` is as in a `Fit`."""
        n_components = residuals.shape[1]
        tested = np.flatnonzero(residuals.any(axis=(0, 1)))
        n_tested = len(tested)
        # Without any test, one column of zeros keeps the means below defined.
        sampled = tested[:: max(n_tested // _LOCATIONS_SAMPLED, 1)] if n_tested else [0]
        x = effect.unit_errors(residuals[:, :, sampled].reshape(len(residuals), -1))
        effect, design = effect.of_units, effect.of_units.design
        influence = _influence(effect, signed)
        # With t1/N = 1, each component of the estimate has the variance 1/k.
        of_estimate = n_components**1.5 * influence**3 @ (x * x * x).mean(axis=1)

        z, is_involved = standardized_by_group(x, design.sizes), effect.involved[design.groups]
        # The linear term makes the level of a subject drop out.
        asymmetry = (_MEAN_SLOPE * z - np.tanh(2 * z)).mean(axis=1) * (n_tested * is_involved)
        return cls(
            n_tested * float(of_estimate),
            asymmetry,
            asymmetry * np.sign(influence),
            ErrorSample.of(design, x, effect.involved | cov_equal, n_tested),
            n_tested * _passed_on(effect),
        )

    def __add__(self, other: Skewness) -> Skewness:
        return Skewness(
            self.of_estimate + other.of_estimate,
            self.asymmetry + other.asymmetry,
            self.directed + other.directed,
            self.errors + other.errors,
            self.passed_on + other.passed_on,
        )

    def is_asymmetric(self, n_subjects: int) -> bool:
        """Whether the subjects agree on a direction."""
        measures = (self.asymmetry, self.directed)
        return any(_differs_from_zero(values, n_subjects) for values in measures)

    def is_harmful(self, n_subjects: int, n_tested: int) -> bool:
        """Whether the estimate is skewed enough to matter, and the subjects agree on that."""
        return self.is_asymmetric(n_subjects) and abs(self.of_estimate) / n_tested >= _HARMFUL

    def may_harm_in_both_directions(self, n_tested: int) -> bool:
        """Whether single locations are skewed enough to matter, in either direction."""
        passed_on = abs(self.passed_on) / n_tested
        return passed_on > 1e-9 and self.errors.absolute_skewness() * passed_on >= _HARMFUL
