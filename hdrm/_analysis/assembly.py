"""From a reader's table to complete subjects in non-empty groups."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._analysis.codes import missing_value_codes
from hdrm._ground.errors import HDRMError, count, listing, warn
from hdrm._ground.options import Ints, Mask
from hdrm._ground.resources import require_memory
from hdrm._labels.layout import Layout, cell_labels, full_factorial
from hdrm._products.measurements import Measurements
from hdrm._products.routes import Store
from hdrm._products.sample import Sample
from hdrm._products.sources import Source
from hdrm._readers.table import Table, infinite_values, refuse_covariate

# Arrays up to this size are copied, so that later edits by the caller cannot reach the design.
_COPY_BYTES = 8 * 2**20
_MANY_DROPPED = 0.2


def _group_codes(table: Table) -> Ints:
    codes = np.zeros(len(table.subjects), np.intp)
    unlabelled = np.zeros(len(codes), bool)
    for coded in table.between:
        codes = codes * len(coded.factor) + coded.codes
        unlabelled |= coded.codes < 0
    codes[unlabelled] = -1
    return codes


def _commonest_gap(table: Table) -> str:
    for coded in table.between:
        if coded.codes.max() < 0:
            return f"each has a missing label in {coded.factor.name!r}. Fill it in on every row"
    where = ""
    if Source(table.values).in_memory:
        gaps = np.isnan(table.values).sum(axis=0).ravel()
        worst = cell_labels(tuple(table.within))[gaps == gaps.max()]
        where = f", most often at {listing(worst)}" if gaps.any() else ""
    return f"each lacks a label or a value{where}. Leave out sparse measurements, or impute"


def _require_full_cells(table: Table, codes: Ints, dropped: int) -> int:
    factors = tuple(coded.factor for coded in table.between)
    a, kept = math.prod(map(len, factors)), codes[codes >= 0]
    names = listing([factor.name for factor in factors])
    if not len(kept):
        raise HDRMError(f"No subject is complete: {_commonest_gap(table)}.")
    if a > 100 * len(codes):
        empty = f"{a:,} cells for {count(len(kept), 'subject')}"
    elif (absent := np.bincount(kept, minlength=a) == 0).any():
        empty = f"no subject in {listing(cell_labels(factors)[absent])}"
    else:
        return a
    why = "".join(f" {cause}" for cause in table.causes)
    after = f" after {count(dropped, 'incomplete subject')} had to be dropped" if dropped else ""
    raise HDRMError(
        f"The groups of {names} have empty cells{after}: {empty}."
        + (why or " Leave out the levels concerned, or merge the factors into one column.")
    )


def _find_gaps(table: Table, data: Measurements) -> tuple[Mask, Mask]:
    """The rows with a missing value, and among them those that are empty altogether."""
    missing, infinite = data.count_nonfinite()
    if infinite.any():
        raise infinite_values(table.response, table.subjects[infinite > 0])
    blank = (missing == data.width) & table.blank_rows_are_padding
    for coded in table.between:
        blank &= coded.codes < 0
    return missing > 0, blank


def _dropped_note(table: Table, dropped: list[Any], kept: int) -> str:
    share = len(dropped) / (len(dropped) + kept)
    note = (
        f"Dropped {count(len(dropped), 'subject')} of {len(dropped) + kept:,} for missing values "
        f"or labels of {table.response!r}: {listing(dropped)}."
    )
    note += "".join(f" {cause}" for cause in table.causes if cause not in table.cautions)
    if share >= _MANY_DROPPED:
        note += (
            f" That is {share:.0%} of the subjects, enough to bias the result unless values are "
            "missing completely at random. Consider leaving out the sparse measurements instead."
        )
    return note


def _own_copy(table: Table) -> Any:
    values = table.values
    if table.private or not Source(values).in_memory or values.nbytes > _COPY_BYTES:
        return values
    return np.array(values, order="C")


def assemble(table: Table, missing: str) -> Sample:
    between = tuple(coded.factor for coded in table.between)
    names = [factor.name for factor in (*between, *table.within)]
    if len(set(names)) < len(names):
        raise HDRMError(f"Two factors share a name: {listing(names, 10)}. Rename one.")
    for caution in table.cautions:
        warn(caution)
    for coded in table.between:
        refuse_covariate(coded)

    values, codes = _own_copy(table), _group_codes(table)
    dropped = list(table.incomplete)
    a = _require_full_cells(table, codes, len(dropped))
    require_memory(
        (2 * a + 4) * math.prod(values.shape[1:]),
        f"Keeping the mean profiles of {count(a, 'group')}",
        "Average neighbouring measurements, or test them in several sets.",
    )
    data = Measurements(
        values, codes, a, eps=table.eps, is_shared=values is table.values and not table.private
    )
    if not data.finite or codes.min() < 0:
        gaps, blank = _find_gaps(table, data)
        codes = np.where(gaps, -1, codes)
        dropped += table.subjects[(codes < 0) & ~blank].tolist()
    if dropped and missing == "raise":
        raise HDRMError(
            f"{table.response!r} has missing values or labels for "
            f"{count(len(dropped), 'subject')}: {listing(dropped)}. Complete them, or pass "
            "missing='drop'."
        )
    if not data.finite:
        _require_full_cells(table, codes, len(dropped))
        data = Measurements(
            values, codes, a, eps=table.eps, is_shared=values is table.values and not table.private
        )
        if not data.finite:
            raise HDRMError(f"The values of {table.response!r} are too large to sum. Rescale them.")

    for caution in (doubts := missing_value_codes(data, table.response)):
        warn(caution)
    notes = table.cautions + doubts + table.notes
    if dropped:
        notes.append(_dropped_note(table, dropped, len(data.order)))
        warn(notes[-1])
    if table.by_position:
        notes.append("No within factor was given: each subject's rows were matched in row order.")
    layout = Layout(
        between,
        tuple(table.within),
        data.sizes,
        tuple(full_factorial(names) if table.terms is None else table.terms),
        table.response,
        table.by_position,
        table.dimensions,
        table.nesting,
    )
    return Sample(layout, Store(data), table.subjects[data.order], tuple(dropped), tuple(notes))
