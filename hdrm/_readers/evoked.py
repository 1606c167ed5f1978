"""Read MNE's Evoked objects, one per subject and condition, without importing MNE."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing, quote
from hdrm._ground.options import Floats
from hdrm._labels.factors import Factor
from hdrm._labels.matching import match
from hdrm._readers.table import Table
from hdrm._readers.wide import read_wide

_AUXILIARY = {
    "stim",
    "eog",
    "ecg",
    "emg",
    "misc",
    "resp",
    "bio",
    "chpi",
    "syst",
    "ias",
    "exci",
    "ref_meg",
}


def _by_condition(evokeds: Any) -> dict[Any, list[Any]]:
    conditions: dict[Any, Any] = dict(evokeds) if isinstance(evokeds, Mapping) else {None: evokeds}
    own: Any
    for own in conditions.values() or [[]]:
        listed = isinstance(own, (list, tuple)) and own
        if not listed or not all(
            hasattr(e, "ch_names") and np.ndim(getattr(e, "data", 0)) == 2 for e in own
        ):
            raise HDRMError(
                "from_mne takes a list with one Evoked per subject, or a dict from each condition "
                "to such a list. Average Epochs first."
            )
    if len({len(own) for own in conditions.values()}) > 1:
        sizes = [f"{quote(name)} has {len(own)}" for name, own in conditions.items()]
        raise HDRMError(
            "Each condition needs one Evoked per subject, in one order, but "
            f"{listing(sizes, quoted=False)}. If the keys are groups of different subjects, pass "
            "one list and groups=."
        )
    return conditions


def _signal(evoked: Any, channels: pd.Index, times: Floats, what: str) -> Floats:
    step = np.diff(times).min(initial=1.0)
    if len(evoked.times) != len(times) or np.abs(evoked.times - times).max() > 1e-3 * step:
        raise HDRMError(
            f"{what} has {len(evoked.times)} times from {evoked.times[0]:g} to "
            f"{evoked.times[-1]:g} s, the first has {len(times)} from {times[0]:g} to "
            f"{times[-1]:g}. Crop and resample them alike."
        )
    if np.iscomplexobj(evoked.data):
        raise HDRMError(f"{what} is complex; measurements must be real numbers.")
    order = match(pd.Index(evoked.ch_names), channels).require_all(f"the channels of {what}")
    return np.where(channels.isin(evoked.info["bads"])[:, None], np.nan, evoked.data[order])


def read_evoked(evokeds: Any, groups: Any, missing: str, covariates: Any) -> Table:
    conditions = _by_condition(evokeds)
    everyone = [evoked for own in conditions.values() for evoked in own]
    first, cautions = everyone[0], []
    kinds = pd.Series(first.get_channel_types(), index=first.ch_names)
    kinds = kinds if kinds.isin(_AUXILIARY).all() else kinds[~kinds.isin(_AUXILIARY)]
    marked = pd.Series(
        [name for evoked in everyone for name in evoked.info["bads"]], dtype=object
    ).value_counts()
    bad = [
        name
        for name in kinds.index
        if marked.get(name, 0) > (0 if missing == "drop" else len(everyone) - 1)
    ]
    if bad and missing != "raise":
        kinds = kinds.drop(bad)
        cautions.append(
            f"Left out {count(len(bad), 'channel')} marked as bad: {listing(bad)}. Interpolate "
            "them first, or pass missing='keep' to use each where it is good."
        )
    if kinds.empty:
        raise HDRMError("Every channel is marked as bad for some subject. Pass missing='keep'.")
    if kinds.nunique() > 1:
        cautions.append(
            f"The channels are of the types {listing(kinds.unique())}, whose units differ, so the "
            "largest decides every test that sums over them. Pick one type first."
        )
    channels, times = kinds.index, np.array(first.times)
    values = np.array(
        [
            [
                _signal(
                    evoked,
                    channels,
                    times,
                    f"Evoked {i}" + ("" if name is None else f" of {quote(name)}"),
                )
                for i, evoked in enumerate(own)
            ]
            for name, own in conditions.items()
        ]
    ).swapaxes(0, 1)
    within = [Factor("channel", channels), Factor("time", pd.Index(times))]
    if isinstance(evokeds, Mapping):
        within.insert(0, Factor("condition", pd.Index(list(conditions), tupleize_cols=False)))
    table = read_wide(
        np.ascontiguousarray(values).reshape(len(values), *map(len, within)),
        groups,
        None,
        covariates,
    )
    table.within, table.response, table.private = within, "amplitude", True
    table.cautions += cautions
    return table
