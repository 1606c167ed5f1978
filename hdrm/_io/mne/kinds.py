"""Tell what kind of MNE object something is, and refuse any that holds no usable values."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from hdrm._io.labels.mne_template import MneKind
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote

EXPECTED = (
    "from_mne takes a list with one Evoked per subject (or one Epochs, TFR, Spectrum or source "
    "estimate), or a dict from each condition to such a list"
)
_COHERENCE = "inter-trial coherence"
# The values of Evoked.kind that are the signal itself, averaged over more or fewer epochs.
_AMPLITUDE_KINDS = ("average", "partial_average", "single_epoch", "sample_cut_out_by_graph")


def _refusal(item: Any, advice: str) -> HDRMError:
    return HDRMError(f"{EXPECTED}; got a list of {type(item).__name__}. {advice}")


def _has(item: Any, *names: str) -> bool:
    return all(hasattr(item, name) for name in names)


def has_trials(item: Any) -> bool:
    """Whether it is an Epochs, an EpochsTFR or an EpochsSpectrum."""
    return _has(item, "events", "event_id", "metadata")


def _content(item: Any) -> str:
    """What a time-frequency object says that it holds, which MNE otherwise only prints."""
    return str(getattr(item, "_data_type", "")).casefold()


def _kind_of_sources(item: Any) -> MneKind:
    if len(item.shape) > 2:
        raise _refusal(
            item, "It has three directions at each vertex. Take each one's magnitude() first."
        )
    classes = {cls.__name__ for cls in type(item).__mro__}
    for kind in (MneKind.MIXED, MneKind.VOLUME):
        if kind.value in classes:
            return kind
    return MneKind.SURFACE


def _kind_of_spectral(item: Any) -> MneKind:
    kind = MneKind.TFR if hasattr(item, "times") else MneKind.SPECTRUM
    if np.ndim(item.data) != len(kind.axes) + has_trials(item):
        raise _refusal(
            item,
            "It has values for each taper or segment. Compute it as power, averaged over those.",
        )
    if _content(item) == "phase":
        raise _refusal(
            item, "It holds phases, whose means mean nothing. Compute power or coherence instead."
        )
    return kind


def _kind_of(item: Any) -> MneKind:
    # This comes first, because merely asking a source estimate for its data can change it.
    if _has(item, "vertices", "tstep"):
        return _kind_of_sources(item)
    if has_trials(item) and not hasattr(item, "freqs"):
        return MneKind.EVOKED
    if _has(item, "ch_names", "freqs", "data"):
        return _kind_of_spectral(item)
    if _has(item, "ch_names", "times") and np.ndim(getattr(item, "data", 0)) == 2:
        return MneKind.EVOKED
    if hasattr(item, "data") and not isinstance(item, np.ndarray):
        raise _refusal(
            item, "Stack each one's .data, and pass that to RepeatedMeasuresDesign with within=."
        )
    raise _refusal(item, "Pass arrays to RepeatedMeasuresDesign itself.")


def common_kind(everyone: list[Any]) -> MneKind:
    """Single trials have the kind of their average."""
    kinds = set(map(_kind_of, everyone))
    if len(set(map(has_trials, everyone))) > 1:
        raise HDRMError("Some objects hold single trials, and others averages. Pass one kind.")
    if len(kinds) > 1:
        names = sorted(kind.value for kind in kinds)
        raise HDRMError(
            f"The objects are of several kinds: {listing(names, quoted=False)}. Build one design "
            "for each kind."
        )
    return kinds.pop()


def _response_of_evokeds(everyone: list[Any]) -> str:
    counts = Counter(str(getattr(item, "kind", "average")) for item in everyone)
    responses = {"amplitude" if kind in _AMPLITUDE_KINDS else kind for kind in counts}
    if len(responses) > 1:
        tally = [f"{quote(kind)} for {n:,}" for kind, n in counts.items()]
        raise HDRMError(
            f"The Evokeds hold different quantities: .kind is {listing(tally, quoted=False)}. "
            "Keep those of one kind, as in [e for e in evokeds if e.kind == 'average']."
        )
    return responses.pop().replace("_", " ")


def response_of(everyone: list[Any], kind: MneKind) -> str:
    """The name of what all the objects hold."""
    if kind is MneKind.EVOKED:
        return _response_of_evokeds(everyone)
    if not kind.has_channels:
        return "source activity"
    contents = set(map(_content, everyone))
    if _COHERENCE not in contents:
        return "power"
    if any("power" in content for content in contents):
        raise HDRMError(
            f"Some {kind.plural} hold power, and others {_COHERENCE}. Build one design for each."
        )
    return _COHERENCE
