"""The unit at the end of a name, as in "knee angle (°)"."""

from __future__ import annotations

import re

# Brackets may also hold a scale's name or its range, so only these count as units.
_SYMBOL = (
    r"(?:[fpnµμumcdkM]?(?:m|s|g|[lL]|V|Nm?|Hz|mol|Pa|W|J|T|Am?|S|M|I?U|cal)[²³23]?"
    r"|%|°[CF]?|deg(?:rees)?|rad|dB|bpm|mmHg|BW|ppm|min|h|points|(?:hour|day|week|month|year)s?)"
)
_WITH_UNIT = re.compile(rf"(.+?) [(\[]({_SYMBOL}(?:[/·]{_SYMBOL})*)[)\]]")
# These follow their number without a space.
_CLOSE = ("%", "°")


def split_unit(name: str) -> tuple[str, str]:
    """The name without its unit, and that unit, which is empty if there is none."""
    found = _WITH_UNIT.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


def with_unit(number: str, unit: str) -> str:
    return f"{number}{unit}" if not unit or unit in _CLOSE else f"{number} {unit}"
