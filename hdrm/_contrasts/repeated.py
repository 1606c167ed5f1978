"""Find the matrix that a user's larger one repeats at every location."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.operators import project
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import cell_labels
from hdrm._utils.arrays import is_sparse, require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Ints


def _columns_by_location(factors: tuple[Factor, ...], over: list[str]) -> Ints:
    """The numbers of the factors' cells, as (locations, cells at one location)."""
    shape = [len(factor) for factor in factors]
    axes = [axis for axis, factor in enumerate(factors) if factor.name in over]
    grid = np.arange(math.prod(shape)).reshape(shape)
    n_locations = math.prod(shape[axis] for axis in axes)
    return np.moveaxis(grid, axes, range(len(axes))).reshape(n_locations, -1)


def _repeated_block(matrix: ContrastMatrix, columns: Ints) -> ContrastMatrix | None:
    """The matrix at the first location, if `matrix` states just that at every one; else None.

    `columns` is (locations, cells at one location). The rows may be stated differently from one
    location to the next, so it is the projections that are compared, on a random vector.
    """
    entries = matrix.entries[:, columns[0]]
    nonzero_rows = np.flatnonzero(np.asarray(abs(entries).sum(axis=1)))
    entries = entries[nonzero_rows]
    # A dense copy, and the three that projecting it takes.
    require_memory(4 * math.prod(entries.shape), "Splitting the matrix by location", "Use a term.")
    if not len(nonzero_rows):
        return None
    if is_sparse(entries):
        entries = entries.toarray()
    block = ContrastMatrix(entries, pd.RangeIndex(len(nonzero_rows)), None, matrix.eps)

    probe = np.random.default_rng(0).standard_normal(columns.size)
    at_once = project(matrix.projection, probe)[columns]
    by_location = project(block.projection, probe[columns])
    return block if np.abs(at_once - by_location).max() < matrix.tolerance else None


def _subsets_from_largest(factors: tuple[Factor, ...]) -> Iterator[list[str]]:
    names = [factor.name for factor in factors]
    for size in range(len(names), 0, -1):
        yield from map(list, combinations(names, size))


def at_one_location(
    matrix: ContrastMatrix,
    between: tuple[Factor, ...],
    within: tuple[Factor, ...],
    over: list[str] | None,
) -> tuple[ContrastMatrix, list[str]]:
    """The matrix for one location, and the names of the factors that give the locations.

    `matrix` has a column for each cell of `between` and `within`. If `over` names the locations,
    it may also be the one for a single location already. If not, they lie along as many within
    factors as the matrix allows.
    """
    factors = between + within
    n_columns = matrix.entries.shape[1]
    if over is not None:
        n_cells_at_location = math.prod(
            len(factor) for factor in factors if factor.name not in over
        )
        if n_columns == n_cells_at_location:
            return matrix, over
    if n_columns == math.prod(map(len, factors)):
        matrix = matrix.ordered_as(cell_labels(factors), "the matrix")
        candidates = _subsets_from_largest(within) if over is None else [over]
        for names in candidates:
            block = _repeated_block(matrix, _columns_by_location(factors, names))
            if block is not None:
                return block, names
    raise HDRMError(
        "locate needs a matrix that states the same hypothesis at every location. Name the "
        "locations in over=, and give the matrix a column for each level of the other within "
        "factors."
    )
