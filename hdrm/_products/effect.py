"""The between-subject side of a hypothesis, in the linear model.

Q = Σ B∘G for the inner products G of the subjects. In the model's orthonormal basis B is the
small matrix `form`, from which all its sums follow.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from hdrm._ground.options import Floats, Mask
from hdrm._hypothesis.operators import Matrix, Operator
from hdrm._products.coupling import Coupling
from hdrm._products.gaps import Gaps
from hdrm._products.model import LinearModel


class Effect:
    """`whole` acts on the adjusted means, or on the coefficients in `slopes` if that is given."""

    def __init__(self, model: LinearModel, whole: Operator, slopes: slice | None = None) -> None:
        self.model, self.slopes = model, slopes
        self.target = slopes or slice(0, model.n_groups)
        self.side = Coupling(whole, model.sizes if slopes is None else np.ones(whole.size, int))

    @cached_property
    def involved(self) -> Mask:
        """The groups that take part. With covariates all do, since they share the slopes."""
        return self.side.involved if not self.model.n_slopes else self.model.sizes > 0

    @cached_property
    def coupling(self) -> Coupling:
        """The groups' weights. A slope draws on each group as far as the covariate varies there."""
        if self.slopes is None:
            return self.side
        shares = self.model.by_group(self.diagonal) * self.model.sizes / self.model.n
        return Coupling(Matrix(np.sqrt(shares)[None]), self.model.sizes)

    @cached_property
    def form(self) -> Floats:
        if not self.model.n_slopes:
            return self.side.weights
        rows = self.model.mixing[self.target]
        return self.model.n * rows.T @ self.side.matrix @ rows

    @cached_property
    def directions(self) -> tuple[Floats, Floats]:
        """Orthonormal columns over the coefficients that span T_W, and its eigenvalues."""
        side, basis = self.side, self.side.spaces[1]
        values = np.einsum("ir,ir->r", side.matrix[side.involved][:, side.involved] @ basis, basis)
        columns = np.zeros((self.model.n_groups + self.model.n_slopes, len(values)))
        columns[self.target][side.involved] = basis
        return columns, values

    @cached_property
    def diagonal(self) -> Floats:
        """B_jj."""
        model, a = self.model, self.model.n_groups
        diagonal = (self.form.diagonal()[:a] / model.sizes)[model.groups]
        if model.n_slopes:
            mixed = (self.form[:a, a:] / np.sqrt(model.sizes)[:, None])[model.groups]
            diagonal += ((2 * mixed + model.basis @ self.form[a:, a:]) * model.basis).sum(axis=1)
        return diagonal

    @cached_property
    def _moments(self) -> Floats:
        return self.model.moments(self.model.basis, self.model.basis)

    @cached_property
    def block_squares(self) -> Floats:
        """The sum of squares of each pair of groups' block of B."""
        a = self.model.n_groups
        squares = self.form[:a, :a] ** 2
        if self.model.n_slopes:
            edge, corner = self.form[:a, a:], self.form[a:, a:] @ self._moments
            mixed = np.einsum("is,rst,it->ir", edge, self._moments, edge)
            squares += mixed + mixed.T + np.einsum("ist,rts->ir", corner, corner)
        return squares

    def cube(self, variances: Floats) -> Floats:
        """tr((B diag(v))³), for one row of group variances v per test."""
        if self.side.whole.width == 1:
            return (variances @ self.model.by_group(self.diagonal)) ** 3
        a, cubes = self.model.n_groups, []
        step = max(2**20 // self.form.size, 1)
        for v in np.split(variances, range(step, len(variances), step)):
            scaled = self.form[:, :a] * v[:, None, :]
            if self.model.n_slopes:
                slopes = self.form[:, a:] @ np.tensordot(v, self._moments, 1)
                scaled = np.concatenate([scaled, slopes], axis=2)
            cubes.append(np.einsum("bst,bts->b", scaled @ scaled, scaled))
        return np.concatenate(cubes)

    def residual_weights(self, by_subject: bool) -> Floats:
        """λ, for which Σ λ_j ‖r_j‖² estimates the null mean of Q.

        By subject it is the HC2 estimate. Otherwise λ is constant within groups, and the
        estimate is unbiased for any covariances of the groups.
        """
        model = self.model
        if by_subject or not model.n_slopes:
            return self.diagonal / np.where(model.kept > 1e-12, model.kept, np.inf)
        return model.group_weights(self.diagonal)

    def subject_variance(self, variances: Floats, t1: Any, cov_equal: bool) -> Any:
        """tr(TΣ) for Σ = ⊕ Σ_i, which standardizes the effect size. For a slope it is t1."""
        if self.slopes is not None:
            return t1
        if cov_equal:
            return t1 / self.form.trace() * self.side.matrix.trace()
        return variances @ self.side.matrix.diagonal()

    def inflation(self, gaps: Gaps | None) -> float:
        """η², by which the residuals' squares are too small with both gaps and covariates."""
        if gaps is None or not self.model.n_slopes:
            return 1.0
        basis, values = self.directions
        return float(gaps.inflation(self.model, (basis * np.sqrt(values)).T))
