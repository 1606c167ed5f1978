"""Inner products of the residuals under the null hypothesis, for many tests at once.

Sign flips resample them, and `welch` takes the shape of each covariance from them. The methods
page of the documentation defines H, L, ℓ and c. The first axis of an array counts the tests.

Subjects with the same row of Z form a class, and share their entries of c and L. Without
covariates the classes are the groups, so that nothing N x N is inverted.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._products.effect import Effect

# A group without variance would get an infinite weight.
_SMALLEST_SCALE = 1e-4
# Chosen by simulation: more holds the level no better, and costs power.
_TRUST_IN_FIT = 2 / 3
# A pair that keeps less of its variance than this has none but rounding error.
_LEAST_KEPT = 1e-10


def _t(stack: Floats) -> Floats:
    return stack.swapaxes(-1, -2)


def _diagonals(stack: Floats) -> Floats:
    """A view that can be written to."""
    return np.einsum("...jj->...j", stack)


def _inverse(symmetric: Floats) -> Floats:
    """The inverse of positive matrices with entries of order 1; a pseudo-inverse if need be."""
    try:
        inverse = np.linalg.inv(symmetric)
        if np.abs(inverse).max() < 1e8:
            return inverse
    except np.linalg.LinAlgError:
        pass
    return np.linalg.pinv(symmetric, 1e-10, hermitian=True)


def second_fit(variances: Floats, inflation: Floats, sizes: Ints) -> Floats:
    """Raise each group's variance by its `inflation` about a first fit, the more the smaller it is.

    A small group whose spread is low by chance draws the fit to its own mean. Its residuals then
    hide the distance that the statistic sees, and the test rejects too often.
    """
    return variances * inflation ** (_TRUST_IN_FIT * (1 - sizes / sizes.max()))


@dataclass(frozen=True, eq=False)
class NullProducts:
    """H, each subject's ℓ, and 1/√L by class, which is zero for a pair without variance."""

    products: Floats
    lengths: Floats
    rescale: Floats


class NullModel:
    """The model of the null hypothesis, over the subjects of some groups."""

    def __init__(self, effect: Effect, groups: Mask) -> None:
        model = effect.model
        self._effect, self.groups, self.sizes = effect, groups, model.sizes[groups]
        self.subjects = groups.repeat(model.sizes)
        self._dof = np.maximum(model.dof[groups], 1e-9)
        self._starts = np.cumsum(self.sizes) - self.sizes
        used = np.append(groups, np.ones(model.n_slopes, bool))
        tested, self._eigenvalues = effect.directions[0][used], effect.directions[1]
        null = np.linalg.qr(tested, mode="complete")[0][:, tested.shape[1] :]
        self.by_subject = bool(model.n_slopes or (null.size and self.sizes.min() < 3))
        self.counts: Ints = np.ones(self.sizes.sum(), int) if self.by_subject else self.sizes
        self.class_starts = np.cumsum(self.counts) - self.counts
        z = model.design()[self.subjects][:, used] if self.by_subject else np.eye(len(self.sizes))
        self._null, self._tested = z @ null, (z @ tested).repeat(self.counts, axis=0)

    @property
    def is_empty(self) -> bool:
        """Whether the hypothesis leaves nothing to fit."""
        return not self._null.size

    @cached_property
    def pair_weights(self) -> Floats:
        """c by class: Σ c∘G over distinct subjects is Q less an estimate of its null mean."""
        effect, model = self._effect, self._effect.model
        if not self.by_subject:
            pairs = np.outer(self.sizes, self.sizes) - np.diag(self.sizes)
            return model.n * effect.side.matrix[self.groups][:, self.groups] / np.maximum(pairs, 1)
        basis = model.orthonormal()[self.subjects]
        b, m = basis @ effect.form @ basis.T, np.eye(len(basis)) - basis @ basis.T
        weights = b - (m * (_inverse(m * m) @ b.diagonal())) @ m
        if np.abs(weights.diagonal()).max() > 1e-6 * b.diagonal().max():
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
        wide = by_class.repeat(self.counts, axis=-1)
        for i, (start, n) in enumerate(zip(self.class_starts, self.counts, strict=True)):
            stack[..., start : start + n, :] *= wide[..., i : i + 1, :]

    def by_class(self, values: Floats, axis: int = -1) -> Floats:
        return values if self.by_subject else np.add.reduceat(values, self.class_starts, axis=axis)

    def pairs_by_group(self, by_class: Floats) -> Floats:
        if not self.by_subject:
            return by_class
        return np.add.reduceat(np.add.reduceat(by_class, self._starts, -1), self._starts, -2)

    def _group_means(self, values: Floats, divisor: Floats | Ints) -> Floats:
        return np.add.reduceat(values, self._starts, axis=-1) / divisor

    def _weighted_basis(self, variances: Floats) -> tuple[Floats, Floats]:
        """By class: the scales s, and the rows of an orthonormal basis for S⁻¹Z0."""
        largest = np.maximum(variances.max(axis=1, keepdims=True), 1e-300)
        scales = np.maximum(np.sqrt(variances / largest), _SMALLEST_SCALE)
        scales = scales.repeat(self.sizes, axis=1) if self.by_subject else scales
        root = np.sqrt(self.counts)[:, None]
        return scales, np.linalg.qr(self._null * root / scales[:, :, None])[0] / root

    def _residuals(
        self, gram: Floats, cross: Floats, inner: Floats, scales: Floats, rows: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Thin factors with SYY'S = gram + left·right' + right·left', and the diagonal of that.

        The null residuals are the ordinary ones plus a low-rank part, so their products need
        no difference of large numbers.
        """
        fitted = (rows * scales[:, :, None]).repeat(self.counts, axis=1)
        dual = (rows / scales[:, :, None]).repeat(self.counts, axis=1)
        left = self._tested - fitted @ (_t(dual) @ self._tested)
        right = cross + left @ inner / 2
        if self._effect.model.n_slopes:
            # Unequal weights also move the slopes, by a function of the ordinary residuals.
            moved = gram @ dual
            right = right - fitted @ (_t(dual) @ cross)
            left = np.concatenate([left, -fitted], axis=2)
            right = np.concatenate([right, moved - fitted @ (_t(dual) @ moved) / 2], axis=2)
        return left, right, np.maximum(_diagonals(gram) + 2 * (left * right).sum(axis=2), 0)

    def _lengths(self, squares: Floats, rows: Floats) -> Floats:
        kept = 1 - (rows * rows).sum(axis=2)
        return squares / np.where(kept > _LEAST_KEPT, kept, np.inf).repeat(self.counts, axis=1)

    def _variances_along_effect(self, gram: Floats, cross: Floats, inner: Floats) -> Floats:
        """The s_i² that weight the null model."""
        total = self._group_means(_diagonals(gram), self._dof)
        along = self._group_means(((cross * self._eigenvalues) ** 2).sum(axis=2), self._dof)
        along = np.where(along.any(axis=1, keepdims=True), along, total)
        if self.sizes.min() == self.sizes.max():
            return along
        scales, rows = self._weighted_basis(total)
        squares = self._residuals(gram, cross, inner, scales, rows)[2]
        about_fit = self._group_means(self._lengths(squares, rows), self.sizes)
        inflation = about_fit / np.where(total > 0, total, np.inf)
        return second_fit(along, inflation, self.sizes)

    def _inverse_squares(self, hat: Floats) -> tuple[Floats, Floats]:
        """(M0∘M0)⁻¹, as a diagonal less a matrix that is constant for each pair of classes."""
        own, blocks = 1 - 2 * _diagonals(hat), hat * hat
        system = blocks * self.counts
        _diagonals(system)[:] += own
        if self.by_subject:
            return np.zeros(own.shape), -_inverse(system)
        return 1 / own, np.linalg.solve(system, blocks) / own[:, None, :]

    def _kept(self, rows: Floats, hat: Floats, own: Floats, coupled: Floats) -> Floats:
        """L. For j and l, M0_j∘M0_l is hat_j∘hat_l, less hat_jl at positions j and l."""
        summed = -coupled * self.counts
        _diagonals(summed)[:] += own
        both = summed * self.counts[:, None]
        tests, classes, rank = rows.shape
        if rank <= 4 or rank**3 <= classes**2:
            outer = (rows[:, :, :, None] * rows[:, :, None, :]).reshape(tests, classes, -1)
            tensor = (_t(outer) @ both @ outer).reshape(tests, *(rank,) * 4).swapaxes(2, 3)
            quadratic = outer @ tensor.reshape(tests, rank**2, -1) @ _t(outer)
        else:
            quadratic = np.empty(hat.shape)
            for i in range(classes):
                scaled = rows * hat[:, i, :, None]
                quadratic[:, i] = (rows @ (_t(scaled) @ both @ scaled) * rows).sum(axis=2)
        ends = hat * ((own - _diagonals(coupled))[:, :, None] - coupled) - 2 * (summed * hat) @ hat
        quadratic += hat * (ends + _t(ends))
        kept = 1 - _diagonals(hat)
        return kept[:, :, None] * kept[:, None, :] + hat * hat - quadratic - _t(quadratic)

    def fit(self, gram: Floats, cross: Floats, inner: Floats, cov_equal: bool) -> NullProducts:
        """From the ordinary residuals' products with each other and with the tested coefficients.

        Those coefficients are in the basis `Effect.directions`, and `inner` holds their products.
        """
        plain = cov_equal or self.is_empty or len(self.sizes) == 1
        ones = np.ones((len(gram), len(self.sizes)))
        variances = ones if plain else self._variances_along_effect(gram, cross, inner)
        scales, rows = self._weighted_basis(variances)
        left, right, squares = self._residuals(gram, cross, inner, scales, rows)
        kept: Floats = np.ones((len(gram), len(self.counts), len(self.counts)))
        if not self.is_empty:
            hat = rows @ _t(rows)
            own, coupled = self._inverse_squares(hat)
            kept = self._kept(rows, hat, own, coupled)
            s, basis = (array.repeat(self.counts, axis=1) for array in (scales, rows))
            diagonal = squares / s**2
            shared = (coupled @ self.by_class(diagonal)[:, :, None])[:, :, 0]
            delta = diagonal * own.repeat(self.counts, 1) - shared.repeat(self.counts, 1)
            half = basis * delta[:, :, None]
            half -= basis @ (_t(basis) @ half) / 2
            left = np.concatenate([left, basis * s[:, :, None]], axis=2)
            right = np.concatenate([right, half * s[:, :, None]], axis=2)
        products = np.concatenate([left, right], axis=2) @ _t(np.concatenate([right, left], axis=2))
        products += gram
        _diagonals(products)[:] = 0
        rescale = np.where(kept > _LEAST_KEPT, kept, np.inf) ** -0.5
        return NullProducts(products, self._lengths(squares, rows), rescale)
