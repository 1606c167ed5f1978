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

from hdrm._io.labels.reading import as_number
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Ints, Mask

# A hyphen is a minus sign only at the start of a label.
_DIGITS = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")
# Leading zeros, the ".0" of a whole float, zero-width spaces and byte order marks.
_IDLE_CHARACTERS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$|[\u200b\ufeff]")
# From here on, a float no longer holds every integer.
_EXACT_INTEGERS = 2**53
# Floats differ by rounding if they are this close, relative to the mean step or to their size.
_SHARE_OF_STEP = 1e-6
_SHARE_OF_SIZE = 1e-14


class Ordering(Enum):
    """Where the order of a factor's levels comes from."""

    # hdrm has sorted them.
    SORTED = auto()
    # They came in different orders, of which the first was taken.
    DISPUTED = auto()
    # They are in the order of an axis, which pandas may have sorted.
    FOUND = auto()
    # The user has listed them.
    GIVEN = auto()
    # The user has said that this is their order.
    STATED = auto()


@dataclass(frozen=True, eq=False)
class Factor:
    """A named factor and its levels, in the order every matrix follows.

    `reference` is a baseline that the formula names, with a warning in `reference_warning` if it
    could mean another. `alias` is a second name. `stated` has the levels' positions in the order
    that the user stated, if it differs from `levels`. `was_sorted` says that the columns of a frame
    came in another order than `levels`. `is_plain_text` says that the levels were sorted from a
    column of text, and were not those of a Categorical. `parent` is set for a `subset`, and
    `cycle` if that runs over the end of one so long.
    """

    name: str
    levels: pd.Index
    ordering: Ordering = Ordering.GIVEN
    reference: Any = None
    alias: str | None = None
    stated: Ints | None = None
    was_sorted: bool = False
    reference_warning: Diagnostic | None = None
    is_plain_text: bool = False
    parent: tuple[Factor, Ints] | None = None
    cycle: float | None = None

    def __len__(self) -> int:
        return len(self.levels)

    def subset(self, positions: Ints, cycle: float | None = None) -> Factor:
        """Some of the levels, in any order. They keep the meaning that they have among all."""
        levels = self.levels[positions]
        return replace(self, levels=levels, stated=None, parent=(self, positions), cycle=cycle)

    @property
    def whole(self) -> Factor:
        """The factor of which this is a `subset`, or else itself."""
        return self.parent[0] if self.parent else self

    @property
    def positions(self) -> Ints:
        """Those of the levels in `whole`."""
        return self.parent[1] if self.parent else np.arange(len(self))


@dataclass(frozen=True, eq=False)
class Coded:
    """A factor with the level of each row; -1 marks a missing label."""

    factor: Factor
    codes: Ints

    def take(self, rows: Any) -> Coded:
        """Keep some rows, and only the levels they use."""
        codes = self.codes[rows]
        is_used = _used(codes, len(self.factor))
        if is_used.all():
            return Coded(self.factor, codes)
        factor = replace(self.factor, levels=self.factor.levels[is_used])
        return Coded(factor, _renumbered(codes, np.flatnonzero(is_used), len(self.factor)))


def holds_numbers(factor: Factor) -> bool:
    """Whether the levels are numbers, however they are stored. Bools and Enums are not."""
    levels = factor.levels
    if levels.dtype.kind != "O":
        return levels.dtype.kind in "fiu"
    are_numbers = levels.inferred_type in ("floating", "integer", "mixed-integer-float", "decimal")
    return are_numbers and not isinstance(levels[0], Enum)


def _used(codes: Ints, n_levels: int) -> Mask:
    """The levels that occur. The shift by one makes room for the code -1."""
    return np.bincount(codes + 1, minlength=n_levels + 1)[1:] > 0


def _renumbered(codes: Ints, kept: Ints, n_levels: int) -> Ints:
    """Codes into the levels at the positions `kept`; -1 for any other level."""
    # The extra entry is the one that the code -1 picks.
    new_codes = np.full(n_levels + 1, -1)
    new_codes[kept] = np.arange(len(kept))
    return new_codes[codes]


def _natural_key(label: Any) -> tuple[list[Any], str]:
    """A key that sorts "t2" before "t10". Text and numbers alternate in it, so any two compare."""
    text = str(label)
    number = as_number(label)
    if number is not None:
        return ["", number, ""], text
    pieces: list[Any] = _DIGITS.split(text)
    pieces[1::2] = map(float, pieces[1::2])
    return pieces, text


def _level_order(levels: pd.Index) -> Ints:
    """The positions that sort the levels: by value, or naturally if they are text or mixed."""
    if levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        try:
            return np.asarray(levels.argsort())
        except TypeError:
            pass
    keys = [_natural_key(label) for label in levels.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def is_alphabetical(levels: pd.Index) -> bool:
    """Whether the levels stand as pandas or hdrm would have sorted them."""
    texts = [str(label) for label in levels.tolist()]
    by_text = sorted(texts) == texts or sorted(texts, key=str.casefold) == texts
    return by_text or bool((np.diff(_level_order(levels)) > 0).all())


def ordering_of(labels: Any, otherwise: Ordering) -> Ordering:
    """A Categorical states its order, unless it is unordered and merely sorted."""
    dtype = getattr(labels, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype):
        return otherwise
    if dtype.ordered or not is_alphabetical(dtype.categories):
        return Ordering.STATED
    return Ordering.SORTED


def _candidates(name: str, column: pd.Series | pd.Index) -> tuple[Ints, pd.Index, Ints]:
    """Each row's code, the labels that the codes refer to, and the used codes in level order."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categorical: Any = column.array
        codes = categorical.codes.astype(np.intp)
        labels = categorical.categories
        return codes, labels, np.flatnonzero(_used(codes, len(labels)))
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(column):
        # Ids and time points are mostly a dense run of integers, which needs no hashing.
        integers = column.to_numpy()
        low, high = int(integers.min()), int(integers.max())
        if high - low <= len(integers):
            codes = np.subtract(integers, low, dtype=np.intp)
            labels = pd.Index(np.arange(high - low + 1) + low)
            return codes, labels, np.flatnonzero(np.bincount(codes))
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise HDRMError(f"Column {name!r} cannot serve as labels: {error}.") from error
    labels = pd.Index(distinct, tupleize_cols=False)
    return codes, labels, _level_order(labels)


def is_blank(label: Any) -> bool:
    """Whether it is text of nothing but spaces, which counts as missing."""
    return isinstance(label, str) and not label.strip()


def _without_missing(order: Ints, labels: pd.Index) -> Ints:
    """Those of the positions `order` whose label is neither NaN nor blank."""
    if labels.dtype.kind == "f":
        # Arrow and masked floats can hold NaN beside their own missing value.
        is_missing = np.isnan(labels.to_numpy(np.float64, na_value=np.nan))
    elif labels.dtype.kind in "OU":
        is_missing = np.array([is_blank(label) for label in labels.tolist()], bool)
    else:
        return order
    return order[~is_missing[order]]


def factorize(name: str, column: pd.Series | pd.Index) -> Coded:
    """Code a column: a Categorical keeps its order, the rest sorts, and blank text is missing."""
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        # pandas can only factorize numbers in the machine's own byte order.
        column = pd.Series(column.to_numpy().astype(column.dtype.newbyteorder("=")))
    codes, levels, order = _candidates(name, column)
    order = _without_missing(order, levels)
    if not np.array_equal(order, np.arange(len(levels))):
        codes = _renumbered(codes, order, len(levels))
        levels = levels[order]
    is_float = levels.dtype.kind == "f"
    if is_float and all(level % 1 == 0 and abs(level) < _EXACT_INTEGERS for level in levels):
        # One empty cell makes pandas read a column of integers as floats.
        levels = levels.astype(np.int64)
    is_text = not isinstance(column.dtype, pd.CategoricalDtype) and levels.inferred_type == "string"
    ordering = ordering_of(column, Ordering.SORTED)
    return Coded(Factor(name, levels, ordering, is_plain_text=is_text), codes)


def sorted_categorical(column: pd.Series) -> pd.Categorical:
    """A Categorical whose categories are sorted as `factorize` sorts plain labels."""
    coded = factorize(str(column.name), column)
    codes: Any = coded.codes
    return pd.Categorical.from_codes(codes, coded.factor.levels)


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
    # The order is unique only if each pair of neighbours is adjacent in one of `orders`.
    return merged if set(pairwise(merged)) <= steps else None


def _spelling(label: Any) -> str:
    """A label normalized for case, type, spaces, leading zeros and a trailing ".0"."""
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return _IDLE_CHARACTERS.sub("", text)


def _spelled_alike(levels: pd.Index) -> list[tuple[Any, ...]]:
    """The sets of labels that share a `_spelling`."""
    by_spelling = defaultdict(list)
    for label in levels.tolist():
        by_spelling[_spelling(label)].append(label)
    return [tuple(labels) for labels in by_spelling.values() if len(labels) > 1]


def _nearly_equal(levels: pd.Index) -> list[tuple[Any, ...]]:
    """The pairs of successive floats that differ by no more than rounding."""
    values = np.sort(levels.to_numpy(np.float64))
    # Two levels have no other step to compare theirs with.
    by_step = _SHARE_OF_STEP * np.ptp(values) / len(values) if len(values) > 2 else 0
    tolerance = np.maximum(by_step, _SHARE_OF_SIZE * np.abs(values[1:]))
    close = np.flatnonzero(np.diff(values) < tolerance)
    return [tuple(values[i : i + 2].tolist()) for i in close]


def check_similar_labels(factor: Factor) -> list[Diagnostic]:
    """A warning about labels that are probably different spellings of one label."""
    levels = factor.levels
    if levels.dtype.kind == "f":
        clashes = _nearly_equal(levels)
        how = "rounding error"
    elif levels.dtype.kind in "OU":
        clashes = _spelled_alike(levels)
        how = "case, type, spaces or leading zeros"
    else:
        return []
    if not clashes:
        return []
    message = (
        f"Labels in {factor.name!r} differ only by {how}, and count as different: "
        f"{listing(clashes)}. If they mean the same, recode or round them."
    )
    return [data_warning("similar_labels", message)]
