"""What the checks look at: a set of contrasts with its p-values, and the evidence on its errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.operators import Centre
from hdrm._inference.normality import ALPHA, ErrorSample, leading_scores, most_columns
from hdrm._inference.problem import Problem
from hdrm._inference.resampled_adjustment import Adjustment, LocateOptions
from hdrm._inference.resampling.choice import RESAMPLINGS, Choice, Chooser, ResamplingMethod
from hdrm._inference.resampling.corrections import Correction
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.statistics import Evaluation, Options, RowStatistics
from hdrm._inference.welch import WelchMethod
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_columns
from hdrm._model.fitted import FittedModel
from hdrm._model.variance import outlier_pvalues
from hdrm._utils.options import Floats, Ints

# So many findings are checked as `test` would check them, and so many tests between subjects
# against the errors. Each costs a pass over the data, or over its sample, and may raise a false
# alarm.
_MOST_FINDINGS, _MOST_EFFECTS = 3, 12


@dataclass(frozen=True, eq=False)
class Row:
    """One row of an analysis, as a test of its own."""

    analysis: Analysis
    number: int

    @cached_property
    def problem(self) -> Problem:
        return self.analysis.pose(self.number)

    @cached_property
    def statistics(self) -> Any:
        """Its `RowStatistics`, as numbers."""
        return self.analysis.statistics.at(self.number)

    @property
    def is_finding(self) -> bool:
        return bool(self.analysis.adjusted[self.number] <= self.analysis.alpha)

    @property
    def n_tests(self) -> int:
        """The tests that false alarms add up over.

        One of the strongest findings is judged as a test of its own. Any other finding was picked
        from all of them for its oddness.
        """
        analysis = self.analysis
        if not self.is_finding:
            return analysis.n_tests + analysis.n_other_tests
        if self.number in analysis.strongest_rows:
            return 1
        return int(np.count_nonzero(analysis.adjusted <= analysis.alpha))


@dataclass(frozen=True, eq=False)
class Analysis:
    """A `test` or a table. Each piece of evidence is computed once, and only if a check asks.

    Attributes
    ----------
    adjusted : (rows,)
        The p-values that the user will judge by. `adjust` makes them from the plain ones.
    n_other_tests
        The other terms or rows of a table, if this is one of them.
    shows_welch
        Whether the result itself shows `welch` beside a Pearson p-value that is in doubt.
    """

    model: FittedModel
    contrasts: ContrastSet
    options: Options
    evaluation: Evaluation
    adjusted: Floats
    adjust: Callable[[Floats], Floats] = np.asarray
    alpha: float = ALPHA
    n_other_tests: int = 0
    shows_welch: bool = False

    # What a message calls a row.
    noun: ClassVar[str] = "row"

    @property
    def statistics(self) -> RowStatistics:
        return self.evaluation.statistics

    @cached_property
    def tested(self) -> Ints:
        """The rows that have a test."""
        return np.flatnonzero(~np.isnan(self.statistics.pvalue))

    @property
    def n_tests(self) -> int:
        return len(self.tested)

    @property
    def has_findings(self) -> bool:
        return bool((self.adjusted <= self.alpha).any())

    @property
    def is_univariate(self) -> bool:
        """Whether each subject comes down to one number in a row."""
        run = self.evaluation.run
        return (run.problem if run else self.contrasts).hypothesis.is_univariate

    def is_weighted(self, effect: Effect) -> bool:
        return self.options.weights == "precision" and effect.rank > 1

    def pose(self, row: int) -> Problem:
        if run := self.evaluation.run:
            return run.problem
        return self.options.pose(self.model, self.contrasts.row(row))[1]

    @cached_property
    def strongest_rows(self) -> list[int]:
        """The strongest findings (all, without a sample). If there is none, the closest row."""
        if self.n_tests <= 1:
            return list(self.tested)
        rows: Ints = np.flatnonzero(self.adjusted <= self.alpha)
        most = _MOST_FINDINGS if self.has_sample else len(rows)
        if not len(rows):
            rows, most = self.tested, 1
        pvalues = self.statistics.pvalue[rows]
        if len(rows) > most:
            # This spares the sorting of a million locations.
            is_small = pvalues <= np.partition(pvalues, most - 1)[most - 1]
            rows, pvalues = rows[is_small], pvalues[is_small]
        return [int(row) for row in rows[np.argsort(pvalues, kind="stable")[:most]]]

    @cached_property
    def effects(self) -> dict[int, Effect]:
        """The tests between subjects that have the smallest p-values, by their number."""
        if not self.contrasts.between.axes:
            return dict(enumerate(map(self._effect, self.tested[:1])))
        rows = self.tested[np.argsort(self.statistics.pvalue[self.tested], kind="stable")]
        between = self.contrasts.row_order[rows] // self.contrasts.within.n_tests
        firsts = np.sort(np.unique(between, return_index=True)[1])[:_MOST_EFFECTS]
        return {int(between[i]): self._effect(rows[i]) for i in firsts}

    def _effect(self, row: int) -> Effect:
        run = self.evaluation.run
        return run.problem.effect if run else self.model.effect(self.contrasts.row(row))

    @property
    def has_sample(self) -> bool:
        """Whether there are many rows, whose errors can be judged on a sample of them."""
        return self.n_tests > 1 and self.contrasts.shares_residuals

    @cached_property
    def sample(self) -> tuple[Ints, Floats]:
        """Some evenly spread within tests, and their residuals as (subjects, tests, contrasts).

        Those without a p-value are passed over, since their residuals may be rounding error.
        """
        within, most = self.contrasts.within, most_columns(self.model.design.n)
        columns = within.by_test(np.arange(within.operator.width, dtype=float)).astype(int)
        tested = np.unique(self.contrasts.row_order[self.tested] % within.n_tests)
        n_tests = min(max(most // columns.shape[1], 1), len(tested))
        tests = tested[np.linspace(0, len(tested) - 1, n_tests).astype(int)]
        chosen = columns[tests, :: columns.shape[1] // most + 1]
        residuals = projected_columns(self.model.data, within.operator, chosen.ravel())
        residuals = residuals.reshape(-1, *chosen.shape)
        if isinstance(within.joint, Centre):
            # The operator cannot centre a profile that runs over several factors.
            residuals = residuals - residuals.mean(axis=2, keepdims=True)
        return tests, residuals

    @cached_property
    def errors(self) -> ErrorSample:
        """Of all groups together, so that many pairs raise no more false alarms than one."""
        return ErrorSample.of_residuals(next(iter(self.effects.values())), self.sample[1])

    @cached_property
    def _leading_errors(self) -> dict[Effect | None, ErrorSample]:
        return {}

    def leading_errors(self, effect: Effect) -> ErrorSample:
        """The same for each test's principal component. Without clusters all effects share it."""
        key = effect if effect.design.has_clusters else None
        if key not in self._leading_errors:
            scores = leading_scores(self.sample[1])
            self._leading_errors[key] = ErrorSample.of_residuals(effect, scores)
        return self._leading_errors[key]

    @property
    def allows_for_outliers(self) -> bool:
        """Whether they are to be expected in some rows, and do the adjustment no harm."""
        return False

    def outlier_pvalues(self) -> Floats:
        """(rows,): a lower bound on that of the most influential subject, or NaN if unknown."""
        pvalues = np.full(self.contrasts.n_rows, np.nan)
        within, (tests, residuals) = self.contrasts.within, self.sample
        norms = np.einsum("jts,jts->jt", residuals, residuals)
        for between, effect in self.effects.items():
            by_unit = effect.unit_norms(residuals.swapaxes(1, 2), norms).T
            pvalues[between * within.n_tests + tests] = outlier_pvalues(
                by_unit, effect.of_units, self.options.cov_equal, within.joint.rank
            )
        return pvalues[self.contrasts.row_order]


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalAnalysis(Analysis):
    """That of `locate`, whose pass over the data has gathered the evidence already."""

    chooser: Chooser
    choice: Choice
    correction: Correction
    pvalue: float

    noun: ClassVar[str] = "location"

    @classmethod
    def of(cls, fitted: FittedModel, found: Adjustment, options: LocateOptions) -> LocalAnalysis:
        """`fitted` is the design's own model, before any standardizing."""
        model, local = found.chooser.model, found.statistics
        statistics = RowStatistics(
            pvalue=local.pvalue,
            df_num=local.df_num,
            df_denom=local.df_denom,
            # Both count independent directions, and they agree for a single contrast.
            n_directions=local.df_num,
            smallest_pvalue=np.broadcast_to(found.resamples.smallest_pvalue, len(local.pvalue)),
        )
        added = model.diagnostics_beyond(fitted)
        return cls(
            model,
            found.chooser.contrasts,
            Options(options.cov_equal, WelchMethod(None, options.n_resamples), options.rng),
            Evaluation(statistics, resamples=found.resamples.words, diagnostics=added),
            found.pvalue_adj,
            alpha=options.alpha,
            chooser=found.chooser,
            choice=found.choice,
            correction=found.correction,
            pvalue=found.pvalue,
        )

    @property
    def has_findings(self) -> bool:
        """There can be a bound for all locations, although no one of them is significant."""
        return self.pvalue <= self.alpha

    @property
    def method(self) -> ResamplingMethod:
        return RESAMPLINGS[self.choice.name]

    @property
    def swept(self) -> Swept:
        """The tests that were resampled."""
        return self.chooser.swept_for(self.choice.name)

    def pose(self, row: int) -> Problem:
        # Its model has one scale for all locations already.
        return Problem(
            self.model, self.contrasts.row(row), self.options.cov_equal, self.options.rng
        )

    @cached_property
    def effects(self) -> dict[int, Effect]:
        return dict(enumerate(test.effect for test in self.chooser.family.members))

    @property
    def has_sample(self) -> bool:
        return self.n_tests > 1

    @cached_property
    def errors(self) -> ErrorSample:
        return self.chooser.swept.skewness.errors_of(0, has_clusters=False)

    @property
    def allows_for_outliers(self) -> bool:
        return not self.chooser.is_normal

    def outlier_pvalues(self) -> Floats:
        return self.swept.statistics.outlier_pvalue[self.contrasts.row_order]
