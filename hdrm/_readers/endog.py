"""The measurements of a wide table, from an array, a frame, or a piece per subject or group."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import in_memory, unmasked
from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Floats
from hdrm._labels.factors import Coded, Factor, Ordering, factorize
from hdrm._labels.layout import MEASUREMENT
from hdrm._labels.matching import is_default, match
from hdrm._readers.axes import as_arranged, axis_factor, default_factors
from hdrm._readers.columns import precision, to_numbers
from hdrm._readers.containers import as_column, has_row_labels, is_data_array, to_pandas
from hdrm._readers.data_arrays import stored_values
from hdrm._readers.ratings import RatingScale, common_scale, rescored, scale_of


@dataclass(eq=False)
class Endog:
    """`values` is (subjects, one axis per factor), and `index` labels the subjects, if anything.

    `eps` is the precision that the values had before any conversion. They are scores on `scale`
    where that is set.
    """

    values: Any
    index: pd.Index | None
    factors: list[Factor]
    eps: float = 0.0
    name: str = "y"
    scale: RatingScale | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def precision(self) -> float:
        """The relative rounding error of the values, also once they are stacked with finer ones."""
        return max(self.eps, precision([self.values.dtype]))

    @property
    def has_named_levels(self) -> bool:
        """Whether any axis has labels other than the numbers 0, 1, 2, ... in some order."""
        levels = (factor.levels.to_flat_index().rename(None) for factor in self.factors)
        return any(not match(own, pd.RangeIndex(len(own))).is_complete for own in levels)


def _frame_scale(frame: pd.DataFrame) -> RatingScale | None:
    if not frame.size:
        return None
    return common_scale([scale_of(dtype) for dtype in dict.fromkeys(frame.dtypes)], "columns")


def _frame_values(frame: pd.DataFrame) -> Floats:
    if all(isinstance(t, np.dtype) and t.kind in "fiub" for t in set(frame.dtypes)):
        values = frame.to_numpy()
        return values if values.dtype.kind != "O" else values.astype(np.float64)
    scale = _frame_scale(frame)
    columns = [
        rescored(to_numbers(name, column), scale_of(column.dtype), scale)
        for name, column in frame.items()
    ]
    return np.column_stack(columns)


def _has_mask(rows: Any) -> bool:
    if not isinstance(rows, (list, tuple)):
        return bool(np.ma.isMaskedArray(rows))
    nested = len(rows) and (isinstance(rows[0], (list, tuple, np.ndarray)))
    return bool(nested and any(map(_has_mask, rows)))


def _filled(rows: Any) -> Any:
    if isinstance(rows, (list, tuple)):
        return [_filled(row) for row in rows]
    return unmasked(rows)


def array_values(endog: Any) -> Any:
    """A numeric array, or a chunked store left where it is."""
    if hasattr(endog, "data_vars"):
        raise HDRMError(
            f"endog is an xarray.Dataset. Pass one of its variables: {listing(list(endog))}."
        )
    if hasattr(endog, "toarray"):
        raise HDRMError("endog is a sparse matrix. Convert it with .toarray().")
    endog = _filled(endog) if _has_mask(endog) else endog
    stored = all(hasattr(endog, name) for name in ("shape", "__getitem__")) and isinstance(
        getattr(endog, "dtype", None), np.dtype
    )
    if not stored or isinstance(endog, np.matrix):
        try:
            endog = np.asarray(endog)
        except ValueError:
            raise HDRMError(
                "The rows of endog differ in length. Give every subject the same measurements, "
                "or use RepeatedMeasuresDesign.from_groups if whole groups differ."
            ) from None
    if len(endog.shape) < 2:
        raise HDRMError(
            f"endog needs one row per subject and one column per measurement; got shape "
            f"{tuple(endog.shape)}. For long data use RepeatedMeasuresDesign.from_formula."
        )
    if any(math.isnan(size) for size in endog.shape):
        raise HDRMError("The Dask array has unknown chunk sizes. Call .compute_chunk_sizes().")
    if endog.dtype.kind in "fiub":
        return endog
    flat = pd.Series(np.asarray(endog).ravel())
    return to_numbers("endog", flat).reshape(endog.shape)


def _crossed_columns(frame: pd.DataFrame) -> tuple[Floats, list[Factor]]:
    coded = [
        factorize(f"level{i}" if name is None else str(name), frame.columns.get_level_values(i))
        for i, name in enumerate(frame.columns.names)
    ]
    for level in coded:
        if level.codes.min() < 0:
            raise HDRMError(
                f"Columns {listing(frame.columns[level.codes < 0])} have no label for "
                f"{level.factor.name!r}. endog must hold measurements only."
            )
    shape = [len(level.factor) for level in coded]
    if math.prod(shape) != frame.shape[1]:
        full = pd.MultiIndex.from_product([level.factor.levels for level in coded])
        empty = listing(full[~full.isin(frame.columns)])
        raise HDRMError(
            f"The column levels are not fully crossed: cells {empty} are empty. Keep the levels "
            "that are crossed, or flatten the columns into one level."
        )
    order = np.argsort(np.ravel_multi_index([level.codes for level in coded], shape))
    values = _frame_values(frame)
    if (np.diff(order) < 0).any():
        values = values[:, order]
    coded = [
        Coded(replace(c.factor, was_sorted=bool((np.diff(pd.unique(c.codes)) < 0).any())), c.codes)
        for c in coded
    ]
    # A level with one label, such as the value name that pivot leaves on top, is no factor.
    factors = [level.factor for level in coded if len(level.factor) > 1] or [coded[-1].factor]
    return values.reshape(len(frame), *map(len, factors)), factors


def _from_frame(frame: pd.DataFrame) -> Endog:
    columns = frame.columns
    if not columns.is_unique:
        raise HDRMError(
            f"endog has several columns labelled {listing(columns[columns.duplicated()])}. "
            "Average the replicates, or give them labels of their own."
        )
    if isinstance(columns, pd.MultiIndex) and frame.size:
        values, factors = _crossed_columns(frame)
    else:
        name = MEASUREMENT if columns.name is None else str(columns.name)
        values, factors = _frame_values(frame), [axis_factor(name, columns)]
    return Endog(values, frame.index, factors, precision(frame.dtypes), scale=_frame_scale(frame))


def _from_data_array(array: Any) -> Endog:
    values = array_values(stored_values(array))
    factors = default_factors(values.shape[1:])
    for axis, dimension in enumerate(array.dims[1:]):
        labels, plain = array.indexes.get(dimension), factors[axis]
        if labels is not None and not labels.is_unique:
            repeated = listing(labels[labels.duplicated()])
            raise HDRMError(
                f"The coordinate {dimension!r} repeats {repeated}. Make its labels distinct."
            )
        name = plain.name if re.fullmatch(r"dim_\d+", str(dimension)) else str(dimension)
        factor = axis_factor(name, plain.levels if labels is None else labels.to_flat_index())
        factors[axis] = replace(factor, alias=plain.name)
    name = "y" if array.name is None else str(array.name)
    return Endog(values, array.indexes.get(array.dims[0]), factors, name=name)


def on_one_scale(pieces: list[Endog], kind: str) -> list[Endog]:
    """The pieces, with any ratings scored alike. `kind` is what they are, such as "groups"."""
    scale = common_scale([piece.scale for piece in pieces], kind)
    return [
        replace(piece, values=rescored(piece.values, piece.scale, scale), scale=scale)
        for piece in pieces
    ]


def stacked(pieces: list[Endog], names: list[str], kind: str) -> Endog:
    """Pieces in memory, one below the other, with their measurements matched by label.

    The result has the labels of the first. `names` has what messages call each piece.
    """
    pieces = on_one_scale(pieces, kind)
    first = pieces[0]
    is_labelled = [piece.has_named_levels for piece in pieces]
    # Labelled pieces must agree with each other, even if the first has no labels.
    first_labelled = pieces[is_labelled.index(True)] if any(is_labelled) else first
    blocks, disputed = [], set()
    for piece, name, labelled in zip(pieces, names, is_labelled, strict=True):
        model = first_labelled if labelled else first
        values, moved = as_arranged(piece.values, piece.factors, model.factors, name)
        if values.shape[1:] != first.values.shape[1:]:
            raise HDRMError(
                f"{name} has measurement axes {values.shape[1:]}, the first has "
                f"{first.values.shape[1:]}. Arrange them alike."
            )
        blocks.append(values)
        disputed |= set(moved)
    factors = list(first.factors)
    for axis in disputed:
        if factors[axis].ordering is not Ordering.STATED:
            factors[axis] = replace(factors[axis], ordering=Ordering.DISPUTED)
    cautions = []
    if disputed and any(is_labelled) and not all(is_labelled):
        cautions.append(
            f"{names[is_labelled.index(False)]} has no labels for its measurements, and the "
            f"other {kind} list theirs in different orders. It was taken to have the order of "
            f"{names[is_labelled.index(True)]}. Label them all."
        )
    eps = max(piece.precision for piece in pieces)
    return Endog(np.concatenate(blocks), None, factors, eps, first.name, first.scale, cautions)


def _from_one_subject(given: Any) -> Endog:
    if is_data_array(given):
        endog = _from_data_array(given.expand_dims("_subject"))
        return replace(endog, values=in_memory(endog.values), name="y")
    if not isinstance(given, pd.DataFrame):
        return _from_frame(pd.Series(as_column(given)).to_frame().T)
    factors = []
    for plain, labels in zip(default_factors(given.shape), given.axes, strict=True):
        factor = axis_factor(str(labels.name or plain.name), labels)
        factors.append(replace(factor, alias=plain.name))
    values = _frame_values(given)[None]
    return Endog(values, None, factors, precision(given.dtypes), scale=_frame_scale(given))


def _from_subjects(rows: list[Any]) -> Endog:
    """A Series, a DataFrame or a DataArray per subject."""
    names = [f"Row {i} of endog" for i in range(len(rows))]
    endog = stacked([_from_one_subject(row) for row in rows], names, "rows")
    if len(endog.factors) == 1:
        endog.factors = [replace(endog.factors[0], alias=MEASUREMENT)]
    ids = [row.name if isinstance(row, pd.Series) else None for row in rows]
    if None not in ids and len(set(ids)) == len(ids):
        endog.index = pd.Index(ids)
    return endog


def read_endog(given: Any) -> Endog:
    if is_data_array(given):
        endog = _from_data_array(given)
    elif (
        isinstance(given, (list, tuple))
        and given
        and all(is_data_array(row) or has_row_labels(row) for row in given)
    ):
        endog = _from_subjects(list(given))
    elif isinstance(frame := to_pandas(given), pd.DataFrame):
        endog = _from_frame(frame)
        endog.index = endog.index if has_row_labels(given) or not is_default(frame.index) else None
    else:
        values = array_values(given)
        endog = Endog(values, None, default_factors(values.shape[1:]))
    if 0 in endog.values.shape:
        raise HDRMError(f"endog is empty: its shape is {tuple(endog.values.shape)}.")
    return endog
