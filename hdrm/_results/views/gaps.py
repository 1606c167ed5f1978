"""Where the values are missing: by subject, and as each group's share along one factor."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout
from hdrm._labels.units import unit_of
from hdrm._products.model import LinearModel
from hdrm._products.sample import Sample
from hdrm._results.views.canvas import (
    MOST_IN_LEGEND,
    colours,
    legend_label,
    make_panels,
    plain_text,
)
from hdrm._results.views.scales import Scale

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


def _percent_missing(layout: Layout, model: LinearModel, observed: Mask, factor: Factor) -> Floats:
    """(subjects, levels of `factor`), over all the levels of the other within factors."""
    # The padding of a shorter group is no gap.
    is_missing = ~observed & layout.measured()[model.groups]
    is_missing = is_missing.reshape(model.n, *map(len, layout.within))
    other_axes = tuple(axis for axis, other in enumerate(layout.within, 1) if other is not factor)
    return 100 * is_missing.mean(axis=other_axes)


def _draw_subjects(ax: Axes, model: LinearModel, missing: Floats, edges: Floats) -> None:
    # Within each group the subjects with most gaps come last, so drop-out shows as a staircase.
    order = np.lexsort((missing.sum(axis=1), model.groups))
    borders = _bin_borders(model.n)
    cells = _bin_means(missing[order], borders, axis=0)
    ax.pcolormesh(edges, borders, cells, cmap="Greys", vmin=0, vmax=_BLACK_AT, rasterized=True)
    ax.set(ylim=(model.n, 0), ylabel="subjects", title="Missing values, in grey")


def _draw_groups(
    ax: Axes, model: LinearModel, missing: Floats, edges: Floats, names: list[str]
) -> None:
    by_group = model.by_group(missing, 0) / model.sizes[:, None]
    for name, percents, colour in zip(names, by_group, colours(model.n_groups), strict=True):
        label = legend_label(name)
        ax.stairs(percents, edges, baseline=None, color=colour, linewidth=1.3, label=label)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, None), ylabel="values missing (%)")


def _add_legend(ax: Axes, n_groups: int) -> None:
    """At the top of the panel, which is raised so that the legend covers no line."""
    n_columns = math.ceil(n_groups / _LEGEND_ROWS)
    n_rows = math.ceil(n_groups / n_columns)
    ax.set_ylim(0, ax.get_ylim()[1] / (1 - _LEGEND_ROW_SHARE * n_rows))
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(100, ax.get_ylim()[1])])
    ax.legend(loc="upper left", fontsize="small", ncols=n_columns, frameon=False)


def plot_gaps(sample: Sample, x: Any, ax: Any) -> Figure:
    """See `RepeatedMeasuresDesign.plot_gaps`."""
    layout = sample.layout
    model = sample.store.data.model
    if sample.gaps is None:
        message = "This design has no gaps."
        if sample.dropped:
            message += " Build it with missing='keep' to see those of the dropped subjects."
        raise HDRMError(message)
    factor = max(layout.within, key=len) if x is None else layout.factor(x)
    if factor not in layout.within:
        raise HDRMError("x must name a within-subject factor.")

    scale = Scale(factor, unit=unit_of(layout, factor))
    borders = _bin_borders(len(scale))
    edges = scale.edges()[borders]
    missing = _percent_missing(layout, model, sample.gaps.observed, factor)[:, scale.sequence]
    missing = _bin_means(missing, borders, axis=1)

    figure, (top, bottom) = make_panels(ax, 2, 1, (7.5, 2.8))
    names = [plain_text(label) for label in layout.groups]
    _draw_subjects(top, model, missing, edges)
    _draw_groups(bottom, model, missing, edges, names)
    if 1 < model.n_groups <= MOST_IN_LEGEND:
        top.set_yticks(model.starts + model.sizes / 2, names)
        top.hlines(model.starts[1:], edges[0], edges[-1], color="C3", linewidth=1)
        _add_legend(bottom, model.n_groups)
    scale.label(top)
    scale.label(bottom)
    return figure
