"""The figure of mean profiles: its panels, and the labels, legend and note around them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.layout import Layout, response_label
from hdrm._model.fitted import FittedModel
from hdrm._model.variance import without_interval
from hdrm._report.plots import profile_words as words
from hdrm._report.plots.canvas import (
    MOST_IN_LEGEND,
    given_axes,
    legend_label,
    make_panels,
    plain_text,
    size_of,
    wrapped,
)
from hdrm._report.plots.profile_counts import (
    CountRows,
    count_rows,
    draw_counts,
    make_room_for_counts,
)
from hdrm._report.plots.profile_curves import Profiles, estimate_profiles
from hdrm._report.plots.profile_lines import draw_panel, styles_for
from hdrm._report.plots.profile_panels import (
    PanelGrid,
    drop_repeated_ticks,
    grid_for,
    panels_by_scale,
    share_y,
)
from hdrm._report.plots.profile_predictors import (
    default_axis,
    remarks_on_values,
    rows_of_curves,
    stated_predictors,
    within_the_data,
)
from hdrm._report.plots.profile_roles import assign_roles
from hdrm._report.plots.ticks import set_response_ticks, set_ticks_before_logarithm
from hdrm._utils.diagnostics import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# These are in points.
_LABEL_SIZE = 10
_SMALL_SIZE = 8
_LEGEND_MARKER_SIZE = 4
# A figure of our own can widen for a legend of up to this many columns.
_MOST_LEGEND_COLUMNS = 4
# The share of a panel's width and height that its axes keep, at the least, beside their labels.
_AXES_SHARE = 0.75
# The share of the figure's width that a line of the note may take.
_NOTE_SHARE = 0.94


@dataclass(frozen=True, eq=False)
class _Drawing:
    """The panels with their curves, before anything is put around them.

    Attributes
    ----------
    sizes
        About each panel's width and height in inches, which a layout may still change.
    lines
        One for each curve.
    sets_of_panels
        Those that share a vertical scale.
    """

    layout: Layout
    profiles: Profiles
    wording: words.Wording
    grid: PanelGrid
    figure: Figure
    axes: list[Axes]
    sizes: list[tuple[float, float]]
    lines: list[Line2D]
    sets_of_panels: list[list[int]]


def _draw_panels(
    layout: Layout, profiles: Profiles, wording: words.Wording, users_ax: Any
) -> _Drawing:
    roles, scale = profiles.roles, profiles.scale
    grid = grid_for(roles.facets, scale)
    figure, axes = make_panels(users_ax, grid.n_panels, grid.n_columns, grid.panel_size)
    if users_ax is None:
        width, height = grid.panel_size
        sizes = [(_AXES_SHARE * width, _AXES_SHARE * height)] * grid.n_panels
    else:
        sizes = [size_of(ax) for ax in axes]

    styles = styles_for(roles.hue)
    title_size = _SMALL_SIZE if grid.is_dense else _LABEL_SIZE
    for panel, title in enumerate(words.panel_titles(layout, roles)):
        ax, (width, _) = axes[panel], sizes[panel]
        lines = draw_panel(ax, profiles, panel, styles)
        if profiles.is_sorted:
            ax.set_xlabel(f"{scale.title}, ranked by mean")
        else:
            scale.label(ax, most=grid.most_ticks)
        if roles.facets:
            ax.set_title(wrapped(title, width, title_size), size=title_size)
    sets_of_panels = panels_by_scale(layout, profiles)
    share_y(axes, sets_of_panels)
    return _Drawing(layout, profiles, wording, grid, figure, axes, sizes, lines, sets_of_panels)


def _add_counts(drawing: _Drawing, labelled: range) -> CountRows | None:
    """Count the subjects behind adjusted means, and name the rows at the panels `labelled`.

    Returns the rows, if any were drawn.
    """
    from matplotlib.colors import to_hex

    if not drawing.wording.has_count_rows or drawing.grid.is_dense:
        return None
    colours = [to_hex(line.get_color()) for line in drawing.lines]
    rows = count_rows(drawing.layout, drawing.profiles, colours)
    if rows is None:
        return None
    for panel, (width, _) in enumerate(drawing.sizes):
        draw_counts(drawing.axes[panel], rows, panel, width, is_labelled=panel in labelled)
    return rows


def _vertical_label(drawing: _Drawing, inches: float) -> str:
    """In one line if that fits, and otherwise broken first after the name of the response."""
    logarithm = drawing.wording.logarithm
    name = logarithm.name if logarithm else response_label(drawing.layout)
    parts = [plain_text(name, None), drawing.wording.quantity]
    as_one = wrapped(", ".join(parts), inches, _LABEL_SIZE)
    if "\n" not in as_one:
        return as_one
    return "\n".join(wrapped(part, inches, _LABEL_SIZE) for part in parts)


def _note_binning(ax: Axes, bin_size: int) -> None:
    note = words.binning_note(bin_size)
    ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", va="bottom", size=7, color="0.35")


def _legend_entries(drawing: _Drawing) -> dict[str, Any]:
    """The arguments of matplotlib's `legend` that say what it lists."""
    hue = drawing.profiles.roles.hue
    labels = words.curve_labels(drawing.layout, hue)
    return {
        "handles": drawing.lines,
        "labels": [legend_label(label) for label in labels],
        "title": words.legend_title(hue),
        "markerscale": _LEGEND_MARKER_SIZE / drawing.lines[0].get_markersize(),
    }


def _add_legend_beside(drawing: _Drawing) -> None:
    """Widen the figure by its legend, so that long labels do not squeeze the panels."""
    figure, n_entries = drawing.figure, len(drawing.lines)
    legend = figure.legend(
        loc="outside right upper",
        frameon=False,
        ncols=math.ceil(n_entries / MOST_IN_LEGEND),
        # A single row of panels is not tall enough for a full column in the usual type.
        fontsize=_LABEL_SIZE if n_entries <= MOST_IN_LEGEND // 2 else _SMALL_SIZE,
        **_legend_entries(drawing),
    )
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def _add_note_beneath(figure: Figure, note: str) -> None:
    """Lengthen the figure by a note. It is a `supxlabel`, for which the layout leaves room."""
    text = wrapped(note, _NOTE_SHARE * figure.get_figwidth(), _SMALL_SIZE)
    label = figure.supxlabel(text, x=0.01, ha="left", size=_SMALL_SIZE, color="0.25")
    figure.set_figheight(figure.get_figheight() + label.get_window_extent().height / figure.dpi)


def _finish_own_figure(drawing: _Drawing) -> None:
    """Add one label, legend and note for all panels, and enlarge the figure to hold them."""
    figure, axes, grid, profiles = drawing.figure, drawing.axes, drawing.grid, drawing.profiles
    label = _vertical_label(drawing, _AXES_SHARE * figure.get_figheight())
    if grid.n_rows > 1:
        figure.supylabel(label, size=_LABEL_SIZE, multialignment="center")
    else:
        axes[0].set_ylabel(label)

    rows = _add_counts(drawing, labelled=grid.leftmost)
    if rows is not None:
        figure.set_figheight(figure.get_figheight() + grid.n_rows * rows.height)
        figure.set_figwidth(figure.get_figwidth() + rows.label_width)
        # Otherwise the counts of neighbouring panels would read as one row.
        figure.set_layout_engine("constrained", wspace=0.08)
    drop_repeated_ticks(axes, grid, drawing.sets_of_panels, keeps_x=rows is not None)
    if grid.is_dense:
        for ax in axes:
            ax.tick_params(labelsize=_SMALL_SIZE)
            ax.xaxis.label.set_fontsize(_SMALL_SIZE)

    note = words.figure_note(
        drawing.layout,
        profiles,
        drawing.wording,
        states_n=rows is None,
        n_scales=len(drawing.sets_of_panels),
    )
    if profiles.bin_size > 1 and grid.n_panels == 1:
        _note_binning(axes[0], profiles.bin_size)
    elif profiles.bin_size > 1:
        note += f" {words.binning_note(profiles.bin_size)}"
    _add_note_beneath(figure, note)
    if 1 < len(drawing.lines) <= _MOST_LEGEND_COLUMNS * MOST_IN_LEGEND:
        _add_legend_beside(drawing)


def _finish_users_axes(drawing: _Drawing, is_divided: bool) -> None:
    """The rest of the figure is the user's, so all that is added stays with the panels.

    One Axes that `is_divided` among the panels has no room between them for counts.
    """
    axes, grid = drawing.axes, drawing.grid
    # The axes may stand in any arrangement, so each names its rows.
    rows = None if is_divided else _add_counts(drawing, labelled=range(grid.n_panels))
    rows_height = 0.0 if rows is None else rows.height
    for panel in grid.leftmost:
        _, height = drawing.sizes[panel]
        axes[panel].set_ylabel(_vertical_label(drawing, height - rows_height))
    if rows is not None:
        for ax in axes:
            make_room_for_counts(ax)
    if drawing.profiles.bin_size > 1:
        _note_binning(axes[-1], drawing.profiles.bin_size)

    if 1 < len(drawing.lines) <= MOST_IN_LEGEND:
        top_right = axes[min(grid.n_columns, grid.n_panels) - 1]
        place: dict[str, Any] = {}
        if grid.n_panels > 1:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        top_right.legend(fontsize="small", **_legend_entries(drawing), **place)


def draw_profiles(
    layout: Layout, profiles: Profiles, wording: words.Wording, ax: Any
) -> tuple[Figure, list[Axes]]:
    """The figure and its panels."""
    drawing = _draw_panels(layout, profiles, wording, ax)
    for panel in drawing.axes:
        if wording.logarithm:
            set_ticks_before_logarithm(panel.yaxis, wording.logarithm)
        else:
            set_response_ticks(panel.yaxis, layout)
    if ax is None:
        _finish_own_figure(drawing)
    else:
        _finish_users_axes(drawing, is_divided=len(given_axes(ax)) < drawing.grid.n_panels)
    return drawing.figure, drawing.axes


def plot_profiles(
    model: FittedModel, x: Any, by: Any, hue: Any, alpha: float, max_points: int, ax: Any
) -> Figure:
    """See `RepeatedMeasuresDesign.plot_profiles`."""
    # These are read twice.
    by, hue = (list(names) if isinstance(names, Iterator) else names for names in (by, hue))
    x = default_axis(model, by, hue) if x is None else x
    stated = stated_predictors(model, x, by, hue)
    factors = tuple(each.factor for each in stated)
    layout = model.layout.narrowed
    roles = assign_roles(layout, x, by, hue, len(given_axes(ax)), factors)
    whole = rows_of_curves(model, roles)
    profiles = estimate_profiles(model, whole, roles, alpha, max_points)
    if model.layout.clustering and np.isnan(profiles.half_widths).any():
        warn(without_interval("means"))
    wording = words.of_means(model, profiles, alpha, remarks_on_values(model, roles, stated))
    figure, _ = draw_profiles(layout, within_the_data(model, profiles, stated), wording, ax)
    return figure
