"""`mean_table`: estimates without tests."""

from __future__ import annotations

from typing import Any

import pandas as pd

from hdrm._checks.regression import about_errors
from hdrm._checks.tails import group_of_two_among
from hdrm._contrasts.contrast_set import Sub
from hdrm._contrasts.named import names_as_listed
from hdrm._contrasts.operators import Matrix, kron
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._model.estimates import interval_columns
from hdrm._model.fitted import FittedModel
from hdrm._model.means import (
    between_weights,
    estimate_means,
    in_order,
    n_cells,
    require_matched_measurements,
    rows_along,
)
from hdrm._report.tables.captions import averaging_note, captioned, interval_notes
from hdrm._utils.diagnostics import recording, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import confidence
from hdrm._utils.options import significance_level

_MOST_ROWS = 1_000_000


def _table_factors(layout: Layout, by: Any) -> tuple[Factor, ...]:
    """The factors that `by` names, in its order."""
    if by is None:
        return layout.between + layout.within
    return tuple(layout.factor(name) for name in names_as_listed(layout, by))


def _within_rows(layout: Layout, shown: tuple[Factor, ...]) -> Sub:
    """The map from a subject to its mean in each cell of the within factors that are shown."""
    if layout.dimensions and layout.within[0] not in shown:
        # Each group is averaged over its own measurements.
        return tuple(Matrix(measured[None] / measured.sum()) for measured in layout.measured())
    return kron(rows_along(factor, shown) for factor in layout.within)


def mean_table(model: FittedModel, by: Any, alpha: float) -> pd.DataFrame:
    """See `RepeatedMeasuresDesign.mean_table`."""
    layout = model.layout.asked
    with recording() as issued:
        factors = _table_factors(layout, by)
        if n_cells(factors) > _MOST_ROWS:
            raise HDRMError(
                f"That table would have {n_cells(factors):,} rows, and the limit is "
                f"{_MOST_ROWS:,}. Name fewer factors in by=, which averages over the others. "
                "design.means has every mean, without intervals."
            )
        require_matched_measurements(layout, factors)
        alpha = significance_level(alpha)
        between = model.contrasts(between_weights(layout, factors), None)
        means = estimate_means(model, between, _within_rows(layout, factors))
        of_groups = between[:, : model.layout.n_groups] != 0
        averages_groups = (of_groups.sum(axis=1) > 1).any()
        found = group_of_two_among(model.layout, of_groups.any(axis=0)) if averages_groups else None
        # The intervals of ranks have warned of that group already.
        if found and all(each.code != found.code for each in issued):
            warn(found)
        if model.design.is_regression:
            warn(*about_errors(layout, means.errors, "means"))

    columns = {"n": means.n, **interval_columns(means.estimate, means.errors, alpha)}
    if layout.logarithm:
        columns |= layout.logarithm.columns(columns, "geometric_mean")
    table = pd.DataFrame(
        {name: in_order(values, layout, factors).ravel() for name, values in columns.items()},
        index=cell_labels(factors),
    )
    if layout.dimensions and layout.within[0] in factors:
        table = table.loc[in_order(layout.measured(), layout, factors).ravel()].copy()
    is_adjusted = bool(layout.covariates or layout.missing)
    what = "estimates" if layout.is_ranked else "means"
    notes = [averaging_note(model.layout, [factor.name for factor in factors])]
    if layout.missing or layout.clustering:
        observed = " with an observed value there" if layout.missing else ""
        notes.append(f"n counts the {layout.curve_noun}s{observed}.")
    notes += interval_notes(layout)
    title = f"adjusted {what}" if is_adjusted else what
    warnings = [*issued, *model.diagnostics]
    n_dropped = len(model.dropped)
    return captioned(table, model.layout, n_dropped, title, notes, warnings, confidence(alpha))
