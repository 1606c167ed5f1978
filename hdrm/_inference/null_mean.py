"""t1, the estimated mean of Q under the null hypothesis, and the noise of that estimate.

Welch's degrees of freedom come from these two, in tests and in intervals alike. The symbols are
those of "The linear model" and "Welch" in the methods page. In the shapes below, *effects* are
hypotheses between subjects, and *rows* are those within subjects that each is combined with.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.effect import Effect
from hdrm._model.missing.mcar import dof_shares
from hdrm._utils.options import Floats, Mask


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """What `welch` needs of the residuals r_j, in each of some rows.

    Attributes
    ----------
    squares : (rows, groups)
        Σ ‖r_j‖² over each group.
    mean_counts : (rows, groups), or None without gaps
        n̄_i, the number of subjects that a group has at the row's measurements.
    weighted : (effects, rows), or None without covariates
        Σ λ_j ‖r_j‖², with `Weights.by_subject`.
    """

    squares: Floats
    mean_counts: Floats | None = None
    weighted: Floats | None = None

    def of_rows(self, rows: slice) -> ResidualSums:
        mean_counts = None if self.mean_counts is None else self.mean_counts[rows]
        weighted = None if self.weighted is None else self.weighted[:, rows]
        return ResidualSums(self.squares[rows], mean_counts, weighted)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights λ of the squared residuals in t1, for each of some effects.

    Attributes
    ----------
    involved : (groups,)
        The groups that any effect draws on.
    totals : (effects, groups)
        B's diagonal summed by group, so that t1 has the mean Σ totals_i v_i.
    blocks : (effects, groups), or (effects, groups, groups) with covariates
        [E∘E]_ir. Without covariates it is zero for i ≠ r, and only the diagonal is kept.
    by_subject : (effects, subjects), or None without covariates
        λ itself. Without covariates it is totals_i/ν_i, so that the groups' sums give t1.
    """

    design: DesignMatrix
    involved: Mask
    totals: Floats
    blocks: Floats
    by_subject: Floats | None = None

    @classmethod
    def _without_covariates(cls, design: DesignMatrix, involved: Mask, totals: Floats) -> Weights:
        # E is totals_i/ν_i times a group's centring matrix, whose squares add up to ν_i.
        return cls(design, involved, totals, design.variances(totals**2))

    @classmethod
    def of_effect(cls, effect: Effect, is_univariate: bool) -> Weights:
        """For one effect. It gets the HC2 weights if each subject comes down to one number."""
        design = effect.design
        totals = design.by_group(effect.diagonal)[None]
        if not design.n_slopes:
            return cls._without_covariates(design, effect.involved, totals)
        weights = effect.residual_weights(by_subject=is_univariate)
        blocks = design.block_squares(weights)[None]
        return cls(design, effect.involved, totals, blocks, weights[None])

    @classmethod
    def of_contrasts(cls, design: DesignMatrix, contrasts: Floats) -> Weights:
        """For single contrasts of the coefficients, (effects, coefficients), on a line.

        This needs no `Effect` for each, and so serves for thousands of them.
        """
        if not design.n_slopes:
            totals = design.n * contrasts**2 / design.sizes
            return cls._without_covariates(design, totals.sum(axis=0) > 0, totals)
        diagonals = design.n * design.weights(contrasts) ** 2
        weights = diagonals / design.hc2_divisors
        blocks = np.array([design.block_squares(row) for row in weights])
        return cls(design, design.sizes > 0, design.by_group(diagonals), blocks, weights)

    @property
    def own_blocks(self) -> Floats:
        """[E∘E]_ii, as (effects, groups)."""
        return self.blocks if self.blocks.ndim == 2 else np.einsum("eii->ei", self.blocks)

    def quadratic(self, variances: Floats, kappa: Floats | None) -> Floats:
        """Σ [E∘E]_ir κ_ir v_i v_r, as (effects, rows). `kappa` is None where all κ are 1."""
        if self.blocks.ndim == 2:
            own_kappa = 1 if kappa is None else np.einsum("bii->bi", kappa)
            return self.blocks @ (own_kappa * variances**2).T
        return np.array([sum_over_pairs(block, variances, kappa) for block in self.blocks])


def sum_over_pairs(blocks: Floats, variances: Floats, kappa: Floats | None) -> Floats:
    """Σ blocks_ir κ_ir v_i v_r for each row of `variances`. None stands for all κ being 1."""
    if kappa is None:
        return ((variances @ blocks) * variances).sum(axis=1)
    return np.einsum("bi,bir,br->b", variances, kappa * blocks, variances)


@dataclass(frozen=True, eq=False)
class NullMean:
    """t1 with its noise, in a unit for each row that keeps their cubes within range.

    Attributes
    ----------
    unit : (rows,)
        A variance that everything below is measured in.
    variances : (rows, groups)
        v_i; zero for a group that takes no part.
    noisy_variances : (rows, groups)
        v_i/√h_i, which stand for them in the noise, since gaps leave fewer degrees of freedom.
    from_groups : (effects, rows)
        Σ totals_i v_i, which is tr B̃.
    t1 : (effects, rows)
        Σ λ_j ‖r_j‖², which is the same without covariates.
    noise : (effects, rows)
        e, half the variance of `from_groups` for normal data.
    """

    unit: Floats
    variances: Floats
    noisy_variances: Floats
    from_groups: Floats
    t1: Floats
    noise: Floats


def estimate_null_mean(
    weights: Weights, sums: ResidualSums, cov_equal: bool, kappa: Floats | None = None
) -> NullMean:
    """`kappa` is (rows, groups, groups), or (rows, 1, 1) with `cov_equal`; None on a line."""
    design = weights.design
    if cov_equal:
        pooled = sums.squares.sum(axis=1, keepdims=True) / design.dof.sum()
        variances = pooled * weights.involved
    else:
        variances = design.variances(sums.squares) * weights.involved
    unit = np.maximum(variances.max(axis=1) * weights.totals.max(), 1e-300)
    variances /= unit[:, None]
    from_groups = weights.totals @ variances.T

    if cov_equal:
        pooled_kappa = 1 if kappa is None else kappa[:, 0, 0]
        noise = pooled_kappa * from_groups**2 / design.dof.sum()
        return NullMean(unit, variances, variances, from_groups, from_groups, noise)
    noisy = variances
    if sums.mean_counts is not None:
        noisy = variances / np.sqrt(dof_shares(design, sums.mean_counts))
    t1 = from_groups if sums.weighted is None else sums.weighted / unit
    return NullMean(unit, variances, noisy, from_groups, t1, weights.quadratic(noisy, kappa))


def denominator_dof(df_num: Floats | float, t2: Floats, noise: Floats) -> Floats:
    """f t2/e. For one contrast f is 1 and t2 is t1², which is Satterthwaite's formula."""
    return df_num * t2 / noise
