"""An F test in closed form that allows for the error in the estimated variance.

It takes the size of each covariance from the ordinary residuals, and its shape from those under
the null hypothesis. It tests many rows at once, and a single test is the case of one row. The
symbols are those of "Welch" in the methods page.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdrm._contrasts.contrast_set import weights_of_test
from hdrm._inference import shapes
from hdrm._inference.base import Method, Outcome
from hdrm._inference.f_distribution import (
    FCurve,
    f_tail,
    matching_dof,
    scaled_null_mean,
    standardize,
    w_from_f,
    welch_f,
)
from hdrm._inference.moment_shapes import from_moments
from hdrm._inference.null_residuals import NullModel
from hdrm._inference.problem import Problem
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._linalg.scatter import ScatterGeometry
from hdrm._model.variance import (
    NullMean,
    ResidualSums,
    Weights,
    denominator_dof,
    estimate_null_mean,
    sum_over_pairs,
)
from hdrm._utils.arrays import transposed
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.options import Floats, Mask
from hdrm.estimators._base import TraceEstimate, require_sizes

# Up to this effective number of groups, v² and v³ are not corrected.
_MANY_GROUPS = 4
# The numbers in one stack of N x N products.
_STACK_SIZE = 2**18
# Up to here the N x N products are formed on either route, so the route cannot change the result.
MOST_SUBJECTS_DENSE = 2000


class WelchTests(NamedTuple):
    """Each array has one entry per test.

    `q` and `t1` are in the units of the data, `t2` and `t3` in powers of each test's `unit`.
    `subject_variance` is tr(TΣ), which standardizes the effect size. `shrinkage` is F'/F where the
    weights are estimated, and else 1. `df_between` is the `df_num` of one measurement with the same
    group variances, which is between 1 and the number of contrasts between subjects.
    """

    q: Floats
    t1: Floats
    t2: Floats
    t3: Floats
    unit: Floats
    subject_variance: Floats
    statistic: Floats
    fvalue: Floats
    df_num: Floats
    df_denom: Floats
    shrinkage: Floats
    df_between: Floats

    @property
    def pvalue(self) -> Floats:
        return np.asarray(f_tail(self.fvalue, self.df_num, self.df_denom))

    @classmethod
    def joined(cls, parts: list[WelchTests]) -> WelchTests:
        """The tests of one part after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only_where(self, is_tested: Mask) -> WelchTests:
        """With NaN for everything about the other tests."""
        return WelchTests(*(np.where(is_tested, values, np.nan) for values in self))

    @classmethod
    def of_contrasts(
        cls, q: Floats, t1: Floats, subject_variance: Floats, df: Floats
    ) -> WelchTests:
        """For single contrasts, whose F is Q/t1, the square of Welch's t. t1 = 0 has no test."""
        t1 = np.where(t1 > 0, t1, np.nan)
        fvalue, ones = q / t1, np.ones(t1.shape)
        tests = cls(
            q=q,
            t1=t1,
            # In units of t1, all three traces of a single contrast are 1.
            t2=ones,
            t3=ones,
            unit=t1,
            subject_variance=subject_variance,
            statistic=w_from_f(fvalue, 1),
            fvalue=fvalue,
            df_num=ones,
            df_denom=df,
            shrinkage=ones,
            df_between=ones,
        )
        return tests.only_where(~np.isnan(fvalue + df))


def _for_many_small_groups(
    effect: Effect, weights: Weights, mean: NullMean, t2: Floats, t3: Floats
) -> tuple[Floats, Floats, Floats]:
    """Take off some of what v² and v³ overstate, in each group's own terms.

    With few groups that excess is part of what makes the test Welch's. Summed over many, it makes
    the test conservative. So up to half comes off, where the error of t1 is shared by many groups
    both by their sizes and by their variances. More would make the test liberal.

    Returns t2, t3 and the noise e of t1, each of shape (rows,), in the units of `mean`.
    """
    dof = np.maximum(effect.design.dof, 1)
    own_squares = effect.block_squares.diagonal()
    errors = own_squares / dof
    groups_by_size = errors.sum() ** 2 / (errors @ errors)
    groups_by_variance = mean.from_groups[0] ** 2 / t2
    theta = np.clip(np.minimum(groups_by_size, groups_by_variance) / _MANY_GROUPS - 1, 0, 1)
    step = theta[:, None] / dof
    square_excess = 1 - 1 / (1 + step)
    cube_excess = 1 - 1 / (1 + step) / (1 + 2 * step)
    return (
        t2 - (mean.variances**2 * square_excess) @ own_squares,
        t3 - (mean.variances**3 * cube_excess) @ own_squares**1.5,
        mean.noise[0] - (mean.noisy_variances**2 * square_excess) @ weights.own_blocks[0],
    )


def _numerator_dof(t2: Floats, t3: Floats) -> Floats:
    """f = max(1, t2³/t3²). One contrast has exactly 1, which rounding should not hide."""
    f = matching_dof(t2, t3)
    return np.where(f < 1 + 1e-12, 1.0, f)


def _for_estimated_weights(rank: int, df_num: Floats, df_denom: Floats) -> tuple[Floats, Floats]:
    """F'/F and ν' of "Precision weights", for the q = `rank` contrasts between groups."""
    corrected = df_denom * (df_num + 2) / (df_num + 2 * rank)
    return 1 / (1 + 2 * rank / df_denom - 2 / corrected), corrected


def welch_tests(
    effect: Effect,
    weights: Weights,
    q: Floats,
    sums: ResidualSums,
    shape: shapes.Shapes | None,
    cov_equal: bool,
) -> WelchTests:
    """Test one effect in each row. `q` is (rows,), and univariate rows (k = 1) have no `shape`."""
    design, is_univariate = effect.design, shape is None
    kappa, kappa3 = (None, 1.0) if shape is None else (shape.second, shape.third)
    mean = estimate_null_mean(weights, sums, cov_equal, kappa)
    t1, from_groups, noise = mean.t1[0], mean.from_groups[0], mean.noise[0]

    # A row without variance divides zero by zero. Its callers find it by its tolerance.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        t2 = sum_over_pairs(effect.block_squares, mean.variances, kappa)
        cube = effect.cube(mean.variances)
        t3 = kappa3 * cube
        is_plain = not (cov_equal or effect.has_estimated_weights)
        if is_univariate and is_plain and design.n_groups > _MANY_GROUPS:
            t2, t3, noise = _for_many_small_groups(effect, weights, mean, t2, t3)
        # The traces of any covariance have t1 t3 ≥ t2².
        t3 = np.maximum(t3, t2**2 / from_groups)
        df_num = _numerator_dof(t2, t3)
        df_denom = denominator_dof(df_num, t2, noise)
        df_between = df_num
        if not is_univariate:
            square = sum_over_pairs(effect.block_squares, mean.variances, None)
            df_between = _numerator_dof(square, cube)
        # In a univariate row, the higher traces follow the HC2 estimate of the first.
        stretch = t1 / from_groups if is_univariate else 1.0
        t2, t3 = t2 * stretch**2, t3 * stretch**3
        statistic = standardize(q / mean.unit, t1, t2)
        if is_univariate and effect.between.whole.rank == 1:
            # For one contrast Q/t1 is the same F, and keeps its digits where it is far below 1.
            fvalue = q / mean.unit / t1
        else:
            fvalue = welch_f(statistic, df_num, scaled_null_mean(t1, t2, df_num))
        shrinkage: Floats = np.ones(len(q))
        if effect.has_estimated_weights:
            shrinkage, df_denom = _for_estimated_weights(
                effect.between.whole.width, df_num, df_denom
            )
            fvalue = fvalue * shrinkage

    t1 = t1 * mean.unit
    per_subject = effect.subject_variance(design.variances(sums.squares), t1, cov_equal)
    return WelchTests(
        q=q,
        t1=t1,
        t2=t2,
        t3=t3,
        unit=mean.unit,
        subject_variance=per_subject,
        statistic=statistic,
        fvalue=fvalue,
        df_num=df_num,
        df_denom=df_denom,
        shrinkage=shrinkage,
        df_between=df_between,
    )


def shape_groups(effect: Effect, cov_equal: bool) -> Mask:
    """The groups whose subjects tell the shapes."""
    return effect.involved | (cov_equal & (effect.design.sizes > 1))


def sums_of_norms(weights: Weights, norms: Floats, dof_shares: Floats) -> ResidualSums:
    """From each subject's ‖r_j‖², as (rows, subjects)."""
    weighted = None if weights.by_subject is None else weights.by_subject @ norms.T
    return ResidualSums(weights.design.by_group(norms), dof_shares, weighted)


@dataclass(frozen=True, eq=False)
class RowTester:
    """Tests one effect in rows that are given by their coefficients and residuals.

    In its arguments, `coefficients` is (rows, coefficients, contrasts), `dof_shares` is as in
    `ResidualSums`, and `tolerance` is the variance that rounding alone leaves each row. A row
    without more than that is NaN.
    """

    effect: Effect
    weights: Weights
    is_univariate: bool
    cov_equal: bool

    @classmethod
    def of(cls, effect: Effect, is_univariate: bool, cov_equal: bool = False) -> RowTester:
        return cls(effect, Weights.of_effect(effect, is_univariate), is_univariate, cov_equal)

    def _tests(
        self, coefficients: Floats, sums: ResidualSums, shape: shapes.Shapes | None, tolerance: Any
    ) -> WelchTests:
        effect, design = self.effect, self.effect.design
        tested = effect.between.whole.apply(transposed(coefficients[:, effect.target]))
        q = design.n * np.einsum("btc,btc->b", tested, tested)
        tests = welch_tests(effect, self.weights, q, sums, shape, self.cov_equal)
        variances = design.variances(sums.squares)[:, effect.involved | self.cov_equal]
        is_tested = (variances.max(axis=1) > tolerance) & (tests.t1 > 0)
        is_tested &= ~np.isnan(tests.fvalue + tests.df_denom)
        return tests if is_tested.all() else tests.only_where(is_tested)

    def from_sums(self, coefficients: Floats, sums: ResidualSums, tolerance: Any) -> WelchTests:
        """For univariate rows, which need no single subject's residuals."""
        return self._tests(coefficients, sums, None, tolerance)

    def _shapes(self, null: NullModel, coefficients: Floats, residuals: Floats) -> shapes.Shapes:
        subjects = residuals[:, null.subjects]
        tested = self.effect.directions.columns.T @ coefficients
        gram = subjects @ transposed(subjects)
        cross = subjects @ transposed(tested)
        inner = tested @ transposed(tested)
        products = null.fit(gram, cross, inner, self.cov_equal)
        return shapes.from_products(null, products, self.cov_equal)

    def from_residuals(
        self, coefficients: Floats, residuals: Floats, dof_shares: Floats, tolerance: Floats
    ) -> WelchTests:
        """`residuals` is (rows, subjects, contrasts)."""
        norms = np.einsum("bjt,bjt->bj", residuals, residuals)
        sums = sums_of_norms(self.weights, norms, dof_shares)
        if self.is_univariate:
            return self.from_sums(coefficients, sums, tolerance)

        # The shapes need N x N products for each row, so the rows go in stacks.
        null = NullModel(self.effect, shape_groups(self.effect, self.cov_equal))
        n_subjects = int(null.sizes.sum())
        step = max(_STACK_SIZE // (n_subjects * max(n_subjects, residuals.shape[2])), 1)
        parts = []
        for start in range(0, len(residuals), step):
            rows = slice(start, start + step)
            shape = self._shapes(null, coefficients[rows], residuals[rows])
            parts.append(
                self._tests(coefficients[rows], sums.of_rows(rows), shape, tolerance[rows])
            )
        return WelchTests.joined(parts)


def fewest_subjects(is_univariate: bool) -> int:
    """In a group. A variance needs two, and the shape of a covariance three."""
    return 2 if is_univariate else 3


def require_subjects(effect: Effect, is_univariate: bool, cov_equal: bool, labels: Any) -> None:
    """Refuse groups too small for the test. `labels` names the groups."""
    design, minimum = effect.design, fewest_subjects(is_univariate)
    if not cov_equal and effect.smallest_group < minimum:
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


class WelchMethod(Method):
    name = "welch"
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
        weights, sums = _sums(problem)
        shape = None if problem.hypothesis.is_univariate else _shapes(problem)
        q = np.array([problem.q])
        test = welch_tests(problem.effect, weights, q, sums, shape, problem.cov_equal)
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
