"""Factors: named levels in the order that every matrix follows."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Ints, Mask

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_DIGITS = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")


@dataclass(frozen=True, eq=False)
class Factor:
    """A named factor and its levels, in the order every matrix follows."""

    name: str
    levels: pd.Index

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
        return Coded(Factor(self.factor.name, self.factor.levels[used]), renumbered[codes])


def as_number(label: Any) -> float | None:
    """The value of a label that is a number, or text that spells one."""
    if isinstance(label, (Real, Decimal)):
        return float(label)
    if isinstance(label, str) and _NUMBER.fullmatch(label.strip()):
        return float(label)
    return None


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
    codes, levels, order = _candidates(name, column)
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
    return Coded(Factor(name, levels), codes)


def lookalike_labels(factor: Factor) -> list[str]:
    """A caution about labels that differ only by case or surrounding spaces, if there are any."""
    if factor.levels.dtype.kind not in "OU":
        return []
    spellings = defaultdict(list)
    for label in factor.levels.tolist():
        spellings[str(label).strip().casefold()].append(label)
    clashes = [tuple(labels) for labels in spellings.values() if len(labels) > 1]
    if not clashes:
        return []
    return [
        f"Labels in {factor.name!r} differ only by case, type or surrounding spaces, and count as "
        f"different: {listing(clashes)}. If they mean the same, recode them."
    ]
