"""The contents of `HDRMResults.summary`."""

from __future__ import annotations

import math
from itertools import zip_longest

from hdrm._inference.f_distribution import FCurve
from hdrm._io.labels.layout import Layout
from hdrm._report.findings import Findings
from hdrm._report.notes import (
    ESTIMATED_DOF,
    SQUARE_OF_T,
    effect_notes,
    standardized_notes,
    summary_notes,
)
from hdrm._report.tables.escaping import joined_levels
from hdrm._report.tables.report import Report, Table, make_report
from hdrm._report.text.clauses import CLUSTER_ROBUST
from hdrm._report.text.of_margins import table_note
from hdrm._report.text.of_test import null_hypothesis
from hdrm._utils.formatting import format_pvalue, percent

# Any further groups share one row.
_MOST_GROUPS = 24


def sample_rows(layout: Layout) -> list[list[str]]:
    """The names and values that count the sample, for the right half of an overview."""
    rows = [[f"No. {layout.curve_noun.title()}s:", f"{layout.sizes.sum():,}"]]
    if clustering := layout.clustering:
        rows.append([f"No. {clustering.noun.title()}s:", f"{len(clustering):,}"])
    return [*rows, ["No. Groups:", f"{layout.n_groups:,}"]]


def side_by_side(left: list[list[str]], right: list[list[str]]) -> list[list[str]]:
    """Two columns of names and values."""
    return [[*first, *second] for first, second in zip_longest(left, right, fillvalue=["", ""])]


def _relative_sds(variances: list[float]) -> list[str]:
    """`variances` has each group's tr(T_S Σ_i), or NaN."""
    largest = max((variance for variance in variances if 0 < variance < math.inf), default=math.nan)
    shares = (variance / largest for variance in variances)
    return ["" if math.isnan(share) else f"{math.sqrt(share):.2f}" for share in shares]


def _group_table(findings: Findings) -> Table:
    """The groups' sizes, and their clusters or else their relative SDs."""
    layout = findings.layout
    if clustering := layout.clustering:
        header = f"{clustering.noun}s"
        cells = [f"{n_clusters:,}" for n_clusters in clustering.by_group[:_MOST_GROUPS]]
    else:
        header = "SD, relative to the most variable group"
        cells = _relative_sds([first_trace for first_trace, _ in findings.group_traces])
    listed = zip(layout.groups[:_MOST_GROUPS], layout.sizes, cells, strict=False)
    rows = [[joined_levels(label), f"{size:,}", cell] for label, size, cell in listed]
    if layout.n_groups > _MOST_GROUPS:
        rows.append([f"and {layout.n_groups - _MOST_GROUPS:,} more", "", ""])
    return Table(rows, "lrr", ["Group", f"{layout.curve_noun}s", header])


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
    headers = ["Group", "values missing", f"fewest {layout.curve_noun}s at a measurement"]
    return Table(rows, "lrr", headers)


def _number(value: float) -> str:
    """Four decimals, or four significant digits for what is very small or very large."""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e6 else f"{value:.4g}"


def _overview(findings: Findings) -> Table:
    """What was run on which data, as two columns of names and values."""
    layout, outcome = findings.layout, findings.outcome
    n_subsamples, n_resamples = outcome.estimate.n_subsamples, outcome.reference.n_resamples
    if layout.clustering:
        covariances = CLUSTER_ROBUST
    elif layout.n_groups == 1:
        covariances = "one group"
    else:
        covariances = "equal" if findings.cov_equal else "unequal"
    left = [
        ["Dep. Variable:", layout.response],
        ["Hypothesis:", findings.hypothesis.name],
        ["Estimator:", outcome.traces_by],
        ["Method:", findings.method.name],
        ["Covariances:", covariances],
    ]
    right = [
        *sample_rows(layout),
        ["No. Measurements:", layout.describe_width()],
        [f"Dropped {layout.curve_noun.title()}s:", f"{len(findings.dropped):,}"],
    ]
    if n_subsamples or n_resamples:
        left.append(["Subsamples:", f"{n_subsamples:,}" if n_subsamples else "none"])
        right += [
            ["Std. Error of p:", f"{outcome.pvalue_se:.2g}"],
            [f"{outcome.reference.words.title()}:", f"{n_resamples:,}" if n_resamples else "none"],
        ]
    rows = side_by_side(left, right)
    if whitened := outcome.whitened:
        name = "Pillai's trace" if findings.cov_equal else "Hotelling-type"
        tested = f"{whitened.n_components:,} of {whitened.n_contrasts:,}"
        rows.append(["Statistic:", name, "Components:", tested if whitened.is_reduced else "all"])
    standardize = findings.hypothesis.standardize
    if standardize or findings.weights != "equal":
        rows.append(["Weights:", findings.weights, "Scaled by:", ", ".join(standardize) or "none"])
    return Table(rows, "lrlr", title="High-Dimensional Repeated Measures Test")


def _statistics(findings: Findings) -> Table:
    """One row with the statistic, the p-value and the effect sizes."""
    outcome = findings.outcome
    is_f_test = isinstance(outcome.reference, FCurve)
    if margins := findings.margins:
        statistics = {"t": _number(margins.tvalue[0]), "df": f"{outcome.df_denom:.2f}"}
    elif is_f_test:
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
    sizes = {
        "sq. effect": findings.statistics.effect_size,
        "sq. std. effect": findings.statistics.standardized_effect_size,
    }
    statistics |= {name: _number(size) for name, size in sizes.items() if not math.isnan(size)}
    if not math.isnan(findings.cohens_d):
        statistics["Cohen's d"] = f"{findings.cohens_d:.2f}"
    return Table([list(statistics.values())], "r" * len(statistics), headers=list(statistics))


def summarize(findings: Findings) -> Report:
    layout = findings.layout
    tables = [_overview(findings), _statistics(findings)]
    if factors := layout.describe_factors():
        tables.append(Table(factors, "llp", headers=["Factor", "role", "levels"]))
    if layout.n_groups > 1:
        tables.append(_group_table(findings))
    if layout.missing:
        tables.append(missing_table(layout))
    statement = f"Null hypothesis: {null_hypothesis(findings)}."
    notes = [*summary_notes(findings), *effect_notes(findings), *standardized_notes(layout)]
    if findings.margins:
        notes.append(table_note(findings.margins.alternative, findings.contrasts))
    elif findings.looks_like_one_contrast:
        notes.append(ESTIMATED_DOF)
    elif findings.estimates.n_rows == 1 and isinstance(findings.outcome.reference, FCurve):
        notes.append(SQUARE_OF_T)
    return make_report(tables, statement, notes)
