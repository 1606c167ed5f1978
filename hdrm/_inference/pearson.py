"""The paper's approximation: a standardized chi-square with the statistic's skewness.

This is "The statistic" in the methods page.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from hdrm._inference.base import SMALLEST_PVALUE, Method, Outcome, Reference
from hdrm._inference.f_distribution import f_from_w, standardize, unclamped_f, w_from_f
from hdrm._inference.problem import Problem
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm.estimators._base import (
    FEWEST_FOR_THIRD_TRACE,
    FEWEST_FOR_WISHART,
    TraceEstimator,
    check_sizes,
    checked_estimate,
    name_of,
)
from hdrm.estimators._choice import choose_estimator
from hdrm.estimators._exact import NullEstimator

# Beyond this, rounding f + W√(2f) costs more accuracy than ignoring the skewness does.
_NORMAL_BEYOND = 1e18


@dataclass(frozen=True)
class Pearson(Reference):
    """(χ²_f - f)/√(2f)."""

    f: float

    @classmethod
    def of(cls, traces: Sequence[float]) -> Pearson:
        return cls(max(1.0, unclamped_f(traces)))

    def pvalue(self, statistic: float) -> float:
        if self.f > _NORMAL_BEYOND:
            return float(special.ndtr(-statistic))
        return float(special.chdtrc(self.f, self.f * f_from_w(statistic, self.f)))

    def critical_value(self, alpha: float) -> float:
        if self.f > _NORMAL_BEYOND:
            return float(-special.ndtri(alpha))
        return float(w_from_f(special.chdtri(self.f, alpha) / self.f, self.f))


def _pvalue_with(q: float, traces: Sequence[float], order: int, change: float) -> float:
    """The p-value if one of the traces, counted from 0, were larger by `change`."""
    changed = list(traces)
    changed[order] += change
    # An error as large as t2 itself must leave some variance.
    changed[1] = max(changed[1], traces[1] / 100)
    return Pearson.of(changed).pvalue(standardize(q, changed[0], changed[1]))


def propagated_error(q: float, traces: Sequence[float], errors: Sequence[float]) -> float:
    """The standard error that independent errors in the traces give the p-value."""
    effects = [
        (_pvalue_with(q, traces, order, error) - _pvalue_with(q, traces, order, -error)) / 2
        for order, error in enumerate(errors)
        if error
    ]
    return math.hypot(*effects)


def varies(traces: Sequence[float]) -> bool:
    """Whether t2 is more than the rounding error of t1²."""
    return traces[1] > 1e-14 * traces[0] ** 2


class PearsonMethod(Method):
    name = "pearson"
    takes_estimator = True
    description = "W is the statistic of Sattler and Hichert (2025), with their Pearson p-value"

    def label(self, symbol: str) -> str:
        return "Sattler and Hichert's W"

    def _estimator(self, problem: Problem) -> TraceEstimator:
        if self.estimator is not None:
            return self.estimator
        return choose_estimator(None, problem.cov_equal, problem.model.layout.n_groups)

    def _require_design(self, problem: Problem) -> None:
        layout, involved = problem.model.layout, problem.effect.involved
        if problem.model.design.is_regression:
            raise HDRMError(
                "The Pearson test and its estimators are undefined with covariates or clusters. "
                "Use method='welch', without estimator=."
            )
        check_sizes(
            self._estimator(problem), layout.sizes, involved, layout.groups, problem.cov_equal
        )

    def is_published_for(self, problem: Problem) -> bool:
        try:
            self._require_design(problem)
        except HDRMError:
            return False
        return problem.model.is_plain

    def pose(self, problem: Problem) -> Problem:
        problem = problem.in_product_form() if problem.cov_equal else problem
        self._require_design(problem)
        return problem

    def smallest_group(self, problem: Problem) -> int:
        estimator = self._estimator(problem)
        # Pooling needs six subjects in one group only, but a search keeps the groups alike.
        if estimator.name == "pooled":
            return FEWEST_FOR_THIRD_TRACE
        return max(estimator.min_group_size, FEWEST_FOR_WISHART)

    def run(self, problem: Problem) -> Outcome:
        estimator = self._estimator(problem)
        estimate = checked_estimate(estimator, estimator.estimate(problem.products))
        traces = estimate.traces
        if not varies(traces):
            raise NoVarianceError(
                f"The {name_of(estimator)} estimator finds no variance of the statistic (t2 is not "
                "positive). This happens when all subjects of a group but one are identical. "
                "method='welch', without estimator=, can test such data."
            )
        curve = Pearson.of(traces)
        statistic = float(standardize(problem.q, traces[0], traces[1]))
        return Outcome(
            estimate,
            name_of(estimator),
            curve,
            statistic,
            pvalue=max(curve.pvalue(statistic), SMALLEST_PVALUE),
            fvalue=float(f_from_w(statistic, curve.f)),
            df_num=curve.f,
            df_denom=math.inf,
            pvalue_se=propagated_error(problem.q, traces, estimate.standard_errors),
            needs_null=isinstance(estimator, NullEstimator),
        )
