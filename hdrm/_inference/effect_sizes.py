"""What a result reports beside its p-value, and figures in the units of the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._inference.base import Outcome
from hdrm._inference.pearson import varies
from hdrm._inference.problem import Problem
from hdrm.estimators._exact import DifferenceEstimator, difference_trace


def under_alternative(problem: Problem, outcome: Outcome) -> tuple[float, tuple[float, ...] | None]:
    """t1, and all three traces if they exist, from an estimator that needs no true null.

    They are those of the hypothesis without any precision weights.
    """
    if outcome.weighted:
        return outcome.weighted.plain_t1, None
    if not outcome.needs_null:
        return outcome.estimate.traces[0], outcome.estimate.traces
    t1 = difference_trace(problem.products, 1)
    # Only the `null` estimator gets here, so all subjects are in one group.
    if problem.effect.design.n < DifferenceEstimator.min_group_size:
        return t1, None
    traces = tuple(DifferenceEstimator().estimate(problem.products))
    if not varies(traces):
        return t1, None
    return t1, traces


def variance_dof(problem: Problem, outcome: Outcome) -> float:
    """Var(Q)/Var(t1) under normality. For two groups and one contrast it is Welch's df.

    In the symbols of "Welch" in the methods page it is t2/e.
    """
    if math.isfinite(outcome.df_denom):
        # The denominator has f t2/e degrees of freedom, and the numerator f.
        return outcome.df_denom / outcome.df_num
    if problem.cov_equal:
        return _pooled_variance_dof(problem)
    return _separate_variance_dof(problem)


def _pooled_variance_dof(problem: Problem) -> float:
    """(N - a) tr(w²)/tr(w)²: the common covariance cancels."""
    trace_of_w, trace_of_w_squared, _ = problem.effect.coupling.weight_traces
    pooled_dof = (problem.geometry.sizes - 1).sum()
    return float(pooled_dof * trace_of_w_squared / trace_of_w**2)


def _separate_variance_dof(problem: Problem) -> float:
    """t2/e, with e = Σ w_ii² tr(Σ_i²)/(n_i - 1)."""
    geometry, coupling = problem.geometry, problem.effect.coupling
    involved = coupling.involved
    # A group of under four has no estimate of tr(Σ²), so its upper bound tr(Σ)² stands in.
    second_traces = np.where(np.isnan(geometry.u2), geometry.u1**2, geometry.u2)
    group_terms = (coupling.weights.diagonal() ** 2 * second_traces)[involved]
    noise = float(group_terms @ (1 / geometry.dof[involved]))
    t2 = float(group_terms.sum() + problem.tested.pair_traces.sum())
    return t2 / noise if noise > 0 else math.inf


def in_data_units(values: Any, unit: float, orders: Any) -> Any:
    """Undo the working unit. A trace beyond the range of floats becomes inf or 0.

    A value of order k, such as t_k, is multiplied by unit^(2k). `orders` broadcasts to `values`.
    """
    if unit == 1:
        return np.asarray(values)
    # The unit is a power of two. Adding exponents works even where unit^(2k) would overflow.
    exponents = 2 * round(math.log2(unit)) * np.asarray(orders)
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, exponents)


def squared_ratio(problem: Problem) -> float:
    """For `cohens_d`. The scale of the hypothesis's rows cancels in it."""
    effect, variances = problem.effect, problem.variances
    if effect.slopes is not None:
        return math.nan
    if problem.cov_equal:
        variances = np.full(len(variances), np.average(variances, weights=effect.design.dof))
    return float(problem.q / effect.design.n / (variances @ effect.between.matrix.diagonal()))
