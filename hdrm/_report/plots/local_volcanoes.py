"""An effect at many unordered levels, such as genes: a dot for each, and names for the strongest.

One contrast gives a volcano plot. Several have no estimate, so their F is drawn against its rank.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots import local_captions as captions
from hdrm._report.plots.canvas import POINTS_PER_INCH, plain_text, size_of, text_width
from hdrm._report.plots.local_panels import (
    NO_REGION,
    Facets,
    Sheet,
    draw_threshold,
    draw_zero_and_margins,
    note,
)
from hdrm._report.plots.ticks import set_logarithmic_ticks
from hdrm._utils.options import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 10
_LONGEST_NAME = 20
# In points. A line has room to spare, since the layout may still shorten the panel.
_NAME_SIZE, _LINE_HEIGHT = 8, 13
# More dots are drawn smaller, and as an image, which keeps a PDF or SVG file small.
_MOST_LARGE_DOTS = 1000
# Shares of a panel's width: from the outermost dot to the names, and the most that names may take.
_NAME_PADDING, _WIDEST_NAMES = 0.04, 0.3
_HEADROOM = 1.05
# A style's colours could repeat, or be the grey of the dots that are not significant.
_ABOVE, _BELOW, _NOT_SIGNIFICANT = "tab:red", "tab:blue", "0.72"


def _draw_dots(ax: Axes, x: Floats, y: Floats, colours: dict[str, Mask]) -> None:
    """The dots of each colour's mask, the later colours on top."""
    are_many = len(x) > _MOST_LARGE_DOTS
    size = 5 if are_many else 18
    for colour, is_shown in colours.items():
        ax.scatter(x[is_shown], y[is_shown], size, colour, linewidths=0, rasterized=are_many)


def _strongest(ax: Axes, findings: LocalFindings, heights: Floats, is_significant: Mask) -> Ints:
    """The levels to name, the highest first. None if only clusters are tested."""
    if not findings.tests_each_location:
        return np.arange(0)
    n_lines = int(0.8 * size_of(ax)[1] * POINTS_PER_INCH / _LINE_HEIGHT)
    significant = np.flatnonzero(is_significant)
    by_height = significant[np.argsort(-heights[significant], kind="stable")]
    return by_height[: min(_MOST_NAMED, n_lines)]


def _spaced_out(shares: Floats, spacing: float) -> Floats:
    """Descending shares of a panel's height, moved to lie `spacing` apart and within the panel."""
    offsets = spacing * np.arange(len(shares))
    # The lines are far enough apart exactly if the shares plus their offsets never increase.
    pushed_down = np.minimum.accumulate(np.minimum(shares + offsets, 1 - spacing / 2))
    return np.maximum(pushed_down, offsets[-1] + spacing / 2) - offsets


def _write_names(
    ax: Axes, x: Floats, y: Floats, names: list[str], column: float, side: int
) -> None:
    """Names for dots of descending `y`, with a line to each.

    They stand at the share `column` of the panel's width, and run from there towards `side`.
    """
    spacing = _LINE_HEIGHT / POINTS_PER_INCH / size_of(ax)[1]
    heights = _spaced_out(y / ax.get_ylim()[1], spacing)
    line = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
    for name, dot_x, dot_y, height in zip(names, x, y, heights, strict=True):
        ax.annotate(
            name,
            (dot_x, dot_y),
            (column, height),
            textcoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            size=_NAME_SIZE,
            # This keeps a threshold from striking the name through.
            bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5},
            arrowprops=line | {"relpos": (0 if side > 0 else 1, 0.5)},
        )


def _room_for(ax: Axes, names: list[str]) -> float:
    """The share of the panel's width to keep free of dots at one side."""
    widest = max((text_width(name, _NAME_SIZE) for name in names), default=0)
    return min(1.1 * widest / size_of(ax)[0], _WIDEST_NAMES) + _NAME_PADDING


def _names(labels: Any, levels: Ints) -> list[str]:
    return [plain_text(labels[level], _LONGEST_NAME) for level in levels]


def _drawn_statistics(findings: LocalFindings) -> Floats:
    """F at each location. One on the wrong side of a margin has no evidence, and gets zero."""
    statistic = findings.statistics.statistic
    if not findings.margins:
        return statistic
    is_on_wrong_side = findings.statistics.is_tested & (findings.values == 0)
    return np.where(is_on_wrong_side, 0.0, statistic)


def _top(findings: LocalFindings, power: float) -> float | None:
    """The upper limit of F to this `power`. It has no unit, so the panels share it."""
    highest = float(np.nanmax(_drawn_statistics(findings)))
    if threshold := captions.threshold(findings):
        highest = max(highest, threshold[0])
    return _HEADROOM * highest**power if 0 < highest < math.inf else None


def _draw_volcano(
    ax: Axes,
    findings: LocalFindings,
    labels: Any,
    estimates: Floats,
    statistics: Floats,
    is_significant: Mask,
) -> None:
    """The height is |t|, which the correction tests, rather than a p-value from the far tail."""
    heights = np.sqrt(statistics)
    margins = findings.margins.margins if findings.margins else []
    # A test against a margin says nothing about the sign.
    is_below = (estimates < 0) & (not margins)
    colours = {
        _NOT_SIGNIFICANT: ~is_significant,
        _BELOW: is_significant & is_below,
        _ABOVE: is_significant & ~is_below,
    }
    _draw_dots(ax, estimates, heights, colours)
    draw_zero_and_margins(ax, findings, "x")
    if threshold := captions.threshold(findings):
        height = math.sqrt(threshold[0])
        label = f"{threshold[1]} |t| = {height:.3g}"
        # A one-sided test has its threshold on its own half only.
        start, stop = {0: (0, 1), 1: (0.5, 1), -1: (0, 0.5)}[0 if margins else findings.side]
        ax.axhline(height, start, stop, color="0.3", linestyle="--", linewidth=1, label=label)
    ax.set_ylim(0, _top(findings, power=0.5))

    named = _strongest(ax, findings, heights, is_significant)
    room = _room_for(ax, _names(labels, named))
    if reach := np.nanmax(np.abs(np.append(estimates, margins)), initial=0) / (1 - 2 * room):
        ax.set_xlim(-reach, reach)
    for side in (-1, 1):
        levels = named[np.sign(estimates[named]) == side]
        if len(levels):
            column = 0.5 + side * (0.5 - room + _NAME_PADDING / 2)
            _write_names(
                ax, estimates[levels], heights[levels], _names(labels, levels), column, side
            )
    captions.set_value_ticks(ax.xaxis, findings)


def _draw_ranking(
    ax: Axes, findings: LocalFindings, labels: Any, statistics: Floats, is_significant: Mask
) -> None:
    """The ranks lie on a logarithmic axis, which separates the first few."""
    n_levels = len(statistics)
    ranks = 1.0 + np.argsort(np.argsort(-statistics, kind="stable"))
    _draw_dots(ax, ranks, statistics, {_NOT_SIGNIFICANT: ~is_significant, _ABOVE: is_significant})
    draw_threshold(ax, findings, "y")
    ax.set_xscale("log")
    set_logarithmic_ticks(ax.xaxis, n_levels)
    ax.set_ylim(0, _top(findings, power=1))

    # The dots fall towards the right, so that the names cover none if they stand on the left.
    named = _strongest(ax, findings, statistics, is_significant)
    names = _names(labels, named)
    room = _room_for(ax, names)
    right = 1.2 * n_levels
    ax.set_xlim(right ** (-room / (1 - room)), right)
    ax.set_xticks([tick for tick in ax.get_xticks() if 1 <= tick <= right])
    if len(named):
        _write_names(ax, ranks[named], statistics[named], names, room - _NAME_PADDING / 2, -1)


def _key_entries(findings: LocalFindings) -> list[Artist]:
    """The colours with their counts, over all the panels."""
    from matplotlib.lines import Line2D

    if not findings.n_significant:
        return []
    verdict = "significant" if findings.tests_each_location else "in significant regions"
    counts = [(_ABOVE, findings.n_significant, "")]
    if findings.margins:
        verdict = captions.significant(findings)
    elif findings.correction.signed:
        n_above = int(np.count_nonzero(findings.values[findings.region_labels != NO_REGION] > 0))
        n_below = findings.n_significant - n_above
        null = "1" if captions.as_ratio(findings) else "zero"
        counts = [(_ABOVE, n_above, f" above {null}"), (_BELOW, n_below, f" below {null}")]
    labels = {colour: f"{n:,} {verdict}{where}" for colour, n, where in counts if n}
    if n_others := findings.n_tested - findings.n_significant:
        labels[_NOT_SIGNIFICANT] = f"{n_others:,} {captions.insignificance(findings)}"

    entries: list[Artist] = [
        Line2D([], [], color=colour, marker="o", markersize=4, linestyle="", label=label)
        for colour, label in labels.items()
    ]
    if findings.tests_each_location:
        return [*entries, note(f"{captions.error_rate(findings)}; the strongest are named")]
    return [*entries, note(captions.significance(findings))]


def plot_volcanoes(findings: LocalFindings, facets: Facets, ax: Any) -> Figure:
    """A volcano plot, or the ranked F, in each panel."""
    (scale,) = facets.drawn_scales
    n_columns = math.ceil(math.sqrt(facets.n_panels))
    sheet = Sheet.of(facets, ax, n_columns, (6.5, 4.8) if facets.n_panels == 1 else (4.0, 3.4))
    labels = scale.level_labels()
    estimates = facets.by_panel(findings.statistics.estimate)
    statistics = facets.by_panel(_drawn_statistics(findings))
    is_significant = facets.by_panel(findings.region_labels != NO_REGION)

    if findings.correction.signed:
        for i, panel in enumerate(sheet.panels):
            _draw_volcano(panel, findings, labels, estimates[i], statistics[i], is_significant[i])
        sheet.label("x", captions.quantity(findings))
        against = " against the margin (0 on its wrong side)" if findings.margins else ""
        sheet.label("y", f"|t| of each {plain_text(scale.name)}{against}")
    else:
        for i, panel in enumerate(sheet.panels):
            _draw_ranking(panel, findings, labels, statistics[i], is_significant[i])
        sheet.label("x", f"rank of {plain_text(scale.name)}")
        sheet.label("y", captions.quantity(findings))
    sheet.add_key(findings, _key_entries(findings))
    return sheet.figure
