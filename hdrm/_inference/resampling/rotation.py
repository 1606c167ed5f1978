"""Resample by rotating the residuals, which keeps the distribution of normal errors.

This is "Rotation" in the methods page. With each subject divided by its group's typical SD, the
residuals y lie in a space that is orthogonal to the null model, and a resample turns y at random in
it. In the right basis of that space, a resample's estimate is linear in its coordinates z, and t1/N
is Σ a z². The length of y does not change. So the coordinates that share one a need not be computed
at all, and a resample is a few random orthonormal rows times y.

The members of a family share the space, y and the coordinates of their joint test. Rotating in each
one's own space would lose the correlations between them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hdrm._inference.resampling.base import Resamples, batch_within_cache
from hdrm._inference.resampling.family import FamilyFit, SharedFit
from hdrm._inference.resampling.kernel_arguments import Terms
from hdrm._inference.resampling.linear import LinearResampling, as_matrix
from hdrm._inference.resampling.pointwise import Fit, PointwiseTest
from hdrm._inference.resampling.sweep import Swept
from hdrm._linalg.geometry import require_gram
from hdrm._utils.arrays import complement
from hdrm._utils.options import Floats, Mask

# So many rotations share a seed. None is kept, so each block of the data draws them again.
_PER_SEED = 32
# In a `Fit`, where t1/N is 1, a variance below this is rounding error.
_NO_VARIANCE = 1e-20
# The least SD of a group, as a share of the largest.
_LEAST_SD = 1e-4
# Up to so many coordinates are computed in order to be exact. If it takes more, those with similar
# a get their mean, as long as that changes 1/df of their sum by no more than the second number.
_MOST_EXACT, _POOLING_ERROR = 32, 2e-3


class Rotations(Resamples):
    """Uniformly random rotations of the subjects that the test involves."""

    words = "rotations"

    def __init__(self, test: PointwiseTest, n_resamples: int, rng: np.random.Generator) -> None:
        super().__init__(test, n_resamples, floats_each=8)
        self._seed = int(rng.integers(2**63))
        self._space: _Space | None = None

    def space(self, swept: Swept) -> _Space:
        """It takes a pass over the data, which one member makes for all."""
        self._space = self._space or _Space(swept)
        return self._space

    def _normal_rows(self, batch: slice, n_rows: int) -> Floats:
        """(resamples, rows, subjects), the same for a resample whichever batch it is in."""
        seeds = range(batch.start // _PER_SEED, (batch.stop - 1) // _PER_SEED + 1)
        normal = np.empty((len(seeds), _PER_SEED, n_rows, self.n_subjects))
        for seed, out in zip(seeds, normal, strict=True):
            np.random.default_rng([self._seed, seed]).standard_normal(out=out)
        first = batch.start % _PER_SEED
        return normal.reshape(-1, n_rows, self.n_subjects)[first : first + batch.stop - batch.start]

    def rows(self, batch: slice, n_rows: int, null_basis: Floats) -> Floats:
        """Random orthonormal rows that are orthogonal to the columns of `null_basis`.

        The result is (rows, resamples, subjects).
        """
        normal = self._normal_rows(batch, n_rows)
        normal -= normal @ null_basis @ null_basis.T
        columns, triangle = np.linalg.qr(normal.swapaxes(1, 2))
        # LAPACK fixes the columns' signs by a rule of its own, which would not be uniform.
        columns *= np.sign(np.einsum("bii->bi", triangle))[:, None]
        return np.ascontiguousarray(columns.transpose(2, 0, 1))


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


def _diagonalized(test: PointwiseTest, residuals: Floats) -> tuple[Floats, Floats]:
    """The weights of the coordinates in which t1 is a sum of squares, and their axes as columns."""
    return np.linalg.eigh((residuals.T * test.of_involved(test.weights)) @ residuals)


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
    weights, axes = _diagonalized(test, residuals)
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


class _Space:
    """What all members of a family rotate, and the coordinates that are computed of it.

    Attributes
    ----------
    sds : (subjects,)
    null_basis
        Orthonormal columns for S⁻¹Z0.
    of_effects : (subjects, contrasts)
        What each of the joint test's `Fit.effects` adds to y.
    residual, is_shared
        The residual coordinates, and those of them that are not computed.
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
        self.of_effects = self.standardized(test.of_involved(test.effect.fitted_by_effects).copy())

        self.residual = residual = _residual_coordinates(test, basis, to_estimate, sds)
        self.is_alone = len(swept.family) == 1
        self.is_shared = (
            _shares_a_weight(residual) if self.is_alone else _shared_by_all(test, residual)
        )
        # The effect has one coordinate for each contrast. They add nothing to t1, and give the
        # estimate what the others leave of its covariance.
        loadings = residual.loadings[:, ~self.is_shared]
        covariance = (to_estimate * sds**2) @ to_estimate.T - loadings @ loadings.T
        self.loadings = np.hstack([_square_root(covariance), loadings])

    def standardized(self, columns: Floats) -> Floats:
        """Divide (subjects, columns) by S and project it off the null model, in place."""
        columns /= self.sds[:, None]
        columns -= self.null_basis @ (self.null_basis.T @ columns)
        return columns

    def weights_of(self, test: PointwiseTest) -> tuple[Floats, Floats | None]:
        """A member's weights of the residual coordinates, and any axes that it turns them to."""
        residual = self.residual
        if self.is_alone:
            return residual.weights, None
        if residual.residuals is None:
            return _weights_by_group(test, self.sds, len(residual.weights)), None
        return _diagonalized(test, residual.residuals)


@dataclass(frozen=True, eq=False)
class _Tile:
    """The null model's y is `residuals` plus a multiple of `effects`, so one product serves both.

    Attributes
    ----------
    residuals : (subjects, components × locations)
        The full model's y.
    effects : (contrasts, components × locations)
    weights
        As in `Terms`.
    totals : (kinds, locations)
        ‖y‖² times the shared weight.
    """

    residuals: Floats
    effects: Floats
    weights: Floats
    totals: Floats

    @property
    def n_locations(self) -> int:
        return self.totals.shape[1]


class Rotated(LinearResampling):
    """For locations that have every subject. Its forms b are the coordinates that it computes."""

    resamples: Rotations
    n_kinds = 2
    # As for signs: a rotation that leaves no variance leaves a large estimate.
    no_variance = -1.0

    def __init__(self, test: PointwiseTest, resamples: Rotations, swept: Swept) -> None:
        super().__init__(test, resamples, swept)
        self._space = space = resamples.space(swept)
        weights, self._axes = space.weights_of(test)
        is_shared, n_effects = space.is_shared, len(space.contrasts)
        self._shared_weight = weights[is_shared].mean() if is_shared.any() else 0.0
        # The member's contrasts are combinations of those of the joint test.
        loadings = test.contrasts @ np.linalg.pinv(space.contrasts) @ space.loadings
        if self._axes is not None:
            loadings[:, n_effects:] = loadings[:, n_effects:] @ self._axes
        self._computed = _Coordinates(np.append(np.zeros(n_effects), weights[~is_shared]), loadings)

    @property
    def contrasts(self) -> Floats:
        """Rows over the computed coordinates, and not over the model's coefficients."""
        return self._computed.loadings

    def own_fit(self, fit: FamilyFit, member: int) -> Fit:
        assert isinstance(fit, SharedFit)
        return fit.joint_where_tested(member)

    def tile(self, fit: Fit) -> _Tile:
        space = self._space
        residuals = space.standardized(as_matrix(self.test.of_involved(fit.plain_residuals())))
        effects, of_effects = as_matrix(fit.effects), space.of_effects
        # ‖y + Ge‖² is ‖y‖² + e'(2G'y + G'Ge).
        full = np.einsum("ju,ju->u", residuals, residuals)
        added = 2 * of_effects.T @ residuals + of_effects.T @ of_effects @ effects
        null = full + np.einsum("cu,cu->u", effects, added)

        n_locations = fit.residuals.shape[2]
        squares = np.reshape([full, null], (2, -1, n_locations)).sum(axis=1)
        weights = (self._shared_weight - self._computed.weights)[:, None].repeat(n_locations, 1)
        return _Tile(residuals, effects, weights, self._shared_weight * squares)

    def batch_size(self, tile: _Tile) -> int:
        longest = max(tile.residuals.shape)
        n_resamples = batch_within_cache(len(self._computed.weights) * longest)
        return max(n_resamples // _PER_SEED, 1) * _PER_SEED

    def terms(self, tiles: list[_Tile], batch: slice) -> Iterator[Terms]:
        from hdrm._inference.resampling import kernels

        n_forms, n_resamples = len(self._computed.weights), batch.stop - batch.start
        rows = self.resamples.rows(batch, n_forms, self._space.null_basis)
        if self._axes is not None:
            of_residuals = rows[-len(self._axes) :]
            of_residuals[:] = np.tensordot(self._axes.T, of_residuals, 1)
        rows = rows.reshape(n_forms * n_resamples, -1)
        of_effects = rows @ self._space.of_effects
        # The first tile is the widest.
        buffer = np.empty(len(rows) * tiles[0].residuals.shape[1])
        for tile in tiles:
            values = buffer[: len(rows) * tile.residuals.shape[1]].reshape(len(rows), -1)
            by_form = values.reshape(n_forms, n_resamples, -1, tile.n_locations)
            np.matmul(rows, tile.residuals, out=values)
            yield Terms(by_form, tile.weights, tile.totals[:1])
            # The full model's terms are used up by now, so the null model's can overwrite them.
            kernels.add_product(values, of_effects, tile.effects)
            yield Terms(by_form, tile.weights, tile.totals[1:])
