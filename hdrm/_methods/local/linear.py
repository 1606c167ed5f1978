"""Resampling in which the statistic follows from matrix products with the residuals.

For a resample x with the coefficients b and the residuals r, t1/N is Σ λ r² = Σ λ x² - b'ψ, where
b and ψ are linear forms in x. Without covariates, ψ_i is b_i times the sum of the group's weights
λ, so that the kernels take that sum as a weight and need no forms for ψ.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from hdrm._ground.options import Floats
from hdrm._methods.local.kernel_arguments import Rule, Terms
from hdrm._methods.local.pointwise import PointwiseTest
from hdrm._methods.local.resampling import Maps, Resamples, Resampling


def as_matrix(residuals: Floats) -> Floats:
    """From (subjects, components, locations) to (subjects, components × locations)."""
    return residuals.reshape(len(residuals), -1)


def weights_for_b_and_psi(test: PointwiseTest) -> Floats:
    """(2 × coefficients, subjects): b = Z⁺x, and ψ = 2Z'Λx - Z'ΛZb for Λ = diag(λ)."""
    model = test.effect.model
    design = model.design()
    solver = model.weights(np.eye(design.shape[1]))
    weighted = design.T * test.weights
    return np.vstack([solver, 2 * weighted - weighted @ design @ solver])


def term_weights(test: PointwiseTest, n_locations: int) -> Floats:
    """`Terms.weights`, for locations that have every subject."""
    effect = test.effect
    if effect.model.n_slopes:
        return np.ones((len(effect.form), n_locations))
    group_weights = effect.model.by_group(test.weights)[effect.involved]
    return group_weights[:, None].repeat(n_locations, axis=1)


def multiply_into(out: Floats, factors: Sequence[Floats], matrices: Sequence[Floats]) -> None:
    """Write the products of the pairs into `out`, one below the other."""
    row = 0
    for factor, matrix in zip(factors, matrices, strict=True):
        np.matmul(factor, matrix, out=out[row : row + len(factor)])
        row += len(factor)


class LinearResampling(Resampling):
    no_variance: ClassVar[float]

    def __init__(self, test: PointwiseTest, resamples: Resamples) -> None:
        super().__init__(test, resamples)
        self._rule = Rule(test.contrasts, test.if_negative, self.no_variance)

    @abstractmethod
    def terms(self, tiles: list[Any], batch: slice) -> Iterator[Terms]:
        """Those of each tile in turn. Each may overwrite the one before."""

    def largest(self, tiles: list[Any], batch: slice) -> Floats:
        from hdrm._methods.local import kernels

        largest = np.zeros(batch.stop - batch.start)
        for terms in self.terms(tiles, batch):
            kernels.largest_f(terms, self._rule, largest)
        return largest

    def maps_by_tile(self, tiles: list[Any], batch: slice) -> Iterator[Maps]:
        from hdrm._methods.local import kernels

        n_resamples = batch.stop - batch.start
        buffer = np.empty(n_resamples * tiles[0].n_locations)
        for tile, terms in zip(tiles, self.terms(tiles, batch), strict=True):
            values = buffer[: n_resamples * tile.n_locations].reshape(n_resamples, -1)
            largest = np.zeros(n_resamples)
            kernels.f_maps(terms, self._rule, values, 0, largest)
            yield Maps(values, largest)

    def maps(self, tiles: list[Any], batch: slice) -> Maps:
        from hdrm._methods.local import kernels

        largest = np.zeros(batch.stop - batch.start)
        values = np.empty((len(largest), sum(tile.n_locations for tile in tiles)))
        start = 0
        for tile, terms in zip(tiles, self.terms(tiles, batch), strict=True):
            kernels.f_maps(terms, self._rule, values, start, largest)
            start += tile.n_locations
        return Maps(values, largest)
