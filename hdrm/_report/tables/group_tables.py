"""The tables of a summary that have a row for each group."""

from __future__ import annotations

import math

from hdrm._io.labels.layout import Layout
from hdrm._report.tables.escaping import joined_levels
from hdrm._report.tables.report import Table
from hdrm._utils.formatting import percent

# Any further groups share one row.
_MOST_GROUPS = 24


def sd_table(layout: Layout, variances: list[float]) -> Table:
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
