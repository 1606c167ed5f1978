"""What a result reports beside its p-value, and figures in the units of the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._methods.base import Outcome
from hdrm._methods.pearson import varies
from hdrm._methods.problem import Problem
from hdrm.estimators._exact import DifferenceEstimator, difference_trace


def under_alternative(problem: Problem, outcome: Outcome) -> tuple[float, tuple[float, ...] | None]:
    """t1, and all three traces if they exist, from an estimator that needs no true null."""
    if not outcome.needs_null:
        return outcome.estimate.traces[0], outcome.estimate.traces
    first = difference_trace(problem.products, 1)
    if problem.effect.model.n < DifferenceEstimator.min_group_size:
        return first, None
    traces = tuple(DifferenceEstimator().estimate(problem.products))
    return first, traces if varies(traces) else None


def variance_dof(problem: Problem, outcome: Outcome) -> float:
    """Var(Q)/Var(t1) under normality. For two groups and one contrast it is Welch's df."""
    if math.isfinite(outcome.df_denom):
        return outcome.df_denom / outcome.df_num
    geometry, coupling = problem.geometry, problem.effect.coupling
    if problem.cov_equal:
        first, second, _ = coupling.weight_traces
        return float((geometry.sizes - 1).sum() * second / first**2)
    involved = coupling.involved
    squares = np.where(np.isnan(geometry.second), geometry.first**2, geometry.second)
    own = (coupling.weights.diagonal() ** 2 * squares)[involved]
    noise = float(own @ (1 / geometry.dof[involved]))
    total = float(own.sum() + problem.tested.pair_traces.sum())
    return total / noise if noise > 0 else math.inf


def in_data_units(values: Any, unit: float, orders: Any) -> Any:
    """Undo the working unit. A trace beyond the range of floats becomes inf or 0."""
    if unit == 1:
        return np.asarray(values)
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, 2 * round(math.log2(unit)) * np.asarray(orders))
