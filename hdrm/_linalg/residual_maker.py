"""M = I - QQ', and the matrices MDM for a block-diagonal D. Nothing here is N x N.

The symbols are those of "Regression and clusters" in the methods page. A block-diagonal matrix is
given by its entries, as in `Blocks`. Leading axes count models or tests, and broadcast.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdrm._linalg.blocks import Blocks
from hdrm._linalg.conjugate_gradients import conjugate_gradients
from hdrm._utils.arrays import transposed
from hdrm._utils.options import Floats

# A residual that keeps less than this share of its error's variance is too small to test with.
LEAST_SHARE = 1e-8
# Most designs reach this tolerance in about ten steps.
_TOLERANCE, _MOST_STEPS = 1e-11, 300


def _power_of_shares(exponent: float, shares: Floats) -> Floats:
    """As in a pseudo-inverse, what the model fits exactly gets zero."""
    is_left = shares >= LEAST_SHARE
    return np.where(is_left, shares, 1.0) ** exponent * is_left


def trace_of_product(left: Floats, right: Floats) -> Floats:
    """tr(left right) for two stacks of matrices."""
    return np.einsum("...st,...ts->...", left, right)


@dataclass(frozen=True, eq=False)
class OffDiagonal:
    """left·right' without its diagonal blocks, for two factors of (..., rows, rank)."""

    blocks: Blocks
    left: Floats
    right: Floats

    def traces(self) -> tuple[Floats, Floats]:
        """The traces of its square and of its cube."""
        return self.traces_of_strips([self])

    @staticmethod
    def traces_of_strips(strips: Iterable[OffDiagonal]) -> tuple[Floats, Floats]:
        """The same for factors that come in strips of whole clusters.

        With G = left·right', D = [G] and the small K = right'left, they are tr K² - tr D² and
        tr K³ - 3 tr G²D + 2 tr D³.
        """
        small, through_own, own_square, own_cube = np.zeros((4, 1))
        for strip in strips:
            blocks, left, right = strip.blocks, strip.left, strip.right
            own = blocks.of(left, right)
            own_squared = blocks.product(own, own)
            small = small + transposed(right) @ left
            through_own = through_own + transposed(right) @ blocks.times(own, left)
            own_square = own_square + blocks.trace(own_squared)
            own_cube = own_cube + blocks.trace(blocks.product(own_squared, own))
        square = trace_of_product(small, small) - own_square
        return square, trace_of_product(small @ small - 3 * through_own, small) + 2 * own_cube


@dataclass(frozen=True, eq=False)
class ResidualMaker:
    """`basis` is Q, an orthonormal basis of a model, as (..., rows, rank)."""

    blocks: Blocks
    basis: Floats

    def apply(self, columns: Floats) -> Floats:
        """M times (..., rows, columns)."""
        return columns - self.basis @ (transposed(self.basis) @ columns)

    @cached_property
    def own(self) -> Floats:
        """[M]. Without clusters that is 1 - leverage."""
        return self.blocks.identity - self.blocks.of(self.basis, self.basis)

    def own_power(self, exponent: float) -> Floats:
        return self.blocks.on_eigenvalues(partial(_power_of_shares, exponent), self.own)

    @cached_property
    def adjustment(self) -> Floats:
        """A = [M]^(-1/2), which gives each cluster's residuals the variance of its errors."""
        return self.own_power(-0.5)

    @cached_property
    def not_fitted(self) -> Floats:
        """J = A[M]A, the projection onto what the model does not fit exactly in a cluster."""
        return self.own_power(0)

    def partner(self, weights: Floats) -> Floats:
        """The Y with MDM = D - QY' - YQ', as (..., rows, rank). It is DQ - Q(Q'DQ)/2."""
        weighted = self.blocks.times(weights, self.basis)
        return weighted - self.basis @ (transposed(self.basis) @ weighted) / 2

    def _own_blocks_of_sandwich(self, weights: Floats) -> Floats:
        """[MDM]."""
        return weights - 2 * self.blocks.symmetric(
            self.blocks.of(self.basis, self.partner(weights))
        )

    def matching(self, target: Floats) -> tuple[Floats, float]:
        """The D with [MDM] = `target`, and the share of `target` that it misses.

        Apart from small terms of the other clusters, [MDM] is [M]D[M], whose inverse preconditions.
        """
        blocks, inverse = self.blocks, self.own_power(-1)

        # If rounding made D asymmetric, the steps could not remove that part, and would stall.
        def precondition(residual: Floats) -> Floats:
            return blocks.symmetric(blocks.congruent(inverse, residual))

        right = blocks.symmetric(target)
        return conjugate_gradients(
            self._own_blocks_of_sandwich, precondition, right, _TOLERANCE, _MOST_STEPS
        )

    def square_trace(self, weights: Floats, covariance: Floats) -> Floats:
        """tr (MDMΩ)², for the block-diagonal D in `weights` and Ω in `covariance`.

        MDM is D - FG', for F = [Q, Y] and G = [Y, Q]. Squaring gives three terms.
        """
        blocks, partner = self.blocks, self.partner(weights)
        basis = np.broadcast_to(self.basis, partner.shape)
        left, right = np.concatenate([basis, partner], -1), np.concatenate([partner, basis], -1)
        own, scaled = blocks.product(covariance, weights), blocks.times(covariance, left)
        mixed = np.einsum("...js,...js->...", right, blocks.times(own, scaled))
        small = transposed(right) @ scaled
        return blocks.trace(blocks.product(own, own)) - 2 * mixed + trace_of_product(small, small)
