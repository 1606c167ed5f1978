"""The numba kernel of the subsampling estimator. Importing this module loads numba."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._ground.compiled import inlined, kernel, most_threads
from hdrm._ground.options import Floats, Ints
from hdrm._ground.threads import map_in_order

# Each batch has a random stream and a partial sum of its own, and their number is fixed,
# so the thread count changes neither the draws nor the order of addition.
_BATCHES = 256
_BATCHES_PER_TASK = 32


@inlined
def _uniform(state: Any) -> tuple[Any, float]:
    """One step of SplitMix64: the new state, and a number in [0, 1)."""
    state += np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def _choose(state: Any, start: int, size: int, chosen: Ints, slot: int) -> Any:
    """Fill one row of `chosen` with distinct subjects of one group."""
    for position in range(chosen.shape[1]):
        repeated = True
        while repeated:
            state, u = _uniform(state)
            chosen[slot, position] = start + int(u * size)
            repeated = False
            for earlier in range(position):
                repeated |= chosen[slot, earlier] == chosen[slot, position]
    return state


@inlined
def _product(store: Floats, is_gram: bool, chosen: Ints, i: int, p: int, r: int, q: int) -> float:
    """Half the inner product of group i's difference p and group r's difference q."""
    j, k, m, n = chosen[i, 2 * p], chosen[i, 2 * p + 1], chosen[r, 2 * q], chosen[r, 2 * q + 1]
    total = 0.0
    if is_gram:
        total = store[j, m] - store[j, n] - store[k, m] + store[k, n]
    else:
        for t in range(store.shape[1]):
            total += (store[j, t] - store[k, t]) * (store[m, t] - store[n, t])
    return total / 2


@kernel
def _term(store: Floats, is_gram: bool, weights: Floats, chosen: Ints, order: int) -> float:
    """The summand of the U-statistic for one subsample."""
    first = second = third = 0.0
    for i in range(len(weights)):
        for r in range(len(weights)):
            w = weights[i, r]
            if w == 0:
                continue
            if order == 3:
                first += w * _product(store, is_gram, chosen, i, 0, r, 1)
                second += w * _product(store, is_gram, chosen, i, 1, r, 2)
                third += w * _product(store, is_gram, chosen, i, 2, r, 0)
            elif order == 2:
                first += (w * _product(store, is_gram, chosen, i, 0, r, 1)) ** 2
            elif i == r:
                first += w * _product(store, is_gram, chosen, i, 0, i, 0)
    return first * second * third if order == 3 else first


@kernel
def _batches(
    store: Floats,
    is_gram: bool,
    starts: Ints,
    sizes: Ints,
    weights: Floats,
    cumulative: Floats,
    order: int,
    counts: Ints,
    seeds: Ints,
) -> Floats:
    sums = np.empty((len(seeds), 2))
    for batch in range(len(seeds)):
        state, total, squares = seeds[batch], 0.0, 0.0
        chosen = np.empty((len(weights), 2 * order), np.int64)
        for _ in range(counts[batch]):
            for slot in range(len(weights)):
                group = slot
                if len(cumulative):
                    state, u = _uniform(state)
                    group = min(int(np.searchsorted(cumulative, u)), len(sizes) - 1)
                state = _choose(state, starts[group], sizes[group], chosen, slot)
            term = _term(store, is_gram, weights, chosen, order)
            total += term
            squares += term * term
        sums[batch, 0], sums[batch, 1] = total, squares
    return sums


def sample_moments(
    store: Floats,
    is_gram: bool,
    starts: Ints,
    sizes: Ints,
    weights: Floats,
    cumulative: Floats,
    order: int,
    draws: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The mean and the mean square of the summand over `draws` subsamples.

    A subsample takes subjects from every group. If `cumulative` holds probabilities, it takes
    them from one group, chosen by those.
    """
    counts = np.diff(np.arange(_BATCHES + 1, dtype=np.int64) * draws // _BATCHES)
    seeds = rng.integers(2**64, size=_BATCHES, dtype=np.uint64)
    # One memory layout and one flag for all callers: each other kind would be compiled anew.
    store = np.ascontiguousarray(store).view()
    store.flags.writeable = False

    def run(start: int) -> Floats:
        own = slice(start, start + _BATCHES_PER_TASK)
        return _batches(
            store, is_gram, starts, sizes, weights, cumulative, order, counts[own], seeds[own]
        )

    tasks = range(0, _BATCHES, _BATCHES_PER_TASK)
    sums = np.concatenate(list(map_in_order(run, tasks, draws > 5000, most_threads())))
    mean, square = sums.sum(axis=0) / draws
    return float(mean), float(square)
