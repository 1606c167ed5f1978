"""The contents of `HDRMResults.summary`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from hdrm._methods.f_distribution import FCurve
from hdrm._results.numerals import format_pvalue, percent
from hdrm._results.views.escaping import one_line
from hdrm._results.views.report import Report, Table

if TYPE_CHECKING:
    from hdrm._labels.layout import Layout
    from hdrm._results.findings import Findings

_MOST_GROUPS = 24


def _number(value: float) -> str:
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e6 else f"{value:.4g}"


def _overview(findings: Findings) -> Table:
    diagnostics, layout = findings.diagnostics, findings.layout
    covariances = "equal" if findings.cov_equal else "unequal"
    rows = [
        ["Dep. Variable:", layout.response, "No. Subjects:", f"{findings.layout.sizes.sum():,}"],
        ["Hypothesis:", findings.hypothesis.name, "No. Groups:", f"{findings.layout.n_groups:,}"],
        ["Estimator:", findings.outcome.traces_by, "No. Measurements:", layout.describe_width()],
        ["Method:", findings.method, "Dropped Subjects:", f"{len(diagnostics.dropped_subjects):,}"],
        ["Covariances:", covariances if findings.layout.n_groups > 1 else "one group", "", ""],
    ]
    if diagnostics.n_subsamples or diagnostics.n_resamples:
        rows[-1][2:] = "Std. Error of p:", f"{diagnostics.pvalue_se:.2g}"
        subsamples, flips = (
            f"{number:,}" if number else "none"
            for number in (diagnostics.n_subsamples, diagnostics.n_resamples)
        )
        rows.append(["Subsamples:", subsamples, "Sign Flips:", flips])
    return Table(rows, "lrlr", title="High-Dimensional Repeated Measures Test")


def _figures(findings: Findings) -> Table:
    if isinstance(findings.outcome.reference, FCurve):
        degrees = {
            "df num": f"{findings.outcome.df_num:.2f}",
            "df denom": f"{findings.outcome.df_denom:.2f}",
        }
        figures = {"F": _number(findings.outcome.fvalue)} | degrees
    else:
        figures = {
            "W": _number(findings.outcome.statistic),
            "f": _number(findings.outcome.df_num),
            "tau": _number(1 / findings.outcome.df_num),
        }
    figures["p-value"] = format_pvalue(findings.outcome.pvalue)
    if (welch := findings.welch_pvalue()) is not None:
        figures["welch p"] = format_pvalue(welch)
    elif "W" in figures:
        figures["5% critical"] = _number(findings.outcome.reference.critical_value(0.05))
    figures["effect size"] = _number(findings.effect_size)
    figures["standardized"] = _number(findings.standardized_effect_size)
    return Table([list(figures.values())], "r" * len(figures), list(figures))


def _name(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _groups(findings: Findings) -> Table:
    layout = findings.layout
    spreads = [traces[0] for traces in findings.diagnostics.group_traces]
    largest = max((spread for spread in spreads if 0 < spread < math.inf), default=math.nan)
    rows = [
        [
            _name(label),
            f"{size:,}",
            f"{math.sqrt(spread / largest):.2f}",
        ]
        for label, size, spread in zip(
            layout.groups[:_MOST_GROUPS], layout.sizes, spreads, strict=False
        )
    ]
    if findings.layout.n_groups > _MOST_GROUPS:
        rows.append([f"and {findings.layout.n_groups - _MOST_GROUPS:,} more", "", ""])
    return Table(rows, "lrr", ["Group", "subjects", "SD, relative to the most variable group"])


def gap_tables(layout: Layout) -> list[Table]:
    groups = list(zip(layout.groups, layout.gaps, strict=False))
    rows = [
        [_name(label), percent(share), f"{fewest:,}"]
        for label, (share, fewest) in groups[:_MOST_GROUPS]
    ]
    if rest := [own for _, own in groups[_MOST_GROUPS:]]:
        rows.append(
            [
                f"and {len(rest):,} more",
                f"up to {percent(max(rest)[0])}",
                f"{min(n for _, n in rest):,}",
            ]
        )
    return (
        [Table(rows, "lrr", ["Group", "values missing", "fewest subjects at a measurement"])]
        if rows
        else []
    )


def summarize(findings: Findings) -> Report:
    report = Report()
    report.tables = [
        _overview(findings),
        _figures(findings),
        Table(findings.layout.describe_factors(), "llp", ["Factor", "role", "levels"]),
    ]
    if findings.layout.n_groups > 1:
        report.tables.append(_groups(findings))
    report.tables += gap_tables(findings.layout)
    notes = [f"[{i}] {note}" for i, note in enumerate(findings.diagnostics.notes, 1)]
    lines = [f"Null hypothesis: {findings.hypothesis.words}.", *["Notes:"] * bool(notes), *notes]
    report.add_extra_txt([one_line(line) for line in lines])
    return report
