"""A factor's levels along an axis, in the order and at the distances that they mean."""

from __future__ import annotations

from enum import Enum, auto
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._labels.factors import Factor
from hdrm._labels.layout import cell_labels
from hdrm._labels.neighbours import Arrangement, Neighbours
from hdrm._labels.order import order_of
from hdrm._labels.texts import LevelWriter
from hdrm._results.views.canvas import label_ticks, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Ticks(Enum):
    """What an axis shows: the levels' labels, or matplotlib's ticks for dates or for numbers."""

    LABELS = auto()
    DATES = auto()
    INTEGERS = auto()
    FLOATS = auto()


def _cuts(sequence: Ints, neighbours: Neighbours | None) -> Ints:
    """The places in `sequence` whose level is no neighbour of the next, so that a line is cut."""
    no_cuts = np.arange(0)
    if neighbours is None or neighbours.arrangement is Arrangement.UNORDERED:
        return no_cuts
    steps = np.column_stack([sequence[:-1], sequence[1:]])
    # A pair (i, j) becomes the one number i·n + j, which `isin` can look up.
    place_values = [len(sequence), 1]
    is_joined = np.isin(steps @ place_values, neighbours.pairs @ place_values)
    # Cut everywhere, there would be no line left to see.
    return np.flatnonzero(~is_joined) if is_joined.any() else no_cuts


class Scale:
    """The axis for the levels `at` of a factor, or for all of them.

    The `neighbours` among them, if given, decide whether they are ordered and where a line is cut.

    Attributes
    ----------
    sequence : (levels,)
        Takes values from the order of `at` into that of the axis.
    levels, positions : (levels,)
        The labels and their coordinates, in the order of the axis.
    doubt
        A warning, if that order is a guess.
    """

    def __init__(
        self, factor: Factor, at: Ints | None = None, neighbours: Neighbours | None = None
    ) -> None:
        order = order_of(factor)
        if at is None:
            at = np.arange(len(factor))
        self.name = factor.name
        if neighbours is None:
            self.is_ordered = order.is_ordered
        else:
            self.is_ordered = neighbours.arrangement is not Arrangement.UNORDERED
        self.doubt = order.doubt if self.is_ordered else None
        self.sequence = np.argsort(order.ranks[at])
        self.levels = factor.levels[at[self.sequence]]
        self._write = LevelWriter(factor.levels)
        self._cuts = _cuts(self.sequence, neighbours)

        # Evenly, with an empty place at each cut, unless the labels say where the levels lie.
        places = np.arange(len(at))
        self.positions: Any = places + np.searchsorted(self._cuts, places).astype(np.float64)
        self._ticks = _Ticks.LABELS
        if order.points is not None and self.is_ordered and len(at) > 2:
            points = order.points[at[self.sequence]]
            if (np.diff(points) > 0).all():
                self._place_at(points)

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

    def __len__(self) -> int:
        return len(self.sequence)

    @property
    def most_ticks_when_wide(self) -> int:
        """For a plot of one panel. An unordered level cannot be inferred, so more are named."""
        return 12 if self.is_ordered else 40

    def with_cuts(self, values: Any, fill: float, axis: int = -1) -> Any:
        """Values in the order of `sequence`, with `fill` inserted wherever the line is cut."""
        return np.insert(values, self._cuts + 1, fill, axis)

    def edges(self) -> Floats:
        """The borders of a cell around each position, and of an empty one at each cut."""
        positions, cuts = self.positions, self._cuts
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

    def label(self, ax: Axes, side: str = "x", most: int = 12) -> None:
        """Give the x or y axis the factor's name, and up to about `most` ticks."""
        from matplotlib import dates, ticker

        axis = ax.xaxis if side == "x" else ax.yaxis
        if self._ticks is _Ticks.DATES:
            # Dates are wider than most labels.
            locator = dates.AutoDateLocator(minticks=3, maxticks=max(most * 2 // 3, 4))
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self._ticks is _Ticks.INTEGERS:
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        elif self._ticks is _Ticks.LABELS:
            labels = self.levels.map(self._write) if self.levels.dtype.kind == "f" else self.levels
            label_ticks(ax, labels, most, self.positions, side)
        axis.set_label_text(plain_text(self.name, None))


def drawn_cells(factors: tuple[Factor, ...]) -> Any:
    """The labels of the cells of crossed factors, each factor in the order of its scale."""
    return cell_labels(tuple(Factor(factor.name, Scale(factor).levels) for factor in factors))
