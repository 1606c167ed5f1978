"""Which figure suits the locations of `locate`: curves, a heat map, a forest or a volcano plot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._io.labels.layout import unit_of
from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots.canvas import given_axes
from hdrm._report.plots.local_captions import as_ratio
from hdrm._report.plots.local_curves import plot_curves
from hdrm._report.plots.local_forests import plot_forests
from hdrm._report.plots.local_maps import plot_maps
from hdrm._report.plots.local_panels import Facets
from hdrm._report.plots.local_volcanoes import plot_volcanoes
from hdrm._report.plots.scales import Scale
from hdrm._report.text.phrases import FactorWords
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Up to this many components get a panel each, unless the user asks for another kind of figure.
_MOST_COMPONENTS = 10
_MOST_FOREST_ROWS = 40
# A heat map can name about this many rows.
_MOST_MAP_ROWS = 100
# A factor with at most this many levels is treated as components, even if it is ordered.
_MOST_ORDERED_COMPONENTS = 3


def _along_the_longest(scales: list[Scale], ordered: bool | None = None) -> Facets:
    """Draw the longest factor. `ordered` prefers the ordered ones, or if False the others."""
    along = max(range(len(scales)), key=lambda i: (scales[i].is_ordered == ordered, len(scales[i])))
    return Facets(scales, (along,))


def _down_and_across(scales: list[Scale]) -> Facets:
    """The longest factor along x and the second longest along y, unless only that is ordered."""
    if len(scales) < 2:
        raise HDRMError(f"A map needs two factors in over=, and there is only {scales[0].name!r}.")
    *_, down, across = sorted(range(len(scales)), key=lambda i: len(scales[i]))
    if scales[down].is_ordered and not scales[across].is_ordered:
        down, across = across, down
    return Facets(scales, (down, across))


@dataclass(frozen=True)
class _Kind:
    """A kind of figure: how it arranges the factors, what draws it, and its limit on panels."""

    arrange: Callable[[list[Scale]], Facets]
    draw: Callable[[LocalFindings, Facets, Any], Figure]
    most_panels: int


_KINDS = {
    "curves": _Kind(partial(_along_the_longest, ordered=True), plot_curves, 64),
    "map": _Kind(_down_and_across, plot_maps, 16),
    "forest": _Kind(partial(_along_the_longest, ordered=False), plot_forests, 16),
    "volcano": _Kind(partial(_along_the_longest, ordered=False), plot_volcanoes, 16),
}


def _lists_components(scale: Scale) -> bool:
    """Whether the levels may be separate variables, such as muscles. Unlabelled ones may be."""
    if not scale.is_ordered or len(scale) <= _MOST_ORDERED_COMPONENTS:
        return True
    return scale.levels.dtype.kind == "i" and np.array_equal(scale.levels, range(len(scale)))


def _best_kind(scales: list[Scale]) -> str:
    """Curves, forests or volcanoes if a few panels suffice, and otherwise a map."""
    curves = _along_the_longest(scales, ordered=True)
    is_curve = curves.drawn_scales[0].is_ordered and curves.n_panels <= _MOST_COMPONENTS
    if is_curve and all(map(_lists_components, curves.other_scales)):
        return "curves"

    lists = _along_the_longest(scales)
    (longest,) = lists.drawn_scales
    if longest.is_ordered or lists.n_panels > _MOST_COMPONENTS:
        return "map"
    if len(longest) > (_MOST_FOREST_ROWS if lists.n_panels == 1 else _MOST_MAP_ROWS):
        return "volcano"
    is_forest = len(longest) <= _MOST_FOREST_ROWS and all(
        map(_lists_components, lists.other_scales)
    )
    return "forest" if is_forest else "map"


def _default_kind(scales: list[Scale], ax: Any, n_comparisons: int) -> str:
    """The best kind, or a map if the number of the user's Axes does not suit that kind."""
    kind = _best_kind(scales)
    if ax is None or len(scales) == 1:
        return kind
    n_panels = _KINDS[kind].arrange(scales).n_panels * max(n_comparisons, 1)
    return kind if len(given_axes(ax)) == n_panels else "map"


def _titles(findings: LocalFindings) -> tuple[str, ...]:
    """Of each comparison, such as "diet 2 − diet 1"."""
    if not (pairs := findings.pairs):
        return ()
    assert pairs.versus is not None
    level = FactorWords(pairs.factor, findings.layout).level
    sign, ends = "/" if as_ratio(findings) else "−", zip(pairs.at, pairs.versus, strict=True)
    return tuple(f"{level(first)} {sign} {level(second)}" for first, second in ends)


def plot_locations(findings: LocalFindings, ax: Any, kind: str | None = None) -> Figure:
    """See `LocalResults.plot`."""
    if kind not in (None, *_KINDS):
        raise HDRMError(f"kind must be one of {listing(list(_KINDS))}; got {kind!r}.")
    locations = findings.locations
    scales = [
        Scale(span.factor, span.at, neighbours, unit=unit_of(findings.layout, span.factor))
        for span, neighbours in zip(locations.axes, locations.neighbours, strict=True)
    ]
    titles = _titles(findings)
    chosen = _KINDS[kind or _default_kind(scales, ax, len(titles))]
    facets = replace(chosen.arrange(scales), comparisons=titles)
    if facets.n_panels > chosen.most_panels:
        is_map = chosen is _KINDS["map"]
        panels = "heat maps" if is_map else "panels"
        advice = ", or try kind='map'" if len(scales) > 1 and not is_map else ""
        raise HDRMError(
            f"That would be {facets.n_panels:,} {panels}. Plot a part of to_xarray(){advice}."
        )
    return chosen.draw(findings, facets, ax)
