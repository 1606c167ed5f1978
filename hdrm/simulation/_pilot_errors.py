"""Covariances from a pilot study, shrunk to remove their optimistic bias.

With more measurements than subjects, the sample covariance overstates tr(Σ²). It is mixed with the
identity until it matches the unbiased estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hdrm._contrasts.contrast_set import of_group
from hdrm._contrasts.operators import Operator
from hdrm._inference.problem import Problem
from hdrm._linalg.blocks import Blocks
from hdrm._linalg.passes import projected_rows
from hdrm._utils.options import Floats
from hdrm.simulation._covariances import Covariance, Factored

# A covariance whose tr(S²) exceeds the least possible by less than this share is spherical.
_SPHERICAL = 1e-9
# Curves keep a trace of variance of their own, or a contrast inside clusters would have none.
_LARGEST_ICC = 1 - 1e-9


class Errors(NamedTuple):
    """As in `Population`, in the units of the data."""

    covariances: list[Covariance]
    scales: Floats
    icc: float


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


def errors_of_groups(pilot: Problem, level_scales: Floats | float) -> Errors:
    """Each group's own covariance, for a study of independent subjects without covariates."""
    data, geometry = pilot.model.data, pilot.geometry
    sub = of_group(pilot.hypothesis.sub, 0)
    residuals = projected_rows(data, sub)
    # Fitting covariates takes degrees of freedom that the geometry does not know of.
    scales = data.unit * np.sqrt(pilot.inflation * geometry.dof / data.design.dof)
    covariances: list[Covariance] = [
        _shrunken(residuals[subjects] / math.sqrt(dof), square, sub, scale, level_scales)
        for subjects, dof, square, scale in zip(
            geometry.slices, geometry.dof, geometry.u2, scales, strict=True
        )
    ]
    return Errors(covariances, np.ones(len(covariances)), 0.0)


def _squared_correlation(blocks: Blocks, rows: Floats, norms: Floats) -> float:
    """Σ (row_i'row_j)² over Σ norm_i norm_j, for the pairs of rows from different units."""
    own, of_units = blocks.of(rows, rows), blocks.sum_rows(norms)
    pairs = of_units.sum() ** 2 - of_units @ of_units
    return float((_square_trace(rows) - own @ own) / pairs)


def _shape_of_scores(pilot: Problem, level_scales: Floats | float) -> Factored:
    """The covariance of the tested estimate over the measurements, with a trace of 1.

    It can be far from that of one curve. In a mean of many trials, for example, their noise has
    averaged out, and the smooth differences between subjects are left.
    """
    design, sub = pilot.effect.design, of_group(pilot.hypothesis.sub, 0)
    blocks, weights = design.blocks, pilot.effect.robust_weights
    roots = blocks.on_eigenvalues(lambda values: np.sqrt(np.maximum(values, 0)), weights)
    scores = blocks.times(roots, projected_rows(pilot.model.data, sub))
    scores /= np.linalg.norm(scores)
    seen = _squared_correlation(blocks, scores, np.einsum("jt,jt->j", scores, scores))

    # Fitting correlates the scores of different units, by the λ that M gives them. For normal
    # errors with κ = tr Σ² / tr² Σ, the ratio seen is then near ((1 + λ)κ + λ) / (1 + 2λκ).
    fitted = blocks.times(roots, design.orthonormal())
    variances = blocks.congruent(roots, design.residual_maker.own)[blocks.identity > 0]
    from_fit = _squared_correlation(blocks, fitted, variances)
    divisor = 1 + from_fit - 2 * from_fit * seen
    kappa = (seen - from_fit) / divisor if divisor > 0 else 1.0
    return _shrunken(scores, kappa, sub, pilot.model.data.unit, level_scales)


def errors_of_regression(
    pilot: Problem, t1: float, n_strata: int, level_scales: Floats | float
) -> Errors:
    """Errors that give the tested estimate the pilot's sandwich variance, `t1`.

    The groups' variances and the correlation in clusters are the pilot's. All are then scaled by
    one factor. It makes up for what they leave out, such as a variance that follows a predictor,
    an effect that varies from cluster to cluster, or missing values.
    """
    design, curves = pilot.effect.design, pilot.model.data.curves
    residuals = projected_rows(curves, pilot.hypothesis.sub)
    squares = np.einsum("jt,jt->j", residuals, residuals)
    sds = np.sqrt(curves.design.variances(curves.design.by_group(squares)))

    icc, dof_inside = 0.0, curves.design.n - len(design.blocks)
    if dof_inside:
        sums = design.sum_curves(residuals)
        between = np.einsum("ct,ct->c", sums, sums) @ (1 / design.sum_curves(np.ones(len(squares))))
        inside = (squares.sum() - between) / dof_inside
        icc = float(np.clip(1 - inside * curves.design.dof.sum() / squares.sum(), 0, _LARGEST_ICC))

    weights = curves.design.weights(pilot.effect.rows).T * sds[curves.design.groups, None]
    shared = design.sum_curves(weights)
    implied = design.n * ((1 - icc) * np.vdot(weights, weights) + icc * np.vdot(shared, shared))
    shape = _shape_of_scores(pilot, level_scales)
    return Errors([shape] * n_strata, sds * math.sqrt(t1 / implied), icc)
