"""Lower bounds on the number of true effects, which hold for all sets of locations at once.

This is "True discoveries" in the methods page. A set of p-values has the pivot λ = min p_(i)/i.
Here its *score* is -log λ, so that a large one is evidence, as under every other correction.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdrm._inference.f_distribution import f_tail
from hdrm._inference.resampling.family import FamilyFit
from hdrm._inference.resampling.simultaneous import Simultaneous, Tiles
from hdrm._inference.resampling.sweep import Swept
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Ints

# K: so many of a map's smallest p-values count.
MOST_RANKS = 1000
# The largest values are picked out whenever so many times K new ones have come together.
_WAITING = 8
# What picking from one value is worth in multiply-adds.
_COST_OF_PICKING = 50
# A table brackets each p-value. It has so many cells for each unit of √F, up to this √F.
_CELLS_PER_UNIT, _TABLE_END = 256, 16
# The numbers that are scored at a time, which stay in the processor's cache.
_SCORED_AT_ONCE = 2**14


class _Largest:
    """The K largest F of each resample: `values` is (kinds, resamples, K), ascending.

    It is no dataclass, so that `sources.merge` adds those of two blocks as wholes.
    """

    def __init__(self, values: Floats) -> None:
        self.values = values

    def __add__(self, other: _Largest) -> _Largest:
        # Of a rising and a falling list, the larger of each pair are the larger half of them all.
        values = np.maximum(self.values, other.values[..., ::-1])
        values.sort()
        return _Largest(values)


def _keep_largest(tiles: Tiles, kept: Floats, batch: slice) -> None:
    """Raise the `batch` of `kept`, which is as in `_Largest`, by the maps of some tiles."""
    n_kinds, _, n_kept = kept.shape
    n_waiting = min(_WAITING * MOST_RANKS, tiles.n_locations)
    pool = np.empty((n_kinds, batch.stop - batch.start, n_kept + n_waiting))
    pool[..., :n_kept], end = kept[:, batch], n_kept

    def pick() -> None:
        pool[..., :end].partition(end - n_kept)
        pool[..., :n_kept] = pool[..., end - n_kept : end]

    for maps in tiles.maps_by_tile(batch):
        for start in range(0, maps.values.shape[2], n_waiting):
            values = maps.values[..., start : start + n_waiting]
            if end + values.shape[2] > pool.shape[2]:
                pick()
                end = n_kept
            np.abs(values, out=pool[..., end : end + values.shape[2]])
            end += values.shape[2]
    pick()
    kept[:, batch] = np.sort(pool[..., :n_kept])


def _largest_in_block(
    resampling: Simultaneous, n_kept: int, fits: list[FamilyFit], alone: bool
) -> _Largest:
    kept = np.zeros((resampling.members[0].n_kinds, resampling.resamples.n_resamples, n_kept))
    for tiles in resampling.in_turn(fits):
        keep = partial(_keep_largest, tiles, kept)
        tiles.map_batches(keep, tiles.batch_size, alone, _COST_OF_PICKING)
    return _Largest(kept)


def largest_of_resamples(swept: Swept, resampling: Simultaneous) -> Floats:
    """Each resample's K largest F, as (kinds, resamples, K), from the largest down."""
    n_kept = min(int(np.count_nonzero(swept.is_tested)), MOST_RANKS)
    n_maps = resampling.members[0].n_kinds * resampling.resamples.n_resamples
    # Data that is read in blocks needs room for the total, one block's, and their sum.
    purpose = f"Keeping {n_kept:,} p-values of each resample"
    require_memory(3 * n_maps * n_kept, purpose, "Lower n_resamples.")
    largest = swept.fold(partial(_largest_in_block, resampling, n_kept), "Resampling")
    return largest.values[..., ::-1]


@dataclass(frozen=True, eq=False)
class Simes:
    """Scores and bounds, from the p-values that one F distribution gives all locations."""

    df_num: float
    df_denom: float

    def _evidence(self, fvalues: Floats) -> Floats:
        """-log p."""
        return np.asarray(-np.log(f_tail(fvalues, self.df_num, self.df_denom)))

    @cached_property
    def _table(self) -> Floats:
        """The evidence at the edges of the cells. The last cell has no upper end."""
        roots = np.arange(_CELLS_PER_UNIT * _TABLE_END + 1) / _CELLS_PER_UNIT
        return np.append(self._evidence(roots**2), np.inf)

    def _scores_of_rows(self, largest: Floats) -> Floats:
        """A p-value takes long, so it is computed only where the table lets it decide the score."""
        log_ranks = np.log(np.arange(1, largest.shape[1] + 1))
        cells = (np.minimum(np.sqrt(largest), _TABLE_END) * _CELLS_PER_UNIT).astype(np.intp)
        at_least = (self._table[cells] + log_ranks).max(axis=1)
        rows, ranks = np.nonzero(self._table[1:][cells] + log_ranks > at_least[:, None])
        scores = np.zeros(len(largest))
        np.maximum.at(scores, rows, self._evidence(largest[rows, ranks]) + log_ranks[ranks])
        return scores

    def scores_of_maps(self, largest: Floats) -> Floats:
        """From (maps, K), each from its largest F down, to (maps,)."""
        step = max(_SCORED_AT_ONCE // largest.shape[1], 1)
        starts = range(0, len(largest), step)
        return np.concatenate([self._scores_of_rows(largest[i : i + step]) for i in starts])

    def _ranked(self, values: Floats, labels: Ints) -> tuple[Ints, Ints, Floats]:
        """The label, the rank within its set from 1, and the evidence of each location in a set."""
        inside = np.flatnonzero(labels >= 0)
        inside = inside[np.lexsort((-np.abs(values[inside]), labels[inside]))]
        sets = labels[inside]
        ranks = np.arange(1, len(sets) + 1) - np.searchsorted(sets, sets)
        return sets, ranks, self._evidence(np.abs(values[inside]))

    def scores(self, values: Floats, labels: Ints) -> Floats:
        """At each location of a map, the score of its set. `labels` numbers those; -1 is none."""
        sets, ranks, evidence = self._ranked(values, labels)
        counts = ranks <= MOST_RANKS
        # The label -1 finds the zero at the end.
        scores = np.zeros(labels.max() + 2)
        np.maximum.at(scores, sets[counts], evidence[counts] + np.log(ranks[counts]))
        return scores[labels]

    def bounds(self, values: Floats, labels: Ints, critical_score: float) -> Ints:
        """As `scores`, for the bound: the largest 1 - u + #{p < λu}, and at least 0.

        The count rises only at a u that takes in a further location, so those are the ones to try.
        """
        sets, ranks, evidence = self._ranked(values, labels)
        log_u = np.log(np.arange(1, MOST_RANKS + 1))
        first_u = 1 + np.searchsorted(log_u, critical_score - evidence, side="right")
        counts = first_u <= MOST_RANKS
        bounds = np.zeros(labels.max() + 2, np.int64)
        np.maximum.at(bounds, sets[counts], (1 - first_u + ranks)[counts])
        return bounds[labels]
