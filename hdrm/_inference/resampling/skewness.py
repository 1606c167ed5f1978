"""Whether the data is skewed enough to make the resampling of `locate` liberal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._inference.normality import ErrorSample, standardized_by_group
from hdrm._linalg.effect import Effect
from hdrm._utils.options import Floats, Ints, Mask

# The skewness of the estimate above which the calibration study shows too many findings.
_HARMFUL = 0.04
# The one-sided level of the t-tests of asymmetry.
_LEVEL = 0.002
# A lower bar for a warning, where estimates keep this share of the skewness, as a mean of ten does.
_LEVEL_TO_SUSPECT, _MUCH_PASSED_ON = 0.02, 0.3
_LOCATIONS_SAMPLED = 64
# The mean slope of tanh(2z) for normal z.
_MEAN_SLOPE = 0.73


def sampled_locations(is_tested: Mask) -> Ints:
    """Evenly spread tested ones. Without any, the first, whose zeros keep the means defined."""
    tested = np.flatnonzero(is_tested)
    return tested[:: max(len(tested) // _LOCATIONS_SAMPLED, 1)] if len(tested) else np.zeros(1, int)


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


def _differs_from_zero(values: Floats, n: int, level: float) -> bool:
    """A t-test of `n` values. Any further entries are zero."""
    if n < 2:
        return False
    total = values.sum()
    squares = max(values @ values - total**2 / n, 0)
    return bool(abs(total) > special.stdtrit(n - 1, 1 - level) * np.sqrt(squares * n / (n - 1)))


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
        cls,
        effect: Effect,
        residuals: Floats,
        signed: bool,
        cov_equal: bool = False,
        n_tested: int | None = None,
    ) -> Skewness:
        """Measure it on a sample of the tested locations. `residuals` is as in a `Fit`.

        If they are such a sample already, it stands for `n_tested` locations.
        """
        n_components, is_tested = residuals.shape[1], np.any(residuals, axis=(0, 1))
        n_tested = int(np.count_nonzero(is_tested)) if n_tested is None else n_tested
        sampled = sampled_locations(np.asarray(is_tested))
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

    def is_asymmetric(self, n_subjects: int, level: float = _LEVEL) -> bool:
        """Whether the subjects agree on a direction."""
        measures = (self.asymmetry, self.directed)
        return any(_differs_from_zero(values, n_subjects, level) for values in measures)


@dataclass(frozen=True, eq=False)
class FamilySkewness:
    """That of each member of a `Family`, and of its joint test, which has all their subjects."""

    members: list[Skewness]
    joint: Skewness

    def __add__(self, other: FamilySkewness) -> FamilySkewness:
        members = [own + added for own, added in zip(self.members, other.members, strict=True)]
        is_alone = self.joint is self.members[0]
        return FamilySkewness(members, members[0] if is_alone else self.joint + other.joint)

    def errors_of(self, member: int, has_clusters: bool) -> ErrorSample:
        """Those of all groups, so that many members raise no more false alarms than one.

        The errors of clusters depend on the contrast. And missing values can leave no location at
        which all groups have a test.
        """
        errors = self.joint.errors
        return self.members[member].errors if has_clusters or errors.is_empty else errors

    def is_harmful(self, n_subjects: list[int], n_in_all: int, has_clusters: bool) -> bool:
        """Whether some member's estimate is evidently skewed enough to matter.

        That is in one direction on which the subjects agree, or else in either direction at single
        locations. The members have `n_subjects`, and the joint test `n_in_all`.
        """
        all_agree = self.joint.is_asymmetric(n_in_all)
        for number, (own, n) in enumerate(zip(self.members, n_subjects, strict=True)):
            n_tested = max(own.errors.weight, 1)
            is_large = abs(own.of_estimate) / n_tested >= _HARMFUL
            if is_large and (all_agree or own.is_asymmetric(n, _LEVEL / len(self.members))):
                return True
            passed_on, errors = abs(own.passed_on) / n_tested, self.errors_of(number, has_clusters)
            if passed_on > 1e-9 and errors.absolute_skewness() * passed_on >= _HARMFUL:
                return True
        return False

    def is_suspect(self, n_in_all: int) -> bool:
        """Whether several members would suffer much from skewness, and the data leans that way.

        The errors of such members add up, most of all in the samples that look least skewed.
        """
        n_exposed = sum(
            abs(own.passed_on) > _MUCH_PASSED_ON * own.errors.weight for own in self.members
        )
        return n_exposed > 1 and self.joint.is_asymmetric(n_in_all, _LEVEL_TO_SUSPECT)
