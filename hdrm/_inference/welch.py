"""An F test in closed form that allows for the error in the estimated variance.

It takes the size of each covariance from the ordinary residuals, and its shape from those under
the null hypothesis. This file poses one hypothesis as a row for `welch_rows`, which has the test.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._contrasts.linear_hypothesis import weights_of_test
from hdrm._inference import shapes
from hdrm._inference.base import Method, Outcome
from hdrm._inference.f_distribution import FCurve, scaled_null_mean
from hdrm._inference.moment_shapes import from_moments
from hdrm._inference.null_residuals import NullModel
from hdrm._inference.problem import Problem
from hdrm._inference.welch_rows import WelchTests, shape_groups, sums_of_norms, welch_tests
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._linalg.scatter import ScatterGeometry
from hdrm._model.variance import ResidualSums, Weights, estimate_null_mean
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm.estimators._base import TraceEstimate, require_sizes

# Up to here the N x N products are formed on either route, so the route cannot change the result.
MOST_SUBJECTS_DENSE = 2000


def fewest_subjects(is_univariate: bool) -> int:
    """In a group. A variance needs two, and the shape of a covariance three."""
    return 2 if is_univariate else 3


def require_subjects(effect: Effect, is_univariate: bool, cov_equal: bool, labels: Any) -> None:
    """Refuse groups too small for the test. `labels` names the groups."""
    design, minimum = effect.design, fewest_subjects(is_univariate)
    if not cov_equal:
        require_sizes("method='welch'", minimum, design.sizes, effect.involved, labels)
    if round(design.dof.sum()) < minimum - 1:
        raise HDRMError(
            f"method='welch' needs at least {minimum - 1} more subject(s) than groups and "
            f"covariates, but the design has {design.n} for {design.n_groups + design.n_slopes}."
        )


def _shapes(problem: Problem) -> shapes.Shapes:
    """κ and κ3, from the subjects' inner products or, for very many, from moments."""
    effect, geometry, cov_equal = problem.effect, problem.geometry, problem.cov_equal
    groups = shape_groups(effect, cov_equal)
    n_subjects = int(effect.design.sizes[groups].sum())
    if n_subjects > MOST_SUBJECTS_DENSE and isinstance(geometry, ScatterGeometry):
        # The moments are of residuals without η, so the effect shrinks by it instead.
        tested = effect.directions.columns.T @ problem.coefficients / problem.inflation**0.5
        return from_moments(geometry, effect, tested, cov_equal)
    null = NullModel(effect, groups)
    advice = "Test fewer contrasts, or a random subset of the subjects."
    require_gram(n_subjects, "method='welch'", advice, copies=12 if null.by_subject else 2)
    return shapes.from_products(null, problem.null_products(null), cov_equal)


def _sums(problem: Problem) -> tuple[Weights, ResidualSums]:
    hypothesis = problem.hypothesis
    weights = Weights.of_effect(problem.effect, hypothesis.is_univariate)
    norms = problem.geometry.norms * problem.inflation
    dof_shares = problem.model.dof_shares(*weights_of_test(hypothesis.sub))
    return weights, sums_of_norms(weights, norms[None], dof_shares)


def null_mean_of(problem: Problem) -> float:
    """t1 alone, which needs no shapes."""
    mean = estimate_null_mean(*_sums(problem), problem.cov_equal)
    return mean.t1.item() * mean.unit.item()


def _as_one_row(problem: Problem) -> WelchTests:
    weights, sums = _sums(problem)
    shape = None if problem.hypothesis.is_univariate else _shapes(problem)
    q = np.array([problem.q])
    return welch_tests(problem.effect, weights, q, sums, shape, problem.cov_equal)


class WelchMethod(Method):
    name = "welch"
    takes_estimator = False
    description = "Each test is of the Welch type"

    def label(self, symbol: str) -> str:
        return {"t": "Welch's t", "pooled t": "t"}.get(symbol, f"Welch-type {symbol}")

    def pose(self, problem: Problem) -> Problem:
        problem = problem.in_product_form()
        labels = problem.model.layout.groups
        require_subjects(
            problem.effect, problem.hypothesis.is_univariate, problem.cov_equal, labels
        )
        return problem

    def smallest_group(self, problem: Problem) -> int:
        return fewest_subjects(is_univariate=False)

    def run(self, problem: Problem) -> Outcome:
        test = _as_one_row(problem)
        unit = test.unit.item()
        traces = (test.t1.item(), test.t2.item() * unit**2, test.t3.item() * unit**3)
        if not (traces[0] > 0 and traces[1] > 0 and np.isfinite(test.df_denom.item())):
            raise NoVarianceError(
                f"The variance under the hypothesis {problem.hypothesis.name!r} cannot be "
                "estimated: too few subjects differ from the others in what it compares."
            )
        null_mean = scaled_null_mean(test.t1 / unit, test.t2, test.df_num)
        curve = FCurve(
            test.df_num.item(), test.df_denom.item(), null_mean.item(), test.shrinkage.item()
        )
        return Outcome(
            TraceEstimate(traces),
            self.name,
            curve,
            test.statistic.item(),
            pvalue=test.pvalue.item(),
            fvalue=test.fvalue.item(),
            df_num=curve.df_num,
            df_denom=curve.df_denom,
            df_between=test.df_between.item(),
        )
