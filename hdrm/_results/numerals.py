"""Numbers in reports, rounded so that they still say what was found."""

from __future__ import annotations

import math

_LEVEL = 0.05


def format_pvalue(pvalue: float) -> str:
    """For a column of a summary."""
    if pvalue < 1e-300:
        return "<1e-300"
    return _on_its_side(pvalue) if pvalue >= 0.001 else f"{pvalue:.2e}"


def _on_its_side(pvalue: float) -> str:
    """Four decimals, or as many more as show on which side of 0.05 it lies."""
    decimals = 4
    while round(pvalue, decimals) == _LEVEL and abs(pvalue - _LEVEL) > 1e-12:
        decimals += 1
    return f"{pvalue:.{decimals}f}"


def p_equals(pvalue: float) -> str:
    """For a sentence: two digits, or more near 0.05."""
    if pvalue < 1e-300:
        return "p < 1e-300"
    return f"p = {_on_its_side(pvalue)}" if 0.049 < pvalue < 0.051 else f"p = {pvalue:#.2g}"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, or all before the point, for sizes up to a billion."""
    text = f"{value:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e9 else text


def with_interval(estimate: float, lower: float, upper: float) -> list[str]:
    """The three numbers, each with enough digits to show two of the interval's half width."""
    half = (upper - lower) / 2
    texts = []
    for value in (estimate, lower, upper):
        digits = 3
        if value and math.isfinite(value) and 0 < half < math.inf:
            magnitudes = math.floor(math.log10(abs(value))) - math.floor(math.log10(half))
            digits = min(max(digits, magnitudes + 2), 15)
        texts.append(rounded(value, digits))
    return texts


def percent(share: float) -> str:
    """One decimal, but never 0.0% for some or 100.0% for nearly all."""
    if 0 < share < 0.0005:
        return "less than 0.1%"
    return "over 99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"
