"""The one reading of a factor's labels, which gives their order, spacing and holes.

That order need not be the one of `Factor.levels`, which matrices follow.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from hdrm._ground.errors import listing
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._labels.factors import Factor, Ordering, is_alphabetical
from hdrm._labels.meaning import readings_of
from hdrm._labels.reading import Reading

# Things that are numbered only to name them.
_ITEMS = re.compile(
    r"(ch|chan|channel|eeg|meg|electrode|sensor|gene|ensg|probe|transcript|protein|item|question"
    r"|roi|region|parcel|site|feature|voxel|vertex|vertice)s?"
)
# These mean an electrode and a question only before a number.
_ITEM_LETTERS = ("e", "q")
_NAMING_WORDS = {"id", "no", "nr", "num", "number", "name", "index", "idx", "label", "code"}
# The share of steps that are alike in a regular grid, and in one whose end has a hole.
_REGULAR, _VERY_REGULAR = 0.75, 0.9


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

    @cached_property
    def ranks(self) -> Ints:
        """Each level's place in `sequence`."""
        return np.argsort(self.sequence)

    @cached_property
    def holes(self) -> Mask:
        """For each step of `sequence`, whether it skips levels of an otherwise regular grid."""
        no_holes = np.zeros(len(self.sequence) - 1, bool)
        if self.points is None or len(no_holes) < 4:
            return no_holes
        steps = np.abs(np.diff(self.points[self.sequence]))
        relative = steps / np.median(steps)
        # Months of 28 to 31 days are regular too.
        is_regular, is_long = np.abs(relative - 1) < 0.15, relative > 1.5
        if is_regular.mean() < _REGULAR:
            return no_holes
        # Long steps at an end are a schedule that widens, as at weeks 1, 2, 3, 4, 8 and 12.
        first, last = np.flatnonzero(is_regular)[[0, -1]]
        for end in (slice(0, first), slice(last + 1, None)):
            if len(is_long[end]) > 1 or is_regular.mean() < _VERY_REGULAR:
                is_long[end] = False
        return is_long


def _doubt(factor: Factor, sequence: Ints, reason: str) -> str:
    return (
        f"The order of {factor.name!r} is in doubt: {reason}. The order used is "
        f"{listing(factor.levels[sequence], 12)}. To state one, use pandas.Categorical(column, "
        "[...], ordered=True), or write C(name, levels=[...]) in the formula; convert dates with "
        "pandas.to_datetime, and amounts to numbers."
    )


def _as_they_came(factor: Factor) -> Ints:
    return np.arange(len(factor)) if factor.stated is None else factor.stated


def came_unordered(factor: Factor) -> bool:
    """Whether sorting, or the first of several orders, put the levels as they stand."""
    if factor.ordering is Ordering.FOUND:
        return is_alphabetical(factor.levels)
    return factor.ordering in (Ordering.SORTED, Ordering.DISPUTED)


def _came_on_purpose(factor: Factor) -> bool:
    """Whether the user put the levels in their order. The alphabet's could be an accident."""
    if factor.ordering in (Ordering.SORTED, Ordering.DISPUTED):
        return False
    return not is_alphabetical(factor.levels[_as_they_came(factor)].astype(object))


def _choose_reading(factor: Factor) -> Reading | None:
    """The reading that the order of the levels bears out, or else the likeliest with its doubt."""
    readings = readings_of(factor.levels)
    if not readings or readings[0].doubt is None:
        return next(iter(readings), None)
    likeliest, came = readings[0], _as_they_came(factor)
    rising = [reading for reading in readings if (np.diff(reading.points[came]) > 0).all()]
    is_deliberate = _came_on_purpose(factor)
    if is_deliberate and len(rising) == 1:
        return replace(rising[0], doubt=None)
    if likeliest.is_guess:
        is_users_own = is_deliberate or factor.ordering is Ordering.STATED
        return None if is_users_own else likeliest
    has_no_rival = len(readings) > 1 and all(other.is_far_fetched for other in readings[1:])
    is_contradicted = bool(rising) and likeliest not in rising and not came_unordered(factor)
    return replace(likeliest, doubt=None) if has_no_rival and not is_contradicted else likeliest


def _unwrapped(reading: Reading, sequence: Ints) -> Reading:
    """Let points go on rising over the end of their cycle, as from December to January."""
    assert reading.cycle
    points = reading.points.copy()
    points[sequence[1:]] += reading.cycle * np.cumsum(np.diff(points[sequence]) < 0)
    return replace(reading, points=points)


def _cyclic_order(factor: Factor, reading: Reading) -> Order:
    """For months, weekdays and times of day, which may start anywhere in their cycle."""
    assert reading.cycle
    came, points = _as_they_came(factor), reading.points
    n_turns = (np.diff(points[came], append=points[came[0]]) < 0).sum()
    if n_turns == 1 and (factor.ordering is Ordering.STATED or not came_unordered(factor)):
        return Order(came, _unwrapped(reading, came), True)
    if factor.ordering is Ordering.STATED:
        return Order(came, reading, True, _stated_by_accident(factor, reading))
    sequence = np.argsort(points)
    steps, step_over_the_end = np.diff(points[sequence]), reading.cycle - np.ptp(points)
    if len(steps) and step_over_the_end <= steps.min() and steps.max() > 2 * step_over_the_end:
        sequence = np.roll(sequence, -1 - int(steps.argmax()))
        reason = "its levels seem to run over the end of a year, a week or a day"
        return Order(
            sequence, _unwrapped(reading, sequence), True, _doubt(factor, sequence, reason)
        )
    return Order(sequence, reading, True)


def _stated_by_accident(factor: Factor, reading: Reading) -> str | None:
    """``ordered=True`` alone states the alphabet's order, even against what the labels mean."""
    came = _as_they_came(factor)
    texts = [str(label) for label in factor.levels[came]]
    steps = np.diff(reading.points[came])
    if (steps > 0).all() or (steps < 0).all() or sorted(texts) != texts:
        return None
    return _doubt(
        factor, came, "the order stated is the alphabet's, not that of the labels' meaning"
    )


def _names_items(factor: Factor, reading: Reading) -> bool:
    """Whether the numbers in the labels only name things, such as channels or genes."""
    if reading.prefix in _ITEM_LETTERS or _ITEMS.fullmatch(reading.prefix):
        return True
    # "EEG channel" and "geneID" are names of items, and "channel time" is not.
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", factor.name).casefold()
    words = [word for word in re.findall("[a-z]+", spaced) if word not in _NAMING_WORDS]
    if not words:
        return False
    if reading.prefix and (words[-1] in _ITEM_LETTERS or _ITEMS.fullmatch(words[-1])):
        return True
    return not (reading.unit or reading.suffix) and _ITEMS.fullmatch(words[-1]) is not None


def _without_meaning(factor: Factor) -> Order:
    came, doubt = _as_they_came(factor), None
    if len(factor) > 1 and came_unordered(factor):
        is_disputed = factor.ordering is Ordering.DISPUTED
        how = "they came in several orders" if is_disputed else "only the alphabet sorts them"
        doubt = _doubt(factor, came, f"its labels are no numbers, times or dates, and {how}")
    return Order(came, None, factor.ordering is Ordering.STATED, doubt)


def _read_order(factor: Factor) -> Order:
    reading = _choose_reading(factor)
    if reading is None:
        return _without_meaning(factor)
    if reading.cycle:
        return _cyclic_order(factor, reading)
    if factor.ordering is Ordering.STATED:
        came = _as_they_came(factor)
        # A stated order leaves only the spacing open.
        if reading.doubt and reading.is_spaced:
            return Order(came, reading, True, _doubt(factor, came, reading.doubt))
        return Order(came, reading, True, _stated_by_accident(factor, reading))
    sequence = np.argsort(reading.points)
    doubt = reading.doubt and _doubt(factor, sequence, reading.doubt)
    return Order(sequence, reading, not _names_items(factor, reading), doubt)


# Kept beside the factors and not in them, so that a pickle holds labels only.
_ORDERS: WeakKeyDictionary[Factor, Order] = WeakKeyDictionary()


def order_of(factor: Factor) -> Order:
    """A stated order first, then what the labels mean, then the order in which they came."""
    order = _ORDERS.get(factor)
    if order is None:
        order = _ORDERS[factor] = _read_order(factor)
    return order
