"""The contents of `HDRMResults.summary`."""

from __future__ import annotations

import math

from hdrm._inference.f_distribution import FCurve
from hdrm._io.labels.layout import Layout
from hdrm._report.findings import Findings
from hdrm._report.notes import ESTIMATED_DOF, SQUARE_OF_T, effect_notes, summary_notes
from hdrm._report.tables.escaping import joined_levels
from hdrm._report.tables.report import Report, Table, make_report
from hdrm._report.text.of_test import null_hypothesis
from hdrm._utils.formatting import format_pvalue, percent

# Any further groups share one row.
_MOST_GROUPS = 24


def _sd_table(layout: Layout, variances: list[float]) -> Table:
    """The groups' sizes and relative SDs. `variances` has each group's tr(T_S Σ_i), or NaN."""
    largest = max((variance for variance in variances if 0 < variance < math.inf), default=math.nan)
    listed = zip(layout.groups[:_MOST_GROUPS], layout.sizes, variances, strict=False)
    rows = [
        [joined_levels(label), f"{size:,}", f"{math.sqrt(variance / largest):.2f}"]
        for label, size, variance in listed
    ]
    if layout.n_groups > _MOST_GROUPS:
        rows.append([f"and {layout.n_groups - _MOST_GROUPS:,} more", "", ""])
    headers = ["Group", "subjects", "SD, relative to the most variable group"]
    return Table(rows, "lrr", headers)


def missing_table(layout: Layout) -> Table:
    """Each group's missing values. Groups not listed share a last row, with their worst values."""
    listed = zip(layout.groups[:_MOST_GROUPS], layout.missing, strict=False)
    rows = [
        [joined_levels(label), percent(share), f"{fewest:,}"] for label, (share, fewest) in listed
    ]
    unlisted = layout.missing[_MOST_GROUPS:]
    if unlisted:
        shares, counts = zip(*unlisted, strict=True)
        rows.append(
            [f"and {len(unlisted):,} more", f"up to {percent(max(shares))}", f"{min(counts):,}"]
        )
    headers = ["Group", "values missing", "fewest subjects at a measurement"]
    return Table(rows, "lrr", headers)


def _number(value: float) -> str:
    """Four decimals, or four significant digits for what is very small or very large."""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e6 else f"{value:.4g}"


def _overview(findings: Findings) -> Table:
    """What was run on which data, as two columns of names and values."""
    layout, outcome = findings.layout, findings.outcome
    n_subsamples, n_resamples = outcome.estimate.n_subsamples, outcome.reference.n_resamples
    if layout.n_groups == 1:
        covariances = "one group"
    else:
        covariances = "equal" if findings.cov_equal else "unequal"
    rows = [
        ["Dep. Variable:", layout.response, "No. Subjects:", f"{layout.sizes.sum():,}"],
        ["Hypothesis:", findings.hypothesis.name, "No. Groups:", f"{layout.n_groups:,}"],
        ["Estimator:", findings.outcome.traces_by, "No. Measurements:", layout.describe_width()],
        ["Method:", findings.method.name, "Dropped Subjects:", f"{len(findings.dropped):,}"],
    ]
    if n_subsamples or n_resamples:
        subsamples = f"{n_subsamples:,}" if n_subsamples else "none"
        resamples = f"{n_resamples:,}" if n_resamples else "none"
        rows += [
            ["Covariances:", covariances, "Std. Error of p:", f"{outcome.pvalue_se:.2g}"],
            ["Subsamples:", subsamples, f"{outcome.reference.words.title()}:", resamples],
        ]
    else:
        rows.append(["Covariances:", covariances, "", ""])
    standardize = findings.hypothesis.standardize
    if standardize or findings.weights != "equal":
        rows.append(["Weights:", findings.weights, "Scaled by:", ", ".join(standardize) or "none"])
    return Table(rows, "lrlr", title="High-Dimensional Repeated Measures Test")


def _statistics(findings: Findings) -> Table:
    """One row with the statistic, the p-value and the effect sizes."""
    outcome = findings.outcome
    is_f_test = isinstance(outcome.reference, FCurve)
    if is_f_test:
        statistics = {
            "F": _number(outcome.fvalue),
            "df num": f"{outcome.df_num:.2f}",
            "df denom": f"{outcome.df_denom:.2f}",
        }
    else:
        statistics = {
            "W": _number(outcome.statistic),
            "f": _number(outcome.df_num),
            "tau": _number(1 / outcome.df_num),
        }
    statistics["p-value"] = format_pvalue(outcome.pvalue)
    welch_pvalue = findings.welch_pvalue()
    if welch_pvalue is not None:
        statistics["welch p"] = format_pvalue(welch_pvalue)
    elif not is_f_test:
        statistics["5% critical"] = _number(outcome.reference.critical_value(0.05))
    statistics["sq. effect"] = _number(findings.statistics.effect_size)
    statistics["sq. std. effect"] = _number(findings.statistics.standardized_effect_size)
    if not math.isnan(findings.cohens_d):
        statistics["Cohen's d"] = f"{findings.cohens_d:.2f}"
    return Table([list(statistics.values())], "r" * len(statistics), headers=list(statistics))


def summarize(findings: Findings) -> Report:
    layout = findings.layout
    tables = [
        _overview(findings),
        _statistics(findings),
        Table(layout.describe_factors(), "llp", headers=["Factor", "role", "levels"]),
    ]
    if layout.n_groups > 1:
        variances = [first_trace for first_trace, _ in findings.group_traces]
        tables.append(_sd_table(layout, variances))
    if layout.missing:
        tables.append(missing_table(layout))
    statement = f"Null hypothesis: {null_hypothesis(findings.hypothesis, layout)}."
    notes = [*summary_notes(findings), *effect_notes(findings)]
    if findings.looks_like_one_contrast:
        notes.append(ESTIMATED_DOF)
    elif findings.estimates.n_rows == 1 and isinstance(findings.outcome.reference, FCurve):
        notes.append(SQUARE_OF_T)
    return make_report(tables, statement, notes)
