"""Read the arguments of `Scenario` that put its curves in clusters."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._io.labels.clustering import Clustering
from hdrm._io.labels.layout import Layout
from hdrm._model.covariates import cells_of_groups
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Ints, whole_number
from hdrm.simulation._arguments import MOST_ENTRIES, one_per_group
from hdrm.simulation._covariances import Covariance, fraction
from hdrm.simulation._units import ClusterSize, StatedUnits, Units


def read_icc(icc: Any, cluster_size: Any) -> float:
    """It has no default, since 0 would plan clustered curves as if they were independent."""
    if (icc is None) != (cluster_size is None):
        raise HDRMError(
            "cluster_size= and icc= go together: the number of curves in a cluster, and the "
            "correlation between two of them."
        )
    return 0.0 if icc is None else fraction("icc", icc, 0)


def unnamed_clustering(layout: Layout) -> Clustering:
    """It stands for one cluster, until each study fills in its own counts."""
    return Clustering("", "", np.ones(1, int), layout.sizes, layout.width == 1)


def _read_cluster_size(cluster_size: Any, layout: Layout) -> ClusterSize:
    if callable(cluster_size):
        return cluster_size
    given = 1 if cluster_size is None else cluster_size
    counts = one_per_group("cluster_size", given, layout, "one number per group").tolist()
    return np.array([whole_number("cluster_size", each, most=MOST_ENTRIES) for each in counts])


def _read_inside(inside: Any, layout: Layout) -> list[str]:
    if inside is None:
        return []
    if layout.clustering is None:
        raise HDRMError("inside= names what varies inside clusters, so it needs cluster_size=.")
    names = list(inside) if isinstance(inside, (list, tuple, set)) else [inside]
    known = [each.name for each in layout.between] + [each.name for each in layout.covariates]
    if not all(isinstance(name, str) and name in known for name in names):
        raise HDRMError(
            "inside= takes the names of between factors and of predictors, here "
            f"{listing(known) or 'none'}; got {inside!r}."
        )
    return names


def read_units(cluster_size: Any, inside: Any, scales: Floats, layout: Layout) -> StatedUnits:
    """Subjects are units of one curve."""
    names = _read_inside(inside, layout)
    factors = tuple(factor for factor in layout.between if factor.name not in names)
    return StatedUnits(
        factors,
        cells_of_groups(layout.between, factors),
        scales,
        _read_cluster_size(cluster_size, layout),
        np.array([covariate.name in names for covariate in layout.covariates], bool),
    )


def by_stratum(
    units: Units, sizes: Ints, covariances: list[Covariance]
) -> tuple[Ints, list[Covariance]]:
    """The sizes and covariances of the strata, provided that the groups of each agree in them."""
    _, first = np.unique(units.strata, return_index=True)
    if (sizes[first][units.strata] != sizes).any():
        raise HDRMError(
            "group_sizes counts clusters, so it must be equal for groups that lie inside the same "
            "clusters. For other numbers of curves, give a cluster_size for each group."
        )
    of_strata = [covariances[group] for group in first]
    if any(own != of_strata[i] for own, i in zip(covariances, units.strata, strict=True)):
        raise HDRMError(
            "Groups that lie inside the same clusters need one covariance. Use scales= to let "
            "their variances differ."
        )
    return sizes[first], of_strata
