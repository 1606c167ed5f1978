"""How the curves of a population come in clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Clusters:
    """The group sizes of the population then count clusters.

    Attributes
    ----------
    fewest, most
        The range of a cluster's number of curves. Its logarithm is uniform.
    correlation
        That of two curves of one cluster.
    groups
        "between" clusters; "crossed", so that each cluster has curves in all groups; or "mixed",
        so that each curve of a cluster may be in any group.
    covariates_inside
        Whether the covariates vary inside the clusters as well as between them.
    own_effects
        The SD of each cluster's own slope and own differences between the groups.
    has_trends
        Whether a cluster's own differences are a trend over the groups, rather than independent.
    share_gaps
        Whether all curves of a cluster miss the same values.
    has_fixed_effects
        Whether the clusters are a covariate too.
    """

    fewest: int
    most: int
    correlation: float
    groups: str = "between"
    covariates_inside: bool = False
    own_effects: float = 0
    has_trends: bool = False
    share_gaps: bool = False
    has_fixed_effects: bool = False

    def curves(self, sizes: tuple[int, ...], rng: np.random.Generator) -> tuple[Any, Any]:
        """Each curve's group and cluster, in group order."""
        n_groups, groups = len(sizes), np.arange(len(sizes)).repeat(sizes)
        n_clusters = sizes[0] if self.groups == "crossed" else len(groups)
        logs = rng.uniform(math.log(self.fewest), math.log(self.most + 1), n_clusters)
        clusters = np.arange(n_clusters).repeat(np.exp(logs).astype(int))
        if self.groups == "crossed":
            return np.arange(n_groups).repeat(len(clusters)), np.tile(clusters, n_groups)
        if self.groups == "mixed":
            return groups[clusters], rng.permutation(clusters)
        return groups[clusters], clusters

    def correlated(self, values: Any, clusters: Any, rng: np.random.Generator) -> Any:
        """Independent standard normal `values`, (curves, ...), with a part common to a cluster."""
        common = rng.standard_normal((clusters.max() + 1, *values.shape[1:]))[clusters]
        return math.sqrt(self.correlation) * common + math.sqrt(1 - self.correlation) * values

    def effects(self, groups: Any, clusters: Any, x: Any, rng: np.random.Generator) -> Any:
        """(curves,): what the clusters' own effects add. Their mean is zero."""
        of_groups = rng.standard_normal((clusters.max() + 1, groups.max() + 1))[clusters, groups]
        if self.has_trends:
            of_groups = rng.standard_normal(clusters.max() + 1)[clusters] * groups
        of_slopes = rng.standard_normal(clusters.max() + 1)[clusters] * x
        return self.own_effects * (of_groups + of_slopes)
