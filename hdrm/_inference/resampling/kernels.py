"""The compiled loops that turn linear forms into F, and count it. Importing them loads numba."""

from __future__ import annotations

from functools import partial

import numpy as np

from hdrm._inference.resampling.kernel_arguments import Bound, Ladder, Pairs, Rule, Screened, Terms
from hdrm._utils.compiled import inlined, kernel
from hdrm._utils.options import Floats, Ints

# No value is NaN or infinite here, and saying so lets the loops use vector instructions.
_vectorized = partial(kernel, fastmath={"nnan", "ninf", "nsz", "reassoc", "contract"})
# A resample can have no variance. This share of the total, plus a constant, keeps its F finite.
_LEAST_VARIANCE, _TINY = 1e-14, 1e-280
# The locations that pass a screen wait for their F until there are so many.
_QUEUE = 16


@_vectorized
def _ratio(
    q: float, t1: float, total: float, estimate: float, if_negative: float, no_variance: float
) -> float:
    f = q / max(t1, _LEAST_VARIANCE * total + _TINY)
    f = f if t1 > no_variance * total else 0.0
    return if_negative * f if estimate < 0 else f


@_vectorized
def _of_one_or_two_means(
    first: Floats, last: Floats, weights: Floats, totals: Floats, rule: Rule, out: Floats
) -> None:
    """The commonest case, in one pass. With one group, `last` is `first` and counts for nothing."""
    contrasts, if_negative, no_variance = rule
    has_two = contrasts.shape[1] - 1.0
    of_first, of_last = contrasts[0, 0], has_two * contrasts[0, -1]
    first_weights, last_weights = weights[0], weights[-1]
    for u in range(len(out)):
        estimate = of_first * first[u] + of_last * last[u]
        explained = first_weights[u] * first[u] ** 2 + has_two * last_weights[u] * last[u] ** 2
        t1 = totals[u] - explained
        out[u] = _ratio(estimate**2, t1, totals[u], estimate, if_negative, no_variance)


@_vectorized
def _of_any_model(
    terms: Terms, resample: int, totals: Floats, rule: Rule, work: Floats, out: Floats
) -> None:
    """Each inner loop runs along the locations, so that it vectorizes. `work` has three rows."""
    forms, weights, _ = terms
    contrasts, if_negative, no_variance = rule
    n_forms, _, n_components, n_locations = forms.shape
    n_coefficients = len(weights)
    estimate, q, t1 = work[0], work[1], work[2]
    for u in range(n_locations):
        q[u], t1[u] = 0.0, totals[u]
    for component in range(n_components):
        for i in range(n_coefficients):
            b, weight = forms[i, resample, component], weights[i]
            psi = forms[n_forms - n_coefficients + i, resample, component]
            for u in range(n_locations):
                t1[u] -= weight[u] * b[u] * psi[u]
        for contrast in contrasts:
            estimate[:] = 0.0
            for i in range(n_coefficients):
                b, entry = forms[i, resample, component], contrast[i]
                if entry != 0:
                    for u in range(n_locations):
                        estimate[u] += entry * b[u]
            for u in range(n_locations):
                q[u] += estimate[u] ** 2
    for u in range(n_locations):
        out[u] = _ratio(q[u], t1[u], totals[u], estimate[u], if_negative, no_variance)


@_vectorized
def _one_map(terms: Terms, resample: int, rule: Rule, work: Floats, out: Floats) -> None:
    """One resample's F at each location."""
    forms, weights, all_totals = terms
    totals = all_totals[min(resample, len(all_totals) - 1)]
    n_forms, n_components = forms.shape[0], forms.shape[2]
    if n_forms == len(weights) <= 2 and n_components == len(rule.contrasts) == 1:
        first, last = forms[0, resample, 0], forms[n_forms - 1, resample, 0]
        _of_one_or_two_means(first, last, weights, totals, rule, out)
    else:
        _of_any_model(terms, resample, totals, rule, work, out)


@_vectorized
def _largest_size(values: Floats) -> float:
    """Doubles without their sign bit sort as integers do, whose maximum always vectorizes."""
    bits, largest = values.view(np.int64), 0
    for u in range(len(bits)):
        largest = max(largest, bits[u] & 0x7FFF_FFFF_FFFF_FFFF)
    return np.int64(largest).view(np.float64)


@_vectorized
def largest_f(terms: Terms, rule: Rule, largest: Floats) -> None:
    """Raise each resample's entry of `largest` to its largest F in this tile."""
    n_locations = terms.forms.shape[3]
    work, values = np.empty((3, n_locations)), np.empty(n_locations)
    for resample in range(len(largest)):
        _one_map(terms, resample, rule, work, values)
        largest[resample] = max(largest[resample], _largest_size(values))


@_vectorized
def largest_f_of_pairs(means: Floats, pairs: Pairs, totals: Floats, largest: Floats) -> None:
    """As `largest_f`, over all `pairs`.

    `means` is (groups, resamples, locations), and `totals` is (pairs, locations).
    """
    n_locations = means.shape[2]
    for resample in range(len(largest)):
        for pair in range(len(totals)):
            first, last = (
                means[pairs.groups[pair, 0], resample],
                means[pairs.groups[pair, 1], resample],
            )
            of_first, of_last = pairs.contrasts[pair]
            first_weight, last_weight = pairs.weights[pair]
            of_pair, so_far = totals[pair], largest[resample]
            # Few tiles raise a maximum, and finding out takes no division.
            n_larger = 0
            for u in range(n_locations):
                estimate = of_first * first[u] + of_last * last[u]
                t1 = of_pair[u] - first_weight * first[u] ** 2 - last_weight * last[u] ** 2
                n_larger += estimate**2 > so_far * t1
            if n_larger:
                values = np.empty(n_locations)
                for u in range(n_locations):
                    estimate = of_first * first[u] + of_last * last[u]
                    t1 = of_pair[u] - first_weight * first[u] ** 2 - last_weight * last[u] ** 2
                    values[u] = _ratio(
                        estimate**2, t1, of_pair[u], estimate, pairs.if_negative, -1.0
                    )
                largest[resample] = max(so_far, _largest_size(values))


@_vectorized
def _bounds(c: Floats, bound: Bound, roots: Floats, work: Floats) -> tuple[Floats, Floats]:
    """At least the root of Q/N, and at most that of t1/N. `work` has three rows.

    `c` is (coefficients, components, locations).
    """
    estimate, above, below = work[0], work[1], work[2]
    n_coefficients, n_components, n_locations = c.shape
    work[:] = 0
    for component in range(n_components):
        for i in range(n_coefficients):
            values, variance = c[i, component], bound.variances[i]
            for u in range(n_locations):
                below[u] += variance * values[u] * values[u]
        for contrast in bound.contrasts:
            for i in range(n_coefficients):
                values, entry = c[i, component], contrast[i]
                for u in range(n_locations):
                    estimate[u] += entry * values[u]
            for u in range(n_locations):
                above[u] += estimate[u] * estimate[u]
                estimate[u] = 0
    for u in range(n_locations):
        above[u] = np.sqrt(above[u]) + bound.error_of_estimate
        below[u] = roots[u] - np.sqrt(below[u]) - bound.error
    return above, below


@_vectorized
def _enqueue(tile: Screened, u: int, factors: Floats, queue: Terms, slot: int) -> None:
    """Write the terms of the location `u` into a slot. `factors` is (forms, subjects)."""
    queue.totals[0, slot] = tile.totals[u]
    for component in range(tile.residuals.shape[1]):
        for form in range(len(factors)):
            value = 0.0
            for j in range(factors.shape[1]):
                value += factors[form, j] * tile.residuals[u, component, j]
            queue.forms[form, 0, component, slot] = value


@_vectorized
def largest_screened_f(
    c: Floats, bound: Bound, tile: Screened, factors: Floats, rule: Rule, largest: Floats
) -> None:
    """As `largest_f`, by the screen. The first axis of `c` and `factors` has the resamples."""
    _, n_coefficients, n_components, n_locations = c.shape
    work = np.empty((3, n_locations), np.float32)
    forms = np.empty((2 * n_coefficients, 1, n_components, _QUEUE))
    queue = Terms(forms, np.ones((n_coefficients, _QUEUE)), np.ones((1, _QUEUE)))
    for resample in range(len(largest)):
        above, below = _bounds(c[resample], bound, tile.roots, work)
        u = 0
        while u < n_locations:
            # An empty slot has an F of zero.
            forms[:] = 0.0
            root, slot = np.sqrt(largest[resample]), 0
            while u < n_locations and slot < _QUEUE:
                if above[u] >= root * below[u]:
                    _enqueue(tile, u, factors[resample], queue, slot)
                    slot += 1
                u += 1
            largest_f(queue, rule, largest[resample : resample + 1])


@_vectorized
def f_maps(terms: Terms, rule: Rule, maps: Floats, start: int, largest: Floats) -> None:
    """As `largest_f`, and write F into `maps`, (resamples, all locations), from `start` on."""
    n_locations = terms.forms.shape[3]
    work = np.empty((3, n_locations))
    for resample in range(len(largest)):
        values = maps[resample, start : start + n_locations]
        _one_map(terms, resample, rule, work, values)
        largest[resample] = max(largest[resample], _largest_size(values))


@_vectorized
def add_product(values: Floats, left: Floats, right: Floats) -> None:
    """Add `left @ right` in place. For so few terms, NumPy's product is several times slower."""
    for row in range(len(values)):
        out = values[row]
        for term in range(len(right)):
            factor, added = left[row, term], right[term]
            for u in range(len(out)):
                out[u] += factor * added[u]


@inlined
def _rungs_reached(rungs: Floats, size: float, low: np.uint64, high: np.uint64) -> np.uint64:
    """The number of rungs up to `size`, by bisection from `low` to `high` (mostly one apart)."""
    one = np.uint64(1)
    while high - low > one:
        middle = (low + high) >> one
        if rungs[middle] <= size:
            low = middle
        else:
            high = middle
    return low + np.uint64(rungs[low] <= size)


@kernel
def count_rungs(maps: Floats, ladder: Ladder, counts: Ints) -> None:
    """Add one to `counts[k]` for each value in `maps` whose size reaches exactly k rungs.

    Each step has its own short loop without a branch, so that the processor overlaps the look-ups
    of many values. One loop for all takes three times as long. Positions are unsigned, which
    spares the check for negative ones.
    """
    rungs, cells_per_unit, below = ladder
    n, last_cell = maps.shape[1], np.float32(len(below) - 2)
    cells = np.empty(n, np.int32)
    reached, undecided = np.empty(n, np.uint32), np.empty(n, np.uint32)
    for row in range(len(maps)):
        values = maps[row]
        for u in range(n):
            root = np.sqrt(np.float32(abs(values[u])))
            cells[u] = np.int32(min(root * cells_per_unit, last_cell))
        for u in range(n):
            reached[u] = below[np.uint32(cells[u])]
        # A value is undecided if its own cell has a rung, which the table's lowest bit says.
        n_undecided = np.uint64(0)
        for u in range(n):
            undecided[n_undecided] = u
            n_undecided += np.uint64(reached[u] & 1)
            reached[u] >>= 1
        for u in undecided[:n_undecided]:
            most = np.uint64(below[np.uint32(cells[u] + 1)] >> 1)
            reached[u] = _rungs_reached(rungs, abs(values[u]), np.uint64(reached[u]), most)
        for u in range(n):
            counts[reached[u]] += 1
