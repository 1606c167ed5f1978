"""Group mean profiles with pointwise bands."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse, special

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.named import factor_names
from hdrm._hypothesis.operators import Identity, Matrix, Operator, kron
from hdrm._hypothesis.parts import averaged
from hdrm._hypothesis.resolved import Sub, of_group
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout, cell_labels
from hdrm._products.passes import projected_rows
from hdrm._products.sample import Sample
from hdrm._results.views.canvas import colours, label_ticks, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_IN_LEGEND = 36, 16


def _roles(layout: Layout, x: Any, by: Any) -> tuple[Factor, tuple[Factor, ...]]:
    by_names = factor_names(layout, by)
    free = [factor for factor in layout.within if factor.name not in by_names]
    axis = layout.factor(x) if x is not None else max(free, key=len, default=None)
    others = [factor for factor in layout.within if factor is not axis]
    facets = tuple(factor for factor in others if by is None or factor.name in by_names)
    if axis not in free or axis is None or (by is not None and len(facets) < len(by_names)):
        raise HDRMError("x and by must name different within-subject factors.")
    if (n := math.prod(map(len, facets))) > _MOST_PANELS:
        raise HDRMError(
            f"That would be {n:,} panels. Name fewer factors in by=; the others are averaged, "
            "and by=[] gives one panel."
        )
    return axis, facets


def _bin_means(size: int, used: int, step: int) -> Matrix:
    """Means of `step` adjacent levels among the first `used`; bins beyond them are zero."""
    bins = np.arange(used) // step
    entries = (1 / np.bincount(bins)[bins], (bins, np.arange(used)))
    return Matrix(sparse.csr_array(entries, shape=(math.ceil(size / step), size)))


def _curves(sample: Sample, axis: Factor, facets: tuple[Factor, ...], step: int) -> Sub:
    """The map from a subject to the points of its curves."""
    layout = sample.layout
    if layout.dimensions:
        return tuple(_bin_means(len(axis), d, step) for d in layout.dimensions)
    factors: list[Operator] = [
        _bin_means(len(f), len(f), step)
        if f is axis
        else (Identity(len(f)) if f in facets else averaged(f).rows)
        for f in layout.within
    ]
    return kron(factors)


def _by_panel(values: Any, layout: Layout, axis: Factor, facets: tuple[Factor, ...]) -> Floats:
    """Rearrange one flat vector per group as panels by groups by points."""
    shape = [-1 if f is axis else len(f) if f in facets else 1 for f in layout.within]
    grid = np.moveaxis(np.reshape(values, (layout.n_groups, *shape)), shape.index(-1) + 1, -1)
    return grid.reshape(layout.n_groups, -1, grid.shape[-1]).swapaxes(0, 1)


def _means(sample: Sample, curves: Sub) -> list[Floats]:
    data = sample.store.data
    return [of_group(curves, i).apply(mean) * data.unit for i, mean in enumerate(data.means)]


def _half_widths(sample: Sample, curves: Sub, alpha: float) -> list[Floats]:
    data = sample.store.data
    groups = np.split(projected_rows(data, curves), np.cumsum(data.sizes)[:-1])
    return [
        special.stdtrit(n - 1, 1 - alpha / 2)
        * data.unit
        * rows.std(axis=0)
        / math.sqrt(max(n - 1, 1))
        for rows, n in zip(groups, data.sizes, strict=True)
    ]


def _positions(axis: Factor) -> Any:
    """The levels themselves where they form a scale, else None."""
    levels = axis.levels
    scale = levels.dtype.kind in "fiuM" and levels.is_monotonic_increasing
    return levels.to_numpy() if scale and len(levels) > 2 else None


def _bin_centres(positions: Any, step: int) -> Any:
    first = np.arange(0, len(positions), step)
    last = np.minimum(first + step, len(positions)) - 1
    return positions[first] + (positions[last] - positions[first]) / 2


def _label_x(ax: Axes, axis: Factor, step: int) -> None:
    from matplotlib.ticker import MaxNLocator

    if _positions(axis) is None:
        label_ticks(ax, axis.levels)
    elif axis.levels.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    elif axis.levels.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    ax.set_xlabel(text(axis.name) + (f" (means of {step:,} levels)" if step > 1 else ""))


def plot_profiles(
    sample: Sample, x: Any, by: Any, alpha: float, max_points: int, ax: Any
) -> Figure:
    layout = sample.layout
    axis, facets = _roles(layout, x, by)
    step = math.ceil(len(axis) / max_points)
    curves = _curves(sample, axis, facets, step)
    raw, means, halves = (
        _by_panel(values, layout, axis, facets)
        for values in (
            _means(sample, _curves(sample, axis, facets, 1)),
            _means(sample, curves),
            _half_widths(sample, curves, alpha),
        )
    )
    positions = np.arange(len(axis)) if _positions(axis) is None else _positions(axis)
    n, palette = len(means), colours(layout.n_groups)
    shade = min(0.22, 0.8 / layout.n_groups)
    columns = len(facets[-1]) if len(facets) > 1 and len(facets[-1]) <= 6 else math.ceil(n**0.5)
    figure, axes = panels(ax, n, columns, (7.5, 4.2) if n == 1 else (4.2, 3.0))

    for panel, (target, title) in enumerate(zip(axes, cell_labels(facets), strict=True)):
        lines = []
        for i, colour in enumerate(palette):
            d = layout.dimensions[i] if layout.dimensions else len(axis)
            at = _bin_centres(positions[:d], step)
            mean, half = means[panel, i, : len(at)], halves[panel, i, : len(at)]
            target.fill_between(
                at, mean - half, mean + half, color=colour, alpha=shade, linewidth=0
            )
            style: dict[str, Any] = {"marker": "o", "markersize": 3.5} if d <= 25 else {}
            lines += target.plot(at, mean, color=colour, linewidth=1.3, **style)
            if step > 1:
                faint: dict[str, Any] = {"alpha": 0.12, "linewidth": 0.4, "zorder": 0.5}
                target.plot(positions[:d], raw[panel, i, :d], color=colour, **faint)
        _label_x(target, axis, step)
        if panel % columns == 0:
            target.set_ylabel(f"{text(layout.response)} (mean, {100 * (1 - alpha):g}% band)")
        if facets:
            levels = zip(facets, title if len(facets) > 1 else (title,), strict=True)
            target.set_title(", ".join(f"{text(f.name)} = {text(v)}" for f, v in levels), size=10)
    if 1 < layout.n_groups <= _MOST_IN_LEGEND:
        heading = text(tuple(factor.name for factor in layout.between))
        # The leading space keeps labels that begin with an underscore in the legend.
        labels = [" " + text(group) for group in layout.groups]
        if ax is None:
            figure.legend(lines, labels, title=heading, loc="outside right upper", frameon=False)
        else:
            beside: dict[str, Any] = (
                {"loc": "upper left", "bbox_to_anchor": (1, 1)} if n > 1 else {}
            )
            axes[min(columns, n) - 1].legend(
                lines, labels, title=heading, fontsize="small", **beside
            )
    return figure
