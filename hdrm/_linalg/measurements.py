"""The data of a design, with the sums that one pass over it yields.

A *row* is a subject's place in the caller's array, where the groups may be mixed and some rows
left out. Results by subject are in group order. "Numerical accuracy" in the methods page says
when a second pass is made.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from hdrm._contrasts.contrast_set import Sub, leverage, of_group
from hdrm._contrasts.operators import Operator
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.sources import Source, Task, join_rows
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints

Members: TypeAlias = "list[tuple[int, slice | Ints]]"

_EPS = float(np.finfo(np.float64).eps)
# The largest product of mean/SD and terms per sum at which plain sums keep nine digits.
_PLAIN_SUMS = 1e7
# Sixth powers, and the squares of those, stay finite for magnitudes within 2^±33.
_SAFE_EXPONENT = 33
# Sums count as having at least this many terms, which leaves small designs a margin.
_FEWEST_TERMS = 100
# Shorter blocks of the first pass would spend their time in the interpreter.
_SHORTEST_BLOCK = 64
# Generous bounds on relative rounding errors: of centring and projecting, and of imputing.
_ARITHMETIC_ERROR = 32 * _EPS
_IMPUTATION_ERROR = 1e3 * _EPS
# The share of the mean variance that solving for the random intercepts can leave anywhere.
_IMPUTATION_LEAK = 1e-20
# Group means of residuals that make up less of the squares than this are rounding error.
_HARMLESS_DRIFT = 1e-13


def _members(codes: Ints) -> Members:
    """The rows of each group that occurs, as a slice where they are adjacent."""
    order = np.argsort(codes, kind="stable")
    # The first bin counts the rows that are left out.
    ends = np.cumsum(np.bincount(codes + 1)).tolist()
    members: Members = []
    for group, (start, stop) in enumerate(pairwise(ends)):
        if stop > start:
            first, last = int(order[start]), int(order[stop - 1])
            adjacent = last - first == stop - start - 1
            members.append((group, slice(first, last + 1) if adjacent else order[start:stop]))
    return members


@dataclass(frozen=True)
class Reader:
    """Takes the groups out of one block, in float64 and in the design's working unit.

    Attributes
    ----------
    groups
        Each group that occurs in the block, with its rows there.
    centres : (coefficients, the block's measurements), or None to subtract nothing
        A row per group, and then the slopes of `covariates` if those are given.
    covariates : (the block's rows, slopes), or None
    factors : (the block's measurements,), or None
        The values are multiplied by these, instead of being divided by `unit`.
    holds_residuals
        Whether the fitted values have been subtracted from the block already.
    """

    groups: Members
    unit: float
    centres: Floats | None
    covariates: Floats | None = None
    factors: Floats | None = None
    holds_residuals: bool = False

    def residuals(self, block: Any, group: int, rows: Any, out: Floats | None = None) -> Floats:
        """One group's `rows` less their fitted values, as (rows, measurements)."""
        values = block[rows]
        values = values.reshape(len(values), -1)
        if self.factors is not None:
            # Without covariates, nothing else needs the room in `out`.
            room = out if self.covariates is None else None
            values = np.multiply(values, self.factors, out=room, dtype=np.float64)
            out = values if self.covariates is None else out
        elif self.unit != 1:
            values = np.divide(values, self.unit, dtype=np.float64)
        if self.centres is None:
            return np.asarray(values, dtype=np.float64)
        if self.covariates is None:
            centre = 0.0 if self.holds_residuals else self.centres[group]
            return np.subtract(values, centre, out=out, dtype=np.float64)
        covariates = self.covariates[rows]
        matrix = np.column_stack([np.ones(len(covariates)), covariates])
        mean_and_slopes = self.centres[[group, *range(-covariates.shape[1], 0)]]
        fitted = np.matmul(matrix, mean_and_slopes, out=out)
        return np.subtract(values, fitted, out=fitted)

    def __call__(self, block: Any) -> Iterator[tuple[int, Any, Floats]]:
        """Each group's number, its rows in the block, and their residuals."""
        for group, rows in self.groups:
            yield group, rows, self.residuals(block, group, rows)


@dataclass(frozen=True, eq=False)
class _ColumnSums:
    """Sums over the subjects, for some measurements.

    Attributes
    ----------
    by_group : (measurements,) for each group that occurs
    along_basis : (slopes, measurements)
        V'X, for the basis V of `DesignMatrix`.
    squares : (measurements,)
    """

    by_group: dict[int, Floats]
    along_basis: Floats
    squares: Floats


@dataclass(frozen=True, eq=False)
class _Margins:
    """The sums of each row and each column of some blocks.

    Both are kept under the index at which their block starts. So merging adds up the sums of
    blocks that cover the same rows or columns, and keeps the others side by side.
    """

    rows: dict[int, Floats]
    columns: dict[int, _ColumnSums]


def _margins_of_block(
    reader: Reader, basis: Floats | None, first_row: int, first_column: int, block: Any
) -> _Margins:
    """`basis` is V at the block's rows, or None without covariates."""
    width = math.prod(block.shape[1:])
    row_sums = np.zeros(len(block))
    by_group: dict[int, Floats] = {}
    along_basis = np.zeros((0 if basis is None else basis.shape[1], width))
    squares = np.zeros(width)
    # Values that are not finite show in the sums. Products with ones let BLAS do the summing.
    with np.errstate(all="ignore"):
        for group, rows, values in reader(block):
            row_sums[rows] = values @ np.ones(width)
            by_group[group] = np.ones(len(values)) @ values
            squares += np.einsum("jt,jt->t", values, values)
            if basis is not None:
                along_basis += basis[rows].T @ values
    column_sums = _ColumnSums(by_group, along_basis, squares)
    return _Margins({first_row: row_sums}, {first_column: column_sums})


def _count_nonfinite_in_block(first_row: int, block: Any) -> dict[int, Ints]:
    flat = block.reshape(len(block), -1)
    return {first_row: np.column_stack([np.isnan(flat).sum(1), np.isinf(flat).sum(1)])}


def _rows_of(values: Floats | None, span: slice) -> Floats | None:
    return None if values is None else values[span]


class Measurements:
    """An array of subjects by measurements, and each row's group (-1: left out).

    Parameters
    ----------
    covariates : (subjects, slopes), optional
        For the subjects that are kept, in group order.
    eps
        The precision of the values before they became `array`.
    is_shared
        Whether the caller can still change the values.
    courses : (courses, measurements of a course), optional
        The sets of measurements in which each value was computed from all of a subject's values.
    residual_eps
        The relative error that computing the values has left in their residuals.

    Attributes
    ----------
    shape, width
        The shape of one subject's measurements, and their number.
    order : (subjects,)
        The rows that are kept, in group order.
    column_axis
        The longest axis within subjects, along which wide data is cut into blocks.
    is_finite
        Whether all values are finite. The attributes below are valid only then.
    unit
        A power of two that keeps sixth powers of the data finite. All below is in this unit.
    coefficients : (groups + slopes, measurements)
    row_means : (subjects,)
        The mean of each subject's residuals.
    variances, unadjusted_variances : (measurements,)
        The pooled variances about the whole model, and about the group means alone.
    factors : (measurements,), or None
        Set by `rescaled`: what each value of the array is multiplied by as it is read.
    """

    holds_residuals = False

    def __init__(
        self,
        array: Any,
        codes: Ints,
        n_groups: int,
        covariates: Floats | None = None,
        *,
        eps: float = 0.0,
        is_shared: bool = False,
        courses: Ints | None = None,
        residual_eps: float = 0.0,
    ) -> None:
        self.source = Source(array)
        self.codes = codes
        self.shape: tuple[int, ...] = tuple(array.shape[1:])
        self.width = math.prod(self.shape)
        self.sizes = np.bincount(codes + 1, minlength=n_groups + 1)[1:]
        n_left_out = len(codes) - self.sizes.sum()
        self.order = np.argsort(codes, kind="stable")[n_left_out:]
        self._members = _members(codes)
        self.design = DesignMatrix(self.sizes, covariates)
        self.column_axis = 1 + int(np.argmax(self.shape))
        self.is_wide = self.width >= len(codes)
        self._sweep_axis = self.column_axis if self.is_wide else 0
        stored_eps = float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0.0
        self.input_eps = max(eps, stored_eps)
        self.is_shared = is_shared
        self._fingerprint = self.source.fingerprint() if is_shared else None
        self._courses = courses
        self._residual_eps = residual_eps
        self.unit = 1.0
        self.factors: Floats | None = None

        self.coefficients, self.row_means, squares = self._survey(None)
        self.is_finite = bool(np.isfinite(self.row_means).all() and np.isfinite(self.means).all())
        if not self.is_finite:
            return
        self.unit = self._working_unit(squares)
        if self.unit != 1 or not self._centre_plainly(squares):
            squares = self._survey_about_means()
        self._fit_model(squares)

    @property
    def means(self) -> Floats:
        """The group means, adjusted for any covariates."""
        return self.coefficients[: self.design.n_means]

    @property
    def curves(self) -> Measurements:
        """The data with a row for each curve."""
        return self

    def flat(self, values: Floats) -> Floats:
        """From an array that broadcasts to `shape`, to (measurements,)."""
        return np.broadcast_to(values, self.shape).ravel()

    def like(self, values: Floats) -> Measurements:
        """Other (subjects, measurements), in group order, with the same design and precision."""
        design = self.design
        return Measurements(
            values.reshape(design.n, *self.shape),
            design.groups,
            design.n_groups,
            design.covariates,
            eps=self.input_eps,
            residual_eps=self._residual_eps,
        )

    def rescaled(self, factors: Floats) -> Measurements:
        """A view of the same array, whose working values are multiplied by `factors`.

        They must broadcast to `shape`. The view has no `row_means`, which would take a pass.
        Only a plain `Average` or `Centre` of all measurements reads them, and neither can be
        standardized.
        """
        view, factors = copy.copy(self), self.flat(factors)
        del view.row_means
        vars(view).pop("mean_squares", None)
        view.unit, view.factors = 1.0, factors / self.unit
        view.coefficients = self.coefficients * factors
        # The square of a factor alone could overflow.
        view.variances = self.variances * factors * factors
        view.unadjusted_variances = self.unadjusted_variances * factors * factors
        return view

    def _survey(self, centres: Floats | None) -> tuple[Floats, Floats, Floats]:
        """One pass over the data, less each group's row of `centres` if those are given.

        Returns
        -------
        coefficients : (groups + slopes, measurements)
            The plain group means, and below them V'X.
        row_means : (subjects,)
        squares : (measurements,)
            The sums of squares over all subjects.
        """
        axis, design = self._sweep_axis, self.design
        basis = self._by_source_row(design.basis) if design.n_slopes else None

        def task_for(span: slice) -> Task[_Margins]:
            reader = self._reader(axis, span, centres, None)
            if axis == 0:
                return partial(_margins_of_block, reader, _rows_of(basis, span), span.start, 0)
            return partial(_margins_of_block, reader, basis, 0, span.start)

        with np.errstate(all="ignore"):
            margins = self.source.fold(axis, task_for, "Checking data", at_least=_SHORTEST_BLOCK)
        row_means = join_rows(margins.rows)[self.order] / self.width
        coefficients, squares = self._join_columns(margins.columns)
        coefficients[: design.n_groups] /= np.maximum(self.sizes, 1)[:, None]
        return coefficients, row_means, squares

    def _join_columns(self, by_start: dict[int, _ColumnSums]) -> tuple[Floats, Floats]:
        """The group sums above V'X, and the squares. Each block is freed once it is copied."""
        n_groups = self.design.n_groups
        sums = np.zeros((n_groups + self.design.n_slopes, self.width))
        squares = np.empty(self.width)
        bounds = [*sorted(by_start), self.shape[self.column_axis - 1]]
        is_whole = len(by_start) == 1
        for start, stop in reversed(list(pairwise(bounds))):
            block = by_start.pop(start)
            columns = slice(None) if is_whole else self.columns(slice(start, stop))
            while block.by_group:
                group, total = block.by_group.popitem()
                sums[group][columns] = total
            sums[n_groups:, columns] = block.along_basis
            squares[columns] = block.squares
        return sums, squares

    def _working_unit(self, squares: Floats) -> float:
        """1, or for data of extreme magnitude the power of two just below that magnitude."""
        magnitude = max(self.means.max(), -self.means.min(), np.abs(self.row_means).max())
        largest_square = squares.max()
        if np.isfinite(largest_square):
            magnitude = max(magnitude, math.sqrt(largest_square))
        exponent = math.frexp(magnitude)[1]
        return math.ldexp(1.0, exponent - 1) if abs(exponent) > _SAFE_EXPONENT else 1.0

    def _centre_plainly(self, squares: Floats) -> bool:
        """Take the means' part out of `squares`, in place. Say whether enough digits are left."""
        of_means = np.einsum("i,it,it->t", self.sizes.astype(np.float64), self.means, self.means)
        squares -= of_means
        n_terms = max(self.sizes.max(), math.sqrt(self.width), _FEWEST_TERMS)
        return bool((of_means * (n_terms / _PLAIN_SUMS) ** 2 <= squares).all())

    def _survey_about_means(self) -> Floats:
        """Restore lost digits by a second pass. Returns the squares about the corrected means."""
        rough_means = self.means / self.unit
        self.coefficients, self.row_means, squares = self._survey(rough_means)
        corrections = self.means
        squares = np.maximum(squares - self.sizes @ corrections**2, 0)
        self.coefficients[: len(self.sizes)] += rough_means
        return squares

    def _fit_model(self, squares: Floats) -> None:
        """Turn what `_survey` gave into the attributes, given the squares about the group means."""
        design, n_groups = self.design, len(self.sizes)
        self.row_means -= np.repeat(design.by_group(self.row_means) / self.sizes, self.sizes)
        self.unadjusted_variances = squares / max(design.n - n_groups, 1)
        self.variances = self.unadjusted_variances
        if not design.n_slopes:
            return
        # V'X gives the slopes and adjusts the means, and its squares are what they explain.
        along_basis = self.coefficients[n_groups:].copy()
        self.coefficients[n_groups:] = 0
        self.coefficients += design.mixing[:, n_groups:] @ along_basis
        self.row_means -= design.basis @ (self.row_means @ design.basis)
        squares -= np.einsum("st,st->t", along_basis, along_basis)
        self.variances = np.maximum(squares, 0) / design.dof.sum()

    def _by_source_row(self, by_subject: Floats) -> Floats:
        """From group order to the array's own, with zeros in the rows that are left out."""
        by_row = np.zeros((len(self.codes), by_subject.shape[1]))
        by_row[self.order] = by_subject
        return by_row

    @cached_property
    def _covariates(self) -> Floats | None:
        return self._by_source_row(self.design.covariates) if self.design.n_slopes else None

    def columns(self, span: slice, axis: int | None = None) -> slice | Ints:
        """The flat positions of the measurements in a block along `axis`, or `column_axis`."""
        if len(self.shape) == 1:
            return span
        ranges = [np.arange(n) for n in self.shape]
        ranges[(axis or self.column_axis) - 1] = np.arange(span.start, span.stop, span.step)
        return np.ravel_multi_index(np.ix_(*ranges), self.shape).ravel()

    def _reader(
        self, axis: int, span: slice, centres: Floats | None, covariates: Floats | None
    ) -> Reader:
        if axis == 0:
            is_whole = span.stop - span.start == len(self.codes)
            groups = self._members if is_whole else _members(self.codes[span])
            return Reader(groups, self.unit, centres, _rows_of(covariates, span), self.factors)
        if centres is None:
            return Reader(self._members, self.unit, None, covariates)
        columns = self.columns(span, axis)
        factors = None if self.factors is None else self.factors[columns]
        return Reader(self._members, self.unit, centres[:, columns], covariates, factors)

    def reader(self, axis: int, span: slice) -> Reader:
        """What turns one block into residuals."""
        return self._reader(axis, span, self.coefficients, self._covariates)

    def count_nonfinite(self) -> tuple[Ints, Ints]:
        """How many NaN and how many infinite values each row holds."""
        axis = self._sweep_axis

        def task_for(span: slice) -> Task[dict[int, Ints]]:
            return partial(_count_nonfinite_in_block, span.start if axis == 0 else 0)

        counts = join_rows(self.source.fold(axis, task_for, "Finding missing values"))
        return counts[:, 0], counts[:, 1]

    @cached_property
    def mean_squares(self) -> Floats:
        """The size of each measurement's raw values, which sets their rounding error."""
        return np.einsum("it,it->t", self.means, self.means) + self.unadjusted_variances

    def rounding_variance(self, rank: int, size: int | None = None) -> Floats:
        """The variance that rounding leaves each measurement, in `rank` contrasts of `size`."""
        sizes = self.design.curves.sizes
        of_arithmetic = _ARITHMETIC_ERROR**2 * sizes.max() * (size or self.width) / rank
        # A stored value is off by at most half its eps, and `mean_squares` sums over the groups.
        of_input = self.input_eps**2 / 4 / len(sizes)
        variance = (of_arithmetic + of_input) * self.mean_squares
        if self._residual_eps:
            variance += self._residual_eps**2 * self.variances
        if self._courses is not None:
            # Imputation carries the rounding errors of a course into all its measurements.
            errors = _IMPUTATION_ERROR**2 * self.mean_squares + _IMPUTATION_LEAK * self.variances
            variance[self._courses] += errors[self._courses].mean(axis=1, keepdims=True)
        return variance

    def noise(self, sub: Sub) -> float:
        """The variance that rounding alone can leave in the projection of a subject."""
        return float(
            np.einsum("t,t->", leverage(sub), self.rounding_variance(of_group(sub, 0).rank))
        )

    def noise_by_row(self, sub: Operator) -> Floats:
        """The same for each row of `sub` alone."""
        return sub.apply_squared(self.rounding_variance(sub.rank))

    def require_same_sample(self) -> None:
        """Catch an edit to the whole array, also where no new pass would."""
        if self._fingerprint is not None and self._fingerprint != self.source.fingerprint():
            raise changed_array()

    def require_unchanged(self, drift: float, total: float, sub: Sub) -> None:
        """Large arrays are not copied. An edit shows as residuals that no longer sum to zero.

        For the residuals r_j under `sub`, `drift` is Σ_i ‖Σ_j r_j‖²/n_i and `total` is Σ ‖r_j‖².
        """
        if not math.isfinite(total):
            raise changed_array()
        if not (drift <= _HARMLESS_DRIFT * total or drift <= len(self.order) * self.noise(sub)):
            raise changed_array()


def changed_array() -> HDRMError:
    return HDRMError(
        "The array behind this design has changed since the design was built (large arrays are "
        "not copied), or its squares overflow. Build the design again."
    )
