"""The space in which residuals are rotated, and the coordinates that a statistic needs of it.

This is "Rotation" in the methods page. With each subject divided by its group's typical SD, the
residuals y lie in a space that is orthogonal to the null model, and a resample turns y at random in
it. In the right basis of that space, a resample's estimate is linear in its coordinates z, and t1/N
is Σ a z². The length of y does not change. So the coordinates that share one a need not be computed
at all, and a resample is a few random orthonormal rows times y.

The members of a family share the space, y and the coordinates of their joint test. Rotating in each
one's own space would lose the correlations between them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hdrm._inference.resampling.family import FamilyFit
from hdrm._inference.resampling.linear import as_matrix
from hdrm._inference.resampling.pointwise import Fit, PointwiseTest
from hdrm._inference.resampling.sweep import Swept
from hdrm._linalg.geometry import require_gram
from hdrm._utils.arrays import complement
from hdrm._utils.options import Floats, Mask

# In a `Fit`, where t1/N is 1, a variance below this is rounding error.
_NO_VARIANCE = 1e-20
# The least SD of a group, as a share of the largest.
_LEAST_SD = 1e-4
# Up to so many coordinates are computed in order to be exact. If it takes more, those with similar
# a get their mean, as long as that changes 1/df of their sum by no more than the second number.
_MOST_EXACT, _POOLING_ERROR = 32, 2e-3


def _sums_of_log_variances(test: PointwiseTest, fits: list[FamilyFit], alone: bool) -> Floats:
    """(2, groups): Σ log v over the columns in which a group has variance, and their number."""
    design = test.effect.design
    sums = np.zeros((2, design.n_groups))
    for fit in fits:
        residuals = as_matrix(fit.joint.plain_residuals())
        variances = design.variances(design.by_group(residuals.T**2))
        has_variance = variances * test.weights.max() > _NO_VARIANCE
        sums[0] += np.log(np.where(has_variance, variances, 1)).sum(axis=0)
        sums[1] += has_variance.sum(axis=0)
    return sums


def typical_sds(swept: Swept) -> Floats:
    """The diagonal of S, for the subjects involved. Only the ratios of its entries matter.

    A mean of logarithms is robust to a few noisy locations. The digamma terms remove its bias.
    """
    test = swept.family.joint
    if test.cov_equal or len(test.sizes) == 1:
        return np.ones(test.n_subjects)
    by_group = swept.fold(partial(_sums_of_log_variances, test), "Comparing variances")
    sums, counts = by_group[:, test.involved]
    half_dof = test.effect.design.dof[test.involved] / 2
    logs = sums / np.maximum(counts, 1) - special.digamma(half_dof) + np.log(half_dof)
    logs[counts == 0] = -np.inf
    return np.maximum(np.exp((logs - logs.max()) / 2), _LEAST_SD).repeat(test.sizes)


class _Coordinates(NamedTuple):
    """Some coordinates z: t1/N has Σ `weights` z², and the estimate `loadings` @ z.

    `residuals` is (subjects, coordinates), and has what each adds to the residuals. It is given
    only where another test's t1 would be no such sum in these coordinates.
    """

    weights: Floats
    loadings: Floats
    residuals: Floats | None = None


def _weights_by_group(test: PointwiseTest, sds: Floats, n_coordinates: int) -> Floats:
    """Those of the residual coordinates, with a pooled variance or without covariates."""
    weights = test.of_involved(test.weights)
    if test.cov_equal:
        return np.full(n_coordinates, weights[0])
    # Each group has n - 1 contrasts of its own subjects.
    return np.delete(weights * sds**2, np.cumsum(test.sizes) - test.sizes)


def _residual_coordinates(
    test: PointwiseTest, basis: Floats, to_estimate: Floats, sds: Floats
) -> _Coordinates:
    """The coordinates orthogonal to the full model, one for each residual degree of freedom.

    `basis` is an orthonormal basis of Z, and `to_estimate` is (contrasts, subjects).
    """
    n_subjects, n_coefficients = basis.shape
    if test.cov_equal or not test.effect.design.n_slopes:
        weights = _weights_by_group(test, sds, n_subjects - n_coefficients)
        return _Coordinates(weights, np.zeros((len(to_estimate), len(weights))))

    require_gram(n_subjects, "Rotating with covariates", "Pass resampling='signs'.", copies=6)
    # The data that each coordinate stands for, and its residuals, as (subjects, coordinates).
    data = sds[:, None] * complement(basis / sds[:, None])
    residuals = data - basis @ (basis.T @ data)
    # Along these axes t1 is a weighted sum of squares.
    weights, axes = np.linalg.eigh((residuals.T * test.of_involved(test.weights)) @ residuals)
    return _Coordinates(weights, to_estimate @ data @ axes, residuals @ axes)


def _shares_a_weight(coordinates: _Coordinates) -> Mask:
    """The coordinates that need not be computed, since their squares have one weight in t1.

    Those with one weight a add a(‖y‖² - Σz²) to t1/N, where the sum is over all the others. If that
    leaves many others, as covariates do, the weights nearest to the median count as one.
    """
    weights = coordinates.weights
    median = np.quantile(weights, 0.5, method="higher")
    is_shared = np.isclose(weights, median, rtol=1e-9, atol=0) & ~coordinates.loadings.any(axis=0)
    if np.count_nonzero(~is_shared) <= _MOST_EXACT:
        return is_shared
    order = np.argsort(np.abs(weights - median), kind="stable")
    closest_first = weights[order] / weights.max()
    # 1/df of the first few together is Σa²/(Σa)², and would be 1/n if they shared their mean.
    inverse_dof = np.cumsum(closest_first**2) / np.maximum(np.cumsum(closest_first) ** 2, 1e-300)
    errors = inverse_dof - 1 / np.arange(1, len(order) + 1)
    is_shared[order[: np.flatnonzero(errors <= _POOLING_ERROR)[-1] + 1]] = True
    return is_shared


def _shared_by_all(joint: PointwiseTest, coordinates: _Coordinates) -> Mask:
    """As `_shares_a_weight`, for several members, each of which weights the groups differently."""
    if joint.cov_equal or coordinates.residuals is not None:
        return np.full(len(coordinates.weights), joint.cov_equal)
    return np.arange(len(joint.sizes)).repeat(joint.sizes - 1) == joint.sizes.argmax()


def _square_root(covariance: Floats) -> Floats:
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))


@dataclass(frozen=True, eq=False)
class Standardized:
    """The null model's y is `residuals` plus a multiple of `effects`, so one product serves both.

    Attributes
    ----------
    residuals : (subjects, components × locations)
        The full model's y.
    effects : (contrasts, components × locations)
    squares : (kinds, locations)
        ‖y‖² of the full and of the null model.
    """

    residuals: Floats
    effects: Floats
    squares: Floats


class Variance(NamedTuple):
    """t1/N is `of_length` × ‖y‖² plus Σ `weights` × the squares of `Space.summands`."""

    of_length: float
    weights: Floats


class Space:
    """What all members of a family rotate, and the coordinates that are computed of it.

    Attributes
    ----------
    sds : (subjects,)
    null_basis
        Orthonormal columns for S⁻¹Z0.
    of_effects : (subjects, contrasts)
        What each of the joint test's `Fit.effects` adds to y.
    loadings : (contrasts, computed coordinates)
        They give the joint test's `contrasts`. The coordinates of the effect come first.
    """

    def __init__(self, swept: Swept) -> None:
        test = swept.family.joint
        design, used = test.effect.design, test.used_coefficients
        basis = test.of_involved(design.orthonormal())[:, used]
        self.contrasts = test.contrasts
        contrasts = self.contrasts @ design.mixing[np.ix_(used, used)]
        # (contrasts, subjects): the estimate is this times the data.
        to_estimate = contrasts @ basis.T
        self.sds = sds = typical_sds(swept)
        null_model = basis @ complement(contrasts.T)
        self.null_basis = np.linalg.qr(null_model / sds[:, None])[0]
        self.of_effects = self._standardized(test.of_involved(test.effect.fitted_by_effects).copy())

        self._residual = residual = _residual_coordinates(test, basis, to_estimate, sds)
        is_alone = len(swept.family) == 1
        self._is_shared = _shares_a_weight(residual) if is_alone else _shared_by_all(test, residual)
        self._to_residuals = None if is_alone else residual.residuals
        # The effect has one coordinate for each contrast. They add nothing to t1, and give the
        # estimate what the others leave of its covariance.
        loadings = residual.loadings[:, ~self._is_shared]
        covariance = (to_estimate * sds**2) @ to_estimate.T - loadings @ loadings.T
        self.loadings = np.hstack([_square_root(covariance), loadings])
        self.n_computed = self.loadings.shape[1]

    def _standardized(self, columns: Floats) -> Floats:
        """Divide (subjects, columns) by S and project it off the null model, in place."""
        columns /= self.sds[:, None]
        columns -= self.null_basis @ (self.null_basis.T @ columns)
        return columns

    def prepared(self, fit: Fit) -> Standardized:
        """`fit` is that of the joint test."""
        residuals = self._standardized(as_matrix(fit.test.of_involved(fit.plain_residuals())))
        effects, of_effects = as_matrix(fit.effects), self.of_effects
        # ‖y + Ge‖² is ‖y‖² + e'(2G'y + G'Ge).
        full = np.einsum("ju,ju->u", residuals, residuals)
        added = 2 * of_effects.T @ residuals + of_effects.T @ of_effects @ effects
        null = full + np.einsum("cu,cu->u", effects, added)
        squares = np.reshape([full, null], (2, -1, fit.n_locations)).sum(axis=1)
        return Standardized(residuals, effects, squares)

    def loadings_of(self, test: PointwiseTest) -> Floats:
        """As `loadings`, for a member, whose contrasts are combinations of the joint test's."""
        return test.contrasts @ np.linalg.pinv(self.contrasts) @ self.loadings

    def summands(self, coordinates: Floats) -> Floats:
        """What every member's t1 is a weighted sum of squares of, along the first axis.

        These are the computed coordinates themselves. Only a family with covariates has no
        coordinates that serve all its members, and takes the subjects' residuals.
        """
        if self._to_residuals is None:
            return coordinates
        return np.tensordot(self._to_residuals, coordinates[len(self.contrasts) :], 1)

    def variance_of(self, test: PointwiseTest) -> Variance:
        if self._to_residuals is not None:
            return Variance(0.0, test.of_involved(test.weights))
        weights, is_shared = self._residual.weights, self._is_shared
        if self._residual.residuals is None:
            weights = _weights_by_group(test, self.sds, len(weights))
        shared = weights[is_shared].mean() if is_shared.any() else 0.0
        computed = np.append(np.zeros(len(self.contrasts)), weights[~is_shared])
        return Variance(shared, computed - shared)
