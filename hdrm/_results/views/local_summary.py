"""The contents of `LocalResults.summary`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hdrm._results.numerals import format_pvalue, rounded
from hdrm._results.sentences import in_words
from hdrm._results.views.escaping import one_line
from hdrm._results.views.report import Report, Table
from hdrm._results.views.summary import gap_tables

if TYPE_CHECKING:
    from hdrm._results.local import LocalContext, LocalResults

_MOST_REGIONS = 20


def _overview(loc: LocalResults, context: LocalContext) -> Table:
    layout, threshold = context.layout, loc.cluster_threshold
    rows = [
        ["Dep. Variable:", layout.response, "No. Subjects:", f"{layout.sizes.sum():,}"],
        ["Hypothesis:", loc.hypothesis, "No. Groups:", f"{layout.n_groups:,}"],
        ["Over:", ", ".join(loc.over), "No. Locations:", f"{context.n_tested:,}"],
        ["Correction:", loc.correction, "Sign Flips:", f"{loc.n_resamples:,}"],
        ["Familywise Level:", f"{loc.alpha:g}", "Smallest Adjusted p:", format_pvalue(loc.pvalue)],
    ]
    if threshold is not None:
        rows.append(["Clusters Form Above F:", rounded(threshold), "", ""])
    elif not context.method.needs_maps:
        rows.append(["Critical F:", rounded(loc.critical_value), "", ""])
    return Table(rows, "lrlr", title="Where the Profiles Differ")


def _regions(loc: LocalResults, context: LocalContext) -> Table:
    regions = context.regions
    figures = {"peak": "peak F", "estimate": "estimate", "mass": "mass"}
    figures = {name: title for name, title in figures.items() if name in regions.figures}
    rows = []
    for region in regions.strongest(_MOST_REGIONS, 2):
        is_filled = region.size == region.n_spanned
        size = f"{region.size:,}" if is_filled else f"{region.size:,} of {region.n_spanned:,}"
        numbers = [rounded(region.figures[name]) for name in figures]
        rows.append([*region.extents, size, *numbers, format_pvalue(region.figures["pvalue"])])
    pvalue = "p-value" if context.method.unit == "cluster" else "smallest p"
    headers = [*loc.over, "size", *figures.values(), pvalue]
    if len(regions) > _MOST_REGIONS:
        rows.append([f"and {len(regions) - _MOST_REGIONS:,} more", *[""] * (len(headers) - 1)])
    return Table(rows, "l" * len(loc.over) + "r" * (len(figures) + 2), headers)


def summarize(loc: LocalResults, context: LocalContext) -> Report:
    report, found, label = Report(), len(context.regions) > 0, context.located.label
    report.tables = [
        _overview(loc, context),
        *([_regions(loc, context)] if found else []),
        *gap_tables(context.layout),
    ]
    nothing = (
        f"No {context.method.unit} is significant. That does not show that there is no effect."
    )
    notes = [
        context.method.claim if found else nothing,
        f"Neighbours: {'; '.join(neighbours.words for neighbours in context.neighbours)}.",
    ]
    notes += [f"The estimate, at the peak, is: {label}."] * bool(label and found) + list(loc.notes)
    if names := [covariate.factor.name for covariate in context.layout.covariates]:
        notes.append(f"Adjusted for {in_words(names)}.")
    lines = [f"Null hypothesis at each location: {context.located.words}.", "Notes:"]
    report.add_extra_txt(
        [one_line(line) for line in lines + [f"[{i}] {note}" for i, note in enumerate(notes, 1)]]
    )
    return report
