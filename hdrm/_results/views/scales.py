"""A factor's levels along an axis, in the order and at the distances that they mean."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._labels.factors import Factor
from hdrm._labels.neighbours import Arrangement, Neighbours
from hdrm._labels.order import order_of
from hdrm._labels.texts import LevelWriter
from hdrm._results.views.canvas import label_ticks, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _breaks(sequence: Ints, neighbours: Neighbours | None) -> Ints:
    """The steps of `sequence` at which a line of neighbours is cut."""
    if neighbours is None or neighbours.arrangement is Arrangement.UNORDERED:
        return np.arange(0)
    codes = [len(sequence), 1]
    is_joined = np.isin(
        np.column_stack([sequence[:-1], sequence[1:]]) @ codes, neighbours.pairs @ codes
    )
    return np.flatnonzero(~is_joined) if is_joined.any() else np.arange(0)


class Scale:
    """For the levels `at`, or all: `sequence` sorts them, and `positions` places them.

    The `neighbours` among them, if given, decide whether they are ordered and where a line is cut.
    """

    def __init__(
        self, factor: Factor, at: Ints | None = None, neighbours: Neighbours | None = None
    ) -> None:
        order = order_of(factor)
        at = np.arange(len(factor)) if at is None else at
        self.name, self.is_ordered = factor.name, order.is_ordered
        if neighbours is not None:
            self.is_ordered = neighbours.arrangement is not Arrangement.UNORDERED
        self.doubt = order.doubt if self.is_ordered else None
        self.sequence = np.argsort(order.ranks[at])
        self.levels = factor.levels[at[self.sequence]]
        self._write = LevelWriter(factor.levels)
        self._breaks = _breaks(self.sequence, neighbours)

        # Evenly, with an empty place at each cut, unless the labels say where the levels lie.
        places = np.arange(len(at))
        self.positions: Any = places + np.searchsorted(self._breaks, places).astype(np.float64)
        self._kind = ""
        points = None if order.points is None else order.points[at[self.sequence]]
        if points is not None and self.is_ordered and len(at) > 2 and (np.diff(points) > 0).all():
            self._place_at(points)

    def _place_at(self, points: Floats) -> None:
        """Dates and plain numbers get matplotlib's own ticks, which `_kind` selects."""
        self.positions, kind = points, self.levels.dtype.kind
        if kind == "M":
            from matplotlib import dates

            self.positions = dates.date2num(self.levels.tz_localize(None).to_numpy())  # type: ignore[attr-defined]
        # The date 20240119 is a number, but lies at a count of days.
        if kind == "M" or (kind in "fiu" and np.array_equal(points, self.levels)):
            self._kind = kind

    def __len__(self) -> int:
        return len(self.sequence)

    def with_cuts(self, values: Any, fill: float, axis: int = -1) -> Any:
        """Values in the order of `sequence`, with `fill` inserted wherever the line is cut."""
        return np.insert(values, self._breaks + 1, fill, axis)

    def edges(self) -> Floats:
        """The borders of a cell around each position, and of an empty one at each cut."""
        x, breaks = self.positions, self._breaks
        if len(x) == 1:
            return x[0] + np.array([-0.5, 0.5])
        steps = np.diff(x)
        halves = steps / 2
        halves[breaks] = np.minimum(np.median(np.delete(halves, breaks)), steps[breaks] / 3)
        left, right = x - np.append(halves[0], halves), x + np.append(halves, halves[-1])
        return np.append(np.insert(left, breaks + 1, right[breaks]), right[-1])

    def label(self, ax: Axes, side: str = "x", most: int = 12) -> None:
        from matplotlib import dates, ticker

        axis = ax.xaxis if side == "x" else ax.yaxis
        if self._kind == "M":
            locator = dates.AutoDateLocator(minticks=3, maxticks=max(most * 2 // 3, 4))
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self._kind in ("i", "u"):
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        elif self._kind != "f":
            labels = self.levels.map(self._write) if self.levels.dtype.kind == "f" else self.levels
            label_ticks(ax, labels, most, self.positions, side)
        axis.set_label_text(text(self.name, None))
