"""Find levels by what a user types: a baseline, or the two ends of a window.

Both are read as the factor's own labels were, so "01.02.2024" is the first of February wherever
the labels put the day first.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.labels.dates import NUMERIC_DATE, days_of_one_year, numeric_date_readings
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.matching import level_position
from hdrm._io.labels.meaning import readings_of
from hdrm._io.labels.milestones import milestone_of
from hdrm._io.labels.order import Order, order_of
from hdrm._io.labels.reading import Notation, Reading, as_number, plain_text
from hdrm._utils.diagnostics import Diagnostic, data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Ints

Side: TypeAlias = Literal["left", "right"]

_HOUR = re.compile(r"(?<![a-z])(?:hour|hr)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class ChosenLevels:
    """The positions of some levels in their order, and any warning about how they were found."""

    positions: Ints
    warning: Diagnostic | None
    # Its length, if they run over the end of a cycle.
    cycle: float | None = None

    def announced(self) -> Ints:
        """The positions, after any warning has been issued."""
        if self.warning:
            warn(self.warning)
        return self.positions


def _not_a_level(factor: Factor, label: Any) -> HDRMError:
    which = "of which at= keeps" if factor.parent else "which has"
    return HDRMError(
        f"{quote(label)} is not a level of {factor.name!r}, {which} {listing(factor.levels)}."
    )


def _is_numeric_date(end: Any) -> bool:
    return isinstance(end, str) and NUMERIC_DATE.fullmatch(plain_text(end)) is not None


def _tolerance(points: Floats) -> float:
    """The tolerance for rounding error in the levels, such as that of single precision."""
    step = np.diff(points).min(initial=np.ptp(points))
    return float(max(1e-4 * step, min(1e-2 * step, 2e-7 * np.abs(points).max())))


class _Ruler:
    """Places the `ends` of one window among a factor's levels."""

    def __init__(self, factor: Factor, ends: list[Any]) -> None:
        self._factor = factor
        self._order: Order = order_of(factor)
        reading, points = self._order.reading, self._order.points
        is_rising = points is not None and bool((np.diff(points[self._order.sequence]) > 0).all())
        # Without a rising scale, an end must be a level.
        self._reading = reading if is_rising else None
        self._notation: Notation | None = None if reading is None else reading.notation
        self.warning: Diagnostic | None = None
        if reading is not None and reading.dates is not None and self._notation is None:
            self._read_numeric_dates([end for end in ends if _is_numeric_date(end)])

    def _read_numeric_dates(self, ends: list[str]) -> None:
        """The labels do not say whether the day comes first, so the ends must tell."""
        readings = numeric_date_readings([plain_text(end) for end in ends]) if ends else []
        if not readings:
            return
        self._notation = readings[0].notation
        if any(not other.is_far_fetched for other in readings[1:]):
            meant = listing([f"{date:%Y-%m-%d}" for date in readings[0].dates], quoted=False)
            self.warning = data_warning(
                "ambiguous_level",
                f"The day and the month of {listing(ends)} could be either way round, and were "
                f"read as {meant}. Write dates as year-month-day.",
            )

    def _as_pandas_takes_it(self, end: Any) -> Any:
        """The date in an unambiguous form. pandas treats text as a whole day or month."""
        read = None
        if self._notation and isinstance(end, str):
            read = self._notation([plain_text(end)])
        if read is None:
            # Labels without a year were put in an arbitrary one, which no other date refers to.
            if _is_numeric_date(end) or self._notation is days_of_one_year:
                raise ValueError(f"{quote(end)} is no date in their notation")
            return str(end) if as_number(end) else end
        date = read.dates[0]
        if isinstance(date, pd.Period):
            return str(date)
        return date if ":" in end else f"{date:%Y-%m-%d}"

    def _with_point_of(self, end: Any, reading: Reading) -> tuple[Floats, float]:
        """The levels' points and that of `end`, on one scale."""
        number = None if reading.unit or self._factor.cycle else as_number(end)
        if number is not None:
            return reading.points, number
        # Among spaced labels, a milestone can only be a baseline at zero.
        labels = [
            "0" if milestone_of(plain_text(label)) else label for label in self._factor.levels
        ]
        if self._notation is None:
            readings = readings_of(labels, end)
            if any(not other.is_far_fetched for other in readings[1:]):
                message = f"{quote(end)} is unclear: {readings[0].doubt}. Spell its unit out."
                self.warning = data_warning("ambiguous_level", message)
            both = next(iter(readings), None)
        else:
            both = self._notation([plain_text(label) for label in [*labels, end]])
        if both is None or not both.is_spaced:
            raise TypeError(f"{quote(end)} is not on their scale")
        if reading.cycle and np.ptp(reading.points - both.points[:-1]):
            raise TypeError(f"they run over the end of a cycle, so {quote(end)} has two places")
        return both.points[:-1], both.points[-1]

    def cut(self, end: Any, side: Side) -> int:
        """The number of levels before `end`, including any equal to it if `side` is "right"."""
        factor, reading, sequence = self._factor, self._reading, self._order.sequence
        has_stamps = reading is not None and factor.levels.dtype.kind == "M"
        level = None if has_stamps else self._level(end)
        if level is not None:
            return int(self._order.ranks[level]) + (side == "right")
        if reading is None:
            raise _not_a_level(factor, end)
        if reading.dates is not None:
            return int(reading.dates[sequence].get_slice_bound(self._as_pandas_takes_it(end), side))
        if factor.levels.dtype.kind == "m":
            return int(factor.levels[sequence].searchsorted(end, side))
        points, point = self._with_point_of(end, reading)
        tolerance = _tolerance(points[sequence])
        point += tolerance if side == "right" else -tolerance
        return int(np.searchsorted(points[sequence], point, side))

    def _level(self, end: Any) -> int | None:
        """The position of the level that `end` is, if any."""
        if isinstance(self._factor.levels, (pd.DatetimeIndex, pd.PeriodIndex)):
            # pandas would look the text up with the month first.
            end = self._as_pandas_takes_it(end) if _is_numeric_date(end) else end
        return level_position(self._factor, end)

    def run_backwards(self, start: Any, stop: Any) -> bool:
        """Whether the ends are named in the order of levels that stand from last to first."""
        if start is None or stop is None or not (np.diff(self._order.ranks) < 0).all():
            return False
        first, last = self._level(start), self._level(stop)
        return first is not None and last is not None and first < last

    def is_reversed(self, start: Any, stop: Any) -> bool:
        """Whether `start` comes after `stop`, with some level from the one to the other."""
        return start is not None and stop is not None and bool(len(self.between(stop, start)))

    def between(self, start: Any, stop: Any) -> Ints:
        """The positions of the levels from `start` to `stop`, in their order."""
        try:
            if self.run_backwards(start, stop):
                start, stop = stop, start
            low = 0 if start is None else self.cut(start, "left")
            high = len(self._factor) if stop is None else self.cut(stop, "right")
        except HDRMError:
            raise
        except (TypeError, ValueError, KeyError) as error:
            raise HDRMError(
                "The ends of the window must be comparable with the levels of "
                f"{self._factor.name!r} ({listing(self._factor.levels, 3)}): {error}"
            ) from None
        return self._order.sequence[low:high]


def _cycle_of(factor: Factor) -> float | None:
    """Its length for times of day, weekdays and months, and for hours that divide a day evenly."""
    reading = order_of(factor).reading
    if reading is None or reading.cycle:
        return reading.cycle if reading else None
    steps = np.diff(np.sort(reading.points), append=reading.points.min() + 24)
    return 24.0 if _HOUR.search(factor.name) and np.allclose(steps, steps[0]) else None


def levels_between(factor: Factor, start: Any, stop: Any) -> ChosenLevels:
    """The levels from `start` to `stop`, both included. None leaves an end open."""
    order = order_of(factor)
    ruler = _Ruler(factor, [start, stop])
    positions, cycle = ruler.between(start, stop), None
    if not len(positions) and ruler.is_reversed(start, stop) and (cycle := _cycle_of(factor)):
        positions = np.append(ruler.between(start, None), ruler.between(None, stop))
    if not len(positions):
        first, last = factor.levels[order.sequence[[0, -1]]]
        raise HDRMError(
            f"No level of {factor.name!r} lies in the window from {quote(start)} to "
            f"{quote(stop)}; they run from {quote(first)} to {quote(last)}."
        )
    return ChosenLevels(positions, order.warning or ruler.warning, cycle)


def find_level(factor: Factor, label: Any) -> ChosenLevels:
    """The one level that `label` is, or means: "60min" finds "1h"."""
    is_parsed = factor.levels.dtype.kind == "M" or isinstance(factor.levels, pd.PeriodIndex)
    if not (is_parsed and _is_numeric_date(label)):
        level = level_position(factor, label)
        if level is not None:
            return ChosenLevels(np.array([level]), None)
    ruler = _Ruler(factor, [label])
    try:
        positions = ruler.between(label, label)
    except HDRMError:
        raise _not_a_level(factor, label) from None
    if len(positions) != 1:
        raise _not_a_level(factor, label)
    return ChosenLevels(positions, order_of(factor).warning or ruler.warning)


def subset_between(factor: Factor, start: Any, stop: Any) -> Factor:
    """Those of `levels_between` as a factor."""
    chosen = levels_between(factor, start, stop)
    return factor.subset(chosen.announced(), chosen.cycle)
