"""Means and covariances from a pilot study, with their optimism taken out.

With more measurements than subjects, the sample means overstate ‖Tμ‖², and the sample
covariance overstates tr(Σ²). Both are shrunk until they match their unbiased estimates.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.operators import Columns
from hdrm._hypothesis.projections import SparseProjection
from hdrm._hypothesis.resolve import resolve
from hdrm._methods.problem import Problem
from hdrm._products.passes import projected_rows
from hdrm._products.sample import Sample
from hdrm.estimators._base import require_sizes
from hdrm.simulation._covariances import Factored


def fit_pilot(
    sample: Sample, hypothesis: Any, by: Any, estimate_means: bool
) -> tuple[Floats | None, list[Factored]]:
    layout, data = sample.layout, sample.store.data
    layout.require_common_measurements("Planning from a pilot")
    resolved = resolve(layout, hypothesis, by)
    sub = resolved.sub
    if isinstance(sub, (tuple, Columns, SparseProjection)) or not resolved.projected:
        raise HDRMError(
            "Planning from a pilot needs a name, a term, or Hypothesis(whole=, sub=) with named "
            "contrasts or dense matrices and project=True. For any other hypothesis, describe the "
            "study with a Scenario."
        )
    if resolved.slopes is not None:
        raise HDRMError("A scenario has no covariates, so it cannot plan a test of their slopes.")
    require_sizes("A pilot", 4, layout.sizes, layout.sizes > 0, layout.groups, is_test=False)
    problem = Problem(sample, resolved, False, np.random.default_rng(0))
    geometry = problem.geometry

    # S is mixed with a multiple of the identity of the same trace, which has tr(Σ²) = floor.
    rows, floor = projected_rows(data, sub), geometry.first**2 / sub.rank
    excess = geometry.sample_powers()[0] - floor
    # Fitting covariates takes degrees of freedom that the geometry does not know of.
    scales = data.unit * np.sqrt(problem.inflation * geometry.dof / data.model.dof)
    covariances = []
    for i, own in enumerate(geometry.slices):
        wanted = (geometry.second[i] - floor[i]) / excess[i] if excess[i] > 1e-9 * floor[i] else 1.0
        kept = math.sqrt(min(max(wanted, 0.0), 1.0))
        factor = np.asarray(np.linalg.qr(rows[own], mode="r")) * math.sqrt(kept / geometry.dof[i])
        isotropic = math.sqrt((1 - kept) * geometry.first[i] / sub.rank)
        covariances.append(Factored(sub.adjoint(factor) * scales[i], isotropic * scales[i]))
    if not estimate_means:
        return None, covariances

    null = 0.0 if resolved.offset is None else resolved.offset / data.unit
    effect = resolved.operator.adjoint(resolved.operator.apply(sample.flat_means - null))
    seen, noise = (
        effect @ effect,
        data.model.by_group(problem.effect.diagonal) @ problem.variances / data.model.n,
    )
    if seen <= noise:
        raise HDRMError(
            f"The pilot shows no effect of {resolved.name!r} beyond noise, so it cannot size a "
            "study. Give the smallest effect of interest: Scenario.from_pilot(..., means=...)."
        )
    means = (null + effect * math.sqrt(1 - noise / seen)) * data.unit
    return means.reshape(layout.n_groups, -1), covariances
