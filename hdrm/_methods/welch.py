"""An F test in closed form that allows for the error in the estimated variance.

It takes the size of each covariance from the ordinary residuals, and its shape from those under
the null hypothesis. The formulas are in the methods page of the documentation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Mask
from hdrm._methods import shapes
from hdrm._methods.base import SMALLEST_PVALUE, Method, Outcome, Reference
from hdrm._methods.problem import NoVarianceError, Problem
from hdrm._products.effect import Effect
from hdrm._products.gaps import dof_shares
from hdrm._products.geometry import require_gram
from hdrm._products.null_residuals import NullModel
from hdrm._products.scatter import ScatterGeometry
from hdrm.estimators._base import TraceEstimate, require_sizes

# Up to here the N x N products are formed on either route, so the route cannot change the result.
MOST_SUBJECTS_DENSE = 2000
_MANY_GROUPS = 4


def f_tail(fvalue: Any, df_num: Any, df_denom: Any) -> Any:
    return np.maximum(special.fdtrc(df_num, df_denom, fvalue), SMALLEST_PVALUE)


def f_quantile(alpha: float, df_num: float, df_denom: float) -> float:
    """The upper quantile, accurate for a tiny `alpha` too."""
    below = special.betaincinv(df_denom / 2, df_num / 2, alpha)
    return float(df_denom / df_num * (1 - below) / below) if below else math.inf


@dataclass(frozen=True)
class FCurve(Reference):
    """1 + W√(2/f) follows an F distribution."""

    df_num: float
    df_denom: float

    @property
    def slope(self) -> float:
        return math.sqrt(2 / self.df_num)

    def pvalue(self, statistic: float) -> float:
        return float(f_tail(max(1 + self.slope * statistic, 0), self.df_num, self.df_denom))

    def critical_value(self, alpha: float) -> float:
        return (f_quantile(alpha, self.df_num, self.df_denom) - 1) / self.slope


@dataclass(frozen=True, eq=False)
class Figures:
    """One entry per test. `traces` is t1, t2 and t3 of the data in units of `unit`."""

    traces: tuple[Floats, Floats, Floats]
    unit: Floats
    statistic: Floats
    fvalue: Floats
    df_num: Floats
    df_denom: Floats

    @property
    def t1(self) -> Floats:
        return self.traces[0] * self.unit

    @property
    def pvalue(self) -> Floats:
        return np.asarray(f_tail(self.fvalue, self.df_num, self.df_denom))


def _excess(effect: Effect, v: Floats, effective_groups: Floats) -> tuple[Floats, Floats]:
    """How far v² and v³ overstate the true ones, as far as that is to be taken off.

    With few groups the excess is part of what makes the test Welch's. Summed over many, it makes
    it conservative. So up to half comes off, where the error of t1 is shared by many groups both
    by their sizes and by their variances. More would make the test liberal.
    """
    dof = np.maximum(effect.model.dof, 1)
    errors = effect.block_squares.diagonal() / dof
    many = np.minimum(effective_groups, errors.sum() ** 2 / (errors @ errors))
    step = np.clip(many / _MANY_GROUPS - 1, 0, 1)[:, None] / dof
    return v**2 * (1 - 1 / (1 + step)), v**3 * (1 - 1 / (1 + step) / (1 + 2 * step))


def f_test(
    effect: Effect,
    q: Floats,
    squares: Floats,
    weighted: Floats | None,
    shape: shapes.Shapes | None,
    cov_equal: bool,
    mean_counts: Floats | None = None,
) -> Figures:
    """Many tests of one effect, from each one's Q and its squared residuals summed by group.

    Tests on a line (k = 1) have no `shape`. With covariates they need `weighted`: the squared
    residuals summed with `effect.residual_weights(by_subject=True)`. With gaps, `mean_counts`
    has each test's n̄_i.
    """
    model, totals = effect.model, effect.model.by_group(effect.diagonal)
    v = model.variances(squares)
    if cov_equal:
        v = (squares.sum(axis=1, keepdims=True) / model.dof.sum()).repeat(model.n_groups, axis=1)
    v = v * effect.involved
    unit = np.maximum(v.max(axis=1) * totals.max(), 1e-300)
    v /= unit[:, None]

    def quadratic(blocks: Floats, v: Floats) -> Floats:
        if shape is None:
            return ((v @ blocks) * v).sum(axis=1)
        return np.einsum("bi,bir,br->b", v, shape.second * blocks, v)

    t2, mean = quadratic(effect.block_squares, v), v @ totals
    if cov_equal:
        t1 = mean
        noise = (1 if shape is None else shape.second[:, 0, 0]) * t1**2 / model.dof.sum()
    else:
        weights = effect.residual_weights(by_subject=shape is None)
        t1 = v @ model.by_group(weights * model.kept) if weighted is None else weighted / unit
        shares = 1 if mean_counts is None else dof_shares(model, mean_counts)
        noise = quadratic(blocks := model.block_squares(weights), v / np.sqrt(shares))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        t3 = (1 if shape is None else shape.third) * effect.cube(v)
        if shape is None and not cov_equal and model.n_groups > _MANY_GROUPS:
            square, cube = _excess(effect, v, mean**2 / t2)
            own = effect.block_squares.diagonal()
            t2, t3, noise = (
                t2 - square @ own,
                t3 - cube @ own**1.5,
                noise - (square / shares) @ blocks.diagonal(),
            )
        t3 = np.maximum(t3, t2**2 / mean)
        # One contrast has f = 1 exactly, which rounding should not hide.
        f = np.maximum((t2 / t3) ** 2 * t2, 1)
        f = np.where(f < 1 + 1e-12, 1.0, f)
        # On a line, the other traces follow the HC2 estimate of the first. Then F = Q/t1 for one
        # contrast, with covariates too.
        stretch = t1 / mean if shape is None else 1
        t2, t3, noise = t2 * stretch**2, t3 * stretch**3, noise * stretch**2
        statistic = (q / unit - t1) / np.sqrt(2 * t2)
        fvalue = np.maximum(1 + statistic * np.sqrt(2 / f), 0)
        if shape is None and effect.side.whole.rank == 1:
            fvalue = q / unit / t1
        return Figures((t1, t2, t3), unit, statistic, fvalue, f, f * t2 / noise)


def shape_groups(effect: Effect, cov_equal: bool) -> Mask:
    """The groups whose subjects tell the shapes."""
    return effect.involved | (cov_equal & (effect.model.sizes > 1))


def require_subjects(effect: Effect, on_a_line: bool, cov_equal: bool, labels: Any) -> None:
    model, minimum = effect.model, 2 if on_a_line else 3
    if not cov_equal:
        require_sizes("method='welch'", minimum, model.sizes, effect.involved, labels)
    if model.dof.sum() < minimum - 1.5:
        raise HDRMError(
            f"method='welch' needs at least {minimum - 1} more subject(s) than groups and "
            f"covariates, but the design has {model.n} for {model.n_groups + model.n_slopes}."
        )


def _shapes(problem: Problem) -> shapes.Shapes:
    effect, geometry, cov_equal = problem.effect, problem.geometry, problem.cov_equal
    groups = shape_groups(effect, cov_equal)
    n = int(effect.model.sizes[groups].sum())
    if n > MOST_SUBJECTS_DENSE and isinstance(geometry, ScatterGeometry):
        tested = effect.directions[0].T @ problem.tested.means / problem.inflation**0.5
        return shapes.from_moments(geometry, effect, tested, cov_equal)
    null = NullModel(effect, groups)
    advice = "Test fewer contrasts, or a random subset of the subjects."
    require_gram(n, "method='welch'", advice, copies=12 if null.by_subject else 2)
    return shapes.from_products(null, problem.fit(null), cov_equal)


class WelchMethod(Method):
    name = "welch"
    words = "a Welch-type F test"
    takes_estimator = False

    def pose(self, problem: Problem) -> Problem:
        problem = problem.in_product_form()
        labels = problem.sample.layout.groups
        require_subjects(problem.effect, problem.hypothesis.on_a_line, problem.cov_equal, labels)
        return problem

    def smallest_group(self, problem: Problem) -> int:
        return 3

    def run(self, problem: Problem) -> Outcome:
        effect, norms, on_a_line = (
            problem.effect,
            problem.geometry.norms * problem.inflation,
            problem.hypothesis.on_a_line,
        )
        weighted = norms[None] @ effect.residual_weights(by_subject=True) if on_a_line else None
        gaps = problem.sample.gaps
        found = f_test(
            effect,
            np.array([problem.q]),
            effect.model.by_group(norms)[None],
            weighted,
            None if on_a_line else _shapes(problem),
            problem.cov_equal,
            None if gaps is None else gaps.mean_counts(problem.hypothesis.sub)[None],
        )
        t1, t2, t3 = (t.item() * found.unit.item() ** k for k, t in enumerate(found.traces, 1))
        if not (t1 > 0 and t2 > 0 and np.isfinite(found.df_denom).all()):
            raise NoVarianceError(
                f"The variance under the hypothesis {problem.hypothesis.name!r} cannot be "
                "estimated: too few subjects differ from the others in what it compares."
            )
        curve = FCurve(found.df_num.item(), found.df_denom.item())
        return Outcome(
            TraceEstimate((t1, t2, t3)),
            self.name,
            curve,
            found.statistic.item(),
            pvalue=found.pvalue.item(),
            fvalue=found.fvalue.item(),
            df_num=curve.df_num,
            df_denom=curve.df_denom,
        )
