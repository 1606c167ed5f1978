"""Resample by giving all residuals of a subject, or of a cluster, one random sign.

The forms of `linear` are then linear in the signs, and the sums of squares do not change. In small
samples, the same signs go on the residuals of the null model too.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._inference.normality import HARMFUL_EXCESS
from hdrm._inference.resampling.base import Resamples, Resampling, batch_within_cache
from hdrm._inference.resampling.family import FamilyFit, SharedFit
from hdrm._inference.resampling.kernel_arguments import Pairs, Terms
from hdrm._inference.resampling.linear import (
    LinearResampling,
    as_matrix,
    multiply_into,
    term_weights,
    weights_for_b_and_psi,
)
from hdrm._inference.resampling.pointwise import (
    AnyFit,
    Fit,
    IncompleteFit,
    PointwiseTest,
    effective_sizes,
)
from hdrm._inference.resampling.screening import Screen
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.signs import Signs, unpack
from hdrm._utils.options import Floats, Mask

# A sample is small below this size of a group, or in a regression below these degrees of freedom.
_SMALL_GROUP, _FEW_DOF = 6, 30
# If a group has less than this share of a location's sum of squares, that is rounding error.
_NO_VARIANCE = 1e-12
# A total that leaves nothing of F, for a pair whose groups are tested only in other pairs.
_WITHOUT_TEST = 1e100


class SignVectors(Resamples):
    """Signs for the subjects of the groups that the test involves."""

    words = "sign flips"

    def __init__(self, test: PointwiseTest, n_resamples: int, rng: np.random.Generator) -> None:
        signs = Signs(test.n_subjects, n_resamples, rng, one_sided=test.is_one_sided)
        # A bit per sign, twice while they are drawn, and a few maxima per resample.
        super().__init__(test, len(signs), test.n_subjects / 32 + 4)
        self.is_exhaustive = signs.exhaustive
        self._packed = signs.packed()
        design = test.effect.design
        self._n_drawn = self.n_subjects
        # The subject or cluster whose sign each row has, unless each has its own.
        self._owners = None
        if design.has_clusters:
            self._owners = np.arange(self.n_subjects).repeat(design.blocks.sizes)

    def among(self, is_kept: Mask) -> Resamples:
        own = copy.copy(self)
        own._owners, own.n_subjects = np.flatnonzero(is_kept), int(is_kept.sum())
        return own

    def signs(self, batch: slice) -> Floats:
        """(resamples, subjects) of 1 and -1. All rows of a cluster have its sign."""
        signs = unpack(self._packed[batch], self._n_drawn)
        return signs if self._owners is None else signs.take(self._owners, axis=1)


@dataclass(frozen=True, eq=False)
class _Forms:
    """Linear forms in the signs of some `subjects`: (signs ∘ each row of `weights`) @ `matrix`.

    `weights` is (forms, subjects), and `matrix` is (subjects, components × locations).
    """

    subjects: slice
    weights: Floats
    matrix: Floats


@dataclass(frozen=True, eq=False)
class _Residuals:
    """One kind of residual, as in `Terms`. `forms` gives b and any ψ; `totals` is (locations,)."""

    forms: list[_Forms]
    weights: Floats
    totals: Floats

    @property
    def n_forms(self) -> int:
        return sum(len(forms.weights) for forms in self.forms)

    @property
    def n_columns(self) -> int:
        return self.forms[0].matrix.shape[1]


@dataclass(frozen=True, eq=False)
class _Tile:
    kinds: list[_Residuals]

    @property
    def n_locations(self) -> int:
        return len(self.kinds[0].totals)


def _is_small_sample(swept: Swept) -> bool:
    """Whether the full model's residuals span too few dimensions to give an F like the data's."""
    if swept.smallest_group < _SMALL_GROUP:
        return True
    return swept.family.joint.effect.design.is_regression and swept.fewest_dof < _FEW_DOF


def has_enough_to_flip(fit: Fit) -> Mask:
    """Whether the groups that vary at a location have more than one degree of freedom each.

    The residuals of a group of two are a and -a, so half of all flips leave it no variance. If no
    other group has any, F is then huge, and that hides the findings at all other locations.
    """
    design, involved = fit.test.effect.design, fit.test.involved
    squares = design.by_group(np.einsum("jsu,jsu->ju", fit.residuals, fit.residuals), 0)[involved]
    varies = squares > _NO_VARIANCE * squares.sum(axis=0)
    return np.asarray(np.round(design.dof[involved] @ varies) > varies.sum(axis=0))


def _totals(fit: Fit) -> Floats:
    """Σ λ x² at each location, and 1 where there is no test, which makes its resampled F zero."""
    totals = fit.test.variance(fit.residuals)
    return np.where(totals > 0, totals, 1.0)


def _concentration(fit: Fit) -> Floats:
    """n/k, the factor on the weights of a `Terms` where k of n subjects carry the residuals.

    Fitting a mean takes 1/k of their squares, and not 1/n. With slopes, the largest ratio counts.
    """
    test, design = fit.test, fit.test.effect.design
    ratios = (design.sizes / effective_sizes(design, fit.presence.T)).T[test.involved]
    return ratios.max(axis=0) if design.is_regression else ratios


class SignFlips(LinearResampling):
    """For locations that have every subject."""

    resamples: SignVectors
    # Signs that leave no variance leave a large estimate, so that F is rightly huge. No t1 is as
    # low as this share.
    no_variance = -1.0

    def __init__(self, test: PointwiseTest, resamples: SignVectors, swept: Swept) -> None:
        super().__init__(test, resamples, swept)
        self.n_kinds = 2 if _is_small_sample(swept) else 1
        self._allows_for_absence = swept.excess_from_absence >= HARMFUL_EXCESS

    def for_maxima(self) -> Resampling:
        if self.test.effect.design.is_regression and not self._allows_for_absence:
            return ScreenedSignFlips(self)
        return self

    def for_maxima_of_all(self, resamples: Resamples, swept: Swept) -> Resampling | None:
        family = swept.family
        are_pairs = all(test.signed and len(test.sizes) == 2 for test in family.members)
        is_plain = not (self.test.effect.design.is_regression or swept.has_own_subjects)
        # The null model's residuals, and the allowance for imputed values, differ between pairs.
        shares_means = is_plain and self.n_kinds == 1 and not self._allows_for_absence
        if len(family) == 1 or not (are_pairs and shares_means):
            return None
        assert isinstance(resamples, SignVectors)
        return PairwiseSignFlips(family.joint, resamples, swept)

    def _group_means(self, scaled: Floats) -> list[_Forms]:
        """One form per group involved. `scaled` has the residuals over their group's size."""
        design, involved = self.test.effect.design, self.test.involved
        forms, first_sign = [], 0
        for start, size in zip(design.starts[involved], design.sizes[involved], strict=True):
            matrix = as_matrix(scaled[start : start + size])
            forms.append(_Forms(slice(first_sign, first_sign + size), np.ones((1, size)), matrix))
            first_sign += size
        return forms

    def tile(self, fit: AnyFit) -> _Tile:
        fits = [fit] if self.n_kinds == 1 else [fit, fit.under_the_null()]
        return _Tile([self._prepared(of_kind) for of_kind in fits])

    def _prepared(self, fit: Any) -> _Residuals:
        design, residuals, totals = self.test.effect.design, fit.residuals, _totals(fit)
        weights = term_weights(self.test, len(totals))
        if self._allows_for_absence:
            weights *= _concentration(fit)
        if design.is_regression:
            forms = _Forms(slice(None), weights_for_b_and_psi(self.test), as_matrix(residuals))
            return _Residuals([forms], weights, totals)
        residuals /= design.sizes[design.groups, None, None]
        return _Residuals(self._group_means(residuals), weights, totals)

    def batch_size(self, tile: _Tile) -> int:
        first = tile.kinds[0]
        return batch_within_cache(max(first.n_forms * first.n_columns, self.test.sizes.sum() // 8))

    def terms(self, tiles: list[_Tile], batch: slice) -> Iterator[Terms]:
        signs, first = self.resamples.signs(batch), tiles[0].kinds[0]
        # All tiles have the same subjects and weights in their forms, and the first is the widest.
        factors = []
        for forms in first.forms:
            weighted = signs[:, forms.subjects] * forms.weights[:, None]
            factors.append(weighted.reshape(-1, len(forms.matrix)))
        n_rows = first.n_forms * len(signs)
        buffer = np.empty(n_rows * first.n_columns)
        for tile in tiles:
            for kind in tile.kinds:
                values = buffer[: n_rows * kind.n_columns].reshape(n_rows, -1)
                multiply_into(values, factors, [forms.matrix for forms in kind.forms])
                by_form = values.reshape(first.n_forms, len(signs), -1, tile.n_locations)
                yield Terms(by_form, kind.weights, kind.totals[None])


class ScreenedSignFlips(SignFlips):
    """The same maxima in a regression, by way of `screening`.

    Its tiles hold `Screened` residuals, so that it serves `largest` and gives no maps.
    """

    def __init__(self, flips: SignFlips) -> None:
        """`flips` has already decided on the kinds of residual."""
        self.test, self.resamples, self.n_kinds = flips.test, flips.resamples, flips.n_kinds
        self._screen = Screen.of(self.test)

    def _prepared(self, fit: Any) -> Any:
        return self._screen.prepared(fit.residuals, _totals(fit))

    def batch_size(self, tile: Any) -> int:
        n_columns = max(tile.kinds[0].directions.shape[1], 4 * self.test.effect.design.n)
        return batch_within_cache(len(self._screen.basis) * n_columns // 2)

    def largest(self, tiles: list[Any], batch: slice) -> Floats:
        largest, signs = self._no_maxima(batch), self.resamples.signs(batch)
        for kind, of_kind in enumerate(largest):
            screened = [tile.kinds[kind] for tile in tiles]
            self._screen.raise_maxima(screened, signs, self._rule, of_kind)
        return largest


@dataclass(frozen=True, eq=False)
class _PairTile(_Tile):
    """`kinds` has the joint test's residuals, and `totals` is (pairs, locations)."""

    totals: Floats


class PairwiseSignFlips(SignFlips):
    """The maxima over pairs of groups, with each group's resampled means computed only once.

    Its test is the family's joint one, so that it serves `largest` and gives no maps.
    """

    def __init__(self, test: PointwiseTest, resamples: SignVectors, swept: Swept) -> None:
        super().__init__(test, resamples, swept)
        members = swept.family.members
        self._subject_weights = np.array([member.weights for member in members])
        self._pairs = Pairs(
            np.array([np.flatnonzero(member.involved[test.involved]) for member in members]),
            np.vstack([member.contrasts for member in members]),
            np.array([term_weights(member, 1)[:, 0] for member in members]),
            members[0].if_negative,
        )

    def own_fit(self, fit: FamilyFit, member: int) -> Any:
        return fit

    def tile(self, fit: Any) -> _PairTile:
        assert isinstance(fit, SharedFit)
        totals = self._subject_weights @ fit.joint.residuals[:, 0] ** 2
        totals[~fit.is_tested] = _WITHOUT_TEST
        return _PairTile([self._prepared(fit.joint)], totals)

    def largest(self, tiles: list[Any], batch: slice) -> Floats:
        from hdrm._inference.resampling import kernels

        largest = self._no_maxima(batch)
        for tile, terms in zip(tiles, self.terms(tiles, batch), strict=True):
            means = terms.forms.reshape(len(terms.forms), -1, tile.n_locations)
            kernels.largest_f_of_pairs(means, self._pairs, tile.totals, largest[0])
        return largest


class IncompleteSignFlips(SignFlips):
    """Each location has its own weights, so these go into the matrices of the forms."""

    def for_maxima(self) -> Resampling:
        return self

    def _prepared(self, fit: Any) -> _Residuals:
        assert isinstance(fit, IncompleteFit)
        effect, design = self.test.effect, self.test.effect.design
        n_coefficients, n_locations = len(effect.form), fit.shape[-1]
        totals, weights = np.ones(n_locations), np.ones((n_coefficients, n_locations))
        for part in fit.parts:
            totals[part.locations] = _totals(part.fit)

        if design.is_regression:
            matrices = np.zeros((2 * n_coefficients, *fit.shape))
            for part in fit.parts:
                by_form = weights_for_b_and_psi(part.fit.test)[:, :, None, None]
                matrices[:, *part.place] = by_form * part.fit.residuals
            ones = np.ones((1, design.n))
            forms = [_Forms(slice(None), ones, as_matrix(matrix)) for matrix in matrices]
            return _Residuals(forms, weights, totals)

        scaled = np.zeros(fit.shape)
        for part in fit.parts:
            present = part.fit.test.effect.design
            scaled[part.place] = part.fit.residuals / present.sizes[present.groups, None, None]
            weights[:, part.locations] = present.by_group(part.fit.test.weights)[:, None]
        return _Residuals(self._group_means(scaled), weights[effect.involved], totals)
