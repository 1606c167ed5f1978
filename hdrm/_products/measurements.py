"""The data of a design, with the sums that one pass over it yields."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints
from hdrm._hypothesis.operators import Operator
from hdrm._hypothesis.resolved import Sub, leverage, of_group
from hdrm._products.model import LinearModel
from hdrm._products.sources import Source, Sums, Task

Members: TypeAlias = "list[tuple[int, slice | Ints]]"

_EPS = float(np.finfo(np.float64).eps)
# The largest product of mean/SD and terms per sum at which plain sums keep nine digits.
_PLAIN_SUMS = 1e7
# Sixth powers, and the squares of those, stay finite for magnitudes within 2^±33.
_SAFE_EXPONENT = 33


def members(codes: Ints) -> Members:
    """The rows of each group that occurs, as a slice where they are adjacent."""
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes + 1)).tolist()
    found: Members = []
    for group, (start, stop) in enumerate(pairwise(ends)):
        if stop > start:
            first, last = int(order[start]), int(order[stop - 1])
            adjacent = last - first == stop - start - 1
            found.append((group, slice(first, last + 1) if adjacent else order[start:stop]))
    return found


@dataclass(frozen=True)
class Reader:
    """Takes the groups out of one block, in float64 and in the design's working unit.

    `centres` has a row per group, and then the slopes of `covariates` if those are given.
    """

    groups: Members
    unit: float
    centres: Floats | None
    covariates: Floats | None = None

    def residuals(self, block: Any, group: int, rows: Any, out: Floats | None = None) -> Floats:
        x = block[rows]
        x = x.reshape(len(x), -1)
        if self.unit != 1:
            x = np.divide(x, self.unit, dtype=np.float64)
        if self.centres is None:
            return np.asarray(x, dtype=np.float64)
        if self.covariates is None:
            return np.subtract(x, self.centres[group], out=out, dtype=np.float64)
        z = self.covariates[rows]
        own = self.centres[[group, *range(-z.shape[1], 0)]]
        fitted = np.matmul(np.column_stack([np.ones(len(z)), z]), own, out=out)
        return np.subtract(x, fitted, out=fitted)

    def __call__(self, block: Any) -> Iterator[tuple[int, Any, Floats]]:
        for group, rows in self.groups:
            yield group, rows, self.residuals(block, group, rows)


def _rows(values: Floats | None, span: slice) -> Floats | None:
    return None if values is None else values[span]


def _survey_block(reader: Reader, basis: Floats | None, keys: tuple[Any, Any], block: Any) -> Sums:
    row_sums = np.zeros(len(block))
    sums, squares = [], np.zeros(math.prod(block.shape[1:]))
    slopes = np.zeros((0 if basis is None else basis.shape[1], len(squares)))
    with np.errstate(all="ignore"):
        for _, rows, x in reader(block):
            row_sums[rows] = x @ np.ones(x.shape[1])
            sums.append(np.ones(len(x)) @ x)
            squares += np.einsum("jt,jt->t", x, x)
            if basis is not None:
                slopes += basis[rows].T @ x
    found: Sums = {("rows", keys[0]): row_sums, ("squares", keys[1]): squares}
    for (group, _), total in zip(reader.groups, sums, strict=True):
        found[group, keys[1]] = total
    return found | {(-1 - i, keys[1]): row for i, row in enumerate(slopes[::-1])}


def _flag_block(key: Any, block: Any) -> Sums:
    flat = block.reshape(len(block), -1)
    return {("rows", key): np.column_stack([np.isnan(flat).sum(1), np.isinf(flat).sum(1)])}


class Measurements:
    """An array of subjects by measurements, and each row's group (-1: left out).

    `coefficients`, `row_means` (of the residuals) and `variances` are in multiples of `unit`, a
    power of two that keeps sixth powers of the data finite. They are valid only if `finite` is
    true. `covariates` has a row for each subject that is kept, in group order. `eps` is the
    precision of the values before they became `array`, and `is_shared` says that the caller can
    still change them. `is_mixed` says that each was computed from all of a subject's values.
    """

    def __init__(
        self,
        array: Any,
        codes: Ints,
        n_groups: int,
        covariates: Floats | None = None,
        *,
        eps: float = 0.0,
        is_shared: bool = False,
        is_mixed: bool = False,
    ) -> None:
        self.source = Source(array)
        self.codes = codes
        self.shape: tuple[int, ...] = tuple(array.shape[1:])
        self.width = math.prod(self.shape)
        self.sizes = np.bincount(codes + 1, minlength=n_groups + 1)[1:]
        self.order = np.argsort(codes, kind="stable")[len(codes) - self.sizes.sum() :]
        self.members = members(codes)
        self.model = LinearModel(self.sizes, covariates)
        self.column_axis = 1 + int(np.argmax(self.shape))
        self.is_wide = self.width >= len(codes)
        self.input_eps = max(
            eps, float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0.0
        )
        self.is_shared = is_shared
        self._fingerprint = self.source.fingerprint() if is_shared else None
        self._is_mixed = is_mixed
        self.unit = 1.0

        self.coefficients, self.row_means, squares = self._survey(None)
        self.finite = bool(np.isfinite(self.row_means).all() and np.isfinite(self.means).all())
        if not self.finite:
            return
        peak = max(self.means.max(), -self.means.min(), np.abs(self.row_means).max())
        if np.isfinite(largest := squares.max()):
            peak = max(peak, math.sqrt(largest))
        if abs(exponent := math.frexp(peak)[1]) > _SAFE_EXPONENT:
            self.unit = math.ldexp(1.0, exponent - 1)
        else:
            offsets = np.einsum("i,it,it->t", self.sizes.astype(np.float64), self.means, self.means)
            squares -= offsets
            terms = max(self.sizes.max(), math.sqrt(self.width), 100)
            if (offsets * (terms / _PLAIN_SUMS) ** 2 <= squares).all():
                self._finish(squares)
                return
        # Far from zero, sums lose digits. A second pass about the first means restores them.
        first = self.means / self.unit
        self.coefficients, self.row_means, squares = self._survey(first)
        squares = np.maximum(squares - self.sizes @ self.means**2, 0)
        self.coefficients[:n_groups] += first
        self._finish(squares)

    @property
    def means(self) -> Floats:
        """The group means, adjusted for any covariates."""
        return self.coefficients[: len(self.sizes)]

    def _finish(self, squares: Floats) -> None:
        model, a = self.model, len(self.sizes)
        self.row_means -= np.repeat(model.by_group(self.row_means) / self.sizes, self.sizes)
        self.unadjusted_variances = squares / max(model.n - a, 1)
        self.variances = self.unadjusted_variances
        if model.n_slopes:
            explained = self.coefficients[a:].copy()
            self.coefficients[a:] = 0
            self.coefficients += model.mixing[:, a:] @ explained
            self.row_means -= model.basis @ (self.row_means @ model.basis)
            squares -= np.einsum("st,st->t", explained, explained)
            self.variances = np.maximum(squares, 0) / model.dof.sum()

    def _by_source_row(self, values: Floats) -> Floats | None:
        if not values.shape[1]:
            return None
        spread = np.zeros((len(self.codes), values.shape[1]))
        spread[self.order] = values
        return spread

    @cached_property
    def _covariates(self) -> Floats | None:
        return self._by_source_row(self.model.covariates)

    def columns(self, span: slice, axis: int | None = None) -> slice | Ints:
        """The flat positions of the measurements in a block along `axis`, or `column_axis`."""
        if len(self.shape) == 1:
            return span
        ranges = [np.arange(n) for n in self.shape]
        ranges[(axis or self.column_axis) - 1] = np.arange(span.start, span.stop)
        return np.ravel_multi_index(np.ix_(*ranges), self.shape).ravel()

    def _reader(
        self, axis: int, span: slice, centres: Floats | None, covariates: Floats | None
    ) -> Reader:
        if axis == 0:
            whole = span.stop - span.start == len(self.codes)
            groups = self.members if whole else members(self.codes[span])
            return Reader(groups, self.unit, centres, _rows(covariates, span))
        own = None if centres is None else centres[:, self.columns(span, axis)]
        return Reader(self.members, self.unit, own, covariates)

    def reader(self, axis: int, span: slice) -> Reader:
        """What turns one block into residuals."""
        return self._reader(axis, span, self.coefficients, self._covariates)

    @property
    def _sweep_axis(self) -> int:
        return self.column_axis if self.is_wide else 0

    def _by_row(self, sums: Sums) -> Any:
        return np.concatenate([sums[key] for key in sorted(k for k in sums if k[0] == "rows")])

    def _survey(self, centres: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Group means over V'X, row means in group order, and sums of squares, about `centres`."""
        axis, model = self._sweep_axis, self.model
        basis = self._by_source_row(model.basis) if model.n_slopes else None

        def task_for(span: slice) -> Task:
            keys = (span.start, None) if axis == 0 else (0, (span.start, span.stop))
            return partial(
                _survey_block,
                self._reader(axis, span, centres, None),
                basis if axis else _rows(basis, span),
                keys,
            )

        with np.errstate(all="ignore"):
            sums = self.source.fold(axis, task_for, "Checking data", at_least=64)
        row_means = self._by_row(sums)[self.order] / self.width
        means, squares = (
            np.zeros((len(self.sizes) + model.n_slopes, self.width)),
            np.empty(self.width),
        )
        while sums:
            (kind, span), value = sums.popitem()
            if kind != "rows":
                columns = slice(None) if span is None else self.columns(slice(*span))
                (squares if kind == "squares" else means[kind])[columns] = value
        means[: len(self.sizes)] /= np.maximum(self.sizes, 1)[:, None]
        return means, row_means, squares

    def count_nonfinite(self) -> tuple[Ints, Ints]:
        """How many NaN and how many infinite values each row holds."""
        axis = self._sweep_axis
        sums = self.source.fold(
            axis, lambda span: partial(_flag_block, 0 if axis else span.start), "Finding gaps"
        )
        counts = self._by_row(sums)
        return counts[:, 0], counts[:, 1]

    @cached_property
    def mean_squares(self) -> Floats:
        """The size of each measurement's raw values, which sets their rounding error."""
        return np.asarray(np.einsum("it,it->t", self.means, self.means) + self.unadjusted_variances)

    def noise_floor(self, rank: int, size: int | None = None) -> Floats:
        """The variance that rounding leaves each measurement, in `rank` contrasts of `size`."""
        arithmetic = (32 * _EPS) ** 2 * self.sizes.max() * (size or self.width) / rank
        floor = (arithmetic + self.input_eps**2 / 4 / len(self.sizes)) * self.mean_squares
        if not self._is_mixed:
            return np.asarray(floor)
        # Completing gaps spreads the rounding errors of all measurements over each of them.
        spread = (1e3 * _EPS) ** 2 * self.mean_squares.mean() + 1e-20 * self.variances.mean()
        return np.asarray(floor + spread)

    def noise(self, sub: Sub) -> float:
        """The variance that rounding alone can leave in the projection of a subject."""
        return float(np.einsum("t,t->", leverage(sub), self.noise_floor(of_group(sub, 0).rank)))

    def noise_by_row(self, sub: Operator) -> Floats:
        """The same for each row of `sub` alone."""
        return sub.apply_squared(self.noise_floor(sub.rank))

    def require_same_sample(self) -> None:
        """Catch an edit to the whole array, also where no new pass would."""
        if self._fingerprint is not None and self._fingerprint != self.source.fingerprint():
            raise changed_array()

    def require_unchanged(self, drift: float, total: float, sub: Sub) -> None:
        """Large arrays are not copied. An edit shows as residuals that no longer sum to zero."""
        if math.isfinite(total) and drift <= 1e-13 * total:
            return
        if not drift <= len(self.order) * self.noise(sub) or not math.isfinite(total):
            raise changed_array()


def changed_array() -> HDRMError:
    return HDRMError(
        "The array behind this design has changed since the design was built (large arrays are "
        "not copied), or its squares overflow. Build the design again."
    )
