"""A reading of a factor's labels, which gives each a position on a numeric scale."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from hdrm._utils.options import Floats

# Parses labels in one fixed format, or returns None if they do not fit it.
Notation: TypeAlias = "Callable[[list[str]], Reading | None]"

SECONDS_PER_DAY = 86400.0

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_MINUS_SIGNS = str.maketrans("−–‐‑", "----")


@dataclass(frozen=True, eq=False)
class Reading:
    """`points` has one number per label.

    Attributes
    ----------
    unit
        What a step of 1 is, where the labels leave that open.
    is_spaced
        False if the points give an order only.
    cycle
        The length of a year, a week or a day, where the labels could run over its end.
    dates
        The labels as pandas' dates or periods, if they are such.
    prefix, suffix
        Any words before and after the numbers.
    notation
        The parser that made this reading. The ends of a window are parsed with it too.
    doubt
        A clause for a warning, which says why this reading could be wrong.
    is_far_fetched
        The labels allow it, but nobody is likely to have meant it.
    is_guess
        A word such as "Final" was placed by guessing, so the user's own order takes precedence.
    """

    points: Floats
    unit: str = ""
    is_spaced: bool = True
    cycle: float | None = None
    dates: Any = None
    prefix: str = ""
    suffix: str = ""
    notation: Notation | None = None
    doubt: str | None = None
    is_far_fetched: bool = False
    is_guess: bool = False

    def has_order_of(self, other: Reading) -> bool:
        return np.array_equal(np.argsort(self.points), np.argsort(other.points))


def as_number(label: Any) -> float | None:
    """The value of a label that is a number, or text that spells one."""
    if isinstance(label, (Real, Decimal)):
        return float(label)
    if isinstance(label, str) and _NUMBER.fullmatch(label.strip()):
        return float(label)
    return None


def plain_text(label: Any) -> str:
    """A label as notations take it: in lower case, with single spaces and an ASCII minus."""
    text = str(label).translate(_MINUS_SIGNS)
    # Only their case tells these two apart.
    text = text.replace("MHz", "megahz").replace("mHz", "millihz")
    return " ".join(text.casefold().split())


def ranks_of(keys: list[Any]) -> Floats:
    """0, 1, 2, ... in the order of the keys; equal keys get equal ranks."""
    rank = {key: i for i, key in enumerate(sorted(set(keys)))}
    return np.array([rank[key] for key in keys], float)


def of_durations(seconds: Floats) -> Reading:
    """In the largest unit that the whole span holds twice."""
    for size, unit in ((SECONDS_PER_DAY, "day"), (3600, "hour"), (60, "minute")):
        if np.ptp(seconds) >= 2 * size:
            return Reading(seconds / size, unit)
    return Reading(seconds, "second")
