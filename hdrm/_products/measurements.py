"""The data of a design, with the sums that one pass over it yields."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from hdrm._ground.options import Floats, Ints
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
    """Takes the groups out of one block, in float64 and in the design's working unit."""

    groups: Members
    unit: float
    centres: Floats | None

    def residuals(self, block: Any, group: int, rows: Any, out: Floats | None = None) -> Floats:
        x = block[rows]
        x = x.reshape(len(x), -1)
        if self.unit != 1:
            x = np.divide(x, self.unit, dtype=np.float64)
        if self.centres is None:
            return np.asarray(x, dtype=np.float64)
        return np.subtract(x, self.centres[group], out=out, dtype=np.float64)

    def __call__(self, block: Any) -> Iterator[tuple[int, Any, Floats]]:
        for group, rows in self.groups:
            yield group, rows, self.residuals(block, group, rows)


def _survey_block(reader: Reader, keys: tuple[Any, Any], block: Any) -> Sums:
    row_sums = np.zeros(len(block))
    sums, squares = [], np.zeros(math.prod(block.shape[1:]))
    with np.errstate(all="ignore"):
        for _, rows, x in reader(block):
            row_sums[rows] = np.einsum("jt->j", x)
            sums.append(np.einsum("jt->t", x))
            squares += np.einsum("jt,jt->t", x, x)
    found: Sums = {("rows", keys[0]): row_sums, ("squares", keys[1]): squares}
    for (group, _), total in zip(reader.groups, sums, strict=True):
        found[group, keys[1]] = total
    return found


def _flag_block(key: Any, block: Any) -> Sums:
    flat = block.reshape(len(block), -1)
    return {("rows", key): np.column_stack([np.isnan(flat).sum(1), np.isinf(flat).sum(1)])}


class Measurements:
    """An array of subjects by measurements, and each row's group (-1: left out).

    `means`, `row_means` and `variances` are in multiples of `unit`, a power of two that
    keeps sixth powers of the data finite. They are valid only if `finite` is true.
    """

    def __init__(self, array: Any, codes: Ints, n_groups: int) -> None:
        self.source = Source(array)
        self.codes = codes
        self.shape: tuple[int, ...] = tuple(array.shape[1:])
        self.width = math.prod(self.shape)
        self.sizes = np.bincount(codes + 1, minlength=n_groups + 1)[1:]
        self.order = np.argsort(codes, kind="stable")[len(codes) - self.sizes.sum() :]
        self.members = members(codes)
        self.column_axis = 1 + int(np.argmax(self.shape))
        self.is_wide = self.width >= len(codes)
        self.input_eps = float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0.0
        self.unit = 1.0

        self.means, self.row_means, squares = self._survey(None)
        self.finite = bool(np.isfinite(self.row_means).all() and np.isfinite(self.means).all())
        if not self.finite:
            return
        peak = max(np.abs(self.means).max(), np.abs(self.row_means).max())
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
        self.means /= self.unit
        correction, self.row_means, squares = self._survey(self.means)
        self.means += correction
        self._finish(np.maximum(squares - self.sizes @ correction**2, 0))

    def _finish(self, squares: Floats) -> None:
        self.variances = squares / max(len(self.order) - len(self.sizes), 1)
        levels = np.add.reduceat(self.row_means, np.cumsum(self.sizes) - self.sizes) / self.sizes
        self.row_means -= np.repeat(levels, self.sizes)

    def columns(self, span: slice) -> slice | Ints:
        """The flat positions of the measurements in a block along `column_axis`."""
        if len(self.shape) == 1:
            return span
        ranges = [np.arange(n) for n in self.shape]
        ranges[self.column_axis - 1] = np.arange(span.start, span.stop)
        return np.ravel_multi_index(np.ix_(*ranges), self.shape).ravel()

    def reader(self, axis: int, span: slice, centres: Floats | None) -> Reader:
        if axis == 0:
            whole = span.stop - span.start == len(self.codes)
            return Reader(self.members if whole else members(self.codes[span]), self.unit, centres)
        own = None if centres is None else centres[:, self.columns(span)]
        return Reader(self.members, self.unit, own)

    @property
    def _sweep_axis(self) -> int:
        return self.column_axis if self.is_wide else 0

    def _by_row(self, sums: Sums) -> Any:
        return np.concatenate([sums[key] for key in sorted(k for k in sums if k[0] == "rows")])

    def _survey(self, centres: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Group means, row means in group order, and column sums of squares, about `centres`."""
        axis = self._sweep_axis

        def task_for(span: slice) -> Task:
            keys = (span.start, None) if axis == 0 else (0, (span.start, span.stop))
            return partial(_survey_block, self.reader(axis, span, centres), keys)

        with np.errstate(all="ignore"):
            sums = self.source.fold(axis, task_for, "Checking data", at_least=64)
        row_means = self._by_row(sums)[self.order] / self.width
        means, squares = np.zeros((len(self.sizes), self.width)), np.empty(self.width)
        while sums:
            (kind, span), value = sums.popitem()
            if kind != "rows":
                columns = slice(None) if span is None else self.columns(slice(*span))
                (squares if kind == "squares" else means[kind])[columns] = value
        means /= np.maximum(self.sizes, 1)[:, None]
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
        return np.asarray(np.einsum("it,it->t", self.means, self.means) + self.variances)

    def rounding_noise(self, leverage: Floats, rank: int) -> float:
        """The variance that rounding alone can leave in the projection of a subject."""
        arithmetic = (32 * _EPS) ** 2 * self.sizes.max() * self.width / rank
        stored = self.input_eps**2 / 4 / len(self.sizes)
        return float((arithmetic + stored) * np.einsum("t,t->", leverage, self.mean_squares))
