"""Means and covariances from a pilot study, shrunk to remove their optimistic bias.

With more measurements than subjects, the sample means overstate ‖Tμ‖², and the sample
covariance overstates tr(Σ²). Both are shrunk until they match their unbiased estimates.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import of_group
from hdrm._contrasts.operators import Columns, project
from hdrm._contrasts.projections import SparseProjection
from hdrm._contrasts.resolve import read_standardize, resolve_standardized
from hdrm._inference.precision import WeightedProblem
from hdrm._inference.problem import Problem
from hdrm._io.labels.layout import Layout, Term
from hdrm._linalg.passes import projected_rows
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats
from hdrm.estimators._base import require_sizes
from hdrm.simulation._covariances import Factored

# The unbiased estimate of tr(Σ²) needs four subjects.
_FEWEST_SUBJECTS = 4
# A covariance whose tr(S²) exceeds the least possible by less than this share is spherical.
_SPHERICAL = 1e-9


def pose_pilot(
    model: FittedModel, hypothesis: Any, by: Any, standardize: Any
) -> tuple[Problem, Floats | float]:
    """The hypothesis on the pilot's data, provided that a scenario can be made for it.

    The data may be standardized. Multiplying by the second result restores its units.
    """
    layout = model.layout
    layout.require_common_measurements("Planning from a pilot")
    resolved = resolve_standardized(layout, hypothesis, by, read_standardize(layout, standardize))
    if isinstance(resolved.sub, (tuple, Columns, SparseProjection)) or not resolved.projected:
        raise HDRMError(
            "Planning from a pilot needs a name, a term, or Hypothesis(whole=, sub=) with named "
            "contrasts or dense matrices and project=True. For any other hypothesis, describe the "
            "study with a Scenario."
        )
    if resolved.covariate is not None:
        raise HDRMError("A scenario has no covariates, so it cannot plan a test of their slopes.")
    all_groups = layout.sizes > 0
    require_sizes(
        "A pilot", _FEWEST_SUBJECTS, layout.sizes, all_groups, layout.groups, is_test=False
    )
    # A problem must have a generator, but nothing here draws from it.
    pilot = Problem(model, resolved, cov_equal=False, rng=np.random.default_rng(0)).standardized()
    return pilot, 1.0 if pilot.model.scales is None else model.data.flat(pilot.model.scales)


def shrunken_covariances(pilot: Problem, level_scales: Floats | float) -> list[Factored]:
    """Each group's covariance in the units of the data.

    In the space of the contrasts it is a weighted mean of the sample covariance S and of the
    spherical covariance with the same trace.
    """
    data, geometry = pilot.model.data, pilot.geometry
    sub = of_group(pilot.hypothesis.sub, 0)
    residuals = projected_rows(data, sub)
    spherical_squares = geometry.u1**2 / sub.rank
    sample_squares, _ = geometry.sample_powers()
    # Fitting covariates takes degrees of freedom that the geometry does not know of.
    scales = data.unit * np.sqrt(pilot.inflation * geometry.dof / data.design.dof)

    covariances = []
    for i, subjects in enumerate(geometry.slices):
        weight = _weight_of_sample(geometry.u2[i], sample_squares[i], spherical_squares[i])
        # R'R is the residuals' X'X, and R has no more rows than there are subjects or contrasts.
        triangle = np.asarray(np.linalg.qr(residuals[subjects], mode="r"))
        factor = triangle * math.sqrt(weight / geometry.dof[i])
        isotropic = math.sqrt((1 - weight) * geometry.u1[i] / sub.rank)
        factor = sub.adjoint(factor) * scales[i]
        covariances.append(Factored(factor, isotropic * scales[i], level_scales))
    return covariances


def _weight_of_sample(unbiased: float, sample: float, spherical: float) -> float:
    """The weight of S, from 0 to 1, that gives the mixture the `unbiased` tr(Σ²).

    `sample` and `spherical` are tr(Σ²) of the two parts. Their mixture has
    spherical + weight² (sample - spherical).
    """
    excess = sample - spherical
    if excess > _SPHERICAL * spherical:
        squared_weight = (unbiased - spherical) / excess
        return math.sqrt(min(max(squared_weight, 0.0), 1.0))
    return 1.0


def shrunken_means(pilot: Problem, is_weighted: bool) -> Floats:
    """Means whose ‖Tμ‖² is the unbiased (Q - t1)/N, as (groups, measurements) in the pilot's units.

    If the test `is_weighted` by precision, so is that norm.
    """
    model, hypothesis = pilot.model, pilot.hypothesis
    unit, design = model.data.unit, model.design
    null_means = 0.0 if hypothesis.offset is None else hypothesis.offset / unit
    effect = project(hypothesis.operator, model.flat_means - null_means)

    pilot = WeightedProblem.of(pilot) if is_weighted else pilot
    squared_length = pilot.q / design.n
    from_noise = design.by_group(pilot.effect.diagonal) @ pilot.variances / design.n
    if squared_length <= from_noise:
        raise HDRMError(
            f"The pilot shows no effect of {hypothesis.name!r} beyond noise, so it cannot size a "
            "study. Give the smallest effect of interest: Scenario.from_pilot(..., means=...)."
        )
    shrinkage = math.sqrt(1 - from_noise / squared_length)
    means = (null_means + effect * shrinkage) * unit
    return means.reshape(model.layout.n_groups, -1)


def layout_like_pilot(model: FittedModel, terms: tuple[Term, ...]) -> Layout:
    """The layout of simulated studies, which have neither covariates nor missing values.

    It keeps the pilot's own factors, since those know their stated order and their baseline.
    """
    layout = model.layout
    needs_welch = layout.covariates or not model.is_plain
    return replace(
        layout,
        between=layout.between if layout.n_groups > 1 else (),
        by_position=False,
        terms=terms,
        covariates=(),
        missing=(),
        visits=None,
        default_method="welch" if needs_welch else layout.default_method,
    )
