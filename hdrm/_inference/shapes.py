"""The shapes κ and κ3 of the covariances, as "Welch" in the methods page defines them.

Each is a sum over distinct subjects of products of null residuals Ĝ, over what that sum would be
if the data were univariate, where Ĝ is Λ. They are 1 for one direction, and near 1/k for white
noise in k. The first axis of an array counts the tests, and *classes* are those of `NullModel`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.null_residuals import NullModel, NullProducts
from hdrm._utils.arrays import capped_ratio, sum_of_products, traces_of_cubes
from hdrm._utils.options import Floats


@dataclass(frozen=True, eq=False)
class Shapes:
    """`second` is κ: (tests, groups, groups), or pooled (tests, 1, 1). `third` is κ3: (tests,)."""

    second: Floats
    third: Floats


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
