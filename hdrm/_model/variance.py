"""The variance of contrasts: t1, which is the null mean of Q, and the noise of its estimate.

Welch's degrees of freedom come from these two, in tests and in intervals alike. The symbols are
those of "The linear model" and "Welch" in the methods page. In the shapes below, *effects* are
hypotheses between subjects, and *rows* are those within subjects that each is combined with.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._contrasts.contrast_set import Sub, distinct_maps, of_group, weights_by_row
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Coupling, Effect
from hdrm._linalg.passes import squared_residuals
from hdrm._model.fitted import FittedModel
from hdrm._utils.arrays import require_memory
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.options import Floats, Ints, Mask

# A subject may dominate a test from this share of t1 on, and from this F against its group.
DOMINANT_SHARE, _DOMINANT_F = 0.25, 10
ONE_CLUSTER = (
    "A single cluster determines a part of the estimate, so its variance between clusters is "
    "unknown. That happens if a group, or a level of a covariate, has only one cluster. With the "
    "clusters themselves as a covariate, only what varies inside them has a standard error."
)


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """What `welch` needs of the residuals r_j, in each of some rows.

    Attributes
    ----------
    squares : (rows, groups)
        Σ ‖r_j‖² over each group.
    dof_shares : (rows or 1, groups)
        As in `FittedModel.dof_shares`.
    weighted : (effects, rows), or None outside a regression
        Σ λ_j ‖r_j‖², with `Weights.by_subject`.
    """

    squares: Floats
    dof_shares: Floats
    weighted: Floats | None = None

    def of_rows(self, rows: slice) -> ResidualSums:
        dof_shares = np.broadcast_to(self.dof_shares, self.squares.shape)[rows]
        weighted = None if self.weighted is None else self.weighted[:, rows]
        return ResidualSums(self.squares[rows], dof_shares, weighted)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights λ of the squared residuals in t1, for each of some effects.

    Attributes
    ----------
    involved : (groups,)
        The groups that any effect draws on.
    totals : (effects, groups)
        B's diagonal summed by group, so that t1 has the mean Σ totals_i v_i.
    blocks : (effects, groups), or (effects, groups, groups) in a regression
        [E∘E]_ir. For groups alone it is zero for i ≠ r, and only the diagonal is kept.
    by_subject : (effects, entries), or None outside a regression
        λ, as `DesignMatrix.robust_weights` gives it. For groups alone it is totals_i/ν_i, so that
        the groups' sums give t1.
    """

    design: DesignMatrix
    involved: Mask
    totals: Floats
    blocks: Floats
    by_subject: Floats | None = None

    @classmethod
    def _of_groups(cls, design: DesignMatrix, involved: Mask, totals: Floats) -> Weights:
        # E is totals_i/ν_i times a group's centring matrix, whose squares add up to ν_i.
        return cls(design, involved, totals, design.variances(totals**2))

    @classmethod
    def of_effect(cls, effect: Effect) -> Weights:
        design = effect.design
        totals = design.by_group(effect.diagonal)[None]
        if not design.is_regression:
            return cls._of_groups(design, effect.involved, totals)
        weights = effect.robust_weights
        return cls(
            design, effect.involved, totals, design.block_squares(weights)[None], weights[None]
        )

    @classmethod
    def of_contrasts(cls, design: DesignMatrix, contrasts: Floats) -> Weights:
        """For single contrasts of the coefficients, (effects, coefficients), in univariate rows.

        This needs no `Effect` for each, and so serves for thousands of them.
        """
        if not design.is_regression:
            totals = design.n * contrasts**2 / design.sizes
            return cls._of_groups(design, totals.sum(axis=0) > 0, totals)
        loadings = design.weights(contrasts) * design.n**0.5
        weights = np.array([design.robust_weights(row[:, None]) for row in loadings])
        blocks = np.array([design.block_squares(row) for row in weights])
        return cls(design, design.sizes > 0, design.by_group(loadings**2), blocks, weights)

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
        v_i/√h_i, which stand for them in the noise: missing values cost degrees of freedom.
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
    """`kappa` is (rows, groups, groups), or (rows, 1, 1) with `cov_equal`; None if k is 1."""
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
    noisy = variances / np.sqrt(sums.dof_shares)
    t1 = from_groups if sums.weighted is None else sums.weighted / unit
    return NullMean(unit, variances, noisy, from_groups, t1, weights.quadratic(noisy, kappa))


def denominator_dof(df_num: Floats | float, t2: Floats, noise: Floats) -> Floats:
    """f t2/e. For one contrast f is 1 and t2 is t1², which is Satterthwaite's formula."""
    return df_num * t2 / noise


@dataclass(frozen=True, eq=False)
class Errors:
    """Standard errors in the design's working unit, and their degrees of freedom.

    Where there is no variance beyond rounding, `se` is 0 and `df` is NaN. Both are NaN for a
    contrast that draws on a group of one, or on what a single cluster determines.
    """

    se: Floats
    df: Floats


@dataclass(frozen=True, eq=False)
class ContrastErrors(Errors):
    """`subject_variance` is Σ h_i² v_i, the variance that one subject per group would leave."""

    subject_variance: Floats


def _require_room(design: DesignMatrix, n_between: int, n_within: int) -> None:
    by_contrast = 12 * n_within
    if design.is_regression:
        by_contrast += 4 * len(design.blocks.identity) + design.n_groups**2
    require_memory(
        n_between * by_contrast + 3 * design.n_groups * n_within,
        f"Estimating {n_between * n_within:,} contrasts",
        "State a hypothesis with fewer rows, such as a window or a trend.",
    )


def contrast_errors(
    model: FittedModel, contrasts: Floats, sub: Sub, cov_equal: bool
) -> ContrastErrors:
    """Of single contrasts, as (`contrasts`, rows of `sub`). Without `cov_equal` they are robust.

    `contrasts` is (contrasts, coefficients).
    """
    data, design = model.data, model.design
    _require_room(design, len(contrasts), of_group(sub, 0).width)
    weights = Weights.of_contrasts(design, contrasts)
    squares, weighted = squared_residuals(data, sub, None if cov_equal else weights.by_subject)
    dof_shares = model.dof_shares(*weights_by_row(sub))
    mean = estimate_null_mean(weights, ResidualSums(squares.T, dof_shares, weighted), cov_equal)

    # Q is N times a squared estimate, so t1/N is the estimate's variance.
    variance = mean.t1 * mean.unit / design.n
    inflation = model.inflation(contrasts[:, None])[:, None]
    tolerance = np.max([data.noise_by_row(operator) for operator in distinct_maps(sub)], axis=0)
    varies = mean.from_groups * mean.unit > weights.totals.sum(axis=1, keepdims=True) * tolerance
    se = np.sqrt(variance * inflation * varies)
    noise = np.where(varies & (mean.noise > 0), mean.noise, np.nan)
    df = denominator_dof(1.0, mean.from_groups**2, noise)
    if not cov_equal:
        draws_on = weights.totals > 1e-26 * weights.totals.max()
        is_unknown = draws_on[:, design.sizes < 2].any(axis=1)
        if design.has_clusters:
            is_unknown |= [
                not design.has_variance(row[:, None]) for row in design.weights(contrasts)
            ]
        se[is_unknown] = df[is_unknown] = np.nan

    if design.has_clusters or not contrasts[:, : design.n_means].any():
        subject_variance = len(design.blocks) * variance
    else:
        subject_variance = contrasts[:, : design.n_groups] ** 2 @ mean.variances.T * mean.unit
    return ContrastErrors(se, df, inflation * subject_variance)


def subject_shares(norms: Floats, coupling: Coupling, pooled: bool) -> Floats:
    """(..., subjects): each one's share of t1, from its squared distance to its group's mean."""
    sizes = coupling.sizes
    if pooled:
        weights = np.ones(len(sizes))
    else:
        weights = coupling.weights.diagonal() / np.maximum(sizes - 1, 1)
    contributions = norms * weights.repeat(sizes)
    totals = contributions.sum(axis=-1, keepdims=True)
    return contributions / np.where(totals > 0, totals, np.inf)


def most_influential(norms: Floats, effect: Effect, pooled: bool) -> tuple[Ints, Floats, Floats]:
    """In each test, the subject with the largest share of t1, that share, and an F.

    `norms` is (tests, subjects), and `effect` is that of `Effect.of_units`. F sets the subject
    against the rest of its group, on 1 and n - 2 degrees of freedom for each direction. It is 0
    unless the subject may dominate the test.
    """
    design = effect.design
    shares = subject_shares(norms, effect.coupling, pooled)
    subjects, shares = shares.argmax(axis=1), shares.max(axis=1)
    if (shares < DOMINANT_SHARE).all():
        return subjects, shares, np.zeros(len(norms))
    tests, groups = np.arange(len(norms)), design.groups[subjects]
    sizes = design.sizes[groups]
    # The group's sum of squares, split into what leaves with the subject and what stays. The least
    # that stays is for the others being all alike, where the difference is rounding error.
    removed = norms[tests, subjects] * sizes / np.maximum(sizes - 1, 1)
    remaining = np.maximum(design.by_group(norms)[tests, groups] - removed, 1e-16 * removed)
    fvalues = removed / np.where(remaining > 0, remaining, np.inf) * (sizes - 2)
    return subjects, shares, fvalues * ((shares >= DOMINANT_SHARE) & (fvalues >= _DOMINANT_F))


def outlier_pvalues(norms: Floats, effect: Effect, pooled: bool, n_contrasts: int) -> Floats:
    """Those of `most_influential`, if the contrasts were independent, which gives the least."""
    subjects, _, fvalues = most_influential(norms, effect, pooled)
    pvalues, is_large = np.ones(len(norms)), fvalues > 0
    dof = effect.design.sizes[effect.design.groups[subjects[is_large]]] - 2
    pvalues[is_large] = special.fdtrc(n_contrasts, n_contrasts * dof, fvalues[is_large])
    return pvalues


def without_interval(what: str) -> Diagnostic:
    """The warning that some of `what`, such as "means", have no standard error."""
    return data_warning("not_tested", f"Some {what} have no interval. {ONE_CLUSTER}")
