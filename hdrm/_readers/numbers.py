"""Numeric arguments, such as contrasts and means, in the order of a design."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import is_sparse
from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._labels.layout import Layout
from hdrm._labels.matching import is_default, match, order_of_entries
from hdrm._readers.containers import as_labelled_numbers, is_data_array


def finite_array(name: str, values: Any) -> Floats:
    """A dense copy in float64, or an error about the argument `name`."""
    if is_sparse(values):
        require_memory(math.prod(values.shape), f"{name}, as a dense array,", "Pass a smaller one.")
        values = values.toarray()
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise HDRMError(f"{name} must hold real numbers: {error}.") from None
    if not np.isfinite(array).all() or np.ma.is_masked(values):
        raise HDRMError(f"{name} contains NaN, masked or infinite entries.")
    return array


def vector_for(name: str, given: Any, labels: pd.Index) -> Floats:
    """Numbers in the order of `labels` if they carry labels, and else as they are."""
    given = as_labelled_numbers(given)
    numbers = finite_array(name, given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        return numbers[order_of_entries(given.index, labels, name), 0]
    if not isinstance(given, pd.Series):
        return numbers
    return numbers[order_of_entries(given.index, labels, name)]


def _names_groups(labels: pd.Index, layout: Layout) -> bool:
    if not layout.between or is_default(labels) or len(labels) != layout.n_groups:
        return False
    within = labels.name in [factor.name for factor in layout.within]
    return not within and match(labels, layout.groups).is_complete


def means_for(name: str, given: Any, layout: Layout) -> Floats:
    """Something that holds or broadcasts to groups by measurements, with its labels matched."""
    if is_data_array(given) and (
        given.ndim > 2 or set(given.dims) <= {f.name for f in layout.within}
    ):
        given = given.to_series()
    given = as_labelled_numbers(given)
    if isinstance(given, pd.DataFrame):
        if _names_groups(given.columns, layout) and not _names_groups(given.index, layout):
            given = given.T
        table = finite_array(name, given)
        if layout.between and len(table) > 1:
            table = table[order_of_entries(given.index, layout.groups, name)]
        if table.shape[1] > 1:
            table = table[:, order_of_entries(given.columns, layout.measurements(), name)]
        return table
    if not isinstance(given, pd.Series) or layout.dimensions:
        return finite_array(name, given)
    if _names_groups(given.index, layout):
        return vector_for(name, given, layout.groups)[:, None]
    if len(given) == layout.width and given.index.nlevels <= len(layout.within):
        return vector_for(name, given, layout.measurements())
    if not layout.between and given.index.nlevels > len(layout.within):
        given = given.droplevel(0)
    cells = vector_for(name, given, layout.cells())
    return (
        cells.reshape(layout.n_groups, -1)
        if cells.size == layout.n_groups * layout.width
        else cells
    )


def square_for(name: str, given: Any, labels: pd.Index) -> Floats:
    """A matrix with `labels` along both sides."""
    given = as_labelled_numbers(given)
    matrix = finite_array(name, given)
    if not isinstance(given, pd.DataFrame):
        return matrix
    # A frame without row labels, as Polars makes them, has its rows in the order of its columns.
    sides = given.columns if is_default(given.index) else given.index, given.columns
    rows, columns = (order_of_entries(side, labels, name) for side in sides)
    return matrix[rows][:, columns]
