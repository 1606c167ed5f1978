"""The measurements of a wide table, from an array, a frame, or a piece per subject or group."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.axes import as_arranged, axis_factor, default_factors
from hdrm._io.arrays.data_arrays import stored_values
from hdrm._io.columns import precision, to_numbers
from hdrm._io.containers import as_column, has_row_labels, is_data_array, to_pandas
from hdrm._io.labels.factors import Coded, Factor, Ordering, factorize
from hdrm._io.labels.layout import MEASUREMENT
from hdrm._io.labels.matching import bare_labels, is_default, match
from hdrm._io.ratings import RatingScale, common_scale, rescored, scale_of
from hdrm._utils.arrays import in_memory, unmasked
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats


@dataclass(eq=False)
class Endog:
    """`values` is (subjects, one axis per factor), and `index` has the subjects' labels, if any.

    `eps` is the precision that the values had before any conversion. If `scale` is set, the values
    are ratings scored on it.
    """

    values: Any
    index: pd.Index | None
    factors: list[Factor]
    eps: float = 0.0
    name: str = "y"
    scale: RatingScale | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def precision(self) -> float:
        """The values' relative rounding error, which a cast to a wider type does not reduce."""
        return max(self.eps, precision([self.values.dtype]))

    @property
    def has_named_levels(self) -> bool:
        """Whether any axis has labels other than the numbers 0, 1, 2, ... in some order."""
        axes = (bare_labels(factor.levels) for factor in self.factors)
        return any(not match(labels, pd.RangeIndex(len(labels))).is_complete for labels in axes)


def read_endog(given: Any) -> Endog:
    """The measurements and their labels, from anything that has a row per subject."""
    is_list = isinstance(given, (list, tuple)) and len(given) > 0
    if is_data_array(given):
        endog = _from_data_array(given)
    elif is_list and all(is_data_array(row) or has_row_labels(row) for row in given):
        endog = _from_subjects(list(given))
    else:
        endog = _from_table(given)
    if 0 in endog.values.shape:
        raise HDRMError(f"endog is empty: its shape is {tuple(endog.values.shape)}.")
    return endog


def _from_table(given: Any) -> Endog:
    """From a frame of any library, or else from an array."""
    frame = to_pandas(given)
    if not isinstance(frame, pd.DataFrame):
        values = _array_values(given)
        return Endog(values, None, default_factors(values.shape[1:]))
    endog = _from_frame(frame)
    if not has_row_labels(given) and is_default(frame.index):
        endog.index = None
    return endog


def _frame_scale(frame: pd.DataFrame) -> RatingScale | None:
    if not frame.size:
        return None
    return common_scale([scale_of(dtype) for dtype in dict.fromkeys(frame.dtypes)], "columns")


def _frame_values(frame: pd.DataFrame) -> Floats:
    """The frame as a numeric array, without a copy if possible."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in set(frame.dtypes)):
        values = frame.to_numpy()
        # pandas gives the object dtype to a mix of bool and numeric columns.
        return values.astype(np.float64) if values.dtype.kind == "O" else values
    scale = _frame_scale(frame)
    columns = [
        rescored(to_numbers(name, column), scale_of(column.dtype), scale)
        for name, column in frame.items()
    ]
    return np.column_stack(columns)


def _has_mask(rows: Any) -> bool:
    """Whether it is a masked array or a list of them. `np.asarray` would drop the masks."""
    if not isinstance(rows, (list, tuple)):
        return bool(np.ma.isMaskedArray(rows))
    is_nested = len(rows) > 0 and isinstance(rows[0], (list, tuple, np.ndarray))
    return is_nested and any(map(_has_mask, rows))


def _masked_as_nan(rows: Any) -> Any:
    if isinstance(rows, (list, tuple)):
        return [_masked_as_nan(row) for row in rows]
    return unmasked(rows)


def _is_sliceable(endog: Any) -> bool:
    """Whether it can be read in blocks. An `np.matrix` cannot, since its slices stay 2-D."""
    has_dtype = isinstance(getattr(endog, "dtype", None), np.dtype)
    is_array_like = has_dtype and hasattr(endog, "shape") and hasattr(endog, "__getitem__")
    return is_array_like and not isinstance(endog, np.matrix)


def _array_values(endog: Any) -> Any:
    """A numeric array, or a chunked store left where it is."""
    if hasattr(endog, "data_vars"):
        raise HDRMError(
            f"endog is an xarray.Dataset. Pass one of its variables: {listing(list(endog))}."
        )
    if hasattr(endog, "toarray"):
        raise HDRMError("endog is a sparse matrix. Convert it with .toarray().")
    if _has_mask(endog):
        endog = _masked_as_nan(endog)
    if not _is_sliceable(endog):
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


def _column_levels(columns: pd.Index) -> list[Coded]:
    """Each level of a MultiIndex as a factor, with a code per column. They must be crossed."""
    levels = [
        factorize(f"level{i}" if name is None else str(name), columns.get_level_values(i))
        for i, name in enumerate(columns.names)
    ]
    for level in levels:
        if level.codes.min() < 0:
            raise HDRMError(
                f"Columns {listing(columns[level.codes < 0])} have no label for "
                f"{level.factor.name!r}. endog must hold measurements only."
            )
    n_cells = math.prod(len(level.factor) for level in levels)
    if n_cells != len(columns):
        # The cells may be too many to list, so they are made one by one.
        cells = product(*(level.factor.levels for level in levels))
        filled = set(columns)
        empty = listing(list(islice((cell for cell in cells if cell not in filled), 3)))
        raise HDRMError(
            f"The column levels are not fully crossed: {n_cells - len(columns):,} of {n_cells:,} "
            f"cells are empty, such as {empty}. Keep the levels that are crossed, or flatten the "
            "columns into one level."
        )
    return levels


def _crossed_columns(frame: pd.DataFrame) -> tuple[Floats, list[Factor]]:
    """(subjects, one axis per factor) and those factors, for columns with a MultiIndex."""
    levels = _column_levels(frame.columns)
    shape = [len(level.factor) for level in levels]
    order = np.argsort(np.ravel_multi_index([level.codes for level in levels], shape))
    values = _frame_values(frame)
    if (np.diff(order) < 0).any():
        values = values[:, order]
    factors = []
    for level in levels:
        as_they_appear = pd.unique(level.codes)
        was_sorted = bool((np.diff(as_they_appear) < 0).any())
        factors.append(replace(level.factor, was_sorted=was_sorted))
    # A level with one label, such as the value name that pivot leaves on top, is no factor.
    factors = [factor for factor in factors if len(factor) > 1] or factors[-1:]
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
        values = _frame_values(frame)
        factors = [axis_factor(name, columns)]
    return Endog(values, frame.index, factors, precision(frame.dtypes), scale=_frame_scale(frame))


def _dimension_factor(array: Any, dimension: Any, default: Factor) -> Factor:
    """The factor along one dimension of a DataArray. `default` fills in a name or labels."""
    labels = array.indexes.get(dimension)
    if labels is not None and not labels.is_unique:
        repeated = listing(labels[labels.duplicated()])
        raise HDRMError(
            f"The coordinate {dimension!r} repeats {repeated}. Make its labels distinct."
        )
    # xarray makes up such names for dimensions that were given none.
    name = default.name if re.fullmatch(r"dim_\d+", str(dimension)) else str(dimension)
    factor = axis_factor(name, default.levels if labels is None else labels.to_flat_index())
    return replace(factor, alias=default.name)


def _from_data_array(array: Any) -> Endog:
    values = _array_values(stored_values(array))
    defaults = default_factors(values.shape[1:])
    factors = [
        _dimension_factor(array, dimension, default)
        for dimension, default in zip(array.dims[1:], defaults, strict=True)
    ]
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
    blocks = []
    disputed: set[int] = set()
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
    diagnostics = []
    if disputed and any(is_labelled) and not all(is_labelled):
        message = (
            f"{names[is_labelled.index(False)]} has no labels for its measurements, and the "
            f"other {kind} list theirs in different orders. It was taken to have the order of "
            f"{names[is_labelled.index(True)]}. Label them all."
        )
        diagnostics.append(data_warning("matched_by_position", message))
    eps = max(piece.precision for piece in pieces)
    return Endog(np.concatenate(blocks), None, factors, eps, first.name, first.scale, diagnostics)


def _from_one_subject(given: Any) -> Endog:
    """A table of one row. Both axes of a DataFrame are factors."""
    if is_data_array(given):
        endog = _from_data_array(given.expand_dims("_subject"))
        return replace(endog, values=in_memory(endog.values), name="y")
    if not isinstance(given, pd.DataFrame):
        return _from_frame(pd.Series(as_column(given)).to_frame().T)
    given = to_pandas(given)
    factors = []
    for default, labels in zip(default_factors(given.shape), given.axes, strict=True):
        factor = axis_factor(str(labels.name or default.name), labels)
        factors.append(replace(factor, alias=default.name))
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
