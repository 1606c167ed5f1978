"""What is compared with its resampled maximum: F itself, a cluster's mass, or an enhanced score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hdrm._ground.options import Floats
from hdrm._methods.local.grid import Clusters, Grid
from hdrm._methods.local.resampling import Batches, Resampling, Tile

# The multiply-adds below which starting threads costs more than it saves, and what scoring one
# location of a map is worth in them.
_WORTH_THREADS, _COST_OF_A_SCORE = 2e7, 50
# Each thread holds the whole maps of its batch: about so many numbers, or at least so many maps.
_NUMBERS_IN_MAPS, _FEWEST_MAPS = 2**17, 8


@dataclass(frozen=True, eq=False)
class NullMaxima:
    """Each resample's largest F, which gives the band, and its largest score."""

    statistics: Floats
    scores: Floats


def _n_locations(tiles: list[Tile]) -> int:
    return sum(tile.n_locations for tile in tiles)


def largest_statistics(resampling: Resampling, tiles: list[Tile], show_progress: bool) -> Floats:
    """Each resample's largest F. That of several sets of tiles is the largest of theirs."""
    cost = resampling.n_resamples * _n_locations(tiles) * resampling.n_subjects
    size = resampling.batch_size(tiles[0])
    batches = Batches(resampling.n_resamples, size, cost > _WORTH_THREADS)
    return np.concatenate(
        batches.map(lambda batch: resampling.largest(tiles, batch), show_progress)
    )


@dataclass(frozen=True, eq=False)
class Correction(ABC):
    """A way to hold the familywise error. `CORRECTIONS` lists them.

    A map holds F, with the sign of the estimate if `signed`, and 0 where there is no test.
    `threshold` is the F at the pointwise level. With `needs_maps`, a location's score depends on
    others, so that all must be in memory at once. Without it, the score must rise with the
    location's own F, and only each resample's largest F is kept.
    """

    grid: Grid
    threshold: float
    signed: bool

    needs_maps: ClassVar[bool] = True
    # For reports: its name, what a finding is, how to word one, and what may be claimed of it.
    words: ClassVar[str]
    unit: ClassVar[str] = "location"
    finding: ClassVar[str]
    claim: ClassVar[str]

    @abstractmethod
    def scores(self, values: Floats) -> Floats:
        """What each location of one map is judged by; 0 can never be significant."""

    def largest_scores(self, maps: Floats) -> Floats:
        """Of each row of (resamples, locations). A subclass may know a quicker way."""
        return np.array([self.scores(values).max() for values in maps])

    def from_largest(self, largest: Floats) -> NullMaxima:
        """From each resample's largest F, which is enough unless it `needs_maps`."""
        assert not self.needs_maps
        return NullMaxima(largest, self.scores(largest))

    def null_maxima(self, resampling: Resampling, tiles: list[Tile]) -> NullMaxima:
        if self.needs_maps:
            return self._from_maps(resampling, tiles)
        return self.from_largest(largest_statistics(resampling, tiles, show_progress=True))

    def _from_maps(self, resampling: Resampling, tiles: list[Tile]) -> NullMaxima:
        from hdrm._ground.compiled import most_threads

        def of_batch(batch: slice) -> NullMaxima:
            maps = resampling.maps(tiles, batch)
            return NullMaxima(maps.largest, self.largest_scores(maps.values))

        n_resamples, n_locations = resampling.n_resamples, _n_locations(tiles)
        most_maps = max(_NUMBERS_IN_MAPS // n_locations, _FEWEST_MAPS)
        size = min(resampling.batch_size(tiles[0]), most_maps)
        cost = n_resamples * n_locations * (resampling.n_subjects + _COST_OF_A_SCORE)
        parts = Batches(n_resamples, size, cost > _WORTH_THREADS, most_threads()).map(of_batch)
        statistics = np.concatenate([part.statistics for part in parts])
        return NullMaxima(statistics, np.concatenate([part.scores for part in parts]))


class Maximum(Correction):
    needs_maps = False
    words = "the maximum statistic"
    finding = "it was rejected at {}"
    claim = "Each significant location is a finding in its own right."

    def scores(self, values: Floats) -> Floats:
        return np.abs(values)


class ClusterMass(Correction):
    words = "cluster mass"
    unit = "cluster"
    finding = "it was rejected somewhere in each cluster found, at {}, whose edges are not tested"
    claim = (
        "A cluster's p-value says that there is an effect somewhere in it. It does not test the "
        "cluster's edges, its peak or any one location; use correction='max' for those."
    )

    def clusters(self, values: Floats) -> Clusters:
        return self.grid.clusters(values, self.threshold, self.signed)

    def scores(self, values: Floats) -> Floats:
        clusters = self.clusters(values)
        # The label -1, for no cluster, finds the zero at the end.
        return np.append(clusters.masses, 0)[clusters.labels]

    def largest_scores(self, maps: Floats) -> Floats:
        return self.grid.largest_masses(maps, self.threshold, self.signed)


class Enhancement(Correction):
    words = "threshold-free cluster enhancement"
    finding = "it was rejected in the neighbourhood of {}, with the edges not tested"
    claim = (
        "A significant location means that there is an effect at it or in its neighbourhood, so "
        "the edges of a region are not tested; use correction='max' for those."
    )

    def scores(self, values: Floats) -> Floats:
        return self.grid.enhanced(values)

    def largest_scores(self, maps: Floats) -> Floats:
        return np.array([self.grid.largest_enhanced(values) for values in maps])


CORRECTIONS: dict[str, type[Correction]] = {
    "max": Maximum,
    "cluster": ClusterMass,
    "tfce": Enhancement,
}
