"""What a name in a formula can mean: a column, a level of the index, or an object of the caller."""

from __future__ import annotations

import difflib
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_column, has_row_labels, is_data_array, to_pandas
from hdrm._io.labels.matching import is_default, match, match_rows
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

# Titles and notes above a file's header take fewer lines than this.
_ROWS_FOR_HEADER = 20


class SeveralColumnsError(HDRMError):
    """An expression gives a matrix, as a basis of polynomials is."""


def column_label(data: pd.DataFrame, name: Any) -> Any:
    """The label of the column or the index level that `name` stands for, or None."""
    if name in data.columns or name in data.index.names:
        return name
    # Python normalizes identifiers, so the µ of a column arrives as μ.
    for label in data.columns.tolist():
        if unicodedata.normalize("NFKC", str(label)) == name:
            return label
    return None


def _stands_in_first_rows(data: pd.DataFrame, name: Any) -> bool:
    """Under a header that is too short, pandas puts the first columns into the index."""
    head = data.head(_ROWS_FOR_HEADER)
    cells = [*head.to_numpy(dtype=object).flat, *head.index.to_frame().to_numpy(dtype=object).flat]
    return any(isinstance(cell, str) and cell.strip() == name for cell in cells)


def _why_absent(data: pd.DataFrame, name: Any, labels: list[str]) -> str:
    """A sentence on what went wrong in typing the name or in reading the file; else empty."""
    if str(name) in map(str.strip, labels) and str(name) not in labels:
        return (
            "The names have spaces around them. Read the file with skipinitialspace=True, or set "
            "data.columns = data.columns.str.strip()."
        )
    if len(labels) <= 2 and any(str(name) in re.split(r"[;\t,|]", label) for label in labels):
        return "The file seems to have been read with the wrong separator (sep=)."
    by_folded = {label.strip().casefold(): label for label in labels}
    if similar := difflib.get_close_matches(str(name).casefold(), by_folded, 1):
        return f"Did you mean {by_folded[similar[0]]!r}?"
    if _stands_in_first_rows(data, name):
        return (
            f"{name!r} stands in one of its first rows. If that is the header, skip the lines "
            "above it when reading the file (skiprows=)."
        )
    return ""


def column(data: pd.DataFrame, name: Any) -> pd.Series:
    """The column or the index level that `name` stands for."""
    label = column_label(data, name)
    if label is None:
        labels = [str(each) for each in data.columns]
        problem = f"The data has no column {name!r}, only {listing(labels, 10)}."
        raise HDRMError(f"{problem} {_why_absent(data, name, labels)}".rstrip())
    if label not in data.columns:
        return pd.Series(data.index.get_level_values(label))
    selected = data[label]
    if isinstance(selected, pd.DataFrame):
        raise HDRMError(f"The data has {selected.shape[1]} columns named {name!r}. Rename them.")
    return selected


@dataclass(frozen=True, eq=False)
class Scope:
    """The table and the caller's names.

    `data` has the rows in use, and `full_index` labels all rows, before any ``subset=``. `env` is
    patsy's view of the caller's namespace.
    """

    data: pd.DataFrame
    full_index: pd.Index
    env: Any

    def callers_object(self, name: str) -> Any:
        """The caller's variable `name`, or None. One with the table's rows is aligned with them."""
        given = self.env.namespace.get(name)
        rows = to_pandas(given) if is_data_array(given) and given.ndim == 1 else given
        if not isinstance(rows, (pd.Series, pd.DataFrame)) or len(rows) != len(self.full_index):
            return given
        matched = match(rows.index, self.full_index)
        if matched.is_complete:
            return rows.iloc[matched.positions]
        # A default index cannot be that of a look-up table, so its rows are matched by position.
        return rows.set_axis(self.full_index) if is_default(rows.index) else given

    def has_entry_per_row(self, vector: Any) -> bool:
        """Whether it is a vector as long as the table, before or after ``subset=``."""
        return np.ndim(vector) == 1 and len(vector) in (len(self.data), len(self.full_index))

    def by_row(self, name: str, result: Any) -> pd.Series:
        """The value of an expression, with one entry for each row in use."""
        values = as_column(result)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        if isinstance(values, pd.Series) and has_row_labels(result):
            rows = match_rows(values.index, self.data.index, name)
            if rows is not None:
                values = values.iloc[rows]
        if np.shape(values) != (len(self.data),):
            is_matrix = np.ndim(values) == 2 and len(values) == len(self.data)
            error = SeveralColumnsError if is_matrix else HDRMError
            raise error(f"{name!r} in the formula must give one value per row.")
        return pd.Series(values).reset_index(drop=True)
