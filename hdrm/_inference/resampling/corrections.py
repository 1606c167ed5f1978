"""From the map of F to adjusted p-values: by a resampled maximum, or by all resampled values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from hdrm._inference.resampling.family import FamilyFit
from hdrm._inference.resampling.graph import AdjacencyGraph, Clusters
from hdrm._inference.resampling.pooled import pooled_pvalues
from hdrm._inference.resampling.simultaneous import Simultaneous, Tiles
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.resampling.true_discoveries import Simes, largest_of_resamples
from hdrm._utils.options import Floats, Ints, Mask

# What scoring one location of a map is worth in multiply-adds.
_COST_OF_A_SCORE = 50
# Each thread holds the whole maps of its batch: about so many numbers, or at least so many maps.
_NUMBERS_IN_MAPS, _FEWEST_MAPS = 2**17, 8
_LEAST_SHARE_BEYOND = 0.05


@dataclass(frozen=True, eq=False)
class NullMaxima:
    """The largest F, which gives the band, and the largest score, as (kinds, resamples)."""

    statistics: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class Adjusted:
    """`pvalues` has an entry per location, which means nothing where there is no test.

    `pvalue_of_all` is that of all locations as one set, if the correction tests that too.
    """

    pvalues: Floats
    maxima: NullMaxima
    pvalue_of_all: float = 1.0


def _largest_statistics(
    resampling: Simultaneous, fits: list[FamilyFit], alone: bool
) -> list[Floats]:
    """Each resample's largest F, by member. Those of several blocks stand side by side."""
    return [
        np.hstack(tiles.map_batches(tiles.largest, tiles.batch_size, alone))
        for tiles in resampling.in_turn(fits)
    ]


@dataclass(frozen=True, eq=False)
class Correction(ABC):
    """A method to control an error rate, by default the familywise one. `CORRECTIONS` lists them.

    A map holds F, with the sign of the estimate if `signed`, and 0 where there is no test.
    `threshold` is the F at the pointwise level, for the median degrees of freedom `dof`. With
    `needs_maps`, a location's score depends on others, so that all must be in memory at once.
    Without it, the score must rise with the location's own F, and only each resample's largest F is
    kept.
    """

    graph: AdjacencyGraph
    threshold: float
    signed: bool
    dof: tuple[float, float]

    needs_maps: ClassVar[bool] = True
    # Whether each location has a test of its own. If not, a report must not single one out.
    is_pointwise: ClassVar[bool] = False
    # Whether findings are judged by each resample's maximum, which also gives the band.
    uses_maxima: ClassVar[bool] = True
    # For reports: its name, the error rate and what a table calls its level, what a finding is,
    # and what may be claimed of it.
    words: ClassVar[str]
    error_rate: ClassVar[str] = "familywise error"
    level_name: ClassVar[str] = "Familywise Level"
    unit: ClassVar[str] = "location"
    claim: ClassVar[str]

    @abstractmethod
    def scores(self, values: Floats) -> Floats:
        """What each location of one map is judged by; 0 can never be significant."""

    def largest_scores(self, maps: Floats) -> Floats:
        """The largest score in each row of (resamples, locations). A subclass may be quicker."""
        return np.array([self.scores(values).max() for values in maps])

    def adjust(
        self, values: Floats, is_tested: Mask, swept: Swept, resampling: Simultaneous
    ) -> Adjusted:
        """Compare each score of the observed map with the largest of each resample."""
        if self.needs_maps:
            maxima = swept.fold(partial(self._from_maps, resampling), "Resampling")
        else:
            by_block = swept.fold(
                partial(_largest_statistics, resampling.for_maxima(swept)), "Resampling"
            )
            largest = np.max(by_block, axis=0)
            maxima = NullMaxima(largest, np.array([*map(self.scores, largest)]))
        return Adjusted(resampling.pvalues(self.scores(values), maxima.scores), maxima)

    @property
    def _share_held(self) -> float:
        """The memory that `_of_batch` takes for a map, as a share of the whole map's."""
        return 1.0

    def _of_batch(self, tiles: Tiles, batch: slice) -> NullMaxima:
        maps = tiles.maps(batch)
        return NullMaxima(maps.largest, np.array([*map(self.largest_scores, maps.values)]))

    def _from_maps(
        self, resampling: Simultaneous, fits: list[FamilyFit], alone: bool
    ) -> NullMaxima:
        assert alone
        tiles = resampling.at_once(fits)
        most_maps = max(_NUMBERS_IN_MAPS // tiles.n_locations, _FEWEST_MAPS) / self._share_held
        size = min(tiles.batch_size, math.ceil(most_maps / tiles.n_kinds))
        parts = tiles.map_batches(partial(self._of_batch, tiles), size, alone, _COST_OF_A_SCORE)
        statistics = np.hstack([part.statistics for part in parts])
        return NullMaxima(statistics, np.hstack([part.scores for part in parts]))


class Maximum(Correction):
    needs_maps = False
    is_pointwise = True
    words = "the maximum statistic"
    claim = "Each significant location is a finding in its own right."

    def scores(self, values: Floats) -> Floats:
        return np.abs(values)


class FalseDiscoveryRate(Maximum):
    """It scores as `Maximum` does, and still records the maxima, for `null_distribution`."""

    uses_maxima = False
    words = "Benjamini and Hochberg's rule on p-values pooled over the locations"
    error_rate = "false discovery rate"
    level_name = "False Discovery Rate"
    claim = (
        "The level bounds the expected share of false findings among the significant locations. It "
        "vouches for no single one of them, and for no region."
    )

    def adjust(
        self, values: Floats, is_tested: Mask, swept: Swept, resampling: Simultaneous
    ) -> Adjusted:
        from statsmodels.stats.multitest import fdrcorrection

        pooled, largest = pooled_pvalues(self.scores(values[is_tested]), swept, resampling)
        pvalues = np.ones(len(values))
        pvalues[is_tested] = np.max([fdrcorrection(of_kind)[1] for of_kind in pooled], axis=0)
        return Adjusted(pvalues, NullMaxima(largest, largest))


class ByCluster(Correction):
    """It judges the connected locations beyond the threshold together."""

    unit = "cluster"

    def clusters(self, values: Floats) -> Clusters:
        return self.graph.clusters(values, self.threshold, self.signed)


class ClusterMass(ByCluster):
    words = "cluster mass"
    claim = (
        "A cluster's p-value says that there is an effect somewhere in it. It does not test the "
        "cluster's edges, its peak or any one location."
    )

    def scores(self, values: Floats) -> Floats:
        clusters = self.clusters(values)
        # The label -1, for no cluster, finds the zero at the end.
        return np.append(clusters.masses, 0)[clusters.labels]

    @property
    def _share_held(self) -> float:
        # About this share of F values lies beyond the threshold. Each takes three times its room.
        share_beyond = max(math.erfc(math.sqrt(self.threshold / 2)), _LEAST_SHARE_BEYOND)
        return 3 * share_beyond

    def _of_batch(self, tiles: Tiles, batch: slice) -> NullMaxima:
        largest = np.zeros((tiles.n_kinds, batch.stop - batch.start))

        def by_tile() -> Iterator[Floats]:
            for maps in tiles.maps_by_tile(batch):
                np.maximum(largest, maps.largest, out=largest)
                yield maps.values.reshape(largest.size, -1)

        masses = self.graph.largest_masses(by_tile(), self.threshold, self.signed)
        return NullMaxima(largest, masses.reshape(largest.shape))


class TrueDiscoveries(ByCluster):
    """A cluster is significant if it can be shown to hold a true effect.

    A resample needs no clusters: its largest score is that of all its locations as one set.
    """

    needs_maps = False
    words = "all-resolutions inference"
    claim = (
        "A bound says how many locations have an effect at least, and not which ones. It holds for "
        "all sets of locations at once, also for those chosen after seeing the data."
    )

    def clusters(self, values: Floats) -> Clusters:
        """Without neighbours each location stands alone, and a threshold could only hide some."""
        threshold = self.threshold if self.graph.has_edges else 0.0
        return self.graph.clusters(values, threshold, self.signed)

    def scores(self, values: Floats) -> Floats:
        return Simes(*self.dof).scores(values, self.clusters(values).labels)

    def bounds(self, values: Floats, labels: Ints, critical_score: float) -> Ints:
        return Simes(*self.dof).bounds(values, labels, critical_score)

    def adjust(
        self, values: Floats, is_tested: Mask, swept: Swept, resampling: Simultaneous
    ) -> Adjusted:
        simes, largest = Simes(*self.dof), largest_of_resamples(swept, resampling)
        null = np.array([*map(simes.scores_of_maps, largest)])
        of_all = simes.scores_of_maps(-np.sort(-np.abs(values))[None, : largest.shape[2]])
        return Adjusted(
            resampling.pvalues(self.scores(values), null),
            NullMaxima(largest[..., 0].copy(), null),
            resampling.pvalues(of_all, null).item(),
        )


class Enhancement(Correction):
    words = "threshold-free cluster enhancement"
    claim = (
        "A significant location means that there is an effect at it or in its neighbourhood, so "
        "the edges of a region are not tested."
    )

    def scores(self, values: Floats) -> Floats:
        return self.graph.enhanced(values)

    def largest_scores(self, maps: Floats) -> Floats:
        return np.array([self.graph.largest_enhanced(values) for values in maps])


CORRECTIONS: dict[str, type[Correction]] = {
    "max": Maximum,
    "cluster": ClusterMass,
    "tfce": Enhancement,
    "fdr": FalseDiscoveryRate,
    "tdp": TrueDiscoveries,
}
