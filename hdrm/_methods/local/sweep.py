"""One pass over the data that tests every location and resamples the maxima."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdrm._ground.arrays import in_memory
from hdrm._ground.options import Floats, Ints
from hdrm._ground.resources import fits, require_memory, with_progress
from hdrm._hypothesis.located import Located
from hdrm._hypothesis.operators import Identity
from hdrm._methods import many
from hdrm._methods.local import incomplete, tiles
from hdrm._methods.local.resampling import resample
from hdrm._products.effect import Effect
from hdrm._products.gaps import Gaps
from hdrm._products.measurements import Measurements, Reader
from hdrm._products.sample import Sample
from hdrm._products.sources import Sums, Task

# Locations times components in a tile, and the values up to which data is taken as one block.
TILE, _ONE_BLOCK = 1024, 2**23
# A location that needs more measurements would lose most subjects, and takes pseudo-observations.
_MOST_NEEDED = 4


@dataclass(frozen=True, eq=False)
class Swept:
    """The figures by location, and either the resampled maxima or the tiles to make them from."""

    columns: many.Columns
    skewness: Floats
    tiles: list[tiles.Tile]
    maxima: Floats | None = None


def spans(located: Located, n_locations: int) -> Iterator[slice]:
    step = max(TILE // located.sub.width, 1)
    return (slice(start, start + step) for start in range(0, n_locations, step))


def project(located: Located, values: Floats) -> Floats:
    """A copy of rows by locations by measurements, as rows by components by locations."""
    return np.array(located.sub.apply(values).swapaxes(1, 2), order="C")


def gather(prepared: Any, total: int, show_progress: bool) -> Swept:
    observed, made = zip(
        *(with_progress(prepared, total, "Locations") if show_progress else prepared), strict=True
    )
    columns = many.join([own.columns for own in observed])
    return Swept(columns, np.sum([own.skewness for own in observed], axis=0), list(made))


def _squared(located: Located, values: Floats, shape: tuple[int, ...]) -> Floats:
    """Rows of measurements, summed with the squared weights that each location gives them."""
    arranged = located.arrange(values.reshape(-1, *shape), squared=True)
    return np.asarray(arranged @ located.sub.leverage())


def _with_own_subjects(
    data: Measurements, gaps: Gaps, located: Located, effect: Effect, noise: Floats
) -> Swept:
    forms = 2 * len(effect.form) if effect.model.n_slopes else 1
    require_memory(
        (3 + forms) * gaps.values.size,
        "Resampling data with gaps",
        "Average neighbouring measurements.",
    )
    values, floor = (
        located.arrange(gaps.values.reshape(-1, *data.shape)),
        _squared(located, noise, data.shape)[0],
    )
    present = (
        _squared(located, ~gaps.observed * 1.0, data.shape) < 1e-20 * located.sub.leverage().max()
    )
    parts, signed = list(spans(located, len(floor))), located.label is not None
    prepared = (
        incomplete.prepare(
            effect,
            project(located, values[:, own] / data.unit),
            present[:, own],
            floor[own],
            signed,
        )
        for own in parts
    )
    return gather(prepared, len(parts), True)


def _prepare_block(
    located: Located,
    effect: Effect,
    reader: Reader,
    noise: Floats,
    block: Any,
    alone: bool,
    gaps: Gaps | None = None,
) -> tuple[Swept, Floats]:
    """Also return the drift and the total that show whether the array has been changed."""
    assert reader.centres is not None
    model, shape, check = effect.model, block.shape[1:], np.zeros(2)
    values, coefficients = (
        located.arrange(block),
        located.arrange(reader.centres.reshape(-1, *shape)),
    )
    floor = _squared(located, noise, shape)[0]
    counts, inflation = None, effect.inflation(gaps)
    if gaps is not None:
        weighted = _squared(located, np.vstack([gaps.counts, np.ones(len(noise))]), shape)
        counts = (weighted[:-1] / weighted[-1]).T

    def prepare(own: slice) -> tuple[tiles.Observed, tiles.Tile]:
        centres = coefficients[:, own]
        narrow, residuals = (
            replace(reader, centres=centres.reshape(len(centres), -1)),
            np.empty((model.n, centres[0].size)),
        )
        for group, rows in reader.groups:
            start = model.starts[group]
            narrow.residuals(
                values[:, own], group, rows, out=residuals[start : start + model.sizes[group]]
            )
        drift = (model.by_group(residuals, 0) ** 2).sum(axis=1) @ (1 / model.sizes)
        check[:] += drift, np.einsum("jt,jt->", residuals, residuals)
        residuals = project(located, residuals.reshape(model.n, *centres.shape[1:]))
        if inflation != 1:
            residuals *= inflation**0.5
        signed, own_counts = located.label is not None, None if counts is None else counts[own]
        return tiles.prepare(
            effect, project(located, centres), residuals, floor[own], signed, own_counts
        )

    parts = list(spans(located, len(floor)))
    return gather(map(prepare, parts), len(parts), alone), check


def _stream_block(
    located: Located,
    effect: Effect,
    reader: Reader,
    noise: Floats,
    packed: Ints,
    start: int,
    block: Any,
) -> Sums:
    swept, check = _prepare_block(located, effect, reader, noise, block, alone=False)
    contrasts = tiles.contrasts_of(effect, located.label is not None)
    n = int(effect.model.sizes[effect.involved].sum())
    maxima = resample(swept.tiles, contrasts, packed, n, None, show_progress=False)[:, 0]
    found: Sums = {(name, start): values for name, values in swept.columns.items()}
    return found | {("maxima", start): maxima, "skewness": swept.skewness, "check": check}


def sweep(sample: Sample, located: Located, effect: Effect, packed: Ints, keep: bool) -> Swept:
    """With `keep`, all locations stay in memory, for a correction that needs whole maps."""
    data, gaps = sample.store.data, sample.gaps
    everything, n_values = Identity(data.width), len(data.codes) * data.width
    noise = data.noise_floor(located.sub.rank, located.sub.size)
    if (
        gaps is not None
        and np.count_nonzero(located.sub.leverage() > 1e-20 * located.sub.leverage().max())
        <= _MOST_NEEDED
    ):
        return _with_own_subjects(data, gaps, located, effect, noise)
    plain = [i for i, span in enumerate(located.spans) if span.rows is None]
    needed = (2 + (not data.source.in_memory)) * n_values + 80 * math.prod(located.shape)
    if (
        gaps is not None
        or not plain
        or (data.source.in_memory and n_values <= _ONE_BLOCK and fits(needed))
    ):
        keep = True
    if keep:
        require_memory(
            needed,
            f"Holding all {math.prod(located.shape):,} locations at once",
            "With a term, correction='max' reads the data in blocks; or average neighbouring "
            "measurements.",
        )
        reader = data.reader(0, slice(0, len(data.codes)))
        swept, check = _prepare_block(
            located, effect, reader, noise, in_memory(data.source.array), True, gaps
        )
        data.require_unchanged(check[0], check[1], everything)
        return swept

    along = max(plain, key=lambda i: located.shape[i])
    axis = 1 + located.axes[along]

    def task_for(span: slice) -> Task:
        own = noise[data.columns(span, axis)]
        return partial(
            _stream_block, located, effect, data.reader(axis, span), own, packed, span.start
        )

    found = data.source.fold(axis, task_for, "Resampling")
    check, skewness = found.pop("check"), found.pop("skewness")
    data.require_unchanged(check[0], check[1], everything)
    starts = sorted({start for _, start in found})
    maxima = np.max([found.pop(("maxima", start)) for start in starts], axis=0)
    shape = (*located.shape[:along], -1, *located.shape[along + 1 :])
    columns = {
        name: np.concatenate([found[name, start].reshape(shape) for start in starts], along).ravel()
        for name in dict.fromkeys(name for name, _ in found)
    }
    return Swept(columns, skewness, [], maxima)
