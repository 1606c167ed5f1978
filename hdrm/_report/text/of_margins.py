"""The words for one-sided tests, non-inferiority and equivalence."""

from __future__ import annotations

from collections.abc import Callable

from hdrm._inference.alternatives import Alternative
from hdrm._utils.formatting import rounded


def _plain(margin: float) -> str:
    return rounded(margin, 6)


def region(alternative: Alternative, write: Callable[[float], str] = _plain) -> str:
    """Where the alternative has the contrast, such as "above the margin of -2"."""
    margins = alternative.margins
    if not alternative.is_one_sided:
        return f"within the margins of {write(margins[0])} and {write(margins[1])}"
    side = "above" if alternative.name == "greater" else "below"
    return f"{side} the margin of {write(margins[0])}" if margins[0] else f"{side} zero"


def verdict(alternative: Alternative, is_found: bool, where: str, is_difference: bool) -> str:
    """The clause that follows the estimate. `where` is the `region`."""
    clause = f"which was {'' if is_found else 'not '}significantly {where}"
    if not is_difference or (alternative.is_one_sided and not alternative.is_non_inferiority):
        return clause
    goal = "non-inferiority" if alternative.is_one_sided else "equivalence"
    return f"{clause}, so {goal} was {'' if is_found else 'not '}shown"


def table_note(alternative: Alternative) -> str:
    how = "Each p is one-sided"
    if not alternative.is_one_sided:
        how = "Each p is the larger of two one-sided ones, and t is against the nearer margin"
    return f"{how}. A small p says that the contrast is {region(alternative)}."
