"""Read arrays and wide frames, one row per subject."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats
from hdrm._labels.factors import Coded, Factor, factorize, lookalike_labels
from hdrm._labels.layout import MEASUREMENT
from hdrm._labels.matching import align_groups
from hdrm._readers.columns import as_frame, from_polars, to_numbers
from hdrm._readers.table import Table


def _frame_values(frame: pd.DataFrame) -> Floats:
    if all(isinstance(t, np.dtype) and t.kind in "fiub" for t in set(frame.dtypes)):
        values = frame.to_numpy()
        return values if values.dtype.kind != "O" else values.astype(np.float64)
    return np.column_stack([to_numbers(name, column) for name, column in frame.items()])


def _array_values(endog: Any) -> Any:
    """A numeric array, or a chunked store left where it is."""
    if np.ma.isMaskedArray(endog):
        return np.ma.filled(endog.astype(np.float64), np.nan)
    if hasattr(endog, "toarray"):
        raise HDRMError("endog is a sparse matrix. Convert it with .toarray().")
    if hasattr(endog, "dims") and hasattr(endog, "data"):
        endog = endog.data
    stored = all(hasattr(endog, name) for name in ("shape", "__getitem__")) and isinstance(
        getattr(endog, "dtype", None), np.dtype
    )
    if not stored or isinstance(endog, np.matrix):
        try:
            endog = np.asarray(endog)
        except ValueError:
            raise HDRMError(
                "The rows of endog differ in length. Give every subject the same measurements, "
                "or use RepeatedMeasuresDesign.from_groups if whole groups differ."
            ) from None
    if len(endog.shape) < 2:
        raise HDRMError(
            f"endog needs one row per subject and one column per measurement; got shape "
            f"{tuple(endog.shape)}. For long data use RepeatedMeasuresDesign.from_formula."
        )
    if any(math.isnan(size) for size in endog.shape):
        raise HDRMError("The Dask array has unknown chunk sizes. Call .compute_chunk_sizes().")
    if endog.dtype.kind in "fiub":
        return endog
    flat = pd.Series(np.asarray(endog).ravel())
    return to_numbers("endog", flat).reshape(endog.shape)


def _crossed_columns(frame: pd.DataFrame) -> tuple[Floats, list[Factor]]:
    coded = [
        factorize(f"level{i}" if name is None else str(name), frame.columns.get_level_values(i))
        for i, name in enumerate(frame.columns.names)
    ]
    for level in coded:
        if level.codes.min() < 0:
            raise HDRMError(
                f"Columns {listing(frame.columns[level.codes < 0])} have no label for "
                f"{level.factor.name!r}. endog must hold measurements only."
            )
    shape = [len(level.factor) for level in coded]
    if math.prod(shape) != frame.shape[1]:
        full = pd.MultiIndex.from_product([level.factor.levels for level in coded])
        empty = listing(full[~full.isin(frame.columns)])
        raise HDRMError(
            f"The column levels are not fully crossed: cells {empty} are empty. Keep the levels "
            "that are crossed, or flatten the columns into one level."
        )
    order = np.argsort(np.ravel_multi_index([level.codes for level in coded], shape))
    values = _frame_values(frame)
    if (np.diff(order) < 0).any():
        values = values[:, order]
    # A level with one label, such as the value name that pivot leaves on top, is no factor.
    factors = [level.factor for level in coded if len(level.factor) > 1] or [coded[-1].factor]
    return values.reshape(len(frame), *map(len, factors)), factors


def _named_axes(within: Any, factors: list[Factor]) -> list[Factor]:
    if isinstance(within, str):
        within = [within]
    if not hasattr(within, "__len__") or len(within) != len(factors):
        raise HDRMError(f"within must name {count(len(factors), 'within factor')}; got {within!r}.")
    named = []
    for name, factor in zip(within, factors, strict=True):
        given = within[name] if isinstance(within, Mapping) else None
        levels = factor.levels if given is None else pd.Index(given)
        if len(levels) != len(factor) or not levels.is_unique:
            raise HDRMError(f"within[{name!r}] needs {len(factor):,} distinct labels.")
        named.append(Factor(str(name), levels))
    return named


def _read_endog(endog: Any) -> tuple[Any, pd.Index | None, list[Factor]]:
    endog = from_polars(endog)
    if not isinstance(endog, pd.DataFrame):
        values = _array_values(endog)
        sizes = values.shape[1:]
        names = [f"axis{i + 1}" for i in range(len(sizes))] if len(sizes) > 1 else [MEASUREMENT]
        factors = [Factor(name, pd.RangeIndex(n)) for name, n in zip(names, sizes, strict=True)]
        index = None
    else:
        index, columns = endog.index, endog.columns
        if not columns.is_unique:
            raise HDRMError(
                f"endog has several columns labelled {listing(columns[columns.duplicated()])}. "
                "Average the replicates, or give them labels of their own."
            )
        if isinstance(columns, pd.MultiIndex) and endog.size:
            values, factors = _crossed_columns(endog)
        else:
            name = MEASUREMENT if columns.name is None else str(columns.name)
            values, factors = _frame_values(endog), [Factor(name, columns)]
    if 0 in values.shape:
        raise HDRMError(f"endog is empty: its shape is {tuple(values.shape)}.")
    return values, index, factors


def _read_groups(groups: Any, n: int, index: pd.Index | None) -> list[Coded]:
    if groups is None:
        return []
    labelled = isinstance(groups, (pd.Series, pd.DataFrame))
    groups = from_polars(groups)
    if isinstance(groups, pd.MultiIndex):
        frame = groups.to_frame(index=False)
    elif isinstance(groups, (pd.DataFrame, Mapping)):
        frame = as_frame(groups)
    elif isinstance(groups, (str, set)) or not hasattr(groups, "__len__"):
        raise HDRMError(f"groups must hold one label per subject; got {groups!r}.")
    elif getattr(groups, "ndim", 1) == 2:
        frame = pd.DataFrame(groups)
    elif getattr(groups, "ndim", 1) != 1:
        raise HDRMError(f"groups must be a vector or a DataFrame; got shape {groups.shape}.")
    else:
        frame = pd.Series(groups).to_frame()
    if len(frame) != n:
        raise HDRMError(
            f"groups has {count(len(frame), 'label')}, but endog has {count(n, 'row')}. endog "
            "takes one row per subject; transpose it if subjects are its columns."
        )
    if labelled and index is not None:
        frame = align_groups(frame, index)
    default = "group" if frame.shape[1] == 1 else "group{}"
    return [
        factorize(default.format(name) if isinstance(name, int) else str(name), column)
        for name, column in frame.items()
    ]


def read_wide(endog: Any, groups: Any, within: Any = None) -> Table:
    values, index, factors = _read_endog(endog)
    between = _read_groups(groups, values.shape[0], index)
    labelled = [coded.factor for coded in between] + (factors if len(factors) > 1 else [])
    if index is not None:
        both = [c.factor.name for c in between if c.factor.name in factors[0].levels]
        if both:
            raise HDRMError(
                f"{listing(both)} is both a group and a column of endog. Drop it there."
            )
    return Table(
        values=values,
        subjects=pd.RangeIndex(values.shape[0]) if index is None else index.to_flat_index(),
        between=between,
        within=factors if within is None else _named_axes(within, factors),
        cautions=[note for factor in labelled for note in lookalike_labels(factor)],
    )
