"""Convert Polars, Arrow, xarray, dicts and masked arrays to pandas, with any missing values.

None of those libraries is imported: their objects are recognized by their attributes.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrow import with_pandas_types
from hdrm._io.labels.factors import sorted_categorical
from hdrm._io.labels.matching import order_like
from hdrm._utils.arrays import is_sparse
from hdrm._utils.errors import HDRMError


def _comes_from(data: Any, library: str) -> bool:
    return type(data).__module__.partition(".")[0] == library


def is_data_array(data: Any) -> bool:
    """Whether it is an xarray.DataArray."""
    # A DataFrame would look among its columns, which fails in pandas 2.1 for some Arrow types.
    if isinstance(data, pd.DataFrame):
        return False
    return all(hasattr(data, name) for name in ("dims", "coords", "variable", "isel"))


def is_mapping(data: Any) -> bool:
    """Whether it is a Mapping other than a sparse DOK matrix, which subclasses dict."""
    return isinstance(data, Mapping) and not is_sparse(data)


def has_row_labels(data: Any) -> bool:
    """Whether the data came with row labels. Polars and Arrow data never does."""
    if is_data_array(data):
        return data.ndim > 0 and data.dims[0] in data.indexes
    return isinstance(data, (pd.Series, pd.DataFrame)) or is_mapping(data)


def in_native_byte_order(data: Any) -> Any:
    """Convert a byte-swapped array, as from a FITS file, since pandas cannot hash it."""
    if isinstance(data, np.ndarray) and not data.dtype.isnative:
        return data.astype(data.dtype.newbyteorder("="))
    return data


def _polars_values(column: Any) -> Any:
    """A Polars Series as an array for pandas. Polars' own conversion would need pyarrow."""
    dtype = column.dtype
    is_128_bits = type(dtype).__name__ in ("Int128", "UInt128")
    if is_128_bits and (column.cast(int, strict=False).null_count() == column.null_count()):
        # NumPy has no such integers, but these all fit into 64 bits.
        return _polars_values(column.cast(int))
    if is_128_bits or dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    if dtype.is_integer() and column.null_count():
        # As floats with NaN, long ids would lose their last digits.
        integers = column.fill_null(0).to_numpy().copy()
        is_missing = column.is_null().to_numpy().copy()
        return pd.arrays.IntegerArray(integers, is_missing)
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), dtype.categories.to_list(), ordered=True)
    if type(dtype).__name__ == "Categorical":
        return sorted_categorical(pd.Series(column.to_numpy()))
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone)
    return column.to_numpy()


def _polars_column(column: Any) -> pd.Series:
    return pd.Series(_polars_values(column), name=column.name or None)


def _from_polars(data: Any) -> pd.Series | pd.DataFrame:
    if hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "get_columns"):
        return _polars_column(data)
    return pd.DataFrame({column.name: _polars_column(column) for column in data.get_columns()})


def _from_arrow(data: Any) -> Any:
    if not hasattr(data, "column_names"):
        return pd.Series(pd.arrays.ArrowExtensionArray(data))
    # Read from a file before pandas has registered its Arrow types, periods are plain integers and
    # intervals are structs. Only the default conversion restores them.
    extensions = [(field.metadata or {}).get(b"ARROW:extension:name", b"") for field in data.schema]
    if any(name.startswith(b"pandas.") for name in extensions):
        return data.to_pandas()
    return data.to_pandas(types_mapper=pd.ArrowDtype)


def _from_data_array(array: Any) -> pd.Series | pd.DataFrame:
    labels = [array.indexes.get(dimension) for dimension in array.dims]
    if array.ndim == 2:
        return pd.DataFrame(array.to_numpy(), *labels)
    is_categorical = isinstance(array.dtype, pd.CategoricalDtype)
    values = array.variable.data if is_categorical else array.to_numpy()
    return pd.Series(values, labels[0], name=array.name)


def to_pandas(data: Any) -> Any:
    """A Series or a DataFrame where `data` has names or labels; anything else passes through."""
    if _comes_from(data, "polars"):
        return _from_polars(data)
    if _comes_from(data, "pyarrow") and hasattr(data, "to_pandas"):
        data = _from_arrow(data)
    elif is_data_array(data) and data.ndim in (1, 2):
        data = _from_data_array(data)
    return with_pandas_types(data)


def as_column(data: Any) -> Any:
    """Like `to_pandas`, but a dict becomes a Series, and masked entries become None."""
    if is_mapping(data):
        return pd.Series(list(data.values()), index=pd.Index(list(data)))
    if not np.ma.isMaskedArray(data):
        return to_pandas(data)
    plain = np.ma.getdata(data)
    if np.ma.is_masked(data):
        plain = plain.astype(object)
        plain[data.mask] = None
    return plain


def _is_row(entry: Any) -> bool:
    return np.ndim(to_pandas(entry)) > 0 or is_mapping(entry)


def as_labelled_numbers(data: Any) -> Any:
    """As `as_column`, for contrasts, means and the like, which may also be nested dicts."""
    if is_mapping(data) and any(map(_is_row, data.values())):
        return _stack_rows(list(data.values()), pd.Index(list(data)))
    if isinstance(data, (list, tuple)) and data and all(map(has_row_labels, data)):
        return _stack_rows(list(data), None)
    converted = as_column(data)
    is_polars_frame = isinstance(converted, pd.DataFrame) and _comes_from(data, "polars")
    # Polars makes up these names for the columns of a plain matrix, so they are no labels.
    if is_polars_frame and all(re.fullmatch(r"column_\d+", name) for name in converted.columns):
        return converted.set_axis(range(converted.shape[1]), axis=1)
    return converted


def _stack_rows(rows: list[Any], index: pd.Index | None) -> pd.DataFrame:
    """One row per vector, in the order of the first one's labels."""
    series = [pd.Series(as_column(row)) for row in rows]
    labels = series[0].index
    ordered = [row.iloc[order_like(row.index, labels, f"row {i}")] for i, row in enumerate(series)]
    if any(len(row) != len(labels) for row in ordered):
        raise HDRMError("The rows differ in length. Give each the same entries.")
    return pd.DataFrame(np.array([row.to_numpy() for row in ordered]), index, labels)


def as_frame(data: Any) -> pd.DataFrame:
    """A long table, from any library's frame, xarray data, a record array or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        frame: pd.DataFrame = with_pandas_types(data)
        return frame
    if hasattr(data, "data_vars") or (is_data_array(data) and data.name is not None):
        return as_frame(data.to_dataframe().reset_index())
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_frame(pd.DataFrame(data.to_pandas()))
    if names := getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in names}
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: _table_column(column) for name, column in data.items()})
        except ValueError as error:
            raise HDRMError(f"The columns do not form a table: {error}.") from error
    raise HDRMError(f"data must be a pandas or Polars DataFrame; got {type(data).__name__}.")


def _table_column(column: Any) -> Any:
    """One entry of a dict of columns, as `pandas.DataFrame` should get it."""
    column = in_native_byte_order(column)
    if np.ma.isMaskedArray(column) and column.dtype.kind == "f":
        return column.filled(np.nan)
    converted = as_column(column)
    if isinstance(converted, pd.Series) and not has_row_labels(column):
        # pandas would align the other columns with the index that the conversion made up.
        return converted.array
    return converted
