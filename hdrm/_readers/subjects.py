"""What is known about each subject of a wide table, in the order of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count
from hdrm._labels.factors import Coded, factorize
from hdrm._labels.matching import match, match_rows
from hdrm._readers.containers import as_column, has_row_labels


def _aligned(what: str, given: Any, n: int, index: pd.Index | None) -> pd.DataFrame:
    data = as_column(given)
    if isinstance(data, pd.MultiIndex):
        frame = data.to_frame(index=False)
    elif isinstance(data, (str, set)) or not hasattr(data, "__len__"):
        raise HDRMError(f"{what} must hold one label per subject; got {given!r}.")
    elif getattr(data, "ndim", 1) not in (1, 2):
        raise HDRMError(f"{what} must be a vector or a DataFrame; got shape {data.shape}.")
    else:
        if isinstance(data, np.ndarray) and not data.dtype.isnative:
            data = data.astype(data.dtype.newbyteorder("="))
        frame = pd.DataFrame(data) if getattr(data, "ndim", 1) == 2 else pd.Series(data).to_frame()
    if isinstance(given, Mapping) and index is None:
        index = pd.RangeIndex(n)
    if (
        has_row_labels(given)
        and index is not None
        and (len(frame) >= n or index.nlevels > 1 or not index.is_unique)
    ):
        if isinstance(given, Mapping):
            # Keys are labels even where they are 0, 1, 2 and so on.
            frame, index = (
                frame.set_axis(frame.index.to_flat_index().rename("key")),
                index.to_flat_index().rename("key"),
            )
        found = match(frame.index, index)
        if found.has_plain_side and found.is_permutation and not found.is_in_order:
            raise HDRMError(
                f"The indexes of {what} and the data differ, and one is a plain numbering, so it "
                "is unclear which rows belong together. Pass it with .loc[endog.index] to match "
                "by label, or with .to_numpy() to match by position."
            )
        rows = match_rows(frame.index, index, what)
        frame = frame if rows is None else frame.iloc[rows]
    if len(frame) != n:
        raise HDRMError(
            f"{what} has {count(len(frame), 'label')}, but endog has {count(n, 'row')}. endog "
            "takes one row per subject; transpose it if subjects are its columns."
        )
    return frame


def per_subject(what: str, given: Any, n: int, index: pd.Index | None) -> pd.DataFrame:
    """A frame of `n` rows. Each column that has labels is matched to the subjects' by label."""
    # A dict takes names to columns, or subjects to their labels.
    if not isinstance(given, Mapping) or all(
        np.ndim(as_column(own)) == 0 for own in given.values()
    ):
        return _aligned(what, given, n, index).reset_index(drop=True)
    aligned = {}
    for name, column in given.items():
        column = [column] * n if np.ndim(as_column(column)) == 0 else column
        frame = _aligned(f"{what}[{name!r}]", column, n, index)
        if index is None and has_row_labels(column):
            # The subjects have no labels, so the first column's stand in for the others.
            index = frame.index
        aligned[name] = frame.iloc[:, 0].reset_index(drop=True)
    return pd.DataFrame(aligned)


def read_between(groups: Any, n: int, index: pd.Index | None) -> list[Coded]:
    if groups is None:
        return []
    frame = per_subject("groups", groups, n, index)
    default = "group" if frame.shape[1] == 1 else "group{}"
    return [
        factorize(default.format(name) if isinstance(name, int) else str(name), column)
        for name, column in frame.items()
    ]
