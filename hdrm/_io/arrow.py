"""Give Arrow-backed data the types that pandas itself would use.

pandas can hold any Arrow type, but can filter, sort and hash only the common ones. pyarrow is
imported only once some data shows that it is installed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import sorted_categorical


def _needs_conversion(dtype: Any) -> bool:
    """True for all Arrow types but numbers, plain text and times of day, which work as they are."""
    if isinstance(dtype, pd.CategoricalDtype):
        return _needs_conversion(dtype.categories.dtype)
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    from pyarrow import types

    supported = (
        *(types.is_boolean, types.is_integer, types.is_float32, types.is_float64, types.is_decimal),
        *(types.is_string, types.is_large_string, types.is_time, types.is_null),
    )
    return not any(is_type(dtype.pyarrow_dtype) for is_type in supported)


def _from_dictionary(column: Any) -> pd.Categorical:
    """A dictionary-encoded ChunkedArray, each chunk of which has a dictionary of its own."""
    import pyarrow

    dictionaries = [chunk.dictionary for chunk in column.chunks]
    entries = _from_chunks(pyarrow.chunked_array(dictionaries, column.type.value_type))
    if column.type.ordered:
        categories = pd.Index(entries).dropna().unique()
        categorical = pd.Categorical(entries, categories, ordered=True)
    else:
        # An unordered dictionary lists its values by first appearance, which implies no order.
        categorical = sorted_categorical(pd.Series(entries))
    # For each row, its position in `entries`, or -1 for a null.
    positions = [np.arange(0)]
    start = 0
    for chunk in column.chunks:
        indices = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        positions.append(np.where(indices < 0, -1, start + indices))
        start += len(chunk.dictionary)
    return categorical.take(np.concatenate(positions), allow_fill=True)


def _from_chunks(column: Any) -> Any:
    """A ChunkedArray as an array of one of pandas' or NumPy's types."""
    from pyarrow import types

    if types.is_dictionary(column.type):
        return _from_dictionary(column)
    try:
        return column.to_pandas().array
    except (NotImplementedError, ValueError):
        # pyarrow cannot convert every type, or every value of it, but it can list them.
        return np.fromiter(column.to_pylist(), object, len(column))


def _converted(values: Any) -> Any:
    """A pandas array whose type needs conversion."""
    if isinstance(values, pd.Categorical):
        categories: Any = _converted_index(values.categories)
        return values.rename_categories(categories)
    return _from_chunks(values.__arrow_array__())


def _converted_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        if not any(_needs_conversion(level.dtype) for level in index.levels):
            return index
        levels: list[Any] = [_converted_index(level) for level in index.levels]
        return index.set_levels(levels)
    if not _needs_conversion(index.dtype):
        return index
    return as_index(pd.Series(_converted(index.array), name=index.name))


def as_index(labels: Any) -> pd.Index:
    """A copy of some labels. An Index has no half precision, so that becomes single precision."""
    if getattr(labels, "dtype", None) == np.float16:
        labels = labels.astype(np.float32)
    return pd.Index(labels, copy=True)


def with_pandas_types(data: Any) -> Any:
    """A frame, a Series, an Index or a pandas array, converted if needed. Others are unchanged."""
    if isinstance(data, pd.Index):
        return _converted_index(data)
    if isinstance(data, pd.api.extensions.ExtensionArray):
        return _converted(data) if _needs_conversion(data.dtype) else data
    if not isinstance(data, (pd.Series, pd.DataFrame)):
        return data
    axes: list[Any] = list(enumerate(data.axes))
    for axis, labels in axes:
        converted = _converted_index(labels)
        if converted is not labels:
            data = data.set_axis(converted, axis=axis)
    if isinstance(data, pd.Series):
        if not _needs_conversion(data.dtype):
            return data
        return pd.Series(_converted(data.array), data.index, name=data.name)
    if not any(map(_needs_conversion, set(data.dtypes))):
        return data
    # By number, since two columns may share a name.
    columns = {i: with_pandas_types(column.array) for i, (_, column) in enumerate(data.items())}
    return pd.DataFrame(columns, data.index).set_axis(data.columns, axis=1)
