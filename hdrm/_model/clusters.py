"""The clusters of the curves that are in use, provided that there are enough of them."""

from __future__ import annotations

import numpy as np

from hdrm._io.labels.clustering import Clustering
from hdrm._io.subjects import Subjects
from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count


def clustered(curves: Measurements, subjects: Subjects) -> tuple[DesignMatrix, Clustering | None]:
    """The design matrix for the tests, and the labels of its clusters if it has any."""
    if subjects.clusters is None:
        return curves.design, None
    factor = subjects.clusters.factor
    in_use, codes = np.unique(subjects.clusters.codes[curves.order], return_inverse=True)
    design = ClusterDesign(curves.design, codes, factor.levels[in_use])
    clustering = Clustering(
        factor.name,
        subjects.curve_name,
        np.bincount(codes),
        design.clusters_by_group,
        has_single_values=curves.width == 1,
    )
    if design.n <= design.n_coefficients:
        noun, coefficients = clustering.noun, count(design.n_coefficients, "coefficient")
        raise HDRMError(
            f"There are too few clusters: with {coefficients}, the model fits the "
            f"{count(len(clustering), noun)} exactly, which leaves nothing to tell how much they "
            f"vary. It takes more {noun}s, or fewer groups and covariates; more "
            f"{clustering.curve_noun}s of each would not help."
        )
    return design, clustering
