"""Groups weighted by their precision: Welch's ANOVA for any number of measurements.

The symbols are those of "Precision weights" in the methods page.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdrm._contrasts.operators import Matrix
from hdrm._inference.base import Outcome, WeightedSums
from hdrm._inference.problem import Problem
from hdrm._inference.welch import WelchMethod, null_mean_of
from hdrm._linalg.effect import Effect
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.options import Floats

# Weights further apart than this would leave a contrast to rounding error.
_WIDEST_RANGE = 1e10


def weighted_effect(effect: Effect, variances: Floats, cov_equal: bool) -> Effect:
    """The effect with C'(CVC')⁻¹C for T_W, from each group's v_i.

    It is scaled so that Q keeps its null mean, and equal precisions change nothing.
    """
    design = effect.design
    if design.has_clusters:
        raise HDRMError(
            "Precision weights need a variance for each group, and with clusters the groups have "
            "none of their own. Leave weights= out."
        )
    if cov_equal:
        variances = np.ones(design.n_groups)
    columns, eigenvalues = effect.directions
    covariance = effect.covariance(variances / max(variances[effect.involved].max(), 1e-300))
    of_axes, axes = np.linalg.eigh(covariance)
    if not of_axes[0] * _WIDEST_RANGE > of_axes[-1]:
        raise NoVarianceError(
            "Some group has no variance, or next to none, in what the hypothesis compares, so its "
            "precision would be infinite. Leave weights= out."
        )
    mean_variance = eigenvalues @ covariance.diagonal() / len(of_axes)
    whole = (axes * np.sqrt(mean_variance / of_axes)).T @ columns[effect.target].T
    return Effect(design, Matrix(whole), effect.slopes, has_estimated_weights=not cov_equal)


@dataclass(frozen=True, eq=False)
class WeightedProblem(Problem):
    """`plain` with precision weights. Its `hypothesis` still has the plain T_W."""

    plain: Problem

    @classmethod
    def of(cls, plain: Problem) -> Problem:
        """The problem itself if it has one between contrast, where weights make no difference."""
        if plain.effect.rank == 1:
            return plain
        weighted = cls(plain.model, plain.hypothesis, plain.cov_equal, plain.rng, plain)
        weighted.adopt_geometry_of(plain)
        return weighted

    @cached_property
    def effect(self) -> Effect:
        return weighted_effect(self.plain.effect, self.plain.variances, self.cov_equal)

    @cached_property
    def q(self) -> float:
        effect = self.effect
        tested = effect.between.whole.matrix() @ self.coefficients[effect.target]
        return effect.design.n * float(np.vdot(tested, tested))


class PrecisionMethod(WelchMethod):
    """`welch` with ``weights="precision"``."""

    def pose(self, problem: Problem) -> Problem:
        problem = super().pose(problem)
        if not problem.hypothesis.is_kronecker:
            raise HDRMError(
                "Precision weights need a Kronecker hypothesis, one that applies the same "
                "contrasts to every group. Use Hypothesis(whole=..., sub=...), or leave weights= "
                "out."
            )
        return problem

    def run(self, problem: Problem) -> Outcome:
        weighted = WeightedProblem.of(problem)
        outcome = super().run(weighted)
        if weighted is problem:
            return outcome
        return replace(outcome, weighted=WeightedSums(weighted.q, null_mean_of(problem)))
