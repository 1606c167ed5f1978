"""Where an effect lies: a curve with its significant runs, or a heat map with its regions."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints
from hdrm._labels.factors import Factor
from hdrm._labels.layout import cell_labels
from hdrm._results.views.canvas import cell_title, panels, text
from hdrm._results.views.scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hdrm._results.local_findings import LocalFindings

_MOST_PANELS, _MOST_IN_VECTORS = 16, 20_000


def _quantity(findings: LocalFindings) -> str:
    label, response = findings.located.label, text(findings.layout.response)
    return (
        "F statistic" if label is None else f"{response}\n{text(label, 60)}" if label else response
    )


def _drawn_values(findings: LocalFindings) -> Floats:
    figures = findings.figures
    return figures.estimate if findings.correction.signed else figures.statistic


def _significance(findings: LocalFindings) -> str:
    how = f"{findings.correction_name}, α = {findings.alpha:g}"
    return f"significant {findings.correction.unit}s ({how})"


def _curve(ax: Axes, findings: LocalFindings, scale: Scale) -> None:
    # A NaN wherever the line is cut keeps the curve and its band from crossing there.
    x = scale.with_cuts(scale.positions, np.nan)
    signed = findings.correction.signed
    y = scale.with_cuts(_drawn_values(findings)[scale.sequence], np.nan)
    style: dict[str, Any] = (
        {"marker": "o", "markersize": 4} if len(x) <= 25 or not scale.is_ordered else {}
    )
    ax.plot(x, y, color="C0", linewidth=1.5 * scale.is_ordered, **style)
    if signed:
        ax.axhline(0, color="black", linewidth=0.7)
    if signed and math.isfinite(findings.critical_value):
        half, name = (
            scale.with_cuts(findings.band_half_widths[scale.sequence], np.nan),
            f"simultaneous {100 * (1 - findings.alpha):g}% band",
        )
        if scale.is_ordered:
            ax.fill_between(x, y - half, y + half, color="C0", alpha=0.22, linewidth=0, label=name)
        else:
            ax.vlines(x, y - half, y + half, color="C0", label=name)
    height = (
        findings.cluster_threshold if findings.correction.needs_maps else findings.critical_value
    )
    if not signed and height is not None and math.isfinite(height):
        name = "clusters form above" if findings.correction.needs_maps else "critical value"
        ax.axhline(
            height, color="C3", linestyle="--", linewidth=1, label=f"{name} F = {height:.3g}"
        )
    regions, edges = scale.with_cuts(findings.region_labels[scale.sequence], -1), scale.edges()
    cuts = np.flatnonzero(np.diff(regions, prepend=-1, append=-1))
    runs = [(edges[a], edges[b] - edges[a]) for a, b in pairwise(cuts) if regions[a] >= 0]
    if runs:
        where, name = ax.get_xaxis_transform(), _significance(findings)
        ax.broken_barh(
            runs,
            (0, 1),
            transform=where,
            color="0.5",
            alpha=0.15,
            linewidth=0,
            zorder=0,
            label=name,
        )
    scale.label(ax, most=12 if scale.is_ordered else 40)
    ax.set(
        ylabel=_quantity(findings), xlim=(edges[0], edges[-1]), ylim=(None if signed else 0, None)
    )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )


def _outline(regions: Ints, x: Floats, y: Floats) -> Floats:
    """The sides of cells at which a region ends."""
    padded = np.pad(regions, 1, constant_values=-1)
    rows, columns = np.nonzero(np.diff(padded[1:-1], axis=1))
    upright = np.stack([x[columns], y[rows], x[columns], y[rows + 1]], axis=1)
    rows, columns = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
    level = np.stack([x[columns], y[rows], x[columns + 1], y[rows]], axis=1)
    return np.concatenate([upright, level]).reshape(-1, 2, 2)


def _heat_maps(findings: LocalFindings, scales: list[Scale], ax: Any) -> Figure:
    from matplotlib.collections import LineCollection

    signed = findings.correction.signed
    *others, down, across = sorted(range(len(scales)), key=lambda i: len(scales[i]))
    if scales[down].is_ordered and not scales[across].is_ordered:
        down, across = across, down

    def by_panel(flat: Any, fill: float) -> Any:
        grid = flat.reshape(findings.located.shape)[np.ix_(*(scale.sequence for scale in scales))]
        grid = grid.transpose(*others, down, across)
        grid = grid.reshape(-1, len(scales[down]), len(scales[across]))
        return scales[across].with_cuts(scales[down].with_cuts(grid, fill, axis=1), fill, axis=2)

    values = by_panel(_drawn_values(findings), np.nan)
    regions = by_panel(findings.region_labels, -1)
    if len(values) > _MOST_PANELS:
        raise HDRMError(f"That would be {len(values):,} heat maps. Plot a part of to_xarray().")
    height = (
        min(max(0.13 * len(scales[down]) + 1.3, 3.6), 9) if not scales[down].is_ordered else 4.2
    )
    columns = math.ceil(len(values) ** 0.5)
    figure, axes = panels(ax, len(values), columns, (7.5 if len(values) == 1 else 5.5, height))
    top, x, y = np.nanmax(np.abs(values)), scales[across].edges(), scales[down].edges()
    colours: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "YlOrRd", "vmin": 0}
    )
    titles = cell_labels(tuple(Factor(scales[i].name, scales[i].levels) for i in others))
    for target, own, outlined, title in zip(axes, values, regions, titles, strict=True):
        mesh = target.pcolormesh(
            x, y, own, vmax=top, rasterized=own.size > _MOST_IN_VECTORS, **colours
        )
        target.add_collection(
            LineCollection(list(_outline(outlined, x, y)), colors="black", linewidths=1)
        )
        scales[across].label(target)
        scales[down].label(target, "y", int(height * 8))
        if not scales[down].is_ordered:
            target.set_ylim(y[-1], y[0])
        heading = cell_title([scales[i].name for i in others], title) + "\n" if others else ""
        target.set_title(f"{heading}outlined: {_significance(findings)}", size=10)
    figure.colorbar(mesh, ax=axes, label=_quantity(findings))
    return figure


def plot_locations(findings: LocalFindings, ax: Any) -> Figure:
    scales = [
        Scale(span.factor, span.at, neighbours)
        for span, neighbours in zip(findings.located.spans, findings.neighbours, strict=True)
    ]
    if len(scales) > 1:
        return _heat_maps(findings, scales, ax)
    figure, (target,) = panels(ax, 1, 1, (7.5, 4.0))
    _curve(target, findings, scales[0])
    return figure
