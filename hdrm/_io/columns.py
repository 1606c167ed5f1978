"""Turn whatever a column holds into float measurements."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import is_blank
from hdrm._io.labels.reading import as_number
from hdrm._io.ratings import scale_of
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats

# Text with more different words than this is no rating scale.
_MOST_RATINGS = 12


def _advice_on_text(cell: Any, column: pd.Series) -> str:
    if re.fullmatch(r"[-+\d. ]*,[\d,.eE+ -]+", str(cell)):
        return 'Read the file with decimal="," (or thousands=",").'
    sample = {str(value) for value in column.dropna().iloc[:1000]}
    if len(sample) <= _MOST_RATINGS and all(as_number(text) is None for text in sample):
        return (
            "If these are ratings, give their order from low to high with "
            ".astype(pd.CategoricalDtype([...], ordered=True)). Other measurements must be numbers."
        )
    return "Measurements must be numbers; mark missing ones as NaN."


def _text_to_numbers(name: Any, column: pd.Series) -> Floats:
    """Convert cell by cell, so that an error can name the first that is no number."""
    numbers = np.full(len(column), np.nan)
    for position, (cell, absent) in enumerate(zip(column.tolist(), column.isna(), strict=True)):
        if absent or is_blank(cell):
            continue
        try:
            # float() would accept digits grouped by underscores, as in the id "1_2".
            if isinstance(cell, str) and "_" in cell:
                raise ValueError(cell)
            numbers[position] = float(cell)
        except (TypeError, ValueError):
            raise HDRMError(
                f"Column {quote(name)} holds {quote(cell)}, which is not a number. "
                + _advice_on_text(cell, column)
            ) from None
    return numbers


def precision(dtypes: Any) -> float:
    """The relative rounding error of the coarsest floats among some types; 0 without any."""
    plain = (getattr(dtype, "numpy_dtype", dtype) for dtype in set(dtypes))
    floats = [dtype for dtype in plain if isinstance(dtype, np.dtype) and dtype.kind == "f"]
    return max((float(np.finfo(dtype).eps) for dtype in floats), default=0.0)


def to_numbers(name: Any, column: pd.Series) -> Floats:
    """Read a column as floats, with NaN for missing."""
    if scale_of(column.dtype) is not None:
        codes = column.cat.codes.to_numpy()
        return np.where(codes < 0, np.nan, codes + 1.0)
    if column.dtype.kind in "mMc":
        raise HDRMError(
            f"Column {quote(name)} has type {column.dtype}; measurements must be real numbers."
        )
    if column.dtype.kind not in "fiub":
        return _text_to_numbers(name, column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        return column.to_numpy()
    return column.to_numpy(dtype=np.float64, na_value=np.nan)
