"""Place words such as "Baseline" among labels such as "Week 1" and "Week 2".

All text is as `plain_text` leaves it.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hdrm._io.labels.amounts import seconds_in
from hdrm._io.labels.reading import Reading, ranks_of


class _Stage(IntEnum):
    """The stages of a study, in their order. Baseline follows any negative times."""

    SCREENING = 0
    RUN_IN = 1
    BEFORE_ZERO = 2
    PRE = 3
    BASELINE = 4
    FROM_ZERO = 5
    END = 6
    FOLLOW_UP = 7


@dataclass(frozen=True)
class Milestone:
    """`is_certain` is false for a word that only suggests its stage."""

    stage: _Stage
    is_certain: bool


_EVENT = r"([ _-]?(treatment|test|dose|op|intervention|study))?"
_MILESTONES = {
    re.compile(pattern): Milestone(stage, is_certain)
    for pattern, stage, is_certain in (
        (r"screening|screen", _Stage.SCREENING, True),
        (r"scr|enroll?ment", _Stage.SCREENING, False),
        (r"run[ _-]?in", _Stage.RUN_IN, False),
        (rf"pre{_EVENT}", _Stage.PRE, True),
        (r"before", _Stage.PRE, False),
        (r"baseline", _Stage.BASELINE, True),
        (r"bl|base|bsl", _Stage.BASELINE, False),
        (rf"post{_EVENT}|after|end|endpoint|final|eo[st]|end of \w+", _Stage.END, False),
        (r"follow[ _-]?up|fu", _Stage.FOLLOW_UP, False),
    )
}


def milestone_of(text: str) -> Milestone | None:
    for pattern, milestone in _MILESTONES.items():
        if pattern.fullmatch(text):
            return milestone
    return None


def _counts_time(timed: Reading) -> bool:
    """Whether the labels are times, as "Week 2" is. "Visit 2" and "Run-in 2" could be anywhere."""
    words = f"{timed.prefix} {timed.suffix}".split()
    return timed.cycle is None and all(word == "m" or seconds_in(word) for word in words)


def _baseline_is_zero(milestones: list[Milestone], timed: Reading) -> bool:
    """Whether the other labels count the time since a baseline. "Year 2019" does not."""
    has_unit = bool(timed.prefix or timed.suffix) and _counts_time(timed) and timed.is_spaced
    is_baseline = milestones == [Milestone(_Stage.BASELINE, True)]
    return is_baseline and has_unit and bool(0 < timed.points.min() < 1000)


def with_milestones(milestones: list[Milestone | None], timed: Reading) -> Reading:
    """Extend `timed`, the reading of the labels whose milestone is None, to all labels."""
    named = [milestone for milestone in milestones if milestone is not None]
    is_timed = np.array([milestone is None for milestone in milestones])
    if _baseline_is_zero(named, timed):
        points = np.zeros(len(milestones))
        points[is_timed] = timed.points
        return replace(timed, points=points)

    # The points of dates count from the first label, so their sign means nothing.
    is_signed = timed.dates is None
    times = iter(timed.points.tolist())
    keys = []
    for milestone in milestones:
        if milestone is None:
            time = next(times)
            keys.append((_Stage.BEFORE_ZERO if is_signed and time < 0 else _Stage.FROM_ZERO, time))
        else:
            keys.append((milestone.stage, 0.0))
    has_two_starts = {_Stage.PRE, _Stage.BASELINE} <= {milestone.stage for milestone in named}
    are_certain = all(milestone.is_certain for milestone in named)
    is_guess = has_two_starts or not _counts_time(timed) or not are_certain
    guess = "not all its labels are times, and the others were placed by what they suggest, which "
    guess += "the alphabet does not tell"
    return Reading(
        ranks_of(keys),
        is_spaced=False,
        prefix=timed.prefix,
        suffix=timed.suffix,
        doubt=guess if is_guess else timed.doubt,
        is_far_fetched=timed.is_far_fetched,
        is_guess=is_guess,
    )
