"""The channels of MNE's objects: which to use, in what order, and where they lie."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Factor, Ordering
from hdrm._io.labels.mne_template import Sensors
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints

_AUXILIARY = frozenset("stim eog ecg emg misc resp bio chpi syst ias exci ref_meg".split())  # noqa: SIM905
# MNE does not count these as data channels either, but they are the outcome of some studies.
_OTHER_SIGNALS = frozenset({"gsr", "pupil", "temperature", "eyegaze", "dipole", "gof"})


def _data_channels(everyone: list[Any]) -> list[dict[str, str]]:
    """Each object's channels with their types, as far as they are data channels to MNE.

    If none are, these are the other signals, such as pupil size, or else the auxiliary channels.
    """
    all_types = [
        dict(zip(item.ch_names, item.get_channel_types(), strict=True)) for item in everyone
    ]
    kinds = {kind for types in all_types for kind in types.values()}
    used = (kinds - _AUXILIARY - _OTHER_SIGNALS) or (kinds - _AUXILIARY) or kinds
    return [{name: kind for name, kind in types.items() if kind in used} for types in all_types]


def _check_types(
    present: list[dict[str, str]], channels: list[str], plural: str
) -> list[Diagnostic]:
    """Refuse a channel whose type differs between objects, and warn of channels of several."""
    kinds = defaultdict(set)
    for types in present:
        for name, kind in types.items():
            kinds[name].add(kind)
    all_kinds = sorted(set().union(*(kinds[name] for name in channels)))
    if mixed := [name for name in channels if len(kinds[name] - _AUXILIARY) > 1]:
        raise HDRMError(
            f"The channels {listing(mixed)} are not of one type in all {plural} "
            f"({listing(sorted(kinds[mixed[0]]))}), so their units differ. Process all alike."
        )
    if len(all_kinds) == 1:
        return []
    message = (
        f"The channels are of the types {listing(all_kinds)}, whose units or scales differ, so "
        "the largest decides every test that sums over them. Pick one type first."
    )
    return [data_warning("mixed_channel_types", message)]


def _choose_channels(
    everyone: list[Any], present: list[dict[str, str]], missing: str, plural: str
) -> tuple[list[str], list[Diagnostic]]:
    """The channels to use, and warnings about the others."""
    n = len(everyone)
    channels = list(dict.fromkeys(name for types in present for name in types))
    n_having = Counter(name for types in present for name in types)
    n_bad = Counter(name for item in everyone for name in set(item.info["bads"]))
    absent = [name for name in channels if n_having[name] < n]
    if missing == "raise":
        if absent:
            raise HDRMError(
                f"Some {plural} lack the channels {listing(absent)}. Pick the channels that all "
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
    reasons = {f"that {absent_words} {plural} lack": absent, "marked as bad": bad}
    diagnostics = []
    for reason, names in reasons.items():
        if names:
            message = f"Left out {count(len(names), 'channel')} {reason}: {listing(names)}."
            diagnostics.append(data_warning("measurements_left_out", f"{message} {advice}"))
    left_out = {*absent, *bad}
    kept = [name for name in channels if name not in left_out]
    if not kept:
        raise HDRMError(
            "Every channel is absent or marked as bad for some subject. Name them alike, or pass "
            "missing='keep'."
        )
    return kept, diagnostics


def _channel_factor(channels: list[str], present: list[dict[str, str]]) -> Factor:
    """The channels in the order of the first object among those that have most of them."""
    fullest = max(present, key=lambda types: len(types.keys() & channels))
    used = set(channels)
    channels = [name for name in dict.fromkeys([*fullest, *channels]) if name in used]
    place = {name: i for i, name in enumerate(channels)}
    orders = ([place[name] for name in types if name in place] for types in present)
    is_agreed = all(order == sorted(order) for order in orders)
    return Factor("channel", pd.Index(channels), Ordering.GIVEN if is_agreed else Ordering.DISPUTED)


def _plain(entry: Any) -> Any:
    """A copy of an entry of an Info, without MNE's own subclasses of dict and int."""
    if isinstance(entry, dict):
        return {key: _plain(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [_plain(value) for value in entry]
    if isinstance(entry, np.ndarray):
        return entry.copy()
    if isinstance(entry, float):
        return float(entry)
    return int(entry) if isinstance(entry, int) else entry


def _is_placed(description: dict[str, Any]) -> bool:
    """Whether a channel has a position. MNE marks a missing one with NaN or zeros."""
    return any(abs(coordinate) > 0 for coordinate in description.get("loc", ())[:3])


def _sensors(everyone: list[Any], present: list[dict[str, str]], channels: pd.Index) -> Sensors:
    """Describe each channel, preferring the object that has the most channel positions."""
    described = [
        {channel["ch_name"]: channel for channel in item.info.get("chs", ())} for item in everyone
    ]
    n_placed = [sum(map(_is_placed, by_name.values())) for by_name in described]
    ranking = sorted(range(len(everyone)), key=lambda i: -n_placed[i])
    types, descriptions = [], []
    for name in channels:
        having = [i for i in ranking if name in present[i]]
        versions = [described[i].get(name, {}) for i in having]
        types.append(present[having[0]][name])
        descriptions.append(_plain(next(filter(_is_placed, versions), versions[0])))
    info = everyone[ranking[0]].info
    head = {key: _plain(info.get(key)) for key in ("dig", "dev_head_t")}
    return Sensors(types, descriptions, head, float(info.get("sfreq", 1.0)))


def read_channels(
    everyone: list[Any], plural: str, missing: str
) -> tuple[Factor, Sensors, list[Ints], list[Diagnostic]]:
    """The channels of all the objects, matched by name. `missing` is as for `from_mne`.

    Each object gets an array with each level's row in its data; -1 if it is absent or bad.
    """
    present = _data_channels(everyone)
    names, diagnostics = _choose_channels(everyone, present, missing, plural)
    diagnostics += _check_types(present, names, plural)
    factor = _channel_factor(names, present)
    rows = []
    for item, types in zip(everyone, present, strict=True):
        is_usable = factor.levels.isin(set(types) - set(item.info["bads"]))
        rows.append(np.where(is_usable, pd.Index(item.ch_names).get_indexer(factor.levels), -1))
    return factor, _sensors(everyone, present, factor.levels), rows, diagnostics
