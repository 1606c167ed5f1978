"""The words for one-sided tests, non-inferiority and equivalence."""

from __future__ import annotations

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.parts import Kind
from hdrm._inference.alternatives import Alternative
from hdrm._io.labels.layout import response_unit, split_unit
from hdrm._model.estimates import ratio_columns
from hdrm._report.text.clauses import Claim
from hdrm._utils.formatting import rounded


def undone_noun(contrasts: ContrastSet) -> str:
    """What a contrast of logarithms is in the units of the data."""
    return "geometric mean" if contrasts.tests_a_level else "ratio"


def compared(claim: Claim) -> str:
    """The quantity that a sentence sets against the margins."""
    if not (claim.is_ratio and (logarithm := claim.layout.logarithm)):
        return claim.contrast
    name, levels = split_unit(logarithm.name)[0], claim.comparisons[-1].levels
    return f"the ratio of the geometric means of {name} ({' to '.join(levels)})"


def _written(margin: float, contrasts: ContrastSet, claim: Claim | None) -> str:
    """As a value of what is `compared`, or without a claim in the unit of the data."""
    if ratios := ratio_columns(contrasts, {"estimate": margin}):
        (undone,) = ratios.values()
        if claim and claim.is_ratio:
            return rounded(float(undone), 4)
        return f"{rounded(margin)} (a {undone_noun(contrasts)} of {rounded(float(undone))})"
    if claim is None:
        return rounded(margin, 6)
    return claim.amount(rounded(margin * response_unit(claim.layout).factor, 6))


def region(alternative: Alternative, contrasts: ContrastSet, claim: Claim | None = None) -> str:
    """Where the alternative has the contrast, such as "above the margin of -2"."""
    margins = [_written(margin, contrasts, claim) for margin in alternative.margins]
    if not alternative.is_one_sided:
        return f"within the margins of {margins[0]} and {margins[1]}"
    side = "above" if alternative.name == "greater" else "below"
    if any(alternative.margins):
        return f"{side} the margin of {margins[0]}"
    return f"{side} {'1' if claim and claim.is_ratio else 'zero'}"


def _is_of_pair(claim: Claim) -> bool:
    return bool(claim.comparisons) and claim.comparisons[-1].aspect.kind is Kind.PAIR


def what_is_better(alternative: Alternative, claim: Claim) -> str:
    """A clause for non-inferiority; empty where that word would not fit."""
    if not (alternative.is_non_inferiority and _is_of_pair(claim)):
        return ""
    # One visit is no treatment, which could be inferior to another.
    if claim.comparisons[-1].factor.is_time_like:
        return ""
    good = "higher" if alternative.name == "greater" else "lower"
    # The quantity is named, since "week 0 minus week 6" is higher where the response has fallen.
    return f"taking {good} values of {claim.subject} as better"


def verdict(alternative: Alternative, is_found: bool, where: str, claim: Claim | None) -> str:
    """The clause that follows the estimate. `where` is the `region`."""
    negation = "" if is_found else "not "
    clause = f"which was {negation}significantly {where}"
    if not (claim and _is_of_pair(claim)):
        return clause
    if not alternative.is_one_sided:
        return f"{clause}, so equivalence was {negation}shown"
    if not (better := what_is_better(alternative, claim)):
        return clause
    first, second = claim.comparisons[-1].levels
    return f"{clause}, so {first} was {negation}shown to be non-inferior to {second}, {better}"


def table_note(alternative: Alternative, contrasts: ContrastSet) -> str:
    how = "The p-value is one-sided"
    if not alternative.is_one_sided:
        how = "The p-value is the larger of two one-sided ones, and t is against the nearer margin"
    return f"{how}. A small one says that the contrast is {region(alternative, contrasts)}."
