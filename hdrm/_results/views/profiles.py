"""Mean profiles with pointwise bands."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from hdrm._ground.errors import HDRMError, warn
from hdrm._ground.options import Floats
from hdrm._hypothesis.named import factor_names
from hdrm._hypothesis.operators import Identity, Matrix, Operator, kron
from hdrm._hypothesis.parts import averaged
from hdrm._hypothesis.resolved import Sub, of_group
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout, cell_labels
from hdrm._methods.intervals import half_widths, mean_errors
from hdrm._products.sample import Sample
from hdrm._results.views.canvas import cell_title, colours, panels, text
from hdrm._results.views.scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_IN_LEGEND = 64, 16
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv"
# A factor of this name tells variables apart, which need not share a unit.
_VARIABLES = re.compile(r"(variable|var|measure|outcome|metric|feature|parameter|marker|analyte)s?")


@dataclass(frozen=True, eq=False)
class _Roles:
    axis: Factor
    hue: tuple[Factor, ...]
    facets: tuple[Factor, ...]


def _roles(layout: Layout, x: Any, by: Any, hue: Any) -> _Roles:
    by_names = factor_names(layout, by)
    # The groups are overlaid in any case.
    hue_names = [name for name in factor_names(layout, hue) if layout.factor(name) in layout.within]
    free = [factor for factor in layout.within if factor.name not in by_names + hue_names]
    axis = layout.factor(x) if x is not None else max(free, key=len, default=None)
    others = [
        factor for factor in layout.within if factor is not axis and factor.name not in hue_names
    ]
    facets = tuple(factor for factor in others if by is None or factor.name in by_names)
    if axis not in free or axis is None or (by is not None and len(facets) < len(by_names)):
        raise HDRMError("x, by and hue must name different within-subject factors.")
    overlaid = tuple(factor for factor in layout.within if factor.name in hue_names)
    if by is None and hue is None and len(facets) > 1 and math.prod(map(len, facets)) > 36:
        overlaid = tuple(factor for factor in [min(facets, key=len)] if len(factor) <= len(_DASHES))
        facets = tuple(factor for factor in facets if factor not in overlaid)
    if (n := math.prod(map(len, facets))) > _MOST_PANELS:
        raise HDRMError(
            f"That would be {n:,} panels. Overlay a factor with hue=, or name fewer in by=; the "
            "others are averaged, and by=[] gives one panel."
        )
    return _Roles(axis, overlaid, facets)


def _bin_means(scale: Scale, used: int, step: int) -> Matrix:
    """Means of `step` successive levels among the first `used`; bins beyond them are zero."""
    bins = np.arange(used) // step
    entries = (1 / np.bincount(bins)[bins], (bins, scale.sequence[:used]))
    return Matrix(sparse.csr_array(entries, shape=(math.ceil(len(scale) / step), len(scale))))


def _curves(layout: Layout, roles: _Roles, scale: Scale, step: int) -> Sub:
    """The map from a subject to the points of its curves."""
    if layout.dimensions:
        return tuple(_bin_means(scale, d, step) for d in layout.dimensions)
    factors: list[Operator] = [
        _bin_means(scale, len(f), step)
        if f is roles.axis
        else (Identity(len(f)) if f in roles.facets + roles.hue else averaged(f).rows)
        for f in layout.within
    ]
    return kron(factors)


def _by_panel(values: Any, layout: Layout, roles: _Roles) -> Floats:
    """Rearrange one flat vector per group as panels by groups by hues by points."""
    kept = [f for f in layout.within if f is roles.axis or f in roles.facets + roles.hue]
    grid = np.reshape(values, (layout.n_groups, *(-1 if f is roles.axis else len(f) for f in kept)))
    for axis, factor in enumerate(kept, 1):
        grid = grid if factor is roles.axis else grid.take(Scale(factor).sequence, axis)
    facets, hue, last = (
        [1 + kept.index(f) for f in own] for own in (roles.facets, roles.hue, [roles.axis])
    )
    grid = grid.transpose(*facets, 0, *hue, *last)
    return grid.reshape(-1, layout.n_groups, math.prod(map(len, roles.hue)), grid.shape[-1])


def _cells(factors: tuple[Factor, ...]) -> Any:
    return cell_labels(tuple(Factor(factor.name, Scale(factor).levels) for factor in factors))


def _means(sample: Sample, curves: Sub) -> list[Floats]:
    data = sample.store.data
    return [of_group(curves, i).apply(mean) * data.unit for i, mean in enumerate(data.means)]


def _bin_centres(positions: Floats, step: int) -> Floats:
    first = np.arange(0, len(positions), step)
    return (positions[first] + positions[np.minimum(first + step, len(positions)) - 1]) / 2


def _styles(n_groups: int, n_hues: int) -> list[dict[str, Any]]:
    """By group, then by hue. Colour goes to the groups, unless the hues outnumber the dashes."""
    by_group = n_groups > 1 and n_hues <= len(_DASHES)
    together = not by_group and n_groups > len(_DASHES)
    palette = colours(n_groups * n_hues if together else n_groups if by_group else n_hues)
    styles = []
    for i, h in product(range(n_groups), range(n_hues)):
        colour, dash = (i * n_hues + h, 0) if together else (i, h) if by_group else (h, i)
        styles.append(
            {"color": palette[colour], "linestyle": _DASHES[dash], "marker": _MARKERS[dash]}
        )
    return styles


def _draw(
    ax: Axes,
    scale: Scale,
    at: Floats,
    mean: Floats,
    half: Floats,
    style: dict[str, Any],
    shade: float,
) -> Any:
    if scale.is_ordered:
        ax.fill_between(
            at, mean - half, mean + half, color=style["color"], alpha=shade, linewidth=0
        )
        style = style if len(at) <= 25 else style | {"marker": ""}
    else:
        ax.vlines(at, mean - half, mean + half, color=style["color"], linewidth=1)
        style = style | {"linestyle": "none"}
    return ax.plot(at, mean, linewidth=1.3, markersize=3.5, **style)[0]


def _share_axes(axes: list[Axes], roles: _Roles, halves: Floats) -> bool:
    """Give the panels of one variable one vertical scale; say whether all have the same."""
    shape = [len(factor) for factor in roles.facets]
    places = np.unravel_index(np.arange(len(axes)), shape) if shape else ()
    apart = [
        own
        for own, f in zip(places, roles.facets, strict=True)
        if _VARIABLES.fullmatch(f.name.casefold())
    ]
    widths = np.nan_to_num(halves).mean(axis=(1, 2, 3))
    if not apart and widths.max() > 30 * widths[widths > 0].min(initial=np.inf):
        apart = list(places)
    first: dict[tuple[Any, ...], Axes] = {}
    for i, ax in enumerate(axes):
        if (leader := first.setdefault(tuple(own[i] for own in apart), ax)) is not ax and len(
            ax.get_shared_y_axes().get_siblings(ax)
        ) == 1:
            ax.sharey(leader)
    for leader in first.values():
        leader.autoscale(axis="y")
    return len(first) == 1


def _legend(
    figure: Figure, beside: Axes | None, lines: list[Any], layout: Layout, roles: _Roles, n: int
) -> None:
    names = [f.name for f in (*(layout.between if layout.n_groups > 1 else ()), *roles.hue)]
    sides = [side for side in (layout.groups, _cells(roles.hue)) if len(side) > 1]
    # The leading space keeps labels that begin with an underscore in the legend.
    labels = [" " + ", ".join(map(text, cell)) for cell in product(*sides)]
    if beside is None:
        figure.legend(
            lines, labels, title=text(tuple(names)), loc="outside right upper", frameon=False
        )
    else:
        where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if n > 1 else {}
        beside.legend(lines, labels, title=text(tuple(names)), fontsize="small", **where)


def plot_profiles(
    sample: Sample, x: Any, by: Any, hue: Any, alpha: float, max_points: int, ax: Any
) -> Figure:
    layout = sample.layout
    roles = _roles(layout, x, by, hue)
    scale, facets = Scale(roles.axis), roles.facets
    if scale.doubt:
        warn(scale.doubt)
    step = math.ceil(len(scale) / max_points) if scale.is_ordered else 1
    curves = _curves(layout, roles, scale, step)
    errors = mean_errors(sample, curves)
    raw, means, halves = (
        _by_panel(values, layout, roles)
        for values in (
            _means(sample, _curves(layout, roles, scale, 1)),
            _means(sample, curves),
            half_widths(errors, alpha) * sample.store.data.unit,
        )
    )
    n, styles = len(means), _styles(*means.shape[1:3])
    columns = len(facets[-1]) if len(facets) > 1 and len(facets[-1]) <= 6 else math.ceil(n**0.5)
    size = (7.5, 4.2) if n == 1 else (4.2, 3.0) if n <= 9 else (2.6, 1.8)
    figure, axes = panels(ax, n, columns, size)
    quantity = f"{text(layout.response, None)} (mean, {100 * (1 - alpha):g}% interval)"

    for panel, (target, title) in enumerate(zip(axes, _cells(facets), strict=True)):
        lines = []
        for number, (i, h) in enumerate(np.ndindex(means.shape[1:3])):
            d, style = layout.lengths[i] if layout.dimensions else len(scale), styles[number]
            at = _bin_centres(scale.positions[:d], step)
            if not scale.is_ordered:
                at = at + 0.5 * ((number + 0.5) / len(styles) - 0.5)
            mean, half = means[panel, i, h, : len(at)], halves[panel, i, h, : len(at)]
            lines.append(_draw(target, scale, at, mean, half, style, min(0.22, 0.8 / len(styles))))
            if step > 1:
                faint: dict[str, Any] = {"alpha": 0.12, "linewidth": 0.4, "zorder": 0.5}
                target.plot(
                    scale.positions[:d], raw[panel, i, h, :d], color=style["color"], **faint
                )
        scale.label(
            target, most=(12 if scale.is_ordered else 40) if n == 1 else 12 if n <= 9 else 5
        )
        if facets:
            target.set_title(cell_title([f.name for f in facets], title), size=10)
    shared, crowded = _share_axes(axes, roles, halves), n > 9 and ax is None
    for panel, target in enumerate(axes):
        if panel % columns == 0 and not crowded:
            target.set_ylabel(quantity)
        if crowded:
            bottom = panel + columns >= n
            target.tick_params(labelleft=panel % columns == 0 or not shared, labelbottom=bottom)
            target.xaxis.label.set_visible(bottom)
    if crowded:
        figure.supylabel(quantity)
    if step > 1:
        note = f"each point is the mean of {step:,} levels"
        axes[-1].text(
            0.99,
            0.01,
            note,
            transform=axes[-1].transAxes,
            ha="right",
            va="bottom",
            size=7,
            color="0.35",
        )
    if 1 < len(styles) <= _MOST_IN_LEGEND:
        _legend(figure, None if ax is None else axes[min(columns, n) - 1], lines, layout, roles, n)
    return figure
