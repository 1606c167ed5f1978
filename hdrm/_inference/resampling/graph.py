"""The locations as a graph: two are adjacent if they are neighbours along one factor."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hdrm._contrasts.axes import Axis
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._utils.options import Floats, Ints


@dataclass(frozen=True, eq=False)
class Clusters:
    """`labels` has each location's cluster, from 0 (-1: in none), and `masses` each cluster's."""

    labels: Ints
    masses: Floats


def neighbouring_pairs(contrasts: ContrastSet, axes: tuple[Axis, ...]) -> list[Ints]:
    """The neighbouring levels along some of its axes. The rows of a table have none."""
    pairs = dict(zip(contrasts.axes, (along.pairs for along in contrasts.neighbours), strict=False))
    return [pairs.get(axis, np.empty((0, 2), np.intp)) for axis in axes]


def _as_graph(shape: tuple[int, ...], pairs: list[Ints]) -> tuple[Ints, Ints, Ints]:
    """The lengths of the axes, and for all their levels in turn the steps to each neighbour.

    The steps are between positions in a flat map. Those of a level lie between two of `ends`. So
    the graph takes room for the levels, and not for every location.
    """
    counts, steps = [], [np.empty(0, np.int64)]
    for axis, edges in enumerate(pairs):
        counts.append(np.bincount(edges[:, 0], minlength=shape[axis]))
        steps.append((edges[:, 1] - edges[:, 0]) * math.prod(shape[axis + 1 :]))
    ends = np.cumsum(np.concatenate([[0], *counts]))
    return np.array(shape, np.int64), ends.astype(np.int64), np.concatenate(steps).astype(np.int64)


class AdjacencyGraph:
    """`pairs` has each axis's neighbouring levels as (edges, 2), sorted, in both directions."""

    def __init__(self, shape: tuple[int, ...], pairs: list[Ints]) -> None:
        self.has_edges = any(map(len, pairs))
        self._graph = _as_graph(shape, pairs)
        self._backward = _as_graph(shape, [edges[edges[:, 1] < edges[:, 0]] for edges in pairs])

    @classmethod
    def along(cls, contrasts: ContrastSet, axes: tuple[Axis, ...]) -> AdjacencyGraph:
        """For maps that have the axes of `contrasts` in this order."""
        return cls(tuple(len(axis.at) for axis in axes), neighbouring_pairs(contrasts, axes))

    def clusters(self, values: Floats, threshold: float, signed: bool) -> Clusters:
        """The connected locations of one sign beyond `threshold`, in the order of their last."""
        from hdrm._inference.resampling import cluster_kernels

        locations, inside, _ = cluster_kernels.beyond(values[None], threshold, 0)
        roots, masses = cluster_kernels.clusters(locations, inside, signed, self._backward)
        labels = np.full(len(values), -1, np.int64)
        distinct, labels[locations] = np.unique(roots, return_inverse=True)
        return Clusters(labels, masses[distinct])

    def largest_masses(self, by_tile: Iterable[Floats], threshold: float, signed: bool) -> Floats:
        """The largest cluster mass of each map. `by_tile` yields (maps, locations) for each tile.

        Only what lies beyond the threshold is kept, so that many maps fit in memory at a time.
        """
        from hdrm._inference.resampling import cluster_kernels

        parts, n_locations, n_kept = [], 0, 0
        for maps in by_tile:
            locations, values, bounds = cluster_kernels.beyond(maps, threshold, n_locations)
            parts.append((locations, values, bounds[None] + n_kept))
            n_locations += maps.shape[1]
            n_kept += len(values)
        locations, values, bounds = map(np.concatenate, zip(*parts, strict=True))
        del parts
        return cluster_kernels.largest_masses(locations, values, bounds, signed, self._backward)

    def _enhanced_by_rank(self, values: Floats) -> tuple[Ints, Floats]:
        from hdrm._inference.resampling import cluster_kernels

        descending = np.argsort(-np.abs(values))
        scores = cluster_kernels.enhanced_by_rank(values[descending], descending, self._graph)
        return descending, scores

    def enhanced(self, values: Floats) -> Floats:
        """Each location's threshold-free score."""
        descending, by_rank = self._enhanced_by_rank(values)
        scores = np.empty(len(values))
        scores[descending] = by_rank
        return scores

    def largest_enhanced(self, values: Floats) -> float:
        return float(self._enhanced_by_rank(values)[1].max())
