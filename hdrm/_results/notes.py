"""What a result means for trusting its p-value, in plain words."""

from __future__ import annotations

import math

from hdrm._methods.base import Outcome
from hdrm._methods.signflip import Resampled
from hdrm._results.numerals import p_equals

# From the calibration study: above this, the Pearson test is close to its level on normal data.
LIBERAL_BELOW_DOF = 45

RANKS_ARE_NOT_ZERO = (
    "Relative effects lie between 0 and 1 and average one half, so a test against zero rejects "
    "whatever the data."
)


def nearest_limit(tau: float) -> str:
    return "normal" if tau <= 0.1 else "chi2" if tau >= 0.9 else "neither"


def near_floor(outcome: Outcome, n: int) -> bool:
    """With the null estimator W cannot exceed (N - 1)/√2, and it slows long before that."""
    return outcome.needs_null and outcome.statistic > 0.1 * (n - 1) / math.sqrt(2)


def disagree(first: float, second: float) -> bool:
    low, high = sorted((first, second))
    return low < 0.1 and high > 2 * low


def fewest_patterns(n_subjects: int) -> str:
    patterns = 2 ** (n_subjects - 1)
    return (
        f"{n_subjects} subjects allow {patterns} sign patterns, so the p-value cannot in effect "
        f"fall below {1 / patterns:.2g}."
    )


def method_notes(
    outcome: Outcome, n_subjects: int, welch: float | None, fell_back: bool
) -> list[str]:
    """`welch` is that method's p-value, where the Pearson one is in doubt."""
    reference = outcome.reference
    if isinstance(reference, Resampled):
        return [fewest_patterns(reference.n_subjects)] * (reference.n_subjects <= 11)
    if fell_back:
        return ["The published test does not cover this design, so this is method='welch'."]
    if welch is None:
        return []
    if not outcome.needs_null:
        cause = "With so few subjects, the published (Pearson) p-value tends to be too small"
    elif near_floor(outcome, n_subjects):
        cause = "In one group, the published (Pearson) p-value has a floor however large the effect"
    else:
        cause = "With so few subjects, the published (Pearson) p-value is only approximate"
    return [f"{cause}. Report method='welch', which gives {p_equals(welch)}."]
