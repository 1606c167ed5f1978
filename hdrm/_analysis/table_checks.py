"""The warnings of a follow-up table: about its many p-values together, and about single rows."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from hdrm._analysis.run import run
from hdrm._analysis.tables import RowCautions
from hdrm._checks import influence as checks
from hdrm._checks import tails as tail_checks
from hdrm._checks.pooling import pooling_cautions
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.operators import Centre
from hdrm._inference.choice import Options
from hdrm._inference.normality import ErrorSample, leading_scores, most_columns
from hdrm._inference.precision import small_groups_in_table
from hdrm._inference.problem import Problem
from hdrm._inference.tail_excess import ALPHA
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_columns
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import NoVarianceError
from hdrm._utils.options import Floats, Ints

# So many findings get all the checks of `test`, and so many tests between subjects those of the
# errors. Each costs a pass over the data, or over its sample, and may raise a false alarm.
_MOST_FINDINGS, _MOST_EFFECTS = 3, 12


class TableChecks:
    """`table` has the rows in the family's order, with their p-values."""

    def __init__(
        self, model: FittedModel, family: ContrastSet, options: Options, table: pd.DataFrame
    ):
        self._model, self._family, self._options = model, family, options
        self._design = model.design
        self._within = family.within
        self._table, self._n_tests = table, int(table["pvalue"].count())
        # The rows that have a test, the smallest p-value first.
        self._rows = np.argsort(table["pvalue"].to_numpy(), kind="stable")[: self._n_tests]
        self._findings = self._rows[table["pvalue_adj"].to_numpy()[self._rows] <= ALPHA]

    @cached_property
    def _sampled_residuals(self) -> tuple[Ints, Floats]:
        """Some evenly spread within tests, and their (subjects, tests, contrasts).

        Those without a p-value are passed over, since their residuals may be rounding error.
        """
        within, data = self._within, self._model.data
        columns = within.by_test(np.arange(within.operator.width, dtype=float)).astype(int)
        tested = np.unique(self._family.row_order[self._rows] % within.n_tests)
        n_tests = min(max(most_columns(data.design.n) // columns.shape[1], 1), len(tested))
        tests = tested[np.linspace(0, len(tested) - 1, n_tests).astype(int)]
        chosen = columns[tests, :: columns.shape[1] // most_columns(data.design.n) + 1]
        residuals = projected_columns(data, within.operator, chosen.ravel())
        residuals = residuals.reshape(-1, *chosen.shape)
        return tests, residuals - isinstance(within.joint, Centre) * residuals.mean(
            axis=2, keepdims=True
        )

    def _problem(self, row: int) -> Problem:
        test = self._family.row(row)
        return Problem(self._model, test, self._options.cov_equal, np.random.default_rng(0))

    @cached_property
    def _effects(self) -> dict[int, Effect]:
        """The tests between subjects that have the smallest p-values, by their number."""
        between = self._family.row_order[self._rows] // self._within.n_tests
        firsts = np.sort(np.unique(between, return_index=True)[1])[:_MOST_EFFECTS]
        return {int(between[i]): self._problem(self._rows[i]).effect for i in firsts}

    def of_pooling(self) -> list[str]:
        """About ``cov_equal=True``."""
        if not self._options.cov_equal:
            return []
        _, residuals = self._sampled_residuals
        errors = ErrorSample.of_residuals(self._design, residuals)
        labels = self._model.layout.groups
        cautions = []
        for effect in self._effects.values():
            cautions += pooling_cautions(effect, errors, self._n_tests, labels)
        return cautions

    def of_tails(self) -> list[str]:
        """About the far tail of t or F, where the smallest of the table's p-values lies."""
        # One sample of all groups raises one false alarm at most, however many pairs there are.
        _, residuals = self._sampled_residuals
        errors = ErrorSample.of_residuals(self._design, leading_scores(residuals))
        pvalues = self._table["pvalue_adj"].to_numpy()[self._rows]
        is_ranked, fewest_contrasts = self._model.ranks is not None, self._table["f_hat"].min()
        cautions: list[str] = []
        for effect in self._effects.values():
            if not tail_checks.has_few_contrasts(effect, fewest_contrasts):
                continue
            is_weighted = self._options.weights == "precision" and effect.between.whole.rank > 1
            if skewed := tail_checks.skewed_table(effect, errors, pvalues, is_weighted):
                cautions.append(skewed + tail_checks.advice_to_transform(self._model))
            if bounded := tail_checks.bounded_table(effect, errors, pvalues, is_ranked):
                cautions.append(bounded)
        cautions = [caution + self._advice_to_locate for caution in cautions]
        unseen = (tail_checks.unseen_tails(e, self._n_tests) for e in self._effects.values())
        return cautions + [caution for caution in unseen if caution]

    def of_weights(self) -> list[str]:
        """About ``weights="precision"``, if something is found."""
        has_estimated_weights = self._options.weights == "precision" and not self._options.cov_equal
        if not (has_estimated_weights and len(self._findings)):
            return []
        fewest_contrasts = self._table["f_hat"].min()
        cautions = (
            small_groups_in_table(effect, self._n_tests)
            for effect in self._effects.values()
            if effect.rank > 1 and tail_checks.has_few_contrasts(effect, fewest_contrasts)
        )
        return [caution for caution in cautions if caution]

    @property
    def _advice_to_locate(self) -> str:
        """For a table whose rows lie along within factors, as locations do."""
        over = [axis.factor.name for axis in self._within.axes if axis.versus is None]
        if not over:
            return ""
        return f" locate(..., over={over!r}) allows for that."

    def _most_dominated_row(self) -> int | None:
        """The sampled row in which one subject has the largest share of t1, if that is large."""
        tests, residuals = self._sampled_residuals
        norms = np.einsum("jts,jts->tj", residuals, residuals)
        largest, place = checks.DOMINANT_SHARE, None
        for between, effect in self._effects.items():
            shares = checks.subject_shares(norms, effect.coupling, self._options.cov_equal)
            if shares.max() >= largest:
                largest, test = shares.max(), tests[shares.max(axis=1).argmax()]
                place = between * self._within.n_tests + test
        return None if place is None else int(np.flatnonzero(self._family.row_order == place)[0])

    def add_those_of_rows(self, cautions: RowCautions) -> None:
        """What `test` says about the findings, and about a row that an outlier may have spoilt."""
        for row in self._findings[:_MOST_FINDINGS]:
            test = self._family.row(row)
            # A row at the edge of rounding error may have a test in the table, and none alone.
            with suppress(NoVarianceError):
                cautions.add(run(self._model, test, self._options).cautions, test.name)
        if (row := self._most_dominated_row()) is not None:
            problem = self._problem(row)
            with suppress(NoVarianceError):
                caution = checks.dominant_subject(problem, self._n_tests)
                cautions.add([caution] if caution else [], problem.hypothesis.name)
