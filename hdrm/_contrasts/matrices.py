"""Check a user's matrix, and match its labels to the design's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.operators import squared_norms
from hdrm._contrasts.projections import Companion, SparseProjection
from hdrm._io.columns import precision
from hdrm._io.containers import as_labelled_numbers, is_data_array
from hdrm._io.labels.matching import order_of_entries
from hdrm._io.numbers import finite_array
from hdrm._utils.arrays import is_sparse
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

_EPS = float(np.finfo(np.float64).eps)
_SINGLE_EPS = float(np.finfo(np.float32).eps)
# A sparse matrix with no more entries than this is treated as dense.
_SMALL = 250_000
# A row counts as zero if it is within so many rounding errors of the longest.
_ZERO_ROW_ROUNDINGS = 8


def _rounding_error(matrix: Any) -> float:
    """The relative error of the entries' type, kept between double and single precision's."""
    is_frame = isinstance(matrix, pd.DataFrame)
    dtypes = matrix.dtypes if is_frame else [getattr(matrix, "dtype", None)]
    return min(max(precision(dtypes), _EPS), _SINGLE_EPS)


def _copy_entries(name: str, matrix: Any) -> Any:
    """Finite doubles with at least two axes: a CSR array if `matrix` is sparse, else NumPy's."""
    if not is_sparse(matrix):
        return np.atleast_2d(finite_array(name, matrix))
    from scipy import sparse

    finite_array(name, matrix.tocoo().data)
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    entries = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    entries.eliminate_zeros()
    return entries


@dataclass(frozen=True, eq=False)
class ContrastMatrix:
    """A private copy of a matrix H, with the labels and the precision it came with.

    Attributes
    ----------
    entries : (rows, columns), dense or sparse
    column_labels
        None where the columns go by position, as they do once they are in the design's order.
    eps
        The relative rounding error of the entries.
    """

    entries: Any
    row_labels: pd.Index
    column_labels: pd.Index | None = None
    eps: float = _EPS

    @classmethod
    def read(cls, name: str, matrix: Any) -> ContrastMatrix:
        """Check and copy what the user passed as the argument `name`. A vector is one row."""
        if is_data_array(matrix) and matrix.ndim > 2:
            raise HDRMError(f"{name} must be a matrix; stack the dimensions of the DataArray.")
        matrix = as_labelled_numbers(matrix)
        if isinstance(matrix, pd.Series):
            matrix = matrix.to_frame().T
        eps = _rounding_error(matrix)
        entries = _copy_entries(name, matrix)
        if entries.ndim != 2:
            raise HDRMError(f"{name} must be a matrix; got shape {entries.shape}.")
        if 0 in entries.shape or abs(entries).max() == 0:
            raise HDRMError(f"{name} has rank 0, so it states no hypothesis.")
        if isinstance(matrix, pd.DataFrame):
            return cls(entries, matrix.index.to_flat_index(), matrix.columns, eps)
        return cls(entries, pd.RangeIndex(entries.shape[0]), None, eps)

    def ordered_as(self, labels: pd.Index, what: str) -> ContrastMatrix:
        """The matrix with its columns in the order of `labels`. Messages call it `what`."""
        if self.column_labels is None:
            return self
        order = order_of_entries(self.column_labels, labels, what)
        return ContrastMatrix(self.entries[:, order], self.row_labels, None, self.eps)

    @property
    def tolerance(self) -> float:
        """The relative error up to which two results of solving with H are the same."""
        return max(1e-8, 100 * self.eps)

    @cached_property
    def _row_weights(self) -> Floats:
        """Factors that give the rows unit length, so that their units cannot decide the rank.

        What rounding leaves of a zero row must not be blown up with them; it gets weight zero.
        """
        # Dividing by the largest entry keeps the squares within range.
        peak = abs(self.entries).max()
        norms = np.sqrt(squared_norms(self.entries / peak, 1))
        is_nonzero = norms > _ZERO_ROW_ROUNDINGS * self.eps * norms.max()
        return 1 / peak / np.where(is_nonzero, norms, np.inf)

    @property
    def projection(self) -> Companion | SparseProjection:
        """An operator L with L'L = H'(HH')⁺H. It is computed once, but warns at each use."""
        operator = self._projection
        if isinstance(operator, Companion) and operator.is_ill_conditioned:
            message = (
                "Some rows of a hypothesis matrix are nearly, but not exactly, dependent, so they "
                f"count as separate constraints (rank {operator.rank}). If its entries were "
                "rounded, give them in full, as 1/3 rather than 0.333."
            )
            warn(data_warning("dependent_rows", message))
        return operator

    @cached_property
    def _projection(self) -> Companion | SparseProjection:
        weights = self._row_weights
        rows = self.entries[np.flatnonzero(weights)]
        scale = weights[weights > 0, None]
        if not is_sparse(rows):
            return Companion(rows * scale, self.eps)
        if rows.shape[0] * rows.shape[1] <= _SMALL:
            return Companion(rows.toarray() * scale, self.eps)
        return SparseProjection(rows.multiply(scale))

    def solve(self, value: Floats) -> Floats | None:
        """H⁺ value, from (rows,) to (columns,), or None if no vector satisfies Hμ = value."""
        weights = self._row_weights
        is_nonzero = weights > 0
        solution = self.projection.solve((weights * value)[is_nonzero])
        # A zero row needs a zero value. It is judged on the scale of the longest row.
        scale = np.where(is_nonzero, weights, weights[is_nonzero].min())
        misfit = np.abs(scale * (self.entries @ solution - value)).max()
        return solution if misfit <= self.tolerance * np.abs(scale * value).max() else None
