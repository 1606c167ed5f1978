"""A result as one sentence for a paper."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hdrm._ground.errors import count
from hdrm._labels.layout import Layout
from hdrm._methods.base import Outcome
from hdrm._methods.f_distribution import f_tail
from hdrm._results.findings import Findings
from hdrm._results.local_findings import LocalFindings
from hdrm._results.numerals import p_equals, percent, rounded, rounded_for_interval
from hdrm._results.regions import RegionWords

# So many group sizes, regions and levels of an unordered factor are listed one by one.
_MOST_GROUPS = 6
_MOST_REGIONS = 3
_MOST_LEVELS = 10
# The labels of a factor that is averaged and of a matrix's only row, which say nothing.
_EMPTY_LABELS = ("mean", "0")


def in_words(items: list[str]) -> str:
    """Such as "a, b and c"."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _describe_subjects(sizes: list[int]) -> str:
    subjects = count(sum(sizes), "subject")
    if len(sizes) == 1:
        return subjects
    if len(sizes) > _MOST_GROUPS:
        return f"{subjects} in {len(sizes):,} groups of {min(sizes):,} to {max(sizes):,}"
    listed = in_words([f"{size:,}" for size in sizes])
    return f"{subjects} in groups of {listed}"


def _opening(layout: Layout, standardize: tuple[str, ...]) -> str:
    """Such as "For y (16 subjects in groups of 7 and 9, 5 measurements each)"."""
    facts = [
        _describe_subjects(layout.sizes.tolist()),
        f"{layout.describe_width()} measurements each",
    ]
    if layout.gaps:
        n_values = layout.sizes * layout.lengths
        n_missing = n_values @ [share for share, _ in layout.gaps]
        facts.append(f"{percent(n_missing / n_values.sum())} of them missing")
    if layout.visits:
        facts.append(
            "assuming that drop-out depends only on earlier values, which no data can confirm"
        )
    if layout.covariates:
        names = [covariate.factor.name for covariate in layout.covariates]
        facts.append(f"adjusted for {in_words(names)}")
    if standardize:
        facts.append(f"each level of {' and '.join(standardize)} standardized")
    return f"For {layout.response} ({', '.join(facts)})"


def _describe_statistic(outcome: Outcome) -> str:
    n_flips = outcome.reference.n_resamples
    if n_flips:
        return f"W = {outcome.statistic:.2f}, {n_flips:,} sign flips"
    if math.isinf(outcome.df_denom):
        return f"W = {outcome.statistic:.2f}, f = {outcome.df_num:.2f}"
    df_num = "1" if outcome.df_num == 1 else f"{outcome.df_num:.2f}"
    return f"F({df_num}, {outcome.df_denom:.1f}) = {outcome.fvalue:.2f}"


def _describe_outcome(findings: Findings) -> str:
    """The statistic and its p-value, with that of `welch` where the first is in doubt."""
    words = f"{_describe_statistic(findings.outcome)}, {p_equals(findings.outcome.pvalue)}"
    welch_pvalue = findings.welch_pvalue()
    if welch_pvalue is not None:
        words += f" (small-sample Welch-type {p_equals(welch_pvalue)})"
    return words


def _describe_interval(row: pd.Series) -> str:
    """A row of `Estimates.table`, such as "estimate (a - b) 1.52, 95% CI 0.31 to 2.73"."""
    levels = row.name if isinstance(row.name, tuple) else (row.name,)
    name = ", ".join(level for level in map(str, levels) if level not in _EMPTY_LABELS)
    heading = f"estimate ({name})" if name else "estimate"
    half_width = (row["upper"] - row["lower"]) / 2
    estimate = rounded_for_interval(row["estimate"], half_width)
    lower = rounded_for_interval(row["lower"], half_width)
    upper = rounded_for_interval(row["upper"], half_width)
    return f"{heading} {estimate}, 95% CI {lower} to {upper}"


def _describe_estimate(findings: Findings) -> str:
    """The one row of a hypothesis with its interval, and the p that goes with that interval."""
    row = findings.estimates.table(0.05).iloc[0]
    words = _describe_interval(row)
    has_pvalue = row["se"] > 0 and not findings.tests_ranks_against_zero
    if not has_pvalue:
        return words
    # The interval is a t interval whatever the method, so it need not agree with the test.
    null_value = np.ravel(findings.estimates.null_values())[0]
    t_value = (row["estimate"] - null_value) / row["se"]
    interval_pvalue = p_equals(float(f_tail(t_value**2, 1, row["df"])))
    if interval_pvalue == p_equals(findings.outcome.pvalue):
        return words
    return f"{words} (a t interval, for which {interval_pvalue})"


def describe_test(findings: Findings) -> str:
    """See `HDRMResults.sentence`. Only a hypothesis of one row has its estimate quoted."""
    opening = _opening(findings.layout, findings.hypothesis.standardize)
    estimates = [_describe_estimate(findings)] if findings.estimates.n_rows == 1 else []
    if findings.tests_ranks_against_zero:
        refusal = "there is no test against zero, since relative effects are never zero"
        return f"{opening}, {'; '.join([refusal, *estimates])}."

    method = findings.method_words
    if findings.cov_equal and findings.layout.n_groups > 1:
        method += (
            ", assuming equal covariances" if " with " in method else " with equal covariances"
        )
    effect = f"standardized effect size {rounded(findings.standardized_effect_size, 2)}"
    results = "; ".join([_describe_outcome(findings), *estimates, effect])
    hypothesis = findings.hypothesis.words
    return f'{opening}, the null hypothesis "{hypothesis}" was tested by {method}: {results}.'


def _describe_region(findings: LocalFindings, region: RegionWords) -> str:
    extents = zip(findings.over, region.extents, strict=True)
    place = " and ".join(f"{name} {extent}" for name, extent in extents)
    if region.size < region.n_spanned:
        place = f"{region.size:,} of the {region.n_spanned:,} locations within {place}"
    pvalue = p_equals(region.figures["pvalue"])
    if not findings.correction.uses_maxima:
        pvalue = f"adjusted {pvalue}"
    if findings.has_one_pvalue_per_region or region.size == 1:
        return f"{place} ({pvalue})"
    return f"{place} (smallest {pvalue})"


def _describe_regions(findings: LocalFindings) -> str:
    regions = findings.regions
    strongest = regions.strongest(_MOST_REGIONS, _MOST_LEVELS)
    places = [_describe_region(findings, region) for region in strongest]
    correction = findings.correction
    n_further = len(regions) - len(places)
    if not correction.uses_maxima:
        # A false discovery rate is a share of this number.
        found = count(findings.n_significant, "location")
        which = "most clearly at" if n_further else "namely"
        return correction.finding.format(f"{found}, {which} {in_words(places)}")
    if n_further:
        places.append(count(n_further, "further region"))
    return correction.finding.format(in_words(places))


def _describe_no_region(findings: LocalFindings) -> str:
    words = f"no {findings.correction.unit} was significant"
    if not findings.can_be_significant:
        words += f", and none could be with so few {findings.resampling_words}"
    return f"{words} ({p_equals(findings.smallest_pvalue)})"


def describe_locations(findings: LocalFindings) -> str:
    """See `LocalResults.sentence`."""
    has_regions = len(findings.regions) > 0
    result = _describe_regions(findings) if has_regions else _describe_no_region(findings)
    correction = findings.correction
    opening = _opening(findings.layout, findings.located.standardize)
    against = f" against {findings.alternative_words} (one-sided)" if findings.side else ""
    resamples = (
        f"{findings.n_resamples:,} {findings.resampling_words}, {findings.resampling_reason}"
    )
    return (
        f'{opening}, the null hypothesis "{findings.located.words}" was tested'
        f"{against} over {in_words(list(findings.over))} at "
        f"{count(findings.n_tested, 'location')}, with the {correction.error_rate} held at "
        f"{findings.alpha:g} by {correction.words} ({resamples}): {result}."
    )
