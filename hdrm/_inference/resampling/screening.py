"""Each resample's largest F in a regression, without computing F where it cannot be the largest.

Let x be the flipped residuals, Q an orthonormal basis of the design, and c = Q'x. Then Q/N is a
sum of squares of c, and by the triangle inequality √(t1/N) is at least √(x'Λx) - √(c'Q'ΛQc). That
bounds F from above with half the forms that F itself needs, and single precision serves for a
bound. F is computed, in double precision, only where the bound exceeds the largest F so far.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.resampling.kernel_arguments import Bound, Rule, Screened
from hdrm._inference.resampling.linear import as_matrix, weights_for_b_and_psi
from hdrm._inference.resampling.pointwise import PointwiseTest
from hdrm._utils.options import Floats

_ROUNDING = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class Screen:
    """`basis` is Q', (coefficients, subjects), turned so that Q'ΛQ is diagonal.

    `bound` is in units of `unit`, which keeps it within the range of single precision.
    """

    basis: Floats
    bound: Bound
    unit: float
    exact_weights: Floats

    @classmethod
    def of(cls, test: PointwiseTest) -> Screen:
        design = test.effect.design
        basis = np.linalg.qr(design.matrix())[0]
        variances, turn = np.linalg.eigh(basis.T @ design.blocks.times(test.weights, basis))
        basis = basis @ turn
        exact_weights = weights_for_b_and_psi(test)
        n_rows, n_coefficients = basis.shape
        unit = np.sqrt(variances[-1])
        contrasts = test.contrasts @ exact_weights[:n_coefficients] @ basis / unit
        # More than the worst error of c for an x of length one, and of the sums of its squares.
        error = np.sqrt(n_coefficients) * (n_rows + contrasts.size + 8) * _ROUNDING
        bound = Bound(
            contrasts.astype(np.float32),
            (variances.clip(0) / unit**2).astype(np.float32),
            np.float32(error * np.linalg.norm(contrasts)),
            np.float32(error),
        )
        return cls(basis.T.astype(np.float32), bound, unit, exact_weights)

    def prepared(self, residuals: Floats, totals: Floats) -> Screened:
        """`residuals` is (subjects, components, locations), and `totals` has their x'Λx."""
        lengths = np.sqrt(np.einsum("jsu,jsu->u", residuals, residuals))
        lengths[lengths == 0] = 1
        directions = np.empty(residuals.shape, np.float32)
        np.divide(residuals, lengths, out=directions, casting="same_kind")
        roots = np.sqrt(totals) / (lengths * self.unit) * (1 - self.bound.error)
        by_location = np.ascontiguousarray(residuals.T)
        return Screened(as_matrix(directions), roots.astype(np.float32), by_location, totals)

    def raise_maxima(
        self, tiles: list[Screened], signs: Floats, rule: Rule, largest: Floats
    ) -> None:
        """Raise each resample's entry of `largest` to its largest F in the tiles."""
        from hdrm._inference.resampling import kernels

        n_resamples, n_coefficients = len(signs), len(self.basis)
        factors = (signs.astype(np.float32)[:, None] * self.basis).reshape(-1, signs.shape[1])
        exact_factors = signs[:, None] * self.exact_weights
        buffer = np.empty(len(factors) * tiles[0].directions.shape[1], np.float32)
        for tile in tiles:
            c = buffer[: len(factors) * tile.directions.shape[1]].reshape(len(factors), -1)
            np.matmul(factors, tile.directions, out=c)
            by_resample = c.reshape(n_resamples, n_coefficients, -1, len(tile.totals))
            kernels.largest_screened_f(by_resample, self.bound, tile, exact_factors, rule, largest)
