"""Read ``adjacency=``: dense, sparse or labelled matrices, one for each factor named."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Ints
from hdrm._labels.factors import Factor
from hdrm._labels.matching import is_default, match
from hdrm._readers.containers import as_labelled_numbers, is_mapping
from hdrm._readers.numbers import finite_array


def _in_order(labels: pd.Index | None, factor: Factor, what: str) -> Ints | slice:
    if labels is None or is_default(labels):
        return slice(None)
    found = match(labels, factor.levels)
    if found.shares_nothing and found.has_plain_side:
        return slice(None)
    return found.require_all(what)


def _pairs(factor: Factor, given: Any) -> Ints:
    from scipy import sparse

    what = f"adjacency[{factor.name!r}]"
    sides: list[Any] = [None, None]
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        # MNE's find_ch_adjacency returns the matrix with the names of its channels.
        given, sides = given[0], [pd.Index(given[1])] * 2
    given = as_labelled_numbers(given)
    if isinstance(given, pd.DataFrame):
        sides = [given.columns if is_default(given.index) else given.index, given.columns]
    dense = None if sparse.issparse(given) else finite_array(what, given)
    if np.ndim(given) != 2:
        raise HDRMError(f"{what} must be a matrix; got shape {np.shape(given)}.")
    matrix: Any = sparse.csr_array(given if dense is None else dense)
    rows, columns = (_in_order(side, factor, what) for side in sides)
    matrix = matrix[rows][:, columns]
    if matrix.shape != (len(factor),) * 2:
        raise HDRMError(
            f"{what} has shape {matrix.shape}, but {factor.name!r} has {len(factor):,} levels. "
            "Give it a row and a column for each, in the order of design.levels, or pass a "
            "labelled DataFrame."
        )
    pairs, entries = np.column_stack(matrix.nonzero()), finite_array(what, matrix.data)
    if (entries < 0).any() or (
        len(pairs) >= len(factor) * (len(factor) - 1) and len(set(entries) - {0}) > 2
    ):
        raise HDRMError(
            f"{what} looks like distances or correlations. It must be non-zero for neighbours "
            "only, as `distances < radius` is."
        )
    return pairs


def read_adjacency(adjacency: Any, factors: list[Factor]) -> list[Ints | None]:
    """For each factor, the pairs of its levels that are neighbours; None if it is not named."""
    names = [factor.name for factor in factors]
    if adjacency is not None and not is_mapping(adjacency):
        if len(factors) > 1:
            raise HDRMError(f"adjacency must be a dict from one of {listing(names)} to its matrix.")
        adjacency = {names[0]: adjacency}
    given = dict(adjacency or {})
    if unknown := [name for name in given if name not in names]:
        raise HDRMError(
            f"adjacency names {listing(unknown)}, but the locations run over {listing(names)}."
        )
    return [
        _pairs(factor, given[factor.name]) if factor.name in given else None for factor in factors
    ]
