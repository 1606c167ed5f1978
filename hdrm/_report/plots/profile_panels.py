"""How the panels of `plot_profiles` are arranged, and which of them share a vertical scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._model.means import n_cells
from hdrm._report.plots.profile_curves import Profiles
from hdrm._report.plots.profile_roles import COEFFICIENTS, names_components
from hdrm._report.plots.scales import Scale
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LARGE_PANELS = 4
_MOST_MEDIUM_PANELS = 12
# The last of several facets gets a column for each level, if it has no more than this.
_MOST_FACET_COLUMNS = 6
# A level gets its own scale if a common one would be this many times taller than its curves. Many
# levels, such as channels, are easier to compare on one scale, unless their units seem to differ.
_MOST_FLATTENING_OF_FEW = 4
_MOST_FLATTENING_OF_MANY = 30


@dataclass(frozen=True)
class PanelGrid:
    """The arrangement of the panels. `panel_size` is in inches, and `most_ticks` along x."""

    n_panels: int
    n_columns: int
    panel_size: tuple[float, float]
    most_ticks: int

    @property
    def n_rows(self) -> int:
        return math.ceil(self.n_panels / self.n_columns)

    @property
    def is_dense(self) -> bool:
        """Whether the panels are too small for more than their curves and a short title."""
        return self.n_panels > _MOST_MEDIUM_PANELS

    @property
    def leftmost(self) -> range:
        return range(0, self.n_panels, self.n_columns)


def _n_columns(facets: tuple[Factor, ...]) -> int:
    """Nearly a square, and a little wider if that leaves fewer places empty."""
    n_panels = n_cells(facets)
    if len(facets) > 1 and 1 < len(facets[-1]) <= _MOST_FACET_COLUMNS:
        return len(facets[-1])
    square = math.ceil(n_panels**0.5)
    return min(square, square + 1, key=lambda n_columns: -n_panels % n_columns)


def grid_for(facets: tuple[Factor, ...], scale: Scale) -> PanelGrid:
    n_panels, n_columns = n_cells(facets), _n_columns(facets)
    if n_panels == 1:
        # A few visits are all named even if some lie close. Of very many levels a few will do.
        can_name_all = len(scale) <= scale.most_ticks_when_wide
        most_ticks = max(scale.most_ticks_when_wide, 24) if can_name_all else 12
        return PanelGrid(n_panels, n_columns, (6.5, 4.2), most_ticks)
    if n_panels <= _MOST_LARGE_PANELS:
        return PanelGrid(n_panels, n_columns, (3.6, 3.0), most_ticks=12)
    if n_panels <= _MOST_MEDIUM_PANELS:
        return PanelGrid(n_panels, n_columns, (2.6, 2.1), most_ticks=6 if scale.is_ordered else 12)
    return PanelGrid(n_panels, n_columns, (1.7, 1.35), most_ticks=4)


def _is_flattened(lowest: Floats, highest: Floats, axis: int) -> bool:
    """Whether a common scale would flatten a level of the facet along `axis`.

    The arrays have the extremes of each panel, with an axis for each facet.
    """
    others = tuple(other for other in range(lowest.ndim) if other != axis)
    spans = highest.max(axis=others) - lowest.min(axis=others)
    is_few = len(spans) <= _MOST_MEDIUM_PANELS
    most = _MOST_FLATTENING_OF_FEW if is_few else _MOST_FLATTENING_OF_MANY
    return bool(highest.max() - lowest.min() > most * spans[spans > 0].min(initial=np.inf))


def panels_by_scale(layout: Layout, profiles: Profiles) -> list[list[int]]:
    """The panels, in sets that share a vertical scale. Groups and predictors always do."""
    facets = profiles.roles.facets
    shape = [len(factor) for factor in facets]
    half_widths = np.nan_to_num(profiles.half_widths)
    lowest = np.nanmin(profiles.means - half_widths, axis=(1, 2)).reshape(shape)
    highest = np.nanmax(profiles.means + half_widths, axis=(1, 2)).reshape(shape)
    apart = [
        axis
        for axis, factor in enumerate(facets)
        if factor.name == COEFFICIENTS
        or (
            factor in layout.within
            and (names_components(factor) or _is_flattened(lowest, highest, axis))
        )
    ]

    by_component: dict[tuple[int, ...], list[int]] = {}
    for panel, levels in enumerate(np.ndindex(*shape)):
        component = tuple(levels[axis] for axis in apart)
        by_component.setdefault(component, []).append(panel)
    return list(by_component.values())


def share_y(axes: list[Axes], sets_of_panels: list[list[int]]) -> None:
    for leader, *followers in sets_of_panels:
        for panel in followers:
            # The user's axes may be shared already, and matplotlib refuses to share them again.
            if len(axes[panel].get_shared_y_axes().get_siblings(axes[panel])) == 1:
                axes[panel].sharey(axes[leader])
    for leader, *_ in sets_of_panels:
        axes[leader].autoscale(axis="y")


def drop_repeated_ticks(
    axes: list[Axes], grid: PanelGrid, sets_of_panels: list[list[int]], keeps_x: bool
) -> None:
    """Hide tick labels that the panel to the left has too and, unless `keeps_x`, the one below."""
    for panels in sets_of_panels:
        for panel in panels:
            repeats_y = panel - 1 in panels and panel not in grid.leftmost
            is_lowest = panel + grid.n_columns >= grid.n_panels
            has_x = keeps_x or is_lowest
            axes[panel].tick_params(labelleft=not repeats_y, labelbottom=has_x)
            axes[panel].xaxis.label.set_visible(has_x)
