"""One set of resamples for all members of a family, and the loop over those resamples."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hdrm._inference.resampling.base import Maps, Resamples, Resampling, Tile, null_distribution
from hdrm._inference.resampling.family import FamilyFit
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.signflip import Resampled
from hdrm._utils.options import Floats
from hdrm._utils.progress import with_progress
from hdrm._utils.threads import map_in_order

T = TypeVar("T")

# The multiply-adds below which starting threads costs more than it saves.
_WORTH_THREADS = 2e7


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles of some members, each with its resampling. Maps run through them in turn."""

    members: list[tuple[Resampling, list[Tile]]]

    @property
    def n_kinds(self) -> int:
        return self.members[0][0].n_kinds

    @property
    def n_locations(self) -> int:
        """Each counts once for every member."""
        return sum(tile.n_locations for _, tiles in self.members for tile in tiles)

    @property
    def batch_size(self) -> int:
        return min(resampling.batch_size(tiles[0]) for resampling, tiles in self.members)

    def largest(self, batch: slice) -> Floats:
        """As `Resampling.largest`."""
        by_member = [resampling.largest(tiles, batch) for resampling, tiles in self.members]
        return np.asarray(np.max(by_member, axis=0))

    def maps_by_tile(self, batch: slice) -> Iterator[Maps]:
        for resampling, tiles in self.members:
            yield from resampling.maps_by_tile(tiles, batch)

    def maps(self, batch: slice) -> Maps:
        by_member = [resampling.maps(tiles, batch) for resampling, tiles in self.members]
        values = np.concatenate([maps.values for maps in by_member], axis=2)
        return Maps(values, np.max([maps.largest for maps in by_member], axis=0))

    def map_batches(
        self, function: Callable[[slice], T], size: int, show_progress: bool, compiled_cost: int = 0
    ) -> list[T]:
        """Apply `function` to the resamples in slices of `size`, on threads if that pays.

        `compiled_cost` is that of any further loop over a map, per location in multiply-adds.
        """
        first = self.members[0][0]
        n_resamples = first.resamples.n_resamples
        n_values = self.n_kinds * n_resamples * self.n_locations
        threaded = n_values * (first.test.n_subjects + compiled_cost) > _WORTH_THREADS
        most = None
        if compiled_cost:
            from hdrm._utils.compiled import most_threads

            most = most_threads()

        def run(start: int) -> T:
            return function(slice(start, min(start + size, n_resamples)))

        starts = range(0, n_resamples, size)
        with closing(map_in_order(run, starts, threaded, most)) as parts:
            return list(with_progress(parts, len(starts), "Resampling") if show_progress else parts)


@dataclass(frozen=True, eq=False)
class Simultaneous:
    """The `members` that `Resampling.for_family` gives, all by the same `resamples`."""

    members: list[Resampling]
    resamples: Resamples

    def for_maxima(self, swept: Swept) -> Simultaneous:
        """The one to use where `Tiles.largest` is wanted and no map is."""
        if together := self.members[0].for_maxima_of_all(self.resamples, swept):
            return replace(self, members=[together])
        return replace(self, members=[member.for_maxima() for member in self.members])

    def in_turn(self, fits: list[FamilyFit]) -> Iterator[Tiles]:
        """One member's tiles at a time. The last empties `fits`, so as not to hold them twice."""
        fits.reverse()
        for number, member in enumerate(self.members):
            is_last = number == len(self.members) - 1
            taken = (fits.pop() for _ in range(len(fits))) if is_last else reversed(fits)
            yield Tiles([(member, [member.tile(member.own_fit(fit, number)) for fit in taken])])

    def at_once(self, fits: list[FamilyFit]) -> Tiles:
        """The tiles of all members. It empties `fits`."""
        return Tiles([member for tiles in self.in_turn(fits) for member in tiles.members])

    def reference(self, maxima: Floats) -> Resampled:
        """The distribution of a maximum, from `null_distribution` of its values."""
        resamples = self.resamples
        draws = null_distribution(maxima) * (1 + resamples.ties)
        return Resampled(draws, resamples.is_exhaustive, resamples.n_subjects)

    def pvalues(self, scores: Floats, maxima: Floats) -> Floats:
        # Where F is huge, rounding can hide that a resample repeats the data.
        pvalues = self.reference(maxima).pvalues(scores)
        return np.asarray(np.maximum(pvalues, self.resamples.smallest_pvalue))

    def critical_value(self, alpha: float, maxima: Floats) -> float:
        """What a score must exceed. It is infinite if no p-value can be as small as `alpha`."""
        if self.resamples.smallest_pvalue > alpha:
            return math.inf
        return self.reference(maxima).critical_value(alpha)
