"""What a result means for trusting its p-value, in plain words."""

from __future__ import annotations

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.parts import Kind
from hdrm._io.labels.layout import Layout
from hdrm._report.findings import Findings
from hdrm._report.local_findings import LocalFindings
from hdrm._report.text.phrases import held_at_notes
from hdrm._utils.formatting import number_range, p_equals, quote

ESTIMATED_DOF = (
    "The degrees of freedom are estimated: the numerator's count the independent directions of "
    "variation and not the contrasts, so they can be 1 however many levels a factor has."
)
SQUARE_OF_T = "For a single contrast, F is the square of t."


def _on_pearson(findings: Findings) -> str:
    """For a p-value that may be wrong. The note stands even where `welch` could not run."""
    cause = "With so few subjects, the published (Pearson) p-value tends to be too small"
    if findings.statistics.is_near_bound:
        cause = (
            "In one group, the published (Pearson) p-value has a lower bound, whatever the effect"
        )
    elif findings.outcome.needs_null:
        cause = "With so few subjects, the published (Pearson) p-value is only approximate"
    if (welch_pvalue := findings.welch_pvalue()) is None:
        return f"{cause}."
    return f"{cause}. Report method='welch', which gives {p_equals(welch_pvalue)}."


def summary_notes(findings: Findings) -> list[str]:
    """Those on the method, then on the model, and then the warnings."""
    notes = [_on_pearson(findings)] if findings.needs_second_opinion else []
    notes += findings.method.notes(findings.outcome)
    if findings.fell_back:
        notes.append("The published test does not cover this design, so this is method='welch'.")
    if findings.layout.missing and findings.method.name not in ("welch", "wald"):
        notes.append(
            "With missing values, only method='welch' has been shown to hold its level. Report "
            "that."
        )
    notes += cluster_notes(findings.layout)
    notes += held_at_notes(findings.layout, findings.hypothesis.covariate)
    return [*notes, *findings.notes, *map(str, findings.warnings)]


def local_notes(findings: LocalFindings) -> list[str]:
    """Those of `locate`: on the model, on the resampling, and then the warnings."""
    layout, tested = findings.layout, findings.contrasts.hypothesis.covariate
    notes = [*cluster_notes(layout), *held_at_notes(layout, tested)]
    return [*notes, *findings.notes, *map(str, findings.warnings)]


def on_joint_baseline(contrasts: ContrastSet) -> list[str]:
    """Differences from one group, which `locate` tests together, are easily taken for separate."""
    notes = []
    for aspect in contrasts.aspects.between:
        if aspect.kind is Kind.BASELINE and aspect.positions is not None:
            name, level = aspect.factor.name, aspect.factor.levels[aspect.positions[0]]
            notes.append(
                f"The differences from {name} {quote(level)} are tested jointly, in one F test of "
                f"all the levels, which does not say which of them differ. To test each by itself, "
                f"use locate({name!r}, reference={quote(level)})."
            )
    return notes


def cluster_notes(layout: Layout) -> list[str]:
    """What is taken to be independent, if that is not each curve."""
    if not (clustering := layout.clustering):
        return []
    return [
        f"Only the {clustering.noun}s are taken to be independent; the {clustering.curve_noun}s "
        f"of one {clustering.noun} may be correlated in any way."
    ]


def standardized_notes(layout: Layout) -> list[str]:
    """For a table with the standardized effect size."""
    if not (clustering := layout.clustering):
        return []
    return [
        "The standardized effect size is relative to the variance that the estimate would have "
        f"from one {clustering.noun}, and not to that of one {clustering.curve_noun}."
    ]


def effect_notes(findings: Findings) -> list[str]:
    """For a table of the effect sizes."""
    null = findings.estimates.null_words()
    return [f"The effect sizes are measured from {null}, and not from zero."] if null else []


def notes_on_subjects(layout: Layout, own_subjects: tuple[int, int] | None) -> list[str]:
    """Which subjects `locate` used in a design with missing values."""
    if not layout.missing:
        return []
    curves = f"{layout.curve_noun}s"
    if own_subjects is None:
        return [f"Each location uses all {curves}, with the estimates of the design's means."]
    return [
        f"Each location uses only the {number_range(*own_subjects)} {curves} "
        f"{'that' if layout.clustering else 'who'} have every value needed there. So its estimate "
        f"can differ from those of the means and the tables, which also draw on the {curves}' "
        "other values. Under missing='mar' they all agree."
    ]
