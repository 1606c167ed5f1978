"""Round ticks for levels that are numbers, durations, or text such as "12 ms"."""

from __future__ import annotations

import re
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdrm._io.labels.layout import Layout, Logarithm, response_unit
from hdrm._utils.options import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_AROUND_A_NUMBER = re.compile(r"(\D*?)([-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(\D*)")
_ROUND_STEPS = [1, 2, 5, 10]
_HOUR_STEPS = (1, 2, 3, 6, 12, 24, 48)
_SECONDS_PER_UNIT = {"days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3}
# A duration is written in the largest unit of which it has at least this many.
_FEWEST_UNITS = 3
# A shorter geometric progression, such as weeks 1, 2, 4 and 8, keeps a linear axis.
_FEWEST_LOGARITHMIC = 7
# Over a smaller range of ratios, a logarithmic axis would have too few round ticks.
_LEAST_LOGARITHMIC_RANGE = 5
# Over a larger one, the powers of ten are ticks enough.
_WIDE_LOGARITHMIC_RANGE = 1000
# Over a smaller range, evenly spaced values lie about evenly on a logarithmic axis too.
_LEAST_RATIO_FOR_DECADES = 3


def _duration_unit(levels: pd.TimedeltaIndex, points: Floats) -> tuple[str, float]:
    """The unit in which to write these durations, and its length on the scale of `points`."""
    seconds = levels.total_seconds().to_numpy()
    longest = np.abs(seconds).max()
    fitting = (unit for unit, size in _SECONDS_PER_UNIT.items() if longest >= _FEWEST_UNITS * size)
    unit = next(fitting, "ms")
    points_per_second = float(np.ptp(points) / np.ptp(seconds))
    return unit, _SECONDS_PER_UNIT[unit] * points_per_second


def _shared_affixes(levels: pd.Index, points: Floats) -> tuple[str, str] | None:
    """The prefix and suffix, if every label is its number in `points` with the same ones."""
    matches = [_AROUND_A_NUMBER.fullmatch(str(level)) for level in levels]
    pieces = [match.groups() for match in matches if match]
    affixes = {(prefix, suffix) for prefix, _, suffix in pieces}
    if len(pieces) < len(levels) or len(affixes) > 1:
        return None
    numbers = [float(number.replace("−", "-")) for _, number, _ in pieces]
    return affixes.pop() if np.allclose(numbers, points, rtol=1e-6, atol=0) else None


def round_ticks(levels: pd.Index, points: Floats, most: int) -> tuple[Floats, list[str]] | None:
    """The places and texts of round ticks, for durations and for labels such as "12 ms"."""
    if levels.dtype.kind == "m":
        unit, per_unit = _duration_unit(pd.TimedeltaIndex(levels), points)
        prefix, suffix = "", f" {unit}"
    elif affixes := _shared_affixes(levels, points):
        prefix, suffix = affixes
        per_unit = 1.0
    else:
        return None
    numbers = round_numbers(points / per_unit, most)
    texts = [f"{number:.12g}".replace("-", "−") for number in numbers]
    return numbers * per_unit, [f"{prefix}{text}{suffix}" for text in texts]


def are_whole(numbers: Floats) -> bool:
    return bool((numbers == np.round(numbers)).all())


def round_numbers(numbers: Floats, most: int, in_hours: bool = False) -> Floats:
    """Up to about `most` round values from the first to the last of the ascending `numbers`."""
    from matplotlib.ticker import MaxNLocator

    low, high = numbers[0], numbers[-1]
    hour_steps = [step for step in _HOUR_STEPS if 2 <= (high - low) / step <= most]
    if in_hours and hour_steps:
        step = hour_steps[0]
        return step * np.arange(np.ceil(low / step), high // step + 1)
    locator = MaxNLocator(most, steps=_ROUND_STEPS, integer=are_whole(numbers))
    values = np.asarray(locator.tick_values(low, high))
    slack = 1e-9 * (high - low)
    # Rounding error can leave zero as 1e-17, or as -0.0.
    values[np.abs(values) < slack] = 0.0
    return values[(values >= low - slack) & (values <= high + slack)]


def at_round_points(points: Floats, most: int, in_hours: bool) -> Ints | None:
    """The indices of the round ones among the ascending `points`; None if too few are there."""
    wanted = round_numbers(points, most, in_hours)
    slack = 1e-9 * (points[-1] - points[0])
    nearest = np.searchsorted(points, wanted - slack).clip(max=len(points) - 1)
    found = nearest[np.abs(points[nearest] - wanted) <= slack]
    return found if len(found) >= max(3, len(wanted) - 1) else None


def is_geometric(points: Floats) -> bool:
    """Whether the ascending `points` have a constant ratio, as wavelet frequencies often do."""
    if len(points) < _FEWEST_LOGARITHMIC or points[0] <= 0:
        return False
    if points[-1] < _LEAST_LOGARITHMIC_RANGE * points[0]:
        return False
    log_steps = np.diff(np.log(points))
    return bool(np.allclose(log_steps, log_steps.mean(), rtol=0.1))


def set_logarithmic_ticks(axis: Axis, ratio: float) -> None:
    """Plain numbers such as 2, 5, 10 and 20, on an axis whose ends are in this `ratio`."""
    from matplotlib import ticker

    multiples: Any = (1,) if ratio > _WIDE_LOGARITHMIC_RANGE else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=12))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _in_unit(factor: float, value: float, _position: int) -> str:
    return f"{round(value * factor, 9) + 0.0:g}".replace("-", "−")


def set_response_ticks(axis: Axis, layout: Layout) -> None:
    """Write the ticks in the unit of `response_label`. The coordinates stay those of the data."""
    from matplotlib.ticker import FuncFormatter

    factor = response_unit(layout).factor
    if factor != 1:
        axis.set_major_formatter(FuncFormatter(partial(_in_unit, factor)))


def _undone(logarithm: Logarithm, value: float, _position: int) -> str:
    return f"{logarithm.undone(value):,.6g}"


def set_ticks_before_logarithm(axis: Axis, logarithm: Logarithm) -> None:
    """Round values of what the logarithm was taken of. The coordinates stay those of the data."""
    from matplotlib import ticker

    low, high = logarithm.undone(np.sort(axis.get_view_interval()))
    locator: ticker.Locator = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
    if high > _LEAST_RATIO_FOR_DECADES * low:
        multiples: Any = (1, 2, 5) if high > 20 * low else (1, 1.5, 2, 3, 5, 7)
        multiples = (1,) if high > _WIDE_LOGARITHMIC_RANGE * low else multiples
        locator = ticker.LogLocator(subs=multiples, numticks=12)
    values = np.asarray(locator.tick_values(low, high))
    positions = np.log(values[values > 0]) / np.log(logarithm.base)
    axis.set_major_locator(ticker.FixedLocator(positions.tolist()))
    axis.set_major_formatter(ticker.FuncFormatter(partial(_undone, logarithm)))
