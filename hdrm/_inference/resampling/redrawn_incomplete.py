"""F in permutations and bootstrap samples, at locations that each have their own subjects.

A subject's missing values move with it. That keeps the correlations between locations, and keeps
permutation exact if the groups have the same distribution of missing values too. So every resample
has different group sizes at every location, and is fitted anew there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.resampling.base import Maps, Resampling, batch_within_cache
from hdrm._inference.resampling.draws import Draws
from hdrm._inference.resampling.linear import as_matrix
from hdrm._inference.resampling.pointwise import IncompleteFit
from hdrm._inference.resampling.redrawn import NO_VARIANCE
from hdrm._inference.welch import fewest_subjects
from hdrm._linalg.blocks import LEAST_SHARE
from hdrm._utils.options import Floats, Ints

# In an orthonormal basis, the normal equations of all subjects are I. This much of I keeps those of
# any subset invertible, and an inverse with a trace above the second number was singular without.
_RIDGE, _LARGEST_INVERSE = 1e-13, 1e8
# The numbers in the largest array of a fit with covariates.
_FITTED_AT_ONCE = 2**17

# The arguments of `IncompleteRedrawn._f`.
_Sums = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class _Tile:
    """The residuals of the subjects involved.

    `residuals` is (subjects, components, locations), and zero where missing. `present` is
    (subjects, locations) of 1 and 0, and is all 0 where there is no test.
    """

    residuals: Floats
    present: Floats

    @property
    def n_locations(self) -> int:
        return self.present.shape[1]


class IncompleteRedrawn(Resampling):
    resamples: Draws

    def tile(self, fit: IncompleteFit) -> _Tile:
        residuals = fit.gathered(self.resamples.residuals)
        return _Tile(self.test.of_involved(residuals), self.test.of_involved(fit.present()) * 1.0)

    def batch_size(self, tile: _Tile) -> int:
        longest = max(tile.residuals[0].size, self.test.n_subjects)
        return batch_within_cache(4 * len(self.test.sizes) * longest)

    @property
    def _fewest(self) -> int:
        return fewest_subjects(is_univariate=self.test.n_components == 1)

    def _of_group_means(self, tile: _Tile, batch: slice) -> _Sums:
        """Without covariates, each group's count, sum and sum of squares are all it takes."""
        sizes, contrasts = self.test.sizes, self.test.contrasts
        # Until the estimates, all arrays start with (groups, resamples).
        members = self.resamples.by_subject(np.eye(len(sizes)).repeat(sizes, 1), batch)
        counts = members @ tile.present
        has_enough = (counts >= self._fewest).all(axis=0)
        counts = np.maximum(counts, 2)
        squares = members @ np.einsum("jsu,jsu->ju", tile.residuals, tile.residuals)
        sums = members @ as_matrix(tile.residuals)
        means = sums.reshape(*members.shape[:2], -1, tile.n_locations) / counts[:, :, None]
        explained = counts * np.einsum("ibsu,ibsu->ibu", means, means)

        weights = (contrasts**2).sum(axis=0)[:, None, None] / (counts * (counts - 1))
        total = np.einsum("ibu,ibu->bu", weights, squares)
        variance = total - np.einsum("ibu,ibu->bu", weights, explained)
        estimates = np.tensordot(contrasts, means, 1).swapaxes(1, 2)
        return estimates, variance * has_enough, total

    def _of_regressions(self, tile: _Tile, sources: Ints) -> _Sums:
        """With covariates: least squares on the observed rows, in an orthonormal basis."""
        design = self.test.effect.design
        basis, contrasts = design.orthonormal(), self.test.contrasts @ design.mixing
        n_coefficients = basis.shape[1]
        # Sums over rows, and quadratic forms of each row, are products with this.
        outer = (basis[:, :, None] * basis[:, None, :]).reshape(design.n, -1)
        # Until the estimates, all arrays start with (locations, resamples), and end with any rows.
        present = tile.present.T[:, sources]
        values = tile.residuals.T[:, :, sources].swapaxes(1, 2)

        normal = (present @ outer).reshape(*present.shape[:2], n_coefficients, n_coefficients)
        inverse = np.linalg.inv(normal + _RIDGE * np.eye(n_coefficients))
        coefficients = values @ basis @ inverse
        residuals = values - coefficients @ basis.T

        def at_each_row(matrices: Floats) -> Floats:
            return present * (matrices.reshape(*present.shape[:2], -1) @ outer.T)

        one_minus_leverage = 1 - at_each_row(inverse)
        solver = contrasts @ inverse
        weights = at_each_row(solver.swapaxes(2, 3) @ solver) / np.maximum(
            one_minus_leverage, LEAST_SHARE
        )
        variance = np.einsum("ubj,ubsj,ubsj->bu", weights, residuals, residuals)
        total = np.einsum("ubj,ubsj,ubsj->bu", weights, values, values)

        can_fit = (design.by_group(present) >= self._fewest).all(axis=2)
        can_fit &= np.abs(np.einsum("ubpp->ub", inverse)) < _LARGEST_INVERSE
        can_fit &= one_minus_leverage.min(axis=2) >= LEAST_SHARE
        return (coefficients @ contrasts.T).T, variance * can_fit.T, total

    def _f(self, estimates: Floats, variance: Floats, total: Floats) -> Floats:
        """F as (resamples, locations). `estimates` has contrasts and components before those axes.

        `variance` is t1/N, or 0 for a resample that cannot be fitted. `total` is what it would be
        if the model explained nothing.
        """
        q = np.einsum("csbu,csbu->bu", estimates, estimates)
        # Where the observed rows cannot be fitted, rounding can make the total negative.
        has_variance = variance > NO_VARIANCE * np.abs(total)
        f = np.divide(q, variance, out=np.zeros(q.shape), where=has_variance)
        return np.where(estimates[0, 0] < 0, self.test.if_negative * f, f)

    def _map_of(self, tile: _Tile, batch: slice) -> Floats:
        if not self.test.effect.design.n_slopes:
            return self._f(*self._of_group_means(tile, batch))
        sources = self.resamples.sources[batch]
        step = max(_FITTED_AT_ONCE // tile.residuals.size, 1)
        runs = np.split(sources, range(step, len(sources), step))
        return np.vstack([self._f(*self._of_regressions(tile, run)) for run in runs])

    def maps(self, tiles: list[_Tile], batch: slice) -> Maps:
        values = np.hstack([self._map_of(tile, batch) for tile in tiles])[None]
        return Maps(values, np.abs(values).max(axis=2))
