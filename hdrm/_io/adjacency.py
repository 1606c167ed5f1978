"""Read ``adjacency=``: for each factor named, a line, a cycle, None, a matrix or a mesh."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_labelled_numbers, is_mapping
from hdrm._io.labels import neighbours
from hdrm._io.labels.factors import Factor, Ordering, holds_numbers
from hdrm._io.labels.matching import is_default, match
from hdrm._io.labels.neighbours import Arrangement, Neighbours
from hdrm._io.labels.order import came_unordered, order_of
from hdrm._io.mne.vertices import is_source_space, source_space_pairs
from hdrm._io.numbers import finite_array
from hdrm._utils.arrays import is_sparse
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Ints

_ONE_EACH = (
    "Give each factor its own adjacency, not one for several as from mne.stats.combine_adjacency: "
    "hdrm combines them, and times and frequencies need none."
)


def _bare_channel_names(names: pd.Index) -> pd.Index:
    """MNE's templates have "MEG0113" for "MEG 0113", and "MLC11" for CTF's "MLC11-2908"."""
    return pd.Index([re.sub(r"\s|-\d{3,}$|_v$", "", str(name)) for name in names])


def _rows_of_levels(labels: pd.Index | None, factor: Factor, what: str) -> Ints | None:
    """Each level's row or column in a labelled matrix; None if the labels cannot be used."""
    if labels is None or is_default(labels):
        return None
    matched = match(labels, factor.levels)
    if matched.shares_nothing and matched.has_plain_side:
        return None
    if not matched.is_complete:
        bare = match(_bare_channel_names(labels), _bare_channel_names(factor.levels))
        if bare.is_complete and bare.wanted.is_unique:
            return bare.positions
    return matched.require_all(what)


def _check_position(factor: Factor, pairs: Ints, what: str) -> Diagnostic | None:
    """Warn if an unlabelled matrix is matched to levels whose order the user did not choose."""
    order = order_of(factor)
    n_levels = len(factor)
    is_natural = order.reading is not None and (order.sequence == np.arange(n_levels)).all()
    is_disputed = factor.ordering is Ordering.DISPUTED
    if not came_unordered(factor) or (is_natural and not is_disputed):
        return None
    edges = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1)
    # The order does not matter if no levels are adjacent, or if all are.
    if len(np.unique(edges, axis=0)) in (0, n_levels * (n_levels - 1) // 2):
        return None
    how = "came in several orders" if is_disputed else "are sorted"
    return data_warning(
        "matched_by_position",
        f"{what} has no labels, and the levels of {factor.name!r} {how}, so its rows were taken "
        f"for {listing(factor.levels)}. If it has another order, pass it as (matrix, names), or as "
        "a DataFrame with the names.",
    )


def _refuse_distances(entries: Any, n_pairs: int, n_levels: int, what: str) -> None:
    is_full = n_pairs >= n_levels * (n_levels - 1)
    if (entries < 0).any() or (is_full and len(set(entries) - {0}) > 2):
        raise HDRMError(
            f"{what} looks like distances or correlations. It must be non-zero for neighbours "
            "only, as `distances < radius` is."
        )


def _wrong_shape(factor: Factor, shape: tuple[int, int], what: str) -> HDRMError:
    message = (
        f"{what} has shape {shape}, but {factor.name!r} has {len(factor):,} levels. Give it a row "
        "and a column for each, in the order of design.levels, or pass a labelled DataFrame."
    )
    if factor.name == "vertex":
        message += " For source estimates, pass the SourceSpaces itself, which may have more."
    if shape[0] == shape[1] and shape[0] % len(factor) == 0:
        message += f" {_ONE_EACH}"
    return HDRMError(message)


def _from_matrix(factor: Factor, given: Any, what: str) -> Neighbours:
    """From a dense, sparse or labelled matrix, or from a pair of a matrix and its names."""
    from scipy import sparse

    row_labels: pd.Index | None = None
    column_labels: pd.Index | None = None
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        # MNE's find_ch_adjacency returns the matrix with the names of its channels.
        row_labels = column_labels = pd.Index(given[1])
        given = given[0]
    given = as_labelled_numbers(given)
    if isinstance(given, pd.DataFrame):
        column_labels = given.columns
        row_labels = given.columns if is_default(given.index) else given.index
    entries = given if is_sparse(given) else finite_array(what, given)
    if entries.ndim != 2:
        raise HDRMError(
            f"{what} must be 'line', 'cycle', None or a matrix; got shape {entries.shape}."
        )
    if row_labels is not None and len(row_labels) != entries.shape[0]:
        raise HDRMError(f"{what} has shape {entries.shape}, but {len(row_labels):,} names.")
    matrix: Any = sparse.csr_array(entries)
    rows = _rows_of_levels(row_labels, factor, what)
    columns = _rows_of_levels(column_labels, factor, what)
    matrix = matrix if rows is None else matrix[rows]
    matrix = matrix if columns is None else matrix[:, columns]
    if matrix.shape != (len(factor),) * 2:
        raise _wrong_shape(factor, matrix.shape, what)
    pairs = np.column_stack(matrix.nonzero())
    _refuse_distances(finite_array(what, matrix.data), len(pairs), len(factor), what)
    is_bare = rows is None or columns is None
    warning = _check_position(factor, pairs, what) if is_bare else None
    return neighbours.by_matrix(factor, pairs, warning)


def _neighbours(factor: Factor, given: Any) -> Neighbours:
    what = f"adjacency[{factor.name!r}]"
    if given is None or given is False:
        return neighbours.as_stated(factor, Arrangement.UNORDERED)
    if is_source_space(given):
        return neighbours.by_matrix(factor, source_space_pairs(given, factor, what), None)
    if not isinstance(given, str):
        return _from_matrix(factor, given, what)
    if given not in ("line", "cycle"):
        raise HDRMError(f"{what} must be 'line', 'cycle', None or a matrix; got {given!r}.")
    return neighbours.as_stated(factor, Arrangement(given))


def _among_groups(factor: Factor) -> Neighbours:
    """No subject passes from one group to the next, so only a grid of numbers forms a line."""
    if factor.ordering is Ordering.STATED and holds_numbers(factor):
        return neighbours.as_stated(factor, Arrangement.LINE)
    words = f"none in {factor.name}, whose levels are separate groups"
    return replace(neighbours.as_stated(factor, Arrangement.UNORDERED), words=words)


def read_adjacency(
    adjacency: Any, factors: list[Factor], between: Collection[Factor] = ()
) -> list[Neighbours]:
    """The neighbours among each factor's levels: as `adjacency` says, or else as its labels do.

    Those of the factors that lie `between` subjects have none by default, unless they are a grid.
    """
    names = [factor.name for factor in factors]
    if adjacency is not None and not is_mapping(adjacency):
        if len(factors) > 1:
            raise HDRMError(
                f"adjacency must be a dict from any of {listing(names)} to 'line', 'cycle', None "
                f"or a matrix. {_ONE_EACH}"
            )
        adjacency = {names[0]: adjacency}
    given = dict(adjacency or {})
    if unknown := [name for name in given if name not in names]:
        message = (
            f"adjacency names {listing(unknown)}, but the locations run over {listing(names)}."
        )
        if any(isinstance(name, tuple) for name in unknown):
            message += f" {_ONE_EACH}"
        raise HDRMError(message)
    return [
        _neighbours(factor, given[factor.name])
        if factor.name in given
        else (_among_groups if factor in between else neighbours.by_labels)(factor)
        for factor in factors
    ]
