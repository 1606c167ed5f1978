"""The compiled loops that join neighbouring locations. Importing this module loads numba.

A map holds F for each location; for a single contrast it carries the sign of the estimate. Only
locations of one sign are joined. A `graph` is the arrays of an `AdjacencyGraph`.
"""

from __future__ import annotations

import math

import numpy as np

from hdrm._utils.compiled import inlined, kernel
from hdrm._utils.options import Floats, Ints

Graph = tuple[Ints, Ints, Ints]


@inlined
def _root(parent: Ints, u: int) -> int:
    """The root of `u` in a union-find tree, with path halving."""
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
def beyond(maps: Floats, threshold: float, start: int) -> tuple[Ints, Floats, Ints]:
    """The locations, counted from `start`, whose size exceeds `threshold`, and their values.

    They come one map after another, and the third result has the bounds of each map's.
    """
    n_maps, n = maps.shape
    found, bounds = np.empty(maps.size + 1, np.int32), np.zeros(n_maps + 1, np.int64)
    n_found = np.uint64(0)
    for i in range(n_maps):
        values = maps[i]
        # Write every location but count only those beyond: a branch would often be mispredicted.
        for u in range(n):
            found[n_found] = u
            n_found += np.uint64(abs(values[u]) > threshold)
        bounds[i + 1] = n_found
    locations, kept = np.empty(n_found, np.int32), np.empty(n_found)
    for i in range(n_maps):
        for k in range(bounds[i], bounds[i + 1]):
            locations[k], kept[k] = start + found[k], maps[i, found[k]]
    return locations, kept, bounds


@kernel
def _join(
    locations: Ints, values: Floats, signed: bool, backward: Graph, turn_of: Ints
) -> tuple[Ints, Floats]:
    """Join some ascending `locations` into a union-find tree, which is indexed as they are.

    A cluster's last location becomes its root, and holds its mass: Σ|t| for a single contrast, and
    else ΣF. `backward` leads to earlier locations only. `turn_of` has a zero for every location of
    the map, before and after.
    """
    parent, mass = np.empty(len(values), np.int32), np.empty(len(values))
    neighbours = np.empty(len(backward[2]), np.int64)
    for turn, u in enumerate(locations):
        side = 1 if values[turn] > 0 else -1
        # The turn counts from 1 here, and has the sign of the value.
        turn_of[u], parent[turn] = side * (turn + 1), turn
        total = math.sqrt(abs(values[turn])) if signed else values[turn]
        for i in range(_neighbours(backward, u, neighbours)):
            earlier = side * turn_of[neighbours[i]] - 1
            root = _root(parent, earlier) if earlier >= 0 else turn
            if root != turn:
                parent[root] = turn
                total += mass[root]
        mass[turn] = total
    for u in locations:
        turn_of[u] = 0
    return parent, mass


@kernel
def largest_masses(
    locations: Ints, values: Floats, bounds: Ints, signed: bool, backward: Graph
) -> Floats:
    """The largest cluster mass of each map, from what `beyond` gave for one tile after another.

    `bounds` is (tiles, maps + 1), and points into the other two.
    """
    turn_of, largest = np.zeros(backward[0].prod(), np.int32), np.zeros(bounds.shape[1] - 1)
    for i in range(len(largest)):
        n_beyond = (bounds[:, i + 1] - bounds[:, i]).sum()
        of_map, its_values, n_copied = np.empty(n_beyond, np.int32), np.empty(n_beyond), 0
        for of_tile in bounds:
            for k in range(of_tile[i], of_tile[i + 1]):
                of_map[n_copied], its_values[n_copied] = locations[k], values[k]
                n_copied += 1
        if n_beyond:
            largest[i] = _join(of_map, its_values, signed, backward, turn_of)[1].max()
    return largest


@kernel
def clusters(locations: Ints, values: Floats, signed: bool, backward: Graph) -> tuple[Ints, Floats]:
    """Each location's root and the masses at the roots, for one map's result of `beyond`."""
    turn_of = np.zeros(backward[0].prod(), np.int32)
    parent, mass = _join(locations, values, signed, backward, turn_of)
    # A parent comes later than its child, so from the end each is already its root.
    for turn in range(len(parent) - 1, -1, -1):
        parent[turn] = parent[parent[turn]]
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
    lengths, ends, _ = graph
    neighbours = np.empty(len(lengths) * np.diff(ends).max(), np.int64)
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
    # h³/3 by turn, and 0 for the turn 0, which stands for the height 0.
    cubes, scores = np.zeros(len(heights) + 1), np.zeros(len(heights) + 1)
    for turn in range(len(heights), 0, -1):
        size, below = abs(heights[turn - 1]), joined_at[turn]
        cubes[turn] = size * math.sqrt(size) / 3
        scores[turn] = scores[below] + math.sqrt(extent[turn]) * (cubes[turn] - cubes[below])
    return scores[1:]
