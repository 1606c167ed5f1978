"""The contents of `LocalResults.summary`."""

from __future__ import annotations

import math

from hdrm._report.local_findings import LocalFindings
from hdrm._report.notes import SQUARE_OF_T, local_notes
from hdrm._report.tables.report import Report, Table, make_report
from hdrm._report.tables.summary import missing_table, sample_rows, side_by_side
from hdrm._report.text.clauses import CLUSTER_ROBUST, Claim
from hdrm._report.text.of_locations import band_notes, likeness_note, null_hypothesis
from hdrm._report.text.of_margins import region as region_of
from hdrm._report.text.phrases import adjusted_for
from hdrm._utils.formatting import format_pvalue, in_words, listing, rounded

_MOST_REGIONS = 20
# The most levels of an unordered factor that one region's row names.
_MOST_LEVELS = 2
# The headers of those of `Regions.statistics` that are shown as plain numbers.
_HEADERS = {"peak": "peak F", "estimate": "estimate", "mass": "mass"}
_BOUND_HEADER = "with an effect"


def _overview(findings: LocalFindings) -> Table:
    """What was run on which data, as two columns of names and values."""
    layout = findings.layout
    left = [
        ["Dep. Variable:", layout.response],
        ["Hypothesis:", findings.contrasts.hypothesis.name],
        ["Over:", ", ".join(findings.over)],
        ["Correction:", findings.correction_name],
        [f"{findings.correction.level_name}:", f"{findings.alpha:g}"],
    ]
    right = [
        *sample_rows(layout),
        ["No. Locations:", f"{findings.n_locations:,}"],
        [f"{findings.resampling_words.title()}:", f"{findings.n_resamples:,}"],
        ["Smallest Adjusted p:", format_pvalue(findings.smallest_pvalue)],
    ]
    if findings.pairs:
        right.insert(-2, ["No. Comparisons:", f"{len(findings.comparisons):,}"])
    if findings.cluster_threshold is not None:
        left.append(["Clusters Form Above F:", rounded(findings.cluster_threshold)])
    elif not findings.correction.uses_maxima:
        left.append(["Significant Locations:", f"{findings.n_significant:,}"])
    elif findings.correction.is_pointwise:
        is_finite = math.isfinite(findings.critical_value)
        critical = rounded(findings.critical_value) if is_finite else "out of reach"
        left.append(["Critical F:", critical])
    if findings.has_bounds:
        left.append(["Locations With an Effect:", f"at least {findings.min_true:,}"])
        right.append(["p of All Together:", format_pvalue(findings.pvalue)])
    if layout.clustering:
        left.append(["Covariances:", CLUSTER_ROBUST])
    claim = f"{findings.likeness.title()} Holds" if findings.likeness else "the Profiles Differ"
    return Table(side_by_side(left, right), "lrlr", title=f"Where {claim}")


def _region_table(findings: LocalFindings) -> Table:
    """A row for each of the strongest regions: its extent along each factor, and its statistics."""
    regions = findings.regions
    names = [name for name in _HEADERS if name in regions.statistics]
    pvalue_header = "p-value" if findings.has_one_pvalue_per_region else "smallest p"
    shows_bounds = findings.has_bounds and findings.has_one_pvalue_per_region
    counts = ["size", *([_BOUND_HEADER] if shows_bounds else [])]
    number_headers = [*counts, *(_HEADERS[name] for name in names), pvalue_header]
    comparisons = findings.comparisons
    place_headers = [*([findings.pairs.factor.name] if findings.pairs else []), *findings.over]
    headers = [*place_headers, *number_headers]

    rows = []
    for region in regions.strongest(_MOST_REGIONS, _MOST_LEVELS):
        size = f"{region.size:,}"
        if region.size < region.n_spanned:
            size += f" of {region.n_spanned:,}"
        statistics = [rounded(region.statistics[name]) for name in names]
        if shows_bounds:
            statistics.insert(0, f"at least {region.min_true:,}")
        comparison = comparisons[region.comparison : region.comparison + 1]
        rows.append(
            [
                *comparison,
                *region.extents,
                size,
                *statistics,
                format_pvalue(region.statistics["pvalue"]),
            ]
        )
    if len(regions) > _MOST_REGIONS:
        blanks = [""] * (len(headers) - 1)
        rows.append([f"and {len(regions) - _MOST_REGIONS:,} more", *blanks])
    aligns = "l" * len(place_headers) + "r" * len(number_headers)
    return Table(rows, aligns, headers)


def _on_comparisons(findings: LocalFindings) -> str:
    labels = findings.comparisons
    words = f"The correction covers all {len(labels):,} comparisons at all locations."
    by_comparison = (findings.pvalue_adj <= findings.alpha).reshape(len(labels), -1)
    without = [label for label, found in zip(labels, by_comparison, strict=True) if not found.any()]
    if len(without) in (0, len(labels)):
        return words
    others = listing(without, _MOST_REGIONS, quoted=False)
    return f"{words} Nothing is significant in {others}."


def _notes(findings: LocalFindings) -> list[str]:
    """What may be claimed, how to read the table, and then any warnings."""
    correction = findings.correction
    has_regions = len(findings.regions) > 0
    if has_regions or findings.min_true:
        claim = findings.claim
        if not findings.tests_each_location or not correction.uses_maxima:
            claim += " For a claim about single locations, use correction='max'."
    else:
        claim = f"No {findings.unit} is significant."
        claim += "" if findings.margins else " That does not show that there is no effect."
    neighbours = "; ".join(along_factor.words for along_factor in findings.contrasts.neighbours)
    notes = [claim, f"Neighbours: {neighbours}."]
    if len(findings.comparisons) > 1:
        notes.insert(1, _on_comparisons(findings))
    if findings.pooling_caveat:
        notes.append(f"The p-values are pooled, and {findings.pooling_caveat}.")
    if has_regions and findings.mass_words:
        notes.append(f"A cluster's mass is {findings.mass_words}.")
    if has_regions and findings.contrasts.label:
        notes.append(f"The estimate, at the peak, is: {findings.contrasts.label}. {SQUARE_OF_T}")
    notes += [*local_notes(findings), *band_notes(findings)]
    if covariates := adjusted_for(findings.layout, findings.contrasts.hypothesis.covariate):
        notes.append(f"Adjusted for {in_words(covariates)}.")
    return notes


def summarize(findings: LocalFindings) -> Report:
    tables = [_overview(findings)]
    if len(findings.regions) > 0:
        tables.append(_region_table(findings))
    if findings.layout.missing:
        tables.append(missing_table(findings.layout))
    statement = f"Null hypothesis at each location: {null_hypothesis(findings)}."
    if directed := findings.directed:
        contrasts, kind = findings.contrasts, ", one-sided" if directed.is_one_sided else ""
        claim = Claim(findings.aspects, findings.layout)
        name = "the ratio" if claim.is_ratio else contrasts.label or "the mean"
        statement += f" Alternative{kind}: {name} {region_of(directed, contrasts, claim)}."
    statement = f"{statement} {likeness_note(findings)}".rstrip()
    return make_report(tables, statement, _notes(findings))
