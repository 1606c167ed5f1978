"""Read MNE's objects, one per subject and condition, without importing MNE."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.roster import Roster
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.mne_template import MneKind, MneTemplate, Sensors, Sources
from hdrm._io.mne.channels import read_channels
from hdrm._io.mne.kinds import EXPECTED, common_kind, response_of
from hdrm._io.mne.vertices import read_vertices
from hdrm._io.subjects import Subjects
from hdrm._io.table import Table
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Ints

# Times or frequencies that differ by less than this share of a step are the same but for rounding.
_TOLERANCE = 1e-3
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


def _n_subjects(conditions: dict[Any, list[Any]], kind: MneKind) -> int:
    lengths = {len(listed) for listed in conditions.values()}
    if len(lengths) > 1:
        sizes = [f"{quote(name)} has {len(listed)}" for name, listed in conditions.items()]
        raise HDRMError(
            f"Each condition needs one {kind.value} per subject, in one order, but "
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


def _check_baselines(everyone: list[Any], names: list[str], kind: MneKind) -> list[Diagnostic]:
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
        f"Only some {kind.plural} are baseline-corrected: .baseline is None for "
        f"{listing(uncorrected, quoted=False)}. The correction itself can then look like an "
        "effect. Call apply_baseline alike on all, or on none."
    )
    return [data_warning("baseline_correction", message)]


def _real_data(item: Any, name: str, kind: MneKind) -> Any:
    """An object's data as floats, which need not be a copy."""
    # A source estimate may be stored as two factors, which it replaces by their product once it is
    # asked for that. A shallow copy takes the change, and lets the product go afterwards.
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


def read_mne(evokeds: Any, groups: Any, missing: str, covariates: Any) -> Table:
    """The table for the arguments of `from_mne`: (subjects, [conditions,] *axes of the data)."""
    conditions = _by_condition(evokeds)
    everyone = [item for listed in conditions.values() for item in listed]
    kind = common_kind(everyone)
    response = response_of(everyone, kind)
    n = _n_subjects(conditions, kind)
    roster = Roster(n, None)
    subjects = Subjects.of(roster.ids, roster.groups(groups), roster.covariates(covariates))
    names = [
        f"{kind.value} {i}" if condition is None else f"{kind.value} {i} of {quote(condition)}"
        for condition in conditions
        for i in range(n)
    ]

    space: Sensors | Sources
    rows: Sequence[Ints | None]
    if kind.has_channels:
        places, space, rows, diagnostics = read_channels(everyone, kind, missing)
    else:
        places, space = read_vertices(everyone, names, kind)
        rows, diagnostics = [None] * len(everyone), []
    within = [places, *(_common_scale(axis, everyone, names) for axis in kind.axes[1:])]

    values = _stack(everyone, names, rows, kind, (n, len(conditions), *map(len, within)))
    if isinstance(evokeds, Mapping):
        within.insert(0, Factor("condition", pd.Index(list(conditions), tupleize_cols=False)))
    return Table(
        values.reshape(n, *map(len, within)),
        subjects,
        within,
        response=response,
        diagnostics=roster.diagnostics + diagnostics + _check_baselines(everyone, names, kind),
        private=True,
        mne_template=MneTemplate(kind, space, response),
    )
