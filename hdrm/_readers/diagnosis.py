"""Why the rows of a long table do not fall one to a cell."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Ints
from hdrm._labels.factors import Coded

_PLACE = re.compile(
    r"(cent(re|er)|site|hospital|clinic|study|cohort|school|lab|country|batch|cage)s?(.?id)?"
)
_REPLICATE = re.compile(
    r"rep.*|.*(trial|run|block|session|epoch|cycle|stride|step|reading|measure).*"
)


NESTED = (
    "If subject ids restart in each group, pass nested=True (with within= for any within factors)."
)


class MisfitError(HDRMError):
    """The rows do not fit the design. The reader adds what it can find out about why.

    `remedy` is advice that holds only if the ids are right.
    """

    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(message)
        self.remedy = remedy


def rare_levels(subject: Coded, within: list[Coded]) -> list[str]:
    """A level that few subjects have makes all the others incomplete."""
    causes, n = [], len(subject.factor)
    for coded in within:
        known = coded.codes >= 0
        rows = np.bincount(coded.codes[known], minlength=len(coded.factor))
        rare = rows <= np.median(rows) / 4
        if rare.any():
            owners = np.unique(subject.codes[known][rare[coded.codes[known]]])
            causes.append(
                f"{coded.factor.name} = {listing(coded.factor.levels[rare])} occurs in only "
                f"{count(len(owners), 'subject')} of {n:,} "
                f"({listing(subject.factor.levels[owners], 3)}): correct or leave out those rows."
            )
    return causes


def _combined(codes: list[Ints]) -> Ints:
    keys = codes[0]
    for own in codes[1:]:
        keys = pd.factorize((keys + 1) * (own.max() + 2) + own)[0]
    return keys


def telling_columns(
    others: pd.DataFrame, subject: Coded, factors: list[Coded]
) -> list[tuple[str, bool]]:
    """The unused columns that tell repeated cells apart, and whether each looks like a place."""
    cells = _combined([subject.codes, *(coded.codes for coded in factors)])
    repeats, found = int(np.bincount(cells).max()), []
    for name, column in others.items() if repeats > 1 else ():
        try:
            codes, levels = pd.factorize(column)
        except (TypeError, NotImplementedError):
            continue
        if len(levels) > max(4 * repeats, 30) or _combined([cells, codes]).max() < len(cells) - 1:
            continue
        series = np.bincount(_combined([subject.codes, codes]))
        # Ids that restart have whole profiles in some places, and none in others.
        uneven = (
            len(series) < len(subject.factor) * len(levels) and np.median(series) == series.max()
        )
        word = str(name).casefold()
        found.append(
            (str(name), bool(_PLACE.fullmatch(word) or (uneven and not _REPLICATE.fullmatch(word))))
        )
    return sorted(found, key=lambda pair: not pair[1])


def restarting_ids(column: str, subject: str) -> str:
    return (
        f"The column {column!r} tells apart rows that share an id and a cell. If ids restart in "
        f"each {column}, those rows are different subjects: make the ids unique with "
        f"data[{subject!r}] = data[{column!r}].astype(str) + '-' + data[{subject!r}].astype(str). "
        "If it is a within factor, add it to the formula."
    )
