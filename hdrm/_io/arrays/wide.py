"""Read arrays and wide frames, one row per subject."""

from __future__ import annotations

from typing import Any

import pandas as pd

from hdrm._io.arrays.axes import named_axes
from hdrm._io.arrays.data_arrays import subjects_first
from hdrm._io.arrays.endog import Endog, read_endog
from hdrm._io.arrays.roster import Roster
from hdrm._io.clusters import check_row_ids, coded_clusters, name_of_curves
from hdrm._io.containers import is_data_array
from hdrm._io.subjects import Subjects
from hdrm._io.suspicions import check_wide_table
from hdrm._io.table import Table
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing


def table_of(endog: Endog, subjects: Subjects, diagnostics: list[Diagnostic]) -> Table:
    """The table for measurements whose rows are those of `subjects`."""
    table = Table(endog.values, subjects, endog.factors, response=endog.name, eps=endog.eps)
    table.diagnostics = diagnostics + endog.diagnostics
    table.note_ratings("endog", endog.scale)
    return table


def _refuse_groups_among_columns(columns: pd.Index, subjects: Subjects) -> None:
    if columns.dtype.kind not in "OU":
        return
    both = [factor.name for factor in subjects.factors if factor.name in columns]
    if both:
        raise HDRMError(f"{listing(both)} is both a group and a column of endog. Drop it there.")


def read_wide(given: Any, groups: Any, within: Any, covariates: Any, clusters: Any) -> Table:
    """The table for the arguments of `RepeatedMeasuresDesign`, whose `endog` is `given`."""
    if is_data_array(given):
        given, (groups, covariates, clusters) = subjects_first(given, groups, covariates, clusters)
    endog = read_endog(given)
    roster = Roster(endog.values.shape[0], endog.index)
    between, columns = roster.groups(groups), roster.covariates(covariates)
    units = coded_clusters(roster.clusters(clusters))
    curve_name = name_of_curves(endog.index, units)
    subjects = Subjects.of(roster.ids, between, columns, clusters=units, curve_name=curve_name)
    _refuse_groups_among_columns(endog.factors[0].levels, subjects)
    suspicions = check_wide_table(endog, between) + check_row_ids(endog.index, between, units)
    table = table_of(endog, subjects, roster.diagnostics + suspicions)
    if within is not None:
        table.values, table.within, diagnostics = named_axes(within, table.values, table.within)
        table.diagnostics += diagnostics
    return table
