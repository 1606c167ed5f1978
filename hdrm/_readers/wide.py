"""Read arrays and wide frames, one row per subject."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import unmasked
from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Floats
from hdrm._labels.factors import Coded, Factor, factorize, lookalike_labels
from hdrm._labels.layout import MEASUREMENT
from hdrm._labels.matching import is_default
from hdrm._readers.axes import as_arranged, axis_factor, default_factors, named_axes
from hdrm._readers.columns import is_scored, precision, scoring_note, to_numbers
from hdrm._readers.containers import as_column, has_row_labels, is_data_array, to_pandas
from hdrm._readers.covariates import read_covariates
from hdrm._readers.data_arrays import stored_values, subjects_first
from hdrm._readers.subjects import read_between
from hdrm._readers.suspicions import spelled_gaps, wide_cautions
from hdrm._readers.table import Table


@dataclass(eq=False)
class Endog:
    """The measurements, with their subjects' labels if they have any."""

    values: Any
    index: pd.Index | None
    factors: list[Factor]
    eps: float = 0.0
    name: str = "y"
    notes: list[str] = field(default_factory=list)


def _frame_values(frame: pd.DataFrame) -> Floats:
    if all(isinstance(t, np.dtype) and t.kind in "fiub" for t in set(frame.dtypes)):
        values = frame.to_numpy()
        return values if values.dtype.kind != "O" else values.astype(np.float64)
    scored = {name: tuple(c.cat.categories) if is_scored(c) else None for name, c in frame.items()}
    if len(set(scored.values())) > 1:
        raise HDRMError(
            f"Columns {listing([name for name in scored if scored[name]])} hold ordered "
            "categories, but not all columns have the same ones. Give them all one "
            "pandas.CategoricalDtype."
        )
    return np.column_stack([to_numbers(name, column) for name, column in frame.items()])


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
    endog = Endog(values, frame.index, factors, precision(frame.dtypes))
    if frame.size and is_scored(frame.iloc[:, 0]):
        endog.notes.append(scoring_note("endog", frame.iloc[:, 0]))
    return endog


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


def _from_subjects(rows: list[Any]) -> Endog:
    """A Series, a DataFrame or a DataArray per subject, each put in the order of the first."""
    each = []
    for row in rows:
        if is_data_array(row):
            each.append(_from_data_array(row.expand_dims("_subject")))
        elif isinstance(row, pd.DataFrame):
            axes = zip(default_factors(row.shape), row.axes, strict=True)
            factors = [
                replace(axis_factor(str(own.name or f.name), own), alias=f.name) for f, own in axes
            ]
            each.append(Endog(_frame_values(row)[None], None, factors, precision(row.dtypes)))
        else:
            each.append(_from_frame(pd.Series(as_column(row)).to_frame().T))
    first = each[0]
    blocks = [
        as_arranged(own.values, own.factors, first.factors, f"Row {i} of endog")
        for i, own in enumerate(each)
    ]
    factors = (
        first.factors if len(first.factors) > 1 else [replace(first.factors[0], alias=MEASUREMENT)]
    )
    names = [getattr(row, "name", None) if isinstance(row, pd.Series) else None for row in rows]
    index = pd.Index(names) if None not in names and len(set(names)) == len(names) else None
    return Endog(np.concatenate(blocks), index, factors, max(own.eps for own in each))


def _read_endog(given: Any) -> Endog:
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


def read_wide(given: Any, groups: Any, within: Any = None, covariates: Any = None) -> Table:
    if is_data_array(given):
        given, (groups, covariates) = subjects_first(given, groups, covariates)
    endog = _read_endog(given)
    values, index, factors = endog.values, endog.index, endog.factors
    between = read_between(groups, values.shape[0], index)
    columns = factors[0].levels if factors[0].levels.dtype.kind in "OU" else ()
    if both := [coded.factor.name for coded in between if coded.factor.name in columns]:
        raise HDRMError(f"{listing(both)} is both a group and a column of endog. Drop it there.")
    labelled = [coded.factor for coded in between] + (factors if len(factors) > 1 else [])
    cautions = [note for factor in labelled for note in lookalike_labels(factor)]
    cautions += [note for coded in between for note in spelled_gaps(coded.factor)]
    cautions += wide_cautions(values, index, factors, between)
    if within is not None:
        values, factors = named_axes(within, values, factors, cautions)
    return Table(
        values=values,
        subjects=pd.RangeIndex(values.shape[0]) if index is None else index.to_flat_index(),
        between=between,
        within=factors,
        response=endog.name,
        cautions=cautions,
        notes=endog.notes,
        eps=endog.eps,
        covariates=read_covariates(covariates, values.shape[0], index),
    )
