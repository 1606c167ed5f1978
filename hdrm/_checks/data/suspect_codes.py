"""Find numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import numpy as np

from hdrm._checks.data.copies import read_columns
from hdrm._io.missing_codes import check_missing_codes
from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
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
    """A warning if such a number is farther from the other values than their own range."""
    columns = _suspect_columns(model.data)
    if not len(columns):
        return None
    values = read_columns(model, columns)
    if model.missing is not None:
        values = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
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
    """Where the `most` largest variances are, if one exceeds `least_ratio` times the median."""
    width = len(variances)
    n_columns = min(most, width)
    columns = np.argpartition(variances, -n_columns)[-n_columns:]
    median = np.median(variances[:: max(width // _COLUMNS_FOR_MEDIAN, 1)])
    # The median of one or two variances would be inflated by the code too.
    if width > 2 and variances[columns].max() <= least_ratio * median:
        return columns[:0]
    return columns
