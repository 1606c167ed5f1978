"""Read a long table without a within factor, whose measurements go by the order of its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.formula.cells import CellArray, aggregate
from hdrm._io.formula.diagnosis import MisfitError
from hdrm._io.labels.factors import Coded, Factor
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Ints

# A column that indexes the measurements has up to about this many values for each of them.
_VALUES_PER_MEASUREMENT = 1.5
# This many subjects are enough to rule out most other columns.
_FIRST_SUBJECTS = 4


class SingleRowsError(HDRMError):
    """Each subject has one row, and there is no within factor."""


def one_value_each(values: Floats, subject: Coded, aggregate_func: Any, name: str) -> CellArray:
    """Each curve's rows as a single value, along a factor called `name` with one level."""
    single = np.full((len(subject.factor), 1), np.nan)
    has_value = ~np.isnan(values)
    values, owners = values[has_value], subject.codes[has_value]
    if aggregate_func is not None:
        values, owners = aggregate(values, owners, aggregate_func)
    if len(repeated := np.flatnonzero(np.bincount(owners) > 1)):
        raise MisfitError(
            f"Most curves are a single value, but {listing(subject.factor.levels[repeated])} have "
            "several rows.",
            "If they are replicates of one measurement, pass aggregate_func='mean'.",
        )
    single[owners, 0] = values
    return CellArray(single, np.ones(len(single), bool), [Factor(name, pd.RangeIndex(1, 2))], [])


def by_row_order(values: Floats, subject: Coded, others: pd.DataFrame, name: str) -> CellArray:
    """Each subject's rows in the order of the table, along a factor called `name`.

    `others` has the columns that the formula does not read.
    """
    ids = subject.factor.levels
    n_rows = np.bincount(subject.codes)
    most_common = int(np.bincount(n_rows).argmax())
    advice = "Name the column that indexes the measurements with within=."
    deviating = np.flatnonzero(n_rows != most_common).tolist()
    if deviating:
        counts = [f"{quote(ids[i])} has {n_rows[i]}" for i in deviating]
        raise MisfitError(
            f"With no within factor, every subject in {subject.factor.name!r} needs the same "
            f"number of rows. Most have {most_common}, but {listing(counts, quoted=False)}. "
            f"{advice}"
        )
    if most_common == 1:
        raise SingleRowsError(
            f"Every subject in {subject.factor.name!r} has a single row, so nothing is repeated. "
            f"{advice} For a wide table, use RepeatedMeasuresDesign(endog, groups)."
        )
    rows = np.argsort(subject.codes, kind="stable").reshape(-1, most_common)
    _refuse_hidden_index(others, rows, ids)
    axis = Factor(name, pd.RangeIndex(1, most_common + 1))
    return CellArray(values[rows], np.ones(len(rows), bool), [axis], [])


def _refuse_hidden_index(others: pd.DataFrame, rows: Ints, ids: pd.Index) -> None:
    """Stop if an unused column shows that row order does not line the measurements up.

    `rows` is (subjects, measurements), and holds positions in the table.
    """
    for name, column in others.items():
        codes = _codes_by_subject(column, rows)
        if codes is None:
            continue
        differs = (codes != codes[0]).any(axis=1)
        if differs.any() and _indexes_measurements(codes):
            raise HDRMError(
                f"With no within factor, measurements are matched by row order. But column "
                f"{name!r} seems to index them, and its order for subjects "
                f"{listing(ids[differs])} differs from that for {listing(ids[:1])}. "
                f"Pass within={name!r} (a list, if several columns index the measurements "
                "together), or drop that column if row order is right."
            )


def _indexes_measurements(codes: Ints) -> bool:
    """Whether subjects have the same values in any order, or distinct ones from a small set."""
    ascending = np.sort(codes, axis=1)
    if (ascending == ascending[0]).all():
        return True
    are_few = codes.max() < _VALUES_PER_MEASUREMENT * codes.shape[1]
    return bool(are_few and (np.diff(ascending, axis=1) > 0).all())


def _codes_by_subject(column: pd.Series, rows: Ints) -> Ints | None:
    """A column's codes, shaped like `rows`; None if it plainly is no index of the measurements."""
    try:
        n_distinct = column.iloc[rows[:_FIRST_SUBJECTS].ravel()].nunique()
        if n_distinct > _VALUES_PER_MEASUREMENT * rows.shape[1]:
            return None
        codes = pd.factorize(column.iloc[rows.ravel()])[0].reshape(rows.shape)
    except (TypeError, NotImplementedError):
        # Its entries cannot be hashed, as lists cannot.
        return None
    is_complete = (codes >= 0).all(axis=1)
    if not is_complete.any():
        return None
    # A subject with missing values here is no evidence, so it gets a complete subject's codes.
    codes[~is_complete] = codes[is_complete][0]
    return codes
