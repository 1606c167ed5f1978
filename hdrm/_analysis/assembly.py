"""From a reader's table to the subjects that can be used, in non-empty groups."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._analysis.adjustment import covariate_columns
from hdrm._analysis.codes import missing_value_codes
from hdrm._analysis.copies import measurements_among_covariates, repeated_subjects
from hdrm._analysis.keeping import gap_notes, informative_drop_out, sample_from
from hdrm._ground.arrays import in_memory
from hdrm._ground.errors import HDRMError, count, listing, warn
from hdrm._ground.options import Ints, Mask
from hdrm._ground.resources import require_memory
from hdrm._labels.layout import Covariate, Layout, cell_labels, full_factorial
from hdrm._products.measurements import Measurements
from hdrm._products.routes import Store
from hdrm._products.sample import Sample
from hdrm._products.sources import Source
from hdrm._readers.table import Table, infinite_values

# Arrays up to this size are copied, so that later edits by the caller cannot reach the design.
_COPY_BYTES = 8 * 2**20
_MANY_DROPPED = 0.2
_KEEP = "Pass missing='keep' to use the values that such subjects have."


def _commonest_gap(table: Table) -> str:
    for coded in table.subjects.groups:
        if coded.codes.max() < 0:
            return f"each has a missing label in {coded.factor.name!r}. Fill it in on every row"
    if table.subjects.covariates and table.subjects.covariates.missing.all():
        return "each lacks a covariate"
    where = ""
    if Source(table.values).in_memory:
        gaps = np.isnan(table.values).sum(axis=0).ravel()
        worst = cell_labels(tuple(table.within))[gaps == gaps.max()]
        where = f", most often at {listing(worst)}" if gaps.any() else ""
    return (
        f"each lacks a label or a value{where}. Pass missing='keep', or leave out the sparse "
        "measurements"
    )


def _require_full_cells(table: Table, codes: Ints, dropped: int, could_keep: bool) -> int:
    factors = table.subjects.factors
    a, kept = table.subjects.n_groups, codes[codes >= 0]
    names = listing([factor.name for factor in factors])
    if not len(kept):
        raise HDRMError(f"No subject is complete: {_commonest_gap(table)}.")
    if a > 100 * len(codes):
        empty = f"{a:,} cells for {count(len(kept), 'subject')}"
    elif (absent := np.bincount(kept, minlength=a) == 0).any():
        empty = f"no subject in {listing(cell_labels(factors)[absent])}"
    else:
        return a
    why = "".join(f" {cause}" for cause in table.causes + table.empty_cell_causes)
    after = f" after {count(dropped, 'incomplete subject')} had to be dropped" if dropped else ""
    raise HDRMError(
        f"The groups of {names} have empty cells{after}: {empty}."
        + (why or " Leave out the levels concerned, or merge the factors into one column.")
        + f" {_KEEP} That cannot help where a whole group lacks a measurement."
        * (could_keep and not why)
    )


def _count_gaps(table: Table, data: Measurements) -> tuple[Ints, Mask]:
    """Each row's missing values, and the rows that are empty altogether."""
    missing, infinite = data.count_nonfinite()
    if infinite.any():
        raise infinite_values(table.response, table.subjects.ids[infinite > 0])
    blank = (missing == data.width) & table.blank_rows_are_padding
    for coded in table.subjects.groups:
        blank &= coded.codes < 0
    return missing, blank


def _dropped_note(table: Table, dropped: list[Any], kept: int, could_keep: bool) -> str:
    share = len(dropped) / (len(dropped) + kept)
    what = (
        "missing values, labels or covariates"
        if table.subjects.covariates
        else "missing values or labels"
    )
    note = (
        f"Dropped {count(len(dropped), 'subject')} of {len(dropped) + kept:,} for {what} of "
        f"{table.response!r}: {listing(dropped)}."
    )
    note += "".join(f" {cause}" for cause in table.causes if cause not in table.cautions)
    if share >= _MANY_DROPPED:
        note += (
            f" That is {share:.0%} of the subjects, enough to bias the result unless values are "
            "missing completely at random."
        )
    return note + f" {_KEEP}" * could_keep


def _own_copy(table: Table) -> Any:
    values = table.values
    if table.private or not Source(values).in_memory or values.nbytes > _COPY_BYTES:
        return values
    return np.array(values, order="C")


def _layout(table: Table, sizes: Ints, covariates: tuple[Covariate, ...]) -> Layout:
    between = table.subjects.factors
    names = [factor.name for factor in (*between, *table.within)]
    terms = tuple(full_factorial(names) if table.terms is None else table.terms)
    every = names + [covariate.factor.name for covariate in covariates]
    if len(set(every)) < len(every):
        raise HDRMError(
            f"Two factors or covariates share a name: {listing(every, 10)}. Rename one."
        )
    return Layout(
        between,
        tuple(table.within),
        sizes,
        terms,
        table.response,
        table.by_position,
        table.dimensions,
        table.nesting,
        covariates,
    )


def _measure(table: Table, values: Any, codes: Ints, a: int) -> tuple[Measurements, Layout]:
    terms: tuple[Covariate, ...] = ()
    columns, sizes = None, np.bincount(codes[codes >= 0], minlength=a)
    if table.subjects.covariates:
        rows = np.argsort(codes, kind="stable")[len(codes) - sizes.sum() :]
        columns, terms = covariate_columns(
            table.subjects.covariates, rows, sizes, table.subjects.ids[rows]
        )
    layout, shared = _layout(table, sizes, terms), values is table.values and not table.private
    return Measurements(values, codes, a, columns, eps=table.eps, is_shared=shared), layout


def _with_gaps(table: Table, data: Measurements, layout: Layout) -> Sample:
    require_memory(
        (3.5 + (not data.source.in_memory)) * len(data.codes) * data.width,
        "missing='keep', which holds all the data at once,",
        "Average neighbouring measurements, or pass missing='drop', which reads the data in "
        "blocks.",
    )
    values = (
        in_memory(data.source.array)
        .reshape(len(data.codes), -1)[data.order]
        .astype(np.float64, copy=False)
    )
    why = "".join(f" {cause}" for cause in table.causes)
    return sample_from(
        values, layout, data.model, table.subjects.ids[data.order], data.input_eps, why
    )


def assemble(table: Table, missing: str) -> Sample:
    cautions = list(dict.fromkeys(table.cautions + table.subjects.cautions))
    for caution in cautions:
        warn(caution)
    table.subjects.refuse_continuous_groups()
    if table.subjects.covariates and table.dimensions:
        raise HDRMError(
            "Covariates have slopes common to the groups, which is undefined for groups with "
            "different numbers of measurements."
        )

    values, codes, keep = _own_copy(table), table.subjects.group_codes(), missing == "keep"
    dropped, could_keep = list(table.incomplete), table.has_partial and not keep
    a = _require_full_cells(table, codes, len(dropped), could_keep)
    require_memory(
        (2 * a + 4) * math.prod(values.shape[1:]),
        f"Keeping the mean profiles of {count(a, 'group')}",
        "Average neighbouring measurements, or test them in several sets.",
    )
    data, layout = _measure(table, values, codes, a)
    labelled, has_gaps = codes >= 0, False
    if not data.finite or not labelled.all():
        gaps, blank = _count_gaps(table, data)
        codes = np.where(gaps >= (data.width if keep else 1), -1, codes)
        dropped += table.subjects.ids[(codes < 0) & ~blank].tolist()
        partial = bool((labelled & (gaps > 0) & (gaps < data.width)).any())
        has_gaps, could_keep = partial and keep, could_keep or (partial and not keep)
    if dropped and missing == "raise":
        raise HDRMError(
            f"{table.response!r} has missing values or labels for "
            f"{count(len(dropped), 'subject')}: {listing(dropped)}. Complete them, or pass "
            + ("missing='drop' or missing='keep'." if could_keep else "missing='drop'.")
        )
    if (labelled & (codes < 0)).any():
        _require_full_cells(table, codes, len(dropped), could_keep)
        data, layout = _measure(table, values, codes, a)
    if not data.finite and not has_gaps:
        raise HDRMError(f"The values of {table.response!r} are too large to sum. Rescale them.")

    sample = (
        _with_gaps(table, data, layout)
        if has_gaps
        else Sample(layout, Store(data), table.subjects.ids[data.order])
    )
    doubts = missing_value_codes(sample) + repeated_subjects(sample)
    doubts += measurements_among_covariates(sample)
    if sample.gaps is not None:
        doubts += informative_drop_out(sample, sample.gaps)
    if dropped:
        doubts.append(_dropped_note(table, dropped, len(data.order), could_keep))
    for doubt in doubts:
        warn(doubt)
    notes = gap_notes(sample.layout) + cautions + doubts + table.notes
    if table.by_position:
        notes.append("No within factor was given: each subject's rows were matched in row order.")
    return replace(sample, dropped=tuple(dropped), notes=tuple(notes))
