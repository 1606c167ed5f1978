"""A result as one sentence for a paper."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from hdrm._ground.errors import count
from hdrm._labels.layout import Layout
from hdrm._methods.base import Outcome
from hdrm._methods.f_distribution import f_tail
from hdrm._results.numerals import p_equals, percent, rounded, with_interval
from hdrm._results.regions import RegionWords

if TYPE_CHECKING:
    from hdrm._results.findings import Findings
    from hdrm._results.local_findings import LocalFindings

_MOST_REGIONS, _MOST_LEVELS = 3, 10


def in_words(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def describe_sample(layout: Layout) -> str:
    sizes = layout.sizes.tolist()
    groups = ""
    if len(sizes) > 6:
        groups = f" in {len(sizes):,} groups of {min(sizes):,} to {max(sizes):,}"
    elif len(sizes) > 1:
        groups = f" in groups of {in_words([f'{size:,}' for size in sizes])}"
    words = f"{count(sum(sizes), 'subject')}{groups}, {layout.describe_width()} measurements each"
    if layout.gaps:
        cells = layout.sizes * layout.lengths
        n_missing = cells @ [share for share, _ in layout.gaps]
        words += f", {percent(n_missing / cells.sum())} of them missing"
    if layout.covariates:
        words += f", adjusted for {in_words([own.factor.name for own in layout.covariates])}"
    return words


def _statistic(outcome: Outcome) -> str:
    if flips := outcome.reference.n_resamples:
        return f"W = {outcome.statistic:.2f}, {flips:,} sign flips"
    if math.isinf(outcome.df_denom):
        return f"W = {outcome.statistic:.2f}, f = {outcome.df_num:.2f}"
    df_num = "1" if outcome.df_num == 1 else f"{outcome.df_num:.2f}"
    return f"F({df_num}, {outcome.df_denom:.1f}) = {outcome.fvalue:.2f}"


def _estimate(findings: Findings) -> str:
    """The one row of a hypothesis with its interval, and the p that goes with that interval."""
    table = findings.estimates.table(0.05)
    row, label = table.iloc[0], table.index[0]
    pieces = [str(piece) for piece in (label if isinstance(label, tuple) else [label])]
    name = ", ".join(piece for piece in pieces if piece not in ("mean", "0"))
    estimate, lower, upper = with_interval(row["estimate"], row["lower"], row["upper"])
    words = f"estimate{f' ({name})' if name else ''} {estimate}, 95% CI {lower} to {upper}"
    if not row["se"] > 0 or findings.is_meaningless:
        return words
    # The interval is a t interval whatever the method, so it need not agree with the test.
    t_value = (row["estimate"] - np.ravel(findings.estimates.null_values())[0]) / row["se"]
    pvalue = float(f_tail(t_value**2, 1, row["df"]))
    is_same = p_equals(pvalue) == p_equals(findings.outcome.pvalue)
    return words if is_same else f"{words} (a t interval, for which {p_equals(pvalue)})"


def describe_test(findings: Findings) -> str:
    sample = f"For {findings.layout.response} ({describe_sample(findings.layout)})"
    estimates = [_estimate(findings)] if findings.estimates.n_rows == 1 else []
    if findings.is_meaningless:
        refusal = "there is no test against zero, since relative effects are never zero"
        return f"{sample}, {'; '.join([refusal, *estimates])}."
    effect = f"standardized effect size {rounded(findings.standardized_effect_size, 2)}"
    welch = findings.welch_pvalue()
    beside = "" if welch is None else f" (small-sample Welch-type {p_equals(welch)})"
    pooled = (
        " with equal covariances" if findings.cov_equal and findings.layout.n_groups > 1 else ""
    )
    result = f"{_statistic(findings.outcome)}, {p_equals(findings.outcome.pvalue)}{beside}"
    return (
        f'{sample}, the null hypothesis "{findings.hypothesis.words}" was tested by '
        f"{findings.method_words}{pooled}: {'; '.join([result, *estimates, effect])}."
    )


def _describe_region(region: RegionWords, names: tuple[str, ...], has_one_p: bool) -> str:
    extents = zip(names, region.extents, strict=True)
    place = " and ".join(f"{name} {extent}" for name, extent in extents)
    if region.size < region.n_spanned:
        place = f"{region.size:,} of the {region.n_spanned:,} locations within {place}"
    which = "" if has_one_p or region.size == 1 else "smallest "
    return f"{place} ({which}{p_equals(region.figures['pvalue'])})"


def describe_locations(findings: LocalFindings) -> str:
    method, regions = findings.correction, findings.regions
    opening = (
        f"For {findings.layout.response} ({describe_sample(findings.layout)}), the null hypothesis "
        f'"{findings.located.words}" was tested over {in_words(list(findings.over))} at '
        f"{count(findings.n_tested, 'location')}, with the familywise error held at "
        f"{findings.alpha:g} by {method.words} "
        f"({findings.n_resamples:,} {findings.resampling_words})"
    )
    if not len(regions):
        could_be = math.isfinite(findings.critical_value)
        cause = "" if could_be else f", and none could be with so few {findings.resampling_words}"
        smallest = p_equals(findings.smallest_pvalue)
        return f"{opening}: no {method.unit} was significant{cause} ({smallest})."
    found = [
        _describe_region(region, findings.over, method.unit == "cluster")
        for region in regions.strongest(_MOST_REGIONS, _MOST_LEVELS)
    ]
    if len(regions) > _MOST_REGIONS:
        found.append(count(len(regions) - _MOST_REGIONS, "further region"))
    return f"{opening}: {method.finding.format(in_words(found))}."
