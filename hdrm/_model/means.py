"""Adjusted means at the levels of some factors, averaged over the others with equal weights.

`RepeatedMeasuresDesign.mean_table` lists them, and `plot_profiles` draws them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group
from hdrm._contrasts.operators import Operator, after, kron
from hdrm._contrasts.parts import averaged, each, kept_levels
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._linalg.effect import require_group_pairs
from hdrm._model.estimates import errors_of
from hdrm._model.fitted import FittedModel
from hdrm._model.variance import Errors
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Ints


def n_cells(factors: Iterable[Factor]) -> int:
    return math.prod(map(len, factors))


def rows_along(factor: Factor, shown: tuple[Factor, ...]) -> Operator:
    """Each level of a factor that is shown, and otherwise their mean, over the design's levels."""
    part = each(factor) if factor in shown else averaged(factor)
    return after(part.rows, kept_levels(factor))


def between_weights(layout: Layout, shown: tuple[Factor, ...]) -> Floats:
    """Each group's weight in each cell of the between factors that are shown: (cells, groups)."""
    require_group_pairs(layout.n_groups)
    return kron(rows_along(factor, shown) for factor in layout.between).matrix()


def require_matched_measurements(layout: Layout, shown: tuple[Factor, ...]) -> None:
    """Refuse the mean of several groups at one measurement, if their measurements differ."""
    if not layout.dimensions or layout.within[0] not in shown:
        return
    left_out = [factor.name for factor in layout.between if factor not in shown and len(factor) > 1]
    if left_out:
        raise HDRMError(
            f"A mean over {listing(left_out)} at each {layout.within[0].name} is undefined, "
            f"because the groups have different numbers of measurements "
            f"({listing(layout.dimensions)}). Name {listing(left_out)} in by= too."
        )


def point_estimates(model: FittedModel, whole: Floats, sub: Sub) -> Floats:
    """The means in the units of the data, as (rows of `whole`, rows of `sub`)."""
    data = model.data
    curves = data.coefficients[: whole.shape[1]]
    projected = np.array([of_group(sub, i).apply(curve) for i, curve in enumerate(curves)])
    return whole @ projected * data.unit


def _n_observed(model: FittedModel, sub: Sub) -> Ints:
    """The subjects with a value that a row of `sub` draws on, as (groups, rows of `sub`)."""
    design = model.design.curves
    counts = []
    for group, (subjects, size) in enumerate(zip(design.slices, design.sizes, strict=True)):
        # No weight is negative, so a row is positive just where it meets an observed value.
        is_seen = of_group(sub, group).apply(model.observed(subjects) * 1.0) > 0
        counts.append(np.rint(size * is_seen.mean(axis=0)))
    return np.array(counts)


@dataclass(frozen=True, eq=False)
class Means:
    """Arrays of (rows of `whole`, rows of `sub`), in the units of the data.

    `n` counts the subjects with an observed value among those that a mean averages.
    """

    n: Ints
    estimate: Floats
    errors: Errors


def estimate_means(model: FittedModel, whole: Floats, sub: Sub) -> Means:
    """Each row of `whole` averages some groups, and each row of `sub` some measurements.

    `whole` is (rows, groups), or (rows, coefficients) to draw on the slopes too.
    """
    contrasts = model.design.over_coefficients(whole, slice(0, whole.shape[1]))
    errors = errors_of(model, contrasts, sub, cov_equal=False)
    n_seen = (whole[:, : model.layout.n_groups] != 0) @ _n_observed(model, sub)
    return Means(
        n=n_seen.astype(np.int64),
        estimate=point_estimates(model, whole, sub),
        errors=Errors(errors.se * model.data.unit, errors.df),
    )


def in_order(values: Any, layout: Layout, factors: tuple[Factor, ...]) -> Any:
    """Unfold values for the cells of `factors`, which come in the design's order of factors.

    The result has one axis for each factor, in the order of `factors`.
    """
    as_they_come = [factor for factor in layout.between + layout.within if factor in factors]
    grid = np.reshape(values, [len(factor) for factor in as_they_come])
    return grid.transpose([as_they_come.index(factor) for factor in factors])
