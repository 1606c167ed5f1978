"""P-values from the resampled F of all locations together, for the false discovery rate.

There are far too many of those to keep, so each is ranked among the sorted observed values as it
is computed. A binary search would take several times as long as computing it. So a look-up table on
an even grid of √F ranks most values, and the others need about one comparison.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from hdrm._inference.resampling.family import FamilyFit
from hdrm._inference.resampling.kernel_arguments import Ladder
from hdrm._inference.resampling.simultaneous import Simultaneous, Tiles
from hdrm._inference.resampling.sweep import Swept
from hdrm._linalg.sources import merge
from hdrm._utils.options import Floats, Ints

# The grid reaches this √F. Per unit it has so many cells for each observed value, up to a limit.
_GRID_END, _CELLS_PER_VALUE, _MOST_CELLS = 6, 4, 2**19
# What counting one value is worth in multiply-adds.
_COST_OF_COUNTING = 50
# Each run of resamples has its own counts, so there are only so many: enough for a progress bar.
_RUNS_ALONE, _RUNS_IN_A_BLOCK = 16, 2


def _ladder(rungs: Floats) -> Ladder:
    cells_per_unit = np.float32(min(_CELLS_PER_VALUE * len(rungs), _MOST_CELLS))
    last_cell = _GRID_END * int(cells_per_unit)
    roots = np.sqrt(np.minimum(rungs, _GRID_END**2).astype(np.float32))
    cells = (roots * cells_per_unit).astype(np.int64)
    # The count is k from the cell after rung k - 1 up to that of rung k.
    run_lengths = np.diff(cells, prepend=-1, append=last_cell + 1)
    below = np.arange(0, 2 * len(rungs) + 1, 2, dtype=np.uint32).repeat(run_lengths)
    below[cells] |= 1
    return Ladder(rungs, cells_per_unit, below)


@dataclass(frozen=True, eq=False)
class _Tally:
    """Of each kind, `counts[kind, k]` values reach exactly k rungs. `largest` is by block.

    `sources.merge` adds the arrays of several blocks, and joins their lists.
    """

    counts: Ints
    largest: list[Floats]


def _tally_of(tiles: Tiles, n_resamples: int, ladder: Ladder, alone: bool) -> _Tally:
    from hdrm._inference.resampling import kernels

    step = tiles.batch_size

    def of_run(run: slice) -> _Tally:
        counts, maxima = np.zeros((tiles.n_kinds, len(ladder.rungs) + 1), np.int64), []
        for start in range(run.start, run.stop, step):
            batch = slice(start, min(start + step, run.stop))
            largest = np.zeros((tiles.n_kinds, batch.stop - batch.start))
            # A tile at a time, so that its values are counted while they are in the cache.
            for maps in tiles.maps_by_tile(batch):
                for values, of_kind in zip(maps.values, counts, strict=True):
                    kernels.count_rungs(values, ladder, of_kind)
                np.maximum(largest, maps.largest, out=largest)
            maxima.append(largest)
        return _Tally(counts, [np.hstack(maxima)])

    n_runs = _RUNS_ALONE if alone else _RUNS_IN_A_BLOCK
    run_size = max(math.ceil(n_resamples / n_runs), step)
    runs = tiles.map_batches(of_run, run_size, alone, _COST_OF_COUNTING)
    counts = np.sum([run.counts for run in runs], axis=0)
    return _Tally(counts, [np.hstack([run.largest[0] for run in runs])])


def _tally(resampling: Simultaneous, ladder: Ladder, fits: list[FamilyFit], alone: bool) -> _Tally:
    n_resamples = resampling.resamples.n_resamples
    by_member = (_tally_of(tiles, n_resamples, ladder, alone) for tiles in resampling.in_turn(fits))
    return reduce(merge, by_member)


def pooled_pvalues(
    observed: Floats, swept: Swept, resampling: Simultaneous
) -> tuple[Floats, Floats]:
    """(1 + the resampled values at least as large)/(1 + Bm), and each resample's largest F.

    `observed` has the F of the m locations that have a test. Both results have a row for each kind
    of residual.
    """
    resamples = resampling.resamples
    distinct, rung = np.unique(observed / (1 + resamples.ties), return_inverse=True)
    tally = swept.fold(partial(_tally, resampling, _ladder(distinct)), "Resampling")
    # A value is at least as large as the rung i if it reaches i + 1 or more of them.
    n_as_large = np.cumsum(tally.counts[:, ::-1], axis=1)[:, ::-1][:, 1:]
    n_values = resamples.n_resamples * len(observed)
    # The zeros of the locations without a test reach an observed zero too.
    pvalues = (1 + np.minimum(n_as_large, n_values)) / (1 + n_values)
    return pvalues[:, rung], np.max(tally.largest, axis=0)
