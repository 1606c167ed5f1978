"""The compiled loops of `locate`. Importing this module loads numba.

A map holds F for each location; for a single contrast it carries the sign of the estimate. A
`graph` is the lengths of the axes, and for all their levels in turn the steps to each neighbour
in the flat map, in compressed rows.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from hdrm._ground.compiled import inlined, kernel
from hdrm._ground.options import Floats, Ints

# No value is NaN or infinite here, and saying so lets the maximum use vector instructions.
_vectorized = partial(kernel, fastmath={"nnan", "ninf", "nsz", "reassoc", "contract"})


@_vectorized
def statistics(
    forms: Floats,
    contrasts: Floats,
    weights: Floats,
    totals: Floats,
    signed: bool,
    maps: Floats,
    start: int,
    maxima: Floats,
) -> None:
    """F = Q/t1 for one tile of locations, into `maps` from `start` on if that has rows.

    `forms` is linear forms by resamples by components by locations. The first are coefficients,
    of which Q is the sum of squared `contrasts`. t1 is `totals` less the `weights` times the
    products of each coefficient with the form as far from the end, which may be itself.
    """
    n_forms, n_resamples, k, width = forms.shape
    p = len(weights)
    y, q, t1 = np.empty(width), np.empty(width), np.empty(width)
    for b in range(n_resamples):
        for u in range(width):
            q[u], t1[u] = 0.0, totals[u]
        for s in range(k):
            for i in range(p):
                z, partner, w = forms[i, b, s], forms[n_forms - p + i, b, s], weights[i]
                for u in range(width):
                    t1[u] -= w[u] * z[u] * partner[u]
            for row in contrasts:
                z = forms[0, b, s]
                for u in range(width):
                    y[u] = row[0] * z[u]
                for i in range(1, p):
                    z, c = forms[i, b, s], row[i]
                    for u in range(width if c else 0):
                        y[u] += c * z[u]
                for u in range(width):
                    q[u] += y[u] * y[u]
        # Non-negative doubles sort as their bits do, and an integer maximum always vectorizes.
        for u in range(width):
            q[u] /= max(t1[u], 1e-14 * totals[u])
        bits, largest = q.view(np.int64), 0
        for u in range(width):
            largest = max(largest, bits[u])
        maxima[b] = max(maxima[b], np.array([largest]).view(np.float64)[0])
        if len(maps):
            out = maps[b, start : start + width]
            for u in range(width):
                out[u] = -q[u] if signed and y[u] < 0 else q[u]


@inlined
def _root(parent: Ints, u: int) -> int:
    while parent[u] != u:
        parent[u] = parent[parent[u]]
        u = parent[u]
    return u


@kernel
def label_clusters(
    values: Floats, threshold: float, signed: bool, graph: Any, parent: Ints, mass: Floats
) -> float:
    """Join neighbours of one sign beyond `threshold`; return the largest mass.

    A cluster's last location is its root in `parent`, and holds its `mass`.
    """
    lengths, ends, steps = graph
    largest = 0.0
    for u in range(len(values)):
        if abs(values[u]) <= threshold:
            continue
        side = 1.0 if values[u] > 0 else -1.0
        parent[u], mass[u] = u, math.sqrt(abs(values[u])) if signed else values[u]
        rest, first = u, len(ends) - 1
        for axis in range(len(lengths) - 1, -1, -1):
            first -= lengths[axis]
            rest, level = divmod(rest, lengths[axis])
            for edge in range(ends[first + level], ends[first + level + 1]):
                v = u + steps[edge]
                root = _root(parent, v) if v < u and side * values[v] > threshold else u
                if root != u:
                    parent[root] = u
                    mass[u] += mass[root]
        largest = max(largest, mass[u])
    return largest


@kernel
def largest_masses(maps: Floats, threshold: float, signed: bool, graph: Any) -> Floats:
    parent, mass = np.empty(maps.shape[1], np.int64), np.empty(maps.shape[1])
    return np.array(
        [label_clusters(values, threshold, signed, graph, parent, mass) for values in maps]
    )


@kernel
def roots(parent: Ints) -> Ints:
    """Each location's root; -1 stays."""
    for u in range(len(parent) - 1, -1, -1):
        if parent[u] >= 0:
            parent[u] = parent[parent[u]]
    return parent


@kernel
def enhance(values: Floats, ascending: Ints, graph: Any) -> Floats:
    """∫ extent(h)^0.5 h² dh at each location, exactly, for h = √|F|.

    Locations enter from the highest down. Each starts a component that keeps its extent until
    the location `above` it in the tree enters, so the integral is a sum along the tree.
    The tree is indexed by the order of entry, which keeps its busy part in the processor's cache.
    """
    lengths, ends, steps = graph
    n = len(values)
    # A location's turn counts from 1 and has its value's sign; 0 has not entered.
    turn, parent = np.zeros(n, np.int32), np.empty(n + 1, np.int32)
    above, extent = np.zeros(n + 1, np.int32), np.ones(n + 1, np.int32)
    heights, last = values[ascending], 0
    for r in range(1, n + 1):
        if heights[n - r] == 0:
            break
        u, side, last = ascending[n - r], 1 if heights[n - r] > 0 else -1, r
        turn[u], parent[r] = side * r, r
        rest, first = u, len(ends) - 1
        for axis in range(len(lengths) - 1, -1, -1):
            first -= lengths[axis]
            rest, level = divmod(rest, lengths[axis])
            for edge in range(ends[first + level], ends[first + level + 1]):
                earlier = side * turn[u + steps[edge]]
                root = _root(parent, earlier) if earlier > 0 else r
                if root != r:
                    parent[root] = above[root] = r
                    extent[r] += extent[root]
    sums, score = np.zeros(n + 1), np.zeros(n)
    for r in range(last, 0, -1):
        top, bottom = abs(heights[n - r]), abs(heights[n - above[r]]) if above[r] else 0.0
        layer = (top * math.sqrt(top) - bottom * math.sqrt(bottom)) / 3
        score[ascending[n - r]] = sums[r] = sums[above[r]] + math.sqrt(extent[r]) * layer
    return score
