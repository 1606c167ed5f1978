"""Where an effect lies: a curve with its significant runs, or a heat map with its regions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints
from hdrm._labels.factors import Factor
from hdrm._labels.layout import cell_labels
from hdrm._results.local_findings import LocalFindings
from hdrm._results.views.canvas import MOST_MARKED_POINTS, cell_title, make_panels, plain_text
from hdrm._results.views.scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 16
# A heat map with more cells is drawn as an image, which keeps a PDF or SVG file small.
_MOST_VECTOR_CELLS = 20_000
_LONGEST_CONTRAST_LABEL = 60
_Y_TICKS_PER_INCH = 8
# As in `LocalFindings.region_labels`.
_NO_REGION = -1


def _drawn_values(findings: LocalFindings) -> Floats:
    figures = findings.figures
    return figures.estimate if findings.correction.signed else figures.statistic


def _quantity(findings: LocalFindings) -> str:
    """The name of `_drawn_values`."""
    contrast = findings.located.label
    if contrast is None:
        return "F statistic"
    response = plain_text(findings.layout.response)
    if not contrast:
        return response
    return f"{response}\n{plain_text(contrast, _LONGEST_CONTRAST_LABEL)}"


def _significance(findings: LocalFindings) -> str:
    how = f"{findings.correction_name}, α = {findings.alpha:g}"
    if findings.side:
        how += ", one-sided"
    return f"significant {findings.correction.unit}s ({how})"


def _draw_band(ax: Axes, findings: LocalFindings, scale: Scale, x: Floats) -> None:
    """A one-sided band reaches from its bound to the edge of the panel."""
    if findings.band is None or not math.isfinite(findings.critical_value):
        return
    ends = [scale.with_cuts(end[scale.sequence], np.nan) for end in findings.band]
    lower, upper = ends
    if findings.side:
        bound = lower if findings.side > 0 else upper
        ax.update_datalim(np.column_stack([x, bound])[np.isfinite(bound)])
        ax.autoscale_view()
        lower, upper = np.clip(ends, *ax.set_ylim(ax.get_ylim()))
    kind = {0: "band", 1: "lower bound", -1: "upper bound"}[findings.side]
    label = f"simultaneous {100 * (1 - findings.alpha):g}% {kind}"
    if scale.is_ordered:
        ax.fill_between(x, lower, upper, color="C0", alpha=0.22, linewidth=0, label=label)
    else:
        ax.vlines(x, lower, upper, color="C0", label=label)


def _draw_threshold(ax: Axes, findings: LocalFindings) -> None:
    """The F that matters to the correction. The enhanced score has none, nor has a rate."""
    if not findings.correction.uses_maxima:
        return
    if findings.correction.needs_maps:
        name, height = "clusters form above", findings.cluster_threshold
    else:
        name, height = "critical value", findings.critical_value
    if height is not None and math.isfinite(height):
        label = f"{name} F = {height:.3g}"
        ax.axhline(height, color="C3", linestyle="--", linewidth=1, label=label)


def _shade_regions(ax: Axes, findings: LocalFindings, scale: Scale, edges: Floats) -> None:
    """A grey bar of the panel's height behind each significant run."""
    regions = scale.with_cuts(findings.region_labels[scale.sequence], _NO_REGION)
    changes = np.flatnonzero(np.diff(regions, prepend=_NO_REGION, append=_NO_REGION))
    starts_and_widths = [
        (edges[start], edges[stop] - edges[start])
        for start, stop in pairwise(changes)
        if regions[start] != _NO_REGION
    ]
    if starts_and_widths:
        ax.broken_barh(
            starts_and_widths,
            (0, 1),
            transform=ax.get_xaxis_transform(),
            color="0.5",
            alpha=0.15,
            linewidth=0,
            zorder=0,
            label=_significance(findings),
        )


def _legend_above(ax: Axes) -> None:
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )


def _plot_curve(findings: LocalFindings, scale: Scale, ax: Any) -> Figure:
    """For one factor: the estimate with its band, or F with its threshold."""
    figure, (panel,) = make_panels(ax, 1, 1, (7.5, 4.0))
    signed = findings.correction.signed
    # A NaN wherever the line is cut keeps the curve and its band from crossing there.
    x = scale.with_cuts(scale.positions, np.nan)
    y = scale.with_cuts(_drawn_values(findings)[scale.sequence], np.nan)
    markers: dict[str, Any] = {}
    if len(x) <= MOST_MARKED_POINTS or not scale.is_ordered:
        markers = {"marker": "o", "markersize": 4}
    panel.plot(x, y, color="C0", linewidth=1.5 if scale.is_ordered else 0.0, **markers)

    if signed:
        panel.axhline(0, color="black", linewidth=0.7)
        _draw_band(panel, findings, scale, x)
    else:
        _draw_threshold(panel, findings)
    edges = scale.edges()
    _shade_regions(panel, findings, scale, edges)

    scale.label(panel, most=scale.most_ticks_when_wide)
    bottom = None if signed else 0
    panel.set(ylabel=_quantity(findings), xlim=(edges[0], edges[-1]), ylim=(bottom, None))
    _legend_above(panel)
    return figure


@dataclass(frozen=True, eq=False)
class _MapLayout:
    """The `scales` of all factors, and by index those `across` a map, `down` it and in `facets`."""

    scales: list[Scale]
    facets: list[int]
    down: int
    across: int

    @classmethod
    def of(cls, scales: list[Scale]) -> _MapLayout:
        """The longest lies across and the next down, unless only the second is ordered."""
        *facets, down, across = sorted(range(len(scales)), key=lambda i: len(scales[i]))
        if scales[down].is_ordered and not scales[across].is_ordered:
            down, across = across, down
        return cls(scales, facets, down, across)

    @property
    def x_scale(self) -> Scale:
        return self.scales[self.across]

    @property
    def y_scale(self) -> Scale:
        return self.scales[self.down]

    @property
    def height(self) -> float:
        """Of one map, in inches. Unordered levels each need a label, and so a line of text."""
        if self.y_scale.is_ordered:
            return 4.2
        return min(max(0.13 * len(self.y_scale) + 1.3, 3.6), 9)

    def by_panel(self, values: Any, fill: float) -> Any:
        """From (locations,) to (panels, rows, columns), with a line of `fill` at each cut."""
        grid = values.reshape([len(scale) for scale in self.scales])
        grid = grid[np.ix_(*(scale.sequence for scale in self.scales))]
        grid = grid.transpose(*self.facets, self.down, self.across)
        grid = grid.reshape(-1, len(self.y_scale), len(self.x_scale))
        grid = self.y_scale.with_cuts(grid, fill, axis=1)
        return self.x_scale.with_cuts(grid, fill, axis=2)

    def headings(self) -> list[str]:
        """The first line of each panel's title, with its line break; empty without facets."""
        if not self.facets:
            return [""]
        factors = tuple(Factor(self.scales[i].name, self.scales[i].levels) for i in self.facets)
        names = [factor.name for factor in factors]
        return [cell_title(names, cell) + "\n" for cell in cell_labels(factors)]


def _outline(regions: Ints, x_edges: Floats, y_edges: Floats) -> Floats:
    """The sides of cells at which a region ends, as (sides, their two ends, x and y)."""
    padded = np.pad(regions, 1, constant_values=_NO_REGION)
    row, column = np.nonzero(np.diff(padded[1:-1], axis=1))
    vertical = np.stack([x_edges[column], y_edges[row], x_edges[column], y_edges[row + 1]], axis=1)
    row, column = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
    horizontal = np.stack(
        [x_edges[column], y_edges[row], x_edges[column + 1], y_edges[row]], axis=1
    )
    return np.concatenate([vertical, horizontal]).reshape(-1, 2, 2)


def _colour_scale(values: Floats, signed: bool) -> dict[str, Any]:
    """One for all the panels. That of an estimate is white at zero."""
    largest = np.nanmax(np.abs(values))
    if signed:
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "YlOrRd", "vmin": 0, "vmax": largest}


def _plot_heat_maps(findings: LocalFindings, maps: _MapLayout, ax: Any) -> Figure:
    """For several factors: a map over two of them for each cell of the others."""
    from matplotlib.collections import LineCollection

    values = maps.by_panel(_drawn_values(findings), np.nan)
    regions = maps.by_panel(findings.region_labels, _NO_REGION)
    n_panels = len(values)
    if n_panels > _MOST_PANELS:
        raise HDRMError(f"That would be {n_panels:,} heat maps. Plot a part of to_xarray().")
    width = 7.5 if n_panels == 1 else 5.5
    figure, axes = make_panels(ax, n_panels, math.ceil(n_panels**0.5), (width, maps.height))

    x_edges, y_edges = maps.x_scale.edges(), maps.y_scale.edges()
    colour_scale = _colour_scale(values, findings.correction.signed)
    rasterized = values[0].size > _MOST_VECTOR_CELLS
    for i, (panel, heading) in enumerate(zip(axes, maps.headings(), strict=True)):
        mesh = panel.pcolormesh(x_edges, y_edges, values[i], rasterized=rasterized, **colour_scale)
        sides = list(_outline(regions[i], x_edges, y_edges))
        panel.add_collection(LineCollection(sides, colors="black", linewidths=1))
        maps.x_scale.label(panel)
        maps.y_scale.label(panel, "y", most=int(maps.height * _Y_TICKS_PER_INCH))
        if not maps.y_scale.is_ordered:
            # A list of names reads from the top.
            panel.set_ylim(y_edges[-1], y_edges[0])
        panel.set_title(f"{heading}outlined: {_significance(findings)}", size=10)
    figure.colorbar(mesh, ax=axes, label=_quantity(findings))
    return figure


def plot_locations(findings: LocalFindings, ax: Any) -> Figure:
    """See `LocalResults.plot`."""
    scales = [
        Scale(span.factor, span.at, neighbours)
        for span, neighbours in zip(findings.located.spans, findings.neighbours, strict=True)
    ]
    if len(scales) == 1:
        return _plot_curve(findings, scales[0], ax)
    return _plot_heat_maps(findings, _MapLayout.of(scales), ax)
