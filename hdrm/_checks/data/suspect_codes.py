"""Find numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import numpy as np

from hdrm._io.missing_codes import check_missing_codes
from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.arrays import in_memory
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.options import Floats, Ints

# How much is searched: values of an array in memory, and measurements of a store.
_MOST_VALUES = 20_000
_MOST_STORED_COLUMNS = 2
# How many times the median variance a measurement must have for a search to be worth it.
# Reading from a store may cost a whole pass, so there it must stand out more.
_STANDS_OUT_IN_MEMORY = 1.5
_STANDS_OUT_IN_STORE = 25
# About this many evenly spaced measurements are enough for that median.
_COLUMNS_FOR_MEDIAN = 1000


def missing_value_codes(model: FittedModel) -> Diagnostic | None:
    """A warning if such a number lies farther from all other values than those span."""
    data = model.data
    columns = _suspect_columns(data)
    if not len(columns):
        return None
    values = _read(data, columns) if model.missing is None else _filled_in(model.missing, columns)
    return next(iter(check_missing_codes(repr(model.layout.response), values)), None)


def _suspect_columns(data: Measurements) -> Ints:
    """The flat positions of the measurements to search, which may be none.

    A code inflates its measurement's variance, so in large data the most variable ones are enough.
    """
    n_rows = len(data.codes)
    if not data.source.in_memory:
        return _most_variable(data.variances, _MOST_STORED_COLUMNS, _STANDS_OUT_IN_STORE)
    if n_rows * data.width > _MOST_VALUES:
        n_columns = max(_MOST_VALUES // n_rows, 1)
        return _most_variable(data.variances, n_columns, _STANDS_OUT_IN_MEMORY)
    return np.arange(data.width)


def _most_variable(variances: Floats, most: int, least_ratio: float) -> Ints:
    """Where the `most` largest variances are; nowhere unless one is `least_ratio` medians."""
    width = len(variances)
    n_columns = min(most, width)
    columns = np.argpartition(variances, -n_columns)[-n_columns:]
    median = np.median(variances[:: max(width // _COLUMNS_FOR_MEDIAN, 1)])
    # The median of one or two variances would be inflated by the code too.
    if width > 2 and variances[columns].max() <= least_ratio * median:
        return columns[:0]
    return columns


def _filled_in(missing: MissingValues, columns: Ints) -> Floats:
    """The values as observed, (subjects, columns), with a column's median in its gaps."""
    values = missing.values[:, columns]
    observed = missing.observed[:, columns]
    medians = np.nanmedian(np.where(observed, values, np.nan), axis=0)
    return np.where(observed, values, medians)


def _read(data: Measurements, columns: Ints) -> Floats:
    """The raw values of the subjects in use, as (subjects, columns)."""
    array = data.source.array
    indices = np.unravel_index(columns, data.shape)
    if data.source.in_memory:
        return array[(slice(None), *indices)][data.order]
    # Not every store takes arrays of indices, but each takes slices.
    read_columns = []
    for position in zip(*indices, strict=True):
        block = array[(slice(None), *(slice(i, i + 1) for i in position))]
        read_columns.append(in_memory(block).ravel())
    return np.column_stack(read_columns)[data.order]
