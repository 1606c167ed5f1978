"""What to do about a within factor whose values hardly any two subjects share."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hdrm._io.formula.diagnosis import SeveralCurvesError
from hdrm._io.formula.roles import per_subject
from hdrm._io.labels.factors import Coded
from hdrm._io.labels.meaning import read_labels
from hdrm._io.labels.naming import names_time
from hdrm._utils.formatting import count, listing

_MOST_BINS = 48
_THEN = "Then pass aggregate_func='mean' and missing='keep'."


class OwnTimesError(SeveralCurvesError):
    """Few subjects share some or all values of the within factor `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        """Unpickling passes the message alone."""
        super().__init__(message)
        self.name = name


def _for_time_stamps(name: str, subject: str, stamps: pd.DatetimeIndex, n_rows: float) -> str:
    column = f"data[{name!r}]"
    reading = f"With t = pd.to_datetime({column}, utc=True)"
    from_start = (
        f"count the days from each subject's start with {column} = "
        f"(t - t.groupby(data[{subject!r}]).transform('min')).dt.days, and keep those days that "
        "most subjects have"
    )
    if (stamps == stamps.normalize()).all() or n_rows < _MOST_BINS:
        return f"{reading}, {from_start}. {_THEN}"
    return (
        f"{reading}, fold them to the hour of the day with {column} = t.dt.hour (after "
        f"t.dt.tz_convert, for local time), or {from_start}. {_THEN}"
    )


def _share_one_range(coded: Coded, subject: Coded) -> bool:
    """Whether most subjects' values reach across the range of all."""
    by_subject = pd.Series(coded.codes).groupby(subject.codes)
    return bool((by_subject.max() - by_subject.min()).median() >= len(coded.factor) / 2)


def _remedy(coded: Coded, subject: Coded, n_rows: float) -> str:
    """`n_rows` is the number of values that a subject usually has."""
    name, levels = coded.factor.name, coded.factor.levels
    ids = subject.factor.name
    column = f"data[{name!r}]"
    # About twenty evenly spaced levels are enough to recognize their type.
    reading = read_labels(levels[:: max(len(levels) // 20, 1)])
    if reading is not None and isinstance(reading.dates, pd.DatetimeIndex):
        # pandas would read 20240119 as nanoseconds, and 01/02/2024 with the month first.
        if levels.dtype.kind in "fiu" or reading.notation is not None:
            return "Convert them with pandas.to_datetime, giving its format=."
        return _for_time_stamps(name, ids, reading.dates, n_rows)
    if levels.dtype.kind not in "fium":
        return "If they are times, convert them to numbers or dates."
    if not _share_one_range(coded, subject):
        return (
            f"If they are times, count them from each subject's start with {column} -= "
            f"data.groupby({ids!r})[{name!r}].transform('min')."
        )
    n_bins = min(max(int(n_rows), 2), _MOST_BINS)
    return (
        f"If each subject has its own times, bin them with {column} = pd.qcut({column}, {n_bins}, "
        f"duplicates='drop'). {_THEN}"
    )


def refuse_own_times(subject: Coded, within: list[Coded]) -> None:
    """Raise if a within factor is continuous, with advice that suits its kind of values."""
    for coded in within:
        # In a common schedule, a typical level has rows of at least a tenth of the subjects.
        is_common = np.median(np.bincount(coded.codes)) >= max(2, len(subject.factor) / 10)
        # The rows of a level may all be one subject's, along another within factor.
        if is_common and (len(subject.factor) == 1 or len(per_subject(subject, coded)[1])):
            continue
        levels = coded.factor.levels
        n_others = math.prod(len(other.factor) for other in within if other is not coded)
        n_rows = float(np.median(np.bincount(subject.codes))) / n_others
        advice = (
            f"{_remedy(coded, subject, n_rows)} Or replace it by an index common to all subjects, "
            "such as the visit number."
        )
        if n_others > 1 and n_rows <= 1 and not names_time(coded.factor.name):
            # The other factors already tell a subject's rows apart, so this is no axis.
            advice = "A predictor must be constant along a curve, so make each value a curve."
        raise OwnTimesError(
            f"{coded.factor.name!r} varies within subjects, but few subjects share any of its "
            f"{count(len(levels), 'value')} ({listing(levels, 3)}), as with a continuous "
            f"covariate. {advice}",
            coded.factor.name,
        )
