"""Adjusted means at the levels of some factors, averaged over the others with equal weights.

`RepeatedMeasuresDesign.mean_table` lists them, and `plot_profiles` draws them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._checks.tails import group_of_two
from hdrm._contrasts.linear_hypothesis import Sub, of_group
from hdrm._contrasts.named import factor_names
from hdrm._contrasts.operators import Matrix, Operator, kron
from hdrm._contrasts.parts import averaged, each
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._linalg.effect import require_group_pairs
from hdrm._model.estimates import interval_columns, interval_errors
from hdrm._model.fitted import FittedModel
from hdrm._model.variance import Errors
from hdrm._report.tables.captions import averaging_note, captioned
from hdrm._utils.diagnostics import warn
from hdrm._utils.errors import HDRMError, listing
from hdrm._utils.numerals import confidence
from hdrm._utils.options import Floats, Ints

_MOST_ROWS = 1_000_000


def n_cells(factors: Iterable[Factor]) -> int:
    return math.prod(map(len, factors))


def rows_along(factor: Factor, shown: tuple[Factor, ...]) -> Operator:
    """The identity for a factor that is shown, and otherwise the mean over its levels."""
    return each(factor).rows if factor in shown else averaged(factor).rows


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
    by_group = np.array([of_group(sub, i).apply(mean) for i, mean in enumerate(data.means)])
    return np.asarray(whole @ by_group * data.unit)


def _subjects_seen(model: FittedModel, sub: Sub) -> Ints:
    """The subjects with a value that a row of `sub` draws on, as (groups, rows of `sub`)."""
    design = model.design
    counts = []
    for group, (start, size) in enumerate(zip(design.starts, design.sizes, strict=True)):
        # No weight is negative, so a row is positive just where it meets an observed value.
        is_seen = of_group(sub, group).apply(model.observed(slice(start, start + size)) * 1.0) > 0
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
    """Each row of `whole` averages some groups, and each row of `sub` some measurements."""
    errors = interval_errors(model, whole, None, sub, cov_equal=False)
    n_seen = np.sign(whole) @ _subjects_seen(model, sub)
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


def _table_factors(layout: Layout, by: Any) -> tuple[Factor, ...]:
    """The factors that `by` names, in its order."""
    if by is None:
        return layout.between + layout.within
    items = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    names = [name for item in items for name in factor_names(layout, item)]
    if len(set(names)) < len(names):
        raise HDRMError(f"{by!r} names a factor twice.")
    return tuple(layout.factor(name) for name in names)


def _within_rows(layout: Layout, shown: tuple[Factor, ...]) -> Sub:
    """The map from a subject to its mean in each cell of the within factors that are shown."""
    if layout.dimensions and layout.within[0] not in shown:
        # Each group is averaged over its own measurements.
        return tuple(Matrix(measured[None] / measured.sum()) for measured in layout.measured())
    return kron(rows_along(factor, shown) for factor in layout.within)


def mean_table(model: FittedModel, by: Any, alpha: float) -> pd.DataFrame:
    """See `RepeatedMeasuresDesign.mean_table`."""
    layout = model.layout
    factors = _table_factors(layout, by)
    if n_cells(factors) > _MOST_ROWS:
        raise HDRMError(
            f"That table would have {n_cells(factors):,} rows, and the limit is {_MOST_ROWS:,}. "
            "Name fewer factors in by=, which averages over the others. design.means has every "
            "mean, without intervals."
        )
    require_matched_measurements(layout, factors)
    means = estimate_means(model, between_weights(layout, factors), _within_rows(layout, factors))

    averages_groups = any(factor not in factors for factor in layout.between)
    if averages_groups and (caution := group_of_two(layout.sizes, layout.groups)):
        warn(caution)

    columns = {"n": means.n, **interval_columns(means.estimate, means.errors, alpha)}
    table = pd.DataFrame(
        {name: in_order(values, layout, factors).ravel() for name, values in columns.items()},
        index=cell_labels(factors),
    )
    if layout.dimensions and layout.within[0] in factors:
        table = table.loc[in_order(layout.measured(), layout, factors).ravel()].copy()
    is_adjusted = bool(layout.covariates or layout.gaps)
    what = "estimates" if layout.is_ranked else "means"
    notes = [averaging_note(layout, [factor.name for factor in factors])]
    if layout.gaps:
        notes.append("n counts the subjects with an observed value there.")
    title = f"adjusted {what}" if is_adjusted else what
    return captioned(table, layout, len(model.dropped), title, notes, confidence(alpha))
