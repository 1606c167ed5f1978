"""The pass over the data that tests every location, and the way back to its residuals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from hdrm._contrasts.located import Located
from hdrm._contrasts.operators import Identity
from hdrm._inference.resampling.incomplete import observe_with_gaps
from hdrm._inference.resampling.pointwise import (
    AnyFit,
    HasEnough,
    IncompleteFit,
    LocalStatistics,
    PointwiseTest,
)
from hdrm._inference.resampling.skewness import Skewness
from hdrm._inference.tail_excess import excess_from_absence
from hdrm._linalg.measurements import Measurements, Reader
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.arrays import in_memory
from hdrm._utils.memory import fits, require_memory
from hdrm._utils.options import Floats, Ints, Mask
from hdrm._utils.progress import with_progress
from hdrm._utils.threads import map_in_order

T = TypeVar("T")
# What is done to the fits of some tiles. It also learns whether it runs *alone*, and not as one of
# many blocks; only then may it show a progress bar.
FitTask = Callable[[list[AnyFit], bool], T]
# Some locations, and the values that a fit has at them along its last axis.
_Picked = tuple[Ints, Floats]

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


def _pick(
    values_of: Callable[[AnyFit], Floats],
    locations: Ints,
    is_wanted: Mask,
    fits: list[AnyFit],
    alone: bool,
) -> list[_Picked]:
    """A task for a block with these `locations`."""
    picked, start = [], 0
    for fit in fits:
        tile = slice(start, start + fit.n_locations)
        start = tile.stop
        if is_wanted[tile].any():
            picked.append((locations[tile][is_wanted[tile]], values_of(fit)[..., is_wanted[tile]]))
    return picked


@dataclass(frozen=True, eq=False)
class Swept(ABC):
    """The test at every location."""

    figures: LocalStatistics
    skewness: Skewness
    check: _EditCheck

    @abstractmethod
    def _fold_blocks(self, task_for: Callable[[Ints], FitTask[T]], label: str) -> T:
        """`task_for` is given the positions of a block's locations in the flat map."""

    def fold(self, task: FitTask[T], label: str) -> T:
        """Run a task on all the fits. It may get them in blocks, as in `Source.fold`."""
        return self._fold_blocks(lambda locations: task, label)

    def values_at(self, wanted: Ints, values_of: Callable[[AnyFit], Floats], label: str) -> Floats:
        """What the fits give for some ascending locations, which are on its last axis."""

        def task_for(locations: Ints) -> FitTask[list[_Picked]]:
            return partial(_pick, values_of, locations, np.isin(locations, wanted))

        locations, values = zip(*self._fold_blocks(task_for, label), strict=True)
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(locations))]

    def without_thin_locations(self, has_enough: HasEnough) -> Swept:
        """With no test where gaps leave too few subjects."""
        return self

    def smallest_groups(self, test: PointwiseTest) -> Ints:
        """At each tested location, the fewest subjects that gaps leave a group of the test."""
        return np.full(np.count_nonzero(self.figures.is_tested), test.smallest_group)

    def excess_from_gaps(self, test: PointwiseTest) -> float:
        """As in `tail_excess`, if pseudo-observations are resampled as if they were complete."""
        return 1.0


@dataclass(frozen=True, eq=False)
class _Held(Swept):
    """With the fits in memory, so that a task sees all at once. The last task may use them up.

    `effective_sizes` has those of each `Fit` of pseudo-observations, and outlasts the fits.
    """

    fits: list[AnyFit]
    effective_sizes: tuple[Floats, ...] = ()

    @classmethod
    def joined(cls, parts: list[_Held]) -> _Held:
        return cls(
            LocalStatistics.joined([part.figures for part in parts]),
            reduce(add, [part.skewness for part in parts]),
            reduce(add, [part.check for part in parts]),
            [fit for part in parts for fit in part.fits],
            tuple(sizes for part in parts for sizes in part.effective_sizes),
        )

    def _fold_blocks(self, task_for: Callable[[Ints], FitTask[T]], label: str) -> T:
        return task_for(np.arange(len(self.figures.statistic)))(self.fits, True)

    def _tested_sizes(self, test: PointwiseTest) -> Floats | None:
        """(groups of the hypothesis, tested locations), or None without pseudo-observations."""
        if not self.effective_sizes:
            return None
        return np.hstack(self.effective_sizes)[test.effect.involved][:, self.figures.is_tested]

    def smallest_groups(self, test: PointwiseTest) -> Ints:
        if (sizes := self._tested_sizes(test)) is not None:
            return np.asarray(sizes.min(axis=0).round(), np.intp)
        by_fit = [fit.smallest_groups() for fit in self.fits if isinstance(fit, IncompleteFit)]
        if not by_fit:
            return super().smallest_groups(test)
        return np.concatenate(by_fit)[self.figures.is_tested]

    def excess_from_gaps(self, test: PointwiseTest) -> float:
        sizes = self._tested_sizes(test)
        return 1.0 if sizes is None else excess_from_absence(test.effect, sizes)

    def without_thin_locations(self, has_enough: HasEnough) -> Swept:
        fits = [fit for fit in self.fits if isinstance(fit, IncompleteFit)]
        if all(has_enough(part.fit).all() for fit in fits for part in fit.parts):
            return self
        fits = [fit.without_thin_locations(has_enough) for fit in fits]
        is_kept = np.concatenate([fit.present().any(axis=0) for fit in fits])
        arrays = (np.where(is_kept, values, np.nan) for values in self.figures.arrays())
        return replace(self, figures=LocalStatistics(*arrays), fits=list(fits))


@dataclass(frozen=True, eq=False)
class _Streamed(Swept):
    """Reads the data again for each task. `tested` has each block's mask, under its start."""

    tiler: _Tiler
    data: Measurements
    axis: int
    tested: dict[int, Mask]

    def _fold_blocks(self, task_for: Callable[[Ints], FitTask[T]], label: str) -> T:
        located = self.tiler.located
        positions = np.arange(len(self.figures.statistic)).reshape(located.shape)
        before = (slice(None),) * located.axes.index(self.axis - 1)

        def of_block(span: slice) -> Any:
            task = task_for(positions[*before, span].ravel())
            reader = self.data.reader(self.axis, span)
            return partial(self.tiler.revisit, task, reader, self.tested[span.start])

        return self.data.source.fold(self.axis, of_block, label)


@dataclass(frozen=True, eq=False)
class _Arranged:
    """A block's `values` and `coefficients`, as (rows, locations, other measurements).

    `factors` are those of a `Reader` at any one location.
    """

    values: Any
    coefficients: Floats
    factors: Floats | None


@dataclass(frozen=True, eq=False)
class _Tiler:
    """Cuts blocks of the data into tiles. It holds no data, so it can be sent to a cluster.

    A `shape` is that of a block's within axes. `noise` has the variance that rounding alone can
    leave in each of a block's measurements.
    """

    located: Located
    test: PointwiseTest

    def _tiles(self, n_locations: int) -> list[slice]:
        step = max(_TILE_SIZE // self.test.n_components, 1)
        return [slice(start, start + step) for start in range(0, n_locations, step)]

    def _by_tile(self, prepare: Callable[[slice], _Held], n_locations: int, alone: bool) -> _Held:
        """Work that runs `alone` gets threads and a progress bar."""
        tiles = self._tiles(n_locations)
        threaded = alone and len(tiles) >= _TILES_WORTH_THREADS
        numbers = range(len(tiles))
        with closing(map_in_order(lambda i: prepare(tiles[i]), numbers, threaded)) as parts:
            return _Held.joined(
                list(with_progress(parts, len(tiles), "Locations") if alone else parts)
            )

    def _components(self, values: Floats) -> Floats:
        """From (rows, locations, other measurements) to a new (rows, components, locations)."""
        return np.array(self.located.sub.apply(values).swapaxes(1, 2), order="C")

    def _summed_by_location(self, shape: tuple[int, ...], values: Floats) -> Floats:
        """From (rows, measurements) to (rows, locations), with each location's squared weights."""
        arranged = self.located.arrange(values.reshape(-1, *shape), squared=True)
        return np.asarray(arranged @ self.located.sub.leverage())

    def _residuals(
        self, reader: Reader, arranged: _Arranged, tile: slice
    ) -> tuple[Floats, _EditCheck]:
        """Of one tile, in group order, as (subjects, locations, other measurements)."""
        design = self.test.effect.design
        values, centres = arranged.values[:, tile], arranged.coefficients[:, tile]
        factors = None if arranged.factors is None else np.tile(arranged.factors, centres.shape[1])
        reader = replace(reader, centres=centres.reshape(len(centres), -1), factors=factors)
        residuals, drift = np.empty((design.n, centres[0].size)), 0.0
        for group, rows in reader.groups:
            start, size = design.starts[group], design.sizes[group]
            of_group = reader.residuals(values, group, rows, out=residuals[start : start + size])
            sums = np.ones(size) @ of_group
            drift += sums @ sums / size
        check = _EditCheck(drift, float(np.vdot(residuals, residuals)))
        return residuals.reshape(design.n, *centres.shape[1:]), check

    def _arranged(self, reader: Reader, block: Any) -> _Arranged:
        assert reader.centres is not None
        located, shape = self.located, block.shape[1:]
        coefficients = located.arrange(reader.centres.reshape(-1, *shape))
        if reader.factors is None:
            return _Arranged(located.arrange(block), coefficients, None)
        # The factors do not vary along the locations, so a contrast there leaves them as they are.
        of_all = np.moveaxis(reader.factors.reshape(shape), located.axes, range(len(located.axes)))
        of_one = of_all[(0,) * len(located.axes)].ravel()
        return _Arranged(located.arrange(block), coefficients, of_one)

    def complete(
        self, reader: Reader, noise: Floats, block: Any, model: FittedModel | None, alone: bool
    ) -> _Held:
        """For a block in which every subject has its values, or pseudo-observations for `gaps`."""
        test = self.test
        arranged = self._arranged(reader, block)
        summed_by_location = partial(self._summed_by_location, block.shape[1:])
        floor = summed_by_location(noise)[0]
        gaps = model and model.gaps
        dof_shares = np.broadcast_to(
            model.dof_shares(summed_by_location) if model else 1.0,
            (len(floor), test.effect.design.n_groups),
        )
        presence = model.presence(summed_by_location) if model and gaps else None
        inflation = model.inflation_of(test.effect) if model else 1.0

        def prepare(tile: slice) -> _Held:
            centres = arranged.coefficients[:, tile]
            residuals, check = self._residuals(reader, arranged, tile)
            residuals = self._components(residuals)
            if inflation != 1:
                residuals *= inflation**0.5
            figures, fit = test.observe(
                self._components(centres), residuals, floor[tile], dof_shares[tile]
            )
            skewness = Skewness.of(test.effect, fit.residuals, test.signed, test.cov_equal)
            if presence is None:
                return _Held(figures, skewness, check, [fit])
            fit = replace(fit, presence=presence[:, tile])
            return _Held(figures, skewness, check, [fit], (fit.effective_sizes(),))

        return self._by_tile(prepare, len(floor), alone)

    def survey(self, start: int, reader: Reader, noise: Floats, block: Any) -> dict[int, _Held]:
        """As `complete`, for one of many blocks, whose fits cannot be kept."""
        return {start: replace(self.complete(reader, noise, block, None, alone=False), fits=[])}

    def revisit(self, task: FitTask[T], reader: Reader, is_tested: Mask, block: Any) -> T:
        """Run a task on the fits that `survey` let go."""
        arranged = self._arranged(reader, block)
        fits: list[AnyFit] = []
        for tile in self._tiles(len(is_tested)):
            centres = arranged.coefficients[:, tile]
            residuals = self._components(self._residuals(reader, arranged, tile)[0])
            fits.append(self.test.fit_again(self._components(centres), residuals, is_tested[tile]))
        return task(fits, False)

    def with_own_subjects(self, data: Measurements, gaps: MissingValues, noise: Floats) -> _Held:
        """For all the data, with each location using the subjects that are complete there."""
        test = self.test
        values = self.located.arrange(gaps.values.reshape(-1, *data.shape))
        floor = self._summed_by_location(data.shape, noise)[0]
        weight_of_gaps = self._summed_by_location(data.shape, ~gaps.observed * 1.0)
        present = weight_of_gaps < _negligible_weight(self.located)

        def prepare(tile: slice) -> _Held:
            components = self._components(values[:, tile] / data.unit)
            figures, fit = observe_with_gaps(test, components, present[:, tile], floor[tile])
            residuals = fit.gathered(lambda part: part.residuals)
            skewness = Skewness.of(test.effect, residuals, test.signed)
            # The values with their gaps are the design's own copy, which nobody can edit.
            return _Held(figures, skewness, _EditCheck(), [fit])

        return self._by_tile(prepare, len(floor), alone=True)


def _negligible_weight(located: Located) -> float:
    return float(1e-20 * located.sub.leverage().max())


def has_own_subjects(model: FittedModel, located: Located) -> bool:
    """Whether each location uses the subjects that are complete there, in a `IncompleteFit`."""
    n_needed = int(np.count_nonzero(located.sub.leverage() > _negligible_weight(located)))
    # Those who are left after drop-out are not like all, and only pseudo-observations know that.
    is_by_chance = model.gaps is not None and not model.layout.is_mar
    return is_by_chance and n_needed <= _MOST_NEEDED


def _sweep_with_own_subjects(
    tiler: _Tiler, data: Measurements, gaps: MissingValues, noise: Floats
) -> Swept:
    effect = tiler.test.effect
    # With covariates, a tile for sign flips has two copies of the data for each coefficient.
    copies = 2 * len(effect.form) if effect.design.n_slopes else 2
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
        reader = data.reader(axis, span)
        return partial(tiler.survey, span.start, reader, noise[data.columns(span, axis)])

    by_start: dict[int, _Held] = data.source.fold(axis, task_for, "Locations")
    blocks = [by_start[start] for start in sorted(by_start)]
    n_runs = math.prod(tiler.located.shape[:along])
    return _Streamed(
        LocalStatistics.joined([block.figures for block in blocks], n_runs),
        reduce(add, [block.skewness for block in blocks]),
        reduce(add, [block.check for block in blocks]),
        tiler,
        data,
        axis,
        {start: block.figures.is_tested for start, block in by_start.items()},
    )


def _sweep_as_it_fits(tiler: _Tiler, model: FittedModel, needs_maps: bool) -> Swept:
    """Hold all locations in memory, unless the data is large and the correction can do without."""
    data, gaps, located = model.data, model.gaps, tiler.located
    noise = data.rounding_variance(located.sub.rank, located.sub.size)
    if gaps is not None and has_own_subjects(model, located):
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
        "With a term, correction='max' and correction='fdr' read the data in blocks; or average "
        "neighbouring measurements.",
    )
    reader, block = data.reader(0, slice(0, len(data.codes))), in_memory(data.source.array)
    return tiler.complete(reader, noise, block, model, alone=True)


def sweep(model: FittedModel, located: Located, test: PointwiseTest, needs_maps: bool) -> Swept:
    """Test every location. `needs_maps` is that of the correction to come."""
    data = model.data
    data.require_same_sample()
    swept = _sweep_as_it_fits(_Tiler(located, test), model, needs_maps)
    data.require_unchanged(swept.check.drift, swept.check.total, Identity(data.width))
    return swept
