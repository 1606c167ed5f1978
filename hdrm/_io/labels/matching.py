"""Match whatever carries labels to the labels of a design.

`match` only compares, and its result says what it found. What to do about labels that do not match
depends on the argument, so each kind of argument has a function of its own.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.reading import as_number
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Ints

_ABSENT, _REPEATED = -1, -2


def is_default(index: pd.Index) -> bool:
    """Whether an index is pandas' plain numbering, which carries no labels."""
    return index.nlevels == 1 and index.name is None and index.equals(pd.RangeIndex(len(index)))


def bare_labels(index: pd.Index) -> pd.Index:
    """The labels without any names, so that only they decide a match."""
    return index.to_flat_index().rename(None)


def _loose_key(label: Any) -> Any:
    """A key that ignores changes of type and rounding: 10 is "10", and 0.3 is 0.1 + 0.2."""
    if isinstance(label, tuple):
        return tuple(map(_loose_key, label))
    if isinstance(label, datetime.date):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    if isinstance(label, (int, np.integer)):
        return int(label)
    number = as_number(label)
    if number is None:
        return label.strip().removesuffix(" 00:00:00") if isinstance(label, str) else label
    if isinstance(label, str) and label.strip().isdecimal():
        return int(label)
    if number.is_integer():
        return number
    # Single precision keeps seven digits. A time stamp needs all of its own.
    digits = 7 if abs(number) < 1e6 else 15
    return round(float(f"{number:.{digits}g}"), 14)


def _comparable(given: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Line the levels of a MultiIndex up by name, or keep only those that `given` has."""
    given_names: list[Any] = list(given.names)
    wanted_names: list[Any] = list(wanted.names)
    names_are_distinct = len(set(wanted_names)) == len(wanted_names)
    names_are_shared = None not in given_names and set(given_names) <= set(wanted_names)
    if wanted.nlevels > 1 and names_are_distinct and names_are_shared:
        columns = [wanted.get_level_values(name) for name in given_names]
        wanted = columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)
    elif given.nlevels > 1 and wanted.nlevels == 1 and wanted.name in set(given_names) - {None}:
        given = given.get_level_values(wanted_names[0])
    return given.to_flat_index(), wanted.to_flat_index()


def _positions(given: pd.Index, wanted: pd.Index) -> Ints:
    """Where each wanted label stands in `given`, or _ABSENT, or _REPEATED."""
    if given.names != wanted.names or not given.equals(wanted):
        given, wanted = _comparable(given, wanted)
    if given.equals(wanted):
        return np.arange(len(wanted))
    if given.is_unique and given.dtype == wanted.dtype:
        positions = given.get_indexer(wanted)
        if (positions >= 0).all():
            return positions
    exact: dict[Any, int] = {}
    loose: dict[Any, int] = {}
    for position, label in enumerate(given):
        for table, key in ((exact, label), (loose, _loose_key(label))):
            table[key] = _REPEATED if key in table else position
    places = [exact.get(label, loose.get(_loose_key(label), _ABSENT)) for label in wanted]
    return np.array(places, int)


@dataclass(frozen=True, eq=False)
class Match:
    """`positions` has each wanted label's place in `given`, and is negative if it has none."""

    given: pd.Index
    wanted: pd.Index
    positions: Ints

    @property
    def is_complete(self) -> bool:
        """Whether every wanted label occurs once. `given` may have more."""
        return bool((self.positions >= 0).all())

    @property
    def is_permutation(self) -> bool:
        """Whether both sides have the same labels."""
        return self.is_complete and len(self.given) == len(self.wanted)

    @property
    def is_in_order(self) -> bool:
        return np.array_equal(self.positions, np.arange(len(self.given)))

    @property
    def shares_nothing(self) -> bool:
        return bool((self.positions == _ABSENT).all())

    @property
    def has_plain_side(self) -> bool:
        """Whether one side is a plain numbering, so that shared numbers may be chance."""
        return is_default(self.given) or is_default(self.wanted)

    @property
    def unmatched(self) -> pd.Index:
        return self.wanted[self.positions < 0]

    def require_all(self, what: str) -> Ints:
        """The positions, or an error about the argument `what` unless the match is complete."""
        repeated = self.positions == _REPEATED
        if repeated.any():
            raise _mismatch(what, f"{listing(self.wanted[repeated].unique())} occur more than once")
        if not self.is_complete:
            raise _mismatch(what, f"{listing(self.unmatched)} are absent")
        return self.positions

    def require_same(self, what: str) -> Ints:
        """As `require_all`, and no given label may be left over."""
        positions = self.require_all(what)
        left_over = self.given.delete(positions)
        if len(left_over):
            raise _mismatch(what, f"{listing(left_over)} are not in the design")
        return positions


def _mismatch(what: str, problem: str) -> HDRMError:
    return HDRMError(
        f"The labels (indexes) of {what} match the design's only in part, or not at all: "
        f"{problem}. Correct them, or pass a plain array to match by position."
    )


def match(given: pd.Index, wanted: pd.Index) -> Match:
    """Look each wanted label up in `given`. Numbers and dates also match the text of them."""
    return Match(given, wanted, _positions(given, wanted))


def order_of_entries(given: pd.Index, wanted: pd.Index, what: str) -> Ints:
    """Positions that put the entries of a contrast, a mean or the like in the design's order.

    Entries go by position if they are only numbered, or share no label with the design.
    """
    as_they_stand = np.arange(len(given))
    if is_default(given) and len(given) != len(wanted):
        return as_they_stand
    matched = match(given, wanted)
    if matched.is_in_order:
        return as_they_stand
    if is_default(given):
        # pandas numbers rows with a RangeIndex. Any other 0, 1, 2, ... was typed, as in a dict.
        if matched.is_permutation and not isinstance(given, pd.RangeIndex):
            return matched.positions
        is_ambiguous = matched.is_permutation
        cause = "are only numbered, in another order than"
    elif matched.shares_nothing:
        is_ambiguous = not is_default(wanted) and len(given) == len(wanted)
        cause = "share no label with"
    else:
        return matched.require_same(what)
    if is_ambiguous:
        message = (
            f"The entries of {what} ({listing(given, 3)}) {cause} the design's levels "
            f"({listing(wanted, 3)}), so they were matched by position. Pass a dict from each "
            "level to its entry, or a plain array."
        )
        warn(data_warning("matched_by_position", message))
    return as_they_stand


def order_like(given: pd.Index, model: pd.Index, what: str) -> Ints:
    """Positions that put one piece of data in the order of another, such as two groups' columns.

    A plain numbering counts as labels where the other side has those very numbers.
    """
    matched = match(given, model)
    if matched.has_plain_side and not matched.is_permutation:
        return np.arange(len(given))
    return matched.require_same(what)


def match_rows(given: pd.Index, rows: pd.Index, what: str) -> Ints | None:
    """Where each of a table's `rows` stands in `given`, which may have more.

    None if one side has a default index that cannot be matched as labels.
    """
    matched = match(given, rows)
    # A default index is not matched to named ids, even if it happens to include them all.
    by_chance = is_default(given) and rows.name is not None and len(given) != len(rows)
    if by_chance or (matched.has_plain_side and not matched.is_complete):
        return None
    return matched.require_all(what)


def level_position(factor: Factor, level: Any) -> int | None:
    """The position of `level` among the factor's levels, compared as in `match`; else None."""
    try:
        location = factor.levels.get_loc(level)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        location = None
    # A part of a date, or of a tuple, gives a slice.
    if isinstance(location, (int, np.integer)):
        return int(location)
    wanted = pd.Index([level], dtype=object, tupleize_cols=False)
    try:
        loose = match(bare_labels(factor.levels), wanted)
    except TypeError:
        return None
    return int(loose.positions[0]) if loose.is_complete else None
