"""An effect over two factors: a heat map in which all but the significant regions is faded."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots import local_captions as captions
from hdrm._report.plots.canvas import size_of, wrapped
from hdrm._report.plots.local_panels import (
    NO_REGION,
    Facets,
    Sheet,
    drawn_values,
    labelled_regions,
    note,
)
from hdrm._report.plots.scales import Scale
from hdrm._utils.options import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A heat map with more cells is drawn as an image, which keeps a PDF or SVG file small.
_MOST_VECTOR_CELLS = 20_000
_MOST_EQUAL_CELLS = 12
# Among more unordered rows, the outlines would cover the cells.
_MOST_OUTLINED_ROWS = 150
_Y_TICKS_PER_INCH = 7
# The veil is grey, since under a white one a cell would look like a significant one near zero.
_VEIL = (0.84, 0.84, 0.84, 0.7)


def _outline(regions: Ints, x_edges: Floats, y_edges: Floats) -> Floats:
    """The sides of cells at which a region ends, as (sides, their two ends, x and y)."""
    padded = np.pad(regions, 1, constant_values=NO_REGION)
    row, column = np.nonzero(np.diff(padded[1:-1], axis=1))
    vertical = np.stack([x_edges[column], y_edges[row], x_edges[column], y_edges[row + 1]], axis=1)
    row, column = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
    horizontal = np.stack(
        [x_edges[column], y_edges[row], x_edges[column + 1], y_edges[row]], axis=1
    )
    return np.concatenate([vertical, horizontal]).reshape(-1, 2, 2)


def _outlined_regions(findings: LocalFindings) -> Ints:
    """(locations,): a label for each cluster, or without clusters one for all significant cells."""
    if findings.has_one_pvalue_per_region:
        return findings.region_labels
    return np.where(findings.region_labels == NO_REGION, NO_REGION, 0)


def _colour_scale(values: Floats, signed: bool) -> dict[str, Any]:
    """The colour scale that all panels share. For an estimate it is white at zero."""
    largest = np.nanmax(np.abs(values))
    if signed:
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "YlOrRd", "vmin": 0, "vmax": largest}


def _fade(ax: Axes, is_faded: Mask, x_edges: Floats, y_edges: Floats) -> None:
    from matplotlib.colors import ListedColormap

    veil = np.where(is_faded, 1.0, np.nan)
    # Translucent cells show their seams in a vector file, and not in an image.
    ax.pcolormesh(x_edges, y_edges, veil, cmap=ListedColormap([_VEIL]), rasterized=True)


def _write_bounds(
    ax: Axes, findings: LocalFindings, regions: Ints, x_edges: Floats, y_edges: Floats
) -> None:
    """At the strongest clusters, each on its cell that lies nearest to its centre."""
    box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
    for label, text in islice(captions.region_texts(findings).items(), captions.MOST_BOUNDS):
        cells = np.argwhere(regions == label)
        if len(cells):
            row, column = cells[np.linalg.norm(cells - cells.mean(axis=0), axis=1).argmin()]
            x, y = x_edges[column : column + 2].mean(), y_edges[row : row + 2].mean()
            ax.text(x, y, text, ha="center", va="center", size=8, bbox=box)


def _key_entries(findings: LocalFindings) -> list[Artist]:
    from matplotlib.patches import Patch

    entries: list[Artist] = []
    if findings.n_significant:
        label = f"in full colour: {captions.significance(findings)}"
        entries.append(Patch(facecolor="#d6604d", edgecolor="black", linewidth=0.8, label=label))
    entries.append(Patch(facecolor=_VEIL[:3], label=f"faded: {captions.insignificance(findings)}"))
    if findings.n_tested < len(findings.pvalue_adj):
        entries.append(note("blank: not tested"))
    return entries


def _panel_size(n_panels: int, y_scale: Scale) -> tuple[float, float]:
    """In inches. Unordered levels each need a label, and so a line of text."""
    width = 7.5 if n_panels == 1 else 4.0
    if y_scale.is_ordered:
        return width, 4.0 if n_panels == 1 else 2.8
    return width, min(max(0.13 * len(y_scale) + 1.0, 3.3), 9)


def _add_colour_bar(sheet: Sheet, mesh: Any, findings: LocalFindings) -> None:
    bar = sheet.figure.colorbar(mesh, ax=sheet.panels, aspect=30, pad=0.03)
    bar.set_label(wrapped(captions.quantity(findings), 0.9 * size_of(bar.ax)[1]))
    captions.set_value_ticks(bar.ax.yaxis, findings)


def _arranged(findings: LocalFindings, scale: Scale, axis: int) -> Scale:
    """Order the levels so that neighbours are adjacent or, if there are none, by their peaks."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n_levels, pairs = len(scale), findings.locations.neighbours[axis].pairs
    if len(pairs):
        # This ordering keeps the entries of the adjacency matrix near its diagonal.
        graph = sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (n_levels, n_levels))
        return scale.reordered(reverse_cuthill_mckee(graph, symmetric_mode=True), "adjacency")
    values = np.nan_to_num(drawn_values(findings)).reshape(-1, *findings.locations.shape)
    by_level = np.moveaxis(values, 1 + axis, 0).reshape(n_levels, -1)
    peaks = by_level[np.arange(n_levels), np.abs(by_level).argmax(axis=1)]
    return scale.reordered(np.argsort(-peaks, kind="stable"), "peak")


def _reordered(findings: LocalFindings, facets: Facets) -> Facets:
    """Reorder alphabetical levels, which would scatter a region of channels over the map."""
    down, across = facets.drawn_scales
    if down.levels.equals(across.levels):
        # A map of pairs, such as seeds by targets, must keep its diagonal.
        return facets
    scales = [
        _arranged(findings, scale, axis) if scale.is_arbitrary and axis in facets.drawn else scale
        for axis, scale in enumerate(facets.scales)
    ]
    return replace(facets, scales=scales)


def plot_maps(findings: LocalFindings, facets: Facets, ax: Any) -> Figure:
    """A map for each panel, with the first of the drawn factors down it and the second across."""
    from matplotlib.collections import LineCollection

    facets = _reordered(findings, facets)
    y_scale, x_scale = (scale.for_cells(_MOST_EQUAL_CELLS) for scale in facets.drawn_scales)

    def with_cuts(flat: Any, fill: float) -> Any:
        """From (locations,) to (panels, rows, columns), with a line of `fill` at each cut."""
        grid = y_scale.with_cuts(facets.by_panel(flat), fill, axis=1)
        return x_scale.with_cuts(grid, fill, axis=2)

    values = with_cuts(drawn_values(findings), np.nan)
    regions = with_cuts(_outlined_regions(findings), NO_REGION)
    labelled = facets.by_panel(labelled_regions(findings))
    is_faded = (regions == NO_REGION) & ~np.isnan(values)
    n_columns = math.ceil(math.sqrt(facets.n_panels))
    sheet = Sheet.of(facets, ax, n_columns, _panel_size(facets.n_panels, y_scale))

    x_edges, y_edges = x_scale.edges(), y_scale.edges()
    colour_scale = _colour_scale(values, findings.correction.signed)
    rasterized = values[0].size > _MOST_VECTOR_CELLS
    for i, panel in enumerate(sheet.panels):
        mesh = panel.pcolormesh(x_edges, y_edges, values[i], rasterized=rasterized, **colour_scale)
        _fade(panel, is_faded[i], x_edges, y_edges)
        if y_scale.is_ordered or len(y_scale) <= _MOST_OUTLINED_ROWS:
            sides = list(_outline(regions[i], x_edges, y_edges))
            panel.add_collection(LineCollection(sides, colors="black", linewidths=0.8))
        if findings.has_bounds:
            with_peak = np.where(np.isin(regions[i], labelled[i]), regions[i], NO_REGION)
            _write_bounds(panel, findings, with_peak, x_edges, y_edges)
        x_scale.label(panel, most=_MOST_EQUAL_CELLS if x_scale.is_ordered else 24)
        y_scale.label(panel, "y", most=max(int(size_of(panel)[1] * _Y_TICKS_PER_INCH), 2))
        if not y_scale.is_ordered:
            # A list of names reads from the top.
            panel.set_ylim(y_edges[-1], y_edges[0])

    _add_colour_bar(sheet, mesh, findings)
    sheet.label("x", x_scale.title)
    sheet.label("y", y_scale.title)
    sheet.add_key(findings, _key_entries(findings))
    return sheet.figure
