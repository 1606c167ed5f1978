"""The largest statistic of each resample, in batches that stay in the processor's cache."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._ground.resources import with_progress
from hdrm._ground.threads import map_in_order
from hdrm._methods.local.corrections import Correction
from hdrm._methods.local.tiles import Tile
from hdrm._methods.signs import unpack

# Numbers in the forms of one batch at one tile, and the fewest resamples that keep BLAS busy.
_IN_CACHE, _FEWEST = 2**16, 16
# Multiply-adds below which starting threads costs more than it saves.
_WORTH_THREADS = 2e7


def _batch(
    tiles: list[Tile], contrasts: Floats, signed: bool, signs: Floats, maps: Floats
) -> Floats:
    from hdrm._methods.local.kernels import statistics

    maxima, start, n_resamples = np.zeros(len(signs)), 0, len(signs)
    # All tiles share their subjects and their weights.
    own = [
        (signs[:, form.subjects] * (1 if form.weights is None else form.weights[:, None])).reshape(
            -1, len(form.matrix)
        )
        for form in tiles[0].forms
    ]
    ends = np.cumsum([0, *map(len, own)]).tolist()
    buffer = np.empty(ends[-1] * tiles[0].forms[0].matrix.shape[1])
    for tile in tiles:
        forms = buffer[: ends[-1] * tile.forms[0].matrix.shape[1]].reshape(ends[-1], -1)
        for i, form in enumerate(tile.forms):
            np.matmul(own[i], form.matrix, out=forms[ends[i] : ends[i + 1]])
        stacked = forms.reshape(ends[-1] // n_resamples, n_resamples, -1, len(tile.totals))
        statistics(stacked, contrasts, tile.weights, tile.totals, signed, maps, start, maxima)
        start += len(tile.totals)
    return maxima


def resample(
    tiles: list[Tile],
    contrasts: Floats,
    packed: Ints,
    n: int,
    correction: Correction | None,
    show_progress: bool = True,
) -> Floats:
    """One row per resample: its largest F, and its largest score if there is a `correction`."""
    from hdrm._ground.compiled import most_threads

    width, signed = sum(len(tile.totals) for tile in tiles), bool(correction and correction.signed)
    size = sum(
        form.matrix.shape[1] * (1 if form.weights is None else len(form.weights))
        for form in tiles[0].forms
    )
    step = max(_IN_CACHE // max(size, n // 8), _FEWEST)
    if correction:
        # Each thread holds the whole maps of its batch.
        step = min(step, max(2**17 // width, _FEWEST // 2))

    def run(start: int) -> Floats:
        signs = unpack(packed[start : start + step], n)
        maps = np.empty((len(signs) if correction else 0, width))
        largest = _batch(tiles, contrasts, signed, signs, maps)
        return np.column_stack([largest, correction.maxima(maps) if correction else largest])

    starts = range(0, len(packed), step)
    threaded = len(packed) * width * (n + 50 * bool(correction)) > _WORTH_THREADS
    with closing(
        map_in_order(run, starts, threaded, most_threads() if correction else None)
    ) as parts:
        return np.concatenate(
            list(with_progress(parts, len(starts), "Resampling") if show_progress else parts)
        )
