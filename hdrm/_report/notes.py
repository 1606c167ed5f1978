"""What a result means for trusting its p-value, in plain words."""

from __future__ import annotations

import math

from hdrm._inference.base import Outcome
from hdrm._inference.signflip import Resampled
from hdrm._utils.numerals import p_equals

# From the calibration study: above this, the Pearson test is close to its level on normal data.
LIBERAL_BELOW_DOF = 45
# Up to here there are at most 1,024 sign patterns, so that p cannot fall much below 0.001.
_FEW_SUBJECTS_TO_FLIP = 11

ESTIMATED_DOF = (
    "The degrees of freedom are estimated: the numerator's count the independent directions of "
    "variation and not the contrasts, so they can be 1 however many levels a factor has."
)
SQUARE_OF_T = "For a single contrast, F is the square of t."
RANKS_ARE_NOT_ZERO = (
    "Relative effects lie between 0 and 1 and average one half, so a test against zero rejects "
    "whatever the data."
)


def nearest_limit(tau: float) -> str:
    """`Diagnostics.limit`, for τ = 1/f."""
    if tau <= 0.1:
        return "normal"
    if tau >= 0.9:
        return "chi2"
    return "neither"


def near_floor(outcome: Outcome, n_subjects: int) -> bool:
    """Whether the p-value is held up by the bound on W.

    With the null estimator W cannot exceed (N - 1)/√2, and it slows from a tenth of that on.
    """
    return outcome.needs_null and outcome.statistic > 0.1 * (n_subjects - 1) / math.sqrt(2)


def disagree(first: float, second: float) -> bool:
    """Whether two p-values differ over twofold, and one is small enough for that to matter."""
    low, high = sorted((first, second))
    return low < 0.1 and high > 2 * low


def _few_patterns_note(n_subjects: int) -> str:
    # A pattern and its opposite give the same statistic.
    n_patterns = 2 ** (n_subjects - 1)
    return (
        f"{n_subjects} subjects allow {n_patterns} sign patterns, so the p-value cannot in effect "
        f"fall below {1 / n_patterns:.2g}."
    )


def _cause_of_doubt(outcome: Outcome, n_subjects: int) -> str:
    if not outcome.needs_null:
        return "With so few subjects, the published (Pearson) p-value tends to be too small"
    if near_floor(outcome, n_subjects):
        return "In one group, the published (Pearson) p-value has a floor however large the effect"
    return "With so few subjects, the published (Pearson) p-value is only approximate"


def doubt_note(outcome: Outcome, n_subjects: int, welch_pvalue: float | None) -> str:
    """For a Pearson p-value in doubt. The doubt stands even where `welch` could not run."""
    cause = _cause_of_doubt(outcome, n_subjects)
    if welch_pvalue is None:
        return f"{cause}."
    return f"{cause}. Report method='welch', which gives {p_equals(welch_pvalue)}."


def method_notes(outcome: Outcome, fell_back: bool) -> list[str]:
    """Any note on another p-value. `fell_back` says that `welch` ran in place of the default."""
    reference = outcome.reference
    if isinstance(reference, Resampled) and reference.n_subjects <= _FEW_SUBJECTS_TO_FLIP:
        return [_few_patterns_note(reference.n_subjects)]
    if fell_back:
        return ["The published test does not cover this design, so this is method='welch'."]
    return []
