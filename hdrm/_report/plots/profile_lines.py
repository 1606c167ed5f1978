"""The curves of one panel of `plot_profiles`, and how they are told apart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._model.means import n_cells
from hdrm._report.plots.canvas import DASHES, MOST_MARKED_POINTS, colours
from hdrm._report.plots.profile_curves import Profiles
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# One for each of `DASHES`.
_MARKERS = "os^D"
# More unordered points than this are drawn small and faint, and rasterized in a vector file.
_MOST_LARGE_POINTS = 200


@dataclass(frozen=True, eq=False)
class Style:
    colour: Any
    dash: str
    marker: str


def styles_for(hue: tuple[Factor, ...]) -> list[Style]:
    """A style for each cell of the overlaid factors.

    If there are several, dashes distinguish the last one with few levels, and colours the rest.
    """
    varying = [factor for factor in hue if len(factor) > 1]
    short = [factor for factor in varying if len(factor) <= len(DASHES)]
    if len(varying) < 2 or not short:
        # The markers keep the curves apart in grey print.
        return [
            Style(colour, DASHES[0], _MARKERS[curve % len(_MARKERS)])
            for curve, colour in enumerate(colours(n_cells(hue)))
        ]

    dashed = varying.index(short[-1])
    palette = colours(n_cells(hue) // len(short[-1]))
    colour_of: dict[tuple[int, ...], Any] = {}
    styles = []
    for levels in np.ndindex(*map(len, varying)):
        other_levels = levels[:dashed] + levels[dashed + 1 :]
        if other_levels not in colour_of:
            colour_of[other_levels] = palette[len(colour_of)]
        dash = levels[dashed]
        styles.append(Style(colour_of[other_levels], DASHES[dash], _MARKERS[dash]))
    return styles


def _draw_line(
    ax: Axes, x: Floats, mean: Floats, half_width: Floats, style: Style, n_curves: int
) -> Line2D:
    # The more bands overlap, the fainter each must be.
    opacity = min(0.2, max(0.6 / n_curves, 0.06))
    ax.fill_between(
        x, mean - half_width, mean + half_width, color=style.colour, alpha=opacity, linewidth=0
    )
    marker = style.marker if len(x) <= MOST_MARKED_POINTS else ""
    (line,) = ax.plot(
        x, mean, color=style.colour, linestyle=style.dash, marker=marker, linewidth=1.3, ms=3.5
    )
    return line


def _draw_points(ax: Axes, x: Floats, mean: Floats, half_width: Floats, style: Style) -> Line2D:
    is_crowded = len(x) > _MOST_LARGE_POINTS
    shared: dict[str, Any] = {"color": style.colour, "rasterized": is_crowded}
    width, opacity = (0.3, 0.15) if is_crowded else (1.0, 1.0)
    ax.vlines(x, mean - half_width, mean + half_width, linewidth=width, alpha=opacity, **shared)
    size = 1.5 if is_crowded else 4.5
    (line,) = ax.plot(x, mean, linestyle="none", marker=style.marker, ms=size, mew=0, **shared)
    return line


def draw_panel(ax: Axes, profiles: Profiles, panel: int, styles: list[Style]) -> list[Line2D]:
    """Draw each curve of a panel, and return their lines for the legend."""
    lines = []
    for curve, style in enumerate(styles):
        n_levels = profiles.lengths[panel, curve]
        x = profiles.point_positions(n_levels)
        mean = profiles.means[panel, curve, : len(x)]
        half_width = profiles.half_widths[panel, curve, : len(x)]
        # A band around a single point would have no width.
        if profiles.scale.is_ordered and len(profiles.scale) > 1:
            lines.append(_draw_line(ax, x, mean, half_width, style, len(styles)))
        else:
            # Side by side within most of a step, so that the intervals do not hide each other.
            shift = min(0.15 * len(styles), 0.7) * ((curve + 0.5) / len(styles) - 0.5)
            lines.append(_draw_points(ax, x + shift, mean, half_width, style))
        if profiles.bin_size > 1:
            level_x = profiles.scale.positions[:n_levels]
            unbinned = profiles.unbinned[panel, curve, :n_levels]
            ax.plot(level_x, unbinned, color=style.colour, alpha=0.12, linewidth=0.4, zorder=0.5)
    return lines
