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
from hdrm._inference.tail_excess import depth_in_tail
from hdrm._inference.welch import WelchMethod, null_mean_of
from hdrm._linalg.effect import Effect
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.options import Floats

# Weights further apart than this would leave a contrast to rounding error.
_WIDEST_RANGE = 1e10
# From the calibration study: the q/ν_i from which the correction for the weights is too weak.
_MOST_CONTRASTS_PER_DOF = 1.5
# One weight on fewer degrees of freedom does as much harm alone.
_FEWEST_DOF = 3
# By simulation, one null table in ten has a finding from these values on, which are multiplied by
# `depth_in_tail`: of q/ν_i, and of Σ 1/ν_i over the groups that are at most half the largest.
_MOST_CONTRASTS_IN_TABLE, _MOST_UNEVEN_IN_TABLE = 6, 0.9
# Both warnings name this cause, so that a table gives only one of them.
_TOO_SMALL = "Precision weights may make p-values too small"


def weighted_effect(effect: Effect, variances: Floats, cov_equal: bool) -> Effect:
    """The effect with C'(CVC')⁻¹C for T_W, from each group's v_i.

    It is scaled so that Q keeps its null mean, and equal precisions change nothing.
    """
    design = effect.design
    if cov_equal:
        variances = np.ones(design.n_groups)
    columns, eigenvalues = effect.directions
    covariance = effect.covariance(variances / max(variances[effect.involved].max(), 1e-300))
    spreads, axes = np.linalg.eigh(covariance)
    if not spreads[0] * _WIDEST_RANGE > spreads[-1]:
        raise NoVarianceError(
            "Some group has no variance, or next to none, in what the hypothesis compares, so its "
            "precision would be infinite. Leave weights= out."
        )
    mean_spread = eigenvalues @ covariance.diagonal() / len(spreads)
    whole = (axes * np.sqrt(mean_spread / spreads)).T @ columns[effect.target].T
    return Effect(design, Matrix(whole), effect.slopes, has_estimated_weights=not cov_equal)


def _dof_of_weights(effect: Effect) -> Floats:
    """ν_i of each group in the hypothesis."""
    return np.asarray(np.maximum(effect.design.dof[effect.involved], 1))


def _contrasts_per_dof(effect: Effect) -> float:
    """The mean of q/ν_i."""
    return float(effect.rank * (1 / _dof_of_weights(effect)).mean())


def many_small_groups(effect: Effect, is_univariate: bool, cov_equal: bool) -> list[str]:
    """A warning where each of many weights rests on a few numbers."""
    if cov_equal or not is_univariate or effect.rank == 1:
        return []
    has_tiny_group = _dof_of_weights(effect).min() < _FEWEST_DOF
    if _contrasts_per_dof(effect) < _MOST_CONTRASTS_PER_DOF and not has_tiny_group:
        return []
    return [
        f"{_TOO_SMALL}: Welch's ANOVA rejects too often with "
        "many small groups or a tiny one, about twice as often as it should with 20 groups of 6. "
        "Leave weights= out."
    ]


def small_groups_in_table(effect: Effect, n_tests: int) -> str | None:
    """For a table with a finding. Welch's ANOVA has a far tail that its F does not cover."""
    dof = _dof_of_weights(effect)
    harm_of_many = _contrasts_per_dof(effect) / _MOST_CONTRASTS_IN_TABLE
    harm_of_small = (1 / dof[2 * dof <= dof.max()]).sum() / _MOST_UNEVEN_IN_TABLE
    if max(harm_of_many, harm_of_small) * depth_in_tail(n_tests) < 1:
        return None
    return (
        f"{_TOO_SMALL}: with many rows, and many groups or a small one, such tables had several "
        "times as many false findings as they should. Leave weights= out."
    )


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


def require_weighable(problem: Problem) -> None:
    if not problem.hypothesis.is_kronecker:
        raise HDRMError(
            "Precision weights need a Kronecker hypothesis, one that applies the same contrasts to "
            "every group. Use Hypothesis(whole=..., sub=...), or leave weights= out."
        )


class PrecisionMethod(WelchMethod):
    """`welch` with ``weights="precision"``."""

    def pose(self, problem: Problem) -> Problem:
        problem = super().pose(problem)
        require_weighable(problem)
        return problem

    def run(self, problem: Problem) -> Outcome:
        weighted = WeightedProblem.of(problem)
        outcome = super().run(weighted)
        if weighted is problem:
            return outcome
        return replace(outcome, weighted=WeightedSums(weighted.q, null_mean_of(problem)))
