"""A factor's levels along an axis, in the order and at the distances that their labels imply."""

from __future__ import annotations

import copy
import re
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.factors import Factor, is_alphabetical
from hdrm._io.labels.neighbours import Arrangement, Neighbours
from hdrm._io.labels.order import Order, came_unordered, may_hide_order, order_of
from hdrm._report.plots.canvas import LABELS_ALONG_Y, label_ticks, plain_text, set_ticks
from hdrm._report.plots.ticks import (
    are_whole,
    at_round_points,
    is_geometric,
    round_numbers,
    round_ticks,
    set_logarithmic_ticks,
)
from hdrm._utils.formatting import LevelWriter
from hdrm._utils.options import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HOURS = re.compile(r"\bhours?\b", re.IGNORECASE)
# Numbers stay upright, so fewer of them fit along an axis than of labels, which may be tilted.
_NUMBERS_PER_LABEL = 0.7
# Up to this many visits get a tick each, if no two are closer than this share of the axis.
_MOST_TICKED_VISITS = 6
_LEAST_STEP = 0.08


class _Ticks(Enum):
    """What an axis shows: the levels' labels, or matplotlib's ticks for dates or for numbers."""

    LABELS = auto()
    DATES = auto()
    INTEGERS = auto()
    FLOATS = auto()
    LOGARITHMIC = auto()


def _is_ordered(order: Order, neighbours: Neighbours | None) -> bool:
    """Integers may be mere identifiers, so their neighbours decide. Fractions are ordered."""
    if neighbours is None:
        return order.is_ordered
    if neighbours.arrangement is not Arrangement.UNORDERED:
        return True
    return order.is_ordered and order.points is not None and not are_whole(order.points)


def _cuts(sequence: Ints, neighbours: Neighbours | None) -> Ints:
    """The places in `sequence` whose level is not adjacent to the next. A line is cut there."""
    no_cuts = np.arange(0)
    if neighbours is None or neighbours.arrangement is Arrangement.UNORDERED:
        return no_cuts
    steps = np.column_stack([sequence[:-1], sequence[1:]])
    # A pair (i, j) becomes the one number i·n + j, which `isin` can look up.
    place_values = [len(sequence), 1]
    is_joined = np.isin(steps @ place_values, neighbours.pairs @ place_values)
    # If no two successive levels are adjacent, cut nothing, or no line would be left.
    return np.flatnonzero(~is_joined) if is_joined.any() else no_cuts


class Scale:
    """The axis for the levels `at` of a factor, or for all of them.

    The `neighbours` among them, if given, decide whether they are ordered and where a line is cut.
    A `unit` follows the factor's name in the label of the axis. Levels that `are_groups` count as
    unordered, since no subject passes from one to the next.

    Attributes
    ----------
    sequence : (levels,)
        The indices that sort values from the order of `at` into that of the axis.
    levels, positions : (levels,)
        The labels and their coordinates, in the order of the axis.
    doubt
        A warning, if that order is a guess.
    is_arbitrary
        Whether the levels are names whose order is merely alphabetical.
    """

    def __init__(
        self,
        factor: Factor,
        at: Ints | None = None,
        neighbours: Neighbours | None = None,
        *,
        unit: str = "",
        are_groups: bool = False,
    ) -> None:
        order = order_of(factor)
        if at is None:
            at = np.arange(len(factor))
        self.name = factor.name
        self.unit = unit
        self.is_ordered = not are_groups and _is_ordered(order, neighbours)
        self.doubt = order.warning if self.is_ordered or may_hide_order(factor) else None
        is_sorted = not self.is_ordered and order.reading is None and came_unordered(factor)
        self.is_arbitrary = is_sorted and is_alphabetical(factor.levels)
        self._ordered_by = ""
        self.sequence: Ints = np.argsort(order.ranks[at])
        self.levels = factor.levels[at[self.sequence]]
        self._write = LevelWriter(factor.levels)
        self._cuts = _cuts(self.sequence, neighbours)

        # Evenly, with an empty place at each cut, unless the labels say where the levels lie.
        places = np.arange(len(at))
        self.positions: Any = places + np.searchsorted(self._cuts, places).astype(np.float64)
        self._ticks = _Ticks.LABELS
        is_clock = order.reading is not None and order.reading.unit == "hour"
        self._in_hours = is_clock or _HOURS.search(str(factor.name)) is not None
        # The numbers that the labels stand for, if they rise along the axis.
        self._points: Floats | None = None
        if order.points is not None and len(at) > 2:
            points = order.points[at[self.sequence]]
            if (np.diff(points) > 0).all():
                self._points = points
        if self._points is not None and self.is_ordered:
            self._place_at(self._points)

    def _place_at(self, points: Floats) -> None:
        self.positions = points
        kind = self.levels.dtype.kind
        if kind == "M":
            from matplotlib import dates

            local_times = self.levels.tz_localize(None)  # type: ignore[attr-defined]
            self.positions = dates.date2num(local_times.to_numpy())
            self._ticks = _Ticks.DATES
        # The date 20240119 is a number, but lies at a count of days, and so keeps its label.
        elif kind in "fiu" and np.array_equal(points, self.levels):
            self._ticks = _Ticks.FLOATS if kind == "f" else _Ticks.INTEGERS
            if is_geometric(points):
                self._ticks = _Ticks.LOGARITHMIC

    def __len__(self) -> int:
        return len(self.sequence)

    @property
    def most_ticks_when_wide(self) -> int:
        """For a plot of one panel. Unordered levels cannot be interpolated, so more are named."""
        return 12 if self.is_ordered else 40

    @property
    def is_logarithmic(self) -> bool:
        """Whether `label` makes the axis so, for levels in geometric progression."""
        return self._ticks is _Ticks.LOGARITHMIC

    def level_labels(self) -> Any:
        """The levels in the order of the axis, with floats written without rounding error."""
        return self.levels.map(self._write) if self.levels.dtype.kind == "f" else self.levels

    def for_cells(self, most: int) -> Scale:
        """With equal widths for up to `most` visits at uneven times, such as hours 2, 4, 24 and 72.

        A cell as wide as the time around it would give the late visits most of a map.
        """
        if self._ticks is not _Ticks.INTEGERS or len(self) > most or len(self._cuts):
            return self
        even = copy.copy(self)
        if np.ptp(np.diff(self.positions)) > 0:
            even.positions = np.arange(len(self), dtype=np.float64)
            even._ticks = _Ticks.LABELS
        return even

    def reordered(self, sequence: Ints, criterion: str) -> Scale:
        """Unordered levels in another `sequence`, whose `criterion` the title names."""
        other = copy.copy(self)
        other.levels = self.levels[np.argsort(self.sequence)[sequence]]
        other.sequence = sequence
        other._ordered_by = criterion
        return other

    def with_cuts(self, values: Any, fill: float, axis: int = -1) -> Any:
        """Values in the order of `sequence`, with `fill` inserted wherever the line is cut."""
        return np.insert(values, self._cuts + 1, fill, axis)

    def edges(self) -> Floats:
        """The borders of a cell around each position, and of an empty one at each cut."""
        if self.is_logarithmic:
            return np.exp(self._edges_around(np.log(self.positions)))
        return self._edges_around(self.positions)

    def _edges_around(self, positions: Floats) -> Floats:
        cuts = self._cuts
        if len(positions) == 1:
            return positions[0] + np.array([-0.5, 0.5])
        steps = np.diff(positions)
        half_steps = steps / 2
        # Beside a cut a cell keeps the typical width, but leaves a third of the step empty.
        typical = np.median(np.delete(half_steps, cuts))
        half_steps[cuts] = np.minimum(typical, steps[cuts] / 3)
        left = positions - np.append(half_steps[0], half_steps)
        right = positions + np.append(half_steps, half_steps[-1])
        return np.append(np.insert(left, cuts + 1, right[cuts]), right[-1])

    def _label_levels(self, ax: Axes, side: str, most: int) -> None:
        """The levels' own labels, or round ones where they stand for many or fractional numbers."""
        points = self._points
        most_numbers = max(round(_NUMBERS_PER_LABEL * most), 3)
        is_crowded = len(self) > (most if side == "x" else LABELS_ALONG_Y * most)
        if points is not None and np.array_equal(points, self.positions):
            wants_numbers = is_crowded or not are_whole(points) or self.levels.dtype.kind == "m"
            if wants_numbers and (ticks := round_ticks(self.levels, points, most_numbers)):
                places, texts = ticks
                set_ticks(ax, places, [plain_text(text) for text in texts], side)
                return
        if points is not None and is_crowded:
            shown = at_round_points(points, most_numbers, self._in_hours)
            if shown is not None:
                texts = [plain_text(self._write(level)) for level in self.levels[shown]]
                set_ticks(ax, self.positions[shown], texts, side)
                return
        label_ticks(ax, self.level_labels(), most, self.positions, side)

    @property
    def _are_few_visits(self) -> bool:
        """Whether each level, such as day 3, 7, 10 and 14, has room for a tick of its own."""
        if self._ticks is not _Ticks.INTEGERS or len(self) > _MOST_TICKED_VISITS:
            return False
        return bool(np.diff(self.positions).min() >= _LEAST_STEP * np.ptp(self.positions))

    def label(self, ax: Axes, side: str = "x", most: int = 12) -> None:
        """Give the x or y axis the factor's name, and up to about `most` ticks."""
        from matplotlib import dates, ticker

        axis = ax.xaxis if side == "x" else ax.yaxis
        if self._ticks is _Ticks.LABELS or self._are_few_visits:
            self._label_levels(ax, side, most)
        elif self._ticks is _Ticks.DATES:
            # Dates are wider than most labels.
            locator = dates.AutoDateLocator(minticks=3, maxticks=max(most * 2 // 3, 4))
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self._ticks is _Ticks.LOGARITHMIC:
            set_scale = ax.set_xscale if side == "x" else ax.set_yscale
            set_scale("log")
            set_logarithmic_ticks(axis, self.positions[-1] / self.positions[0])
        elif self._in_hours:
            axis.set_ticks(round_numbers(self.positions, min(most, 9), in_hours=True))
        else:
            is_integer = self._ticks is _Ticks.INTEGERS
            steps = [1, 2, 5, 10]
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=is_integer, steps=steps))
        axis.set_label_text(self.title)

    @property
    def title(self) -> str:
        """The label of the axis, such as "time (s)"."""
        name = plain_text(self.name, None)
        title = f"{name} ({self.unit})" if self.unit else name
        return f"{title}, ordered by {self._ordered_by}" if self._ordered_by else title
