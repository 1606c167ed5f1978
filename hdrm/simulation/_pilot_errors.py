"""Covariances from a pilot study, shrunk to remove their optimistic bias.

With more measurements than subjects, the sample covariance overstates tr(Σ²). It is mixed with the
identity until it matches the unbiased estimate.
"""

from __future__ import annotations

import math

import numpy as np

from hdrm._contrasts.contrast_set import of_group
from hdrm._contrasts.operators import Operator
from hdrm._inference.problem import Problem
from hdrm._linalg.blocks import OffDiagonal
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.passes import projected_rows
from hdrm._utils.options import Floats
from hdrm.simulation._covariances import Covariance, Factored

# A covariance whose tr(S²) exceeds the least possible by less than this share is spherical.
_SPHERICAL = 1e-9
# Curves keep a trace of variance of their own, or a contrast inside clusters would have none.
_LARGEST_ICC = 1 - 1e-9
# The trend in the variances is a straight line, which stops at this share of their average.
_LEAST_VARIANCE = 0.05
# Weights that vary by less than this share are equal, and show no trend.
_EQUAL_WEIGHTS = 1e-6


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


def _shrunken(
    rows: Floats, unbiased_square: float, sub: Operator, scale: float, level_scales: Floats | float
) -> Factored:
    """A weighted mean of S = rows'rows and of the spherical covariance with the same trace.

    `rows` has a column for each contrast of `sub`, and the mean has tr(Σ²) = `unbiased_square`.
    """
    # R'R is S, and R has no more rows than there are subjects or contrasts.
    triangle = np.asarray(np.linalg.qr(rows, mode="r"))
    trace = float(np.vdot(triangle, triangle))
    weight = _weight_of_sample(unbiased_square, _square_trace(triangle), trace**2 / sub.rank)
    isotropic = math.sqrt((1 - weight) * trace / sub.rank)
    factor = sub.adjoint(triangle * math.sqrt(weight))
    return Factored(factor * scale, isotropic * scale, level_scales)


def _square_trace(rows: Floats) -> float:
    """tr(S²) for S = rows'rows."""
    products = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    return float(np.vdot(products, products))


def covariances_of_groups(pilot: Problem, level_scales: Floats | float) -> list[Covariance]:
    """Each group's own covariance, for a study of independent subjects without covariates."""
    data, geometry = pilot.model.data, pilot.geometry
    sub = of_group(pilot.hypothesis.sub, 0)
    residuals = projected_rows(data, sub)
    # Fitting covariates takes degrees of freedom that the geometry does not know of.
    scales = data.unit * np.sqrt(pilot.inflation * geometry.dof / data.design.dof)
    return [
        _shrunken(residuals[subjects] / math.sqrt(dof), square, sub, scale, level_scales)
        for subjects, dof, square, scale in zip(
            geometry.slices, geometry.dof, geometry.u2, scales, strict=True
        )
    ]


def _kappa(design: DesignMatrix, roots: Floats, residuals: Floats, scores: Floats) -> float:
    """κ = tr Σ² / tr² Σ, from the squared inner products of the `scores` of different units.

    The scores are `roots` times the residuals. For normal errors, the sum of those squares over
    that of the products of squared norms is near ((1 + λ)κ + λ) / (1 + 2λκ). Here λ is the same
    ratio for MΩM: what fitting alone makes the units share, given their own variances Ω.
    """
    blocks, maker = design.blocks, design.residual_maker
    own = blocks.of(scores, scores)
    norms = blocks.sum_entries(own * blocks.identity)
    pairs = norms.sum() ** 2 - norms @ norms
    seen = (_square_trace(scores) - own @ own) / pairs

    variances, _ = maker.matching(blocks.of(residuals, residuals))
    basis, partner = (blocks.times(roots, part) for part in (maker.basis, maker.partner(variances)))
    shared = OffDiagonal(blocks, np.hstack([basis, partner]), np.hstack([partner, basis]))
    from_fit = shared.traces()[0].item() / pairs
    divisor = 1 + from_fit - 2 * from_fit * seen
    return float((seen - from_fit) / divisor) if divisor > 0 else 1.0


def shape_of_scores(pilot: Problem, level_scales: Floats | float) -> Factored:
    """The covariance of the tested estimate over the measurements, at a trace of 1.

    It can be far from that of one curve. In a mean of many trials, for example, their noise has
    averaged out, and the smooth differences between subjects are left.
    """
    design, sub = pilot.effect.design, of_group(pilot.hypothesis.sub, 0)
    blocks, weights = design.blocks, pilot.effect.robust_weights
    roots = blocks.on_eigenvalues(lambda values: np.sqrt(np.maximum(values, 0)), weights)
    residuals = projected_rows(pilot.model.data, sub)
    scores = blocks.times(roots, residuals)
    norm = np.linalg.norm(scores)
    scores /= norm
    kappa = _kappa(design, roots, residuals / norm, scores)
    return _shrunken(scores, kappa, sub, pilot.model.data.unit, level_scales)


def _variances(curves: DesignMatrix, squares: Floats, weights: Floats) -> Floats:
    """Each curve's variance: its group's, times a trend in the curve's weight in the test.

    The trend catches a variance that follows a predictor, as far as that matters to the test.
    `squares` has the squared residuals and `weights` the squared weights, both as (curves,).
    """

    def relative(values: Floats) -> Floats:
        means = curves.group_means(values[:, None])[curves.groups, 0]
        return np.divide(values, means, out=np.ones(curves.n), where=means > 0)

    line = np.column_stack([np.ones(curves.n), relative(weights)])
    trend = line @ np.linalg.lstsq(line, relative(squares / curves.hc2_divisors), _EQUAL_WEIGHTS)[0]
    of_groups = curves.variances(curves.by_group(squares))
    return of_groups[curves.groups] * np.maximum(trend, _LEAST_VARIANCE)


def _icc(design: DesignMatrix, residuals: Floats) -> float:
    """One less the share of the curves' variance that lies inside clusters."""
    dof_inside = len(residuals) - len(design.blocks)
    if not dof_inside:
        return 0.0
    total, sums = np.vdot(residuals, residuals), design.sum_curves(residuals)
    between = np.einsum("ct,ct->c", sums, sums) @ (1 / design.sum_curves(np.ones(len(residuals))))
    share = (total - between) / dof_inside / (total / design.curves.dof.sum())
    return float(np.clip(1 - share, 0, _LARGEST_ICC))


def scales_and_icc(pilot: Problem, t1: float) -> tuple[Floats, float]:
    """Each curve's SD, and their correlation in clusters, for the pilot's sandwich variance `t1`.

    Both are estimated from the residuals. One factor on all SDs then makes up for what they leave
    out, such as an effect that varies from cluster to cluster, or missing values.
    """
    design, curves = pilot.effect.design, pilot.effect.design.curves
    residuals = projected_rows(pilot.model.data.curves, pilot.hypothesis.sub)
    weights = curves.weights(pilot.effect.rows).T
    squares = np.einsum("jt,jt->j", residuals, residuals)
    sds = np.sqrt(_variances(curves, squares, np.einsum("jc,jc->j", weights, weights)))
    icc = _icc(design, residuals)

    own = weights * sds[:, None]
    shared = design.sum_curves(own)
    implied = design.n * ((1 - icc) * np.vdot(own, own) + icc * np.vdot(shared, shared))
    return sds * math.sqrt(t1 / implied), icc
