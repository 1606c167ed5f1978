"""Pair ``groups=``, ``covariates=`` and ``clusters=`` with the rows of a wide table."""

from __future__ import annotations

from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.containers import as_column, has_row_labels, in_native_byte_order, is_mapping
from hdrm._io.labels.factors import Coded, factorize
from hdrm._io.labels.matching import is_default, match, match_rows
from hdrm._io.suspicions import names_ids
from hdrm._utils.arrays import is_sparse
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count
from hdrm._utils.options import Ints

Column: TypeAlias = "tuple[Any, pd.Series]"


def _as_pandas(what: str, given: Any) -> pd.DataFrame | pd.Series:
    """One or several columns with an entry per subject. `what` names them in messages."""
    data = given.toarray() if is_sparse(given) else as_column(given)
    if isinstance(data, pd.MultiIndex):
        return data.to_frame(index=False)
    if isinstance(data, (str, set)) or not hasattr(data, "__len__"):
        raise HDRMError(f"{what} must hold one label per subject; got {given!r}.")
    n_axes = getattr(data, "ndim", 1)
    if n_axes not in (1, 2):
        raise HDRMError(f"{what} must be a vector or a DataFrame; got shape {data.shape}.")
    data = in_native_byte_order(data)
    if n_axes == 2 or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if isinstance(data, (list, tuple)) and any(isinstance(value, Enum) for value in data[:20]):
        # pandas would turn the members of an IntEnum into plain numbers.
        return pd.Series(data, dtype=object)
    return pd.Series(data)


class _Piece:
    """An argument, or one column of a dict of them. `what` names it in messages.

    `columns` pairs each name with its values. `labels` is its index, which counts only if
    `has_labels`. `is_keyed` says that the labels are a dict's keys.
    """

    def __init__(self, argument: str, what: str, given: Any) -> None:
        self.argument, self.what = argument, what
        data = _as_pandas(what, given)
        if isinstance(data, pd.Series):
            self.columns: list[Column] = [(0 if data.name is None else data.name, data)]
        else:
            self.columns = list(data.items())
        self.labels = data.index
        self.has_labels = has_row_labels(given)
        self.is_keyed = is_mapping(given)


def _is_scalar(value: Any) -> bool:
    return np.ndim(as_column(value)) == 0


def _as_keys(labels: pd.Index) -> pd.Index:
    """Name the index, so that `match` treats it as labels even if they are 0, 1, 2 and so on."""
    return labels.to_flat_index().rename("key")


class Roster:
    """The `n` rows of the measurements, with their labels `index` if they have any.

    A labelled argument is matched to `index`. If the rows have no labels, the first labelled
    argument (the *stand-in*) is assumed to be in row order, and later ones are matched to it.
    """

    def __init__(self, n: int, index: pd.Index | None) -> None:
        self._n, self._index = n, index
        self._stand_in: _Piece | None = None
        self.diagnostics: list[Diagnostic] = []

    @property
    def ids(self) -> pd.Index:
        return pd.RangeIndex(self._n) if self._index is None else self._index.to_flat_index()

    def groups(self, given: Any) -> list[Coded]:
        """The between factors."""
        if given is None:
            return []
        columns = _named(self._gather("groups", given), "group")
        return [factorize(name, values) for name, values in columns]

    def covariates(self, given: Any) -> pd.DataFrame | None:
        """A row per subject, with each column in the type that it came in."""
        if given is None:
            return None
        is_list = isinstance(given, (list, tuple)) and len(given) > 0
        if is_list and all(isinstance(item, pd.Series) for item in given):
            given = {i if item.name is None else item.name: item for i, item in enumerate(given)}
        elif is_list and isinstance(given[0], (list, tuple, np.ndarray)):
            given = pd.DataFrame(given).to_numpy()
        return self._frame(_named(self._gather("covariates", given), "covariate"))

    def clusters(self, given: Any) -> pd.DataFrame | None:
        """As `covariates`. A lone column that the user has not named has an empty name."""
        return None if given is None else self._frame(_named(self._gather("clusters", given), ""))

    def _frame(self, columns: list[tuple[str, pd.Series]]) -> pd.DataFrame:
        # Numbered, since two columns may share a name. `Covariates.read` raises an error for that.
        numbered = {i: values.reset_index(drop=True) for i, (_, values) in enumerate(columns)}
        frame = pd.DataFrame(numbered, pd.RangeIndex(self._n))
        return frame.set_axis([name for name, _ in columns], axis=1)

    def _warn(self, message: str) -> None:
        self.diagnostics.append(data_warning("matched_by_position", message))

    def _gather(self, argument: str, given: Any) -> list[Column]:
        # A dict maps either subjects to values, or column names to columns.
        if not is_mapping(given) or all(map(_is_scalar, given.values())):
            return self._in_row_order(_Piece(argument, argument, given))
        columns = []
        for name, entry in given.items():
            values = [entry] * self._n if _is_scalar(entry) else entry
            ordered = self._in_row_order(_Piece(argument, f"{argument}[{name!r}]", values))
            for label, column in ordered:
                columns.append((name if len(ordered) == 1 else f"{name}_{label}", column))
        return columns

    def _in_row_order(self, piece: _Piece) -> list[Column]:
        """The piece's columns, matched to endog's rows by label if possible, else by position."""
        rows = self._rows_by_label(piece)
        if rows is not None:
            return [(name, values.iloc[rows]) for name, values in piece.columns]
        if len(piece.labels) != self._n:
            raise HDRMError(
                f"{piece.what} has {count(len(piece.labels), 'label')}, but endog has "
                f"{count(self._n, 'row')}. endog takes one row per subject; transpose it if "
                "subjects are its columns."
            )
        if self._index is not None and not is_default(self._index):
            self._refuse_ids_in_another_order(piece)
        # Ids are a better stand-in for the rows' labels than a plain numbering is.
        elif piece.has_labels and (not self._stand_in or is_default(self._stand_in.labels)):
            self._stand_in = piece
        return piece.columns

    def _refuse_ids_in_another_order(self, piece: _Piece) -> None:
        """Raise if a column of ids shows that matching the rows by position would be wrong."""
        for name, column in piece.columns:
            if name == self.ids.name or names_ids(name):
                matched = match(_as_keys(pd.Index(column)), _as_keys(self.ids))
                if matched.is_permutation and not matched.is_in_order:
                    raise HDRMError(
                        f"The column {name!r} of {piece.what} holds the subjects' ids, in another "
                        f"order than endog has. Match by them with .set_index({name!r})."
                    )

    def _rows_by_label(self, piece: _Piece) -> Ints | None:
        """Each subject's row in the piece, or None (here and below) if labels cannot be used."""
        if not piece.has_labels:
            return None
        if piece.is_keyed:
            return self._rows_by_key(piece)
        if self._index is not None:
            rows = self._rows_by_index(piece, self._index)
            if rows is not None:
                return rows
        if self._stand_in is not None:
            return self._rows_by_stand_in(piece, self._stand_in)
        return None

    def _rows_by_key(self, piece: _Piece) -> Ints:
        """Match a dict's keys to endog's index, its row numbers, or the stand-in's labels."""
        keys = _as_keys(piece.labels)
        matched = match(keys, _as_keys(self.ids))
        first = self._stand_in
        if first is None or is_default(first.labels):
            return matched.require_all(piece.what)
        by_stand_in = match(keys, _as_keys(first.labels))
        if not matched.is_complete:
            return by_stand_in.require_all(piece.what)
        if by_stand_in.is_complete and (by_stand_in.positions != matched.positions).any():
            self._warn(
                f"The keys of {piece.what} were taken for the numbers of endog's rows, but could "
                f"also be the index of {first.what}, which has another order. Give endog the "
                "subjects' ids as its index."
            )
        return matched.positions

    def _rows_by_index(self, piece: _Piece, index: pd.Index) -> Ints | None:
        """Each subject's row in the piece, found by the `index` of endog."""
        labels = piece.labels
        if len(labels) < self._n and index.nlevels == 1 and index.is_unique:
            # The caller reports the wrong length, which is a likelier mistake than wrong labels.
            return None
        rows = match_rows(labels, index, piece.what)
        if rows is None:
            return None
        is_moved = (rows != np.arange(self._n)).any()
        if len(labels) == self._n and is_moved and (is_default(labels) or is_default(index)):
            raise HDRMError(
                f"The indexes of {piece.what} and the data differ, and one is a plain numbering, "
                "so it is unclear which rows belong together. Pass it with .loc[endog.index] to "
                "match by label, or with .to_numpy() to match by position."
            )
        if len(labels) > self._n and is_default(index):
            self._warn(
                f"{piece.what} has {count(len(labels), 'row')} for {count(self._n, 'subject')} "
                f"whose rows are only numbered, so those labelled 0 to {self._n - 1} were used. "
                "Give both the subjects' ids as their index, or pass these subjects' rows alone."
            )
        return rows

    def _rows_by_stand_in(self, piece: _Piece, first: _Piece) -> Ints | None:
        """Each subject's row in the piece, found by the labels of an earlier piece."""
        matched = match(piece.labels, first.labels)
        if matched.is_in_order:
            return matched.positions
        if matched.has_plain_side and not matched.is_complete:
            return None
        # The columns of one dict are aligned by label without a warning, as in a DataFrame. So is
        # a table of another length, which cannot be matched by position.
        is_same_dict = piece.argument == first.argument and not matched.has_plain_side
        if is_same_dict or len(piece.labels) != self._n:
            return matched.require_all(piece.what)
        if matched.has_plain_side or not matched.is_complete or not matched.wanted.is_unique:
            self._warn(
                f"The indexes of {piece.what} and {first.what} differ, and endog has none, so "
                "both were taken to be in the order of its rows. Give all three the subjects' ids "
                "as their index, or pass plain arrays."
            )
            return None
        self._warn(
            f"{piece.what} lists the subjects in another order than {first.what}, and was matched "
            f"to it by label. endog has no labels, so its rows must be in the order of "
            f"{first.what}. To be sure, give endog the subjects' ids as its index."
        )
        return matched.positions


def _named(columns: list[Column], stem: str) -> list[tuple[str, pd.Series]]:
    """Name numbered columns after the argument, as "group0" and "group1"."""
    template = stem if len(columns) == 1 else stem + "{}"
    return [
        (template.format(name) if isinstance(name, int) else str(name), values)
        for name, values in columns
    ]
