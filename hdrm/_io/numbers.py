"""Numeric arguments, such as contrasts and means, in the order of a design."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_labelled_numbers, is_data_array
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.matching import is_default, match, order_of_entries
from hdrm._utils.arrays import is_sparse, require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats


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
    if isinstance(given, pd.Series):
        return numbers[order_of_entries(given.index, labels, name)]
    return numbers


def _names_groups(labels: pd.Index, layout: Layout) -> bool:
    """Whether these are the labels of the groups, and not of a within factor that has the same."""
    if not layout.between or is_default(labels) or len(labels) != layout.n_groups:
        return False
    names_within_factor = labels.name in [factor.name for factor in layout.within]
    return not names_within_factor and match(labels, layout.groups).is_complete


def _means_from_frame(name: str, frame: pd.DataFrame, layout: Layout) -> Floats:
    """(groups, measurements), of which either may be 1. The groups may lie along the columns."""
    if _names_groups(frame.columns, layout) and not _names_groups(frame.index, layout):
        frame = frame.T
    means = finite_array(name, frame)
    if layout.between and len(means) > 1:
        means = means[order_of_entries(frame.index, layout.groups, name)]
    if means.shape[1] > 1:
        means = means[:, order_of_entries(frame.columns, layout.measurements(), name)]
    return means


def _means_from_series(name: str, series: pd.Series, layout: Layout) -> Floats:
    """(groups, 1), (measurements,) or (groups, measurements), by what the labels name."""
    if _names_groups(series.index, layout):
        return vector_for(name, series, layout.groups)[:, None]
    has_group_level = series.index.nlevels > len(layout.within)
    if len(series) == layout.width and not has_group_level:
        return vector_for(name, series, layout.measurements())
    if has_group_level and not layout.between:
        # The cells of a single group have no label for it.
        series = series.droplevel(0)
    means = vector_for(name, series, layout.cells())
    if means.size != layout.n_groups * layout.width:
        return means
    return means.reshape(layout.n_groups, -1)


def means_for(name: str, given: Any, layout: Layout) -> Floats:
    """Means that are or broadcast to (groups, measurements), with their labels matched.

    The caller checks the shape.
    """
    if is_data_array(given):
        within_names = {factor.name for factor in layout.within}
        # Otherwise it has the groups along one dimension, and converts to a Series or a frame.
        if given.ndim > 2 or set(given.dims) <= within_names:
            given = given.to_series()
    given = as_labelled_numbers(given)
    if isinstance(given, pd.DataFrame):
        return _means_from_frame(name, given, layout)
    if isinstance(given, pd.Series) and not layout.dimensions:
        return _means_from_series(name, given, layout)
    return finite_array(name, given)


def square_for(name: str, given: Any, labels: pd.Index) -> Floats:
    """A matrix with `labels` along both sides."""
    given = as_labelled_numbers(given)
    matrix = finite_array(name, given)
    if not isinstance(given, pd.DataFrame):
        return matrix
    # A frame without row labels, as Polars makes them, has its rows in the order of its columns.
    row_labels = given.columns if is_default(given.index) else given.index
    rows = order_of_entries(row_labels, labels, name)
    columns = order_of_entries(given.columns, labels, name)
    return matrix[rows][:, columns]
