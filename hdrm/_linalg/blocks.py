"""The algebra of matrices with a diagonal block for each cluster. Nothing here is N x N.

The symbols are those of "Regression and clusters" in the methods page, where [·] keeps the blocks.
A block-diagonal matrix is held as its *entries*: those of one block after another, on the last axis
of an array. Without clusters every block has one entry, so that the entries are the diagonal. For
symmetric matrices, tr(AB) is the dot product of their entries. Leading axes broadcast.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from hdrm._utils.arrays import conjugate_gradients, trace_of_product, transposed
from hdrm._utils.options import Floats, Ints, Mask

# A residual that keeps less than this share of its error's variance is too small to test with.
LEAST_SHARE = 1e-8
# Most designs reach this tolerance in about ten steps.
_TOLERANCE, _MOST_STEPS = 1e-11, 300
# Less than this share of the largest tr B_cc is rounding error.
_LEAST_INVOLVED = 1e-12


def take_part(totals: Floats) -> Mask:
    """The clusters that have a part in an estimate, from each one's tr B_cc."""
    return totals > _LEAST_INVOLVED * totals.max()


def _joined(parts: list[Floats], axis: int) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)


def _flat(stack: Floats) -> Floats:
    """From (..., clusters, size, size) to (..., entries)."""
    return stack.reshape(*stack.shape[:-3], -1)


class Blocks:
    """The shape of such matrices. `sizes` is ascending, so that equal blocks form a few stacks."""

    def __init__(self, sizes: Ints) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self.n_rows = int(sizes.sum())
        self._entry_starts = np.cumsum(sizes**2) - sizes**2
        changes = np.flatnonzero(np.diff(sizes)) + 1
        self._runs = [
            (first, stop - first, int(sizes[first]))
            for first, stop in pairwise([0, *changes.tolist(), len(sizes)])
        ]

    @classmethod
    def diagonal(cls, n_rows: int) -> Blocks:
        return cls(np.ones(n_rows, int))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def is_diagonal(self) -> bool:
        return self.n_rows == len(self)

    def _stacks(self, entries: Floats) -> Iterator[Floats]:
        """For each size, (..., clusters, size, size)."""
        for first, n_blocks, size in self._runs:
            start = self._entry_starts[first]
            of_run = entries[..., start : start + n_blocks * size**2]
            yield of_run.reshape(*entries.shape[:-1], n_blocks, size, size)

    def _strips(self, columns: Floats) -> Iterator[Floats]:
        """From (..., rows, columns) to (..., clusters, size, columns) for each size."""
        for first, n_blocks, size in self._runs:
            start = self.starts[first]
            of_run = columns[..., start : start + n_blocks * size, :]
            yield of_run.reshape(*columns.shape[:-2], n_blocks, size, columns.shape[-1])

    def of(self, left: Floats, right: Floats) -> Floats:
        """[left right'], for two arrays of (..., rows, columns)."""
        if self.is_diagonal:
            return np.einsum("...jt,...jt->...j", left, right)
        pairs = zip(self._strips(left), self._strips(right), strict=True)
        return _joined([_flat(one @ transposed(other)) for one, other in pairs], -1)

    def times(self, entries: Floats, columns: Floats) -> Floats:
        """The matrix times (..., rows, columns)."""
        if self.is_diagonal:
            return entries[..., None] * columns
        pairs = zip(self._stacks(entries), self._strips(columns), strict=True)
        products = (stack @ strip for stack, strip in pairs)
        return _joined(
            [part.reshape(*part.shape[:-3], -1, part.shape[-1]) for part in products], -2
        )

    def product(self, left: Floats, right: Floats) -> Floats:
        if self.is_diagonal:
            return left * right
        pairs = zip(self._stacks(left), self._stacks(right), strict=True)
        return _joined([_flat(one @ other) for one, other in pairs], -1)

    def congruent(self, outer: Floats, inner: Floats) -> Floats:
        """outer · inner · outer."""
        return self.product(outer, self.product(inner, outer))

    def symmetric(self, entries: Floats) -> Floats:
        """The mean of a matrix and its transpose."""
        if self.is_diagonal:
            return entries
        return _joined(
            [_flat(stack + transposed(stack)) / 2 for stack in self._stacks(entries)], -1
        )

    def on_eigenvalues(self, function: Callable[[Floats], Floats], symmetric: Floats) -> Floats:
        """A function of a symmetric matrix, such as its square root."""
        if self.is_diagonal:
            return function(symmetric)
        parts = []
        for stack in self._stacks(symmetric):
            values, vectors = np.linalg.eigh(stack)
            parts.append(_flat((vectors * function(values)[..., None, :]) @ transposed(vectors)))
        return _joined(parts, -1)

    @cached_property
    def identity(self) -> Floats:
        return np.concatenate([np.tile(np.eye(size).ravel(), n) for _, n, size in self._runs])

    @cached_property
    def row_of_entry(self) -> Ints:
        return np.arange(self.n_rows).repeat(self.sizes.repeat(self.sizes))

    def trace(self, entries: Floats) -> Floats:
        return np.asarray(entries @ self.identity)

    def sum_entries(self, entries: Floats) -> Floats:
        """From (..., entries) to (..., clusters)."""
        return entries if self.is_diagonal else np.add.reduceat(entries, self._entry_starts, -1)

    def sum_rows(self, values: Floats, axis: int = 0) -> Floats:
        """Sum over the rows of each cluster, which lie along `axis`."""
        return values if self.is_diagonal else np.add.reduceat(values, self.starts, axis)


def _power_of_shares(exponent: float, shares: Floats) -> Floats:
    """As in a pseudo-inverse, what the model fits exactly gets zero."""
    is_left = shares >= LEAST_SHARE
    return np.where(is_left, shares, 1.0) ** exponent * is_left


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
    """M = I - QQ', for an orthonormal `basis` Q of a model, (..., rows, rank)."""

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
