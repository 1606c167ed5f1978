"""The name of a single contrast, in the few words that an axis or a table's note has room for."""

from __future__ import annotations

from hdrm._contrasts.parts import Kind
from hdrm._io.labels.layout import response_unit
from hdrm._report.text.clauses import Claim


def name_of_estimate(claim: Claim, response: str) -> list[str]:
    """Up to three lines: the quantity, what any change is from, and what is subtracted."""
    shown = response_unit(claim.layout)
    if not shown.unit:
        # The label "log CRP (mg/L)" has a unit that does not apply to a difference.
        response = shown.name
    quantity, origins, pairs = response, [], []
    is_plain = claim.covariate is None
    if claim.covariate:
        quantity = claim.covariate.on(quantity).removeprefix("the ")
    for part in claim.comparisons:
        kind = part.aspect.kind
        if kind is Kind.PAIR:
            pairs.append(" − ".join(part.levels))
        elif kind in (Kind.BASELINE, Kind.SUCCESSIVE):
            quantity = f"change in {quantity}"
            origins.append(f"from {part.origin}")
        else:
            is_plain = False
            quantity = part.around(quantity).removeprefix("the ")
            quantity += f", per {part.step}" if kind is Kind.TREND else ""

    if len(pairs) > 1:
        quantity, pairs = f"difference of differences in {quantity}", [f"({p})" for p in pairs]
    elif pairs:
        quantity = f"difference in {quantity}"
    elif is_plain and not claim.layout.is_ranked:
        quantity = f"mean {quantity}"
    return list(filter(None, [quantity, " and ".join(origins), " × ".join(pairs[::-1])]))
