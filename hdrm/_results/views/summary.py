"""The contents of `HDRMResults.summary`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from hdrm._methods.welch import FCurve
from hdrm._results.numerals import format_pvalue, percent
from hdrm._results.views.escaping import one_line
from hdrm._results.views.report import Report, Table

if TYPE_CHECKING:
    from hdrm._labels.layout import Layout
    from hdrm._results.results import Context, HDRMResults

_MOST_GROUPS = 24


def _number(value: float) -> str:
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e6 else f"{value:.4g}"


def _overview(res: HDRMResults, layout: Layout) -> Table:
    diagnostics = res.diagnostics
    covariances = "equal" if res.cov_equal else "unequal"
    rows = [
        ["Dep. Variable:", layout.response, "No. Subjects:", f"{res.nobs:,}"],
        ["Hypothesis:", res.hypothesis, "No. Groups:", f"{res.n_groups:,}"],
        ["Estimator:", res.estimator, "No. Measurements:", layout.describe_width()],
        ["Method:", res.method, "Dropped Subjects:", f"{len(diagnostics.dropped_subjects):,}"],
        ["Covariances:", covariances if res.n_groups > 1 else "one group", "", ""],
    ]
    if diagnostics.n_subsamples or diagnostics.n_resamples:
        rows[-1][2:] = "Std. Error of p:", f"{diagnostics.pvalue_se:.2g}"
        subsamples, flips = (
            f"{number:,}" if number else "none"
            for number in (diagnostics.n_subsamples, diagnostics.n_resamples)
        )
        rows.append(["Subsamples:", subsamples, "Sign Flips:", flips])
    return Table(rows, "lrlr", title="High-Dimensional Repeated Measures Test")


def _figures(res: HDRMResults, context: Context) -> Table:
    if isinstance(context.reference, FCurve):
        degrees = {"df num": f"{res.df_num:.2f}", "df denom": f"{res.df_denom:.2f}"}
        figures = {"F": _number(res.fvalue)} | degrees
    else:
        figures = {
            "W": _number(res.statistic),
            "f": _number(res.f_hat),
            "tau": _number(res.tau_hat),
        }
    figures["p-value"] = format_pvalue(res.pvalue)
    if context.welch_pvalue is not None:
        figures["welch p"] = format_pvalue(context.welch_pvalue)
    elif "W" in figures:
        figures["5% critical"] = _number(res.critical_value(0.05))
    figures["effect size"] = _number(res.effect_size)
    figures["standardized"] = _number(res.standardized_effect_size)
    return Table([list(figures.values())], "r" * len(figures), list(figures))


def _name(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _groups(res: HDRMResults, layout: Layout) -> Table:
    spreads = [traces[0] for traces in res.diagnostics.group_traces]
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
    if res.n_groups > _MOST_GROUPS:
        rows.append([f"and {res.n_groups - _MOST_GROUPS:,} more", "", ""])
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


def summarize(res: HDRMResults, context: Context) -> Report:
    report = Report()
    report.tables = [
        _overview(res, context.layout),
        _figures(res, context),
        Table(context.layout.describe_factors(), "llp", ["Factor", "role", "levels"]),
    ]
    if res.n_groups > 1:
        report.tables.append(_groups(res, context.layout))
    report.tables += gap_tables(context.layout)
    notes = [f"[{i}] {note}" for i, note in enumerate(res.diagnostics.notes, 1)]
    lines = [f"Null hypothesis: {context.hypothesis.words}.", *["Notes:"] * bool(notes), *notes]
    report.add_extra_txt([one_line(line) for line in lines])
    return report
