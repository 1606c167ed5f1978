"""Block-diagonal matrices with one block for each cluster: the [·] of the methods page.

Such a matrix is held as its *entries*: those of one block after another, on the last axis of an
array. Without clusters every block has one entry, so that the entries are the diagonal. For
symmetric matrices, tr(AB) is the dot product of their entries. Leading axes broadcast.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from hdrm._utils.arrays import transposed
from hdrm._utils.options import Floats, Ints


def _joined(parts: list[Floats], axis: int) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)


def _flat(stack: Floats) -> Floats:
    """From (..., clusters, size, size) to (..., entries)."""
    return stack.reshape(*stack.shape[:-3], -1)


class Blocks:
    """The shape of such matrices. `sizes` is ascending, so that equal blocks form a few stacks."""

    def __init__(self, sizes: Ints) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self.n_rows = int(sizes.sum())
        self._entry_starts = np.cumsum(sizes**2) - sizes**2
        changes = np.flatnonzero(np.diff(sizes)) + 1
        self._runs = [
            (first, stop - first, int(sizes[first]))
            for first, stop in pairwise([0, *changes.tolist(), len(sizes)])
        ]

    @classmethod
    def diagonal(cls, n_rows: int) -> Blocks:
        return cls(np.ones(n_rows, int))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def is_diagonal(self) -> bool:
        return self.n_rows == len(self)

    def _stacks(self, entries: Floats) -> Iterator[Floats]:
        """For each size, (..., clusters, size, size)."""
        for first, n_blocks, size in self._runs:
            start = self._entry_starts[first]
            of_run = entries[..., start : start + n_blocks * size**2]
            yield of_run.reshape(*entries.shape[:-1], n_blocks, size, size)

    def _strips(self, columns: Floats) -> Iterator[Floats]:
        """From (..., rows, columns) to (..., clusters, size, columns) for each size."""
        for first, n_blocks, size in self._runs:
            start = self.starts[first]
            of_run = columns[..., start : start + n_blocks * size, :]
            yield of_run.reshape(*columns.shape[:-2], n_blocks, size, columns.shape[-1])

    def of(self, left: Floats, right: Floats) -> Floats:
        """[left right'], for two arrays of (..., rows, columns)."""
        if self.is_diagonal:
            return np.einsum("...jt,...jt->...j", left, right)
        pairs = zip(self._strips(left), self._strips(right), strict=True)
        return _joined([_flat(one @ transposed(other)) for one, other in pairs], -1)

    def times(self, entries: Floats, columns: Floats) -> Floats:
        """The matrix times (..., rows, columns)."""
        if self.is_diagonal:
            return entries[..., None] * columns
        pairs = zip(self._stacks(entries), self._strips(columns), strict=True)
        products = (stack @ strip for stack, strip in pairs)
        return _joined(
            [part.reshape(*part.shape[:-3], -1, part.shape[-1]) for part in products], -2
        )

    def product(self, left: Floats, right: Floats) -> Floats:
        if self.is_diagonal:
            return left * right
        pairs = zip(self._stacks(left), self._stacks(right), strict=True)
        return _joined([_flat(one @ other) for one, other in pairs], -1)

    def congruent(self, outer: Floats, inner: Floats) -> Floats:
        """outer · inner · outer."""
        return self.product(outer, self.product(inner, outer))

    def symmetric(self, entries: Floats) -> Floats:
        """The mean of a matrix and its transpose."""
        if self.is_diagonal:
            return entries
        return _joined(
            [_flat(stack + transposed(stack)) / 2 for stack in self._stacks(entries)], -1
        )

    def on_eigenvalues(self, function: Callable[[Floats], Floats], symmetric: Floats) -> Floats:
        """A function of a symmetric matrix, such as its square root."""
        if self.is_diagonal:
            return function(symmetric)
        parts = []
        for stack in self._stacks(symmetric):
            values, vectors = np.linalg.eigh(stack)
            parts.append(_flat((vectors * function(values)[..., None, :]) @ transposed(vectors)))
        return _joined(parts, -1)

    @cached_property
    def identity(self) -> Floats:
        return np.concatenate([np.tile(np.eye(size).ravel(), n) for _, n, size in self._runs])

    @cached_property
    def row_of_entry(self) -> Ints:
        return np.arange(self.n_rows).repeat(self.sizes.repeat(self.sizes))

    def trace(self, entries: Floats) -> Floats:
        return np.asarray(entries @ self.identity)

    def sum_entries(self, entries: Floats) -> Floats:
        """From (..., entries) to (..., clusters)."""
        return entries if self.is_diagonal else np.add.reduceat(entries, self._entry_starts, -1)

    def sum_rows(self, values: Floats, axis: int = 0) -> Floats:
        """Sum over the rows of each cluster, which lie along `axis`."""
        return values if self.is_diagonal else np.add.reduceat(values, self.starts, axis)
