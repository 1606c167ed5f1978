"""Factors: named levels in the order that every matrix follows."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from enum import Enum, auto
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Ints, Mask
from hdrm._labels.reading import as_number

_DIGITS = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")


class Ordering(Enum):
    """Where the order of a factor's levels comes from.

    hdrm has sorted them; they came in different orders, of which the first was taken; they were
    found so on an axis, which pandas may have sorted; the user has listed them; or the user has
    said that this is their order.
    """

    SORTED = auto()
    DISPUTED = auto()
    FOUND = auto()
    GIVEN = auto()
    STATED = auto()


@dataclass(frozen=True, eq=False)
class Factor:
    """A named factor and its levels, in the order every matrix follows.

    `reference` is a baseline that the formula names, and `alias` a second name. `stated` has the
    positions of the levels in a stated order, where that is another. `was_sorted` says that the
    columns of a frame came in another order than `levels`.
    """

    name: str
    levels: pd.Index
    ordering: Ordering = Ordering.GIVEN
    reference: Any = None
    alias: str | None = None
    stated: Ints | None = None
    was_sorted: bool = False

    def __len__(self) -> int:
        return len(self.levels)


@dataclass(frozen=True, eq=False)
class Coded:
    """A factor with the level of each row; -1 marks a missing label."""

    factor: Factor
    codes: Ints

    def take(self, rows: Any) -> Coded:
        """Keep some rows, and only the levels they use."""
        codes = self.codes[rows]
        used = _used(codes, len(self.factor))
        if used.all():
            return Coded(self.factor, codes)
        renumbered = np.append(np.cumsum(used) - 1, -1)
        return Coded(replace(self.factor, levels=self.factor.levels[used]), renumbered[codes])


def _natural_key(label: Any) -> tuple[Any, ...]:
    text, number = str(label), as_number(label)
    if number is not None:
        return (["", number, ""], text)
    pieces = _DIGITS.split(text)
    return ([float(p) if i % 2 else p for i, p in enumerate(pieces)], text)


def _level_order(levels: pd.Index) -> Ints:
    if levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        try:
            return np.asarray(levels.argsort())
        except TypeError:
            pass
    keys = [_natural_key(label) for label in levels.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def is_alphabetical(levels: pd.Index) -> bool:
    """Whether the levels stand as pandas or hdrm would have sorted them."""
    texts = [str(label) for label in levels]
    by_text = sorted(texts) == texts or sorted(texts, key=str.casefold) == texts
    return by_text or bool((np.diff(_level_order(levels)) > 0).all())


def ordering_of(labels: Any, otherwise: Ordering) -> Ordering:
    """A Categorical states its order, unless it is unordered and merely sorted."""
    dtype = getattr(labels, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype):
        return otherwise
    return (
        Ordering.STATED
        if dtype.ordered or not is_alphabetical(dtype.categories)
        else Ordering.SORTED
    )


def is_dictionary(dtype: Any) -> bool:
    """Whether a column holds Arrow's kind of Categorical."""
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def _plain(column: pd.Series | pd.Index) -> pd.Series | pd.Index:
    """Undo the kinds of storage that pandas cannot factorize."""
    dtype: Any = column.dtype
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")))
    if is_dictionary(dtype):
        values: Any = column.array
        decoded = pd.Series(values.__arrow_array__().to_pandas())
        # An unordered dictionary lists its values as they first appear, which states nothing.
        return decoded if decoded.cat.ordered else decoded.astype(object)
    return column


def _used(codes: Ints, n_levels: int) -> Mask:
    return np.bincount(codes + 1, minlength=n_levels + 1)[1:] > 0


def _candidates(name: str, column: pd.Series | pd.Index) -> tuple[Ints, pd.Index, Ints]:
    """Codes into some levels, and the positions of those that occur, in their proper order."""
    values: Any = column.array
    if isinstance(values, pd.Categorical):
        codes = values.codes.astype(np.intp)
        return codes, values.categories, np.flatnonzero(_used(codes, len(values.categories)))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        # Ids and time points are mostly a dense run of integers, which needs no hashing.
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low <= len(values):
            codes, levels = np.subtract(values, low, dtype=np.intp), np.arange(high - low + 1) + low
            return codes, pd.Index(levels), np.flatnonzero(np.bincount(codes))
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise HDRMError(f"Column {name!r} cannot serve as labels: {error}.") from error
    index = pd.Index(uniques, tupleize_cols=False)
    return codes, index, _level_order(index)


def factorize(name: str, column: pd.Series | pd.Index) -> Coded:
    """Code a column: a Categorical keeps its order, the rest sorts, and blank text is missing."""
    column = _plain(column)
    codes, levels, order = _candidates(name, column)
    if levels.dtype.kind == "f":
        # Arrow and masked floats can hold NaN beside their own missing value.
        order = order[~np.isnan(levels.to_numpy(np.float64, na_value=np.nan))[order]]
    if levels.dtype.kind in "OU":
        blank = np.array(
            [isinstance(label, str) and not label.strip() for label in levels.tolist()], bool
        )
        order = order[~blank[order]]
    if not np.array_equal(order, np.arange(len(levels))):
        renumbered = np.full(len(levels) + 1, -1)
        renumbered[order] = np.arange(len(order))
        codes, levels = renumbered[codes], levels[order]
    if levels.dtype.kind == "f" and all(v % 1 == 0 and abs(v) < 2**53 for v in levels):
        # One empty cell makes pandas read a column of integers as floats.
        levels = levels.astype(np.int64)
    return Coded(Factor(name, levels, ordering_of(column, Ordering.SORTED)), codes)


def merged_order(orders: list[tuple[Any, ...]]) -> tuple[Any, ...] | None:
    """The one order of all labels that agrees with each of `orders`, if there is just one."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    steps = {step for order in orders for step in pairwise(order)}
    for order in filter(None, orders):
        sorter.add(order[0])
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        merged = tuple(sorter.static_order())
    except CycleError:
        return None
    # Two neighbours that no order puts next to each other could as well change places.
    return merged if set(pairwise(merged)) <= steps else None


def _spelling(label: Any) -> str:
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return re.sub(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$|[\u200b\ufeff]", "", text)


def lookalike_labels(factor: Factor) -> list[str]:
    """A caution about labels that are probably one label spelled in two ways, if there are any."""
    levels = factor.levels
    if levels.dtype.kind == "f":
        values = np.sort(levels.to_numpy(np.float64))
        reach = 1e-6 * np.ptp(values) / len(values) if len(values) > 2 else 0
        close = np.flatnonzero(np.diff(values) < np.maximum(reach, 1e-14 * np.abs(values[1:])))
        clashes, how = [tuple(values[i : i + 2].tolist()) for i in close], "rounding error"
    elif levels.dtype.kind in "OU":
        spellings = defaultdict(list)
        for label in levels.tolist():
            spellings[_spelling(label)].append(label)
        clashes = [tuple(labels) for labels in spellings.values() if len(labels) > 1]
        how = "case, type, spaces or leading zeros"
    else:
        return []
    if not clashes:
        return []
    return [
        f"Labels in {factor.name!r} differ only by {how}, and count as different: "
        f"{listing(clashes)}. If they mean the same, recode or round them."
    ]
