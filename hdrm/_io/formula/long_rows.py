"""The rows of a long table as a formula sees them: a value, a subject and the factors' levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_column, has_row_labels
from hdrm._io.formula.parser import Formula
from hdrm._io.formula.roles import nest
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
    """The rows that name a subject, each with an entry in `values`, `subject` and `factors`.

    Attributes
    ----------
    scope, has_subject
        The table, and which of its rows these are.
    variables
        All that the formula and ``within=`` read.
    response_columns
        The columns that `values` come from, in the types that the table has them in.
    diagnostics
        Warnings about labels that are probably different spellings of one label.
    """

    values: Floats
    subject: Coded
    factors: list[Coded]
    scope: Scope
    has_subject: Mask
    variables: list[Variable]
    response_columns: list[pd.Series]
    diagnostics: list[Diagnostic]

    @property
    def misspellings(self) -> list[str]:
        return [each.message for each in self.diagnostics]

    def with_nested_ids(self, within_names: list[str]) -> Rows:
        """The rows with each subject identified by its id together with the other factors."""
        between = [coded for coded in self.factors if coded.factor.name not in within_names]
        return replace(self, subject=nest(self.subject, between))

    def other_columns(self) -> pd.DataFrame:
        """The columns and the named index levels that no variable reads."""
        frame = self.scope.data
        used = [label for each in self.variables for label in each.column_labels(self.scope)]
        others = frame.loc[:, ~frame.columns.isin(used)]
        if not self.has_subject.all():
            others = others[self.has_subject]
        levels = [i for i, name in enumerate(frame.index.names) if name not in (None, *used)]
        return others.reset_index(levels, allow_duplicates=True) if levels else others


def _refuse_bad_values(values: Floats, subject: Coded, index: pd.Index, response: str) -> None:
    """Stop at a value without a subject, and at an infinite one."""
    if subject.codes.min() < 0:
        orphans = np.flatnonzero((subject.codes < 0) & ~np.isnan(values))
        if len(orphans):
            raise HDRMError(
                f"{subject.factor.name!r} is empty in {count(len(orphans), 'row')} with a value "
                f"(index {listing(index[orphans])}). Fill in the subject, or remove those rows."
            )
    is_infinite = np.isinf(values)
    if is_infinite.any():
        affected = np.unique(subject.codes[is_infinite])
        raise infinite_values(response, subject.factor.levels[affected])


def read_rows(
    formula: Formula, factor_variables: list[Variable], scope: Scope, is_subset: bool
) -> Rows:
    """Evaluate the variables, and leave out the rows that have neither a subject nor a value."""
    values, response_columns = formula.response.as_response(scope)
    subject = formula.subject.as_factor(scope)
    factors = [variable.as_factor(scope) for variable in factor_variables]
    if np.isnan(values).all():
        after = " after subset" if is_subset else ""
        raise HDRMError(f"The data has no values of {formula.response.name!r}{after}.")
    _refuse_bad_values(values, subject, scope.data.index, formula.response.name)

    similar = [each for coded in (subject, *factors) for each in check_similar_labels(coded.factor)]
    has_subject = subject.codes >= 0
    if not has_subject.all():
        values = values[has_subject]
        subject = subject.take(has_subject)
        factors = [coded.take(has_subject) for coded in factors]
    return Rows(
        values=values,
        subject=subject,
        factors=factors,
        scope=scope,
        has_subject=has_subject,
        variables=[formula.response, formula.subject, *factor_variables],
        response_columns=response_columns,
        diagnostics=similar,
    )
