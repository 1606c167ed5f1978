"""Decide, once, whether a covariate is continuous or categorical.

A Categorical, an Enum and a bool are categorical, and a number is continuous. Text is categorical
unless it is plainly a measurement.
"""

from __future__ import annotations

import re
from enum import Enum, auto
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.columns import to_numbers
from hdrm._io.labels.factors import Coded, factorize
from hdrm._io.labels.reading import as_number
from hdrm._io.missing_codes import check_missing_codes
from hdrm._io.suspicions import check_categories, check_id_as_covariate
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats

# A covariate's values, in a type that patsy accepts, and the warnings about them.
Typed: TypeAlias = "tuple[Floats | pd.Categorical, list[Diagnostic]]"

_INFERRED_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")
_LEADING_ZERO = re.compile(r"\s*0\d")
# Up to this many different numbers in text are more often codes than measurements.
_FEW_LEVELS = 8
# Beyond this many, even numbers with leading zeros may be measurements of a fixed width.
_MANY_LEVELS = 20


class Use(Enum):
    """How a formula uses a column: as it is, as labels (`C(x)`, `x == 'a'`), or in arithmetic."""

    AS_STORED = auto()
    AS_LABELS = auto()
    AS_NUMBERS = auto()


def _continuous(name: Any, column: pd.Series, use: Use) -> Typed:
    values = np.asarray(to_numbers(name, column), np.float64)
    if use is Use.AS_LABELS:
        return values, []
    known = values[np.isfinite(values)]
    diagnostics = check_missing_codes(f"The covariate {quote(name)}", known[:, None])
    if (known == np.round(known)).all():
        as_codes = " If all its numbers are codes, as of sites, use C(...) or .astype('category')."
        diagnostics = [each.extended(after=as_codes) for each in diagnostics]
    return values, diagnostics + check_id_as_covariate(name, known)


def _categorical(coded: Coded, column: pd.Series) -> Typed:
    categories = pd.Index(coded.factor.levels.tolist(), dtype=object, tupleize_cols=False)
    is_ordered = bool(getattr(column.dtype, "ordered", False))
    values = pd.Categorical.from_codes(coded.codes.tolist(), categories, is_ordered)
    return values, check_categories(coded.factor)


class _Text(Enum):
    """What a column of text holds. The two uncertain kinds get a warning."""

    LABELS = auto()
    MEASUREMENT = auto()
    PROBABLY_CODES = auto()
    PROBABLY_MEASUREMENT = auto()


def _kind_of_text(coded: Coded) -> _Text:
    """Judge by how many of the levels are numbers, and whether those are whole or recur."""
    texts = [str(level) for level in coded.factor.levels]
    # Numbers with a decimal comma count, so that they are refused and not made categories.
    numbers = [as_number(text.replace(",", ".")) for text in texts]
    values = [number for number in numbers if number is not None]
    # Two levels give the same model as categories and as numbers.
    if len(texts) <= 2 or len(values) <= len(texts) / 2:
        return _Text.LABELS
    is_few = len(texts) <= _FEW_LEVELS
    n_alone = int((np.bincount(coded.codes[coded.codes >= 0]) == 1).sum())

    if any(not value.is_integer() for value in values):
        if is_few and any(as_number(text) is None for text in texts):
            return _Text.PROBABLY_CODES
        return _Text.PROBABLY_MEASUREMENT if is_few and not n_alone else _Text.MEASUREMENT
    if any(_LEADING_ZERO.match(text) for text in texts) and n_alone <= len(texts) / 2:
        return _Text.LABELS if len(texts) <= _MANY_LEVELS else _Text.PROBABLY_CODES
    # A subject alone in its category would be fitted exactly, which is refused.
    return _Text.PROBABLY_CODES if is_few or not n_alone else _Text.PROBABLY_MEASUREMENT


def _from_text(name: Any, column: pd.Series, use: Use) -> Typed:
    """Text as categories or as a measurement, with a warning if it could be either."""
    coded = factorize(str(name), column)
    levels = coded.factor.levels
    if use is Use.AS_NUMBERS and all(as_number(str(level)) is not None for level in levels):
        return _continuous(name, column, use)
    kind = _Text.LABELS if use is Use.AS_LABELS else _kind_of_text(coded)
    if kind in (_Text.LABELS, _Text.PROBABLY_CODES):
        values, diagnostics = _categorical(coded, column)
        reading = f"{len(levels):,} categories"
    else:
        values, diagnostics = _continuous(name, column, use)
        reading = "continuous, with one slope"
    if kind in (_Text.LABELS, _Text.MEASUREMENT):
        return values, diagnostics
    warning = data_warning(
        "numbers_as_text",
        f"The covariate {quote(name)} holds numbers as text ({listing(levels, 3)}), and was read "
        f"as {reading}. State its type with .astype('category') for codes, or with "
        "pandas.to_numeric for a measurement.",
    )
    return values, [warning, *diagnostics]


def _is_declared_categorical(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype == object:
        return any(isinstance(value, Enum) for value in column.dropna().iloc[:1])
    return column.dtype.kind == "b"


def typed_covariate(name: Any, column: pd.Series, use: Use) -> Typed:
    """Floats with NaN for what is missing, or a Categorical of the levels that occur."""
    if _is_declared_categorical(column):
        return _categorical(factorize(str(name), column), column)
    if column.dtype.kind in "mM":
        raise HDRMError(
            f"The covariate {quote(name)} holds dates or durations. Convert it to numbers, or to "
            "categories with .astype('category')."
        )
    if column.dtype.kind in "fiuc" or pd.api.types.infer_dtype(column) in _INFERRED_NUMBERS:
        return _continuous(name, column, use)
    return _from_text(name, column, use)
