"""Read MNE's Evoked objects, one per subject and condition, without importing MNE."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing, quote
from hdrm._ground.options import Floats
from hdrm._labels.factors import Factor, Ordering
from hdrm._readers.roster import Roster
from hdrm._readers.subjects import Subjects
from hdrm._readers.table import Table

_AUXILIARY = frozenset("stim eog ecg emg misc resp bio chpi syst ias exci ref_meg".split())  # noqa: SIM905
# Times that differ by less than this share of a step are the same but for rounding.
_TIME_SLACK = 1e-3
_EXPECTED = (
    "from_mne takes a list with one Evoked per subject, or a dict from each condition to such a "
    "list"
)


def _require_evoked(item: Any) -> None:
    has_labels = hasattr(item, "ch_names") and hasattr(item, "times")
    if has_labels and np.ndim(getattr(item, "data", 0)) == 2:
        return
    advice = "Stack each one's .data, and pass that to RepeatedMeasuresDesign with within=."
    if hasattr(item, "events") and hasattr(item, "average"):
        advice = "Average each subject's Epochs first."
    elif not hasattr(item, "data") or isinstance(item, np.ndarray):
        advice = "Pass arrays to RepeatedMeasuresDesign itself."
    raise HDRMError(f"{_EXPECTED}; got a list of {type(item).__name__}. {advice}")


def _by_condition(evokeds: Any) -> dict[Any, list[Any]]:
    """The list of each condition; a plain list has the key None."""
    conditions: dict[Any, Any] = dict(evokeds) if isinstance(evokeds, Mapping) else {None: evokeds}
    for listed in list(conditions.values()) or [evokeds]:
        if not isinstance(listed, (list, tuple)) or not listed:
            raise HDRMError(f"{_EXPECTED}; got {type(listed).__name__}.")
        for item in listed:
            _require_evoked(item)
    if len({len(listed) for listed in conditions.values()}) > 1:
        sizes = [f"{quote(name)} has {len(listed)}" for name, listed in conditions.items()]
        raise HDRMError(
            "Each condition needs one Evoked per subject, in one order, but "
            f"{listing(sizes, quoted=False)}. If the keys are groups of different subjects, pass "
            "one list and groups=."
        )
    return conditions


def _data_channels(everyone: list[Any]) -> list[dict[str, str]]:
    """Each Evoked's channels with their types, without the auxiliary ones unless all are."""
    all_types = [
        dict(zip(evoked.ch_names, evoked.get_channel_types(), strict=True)) for evoked in everyone
    ]
    if all(kind in _AUXILIARY for types in all_types for kind in types.values()):
        return all_types
    return [
        {name: kind for name, kind in types.items() if kind not in _AUXILIARY}
        for types in all_types
    ]


def _type_cautions(present: list[dict[str, str]], channels: list[str]) -> list[str]:
    """Refuse a channel whose type differs between Evokeds, and warn of channels of several."""
    kinds = defaultdict(set)
    for types in present:
        for name, kind in types.items():
            kinds[name].add(kind)
    all_kinds = sorted(set().union(*(kinds[name] for name in channels)))
    if mixed := [name for name in channels if len(kinds[name] - _AUXILIARY) > 1]:
        raise HDRMError(
            f"The channels {listing(mixed)} are not of one type in all Evokeds "
            f"({listing(sorted(kinds[mixed[0]]))}), so their units differ. Process all alike."
        )
    if len(all_kinds) == 1:
        return []
    return [
        f"The channels are of the types {listing(all_kinds)}, whose units differ, so the largest "
        "decides every test that sums over them. Pick one type first."
    ]


def _choose_channels(
    everyone: list[Any], present: list[dict[str, str]], missing: str
) -> tuple[list[str], list[str]]:
    """The channels to use, and warnings about the others."""
    n = len(everyone)
    channels = list(dict.fromkeys(name for types in present for name in types))
    n_having = Counter(name for types in present for name in types)
    n_bad = Counter(name for evoked in everyone for name in set(evoked.info["bads"]))
    absent = [name for name in channels if n_having[name] < n]
    if missing == "raise":
        if absent:
            raise HDRMError(
                f"Some Evokeds lack the channels {listing(absent)}. Pick the channels that all "
                "have, or pass missing='drop' or missing='keep'."
            )
        return channels, []
    if missing == "keep":
        absent = [name for name in absent if n_having[name] < n / 2]
        bad = [name for name in channels if n_bad[name] >= n_having[name]]
        absent_words = "most"
        advice = "Interpolate them first to use them."
    else:
        bad = [name for name in channels if n_bad[name]]
        absent_words = "some"
        advice = "Interpolate them first, or pass missing='keep' to use each where it is good."
    reasons = {f"that {absent_words} Evokeds lack": absent, "marked as bad": bad}
    cautions = [
        f"Left out {count(len(names), 'channel')} {reason}: {listing(names)}. {advice}"
        for reason, names in reasons.items()
        if names
    ]
    left_out = {*absent, *bad}
    kept = [name for name in channels if name not in left_out]
    if not kept:
        raise HDRMError(
            "Every channel is absent or marked as bad for some subject. Name them alike, or pass "
            "missing='keep'."
        )
    return kept, cautions


def _channel_factor(channels: list[str], present: list[dict[str, str]]) -> Factor:
    """The channels in the order of the first Evoked among those that have most of them."""
    fullest = max(present, key=lambda types: len(types.keys() & channels))
    used = set(channels)
    channels = [name for name in dict.fromkeys([*fullest, *channels]) if name in used]
    place = {name: i for i, name in enumerate(channels)}
    orders = ([place[name] for name in types if name in place] for types in present)
    is_agreed = all(order == sorted(order) for order in orders)
    return Factor("channel", pd.Index(channels), Ordering.GIVEN if is_agreed else Ordering.DISPUTED)


def _signal(evoked: Any, usable: set[str], channels: list[str], times: Floats, what: str) -> Floats:
    """(channels, times), with NaN for a channel that is not `usable`."""
    step = np.diff(times).min(initial=1.0)
    if len(evoked.times) != len(times) or np.abs(evoked.times - times).max() > _TIME_SLACK * step:
        raise HDRMError(
            f"{what} has {len(evoked.times)} times from {evoked.times[0]:g} to "
            f"{evoked.times[-1]:g} s, the first has {len(times)} from {times[0]:g} to "
            f"{times[-1]:g}. Crop and resample them alike."
        )
    if np.iscomplexobj(evoked.data):
        raise HDRMError(f"{what} is complex; measurements must be real numbers.")
    rows = pd.Index(evoked.ch_names).get_indexer(pd.Index(channels))
    is_usable = np.array([name in usable for name in channels])
    return np.where(is_usable[:, None], evoked.data[rows], np.nan)


def read_evoked(evokeds: Any, groups: Any, missing: str, covariates: Any) -> Table:
    """The table for the arguments of `from_mne`: (subjects, [conditions,] channels, times)."""
    conditions = _by_condition(evokeds)
    everyone = [evoked for listed in conditions.values() for evoked in listed]
    n = len(everyone) // len(conditions)
    roster = Roster(n, None)
    subjects = Subjects.of(roster.ids, roster.groups(groups), roster.covariates(covariates))

    present = _data_channels(everyone)
    channels, cautions = _choose_channels(everyone, present, missing)
    cautions += _type_cautions(present, channels)
    channel = _channel_factor(channels, present)
    channels = channel.levels.tolist()
    times = np.array(everyone[0].times)
    names = [
        f"Evoked {i}" if condition is None else f"Evoked {i} of {quote(condition)}"
        for condition in conditions
        for i in range(n)
    ]
    signals = [
        _signal(evoked, set(types) - set(evoked.info["bads"]), channels, times, name)
        for evoked, types, name in zip(everyone, present, names, strict=True)
    ]
    within = [channel, Factor("time", pd.Index(times))]
    if isinstance(evokeds, Mapping):
        within.insert(0, Factor("condition", pd.Index(list(conditions), tupleize_cols=False)))
    # `signals` runs through the subjects for one condition after another.
    values = np.array([signals[subject::n] for subject in range(n)])
    return Table(
        values.reshape(n, *map(len, within)),
        subjects,
        within,
        response="amplitude",
        cautions=roster.cautions + cautions,
        private=True,
    )
