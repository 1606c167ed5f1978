"""A tipping point in words: the finding, and then the method and the sample."""

from __future__ import annotations

import math
from typing import Any

from hdrm._io.labels.layout import Layout, response_unit, with_unit
from hdrm._report.text.clauses import CLUSTER_ROBUST, Claim, opened
from hdrm._report.text.of_test import alternative_hypothesis, claim_of, study_of
from hdrm._report.tipping_findings import TippingFindings
from hdrm._utils.formatting import count, p_equals, rounded


def unit_of_delta(layout: Layout) -> str:
    """That of the stored values."""
    shown = response_unit(layout)
    unit = shown.stored_unit or shown.unit
    # "1% lower" would be read as a share of the value.
    return "percentage points" if unit == "%" else unit


def size_of_delta(layout: Layout, delta: float, digits: int = 3) -> str:
    """Such as "2 points", without a sign."""
    number, unit = rounded(abs(delta), digits), unit_of_delta(layout)
    return with_unit(number, unit.replace("points", "point") if number == "1" else unit)


def scale_of_delta(layout: Layout, delta: float) -> str:
    """What a shift of logarithms means; empty for any other response."""
    if layout.logarithm is None:
        return ""
    # A factor near 1 needs more digits to show its size.
    factor = rounded(float(layout.logarithm.undone(delta)), 3 if abs(delta) > 0.1 else 5)
    return f" on the log scale (a factor of {factor})"


def _sized(claim: Claim, row: Any) -> str:
    """A single contrast with its direction and size."""
    stated = claim.stated(row["estimate"], row["lower"], row["upper"])
    return f"{claim.subject} {claim.predicate(stated.sign, stated.number)}"


def _effect(found: TippingFindings) -> tuple[str, str]:
    """As `alternative_hypothesis`, but a significant contrast has its direction and size."""
    test, claim = found.test, claim_of(found.test)
    if math.isnan(found.delta) or test.margins or not claim or test.estimates.n_rows > 1:
        return alternative_hypothesis(test)
    return claim.setting, _sized(claim, test.estimates.table(found.alpha).iloc[0])


def _at_the_tip(found: TippingFindings) -> str:
    """A sentence, or none. It shows whether the shift has undone the effect or only hidden it."""
    columns, claim = found.start_and_tip, claim_of(found.test)
    if not (columns and claim):
        return ""
    row = {name: values[1] for name, values in columns.items()}
    growth = row["se"] / columns["se"][0]
    return f" At that shift, {_sized(claim, row)}, with {growth:.2f} times the standard error."


def _verdict(found: TippingFindings) -> str:
    """What becomes of a significant finding."""
    layout, level = found.test.layout, f"at {found.alpha:g}"
    values = f"the unseen values of the {count(found.n_drop_outs, 'drop-out')}{found.whose}"
    if math.isfinite(found.delta):
        shift = f"{size_of_delta(layout, found.delta)} {'higher' if found.delta > 0 else 'lower'}"
        aside = "" if found.is_compared else ", although the test is not about that group"
        return (
            f"would lose its significance {level} if {values} were {shift} than "
            f"assumed{scale_of_delta(layout, found.delta)}{aside}"
        )
    if not found.is_compared:
        return f"never tips, since the test is not about {found.group}"
    if not found.n_drop_outs:
        return f"never tips, since it rests on no value of a drop-out{found.whose}"
    return f"never tips: it stays significant {level} however high or low {values} were"


def finding(found: TippingFindings) -> str:
    (setting, effect), pvalue = _effect(found), p_equals(found.test.outcome.pvalue)
    words = (
        f"the test of whether {effect} was not significant at {found.alpha:g} to begin with "
        f"({pvalue}), so there is no tipping point"
    )
    if not math.isnan(found.delta):
        words = f"the finding that {effect} ({pvalue}) {_verdict(found)}"
    return f"{opened(setting, words)}.{_at_the_tip(found)}"


def method(found: TippingFindings) -> str:
    kind = CLUSTER_ROBUST if found.test.layout.clustering else "Welch-type"
    if margins := found.test.margins:
        kind = f"{'one-sided' if margins.alternative.is_one_sided else 'two one-sided'} {kind}"
    return f"{kind} tests with information-anchored standard errors"


def describe_tipping_point(found: TippingFindings) -> str:
    """See `TippingResults.sentence`."""
    return (
        f"{finding(found)} This tipping-point analysis used "
        f"{method(found)}, {study_of(found.test).closing()}."
    )
