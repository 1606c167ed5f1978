"""The linear model behind every measurement: a mean per group and a slope per covariate.

Z holds the group indicators and the centred covariates, and M = I - ZZ⁺. Nothing here is N x N.
The symbols are those of "The linear model" in the methods page.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdrm._linalg.blocks import Blocks, ResidualMaker
from hdrm._utils.options import Floats, Ints

# Degrees of freedom below this are zero up to rounding.
NO_DOF = 1e-9
# A subject that keeps less of its variance than this has no residual.
_NO_SHARE = 1e-12
# Up to so many products for each subject, forming them all is quicker than a loop over the groups.
_FEW_PRODUCTS = 25
# A group without residuals makes the equations for λ singular. Such eigenvalues are dropped.
_ZERO_EIGENVALUE = 1e-12


def _inner(left: Floats, right: Floats) -> Floats:
    """Σ left_i∘right_r for two stacks of matrices."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


class DesignMatrix:
    """Subjects are in group order. The coefficients are the adjusted means, then the slopes.

    `covariates` must be centred where the means are to be read, and must not be collinear
    with each other or with the groups. They are (subjects, slopes).

    The *orthonormal basis* of Z is the group indicators over √n_i, followed by V.

    Here each subject is an independent *unit* with one row, and the groups that have a mean are
    those that have a variance. `ClusterDesign` differs in both.
    """

    has_clusters = False

    def __init__(self, sizes: Ints, covariates: Floats | None = None) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self.n = int(sizes.sum())
        self.n_groups = self.n_means = len(sizes)
        self.covariates = np.empty((self.n, 0)) if covariates is None else covariates
        self.n_slopes = self.covariates.shape[1]

    @property
    def n_coefficients(self) -> int:
        return self.n_means + self.n_slopes

    @property
    def is_regression(self) -> bool:
        """Whether there is more to it than independent subjects in groups."""
        return self.has_clusters or self.n_slopes > 0

    @property
    def curves(self) -> DesignMatrix:
        """The design matrix with a row for each curve."""
        return self

    @cached_property
    def blocks(self) -> Blocks:
        """The rows of each unit."""
        return Blocks.diagonal(self.n)

    @cached_property
    def residual_maker(self) -> ResidualMaker:
        return ResidualMaker(self.blocks, self.orthonormal())

    @cached_property
    def groups(self) -> Ints:
        """Each subject's group."""
        return np.arange(self.n_groups).repeat(self.sizes)

    @cached_property
    def slices(self) -> list[slice]:
        """Each group's subjects."""
        return [slice(start, start + n) for start, n in zip(self.starts, self.sizes, strict=True)]

    def by_group(self, values: Floats, axis: int = -1) -> Floats:
        """Sum over the subjects of each group."""
        return np.add.reduceat(values, self.starts, axis=axis)

    def group_means(self, columns: Floats) -> Floats:
        return self.by_group(columns, 0) / self.sizes[:, None]

    def centred(self, columns: Floats) -> Floats:
        return columns - self.group_means(columns)[self.groups]

    @cached_property
    def _qr(self) -> tuple[Floats, Floats]:
        """The QR decomposition of the covariates, centred within the groups."""
        return np.linalg.qr(self.centred(self.covariates))

    @property
    def basis(self) -> Floats:
        """V, as (subjects, slopes): orthonormal columns for what covariates add to the groups."""
        return self._qr[0]

    @property
    def added_lengths(self) -> Floats:
        """The length of what each covariate adds to the groups and the covariates before it."""
        return np.abs(self._qr[1].diagonal())

    @cached_property
    def mixing(self) -> Floats:
        """The map from (√n_i x̄_i, V'x) in the orthonormal basis to the coefficients."""
        a = self.n_groups
        mixing = np.diag(np.append(self.sizes**-0.5, np.zeros(self.n_slopes)))
        if self.n_slopes:
            mixing[a:, a:] = np.linalg.inv(self._qr[1])
            # An adjusted mean is x̄_i less the slopes times the group's mean covariates.
            mixing[:a, a:] = -self.group_means(self.covariates) @ mixing[a:, a:]
        return mixing

    def matrix(self) -> Floats:
        """Z, as (subjects, coefficients)."""
        return np.hstack([np.eye(self.n_groups)[self.groups], self.covariates])

    def orthonormal(self) -> Floats:
        """The orthonormal basis, as (subjects, coefficients)."""
        return np.hstack([np.diag(self.sizes**-0.5)[self.groups], self.basis])

    def over_coefficients(self, whole: Floats, slopes: slice | None = None) -> Floats:
        """From rows over the means, or over some `slopes`, to (rows, coefficients)."""
        contrasts = np.zeros((len(whole), self.n_coefficients))
        contrasts[:, slopes or slice(0, self.n_means)] = whole
        return contrasts

    def weights(self, contrasts: Floats) -> Floats:
        """Contrasts of the coefficients times Z⁺: from (..., coefficients) to (..., subjects)."""
        in_basis = contrasts @ self.mixing
        of_groups = in_basis[..., : self.n_groups] / np.sqrt(self.sizes)
        of_slopes = in_basis[..., self.n_groups :]
        return of_groups[..., self.groups] + of_slopes @ self.basis.T

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix I - M. A residual keeps 1 - leverage of its variance."""
        of_groups = (1 / self.sizes)[self.groups]
        return of_groups + (self.basis**2).sum(axis=1) if self.n_slopes else of_groups

    @cached_property
    def hc2_divisors(self) -> Floats:
        """1 - leverage, but infinite for a subject without a residual, who then gets no weight."""
        return np.where(1 - self.leverage > _NO_SHARE, 1 - self.leverage, np.inf)

    def to_errors(self, residuals: Floats) -> Floats:
        """A times (subjects, ...), which gives the residuals the variance of their errors."""
        return (residuals.T * self.hc2_divisors**-0.5).T

    def to_residuals(self, errors: Floats) -> Floats:
        """The reverse of `to_errors`."""
        return (errors.T * np.sqrt(np.maximum(1 - self.leverage, 0))).T

    def robust_weights(self, loadings: Floats) -> Floats:
        """λ = A[B]A of HC2 or CR2, as entries of the `blocks`. B is loadings·loadings'."""
        return np.einsum("jc,jc->j", loadings, loadings) / self.hc2_divisors

    def weighted_squares(
        self, weights: Floats, residuals: Floats, norms: Floats | None = None
    ) -> Floats:
        """Each unit's λ‖r‖², from (subjects, components, tests) to (units, tests).

        `norms` has the ‖r‖² of the rows, if the caller knows them.
        """
        norms = np.einsum("jsu,jsu->ju", residuals, residuals) if norms is None else norms
        return weights[:, None] * norms

    def has_variance(self, loadings: Floats) -> bool:
        """Whether the residuals tell the variance of these contrasts, (subjects, contrasts).

        They do not if one cluster alone determines a part of them.
        """
        return True

    def sum_curves(self, values: Floats) -> Floats:
        """From (curves, ...) to (units, ...)."""
        return values

    def errors_in_groups(self, residuals: Floats) -> tuple[Floats, Ints]:
        """From (subjects, columns) to each unit's mean error in each group, and their numbers."""
        return self.to_errors(residuals), self.sizes

    def influences(self, by_curve: Floats) -> Floats:
        """As `sum_curves`, for centred influences, with the variance that centring took away."""
        return self.to_errors(by_curve)

    @cached_property
    def dof(self) -> Floats:
        """ν_i, each group's residual degrees of freedom."""
        return self.by_group(1 - self.leverage) if self.is_regression else self.sizes - 1.0

    @property
    def n_fitted(self) -> Floats:
        """p_i = n_i - ν_i, each group's share of the coefficients."""
        return self.sizes - self.dof

    def variances(self, squares: Floats) -> Floats:
        """v_i from the groups' sums of squared residuals; zero for a group without any."""
        return squares / np.where(self.dof > NO_DOF, self.dof, np.inf)

    def moments(self, left: Floats, right: Floats) -> Floats:
        """left_i' right_i by group, from (subjects, p) and (subjects, q) to (groups, p, q)."""
        if left.shape[1] * right.shape[1] <= _FEW_PRODUCTS:
            return self.by_group(left[:, :, None] * right[:, None, :], 0)
        return np.array([left[group].T @ right[group] for group in self.slices])

    def block_squares(self, weights: Floats) -> Floats:
        """[E∘E]_ir for E = M diag(λ) M, as (groups, groups), from each subject's λ in `weights`.

        M is C - VV', where C centres each group. So E is the block-diagonal C diag(λ) C, less
        VY' + YV' for the thin Y = C diag(λ) V - V(V' diag(λ) V)/2. Squaring gives three terms.
        """
        n = self.sizes
        # The block-diagonal part with itself.
        within = self.by_group(weights**2) * (1 - 2 / n) + (self.by_group(weights) / n) ** 2
        if not self.n_slopes:
            return np.diag(within)
        v = self.basis
        weighted = v * weights[:, None]
        y = self.centred(weighted) - v @ (v.T @ weighted) / 2

        # That part with the thin one. C drops out, since V and Y are centred.
        within -= 4 * self.by_group((weighted * y).sum(axis=1))

        # The thin part with itself: ‖V_i Y_r'‖² + ‖Y_i V_r'‖² + 2 tr(V_i'Y_i V_r'Y_r).
        squares = _inner(self.moments(v, v), self.moments(y, y))
        v_y = self.moments(v, y)
        mixed = _inner(v_y, v_y.swapaxes(1, 2))
        return np.diag(within) + squares + squares.T + 2 * mixed

    @cached_property
    def _group_solver(self) -> Floats:
        """The inverse of [M∘M]_ir, which takes λ by group to the group sums of E's diagonal."""
        return np.linalg.pinv(self.block_squares(np.ones(self.n)), _ZERO_EIGENVALUE)

    def group_weights(self, diagonal: Floats) -> Floats:
        """λ, constant within groups, for which M diag(λ) M has the group sums of `diagonal`.

        Both are (..., subjects).
        """
        return (self.by_group(diagonal) @ self._group_solver)[..., self.groups]
