"""Place the rows of a long table in a subjects-by-measurements array."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing, quote
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._ground.resources import require_memory
from hdrm._labels.factors import Coded
from hdrm._readers.diagnosis import MisfitError
from hdrm._readers.own_times import refuse_own_times
from hdrm._readers.roles import refuse_hidden_index


def by_row_order(values: Floats, subject: Coded, others: pd.DataFrame) -> Floats:
    """Each subject's rows, in the order of the table."""
    labels, rows = subject.factor.levels, np.bincount(subject.codes)
    usual = int(np.bincount(rows).argmax())
    advice = "Name the column that indexes the measurements with within=."
    if (rows != usual).any():
        odd = [f"{quote(labels[i])} has {rows[i]}" for i in np.flatnonzero(rows != usual).tolist()]
        raise MisfitError(
            f"With no within factor, every subject in {subject.factor.name!r} needs the same "
            f"number of rows. Most have {usual}, but {listing(odd, quoted=False)}. {advice}"
        )
    if usual == 1:
        raise HDRMError(
            f"Every subject in {subject.factor.name!r} has a single row, so nothing is repeated. "
            f"{advice} For a wide table, use RepeatedMeasuresDesign(endog, groups)."
        )
    positions = np.argsort(subject.codes, kind="stable").reshape(-1, usual)
    refuse_hidden_index(others, positions, labels)
    return values[positions]


def _describe(within: list[Coded], cells: Ints) -> list[str]:
    indices = np.unravel_index(cells, [len(coded.factor) for coded in within])
    return [
        ", ".join(
            f"{coded.factor.name}={quote(coded.factor.levels[index[i]])}"
            for coded, index in zip(within, indices, strict=True)
        )
        for i in range(len(cells))
    ]


def _refuse_sparse(subject: Coded, within: list[Coded], cells: Ints | None, d: int) -> None:
    """No subject has every cell: say why."""
    refuse_own_times(subject, within)
    names = listing([coded.factor.name for coded in within])
    seen = np.unique(cells) if cells is not None else np.arange(0)
    if len(seen) < d:
        empty = np.setdiff1d(np.arange(min(d, len(seen) + 3)), seen)[:3]
        example = f" No subject has {'; '.join(_describe(within, empty))}." if len(seen) else ""
        raise MisfitError(
            f"The within factors {names} are not fully crossed: some cells are empty.{example} "
            "Keep the levels that are crossed, or merge the factors into one."
        )
    raise MisfitError(
        f"No subject has all {d:,} measurements of {names}. ",
        "Pass missing='keep' to use the values that each subject has.",
    )


def _aggregate(values: Floats, keys: Ints, function: Any) -> tuple[Floats, Ints]:
    try:
        merged = pd.Series(values, dtype=np.float64).groupby(keys).agg(function)
        numbers = merged.to_numpy(dtype=np.float64)
        if numbers.ndim != 1:
            raise TypeError("it gives several values")
    except (TypeError, ValueError, AttributeError) as error:
        raise HDRMError(
            f"aggregate_func must reduce a cell's values to one number, as 'mean' does: {error}"
        ) from error
    return numbers, merged.index.to_numpy()


def by_cell(
    values: Floats, subject: Coded, within: list[Coded], aggregate_func: Any, keep: bool
) -> tuple[Floats, Mask]:
    """The array of the subjects that have every cell, or with `keep` any, and their mask."""
    shape = [len(coded.factor) for coded in within]
    n, d = len(subject.factor), math.prod(shape)
    if n * d > 2**62:
        _refuse_sparse(subject, within, None, d)
    cells = within[0].codes
    for coded in within[1:]:
        cells = cells * len(coded.factor) + coded.codes
    keys = subject.codes * d
    keys += cells

    if n * d == len(keys):
        # As many rows as cells: a repeated cell would leave another one empty.
        grid = np.full(n * d, np.nan, dtype=values.dtype)
        grid[keys] = values
        if aggregate_func is None and not np.isnan(grid).any():
            return grid.reshape(n, *shape), np.ones(n, bool)

    if aggregate_func is not None:
        values, keys = _aggregate(values, keys, aggregate_func)
    elif len(repeated := _repeated(keys, n * d)):
        places = zip(repeated[:3] // d, _describe(within, repeated[:3] % d), strict=True)
        shown = "; ".join(f"subject {quote(subject.factor.levels[i])} at {at}" for i, at in places)
        raise MisfitError(
            f"More than one row falls in {count(len(repeated), 'cell')}, such as {shown}.",
            "If they are replicates of one measurement, pass aggregate_func='mean'.",
        )
    owners = keys // d
    complete = np.bincount(owners, minlength=n) == d
    if keep and not complete.all():
        if 4 * len(keys) < n * d:
            refuse_own_times(subject, within)
        if len(keys) < d or not np.bincount(cells, minlength=d).all():
            _refuse_sparse(subject, within, cells, d)
        require_memory(n * d, f"A table of {n:,} subjects by {d:,} measurements", "Bin the levels.")
        complete = np.bincount(owners, minlength=n) > 0
    if not complete.any():
        _refuse_sparse(subject, within, cells, d)
    kept = complete[owners]
    shift = (np.arange(n) - np.cumsum(complete) + 1) * d
    grid = np.full(int(complete.sum()) * d, np.nan, dtype=values.dtype)
    grid[(keys - shift[owners])[kept]] = values[kept]
    return grid.reshape(-1, *shape), complete


def _repeated(keys: Ints, n_cells: int) -> Ints:
    if n_cells <= 4 * len(keys):
        return np.flatnonzero(np.bincount(keys) > 1)
    distinct, times = np.unique(keys, return_counts=True)
    return np.asarray(distinct[times > 1])
