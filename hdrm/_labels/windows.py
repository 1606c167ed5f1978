"""The levels of a factor that lie between two ends."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, listing, quote
from hdrm._ground.options import Ints
from hdrm._labels.factors import Factor
from hdrm._labels.matching import level_position, require_level
from hdrm._labels.meaning import as_number, read_labels
from hdrm._labels.order import Order, order_of


def _cut(factor: Factor, order: Order, end: Any, side: Any) -> int:
    """Where an end falls in the sequence of levels: before them on the left, after on the right."""
    reading, points, sequence = order.reading, order.points, order.sequence
    own = level_position(factor, end)
    rising = points is not None and bool((np.diff(points[sequence]) > 0).all())
    # As in pandas, "2024-02" reaches to the end of February, and a day to its last hour.
    if (
        rising
        and reading
        and reading.dates is not None
        and (own is None or factor.levels.dtype.kind == "M")
    ):
        return int(
            reading.dates[sequence].get_slice_bound(str(end) if as_number(end) else end, side)
        )
    if own is not None or not rising or points is None or reading is None:
        return int(np.argsort(sequence)[require_level(factor, end)]) + (side == "right")
    if factor.levels.dtype.kind == "m":
        return int(factor.levels[sequence].searchsorted(end, side))
    point = None if reading.unit else as_number(end)
    if point is None:
        both = read_labels([*factor.levels, end])
        if (
            both is None
            or not both.is_spaced
            or (reading.cycle and np.ptp(points - both.points[:-1]))
        ):
            raise TypeError(f"{quote(end)} is not on their scale")
        points, point = both.points[:-1], both.points[-1]
    slack = 1e-4 * np.diff(points[sequence]).min(initial=np.ptp(points))
    return int(
        np.searchsorted(points[sequence], point + (slack if side == "right" else -slack), side)
    )


def levels_between(factor: Factor, start: Any, stop: Any) -> Ints:
    """The positions of the levels from `start` to `stop`, both included, in their order."""
    order = order_of(factor)
    if start is not None and stop is not None:
        # Ends may be named in the order of levels that run backwards.
        first, last = level_position(factor, start), level_position(factor, stop)
        rank = np.argsort(order.sequence)
        if first is not None and last is not None and first < last and (np.diff(rank) < 0).all():
            start, stop = stop, start
    try:
        low = 0 if start is None else _cut(factor, order, start, "left")
        high = len(factor) if stop is None else _cut(factor, order, stop, "right")
    except HDRMError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise HDRMError(
            f"The ends of the window must be comparable with the levels of {factor.name!r} "
            f"({listing(factor.levels, 3)}): {error}"
        ) from None
    if low >= high:
        ends = factor.levels[order.sequence[[0, -1]]]
        raise HDRMError(
            f"No level of {factor.name!r} lies in the window from {quote(start)} to "
            f"{quote(stop)}; they run from {quote(ends[0])} to {quote(ends[1])}."
        )
    return order.sequence[low:high]
