"""The rows of a long table as a formula sees them: a value, a subject and the factors' levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_column, has_row_labels
from hdrm._io.formula.parser import Formula
from hdrm._io.formula.roles import combined
from hdrm._io.formula.scope import Scope
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.factors import Coded, check_similar_labels
from hdrm._io.labels.matching import match_rows
from hdrm._io.table import infinite_values
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Floats, Mask


def select_rows(data: pd.DataFrame, subset: Any) -> pd.DataFrame:
    """Apply ``subset=``, which is a boolean mask or a list of index labels."""
    if subset is None:
        return data
    entries = as_column(subset)
    if np.ndim(entries) != 1:
        raise HDRMError(
            "subset must be a boolean mask, such as data['sex'] == 'W', or a list of index labels."
        )
    chosen = pd.Series(entries)
    if pd.api.types.infer_dtype(chosen, skipna=True) != "boolean":
        absent = chosen[~chosen.isin(data.index)]
        if len(absent):
            raise HDRMError(f"subset names rows that the index lacks: {listing(absent)}.")
        return data[data.index.isin(chosen)]
    if has_row_labels(subset):
        rows = match_rows(chosen.index, data.index, "subset")
        if rows is None:
            raise HDRMError("The index of subset does not match the data's. Pass a plain array.")
        chosen = chosen.iloc[rows]
    if len(chosen) != len(data):
        raise HDRMError(f"subset has {len(chosen):,} entries for {count(len(data), 'row')}.")
    return data[chosen.astype("boolean").to_numpy(dtype=bool, na_value=False)]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that name a subject, each with an entry in `values`, `units` and `factors`.

    Attributes
    ----------
    units
        The columns after the bar.
    factors, numeric
        The operands that can be factors, and the names of those that could be continuous instead.
    scope, has_subject
        The table, and which of its rows these are.
    variables
        The response, the units, and the operands of the formula and of ``within=``.
    response_columns
        The columns that `values` come from, in the types that the table has them in.
    similar_labels
        By column, the warnings about labels that are probably different spellings of one label.
    """

    values: Floats
    units: list[Coded]
    factors: list[Coded]
    numeric: set[str]
    scope: Scope
    has_subject: Mask
    variables: list[Variable]
    response_columns: list[pd.Series]
    similar_labels: dict[str, list[Diagnostic]]

    @cached_property
    def subject(self) -> Coded:
        """Each row's subject or, with clusters, its curve."""
        return combined(self.units) if self.is_clustered else self.units[0]

    @property
    def is_clustered(self) -> bool:
        return len(self.units) > 1

    @property
    def operands(self) -> list[Variable]:
        return self.variables[1 + len(self.units) :]

    @property
    def misspellings(self) -> list[str]:
        return [each.message for found in self.similar_labels.values() for each in found]

    def other_columns(self) -> pd.DataFrame:
        """The columns and the named index levels that no variable reads."""
        frame = self.scope.data
        used = [label for each in self.variables for label in each.column_labels(self.scope)]
        others = frame.loc[:, ~frame.columns.isin(used)]
        if not self.has_subject.all():
            others = others[self.has_subject]
        levels = [i for i, name in enumerate(frame.index.names) if name not in (None, *used)]
        return others.reset_index(levels, allow_duplicates=True) if levels else others


def _refuse_unlabelled(values: Floats, units: list[Coded], index: pd.Index) -> None:
    """Stop at a value without a subject, a cluster or a curve."""
    roles = ["subject"] if len(units) == 1 else ["cluster", *["curve"] * (len(units) - 1)]
    for unit, role in zip(units, roles, strict=True):
        if unit.codes.min() >= 0:
            continue
        orphans = np.flatnonzero((unit.codes < 0) & ~np.isnan(values))
        if len(orphans):
            raise HDRMError(
                f"{unit.factor.name!r} is empty in {count(len(orphans), 'row')} with a value "
                f"(index {listing(index[orphans])}). Fill in the {role}, or remove those rows."
            )


def read_rows(formula: Formula, operands: list[Variable], scope: Scope, is_subset: bool) -> Rows:
    """Evaluate the variables, and leave out the rows that have neither a subject nor a value."""
    values, response_columns = formula.response.as_response(scope)
    units = [unit.as_factor(scope) for unit in formula.units]
    read = [operand.as_operand(scope) for operand in operands]
    factors = [coded for coded, _ in read if coded is not None]
    numeric = {coded.factor.name for coded, is_numeric in read if coded and is_numeric}
    if np.isnan(values).all():
        after = " after subset" if is_subset else ""
        raise HDRMError(f"The data has no values of {formula.response.name!r}{after}.")
    _refuse_unlabelled(values, units, scope.data.index)

    similar = {coded.factor.name: check_similar_labels(coded.factor) for coded in units + factors}
    has_subject = np.logical_and.reduce([unit.codes >= 0 for unit in units])
    if not has_subject.all():
        values = values[has_subject]
        units = [unit.take(has_subject) for unit in units]
        factors = [coded.take(has_subject) for coded in factors]
    rows = Rows(
        values=values,
        units=units,
        factors=factors,
        numeric=numeric,
        scope=scope,
        has_subject=has_subject,
        variables=[formula.response, *formula.units, *operands],
        response_columns=response_columns,
        similar_labels=similar,
    )
    is_infinite = np.isinf(values)
    if is_infinite.any():
        affected = np.unique(rows.subject.codes[is_infinite])
        raise infinite_values(formula.response.name, rows.subject.factor.levels[affected])
    return rows
