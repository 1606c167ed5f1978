"""Read one array per group, whose numbers of measurements may differ."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import in_memory
from hdrm._ground.errors import HDRMError, count, quote
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._labels.factors import Coded, Factor, factorize, is_dictionary
from hdrm._labels.layout import MEASUREMENT
from hdrm._labels.matching import is_default, match
from hdrm._readers.containers import as_column, has_row_labels, is_data_array, is_mapping
from hdrm._readers.data_arrays import names_coordinates, subjects_first
from hdrm._readers.endog import Endog, on_one_scale, read_endog, stacked
from hdrm._readers.roster import Roster
from hdrm._readers.subjects import Subjects
from hdrm._readers.table import Table
from hdrm._readers.wide import endog_cautions, table_of


@contextmanager
def _naming(label: Any) -> Iterator[None]:
    """Say in any error which group it is about."""
    try:
        yield
    except HDRMError as error:
        raise HDRMError(f"Group {quote(label)}: {error}") from None


def _covariates_by_group(covariates: Any, groups: Mapping[Any, Any]) -> list[Any] | None:
    """Each group's own argument, or None if there is one table for all or no covariate."""
    if is_mapping(covariates):
        keys = pd.Index(list(covariates), name="group", tupleize_cols=False)
        labels = pd.Index(list(groups), name="group", tupleize_cols=False)
        values = list(covariates.values())
        return [values[i] for i in match(keys, labels).require_same("covariates")]
    if any(is_data_array(own) and names_coordinates(own, covariates) for own in groups.values()):
        return [covariates] * len(groups)
    return None


def _joined(columns: list[pd.Series]) -> pd.Series:
    """One column from each group's. It is categorical if any of them is."""
    joined = pd.concat(columns, ignore_index=True)
    dtypes = [column.dtype for column in columns]
    is_declared = any(isinstance(own, pd.CategoricalDtype) or is_dictionary(own) for own in dtypes)
    if not is_declared or isinstance(joined.dtype, pd.CategoricalDtype):
        return joined
    # pandas falls back on the categories' own type where the groups have different ones.
    coded = factorize("covariate", joined)
    return pd.Series(pd.Categorical.from_codes(coded.codes.tolist(), coded.factor.levels))


def _stacked_covariates(frames: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    given = [frame for frame in frames if frame is not None]
    if not given:
        return None
    if len(given) < len(frames) or any(set(frame) != set(given[0]) for frame in given):
        raise HDRMError("Every group needs the same covariates.")
    if any(not frame.columns.is_unique for frame in given):
        # The table of subjects refuses it, and names the columns.
        return next(frame for frame in given if not frame.columns.is_unique)
    return pd.DataFrame({name: _joined([frame[name] for frame in given]) for name in given[0]})


def _ids_across_groups(pieces: list[Endog]) -> pd.Index | None:
    """The groups' row labels, one group after another, if they tell all subjects apart."""
    indexes = [piece.index for piece in pieces if piece.index is not None]
    if len(indexes) < len(pieces):
        return None
    ids = indexes[0].append(indexes[1:])
    return ids if ids.is_unique else None


def _covariates_of_all(
    given: Any, pieces: list[Endog], pairs: pd.Index
) -> tuple[pd.DataFrame | None, list[str]]:
    """One table for all groups: by the subjects' ids, by (group, id) `pairs`, or by position."""
    n, ids = len(pairs), _ids_across_groups(pieces)
    table = as_column(given)
    if isinstance(table, str) or not hasattr(table, "__len__"):
        raise HDRMError("With from_groups, covariates is a dict with the same keys as groups.")
    if has_row_labels(given):
        is_numbered = is_default(table.index)
        # Row numbers that outlasted the split into groups are labels. They are not the named ids.
        if ids is not None and not (is_numbered and ids.name is not None):
            found = match(table.index, ids)
            if found.is_complete or not is_numbered:
                table = table.iloc[found.require_all("covariates")]
                return Roster(n, None).covariates(table), []
        if (found := match(table.index.to_flat_index(), pairs)).is_complete:
            return Roster(n, None).covariates(table.iloc[found.positions]), []
    advice = (
        "Give the groups' frames and the covariates the subjects' ids, or pass a dict by group."
    )
    if len(table) != n or (has_row_labels(given) and not is_default(table.index)):
        raise HDRMError(
            f"covariates has {count(len(table), 'row')} for {count(n, 'subject')}, and no labels "
            f"that the groups' rows have. {advice}"
        )
    caution = (
        "No ids link the covariates to the subjects, so their rows were taken to list one group "
        f"after another. {advice}"
    )
    return Roster(n, None).covariates(given), [caution] if len(pieces) > 1 else []


def _padded(values: Any, width: int) -> Floats:
    rows = np.asarray(values, dtype=np.float64).reshape(values.shape[0], -1)
    with np.errstate(invalid="ignore"):
        padding = np.repeat(rows.mean(axis=1, keepdims=True), width - rows.shape[1], axis=1)
    return np.hstack([rows, padding])


def _stacked_with_padding(pieces: list[Endog], width: int) -> Endog:
    """Shorter rows are padded with their own mean.

    That leaves each subject's average and its deviations from it unchanged, and an explicit matrix
    gets zero columns for the padding.
    """
    pieces = on_one_scale(pieces, "groups")
    values = np.concatenate([_padded(piece.values, width) for piece in pieces])
    factors = [Factor(MEASUREMENT, pd.RangeIndex(width))]
    eps = max(piece.precision for piece in pieces)
    return replace(pieces[0], values=values, index=None, factors=factors, eps=eps, cautions=[])


def read_groups(groups: Any, covariates: Any) -> Table:
    """Stack one array per group, in the order of the dict."""
    if not is_mapping(groups) or not groups:
        raise HDRMError("from_groups takes a dict with one array per group, rows being subjects.")
    by_group = _covariates_by_group(covariates, groups)
    pieces, frames, pairs, cautions = [], [], [], []
    for i, (label, given) in enumerate(groups.items()):
        with _naming(label):
            own_covariates = None if by_group is None else by_group[i]
            if is_data_array(given):
                given, (own_covariates,) = subjects_first(given, own_covariates)
            piece = read_endog(given)
            roster = Roster(piece.values.shape[0], piece.index)
            frames.append(roster.covariates(own_covariates))
        pieces.append(piece)
        pairs += [(label, row) for row in roster.ids]
        found = roster.cautions + endog_cautions(piece, []) + piece.cautions
        cautions += [f"Group {quote(label)}: {caution}" for caution in found]

    ids = pd.Index(pairs, tupleize_cols=False)
    frame = _stacked_covariates(frames)
    if by_group is None and covariates is not None:
        frame, found = _covariates_of_all(covariates, pieces, ids)
        cautions += found
    factor = Factor("group", pd.Index(list(groups), name="group", tupleize_cols=False))
    codes = np.arange(len(pieces)).repeat([piece.values.shape[0] for piece in pieces])
    subjects = Subjects.of(ids, [Coded(factor, codes)], frame)

    lengths = tuple(math.prod(piece.values.shape[1:]) for piece in pieces)
    require_memory(
        len(ids) * max(lengths) * max(piece.values.dtype.itemsize for piece in pieces) / 8,
        "from_groups, which copies the data,",
        "Pass one array of all subjects to RepeatedMeasuresDesign, which reads it in blocks.",
    )
    pieces = [replace(piece, values=in_memory(piece.values)) for piece in pieces]
    is_ragged = len(set(lengths)) > 1
    if is_ragged:
        endog = _stacked_with_padding(pieces, max(lengths))
    else:
        endog = stacked(pieces, [f"Group {quote(label)}" for label in groups], "groups")
    table = table_of(endog, subjects, cautions)
    table.dimensions = lengths if is_ragged else None
    table.private = True
    return table
