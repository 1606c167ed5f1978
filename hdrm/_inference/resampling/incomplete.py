"""Locations that each use the subjects who have every value needed there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdrm._inference.resampling.pointwise import (
    IncompleteFit,
    LocalStatistics,
    PartialFit,
    PointwiseTest,
)
from hdrm._inference.welch import fewest_subjects
from hdrm._linalg.design_matrix import LEAST_SHARE, DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask


def _sharing_a_model(design: DesignMatrix, present: Mask) -> Iterator[Ints]:
    """The sets of locations that can be fitted together. `present` is (subjects, locations)."""
    # Without covariates a model is only its group sizes, whoever the subjects are.
    keys = np.packbits(present, axis=0) if design.n_slopes else design.by_group(present * 1.0, 0)
    patterns = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    return (np.flatnonzero(patterns == pattern) for pattern in range(patterns.max() + 1))


def _effect_among(effect: Effect, subjects: Ints, n_components: int) -> Effect | None:
    """The effect among some subjects, if they are enough to test it."""
    full, fewest = effect.design, fewest_subjects(is_univariate=n_components == 1)
    sizes = np.bincount(full.groups[subjects], minlength=full.n_groups)
    residual_dof = len(subjects) - len(effect.form)
    if (sizes[effect.involved] < fewest).any() or residual_dof < fewest - 1:
        return None
    design = DesignMatrix(sizes, full.covariates[subjects])
    if full.n_slopes:
        is_collinear = np.linalg.svd(full.orthonormal()[subjects], compute_uv=False)[-1] < 1e-4
        if is_collinear or 1 - design.leverage.max() < LEAST_SHARE:
            return None
    return Effect(design, effect.between.whole, effect.slopes)


def observe_incomplete(
    test: PointwiseTest, values: Floats, present: Mask, floor: Floats
) -> tuple[LocalStatistics, IncompleteFit]:
    """Test the locations of one tile.

    `values` is (subjects, components, locations), `present` is (subjects, locations), and `floor`
    has the variance that rounding alone can leave at each location.
    """
    full, components = test.effect.design, np.arange(test.n_components)
    # The groups that take no part need no values, and so do not multiply the models.
    present = present | ~test.effect.involved[full.groups, None]
    statistics, parts = LocalStatistics.untested(len(floor)), []
    for locations in _sharing_a_model(full, present):
        subjects = np.nonzero(present[:, locations].T)[1].reshape(len(locations), -1).T
        effect = _effect_among(test.effect, subjects[:, 0], test.n_components)
        if effect is None:
            continue
        observed = values[subjects[:, None], components[:, None], locations]
        coefficients = np.tensordot(effect.design.weights(np.eye(len(effect.form))), observed, 1)
        residuals = observed - np.tensordot(effect.design.matrix(), coefficients, 1)
        try:
            partial_test = PointwiseTest(effect, test.n_components, test.signed, test.side)
            tested, fit = partial_test.observe(
                coefficients, residuals, floor[locations], np.ones((1, 1))
            )
        except HDRMError:
            # Too few subjects are left for the covariates, so these locations have no test.
            continue
        statistics.put(locations, tested)
        if tested.is_tested.any():
            parts.append(PartialFit(fit, subjects, locations).only_where(tested.is_tested))
    return statistics, IncompleteFit(parts, values.shape)
