"""An F test in closed form that allows for the error in the estimated variance.

It takes the size of each covariance from the ordinary residuals, and its shape from those under
the null hypothesis. It tests many rows at once, and a single test is the case of one row. The
symbols are those of "Welch" in the methods page. Regressions and clusters take their traces from
`sandwich`, unless one variance for each group tells them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdrm._contrasts.contrast_set import of_group, weights_of_test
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
from hdrm._inference.sandwich import Sandwich
from hdrm._inference.shapes import Shapes, from_products
from hdrm._inference.traces import Traces
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._linalg.scatter import ScatterGeometry
from hdrm._model.variance import (
    ONE_CLUSTER,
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


def _traces_by_groups(
    effect: Effect, weights: Weights, sums: ResidualSums, shape: Shapes | None, cov_equal: bool
) -> Traces:
    """With one variance for each group. Univariate rows (k = 1) have no `shape`."""
    kappa, kappa3 = (None, 1.0) if shape is None else (shape.second, shape.third)
    mean = estimate_null_mean(weights, sums, cov_equal, kappa)
    t1, from_groups, noise = mean.t1[0], mean.from_groups[0], mean.noise[0]

    # A row without variance divides zero by zero. Its callers find it by its tolerance.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        t2 = sum_over_pairs(effect.block_squares, mean.variances, kappa)
        cube = effect.cube(mean.variances)
        t3 = kappa3 * cube
        is_plain = not (cov_equal or effect.has_estimated_weights)
        if shape is None and is_plain and effect.design.n_groups > _MANY_GROUPS:
            t2, t3, noise = _for_many_small_groups(effect, weights, mean, t2, t3)
        # The traces of any covariance have t1 t3 ≥ t2².
        t3 = np.maximum(t3, t2**2 / from_groups)
        if shape is not None:
            square = sum_over_pairs(effect.block_squares, mean.variances, None)
            return Traces(mean.unit, t1, t2, t3, noise, square, cube)
        # The higher traces follow the robust estimate of the first.
        stretch = t1 / from_groups
        t2, t3, noise = t2 * stretch**2, t3 * stretch**3, noise * stretch**2
    return Traces(mean.unit, t1, t2, t3, noise, t2, t3)


def shape_groups(effect: Effect, cov_equal: bool) -> Mask:
    """The groups whose subjects tell the shapes."""
    return effect.involved | (cov_equal & (effect.design.sizes > 1))


@dataclass(frozen=True, eq=False)
class RowTester:
    """Tests one effect in rows that have `rank` contrasts within subjects each.

    In its arguments, `coefficients` is (rows, coefficients, contrasts), `dof_shares` is as in
    `ResidualSums`, and `tolerance` is the variance that rounding alone leaves each row. A row
    without more than that is NaN.
    """

    effect: Effect
    rank: int
    cov_equal: bool = False

    @property
    def is_univariate(self) -> bool:
        return self.rank == 1

    @property
    def uses_sandwich(self) -> bool:
        """Whether each subject's or cluster's own variance enters the higher traces."""
        effect = self.effect
        if effect.design.has_clusters and effect.between.whole.rank > 1:
            return True
        return effect.design.is_regression and not (self.is_univariate or self.cov_equal)

    @property
    def needs_only_sums(self) -> bool:
        return self.is_univariate and not self.uses_sandwich

    @cached_property
    def weights(self) -> Weights:
        return Weights.of_effect(self.effect)

    @cached_property
    def sandwich(self) -> Sandwich:
        # One contrast within subjects has κ = 1, so that E is E2 and needs no correction.
        return Sandwich(self.effect, is_corrected=False if self.is_univariate else None)

    def sums(self, residuals: Floats, dof_shares: Floats) -> ResidualSums:
        """From the residuals, as (subjects, contrasts, rows)."""
        design, weighted = self.effect.design, None
        norms = np.einsum("jsu,jsu->ju", residuals, residuals)
        if design.is_regression and self.is_univariate:
            by_unit = design.weighted_squares(self.effect.robust_weights, residuals, norms)
            weighted = by_unit.sum(axis=0, keepdims=True)
        return ResidualSums(design.by_group(norms.T), dof_shares, weighted)

    def traces(self, sums: ResidualSums, shape: Shapes | None) -> Traces:
        """For all but the tests that need the `sandwich`."""
        return _traces_by_groups(self.effect, self.weights, sums, shape, self.cov_equal)

    def from_traces(self, q: Floats, traces: Traces, variances: Floats) -> WelchTests:
        """`q` is (rows,), and `variances` has the v_i as (rows, groups)."""
        effect, (unit, t1, t2, t3, noise, square, cube) = self.effect, traces
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            df_num = _numerator_dof(t2, t3)
            df_denom = denominator_dof(df_num, t2, noise)
            statistic = standardize(q / unit, t1, t2)
            if self.is_univariate and effect.between.whole.rank == 1:
                # For one contrast Q/t1 is the same F, and keeps its digits where it is far below 1.
                fvalue = q / unit / t1
            else:
                fvalue = welch_f(statistic, df_num, scaled_null_mean(t1, t2, df_num))
            shrinkage: Floats = np.ones(len(q))
            if effect.has_estimated_weights:
                n_between = effect.between.whole.width
                shrinkage, df_denom = _for_estimated_weights(n_between, df_num, df_denom)
            df_between = _numerator_dof(square, cube)
        return WelchTests(
            q=q,
            t1=t1 * unit,
            t2=t2,
            t3=t3,
            unit=unit,
            subject_variance=effect.subject_variance(variances, t1 * unit, self.cov_equal),
            statistic=statistic,
            fvalue=fvalue * shrinkage,
            df_num=df_num,
            df_denom=df_denom,
            shrinkage=shrinkage,
            df_between=df_between,
        )

    def _tests(
        self, coefficients: Floats, traces: Traces, sums: ResidualSums, tolerance: Any
    ) -> WelchTests:
        effect, design = self.effect, self.effect.design
        tested = effect.between.whole.apply(transposed(coefficients[:, effect.target]))
        q = design.n * np.einsum("btc,btc->b", tested, tested)
        variances = design.variances(sums.squares)
        tests = self.from_traces(q, traces, variances)
        varies = variances[:, effect.involved | self.cov_equal].max(axis=1) > tolerance
        is_tested = varies & (tests.t1 > 0) & ~np.isnan(tests.fvalue + tests.df_denom)
        return tests if is_tested.all() else tests.only_where(is_tested)

    def from_sums(self, coefficients: Floats, sums: ResidualSums, tolerance: Any) -> WelchTests:
        """For a tester that `needs_only_sums`."""
        return self._tests(coefficients, self.traces(sums, None), sums, tolerance)

    @cached_property
    def null_model(self) -> NullModel:
        return NullModel(self.effect, shape_groups(self.effect, self.cov_equal))

    def _traces_of_stack(self, effects: Floats, residuals: Floats, sums: ResidualSums) -> Traces:
        """`effects` has the coefficients along `Effect.directions`."""
        if self.uses_sandwich:
            return self.sandwich.traces(residuals, effects, sums.dof_shares, self.rank)
        null = self.null_model
        subjects = residuals[:, null.subjects]
        gram = subjects @ transposed(subjects)
        cross = subjects @ transposed(effects)
        products = null.fit(gram, cross, effects @ transposed(effects), self.cov_equal)
        return self.traces(sums, from_products(null, products, self.cov_equal))

    def from_residuals(
        self, coefficients: Floats, residuals: Floats, dof_shares: Floats, tolerance: Floats
    ) -> WelchTests:
        """`residuals` is (rows, subjects, contrasts)."""
        sums = self.sums(residuals.transpose(1, 2, 0), dof_shares)
        if self.needs_only_sums:
            return self.from_sums(coefficients, sums, tolerance)

        # The shapes need N x N products for each row, so the rows go in stacks.
        effect = self.effect
        n_subjects = int(effect.design.sizes[shape_groups(effect, self.cov_equal)].sum())
        width = effect.design.n_coefficients if self.is_univariate else n_subjects
        step = max(_STACK_SIZE // (n_subjects * max(width, residuals.shape[2])), 1)
        parts = []
        for start in range(0, len(residuals), step):
            rows = slice(start, start + step)
            effects, of_rows = effect.directions.columns.T @ coefficients[rows], sums.of_rows(rows)
            traces = self._traces_of_stack(effects, residuals[rows], of_rows)
            parts.append(self._tests(coefficients[rows], traces, of_rows, tolerance[rows]))
        return WelchTests.joined(parts)


def fewest_subjects(is_univariate: bool) -> int:
    """In a group. A variance needs two, and the shape of a covariance three."""
    return 2 if is_univariate else 3


def require_subjects(effect: Effect, is_univariate: bool, cov_equal: bool, labels: Any) -> None:
    """Refuse groups too small for the test. `labels` names the groups."""
    design, minimum = effect.design, fewest_subjects(is_univariate)
    if design.has_clusters:
        require_clusters(effect, minimum, "method='welch'")
    elif not cov_equal and effect.smallest_group < minimum:
        require_sizes("method='welch'", minimum, design.sizes, effect.involved, labels)
    if round(design.dof.sum()) < minimum - 1:
        units = "cluster(s)" if design.has_clusters else "subject(s)"
        raise HDRMError(
            f"method='welch' needs at least {minimum - 1} more {units} than groups and "
            f"covariates, but the design has {len(design.blocks)} for {design.n_coefficients}."
        )


def require_clusters(effect: Effect, minimum: int, method: str) -> None:
    """Refuse an effect whose variance from cluster to cluster cannot be estimated."""
    if not effect.design.has_variance(effect.loadings):
        raise NoVarianceError(f"There are too few clusters for this hypothesis. {ONE_CLUSTER}")
    if effect.smallest_group < minimum:
        raise NoVarianceError(
            f"There are too few clusters for this hypothesis: {method} needs {minimum}, and it "
            f"draws on {effect.smallest_group}."
        )


def _shapes(problem: Problem, tester: RowTester) -> Shapes:
    """κ and κ3, from the subjects' inner products or, for very many, from moments."""
    effect, geometry, cov_equal = problem.effect, problem.geometry, problem.cov_equal
    n_subjects = int(effect.design.sizes[shape_groups(effect, cov_equal)].sum())
    if n_subjects > MOST_SUBJECTS_DENSE and isinstance(geometry, ScatterGeometry):
        tested = effect.directions.columns.T @ problem.coefficients
        return from_moments(geometry, effect, tested, cov_equal)
    null = tester.null_model
    advice = "Test fewer contrasts, or a random subset of the subjects."
    require_gram(n_subjects, "method='welch'", advice, copies=12 if null.by_subject else 2)
    return from_products(null, problem.null_products(null), cov_equal)


def _test(problem: Problem) -> WelchTests:
    """The one test of a problem. It makes do with the inner products where it can."""
    hypothesis, design = problem.hypothesis, problem.effect.design
    rank = 1 if hypothesis.is_univariate else of_group(hypothesis.sub, 0).rank
    tester = RowTester(problem.effect, rank, problem.cov_equal)
    dof_shares = problem.model.dof_shares(*weights_of_test(hypothesis.sub))
    if tester.uses_sandwich:
        residuals, effects = problem.coordinates
        traces = tester.sandwich.traces(residuals[None], effects[None], dof_shares, rank)
    elif design.is_regression and tester.is_univariate:
        traces = tester.traces(tester.sums(problem.coordinates[0][:, :, None], dof_shares), None)
    else:
        sums = ResidualSums(design.by_group(problem.geometry.norms)[None], dof_shares)
        traces = tester.traces(sums, None if tester.is_univariate else _shapes(problem, tester))
    return tester.from_traces(np.array([problem.q]), traces, problem.variances[None])


def null_mean_of(problem: Problem) -> float:
    """t1 of `welch`."""
    if problem.effect.design.is_regression:
        return _test(problem).t1.item()
    # For groups alone it needs no shapes.
    design = problem.effect.design
    sums = ResidualSums(design.by_group(problem.geometry.norms)[None], np.ones((1, 1)))
    mean = estimate_null_mean(Weights.of_effect(problem.effect), sums, problem.cov_equal)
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
        test = _test(problem)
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
