"""From the user's options to the statistics of a `ContrastSet`, row by row or all at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis
from hdrm._contrasts.resolve import read_standardize
from hdrm._inference.all_rows import AllRows
from hdrm._inference.base import Method, Outcome
from hdrm._inference.f_distribution import FCurve
from hdrm._inference.pearson import Pearson, PearsonMethod, varies
from hdrm._inference.precision import PrecisionMethod
from hdrm._inference.problem import Problem
from hdrm._inference.signflip import SignFlipMethod
from hdrm._inference.wald import WaldMethod
from hdrm._inference.welch import WelchMethod
from hdrm._io.labels.layout import Layout
from hdrm._model.fitted import FittedModel
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.options import Floats, flag, generator, one_of, whole_number
from hdrm._utils.progress import with_progress
from hdrm.estimators._choice import choose_estimator
from hdrm.estimators._exact import DifferenceEstimator, difference_trace

METHODS: dict[str, type[Method]] = {
    "pearson": PearsonMethod,
    "welch": WelchMethod,
    "signflip": SignFlipMethod,
    "wald": WaldMethod,
}
WEIGHTS = ("equal", "precision")
_NAN: Any = math.nan
Inspect: TypeAlias = "Callable[[int, Run], list[Diagnostic]]"


@dataclass(frozen=True)
class Options:
    """The choices that every test in a call shares.

    With `may_fall_back`, `welch` stands in where the published test is undefined.
    """

    cov_equal: bool
    method: Method
    rng: np.random.Generator
    may_fall_back: bool = False
    standardize: list[str] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        layout: Layout,
        cov_equal: Any,
        estimator: Any,
        method: Any,
        n_resamples: Any,
        rng: Any,
        weights: Any = "equal",
        standardize: Any = None,
        default: str | None = None,
    ) -> Options:
        """Check the user's arguments. `default` overrides the layout's default method."""
        cov_equal, default = flag("cov_equal", cov_equal), default or layout.default_method
        scaled = read_standardize(layout, standardize)
        if standardize is not None:
            default = "welch"
        is_weighted = one_of("weights", weights, WEIGHTS) == "precision"
        if is_weighted and method is None:
            method = "welch"
        is_left_to_us = method is None and estimator is None
        if method is None:
            # An estimator belongs to the Pearson test, so naming one asks for that.
            method = default if is_left_to_us else "pearson"
        kind = METHODS[one_of("method", method, METHODS)]
        if is_weighted and kind is WaldMethod:
            raise HDRMError(
                "method='wald' already weights the groups by their precision. Leave weights= out."
            )
        if is_weighted and kind is not WelchMethod:
            raise HDRMError(
                f"Precision weights are estimated, and method={method!r} does not allow for that. "
                "Use method='welch', or leave weights= out."
            )
        kind = PrecisionMethod if is_weighted else kind
        if estimator is not None:
            estimator = choose_estimator(estimator, cov_equal, layout.n_groups)
        if estimator is not None and not kind.takes_estimator:
            raise HDRMError(
                f"method={method!r} brings its own traces, so it takes no estimator. Leave "
                "estimator= out, or use method='pearson'."
            )
        chosen = kind(estimator, whole_number("n_resamples", n_resamples))
        may_fall_back = is_left_to_us and default == "pearson"
        return cls(cov_equal, chosen, generator(rng), may_fall_back, scaled)

    @property
    def weights(self) -> str:
        return "precision" if isinstance(self.method, PrecisionMethod) else "equal"

    def pose(self, model: FittedModel, hypothesis: LinearHypothesis) -> tuple[Method, Problem]:
        """The method to run on one hypothesis, and the problem in the form that it needs."""
        problem = Problem(model, hypothesis, self.cov_equal, self.rng)
        method = self.method
        is_covered = model.is_plain and not model.design.is_regression
        if self.may_fall_back and not (is_covered and method.is_published_for(problem)):
            method = WelchMethod(None, method.n_resamples)
        # Posing refuses what it can, before any scales take a pass over the data.
        return method, method.pose(problem).standardized()


class RowStatistics(NamedTuple):
    """Each has an entry for each row, which is NaN without a test or where it does not apply.

    Attributes
    ----------
    fvalue, df_denom
        Only for an F test. `df_between` is as in `WelchTests`.
    n_directions
        t1²/t2, the number of independent directions in which the contrasts vary.
    anova_type
        Q/t1, also where the test whitens the estimates.
    pvalue_se, smallest_pvalue
        The Monte Carlo error of a p-value, and the least that its resamples allow.
    pearson_dof, is_near_bound
        For a Pearson p-value: `Run.variance_dof`, and 1 if the bound on W holds it up.
    n_components
        The principal components that a Wald-type test took in place of the contrasts.
    """

    pvalue: Floats = _NAN
    statistic: Floats = _NAN
    fvalue: Floats = _NAN
    df_num: Floats = _NAN
    df_denom: Floats = _NAN
    df_between: Floats = _NAN
    n_directions: Floats = _NAN
    anova_type: Floats = _NAN
    effect_size: Floats = _NAN
    standardized_effect_size: Floats = _NAN
    pvalue_se: Floats = _NAN
    smallest_pvalue: Floats = _NAN
    pearson_dof: Floats = _NAN
    is_near_bound: Floats = _NAN
    n_components: Floats = _NAN

    def at(self, rows: Any) -> RowStatistics:
        return RowStatistics(*(values[rows] for values in np.broadcast_arrays(*self)))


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


@dataclass(frozen=True, eq=False)
class Run:
    """One test that has run, and what follows from it. Numbers are in the working unit."""

    method: Method
    problem: Problem
    outcome: Outcome

    @classmethod
    def of(cls, model: FittedModel, hypothesis: LinearHypothesis, options: Options) -> Run:
        method, problem = options.pose(model, hypothesis)
        return cls(method, problem, method.run(problem))

    @property
    def q(self) -> float:
        sums = self.outcome.weighted or self.outcome.whitened
        return sums.q if sums else self.problem.q

    @property
    def unit(self) -> float:
        """The working unit of `q` and of the outcome's traces."""
        return 1.0 if self.outcome.whitened else self.problem.model.data.unit

    @cached_property
    def under_alternative(self) -> tuple[float, tuple[float, ...] | None]:
        """t1, and all three traces if they exist, from an estimator that needs no true null.

        They are those of the hypothesis without any precision weights or whitening.
        """
        outcome, problem = self.outcome, self.problem
        if sums := outcome.weighted or outcome.whitened:
            return sums.plain_t1, None
        if not outcome.needs_null:
            return outcome.estimate.traces[0], outcome.estimate.traces
        t1 = difference_trace(problem.products, 1)
        # Only the `null` estimator gets here, so all subjects are in one group.
        if problem.effect.design.n < DifferenceEstimator.min_group_size:
            return t1, None
        traces = tuple(DifferenceEstimator().estimate(problem.products))
        return t1, traces if varies(traces) else None

    @cached_property
    def variance_dof(self) -> float:
        """Var(Q)/Var(t1) under normality, or t2/e. For one difference it is Welch's df."""
        outcome, problem = self.outcome, self.problem
        geometry, coupling = problem.geometry, problem.effect.coupling
        if outcome.whitened:
            return outcome.whitened.dof
        if math.isfinite(outcome.df_denom):
            # The denominator has f t2/e degrees of freedom, and the numerator f.
            return outcome.df_denom / outcome.df_num
        if problem.cov_equal:
            # In (N - a) tr(w²)/tr(w)², the common covariance has cancelled.
            trace, trace_of_square, _ = coupling.weight_traces
            return float((geometry.sizes - 1).sum() * trace_of_square / trace**2)
        # A group of under four has no estimate of tr(Σ²), so its upper bound tr(Σ)² stands in.
        second_traces = np.where(np.isnan(geometry.u2), geometry.u1**2, geometry.u2)
        group_terms = (coupling.weights.diagonal() ** 2 * second_traces)[coupling.involved]
        # e = Σ w_ii² tr(Σ_i²)/(n_i - 1).
        noise = float(group_terms @ (1 / geometry.dof[coupling.involved]))
        t2 = float(group_terms.sum() + problem.tested.pair_traces.sum())
        return t2 / noise if noise > 0 else math.inf

    @property
    def is_near_bound(self) -> bool:
        """With the null estimator W cannot exceed (N - 1)/√2, and it slows from a tenth of that."""
        bound = (self.problem.effect.design.n - 1) / math.sqrt(2)
        return self.outcome.needs_null and self.outcome.statistic > 0.1 * bound

    @cached_property
    def statistics(self) -> RowStatistics:
        """As numbers, and with the effect size in the units of the data."""
        outcome, problem, reference = self.outcome, self.problem, self.outcome.reference
        t1, t2, _ = outcome.estimate.traces
        plain_t1, _ = self.under_alternative
        effect_size = (problem.q - plain_t1) / problem.effect.design.n
        per_subject = problem.effect.subject_variance(
            problem.variances, plain_t1, problem.cov_equal
        )
        numbers: dict[str, Any] = {
            "pvalue": outcome.pvalue,
            "statistic": outcome.statistic,
            "df_num": outcome.df_num,
            "n_directions": t1 / t2 * t1,
            "anova_type": self.q / t1 if t1 > 0 else math.nan,
            "effect_size": float(in_data_units(effect_size, problem.model.data.unit, 1)),
            "standardized_effect_size": float(effect_size / per_subject),
        }
        if isinstance(reference, FCurve):
            numbers |= {"fvalue": outcome.fvalue, "df_denom": outcome.df_denom}
            numbers["df_between"] = outcome.df_between
        if whitened := outcome.whitened:
            numbers["anova_type"] = problem.q / plain_t1
            numbers["n_components"] = whitened.n_components if whitened.is_reduced else math.nan
        if isinstance(reference, Pearson):
            numbers |= {"pearson_dof": self.variance_dof, "is_near_bound": self.is_near_bound}
        if reference.n_resamples is not None:
            numbers["smallest_pvalue"] = 1 / (reference.n_resamples + 1)
        if reference.n_resamples is not None or outcome.estimate.n_subsamples is not None:
            numbers["pvalue_se"] = outcome.pvalue_se
        return RowStatistics(**numbers)


@dataclass(eq=False)
class Evaluation:
    """The statistics of all rows, and what came up on the way.

    Attributes
    ----------
    methods
        Those that were used, by name. Where the published test is undefined, `welch` stands in.
    resamples
        What a report calls the resamples, if there were any.
    errors
        Why some rows have no test.
    diagnostics
        Those that came up in single rows.
    run
        That of a set with one row, which the checks and the result need in full.
    all_rows
        The rows as one grid, if they share their residuals.
    """

    statistics: RowStatistics = field(default_factory=RowStatistics)
    methods: dict[str, Method] = field(default_factory=dict)
    resamples: str = ""
    errors: list[NoVarianceError] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    run: Run | None = None
    all_rows: AllRows | None = None


def _row_by_row(
    model: FittedModel, contrasts: ContrastSet, options: Options, inspect: Inspect | None
) -> Evaluation:
    found, rows = Evaluation(), [RowStatistics()] * contrasts.n_rows
    order = iter(range(len(rows)))
    if contrasts.axes:
        # Rows with one within test follow each other, so that they share its inner products.
        by_within = np.argsort(contrasts.row_order % contrasts.within.n_tests, kind="stable")
        order = with_progress(by_within.tolist(), len(rows), "Tests")
    for row in order:
        try:
            run = Run.of(model, contrasts.row(row), options)
        except NoVarianceError as error:
            found.errors.append(error)
            continue
        rows[row], found.methods[run.method.name] = run.statistics, run.method
        found.resamples = run.outcome.reference.words
        found.diagnostics += run.problem.model.diagnostics_beyond(model)
        found.diagnostics += inspect(row, run) if inspect else []
        found.run = run if len(rows) == 1 else None
    found.statistics = RowStatistics(*np.array(rows, np.float64).T)
    return found


def _all_at_once(model: FittedModel, rows: AllRows, method: Method) -> Evaluation:
    tests = rows.tests()
    effect_size = (tests.q - tests.t1) / model.design.n
    # With covariates, a row can have a standard error although its groups do not vary.
    per_subject = np.where(tests.subject_variance > 0, tests.subject_variance, np.nan)
    statistics = RowStatistics(
        pvalue=tests.pvalue,
        statistic=tests.statistic,
        fvalue=tests.fvalue,
        df_num=tests.df_num,
        df_denom=tests.df_denom,
        df_between=tests.df_between,
        n_directions=(tests.t1 / tests.unit) ** 2 / tests.t2,
        anova_type=tests.q / tests.t1,
        effect_size=in_data_units(effect_size, model.data.unit, 1),
        standardized_effect_size=effect_size / per_subject,
    )
    return Evaluation(statistics.at(rows.row_order), {method.name: method})


def evaluate(
    model: FittedModel, contrasts: ContrastSet, options: Options, inspect: Inspect | None = None
) -> Evaluation:
    """Test every row; one without variance is NaN. `inspect` gets each row that is run alone."""
    if not (contrasts.axes and contrasts.shares_residuals):
        return _row_by_row(model, contrasts, options, inspect)
    rows = AllRows(model, contrasts, options.cov_equal, options.weights == "precision")
    # A subclass has a `run` of its own, which the quick route would pass over.
    kind = type(options.method)
    # The Wald-type test of a single contrast is the t test that `welch` gives.
    is_welch = kind in (WelchMethod, PrecisionMethod) or (kind is WaldMethod and rows.is_single)
    if is_welch and rows.is_possible:
        return replace(_all_at_once(model, rows, options.method), all_rows=rows)
    return replace(_row_by_row(model, contrasts, options, inspect), all_rows=rows)
