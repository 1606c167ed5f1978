"""Polars, Arrow, xarray, dicts and masked arrays as pandas objects, with their labels and gaps.

None of those libraries is imported: their objects are known by what they can do.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import is_sparse
from hdrm._ground.errors import HDRMError
from hdrm._labels.factors import factorize
from hdrm._labels.matching import order_like


def _comes_from(data: Any, library: str) -> bool:
    return type(data).__module__.partition(".")[0] == library


def is_data_array(data: Any) -> bool:
    return all(hasattr(data, name) for name in ("dims", "coords", "variable", "isel"))


def is_mapping(data: Any) -> bool:
    """Whether it is a dict or the like. A sparse DOK matrix is one to Python, but not here."""
    return isinstance(data, Mapping) and not is_sparse(data)


def has_row_labels(data: Any) -> bool:
    """Polars and Arrow have none, so the index that pandas gives their data means nothing."""
    if is_data_array(data):
        return data.ndim > 0 and data.dims[0] in data.indexes
    return isinstance(data, (pd.Series, pd.DataFrame)) or is_mapping(data)


def _polars_column(column: Any) -> pd.Series:
    dtype = column.dtype
    values: Any
    if dtype.is_nested():
        values = np.fromiter(column.to_list(), object, len(column))
    elif dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(
            column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy().copy()
        )
    elif type(dtype).__name__ == "Enum":
        values = pd.Categorical(column.to_numpy(), dtype.categories.to_list(), ordered=True)
    elif type(dtype).__name__ == "Categorical":
        # Its categories have no order, so they get the one that plain text would have.
        coded = factorize(column.name, pd.Series(column.to_numpy()))
        values = pd.Categorical.from_codes(coded.codes, coded.factor.levels)
    elif zone := getattr(dtype, "time_zone", None):
        values = pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def _unmasked(labels: Any) -> Any:
    if not np.ma.is_masked(labels):
        return np.ma.getdata(labels)
    plain = np.ma.getdata(labels).astype(object)
    plain[labels.mask] = None
    return plain


def to_pandas(data: Any) -> Any:
    """A Series or a DataFrame where `data` has names or labels; anything else passes through."""
    if _comes_from(data, "polars"):
        data = data.collect() if hasattr(data, "collect") else data
        if hasattr(data, "get_columns"):
            return pd.DataFrame(
                {column.name: _polars_column(column) for column in data.get_columns()}
            )
        return _polars_column(data)
    if _comes_from(data, "pyarrow") and hasattr(data, "to_pandas"):
        if hasattr(data, "column_names"):
            return data.to_pandas(types_mapper=pd.ArrowDtype)
        return pd.Series(pd.arrays.ArrowExtensionArray(data))
    if is_data_array(data) and data.ndim in (1, 2):
        axes = [data.indexes.get(dimension) for dimension in data.dims]
        if data.ndim == 2:
            return pd.DataFrame(data.to_numpy(), *axes)
        return pd.Series(
            data.variable.data if isinstance(data.dtype, pd.CategoricalDtype) else data.to_numpy(),
            axes[0],
            name=data.name,
        )
    return data


def as_column(data: Any) -> Any:
    """As `to_pandas`, for labels: a dict has its keys as the index, and a mask hides entries."""
    if is_mapping(data):
        return pd.Series(list(data.values()), index=pd.Index(list(data)))
    return _unmasked(data) if np.ma.isMaskedArray(data) else to_pandas(data)


def as_labelled_numbers(data: Any) -> Any:
    """As `as_column`, for contrasts, means and the like, which may also be nested dicts."""
    if is_mapping(data) and any(
        np.ndim(to_pandas(row)) or is_mapping(row) for row in data.values()
    ):
        return stack_rows(list(data.values()), pd.Index(list(data)))
    if isinstance(data, (list, tuple)) and data and all(map(has_row_labels, data)):
        return stack_rows(list(data), None)
    converted = as_column(data)
    if isinstance(converted, pd.DataFrame) and _comes_from(data, "polars"):
        unnamed = all(re.fullmatch(r"column_\d+", name) for name in converted.columns)
        return converted.set_axis(range(converted.shape[1]), axis=1) if unnamed else converted
    return converted


def stack_rows(rows: list[Any], index: pd.Index | None) -> pd.DataFrame:
    """One row per vector, in the order of the first one's labels."""
    series = [pd.Series(as_column(row)) for row in rows]
    labels = series[0].index
    ordered = [row.iloc[order_like(row.index, labels, f"row {i}")] for i, row in enumerate(series)]
    if any(len(row) != len(labels) for row in ordered):
        raise HDRMError("The rows differ in length. Give each the same entries.")
    return pd.DataFrame(np.array([row.to_numpy() for row in ordered]), index, labels)


def as_frame(data: Any) -> pd.DataFrame:
    if hasattr(data, "data_vars") or (is_data_array(data) and data.name is not None):
        return pd.DataFrame(data.to_dataframe().reset_index())
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if names := getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in names}
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: _table_column(column) for name, column in data.items()})
        except ValueError as error:
            raise HDRMError(f"The columns do not form a table: {error}.") from error
    raise HDRMError(f"data must be a pandas or Polars DataFrame; got {type(data).__name__}.")


def _table_column(column: Any) -> Any:
    if isinstance(column, np.ndarray) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder("="))
    if np.ma.isMaskedArray(column) and column.dtype.kind == "f":
        return column.filled(np.nan)
    converted = as_column(column)
    return (
        converted.array
        if isinstance(converted, pd.Series) and not has_row_labels(column)
        else converted
    )
