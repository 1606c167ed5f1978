"""The compiled loops that join neighbouring locations. Importing this module loads numba.

A map holds F for each location; for a single contrast it carries the sign of the estimate. Only
locations of one sign are joined. A `graph` is the arrays of a `Grid`.
"""

from __future__ import annotations

import math

import numpy as np

from hdrm._ground.compiled import inlined, kernel
from hdrm._ground.options import Floats, Ints

Graph = tuple[Ints, Ints, Ints]


@inlined
def _root(parent: Ints, u: int) -> int:
    """Of a union-find tree, which is made flatter on the way."""
    while parent[u] != u:
        parent[u] = parent[parent[u]]
        u = parent[u]
    return u


@inlined
def _neighbours(graph: Graph, u: int, found: Ints) -> int:
    """Write the neighbours of location `u` into `found`, and return their number."""
    lengths, ends, steps = graph
    n_found, rest, first_level = 0, np.uint32(u), len(ends) - 1
    # The last axis changes fastest. Unsigned division is several times quicker than Python's.
    for axis in range(len(lengths) - 1, -1, -1):
        length = np.uint32(lengths[axis])
        first_level -= lengths[axis]
        level = first_level + np.int64(rest % length)
        rest = np.uint32(rest // length)
        for edge in range(ends[level], ends[level + 1]):
            found[n_found] = u + steps[edge]
            n_found += 1
    return n_found


@kernel
def _room_for_neighbours(graph: Graph) -> Ints:
    lengths, ends, _ = graph
    return np.empty(len(lengths) * np.diff(ends).max(), np.int64)


@kernel
def _beyond(values: Floats, threshold: float, found: Ints) -> Ints:
    """The locations whose size exceeds `threshold`, in `found`."""
    n_found = 0
    # Writing every one and counting some takes no branch, which noise would mispredict.
    for u in range(len(values)):
        found[n_found] = u
        n_found += abs(values[u]) > threshold
    return found[:n_found]


@kernel
def _join(
    values: Floats,
    threshold: float,
    signed: bool,
    graph: Graph,
    beyond: Ints,
    neighbours: Ints,
    parent: Ints,
    mass: Floats,
) -> float:
    """Join the locations `beyond` the threshold, and return the largest mass.

    A cluster's last location becomes its root in `parent`, and holds its `mass`: Σ|t| for a single
    contrast, and else ΣF. `graph` must lead to earlier locations only.
    """
    largest = 0.0
    for u in beyond:
        side = 1.0 if values[u] > 0 else -1.0
        parent[u] = u
        total = math.sqrt(abs(values[u])) if signed else values[u]
        for i in range(_neighbours(graph, u, neighbours)):
            if side * values[neighbours[i]] > threshold:
                root = _root(parent, neighbours[i])
                if root != u:
                    parent[root] = u
                    total += mass[root]
        mass[u] = total
        largest = max(largest, total)
    return largest


@kernel
def largest_masses(maps: Floats, threshold: float, signed: bool, backward: Graph) -> Floats:
    """The largest cluster mass of each map. `backward` leads to earlier locations only."""
    n_maps, n = maps.shape
    found, parent, mass = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n)
    neighbours, largest = _room_for_neighbours(backward), np.empty(n_maps)
    for i in range(n_maps):
        beyond = _beyond(maps[i], threshold, found)
        largest[i] = _join(maps[i], threshold, signed, backward, beyond, neighbours, parent, mass)
    return largest


@kernel
def clusters(
    values: Floats, threshold: float, signed: bool, backward: Graph
) -> tuple[Ints, Floats]:
    """Each location's root, or -1 outside the clusters, and their masses at those roots."""
    n = len(values)
    parent, mass = np.full(n, -1, np.int32), np.zeros(n)
    beyond = _beyond(values, threshold, np.empty(n, np.int32))
    _join(values, threshold, signed, backward, beyond, _room_for_neighbours(backward), parent, mass)
    # A parent comes later than its child, so from the end each is already its root.
    for u in beyond[::-1]:
        parent[u] = parent[parent[u]]
    return parent, mass


@kernel
def _component_tree(heights: Floats, descending: Ints, graph: Graph) -> tuple[Ints, Ints]:
    """Let the locations enter from the highest down, each joining the components beside it.

    Both results are indexed by the turn of entry, from 1: the turn at which that component is next
    joined (0: never), and its extent until then. Indexing by turn keeps the busy part of the tree
    in the processor's cache.
    """
    n = len(heights)
    # A location's turn has the sign of its value; 0 has not entered.
    turn_of, parent = np.zeros(n, np.int32), np.empty(n + 1, np.int32)
    joined_at, extent = np.zeros(n + 1, np.int32), np.ones(n + 1, np.int32)
    neighbours = _room_for_neighbours(graph)
    for turn in range(1, n + 1):
        height, u = heights[turn - 1], descending[turn - 1]
        if height == 0:
            break
        side = 1 if height > 0 else -1
        turn_of[u], parent[turn] = side * turn, turn
        for i in range(_neighbours(graph, u, neighbours)):
            earlier = side * turn_of[neighbours[i]]
            root = _root(parent, earlier) if earlier > 0 else turn
            if root != turn:
                parent[root] = joined_at[root] = turn
                extent[turn] += extent[root]
    return joined_at, extent


@kernel
def enhanced_by_rank(heights: Floats, descending: Ints, graph: Graph) -> Floats:
    """∫ extent(h)^0.5 h² dh up to h = √|F|, exactly, for the locations in the order `descending`.

    `heights` is the map in that order. A component keeps its extent from one entry to the next, so
    the integral is a sum along the tree, from its roots at the bottom.
    """
    joined_at, extent = _component_tree(heights, descending, graph)
    # h³/3 by turn, and 0 for the turn 0, which is the floor.
    cubes, scores = np.zeros(len(heights) + 1), np.zeros(len(heights) + 1)
    for turn in range(len(heights), 0, -1):
        size, below = abs(heights[turn - 1]), joined_at[turn]
        cubes[turn] = size * math.sqrt(size) / 3
        scores[turn] = scores[below] + math.sqrt(extent[turn]) * (cubes[turn] - cubes[below])
    return scores[1:]
