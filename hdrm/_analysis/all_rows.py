"""The figures of a follow-up table by `welch`, for all its rows at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._ground.memory import fits, require_memory
from hdrm._ground.options import Floats
from hdrm._ground.progress import with_progress
from hdrm._hypothesis.families import Family, Split
from hdrm._hypothesis.operators import Matrix
from hdrm._methods.intervals import ContrastErrors, contrast_errors
from hdrm._methods.null_mean import ResidualSums
from hdrm._methods.welch import MOST_SUBJECTS_DENSE, require_subjects
from hdrm._methods.welch_rows import RowTester, WelchTests
from hdrm._products.coupling import require_group_pairs
from hdrm._products.effect import Effect
from hdrm._products.passes import projected_rows, squared_residuals
from hdrm._products.sample import Sample


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The rows as single contrasts of unit length, in the design's working unit."""

    estimate: Floats
    errors: ContrastErrors


class AllRows:
    """A row is a test of the between side times one of the within side.

    Results are flat, with the between side's tests slowest; `Family.row_order` sorts them.
    """

    def __init__(self, sample: Sample, family: Family, cov_equal: bool) -> None:
        self._sample, self._cov_equal, self._data = sample, cov_equal, sample.store.data
        self._slopes = family.covariate.slopes if family.covariate else None
        self.between: Split = family.split(family.between)
        self.within: Split = family.split(sample.layout.within)
        operator = self.between.operator
        require_group_pairs(operator.size)
        require_memory(
            3 * operator.size * operator.width,
            f"Comparing {operator.size:,} groups in {self.between.n_tests:,} rows",
            "Merge groups, or take them in several sets.",
        )
        by_group = self.between.contrasts_by_test(operator.apply(np.eye(operator.size)))
        # (between tests, contrasts, groups)
        self._wholes = by_group.transpose(1, 2, 0)

    @property
    def is_single(self) -> bool:
        """Whether each row tests one contrast."""
        return self.between.rank == self.within.rank == 1

    @property
    def is_possible(self) -> bool:
        """Whether `tests` can run. Several contrasts need every subject's residuals at once."""
        if self.within.rank == 1:
            return True
        n_subjects = self._data.model.n
        has_room = fits(4 * n_subjects * self.within.operator.width)
        return n_subjects <= MOST_SUBJECTS_DENSE and has_room

    @cached_property
    def _coefficients(self) -> Floats:
        """(within tests, coefficients, contrasts)"""
        projected = self.within.operator.apply(self._data.coefficients)
        return self.within.contrasts_by_test(projected).swapaxes(0, 1)

    def _effect(self, whole: Floats) -> Effect:
        effect = Effect(self._data.model, Matrix(whole), self._slopes)
        require_subjects(effect, self.within.rank == 1, self._cov_equal, self._sample.layout.groups)
        return effect

    @cached_property
    def contrasts(self) -> Contrasts:
        """For a table in which each row is one contrast."""
        whole, within = self._wholes[:, 0], self.within
        target = self._slopes or slice(0, self._data.model.n_groups)
        estimate = whole @ self._coefficients[:, target, 0].T
        grid = contrast_errors(self._sample, whole, self._slopes, within.operator, self._cov_equal)

        def by_row(values: Floats) -> Floats:
            return within.by_test(values)[:, :, 0].ravel()

        errors = ContrastErrors(by_row(grid.se), by_row(grid.df), by_row(grid.subject_variance))
        return Contrasts(estimate.ravel(), errors)

    def _tests_of_contrasts(self) -> WelchTests:
        # One effect that draws on the groups of all rows checks their sizes.
        self._effect(np.sqrt((self._wholes**2).sum(axis=0)))
        n, estimate, errors = self._data.model.n, self.contrasts.estimate, self.contrasts.errors
        q, t1 = n * estimate**2, n * errors.se**2
        return WelchTests.of_contrasts(q, t1, errors.subject_variance, errors.df)

    def _within_tests(self) -> Callable[[Effect], WelchTests]:
        """Make the one pass over the data. The result tests any effect in all within tests."""
        data, within, gaps = self._data, self.within, self._sample.gaps
        on_a_line, cov_equal = within.rank == 1, self._cov_equal
        floor = within.summed_by_test(data.noise_floor(within.operator.rank))
        counts = None if gaps is None else gaps.mean_counts(within.summed_by_test)

        if on_a_line and not data.model.n_slopes:
            squares, _ = squared_residuals(data, within.operator)
            sums = ResidualSums(within.by_test(squares)[:, :, 0].T, counts)

            def from_sums(effect: Effect) -> WelchTests:
                tester = RowTester.of(effect, on_a_line, cov_equal)
                return tester.from_sums(self._coefficients, sums, floor)

            return from_sums

        # (within tests, subjects, contrasts)
        residuals = within.contrasts_by_test(projected_rows(data, within.operator)).swapaxes(0, 1)

        def from_residuals(effect: Effect) -> WelchTests:
            inflated = residuals if gaps is None else residuals * effect.inflation(gaps) ** 0.5
            tester = RowTester.of(effect, on_a_line, cov_equal)
            return tester.from_residuals(self._coefficients, inflated, counts, floor)

        return from_residuals

    def tests(self) -> WelchTests:
        """Rows without variance are NaN."""
        if self.is_single:
            return self._tests_of_contrasts()
        test_within = self._within_tests()
        effects = with_progress(map(self._effect, self._wholes), len(self._wholes), "Tests")
        return WelchTests.joined([test_within(effect) for effect in effects])
