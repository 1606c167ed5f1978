"""Read a set of locations that a user asks about: as a boolean mask, or by labels."""

from __future__ import annotations

from collections import Counter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._io.containers import is_data_array, is_mapping, to_pandas
from hdrm._io.labels.choosing import some_levels
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.matching import is_default, match
from hdrm._io.labels.neighbours import Arrangement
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


def _require_no_range(contrasts: ContrastSet, name: str, wanted: Any) -> None:
    """A bound is a bare number, which would not show that a window was read as its two ends."""
    is_ordered = any(
        axis.factor.name == name and along.arrangement is not Arrangement.UNORDERED
        for axis, along in zip(contrasts.axes, contrasts.neighbours, strict=True)
    )
    if is_ordered and isinstance(wanted, tuple) and len(wanted) == 2:
        ends = ", ".join(map(quote, wanted))
        raise HDRMError(
            f"For {name} from one level to another, write slice({ends}). For just these two "
            f"levels, write [{ends}]."
        )


def _by_levels(contrasts: ContrastSet, levels: Any) -> Mask:
    columns, is_chosen = _columns(contrasts), np.ones(contrasts.n_rows, bool)
    for name, wanted in levels.items():
        if name not in columns:
            raise HDRMError(f"The locations run over {listing(columns, 10)}; got {quote(name)}.")
        _require_no_range(contrasts, name, wanted)
        factor, positions = columns[name]
        is_chosen &= np.isin(factor.positions[positions], some_levels(factor, wanted).positions)
    if not is_chosen.any():
        of_pairs = " Name a pair in the order that the table has." if "first" in columns else ""
        raise HDRMError(f"None of the locations that were tested lies in {levels!r}.{of_pairs}")
    return is_chosen


def _is_several(label: Any) -> bool:
    return isinstance(label, (slice, list, np.ndarray))


def _by_rows(index: pd.Index, labels: list[Any]) -> Mask:
    """`index` is the table's, and has several levels."""
    if not all(isinstance(row, tuple) and not any(map(_is_several, row)) for row in labels):
        raise HDRMError(
            f"The locations run over {listing(index.names)}, so say which of these is meant, in a "
            "dict from their names to levels or slices. Or pass a boolean mask."
        )
    found = match(index.to_flat_index(), pd.Index(labels, tupleize_cols=False))
    if not found.is_complete:
        raise HDRMError(f"The table has no rows {listing(found.unmatched)}.")
    return np.isin(np.arange(len(index)), found.positions)


def _require_all_factors(given: list[Any], index: pd.Index) -> None:
    """The rows of one channel, without its name, must not be taken for those of every channel."""
    if any(name is not None for name in given) and Counter(given) != Counter(index.names):
        raise HDRMError(
            f"The locations run over {listing(index.names)}, and these over {listing(given)}. Give "
            "all of them, or name some levels in a dict from the factors to levels or slices."
        )


def _listed_labels(labels: Any, index: pd.Index) -> list[Any]:
    if isinstance(labels, np.ndarray):
        labels = np.atleast_1d(labels)
    if isinstance(labels, pd.MultiIndex) and any(labels.names):
        _require_all_factors(list(labels.names), index)
        labels = labels.reorder_levels(list(index.names))
    # A tuple with an entry for each level of the index is the label of one row.
    is_one_row = isinstance(labels, tuple) and len(labels) == index.nlevels > 1
    if not pd.api.types.is_list_like(labels) or (is_one_row and not isinstance(labels[0], tuple)):
        return [labels]
    return list(labels)


def _by_labels(contrasts: ContrastSet, labels: Any) -> Mask:
    """Those of the table's rows. With a single factor they may also be a slice."""
    index = contrasts.index()
    listed = _listed_labels(labels, index)
    if not listed:
        return np.zeros(len(index), bool)
    if _looks_like_a_mask(listed):
        raise HDRMError(
            "A mask must be boolean: convert it with astype(bool). To name rows, pass their index."
        )
    if index.nlevels > 1:
        return _by_rows(index, listed)
    is_as_typed = isinstance(labels, (slice, tuple))
    return _by_levels(contrasts, {index.name: labels if is_as_typed else listed})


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
    has_coordinates = is_data_array(chosen)
    chosen = chosen if has_coordinates else to_pandas(chosen)
    try:
        values = np.asarray(chosen, dtype=object if isinstance(chosen, (list, tuple)) else None)
    except ValueError:
        raise HDRMError("The rows of the mask differ in their shapes.") from None
    if not (values.size and _is_boolean(values)):
        is_array = has_coordinates or isinstance(chosen, pd.DataFrame)
        return _by_labels(contrasts, values if is_array else chosen)

    is_pandas = isinstance(chosen, (pd.Series, pd.DataFrame))
    if not (has_coordinates or (is_pandas and not all(map(is_default, chosen.axes)))):
        return _by_position(contrasts, values)
    series, index = _as_series(contrasts, chosen), contrasts.index()
    if index.nlevels > 1:
        _require_all_factors(list(series.index.names), index)
    return series.to_numpy(bool)[match(series.index, index).require_all("the mask")]
