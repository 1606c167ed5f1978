"""Read MNE's objects, one per subject and condition, without importing MNE."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.roster import Roster
from hdrm._io.clusters import coded_clusters
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.mne_template import MneKind, MneTemplate, Sensors, Sources
from hdrm._io.mne.channels import read_channels
from hdrm._io.mne.kinds import EXPECTED, common_kind, has_trials, response_of
from hdrm._io.mne.stacked_trials import StackedTrials
from hdrm._io.mne.vertices import read_vertices
from hdrm._io.subjects import Subjects
from hdrm._io.table import Table
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Ints

# Times or frequencies that differ by less than this share of a step are the same but for rounding.
_TOLERANCE = 1e-3
# Up to this many values, trials are copied into one array, which is quicker to read.
_MOST_COPIED = 2**20
# For each axis of numbers: the attribute that has them, and the words for a message.
_SCALES = {
    "time": ("times", "times", "s", "Crop and resample them alike."),
    "frequency": ("freqs", "frequencies", "Hz", "Compute all at the same frequencies."),
}


def _by_condition(given: Any) -> dict[Any, list[Any]]:
    """The list of each condition; a plain list has the key None."""
    conditions: dict[Any, Any] = dict(given) if isinstance(given, Mapping) else {None: given}
    for listed in list(conditions.values()) or [given]:
        if not isinstance(listed, (list, tuple)) or not listed:
            raise HDRMError(f"{EXPECTED}; got {type(listed).__name__}.")
    return conditions


def _n_subjects(conditions: dict[Any, list[Any]], noun: str) -> int:
    lengths = {len(listed) for listed in conditions.values()}
    if len(lengths) > 1:
        sizes = [f"{quote(name)} has {len(listed)}" for name, listed in conditions.items()]
        raise HDRMError(
            f"Each condition needs one {noun} per subject, in one order, but "
            f"{listing(sizes, quoted=False)}. If the keys are groups of different subjects, pass "
            "one list and groups=."
        )
    return lengths.pop()


def _common_scale(axis: str, everyone: list[Any], names: list[str]) -> Factor:
    """The factor "time" or "frequency", whose levels all the objects must share."""
    attribute, plural, unit, remedy = _SCALES[axis]
    first = np.array(getattr(everyone[0], attribute))
    step = np.diff(np.sort(first)).min(initial=1.0)
    if not step:
        raise HDRMError(f"{names[0]} has some {plural} twice. Compute each only once.")
    for item, name in zip(everyone, names, strict=True):
        levels = np.asarray(getattr(item, attribute))
        if len(levels) == len(first) and np.abs(levels - first).max() <= _TOLERANCE * step:
            continue
        is_inside = len(levels) == len(first) and (levels == first)[[0, -1]].all()
        raise HDRMError(
            f"{name} has {len(levels)} {plural} from {levels[0]:g} to {levels[-1]:g} "
            f"{unit}, the first has {len(first)} from {first[0]:g} to {first[-1]:g}"
            f"{', spaced otherwise' if is_inside else ''}. {remedy}"
        )
    return Factor(axis, pd.Index(first))


def _check_baselines(everyone: list[Any], names: list[str], plural: str) -> list[Diagnostic]:
    """Warn if only some objects record a baseline correction.

    This is no error, because a correction made directly on an object's data leaves no record.
    """
    uncorrected = [
        name
        for item, name in zip(everyone, names, strict=True)
        if getattr(item, "baseline", None) is None
    ]
    if len(uncorrected) in (0, len(everyone)):
        return []
    message = (
        f"Only some {plural} are baseline-corrected: .baseline is None for "
        f"{listing(uncorrected, quoted=False)}. The correction itself can then look like an "
        "effect. Call apply_baseline alike on all, or on none."
    )
    return [data_warning("baseline_correction", message)]


def _real_data(item: Any, name: str, kind: MneKind) -> Any:
    """An object's data as floats, which need not be a copy."""
    if has_trials(item) and kind is MneKind.EVOKED:
        # MNE before 1.6 has no copy=, and never copies.
        takes_copy = "copy" in inspect.signature(item.get_data).parameters
        data = item.get_data(copy=False) if takes_copy else item.get_data()
    else:
        # A source estimate may be stored as two factors, which it replaces by their product once it
        # is asked for that. A shallow copy takes the change, and lets the product go afterwards.
        data = np.asarray(item.data if kind.has_channels else copy.copy(item).data)
    if np.iscomplexobj(data):
        remedy = "" if kind is MneKind.EVOKED else " Take their power or their magnitude first."
        raise HDRMError(f"{name} is complex; measurements must be real numbers.{remedy}")
    return data if data.dtype.kind == "f" else data.astype(np.float64)


def _stack(
    everyone: list[Any],
    names: list[str],
    rows: Sequence[Ints | None],
    kind: MneKind,
    shape: tuple[int, ...],
) -> Any:
    """The only copy of the data, in its own precision, as (subjects, conditions, *kind.axes).

    `everyone` runs through the subjects for one condition after another. `rows` picks each one's
    channels, with -1 for a missing one, or is None to take all as they are.
    """
    values = None
    for i, (item, name, picked) in enumerate(zip(everyone, names, rows, strict=True)):
        data = _real_data(item, name, kind)
        if values is None:
            values = np.empty(shape, data.dtype.newbyteorder("="))
        values = values.astype(np.result_type(values.dtype, data.dtype), copy=False)
        condition, subject = divmod(i, shape[0])
        if picked is None:
            values[subject, condition] = data
        else:
            values[subject, condition] = data[picked]
            values[subject, condition, picked < 0] = np.nan
    return values


def _loaded(item: Any) -> Any:
    """Loading Epochs drops their bad trials, so the user's own object must not be loaded."""
    return (
        item.copy().load_data() if has_trials(item) and not getattr(item, "preload", True) else item
    )


def _stack_trials(everyone: list[Any], names: list[str], rows: list[Ints], kind: MneKind) -> Any:
    """(trials, *kind.axes), one object after another. Large data stays where it is."""
    if empty := [name for item, name in zip(everyone, names, strict=True) if not len(item.events)]:
        raise HDRMError(f"No trial is left in {listing(empty, quoted=False)}. Leave it out.")
    arrays = [_real_data(item, name, kind) for item, name in zip(everyone, names, strict=True)]
    stacked = StackedTrials(arrays, rows)
    return stacked[:] if math.prod(stacked.shape) <= _MOST_COPIED else stacked


def read_mne(
    evokeds: Any,
    groups: Any,
    missing: str,
    *,
    covariates: Any,
    clusters: Any,
    conditions: Any,
    env: Any,
) -> Table:
    """The table for the arguments of `from_mne`. `env` is patsy's view of its caller.

    It is (subjects, [conditions,] *axes of the data), or (trials, *axes of the data).
    """
    by_key = _by_condition(evokeds)
    kind = common_kind([item for listed in by_key.values() for item in listed])
    by_key = {key: list(map(_loaded, listed)) for key, listed in by_key.items()}
    everyone = [item for listed in by_key.values() for item in listed]
    are_trials = has_trials(everyone[0])
    noun, plural = ("Epochs", "Epochs") if are_trials else (kind.value, kind.plural)
    response = response_of(everyone, kind)
    n = _n_subjects(by_key, noun)
    names = [
        f"{noun} {i}" if key is None else f"{noun} {i} of {quote(key)}"
        for key in by_key
        for i in range(n)
    ]

    space: Sensors | Sources
    rows: list[Any]
    if kind.has_channels:
        places, space, rows, diagnostics = read_channels(everyone, plural, missing)
    else:
        places, space = read_vertices(everyone, names, kind)
        rows, diagnostics = [None] * len(everyone), []
    within = [places, *(_common_scale(axis, everyone, names) for axis in kind.axes[1:])]

    roster = Roster(n, None)
    if are_trials:
        # It needs patsy, which is slow to import.
        from hdrm._io.mne.trials import read_trials

        values = _stack_trials(everyone, names, rows, kind)
        subjects = read_trials(
            by_key,
            names,
            roster,
            groups=groups,
            covariates=covariates,
            clusters=clusters,
            conditions=conditions,
            env=env,
        )
    else:
        if conditions is not None:
            raise HDRMError(
                f"conditions= labels the trials of Epochs. For {plural}, pass a dict from each "
                "condition to a list."
            )
        between, columns = roster.groups(groups), roster.covariates(covariates)
        units = coded_clusters(roster.clusters(clusters))
        subjects = Subjects.of(roster.ids, between, columns, clusters=units)
        values = _stack(everyone, names, rows, kind, (n, len(by_key), *map(len, within)))
        if isinstance(evokeds, Mapping):
            within.insert(0, Factor("condition", pd.Index(list(by_key), tupleize_cols=False)))
        values = values.reshape(n, *map(len, within))
    return Table(
        values,
        subjects,
        within,
        response=response,
        diagnostics=roster.diagnostics + diagnostics + _check_baselines(everyone, names, plural),
        private=isinstance(values, np.ndarray),
        mne_template=MneTemplate(kind, space, response),
    )
