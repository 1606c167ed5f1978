"""Arrays of any kind: sparse ones, and stores whose mask must not be lost."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._utils.options import Floats


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of SciPy's sparse formats, without importing those."""
    return hasattr(matrix, "tocsr")


def unmasked(block: Any) -> Any:
    """A plain array, with NaN where `block` is masked."""
    if not np.ma.is_masked(block):
        return np.asarray(block)
    can_hold_nan = block.dtype.kind in "fO"
    return block.astype(block.dtype if can_hold_nan else np.float64).filled(np.nan)


def in_memory(array: Any) -> Any:
    """All of an array as a NumPy one: dask's is computed, and any other store is sliced."""
    return unmasked(array.compute() if hasattr(array, "compute") else array[:])


def transposed(stack: Floats) -> Floats:
    """Each matrix of (..., rows, columns), as a view."""
    return stack.swapaxes(-1, -2)
