"""Find a column whose levels share the cells of a long table, but measure different things."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._io.formula.diagnosis import cell_codes, names_place
from hdrm._io.formula.long_rows import Rows
from hdrm._io.labels.naming import names_time
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats, Ints

_MOST_LEVELS = 200
# In fewer cells, two replicates could lie apart by chance.
_FEWEST_CELLS = 12
# Two levels differ grossly if their values do not overlap, apart from this share of each.
_TAIL = 0.1


def _levels_apart(values: Floats, codes: Ints, cells: Ints) -> tuple[int, int] | None:
    """The lowest and the highest level, if they differ grossly. All arguments are (rows,)."""
    # Centre within cells, so that differences between groups or visits do not count.
    cell_means = np.bincount(cells, values) / np.maximum(np.bincount(cells), 1)
    n_rows = np.bincount(codes)
    common = np.flatnonzero(n_rows >= _FEWEST_CELLS)
    if len(common) < 2:
        return None
    deviations = np.bincount(codes, values - cell_means[cells])[common] / n_rows[common]
    ranking = common[np.argsort(deviations)]
    low, high = int(ranking[0]), int(ranking[-1])
    is_low, is_high = codes == low, codes == high
    has_both = (np.bincount(cells, is_low) > 0) & (np.bincount(cells, is_high) > 0)
    if has_both.sum() < _FEWEST_CELLS:
        return None
    is_shared = has_both[cells]
    top_of_low = np.quantile(values[is_shared & is_low], 1 - _TAIL)
    bottom_of_high = np.quantile(values[is_shared & is_high], _TAIL)
    return (low, high) if top_of_low < bottom_of_high else None


def mixed_outcomes(rows: Rows) -> str | None:
    """A message if an unused column separates outcomes, such as pulse and pressure, in a cell."""
    others = rows.other_columns()
    if others.columns.empty:
        return None
    cells = cell_codes(rows.subject, rows.factors)
    if np.bincount(cells).max() == 1:
        return None
    for label, column in others.items():
        # Averaging over times is usually intended, and sites get a warning of their own.
        if column.dtype.kind in "mM" or names_time(label) or names_place(str(label)):
            continue
        try:
            codes, levels = pd.factorize(column)
        except (TypeError, NotImplementedError):
            # Its entries cannot be hashed, as lists cannot.
            continue
        is_known = (codes >= 0) & ~np.isnan(rows.values)
        if not 1 < len(levels) <= _MOST_LEVELS or not is_known.any():
            continue
        values, codes = rows.values[is_known], codes[is_known]
        apart = _levels_apart(values, codes, cells[is_known])
        # Levels with one value each only label the values, as "mild" may label a score of 1.
        if apart is None or all(np.ptp(values[codes == level]) == 0 for level in apart):
            continue
        low, high = (
            f"{np.median(values[codes == level]):.3g} for {quote(levels[level])}" for level in apart
        )
        return (
            f"The column {label!r} seems to tell apart different measures in one cell: the median "
            f"is {low}, and {high}. Pick one, as with subset=data[{label!r}] == "
            f"{quote(levels[apart[0]])}, or add {label!r} to the formula as a within factor."
        )
    return None
