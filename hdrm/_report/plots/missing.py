"""Where the values are missing: by subject, and as each group's share along one factor."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, unit_of
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.fitted import FittedModel
from hdrm._report.plots.canvas import MOST_IN_LEGEND, colours, legend_label, make_panels, plain_text
from hdrm._report.plots.scales import Scale
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More subjects or levels than this are averaged in bins, since there are no pixels for them.
_MOST_BINS = 400
# The percentage that would be black. It is over 100, so that a missing value is dark grey.
_BLACK_AT = 130
_LEGEND_ROWS = 4
# The share of the panel's height that a row of the legend takes, with its part of the frame.
_LEGEND_ROW_SHARE = 0.11


def _bin_borders(length: int) -> Ints:
    """(bins + 1,): the index at which each bin starts, and then `length`."""
    bin_size = math.ceil(length / _MOST_BINS)
    return np.append(np.arange(0, length, bin_size), length)


def _bin_means(matrix: Floats, borders: Ints, axis: int) -> Floats:
    bin_sizes = np.expand_dims(np.diff(borders), 1 - axis)
    return np.add.reduceat(matrix, borders[:-1], axis) / bin_sizes


def _percent_missing(
    layout: Layout, design: DesignMatrix, observed: Mask, factor: Factor
) -> Floats:
    """(subjects, levels of `factor`), over all the levels of the other within factors."""
    # The padding of a shorter group does not count as missing.
    is_missing = ~observed & layout.measured()[design.groups]
    is_missing = is_missing.reshape(design.n, *map(len, layout.within))
    other_axes = tuple(axis for axis, other in enumerate(layout.within, 1) if other is not factor)
    return 100 * is_missing.mean(axis=other_axes)


def _draw_subjects(ax: Axes, design: DesignMatrix, missing: Floats, edges: Floats) -> None:
    # In each group the subjects with most missing values come last, so drop-out forms a staircase.
    order = np.lexsort((missing.sum(axis=1), design.groups))
    borders = _bin_borders(design.n)
    cells = _bin_means(missing[order], borders, axis=0)
    ax.pcolormesh(edges, borders, cells, cmap="Greys", vmin=0, vmax=_BLACK_AT, rasterized=True)
    ax.set(ylim=(design.n, 0), title="Missing values, in grey")


def _draw_groups(
    ax: Axes, design: DesignMatrix, missing: Floats, edges: Floats, names: list[str]
) -> None:
    by_group = design.group_means(missing)
    for name, percents, colour in zip(names, by_group, colours(design.n_groups), strict=True):
        label = legend_label(name)
        ax.stairs(percents, edges, baseline=None, color=colour, linewidth=1.3, label=label)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, None), ylabel="values missing (%)")


def _add_legend(ax: Axes, n_groups: int) -> None:
    """At the top of the panel, whose y limit is raised so that the legend covers no line."""
    n_columns = math.ceil(n_groups / _LEGEND_ROWS)
    n_rows = math.ceil(n_groups / n_columns)
    ax.set_ylim(0, ax.get_ylim()[1] / (1 - _LEGEND_ROW_SHARE * n_rows))
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(100, ax.get_ylim()[1])])
    ax.legend(loc="upper left", fontsize="small", ncols=n_columns, frameon=False)


def plot_gaps(model: FittedModel, x: Any, ax: Any) -> Figure:
    """See `RepeatedMeasuresDesign.plot_gaps`."""
    layout = model.layout
    design = model.design.curves
    if model.missing is None:
        message = "This design has no missing values, so there is nothing to plot."
        if model.dropped:
            message += " Build it with missing='keep' to see those of the dropped subjects."
        raise HDRMError(message)
    factor = max(layout.within, key=len) if x is None else layout.factor(x)
    if factor not in layout.within:
        raise HDRMError("x must name a within-subject factor.")

    scale = Scale(factor, unit=unit_of(layout, factor))
    borders = _bin_borders(len(scale))
    edges = scale.edges()[borders]
    missing = _percent_missing(layout, design, model.missing.observed, factor)[:, scale.sequence]
    missing = _bin_means(missing, borders, axis=1)

    figure, (top, bottom) = make_panels(ax, 2, 1, (7.5, 2.8))
    names = [plain_text(label) for label in layout.groups]
    _draw_subjects(top, design, missing, edges)
    top.set_ylabel(layout.describe_sample() if layout.clustering else "subjects")
    _draw_groups(bottom, design, missing, edges, names)
    if 1 < design.n_groups <= MOST_IN_LEGEND:
        top.set_yticks(design.starts + design.sizes / 2, names)
        top.hlines(design.starts[1:], edges[0], edges[-1], color="C3", linewidth=1)
        _add_legend(bottom, design.n_groups)
    scale.label(top)
    scale.label(bottom)
    return figure
