"""Decide, once, whether a covariate is continuous or categorical.

A Categorical, an Enum and a bool are categorical, and a number is continuous. Text is categorical
unless it is plainly a measurement.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing, quote
from hdrm._ground.options import Floats
from hdrm._labels.factors import Coded, factorize, is_dictionary, lookalike_labels
from hdrm._labels.reading import as_number
from hdrm._readers.columns import to_numbers
from hdrm._readers.missing_codes import missing_code_cautions
from hdrm._readers.suspicions import id_as_covariate, spelled_gaps

_INFERRED_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")
_LEADING_ZERO = re.compile(r"\s*0\d")
# Up to this many different numbers in text are more often codes than measurements.
_FEW_LEVELS = 8


class Use(Enum):
    """What a formula does with a column: nothing, wrap or compare it, or compute with it."""

    AS_STORED = auto()
    AS_LABELS = auto()
    AS_NUMBERS = auto()


@dataclass(frozen=True, eq=False)
class Typed:
    """A covariate's values, as patsy can take them, and the warnings about them."""

    values: Floats | pd.Categorical
    cautions: list[str]


def _continuous(name: Any, column: pd.Series, use: Use) -> Typed:
    values = np.asarray(to_numbers(name, column), np.float64)
    if use is Use.AS_LABELS:
        return Typed(values, [])
    known = values[np.isfinite(values)]
    cautions = missing_code_cautions(f"The covariate {quote(name)}", known[:, None])
    return Typed(values, cautions + id_as_covariate(name, known))


def _categorical(coded: Coded, column: pd.Series) -> Typed:
    categories = pd.Index(coded.factor.levels.tolist(), dtype=object, tupleize_cols=False)
    is_ordered = bool(getattr(column.dtype, "ordered", False))
    values = pd.Categorical.from_codes(coded.codes.tolist(), categories, is_ordered)
    return Typed(values, lookalike_labels(coded.factor) + spelled_gaps(coded.factor))


def _either_way(name: Any, coded: Coded, reading: str) -> str:
    return (
        f"The covariate {quote(name)} holds numbers as text ({listing(coded.factor.levels, 3)}), "
        f"and was read as {reading}. State its type with .astype('category') for codes, or with "
        "pandas.to_numeric for a measurement."
    )


def _from_text(name: Any, column: pd.Series, coded: Coded, use: Use) -> Typed:
    texts = [str(level) for level in coded.factor.levels]
    # Numbers with a decimal comma count, so that they are refused and not made categories.
    numbers = [as_number(text.replace(",", ".")) for text in texts]
    values = [number for number in numbers if number is not None]
    if len(values) <= len(texts) / 2 or use is Use.AS_LABELS:
        return _categorical(coded, column)
    all_readable = all(as_number(text) is not None for text in texts)
    if use is Use.AS_NUMBERS and all_readable:
        return _continuous(name, column, use)
    # Two levels give the same model either way, and a leading zero marks a code.
    if len(texts) <= 2 or any(_LEADING_ZERO.match(text) for text in texts):
        return _categorical(coded, column)

    has_fractions = any(not value.is_integer() for value in values)
    is_few = len(texts) <= _FEW_LEVELS
    # A subject alone in its category would be fitted exactly, which is refused.
    all_recur = np.bincount(coded.codes[coded.codes >= 0]).min() > 1
    if has_fractions and (all_readable or not is_few):
        is_continuous, is_doubtful = True, is_few and all_recur
    else:
        is_continuous, is_doubtful = not (is_few or all_recur), True
    typed = _continuous(name, column, use) if is_continuous else _categorical(coded, column)
    if not is_doubtful:
        return typed
    reading = "continuous, with one slope" if is_continuous else f"{len(texts):,} categories"
    return Typed(typed.values, [_either_way(name, coded, reading), *typed.cautions])


def _is_declared_categorical(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or is_dictionary(column.dtype):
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
    return _from_text(name, column, factorize(str(name), column), use)
