"""Read one array per group, whose numbers of measurements may differ."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.axes import default_factors
from hdrm._io.arrays.data_arrays import coordinate_names, subjects_first
from hdrm._io.arrays.endog import Endog, on_one_scale, read_endog, stacked
from hdrm._io.arrays.roster import Roster
from hdrm._io.arrays.wide import table_of
from hdrm._io.clusters import check_row_ids, coded_clusters
from hdrm._io.containers import as_column, has_row_labels, is_data_array, is_mapping
from hdrm._io.labels.factors import Coded, Factor, merged_order, sorted_categorical
from hdrm._io.labels.matching import is_default, match
from hdrm._io.subjects import Subjects
from hdrm._io.suspicions import check_wide_table
from hdrm._io.table import Table
from hdrm._utils.arrays import in_memory, require_memory
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, quote
from hdrm._utils.options import Floats, Ints


def _joined(columns: list[pd.Series]) -> pd.Series:
    """One column from each group's. It is categorical if any of them is."""
    joined = pd.concat(columns, ignore_index=True)
    dtypes = [column.dtype for column in columns]
    is_declared = any(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes)
    if not is_declared or isinstance(joined.dtype, pd.CategoricalDtype):
        return joined
    # pandas falls back on the categories' own type where the groups have different ones.
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        declared = merged_order([tuple(column.cat.categories) for column in columns])
        if declared is not None:
            return joined.astype(pd.CategoricalDtype(list(declared)))
    return pd.Series(sorted_categorical(joined))


def _stacked_frames(frames: list[pd.DataFrame | None], argument: str) -> pd.DataFrame | None:
    given = [frame for frame in frames if frame is not None]
    if not given:
        return None
    if len(given) < len(frames) or any(set(frame) != set(given[0]) for frame in given):
        raise HDRMError(f"Every group needs the same {argument}, under the same names.")
    if any(not frame.columns.is_unique for frame in given):
        # `Covariates.read` raises the error that names the repeated columns.
        return next(frame for frame in given if not frame.columns.is_unique)
    return pd.DataFrame({name: _joined([frame[name] for frame in given]) for name in given[0]})


def _rows_by_id(
    labels: pd.Index, pieces: list[Endog], pairs: pd.Index, argument: str
) -> Ints | None:
    """Each subject's row among `labels`: by the `pairs` of group and id, or else by its id."""
    by_pair = match(labels.to_flat_index(), pairs)
    if by_pair.is_complete:
        return by_pair.positions
    indexes = [piece.index for piece in pieces if piece.index is not None]
    if len(indexes) < len(pieces):
        return None
    ids = indexes[0].append(indexes[1:])
    matched = match(labels, ids)
    if is_default(labels):
        # Row numbers from before the split into groups can be matched. Named ids cannot.
        are_row_numbers = ids.is_unique and ids.name is None and matched.is_complete
        return matched.positions if are_row_numbers else None
    if ids.is_unique:
        return matched.require_all(argument)
    # Repeated ids are matched pairs if every row is used. Otherwise they restart in each group.
    are_pairs = matched.is_complete and len(np.unique(matched.positions)) == len(labels)
    return matched.positions if are_pairs else None


class _BySubject:
    """``covariates=`` or ``clusters=``: an entry for each group, or one table for all of them.

    `read` is the method of `Roster` for that argument.
    """

    def __init__(
        self,
        read: Callable[[Roster, Any], pd.DataFrame | None],
        given: Any,
        groups: Mapping[Any, Any],
    ) -> None:
        self._read, self._name, self._for_all = read, read.__name__, None
        self._frames: list[pd.DataFrame | None] = []
        if is_mapping(given):
            keys = pd.Index(list(given), name="group", tupleize_cols=False)
            labels = pd.Index(list(groups), name="group", tupleize_cols=False)
            values = list(given.values())
            self.by_group = [values[i] for i in match(keys, labels).require_same(self._name)]
        elif any(
            coordinate_names(array, given) for array in filter(is_data_array, groups.values())
        ):
            self.by_group = [given] * len(groups)
        else:
            self.by_group, self._for_all = [None] * len(groups), given

    def add_group(self, roster: Roster, entry: Any) -> pd.DataFrame | None:
        self._frames.append(self._read(roster, entry))
        return self._frames[-1]

    def frame(
        self, pieces: list[Endog], pairs: pd.Index
    ) -> tuple[pd.DataFrame | None, list[Diagnostic]]:
        """A row for each subject, and any warning about how the rows were matched."""
        given, name = self._for_all, self._name
        if given is None:
            return _stacked_frames(self._frames, name), []
        table = as_column(given)
        n_subjects = len(pairs)
        if isinstance(table, str) or not hasattr(table, "__len__"):
            raise HDRMError(f"With from_groups, {name} is a dict with the same keys as groups.")
        # Once its rows are in order, the table is read as that of any other constructor.
        roster = Roster(n_subjects, None)
        is_labelled = has_row_labels(given)
        rows = _rows_by_id(table.index, pieces, pairs, name) if is_labelled else None
        if rows is not None:
            return self._read(roster, table.iloc[rows]), []
        advice = "Give each subject an id of its own as the index of both, or pass a dict by group."
        if len(table) != n_subjects or (is_labelled and not is_default(table.index)):
            raise HDRMError(
                f"{name} has {count(len(table), 'row')} for {count(n_subjects, 'subject')}, and "
                f"its labels do not say which is whose. {advice}"
            )
        warning = data_warning(
            "matched_by_position",
            f"No ids link the {name} to the subjects, so their rows were taken to list one group "
            f"after another. {advice}",
        )
        return self._read(roster, given), [warning] if len(pieces) > 1 else []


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
    factors = default_factors((width,))
    eps = max(piece.precision for piece in pieces)
    return replace(pieces[0], values=values, index=None, factors=factors, eps=eps, diagnostics=[])


def read_groups(groups: Any, covariates: Any, clusters: Any) -> Table:
    """Stack one array per group, in the order of the dict."""
    if not is_mapping(groups) or not groups:
        raise HDRMError("from_groups takes a dict with one array per group, rows being subjects.")
    predictors = _BySubject(Roster.covariates, covariates, groups)
    units = _BySubject(Roster.clusters, clusters, groups)
    pieces, pairs, diagnostics = [], [], []
    for i, (label, given) in enumerate(groups.items()):
        prefix = f"Group {quote(label)}: "
        try:
            own = [predictors.by_group[i], units.by_group[i]]
            if is_data_array(given):
                given, own = subjects_first(given, *own)
            piece = read_endog(given)
            roster = Roster(piece.values.shape[0], piece.index)
            predictors.add_group(roster, own[0])
            own_clusters = coded_clusters(units.add_group(roster, own[1]))
            # One table for all groups is matched by id, so it gives an id a single cluster.
            is_matched = clusters is not None and own_clusters is None
            about_ids = [] if is_matched else check_row_ids(piece.index, [], own_clusters)
        except HDRMError as error:
            raise HDRMError(f"{prefix}{error}") from None
        pieces.append(piece)
        pairs += [(label, row) for row in roster.ids]
        suspicions = about_ids + check_wide_table(piece, [])
        for warning in roster.diagnostics + suspicions + piece.diagnostics:
            diagnostics.append(warning.extended(prefix))

    ids = pd.Index(pairs, tupleize_cols=False)
    frame, about_covariates = predictors.frame(pieces, ids)
    labels, about_clusters = units.frame(pieces, ids)
    diagnostics += about_covariates + about_clusters
    factor = Factor("group", pd.Index(list(groups), name="group", tupleize_cols=False))
    codes = np.arange(len(pieces)).repeat([piece.values.shape[0] for piece in pieces])
    subjects = Subjects.of(ids, [Coded(factor, codes)], frame, clusters=coded_clusters(labels))

    lengths = tuple(math.prod(piece.values.shape[1:]) for piece in pieces)
    n_bytes = len(ids) * max(lengths) * max(piece.values.dtype.itemsize for piece in pieces)
    require_memory(
        n_bytes / np.dtype(np.float64).itemsize,
        "from_groups, which copies the data,",
        "Pass one array of all subjects to RepeatedMeasuresDesign, which reads it in blocks.",
    )
    pieces = [replace(piece, values=in_memory(piece.values)) for piece in pieces]
    is_ragged = len(set(lengths)) > 1
    if is_ragged:
        endog = _stacked_with_padding(pieces, max(lengths))
    else:
        endog = stacked(pieces, [f"Group {quote(label)}" for label in groups], "groups")
    table = table_of(endog, subjects, diagnostics)
    table.dimensions = lengths if is_ragged else None
    table.private = True
    return table
