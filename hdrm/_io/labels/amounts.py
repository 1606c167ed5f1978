"""Read labels as numbers with words around them: "Day -7", "500 µg", "1h30min" or "V1.10".

All text is as `plain_text` leaves it.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from hdrm._io.labels.reading import SECONDS_PER_DAY, Reading, of_durations, ranks_of

# The groups are: any words before, the sign, the digits, and any words after.
_AMOUNT = re.compile(r"(\D*?)([-+]?)((?:\d+(?:[.,]\d+)*|[.,]\d+)(?:e[-+]?\d+)?)(\D*)")
_FROM_EVENT = re.compile(r"([\d.]+) ?([a-z]+)[ _](before|pre|prior|ago|after|post)\b\D*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DURATION_PIECE = re.compile(r"(\d+(?:\.\d+)?) ?([a-zµμ]+) ?")
# The groups are: the sign, the amounts, and the hours, minutes and seconds that pandas appends.
_DURATION = re.compile(r"(-?)((?:\d+(?:\.\d+)? ?[a-zµμ]+ ?)+)(?:(\+?)(\d+):(\d\d):([\d.]+))?")

_HOUR = 3600.0
_YEAR = 365.25 * SECONDS_PER_DAY
_MONTH = _YEAR / 12
_SECONDS = {
    spelling: size
    for size, spellings in {
        1e-9: "ns nanosecond",
        1e-6: "us µs μs microsecond",
        1e-3: "ms msec millisecond",
        1: "s sec second",
        60: "min minute",
        _HOUR: "h hr hour",
        SECONDS_PER_DAY: "d day",
        7 * SECONDS_PER_DAY: "w wk week",
        _MONTH: "mo mon mth month",
        _YEAR: "y yr year",
    }.items()
    for spelling in spellings.split()
}
# The groups are: the prefix, the base unit, and what it is divided by.
_METRIC = re.compile(r"(mega|milli|[nuµμmckg]?)(g|l|m|hz|v|mol)(/\w+)?")
_METRIC_PREFIXES = {
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "milli": 1e-3,
    "c": 1e-2,
    "": 1.0,
    "k": 1e3,
    "mega": 1e6,
    "g": 1e9,
}
# A reading whose widest step is this many times another's is the less likely one.
_MUCH_WIDER = 10


def seconds_in(word: str) -> float | None:
    """The length of a unit of time."""
    return _SECONDS.get(word, _SECONDS.get(word.removesuffix("s")))


def _words_around(parsed: re.Match[str]) -> str:
    words = re.sub(r"[\s_:=()\[\].-]+", " ", f"{parsed[1]} {parsed[4]}").strip()
    return re.sub(r"^(st|nd|rd|th)\b", "", words)


def _digits(parsed: re.Match[str]) -> str:
    """A dot straight after a word, as in R's "week.2", is no decimal point."""
    follows_word = parsed[1][-1:].isalpha() and not parsed[2]
    return parsed[3].lstrip(".,") if follows_word else parsed[3]


def _all_have_hyphens(parts: list[re.Match[str]]) -> bool:
    """A hyphen that follows a word in every label, as in "week-1", is usually no minus sign."""
    return all(part[2] == "-" and part[1][-1:].isalpha() for part in parts)


def _counted_from_event(text: str) -> str:
    """Rewrite "30 min before" as "-30 min", and "30 min after" as "30 min"."""
    parsed = _FROM_EVENT.fullmatch(text)
    if parsed is None or seconds_in(parsed[2]) is None:
        return text
    return f"{'' if parsed[3] in ('after', 'post') else '-'}{parsed[1]} {parsed[2]}"


def _are_versions(parts: list[re.Match[str]], prefix: str) -> bool:
    """Whether the labels are version numbers, as they are if "V1.10" follows "V1.9"."""
    fractions = [_digits(part).partition(".")[2] for part in parts]
    if not prefix or parts[0][4] or not any(fractions):
        return False
    ends_in_zero = any(fraction[1:].endswith("0") for fraction in fractions)
    is_uneven = any(len(fraction) == 1 for fraction in fractions)
    return (ends_in_zero and is_uneven) or prefix in ("v", "version")


@dataclass(frozen=True)
class _Amounts:
    """A notation for numbers with units.

    With `m_is_large`, "m" is months and "mhz" is megahertz; else minutes and millihertz. With
    `groups_digits`, a comma marks thousands where it can. With `hyphen_is_minus`, "D-7" is
    negative even if all labels have that hyphen.
    """

    m_is_large: bool = False
    groups_digits: bool = True
    hyphen_is_minus: bool = False

    def _seconds(self, word: str) -> float | None:
        if word != "m":
            return seconds_in(word)
        return _MONTH if self.m_is_large else 60

    def _unit_sizes(self, words: list[str]) -> list[float] | None:
        """What each label's unit is worth, if they all measure one thing."""
        if len(set(words)) == 1:
            return [1.0] * len(words)
        if any(map(seconds_in, words)):
            sizes = [self._seconds(word) or 0.0 for word in words]
            return sizes if all(sizes) else None
        if self.m_is_large:
            words = [re.sub("^mhz", "megahz", word) for word in words]
        metric = [parsed for word in words if (parsed := _METRIC.fullmatch(word))]
        if len(metric) == len(words) and len({parsed.group(2, 3) for parsed in metric}) == 1:
            return [_METRIC_PREFIXES[parsed[1]] for parsed in metric]
        return None

    def _numbers(self, parts: list[re.Match[str]]) -> list[float]:
        digits = [_digits(part) for part in parts]
        is_grouped = all(_THOUSANDS.fullmatch(text) for text in digits if "," in text)
        comma = "" if self.groups_digits and is_grouped else "."
        numbers = [float(text.replace(",", comma)) for text in digits]
        if _all_have_hyphens(parts) and not self.hyphen_is_minus:
            return numbers
        return [
            -number if part[2] == "-" else number
            for number, part in zip(numbers, parts, strict=True)
        ]

    def _single(self, texts: list[str]) -> Reading | None:
        """Labels with one number each, such as "Day 7" and "500 µg"."""
        parts = [parsed for text in texts if (parsed := _AMOUNT.fullmatch(text))]
        if len(parts) < len(texts):
            return None
        prefix, suffix = (parts[0][side].strip(" _-.") for side in (1, 4))
        if _are_versions(parts, prefix):
            return None
        try:
            numbers = self._numbers(parts)
        except ValueError:
            return None
        # Zero needs no unit, and gets that of another label.
        words = [_words_around(part) for part in parts]
        any_unit = next(filter(None, words), "")
        for i, number in enumerate(numbers):
            if number == 0 and not words[i]:
                words[i] = any_unit
        sizes = self._unit_sizes(words)
        if sizes is None:
            return None
        largest = int(np.argmax(sizes))
        unit = words[largest] if len(set(sizes)) > 1 else ""
        unit = unit.replace("megahz", "MHz").replace("millihz", "mHz")
        points = np.multiply(numbers, sizes) / sizes[largest]
        return Reading(points, unit, prefix=prefix, suffix=suffix, notation=self)

    def _compound(self, texts: list[str]) -> Reading | None:
        """Durations such as "1h30min" and "2 days 06:00:00"."""
        seconds = []
        for text in texts:
            parsed = _DURATION.fullmatch(text)
            if parsed is None:
                return None
            pieces = _DURATION_PIECE.findall(parsed[2])
            sizes = [self._seconds(word) or 0.0 for _, word in pieces]
            # The units of a label fall, and no seconds follow months. That settles the "m" of
            # "1h30m" and of "1m30s".
            is_falling = sorted(set(sizes), reverse=True) == sizes
            if not all(sizes) or not is_falling or (_MONTH in sizes and min(sizes) < _HOUR):
                return None
            amount = sum(
                float(number) * size for (number, _), size in zip(pieces, sizes, strict=True)
            )
            clock = np.dot([float(number or 0) for number in parsed.group(4, 5, 6)], [_HOUR, 60, 1])
            sign = -1 if parsed[1] else 1
            # pandas writes minus one hour as "-1 days +23:00:00".
            seconds.append(sign * amount + (1 if parsed[3] else sign) * clock)
        return replace(of_durations(np.array(seconds)), notation=self)

    def __call__(self, texts: list[str]) -> Reading | None:
        texts = [_counted_from_event(text) for text in texts]
        return self._single(texts) or self._compound(texts)


def _widest_step(reading: Reading) -> float:
    """The largest ratio of two successive amounts."""
    points = np.sort(reading.points[reading.points > 0])
    return float((points[1:] / points[:-1]).max(initial=1))


def _both_meanings_of_m(texts: list[str]) -> list[Reading]:
    """Read "m" as minutes (likelier next to hours) and as months (next to longer units)."""
    small, large = (_Amounts(m_is_large)(texts) for m_is_large in (False, True))
    if small is None or large is None:
        return [reading for reading in (small, large) if reading is not None]
    if np.array_equal(small.points, large.points):
        # Both meanings fit the labels, so neither may be imposed on the ends of a window.
        return [replace(small, notation=None)]
    units = [seconds_in(word) for text in texts for word in re.findall("[a-zµμ]+", text)]
    lengths = [length for length in units if length is not None]
    names = ("minutes", "months") if lengths else ("millihertz", "megahertz")
    doubt = f"its 'm' could stand for {names[0]} or {names[1]}, and was read as "
    small = replace(small, doubt=doubt + names[0])
    large = replace(large, doubt=doubt + names[1])
    likelier, other = (large, small) if lengths and min(lengths) > _HOUR else (small, large)
    if _widest_step(likelier) > _MUCH_WIDER * _widest_step(other):
        return [other, likelier]
    is_far_fetched = _widest_step(other) > _MUCH_WIDER * _widest_step(likelier)
    return [likelier, replace(other, is_far_fetched=is_far_fetched)]


def _with_decimal_commas(texts: list[str], readings: list[Reading]) -> list[Reading]:
    notation = readings[0].notation if isinstance(readings[0].notation, _Amounts) else _Amounts()
    decimal = replace(notation, groups_digits=False)(texts)
    if decimal is None or np.array_equal(decimal.points, readings[0].points):
        return readings
    doubt = "its commas could be decimal marks or mark thousands, and were read as "
    grouped = [replace(reading, doubt=doubt + "marking thousands") for reading in readings]
    return [*grouped, replace(decimal, doubt=doubt + "decimal marks")]


def _with_hyphens_as_minus(texts: list[str], likelier: Reading) -> list[Reading]:
    """Add the reading of "D-7" as -7. It is likely only for days or times that are all above 1."""
    negative = _Amounts(hyphen_is_minus=True)(texts)
    if negative is None or np.array_equal(negative.points, likelier.points):
        return [likelier]
    may_count_down = likelier.prefix in ("d", "day", "t") and bool(likelier.points.min() > 1)
    doubt = "its hyphens could be minus signs, and were read as "
    return [
        replace(likelier, doubt=doubt + "none"),
        replace(negative, doubt=doubt + "such", is_far_fetched=not may_count_down),
    ]


def amount_readings(texts: list[str]) -> list[Reading]:
    """The possible readings of the labels as numbers with units, the likeliest first."""
    readings = _both_meanings_of_m(texts)
    if readings and any("," in text for text in texts):
        return _with_decimal_commas(texts, readings)
    if len(readings) == 1 and all("-" in text for text in texts):
        return _with_hyphens_as_minus(texts, readings[0])
    return readings


def numbered_readings(texts: list[str]) -> list[Reading]:
    """Of labels that differ in their digits alone, such as "V1.10" or "10-20"."""
    if len({re.sub(r"(\.?\d+)+", "0", text) for text in texts}) > 1:
        return []
    keys = [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    by_first = Reading(ranks_of(keys), is_spaced=False, prefix=re.split(r"[\d _-]", texts[0])[0])
    by_last = replace(by_first, points=ranks_of([key[::-1] for key in keys]))
    # With words between the numbers, as in "day 2 week 1", it is open which counts first.
    has_words_between = re.search(r"\d[^\d.-]+\d", texts[0]) is not None
    starts_with_year = re.match(r"\d{4}\D", texts[0]) is not None
    if not has_words_between or starts_with_year or by_first.has_order_of(by_last):
        return [by_first]
    doubt = "its labels hold several numbers, and were sorted by the "
    return [replace(by_first, doubt=doubt + "first"), replace(by_last, doubt=doubt + "last")]
