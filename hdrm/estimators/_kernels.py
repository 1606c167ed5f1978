"""The numba kernel of the subsampling estimator. Importing this module loads numba.

A subsample has *slots*, each with 2k distinct subjects of one group. They are in `chosen`, which
is (slots, 2k), and each successive pair there gives one of the slot's k *differences*. `lookup` is
the Gram matrix if `is_gram`, and else the subjects' rows, (subjects, contrasts).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._utils.compiled import inlined, kernel
from hdrm._utils.options import Floats, Ints


@inlined
def _uniform(state: Any) -> tuple[Any, float]:
    """One step of SplitMix64: the new state, and a number in [0, 1)."""
    # The constants and shifts are the generator's published ones.
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    # The top 53 bits are as many as a float holds.
    return state, (bits >> np.uint64(11)) * 2.0**-53


@kernel
def _fill_slot(state: Any, start: int, size: int, chosen: Ints, slot: int) -> Any:
    """Fill one row of `chosen` with distinct subjects of one group, and return the new state."""
    for position in range(chosen.shape[1]):
        is_repeat = True
        while is_repeat:
            state, uniform = _uniform(state)
            chosen[slot, position] = start + int(uniform * size)
            is_repeat = False
            for earlier in range(position):
                is_repeat |= chosen[slot, earlier] == chosen[slot, position]
    return state


@inlined
def _product(
    lookup: Floats, is_gram: bool, chosen: Ints, i: int, of_i: int, r: int, of_r: int
) -> float:
    """Half the inner product of slot i's difference number `of_i` and slot r's number `of_r`."""
    plus_i, minus_i = chosen[i, 2 * of_i], chosen[i, 2 * of_i + 1]
    plus_r, minus_r = chosen[r, 2 * of_r], chosen[r, 2 * of_r + 1]
    total = 0.0
    if is_gram:
        total = (
            lookup[plus_i, plus_r]
            - lookup[plus_i, minus_r]
            - lookup[minus_i, plus_r]
            + lookup[minus_i, minus_r]
        )
    else:
        for t in range(lookup.shape[1]):
            difference_i = lookup[plus_i, t] - lookup[minus_i, t]
            difference_r = lookup[plus_r, t] - lookup[minus_r, t]
            total += difference_i * difference_r
    # A difference of two subjects has twice their covariance.
    return total / 2


@kernel
def _summand(lookup: Floats, is_gram: bool, weights: Floats, chosen: Ints, order: int) -> float:
    """The summand of the U-statistic for one subsample.

    For the third trace it is the product of three sums over pairs of slots, which link the
    differences 0 → 1 → 2 → 0. The lower orders have only the first sum.
    """
    first_sum = second_sum = third_sum = 0.0
    for i in range(len(weights)):
        for r in range(len(weights)):
            weight = weights[i, r]
            if weight == 0:
                continue
            if order == 3:
                first_sum += weight * _product(lookup, is_gram, chosen, i, 0, r, 1)
                second_sum += weight * _product(lookup, is_gram, chosen, i, 1, r, 2)
                third_sum += weight * _product(lookup, is_gram, chosen, i, 2, r, 0)
            elif order == 2:
                first_sum += (weight * _product(lookup, is_gram, chosen, i, 0, r, 1)) ** 2
            elif i == r:
                first_sum += weight * _product(lookup, is_gram, chosen, i, 0, i, 0)
    return first_sum * second_sum * third_sum if order == 3 else first_sum


@kernel
def batch_sums(
    lookup: Floats,
    is_gram: bool,
    starts: Ints,
    sizes: Ints,
    weights: Floats,
    group_cdf: Floats,
    order: int,
    batch_sizes: Ints,
    seeds: Ints,
) -> Floats:
    """Each batch's sum of the summands and sum of their squares, as (batches, 2).

    `starts` and `sizes` place each group among the rows of `lookup`, and `weights` is
    (slots, slots). A slot picks its group by the cumulative probabilities `group_cdf`. If that is
    empty, slot i takes group i; None in its place would compile the kernel a second time.
    """
    n_slots = len(weights)
    sums = np.empty((len(seeds), 2))
    for batch in range(len(seeds)):
        state = seeds[batch]
        total = squares = 0.0
        chosen = np.empty((n_slots, 2 * order), np.int64)
        for _ in range(batch_sizes[batch]):
            for slot in range(n_slots):
                group = slot
                if len(group_cdf):
                    state, uniform = _uniform(state)
                    # Rounding may leave the last probability just below 1.
                    group = min(int(np.searchsorted(group_cdf, uniform)), len(sizes) - 1)
                state = _fill_slot(state, starts[group], sizes[group], chosen, slot)
            summand = _summand(lookup, is_gram, weights, chosen, order)
            total += summand
            squares += summand * summand
        sums[batch, 0] = total
        sums[batch, 1] = squares
    return sums
