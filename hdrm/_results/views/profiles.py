"""The drawing of mean profiles with pointwise bands."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.errors import warn
from hdrm._ground.options import Floats
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout
from hdrm._products.sample import Sample
from hdrm._results.views.canvas import (
    DASHES,
    MOST_IN_LEGEND,
    MOST_MARKED_POINTS,
    cell_title,
    colours,
    legend_label,
    make_panels,
    plain_text,
)
from hdrm._results.views.profile_curves import Profiles, assign_roles, estimate_profiles, n_cells
from hdrm._results.views.scales import Scale, drawn_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# One for each of `DASHES`.
_MARKERS = "os^D"
_MOST_LARGE_PANELS = 9
# The last of several facets gets a column for each level, if it has no more than this.
_MOST_FACET_COLUMNS = 6
# A factor of this name tells variables apart, which need not share a unit.
_VARIABLES = re.compile(r"(variable|var|measure|outcome|metric|feature|parameter|marker|analyte)s?")
# Panels whose intervals differ in width by more than this are taken to differ in unit too.
_MOST_WIDTH_RATIO = 30


@dataclass(frozen=True)
class _Grid:
    """The arrangement of the panels. `panel_size` is in inches, and `most_ticks` along x."""

    n_panels: int
    n_columns: int
    panel_size: tuple[float, float]
    most_ticks: int


def _grid(facets: tuple[Factor, ...], scale: Scale) -> _Grid:
    n_panels = n_cells(facets)
    if len(facets) > 1 and len(facets[-1]) <= _MOST_FACET_COLUMNS:
        n_columns = len(facets[-1])
    else:
        n_columns = math.ceil(n_panels**0.5)
    if n_panels == 1:
        return _Grid(n_panels, n_columns, (7.5, 4.2), most_ticks=scale.most_ticks_when_wide)
    if n_panels <= _MOST_LARGE_PANELS:
        return _Grid(n_panels, n_columns, (4.2, 3.0), most_ticks=12)
    return _Grid(n_panels, n_columns, (2.6, 1.8), most_ticks=5)


@dataclass(frozen=True, eq=False)
class _Style:
    """`dash` is an index into `DASHES` and `_MARKERS`."""

    colour: Any
    dash: int


def _styles(n_groups: int, n_hues: int) -> list[_Style]:
    """By group, then by hue. Colour goes to the groups, unless the hues outnumber the dashes."""
    curves = list(product(range(n_groups), range(n_hues)))
    if n_groups > 1 and n_hues <= len(DASHES):
        palette = colours(n_groups)
        return [_Style(palette[group], dash=hue) for group, hue in curves]
    if n_groups <= len(DASHES):
        palette = colours(n_hues)
        return [_Style(palette[hue], dash=group) for group, hue in curves]
    return [_Style(colour, dash=0) for colour in colours(len(curves))]


def _draw_line(
    ax: Axes, x: Floats, mean: Floats, half_width: Floats, style: _Style, n_curves: int
) -> Line2D:
    # The more bands overlap, the fainter each must be.
    opacity = min(0.22, 0.8 / n_curves)
    ax.fill_between(
        x, mean - half_width, mean + half_width, color=style.colour, alpha=opacity, linewidth=0
    )
    marker = _MARKERS[style.dash] if len(x) <= MOST_MARKED_POINTS else ""
    return _draw_means(ax, x, mean, style.colour, DASHES[style.dash], marker)


def _draw_points(ax: Axes, x: Floats, mean: Floats, half_width: Floats, style: _Style) -> Line2D:
    ax.vlines(x, mean - half_width, mean + half_width, color=style.colour, linewidth=1)
    return _draw_means(ax, x, mean, style.colour, "none", _MARKERS[style.dash])


def _draw_means(ax: Axes, x: Floats, mean: Floats, colour: Any, dash: str, marker: str) -> Line2D:
    (line,) = ax.plot(
        x, mean, color=colour, linestyle=dash, marker=marker, linewidth=1.3, markersize=3.5
    )
    return line


def _draw_panel(ax: Axes, profiles: Profiles, panel: int, styles: list[_Style]) -> list[Line2D]:
    """Draw a curve for each group and hue, and return their lines for the legend."""
    lines = []
    for curve, (group, hue) in enumerate(np.ndindex(profiles.means.shape[1:3])):
        style = styles[curve]
        x = profiles.point_positions(group)
        mean = profiles.means[panel, group, hue, : len(x)]
        half_width = profiles.half_widths[panel, group, hue, : len(x)]
        if profiles.scale.is_ordered:
            lines.append(_draw_line(ax, x, mean, half_width, style, len(styles)))
        else:
            # Side by side within half a step, so that the intervals do not hide each other.
            shift = 0.5 * ((curve + 0.5) / len(styles) - 0.5)
            lines.append(_draw_points(ax, x + shift, mean, half_width, style))
        if profiles.bin_size > 1:
            level_x = profiles.level_positions(group)
            unbinned = profiles.unbinned[panel, group, hue, : len(level_x)]
            ax.plot(level_x, unbinned, color=style.colour, alpha=0.12, linewidth=0.4, zorder=0.5)
    return lines


def _panels_by_unit(profiles: Profiles) -> list[list[int]]:
    """The panels, in sets that seem to show one variable and so can share a vertical scale."""
    facets = profiles.roles.facets
    of_variables = [
        i for i, facet in enumerate(facets) if _VARIABLES.fullmatch(facet.name.casefold())
    ]
    if not of_variables:
        widths = np.nan_to_num(profiles.half_widths).mean(axis=(1, 2, 3))
        narrowest = widths[widths > 0].min(initial=np.inf)
        if widths.max() > _MOST_WIDTH_RATIO * narrowest:
            return [[panel] for panel in range(len(widths))]

    by_variable: dict[tuple[int, ...], list[int]] = {}
    for panel, levels in enumerate(np.ndindex(*map(len, facets))):
        variable = tuple(levels[i] for i in of_variables)
        by_variable.setdefault(variable, []).append(panel)
    return list(by_variable.values())


def _share_y(axes: list[Axes], panels_by_unit: list[list[int]]) -> None:
    for leader, *followers in panels_by_unit:
        for panel in followers:
            # The user's axes may be shared already, and matplotlib refuses to share them again.
            if len(axes[panel].get_shared_y_axes().get_siblings(axes[panel])) == 1:
                axes[panel].sharey(axes[leader])
    for leader, *_ in panels_by_unit:
        axes[leader].autoscale(axis="y")


def _label_outer_panels_only(axes: list[Axes], grid: _Grid, has_one_scale: bool) -> None:
    for panel, ax in enumerate(axes):
        is_leftmost = panel % grid.n_columns == 0
        is_lowest = panel + grid.n_columns >= grid.n_panels
        ax.tick_params(labelleft=is_leftmost or not has_one_scale, labelbottom=is_lowest)
        ax.xaxis.label.set_visible(is_lowest)


def _note_binning(ax: Axes, bin_size: int) -> None:
    note = f"each point is the mean of {bin_size:,} levels"
    ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", va="bottom", size=7, color="0.35")


def _legend_title(layout: Layout, hue: tuple[Factor, ...]) -> str:
    between = layout.between if layout.n_groups > 1 else ()
    return plain_text(tuple(factor.name for factor in between + hue))


def _legend_labels(layout: Layout, hue: tuple[Factor, ...]) -> list[str]:
    """By group, then by hue, naming only what varies."""
    varying = [labels for labels in (layout.groups, drawn_cells(hue)) if len(labels) > 1]
    return [legend_label(", ".join(map(plain_text, curve))) for curve in product(*varying)]


def _legend_in_axes(
    axes: list[Axes], grid: _Grid, lines: list[Line2D], labels: list[str], title: str
) -> None:
    """The rest of the figure is the user's, so the legend goes with the top right panel."""
    top_right = axes[min(grid.n_columns, grid.n_panels) - 1]
    place: dict[str, Any] = {}
    if grid.n_panels > 1:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    top_right.legend(lines, labels, title=title, fontsize="small", **place)


def plot_profiles(
    sample: Sample, x: Any, by: Any, hue: Any, alpha: float, max_points: int, ax: Any
) -> Figure:
    """See `RepeatedMeasuresDesign.plot_profiles`."""
    layout = sample.layout
    roles = assign_roles(layout, x, by, hue)
    scale = Scale(roles.axis)
    if scale.doubt:
        warn(scale.doubt)
    profiles = estimate_profiles(sample, roles, scale, alpha, max_points)

    styles = _styles(layout.n_groups, n_cells(roles.hue))
    grid = _grid(roles.facets, scale)
    figure, axes = make_panels(ax, grid.n_panels, grid.n_columns, grid.panel_size)
    facet_names = [factor.name for factor in roles.facets]
    for panel, cell in enumerate(drawn_cells(roles.facets)):
        lines = _draw_panel(axes[panel], profiles, panel, styles)
        scale.label(axes[panel], most=grid.most_ticks)
        if roles.facets:
            axes[panel].set_title(cell_title(facet_names, cell), size=10)
    panels_by_unit = _panels_by_unit(profiles)
    _share_y(axes, panels_by_unit)

    quantity = f"{plain_text(layout.response, None)} (mean, {100 * (1 - alpha):g}% interval)"
    if ax is None and grid.n_panels > _MOST_LARGE_PANELS:
        _label_outer_panels_only(axes, grid, has_one_scale=len(panels_by_unit) == 1)
        figure.supylabel(quantity)
    else:
        for leftmost in axes[:: grid.n_columns]:
            leftmost.set_ylabel(quantity)
    if profiles.bin_size > 1:
        _note_binning(axes[-1], profiles.bin_size)

    if 1 < len(styles) <= MOST_IN_LEGEND:
        labels = _legend_labels(layout, roles.hue)
        title = _legend_title(layout, roles.hue)
        if ax is None:
            figure.legend(lines, labels, title=title, loc="outside right upper", frameon=False)
        else:
            _legend_in_axes(axes, grid, lines, labels, title)
    return figure
