"""Whether ``weights="precision"`` estimates too many weights from too few subjects."""

from __future__ import annotations

import numpy as np

from hdrm._checks.analysis import Analysis
from hdrm._checks.tails import has_few_contrasts
from hdrm._inference.normality import depth_in_tail
from hdrm._linalg.effect import Effect
from hdrm._utils.diagnostics import Diagnostic, validity_warning

# From the calibration study: the q/ν_i from which the correction for the weights is too weak.
_MOST_CONTRASTS_PER_DOF = 1.5
# One weight on fewer degrees of freedom does as much harm alone.
_FEWEST_DOF = 3
# By simulation, one null table in ten has a finding from these values on, which are multiplied by
# `depth_in_tail`: of q/ν_i, and of Σ 1/ν_i over the groups that are at most half the largest.
_MOST_CONTRASTS_IN_TABLE, _MOST_UNEVEN_IN_TABLE = 6, 0.9


def precision_weights(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    if not analysis.is_weighted(effect):
        return None
    dof = np.maximum(effect.design.dof[effect.involved], 1)
    contrasts_per_dof = effect.rank * (1 / dof).mean()
    is_weak = contrasts_per_dof >= _MOST_CONTRASTS_PER_DOF or dof.min() < _FEWEST_DOF
    # Welch's ANOVA also has a far tail that its F does not cover, and many tests reach it.
    harm_of_many = contrasts_per_dof / _MOST_CONTRASTS_IN_TABLE
    harm_of_small = (1 / dof[2 * dof <= dof.max()]).sum() / _MOST_UNEVEN_IN_TABLE
    reaches_tail = max(harm_of_many, harm_of_small) * depth_in_tail(analysis.n_tests) >= 1
    is_exposed = analysis.n_tests > 1 and has_few_contrasts(analysis, effect)
    if is_weak and analysis.is_univariate:
        evidence = (
            "Welch's ANOVA rejects too often with many small groups or a tiny one, about twice as "
            "often as it should with 20 groups of 6"
        )
    elif reaches_tail and is_exposed and analysis.has_findings:
        evidence = (
            "with many rows, and many groups or a small one, such tables had several times as many "
            "false findings as they should"
        )
    else:
        return None
    return validity_warning(
        "precision_weights",
        f"Precision weights may make p-values too small: {evidence}. Leave weights= out.",
    )
