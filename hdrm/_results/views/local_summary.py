"""The contents of `LocalResults.summary`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hdrm._results.numerals import format_pvalue, rounded
from hdrm._results.sentences import in_words
from hdrm._results.views.escaping import one_line
from hdrm._results.views.report import Report, Table
from hdrm._results.views.summary import gap_tables

if TYPE_CHECKING:
    from hdrm._results.local_findings import LocalFindings

_MOST_REGIONS = 20


def _overview(findings: LocalFindings) -> Table:
    layout, threshold = findings.layout, findings.cluster_threshold
    resamples = f"{findings.resampling_words.title()}:"
    rows = [
        ["Dep. Variable:", layout.response, "No. Subjects:", f"{layout.sizes.sum():,}"],
        ["Hypothesis:", findings.located.name, "No. Groups:", f"{layout.n_groups:,}"],
        ["Over:", ", ".join(findings.over), "No. Locations:", f"{findings.n_tested:,}"],
        ["Correction:", findings.correction_name, resamples, f"{findings.n_resamples:,}"],
        [
            "Familywise Level:",
            f"{findings.alpha:g}",
            "Smallest Adjusted p:",
            format_pvalue(findings.smallest_pvalue),
        ],
    ]
    if threshold is not None:
        rows.append(["Clusters Form Above F:", rounded(threshold), "", ""])
    elif not findings.correction.needs_maps:
        rows.append(["Critical F:", rounded(findings.critical_value), "", ""])
    return Table(rows, "lrlr", title="Where the Profiles Differ")


def _regions(findings: LocalFindings) -> Table:
    regions = findings.regions
    figures = {"peak": "peak F", "estimate": "estimate", "mass": "mass"}
    figures = {name: title for name, title in figures.items() if name in regions.figures}
    rows = []
    for region in regions.strongest(_MOST_REGIONS, 2):
        is_filled = region.size == region.n_spanned
        size = f"{region.size:,}" if is_filled else f"{region.size:,} of {region.n_spanned:,}"
        numbers = [rounded(region.figures[name]) for name in figures]
        rows.append([*region.extents, size, *numbers, format_pvalue(region.figures["pvalue"])])
    pvalue = "p-value" if findings.correction.unit == "cluster" else "smallest p"
    headers = [*findings.over, "size", *figures.values(), pvalue]
    if len(regions) > _MOST_REGIONS:
        rows.append([f"and {len(regions) - _MOST_REGIONS:,} more", *[""] * (len(headers) - 1)])
    return Table(rows, "l" * len(findings.over) + "r" * (len(figures) + 2), headers)


def summarize(findings: LocalFindings) -> Report:
    report, found, label = Report(), len(findings.regions) > 0, findings.located.label
    report.tables = [
        _overview(findings),
        *([_regions(findings)] if found else []),
        *gap_tables(findings.layout),
    ]
    nothing = (
        f"No {findings.correction.unit} is significant. That does not show that there is no effect."
    )
    notes = [
        findings.correction.claim if found else nothing,
        f"Neighbours: {'; '.join(neighbours.words for neighbours in findings.neighbours)}.",
    ]
    notes += [f"The estimate, at the peak, is: {label}."] * bool(label and found) + list(
        findings.notes
    )
    if names := [covariate.factor.name for covariate in findings.layout.covariates]:
        notes.append(f"Adjusted for {in_words(names)}.")
    lines = [f"Null hypothesis at each location: {findings.located.words}.", "Notes:"]
    report.add_extra_txt(
        [one_line(line) for line in lines + [f"[{i}] {note}" for i, note in enumerate(notes, 1)]]
    )
    return report
