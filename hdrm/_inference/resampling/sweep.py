"""The pass over the data that tests every location, and later access to its residuals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from hdrm._contrasts.axes import Side
from hdrm._contrasts.operators import Identity
from hdrm._inference.normality import excess_from_absence
from hdrm._inference.resampling.family import Family, FamilyFit, SeparateFits
from hdrm._inference.resampling.pointwise import (
    AnyFit,
    HasEnough,
    IncompleteFit,
    LocalStatistics,
    PartialFit,
    PointwiseTest,
    effective_sizes,
)
from hdrm._inference.resampling.skewness import FamilySkewness, Skewness
from hdrm._inference.welch import fewest_subjects
from hdrm._linalg.blocks import LEAST_SHARE
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm._linalg.measurements import Measurements, Reader
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.arrays import fits, in_memory, require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask
from hdrm._utils.progress import with_progress
from hdrm._utils.threads import map_in_order

T = TypeVar("T")
# What is done to the fits of some tiles. It also learns whether it runs *alone*, and not as one of
# many blocks; only then may it show a progress bar.
FitTask = Callable[[list[FamilyFit], bool], T]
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


def _rows(by_location: Floats, locations: slice | Mask) -> Floats:
    """Some rows of an array that has one for each location, or one for all."""
    return by_location if len(by_location) == 1 else by_location[locations]


def _pick(
    values_of: Callable[[AnyFit], Floats],
    locations: Ints,
    is_wanted: Mask,
    fits: list[FamilyFit],
    alone: bool,
) -> list[_Picked]:
    """A task for a block with these `locations`."""
    picked, start = [], 0
    for fit in fits:
        tile = slice(start, start + fit.n_locations)
        start = tile.stop
        if is_wanted[tile].any():
            values = values_of(fit.joint)
            picked.append((locations[tile][is_wanted[tile]], values[..., is_wanted[tile]]))
    return picked


@dataclass(frozen=True, eq=False)
class Swept:
    """The tests of a family at every location, with access to the residuals.

    Attributes
    ----------
    statistics
        Those of one member after those of another.
    fits
        One for each tile. The resampling uses them up, so it must be the last task.
    sizes : (locations or 1, groups)
        The effective number of subjects.
    has_own_subjects
        Whether each location uses only the subjects who are complete there.
    """

    family: Family
    statistics: LocalStatistics
    skewness: FamilySkewness
    fits: list[FamilyFit]
    sizes: Floats
    has_own_subjects: bool

    def by_member(self, flat: Any) -> Any:
        """From the order of `statistics` to (members, locations)."""
        return flat.reshape(len(self.family), -1)

    @cached_property
    def is_tested(self) -> Mask:
        """(members, locations)"""
        return np.asarray(self.by_member(self.statistics.is_tested))

    @property
    def has_any_test(self) -> Mask:
        """(locations,)"""
        return np.asarray(self.is_tested.any(axis=0))

    def _fold_blocks(self, task_for: Callable[[Ints], FitTask[T]], label: str) -> T:
        """`task_for` is given the positions of a block's locations in a member's flat map."""
        assert self.fits, "The resampling has used them up."
        return task_for(np.arange(self.is_tested.shape[1]))(self.fits, True)

    def fold(self, task: FitTask[T], label: str) -> T:
        """Run a task on all the fits. It may get them in blocks, as in `Source.fold`."""
        return self._fold_blocks(lambda locations: task, label)

    def values_at(self, wanted: Ints, values_of: Callable[[AnyFit], Floats], label: str) -> Floats:
        """What the joint fits give for some ascending locations, which are on its last axis."""

        def task_for(locations: Ints) -> FitTask[list[_Picked]]:
            return partial(_pick, values_of, locations, np.isin(locations, wanted))

        locations, values = zip(*self._fold_blocks(task_for, label), strict=True)
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(locations))]

    def without_sparse_locations(self, has_enough: HasEnough) -> Swept:
        """With no test at the locations whose own subjects are too few."""
        fits = [fit for fit in self.fits if isinstance(fit, SeparateFits)]
        parts = (part for fit in fits for member in fit.members for part in member.parts)
        if all(has_enough(part.fit).all() for part in parts):
            return self
        fits = [fit.without_sparse_locations(has_enough) for fit in fits]
        is_kept = np.hstack([fit.is_tested for fit in fits]).ravel()
        arrays = (np.where(is_kept, values, np.nan) for values in self.statistics.arrays())
        return replace(self, statistics=LocalStatistics(*arrays), fits=list(fits))

    def _tested_sizes(self) -> Iterator[tuple[Effect, Floats]]:
        """For each member with a test, `sizes` at its tested locations and for its own groups."""
        for test, is_tested in zip(self.family.members, self.is_tested, strict=True):
            if is_tested.any():
                yield test.effect, _rows(self.sizes, is_tested)[:, test.effect.involved]

    def subjects_at_locations(self) -> Floats:
        """At each location with a test, the effective number in all the groups that are tested."""
        sizes = _rows(self.sizes, self.has_any_test)
        return np.asarray(sizes[:, self.family.joint.effect.involved].sum(axis=1))

    def smallest_groups(self) -> Floats:
        """In the order of `statistics`, the effective size of each test's smallest group."""
        smallest = [self.sizes[:, test.effect.involved].min(axis=1) for test in self.family.members]
        return np.where(self.is_tested, np.round(smallest), np.nan).ravel()

    @cached_property
    def smallest_group(self) -> int:
        return min(round(sizes.min()) for _, sizes in self._tested_sizes())

    @cached_property
    def fewest_dof(self) -> float:
        """The least of the members' median η, the degrees of freedom of Hotelling's T².

        For q contrasts, η is (q + 1)/2 times t2/e.
        """
        ratios = self.by_member(self.statistics.df_denom / self.statistics.df_num)
        members = zip(self.family.members, ratios, self.is_tested, strict=True)
        return min(
            (test.effect.rank + 1) / 2 * float(np.nanmedian(of_member))
            for test, of_member, is_tested in members
            if is_tested.any()
        )

    @cached_property
    def excess_from_absence(self) -> float:
        """The factor on false findings from resampling imputed values as if they were observed."""
        if self.has_own_subjects:
            return 1.0
        # The excess grows with the number of tests, which is that of the whole family.
        return max(
            excess_from_absence(effect, np.tile(sizes.T, len(self.family)))
            for effect, sizes in self._tested_sizes()
        )


@dataclass(frozen=True, eq=False)
class _Part:
    """Some adjacent locations. `drift` and `total` are for `Measurements.require_unchanged`."""

    statistics: LocalStatistics
    skewness: FamilySkewness
    fits: list[FamilyFit]
    drift: float = 0.0
    total: float = 0.0

    @classmethod
    def joined(cls, parts: list[_Part], n_runs: int) -> _Part:
        return cls(
            LocalStatistics.joined([part.statistics for part in parts], n_runs),
            reduce(add, [part.skewness for part in parts]),
            [fit for part in parts for fit in part.fits],
            sum(part.drift for part in parts),
            sum(part.total for part in parts),
        )


@dataclass(frozen=True, eq=False)
class _Streamed(Swept):
    """Holds no fits, and rereads the data for each task. `tested` has `is_tested` by block."""

    tiler: _Tiler
    data: Measurements
    axis: int
    tested: dict[int, Mask]

    def _fold_blocks(self, task_for: Callable[[Ints], FitTask[T]], label: str) -> T:
        within = self.tiler.within
        positions = np.arange(self.is_tested.shape[1]).reshape(within.shape)
        before = (slice(None),) * within.places.index(self.axis - 1)

        def of_block(span: slice) -> Any:
            task = task_for(positions[*before, span].ravel())
            reader = self.data.reader(self.axis, span)
            return partial(self.tiler.revisit, task, reader, self.tested[span.start])

        return self.data.source.fold(self.axis, of_block, label)


def _sharing_a_design(design: DesignMatrix, present: Mask) -> Iterator[Ints]:
    """The sets of locations that can be fitted together. `present` is (subjects, locations)."""
    # Without covariates the design matrix depends on the group sizes alone.
    keys = np.packbits(present, axis=0) if design.n_slopes else design.by_group(present * 1.0, 0)
    patterns = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    return (np.flatnonzero(patterns == pattern) for pattern in range(patterns.max() + 1))


def _effect_among(effect: Effect, subjects: Ints, n_components: int) -> Effect | None:
    """The effect among some subjects, if they are enough to test it."""
    full, fewest = effect.design, fewest_subjects(is_univariate=n_components == 1)
    sizes = np.bincount(full.groups[subjects], minlength=full.n_groups)
    residual_dof = len(subjects) - len(effect.form)
    if (sizes[effect.involved] < fewest).any() or residual_dof < fewest - 1:
        return None
    design = DesignMatrix(sizes, full.covariates[subjects])
    if full.n_slopes:
        is_collinear = np.linalg.svd(full.orthonormal()[subjects], compute_uv=False)[-1] < 1e-4
        if is_collinear or 1 - design.leverage.max() < LEAST_SHARE:
            return None
    return Effect(design, effect.between.whole, effect.slopes)


def _observe_incomplete(
    test: PointwiseTest, values: Floats, present: Mask, rounding: Floats
) -> tuple[LocalStatistics, IncompleteFit]:
    """Test each location of one tile on the subjects who have every value needed there.

    `values` is (subjects, components, locations), and `present` is (subjects, locations).
    `rounding` has the variance that rounding alone can leave at each location.
    """
    full, components = test.effect.design, np.arange(test.n_components)
    # The groups that take no part need no values, and so do not add patterns to fit.
    present = present | ~test.effect.involved[full.groups, None]
    statistics, parts = LocalStatistics.untested(len(rounding)), []
    for locations in _sharing_a_design(full, present):
        subjects = np.nonzero(present[:, locations].T)[1].reshape(len(locations), -1).T
        effect = _effect_among(test.effect, subjects[:, 0], test.n_components)
        if effect is None:
            continue
        observed = values[subjects[:, None], components[:, None], locations]
        coefficients = np.tensordot(effect.design.weights(np.eye(len(effect.form))), observed, 1)
        residuals = observed - np.tensordot(effect.design.matrix(), coefficients, 1)
        try:
            partial_test = PointwiseTest(
                effect, test.n_components, test.signed, test.side, rank=test.rank
            )
            tested = partial_test.observe(
                coefficients, residuals, rounding[locations], np.ones((1, 1))
            )
        except HDRMError:
            # Too few subjects are left for the covariates, so these locations have no test.
            continue
        for of_tile, of_part in zip(statistics.arrays(), tested.arrays(), strict=True):
            of_tile[locations] = of_part
        if tested.is_tested.any():
            fit = partial_test.fit(coefficients, residuals, tested.is_tested)
            parts.append(PartialFit(fit, subjects, locations).only_where(tested.is_tested))
    return statistics, IncompleteFit(parts, values.shape)


@dataclass(frozen=True, eq=False)
class _Arranged:
    """A block's `values` and `coefficients`, as (rows, locations, other measurements).

    The `factors` of `reader` are those of any one location.
    """

    values: Any
    coefficients: Floats
    reader: Reader


@dataclass(frozen=True, eq=False)
class _Tiler:
    """Cuts blocks of the data into tiles. It holds no data, so it can be sent to a cluster.

    A `shape` is that of a block's within axes. `noise` has the variance that rounding alone can
    leave in each of a block's measurements. The last two attributes are corrections from the
    `FittedModel`. Their first axis has the locations.
    """

    within: Side
    family: Family
    dof_shares: Floats
    presence: Floats

    def _tiles(self, n_locations: int) -> list[slice]:
        step = max(_TILE_SIZE // self.family.joint.n_components, 1)
        return [slice(start, start + step) for start in range(0, n_locations, step)]

    def _by_tile(self, prepare: Callable[[slice], _Part], n_locations: int, alone: bool) -> _Part:
        """Work that runs `alone` gets threads and a progress bar."""
        tiles = self._tiles(n_locations)
        threaded = alone and len(tiles) >= _TILES_WORTH_THREADS
        with closing(
            map_in_order(lambda i: prepare(tiles[i]), range(len(tiles)), threaded)
        ) as parts:
            shown = with_progress(parts, len(tiles), "Locations") if alone else parts
            return _Part.joined(list(shown), len(self.family))

    def _components(self, values: Floats) -> Floats:
        """From (rows, locations, other measurements) to a new (rows, components, locations)."""
        return np.array(self.within.joint.apply(values).swapaxes(1, 2), order="C")

    def _residuals(self, arranged: _Arranged, tile: slice) -> tuple[Floats, float, float]:
        """One tile's (subjects, components, locations), and their `drift` and `total`."""
        design = self.family.joint.effect.design
        values, centres = arranged.values[:, tile], arranged.coefficients[:, tile]
        reader = arranged.reader
        factors = None if reader.factors is None else np.tile(reader.factors, centres.shape[1])
        reader = replace(reader, centres=centres.reshape(len(centres), -1), factors=factors)
        residuals, drift = np.empty((design.n, centres[0].size)), 0.0
        for group, rows in reader.groups:
            of_group = reader.residuals(values, group, rows, out=residuals[design.slices[group]])
            sums = np.ones(len(of_group)) @ of_group
            drift += float(sums @ sums) / len(of_group)
        total = float(np.vdot(residuals, residuals))
        components = self._components(residuals.reshape(design.n, *centres.shape[1:]))
        return components, drift, total

    def _arranged(self, reader: Reader, block: Any) -> _Arranged:
        assert reader.centres is not None
        within, shape = self.within, block.shape[1:]
        coefficients = within.arrange(reader.centres.reshape(-1, *shape))
        if reader.factors is not None:
            # The factors do not vary along the locations, so those of the first serve for all.
            n_axes = len(within.places)
            factors = np.moveaxis(reader.factors.reshape(shape), within.places, range(n_axes))
            reader = replace(reader, factors=factors[(0,) * n_axes].ravel())
        return _Arranged(within.arrange(block), coefficients, reader)

    def with_all_subjects(self, reader: Reader, noise: Floats, block: Any, alone: bool) -> _Part:
        """For a block in which every location has all subjects."""
        family, arranged = self.family, self._arranged(reader, block)
        rounding = self.within.summed(noise, block.shape[1:])[0]

        def prepare(tile: slice) -> _Part:
            coefficients = self._components(arranged.coefficients[:, tile])
            residuals, drift, total = self._residuals(arranged, tile)
            dof_shares = _rows(self.dof_shares, tile)
            statistics, skewness = family.observe(
                coefficients, residuals, rounding[tile], dof_shares
            )
            is_tested = statistics.is_tested.reshape(len(family), -1)
            fit = family.fit(coefficients, residuals, is_tested, _rows(self.presence, tile).T)
            return _Part(statistics, skewness, [fit], drift, total)

        return self._by_tile(prepare, len(rounding), alone)

    def survey(self, start: int, reader: Reader, noise: Floats, block: Any) -> dict[int, _Part]:
        """As `with_all_subjects`, for one of many blocks, whose fits cannot be kept."""
        return {start: replace(self.with_all_subjects(reader, noise, block, alone=False), fits=[])}

    def revisit(self, task: FitTask[T], reader: Reader, is_tested: Mask, block: Any) -> T:
        """Run a task on the fits that `survey` discarded, by computing them again."""
        arranged = self._arranged(reader, block)
        fits: list[FamilyFit] = []
        for tile in self._tiles(is_tested.shape[1]):
            coefficients = self._components(arranged.coefficients[:, tile])
            residuals = self._residuals(arranged, tile)[0]
            fits.append(
                self.family.fit(coefficients, residuals, is_tested[:, tile], self.presence.T)
            )
        return task(fits, False)

    def with_own_subjects(self, data: Measurements, missing: MissingValues, noise: Floats) -> Swept:
        """For all the data, with each location using the subjects that are complete there."""
        family, design = self.family, data.design
        # With covariates, a tile for sign flips has two copies of the data for each coefficient.
        copies = 2 * design.n_coefficients if design.n_slopes else 2
        require_memory(
            (3 + copies * len(family.tests)) * missing.values.size,
            "Resampling data with missing values",
            "Average neighbouring measurements.",
        )
        values = self.within.arrange(missing.values.reshape(-1, *data.shape))
        rounding = self.within.summed(noise)[0]
        present = self.within.summed(~missing.observed * 1.0) < _negligible_weight(self.within)

        def prepare(tile: slice) -> _Part:
            components = self._components(values[:, tile] / data.unit)
            statistics, fits, skewness = [], [], []
            for test in family.tests:
                of_test, fit = _observe_incomplete(
                    test, components, present[:, tile], rounding[tile]
                )
                residuals = fit.gathered(lambda part: part.residuals)
                statistics.append(of_test)
                fits.append(fit)
                skewness.append(Skewness.of(test.effect, residuals, test.signed))
            members = slice(len(family))
            # These values are the design's own copy, which nobody can edit.
            return _Part(
                LocalStatistics.joined(statistics[members]),
                FamilySkewness(skewness[members], skewness[-1]),
                [SeparateFits(fits[members], fits[-1])],
            )

        whole = self._by_tile(prepare, len(rounding), alone=True)
        sizes = design.by_group(present.T * 1.0)
        return Swept(family, whole.statistics, whole.skewness, whole.fits, sizes, True)


def _negligible_weight(within: Side) -> float:
    return float(1e-20 * within.joint.leverage().max())


def has_own_subjects(model: FittedModel, within: Side) -> bool:
    """Whether each location uses the subjects that are complete there, in an `IncompleteFit`."""
    n_needed = int(np.count_nonzero(within.joint.leverage() > _negligible_weight(within)))
    # After drop-out the remaining subjects are a biased sample, which only imputation corrects.
    is_by_chance = model.missing is not None and not model.layout.is_mar
    # Each set of curves would give the clusters other rows.
    return is_by_chance and n_needed <= _MOST_NEEDED and not model.design.has_clusters


def _sweep_in_blocks(tiler: _Tiler, data: Measurements, noise: Floats, along: int) -> Swept:
    """`along` is the position, among the axes of the locations, of the one to cut."""
    axis = 1 + tiler.within.places[along]

    def task_for(span: slice) -> Any:
        reader = data.reader(axis, span)
        return partial(tiler.survey, span.start, reader, noise[data.columns(span, axis)])

    by_start: dict[int, _Part] = data.source.fold(axis, task_for, "Locations")
    blocks = [by_start[start] for start in sorted(by_start)]
    family = tiler.family
    whole = _Part.joined(blocks, len(family) * math.prod(tiler.within.shape[:along]))
    tested = {
        start: block.statistics.is_tested.reshape(len(family), -1)
        for start, block in by_start.items()
    }
    sizes = effective_sizes(data.design, tiler.presence)
    data.require_unchanged(whole.drift, whole.total, Identity(data.width))
    return _Streamed(
        family, whole.statistics, whole.skewness, [], sizes, False, tiler, data, axis, tested
    )


def sweep(
    model: FittedModel, within: Side, family: Family, needs_maps: bool, own_subjects: bool
) -> Swept:
    """Test every location. `needs_maps` is that of the correction to come.

    All locations are held in memory, unless the data is large and the correction can do without.
    `own_subjects` may be true only where `has_own_subjects` is.
    """
    data = model.data
    data.require_same_sample()
    noise = data.rounding_variance(within.joint.rank, within.joint.size)
    if model.missing is not None and own_subjects:
        tiler = _Tiler(within, family, np.ones((1, 1)), np.ones((1, 1)))
        return tiler.with_own_subjects(data, model.missing, noise)
    presence = model.presence(within.summed).T
    tiler = _Tiler(within, family, model.dof_shares(within.summed), presence)

    n_values = len(data.codes) * data.width
    copies = 2 if data.source.in_memory else 3
    # Each member's resampling has its own copy of the residuals, and maps need them all at once.
    copies += len(family) - 1 if needs_maps else min(len(family) - 1, 1)
    # Pairs of a within factor can outnumber its levels.
    n_residuals = max(n_values, len(data.codes) * within.n_tests * within.joint.width)
    memory = copies * n_residuals + _PER_LOCATION * len(family) * within.n_tests
    is_small = data.source.in_memory and n_values <= _ONE_BLOCK and fits(memory)
    # A factor with a contrast along it cannot be cut, since a location may need any of its levels.
    cuttable = [i for i, axis in enumerate(within.axes) if axis.rows is None]
    is_complete = len(presence) == 1 and (presence == 1).all()
    if cuttable and is_complete and not needs_maps and not is_small:
        return _sweep_in_blocks(tiler, data, noise, max(cuttable, key=lambda i: within.shape[i]))
    require_memory(
        memory,
        f"Holding all {within.n_tests:,} locations at once",
        "With a term, correction='max' and correction='fdr' read the data in blocks; or average "
        "neighbouring measurements.",
    )
    reader, block = data.reader(0, slice(0, len(data.codes))), in_memory(data.source.array)
    whole = tiler.with_all_subjects(reader, noise, block, alone=True)
    data.require_unchanged(whole.drift, whole.total, Identity(data.width))
    sizes = effective_sizes(data.design, presence)
    return Swept(family, whole.statistics, whole.skewness, whole.fits, sizes, False)
