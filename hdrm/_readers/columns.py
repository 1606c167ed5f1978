"""Turn whatever a frame holds into labelled factors and float measurements."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, quote
from hdrm._ground.options import Floats


def from_polars(data: Any) -> Any:
    """Convert a Polars frame or series without needing pyarrow; pass anything else through."""
    if not type(data).__module__.startswith("polars"):
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()})
    values = data.to_numpy()
    if type(data.dtype).__name__ == "Enum":
        values = pd.Categorical(values, categories=data.dtype.categories.to_list())
    return pd.Series(values, name=data.name or None)


def as_frame(data: Any) -> pd.DataFrame:
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise HDRMError(f"The columns do not form a table: {error}.") from error
    raise HDRMError(f"data must be a pandas or Polars DataFrame; got {type(data).__name__}.")


def _text_to_numbers(name: Any, column: pd.Series) -> Floats:
    numbers = np.full(len(column), np.nan)
    for position, (cell, absent) in enumerate(zip(column.tolist(), column.isna(), strict=True)):
        if absent or (isinstance(cell, str) and not cell.strip()):
            continue
        try:
            # float() would accept digits grouped by underscores, as in the id "1_2".
            if isinstance(cell, str) and "_" in cell:
                raise ValueError(cell)
            numbers[position] = float(cell)
        except (TypeError, ValueError):
            advice = (
                'Read the file with decimal="," (or thousands=",").'
                if re.fullmatch(r"[-+\d. ]*,[\d,.eE+ -]+", str(cell))
                else "Measurements must be numbers; mark missing ones as NaN."
            )
            raise HDRMError(
                f"Column {quote(name)} holds {quote(cell)}, which is not a number. {advice}"
            ) from None
    return numbers


def to_numbers(name: Any, column: pd.Series) -> Floats:
    """Read a column as floats, with NaN for missing. float32 stays, so its precision is known."""
    if column.dtype.kind in "mMc":
        raise HDRMError(
            f"Column {quote(name)} has type {column.dtype}; measurements must be real numbers."
        )
    if column.dtype.kind not in "fiub":
        return _text_to_numbers(name, column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        return column.to_numpy()
    return column.to_numpy(dtype=np.float64, na_value=np.nan)
