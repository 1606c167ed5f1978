"""Resampling in which the statistic follows from matrix products with the residuals.

For a resample x with the coefficients b and the residuals r, t1/N is Σ λ r² = Σ λ x² - b'ψ, where
b and ψ are linear forms in x. Without covariates, ψ_i is b_i times the sum of the group's weights
λ, so that the kernels take that sum as a weight and need no forms for ψ.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import accumulate, cycle
from typing import Any, ClassVar

import numpy as np

from hdrm._inference.resampling.base import Maps, Resampling
from hdrm._inference.resampling.kernel_arguments import Rule, Terms
from hdrm._inference.resampling.pointwise import PointwiseTest
from hdrm._utils.options import Floats


def as_matrix(residuals: Floats) -> Floats:
    """From (subjects, components, locations) to (subjects, components × locations)."""
    return residuals.reshape(len(residuals), -1)


def weights_for_b_and_psi(test: PointwiseTest) -> Floats:
    """(2 × coefficients, subjects): b = Z⁺x, and ψ = 2Z'Λx - Z'ΛZb for the matrix Λ of λ."""
    design = test.effect.design
    matrix = design.matrix()
    solver = design.weights(np.eye(matrix.shape[1]))
    weighted = design.blocks.times(test.weights, matrix).T
    return np.vstack([solver, 2 * weighted - weighted @ matrix @ solver])


def term_weights(test: PointwiseTest, n_locations: int) -> Floats:
    """`Terms.weights`, for locations that have every subject."""
    effect = test.effect
    if effect.design.is_regression:
        return np.ones((len(effect.form), n_locations))
    group_weights = effect.design.by_group(test.weights)[test.involved]
    return group_weights[:, None].repeat(n_locations, axis=1)


def multiply_into(out: Floats, factors: Sequence[Floats], matrices: Sequence[Floats]) -> None:
    """Write the products of the pairs into `out`, one below the other."""
    row = 0
    for factor, matrix in zip(factors, matrices, strict=True):
        np.matmul(factor, matrix, out=out[row : row + len(factor)])
        row += len(factor)


class LinearResampling(Resampling):
    no_variance: ClassVar[float]

    @property
    def contrasts(self) -> Floats:
        """Rows over the forms b, whose squares add up to Q/N."""
        return self.test.contrasts

    @abstractmethod
    def terms(self, tiles: list[Any], batch: slice) -> Iterator[Terms]:
        """The terms of each tile and kind of residual in turn. Each may overwrite the last."""

    @property
    def _rule(self) -> Rule:
        return Rule(self.contrasts, self.test.if_negative, self.no_variance)

    def _no_maxima(self, batch: slice) -> Floats:
        """Zeros of the shape (kinds, resamples), for the kernels to raise."""
        return np.zeros((self.n_kinds, batch.stop - batch.start))

    def largest(self, tiles: list[Any], batch: slice) -> Floats:
        from hdrm._inference.resampling import kernels

        largest, rule = self._no_maxima(batch), self._rule
        for of_kind, terms in zip(cycle(largest), self.terms(tiles, batch)):
            kernels.largest_f(terms, rule, of_kind)
        return largest

    def _fill(self, maps: Maps, start: int, all_terms: Iterator[Terms]) -> None:
        """Write the next tile's F into `maps`, from the location `start` on."""
        from hdrm._inference.resampling import kernels

        for values, largest in zip(maps.values, maps.largest, strict=True):
            kernels.f_maps(next(all_terms), self._rule, values, start, largest)

    def maps_by_tile(self, tiles: list[Any], batch: slice) -> Iterator[Maps]:
        all_terms = self.terms(tiles, batch)
        buffer = np.empty(self._no_maxima(batch).size * tiles[0].n_locations)
        for tile in tiles:
            largest = self._no_maxima(batch)
            values = buffer[: largest.size * tile.n_locations].reshape(*largest.shape, -1)
            maps = Maps(values, largest)
            self._fill(maps, 0, all_terms)
            yield maps

    def maps(self, tiles: list[Any], batch: slice) -> Maps:
        all_terms, largest = self.terms(tiles, batch), self._no_maxima(batch)
        *starts, n_locations = accumulate((tile.n_locations for tile in tiles), initial=0)
        maps = Maps(np.empty((*largest.shape, n_locations)), largest)
        for start in starts:
            self._fill(maps, start, all_terms)
        return maps
