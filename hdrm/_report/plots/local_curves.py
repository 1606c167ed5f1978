"""An effect along an ordered factor: a curve with its significant runs, for each component."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots import local_captions as captions
from hdrm._report.plots.canvas import MOST_MARKED_POINTS, size_of, text_width
from hdrm._report.plots.local_panels import (
    NO_REGION,
    Facets,
    Sheet,
    clipped_to_panel,
    draw_intervals,
    draw_points,
    draw_threshold,
    draw_zero_and_margins,
    drawn_values,
    interval_ends,
    labelled_regions,
)
from hdrm._report.plots.scales import Scale
from hdrm._utils.options import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Up to this many visits are marked singly. A band would suggest results for the times between.
_MOST_VISITS = 10
_MOST_TICKS_IN_A_GRID = 6
# The number of columns, for the numbers of panels that do not suit a nearly square grid.
_N_COLUMNS = {3: 3, 7: 4, 8: 4, 10: 5}
# The share of a panel's width before the first visit and after the last.
_LEAST_MARGIN = 0.04
_TEXT_SIZE = 8
# The share of a panel's height that is added for the clusters' texts.
_TEXT_ROOM = 0.12


def _is_discrete(scale: Scale) -> bool:
    return len(scale) <= _MOST_VISITS or not scale.is_ordered


def _draw_curve(ax: Axes, scale: Scale, values: Floats) -> None:
    # A NaN wherever the line is cut keeps it from crossing there.
    x = scale.with_cuts(scale.positions, np.nan)
    y = scale.with_cuts(values, np.nan)
    markers: dict[str, Any] = {}
    if len(scale) <= MOST_MARKED_POINTS or not scale.is_ordered:
        markers = {"marker": "o", "markersize": 4}
    ax.plot(x, y, color="C0", linewidth=1.5 if scale.is_ordered else 0.0, **markers)


def _draw_band(
    ax: Axes, findings: LocalFindings, scale: Scale, lower: Floats, upper: Floats
) -> None:
    """A one-sided band reaches from its bound to the edge of the panel."""
    if _is_discrete(scale):
        draw_intervals(ax, findings, "y", scale.positions, lower, upper)
        return
    label = captions.interval_name(findings, "band")
    lower, upper = clipped_to_panel(ax, "y", lower, upper)
    x, lower, upper = (scale.with_cuts(row, np.nan) for row in (scale.positions, lower, upper))
    ax.fill_between(x, lower, upper, color="C0", alpha=0.22, linewidth=0, label=label)


def _runs(regions: Ints) -> list[tuple[int, int]]:
    """The start of each run of one significant region, and the index after its end."""
    changes = np.flatnonzero(np.diff(regions, prepend=NO_REGION, append=NO_REGION)).tolist()
    return [(start, stop) for start, stop in pairwise(changes) if regions[start] != NO_REGION]


def _write_above(
    ax: Axes, findings: LocalFindings, extents: list[tuple[float, float]], labels: list[int]
) -> None:
    """Each cluster's text above it, and in brief above a narrow one, unless they would overlap."""

    def width_of(text: str) -> float:
        return 1.05 * text_width(text, _TEXT_SIZE) / size_of(ax)[0]

    full, brief = (captions.region_texts(findings, is_brief) for is_brief in (False, True))
    to_share = ax.transScale + ax.transLimits
    ends = to_share.transform([(end, 0) for extent in extents for end in extent])[:, 0]
    above = [
        ((left + right) / 2, full[label] if width_of(full[label]) < right - left else brief[label])
        for (left, right), label in zip(ends.reshape(-1, 2), labels, strict=True)
        if label in full
    ]
    if not above:
        return
    centres, texts = zip(*above, strict=True)
    halves = np.array([width_of(text) / 2 for text in texts])
    middles = np.clip(centres, halves, 1 - halves)
    if (np.diff(middles) < halves[1:] + halves[:-1]).any():
        return
    for middle, text in zip(middles, texts, strict=True):
        ax.text(middle, 0.98, text, transform=ax.transAxes, ha="center", va="top", size=_TEXT_SIZE)


def _shade_regions(
    ax: Axes, findings: LocalFindings, scale: Scale, regions: Ints, labelled: Ints
) -> None:
    """A grey bar over each significant run. The arrays are (levels,), in the order of the axis."""
    regions = scale.with_cuts(regions, NO_REGION)
    runs = _runs(regions)
    if not runs:
        return
    edges = scale.edges()
    extents = [(edges[start], edges[stop]) for start, stop in runs]
    # Matplotlib 3.8 takes the bars' height for data, and would widen this panel's scale alone.
    data_limits = ax.dataLim.frozen()
    ax.broken_barh(
        [(left, right - left) for left, right in extents],
        (0, 1),
        transform=ax.get_xaxis_transform(),
        color="0.5",
        alpha=0.22,
        linewidth=0,
        zorder=0,
        label=captions.significance(findings),
    )
    ax.dataLim.set(data_limits)
    if findings.has_one_pvalue_per_region:
        # Add no room above a one-sided band that must reach the top of the panel.
        if findings.side <= 0:
            bottom, top = ax.get_ylim()
            ax.set_ylim(bottom, top + _TEXT_ROOM * (top - bottom))
        labelled = scale.with_cuts(labelled, NO_REGION)
        labels = [int(labelled[start:stop].max()) for start, stop in runs]
        _write_above(ax, findings, extents, labels)


def _limits(scale: Scale) -> Floats:
    """The outer edges of the cells, moved out where a visit's marker would touch the frame."""
    left, right = scale.edges()[[0, -1]]
    if _is_discrete(scale) and not scale.is_logarithmic:
        margin = _LEAST_MARGIN * (right - left)
        left = min(left, scale.positions[0] - margin)
        right = max(right, scale.positions[-1] + margin)
    return np.array([left, right])


def _grid(n_panels: int) -> tuple[int, tuple[float, float]]:
    """The number of columns, and the size of a panel in inches."""
    if n_panels == 1:
        return 1, (7.5, 3.7)
    n_columns = _N_COLUMNS.get(n_panels, math.ceil(math.sqrt(n_panels)))
    width = max(8.0 / n_columns, 2.3)
    return n_columns, (width, 3.0 if n_panels == n_columns else 2.3)


def plot_curves(findings: LocalFindings, facets: Facets, ax: Any) -> Figure:
    """The estimate with its band, or F with its threshold. Each component has its own scale."""
    (scale,) = facets.drawn_scales
    sheet = Sheet.of(facets, ax, *_grid(facets.n_panels))
    values = facets.by_panel(drawn_values(findings))
    regions = facets.by_panel(findings.region_labels)
    labelled = facets.by_panel(labelled_regions(findings))
    ends = [facets.by_panel(end) for end in interval_ends(findings) or ()]
    most_ticks = scale.most_ticks_when_wide if facets.n_panels == 1 else _MOST_TICKS_IN_A_GRID

    # Comparisons and groups are in one unit, so each panel makes room for the others' values.
    names = [factor.name for factor in findings.layout.between]
    reach = np.array([values, *ends])
    reach = reach[np.isfinite(reach)]
    is_one_unit = all(other.name in names for other in facets.other_scales)

    for i, panel in enumerate(sheet.panels):
        if is_one_unit and facets.n_panels > 1:
            panel.update_datalim([(0, reach.min()), (0, reach.max())], updatex=False)
        _draw_curve(panel, scale, values[i])
        if findings.correction.signed:
            draw_zero_and_margins(panel, findings, "y")
        else:
            draw_threshold(panel, findings, "y")
            panel.set_ylim(bottom=0)
        if ends:
            _draw_band(panel, findings, scale, ends[0][i], ends[1][i])
        scale.label(panel, most=most_ticks)
        panel.set_xlim(*_limits(scale))
        captions.set_value_ticks(panel.yaxis, findings)
        if _is_discrete(scale) and findings.tests_each_location:
            draw_points(panel, findings, scale.positions, values[i], regions[i] != NO_REGION)
        else:
            _shade_regions(panel, findings, scale, regions[i], labelled[i])

    sheet.label("x", scale.title)
    sheet.label("y", captions.quantity(findings))
    sheet.add_key(findings, [])
    return sheet.figure
