"""One pass over the data that tests every location, and prepares or runs its resamples."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from hdrm._ground.arrays import in_memory
from hdrm._ground.memory import fits, require_memory
from hdrm._ground.options import Floats
from hdrm._ground.progress import with_progress
from hdrm._ground.threads import map_in_order
from hdrm._hypothesis.located import Located
from hdrm._hypothesis.operators import Identity
from hdrm._methods.local.corrections import Correction, NullMaxima, largest_statistics
from hdrm._methods.local.incomplete import observe_with_gaps
from hdrm._methods.local.pointwise import LocalFigures, PointwiseTest
from hdrm._methods.local.resampling import Resampling, Tile
from hdrm._methods.local.skewness import Skewness
from hdrm._products.gaps import Gaps
from hdrm._products.measurements import Measurements, Reader
from hdrm._products.sample import Sample

# The locations times components in a tile, and the fewest tiles to prepare on several threads.
_TILE_SIZE, _TILES_WORTH_THREADS = 1024, 6
# Data in memory is taken as one block up to so many values.
_ONE_BLOCK = 2**23
# A location that needs more measurements would lose most subjects, and takes pseudo-observations.
_MOST_NEEDED = 4
# The numbers that the results and their temporaries take for one location.
_PER_LOCATION = 80


@dataclass(frozen=True)
class _EditCheck:
    """The arguments of `Measurements.require_unchanged`, which add up over the locations."""

    drift: float = 0.0
    total: float = 0.0

    def __add__(self, other: _EditCheck) -> _EditCheck:
        return _EditCheck(self.drift + other.drift, self.total + other.total)


@dataclass(frozen=True, eq=False)
class Swept(ABC):
    """The test at every location, and the way to its resampled maxima."""

    figures: LocalFigures
    skewness: Skewness
    check: _EditCheck

    @abstractmethod
    def null_maxima(self, resampling: Resampling, correction: Correction) -> NullMaxima: ...


@dataclass(frozen=True, eq=False)
class _Held(Swept):
    """With the tiles in memory, which any correction can resample."""

    tiles: list[Tile]

    @classmethod
    def joined(cls, parts: list[_Held]) -> _Held:
        return cls(
            LocalFigures.joined([part.figures for part in parts]),
            reduce(add, [part.skewness for part in parts]),
            reduce(add, [part.check for part in parts]),
            [tile for part in parts for tile in part.tiles],
        )

    def null_maxima(self, resampling: Resampling, correction: Correction) -> NullMaxima:
        return correction.null_maxima(resampling, self.tiles)


@dataclass(frozen=True, eq=False)
class _Streamed(Swept):
    """With each block resampled as it was read, which leaves only the largest F."""

    largest: Floats

    def null_maxima(self, resampling: Resampling, correction: Correction) -> NullMaxima:
        return correction.from_largest(self.largest)


@dataclass(frozen=True, eq=False)
class _Tiler:
    """Cuts blocks of the data into tiles. It holds no data, so it can be sent to a cluster.

    A `shape` is that of a block's within axes. `noise` has the variance that rounding alone can
    leave in each of a block's measurements.
    """

    located: Located
    test: PointwiseTest
    resampling: Resampling

    def _by_tile(self, prepare: Callable[[slice], _Held], n_locations: int, alone: bool) -> _Held:
        """Work that runs `alone`, not as one of many blocks, gets threads and a progress bar."""
        step = max(_TILE_SIZE // self.test.n_components, 1)
        starts = range(0, n_locations, step)
        threaded = alone and len(starts) >= _TILES_WORTH_THREADS
        with closing(
            map_in_order(lambda start: prepare(slice(start, start + step)), starts, threaded)
        ) as parts:
            return _Held.joined(
                list(with_progress(parts, len(starts), "Locations") if alone else parts)
            )

    def _components(self, values: Floats) -> Floats:
        """From (rows, locations, other measurements) to a new (rows, components, locations)."""
        return np.array(self.located.sub.apply(values).swapaxes(1, 2), order="C")

    def _summed_by_location(self, shape: tuple[int, ...], values: Floats) -> Floats:
        """From (rows, measurements) to (rows, locations), with each location's squared weights."""
        arranged = self.located.arrange(values.reshape(-1, *shape), squared=True)
        return np.asarray(arranged @ self.located.sub.leverage())

    def _residuals(self, reader: Reader, values: Any, centres: Floats) -> tuple[Floats, _EditCheck]:
        """Of one tile, in group order. The arrays are (rows, locations, other measurements)."""
        model = self.test.effect.model
        reader = replace(reader, centres=centres.reshape(len(centres), -1))
        residuals, drift = np.empty((model.n, centres[0].size)), 0.0
        for group, rows in reader.groups:
            start, size = model.starts[group], model.sizes[group]
            of_group = reader.residuals(values, group, rows, out=residuals[start : start + size])
            sums = np.ones(size) @ of_group
            drift += sums @ sums / size
        check = _EditCheck(drift, float(np.vdot(residuals, residuals)))
        return residuals.reshape(model.n, *centres.shape[1:]), check

    def complete(
        self, reader: Reader, noise: Floats, block: Any, gaps: Gaps | None, alone: bool
    ) -> _Held:
        """For a block in which every subject has its values, or pseudo-observations for `gaps`."""
        assert reader.centres is not None
        located, test, shape = self.located, self.test, block.shape[1:]
        values = located.arrange(block)
        coefficients = located.arrange(reader.centres.reshape(-1, *shape))
        summed_by_location = partial(self._summed_by_location, shape)
        floor = summed_by_location(noise)[0]
        mean_counts = None if gaps is None else gaps.mean_counts(summed_by_location)
        inflation = test.effect.inflation(gaps)

        def prepare(tile: slice) -> _Held:
            centres = coefficients[:, tile]
            residuals, check = self._residuals(reader, values[:, tile], centres)
            residuals = self._components(residuals)
            if inflation != 1:
                residuals *= inflation**0.5
            counts = None if mean_counts is None else mean_counts[tile]
            figures, fit = test.observe(self._components(centres), residuals, floor[tile], counts)
            skewness = Skewness.of(test.effect, fit.residuals, test.signed)
            return _Held(figures, skewness, check, [self.resampling.tile(fit)])

        return self._by_tile(prepare, len(floor), alone)

    def streamed(self, reader: Reader, noise: Floats, block: Any) -> _Streamed:
        held = self.complete(reader, noise, block, None, alone=False)
        largest = largest_statistics(self.resampling, held.tiles, show_progress=False)
        return _Streamed(held.figures, held.skewness, held.check, largest)

    def with_own_subjects(self, data: Measurements, gaps: Gaps, noise: Floats) -> _Held:
        """For all the data, with each location using the subjects that are complete there."""
        test = self.test
        values = self.located.arrange(gaps.values.reshape(-1, *data.shape))
        floor = self._summed_by_location(data.shape, noise)[0]
        weight_of_gaps = self._summed_by_location(data.shape, ~gaps.observed * 1.0)
        present = weight_of_gaps < _negligible_weight(self.located)

        def prepare(tile: slice) -> _Held:
            components = self._components(values[:, tile] / data.unit)
            figures, parts = observe_with_gaps(test, components, present[:, tile], floor[tile])
            residuals = np.zeros(components.shape)
            for part in parts:
                residuals[part.place] = part.fit.residuals
            skewness = Skewness.of(test.effect, residuals, test.signed)
            prepared = self.resampling.tile_with_gaps(parts, *components.shape[1:])
            # The values with their gaps are the design's own copy, which nobody can edit.
            return _Held(figures, skewness, _EditCheck(), [prepared])

        return self._by_tile(prepare, len(floor), alone=True)


def _negligible_weight(located: Located) -> float:
    return float(1e-20 * located.sub.leverage().max())


def _sweep_with_own_subjects(tiler: _Tiler, data: Measurements, gaps: Gaps, noise: Floats) -> Swept:
    effect = tiler.test.effect
    # With covariates, a tile has two copies of the data for each coefficient.
    copies = 2 * len(effect.form) if effect.model.n_slopes else 1
    require_memory(
        (3 + copies) * gaps.values.size,
        "Resampling data with gaps",
        "Average neighbouring measurements.",
    )
    return tiler.with_own_subjects(data, gaps, noise)


def _sweep_in_blocks(tiler: _Tiler, data: Measurements, noise: Floats, along: int) -> Swept:
    """`along` is the position, among the factors of the locations, of the one to cut."""
    axis = 1 + tiler.located.axes[along]

    def task_for(span: slice) -> Any:
        return partial(tiler.streamed, data.reader(axis, span), noise[data.columns(span, axis)])

    blocks: list[_Streamed] = data.source.collect(axis, task_for, "Resampling")
    n_runs = math.prod(tiler.located.shape[:along])
    return _Streamed(
        LocalFigures.joined([block.figures for block in blocks], n_runs),
        reduce(add, [block.skewness for block in blocks]),
        reduce(add, [block.check for block in blocks]),
        np.max([block.largest for block in blocks], axis=0),
    )


def _sweep_as_it_fits(tiler: _Tiler, sample: Sample, needs_maps: bool) -> Swept:
    """Hold all locations in memory, unless the data is large and the correction can do without."""
    data, gaps, located = sample.store.data, sample.gaps, tiler.located
    noise = data.noise_floor(located.sub.rank, located.sub.size)
    n_needed = np.count_nonzero(located.sub.leverage() > _negligible_weight(located))
    if gaps is not None and n_needed <= _MOST_NEEDED:
        return _sweep_with_own_subjects(tiler, data, gaps, noise)

    n_values, n_locations = len(data.codes) * data.width, math.prod(located.shape)
    copies = 2 if data.source.in_memory else 3
    memory = copies * n_values + _PER_LOCATION * n_locations
    is_small = data.source.in_memory and n_values <= _ONE_BLOCK and fits(memory)
    # A factor with a contrast along it cannot be cut, since a location may need any of its levels.
    cuttable = [i for i, span in enumerate(located.spans) if span.rows is None]
    if cuttable and gaps is None and not needs_maps and not is_small:
        return _sweep_in_blocks(tiler, data, noise, max(cuttable, key=lambda i: located.shape[i]))

    require_memory(
        memory,
        f"Holding all {n_locations:,} locations at once",
        "With a term, correction='max' reads the data in blocks; or average neighbouring "
        "measurements.",
    )
    reader, block = data.reader(0, slice(0, len(data.codes))), in_memory(data.source.array)
    return tiler.complete(reader, noise, block, gaps, alone=True)


def sweep(
    sample: Sample, located: Located, test: PointwiseTest, resampling: Resampling, needs_maps: bool
) -> Swept:
    """Test every location. `needs_maps` is that of the correction to come."""
    data = sample.store.data
    data.require_same_sample()
    swept = _sweep_as_it_fits(_Tiler(located, test, resampling), sample, needs_maps)
    data.require_unchanged(swept.check.drift, swept.check.total, Identity(data.width))
    return swept
