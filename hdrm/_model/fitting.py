"""From a reader's table to the fitted model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout, full_factorial
from hdrm._io.table import Table
from hdrm._linalg.cluster_rows import for_design
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._linalg.sources import Source
from hdrm._model.clusters import clustered
from hdrm._model.covariates import covariate_columns, with_sources
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.imputation import fit_values, require_summable
from hdrm._model.missing.notes import missing_notes
from hdrm._model.missing.sparse_levels import SparseError, left_out_note, without_sparse_levels
from hdrm._model.missing.visits import inferred_visits, stated_visits
from hdrm._model.origin import Origin
from hdrm._model.selection import (
    Selection,
    dropped_note,
    require_full_cells,
    require_none_dropped,
    select_by_labels,
    select_by_values,
)
from hdrm._utils.arrays import in_memory, require_memory
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints, one_of

# Arrays up to this size are copied, so that later edits by the caller cannot reach the design.
_COPY_BYTES = 8 * 2**20
# About how many arrays of the data's size exist at once while missing values are imputed.
_COPIES_TO_IMPUTE = 3.5


@dataclass(frozen=True)
class MissingOptions:
    """A constructor's arguments `missing` and `visits`."""

    name: str
    visits: Any = None

    def __post_init__(self) -> None:
        one_of("missing", self.name, ("drop", "raise", "keep", "mar"))
        if self.visits is not None and self.name != "mar":
            raise HDRMError(f"visits= belongs to missing='mar'; got missing={self.name!r}.")

    @property
    def for_readers(self) -> str:
        """The name, but "keep" for "mar": a reader need not know how values are imputed."""
        return "keep" if self.name == "mar" else self.name


def fit(table: Table, missing: MissingOptions) -> FittedModel:
    """The model of a table's usable subjects. It warns of the subjects and levels left out."""
    table.subjects.refuse_continuous_groups()
    if table.dimensions and (table.subjects.covariates or table.subjects.clusters):
        raise HDRMError(
            "Covariates and clusters are undefined for groups with different numbers of "
            "measurements."
        )

    # A subject may lose its only values with a sparse level, so the fit then starts again.
    rest, examples = table, []
    while True:
        try:
            model, selection = _fit_usable_rows(rest, missing, table.within)
            break
        except SparseError as error:
            rest = without_sparse_levels(rest, error)
            examples.append(error.example)
    if examples:
        warn(data_warning("measurements_left_out", left_out_note(table, model.layout, examples[0])))
    if selection.dropped:
        note = dropped_note(table, selection, missing.for_readers == "keep")
        warn(data_warning("subjects_dropped", note))

    notes = missing_notes(model.of_curves) + table.notes
    if table.by_position:
        notes.append("No within factor was given: each subject's rows were matched in row order.")
    origin = Origin.of(rest, selection.rows, missing.name == "mar")
    layout = with_sources(model.layout, origin.predictors)
    return replace(
        model, layout=layout, dropped=selection.dropped, notes=tuple(notes), origin=origin
    )


def _fit_usable_rows(
    table: Table, missing: MissingOptions, as_read: list[Factor]
) -> tuple[FittedModel, Selection]:
    """The model without its notes, and the rows that went into it.

    The first pass takes the data to be complete. Its sums show whether it is, so that only
    incomplete data is read again. `as_read` has the within factors with all their levels: visits
    stay visits even if only one of them is left.
    """
    keep_missing = missing.for_readers == "keep"
    values = table.values
    if not table.private and Source(values).in_memory and values.nbytes <= _COPY_BYTES:
        values = np.array(values, order="C")
    by_labels = select_by_labels(table, keep_missing)
    require_full_cells(table, by_labels)
    _require_memory_for_means(table)
    data, layout = _measure(table, values, by_labels, keep_missing)

    selection = by_labels
    if not data.is_finite or by_labels.n_rows_left_out:
        selection = select_by_values(table, by_labels, data, keep_missing)
    if missing.name == "raise":
        require_none_dropped(table, selection)
    if selection.n_rows_left_out > by_labels.n_rows_left_out:
        require_full_cells(table, selection)
        data, layout = _measure(table, values, selection, keep_missing)

    design, clustering = clustered(data, table.subjects)
    layout = replace(layout, clustering=clustering)
    visits = None if missing.visits is None else stated_visits(layout, missing.visits)
    if selection.has_missing:
        if missing.name == "mar":
            visits = visits or inferred_visits(replace(layout, within=tuple(as_read)))
            layout = replace(layout, visits=visits)
        return _fit_incomplete(table, data, design, layout), selection
    require_summable(data, table.response)
    return FittedModel(layout, for_design(data, design), table.subjects.ids[data.order]), selection


def _require_memory_for_means(table: Table) -> None:
    n_groups = table.subjects.n_groups
    # A pass holds each group's sums and its means, and a few profiles more, such as the squares.
    n_profiles = 2 * n_groups + 4
    require_memory(
        n_profiles * math.prod(table.values.shape[1:]),
        f"Keeping the mean profiles of {count(n_groups, 'group')}",
        "Average neighbouring measurements, or test them in several sets.",
    )


def _measure(
    table: Table, values: Any, selection: Selection, keep_missing: bool
) -> tuple[Measurements, Layout]:
    """One pass over the selected rows, and the layout that they have."""
    subjects, codes = table.subjects, selection.codes
    n_groups = subjects.n_groups
    sizes = np.bincount(codes[codes >= 0], minlength=n_groups)

    columns = None
    covariates: tuple[Covariate, ...] = ()
    if subjects.covariates:
        rows = selection.rows
        coded, factors = subjects.covariates.code(rows)
        try:
            columns, covariates = covariate_columns(coded, factors, subjects, rows, sizes)
        except HDRMError as error:
            if len(selection.dropped) < len(rows):
                raise
            # With most subjects dropped, that is the likelier cause.
            note = dropped_note(table, selection, keep_missing)
            raise HDRMError(f"{note} Of those who are left: {error}") from None

    layout = _layout(table, sizes, covariates)
    is_shared = values is table.values and not table.private
    data = Measurements(values, codes, n_groups, columns, eps=table.eps, is_shared=is_shared)
    return data, layout


def _layout(table: Table, sizes: Ints, covariates: tuple[Covariate, ...]) -> Layout:
    """The table's labels, provided that its factors and covariates have distinct names."""
    between = table.subjects.factors
    factor_names = [factor.name for factor in (*between, *table.within)]
    terms = full_factorial(factor_names) if table.terms is None else table.terms
    all_names = factor_names + [covariate.factor.name for covariate in covariates]
    if len(set(all_names)) < len(all_names):
        raise HDRMError(
            f"Two factors or covariates share a name: {listing(all_names, 10)}. Rename one."
        )
    return Layout(
        between=between,
        within=tuple(table.within),
        sizes=sizes,
        terms=tuple(terms),
        response=table.response,
        by_position=table.by_position,
        dimensions=table.dimensions,
        nesting=table.nesting,
        covariates=covariates,
        mne_template=table.mne_template,
        logarithm=table.logarithm,
    )


def _fit_incomplete(
    table: Table, data: Measurements, design: DesignMatrix, layout: Layout
) -> FittedModel:
    """Load the rows in use, and impute their missing values."""
    n_rows = len(data.codes)
    n_copies = _COPIES_TO_IMPUTE if data.source.in_memory else _COPIES_TO_IMPUTE + 1
    option = "mar" if layout.is_mar else "keep"
    require_memory(
        n_copies * n_rows * data.width,
        f"missing={option!r}, which holds all the data at once,",
        "Average neighbouring measurements, or pass missing='drop', which reads the data in "
        "blocks.",
    )
    # Picking the rows makes a copy, which `fit_values` is free to overwrite.
    values = in_memory(data.source.array).reshape(n_rows, -1)[data.order]
    values = values.astype(np.float64, copy=False)
    subjects = table.subjects.ids[data.order]
    return fit_values(values, layout, design, subjects, data.input_eps)
