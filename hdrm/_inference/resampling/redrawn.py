"""F in permutations and bootstrap samples, at locations that have every subject.

The residuals stay where they are, and the weights move. So the forms of `linear` are one product
with the residuals, and their totals another with the squares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hdrm._inference.resampling.base import batch_within_cache
from hdrm._inference.resampling.draws import Draws
from hdrm._inference.resampling.kernel_arguments import Terms
from hdrm._inference.resampling.linear import (
    LinearResampling,
    as_matrix,
    multiply_into,
    term_weights,
    weights_for_b_and_psi,
)
from hdrm._inference.resampling.pointwise import Fit, PointwiseTest
from hdrm._inference.resampling.sweep import Swept
from hdrm._utils.options import Floats

# A t1 below this share of the sum of squares that it is taken from is rounding error.
NO_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class _Tile:
    """`residuals` is (subjects involved, components, locations); `weights` is that of `Terms`."""

    residuals: Floats
    weights: Floats

    @property
    def n_locations(self) -> int:
        return self.residuals.shape[2]


class Redrawn(LinearResampling):
    resamples: Draws
    no_variance = NO_VARIANCE

    def __init__(self, test: PointwiseTest, resamples: Draws, swept: Swept) -> None:
        super().__init__(test, resamples, swept)
        sizes, has_slopes = test.sizes, test.effect.design.n_slopes > 0
        # The rows' weights in each form, and then in the total.
        of_forms = (
            weights_for_b_and_psi(test) if has_slopes else np.diag(1 / sizes).repeat(sizes, 1)
        )
        self._n_forms = len(of_forms)
        self._row_weights = np.vstack([of_forms, test.of_involved(test.weights)])
        # Each product takes some forms and some subjects. A group's mean may need only its own.
        self._products = [(slice(0, self._n_forms), slice(None))]
        if resamples.stays_in_group and not has_slopes:
            groups = enumerate(pairwise([0, *np.cumsum(sizes).tolist()]))
            self._products = [(slice(i, i + 1), slice(start, stop)) for i, (start, stop) in groups]

    def tile(self, fit: Fit) -> _Tile:
        residuals = self.test.of_involved(self.resamples.residuals(fit))
        return _Tile(residuals, term_weights(self.test, residuals.shape[2]))

    def batch_size(self, tile: _Tile) -> int:
        longest = max(tile.residuals[0].size, self.test.n_subjects)
        return batch_within_cache(self._n_forms * longest)

    def terms(self, tiles: list[_Tile], batch: slice) -> Iterator[Terms]:
        weights = self.resamples.by_subject(self._row_weights, batch)
        n_resamples = weights.shape[1]
        factors = [
            np.concatenate(weights[forms, :, subjects]) for forms, subjects in self._products
        ]
        # The first tile is the widest.
        n_rows = self._n_forms * n_resamples
        buffer = np.empty(n_rows * tiles[0].residuals[0].size)
        for tile in tiles:
            matrix = as_matrix(tile.residuals)
            values = buffer[: n_rows * matrix.shape[1]].reshape(n_rows, -1)
            multiply_into(values, factors, [matrix[subjects] for _, subjects in self._products])
            # Squaring anew for each batch costs little, and spares a second copy of the data.
            squares = np.einsum("jsu,jsu->ju", tile.residuals, tile.residuals)
            by_form = values.reshape(self._n_forms, n_resamples, -1, tile.n_locations)
            yield Terms(by_form, tile.weights, weights[-1] @ squares)
