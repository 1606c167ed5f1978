"""The shapes κ and κ3 of the covariances, as "Welch" in the methods page defines them.

Each is a sum over distinct subjects of products of null residuals Ĝ, over what that sum would be
if the data were univariate, where Ĝ is Λ. They are 1 for one direction, and near 1/k for white
noise in k. The first axis of an array counts the tests, and *classes* are those of `NullModel`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.null_residuals import NullModel, NullProducts
from hdrm._utils.options import Floats

# The rows of a large matrix that are multiplied at a time.
_STRIP = 256


@dataclass(frozen=True, eq=False)
class Shapes:
    """`second` is κ: (tests, groups, groups), or pooled (tests, 1, 1). `third` is κ3: (tests,)."""

    second: Floats
    third: Floats


def capped_ratio(observed: Floats, if_univariate: Floats) -> Floats:
    """The ratio, capped at 1. It is also 1, the conservative value, if the denominator is 0."""
    ratio = np.divide(
        observed, if_univariate, out=np.ones(np.shape(observed)), where=if_univariate != 0
    )
    return np.minimum(ratio, 1)


def sum_of_products(left: Floats, right: Floats) -> Floats:
    """Σ left∘right, for each matrix of two stacks."""
    return np.einsum("bjl,bjl->b", left, right)


def traces_of_cubes(stack: Floats) -> Floats:
    """tr A³ of symmetric matrices.

    It sums over triangles of rows. Cut into strips, each triangle is met once, from its middle
    strip, and counted as often as it occurs. That takes a sixth of the work of A @ A.
    """
    size = stack.shape[-1]
    if size <= _STRIP:
        return sum_of_products(stack @ stack, stack)
    total = np.zeros(len(stack))
    for start in range(0, size, _STRIP):
        stop = start + _STRIP
        before, inside, after = np.split(stack[:, start:stop], [start, stop], axis=2)
        through_others = before @ before.swapaxes(1, 2) + after @ after.swapaxes(1, 2)
        # Three corners in this strip, or two; then one in it, one before it and one after it.
        total += sum_of_products(inside, inside @ inside + 3 * through_others)
        total += 6 * sum_of_products(before @ stack[:, :start, stop:], after)
    return total


def _squares_by_class(null: NullModel, stack: Floats) -> Floats:
    """From (tests, subjects, subjects) to the sums of squares of each pair of classes' block."""
    if null.by_subject:
        return stack * stack
    strips = np.split(stack, null.class_starts[1:], axis=1)
    by_strip = [np.einsum("bjl,bjl->bl", strip, strip) for strip in strips]
    return null.by_class(np.stack(by_strip, axis=1))


@dataclass(frozen=True, eq=False)
class _Lengths:
    """Each class's sums of ℓ, ℓ² and ℓ³, as (tests, classes). They give all sums over Λ."""

    first: Floats
    second: Floats
    third: Floats

    def squares(self) -> Floats:
        """[Λ∘Λ] for each pair of classes, without a subject's product with itself."""
        pairs = self.first[:, :, None] * self.first[:, None, :]
        np.einsum("bii->bi", pairs)[:] -= self.second
        return np.maximum(pairs, 0)

    def cube(self, weights: Floats) -> Floats:
        """tr (c∘Λ)³ for the `weights` c by class: all triples, less those with a repeat."""
        weighted, own_weight = weights * self.first[:, None, :], np.einsum("bii->bi", weights)
        all_triples = sum_of_products(weighted @ weighted, weighted.swapaxes(1, 2))
        one_twice = (own_weight * self.second * (weights * weighted).sum(axis=2)).sum(axis=1)
        one_thrice = (own_weight**3 * self.third).sum(axis=1)
        return all_triples - 3 * one_twice + 2 * one_thrice


def _kappa_by_groups(null: NullModel, observed: Floats, if_univariate: Floats) -> Floats:
    """κ from sums by pairs of classes. The groups that take no part get 1."""
    ratios = capped_ratio(null.pairs_by_group(observed), null.pairs_by_group(if_univariate))
    kappa = np.ones((len(ratios), len(null.groups), len(null.groups)))
    kappa[:, np.outer(null.groups, null.groups)] = ratios.reshape(len(ratios), -1)
    return kappa


def from_products(null: NullModel, fit: NullProducts, cov_equal: bool) -> Shapes:
    """The shapes from N x N products, which are overwritten."""
    # In units of the longest residual, the cubes stay within range.
    longest = fit.lengths.max(axis=1, keepdims=True)
    unit = np.where(longest > 0, longest, 1.0)
    lengths = _Lengths(*(null.by_class((fit.lengths / unit) ** power) for power in (1, 2, 3)))
    rescale, has_variance = fit.rescale / unit[:, :, None], fit.rescale > 0

    observed = _squares_by_class(null, fit.products) * rescale**2
    if_univariate = lengths.squares() * has_variance
    if cov_equal:
        pooled = [sums.sum(axis=(1, 2), keepdims=True) for sums in (observed, if_univariate)]
        kappa, weights = capped_ratio(*pooled), has_variance * 1.0
    else:
        kappa = _kappa_by_groups(null, observed, if_univariate)
        weights = has_variance * (null.pair_weights / np.abs(null.pair_weights).max())
    # The products become c∘Ĝ.
    null.multiply(fit.products, weights * rescale)
    return Shapes(kappa, capped_ratio(traces_of_cubes(fit.products), lengths.cube(weights)))
