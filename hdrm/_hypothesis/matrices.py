"""Check a user's matrix, and match its labels to the design's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import is_sparse
from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.operators import squared_norms
from hdrm._hypothesis.projections import Companion, SparseProjection
from hdrm._labels.matching import order_of_entries
from hdrm._readers.columns import precision
from hdrm._readers.containers import as_labelled_numbers, is_data_array
from hdrm._readers.numbers import finite_array

_EPS = float(np.finfo(np.float64).eps)
# A sparse matrix with no more entries than this is treated as dense.
_SMALL = 250_000


@dataclass(frozen=True, eq=False)
class ContrastMatrix:
    """A private copy of a matrix H, with the labels and the precision it came with."""

    entries: Any
    row_labels: pd.Index
    column_labels: pd.Index | None = None
    eps: float = _EPS

    @classmethod
    def read(cls, name: str, matrix: Any) -> ContrastMatrix:
        if is_data_array(matrix) and matrix.ndim > 2:
            raise HDRMError(f"{name} must be a matrix; stack the dimensions of the DataArray.")
        matrix = as_labelled_numbers(matrix)
        if isinstance(matrix, pd.Series):
            matrix = matrix.to_frame().T
        dtypes = (
            matrix.dtypes if isinstance(matrix, pd.DataFrame) else [getattr(matrix, "dtype", 0)]
        )
        eps = min(max(precision(dtypes), _EPS), float(np.finfo(np.float32).eps))
        entries: Any
        if is_sparse(matrix):
            from scipy import sparse

            finite_array(name, matrix.tocoo().data)
            flat = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
            entries = sparse.csr_array(flat, dtype=np.float64, copy=True)
            entries.eliminate_zeros()
        else:
            entries = np.atleast_2d(finite_array(name, matrix))
        if entries.ndim != 2:
            raise HDRMError(f"{name} must be a matrix; got shape {entries.shape}.")
        if 0 in entries.shape or abs(entries).max() == 0:
            raise HDRMError(f"{name} has rank 0, so it states no hypothesis.")
        if isinstance(matrix, pd.DataFrame):
            return cls(entries, matrix.index.to_flat_index(), matrix.columns, eps)
        return cls(entries, pd.RangeIndex(entries.shape[0]), None, eps)

    def ordered_as(self, labels: pd.Index, what: str) -> ContrastMatrix:
        if self.column_labels is None:
            return self
        order = order_of_entries(self.column_labels, labels, what)
        return ContrastMatrix(self.entries[:, order], self.row_labels, None, self.eps)

    @cached_property
    def _row_weights(self) -> Floats:
        """Factors that give the rows unit length, so that their units cannot decide the rank.

        What rounding leaves of a zero row must not be blown up with them; it gets weight zero.
        """
        peak = abs(self.entries).max()
        norms = np.sqrt(squared_norms(self.entries / peak, 1))
        return 1 / peak / np.where(norms > 8 * self.eps * norms.max(), norms, np.inf)

    @cached_property
    def projection(self) -> Companion | SparseProjection:
        weights = self._row_weights
        rows, scale = self.entries[np.flatnonzero(weights)], weights[weights > 0, None]
        if not is_sparse(rows):
            return Companion(rows * scale, self.eps)
        if rows.shape[0] * rows.shape[1] <= _SMALL:
            return Companion(rows.toarray() * scale, self.eps)
        return SparseProjection(rows.multiply(scale))

    def solve(self, value: Floats) -> Floats | None:
        """H⁺ value, or None if no vector satisfies Hμ = value."""
        weights = self._row_weights
        solution = self.projection.solve((weights * value)[weights > 0])
        scale = np.where(weights > 0, weights, weights[weights > 0].min())
        misfit = np.abs(scale * (self.entries @ solution - value)).max()
        tolerance = max(1e-8, 100 * self.eps) * np.abs(scale * value).max()
        return solution if misfit <= tolerance else None
