"""Warn if a table seems to hold ids, margins or other things that are not measurements."""

from __future__ import annotations

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.endog import Endog
from hdrm._io.labels.factors import Coded, Factor, check_similar_labels
from hdrm._io.labels.meaning import read_labels
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Ints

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

# Stray columns stand at the edges of a table, so only this many are looked at on either side.
_EDGE = 8
# These bound the work on a large table, whose first rows or labels show as much as all would.
_ROWS_FOR_IDS = 1000
_ROWS_FOR_MARGIN = 50
_ROWS_FOR_REPEATS = 2000
_LABELS_FOR_MEANING = 50
_LABELS_FOR_SUBJECTS = 20
_LABELS_FOR_MISSING = 100
# Margins are only looked for up to this many rows or columns, and up to this many labels.
_MOST_SUMMED = 1000
_MOST_LABELS = 10_000
# A margin that went through a file or single precision agrees with its sum to about this share.
_ROUNDING = 1e-6

_AN_ID = "an id or a row number"
_A_MARGIN = "a margin"


def _is(pattern: re.Pattern[str], label: Any) -> bool:
    return isinstance(label, str) and bool(pattern.fullmatch(label.strip().casefold()))


def _first(labels: pd.Index, n: int) -> list[Any]:
    """Up to `n` labels. To slice an Index, or to iterate over one, is slower than to list it."""
    return (labels if len(labels) <= n else labels[:n]).tolist()


def _are_whole(values: Floats) -> bool:
    return bool((values == np.rint(values)).all())


def _numbers_the_rows(block: Floats, i: int) -> bool:
    """Whether column `i`, of whole numbers, looks like a row number or an id."""
    column = block[:, i]
    # A few whole measurements may be distinct and rise by chance.
    if len(column) < 8 or len(np.unique(column)) < len(column):
        return False
    steps = np.diff(column)
    if (steps == 1).all():
        return True
    others = np.delete(block, i, axis=1)
    if _are_whole(others[~np.isnan(others)]):
        return False
    is_shuffled_count = np.ptp(column) == len(steps)
    return bool(is_shuffled_count or (steps > 0).all())


def _repeats_groups(column: Floats, coded: Coded) -> bool:
    """Whether a column has one value for each level, with three rows to a level on average."""
    n_levels = len(coded.factor)
    if not 1 < n_levels <= len(column) / 3 or len(set(column.tolist())) != n_levels:
        return False
    pairs = zip(column.tolist(), coded.codes[: len(column)].tolist(), strict=True)
    return len(set(pairs)) == n_levels


def _is_margin(candidate: Floats, rest: Floats) -> bool:
    """Whether the row `candidate` is the mean or the sum of the rows of `rest`, and varies."""
    # With fewer rows or entries, it could be so by chance.
    if len(rest) < 3 or len(candidate) < 4:
        return False
    total = rest.sum(axis=0)
    mean = total / len(rest)
    tolerance = _ROUNDING * np.abs(rest - mean).sum() / rest.size
    if not any(np.abs(margin - candidate).max() < tolerance for margin in (total, mean)):
        return False
    # A constant can match for other reasons, as zeros do beside centred values.
    return bool(np.ptp(candidate) > _ROUNDING * np.abs(candidate).max())


def _strays_by_value(head: Floats, edges: list[int], between: list[Coded]) -> dict[int, str]:
    """The columns that hold ids or the groups' codes. `head` is (first rows, `edges`)."""
    strays: dict[int, str] = {}
    if len(edges) == 1:
        return strays
    is_whole = (head == np.rint(head)).all(axis=0)
    for i in np.flatnonzero(is_whole).tolist():
        if _numbers_the_rows(head, i):
            strays[edges[i]] = _AN_ID
        elif not is_whole.all():
            for coded in between:
                if _repeats_groups(head[:, i], coded):
                    strays.setdefault(edges[i], f"the codes of {coded.factor.name!r}")
    return strays


def _with_strays_by_name(
    strays: dict[int, str], labels: pd.Index, edges: list[int]
) -> dict[int, str]:
    """`strays`, with the columns whose names are those of ids, margins or attributes."""
    ids, uncertain = {}, {}
    for j in edges:
        name = labels[j]
        if _is(_ID, name):
            ids[j] = _AN_ID
        elif _is(_MARGIN, name):
            uncertain[j] = _A_MARGIN
        elif _is(_ATTRIBUTE, name):
            uncertain[j] = "a property of the subject"
    strays = strays | ids
    if not uncertain:
        return strays
    # Among words, "total" or "age" may well be a measurement. Among times it is not.
    rest = labels.delete([*strays, *uncertain])
    if len(rest) > 2 and read_labels(rest[:_LABELS_FOR_MEANING]):
        return uncertain | strays
    return strays


def _margin(what: str, role: str) -> Diagnostic:
    message = f"{what} looks like a margin, but counts as {role}. If it is a margin, drop it."
    return data_warning("margin", message)


def _column_warning(label: Any, what: str) -> Diagnostic:
    column = f"Column {quote(label)} of endog"
    if what == _A_MARGIN:
        return _margin(column, "a measurement")
    return data_warning(
        "extra_column",
        f"{column} looks like {what}, but counts as a measurement. If it is not a measurement, "
        "drop it, or make an id the index (set_index, or index_col= in read_csv).",
    )


def _check_columns(values: Floats, labels: pd.Index, between: list[Coded]) -> list[Diagnostic]:
    """A warning for each column of (subjects, columns) that seems not to be a measurement."""
    n_columns = len(labels)
    edges = sorted({*range(n_columns)[:_EDGE], *range(n_columns)[-_EDGE:]})
    head = np.asarray(values[:_ROWS_FOR_IDS, edges], dtype=np.float64)
    # Each maps the position of a column to what it looks like.
    strays = _strays_by_value(head, edges, between)
    if labels.dtype.kind in "OU":
        strays = _with_strays_by_name(strays, labels, edges)
    if n_columns <= _MOST_SUMMED:
        columns = np.asarray(values[:_ROWS_FOR_MARGIN], dtype=np.float64).T
        if _is_margin(columns[-1], columns[:-1]):
            strays.setdefault(n_columns - 1, _A_MARGIN)
    return [_column_warning(labels[j], what) for j, what in sorted(strays.items())]


def _index_the_rows(first: Ints, second: Ints) -> bool:
    """Whether two columns' codes, from 1 on, tell all rows apart and are nearly fully crossed."""
    n_rows = len(first)
    fewer, more = sorted((first.max(), second.max()))
    # Ratings of up to five points could fill a small grid by chance. A tenth of it may be empty.
    is_grid = fewer > 1 and more > 5 and n_rows <= fewer * more <= 1.1 * n_rows
    return bool(is_grid and len(np.unique(first * (n_rows + 1) + second)) == n_rows)


def _check_long_format(values: Floats, labels: pd.Index) -> list[Diagnostic]:
    """A warning if two columns look like the subject and the time of a long table."""
    n_rows, n_columns = values.shape
    # Such a table has a third column for the values, and the smallest grid is 2 by 6.
    if not 3 <= n_columns <= _EDGE or n_rows < 12:
        return []
    head = values[:_ROWS_FOR_REPEATS]
    repeating = [j for j in range(n_columns) if len(np.unique(head[:, j])) <= len(head) / 2]
    codes = {j: pd.factorize(values[:, j])[0] + 1 for j in repeating}
    for i, j in combinations(repeating, 2):
        if _index_the_rows(codes[i], codes[j]):
            message = (
                f"endog looks like a long table: columns {listing(labels[[i, j]])} number its "
                "rows, each of which counts as a subject. Use RepeatedMeasuresDesign.from_formula."
            )
            return [data_warning("long_format", message)]
    return []


def _check_transposed(index: pd.Index, factor: Factor) -> list[Diagnostic]:
    """A warning if the columns are named like subjects, or the rows like times."""
    labels = _first(factor.levels, _LABELS_FOR_SUBJECTS)
    columns_are_ids = _is(_ID, factor.name) or all(_is(_SUBJECT_LABEL, label) for label in labels)
    rows_are_times = _is(_TIME, index.name) and not _is(_TIME, factor.name)
    if not columns_are_ids and not rows_are_times:
        return []
    message = (
        f"endog looks transposed: its columns ({factor.name!r}: {listing(factor.levels, 3)}) seem "
        "to be the subjects, but each row counts as one. If so, pass endog.T."
    )
    return [data_warning("transposed", message)]


def repeated_ids(index: pd.Index, between: list[Coded]) -> pd.Index | None:
    """The index, or its level of ids, if that seems to name some subject more than once."""
    if index.nlevels > 1 and index.is_unique:
        ids = [name for name in index.names if _is(_ID, name)]
        index = index.get_level_values(str(ids[0])) if ids else index
    # Frames that were concatenated number their rows afresh, and an index may hold the groups.
    if index.is_unique or (index.name is None and index.dtype.kind in "iu"):
        return None
    if not _is(_ID, index.name) and any(index.nunique() <= len(coded.factor) for coded in between):
        return None
    return index


def _check_margin_row(values: Floats, index: pd.Index | None) -> list[Diagnostic]:
    """A warning if the last row is named like a margin, or is the others' mean or sum."""
    last = len(values) - 1 if index is None else index[-1]
    is_margin = _is(_MARGIN, last[0] if isinstance(last, tuple) else last)
    if not is_margin and len(values) <= _MOST_SUMMED:
        block = np.asarray(values[:, :_EDGE], dtype=np.float64)
        is_margin = _is_margin(block[-1], block[:-1])
    return [_margin(f"Row {quote(last)} of endog", "a subject")] if is_margin else []


def check_categories(factor: Factor) -> list[Diagnostic]:
    """Warnings about labels that seem misspelled, or that seem to mean missing, as "n/a" does."""
    diagnostics = check_similar_labels(factor)
    labels = _first(factor.levels, _LABELS_FOR_MISSING)
    if missing := [label for label in labels if _is(_NO_LABEL, str(label))]:
        message = (
            f"{factor.name!r} has the level {listing(missing)}. If that stands for a missing "
            "label, replace it by NaN."
        )
        diagnostics.append(data_warning("missing_value_code", message))
    return diagnostics


def names_ids(name: Any) -> bool:
    return _is(_ID, name)


def check_id_as_covariate(name: Any, values: Floats) -> list[Diagnostic]:
    """A warning if a column that numbers the subjects was passed along with the covariates."""
    if not _is(_ID, name) or len(np.unique(values)) < len(values) or not _are_whole(values):
        return []
    message = (
        f"The covariate {quote(name)} looks like an id or a row number, but gets a slope. Make an "
        "id the index (set_index, or index_col= in read_csv), which matches the subjects by it."
    )
    return [data_warning("id_as_covariate", message)]


def check_margin_levels(subject: Factor, within: list[Factor]) -> list[Diagnostic]:
    """Warnings about margins that were melted along with a table."""
    diagnostics = []
    for factor in (subject, *within):
        labels = factor.levels
        if labels.dtype.kind not in "OU" or len(labels) > _MOST_LABELS:
            continue
        margins = [label for label in labels.tolist() if _is(_MARGIN, label)]
        if not margins or len(labels) - len(margins) <= 2:
            continue
        # Among words, "total" or "mean" may well be a measurement.
        if factor is subject or read_labels(labels.drop(margins)):
            diagnostics.append(_margin(f"The level {listing(margins)} of {factor.name!r}", "data"))
    return diagnostics


def check_wide_table(endog: Endog, between: list[Coded]) -> list[Diagnostic]:
    """Warnings about a wide table. Its values are checked only if they are a matrix in memory."""
    values, index, factors = endog.values, endog.index, endog.factors
    diagnostics: list[Diagnostic] = []
    if len(factors) > 1:
        return [each for factor in factors for each in check_similar_labels(factor)]
    if not isinstance(values, np.ndarray):
        return diagnostics
    labels = factors[0].levels
    with np.errstate(all="ignore"):
        diagnostics += _check_long_format(values, labels) or _check_columns(values, labels, between)
        diagnostics += _check_margin_row(values, index)
    if index is not None:
        diagnostics += _check_transposed(index, factors[0])
    return diagnostics
