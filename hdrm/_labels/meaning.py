"""Read labels as points on a line: numbers, amounts with units, months, weekdays, times, dates."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.options import Floats

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_AMOUNT = re.compile(r"(\D*?)([-+]?)((?:\d+(?:[.,]\d+)*|[.,]\d+)(?:e[-+]?\d+)?)(\D*)")
_CLOCK = re.compile(r"(\d{1,3})(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)((?:[ t,]+\d.*)?)")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d{1,2}\1\d{1,2}([ t].*)?")
_PERIOD = re.compile(r"\d{4}[-/](0?[1-9]|1[0-2])|\d{4}[- ]?q[1-4]")
_MINUS = str.maketrans("−–‐‑", "----")

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_DAY = 86400.0
_TIME_UNITS = {
    spelling: size
    for size, spellings in {
        1e-6: "us µs μs",
        1e-3: "ms msec millisecond",
        1: "s sec second",
        60: "min minute",
        3600: "h hr hour",
        _DAY: "d day",
        7 * _DAY: "w wk week",
        30.4375 * _DAY: "mo mon mth month",
        365.25 * _DAY: "y yr year",
    }.items()
    for spelling in spellings.split()
}
_SI = re.compile(r"([nuµμmck]?)(g|l|m|hz|v|mol)(/\w+)?")
_SI_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1, "k": 1e3}


@dataclass(frozen=True, eq=False)
class Reading:
    """One point per label.

    Without `is_spaced` the points give an order only. `cycle` is the length of a year, a week or
    a day, where the labels could run over its end. `dates` is set for dates and periods, `prefix`
    is any word before the numbers, and `doubt` names a second way to read the labels.
    """

    points: Floats
    unit: str = ""
    is_spaced: bool = True
    cycle: float | None = None
    dates: Any = None
    prefix: str = ""
    doubt: str | None = None


def as_number(label: Any) -> float | None:
    """The value of a label that is a number, or text that spells one."""
    if isinstance(label, (Real, Decimal)):
        return float(label)
    if isinstance(label, str) and _NUMBER.fullmatch(label.strip()):
        return float(label)
    return None


def _ranked(keys: list[Any], **details: Any) -> Reading:
    rank = {key: i for i, key in enumerate(sorted(set(keys)))}
    return Reading(np.array([rank[key] for key in keys], float), is_spaced=False, **details)


def _of_dates(dates: Any, doubt: str | None = None) -> Reading:
    if isinstance(dates, pd.PeriodIndex):
        unit = {"M": "month", "Q": "quarter", "D": "day", "W": "week", "Y": "year", "A": "year"}
        points = np.array([period.ordinal for period in dates], float)
        return Reading(points, unit.get(dates.freqstr.split("-")[0], dates.freqstr), dates=dates)
    seconds = np.array([(date - dates[0]).total_seconds() for date in dates])
    return Reading(seconds / _DAY, "day", dates=dates, doubt=doubt)


def _of_durations(seconds: Floats) -> Reading:
    """In the largest unit that the whole span reaches."""
    units = [(_DAY, "day"), (3600, "hour"), (60, "minute")]
    size, unit = next((pair for pair in units if np.ptp(seconds) >= 2 * pair[0]), (1, "second"))
    return Reading(seconds / size, unit)


def _typed(labels: list[Any]) -> Reading | None:
    def every(kind: Any) -> bool:
        return all(isinstance(label, kind) for label in labels)

    if None not in (numbers := [as_number(label) for label in labels]):
        return Reading(np.array(numbers, float))
    if every(pd.Period):
        return _of_dates(pd.PeriodIndex(labels))
    if every(datetime.date):
        return _of_dates(pd.DatetimeIndex(labels))
    if every(datetime.timedelta):
        return _of_durations(np.array([label.total_seconds() for label in labels]))
    if every(pd.Interval):
        return _typed([label.mid for label in labels])
    return None


def _position_in(names: str, word: str) -> int | None:
    word = word.rstrip(".")
    found = [i for i, name in enumerate(names.split()) if len(word) >= 3 and name.startswith(word)]
    return found[0] if found else None


def _calendar(texts: list[str]) -> Reading | None:
    for names, unit in ((_MONTHS, "month"), (_WEEKDAYS, "day")):
        if _position_in(names, texts[0]) is not None:
            found = [_position_in(names, text) for text in texts]
            if None not in found:
                return Reading(np.array(found, float), unit, cycle=len(names.split()))
    return None


def _clock(texts: list[str]) -> Reading | None:
    hours = []
    for text in texts:
        if not (found := _CLOCK.fullmatch(text)) or not (found[2] or found[4]):
            return None
        hour = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] else int(found[1])
        hours.append(hour + float(found[2] or 0) / 60 + float(found[3] or 0) / 3600)
    return Reading(np.array(hours), "hour", cycle=24 if max(hours) < 24 else None)


def _to_dates(texts: list[str], **options: Any) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime([text.upper() for text in texts], **options)
    except (ValueError, OverflowError):
        return None
    return dates if isinstance(dates, pd.DatetimeIndex) else None


def _day_or_month_first(texts: list[str]) -> Reading | None:
    parts = [found for text in texts if (found := _NUMERIC_DATE.fullmatch(text))]
    if len(parts) < len(texts):
        return None
    readings = {}
    for name, day, month in (("month first", 3, 1), ("day first", 1, 3)):
        years = [
            part[4] if len(part[4]) == 4 else datetime.datetime.strptime(part[4], "%y").year
            for part in parts
        ]
        iso = [f"{y}-{p[month]:0>2}-{p[day]:0>2}{p[5]}" for y, p in zip(years, parts, strict=True)]
        if all(int(part[month]) <= 12 for part in parts):
            readings[name] = _to_dates(iso, format="mixed")
    valid = [name for name, dates in readings.items() if dates is not None]
    if not valid:
        return None
    chosen = valid[-1 if parts[0][2] == "." else 0]
    two_ways = len(valid) == 2 and not readings[valid[0]].equals(readings[valid[1]])
    doubt = f"its dates could be day first or month first, and were read {chosen}"
    return _of_dates(readings[chosen], doubt if two_ways else None)


def _dates(texts: list[str]) -> Reading | None:
    periods = [re.sub(r"^(q[1-4]|\d\d?)[ /-](\d{4})$", r"\2-\1", text) for text in texts]
    if all(_PERIOD.fullmatch(text) for text in periods):
        return _typed([pd.Period(re.sub("[- ]q", "q", text).upper()) for text in periods])
    if all(_YEAR_FIRST.fullmatch(text) for text in texts):
        dates = _to_dates(texts, format="mixed")
        return None if dates is None else _of_dates(dates)
    numbers = []
    for text in texts:
        if all(_position_in(_MONTHS, word) is None for word in re.findall("[a-z]+", text)):
            return _day_or_month_first(texts)
        numbers.append(re.findall(r"\d+", text))
    if all(len(found) == 1 and len(found[0]) <= 2 for found in numbers):
        dates = _to_dates([f"{text} 2000" for text in texts], format="mixed")
        doubt = "its labels could be days or years, and were read as days of one year"
        return None if dates is None else _of_dates(dates, doubt)
    dates = _to_dates(texts, format="mixed") if all(numbers) else None
    if dates is not None and all(len(found) == 1 for found in numbers):
        dates = dates.to_period("M")
    return None if dates is None else _of_dates(dates)


def _unit_sizes(words: list[str]) -> list[float] | None:
    """What each label's unit is worth, if they all measure one thing."""
    if len(set(words)) == 1:
        return [1.0] * len(words)
    times = [_TIME_UNITS.get(word, _TIME_UNITS.get(word.removesuffix("s"))) for word in words]
    if known := [size for size in times if size]:
        # Beside hours "m" is minutes, and beside weeks or years it is months.
        m = 60 if min(known) <= 3600 else _TIME_UNITS["month"]
        sizes = [m if word == "m" else size for word, size in zip(words, times, strict=True)]
        return [size for size in sizes if size] if all(sizes) else None
    metric = [found for word in words if (found := _SI.fullmatch(word))]
    if len(metric) == len(words) and len({found.group(2, 3) for found in metric}) == 1:
        return [_SI_PREFIXES[found[1]] for found in metric]
    return None


def _magnitudes(digits: list[str]) -> tuple[list[float], str | None]:
    commas = [text for text in digits if "," in text]
    grouped = all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", text) for text in commas)
    doubt = "its commas could be decimal marks, and were read as marking thousands"
    numbers = [float(text.replace(",", "" if grouped else ".")) for text in digits]
    return numbers, doubt if commas and grouped else None


def _amounts(texts: list[str]) -> Reading | None:
    parts = [found for text in texts if (found := _AMOUNT.fullmatch(text))]
    if len(parts) < len(texts):
        return None
    words = [re.sub(r"[\s_:=()\[\].-]+", " ", f"{part[1]} {part[4]}").strip() for part in parts]
    words = [re.sub(r"^(st|nd|rd|th)\b", "", word) for word in words]
    # A dot straight after a word, as in R's "week.2", is no decimal point.
    digits = [
        part[3].lstrip(".,") if part[1][-1:].isalpha() and not part[2] else part[3]
        for part in parts
    ]
    prefix = parts[0][1].strip(" _-.")
    fractions = [text.partition(".")[2] for text in digits]
    padded = any(f[1:].endswith("0") for f in fractions) and any(len(f) == 1 for f in fractions)
    if prefix and not parts[0][4] and any(fractions) and (padded or prefix in ("v", "version")):
        return None
    numbers, doubt = _magnitudes(digits)
    # A hyphen that follows a word in every label, as in "week-1", is no minus sign.
    if not all(part[2] == "-" and part[1][-1:].isalpha() for part in parts):
        numbers = [-x if part[2] == "-" else x for x, part in zip(numbers, parts, strict=True)]
    # Zero needs no unit.
    filler = next((word for word in words if word), "")
    words = [word or (filler if x == 0 else "") for word, x in zip(words, numbers, strict=True)]
    if (sizes := _unit_sizes(words)) is None:
        return None
    largest = int(np.argmax(sizes))
    unit = words[largest] if len(set(sizes)) > 1 else ""
    return Reading(np.multiply(numbers, sizes) / sizes[largest], unit, prefix=prefix, doubt=doubt)


def _compound_durations(texts: list[str]) -> Reading | None:
    if not all(
        re.fullmatch(r"-?(\d+(\.\d+)? ?[a-z]+ ?)+(\+?\d+:\d\d:[\d.]+)?", text) for text in texts
    ):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _of_durations(pd.to_timedelta(texts).total_seconds().to_numpy())


def _numbered(texts: list[str]) -> Reading | None:
    """Labels that differ in their digits alone, such as "V1.10" or "10-20"."""
    if len({re.sub(r"(\.?\d+)+", "0", text) for text in texts}) > 1:
        return None
    keys = [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    # With words between the numbers, as in "day 2 week 1", it is open which counts first.
    separate = len(re.findall(r"\d[^\d.-]+\d", texts[0])) > 0 and not re.match(r"\d{4}\D", texts[0])
    doubt = "its labels hold several numbers, and were sorted by the first"
    two_ways = separate and sorted(keys) != sorted(keys, key=lambda key: key[::-1])
    return _ranked(
        keys, prefix=re.split(r"[\d _-]", texts[0])[0], doubt=doubt if two_ways else None
    )


_READERS: tuple[Callable[[list[str]], Reading | None], ...] = (
    _calendar,
    _clock,
    _dates,
    _amounts,
    _compound_durations,
    _numbered,
)


def _compact_dates(labels: Any) -> Reading | None:
    """Dates written as the number 20240119."""
    if not all(re.fullmatch(r"(19|20)\d{6}", str(label)) for label in labels):
        return None
    dates = _to_dates([str(label) for label in labels], format="%Y%m%d")
    return None if dates is None else _of_dates(dates)


def _candidates(labels: Any) -> Any:
    yield _compact_dates(labels)
    if isinstance(getattr(labels, "dtype", None), np.dtype) and labels.dtype.kind in "fiub":
        yield Reading(np.asarray(labels, float))
        return
    labels = list(labels)
    yield _typed(labels)
    if all(isinstance(label, (str, Real, datetime.time)) for label in labels):
        texts = [" ".join(str(label).translate(_MINUS).casefold().split()) for label in labels]
        for reader in _READERS:
            try:
                yield reader(texts)
            except ValueError:
                continue


def read_labels(labels: Any) -> Reading | None:
    """The first reading that gives every label a point of its own, if there is one."""
    for reading in _candidates(labels) if len(labels) else ():
        points = np.empty(0) if reading is None else reading.points
        if len(np.unique(points[np.isfinite(points)])) == len(labels):
            return reading
    return None
