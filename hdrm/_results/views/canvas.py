"""Axes for a plot, whether or not the caller brought some, and labels that stay text."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.errors import HDRMError, count, import_extra
from hdrm._results.views.escaping import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_LABEL = 40


def text(label: Any, longest: int | None = _LONGEST_LABEL) -> str:
    """A label for matplotlib, which reads text between dollar signs as mathematics."""
    words = one_line(", ".join(map(str, label)) if isinstance(label, tuple) else str(label))
    if longest and len(words) > longest:
        words = words[: longest - 1] + "…"
    return words.replace("$", r"\$")


def _leave_pyplot(figure: Figure, **_: Any) -> None:
    import_extra("matplotlib.pyplot", "plot").close(figure)


def _new_figure(pyplot: Any, size: tuple[float, float]) -> Any:
    figure = pyplot.figure(figsize=size, layout="constrained")
    if "inline" in pyplot.get_backend():
        # A notebook shows a cell's value, and then every figure that pyplot still holds.
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    return figure


def panels(ax: Any, n: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """`n` axes in rows of `columns`: new ones of `size` inches, the caller's, or insets in one."""
    pyplot, rows = import_extra("matplotlib.pyplot", "plot"), math.ceil(n / columns)
    if ax is None:
        figure = _new_figure(pyplot, (columns * size[0], rows * size[1]))
        return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(n)]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) not in (1, n) or not all(isinstance(item, pyplot.Axes) for item in axes):
        raise HDRMError(f"This plot has {count(n, 'panel')}: pass that many Axes as ax, or one.")
    if len(axes) < n:
        axes[0].set_axis_off()
        corners = [(i % columns / columns, 1 - (i // columns + 1) / rows) for i in range(n)]
        axes = [axes[0].inset_axes([x, y, 0.78 / columns, 0.68 / rows]) for x, y in corners]
    return axes[0].figure.figure, axes


def colours(n: int) -> list[Any]:
    matplotlib = import_extra("matplotlib", "plot")
    if n <= 10:
        return [f"C{i}" for i in range(n)]
    return list(matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, n)))


def label_ticks(
    ax: Axes, labels: Any, most: int = 12, positions: Any = None, side: str = "x"
) -> None:
    """Put the labels at `positions`, or at 0, 1, 2, ..., thinned out and tilted as needed."""
    at = np.arange(len(labels)) if positions is None else positions
    shown, room = [0], (at[-1] - at[0]) / (most - 0.5 if side == "x" else 1.2 * most)
    while (following := max(int(np.searchsorted(at, at[shown[-1]] + room)), shown[-1] + 1)) < len(
        at
    ):
        shown.append(following)
    names = [text(labels[i]) for i in shown]
    if side == "y":
        ax.set_yticks(at[shown], names, fontsize=8 if len(shown) > 16 else None)
        return
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(at[shown], names, **(tilt if sum(map(len, names)) > 28 else {}))


def cell_title(names: list[str], cell: Any) -> str:
    levels = zip(names, cell if len(names) > 1 else (cell,), strict=True)
    return ", ".join(f"{text(name)} = {text(level)}" for name, level in levels)
