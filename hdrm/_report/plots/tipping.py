"""The p-value, and any estimate, along the δ that is added to the drop-outs' values."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.layout import stored_label
from hdrm._report.plots.canvas import make_panels, plain_text, set_title, size_of, wrapped
from hdrm._report.plots.local_panels import clipped_to_panel
from hdrm._report.plots.ticks import set_ticks_before_logarithm
from hdrm._report.text.clauses import name_of_estimate, name_of_ratio
from hdrm._report.text.of_test import alternative_hypothesis, claim_of
from hdrm._report.text.of_tipping import unit_of_delta
from hdrm._report.tipping_findings import TippingFindings
from hdrm._utils.formatting import confidence, rounded
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_SIZE = (4.8, 3.9)
_REFERENCE: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": "--"}


def _draw_estimates(
    ax: Axes, found: TippingFindings, deltas: Floats, columns: dict[str, Floats]
) -> None:
    test, margins, claim = found.test, found.test.margins, claim_of(found.test)
    ax.plot(deltas, columns["estimate"], "o-", color="C0", markersize=4)
    null_values = margins.alternative.margins if margins else test.estimates.null_values()
    for i, value in enumerate(np.ravel(null_values)):
        ax.axhline(value, label="margin" if margins and not i else "", **_REFERENCE)
    lower, upper = clipped_to_panel(ax, "y", columns["lower"], columns["upper"])
    name = (margins.alternative.confidence if margins else confidence)(found.alpha)
    ax.fill_between(deltas, lower, upper, color="C0", alpha=0.22, linewidth=0, label=name)
    lines = name_of_estimate(claim, stored_label(test.layout)) if claim else ["estimate"]
    if claim and claim.is_ratio and (logarithm := test.layout.logarithm):
        lines = name_of_ratio(logarithm, lines)
        set_ticks_before_logarithm(ax.yaxis, logarithm)
    label = "\n".join(plain_text(line, None) for line in lines)
    ax.set_ylabel(wrapped(label, 0.9 * size_of(ax)[1]))


def _draw_pvalues(ax: Axes, found: TippingFindings, deltas: Floats, pvalues: Floats) -> None:
    ax.plot(deltas, pvalues, "o-", color="C0", markersize=4)
    ax.axhline(found.alpha, label=f"p = {found.alpha:g}", **_REFERENCE)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("p-value")


def _verdict(found: TippingFindings) -> str:
    if math.isnan(found.delta):
        return "not significant at δ = 0, so no tipping point"
    return "never tips" if math.isinf(found.delta) else f"tips at δ = {rounded(found.delta)}"


def plot_tipping_point(found: TippingFindings, ax: Any) -> Figure:
    """See `TippingResults.plot`."""
    order, layout = np.argsort(found.deltas), found.test.layout
    deltas, columns = found.deltas[order], {k: v[order] for k, v in found.columns.items()}
    n_panels = 1 + ("estimate" in columns)
    figure, panels = make_panels(ax, n_panels, n_panels, _PANEL_SIZE)
    if n_panels > 1:
        _draw_estimates(panels[0], found, deltas, columns)
    _draw_pvalues(panels[-1], found, deltas, columns["pvalue"])

    start = layout.drop_out.label if layout.drop_out else "missing at random"
    unit = "log scale" if layout.logarithm else unit_of_delta(layout)
    lines = [
        f"δ{unit and f' ({unit})'} added to the drop-outs",
        found.whose.strip(),
        f"(0: {start})",
    ]
    label = "\n".join(plain_text(line, None) for line in lines if line)
    titles = [alternative_hypothesis(found.test)[0], _verdict(found)]
    if n_panels == 1:
        titles = [": ".join(filter(None, titles))]
    for panel, title in zip(panels, titles, strict=True):
        if math.isfinite(found.delta):
            panel.axvline(found.delta, color="C3", linewidth=1, label="tipping point")
        panel.set_xlabel(wrapped(label, size_of(panel)[0]))
        set_title(panel, plain_text(title, None))
        panel.legend(frameon=False, fontsize="small")
    return figure
