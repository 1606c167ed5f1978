"""Read labels as months, weekdays, times of day, dates and periods.

All text is as `plain_text` leaves it. Dates are rewritten in an unambiguous form, so that pandas
does not warn about them. Silencing its warnings would affect every thread.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels.reading import SECONDS_PER_DAY, Reading

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_PERIOD_UNITS = {"M": "month", "Q": "quarter", "D": "day", "W": "week", "Y": "year", "A": "year"}
# The other words that pandas understands beside a time. Any further one names a time zone.
_STAMP_WORDS = {"t", "z", "utc", "gmt", "am", "pm", "a", "p", "m", "st", "nd", "rd", "th", "at"}

_CLOCK = re.compile(r"(\d{1,3})(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)?")
# The groups are: a number, the separator, two more numbers, and any time of day.
NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)((?:[ t,]+\d.*)?)")
_ISO_DATE = re.compile(r"\d{4}([./-])\d{1,2}\1\d{1,2}([ t].*)?")
_PERIOD = re.compile(r"\d{4}[-/](0?[1-9]|1[0-2])|\d{4}[- ]?q[1-4]")
_YEAR_LAST_PERIOD = re.compile(r"^(q[1-4]|\d\d?)[ /-](\d{4})$")
_COMPACT_DATE = re.compile(r"(19|20)\d{6}")
# The groups of NUMERIC_DATE that hold the year, the month and the day.
_FIELDS = {"month first": (4, 1, 3), "day first": (4, 3, 1), "year first": (1, 3, 4)}
# A reading whose dates span this many times another's is the less likely one, or far-fetched.
_MUCH_LONGER = 10
_CERTAINLY_LONGER = 100


def of_dates(dates: Any) -> Reading:
    """Dates in days from the first label, and periods in steps of their own length."""
    if isinstance(dates, pd.PeriodIndex):
        # An ordinal counts the base unit, such as the minutes of "15min".
        points = np.array([period.ordinal / period.freq.n for period in dates], float)
        unit = _PERIOD_UNITS.get(dates.freqstr.split("-")[0], dates.freqstr)
        return Reading(points, unit, dates=dates)
    seconds = np.array([(date - dates[0]).total_seconds() for date in dates])
    return Reading(seconds / SECONDS_PER_DAY, "day", dates=dates)


def of_stamps(stamps: list[Any]) -> Reading:
    """Dates or time stamps. Where their zones differ, as in summer and winter, all go to UTC."""
    if len({str(getattr(stamp, "tzinfo", None)) for stamp in stamps}) > 1:
        return of_dates(pd.to_datetime(stamps, utc=True))
    return of_dates(pd.DatetimeIndex(stamps))


def _position_in(names: tuple[str, ...], word: str) -> int | None:
    """The position of the name that starts with `word`, if that has at least three letters."""
    word = word.rstrip(".")
    if len(word) < 3:
        return None
    return next((i for i, name in enumerate(names) if name.startswith(word)), None)


def months_or_weekdays(texts: list[str]) -> Reading | None:
    for names, unit in ((_MONTHS, "month"), (_WEEKDAYS, "day")):
        if all(_position_in(names, text) is not None for text in texts):
            points = np.array([_position_in(names, text) for text in texts], float)
            return Reading(points, unit, cycle=len(names), notation=months_or_weekdays)
    return None


def clock_times(texts: list[str]) -> Reading | None:
    hours = []
    for text in texts:
        parsed = _CLOCK.fullmatch(text)
        if parsed is None:
            return None
        hour, minute, second, half_of_day = parsed.groups()
        if not minute and not half_of_day:
            return None
        whole = int(hour) % 12 + 12 * (half_of_day == "p") if half_of_day else int(hour)
        hours.append(whole + float(minute or 0) / 60 + float(second or 0) / 3600)
    cycle = 24 if max(hours) < 24 else None
    return Reading(np.array(hours), "hour", cycle=cycle, notation=clock_times)


def _without_zone_name(text: str) -> str:
    def keep_if_known(parsed: re.Match[str]) -> str:
        word = parsed[0]
        is_known = word in _STAMP_WORDS or _position_in(_MONTHS + _WEEKDAYS, word) is not None
        return word if is_known else ""

    return re.sub("[a-z]+", keep_if_known, text).replace("()", "") if ":" in text else text


def _stamps(texts: list[str]) -> Reading | None:
    """Read dates in which it is unambiguous which number is the day."""
    try:
        return of_stamps([pd.Timestamp(_without_zone_name(text).upper()) for text in texts])
    except (ValueError, OverflowError, TypeError):
        return None


def _full_year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    year = int(digits)
    if len(digits) == 4:
        return year
    return year + (1900 if year >= 69 else 2000)


def _numeric_dates(style: str, texts: list[str]) -> Reading | None:
    """Dates such as 01/02/24 in one of the styles of `_FIELDS`, if all of them fit it."""
    rewritten = []
    for text in texts:
        parsed = NUMERIC_DATE.fullmatch(text)
        if parsed is None:
            return None
        year, month, day = parsed.group(*_FIELDS[style])
        if len(year) < 2 or len(day) > 2 or int(month) > 12:
            return None
        time_of_day = parsed[5]
        rewritten.append(f"{_full_year(year)}-{month:0>2}-{day:0>2}{time_of_day}")
    reading = _stamps(rewritten)
    return reading and replace(reading, notation=partial(_numeric_dates, style))


def _with_year_first(
    year_last: dict[str, Reading], year_first: Reading, has_hyphens: bool
) -> dict[str, Reading]:
    """All readings of dates such as 24-01-19, the likeliest first.

    Misreading days as years makes the dates span decades, so a shorter span is likelier.
    """
    if not year_last:
        return {"year first": year_first}
    shortest = min(year_last.values(), key=lambda reading: np.ptp(reading.points))
    span, shortest_span = np.ptp(year_first.points), np.ptp(shortest.points)
    is_shorter = _MUCH_LONGER * span < shortest_span
    same_order = year_first.has_order_of(shortest)
    if is_shorter and not same_order:
        is_certain = bool(_CERTAINLY_LONGER * span < shortest_span)
        others = {
            style: replace(reading, is_far_fetched=is_certain)
            for style, reading in year_last.items()
        }
        return {"year first": year_first} | others
    # One day in several years, as 31/12/19 and 31/12/20, has one order in both readings.
    is_plausible = span <= _MUCH_LONGER * shortest_span
    is_rival = (is_shorter and has_hyphens) if same_order else is_plausible
    return year_last | {"year first": replace(year_first, is_far_fetched=not is_rival)}


def numeric_date_readings(texts: list[str]) -> list[Reading]:
    """Readings of dates such as 01/02/24, the likeliest first. Dots suggest day first."""
    first = NUMERIC_DATE.fullmatch(texts[0])
    if first is None:
        return []
    styles = ["day first", "month first"] if first[2] == "." else ["month first", "day first"]
    by_style = {style: _numeric_dates(style, texts) for style in styles}
    valid = {style: reading for style, reading in by_style.items() if reading is not None}
    if len(valid) == 2 and valid[styles[0]].dates.equals(valid[styles[1]].dates):
        del valid[styles[1]]
    if (year_first := _numeric_dates("year first", texts)) is not None:
        valid = _with_year_first(valid, year_first, first[2] == "-")
    if len(valid) < 2:
        return list(valid.values())
    likely = [style for style, reading in valid.items() if not reading.is_far_fetched]
    choices = " or ".join(sorted(likely if len(likely) > 1 else valid))
    return [
        replace(reading, doubt=f"its dates could be {choices}, and were read {style}")
        for style, reading in valid.items()
    ]


def _has_month(text: str) -> bool:
    return any(_position_in(_MONTHS, word) is not None for word in re.findall("[a-z]+", text))


def _short_number(text: str) -> str | None:
    """The 19 of "Jan 19", which could be a day or a year."""
    numbers = re.findall(r"\d+", text)
    return numbers[0] if _has_month(text) and len(numbers) == 1 and len(numbers[0]) <= 2 else None


def days_of_one_year(texts: list[str]) -> Reading | None:
    if not all(map(_short_number, texts)):
        return None
    # A leap year, so that every day exists.
    reading = _stamps([f"{text} 2000" for text in texts])
    doubt = "its labels could be days or years, and were read as days of one year"
    return reading and replace(reading, notation=days_of_one_year, doubt=doubt)


def _months_of_short_years(texts: list[str]) -> Reading | None:
    if not all(len(_short_number(text) or "") == 2 for text in texts):
        return None
    reading = _stamps(
        [re.sub(r"\d+", lambda year: str(_full_year(year[0])), text) for text in texts]
    )
    if reading is None:
        return None
    doubt = "its labels could be days or years, and were read as years"
    months = of_dates(reading.dates.to_period("M"))
    return replace(months, notation=_months_of_short_years, doubt=doubt)


def _dates_with_month_names(texts: list[str]) -> list[Reading | None]:
    if all(map(_short_number, texts)):
        return [days_of_one_year(texts), _months_of_short_years(texts)]
    n_numbers = {len(re.findall(r"\d+", text)) for text in texts}
    reading = None if 0 in n_numbers else _stamps(texts)
    if reading is not None and n_numbers == {1}:
        reading = of_dates(reading.dates.to_period("M"))
    return [reading]


def date_readings(texts: list[str]) -> Sequence[Reading | None]:
    """The readings as dates or periods, the likeliest first, with None for any that fails."""
    periods = [_YEAR_LAST_PERIOD.sub(r"\2-\1", text) for text in texts]
    if all(_PERIOD.fullmatch(text) for text in periods):
        spelled = [re.sub("[- ]q", "q", text).upper() for text in periods]
        return [of_dates(pd.PeriodIndex([pd.Period(text) for text in spelled]))]
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        return [_stamps(texts)]
    if all(map(_has_month, texts)):
        return _dates_with_month_names(texts)
    return numeric_date_readings(texts)


def compact_dates(labels: Any) -> Reading | None:
    """Dates written as the number 20240119."""
    if not all(_COMPACT_DATE.fullmatch(str(label)) for label in labels):
        return None
    return _stamps([f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in map(str, labels)])
