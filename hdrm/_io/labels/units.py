"""The units of a design: at the end of a name, as in "knee angle (°)", or those of MNE."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.mne_template import MneKind, Sensors

# Brackets may also hold a scale's name or its range, so only these count as units.
_SYMBOL = (
    r"(?:[fpnµμumcdkM]?(?:m|s|g|[lL]|V|Nm?|Hz|mol|Pa|W|J|T|Am?|S|M|I?U|cal)[²³23]?"
    r"|%|°[CF]?|deg(?:rees)?|rad|dB|bpm|mmHg|BW|ppm|min|h|points|(?:hour|day|week|month|year)s?)"
)
_WITH_UNIT = re.compile(rf"(.+?) [(\[]({_SYMBOL}(?:[/·]{_SYMBOL})*)[)\]]")
# A response that is, as a whole, a function's value, as "np.log(y + 1)" is.
_CALL = re.compile(r"(?:\w+\.)*(\w+)\((?:[^()]|\([^()]*\))*\)")
# The functions whose values lack the unit of their argument, and their words before a name.
_TRANSFORMATIONS = {
    **{name: name for name in ("log", "log2", "log10", "log1p", "logit", "arcsinh")},
    **dict.fromkeys(("standardize", "scale", "zscore"), "standardized"),
    "sqrt": "square root of",
    "cbrt": "cube root of",
}
# One of these within a longer expression, or a power or the reciprocal of a single column.
_NONLINEAR = re.compile(
    rf"\b(?:{'|'.join(_TRANSFORMATIONS)})\(|^(?:I\()?(?:\w+ \*\* \S+|-?[\d.]+ / \w+\)?)$"
)
# A name that says so itself, such as "log CRP" or "lnRMSSD".
_SAYS_TRANSFORMED = re.compile(
    r"\b(?i:log|ln|logit|logarithm|sqrt|(?:square|cube)[ -]root|arcsinh|z[ -]?scored?)(?![a-z])"
)
# These follow their number without a space.
_CLOSE = ("%", "°")
_MNE_LEVEL_UNITS = {"time": "s", "frequency": "Hz"}
# The unit in which MNE draws each type of channel, and how many of them make its stored one.
_AMPLITUDE_UNITS = {
    **dict.fromkeys(("eeg", "ecog", "dbs", "eog", "ecg", "emg"), ("µV", 1e6, "V")),
    "seeg": ("mV", 1e3, "V"),
    "csd": ("mV/m²", 1e3, "V/m²"),
    "mag": ("fT", 1e15, "T"),
    "grad": ("fT/cm", 1e13, "T/m"),
    **dict.fromkeys(("hbo", "hbr"), ("µM", 1e6, "M")),
    **dict.fromkeys(("fnirs_cw_amplitude", "fnirs_fd_ac_amplitude"), ("V", 1.0, "V")),
    "fnirs_fd_phase": ("rad", 1.0, "rad"),
    "fnirs_td_moments_mean": ("ps", 1e12, "s"),
    "fnirs_td_moments_variance": ("ps²", 1e24, "s²"),
}
# The names that `from_mne` gives to values in their channels' unit.
_IN_CHANNEL_UNITS = ("amplitude", "standard error")


def split_unit(name: str) -> tuple[str, str]:
    """The name without its unit, and that unit, which is empty if there is none."""
    found = _WITH_UNIT.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


def name_of_response(name: str, expression: str) -> str:
    """The user's `name` for what a formula computes, which may be that of the raw values.

    "CRP (mg/L)" becomes "log CRP" for ``np.log(y)``, and "CRP [1 / y]" for ``1 / y``.
    """
    bare, unit = split_unit(name)
    # The root of a sum of squares has the unit of its terms.
    is_length = "sqrt(" in expression and "** 2" in expression
    if is_length or unit == "dB" or _SAYS_TRANSFORMED.search(bare):
        return name
    call = _CALL.fullmatch(expression)
    if call and (words := _TRANSFORMATIONS.get(call[1])):
        return bare if words in bare.casefold().split() else f"{words} {bare}"
    # A name without a unit may be the result's, as pH is. So may per cent, for 100 * np.log(y).
    if unit not in ("", "%") and _NONLINEAR.search(expression):
        return f"{bare} [{expression}]"
    return name


def with_unit(number: str, unit: str) -> str:
    return f"{number}{unit}" if not unit or unit in _CLOSE else f"{number} {unit}"


def unit_of(layout: Layout, factor: Factor) -> str:
    """The unit that a factor's name leaves out, which is known for MNE's times and frequencies."""
    return _MNE_LEVEL_UNITS.get(factor.name, "") if layout.mne_template else ""


@dataclass(frozen=True)
class ResponseUnit:
    """Sentences and plots give the values times `factor`, in `unit`.

    Tables keep the unit of the data, which is `stored_unit` if it differs from `unit`.
    """

    name: str
    unit: str
    factor: float = 1.0
    stored_unit: str = ""


def response_unit(layout: Layout) -> ResponseUnit:
    """MNE's, for evoked responses whose channels share a unit, if the name states it or is ours."""
    name, unit = split_unit(layout.response)
    if _SAYS_TRANSFORMED.search(name) and unit != "dB":
        # In "log CRP (mg/L)" the unit is that of CRP, and a difference of logarithms has none.
        return ResponseUnit(name, "")
    template = layout.mne_template
    if template and template.kind is MneKind.EVOKED and isinstance(template.space, Sensors):
        shared, *others = {_AMPLITUDE_UNITS.get(kind) for kind in template.space.types}
        if shared and not others:
            of_mne = ResponseUnit(name, *shared)
            # The micro sign is also typed as a Greek mu, or as a u.
            if layout.response in _IN_CHANNEL_UNITS or re.sub("^[μu]", "µ", unit) == of_mne.unit:
                return of_mne
    return ResponseUnit(name, unit)


def stored_label(layout: Layout) -> str:
    """For a table: the response with the unit of its values."""
    shown = response_unit(layout)
    return f"{shown.name} ({shown.stored_unit})" if shown.stored_unit else layout.response


def response_label(layout: Layout) -> str:
    """For an axis: the response with its unit."""
    shown = response_unit(layout)
    return f"{shown.name} ({shown.unit})" if shown.stored_unit else layout.response
