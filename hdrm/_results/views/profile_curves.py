"""The numbers behind `plot_profiles`: which factor goes where, and the means with their errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.named import factor_names
from hdrm._hypothesis.operators import Identity, Matrix, Operator, kron
from hdrm._hypothesis.parts import averaged
from hdrm._hypothesis.resolved import Sub, of_group
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout
from hdrm._methods.intervals import half_widths, mean_errors
from hdrm._products.sample import Sample
from hdrm._results.views.canvas import DASHES
from hdrm._results.views.scales import Scale

_MOST_PANELS = 64
# Beyond this, a short factor is overlaid unless the user has said where the factors go.
_MOST_DEFAULT_PANELS = 36


def n_cells(factors: tuple[Factor, ...]) -> int:
    return math.prod(map(len, factors))


@dataclass(frozen=True, eq=False)
class Roles:
    """The within factor along the `axis`, those overlaid by `hue`, and the `facets` of the panels.

    Any other within factor is averaged.
    """

    axis: Factor
    hue: tuple[Factor, ...]
    facets: tuple[Factor, ...]

    def shows(self, factor: Factor) -> bool:
        return factor is self.axis or factor in self.hue or factor in self.facets


def _stated_roles(layout: Layout, x: Any, by: Any, hue: Any) -> Roles:
    """By default the longest free factor is the axis, and all that remain are facets."""
    by_names = factor_names(layout, by)
    hue_names = factor_names(layout, hue)
    # A between factor may be named as a hue, to no effect: the groups are overlaid in any case.
    overlaid = tuple(factor for factor in layout.within if factor.name in hue_names)
    remaining = [factor for factor in layout.within if factor not in overlaid]
    free = [factor for factor in remaining if factor.name not in by_names]
    axis = max(free, key=len, default=None) if x is None else layout.factor(x)

    facets = tuple(factor for factor in remaining if factor is not axis)
    if by is not None:
        facets = tuple(factor for factor in facets if factor.name in by_names)
    if axis is None or axis not in free or len(facets) < len(by_names):
        raise HDRMError("x, by and hue must name different within-subject factors.")
    return Roles(axis, overlaid, facets)


def _with_fewer_panels(roles: Roles) -> Roles:
    """Overlay the shortest of several facets, if there is a dash for each of its levels."""
    if len(roles.facets) < 2 or n_cells(roles.facets) <= _MOST_DEFAULT_PANELS:
        return roles
    shortest = min(roles.facets, key=len)
    if len(shortest) > len(DASHES):
        return roles
    facets = tuple(factor for factor in roles.facets if factor is not shortest)
    return Roles(roles.axis, (shortest,), facets)


def assign_roles(layout: Layout, x: Any, by: Any, hue: Any) -> Roles:
    """Read the arguments of `RepeatedMeasuresDesign.plot_profiles`."""
    roles = _stated_roles(layout, x, by, hue)
    if by is None and hue is None:
        roles = _with_fewer_panels(roles)
    n_panels = n_cells(roles.facets)
    if n_panels > _MOST_PANELS:
        raise HDRMError(
            f"That would be {n_panels:,} panels. Overlay a factor with hue=, or name fewer in by=; "
            "the others are averaged, and by=[] gives one panel."
        )
    return roles


@dataclass(frozen=True, eq=False)
class Profiles:
    """The curves in the units of the data, with every factor in the order of its scale.

    Attributes
    ----------
    bin_size
        The number of successive levels of the axis that one point averages.
    lengths
        Each group's number of levels along the axis. Beyond it, the arrays hold padding.
    means, half_widths : (panels, groups, hues, points)
        The points, and the half widths of their t intervals.
    unbinned : (panels, groups, hues, levels)
        The mean at each level.
    """

    roles: Roles
    scale: Scale
    bin_size: int
    lengths: tuple[int, ...]
    means: Floats
    half_widths: Floats
    unbinned: Floats

    def level_positions(self, group: int) -> Floats:
        return self.scale.positions[: self.lengths[group]]

    def point_positions(self, group: int) -> Floats:
        """The middle of each bin. The last bin may be shorter than the others."""
        positions = self.level_positions(group)
        first = np.arange(0, len(positions), self.bin_size)
        last = np.minimum(first + self.bin_size, len(positions)) - 1
        return (positions[first] + positions[last]) / 2


def _binning(scale: Scale, n_levels: int, bin_size: int) -> Matrix:
    """(points, levels): means of successive levels among the first `n_levels`, and then zeros."""
    bins = np.arange(n_levels) // bin_size
    weights = 1 / np.bincount(bins)[bins]
    shape = (math.ceil(len(scale) / bin_size), len(scale))
    return Matrix(sparse.csr_array((weights, (bins, scale.sequence[:n_levels])), shape=shape))


def _to_points(layout: Layout, roles: Roles, scale: Scale, bin_size: int) -> Sub:
    """The map from a subject to the points of its curves."""
    if layout.dimensions:
        return tuple(_binning(scale, n_levels, bin_size) for n_levels in layout.dimensions)
    operators: list[Operator] = []
    for factor in layout.within:
        if factor is roles.axis:
            operators.append(_binning(scale, len(factor), bin_size))
        elif roles.shows(factor):
            operators.append(Identity(len(factor)))
        else:
            operators.append(averaged(factor).rows)
    return kron(operators)


def _group_means(sample: Sample, to_points: Sub) -> list[Floats]:
    data = sample.store.data
    return [of_group(to_points, i).apply(mean) * data.unit for i, mean in enumerate(data.means)]


def _by_panel(values: Any, layout: Layout, roles: Roles) -> Floats:
    """From (groups, rows of `_to_points`) to (panels, groups, hues, points)."""
    shown = [factor for factor in layout.within if roles.shows(factor)]
    shape = [-1 if factor is roles.axis else len(factor) for factor in shown]
    grid = np.reshape(values, (layout.n_groups, *shape))
    grid_axis = {factor: axis for axis, factor in enumerate(shown, 1)}
    # The binning has already put the points in order.
    for factor in roles.facets + roles.hue:
        grid = grid.take(Scale(factor).sequence, grid_axis[factor])

    facet_axes = [grid_axis[factor] for factor in roles.facets]
    hue_axes = [grid_axis[factor] for factor in roles.hue]
    grid = grid.transpose(*facet_axes, 0, *hue_axes, grid_axis[roles.axis])
    return grid.reshape(-1, layout.n_groups, n_cells(roles.hue), grid.shape[-1])


def estimate_profiles(
    sample: Sample, roles: Roles, scale: Scale, alpha: float, max_points: int
) -> Profiles:
    """Each subject is binned first, so that an interval is that of the bin's mean."""
    layout = sample.layout
    bin_size = math.ceil(len(scale) / max_points) if scale.is_ordered else 1
    to_points = _to_points(layout, roles, scale, bin_size)
    to_levels = _to_points(layout, roles, scale, bin_size=1)
    halves = half_widths(mean_errors(sample, to_points), alpha) * sample.store.data.unit
    return Profiles(
        roles=roles,
        scale=scale,
        bin_size=bin_size,
        lengths=layout.dimensions or (len(scale),) * layout.n_groups,
        means=_by_panel(_group_means(sample, to_points), layout, roles),
        half_widths=_by_panel(halves, layout, roles),
        unbinned=_by_panel(_group_means(sample, to_levels), layout, roles),
    )
