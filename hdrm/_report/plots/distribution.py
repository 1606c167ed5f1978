"""The reference distribution of a result, with its statistic and critical value."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._contrasts.contrast_set import UNNAMED
from hdrm._inference.base import Outcome
from hdrm._inference.f_distribution import FCurve
from hdrm._inference.pearson import Pearson
from hdrm._inference.signflip import Resampled
from hdrm._report.findings import Findings
from hdrm._report.plots.canvas import make_panels, plain_text, set_title
from hdrm._report.text.of_test import null_hypothesis
from hdrm._utils.formatting import format_pvalue
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The tail probabilities that the plot leaves out. The left tail is short anyway.
_LEFT_TAIL = 0.0001
_RIGHT_TAIL = 0.002
# Draws that are all equal still get an axis of this length.
_SHORTEST_RANGE = 0.1
# The height of the panel over that of the distribution, which leaves room for the legend.
_HEADROOM = 1.4
_LONGEST_TITLE = 150


def _bin_edges(low: float, high: float, n_bins: int, statistic: float, critical: float) -> Floats:
    """(bins + 1,): from `low` to past `high`, the critical value, and W unless W lies far out."""
    high = max(high, low + _SHORTEST_RANGE)
    if math.isfinite(critical):
        high = max(high, critical)
    span = high - low
    # Any further out, W would squeeze the distribution into a line.
    if statistic <= high + span:
        high = max(high, statistic)
    return np.linspace(low, high + 0.05 * span, n_bins + 1)


def _draw_rejection_region(
    ax: Axes, density: Floats, edges: Floats, critical: float, alpha: float
) -> None:
    # The shading starts within the bin that holds the critical value.
    next_edge = int(np.searchsorted(edges, critical, side="right"))
    next_edge = min(max(next_edge, 1), len(density))
    tail_edges = np.append(critical, edges[next_edge:])
    ax.stairs(density[next_edge - 1 :], tail_edges, fill=True, color="C3", alpha=0.45)
    label = f"{100 * alpha:g}% critical value = {critical:.3g}"
    ax.axvline(critical, color="C3", linestyle="--", label=label)


def _draw_statistic(ax: Axes, outcome: Outcome, right_end: float) -> None:
    """A line at W, or an arrow at the end of the axis if it lies beyond."""
    label = f"W = {outcome.statistic:.4g} (p: {format_pvalue(outcome.pvalue)})"
    if outcome.statistic <= right_end:
        ax.axvline(outcome.statistic, color="C0", linewidth=2, label=label)
    else:
        transform = ax.get_xaxis_transform()
        ax.plot(
            right_end, 0.25, ">", color="C0", transform=transform, label=f"{label}, off the scale"
        )


def plot_distribution(findings: Findings, alpha: float, ax: Any) -> Figure:
    """See `HDRMResults.plot_distribution`."""
    outcome = findings.outcome
    reference = outcome.reference
    critical = reference.critical_value(alpha)
    figure, (panel,) = make_panels(ax, 1, 1, (6.5, 4.0))
    if isinstance(reference, Resampled):
        low, high = np.quantile(reference.draws, [0, 1 - _RIGHT_TAIL]).tolist()
        n_bins = int(np.clip(2 * math.sqrt(len(reference.draws)), 5, 60))
        n_clipped = 0
        label = f"{len(reference.draws):,} {reference.words}"
    else:
        low = reference.critical_value(1 - _LEFT_TAIL)
        high = reference.critical_value(_RIGHT_TAIL)
        # With this many bins the density looks smooth.
        n_bins = 300
        # Below f = 2 it has a pole at its left end, so the tallest bins may run off the top.
        n_clipped = 3
        label = findings.method.name
    if isinstance(reference, (FCurve, Pearson)):
        df_denom = "∞" if math.isinf(outcome.df_denom) else f"{outcome.df_denom:.1f}"
        label += f": F({outcome.df_num:.3g}, {df_denom}), rescaled"
    edges = _bin_edges(low, high, n_bins, outcome.statistic, critical)
    # Every reference has p-values, and their differences are the bins' probabilities.
    tails = np.array([reference.pvalue(edge) for edge in edges])
    density = -np.diff(tails) / np.diff(edges)

    panel.stairs(density, edges, fill=True, color="0.8", label=label)
    if math.isfinite(critical):
        _draw_rejection_region(panel, density, edges, critical, alpha)
    _draw_statistic(panel, outcome, edges[-1])
    tallest = np.sort(density)[-1 - n_clipped]
    panel.set_ylim(0, _HEADROOM * tallest)
    panel.set(xlabel="test statistic W, if the null hypothesis were true", ylabel="density")
    hypothesis = findings.hypothesis
    title = null_hypothesis(findings) if hypothesis.name == UNNAMED else hypothesis.name
    set_title(panel, plain_text(title, _LONGEST_TITLE))
    panel.legend(loc="upper right", framealpha=1)
    return figure
