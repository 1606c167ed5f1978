"""Where the values are missing: by subject, and as each group's share along one factor."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._products.sample import Sample
from hdrm._results.views.canvas import colours, panels, text
from hdrm._results.views.scales import Scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS, _MOST_NAMED = 400, 16


def _runs(n: int) -> Any:
    return np.append(np.arange(0, n, math.ceil(n / _MOST_CELLS)), n)


def _means(values: Any, ends: Any, axis: int) -> Any:
    return np.add.reduceat(values, ends[:-1], axis) / np.expand_dims(np.diff(ends), 1 - axis)


def plot_gaps(sample: Sample, x: Any, ax: Any) -> Figure:
    layout, model = sample.layout, sample.store.data.model
    if sample.gaps is None:
        advice = " Build it with missing='keep' to see those of the dropped subjects." * bool(
            sample.dropped
        )
        raise HDRMError(f"This design has no gaps.{advice}")
    factor = max(layout.within, key=len) if x is None else layout.factor(x)
    if factor not in layout.within:
        raise HDRMError("x must name a within-subject factor.")
    scale = Scale(factor)
    others = tuple(1 + axis for axis, other in enumerate(layout.within) if other is not factor)
    absent = ~sample.gaps.observed & layout.measured()[model.groups]
    missing = (
        100 * absent.reshape(model.n, *map(len, layout.within)).mean(axis=others)[:, scale.sequence]
    )
    columns, rows = _runs(len(scale)), _runs(model.n)
    missing, edges = _means(missing, columns, 1), scale.edges()[columns]
    figure, (top, bottom) = panels(ax, 2, 1, (7.5, 2.8))

    # Within each group the subjects with most gaps come last, so drop-out shows as a staircase.
    order = np.lexsort((missing.sum(axis=1), model.groups))
    top.pcolormesh(
        edges,
        rows,
        _means(missing[order], rows, 0),
        cmap="Greys",
        vmin=0,
        vmax=130,
        rasterized=True,
    )
    top.set(ylim=(model.n, 0), ylabel="subjects", title="Missing values, in grey")
    shares, palette = model.by_group(missing, 0) / model.sizes[:, None], colours(model.n_groups)
    for label, share, colour in zip(layout.groups, shares, palette, strict=True):
        bottom.stairs(
            share, edges, baseline=None, color=colour, linewidth=1.3, label=f" {text(label)}"
        )
    bottom.set(xlim=(edges[0], edges[-1]), ylim=(0, None), ylabel="values missing (%)")
    if 1 < model.n_groups <= _MOST_NAMED:
        top.set_yticks(model.starts + model.sizes / 2, [text(label) for label in layout.groups])
        top.hlines(model.starts[1:], edges[0], edges[-1], color="C3", linewidth=1)
        bottom.legend(fontsize="small", ncols=math.ceil(model.n_groups / 4))
    for target in (top, bottom):
        scale.label(target)
    return figure
