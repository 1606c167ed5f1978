"""Work out the order and the spacing of a factor's levels from their labels.

That order need not be the one of `Factor.levels`, which matrices follow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from hdrm._io.labels.factors import Factor, Ordering, is_alphabetical
from hdrm._io.labels.meaning import readings_of
from hdrm._io.labels.naming import ITEM_LETTERS, names_items, numbers_items, suggests_time
from hdrm._io.labels.reading import Reading
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Ints, Mask

# The share of equal steps that makes a grid regular, and that needed to see a skip at its end.
_REGULAR, _VERY_REGULAR = 0.75, 0.9
# A step within this share of the median one is regular, as are months of 28 to 31 days.
_STEP_TOLERANCE = 0.15
# A step of more than this many median ones is nearer to two of them than to one.
_LONG_STEP = 1.5
# Numbers that stand for an unscheduled or a final visit, or for a missing label.
_CODES = [sign * int(digit * n) for sign in (1, -1) for digit in "89" for n in range(2, 6)]
_CODES += [777, 998, 9998]
# These are ordinary days too, and count only beside one of the above.
_LESSER_CODES = [77, 96, 97, 98, 997]


@dataclass(frozen=True, eq=False)
class Order:
    """`sequence` lists the positions of the levels from first to last.

    `is_ordered` says that neighbours in it belong together, as times do and channels do not.
    `warning` applies to any result that depends on the order, and `spacing_warning` to any that
    uses `points` as distances.
    """

    sequence: Ints
    reading: Reading | None
    is_ordered: bool
    warning: Diagnostic | None = None
    spacing_warning: Diagnostic | None = None

    @property
    def points(self) -> Floats | None:
        """Each level's place on a scale, in the order of `levels`."""
        return self.reading.points if self.reading and self.reading.is_spaced else None

    @cached_property
    def ranks(self) -> Ints:
        """Each level's place in `sequence`."""
        return np.argsort(self.sequence)

    def among(self, positions: Ints, cycle: float | None) -> Order:
        """That of some levels. Read on their own, their labels could mean something else."""
        reading = self.reading
        if reading is not None:
            dates = None if reading.dates is None else reading.dates[positions]
            reading = replace(reading, points=reading.points[positions], dates=dates)
        if reading is not None and cycle:
            as_listed = np.arange(len(positions))
            reading = _unwrapped(replace(reading, cycle=cycle), as_listed)
            return replace(self, sequence=as_listed, reading=reading)
        return replace(self, sequence=np.argsort(self.ranks[positions]), reading=reading)

    @cached_property
    def skips(self) -> Mask:
        """For each step of `sequence`, whether it skips levels of an otherwise regular grid."""
        no_skips = np.zeros(len(self.sequence) - 1, bool)
        if self.points is None or len(no_skips) < 4:
            return no_skips
        steps = np.abs(np.diff(self.points[self.sequence]))
        relative = steps / np.median(steps)
        is_regular = np.abs(relative - 1) < _STEP_TOLERANCE
        is_long = relative > _LONG_STEP
        if is_regular.mean() < _REGULAR:
            return no_skips
        first, last = np.flatnonzero(is_regular)[[0, -1]]
        # Several long steps at an end are a schedule of their own. So is a single one after a few
        # regular visits, as at weeks 0, 1, 2, 3, 4 and 8.
        if first > 1:
            is_long[:first] = False
        if len(steps) - last > 2 or is_regular.mean() < _VERY_REGULAR:
            is_long[last + 1 :] = False
        return is_long


def _order_warning(factor: Factor, sequence: Ints, reason: str) -> Diagnostic:
    return data_warning(
        "level_order",
        f"The order of {factor.name!r} is in doubt: {reason}. The order used is "
        f"{listing(factor.levels[sequence], 12)}. Convert dates with pandas.to_datetime, and "
        "amounts to numbers. For other labels, state the order with pandas.Categorical(column, "
        "[...], ordered=True), or with C(name, levels=[...]) in the formula.",
    )


def _as_they_came(factor: Factor) -> Ints:
    return np.arange(len(factor)) if factor.stated is None else factor.stated


def came_unordered(factor: Factor) -> bool:
    """Whether the levels were merely sorted, or came in several conflicting orders."""
    if factor.ordering is Ordering.FOUND:
        return is_alphabetical(factor.levels)
    return factor.ordering in (Ordering.SORTED, Ordering.DISPUTED)


def _came_on_purpose(factor: Factor) -> bool:
    """Whether the user chose the order of the levels. An alphabetical one does not count."""
    if factor.ordering in (Ordering.SORTED, Ordering.DISPUTED):
        return False
    return not is_alphabetical(factor.levels[_as_they_came(factor)].astype(object))


def _choose_reading(factor: Factor) -> Reading | None:
    """The reading that agrees with the given order of the levels, or else the likeliest.

    Its `doubt` is cleared if that order confirms it, or if no other reading is plausible.
    """
    readings = readings_of(factor.levels)
    if not readings:
        return None
    likeliest, rivals = readings[0], readings[1:]
    came = _as_they_came(factor)
    rising = [reading for reading in readings if (np.diff(reading.points[came]) > 0).all()]
    if _came_on_purpose(factor) and len(rising) == 1:
        # The levels could also be listed backwards, so a far-fetched reading is still doubted.
        return rising[0] if rising[0].is_far_fetched else replace(rising[0], doubt=None)
    if likeliest.is_guess:
        is_users_own = _came_on_purpose(factor) or factor.ordering is Ordering.STATED
        return None if is_users_own else likeliest
    only_a_rival_rises = bool(rising) and likeliest not in rising and not came_unordered(factor)
    if rivals and all(rival.is_far_fetched for rival in rivals) and not only_a_rival_rises:
        return replace(likeliest, doubt=None)
    return likeliest


def _unwrapped(reading: Reading, sequence: Ints) -> Reading:
    """Let points go on rising over the end of their cycle, as from December to January."""
    assert reading.cycle
    points = reading.points.copy()
    points[sequence[1:]] += reading.cycle * np.cumsum(np.diff(points[sequence]) < 0)
    return replace(reading, points=points)


def _cyclic_order(factor: Factor, reading: Reading) -> Order:
    """For months, weekdays and times of day, which may start anywhere in their cycle."""
    assert reading.cycle
    came = _as_they_came(factor)
    points = reading.points
    n_turns = (np.diff(points[came], append=points[came[0]]) < 0).sum()
    if n_turns == 1 and not came_unordered(factor):
        return Order(came, _unwrapped(reading, came), True)
    if factor.ordering is Ordering.STATED:
        return Order(came, reading, True, _stated_by_accident(factor, reading))
    sequence = np.argsort(points)
    steps = np.diff(points[sequence])
    step_over_the_end = reading.cycle - np.ptp(points)
    if len(steps) and step_over_the_end <= steps.min() and steps.max() > 2 * step_over_the_end:
        sequence = np.roll(sequence, -1 - int(steps.argmax()))
        reason = "its levels seem to run over the end of a year, a week or a day"
        return Order(
            sequence, _unwrapped(reading, sequence), True, _order_warning(factor, sequence, reason)
        )
    return Order(sequence, reading, True)


def _stated_by_accident(factor: Factor, reading: Reading) -> Diagnostic | None:
    """Warn if ``ordered=True`` alone gave an alphabetical order that contradicts the labels."""
    came = _as_they_came(factor)
    texts = [str(label) for label in factor.levels[came]]
    steps = np.diff(reading.points[came])
    if (steps > 0).all() or (steps < 0).all() or sorted(texts) != texts:
        return None
    return _order_warning(
        factor, came, "the order stated is the alphabet's, not that of the labels' meaning"
    )


def _without_meaning(factor: Factor) -> Order:
    came = _as_they_came(factor)
    warning = None
    if len(factor) > 1 and came_unordered(factor):
        is_disputed = factor.ordering is Ordering.DISPUTED
        how = "they came in several orders" if is_disputed else "only the alphabet sorts them"
        warning = _order_warning(
            factor, came, f"its labels are no numbers, times or dates, and {how}"
        )
    return Order(came, None, factor.ordering is Ordering.STATED, warning)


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
            return Order(came, reading, True, _order_warning(factor, came, reading.doubt))
        return Order(came, reading, True, _stated_by_accident(factor, reading))
    sequence = np.argsort(reading.points)
    warning = _order_warning(factor, sequence, reading.doubt) if reading.doubt else None
    return Order(sequence, reading, not numbers_items(factor, reading), warning)


def _codes_among(reading: Reading) -> Mask:
    """The levels at either end that are numbers such as 99, a long step away from the rest."""
    points = reading.points
    no_codes = np.zeros(len(points), bool)
    # Such points are computed, and are not the numbers that the labels show.
    if not reading.is_spaced or reading.unit or reading.dates is not None:
        return no_codes
    plain = np.sort(points[~np.isin(points, _CODES + _LESSER_CODES)])
    if len(plain) < 2 or len(plain) == len(points):
        return no_codes
    longest_step = _LONG_STEP * np.diff(plain).max()
    # Each run of levels without a long step gets a number. All plain levels lie in one run.
    rising = np.sort(points)
    starts = rising[1:][np.diff(rising) > longest_step]
    runs = np.searchsorted(starts, points, "right")
    is_apart = runs != np.searchsorted(starts, plain[0], "right")
    return is_apart if np.isin(points[is_apart], _CODES).any() else no_codes


def _with_code_warning(factor: Factor, order: Order) -> Order:
    """Warn of a visit code such as 99. If the order was stated, only its spacing is affected."""
    if order.reading is None or not order.is_ordered:
        return order
    is_code = _codes_among(order.reading)
    if not is_code.any():
        return order
    warning = data_warning(
        "visit_code",
        f"The level {listing(factor.levels[is_code])} of {factor.name!r} looks like a code, as for "
        "an unscheduled or a final visit, but was placed by its number, far from the others. If it "
        "is a code, recode it or leave it out. If not, state the order with C(name, levels=[...]) "
        "or an ordered Categorical, and give a trend spacing={...} with a position for each level.",
    )
    if factor.ordering is Ordering.STATED:
        return replace(order, spacing_warning=warning)
    return replace(order, warning=order.warning or warning, spacing_warning=warning)


# Cached outside the factors, so that a pickled factor holds only its labels.
_ORDERS: WeakKeyDictionary[Factor, Order] = WeakKeyDictionary()


def order_of(factor: Factor) -> Order:
    """A stated order first, then what the labels mean, then the order in which they came."""
    order = _ORDERS.get(factor)
    if order is None and factor.parent:
        order = _ORDERS[factor] = order_of(factor.whole).among(factor.positions, factor.cycle)
    elif order is None:
        order = _ORDERS[factor] = _with_code_warning(factor, _read_order(factor))
    return order


def may_hide_order(factor: Factor) -> bool:
    """Whether a factor that counts as unordered may well be a sequence whose labels were not read.

    "Q1" is taken for a question, but may be a quarter. "week_2_arm_1" has no reading at all.
    """
    order = order_of(factor)
    if order.is_ordered or len(factor) <= 2 or names_items(factor.name):
        return False
    if order.reading is not None and order.reading.prefix in ITEM_LETTERS:
        return True
    return suggests_time(factor)
