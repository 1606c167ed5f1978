"""What is compared with its resampled maximum: F itself, a cluster's mass, or an enhanced score."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hdrm._ground.options import Floats, Ints


class Grid:
    """The locations and their neighbours. `pairs` has each axis's, in both directions, sorted."""

    def __init__(self, shape: tuple[int, ...], pairs: list[Ints]) -> None:
        counts = [np.bincount(own[:, 0], minlength=n) for own, n in zip(pairs, shape, strict=True)]
        steps = [
            (own[:, 1] - own[:, 0]) * math.prod(shape[axis + 1 :]) for axis, own in enumerate(pairs)
        ]
        parts = shape, np.cumsum(np.concatenate([[0], *counts])), np.concatenate(steps)
        self.graph = tuple(np.array(part, np.int64) for part in parts)

    def clusters(self, values: Floats, threshold: float, signed: bool) -> tuple[Ints, Floats]:
        """Each location's cluster, numbered from 0 (-1: in none), and the clusters' masses."""
        from hdrm._methods.local import kernels

        parent, mass = np.full(len(values), -1, np.int64), np.zeros(len(values))
        kernels.label_clusters(values, threshold, signed, self.graph, parent, mass)
        labels = kernels.roots(parent)
        found, labels[labels >= 0] = np.unique(labels[labels >= 0], return_inverse=True)
        return labels, mass[found]


@dataclass(frozen=True, eq=False)
class Correction(ABC):
    """A map holds F, with the sign of the estimate if `signed`, and 0 where there is no test."""

    grid: Grid
    threshold: float
    signed: bool

    needs_maps: ClassVar[bool] = True
    words: ClassVar[str]
    claim: ClassVar[str]
    finding: ClassVar[str]
    unit: ClassVar[str] = "location"

    @abstractmethod
    def scores(self, values: Floats) -> Floats:
        """What each location is judged by; 0 can never be significant."""

    def maxima(self, maps: Floats) -> Floats:
        return np.array([self.scores(values).max() for values in maps])


class Maximum(Correction):
    needs_maps = False
    words = "the maximum statistic"
    finding = "it was rejected at {}"
    claim = "Each significant location is a finding in its own right."

    def scores(self, values: Floats) -> Floats:
        return np.abs(values)


class ClusterMass(Correction):
    words = "cluster mass"
    finding = "it was rejected somewhere in each cluster found, at {}, whose edges are not tested"
    unit = "cluster"
    claim = (
        "A cluster's p-value says that there is an effect somewhere in it. It does not test the "
        "cluster's edges, its peak or any one location; use correction='max' for those."
    )

    def scores(self, values: Floats) -> Floats:
        labels, masses = self.grid.clusters(values, self.threshold, self.signed)
        return np.append(masses, 0)[labels]

    def maxima(self, maps: Floats) -> Floats:
        from hdrm._methods.local import kernels

        return kernels.largest_masses(maps, self.threshold, self.signed, self.grid.graph)


class Enhancement(Correction):
    words = "threshold-free cluster enhancement"
    finding = "it was rejected in the neighbourhood of {}, with the edges not tested"
    claim = (
        "A significant location means that there is an effect at it or in its neighbourhood, so "
        "the edges of a region are not tested; use correction='max' for those."
    )

    def scores(self, values: Floats) -> Floats:
        from hdrm._methods.local import kernels

        return kernels.enhance(values, np.argsort(np.abs(values)), self.grid.graph)


CORRECTIONS: dict[str, type[Correction]] = {
    "max": Maximum,
    "cluster": ClusterMass,
    "tfce": Enhancement,
}
