"""The between-subject side of a hypothesis, in the linear model.

Q = Σ B∘G for the inner products G of the subjects. In the model's orthonormal basis B is the
small matrix `form`, from which all its sums follow. The symbols are those of "The linear model"
in the methods page.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdrm._contrasts.linear_hypothesis import sees_a_constant
from hdrm._contrasts.operators import Matrix, Operator
from hdrm._linalg.coupling import Coupling
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.options import Floats, Mask

# `cube` takes as many tests at a time as make this many numbers.
_BATCH_FLOATS = 2**20


class Directions(NamedTuple):
    """T_W's orthonormal eigenvectors, (coefficients, rank), and their non-zero eigenvalues."""

    columns: Floats
    eigenvalues: Floats


class Effect:
    """`whole` acts on the adjusted means, or on the coefficients in `slopes` if that is given.

    `target` is the coefficients that it acts on, and `between` holds T_W over those. With
    `has_estimated_weights`, T_W comes from the groups' observed variances.
    """

    def __init__(
        self,
        design: DesignMatrix,
        whole: Operator,
        slopes: slice | None = None,
        has_estimated_weights: bool = False,
    ) -> None:
        self.design, self.slopes = design, slopes
        self.has_estimated_weights = has_estimated_weights
        self.target = slopes or slice(0, design.n_groups)
        sizes = design.sizes if slopes is None else np.ones(whole.size, int)
        self.between = Coupling(whole, sizes)

    @cached_property
    def involved(self) -> Mask:
        """The groups that take part. With covariates all do, since they share the slopes."""
        return self.between.involved if not self.design.n_slopes else self.design.sizes > 0

    @property
    def smallest_group(self) -> int:
        """The size of the smallest group that takes part."""
        return int(self.design.sizes[self.involved].min())

    @property
    def leaves_an_intercept(self) -> bool:
        """Whether Z0 has one. If not, the hypothesis says that some mean of the groups is zero."""
        return self.slopes is not None or not sees_a_constant(self.between.whole)

    @cached_property
    def coupling(self) -> Coupling:
        """The groups' weights. A slope draws on each group as far as the covariate varies there."""
        if self.slopes is None:
            return self.between
        shares = self.design.by_group(self.diagonal) * self.design.sizes / self.design.n
        return Coupling(Matrix(np.sqrt(shares)[None]), self.design.sizes)

    @cached_property
    def form(self) -> Floats:
        """B = N R'T_W R in the orthonormal basis, as (coefficients, coefficients)."""
        if not self.design.n_slopes:
            return self.between.weights
        rows = self.design.mixing[self.target]
        return self.design.n * rows.T @ self.between.matrix @ rows

    @cached_property
    def directions(self) -> Directions:
        involved = self.between.involved
        basis = self.between.spaces.range
        matrix = self.between.matrix[involved][:, involved]
        eigenvalues = np.einsum("ir,ir->r", matrix @ basis, basis)
        columns = np.zeros((self.design.n_groups + self.design.n_slopes, len(eigenvalues)))
        columns[self.target][involved] = basis
        return Directions(columns, eigenvalues)

    @cached_property
    def diagonal(self) -> Floats:
        """B_jj, as (subjects,). A subject's row of the basis has 1/√n_i at its group, then V_j."""
        design, a = self.design, self.design.n_groups
        diagonal = (self.form.diagonal()[:a] / design.sizes)[design.groups]
        if design.n_slopes:
            mixed = (self.form[:a, a:] / np.sqrt(design.sizes)[:, None])[design.groups]
            of_slopes = design.basis @ self.form[a:, a:]
            diagonal += ((2 * mixed + of_slopes) * design.basis).sum(axis=1)
        # Rounding can take the entry of a subject without influence below zero.
        return np.maximum(diagonal, 0)

    @cached_property
    def _moments(self) -> Floats:
        """V_i'V_i, as (groups, slopes, slopes)."""
        return self.design.moments(self.design.basis, self.design.basis)

    @cached_property
    def block_squares(self) -> Floats:
        """[B∘B]_ir, as (groups, groups).

        Within a group V is orthogonal to the indicator. So the squares of the four parts of
        `form`, groups or slopes by groups or slopes, add up without mixed terms.
        """
        a = self.design.n_groups
        squares = self.form[:a, :a] ** 2
        if self.design.n_slopes:
            edge = self.form[:a, a:]
            of_edge = np.einsum("is,rst,it->ir", edge, self._moments, edge)
            corner = self.form[a:, a:] @ self._moments
            of_corner = np.einsum("ist,rts->ir", corner, corner)
            squares += of_edge + of_edge.T + of_corner
        return squares

    def cube(self, variances: Floats) -> Floats:
        """tr B̃³ = tr((B diag(v))³), as (tests,), for the v_i in `variances`, (tests, groups)."""
        if self.between.whole.width == 1:
            # B has rank one, so that its one eigenvalue is the trace.
            return (variances @ self.design.by_group(self.diagonal)) ** 3
        a = self.design.n_groups
        step = max(_BATCH_FLOATS // self.form.size, 1)
        cubes = []
        for batch in np.split(variances, range(step, len(variances), step)):
            # In the orthonormal basis, diag(v) is v_i for the groups and Σ v_i V_i'V_i for slopes.
            scaled = self.form[:, :a] * batch[:, None, :]
            if self.design.n_slopes:
                of_slopes = self.form[:, a:] @ np.tensordot(batch, self._moments, 1)
                scaled = np.concatenate([scaled, of_slopes], axis=2)
            cubes.append(np.einsum("bst,bts->b", scaled @ scaled, scaled))
        return np.concatenate(cubes)

    def covariance(self, variances: Floats) -> Floats:
        """CVC': that of the coefficients along `directions`, given each group's variance v_i."""
        a = self.design.n_groups
        in_basis = self.directions.columns.T @ self.design.mixing
        of_groups, of_slopes = in_basis[:, :a], in_basis[:, a:]
        covariance = (of_groups * variances) @ of_groups.T
        if self.design.n_slopes:
            covariance += of_slopes @ np.tensordot(variances, self._moments, 1) @ of_slopes.T
        return covariance

    def residual_weights(self, by_subject: bool) -> Floats:
        """λ, for which Σ λ_j ‖r_j‖² estimates the null mean of Q.

        By subject it is the HC2 estimate. Otherwise λ is constant within groups, and the
        estimate is unbiased for any covariances of the groups.
        """
        design = self.design
        if by_subject or not design.n_slopes:
            return self.diagonal / design.hc2_divisors
        return design.group_weights(self.diagonal)

    def subject_variance(self, variances: Floats, t1: Any, cov_equal: bool) -> Any:
        """tr(TΣ) for Σ = ⊕ Σ_i, which standardizes the effect size. For a slope it is t1."""
        if self.slopes is not None:
            return t1
        if cov_equal:
            return t1 / self.form.trace() * self.between.matrix.trace()
        return variances @ self.between.matrix.diagonal()

    def inflation(self, gaps: MissingValues | None) -> float:
        """η², by which the residuals' squares are too small with both gaps and covariates."""
        if gaps is None or not self.design.n_slopes:
            return 1.0
        columns, eigenvalues = self.directions
        companion = (columns * np.sqrt(eigenvalues)).T
        return float(gaps.inflation(self.design, companion))
