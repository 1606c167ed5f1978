"""A factor's levels along an axis, in the order and at the distances that they mean."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.options import Ints
from hdrm._labels.factors import Factor
from hdrm._labels.order import order_of
from hdrm._results.views.canvas import label_ticks, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Scale:
    """For the levels `at`, or all: `sequence` sorts them, and `positions` places them."""

    def __init__(self, factor: Factor, at: Ints | None = None) -> None:
        order, at = order_of(factor), np.arange(len(factor)) if at is None else at
        self.name, self.is_ordered = factor.name, order.is_ordered
        self.doubt = order.doubt if order.is_ordered else None
        self.sequence = np.argsort(np.argsort(order.sequence)[at])
        self.levels = factor.levels[at[self.sequence]]
        points = None if order.points is None else order.points[at[self.sequence]]
        spaced = (
            points is not None
            and self.is_ordered
            and len(at) > 2
            and bool((np.diff(points) > 0).all())
        )
        self._kind = self.levels.dtype.kind if spaced else ""
        self.positions: Any = points if spaced else np.arange(len(at), dtype=np.float64)
        if self._kind == "M":
            from matplotlib import dates

            self.positions = dates.date2num(self.levels.tz_localize(None).to_numpy())  # type: ignore[attr-defined]

    def __len__(self) -> int:
        return len(self.sequence)

    def edges(self) -> Any:
        """The borders of a cell around each position."""
        x = self.positions
        middles = (x[1:] + x[:-1]) / 2
        if not len(middles):
            return x[0] + np.array([-0.5, 0.5])
        return np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])

    def label(self, ax: Axes, side: str = "x", most: int = 12) -> None:
        from matplotlib import dates, ticker

        axis = ax.xaxis if side == "x" else ax.yaxis
        if self._kind == "M":
            axis.set_major_locator(
                locator := dates.AutoDateLocator(minticks=3, maxticks=max(most * 2 // 3, 4))
            )
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self._kind in ("i", "u"):
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        elif self._kind != "f":
            label_ticks(ax, self.levels, most, self.positions, side)
        axis.set_label_text(text(self.name, None))
