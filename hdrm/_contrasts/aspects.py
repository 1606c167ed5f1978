"""What a hypothesis does along one factor, in terms from which its words can be composed."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hdrm._contrasts.operators import Operator, row_of
from hdrm._io.labels.amounts import seconds_in
from hdrm._io.labels.factors import Factor
from hdrm._utils.options import Ints


class Kind(Enum):
    """The first two only say where a hypothesis holds. The others compare the levels."""

    EACH = auto()
    MEAN = auto()
    # Any difference among the levels.
    EFFECT = auto()
    # The first of two levels minus the second.
    PAIR = auto()
    # Each level minus the one in `positions`, or minus the one before it.
    BASELINE = auto()
    SUCCESSIVE = auto()
    TREND = auto()
    # Rows that only the user can name.
    GIVEN = auto()


@dataclass(frozen=True, eq=False)
class Aspect:
    """`positions` has the levels concerned, in their order, or is None for all of them.

    A trend has the names of its `degrees`, and the `step` that its slope refers to, if that is not
    simply one of the factor's.
    """

    kind: Kind
    factor: Factor
    positions: Ints | None = None
    degrees: tuple[str, ...] = ()
    step: str = ""

    @property
    def compares(self) -> bool:
        return self.kind not in (Kind.EACH, Kind.MEAN)

    @property
    def n_levels(self) -> int:
        return len(self.factor) if self.positions is None else len(self.positions)


def pair(factor: Factor, first: int, second: int) -> Aspect:
    return Aspect(Kind.PAIR, factor, np.array([first, second]))


def previous_level(name: str) -> str:
    """What successive differences along a factor are taken from.

    "The previous day" would mean yesterday, although the visits may be weeks apart.
    """
    words = re.findall("[a-z]{3,}", name.casefold())
    return f"the previous {'time point' if any(map(seconds_in, words)) else name}"


def of_rows(factor: Factor, rows: Operator) -> Aspect:
    """For a user's matrix, one row of which may be plainly a level, a difference or the mean."""
    if rows.width == 1:
        row = row_of(rows, 0)
        used = np.flatnonzero(row)
        if len(used) == 1 and row[used[0]] == 1:
            return Aspect(Kind.EACH, factor, used)
        if len(used) == 2 and sorted(row[used]) == [-1, 1]:
            return pair(factor, int(row.argmax()), int(row.argmin()))
        if np.allclose(row * len(row), 1, rtol=1e-12, atol=0):
            return Aspect(Kind.MEAN, factor)
    return Aspect(Kind.GIVEN, factor)


@dataclass(frozen=True, eq=False)
class Aspects:
    """Those of a whole hypothesis. With `slopes`, it is about that covariate and not the groups."""

    between: tuple[Aspect, ...]
    within: tuple[Aspect, ...]
    slopes: slice | None
