"""The between-subject side of a hypothesis, in the linear model.

Q = Σ B∘G for the inner products G of the subjects. In the model's orthonormal basis B is the
small matrix `form`, from which all its sums follow. The symbols are those of "The statistic"
and "The linear model" in the methods page.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdrm._contrasts.contrast_set import sees_a_constant
from hdrm._contrasts.operators import Identity, Matrix, Operator
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Ints, Mask

# What is smaller than this share of a matrix's entries or eigenvalues is rounding error.
_ROUNDING = 1e-12
# T_W's diagonal holds squares, so this is a weight of 1e-13 of the largest in the hypothesis.
_LEAST_INVOLVED = 1e-26
# `cube` takes as many tests at a time as make this many numbers.
_BATCH_FLOATS = 2**20


def require_group_pairs(n_groups: int) -> None:
    """Refuse groups too many for the few matrices that have an entry for each pair of them."""
    require_memory(
        5 * n_groups**2,
        f"Comparing {n_groups:,} groups",
        "Merge groups, or take them in several sets.",
    )


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """B with BB' = matrix and rank(matrix) columns, in O(a·rank²)."""
    remaining = np.diag(matrix).copy()
    tolerance = _ROUNDING * max(remaining.max(), 1.0)
    factor = np.empty((len(matrix), len(matrix)), order="F")
    rank = 0
    while rank < len(matrix) and remaining.max() > tolerance:
        pivot = int(remaining.argmax())
        column = matrix[pivot] - factor[:, :rank] @ factor[pivot, :rank]
        factor[:, rank] = column / np.sqrt(remaining[pivot])
        remaining -= factor[:, rank] ** 2
        rank += 1
    return factor[:, :rank].copy()


def independent_rows(rows: Floats, mixing: Floats | None = None) -> Floats:
    """As few rows as give the same sum of squares. Rows that are independent stay as they are.

    The rank is that of `rows` times any `mixing`, in which the predictors' units have cancelled.
    """
    left, singular, _ = np.linalg.svd(
        rows if mixing is None else rows @ mixing, full_matrices=False
    )
    is_kept = singular > _ROUNDING * singular[0]
    return rows if is_kept.sum() == len(rows) else left[:, is_kept].T @ rows


class Spaces(NamedTuple):
    """Orthonormal columns for the null space and the range of T_W, over the groups involved."""

    null: Floats
    range: Floats


class Coupling:
    """T_W = L'L for the companion L in `whole`, with what follows from it and the group sizes.

    Attributes
    ----------
    involved : (groups,)
        The groups that the hypothesis does not leave out.
    matrix : (groups, groups)
        T_W, with exact zeros for the others.
    weights : (groups, groups)
        w_ir = N (T_W)_ir / √(n_i n_r).
    """

    def __init__(self, whole: Operator, sizes: Ints) -> None:
        require_group_pairs(len(sizes))
        self.whole, self.sizes = whole, sizes
        matrix = whole.adjoint(whole.apply(np.eye(len(sizes))))
        diagonal = matrix.diagonal()
        self.involved = diagonal > _LEAST_INVOLVED * diagonal.max()
        self.matrix = matrix * np.outer(self.involved, self.involved)
        self._scale = np.sqrt(sizes.sum() / sizes)
        self.weights = self.matrix * np.outer(self._scale, self._scale)
        self.weights.flags.writeable = False

    @classmethod
    def of_one_group(cls, n: int) -> Coupling:
        return cls(Identity(1), np.array([n]))

    def _is_projection(self) -> bool:
        """Whether T_W² = T_W. One random vector tells, without a product of matrices."""
        image = self.matrix @ np.random.default_rng(0).standard_normal(len(self.matrix))
        return bool(np.abs(self.matrix @ image - image).max() <= _ROUNDING)

    @cached_property
    def _complement(self) -> Floats | None:
        """I - T_W over the groups involved, if T_W is a projection and that has the lower rank.

        Off the diagonal it is -T_W. For the usual comparison of all groups it has rank one.
        """
        rank = round(float(self.matrix.trace()))
        if 2 * rank <= self.involved.sum() or not self._is_projection():
            return None
        return np.diag(self.involved.astype(np.float64)) - self.matrix

    @property
    def low_rank(self) -> int:
        """The number of columns of `off_diagonal`'s factor."""
        if self._complement is None:
            return self.whole.width
        return round(float(self._complement.trace()))

    @cached_property
    def off_diagonal(self) -> tuple[int, Floats]:
        """A sign and a thin B, (groups, `low_rank`), with w_ir = sign · b_i'b_r for i ≠ r."""
        if self._complement is None:
            return 1, self.whole.matrix().T * (self._scale * self.involved)[:, None]
        return -1, _pivoted_cholesky(self._complement) * self._scale[:, None]

    @cached_property
    def spaces(self) -> Spaces:
        values, vectors = np.linalg.eigh(self.matrix[np.ix_(self.involved, self.involved)])
        is_null = values <= _ROUNDING * values[-1]
        return Spaces(vectors[:, is_null], vectors[:, ~is_null])

    @cached_property
    def weight_traces(self) -> Floats:
        """tr(w), tr(w²) and tr(w³)."""
        w = self.weights
        return np.array([w.trace(), np.vdot(w, w), np.vdot(w @ w, w)])


class Directions(NamedTuple):
    """T_W's orthonormal eigenvectors, (coefficients, rank), and their non-zero eigenvalues."""

    columns: Floats
    eigenvalues: Floats


class Effect:
    """`whole` acts on the adjusted means, or on the coefficients in `slopes` if that is given.

    For means at stated values of a predictor, those are all coefficients, the means included.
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
        self.target = slopes or slice(0, design.n_means)
        self._is_about_groups = slopes is None and not design.has_clusters
        sizes = design.sizes if self._is_about_groups else np.ones(whole.size, int)
        self.between = Coupling(whole, sizes)

    @cached_property
    def involved(self) -> Mask:
        """The groups that take part. With covariates all do, since they share the slopes."""
        return self.design.sizes > 0 if self.design.is_regression else self.between.involved

    @property
    def smallest_group(self) -> int:
        """The size of the smallest group that takes part."""
        return int(self.design.sizes[self.involved].min())

    @property
    def of_means(self) -> Operator | None:
        """What `whole` does to the groups' means; None if it is about slopes alone."""
        if self.slopes is None:
            return self.between.whole
        means = slice(0, self.design.n_means)
        return None if self.slopes.start else self.between.whole.columns(means)

    @property
    def leaves_an_intercept(self) -> bool:
        """Whether Z0 has one. If not, the hypothesis says that some mean of the groups is zero."""
        return self.of_means is None or not sees_a_constant(self.of_means)

    @cached_property
    def coupling(self) -> Coupling:
        """The groups' weights. A slope draws on each group as far as the covariate varies there."""
        if self._is_about_groups:
            return self.between
        shares = self.design.by_group(self.diagonal) * self.design.sizes / self.design.n
        return Coupling(Matrix(np.sqrt(shares)[None]), self.design.sizes)

    @cached_property
    def form(self) -> Floats:
        """B = N R'T_W R in the orthonormal basis, as (coefficients, coefficients)."""
        if not self.design.is_regression:
            return self.between.weights
        rows = self.design.mixing[self.target]
        return self.design.n * rows.T @ self.between.matrix @ rows

    @cached_property
    def directions(self) -> Directions:
        involved = self.between.involved
        basis = self.between.spaces.range
        matrix = self.between.matrix[involved][:, involved]
        eigenvalues = np.einsum("ir,ir->r", matrix @ basis, basis)
        columns = np.zeros((self.design.n_coefficients, len(eigenvalues)))
        columns[self.target][involved] = basis
        return Directions(columns, eigenvalues)

    @property
    def direction_weights(self) -> Floats:
        """What takes the coefficients along `directions` to the estimated effect, T_W x̄.

        Slopes have the units of their predictors, which cancel only under the root of T_W.
        """
        eigenvalues = self.directions.eigenvalues
        return eigenvalues if self.slopes is None else np.sqrt(eigenvalues)

    @property
    def rank(self) -> int:
        """The number of contrasts between subjects."""
        return len(self.directions.eigenvalues)

    @property
    def rows(self) -> Floats:
        """(contrasts, coefficients): orthogonal rows whose squares add up to Q/N."""
        columns, eigenvalues = self.directions
        return (columns * np.sqrt(eigenvalues)).T

    @cached_property
    def loadings(self) -> Floats:
        """(subjects, contrasts): a factor of B, whose columns weight the subjects in `rows`."""
        return self.design.weights(self.rows).T * self.design.n**0.5

    @cached_property
    def fitted_by_effects(self) -> Floats:
        """(subjects, contrasts): the data of least norm whose effect is 1 along one direction."""
        return np.linalg.pinv(self.design.weights(self.directions.columns.T))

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
        `form` (groups and slopes, crossed) add up without mixed terms.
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

    @cached_property
    def robust_weights(self) -> Floats:
        """λ, for which Σ λ_j ‖r_j‖² is the HC2 or CR2 estimate of the null mean of Q."""
        if self.design.has_clusters:
            return self.design.robust_weights(self.loadings)
        # The diagonal needs no `loadings`, which are costly to find for many groups.
        return self.diagonal / self.design.hc2_divisors

    @property
    def group_weights(self) -> Floats:
        """The diagonal of T_W over the means, for an effect that is about them."""
        return self.between.matrix.diagonal()[: self.design.n_means]

    def subject_variance(self, variances: Floats, t1: Any, cov_equal: bool) -> Any:
        """tr(TΣ) for Σ = ⊕ Σ_i, which standardizes the effect size. For a slope it is t1."""
        if self.of_means is None:
            return t1
        if cov_equal:
            return t1 / self.form.trace() * self.group_weights.sum()
        return variances @ self.group_weights

    # The checks of the errors take the units for subjects. Here the two are the same.

    @cached_property
    def units(self) -> Mask:
        """The units that `of_units` is about."""
        return np.ones(self.design.n, bool)

    @property
    def influences(self) -> Floats:
        """tr B_cc of each of those units."""
        return self.design.blocks.sum_rows(self.diagonal)[self.units]

    @property
    def of_units(self) -> Effect:
        """An effect with one independent subject for each unit, and with the same errors."""
        return self

    def unit_errors(self, errors: Floats, like: Floats | None = None) -> Floats:
        """From `DesignMatrix.to_errors`, (subjects, ...), to the errors of `of_units`.

        With clusters the map depends on the errors. It is that for `like`, if those are given.
        """
        return errors

    def unit_norms(self, residuals: Floats, norms: Floats | None = None) -> Floats:
        """The ‖r‖² of `of_units`. Arguments and result are as in `weighted_squares`."""
        return np.einsum("jsu,jsu->ju", residuals, residuals) if norms is None else norms
