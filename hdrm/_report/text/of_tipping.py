"""A tipping point in words: the finding, and then the method and the sample."""

from __future__ import annotations

import math

from hdrm._report.text.clauses import CLUSTER_ROBUST, opened
from hdrm._report.text.of_test import alternative_hypothesis, study_of
from hdrm._report.tipping_findings import TippingFindings
from hdrm._utils.formatting import count, p_equals, rounded


def _finding(found: TippingFindings, effect: str) -> str:
    pvalue, level = p_equals(found.test.outcome.pvalue), f"significant at {found.alpha:g}"
    if math.isnan(found.delta):
        return (
            f"the test of whether {effect} was not {level} to begin with ({pvalue}), so there is "
            "no tipping point"
        )
    finding, visit = f"the finding that {effect} ({pvalue})", found.test.layout.visit_noun
    if not found.n_drop_outs:
        return f"{finding} never tips, since it rests on no value of a drop-out{found.whose}"
    drop_outs = f"the {count(found.n_drop_outs, 'drop-out')}{found.whose}"
    if math.isinf(found.delta):
        return (
            f"{finding} never tips: it stays {level} however much higher or lower the unseen "
            f"values of {drop_outs} were"
        )
    direction = "higher" if found.delta > 0 else "lower"
    return (
        f"{finding} would no longer be {level} if the values of {drop_outs} had been "
        f"{amount(found)} {direction} than assumed, at each {visit} after they left"
    )


def amount(found: TippingFindings) -> str:
    """The size of the tipping point, with its unit."""
    return f"{rounded(abs(found.delta))} {found.unit}".strip()


def method(found: TippingFindings) -> str:
    kind = CLUSTER_ROBUST if found.test.layout.clustering else "Welch-type"
    if margins := found.test.margins:
        kind = f"{'one-sided' if margins.alternative.is_one_sided else 'two one-sided'} {kind}"
    return f"{kind} tests with information-anchored standard errors"


def describe_tipping_point(found: TippingFindings) -> str:
    """See `TippingResults.sentence`."""
    setting, effect = alternative_hypothesis(found.test)
    return (
        f"{opened(setting, _finding(found, effect))}. This tipping-point analysis used "
        f"{method(found)}, {study_of(found.test).closing()}."
    )
