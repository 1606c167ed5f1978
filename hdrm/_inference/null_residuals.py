"""Inner products of the residuals under the null hypothesis, for many tests at once.

Sign flips resample them, and `welch` takes the shape of each covariance from them, for groups alone
and with `cov_equal`. The symbols and the numbered steps are those of "Null residuals" in the
methods page.

Subjects with the same row of Z form a class, and share their entries of c and L. Without
covariates the classes are the groups, so that nothing N x N is inverted.

In the shapes below, *directions* are the columns of `Effect.directions`, and *rank* is that of Z0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdrm._linalg.design_matrix import NO_DOF
from hdrm._linalg.effect import Effect
from hdrm._utils.arrays import complement, transposed
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# A group without variance would get an infinite weight.
_SMALLEST_SCALE = 1e-4
# Chosen by simulation: more holds the level no better, and costs power.
_TRUST_IN_FIT = 2 / 3
# A pair that keeps less of its variance than this has none but rounding error.
_LEAST_KEPT = 1e-10
# For entries of order 1: the largest believable entry of an inverse, and a vanishing eigenvalue.
_LARGEST_INVERSE = 1e8
_ZERO_EIGENVALUE = 1e-10
# If c keeps more than this share of B's diagonal, no δ removes that diagonal.
_ZERO_DIAGONAL = 1e-6
# Up to this rank the tensor in `_quadratic_forms` costs less than a loop, whatever the classes.
_SMALL_RANK = 4


def _diagonals(stack: Floats) -> Floats:
    """A view that can be written to."""
    return np.einsum("...jj->...j", stack)


def _inverse(symmetric: Floats) -> Floats:
    """The inverse of positive matrices with entries of order 1; a pseudo-inverse if need be."""
    try:
        inverse = np.linalg.inv(symmetric)
        if np.abs(inverse).max() < _LARGEST_INVERSE:
            return inverse
    except np.linalg.LinAlgError:
        pass
    return np.linalg.pinv(symmetric, _ZERO_EIGENVALUE, hermitian=True)


def _as_divisor(kept: Floats) -> Floats:
    """Shares of variance, with infinity where none is kept, so that dividing gives zero there."""
    return np.where(kept > _LEAST_KEPT, kept, np.inf)


def second_fit(variances: Floats, inflation: Floats, sizes: Ints) -> Floats:
    """Step 2: raise each group's variance by its `inflation` ṽ_i/v_i, the more the smaller it is.

    A small group whose variance is low by chance pulls the fit to its own mean. Its residuals then
    hide the distance that the statistic sees, and the test rejects too often.
    """
    gamma = _TRUST_IN_FIT * (1 - sizes / sizes.max())
    return variances * inflation**gamma


def variances_along_effect(
    effect: Effect,
    groups: Mask,
    norms: Floats,
    cross: Floats,
    lengths_with: Callable[[Floats], Floats],
) -> Floats:
    """Steps 1 and 2: the s_i² that weight the null model, as (tests, `groups` that take part).

    `norms` is (tests, subjects) and `cross` (tests, subjects, directions): the products of the
    ordinary residuals with themselves, and with the tested coefficients. `lengths_with` gives the
    ℓ of step 3 for some variances of the groups.
    """
    sizes = effect.design.sizes[groups]
    # The lower bound lets a group without residuals have the variance 0, and not 0/0.
    dof = np.maximum(effect.design.dof[groups], NO_DOF)
    group_sums = partial(np.add.reduceat, indices=np.cumsum(sizes) - sizes, axis=-1)
    total = group_sums(norms) / dof
    along = group_sums(((cross * effect.direction_weights) ** 2).sum(axis=2)) / dof
    # Where nothing varies along the effect, as when that is zero, v_i is used instead.
    along = np.where(along.any(axis=1, keepdims=True), along, total)
    if sizes.min() == sizes.max():
        return along  # Every γ_i is zero.
    about_fit = group_sums(lengths_with(total)) / sizes
    return second_fit(along, about_fit / np.where(total > 0, total, np.inf), sizes)


def as_scales(variances: Floats) -> Floats:
    """Step 3: each group's s from (tests, groups). The largest is 1."""
    largest = np.maximum(variances.max(axis=1, keepdims=True), 1e-300)
    return np.maximum(np.sqrt(variances / largest), _SMALLEST_SCALE)


def null_lengths(squares: Floats, kept: Floats) -> Floats:
    """Step 3: ℓ from the s_j² ‖y_j‖² and the diagonal of M0."""
    return squares / _as_divisor(kept)


@dataclass(frozen=True, eq=False)
class NullProducts:
    """What Ĝ = H/√L is made of.

    Attributes
    ----------
    products : (tests, subjects, subjects)
        H, with a zero diagonal.
    lengths : (tests, subjects)
        ℓ.
    rescale : (tests, classes, classes)
        1/√L, which is zero for a pair without variance.
    """

    products: Floats
    lengths: Floats
    rescale: Floats


@dataclass(frozen=True, eq=False)
class _Weighting:
    """The weighted null model of step 3, by class.

    Attributes
    ----------
    scales : (tests, classes)
        s, of which the largest is 1.
    basis : (tests, classes, rank)
        Repeated for each subject of a class, this is an orthonormal basis O of S⁻¹Z0, so that
        M0 = I - QQ'. QQ' is called the hat matrix.
    """

    scales: Floats
    basis: Floats


@dataclass(frozen=True, eq=False)
class _Update:
    """The symmetric matrix left·right' + right·left', for two (tests, subjects, few) factors.

    Every term of H less the ordinary products has this form. So the factors are
    collected, and multiplied out once.
    """

    left: Floats
    right: Floats

    def plus(self, other: _Update) -> _Update:
        left = np.concatenate([self.left, other.left], axis=2)
        right = np.concatenate([self.right, other.right], axis=2)
        return _Update(left, right)

    def diagonals(self) -> Floats:
        return 2 * (self.left * self.right).sum(axis=2)

    def dense(self) -> Floats:
        both = np.concatenate([self.left, self.right], axis=2)
        swapped = np.concatenate([self.right, self.left], axis=2)
        return both @ transposed(swapped)


@dataclass(frozen=True, eq=False)
class _InverseSquares:
    """A = (M0∘M0)⁻¹, as a diagonal matrix less one that is constant for each pair of classes.

    `diagonal` is (tests, classes), and `blocks` is (tests, classes, classes).
    """

    diagonal: Floats
    blocks: Floats


def _quadratic_forms(basis: Floats, hat: Floats, middle: Floats) -> Floats:
    """p' middle p for each pair of classes j and l, where p is the product of their rows of `hat`.

    `hat` is basis·basis'. It, `middle` and the result are (tests, classes, classes).
    """
    n_tests, n_classes, rank = basis.shape
    if rank <= _SMALL_RANK or rank**3 <= n_classes**2:
        # p_m = (q_j ⊗ q_l)'(q_m ⊗ q_m) for the rows q of the basis. So `middle` comes down to a
        # tensor with four axes of length `rank`, which are regrouped into j's two and l's two.
        outer = (basis[:, :, :, None] * basis[:, :, None, :]).reshape(n_tests, n_classes, -1)
        tensor = (transposed(outer) @ middle @ outer).reshape(n_tests, rank, rank, rank, rank)
        regrouped = tensor.swapaxes(2, 3).reshape(n_tests, rank**2, -1)
        return outer @ regrouped @ transposed(outer)
    forms = np.empty(hat.shape)
    for j in range(n_classes):
        # For this j, p = scaled·q_l.
        scaled = basis * hat[:, j, :, None]
        forms[:, j] = (basis @ (transposed(scaled) @ middle @ scaled) * basis).sum(axis=2)
    return forms


class NullModel:
    """The model of the null hypothesis, over the subjects of some groups.

    Attributes
    ----------
    groups, subjects
        Masks of those that take part, over all of the design's.
    sizes : (groups that take part,)
    by_subject
        Whether each subject is a class of its own. Otherwise each group is one.
    counts, class_starts : (classes,)
        How many subjects each class has, and where they start.
    """

    def __init__(self, effect: Effect, groups: Mask) -> None:
        design = effect.design
        self._effect = effect
        self.groups = groups
        self.sizes = design.sizes[groups]
        self.subjects = groups.repeat(design.sizes)
        self._group_starts = np.cumsum(self.sizes) - self.sizes

        # The coefficients split into the directions that are tested and those that are left free.
        coefficients = np.append(groups, np.ones(design.n_slopes, bool))
        tested = effect.directions.columns[coefficients]
        free = complement(tested)

        # Below three subjects a leverage can be 1/2, where `_inverse_squares` would divide by 0.
        self.by_subject = bool(design.n_slopes or (free.size and self.sizes.min() < 3))
        self.counts: Ints
        if self.by_subject:
            self.counts = np.ones(self.sizes.sum(), int)
            matrix = design.matrix()[self.subjects][:, coefficients]
        else:
            self.counts = self.sizes
            matrix = np.eye(len(self.sizes))
        self.class_starts = np.cumsum(self.counts) - self.counts
        self._null_design = matrix @ free  # Z0, as (classes, rank)
        self._tested_design = (matrix @ tested).repeat(self.counts, axis=0)

    @property
    def is_empty(self) -> bool:
        """Whether the hypothesis leaves nothing to fit."""
        return not self._null_design.size

    @cached_property
    def pair_weights(self) -> Floats:
        """c by class: Σ c∘G over distinct subjects is Q less an estimate of its null mean."""
        effect, design = self._effect, self._effect.design
        if not self.by_subject:
            # N (T_W)_ir is divided evenly over the pairs of distinct subjects of groups i and r.
            n_pairs = np.outer(self.sizes, self.sizes) - np.diag(self.sizes)
            between = effect.between.matrix[self.groups][:, self.groups]
            return design.n * between / np.maximum(n_pairs, 1)
        basis = design.orthonormal()[self.subjects]
        b = basis @ effect.form @ basis.T
        m = np.eye(len(basis)) - basis @ basis.T
        # c = B - M diag(δ) M, and the diagonal of M diag(δ) M is (M∘M) δ.
        delta = _inverse(m * m) @ b.diagonal()
        weights = b - (m * delta) @ m
        if np.abs(weights.diagonal()).max() > _ZERO_DIAGONAL * b.diagonal().max():
            raise HDRMError(
                f"{len(b)} subjects are too few for these groups and covariates: their variances "
                "cannot be told apart. Leave out a covariate, or merge its rarest levels."
            )
        np.fill_diagonal(weights, 0)
        return weights

    def multiply(self, stack: Floats, by_class: Floats) -> None:
        """Multiply N x N matrices in place by a factor for each pair of classes."""
        if self.by_subject:
            stack *= by_class
            return
        by_column = by_class.repeat(self.counts, axis=-1)
        for i, (start, n) in enumerate(zip(self.class_starts, self.counts, strict=True)):
            stack[..., start : start + n, :] *= by_column[..., i : i + 1, :]

    def by_class(self, values: Floats) -> Floats:
        """Sum over the subjects of each class."""
        return values if self.by_subject else np.add.reduceat(values, self.class_starts, axis=-1)

    def pairs_by_group(self, by_class: Floats) -> Floats:
        """Sum (..., classes, classes) to (..., groups, groups)."""
        if not self.by_subject:
            return by_class
        by_column = np.add.reduceat(by_class, self._group_starts, -1)
        return np.add.reduceat(by_column, self._group_starts, -2)

    def _for_subjects(self, by_class: Floats) -> Floats:
        """Repeat (tests, classes, ...) to (tests, subjects, ...)."""
        return by_class.repeat(self.counts, axis=1)

    def fit(self, gram: Floats, cross: Floats, inner: Floats, cov_equal: bool) -> NullProducts:
        """Steps 1 to 5, from products of the ordinary residuals and the tested coefficients.

        Parameters
        ----------
        gram : (tests, subjects, subjects)
            The residuals with each other.
        cross : (tests, subjects, directions)
            The residuals with the coefficients, which are in the basis `Effect.directions`.
        inner : (tests, directions, directions)
            Those coefficients with each other.
        """
        variances: Floats
        if cov_equal or self.is_empty or len(self.sizes) == 1:
            variances = np.ones((len(gram), len(self.sizes)))
        else:
            variances = self._variances_along_effect(gram, cross, inner)
        weighting = self._weighting(variances)
        update, squares = self._null_residuals(gram, cross, inner, weighting)

        kept: Floats
        if self.is_empty:
            # M0 = I, so fitting has neither brought in correlation nor taken away variance.
            kept = np.ones((len(gram), len(self.counts), len(self.counts)))
        else:
            hat = weighting.basis @ transposed(weighting.basis)
            inverse = self._inverse_squares(hat)
            kept = self._kept_by_pairs(weighting.basis, hat, inverse)
            update = update.plus(self._decorrelation(squares, weighting, inverse))

        products = update.dense()
        products += gram
        _diagonals(products)[:] = 0
        rescale = _as_divisor(kept) ** -0.5
        return NullProducts(products, self._lengths(squares, weighting), rescale)

    def _variances_along_effect(self, gram: Floats, cross: Floats, inner: Floats) -> Floats:
        """Steps 1 and 2: the s_i² that weight the null model, as (tests, groups)."""

        def lengths_with(variances: Floats) -> Floats:
            weighting = self._weighting(variances)
            return self._lengths(self._null_residuals(gram, cross, inner, weighting)[1], weighting)

        norms = _diagonals(gram)
        return variances_along_effect(self._effect, self.groups, norms, cross, lengths_with)

    def _weighting(self, variances: Floats) -> _Weighting:
        """Step 3: S and M0 for some variances of the groups, which are (tests, groups)."""
        scales = as_scales(variances)
        if self.by_subject:
            scales = scales.repeat(self.sizes, axis=1)
        # A class's row counts as often as it has subjects.
        root_counts = np.sqrt(self.counts)[:, None]
        orthonormal = np.linalg.qr(self._null_design * root_counts / scales[:, :, None])[0]
        return _Weighting(scales, orthonormal / root_counts)

    def _null_residuals(
        self, gram: Floats, cross: Floats, inner: Floats, weighting: _Weighting
    ) -> tuple[_Update, Floats]:
        """Step 3: what SYY'S adds to the ordinary products, and its diagonal s_j² ‖y_j‖².

        SY = (I - P)X, for the weighted fit P = (SO)(S⁻¹O)'. X is the ordinary residuals, plus
        the tested part of the model, plus a part in Z0 that I - P removes. Adding up the first
        two needs no difference of large numbers.
        """
        scales = weighting.scales[:, :, None]
        fitted = self._for_subjects(weighting.basis * scales)
        dual = self._for_subjects(weighting.basis / scales)

        def fit_of(columns: Floats) -> Floats:
            """P times (..., subjects, few)."""
            return fitted @ (transposed(dual) @ columns)

        # The tested part leaves `misfit` times its coefficients. Their products with each other
        # go half into each of the update's two terms.
        misfit = self._tested_design - fit_of(self._tested_design)
        partner = cross + misfit @ inner / 2
        if not self._effect.design.n_slopes:
            # P is constant within groups, so that it takes nothing from the ordinary residuals.
            update = _Update(misfit, partner)
        else:
            # Unequal weights also move the slopes, which turns `gram` into (I - P) gram (I - P)'.
            moved = gram @ dual
            of_slopes = _Update(-fitted, moved - fit_of(moved) / 2)
            update = _Update(misfit, partner - fit_of(cross)).plus(of_slopes)
        return update, np.maximum(_diagonals(gram) + update.diagonals(), 0)

    def _lengths(self, squares: Floats, weighting: _Weighting) -> Floats:
        """Step 3: ℓ from the s_j² ‖y_j‖², both (tests, subjects)."""
        kept = 1 - (weighting.basis * weighting.basis).sum(axis=2)
        return null_lengths(squares, self._for_subjects(kept))

    def _inverse_squares(self, hat: Floats) -> _InverseSquares:
        """A, for steps 4 and 5. M0∘M0 is diag(1 - 2 hat_jj) + hat∘hat, with `hat` by class."""
        diagonal = 1 - 2 * _diagonals(hat)
        blocks = hat * hat
        # What M0∘M0 does to a vector that is constant within classes.
        system = blocks * self.counts
        _diagonals(system)[:] += diagonal
        if self.by_subject:
            return _InverseSquares(np.zeros(diagonal.shape), -_inverse(system))
        # Woodbury's identity, which solves for the classes only.
        return _InverseSquares(1 / diagonal, np.linalg.solve(system, blocks) / diagonal[:, None, :])

    def _decorrelation(
        self, squares: Floats, weighting: _Weighting, inverse: _InverseSquares
    ) -> _Update:
        """Step 4: -S M0 diag(δ0) M0 S off its diagonal, from the s_j² ‖y_j‖²."""
        scales = self._for_subjects(weighting.scales)
        basis = self._for_subjects(weighting.basis)

        # H has a zero diagonal if (M0∘M0) δ0 is the diagonal of YY'.
        norms = squares / scales**2
        of_blocks = (inverse.blocks @ self.by_class(norms)[:, :, None])[:, :, 0]
        delta = norms * self._for_subjects(inverse.diagonal) - self._for_subjects(of_blocks)

        # With Δ = diag(δ0), -M0ΔM0 = -Δ + O·half' + half·O' for half = ΔO - O(O'ΔO)/2.
        half = basis * delta[:, :, None]
        half -= basis @ (transposed(basis) @ half) / 2
        return _Update(basis * scales[:, :, None], half * scales[:, :, None])

    def _kept_by_pairs(self, basis: Floats, hat: Floats, inverse: _InverseSquares) -> Floats:
        """Step 5: L for two distinct subjects j and l, as (tests, classes, classes).

        u is p = hat_j∘hat_l, less hat_jl at the positions j and l. Hence
        u'Au = p'Ap + hat_jl (ends_jl + ends_lj), with ends_jl = hat_jl (A_jj + A_jl) - 2(Ap)_j.
        """
        # p is constant within classes. On such vectors A acts as `by_class`.
        by_class = -inverse.blocks * self.counts
        _diagonals(by_class)[:] += inverse.diagonal
        forms = _quadratic_forms(basis, hat, by_class * self.counts[:, None])  # p'Ap

        a_jj = inverse.diagonal - _diagonals(inverse.blocks)
        ends = hat * (a_jj[:, :, None] - inverse.blocks)
        ends -= 2 * (by_class * hat) @ hat
        forms += hat * (ends + transposed(ends))  # u'Au

        # Subtracting it and its transpose keeps L symmetric under rounding.
        m0_jj = 1 - _diagonals(hat)
        return m0_jj[:, :, None] * m0_jj[:, None, :] + hat * hat - forms - transposed(forms)
