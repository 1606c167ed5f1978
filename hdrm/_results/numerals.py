"""Numbers in reports, rounded so that they still say what was found."""

from __future__ import annotations

import math

# Down to here a p-value keeps its relative accuracy.
SMALLEST_SHOWN = 1e-300
# Readers compare a p-value with this, so rounding must not move it there.
_CONVENTIONAL_LEVEL = 0.05
# A float holds no more significant digits.
_MOST_DIGITS = 15


def _with_enough_decimals(pvalue: float) -> str:
    """Four decimals, or as many more as show on which side of 0.05 it lies."""
    # A resampled p-value such as 50/1000 is the level itself, but for rounding error.
    differs_from_level = abs(pvalue - _CONVENTIONAL_LEVEL) > 1e-12
    decimals = 4
    while differs_from_level and round(pvalue, decimals) == _CONVENTIONAL_LEVEL:
        decimals += 1
    return f"{pvalue:.{decimals}f}"


def format_pvalue(pvalue: float) -> str:
    """For a column of a summary."""
    if pvalue < SMALLEST_SHOWN:
        return f"<{SMALLEST_SHOWN}"
    return _with_enough_decimals(pvalue) if pvalue >= 0.001 else f"{pvalue:.2e}"


def p_equals(pvalue: float) -> str:
    """For a sentence: two digits, or more near 0.05."""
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


def rounded_for_interval(value: float, half_width: float) -> str:
    """Three significant digits, or as many more as reach the second of the half width."""
    if value == 0 or not math.isfinite(value) or not 0 < half_width < math.inf:
        return rounded(value)
    digits = _exponent(value) - _exponent(half_width) + 2
    return rounded(value, min(max(digits, 3), _MOST_DIGITS))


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
