"""The statistics of a follow-up table by `welch`, for all its rows at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.operators import Matrix
from hdrm._inference.precision import weighted_effect
from hdrm._inference.welch import MOST_SUBJECTS_DENSE, RowTester, WelchTests, require_subjects
from hdrm._linalg.effect import Effect, require_group_pairs
from hdrm._linalg.passes import projected_rows, squared_residuals
from hdrm._model.estimates import errors_of, has_cohens_d, in_sds, score_variances
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.variance import observed_variances
from hdrm._model.variance import ContrastErrors, Errors, ResidualSums, contrast_errors
from hdrm._utils.arrays import fits, require_memory
from hdrm._utils.errors import NoVarianceError
from hdrm._utils.options import Floats
from hdrm._utils.progress import with_progress

# What tests any effect in some within tests, and what gives Σ ‖r_j‖², as (tests, groups).
_Test: TypeAlias = Callable[[Effect, slice], WelchTests]
_Squares: TypeAlias = Callable[[], Floats]


class AllRows:
    """A row is a test of the between side times one of the within side.

    Results are flat, with the between side's tests slowest; `ContrastSet.row_order` sorts them.
    """

    def __init__(
        self, model: FittedModel, contrasts: ContrastSet, cov_equal: bool, is_weighted: bool
    ) -> None:
        self._model, self._cov_equal, self._data = model, cov_equal, model.data
        self._covariate = contrasts.hypothesis.covariate
        self.between, self.within = contrasts.between, contrasts.within
        self.row_order = contrasts.row_order
        self.is_weighted = is_weighted and self.between.joint.rank > 1
        operator = self.between.operator
        require_group_pairs(operator.size)
        require_memory(
            3 * operator.size * operator.width,
            f"Comparing {operator.size:,} groups in {self.between.n_tests:,} rows",
            "Merge groups, or take them in several sets.",
        )
        by_group = self.between.contrasts(operator.apply(np.eye(operator.size)))
        # (between tests, contrasts, groups)
        self._wholes = by_group.transpose(1, 2, 0)

    @property
    def is_single(self) -> bool:
        """Whether each row tests one contrast."""
        return self.between.joint.rank == self.within.joint.rank == 1

    @property
    def is_possible(self) -> bool:
        """Whether `tests` can run. Several contrasts need every subject's residuals at once."""
        if self.within.joint.rank == 1:
            return True
        n_subjects = self._data.design.n
        has_room = fits(4 * n_subjects * self.within.operator.width)
        return n_subjects <= MOST_SUBJECTS_DENSE and has_room

    @cached_property
    def _coefficients(self) -> Floats:
        """(within tests, coefficients, contrasts)"""
        projected = self.within.operator.apply(self._data.coefficients)
        return self.within.contrasts(projected).swapaxes(0, 1)

    def _effect(self, whole: Floats) -> Effect:
        effect = self._model.effect_of(Matrix(whole), self._covariate)
        require_subjects(
            effect, self.within.joint.rank == 1, self._cov_equal, self._model.layout.groups
        )
        return effect

    @cached_property
    def _over_coefficients(self) -> Floats:
        """(between tests, coefficients), if each row is one contrast."""
        return self._model.contrasts(self._wholes[:, 0], self._covariate)

    def _by_row(self, values: Floats) -> Floats:
        """From (between tests, rows of the within operator) to flat."""
        return self.within.by_test(values)[:, :, 0].ravel()

    @cached_property
    def contrasts(self) -> tuple[Floats, ContrastErrors]:
        """The estimates and their errors in the working unit, if each row is one contrast."""
        rows = self._over_coefficients
        grid = contrast_errors(self._model, rows, self.within.operator, self._cov_equal)
        errors = ContrastErrors(*map(self._by_row, (grid.se, grid.df, grid.subject_variance)))
        return (rows @ self._coefficients[:, :, 0].T).ravel(), errors

    def errors_away_from_zero(self) -> Errors:
        """Those of `contrasts` leave out the error of ranking, which cancels only at zero."""
        if self._model.ranks is None:
            return self.contrasts[1]
        grid = errors_of(self._model, self._over_coefficients, self.within.operator, False)
        return Errors(self._by_row(grid.se), self._by_row(grid.df))

    def cohens_d(self, n_pairs: int) -> Floats:
        """If each row is one contrast, made of `n_pairs` differences between subjects."""
        model, (estimate, errors) = self._model, self.contrasts
        if self._covariate is not None or not has_cohens_d(model):
            return np.full(len(estimate), np.nan)
        between = self._over_coefficients[:, : model.design.n_means]
        variance = errors.subject_variance.reshape(len(between), -1)
        if model.missing is not None:
            observed = observed_variances(model, model.missing, self.within.operator)
            variance = score_variances(between, self.within.by_test(observed)[:, :, 0], variance)
        return in_sds(estimate.reshape(variance.shape), variance, between, n_pairs).ravel()

    def _tests_of_contrasts(self) -> WelchTests:
        # One effect that draws on the groups of all rows checks their sizes.
        self._effect(np.sqrt((self._wholes**2).sum(axis=0)))
        n, (estimate, errors) = self._data.design.n, self.contrasts
        q, t1 = n * estimate**2, n * errors.se**2
        return WelchTests.of_contrasts(q, t1, errors.subject_variance, errors.df)

    def _within_tests(self) -> tuple[_Test, _Squares]:
        """Make the one pass over the data."""
        model, data, within, cov_equal = self._model, self._data, self.within, self._cov_equal
        is_univariate, coefficients = within.joint.rank == 1, self._coefficients
        tolerance = within.summed(data.rounding_variance(within.operator.rank))[0]
        shares = np.broadcast_to(
            model.dof_shares(within.summed), (len(tolerance), data.design.n_groups)
        )

        if is_univariate and not data.design.is_regression:
            squares, _ = squared_residuals(data, within.operator)
            sums = ResidualSums(within.by_test(squares)[:, :, 0].T, shares)

            def from_sums(effect: Effect, rows: slice) -> WelchTests:
                tester = RowTester(effect, within.joint.rank, cov_equal)
                return tester.from_sums(coefficients[rows], sums.of_rows(rows), tolerance[rows])

            return from_sums, lambda: sums.squares

        # (within tests, subjects, contrasts)
        residuals = within.contrasts(projected_rows(data, within.operator)).swapaxes(0, 1)

        def from_residuals(effect: Effect, rows: slice) -> WelchTests:
            inflated = residuals[rows]
            if (inflation := model.inflation_of(effect)) != 1:
                inflated = inflated * inflation**0.5
            tester = RowTester(effect, within.joint.rank, cov_equal)
            return tester.from_residuals(
                coefficients[rows], inflated, shares[rows], tolerance[rows]
            )

        def squares_by_group() -> Floats:
            return data.design.by_group(np.einsum("bjt,bjt->bj", residuals, residuals))

        return from_residuals, squares_by_group

    def _weighted(
        self, effect: Effect, test: _Test, squares: Floats, plain: WelchTests
    ) -> WelchTests:
        """Each row has its own weights, so they go one by one. Effect sizes stay `plain`."""
        variances = effect.design.variances(squares)
        parts = []
        for row in with_progress(range(len(variances)), len(variances), "Tests"):
            try:
                weighted = weighted_effect(effect, variances[row], self._cov_equal)
                parts.append(test(weighted, slice(row, row + 1)))
            except NoVarianceError:
                parts.append(test(effect, slice(row, row + 1)).only_where(np.array([False])))
        tests = WelchTests.joined(parts)
        tests = tests._replace(q=plain.q, t1=plain.t1, subject_variance=plain.subject_variance)
        return tests.only_where(~np.isnan(tests.fvalue))

    def tests(self) -> WelchTests:
        """Rows without variance are NaN."""
        if self.is_single:
            return self._tests_of_contrasts()
        test, squares_by_group = self._within_tests()
        squares = squares_by_group() if self.is_weighted else None
        parts = []
        for effect in with_progress(map(self._effect, self._wholes), len(self._wholes), "Tests"):
            plain = test(effect, slice(None))
            parts.append(plain if squares is None else self._weighted(effect, test, squares, plain))
        return WelchTests.joined(parts)
