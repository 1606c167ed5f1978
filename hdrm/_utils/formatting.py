"""Numbers, labels and lists as text, rounded so that signs and significance stay visible."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

# Down to here a p-value keeps its relative accuracy.
SMALLEST_SHOWN = 1e-300
# Readers compare a p-value with this, so rounding must not move it there.
CONVENTIONAL_LEVEL = 0.05
# A float holds no more significant digits.
_MOST_DIGITS = 15
# Numbers that are rounded to these powers of ten are written without an exponent.
_PLAIN_PLACES = range(-6, 7)


def quote(label: Any) -> str:
    """Show a label as the user would type it, without NumPy's type wrappers."""
    if isinstance(label, tuple):
        return "(" + ", ".join(map(quote, label)) + ")"
    return repr(str(label)) if isinstance(label, (str, np.str_)) else str(label)


def listing(items: Collection[Any], limit: int = 5, *, quoted: bool = True) -> str:
    """Name the first few items and count the rest."""
    shown = ", ".join(quote(item) if quoted else str(item) for item in islice(items, limit))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def count(number: int, noun: str) -> str:
    """Put a number before a noun with a regular plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def number_range(least: int, most: int) -> str:
    """Such as "40" or "30 to 40"."""
    return f"{most:,}" if least == most else f"{least:,} to {most:,}"


def percent(share: float) -> str:
    """One decimal, but never 0.0% for some or 100.0% for nearly all."""
    if 0 < share < 0.0005:
        return "less than 0.1%"
    if 0.9995 <= share < 1:
        return "over 99.9%"
    return f"{share:.1%}"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% CI"


def _with_enough_decimals(pvalue: float) -> str:
    """Four decimals, or as many more as show on which side of 0.05 it lies."""
    # A resampled p-value such as 50/1000 is the level itself, but for rounding error.
    differs_from_level = abs(pvalue - CONVENTIONAL_LEVEL) > 1e-12
    decimals = 4
    while differs_from_level and round(pvalue, decimals) == CONVENTIONAL_LEVEL:
        decimals += 1
    return f"{pvalue:.{decimals}f}"


def format_pvalue(pvalue: float, smallest_plain: float = 0.001) -> str:
    """A p-value for a table. Below `smallest_plain` it has an exponent."""
    if pvalue < SMALLEST_SHOWN:
        return f"<{SMALLEST_SHOWN}"
    return _with_enough_decimals(pvalue) if pvalue >= smallest_plain else f"{pvalue:.2e}"


def p_equals(pvalue: float) -> str:
    """A p-value for a sentence, with two digits, or more near 0.05."""
    if pvalue < SMALLEST_SHOWN:
        return f"p < {SMALLEST_SHOWN}"
    if 0.049 < pvalue < 0.051:
        return f"p = {_with_enough_decimals(pvalue)}"
    return f"p = {pvalue:#.2g}"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, or all before the point, for sizes up to a billion."""
    text = f"{value:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e9 else text


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def decimal_place(estimate: float, lower: float, upper: float) -> int:
    """The power of ten to which an estimate and its interval are rounded. An end may be infinite.

    It is the third digit of the largest, or the second of the half width if that comes later.
    """
    finite = [value for value in (estimate, lower, upper) if math.isfinite(value)]
    largest = max(map(abs, finite), default=0.0)
    if largest == 0:
        return 0
    top = _exponent(largest)
    half_width = max(abs(value - estimate) for value in finite)
    place = min(top - 2, _exponent(half_width) - 1) if half_width > 0 else top - 2
    return max(place, top - _MOST_DIGITS + 1)


def to_place(value: float, place: int) -> str:
    """Rounded to a power of ten, but never so that it hides on which side of zero it lies."""
    if value == 0 or not math.isfinite(value):
        return rounded(value + 0.0)
    is_plain = place in _PLAIN_PLACES
    if abs(value) <= 10.0**place / 2 or not is_plain:
        place = min(place, _exponent(value))
    if is_plain and place >= _PLAIN_PLACES[0] - 2:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{_exponent(value) - place}e}"


def rounded_ratios(estimate: float, lower: float, upper: float) -> list[str]:
    """As `rounded_together`. A lower end of zero is an open one, and must not set the digits."""
    texts = rounded_together(estimate, lower or -math.inf, upper)
    return texts if lower else [texts[0], "0", texts[2]]


def rounded_together(estimate: float, lower: float, upper: float) -> list[str]:
    """An estimate and the ends of its interval, to one decimal place."""
    place = decimal_place(estimate, lower, upper)
    return [to_place(value, place) for value in (estimate, lower, upper)]


class LevelWriter:
    """Writes each of some `levels` with enough digits to tell it from the others, and no noise.

    Times from a single-precision file have 0 as -2.98e-09, and time stamps need ten digits.
    With `is_brief`, levels get four digits where that tells them well apart, as 0.2734 for 35/128.
    """

    def __init__(self, levels: pd.Index, is_brief: bool = False) -> None:
        self._decimals: int | None = None
        self._is_regular = self._is_brief = False
        if levels.dtype.kind != "f":
            return
        values = levels.to_numpy(np.float64)
        values = np.unique(values[np.isfinite(values)])
        if len(values) < 2:
            return
        steps = np.diff(values)
        for_the_step = 3 - math.floor(math.log10(steps.min()) + 1e-6)
        for_six_digits = 5 - math.floor(math.log10(np.abs(values).max()))
        self._decimals = max(for_the_step, for_six_digits)
        self._is_regular = len(steps) > 1 and bool(steps.min() > np.median(steps) / 2)
        self._is_brief = is_brief and self._is_regular and np.abs(values).max() < 500 * steps.min()

    def _number(self, level: float) -> str:
        if self._decimals is None:
            return f"{level:.12g}"
        # Adding zero turns -0.0 into 0.0.
        rounded = round(level, self._decimals) + 0.0
        if self._is_brief and abs(rounded) < 1000:
            rounded = float(f"{rounded:.4g}")
        if not self._is_regular and abs(rounded - level) > 1e-5 * abs(level):
            rounded = float(f"{level:.6g}")
        return f"{rounded:.15g}"

    def __call__(self, level: Any) -> str:
        if isinstance(level, (float, np.floating)):
            return self._number(float(level))
        if isinstance(level, datetime.date):
            return str(level).removesuffix(" 00:00:00")
        return str(level)
