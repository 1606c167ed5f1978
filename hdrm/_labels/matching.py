"""Match whatever carries labels to the labels of a design. Every argument comes through `match`."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing, quote, warn
from hdrm._ground.options import Ints
from hdrm._labels.factors import Factor
from hdrm._labels.meaning import as_number


def is_default(index: pd.Index) -> bool:
    """Whether an index is pandas' plain numbering, which carries no labels."""
    return index.nlevels == 1 and index.name is None and index.equals(pd.RangeIndex(len(index)))


def _loosely(label: Any) -> Any:
    """A key that survives a trip through a file: 10 is "10", and 0.3 is 0.1 + 0.2."""
    if isinstance(label, tuple):
        return tuple(map(_loosely, label))
    if isinstance(label, datetime.date):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    if isinstance(label, (int, np.integer)):
        return int(label)
    if (number := as_number(label)) is None:
        return label.strip().removesuffix(" 00:00:00") if isinstance(label, str) else label
    if isinstance(label, str) and label.strip().isdecimal():
        return int(label)
    return number if number.is_integer() else round(float(f"{number:.7g}"), 14)


def _comparable(given: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Line the levels of a MultiIndex up by name, or keep only those that `given` has."""
    names: list[Any] = list(given.names)
    own: list[Any] = list(wanted.names)
    if (
        wanted.nlevels > 1
        and None not in names
        and set(names) <= set(own)
        and len(set(own)) == len(own)
    ):
        columns = [wanted.get_level_values(name) for name in names]
        wanted = columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)
    elif given.nlevels > 1 and own[0] is not None and own[0] in names and wanted.nlevels == 1:
        given = given.get_level_values(own[0])
    return given.to_flat_index(), wanted.to_flat_index()


def find(given: pd.Index, wanted: pd.Index) -> Ints:
    """Where each wanted label stands in `given`: -1 if nowhere, and -2 if in several places."""
    if given.names != wanted.names or not given.equals(wanted):
        given, wanted = _comparable(given, wanted)
    if given.equals(wanted):
        return np.arange(len(wanted))
    if given.is_unique and given.dtype == wanted.dtype:
        found = given.get_indexer(wanted)
        if (found >= 0).all():
            return found
    tables: tuple[dict[Any, int], dict[Any, int]] = ({}, {})
    for position, label in enumerate(given):
        for table, key in zip(tables, (label, _loosely(label)), strict=True):
            table[key] = -2 if key in table else position
    return np.array(
        [tables[0].get(label, tables[1].get(_loosely(label), -1)) for label in wanted], int
    )


def match(
    given: pd.Index | None,
    wanted: pd.Index,
    what: str,
    *,
    extra: bool = False,
    strangers: str = "refuse",
    numbering: str = "position",
) -> Ints | slice:
    """The positions that put labelled entries in the order of `wanted`, or all as they stand.

    Parameters
    ----------
    given : Index or None
        The labels of the argument `what`.
    extra : bool
        Whether `given` may have labels beyond the wanted ones.
    strangers : {"refuse", "warn"}
        What to do if no label is shared. After a warning, position decides.
    numbering : {"position", "label", "refuse"}
        How to read a plain numbering 0, 1, 2, ... on one side, where it would do as labels too.
    """
    if given is None:
        return slice(None)
    found, same_length = find(given, wanted), len(given) == len(wanted)
    if same_length and np.array_equal(found, np.arange(len(wanted))):
        return slice(None)
    complete = bool((found >= 0).all())
    plain = is_default(given) or is_default(wanted)
    # Row numbers are no match for ids that the data has by name.
    by_chance = not same_length and wanted.name is not None
    # Against a numbering, a few shared numbers are chance among ids, but not among contrasts.
    by_position = is_default(given) or numbering != "position" or not (found >= 0).any()
    if plain and not complete and by_position:
        return slice(None)
    if is_default(given) and (numbering == "position" or by_chance):
        return slice(None)
    if plain and complete and same_length and numbering == "refuse":
        raise HDRMError(
            f"The indexes of {what} and the data differ, and one is a plain numbering, so it is "
            "unclear which rows belong together. Pass it with .loc[endog.index] to match by label, "
            "or with .to_numpy() to match by position."
        )
    if complete:
        if extra or len(np.unique(found)) == len(given):
            return found
        problem = f"{listing(given.delete(found))} are not in the design"
    elif (found == -2).any():
        problem = f"{listing(wanted[found == -2].unique())} occur more than once"
    elif (found == -1).all() and strangers == "warn":
        if same_length:
            warn(
                f"No label of {what} ({listing(given, 3)}) is one of the design's "
                f"({listing(wanted, 3)}), so it was matched by position. Relabel it, or pass a "
                "plain array."
            )
        return slice(None)
    else:
        problem = f"{listing(wanted[found < 0])} are absent"
    raise HDRMError(
        f"The labels (indexes) of {what} match the design's only in part, or not at all: "
        f"{problem}. Correct them, or pass a plain array to match by position."
    )


def level_position(factor: Factor, level: Any) -> int | None:
    try:
        found = factor.levels.get_loc(level)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = None
    if isinstance(found, (int, np.integer)):
        return int(found)
    try:
        loose = int(
            find(
                factor.levels.to_flat_index().rename(None),
                pd.Index([level], dtype=object, tupleize_cols=False),
            )[0]
        )
    except TypeError:
        return None
    return loose if loose >= 0 else None


def require_level(factor: Factor, level: Any) -> int:
    if (found := level_position(factor, level)) is None:
        raise HDRMError(
            f"{quote(level)} is not a level of {factor.name!r}, which has {listing(factor.levels)}."
        )
    return found
