"""Axes for a plot, whether or not the caller brought some, and labels safe from mathtext."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._report.tables.escaping import joined_levels, one_line
from hdrm._utils.errors import HDRMError, import_extra
from hdrm._utils.formatting import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

DASHES = ("-", "--", ":", "-.")
# On a curve with more points, the markers would run into each other.
MOST_MARKED_POINTS = 25
# More entries would make a legend larger than its plot.
MOST_IN_LEGEND = 16
# Labels along y are stacked, so this many times more of them fit than along x.
LABELS_ALONG_Y = 1.2
POINTS_PER_INCH = 72

_LONGEST_LABEL = 40
_N_DEFAULT_COLOURS = 10
# A title may be this many times as wide as its panel, since tick labels keep the panels apart.
_TITLE_SHARE = 1.1
# The shares of its cell that an inset fills. The rest is left for its labels and title.
_INSET_WIDTH = 0.78
_INSET_HEIGHT = 0.68
# Along y, more tick labels than this are shrunk.
_MOST_FULL_SIZE_LABELS = 16


def plain_text(label: Any, longest: int | None = _LONGEST_LABEL) -> str:
    """A label for matplotlib, which reads text between dollar signs as mathematics."""
    text = one_line(joined_levels(label))
    if longest and len(text) > longest:
        text = text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def legend_label(text: str) -> str:
    """The leading space keeps a label that begins with an underscore in the legend."""
    return f" {text}"


def _leave_pyplot(figure: Figure, **_: Any) -> None:
    import_extra("matplotlib.pyplot", "plot").close(figure)


def _new_figure(pyplot: Any, size: tuple[float, float]) -> Any:
    figure = pyplot.figure(figsize=size, layout="constrained")
    if "inline" in pyplot.get_backend():
        # A notebook shows a cell's value, and then every figure that pyplot still holds. It calls
        # this hook for the first, so closing the figure there keeps it from appearing twice.
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    return figure


def _insets(ax: Any, n_panels: int, n_rows: int, n_columns: int) -> list[Any]:
    """Hide `ax`, and fill its place with a grid of smaller axes from the top left."""
    ax.set_axis_off()
    width = _INSET_WIDTH / n_columns
    height = _INSET_HEIGHT / n_rows
    insets = []
    for panel in range(n_panels):
        row, column = divmod(panel, n_columns)
        insets.append(ax.inset_axes([column / n_columns, 1 - (row + 1) / n_rows, width, height]))
    return insets


def given_axes(ax: Any) -> list[Any]:
    """The user's `ax` as a flat list, which is empty for None."""
    return [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))


def make_panels(
    ax: Any, n_panels: int, n_columns: int, panel_size: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row.

    `ax` is what the user passed: None for a new figure with panels of `panel_size` inches, an Axes
    for each panel, or one Axes to be divided among them.
    """
    pyplot = import_extra("matplotlib.pyplot", "plot")
    n_rows = math.ceil(n_panels / n_columns)
    if ax is None:
        width, height = panel_size
        figure = _new_figure(pyplot, (n_columns * width, n_rows * height))
        return figure, [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]

    axes = given_axes(ax)
    if len(axes) not in (1, n_panels) or not all(isinstance(item, pyplot.Axes) for item in axes):
        raise HDRMError(
            f"This plot has {count(n_panels, 'panel')}: pass that many Axes as ax, or one."
        )
    if len(axes) < n_panels:
        axes = _insets(axes[0], n_panels, n_rows, n_columns)
    # The first `figure` may be a SubFigure, and the second is then the whole one.
    return axes[0].figure.figure, axes


def colours(n_colours: int) -> list[Any]:
    """Distinct colours: the style's if it has enough, else matplotlib's ten, or a colour map's."""
    matplotlib = import_extra("matplotlib", "plot")
    # "C5" wraps around in a style with five colours, and a style may list a colour twice.
    of_style = [f"C{i}" for i in range(n_colours)]
    if len(set(map(matplotlib.colors.to_hex, of_style))) == n_colours:
        return of_style
    if n_colours <= _N_DEFAULT_COLOURS:
        return list(matplotlib.colormaps["tab10"].colors[:n_colours])
    # The two ends of the map are too dark to tell apart.
    return list(matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, n_colours)))


def _thinned(positions: Any, spacing: float) -> list[int]:
    """The indices of ascending positions that are at least `spacing` apart, starting with 0."""
    shown = [0]
    while True:
        far_enough = int(np.searchsorted(positions, positions[shown[-1]] + spacing))
        following = max(far_enough, shown[-1] + 1)
        if following >= len(positions):
            return shown
        shown.append(following)


def label_ticks(
    ax: Axes, labels: Any, most: int = 12, positions: Any = None, side: str = "x"
) -> None:
    """Put about `most` of the labels at `positions`, or at 0, 1, 2, ..., along the x or y axis."""
    if positions is None:
        positions = np.arange(len(labels))
    n_steps = most - 0.5 if side == "x" else LABELS_ALONG_Y * most
    shown = _thinned(positions, (positions[-1] - positions[0]) / n_steps)
    set_ticks(ax, positions[shown], [plain_text(labels[i]) for i in shown], side)


def set_ticks(ax: Axes, positions: Any, texts: list[str], side: str) -> None:
    """All of the plain `texts` along the x or y axis, tilted or shrunk if they would touch."""
    if side == "y":
        fontsize = 8 if len(texts) > _MOST_FULL_SIZE_LABELS else None
        ax.set_yticks(positions, texts, fontsize=fontsize)
    elif _would_touch(ax, positions, texts):
        ax.set_xticks(positions, texts, rotation=45, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, texts)


def _would_touch(ax: Axes, positions: Any, texts: list[str]) -> bool:
    """Whether two horizontal labels would overlap, if the x axis has margins of half a step."""
    if len(texts) < 2:
        return False
    size = import_extra("matplotlib", "plot").rcParams["xtick.labelsize"]
    widths = np.array([text_width(f"{text}n", size) for text in texts])
    steps = np.diff(positions)
    room = size_of(ax)[0] * steps / (steps.sum() + steps.mean())
    return bool(((widths[:-1] + widths[1:]) / 2 > room).any())


def box_of(ax: Axes) -> Bbox:
    """The place of a panel on its figure, in inches. A layout may yet change it a little."""
    locator: Any = ax.get_axes_locator()
    # An inset learns its place from its locator only when it is drawn.
    box = locator(ax, None) if locator else ax.get_position()
    to_inches = ax.figure.transSubfigure + ax.figure.dpi_scale_trans.inverted()
    return box.transformed(to_inches)


def size_of(ax: Axes) -> tuple[float, float]:
    """The width and height of `box_of`."""
    box = box_of(ax)
    return box.width, box.height


def text_width(text: str, size: float | str) -> float:
    """The width of one line, in inches. `size` is in points, or a name such as "small"."""
    from matplotlib.font_manager import FontProperties, findfont, get_font
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    # Measuring a glyph that the font lacks would warn, as drawing it will. A wide one stands in,
    # since filtering warnings is not safe in threads.
    glyph_of = get_font(findfont(font)).get_char_index
    text = "".join(character if glyph_of(ord(character)) else "M" for character in text)
    width, _, _ = text_to_path.get_text_width_height_descent(text, font, ismath=False)
    return float(width) / POINTS_PER_INCH


def wrapped(text: str, inches: float, size: float | str = "medium") -> str:
    """Plain text with further line breaks, so that only a single word can exceed `inches`."""
    lines = []
    for paragraph in text.split("\n"):
        line, *words = paragraph.split(" ")
        for word in words:
            if line and text_width(f"{line} {word}", size) > inches:
                lines.append(line)
                line = word
            else:
                line = f"{line} {word}"
        lines.append(line)
    return "\n".join(lines)


def set_title(ax: Axes, text: str) -> None:
    """A title of plain text, on as many lines as the panel's width asks for."""
    ax.set_title(wrapped(text, _TITLE_SHARE * size_of(ax)[0]), size="medium")
