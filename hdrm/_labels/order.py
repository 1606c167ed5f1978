"""The order that a factor's levels have by their meaning, which need not be that of `levels`."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from hdrm._ground.errors import listing
from hdrm._ground.options import Floats, Ints
from hdrm._labels.factors import Factor, Ordering, is_alphabetical
from hdrm._labels.meaning import Reading, read_labels

# Things that are numbered only to name them.
_ITEMS = re.compile(
    r"(ch|chan|channel|e|eeg|meg|electrode|sensor|gene|probe|item|q|question|roi|region|site|feature)s?"
)


@dataclass(frozen=True, eq=False)
class Order:
    """`sequence` lists the positions of the levels from first to last.

    `is_ordered` says that neighbours in it belong together, as times do and channels do not.
    `doubt` is a warning for whatever depends on the order.
    """

    sequence: Ints
    reading: Reading | None
    is_ordered: bool
    doubt: str | None = None

    @property
    def points(self) -> Floats | None:
        """Each level's place on a scale, in the order of `levels`."""
        return self.reading.points if self.reading and self.reading.is_spaced else None


def _doubt(factor: Factor, sequence: Ints, reason: str) -> str:
    return (
        f"The order of {factor.name!r} is in doubt: {reason}. The order used is "
        f"{listing(factor.levels[sequence], 12)}. To state one, make the column a "
        "pandas.Categorical with ordered=True, or write C(name, levels=[...]) in the formula; "
        "convert dates with pandas.to_datetime."
    )


def _unwrapped(reading: Reading, sequence: Ints) -> Reading:
    """Let points go on rising over the end of their cycle, as from December to January."""
    assert reading.cycle
    points = reading.points.copy()
    points[sequence[1:]] += reading.cycle * np.cumsum(np.diff(points[sequence]) < 0)
    return replace(reading, points=points)


def _own_order(factor: Factor) -> Ints:
    return np.arange(len(factor)) if factor.stated is None else factor.stated


def _is_sorted(factor: Factor) -> bool:
    found = factor.ordering is Ordering.FOUND and is_alphabetical(factor.levels)
    return found or factor.ordering is Ordering.SORTED


def _cyclic(factor: Factor, reading: Reading) -> Order:
    assert reading.cycle
    own, points = _own_order(factor), reading.points
    turns = (np.diff(points[own], append=points[own[0]]) < 0).sum()
    if factor.ordering is Ordering.STATED or (turns == 1 and not _is_sorted(factor)):
        return Order(own, _unwrapped(reading, own) if turns == 1 else reading, True)
    sequence = np.argsort(points)
    gaps, over_the_end = np.diff(points[sequence]), reading.cycle - np.ptp(points)
    if len(gaps) and over_the_end <= gaps.min() and gaps.max() > 2 * over_the_end:
        sequence = np.roll(sequence, -1 - int(gaps.argmax()))
        reason = "its levels seem to run over the end of a year, a week or a day"
        return Order(
            sequence, _unwrapped(reading, sequence), True, _doubt(factor, sequence, reason)
        )
    return Order(sequence, reading, True)


def order_of(factor: Factor) -> Order:
    """A stated order first, then what the labels mean, then the order in which they came."""
    own, reading = _own_order(factor), read_labels(factor.levels)
    stated = factor.ordering is Ordering.STATED
    if reading is None:
        guessed = len(factor) > 1 and _is_sorted(factor)
        reason = "its labels are no numbers, times or dates, so only the alphabet sorts them"
        return Order(own, None, stated, _doubt(factor, own, reason) if guessed else None)
    if reading.cycle:
        return _cyclic(factor, reading)
    sequence = own if stated else np.argsort(reading.points)
    named = bool(reading.prefix) and any(
        _ITEMS.fullmatch(word.casefold()) for word in (reading.prefix, factor.name)
    )
    # A stated order leaves only the spacing open.
    doubt = reading.doubt and _doubt(factor, sequence, reading.doubt)
    doubt = None if stated and not reading.is_spaced else doubt
    return Order(sequence, reading, stated or not named, doubt)
