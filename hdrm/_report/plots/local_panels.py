"""What the figures of `locate` share: their panels, the key above them, and the intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress, product
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots import local_captions as captions
from hdrm._report.plots.canvas import (
    POINTS_PER_INCH,
    box_of,
    given_axes,
    make_panels,
    plain_text,
    set_title,
    size_of,
    wrapped,
)
from hdrm._report.plots.scales import Scale
from hdrm._report.text.of_locations import has_band
from hdrm._utils.options import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# As in `LocalFindings.region_labels`.
NO_REGION = -1

# Inches: what a new figure gains for its key and shared labels, and what a key's symbols take.
_MARGIN_HEIGHT = 0.7
_SYMBOL_WIDTH = 0.45
# The share of a panel's side that a label may take, since a key and titles shorten it later.
_LABEL_SHARE = 0.9
# The points that a line of a title takes, with its distance from the panel.
_TITLE_HEIGHT = 18
# The margin about a one-sided band, as a share of the range drawn.
_OPEN_MARGIN = 0.12


def drawn_values(findings: LocalFindings) -> Floats:
    """(locations,): the estimate of one contrast, or else F; NaN where there is no test."""
    statistics = findings.statistics
    values = statistics.estimate if findings.correction.signed else statistics.statistic
    return np.where(statistics.is_tested, values, np.nan)


def labelled_regions(findings: LocalFindings) -> Ints:
    """(locations,): `region_labels`, where a region's text may stand.

    A bound is for a whole cluster, so it stands only at the peak, and not in every panel.
    """
    if not findings.has_bounds:
        return findings.region_labels
    labels = np.full(len(findings.region_labels), NO_REGION)
    labels[findings.regions.peaks] = findings.regions.labels
    return labels


def interval_ends(findings: LocalFindings) -> tuple[Floats, Floats] | None:
    """The simultaneous band. A false discovery rate has none, and gets the standard errors."""
    if has_band(findings):
        return findings.band
    if not findings.correction.signed or findings.correction.uses_maxima:
        return None
    statistics = findings.statistics
    return statistics.estimate - statistics.se, statistics.estimate + statistics.se


def clipped_to_panel(ax: Axes, side: str, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Clip the infinite end of a one-sided band to the panel's edge, and freeze the limits."""
    ends = np.array([lower, upper])
    if not np.isinf(ends).any():
        return lower, upper
    finite = ends[np.isfinite(ends)]
    ax.update_datalim(np.column_stack([finite, finite]), updatex=side == "x", updatey=side == "y")
    # The open side gets more room, so that it is seen to run on.
    set_margin = ax.set_xmargin if side == "x" else ax.set_ymargin
    set_margin(_OPEN_MARGIN)
    limits = ax.set_xlim(ax.get_xlim()) if side == "x" else ax.set_ylim(ax.get_ylim())
    return np.clip(lower, *limits), np.clip(upper, *limits)


def draw_intervals(
    ax: Axes, findings: LocalFindings, side: str, places: Floats, lower: Floats, upper: Floats
) -> None:
    """A bar along `side` at each of the `places`. One without an end gets an arrowhead there."""
    label = captions.interval_name(findings, "intervals")
    lower, upper = clipped_to_panel(ax, side, lower, upper)
    draw = ax.hlines if side == "x" else ax.vlines
    draw(places, lower, upper, color="C0", linewidth=1.3, label=label)
    if not (has_band(findings) and findings.side):
        return
    open_end = upper if findings.side > 0 else lower
    arrowheads = "<>" if side == "x" else "v^"
    x, y = (open_end, places) if side == "x" else (places, open_end)
    ax.plot(x, y, arrowheads[findings.side > 0], color="C0", markersize=5, clip_on=False)


def draw_points(
    ax: Axes, findings: LocalFindings, x: Floats, y: Floats, is_significant: Mask
) -> None:
    """A dot for each location: filled if it is significant, and else open."""
    style: dict[str, Any] = {"color": "C0", "marker": "o", "linestyle": "", "zorder": 3}
    # Both kinds are labelled in every panel, so that they stand together in the key.
    labels = [captions.significance(findings), captions.insignificance(findings)]
    filled_label, open_label = labels if findings.n_significant else ["", ""]
    ax.plot(x[is_significant], y[is_significant], label=filled_label, **style)
    ax.plot(x[~is_significant], y[~is_significant], mfc="white", label=open_label, **style)


def draw_zero_and_margins(ax: Axes, findings: LocalFindings, side: str) -> None:
    """`side` is "x" or "y", the axis of the estimates."""
    line = ax.axvline if side == "x" else ax.axhline
    line(0, color="black", linewidth=0.7)
    for margin in findings.margins.margins if findings.margins else ():
        line(margin, color="black", linewidth=0.9, linestyle="--", label="margin")


def draw_threshold(ax: Axes, findings: LocalFindings, side: str) -> None:
    """A dashed line across the axis of F, if the correction has a threshold."""
    if threshold := captions.threshold(findings):
        height, name = threshold
        draw = ax.axvline if side == "x" else ax.axhline
        draw(height, color="C3", linestyle="--", linewidth=1, label=f"{name} F = {height:.3g}")


@dataclass(frozen=True, eq=False)
class Facets:
    """The `scales` of all factors. `drawn` has the indices of those along a panel's axes.

    Each combination of the other factors' levels has a panel, and has it once for each of any
    `comparisons`, which are their titles.
    """

    scales: list[Scale]
    drawn: tuple[int, ...]
    comparisons: tuple[str, ...] = ()

    @property
    def _others(self) -> list[int]:
        return [i for i in range(len(self.scales)) if i not in self.drawn]

    @property
    def other_scales(self) -> list[Scale]:
        return [self.scales[i] for i in self._others]

    @property
    def drawn_scales(self) -> list[Scale]:
        return [self.scales[i] for i in self.drawn]

    @property
    def n_panels(self) -> int:
        return math.prod(map(len, self.other_scales)) * max(len(self.comparisons), 1)

    def by_panel(self, values: Any) -> Any:
        """From (locations,) to (panels, *levels of each drawn factor), in the order of the axes."""
        grid = values.reshape(-1, *map(len, self.scales))
        grid = grid[:, *np.ix_(*(scale.sequence for scale in self.scales))]
        grid = grid.transpose(0, *(1 + i for i in (*self._others, *self.drawn)))
        return grid.reshape(self.n_panels, *map(len, self.drawn_scales))

    def headings(self) -> list[str]:
        """The title of each panel, such as "soleus" or "time = 0.2 s"; empty for a single one."""
        by_factor = [list(map(plain_text, self.comparisons))] if self.comparisons else []
        for scale in self.other_scales:
            texts = [plain_text(label) for label in scale.level_labels()]
            # A level that is only a number needs its factor's name.
            if not all(any(map(str.isalpha, text)) for text in texts):
                name = plain_text(scale.name)
                texts = [f"{name} = {text} {scale.unit}".rstrip() for text in texts]
            by_factor.append(texts)
        return [", ".join(cell) for cell in product(*by_factor)]


def _outer_panels(panels: list[Axes], side: str) -> list[Axes]:
    """For the x axis those with no panel below them, and for y those with none to their left."""
    corners = np.array([box_of(panel).p0 for panel in panels]).round(3)
    along, across = corners.T if side == "x" else corners.T[::-1]
    is_outer = [across[i] == across[along == along[i]].min() for i in range(len(panels))]
    return list(compress(panels, is_outer))


def note(text: str) -> Artist:
    """An entry of a key that has no symbol."""
    from matplotlib.patches import Patch

    return Patch(visible=False, label=text)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A figure with its titled `panels`. `given` has the Axes that the user passed, if any."""

    figure: Figure
    panels: list[Axes]
    given: list[Axes]

    @classmethod
    def of(cls, facets: Facets, ax: Any, n_columns: int, panel_size: tuple[float, float]) -> Sheet:
        """See `make_panels`."""
        width, height = panel_size
        n_rows = math.ceil(facets.n_panels / n_columns)
        size = (width, height + _MARGIN_HEIGHT / n_rows)
        figure, panels = make_panels(ax, facets.n_panels, n_columns, size)
        for panel, heading in zip(panels, facets.headings(), strict=True):
            if heading:
                set_title(panel, heading)
        return cls(figure, panels, given_axes(ax))

    @property
    def _is_own_grid(self) -> bool:
        return not self.given and len(self.panels) > 1

    def label(self, side: str, text: str) -> None:
        """Name the x or y axis: once for a grid of our own, and else along the outer panels."""
        dimension = 0 if side == "x" else 1
        labelled = [] if self._is_own_grid else _outer_panels(self.panels, side)
        for panel in self.panels:
            axis = panel.xaxis if side == "x" else panel.yaxis
            room = _LABEL_SHARE * size_of(panel)[dimension]
            axis.set_label_text(wrapped(text, room) if panel in labelled else "")
        if self._is_own_grid:
            room = _LABEL_SHARE * self.figure.get_size_inches()[dimension]
            set_label = self.figure.supxlabel if side == "x" else self.figure.supylabel
            set_label(wrapped(text, room), size="medium", multialignment="center")

    def _labelled_marks(self) -> list[Artist]:
        """One artist for each label in any panel."""
        by_label: dict[str, Artist] = {}
        for panel in self.panels:
            handles, labels = panel.get_legend_handles_labels()
            by_label.update(zip(labels, handles, strict=True))
        return list(by_label.values())

    def add_key(self, findings: LocalFindings, further: list[Artist]) -> None:
        """Above the panels: their labelled marks, the `further` entries, and any notes."""
        from matplotlib.transforms import ScaledTranslation

        entries = [*self._labelled_marks(), *further]
        if not findings.n_significant:
            entries.append(note(captions.significance(findings)))
        written = [text.get_text() for panel in self.panels for text in panel.texts]
        notes = captions.likeness(findings) + captions.bounds(findings, written)
        entries += map(note, notes + captions.adjustments(findings))

        host = self.given[0] if self.given else self.panels[0]
        width = self.figure.get_figwidth() - 0.5 if self._is_own_grid else size_of(host)[0]
        labels = [
            wrapped(str(item.get_label()), width - _SYMBOL_WIDTH, "small") for item in entries
        ]
        style: dict[str, Any] = {"frameon": False, "fontsize": "small", "labelspacing": 0.3}
        if self._is_own_grid:
            self.figure.legend(entries, labels, loc="outside upper left", **style)
            return
        lift = len(host.get_title().splitlines()) * _TITLE_HEIGHT / POINTS_PER_INCH
        corner = host.transAxes + ScaledTranslation(0, lift, self.figure.dpi_scale_trans)
        key = host.legend(
            entries,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            bbox_transform=corner,
            borderaxespad=0.1,
            **style,
        )
        if self.figure.get_layout_engine() is None:
            _lower_to_fit(host, key)


def _lower_to_fit(ax: Axes, key: Artist) -> None:
    """Where no layout makes room, shorten the panel until its key lies within the figure."""
    page = ax.figure.bbox
    excess = (key.get_window_extent().y1 - page.y1) / page.height
    left, bottom, width, height = ax.get_position().bounds
    if 0 < excess < height / 2:
        ax.set_position((left, bottom, width, height - excess - 0.005))
        # Setting a position takes the Axes out of any later `tight_layout`.
        ax.set_in_layout(True)
