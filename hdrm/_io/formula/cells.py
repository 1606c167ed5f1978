"""Place the rows of a long table in the cells of their subject and their within factors.

A row's *cell* numbers its combination of within levels, first factor slowest. Its *key* is its
place in the flattened array (subjects, cells).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hdrm._io.formula.crossover import refuse_crossover
from hdrm._io.formula.diagnosis import MisfitError
from hdrm._io.formula.own_times import refuse_own_times
from hdrm._io.labels.factors import Coded, Factor
from hdrm._utils.arrays import require_memory
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing, quote
from hdrm._utils.options import Floats, Ints, Mask

# Beyond this, a key could overflow 64 bits.
_MOST_KEYS = 2**62
# A table is sparse if it has more than this many places for each of its rows.
_SPARSE = 4
# Up to this share of empty cells, the factors count as crossed. The design leaves those cells out.
_FEW_EMPTY = 0.1
_N_EXAMPLES = 3


@dataclass(frozen=True, eq=False)
class CellArray:
    """`values` is (included subjects, one axis per factor in `axes`).

    `included` has an entry for every subject of the table.
    """

    values: Floats
    included: Mask
    axes: list[Factor]
    diagnostics: list[Diagnostic]


def by_cell(
    values: Floats, subject: Coded, within: list[Coded], aggregate_func: Any, missing: str
) -> CellArray:
    """Arrange the rows by their within cell. A NaN row and an absent one count alike."""
    is_usable = ~np.isnan(values)
    has_unlabelled_value = np.zeros(len(subject.factor), bool)
    for coded in within:
        if coded.codes.min() < 0:
            has_unlabelled_value[subject.codes[is_usable & (coded.codes < 0)]] = True
            is_usable &= coded.codes >= 0

    diagnostics = []
    if not is_usable.all():
        if not is_usable.any():
            raise HDRMError("No row has both a value and a label for every within factor.")
        values = values[is_usable]
        # Unlike `take`, this keeps the subjects that are left without a row.
        subject = Coded(subject.factor, subject.codes[is_usable])
        remaining = [coded.take(is_usable) for coded in within]
        for before, after in zip(within, remaining, strict=True):
            diagnostics += _check_lost_levels(before.factor, after.factor, missing)
        within = remaining

    array, included = _fill(values, subject, within, aggregate_func, missing)
    if missing != "keep":
        # The first pass over the data then finds these subjects incomplete.
        array[has_unlabelled_value[included]] = np.nan
    elif has_unlabelled_value.any():
        message = (
            f"Left out rows of {listing(subject.factor.levels[has_unlabelled_value])} that have a "
            "value but no label for a within factor."
        )
        diagnostics.append(data_warning("unlabelled_rows", message))
    axes = [coded.factor for coded in within]
    return CellArray(array.reshape(-1, *map(len, axes)), included, axes, diagnostics)


def _check_lost_levels(before: Factor, after: Factor, missing: str) -> list[Diagnostic]:
    """A warning, or an error, if some levels occur only in rows without a value."""
    lost = before.levels[~before.levels.isin(after.levels)]
    if not len(lost):
        return []
    problem = f"No subject has a value at {before.name!r} {listing(lost)}"
    if missing == "raise":
        raise HDRMError(f"{problem}. Remove those rows, or pass missing='drop'.")
    return [data_warning("measurements_left_out", f"{problem}; the other levels are used.")]


def _n_cells(within: list[Coded]) -> int:
    return math.prod(len(coded.factor) for coded in within)


def _fill(
    values: Floats, subject: Coded, within: list[Coded], aggregate_func: Any, missing: str
) -> tuple[Floats, Mask]:
    """The array (included subjects, cells), and the mask of those subjects.

    They are the ones that have every cell, or with ``missing="keep"`` any. No row may lack a value
    or a label.
    """
    n_subjects, n_cells = len(subject.factor), _n_cells(within)
    n_keys = n_subjects * n_cells
    if n_keys > _MOST_KEYS:
        _refuse_sparse(subject, within, cells=np.arange(0))
    cells = within[0].codes
    for coded in within[1:]:
        cells = cells * len(coded.factor) + coded.codes
    keys = subject.codes * n_cells
    keys += cells

    if aggregate_func is None and len(keys) == n_keys:
        # With one row per key, a complete array also proves that no key is repeated.
        array = _scattered(values, keys, n_subjects, n_cells)
        if not np.isnan(array).any():
            return array, np.ones(n_subjects, bool)

    if aggregate_func is None:
        _refuse_repeats(keys, subject, within)
    else:
        values, keys = aggregate(values, keys, aggregate_func)
    owners = keys // n_cells
    cells_per_subject = np.bincount(owners, minlength=n_subjects)
    included = cells_per_subject == n_cells
    if missing == "keep" and not included.all():
        _require_common_cells(subject, within, cells, n_filled=len(keys))
        included = cells_per_subject > 0
    if not included.any():
        _refuse_sparse(subject, within, cells)

    # Each subject moves up by one row for every subject before it that is left out.
    shifts = np.cumsum(~included) * n_cells
    is_kept = included[owners]
    keys = (keys - shifts[owners])[is_kept]
    return _scattered(values[is_kept], keys, int(included.sum()), n_cells), included


def _scattered(values: Floats, keys: Ints, n_subjects: int, n_cells: int) -> Floats:
    """(subjects, cells), with each value at its key and NaN elsewhere."""
    flat = np.full(n_subjects * n_cells, np.nan, dtype=values.dtype)
    flat[keys] = values
    return flat.reshape(n_subjects, n_cells)


def aggregate(values: Floats, keys: Ints, function: Any) -> tuple[Floats, Ints]:
    """One value for each distinct key, and those keys."""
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


def _describe(within: list[Coded], cell: int) -> str:
    """A cell as "side='left', time=3"."""
    factors = [coded.factor for coded in within]
    positions = np.unravel_index(cell, [len(factor) for factor in factors])
    return ", ".join(
        f"{factor.name}={quote(factor.levels[int(position)])}"
        for factor, position in zip(factors, positions, strict=True)
    )


def _repeated(keys: Ints, n_keys: int) -> Ints:
    """The keys that occur more than once, out of `n_keys` possible ones."""
    # Counting is quicker than sorting, but needs a counter for every possible key.
    if n_keys <= _SPARSE * len(keys):
        return np.flatnonzero(np.bincount(keys) > 1)
    distinct, counts = np.unique(keys, return_counts=True)
    return np.asarray(distinct[counts > 1])


def _refuse_repeats(keys: Ints, subject: Coded, within: list[Coded]) -> None:
    n_cells = _n_cells(within)
    repeated = _repeated(keys, len(subject.factor) * n_cells)
    if not len(repeated):
        return
    examples = []
    for key in repeated[:_N_EXAMPLES].tolist():
        owner, cell = divmod(key, n_cells)
        label = quote(subject.factor.levels[owner])
        examples.append(f"subject {label} at {_describe(within, cell)}")
    raise MisfitError(
        f"More than one row falls in {count(len(repeated), 'cell')}, such as "
        f"{'; '.join(examples)}.",
        "If they are replicates of one measurement, pass aggregate_func='mean'.",
    )


def _require_common_cells(subject: Coded, within: list[Coded], cells: Ints, n_filled: int) -> None:
    """Raise if values are missing because subjects have their own times, or cells are empty."""
    n_subjects, n_cells = len(subject.factor), _n_cells(within)
    if _SPARSE * n_filled < n_subjects * n_cells:
        refuse_own_times(subject, within)
    refuse_crossover(subject, within)
    n_needed = (1 - _FEW_EMPTY) * n_cells
    # The first condition avoids allocating a counter for each of very many cells.
    if n_filled < n_needed or np.count_nonzero(np.bincount(cells)) < n_needed:
        _refuse_sparse(subject, within, cells)
    require_memory(
        n_subjects * n_cells,
        f"A table of {n_subjects:,} subjects by {n_cells:,} measurements",
        "Bin the levels.",
    )


def _refuse_sparse(subject: Coded, within: list[Coded], cells: Ints) -> NoReturn:
    """No subject has every cell: say why. `cells` is empty if there are too many to number."""
    refuse_own_times(subject, within)
    refuse_crossover(subject, within)
    n_cells = _n_cells(within)
    names = listing([coded.factor.name for coded in within])
    seen = np.unique(cells)
    # The first few empty cells must be among these, however many cells there are.
    candidates = np.arange(min(n_cells, len(seen) + _N_EXAMPLES))
    example = ""
    if 0 < len(seen) < n_cells:
        empty = np.setdiff1d(candidates, seen)[:_N_EXAMPLES]
        example = f" No subject has {'; '.join(_describe(within, cell) for cell in empty)}."
    if len(seen) >= (1 - _FEW_EMPTY) * n_cells:
        raise MisfitError(
            f"No subject has all {n_cells:,} measurements of {names}.{example}",
            "Pass missing='keep' to use the values that each subject has, or missing='mar' if they "
            "dropped out. Either leaves out any measurement that too few subjects have.",
            lacks_values=2 * len(cells) > len(subject.factor) * n_cells,
        )
    raise MisfitError(
        f"The within factors {names} are not fully crossed: some cells are empty.{example} "
        "Keep the levels that are crossed, or merge the factors into one."
    )
