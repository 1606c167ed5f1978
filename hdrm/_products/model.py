"""The linear model behind every measurement: a mean per group and a slope per covariate.

Z holds the group indicators and the centred covariates, and M = I - ZZ⁺. Nothing here is N x N.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdrm._ground.options import Floats, Ints


def _inner(left: Floats, right: Floats) -> Floats:
    """Σ left_i∘right_r for two stacks of matrices."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


class LinearModel:
    """Subjects are in group order. The coefficients are the adjusted means, then the slopes.

    `covariates` must be centred where the means are to be read, and must not be collinear
    with each other or with the groups.
    """

    def __init__(self, sizes: Ints, covariates: Floats | None = None) -> None:
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes
        self.n, self.n_groups = int(sizes.sum()), len(sizes)
        self.covariates = np.empty((self.n, 0)) if covariates is None else covariates
        self.n_slopes = self.covariates.shape[1]

    @cached_property
    def groups(self) -> Ints:
        return np.arange(self.n_groups).repeat(self.sizes)

    def by_group(self, values: Floats, axis: int = -1) -> Floats:
        """Sum over the subjects of each group."""
        return np.add.reduceat(values, self.starts, axis=axis)

    def _centred(self, columns: Floats) -> Floats:
        return columns - (self.by_group(columns, 0) / self.sizes[:, None])[self.groups]

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        return tuple(np.linalg.qr(self._centred(self.covariates)))  # type: ignore[return-value]

    @property
    def basis(self) -> Floats:
        """V: orthonormal columns for what the covariates add to the groups."""
        return self._factors[0]

    @property
    def added(self) -> Floats:
        """The length of what each covariate adds to the groups and the covariates before it."""
        return np.abs(self._factors[1].diagonal())

    @cached_property
    def mixing(self) -> Floats:
        """The map from (√n_i x̄_i, V'x), which are orthonormal, to the coefficients."""
        a = self.n_groups
        mixing = np.diag(np.append(self.sizes**-0.5, np.zeros(self.n_slopes)))
        if self.n_slopes:
            mixing[a:, a:] = np.linalg.inv(self._factors[1])
            centres = self.by_group(self.covariates, 0) / self.sizes[:, None]
            mixing[:a, a:] = -centres @ mixing[a:, a:]
        return mixing

    def design(self) -> Floats:
        """Z."""
        return np.hstack([np.eye(self.n_groups)[self.groups], self.covariates])

    def orthonormal(self) -> Floats:
        return np.hstack([np.diag(self.sizes**-0.5)[self.groups], self.basis])

    def weights(self, contrasts: Floats) -> Floats:
        """Each subject's weight in some contrasts of the coefficients: those times Z⁺."""
        mixed, a = contrasts @ self.mixing, self.n_groups
        return (mixed[..., :a] / np.sqrt(self.sizes))[..., self.groups] + mixed[
            ..., a:
        ] @ self.basis.T

    @cached_property
    def kept(self) -> Floats:
        """The diagonal of M: the share of a subject's variance that its residual keeps."""
        kept = (1 - 1 / self.sizes)[self.groups]
        return kept - (self.basis**2).sum(axis=1) if self.n_slopes else kept

    @cached_property
    def dof(self) -> Floats:
        """ν_i, each group's residual degrees of freedom."""
        return self.by_group(self.kept) if self.n_slopes else self.sizes - 1.0

    def variances(self, squares: Floats) -> Floats:
        """v_i from the groups' sums of squared residuals; zero for a group without any."""
        return squares / np.where(self.dof > 1e-9, self.dof, np.inf)

    def moments(self, left: Floats, right: Floats) -> Floats:
        """left_i' right_i for each group."""
        return self.by_group(left[:, :, None] * right[:, None, :], 0)

    def block_squares(self, weights: Floats) -> Floats:
        """For E = M diag(weights) M, the sum of squares of each pair of groups' block.

        E is block-diagonal, less VY' + YV' for an N x q matrix Y.
        """
        n = self.sizes
        own = self.by_group(weights**2) * (1 - 2 / n) + (self.by_group(weights) / n) ** 2
        if not self.n_slopes:
            return np.diag(own)
        v, weighted = self.basis, self.basis * weights[:, None]
        y = self._centred(weighted) - v @ (v.T @ weighted) / 2
        own -= 4 * self.by_group((weighted * y).sum(axis=1))
        vy, apart = self.moments(v, y), _inner(self.moments(v, v), self.moments(y, y))
        return np.diag(own) + apart + apart.T + 2 * _inner(vy, vy.swapaxes(1, 2))

    @cached_property
    def _group_solver(self) -> Floats:
        return np.linalg.pinv(self.block_squares(np.ones(self.n)), 1e-12)

    def group_weights(self, diagonal: Floats) -> Floats:
        """λ, constant within groups, for which M diag(λ) M has the group sums of `diagonal`."""
        return (self.by_group(diagonal) @ self._group_solver)[..., self.groups]
