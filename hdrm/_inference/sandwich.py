"""The traces of `welch` for several contrasts, in a regression or with clusters.

No two subjects need to have the same variance. The symbols and the numbered steps are those of
"Regression and clusters" in the methods page. A subject without a cluster is its own. B is scaled
to a trace of 1, and block-diagonal matrices are given by their entries, as in `Blocks`.

In the shapes below, `residuals` is (tests, rows, k), and `effects` is (tests, contrasts, k): the
coefficients along `Effect.directions`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from hdrm._inference.null_residuals import as_scales, null_lengths, variances_along_effect
from hdrm._inference.traces import Traces
from hdrm._linalg.blocks import Blocks, OffDiagonal, ResidualMaker, take_part
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._utils.arrays import (
    capped_ratio,
    complement,
    ratio_or_zero,
    sum_of_products,
    trace_of_product,
    traces_of_cubes,
    transposed,
)
from hdrm._utils.errors import NoVarianceError
from hdrm._utils.options import Floats

# Up to so many rows, the corrections for having fitted the model are made in full.
MOST_ROWS_CORRECTED = 2000
# If [MDM] misses more than this share of [B], no D gives c zero diagonal blocks.
_MOST_MISSED = 1e-6
# The numbers in one strip of the factors of Γ.
_STRIP_FLOATS = 2**20


def _symmetric(blocks: Blocks, one: Floats, other: Floats) -> OffDiagonal:
    """one·other' + other·one'."""
    one, other = np.broadcast_arrays(one, other)
    return OffDiagonal(blocks, np.concatenate([one, other], -1), np.concatenate([other, one], -1))


def _paired_columns(blocks: Blocks, one: Floats, other: Floats, clusters: slice) -> Floats:
    """Σ one_j ⊗ other_j over the rows of some clusters, as (tests, clusters, pairs of columns)."""
    first = blocks.starts[clusters.start]
    rows = slice(first, first + blocks.sizes[clusters].sum())
    outer = one[..., rows, :, None] * other[..., rows, None, :]
    flat = outer.reshape(*outer.shape[:-2], -1)
    if blocks.is_diagonal:
        return flat
    return np.add.reduceat(flat, blocks.starts[clusters] - first, axis=-2)


@dataclass(frozen=True, eq=False)
class _PairSums:
    """Γ, the sum of c∘H over each pair of clusters."""

    c: OffDiagonal
    h: OffDiagonal

    def dense(self) -> Floats:
        """(tests, clusters, clusters)"""
        blocks = self.c.blocks
        advice = "Test fewer contrasts, or a random subset of the subjects."
        require_gram(blocks.n_rows, "This test", advice, copies=3)
        products = self.h.left @ transposed(self.h.right)
        products *= self.c.left @ transposed(self.c.right)
        sums = blocks.sum_rows(blocks.sum_rows(products, -1), -2)
        np.einsum("bcc->bc", sums)[:] = 0
        return sums

    def traces(self) -> tuple[Floats, Floats]:
        """tr Γ² and tr Γ³. Γ has factors with a column for each pair of those of c and H."""
        c, h, blocks = self.c, self.h, self.c.blocks
        rank = c.left.shape[-1] * h.left.shape[-1]
        if 2 * rank > len(blocks):
            sums = self.dense()
            return sum_of_products(sums, sums), traces_of_cubes(sums)
        require_gram(rank, "This test", "Test fewer contrasts.", copies=5)
        step = max(_STRIP_FLOATS * len(blocks) // (rank * blocks.n_rows), rank)
        ends = [*range(0, len(blocks), step), len(blocks)]
        strips = (
            OffDiagonal(
                Blocks.diagonal(stop - start),
                _paired_columns(blocks, c.left, h.left, slice(start, stop)),
                _paired_columns(blocks, c.right, h.right, slice(start, stop)),
            )
            for start, stop in pairwise(ends)
        )
        return OffDiagonal.traces_of_strips(strips)


@dataclass(frozen=True, eq=False)
class _NullFit:
    """`residuals` is SY, as (tests, rows, k). `scales` is S, as (tests or 1, rows, 1)."""

    maker: ResidualMaker
    scales: Floats
    residuals: Floats


class Sandwich:
    """One effect, to be tested on any residuals. `is_corrected` is for steps 2 and 3 in full."""

    def __init__(self, effect: Effect, is_corrected: bool | None = None) -> None:
        self._effect, self._design = effect, effect.design
        self._blocks, self._maker = self._design.blocks, self._design.residual_maker
        if is_corrected is None:
            is_corrected = self._design.n <= MOST_ROWS_CORRECTED
        self._is_corrected = is_corrected
        self._trace = float(effect.form.trace())
        self._loadings = effect.loadings / self._trace**0.5
        self._own = self._blocks.of(self._loadings, self._loadings)
        # Step 1.
        self._robust_weights = effect.robust_weights / self._trace

    @cached_property
    def _unbiased_weights(self) -> Floats:
        """Step 2: D."""
        if not self._is_corrected:
            return self._robust_weights
        weights, missed = self._maker.matching(self._own)
        if missed > _MOST_MISSED:
            units = "clusters" if self._design.has_clusters else "subjects"
            raise NoVarianceError(
                f"{len(self._blocks):,} {units} are too few for these groups and covariates: their "
                "variances cannot be told apart. Leave out a covariate or merge its rarest levels, "
                "or test a single contrast within subjects, such as the average or a trend."
            )
        return weights

    @cached_property
    def _c(self) -> OffDiagonal:
        """Step 2. Off the diagonal blocks, B - MDM is B + QY' + YQ', and B is QQ'B."""
        if not self._is_corrected:
            return OffDiagonal(self._blocks, self._loadings, self._loadings)
        basis = self._maker.basis
        of_b = self._loadings @ (self._loadings.T @ basis)
        return _symmetric(
            self._blocks, basis, self._maker.partner(self._unbiased_weights) + of_b / 2
        )

    @cached_property
    def _null_basis(self) -> Floats:
        """An orthonormal basis of Z0, as (rows, rank)."""
        basis = self._maker.basis
        return basis @ complement(basis.T @ self._loadings)

    def _fit_with(self, values: Floats, variances: Floats | None) -> _NullFit:
        """Fit Z0 to `values`, weighting each group by its entry of `variances`, (tests, groups)."""
        if variances is None:
            maker = ResidualMaker(self._blocks, self._null_basis)
            return _NullFit(maker, np.ones((1, self._design.n, 1)), maker.apply(values))
        scales = as_scales(variances)[:, self._design.groups, None]
        maker = ResidualMaker(self._blocks, np.linalg.qr(self._null_basis / scales)[0])
        return _NullFit(maker, scales, maker.apply(values / scales) * scales)

    def _null_fit(self, residuals: Floats, effects: Floats) -> _NullFit:
        """Step 3, with the scales of "Null residuals". What X has in Z0 would only be removed."""
        effect, design = self._effect, self._design
        values = residuals + effect.fitted_by_effects @ effects
        if design.n_groups == 1:
            return self._fit_with(values, None)

        def lengths_with(variances: Floats) -> Floats:
            fit = self._fit_with(values, variances)
            return null_lengths(self._blocks.of(fit.residuals, fit.residuals), fit.maker.own)

        norms, cross = self._blocks.of(residuals, residuals), residuals @ transposed(effects)
        variances = variances_along_effect(effect, effect.involved, norms, cross, lengths_with)
        return self._fit_with(values, variances)

    def _pair_sums(self, fit: _NullFit) -> _PairSums:
        """Step 3. Off the diagonal blocks, H is (SY)(SY)' and what -M0 D0 M0 adds."""
        blocks, maker, left = self._blocks, fit.maker, fit.residuals
        if not (self._is_corrected and maker.basis.size):
            return _PairSums(self._c, OffDiagonal(blocks, left, left))
        unscaled = left / fit.scales
        weights, _ = maker.matching(blocks.of(unscaled, unscaled))
        added = _symmetric(blocks, maker.basis * fit.scales, maker.partner(weights) * fit.scales)
        factors = (np.concatenate([left, part], -1) for part in (added.left, added.right))
        return _PairSums(self._c, OffDiagonal(blocks, *factors))

    def _share_left(self, fit: _NullFit) -> Floats:
        """Step 3: L, as (tests or 1,)."""
        blocks = self._blocks
        totals = blocks.sum_entries(self._own * blocks.identity)
        is_involved = take_part(totals)
        kept = blocks.sum_entries(self._own * fit.maker.own)[..., is_involved]
        r, m = (kept / totals[is_involved]).sum(axis=-1), np.count_nonzero(is_involved)
        return np.atleast_1d((r * (r + 1) - 2 * m) / (m * (m - 1)) * (m / r) ** 2).clip(0.5, 1)

    def _shapes(self, residuals: Floats, effects: Floats, rank: int) -> tuple[Floats, Floats]:
        """Step 3: κ and κ3, each (tests,), for `rank` contrasts within subjects."""
        if rank == 1:
            return np.ones(len(residuals)), np.ones(len(residuals))
        blocks, c, fit = self._blocks, self._c, self._null_fit(residuals, effects)
        # In units of the null residuals, a large effect cannot take the cubes out of range.
        sizes = np.sqrt(sum_of_products(fit.residuals, fit.residuals))[:, None, None]
        fit = _NullFit(fit.maker, fit.scales, ratio_or_zero(fit.residuals, sizes))
        square, cube = self._pair_sums(fit).traces()
        own = blocks.of(fit.residuals, fit.residuals)
        square_on_line, cube_on_line = OffDiagonal(
            blocks, c.left, blocks.times(own, c.right)
        ).traces()
        share = self._share_left(fit)
        kappa = np.maximum(capped_ratio(square, share * square_on_line), 1 / rank)
        return kappa, capped_ratio(cube, share**1.5 * cube_on_line)

    def _covariance(self, products: Floats, own: Floats, kappa: Floats) -> Floats:
        """Step 4: Ω, as (tests, entries), from [MXX'M] in `products` and W in `own`."""
        blocks, design, maker = self._blocks, self._design, self._maker
        by_row = products[:, blocks.identity > 0]
        variances = design.variances(design.by_group(by_row))[:, design.groups[blocks.row_of_entry]]

        dimensions = blocks.sum_entries(maker.not_fitted * blocks.identity)
        by_chance = kappa * (dimensions @ (dimensions + 1))
        deviations = ratio_or_zero(own, variances) - maker.not_fitted * (variances > 0)
        observed = np.einsum("be,be->b", deviations, deviations)
        weight = (1 - kappa) * np.sqrt(1 - capped_ratio(by_chance, observed))

        by_groups = variances * blocks.identity
        by_groups *= ratio_or_zero(own @ self._own, by_groups @ self._own)[:, None]
        return by_groups + weight[:, None] * (own - by_groups)

    def _powers(self, covariance: Floats) -> tuple[Floats, Floats]:
        """tr (BΩ)² and tr (BΩ)³, for the Ω in `covariance`."""
        of_contrasts = self._loadings.T @ self._blocks.times(covariance, self._loadings)
        square = trace_of_product(of_contrasts, of_contrasts)
        return square, trace_of_product(of_contrasts @ of_contrasts, of_contrasts)

    def traces(self, residuals: Floats, effects: Floats, dof_shares: Floats, rank: int) -> Traces:
        """Step 5. `dof_shares` is (tests or 1, groups), as in `FittedModel.dof_shares`."""
        blocks, design = self._blocks, self._design
        kappa, kappa3 = self._shapes(residuals, effects, rank)

        # In this unit tr BW, which is also tr BΩ, is 1.
        products = blocks.of(residuals, residuals)
        unit = products @ self._robust_weights
        products = ratio_or_zero(products, unit[:, None])
        own = blocks.congruent(self._maker.adjustment, products)
        covariance = self._covariance(products, own, kappa)
        weights = self._unbiased_weights + kappa[:, None] * (
            self._robust_weights - self._unbiased_weights
        )

        t1 = np.einsum("be,be->b", weights, products)
        # Beside a subject of high leverage, E1 can give a negative t1. That of E2 is 1, and the
        # noise stays that of E, which leaves such a test few degrees of freedom.
        t1 = np.where(t1 > 0, t1, 1.0)
        noisy = covariance / np.sqrt(dof_shares[:, design.groups[blocks.row_of_entry]])
        noise = kappa * self._maker.square_trace(weights, noisy)
        # Beside a leverage near 1, D is so huge that rounding can take this sum below zero.
        noise = np.where(noise > 0, noise, np.nan)

        square, cube = self._powers(covariance)
        if design.has_clusters:
            # Ω is near independence, but a cluster's curves may correlate in any way, as with
            # random slopes. So W tells how the contrasts correlate, and e follows t2.
            of_model = square
            square, cube = self._powers(own)
            noise *= ratio_or_zero(square, of_model)
        t2 = kappa * square
        t3 = np.maximum(kappa3 * cube, t2**2)
        return Traces(unit * self._trace, t1, t2, t3, noise, square, cube)

    def flip_matrix(self, residuals: Floats, effects: Floats) -> tuple[Floats, float]:
        """For one test: Γ/√L, whose signs are flipped, and the observed Σ Γ."""
        fit = self._null_fit(residuals, effects)
        sums = self._pair_sums(fit).dense()[0] * self._trace
        return sums / self._share_left(fit) ** 0.5, float(sums.sum())
