"""What `locate` found, as an object of MNE's with a mask for its plots."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._contrasts.axes import Axis
from hdrm._io.labels.mne_template import MneKind, MneTemplate, Sensors, Sources
from hdrm._report.local_findings import LocalFindings
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError, import_extra
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Ints, Mask

# The name of the one channel that stands for all, where they were tested together.
_POOLED = "pooled"
# A level takes no part in a test if its weight is below this share of the largest.
_NO_WEIGHT = 1e-12
_NUMERIC_AXES = ("time", "frequency")


@dataclass(frozen=True, eq=False)
class _MneAxis:
    """One axis of the exported data.

    Attributes
    ----------
    at
        The position of each entry among the factor's levels. None for one entry that stands for
        several levels, because the factor is not among the locations.
    places
        The entry that each location along the factor goes to.
    points
        Each entry's time or frequency; empty for channels and vertices.
    """

    at: Ints | None
    places: Ints
    points: Floats

    def __len__(self) -> int:
        return 1 if self.at is None else len(self.at)


def _located_axis(axis: Axis) -> _MneAxis:
    if axis.factor.name not in _NUMERIC_AXES:
        at = np.sort(axis.at)
        return _MneAxis(at, np.searchsorted(at, axis.at), np.empty(0))
    # MNE takes times to be evenly spaced, so those between two windows have to stay.
    at = np.arange(axis.at.min(), axis.at.max() + 1)
    return _MneAxis(at, axis.at - at[0], axis.factor.levels.to_numpy(np.float64)[at])


def _pooled_axis(findings: LocalFindings, name: str) -> _MneAxis:
    """One entry for a factor that each test covers, in the middle of the levels that it uses."""
    only_place = np.zeros(1, np.intp)
    factor = findings.layout.factor(name)
    at = only_place if len(factor) == 1 else None
    if name not in _NUMERIC_AXES:
        return _MneAxis(at, only_place, np.empty(0))
    tested = [other for other in findings.layout.within if other.name not in findings.over]
    weights = findings.contrasts.within.joint.leverage().reshape([len(other) for other in tested])
    by_level = np.moveaxis(weights, tested.index(factor), 0).reshape(len(factor), -1).sum(axis=1)
    used = factor.levels.to_numpy(np.float64)[by_level > _NO_WEIGHT * by_level.max()]
    return _MneAxis(at, only_place, np.array([(used.min() + used.max()) / 2]))


def _axes(findings: LocalFindings, kind: MneKind) -> dict[str, _MneAxis]:
    """The axes of the exported data, in MNE's order."""
    located = {axis.factor.name: axis for axis in findings.contrasts.axes}
    if "condition" in located and len(located["condition"].at) > 1:
        raise HDRMError(
            f"The locations run over 'condition', and one {kind.value} holds only one map. Pass "
            f"over=[{listing(kind.axes)}] to locate, or build a design for each condition. "
            "to_xarray() keeps all the conditions."
        )
    axes = {
        name: _located_axis(located[name]) if name in located else _pooled_axis(findings, name)
        for name in kind.axes
    }
    if "vertex" in axes and axes["vertex"].at is None:
        raise HDRMError(
            "The locations do not run over 'vertex', so they have no place on a brain. Name it in "
            "over=, or use this result's plot() or table."
        )
    return axes


def _arranged(flat: Any, findings: LocalFindings, axes: dict[str, _MneAxis]) -> Any:
    """From an entry per location to the shape of `axes`, with zero or False where there is none."""
    over = findings.over
    # A condition among the locations has one level by now, so its place makes no difference.
    order = [over.index(name) for name in ("condition", *axes) if name in over]
    places = [axis.places for axis in axes.values()]
    grid = flat.reshape(findings.contrasts.shape).transpose(order)
    arranged = np.zeros([len(axis) for axis in axes.values()], flat.dtype)
    arranged[np.ix_(*places)] = grid.reshape([len(along) for along in places])
    return arranged


def _info(mne: Any, sensors: Sensors, names: list[str], at: Ints | None, comment: str) -> Any:
    """A new Info, which has no projectors or bad channels that MNE could apply to the result."""
    if at is None:
        shared_type = sensors.types[0] if len(set(sensors.types)) == 1 else "misc"
        info = mne.create_info([_POOLED], sensors.sfreq, shared_type)
    else:
        types = [sensors.types[i] for i in at]
        blank = mne.create_info([names[i] for i in at], sensors.sfreq, types)
        for channel, i in zip(blank["chs"], at, strict=True):
            channel.update(copy.deepcopy(sensors.descriptions[i]))
        info = mne.Info({**blank, **copy.deepcopy(sensors.head)})
    info["description"] = comment
    return info


def _sensor_object(
    mne: Any, kind: MneKind, data: Floats, info: Any, axes: dict[str, _MneAxis], n_subjects: int
) -> Any:
    if kind is MneKind.SPECTRUM:
        # The constructor refuses auxiliary channels, although a Spectrum can have them.
        as_eeg = mne.create_info(len(data), info["sfreq"], "eeg")
        spectrum = mne.time_frequency.SpectrumArray(data, as_eeg, axes["frequency"].points)
        spectrum.info = info
        return spectrum
    times = axes["time"].points
    labels = {"nave": n_subjects, "comment": info["description"]}
    if kind is MneKind.TFR:
        frequencies = axes["frequency"].points
        return mne.time_frequency.AverageTFRArray(info, data, times, frequencies, **labels)
    # The constructor would round the first time to a whole sample.
    return mne.EvokedArray(data, info, **labels).shift_time(times[0], relative=False)


def _source_object(
    mne: Any, kind: MneKind, data: Floats, sources: Sources, axes: dict[str, _MneAxis]
) -> Any:
    is_kept = np.zeros(sum(map(len, sources.vertices)), bool)
    is_kept[axes["vertex"].at] = True
    by_part = np.split(is_kept, np.cumsum([len(numbers) for numbers in sources.vertices])[:-1])
    vertices = [numbers[kept] for numbers, kept in zip(sources.vertices, by_part, strict=True)]
    start = axes["time"].points[0]
    return getattr(mne, kind.value)(data, vertices, start, sources.tstep, sources.subject)


def _comment(findings: LocalFindings) -> str:
    """What the values are."""
    contrasts = findings.contrasts
    if not findings.correction.signed:
        return f"F statistic for {contrasts.hypothesis.name}"
    response = findings.layout.response
    return f"{response}: {contrasts.label}" if contrasts.label else response


def _warn_of_units(findings: LocalFindings, template: MneTemplate) -> None:
    """MNE's plots scale an Evoked or a Spectrum by its channel type, whatever it holds."""
    if not findings.correction.signed:
        quantity = "F"
    elif findings.layout.response != template.response:
        quantity = "relative effect"
    else:
        return
    remedies = {
        MneKind.EVOKED: (
            f"Pass scalings=1 and units={quantity!r} to them; plot_joint takes these in ts_args "
            "and topomap_args."
        ),
        MneKind.SPECTRUM: "Draw columns of its .data with mne.viz.plot_topomap instead.",
    }
    if template.kind in remedies:
        warn(
            data_warning(
                "export_units",
                f"The {template.kind.value} holds {quantity} values, which have no unit, but its "
                "plots will scale and label them like a recording, as in µV. "
                f"{remedies[template.kind]}",
            )
        )


def to_mne(findings: LocalFindings) -> tuple[Any, Mask]:
    """The estimate, or else F, in the kind of object that the design came from, and its mask.

    A location without a value holds zero, since one NaN would blank a whole topographic map.
    """
    layout = findings.layout
    template = layout.mne_template
    if template is None:
        raise HDRMError(
            "to_mne needs a design from RepeatedMeasuresDesign.from_mne, which knows the sensors "
            "or the source space. For any other, use to_xarray() or table."
        )
    if findings.pairs or findings.contrasts.between.axes:
        raise HDRMError(
            f"One {template.kind.value} holds only one map, and this result has one for each "
            "comparison or group. to_xarray() keeps them all."
        )
    mne = import_extra("mne")
    kind, space, statistics = template.kind, template.space, findings.statistics
    axes = _axes(findings, kind)
    values = statistics.estimate if findings.correction.signed else statistics.statistic
    data = _arranged(np.where(np.isnan(values), 0.0, values), findings, axes)
    mask = _arranged(findings.pvalue_adj <= findings.alpha, findings, axes)
    if isinstance(space, Sources):
        return _source_object(mne, kind, data, space, axes), mask
    _warn_of_units(findings, template)
    names = layout.factor("channel").levels.tolist()
    info = _info(mne, space, names, axes["channel"].at, _comment(findings))
    # MNE takes the noise to fall with `nave`, so that counts only what is independent.
    n_independent = len(layout.clustering) if layout.clustering else int(layout.sizes.sum())
    return _sensor_object(mne, kind, data, info, axes, n_independent), mask
