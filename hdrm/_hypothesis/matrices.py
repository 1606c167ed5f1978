"""Check a user's matrix, and reduce it to the companion of its projection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._errors import HDRMError, listing, warn
from hdrm._hypothesis.operators import is_sparse, squared_norms
from hdrm._options import Floats
from hdrm._resources import require_memory
from hdrm._table.columns import is_default

_EPS = float(np.finfo(np.float64).eps)
_SMALL = 250_000


def finite_array(name: str, values: Any) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise HDRMError(f"{name} must hold real numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise HDRMError(f"{name} contains NaN or infinite entries.")
    return array


def label_order(given: pd.Index, expected: pd.Index, what: str) -> Any:
    """The positions that put labelled entries in the design's order.

    Labels that the design does not know are taken to be decoration, and position decides.
    """
    unlabelled = is_default(given) or given.nlevels != expected.nlevels
    if unlabelled or len(given) != len(expected) or not given.is_unique:
        return slice(None)
    order = given.get_indexer(expected)
    if (order >= 0).all():
        return order
    if (order >= 0).any():
        raise HDRMError(
            f"The labels of {what} match the design's only in part: {listing(expected[order < 0])} "
            "are absent. Correct them, or pass a plain array."
        )
    return slice(None)


def _dense_factors(block: Floats, eps: float) -> tuple[Floats, Floats]:
    """(L, B) with orthonormal rows L = B·block that span the block's rows."""
    m, n = block.shape
    require_memory(
        3 * m * n + 6 * min(m, n) ** 2,
        f"Projecting a {m:,} x {n:,} hypothesis matrix",
        "Use a named hypothesis or contrast, or pass project=False.",
    )
    left, singular, right = np.linalg.svd(block, full_matrices=False)
    rank = int((singular > singular[0] * max(1e-11, 20 * eps)).sum())
    if rank > 1 and (singular[1:rank] / singular[: rank - 1]).min() < 2e-3:
        warn(
            "Some rows of a hypothesis matrix are nearly, but not exactly, dependent, so they "
            f"count as separate constraints (rank {rank}). If its entries were rounded, give "
            "them in full, as 1/3 rather than 0.333."
        )
    return right[:rank] * block.any(axis=0), (left[:, :rank] / singular[:rank]).T


def _sparse_factors(matrix: Any, eps: float) -> tuple[Any, Any]:
    """As `_dense_factors`, for each set of rows that shares no column with the others."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    m = matrix.shape[0]
    graph = sparse.bmat([[None, matrix], [matrix.T, None]])
    n_components, component = connected_components(graph, directed=False)
    rows, columns = (np.argsort(part, kind="stable") for part in (component[:m], component[m:]))
    row_ends, column_ends = (
        np.cumsum([0, *np.bincount(part, minlength=n_components)])
        for part in (component[:m], component[m:])
    )
    ordered = matrix[rows][:, columns]
    solved: dict[tuple[Any, bytes], tuple[Floats, Floats]] = {}
    pairs = []
    for c in np.flatnonzero(np.diff(row_ends)):
        piece = ordered[row_ends[c] : row_ends[c + 1], column_ends[c] : column_ends[c + 1]]
        require_memory(
            4 * piece.shape[0] * piece.shape[1],
            f"Projecting {piece.shape[0]:,} linked rows of a sparse hypothesis matrix",
            "Use a named hypothesis or contrast, or pass project=False.",
        )
        block = piece.toarray()
        key = (block.shape, block.tobytes())
        if key not in solved:
            solved[key] = _dense_factors(block, eps)
        pairs.append(solved[key])
    companion, mixing = (
        sparse.csr_array(sparse.block_diag([sparse.coo_array(p[k]) for p in pairs])) for k in (0, 1)
    )
    used = columns[np.repeat(np.diff(row_ends) > 0, np.diff(column_ends))]
    shape = (companion.shape[0], matrix.shape[1])
    companion = sparse.csr_array((companion.data, used[companion.indices], companion.indptr), shape)
    return companion, mixing[:, np.argsort(rows)]


@dataclass(frozen=True, eq=False)
class ContrastMatrix:
    """A private copy of a matrix H, with the labels and the precision it came with."""

    entries: Any
    row_labels: pd.Index
    column_labels: pd.Index | None = None
    eps: float = _EPS

    @classmethod
    def read(cls, name: str, matrix: Any) -> ContrastMatrix:
        if isinstance(matrix, pd.Series):
            matrix = matrix.to_frame().T
        dtypes = (
            matrix.dtypes if isinstance(matrix, pd.DataFrame) else [getattr(matrix, "dtype", 0)]
        )
        eps = float(np.finfo(np.float32).eps) if any(t == np.float32 for t in dtypes) else _EPS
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
        order = label_order(self.column_labels, labels, what)
        return ContrastMatrix(self.entries[:, order], self.row_labels, None, self.eps)

    @cached_property
    def _factors(self) -> tuple[Any, Any, Floats]:
        """L, and the B and row weights D with L = B D H."""
        peak = abs(self.entries).max()
        norms = np.sqrt(squared_norms(self.entries / peak, 1))
        # Rows get equal length, so that a row's units cannot decide the rank. What is left of
        # a zero row after rounding must not be blown up with them.
        rows = np.flatnonzero(norms > 8 * self.eps * norms.max())
        weights = np.zeros(len(norms))
        weights[rows] = 1 / norms[rows] / peak
        kept, scale = self.entries[rows], weights[rows, None]
        if not is_sparse(kept):
            return *_dense_factors(kept * scale, self.eps), weights
        if kept.shape[0] * kept.shape[1] <= _SMALL:
            return *_dense_factors(kept.toarray() * scale, self.eps), weights
        return *_sparse_factors(kept.multiply(scale).tocsr(), self.eps), weights

    @property
    def companion(self) -> Any:
        """L with rank(H) orthonormal rows and L'L = H'(HH')⁺H."""
        return self._factors[0]

    def solve(self, value: Floats) -> Floats | None:
        """H⁺ value, or None if no vector satisfies Hμ = value."""
        companion, mixing, weights = self._factors
        solution = np.asarray(companion.T @ (mixing @ (weights * value)[weights > 0]))
        scale = np.where(weights > 0, weights, weights[weights > 0].min())
        misfit = np.abs(scale * (self.entries @ solution - value)).max()
        tolerance = max(1e-8, 100 * self.eps) * np.abs(scale * value).max()
        return solution if misfit <= tolerance else None
