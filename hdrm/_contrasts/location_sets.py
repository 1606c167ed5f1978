"""Read a set of locations that a user asks about: as a boolean mask, or by labels."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._io.containers import is_data_array, is_mapping, to_pandas
from hdrm._io.labels.choosing import some_levels
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.matching import is_default, match
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Ints, Mask


def _columns(contrasts: ContrastSet) -> dict[str, tuple[Factor, Ints]]:
    """Each level of the table's index: its factor, and the position in that of every row."""
    columns = {}
    places = np.unravel_index(np.arange(contrasts.n_rows), contrasts.shape)
    for axis, place in zip(contrasts.axes, places, strict=True):
        if axis.versus is None:
            columns[axis.factor.name] = axis.factor, axis.at[place]
        else:
            columns["first"] = axis.factor, axis.at[place]
            columns["second"] = axis.factor, axis.versus[place]
    return columns


def _by_levels(contrasts: ContrastSet, levels: Any) -> Mask:
    columns, is_chosen = _columns(contrasts), np.ones(contrasts.n_rows, bool)
    for name, wanted in levels.items():
        if name not in columns:
            raise HDRMError(f"The locations run over {listing(columns, 10)}; got {quote(name)}.")
        factor, positions = columns[name]
        is_chosen &= np.isin(factor.positions[positions], some_levels(factor, wanted).positions)
    if not is_chosen.any():
        of_pairs = " Name a pair in the order that the table has." if "first" in columns else ""
        raise HDRMError(f"None of the locations that were tested lies in {levels!r}.{of_pairs}")
    return is_chosen


def _by_rows(index: pd.Index, labels: list[Any]) -> Mask:
    """`index` is the table's, and has several levels."""
    if not all(isinstance(label, tuple) and pd.api.types.is_hashable(label) for label in labels):
        raise HDRMError(
            f"The locations run over {listing(index.names)}, so say which of these is meant, in a "
            "dict from their names to levels or slices. Or pass a boolean mask."
        )
    found = match(index.to_flat_index(), pd.Index(labels, tupleize_cols=False))
    if not found.is_complete:
        raise HDRMError(f"The table has no rows {listing(found.unmatched)}.")
    return np.isin(np.arange(len(index)), found.positions)


def _by_labels(contrasts: ContrastSet, labels: Any) -> Mask:
    """Those of the table's rows. With a single factor they may also be a slice."""
    index = contrasts.index()
    names = (
        [name for name in labels.names if name is not None] if isinstance(labels, pd.Index) else []
    )
    if len(names) > 1:
        if set(names) != set(index.names):
            raise HDRMError(f"The locations run over {listing(index.names)}; got {listing(names)}.")
        labels = labels.reorder_levels(index.names)
    if pd.api.types.is_list_like(labels) and not len(labels := _as_list(labels, index)):
        return np.zeros(len(index), bool)
    if isinstance(labels, list) and _looks_like_a_mask(labels):
        raise HDRMError("A mask must be boolean. Convert it with astype(bool).")
    if index.nlevels == 1:
        return _by_levels(contrasts, {index.name: labels})
    if len(names) == 1:
        return _by_levels(contrasts, {names[0]: labels})
    return _by_rows(index, labels if isinstance(labels, list) else [labels])


def _as_list(labels: Any, index: pd.Index) -> list[Any]:
    """A tuple with an entry for each level of the index is the label of one row."""
    is_one_row = isinstance(labels, tuple) and len(labels) == index.nlevels > 1
    if is_one_row and not isinstance(labels[0], tuple):
        # A slice among them is no label, which `_by_rows` then says.
        return [None if any(isinstance(each, slice) for each in labels) else labels]
    return list(np.atleast_1d(labels) if isinstance(labels, np.ndarray) else labels)


def _looks_like_a_mask(labels: list[Any]) -> bool:
    """Whether they are rows of numbers, or more zeros and ones than could be labels."""
    if any(isinstance(label, (list, np.ndarray)) for label in labels):
        return True
    return len(labels) > 2 and all(isinstance(x, Real) and x in (0, 1) for x in labels)


def _as_series(contrasts: ContrastSet, mask: Any) -> pd.Series:
    """A mask from pandas or xarray, with an index that has all its labels."""
    if is_data_array(mask):
        # The label of a comparison stands for its two levels.
        names = [name for name in contrasts.index().names if name in mask.coords]
        if not all(any(dim in mask[name].dims for name in names) for dim in mask.dims):
            raise HDRMError(
                f"The mask has the dimensions {listing(mask.dims)}, and needs coordinates among "
                f"{listing(contrasts.index().names)}. Or pass its values as a plain array."
            )
        frame = mask.to_dataframe("is chosen").reset_index()
        return frame.set_index(names)["is chosen"]
    if isinstance(mask, pd.DataFrame):
        rows = mask.index.to_frame(index=False).merge(mask.columns.to_frame(), how="cross")
        index = pd.MultiIndex.from_frame(rows, names=[*mask.index.names, *mask.columns.names])
        return pd.Series(mask.to_numpy().ravel(), index)
    return pd.Series(mask)


def _by_position(contrasts: ContrastSet, mask: Any) -> Mask:
    shapes = list(dict.fromkeys([(contrasts.n_rows,), contrasts.shape]))
    if mask.shape not in shapes:
        raise HDRMError(
            f"The mask has the shape {mask.shape}, and needs {' or '.join(map(str, shapes))}: an "
            f"entry for each row of the table, which runs over {listing(contrasts.index().names)}."
        )
    return np.asarray(mask, bool).ravel()


def _is_boolean(values: Any) -> bool:
    flat = values.ravel()
    if pd.api.types.infer_dtype(flat, skipna=True) != "boolean":
        return False
    if pd.isna(flat).any():
        raise HDRMError("The mask has missing values. Fill them with True or False.")
    return True


def chosen_locations(contrasts: ContrastSet, chosen: Any) -> Mask:
    """(rows,). `chosen` is as in `LocalResults.true_discoveries`."""
    if is_mapping(chosen):
        return _by_levels(contrasts, chosen)
    chosen = chosen if is_data_array(chosen) else to_pandas(chosen)
    values = np.asarray(chosen, dtype=object if isinstance(chosen, (list, tuple)) else None)
    if not (values.size and _is_boolean(values)):
        if isinstance(chosen, pd.DataFrame):
            raise HDRMError("A mask must be boolean. To name the rows of a table, pass its index.")
        return _by_labels(contrasts, chosen)
    if not (is_data_array(chosen) or isinstance(chosen, (pd.Series, pd.DataFrame))):
        return _by_position(contrasts, values)
    if not is_data_array(chosen) and all(map(is_default, chosen.axes)):
        return _by_position(contrasts, values)
    series = _as_series(contrasts, chosen)
    return series.to_numpy(bool)[match(series.index, contrasts.index()).require_all("the mask")]
