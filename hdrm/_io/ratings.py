"""Responses in ordered words, which are scored 1, 2, 3 and so on."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import merged_order
from hdrm._io.labels.meaning import read_labels
from hdrm._io.labels.reading import as_number
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats

# The categories from the lowest to the highest.
RatingScale: TypeAlias = tuple[Any, ...]

# Common scales whose order happens to be that of the alphabet.
_ALPHABETICAL_SCALES = (
    {"absent", "mild", "moderate", "severe", "very severe"},
    {"absent", "present"},
    {"no", "yes"},
    {"false", "true"},
    {"fail", "pass"},
    {"bad", "fair", "good", "very good"},
    {"low", "medium"},
    {"negative", "neutral", "positive"},
    {"never", "occasionally", "often", "very often"},
    {"never", "rarely", "sometimes", "usually"},
    {"none", "some"},
)


def scale_of(dtype: Any) -> RatingScale | None:
    """The categories of a column's type, if they are ordered and no numbers."""
    if not isinstance(dtype, pd.CategoricalDtype) or not dtype.ordered:
        return None
    if all(as_number(category) is not None for category in dtype.categories):
        return None
    return tuple(dtype.categories)


def common_scale(scales: list[RatingScale | None], pieces: str) -> RatingScale | None:
    """One scale for several `pieces` of data, such as groups. None stands for plain numbers."""
    distinct = list(dict.fromkeys(scales))
    if len(distinct) == 1:
        return distinct[0]
    rated = [scale for scale in distinct if scale is not None]
    merged = merged_order(rated) if len(rated) == len(distinct) else None
    if merged is None:
        raise HDRMError(
            f"Some {pieces} hold ordered categories ({listing(rated[0])}), but not all have the "
            "same ones. Give them all one pandas.CategoricalDtype."
        )
    return merged


def rescored(scores: Floats, scale: RatingScale | None, common: RatingScale | None) -> Floats:
    """Scores on `scale` as scores on the wider scale `common`. NaN stays NaN."""
    if scale is None or common is None or scale == common:
        return scores
    table = np.array([np.nan, *(common.index(category) + 1 for category in scale)])
    return table[np.nan_to_num(scores).astype(np.intp)]


def check_scale_order(name: Any, scale: RatingScale) -> list[Diagnostic]:
    """A warning if the categories are merely sorted, as ``ordered=True`` alone leaves them."""
    if len(scale) < 2 or not all(isinstance(word, str) for word in scale):
        return []
    words = {word.strip().casefold() for word in scale}
    are_grades = all(len(word) == 1 or word[0].isdigit() for word in words)
    reading = read_labels(list(scale))
    if reading is not None:
        has_reason = bool((np.diff(reading.points) > 0).all())
    else:
        has_reason = are_grades or any(words <= known for known in _ALPHABETICAL_SCALES)
    if has_reason or sorted(scale) != list(scale):
        return []
    message = (
        f"The categories of {quote(name)} are in the order of the alphabet, and were scored so: "
        f"{listing(scale, 7)}. If that is not their order from low to high, list them in "
        "pandas.CategoricalDtype([...], ordered=True)."
    )
    return [data_warning("rating_order", message)]
