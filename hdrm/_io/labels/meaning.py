"""Read all of a factor's labels together: as numbers, amounts, times or dates."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels import amounts, dates
from hdrm._io.labels.milestones import milestone_of, with_milestones
from hdrm._io.labels.reading import Reading, as_number, of_durations, plain_text
from hdrm._utils.options import Floats


def _by_type(labels: list[Any]) -> Reading | None:
    """For labels whose type says what they are, and for text that is just a number."""

    def all_are(kind: Any) -> bool:
        return all(isinstance(label, kind) for label in labels)

    if all(as_number(label) is not None for label in labels):
        return Reading(np.array([as_number(label) for label in labels], float))
    if all_are(pd.Period):
        return dates.of_dates(pd.PeriodIndex(labels))
    if all_are(datetime.date):
        return dates.of_stamps(labels)
    if all_are(datetime.timedelta):
        return of_durations(np.array([label.total_seconds() for label in labels]))
    if all_are(pd.Interval):
        return _by_type([label.mid for label in labels])
    return None


def _kinds_of_text(texts: list[str]) -> Iterator[Sequence[Reading | None]]:
    """The readings of each kind of text in turn, the most specific kind first."""
    yield [dates.months_or_weekdays(texts)]
    yield [dates.clock_times(texts)]
    try:
        yield dates.date_readings(texts)
    except ValueError:
        # Periods of several lengths, or years beyond pandas' range.
        yield []
    yield amounts.amount_readings(texts)
    yield amounts.numbered_readings(texts)
    milestones = [milestone_of(text) for text in texts]
    timed = [text for text, milestone in zip(texts, milestones, strict=True) if milestone is None]
    if 0 < len(timed) < len(texts) and all(any(map(str.isdigit, text)) for text in timed):
        yield [with_milestones(milestones, reading) for reading in readings_of(timed)]


def _kinds(labels: Any) -> Iterator[Sequence[Reading | None]]:
    """The readings of each kind of label in turn. Later kinds are tried only if needed."""
    yield [dates.compact_dates(labels)]
    if isinstance(getattr(labels, "dtype", None), np.dtype) and labels.dtype.kind in "fiub":
        yield [Reading(np.asarray(labels, float))]
        return
    labels = list(labels)
    yield [_by_type(labels)]
    if all(isinstance(label, (str, Real, datetime.time)) for label in labels):
        yield from _kinds_of_text([plain_text(label) for label in labels])


def _are_distinct(points: Floats) -> bool:
    return len(np.unique(points[np.isfinite(points)])) == len(points)


def readings_of(labels: Any, end: Any = None) -> list[Reading]:
    """The readings that give every label a point of its own, the likeliest first.

    The `end` of a window is read as one more label, which may fall on one of the others.
    """
    n_labels = len(labels)
    if not n_labels:
        return []
    for readings in _kinds(labels if end is None else [*labels, end]):
        if valid := [each for each in readings if each and _are_distinct(each.points[:n_labels])]:
            return valid
    return []


def read_labels(labels: Any) -> Reading | None:
    """The likeliest reading, if there is any."""
    return next(iter(readings_of(labels)), None)
