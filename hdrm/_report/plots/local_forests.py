"""An effect at a few unordered levels: a forest plot, with a row for each."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots import local_captions as captions
from hdrm._report.plots.canvas import label_ticks, size_of
from hdrm._report.plots.local_panels import (
    NO_REGION,
    Facets,
    Sheet,
    draw_intervals,
    draw_points,
    draw_threshold,
    draw_zero_and_margins,
    drawn_values,
    interval_ends,
)
from hdrm._report.plots.scales import Scale
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 5
_ROWS_PER_INCH = 7
# Inches: the height of a row among few and among many, and the most for a panel.
_WIDE_ROW, _NARROW_ROW, _TALLEST = 0.26, 0.16, 20
_MOST_WIDE_ROWS = 16


def _mark_untested(ax: Axes, values: Floats) -> None:
    for row in np.flatnonzero(np.isnan(values)).tolist():
        ax.text(0.02, row, "not tested", transform=ax.get_yaxis_transform(), va="center", size=8)


def _name_rows(ax: Axes, scale: Scale, shows_names: bool) -> None:
    most = max(int(size_of(ax)[1] * _ROWS_PER_INCH), 2)
    label_ticks(ax, scale.level_labels(), most, side="y")
    ax.tick_params(axis="y", labelleft=shows_names)
    # A list of names reads from the top.
    ax.set_ylim(len(scale) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def plot_forests(findings: LocalFindings, facets: Facets, ax: Any) -> Figure:
    """The estimates with their intervals, or F with its threshold."""
    (scale,) = facets.drawn_scales
    n_rows = math.ceil(facets.n_panels / _MOST_COLUMNS)
    n_columns = math.ceil(facets.n_panels / n_rows)
    row_height = _WIDE_ROW if len(scale) <= _MOST_WIDE_ROWS else _NARROW_ROW
    height = min(row_height * len(scale) + 1.1, _TALLEST)
    sheet = Sheet.of(facets, ax, n_columns, (max(6.5 / n_columns, 2.3), height))

    values = facets.by_panel(drawn_values(findings))
    is_significant = facets.by_panel(findings.region_labels != NO_REGION)
    ends = [facets.by_panel(end) for end in interval_ends(findings) or ()]
    rows = np.arange(len(scale), dtype=np.float64)
    for i, panel in enumerate(sheet.panels):
        draw_points(panel, findings, values[i], rows, is_significant[i])
        _mark_untested(panel, values[i])
        if findings.correction.signed:
            draw_zero_and_margins(panel, findings, "x")
        else:
            draw_threshold(panel, findings, "x")
            # F has no unit, so the panels share its scale.
            panel.update_datalim([(0, 0), (np.nanmax(values), 0)])
            panel.autoscale_view()
            panel.set_xlim(left=0)
        if ends:
            draw_intervals(panel, findings, "x", rows, ends[0][i], ends[1][i])
        _name_rows(panel, scale, shows_names=len(sheet.given) > 1 or i % n_columns == 0)
        captions.set_value_ticks(panel.xaxis, findings)

    sheet.label("x", captions.quantity(findings))
    sheet.label("y", scale.title)
    sheet.add_key(findings, [])
    return sheet.figure
