"""The numbers behind `plot_profiles`: the means and their errors, by panel and curve."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hdrm._contrasts.contrast_set import Sub
from hdrm._contrasts.operators import Matrix, after, kron
from hdrm._contrasts.parts import kept_levels
from hdrm._io.labels.layout import Layout, unit_of
from hdrm._model.estimates import half_widths
from hdrm._model.fitted import FittedModel
from hdrm._model.means import (
    estimate_means,
    n_cells,
    point_estimates,
    require_matched_measurements,
    rows_along,
)
from hdrm._report.plots.profile_roles import Roles
from hdrm._report.plots.scales import Scale
from hdrm._utils.diagnostics import warn
from hdrm._utils.options import Floats, Ints

# More unordered levels than this are sorted by their means, or they would show no pattern.
_MOST_UNSORTED_LEVELS = 1000


@dataclass(frozen=True, eq=False)
class Profiles:
    """The curves in the units of the data, with every factor in the order of its scale.

    Attributes
    ----------
    bin_size
        The number of successive levels of the axis that one point averages.
    lengths : (panels, curves)
        Each curve's number of levels along the axis. Beyond it, the arrays hold zeros.
    means, half_widths, n : (panels, curves, points)
        The points, the half widths of their t intervals, and the subjects observed there.
    unbinned : (panels, curves, levels)
        The mean at each level.
    is_sorted
        The levels of the axis are instead in the order of their means over all curves.
    """

    roles: Roles
    scale: Scale
    bin_size: int
    lengths: Ints
    means: Floats
    half_widths: Floats
    n: Ints
    unbinned: Floats
    is_sorted: bool = False

    def point_positions(self, n_levels: int) -> Floats:
        """The middle of each bin of the first `n_levels`. The last may be shorter than the rest."""
        positions = self.scale.positions[:n_levels]
        first = np.arange(0, len(positions), self.bin_size)
        last = np.minimum(first + self.bin_size, len(positions)) - 1
        return np.asarray((positions[first] + positions[last]) / 2)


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
    binning = _binning(scale, len(scale), bin_size)
    return kron(
        after(binning, kept_levels(factor))
        if factor is roles.axis
        else rows_along(factor, roles.shown)
        for factor in layout.within
    )


def by_panel(values: Any, layout: Layout, roles: Roles) -> Any:
    """From (between and stated cells, rows of `_to_points`) to (panels, curves, points)."""
    factors = layout.between + roles.stated + layout.within
    as_they_come = [factor for factor in factors if factor in roles.shown]
    shape = [-1 if factor is roles.axis else len(factor) for factor in as_they_come]
    grid = np.reshape(values, shape)
    grid = grid.transpose([as_they_come.index(factor) for factor in roles.shown])
    # Groups stay as the design lists them, and the binning has already put the points in order.
    for axis, factor in enumerate(roles.facets + roles.hue):
        if factor not in layout.between:
            grid = grid.take(Scale(factor).sequence, axis)
    if roles.axis not in layout.within:
        grid = grid.take(Scale(roles.axis).sequence, -1)
    return grid.reshape(n_cells(roles.facets), n_cells(roles.hue), -1)


def _sorted_by_mean(profiles: Profiles) -> Profiles:
    """For curves of one length that are not binned."""
    order = np.argsort(profiles.means.mean(axis=(0, 1)), kind="stable")
    return replace(
        profiles,
        means=profiles.means[:, :, order],
        half_widths=profiles.half_widths[:, :, order],
        n=profiles.n[:, :, order],
        unbinned=profiles.unbinned[:, :, order],
        is_sorted=True,
    )


def estimate_profiles(
    model: FittedModel, whole: Floats, roles: Roles, alpha: float, max_points: int
) -> Profiles:
    """Each subject is binned first, so that an interval is that of the bin's mean.

    `whole` has a row for each cell of the between factors that are shown and of the stated ones.
    """
    layout = model.layout.narrowed
    scale = Scale(
        roles.axis, unit=unit_of(layout, roles.axis), are_groups=roles.axis in layout.between
    )
    if scale.doubt:
        warn(scale.doubt)
    require_matched_measurements(layout, roles.shown)
    can_bin = scale.is_ordered and roles.axis in layout.within
    bin_size = math.ceil(len(scale) / max_points) if can_bin else 1
    means = estimate_means(model, whole, _to_points(layout, roles, scale, bin_size))
    unbinned = means.estimate
    if bin_size > 1:
        unbinned = point_estimates(model, whole, _to_points(layout, roles, scale, bin_size=1))

    arranged = partial(by_panel, layout=layout, roles=roles)
    if layout.dimensions:
        lengths = arranged(layout.dimensions)[:, :, 0]
    else:
        lengths = np.full((n_cells(roles.facets), n_cells(roles.hue)), len(scale))
    profiles = Profiles(
        roles=roles,
        scale=scale,
        bin_size=bin_size,
        lengths=lengths,
        means=arranged(means.estimate),
        half_widths=arranged(half_widths(means.errors, alpha)),
        n=arranged(means.n),
        unbinned=arranged(unbinned),
    )
    is_cloud = not scale.is_ordered and len(scale) > _MOST_UNSORTED_LEVELS
    return _sorted_by_mean(profiles) if is_cloud and not layout.dimensions else profiles
