"""Explain why a long table does not have exactly one row per subject and cell."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdrm._io.formula.spelling import as_code
from hdrm._io.labels.factors import Coded
from hdrm._io.labels.naming import names_time
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints, Mask

_PLACE = re.compile(
    r"(cent(re|er)|site|hospital|clinic|study|cohort|school|lab|country|batch|cage)s?(.?id)?"
)
_REPLICATE = re.compile(
    r"rep.*|.*(trial|run|block|session|epoch|cycle|stride|step|reading|measure).*"
)
# A level is rare if it has at most this share of the rows that the median level has.
_RARE = 1 / 4
# A column with more levels than both of these limits, such as a second response, distinguishes
# any rows, so it cannot explain why cells repeat.
_FEW_LEVELS = 30
_LEVELS_PER_REPEAT = 4


def if_ids_restart(units: list[Coded]) -> str:
    """`units` is what follows the bar."""
    if len(units) > 1:
        return f"If different clusters share a label of {units[0].factor.name!r}, make it unique."
    return (
        "If subject ids restart in each group, pass nested=True (with within= for any within "
        "factors)."
    )


@dataclass(frozen=True)
class TellingColumn:
    """An unused column that tells apart the rows which share a subject and a cell.

    `is_place` says that it looks like a centre or a site, in each of which the ids restart.
    """

    name: str
    is_place: bool


class SeveralCurvesError(HDRMError):
    """The rows do not fit the design, but might if a subject had several curves."""


class MisfitError(HDRMError):
    """The rows do not fit the design. `explained` adds the likely causes.

    `remedy` is advice that holds only if the ids are right. `lacks_values` says that the rows fit,
    and only a minority of the values is missing.
    """

    def __init__(self, message: str, remedy: str = "", lacks_values: bool = False) -> None:
        super().__init__(message)
        self.remedy, self.lacks_values = remedy, lacks_values

    def explained(
        self, units: list[Coded], causes: list[str], telling: list[TellingColumn], may_nest: bool
    ) -> HDRMError:
        """The error with its likeliest causes first, and no advice that would merge subjects."""
        sentences = [str(self), *causes]
        if telling:
            sentences.append(restarting_ids(telling[0].name, units))
        if not any(column.is_place for column in telling):
            if self.remedy:
                sentences.append(self.remedy)
            is_idle = len(units) > 1 and (bool(telling) or self.lacks_values)
            if may_nest and not causes and not is_idle:
                sentences.append(if_ids_restart(units))
        is_explained = self.lacks_values or any(names_place(column.name) for column in telling)
        return (HDRMError if is_explained else SeveralCurvesError)(" ".join(sentences))


def are_rare(coded: Coded) -> Mask:
    """For each level, whether it has far fewer rows than most."""
    n_rows = np.bincount(coded.codes[coded.codes >= 0], minlength=len(coded.factor))
    return np.asarray(n_rows <= _RARE * np.median(n_rows))


def rare_levels(subject: Coded, within: list[Coded]) -> list[str]:
    """A sentence for each factor with rare levels, which make most subjects incomplete."""
    causes = []
    for coded in within:
        has_label = coded.codes >= 0
        codes = coded.codes[has_label]
        is_rare = are_rare(coded)
        if is_rare.any():
            owners = np.unique(subject.codes[has_label][is_rare[codes]])
            causes.append(
                f"{coded.factor.name} = {listing(coded.factor.levels[is_rare])} occurs in only "
                f"{count(len(owners), 'subject')} of {len(subject.factor):,} "
                f"({listing(subject.factor.levels[owners], 3)}): correct or leave out those rows."
            )
    return causes


def _combined(columns: list[Ints]) -> Ints:
    """A code for each row's combination of codes, counting from 0. A -1 counts like any other."""
    combined = columns[0]
    for codes in columns[1:]:
        n_codes = codes.max() + 2
        # Numbering the combinations afresh at each step keeps the product from overflowing.
        combined = pd.factorize((combined + 1) * n_codes + codes)[0]
    return combined


def cell_codes(subject: Coded, factors: list[Coded]) -> Ints:
    """A code for each row, the same for those that share a subject and all levels."""
    return _combined([subject.codes, *(coded.codes for coded in factors)])


def names_place(name: str) -> bool:
    return _PLACE.fullmatch(name.casefold()) is not None


def names_occasions(name: str) -> bool:
    """Whether it is named like the visits or the trials of one subject."""
    return names_time(name) or _REPLICATE.fullmatch(name.casefold()) is not None


def _looks_like_place(name: str, codes: Ints, n_levels: int, subject: Coded) -> bool:
    """True if it is named like a site, or ids have full profiles at only some of its levels."""
    if names_place(name):
        return True
    if names_occasions(name):
        return False
    profile_lengths = np.bincount(_combined([subject.codes, codes]))
    are_some_absent = len(profile_lengths) < len(subject.factor) * n_levels
    are_most_whole = np.median(profile_lengths) == profile_lengths.max()
    return bool(are_some_absent and are_most_whole)


def telling_columns(
    others: pd.DataFrame, subject: Coded, factors: list[Coded]
) -> list[TellingColumn]:
    """Those of the unused columns `others` that tell repeated cells apart, places first."""
    cells = cell_codes(subject, factors)
    most_repeats = int(np.bincount(cells).max())
    if most_repeats == 1:
        return []
    telling = []
    for label, column in others.items():
        try:
            codes, levels = pd.factorize(column)
        except (TypeError, NotImplementedError):
            # Its entries cannot be hashed, as lists cannot.
            continue
        if len(levels) > max(_LEVELS_PER_REPEAT * most_repeats, _FEW_LEVELS):
            continue
        n_distinct_rows = _combined([cells, codes]).max() + 1
        if n_distinct_rows == len(cells):
            is_place = _looks_like_place(str(label), codes, len(levels), subject)
            telling.append(TellingColumn(str(label), is_place))
    return sorted(telling, key=lambda column: not column.is_place)


def restarting_ids(column: str, units: list[Coded]) -> str:
    """The advice for a column that distinguishes rows with the same id and cell."""
    outer, *inner = (unit.factor.name for unit in units)
    tells = f"The column {column!r} tells apart rows that share an id and a cell."
    as_factor = "If it is a within factor, add it to the formula."
    if names_occasions(column) and not names_place(column):
        # Unique ids would count one subject's visits as independent.
        return f"{tells} {as_factor}"
    code = f"data[{outer!r}] = data[{column!r}].astype(str) + '-' + data[{outer!r}].astype(str)"
    if inner:
        with_column = "/".join(map(as_code, [outer, *inner, column]))
        return (
            f"{tells} If one {outer} can have several values of it, write "
            f"| {with_column}. If the labels of {outer!r} restart in each "
            f"{column}, make them unique with {code}. {as_factor}"
        )
    return (
        f"{tells} If ids restart in each {column}, those rows are different subjects: make the ids "
        f"unique with {code}. {as_factor}"
    )
