"""Signs that a table holds more than its subjects' measurements. Each gives a warning."""

from __future__ import annotations

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import listing, quote
from hdrm._ground.options import Floats
from hdrm._labels.factors import Coded, Factor
from hdrm._labels.meaning import read_labels

_WHO = r"(subject|subj|sub|participant|patient|person|animal|mouse|rat|child|case|record|pt)s?"
_ID = re.compile(
    rf"({_WHO}|row)?[ ._-]?(id|no|nr|num|number|code)|{_WHO}|.*[ ._-]id|[sp]id|u?subjid|"
    r"index|level_\d|unnamed: \d+|row ?names|"
)
_SUBJECT_LABEL = re.compile(rf"({_WHO}|id)[ ._-]?\d+")
_TIME = re.compile(r"time|timepoint|times|visit|week|day|month|year|hour|date|frame|channel")
_MARGIN = re.compile(r"all|(grand )?(total|mean)|sum|average|avg|median|std|sem")
_NO_LABEL = re.compile(r"nan|<na>|#?n/a|null|\?|-99+")
_ATTRIBUTE = re.compile(r"age|sex|gender|group|arm|treatment|condition|site|cent(re|er)|bmi|dose")
# Stray columns stand at the edges of a table, and only those are looked at in a long one.
_EDGE = 8


def _is(pattern: re.Pattern[str], label: Any) -> bool:
    return isinstance(label, str) and bool(pattern.fullmatch(label.strip().casefold()))


def _whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def _counts_subjects(column: Floats, others: Floats) -> bool:
    """Whether a column numbers the rows, among measurements that look nothing like it."""
    if len(column) < 8 or not _whole(column) or len(np.unique(column)) < len(column):
        return False
    steps = np.diff(column)
    if (steps == 1).all():
        return True
    return not _whole(others[~np.isnan(others)]) and bool(
        np.ptp(column) == len(steps) or (steps > 0).all()
    )


def _is_margin(candidate: Floats, rest: Floats) -> bool:
    """Whether one row is the mean or the sum of the others, and varies."""
    if (
        len(rest) < 3
        or len(candidate) < 4
        or not np.ptp(candidate) > 1e-6 * np.abs(candidate).max()
    ):
        return False
    total, spread = rest.sum(axis=0), np.abs(rest - rest.mean(axis=0)).mean()
    return any(np.abs(total / n - candidate).max() < 1e-6 * spread for n in (1, len(rest)))


def _stray_columns(values: Floats, labels: pd.Index, between: list[Coded]) -> list[str]:
    d = len(labels)
    edges = sorted({*range(min(_EDGE, d)), *range(max(d - _EDGE, 0), d)})
    names = {j: labels[j] for j in edges} if labels.dtype.kind in "OU" else {}
    head = np.asarray(values[:1000, edges], dtype=np.float64)
    whole = (head == np.round(head)).all(axis=0)
    found = {j: "an id or a row number" for j, name in names.items() if _is(_ID, name)}
    for i in np.flatnonzero(whole).tolist() if d > 1 else ():
        column = head[:, i]
        if _counts_subjects(column, np.delete(head, i, axis=1)):
            found.setdefault(edges[i], "an id or a row number")
        for coded in between if not whole.all() else ():
            pairs = len(set(zip(column, coded.codes, strict=False)))
            if 1 < pairs == len(set(column)) == len(coded.factor) <= len(column) / 3:
                found.setdefault(edges[i], f"the codes of {coded.factor.name!r}")
    odd = {j: "a margin" for j, name in names.items() if _is(_MARGIN, name)}
    odd |= {j: "a property of the subject" for j, name in names.items() if _is(_ATTRIBUTE, name)}
    if odd and len(rest := labels.delete([*found, *odd])) > 2 and read_labels(rest[:50]):
        found = odd | found
    if d <= 1000 and _is_margin(head[:50, -1], np.asarray(values[:50, :-1], dtype=np.float64).T):
        found.setdefault(d - 1, "a margin")
    return [
        f"Column {quote(labels[j])} of endog looks like {what}, but counts as a measurement. If it "
        "is none, drop it, or make an id the index (set_index, or index_col= in read_csv)."
        for j, what in sorted(found.items())
    ]


def _long_table(values: Floats, labels: pd.Index) -> list[str]:
    n, d = values.shape
    if not 3 <= d <= _EDGE or n < 12:
        return []
    repeating = [j for j in range(d) if len(np.unique(values[:2000, j])) <= min(n, 2000) / 2]
    codes = {j: pd.factorize(values[:, j])[0] + 1 for j in repeating}
    for i, j in combinations(repeating, 2):
        sizes = sorted((codes[i].max(), codes[j].max()))
        crossed = sizes[0] > 1 and sizes[1] > 5 and n <= sizes[0] * sizes[1] <= 1.1 * n
        if crossed and len(np.unique(codes[i] * (n + 1) + codes[j])) == n:
            return [
                f"endog looks like a long table: columns {listing(labels[[i, j]])} number its "
                "rows, each of which counts as a subject. Use RepeatedMeasuresDesign.from_formula."
            ]
    return []


def _transposed(index: pd.Index, factor: Factor) -> list[str]:
    by_name = _is(_ID, factor.name) or all(
        _is(_SUBJECT_LABEL, label) for label in factor.levels[:20]
    )
    if not by_name and not (_is(_TIME, index.name) and not _is(_TIME, factor.name)):
        return []
    return [
        f"endog looks transposed: its columns ({factor.name!r}: {listing(factor.levels, 3)}) seem "
        "to be the subjects, but each row counts as one. If so, pass endog.T."
    ]


def _repeated_subjects(index: pd.Index, between: list[Coded]) -> list[str]:
    if index.nlevels > 1 and index.is_unique:
        ids = [name for name in index.names if _is(_ID, name)]
        index = index.get_level_values(str(ids[0])) if ids else index
    # Frames that were concatenated number their rows afresh, and an index may hold the groups.
    if index.is_unique or (index.name is None and index.dtype.kind in "iu"):
        return []
    if not _is(_ID, index.name) and any(index.nunique() <= len(coded.factor) for coded in between):
        return []
    name = "" if index.name is None else f" {index.name!r}"
    return [
        f"The index{name} of endog repeats {listing(index[index.duplicated()].unique())}, but each "
        "row counts as a subject of its own. If they are one subject under several conditions, "
        "unstack those into the columns; if ids restart in each group, use reset_index(drop=True)."
    ]


def _margin_row(values: Floats, index: pd.Index | None) -> list[str]:
    last = len(values) - 1 if index is None else index[-1]
    named = _is(_MARGIN, last[0] if isinstance(last, tuple) else last)
    block = (
        np.asarray(values[:, :_EDGE], dtype=np.float64) if len(values) <= 1000 else np.empty((1, 1))
    )
    if not named and not _is_margin(block[-1], block[:-1]):
        return []
    return [
        f"Row {quote(last)} of endog looks like a margin, but counts as a subject. If it is none, "
        "drop it."
    ]


def spelled_gaps(factor: Factor) -> list[str]:
    found = [label for label in factor.levels[:100] if _is(_NO_LABEL, str(label))]
    if not found:
        return []
    return [
        f"{factor.name!r} has the level {listing(found)}. If that stands for a missing label, "
        "replace it by NaN."
    ]


def names_ids(name: Any) -> bool:
    """Whether a column's name is one that ids and row numbers usually have."""
    return _is(_ID, name)


def id_as_covariate(name: Any, values: Floats) -> list[str]:
    """A warning if a column that numbers the subjects was passed along with the covariates."""
    if not _is(_ID, name) or len(np.unique(values)) < len(values) or not _whole(values):
        return []
    return [
        f"The covariate {quote(name)} looks like an id or a row number, but gets a slope. Make an "
        "id the index (set_index, or index_col= in read_csv), which matches the subjects by it."
    ]


def long_cautions(subject: Factor, within: list[Factor]) -> list[str]:
    """Margins that were melted along with a table."""
    cautions = []
    for factor in (subject, *within):
        labels = (
            factor.levels
            if factor.levels.dtype.kind in "OU" and len(factor) <= 10_000
            else factor.levels[:0]
        )
        margins = [label for label in labels if _is(_MARGIN, label)]
        # Among words, "total" or "mean" may well be a measurement.
        if (
            margins
            and len(labels) > len(margins) + 2
            and (factor is subject or read_labels(labels.drop(margins)))
        ):
            cautions.append(
                f"The level {listing(margins)} of {factor.name!r} looks like a margin, but counts "
                "as data. If it is none, drop its rows."
            )
    return cautions


def wide_cautions(
    values: Any, index: pd.Index | None, factors: list[Factor], between: list[Coded]
) -> list[str]:
    cautions = [] if index is None else _repeated_subjects(index, between)
    if len(factors) > 1 or not isinstance(values, np.ndarray):
        return cautions
    labels = factors[0].levels
    with np.errstate(all="ignore"):
        cautions += _long_table(values, labels) or _stray_columns(values, labels, between)
        cautions += _margin_row(values, index)
    return cautions + ([] if index is None else _transposed(index, factors[0]))
