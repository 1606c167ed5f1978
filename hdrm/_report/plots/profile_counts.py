"""Rows under a panel that count the subjects at each visit, like the numbers at risk of a trial."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.layout import Layout
from hdrm._model.means import n_cells
from hdrm._report.plots.canvas import POINTS_PER_INCH, plain_text, text_width
from hdrm._report.plots.profile_curves import Profiles
from hdrm._report.plots.profile_words import labels_beside_counts
from hdrm._utils.options import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT_SIZE = 8
# These are in points.
_ROW_HEIGHT = 11
_LABEL_PADDING = 10
# More rows would take more room than the curves.
_MOST_ROWS = 8
# Constant counts are shown only under at most this many points, which are likely to be visits.
_MOST_VISITS = 12


@dataclass(frozen=True, eq=False)
class CountRows:
    """The rows under every panel.

    Attributes
    ----------
    heading
        What is counted.
    labels, colours
        Of each row.
    n : (panels, rows, points)
        Zero beyond the end of a shorter group.
    positions : (points,)
    """

    heading: str
    labels: list[str]
    colours: list[str]
    n: Ints
    positions: Floats

    @property
    def height(self) -> float:
        """In inches, with the heading."""
        return (len(self.labels) + 1.5) * _ROW_HEIGHT / POINTS_PER_INCH

    @property
    def label_width(self) -> float:
        """In inches."""
        return max(text_width(label, _FONT_SIZE) for label in self.labels)


def count_rows(layout: Layout, profiles: Profiles, colours: list[str]) -> CountRows | None:
    """A row for each curve, which has one of `colours`; None where rows would not help."""
    n, factors = profiles.n, profiles.roles.hue
    n_panels, _, n_points = n.shape
    is_constant = (n == n[:, :, :1]).all()
    # Only some of many points get a count, which for unordered levels says nothing of the rest.
    if n_points > _MOST_VISITS and (is_constant or not profiles.scale.is_ordered):
        return None

    groups = tuple(factor for factor in factors if factor in layout.between)
    by_group = n.reshape(n_panels, n_cells(groups), -1, n_points)
    if (by_group == by_group[:, :, :1]).all():
        # The curves of a group have the same subjects, and so share a row.
        n, factors = by_group[:, :, 0], groups
        n_each = by_group.shape[2]
        of_groups = [colours[first : first + n_each] for first in range(0, len(colours), n_each)]
        colours = [shades[0] if len(set(shades)) == 1 else "black" for shades in of_groups]
    if n_cells(factors) > _MOST_ROWS:
        return None
    positions = profiles.point_positions(len(profiles.scale))
    noun = layout.curve_noun
    heading = plain_text(f"{noun.capitalize()}s{' observed' if layout.width > 1 else ''}")
    return CountRows(heading, labels_beside_counts(layout, factors), colours, n, positions)


def _points_with_room(positions: Floats, ticks: Floats, spacing: float) -> list[int]:
    """All the points if they are `spacing` apart. Else the first, the last and some between."""
    if (np.diff(positions) >= spacing).all():
        return list(range(len(positions)))
    nearest = np.abs(positions[:, None] - ticks).argmin(axis=0)
    on_ticks = nearest[np.abs(positions[nearest] - ticks) < spacing / 2].tolist()
    between = on_ticks if len(on_ticks) > 2 else range(len(positions))
    chosen: list[int] = []
    for point in [0, len(positions) - 1, *between]:
        if (np.abs(positions[chosen] - positions[point]) >= spacing).all():
            chosen.append(point)
    return sorted(chosen)


def _write(ax: Axes, text: str, x: float | None, row: int, shift: float = 0, **style: Any) -> None:
    """Put text under the axis label: at `x`, or else `shift` points from the left of the axes."""
    # Tied to the label, the rows follow it however tall the tick labels turn out.
    ax.annotate(
        text,
        (0 if x is None else x, 0),
        xycoords=("axes fraction" if x is None else "data", ax.xaxis.label),
        xytext=(shift, -(row + 0.3) * _ROW_HEIGHT),
        textcoords="offset points",
        annotation_clip=False,
        fontsize=_FONT_SIZE,
        va="top",
        **style,
    )


def draw_counts(ax: Axes, rows: CountRows, panel: int, inches: float, is_labelled: bool) -> None:
    """Write the rows under a panel that is about `inches` wide."""
    # The widest number, and the width of a letter between two of them.
    share_of_axis = text_width(f"{rows.n.max()}m", _FONT_SIZE) / inches
    # On a logarithmic axis, room is measured in logarithms.
    scaled = ax.xaxis.get_transform().transform
    spacing = share_of_axis * float(np.ptp(scaled(ax.get_xlim())))
    points = _points_with_room(scaled(rows.positions), scaled(ax.get_xticks()), spacing)

    _write(ax, rows.heading, None, 0, fontweight="bold")
    for row, (label, colour) in enumerate(zip(rows.labels, rows.colours, strict=True)):
        if is_labelled and label:
            _write(ax, label, None, row + 1, -_LABEL_PADDING, color=colour, ha="right")
        for point in points:
            if n := rows.n[panel, row, point]:
                _write(ax, str(n), rows.positions[point], row + 1, color=colour, ha="center")


def make_room_for_counts(ax: Axes) -> None:
    """Shrink the user's axes by as much as the rows stick out, where no layout engine will."""
    from matplotlib.transforms import Bbox

    figure = ax.figure.figure
    if figure.get_layout_engine() is not None:
        return
    without_rows: Any = ax.get_tightbbox(bbox_extra_artists=[])
    with_rows: Any = ax.get_tightbbox()
    left, bottom = without_rows.min - with_rows.min
    box = ax.get_window_extent()
    # On very small axes the curves come first.
    left, bottom = min(left, box.width / 2), min(bottom, box.height / 2)
    smaller = Bbox.from_extents(box.x0 + left, box.y0 + bottom, box.x1, box.y1)
    ax.set_position(smaller.transformed(ax.figure.transSubfigure.inverted()))
    # `set_position` takes the axes out of any layout that the user asks for later.
    ax.set_in_layout(True)
