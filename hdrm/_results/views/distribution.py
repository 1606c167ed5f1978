"""The reference distribution of a result, with its statistic and critical value."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._methods.signflip import Resampled
from hdrm._results.numerals import format_pvalue
from hdrm._results.views.canvas import panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hdrm._results.findings import Findings


def plot_distribution(findings: Findings, alpha: float, ax: Any) -> Figure:
    reference = findings.outcome.reference
    w, critical = findings.outcome.statistic, findings.outcome.reference.critical_value(alpha)
    figure, (target,) = panels(ax, 1, 1, (6.5, 4.0))
    if isinstance(reference, Resampled):
        low, high = np.quantile(reference.draws, [0, 0.998]).tolist()
        bins = int(np.clip(2 * math.sqrt(len(reference.draws)), 5, 60))
        label = f"{len(reference.draws):,} sign flips"
    else:
        low, high = reference.critical_value(0.9999), reference.critical_value(0.002)
        degrees = f"{findings.outcome.df_num:.3g}, {findings.outcome.df_denom:.3g}"
        bins, label = 300, f"{findings.method}: F({degrees}), rescaled"
    high = max(high, low + 0.1, critical if math.isfinite(critical) else low)
    span = high - low
    # Far out, W would squeeze the distribution into a line. An arrow stands in for it.
    on_scale = w <= high + span
    edges = np.linspace(low, (max(high, w) if on_scale else high) + 0.05 * span, bins + 1)
    tails = np.array([reference.pvalue(edge) for edge in edges])
    density = -np.diff(tails) / np.diff(edges)

    target.stairs(density, edges, fill=True, color="0.8", label=label)
    if math.isfinite(critical):
        first = min(int(np.searchsorted(edges, critical, side="right")), bins)
        tail = np.append(critical, edges[max(first, 1) :])
        target.stairs(density[max(first, 1) - 1 :], tail, fill=True, color="C3", alpha=0.45)
        name = f"{100 * alpha:g}% critical value = {critical:.3g}"
        target.axvline(critical, color="C3", linestyle="--", label=name)
    name = f"W = {w:.4g} (p: {format_pvalue(findings.outcome.pvalue)})"
    if on_scale:
        target.axvline(w, color="C0", linewidth=2, label=name)
    else:
        where = target.get_xaxis_transform()
        target.plot(
            edges[-1], 0.25, ">", color="C0", transform=where, label=f"{name}, off the scale"
        )
    # Leave room for the legend. Below f = 2 the density has a pole at its left end.
    target.set_ylim(0, 1.4 * np.sort(density)[-1 if isinstance(reference, Resampled) else -4])
    target.set(
        xlabel="test statistic W, if the null hypothesis were true",
        ylabel="density",
        title=text(findings.hypothesis.name),
    )
    target.legend(loc="upper right", framealpha=1)
    return figure
