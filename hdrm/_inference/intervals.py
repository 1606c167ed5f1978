"""Single contrasts, many at a time: their standard errors and Welch's degrees of freedom.

Each is a contrast between subjects, a row of `whole`, times one within them, a row of `sub`.
`whole` is over the adjusted means, or over a covariate's `slopes` where those are given.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._contrasts.general import blocks_by_group
from hdrm._contrasts.linear_hypothesis import LinearHypothesis, Sub, distinct_maps, of_group
from hdrm._contrasts.operators import Kronecker, Matrix, Operator, kron
from hdrm._contrasts.parts import Part, reported
from hdrm._inference.null_mean import ResidualSums, Weights, denominator_dof, estimate_null_mean
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.passes import projected_rows, squared_residuals
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import dof_shares
from hdrm._model.ranks import Ranks
from hdrm._utils.errors import HDRMError
from hdrm._utils.memory import require_memory
from hdrm._utils.options import Floats


@dataclass(frozen=True, eq=False)
class Errors:
    """Standard errors in the design's working unit, and their degrees of freedom.

    Where there is no variance beyond rounding, `se` is 0 and `df` is NaN. Both are NaN for a
    contrast that draws on a group of one.
    """

    se: Floats
    df: Floats


@dataclass(frozen=True, eq=False)
class ContrastErrors(Errors):
    """`subject_variance` is Σ h_i² v_i, the variance that one subject per group would leave."""

    subject_variance: Floats


def half_widths(errors: Errors, alpha: float) -> Floats:
    """Of the t intervals at the level 1 - `alpha`."""
    return np.where(errors.se == 0, 0.0, -special.stdtrit(errors.df, alpha / 2) * errors.se)


def _over_all_coefficients(design: DesignMatrix, whole: Floats, slopes: slice | None) -> Floats:
    contrasts = np.zeros((len(whole), design.n_groups + design.n_slopes))
    contrasts[:, slopes or slice(0, design.n_groups)] = whole
    return contrasts


def _require_room(design: DesignMatrix, n_between: int, n_within: int) -> None:
    by_contrast = 12 * n_within
    if design.n_slopes:
        by_contrast += 3 * design.n * design.n_slopes + design.n_groups**2
    require_memory(
        n_between * by_contrast + 3 * design.n_groups * n_within,
        f"Estimating {n_between * n_within:,} contrasts",
        "State a hypothesis with fewer rows, such as a window or a trend.",
    )


def contrast_errors(
    model: FittedModel, whole: Floats, slopes: slice | None, sub: Sub, cov_equal: bool
) -> ContrastErrors:
    """Arrays of (rows of `whole`, rows of `sub`). Without `cov_equal` the errors are HC2."""
    data, design, gaps = model.data, model.design, model.gaps
    _require_room(design, len(whole), of_group(sub, 0).width)
    contrasts = _over_all_coefficients(design, whole, slopes)
    weights = Weights.of_contrasts(design, contrasts)
    squares, weighted = squared_residuals(data, sub, None if cov_equal else weights.by_subject)
    mean_counts = None if gaps is None else gaps.mean_counts_of_rows(sub)
    mean = estimate_null_mean(weights, ResidualSums(squares.T, mean_counts, weighted), cov_equal)

    # Q is N times a squared estimate, so t1/N is the estimate's variance.
    variance = mean.t1 * mean.unit / design.n
    inflation = 1.0 if gaps is None else gaps.inflation(design, contrasts[:, None])[:, None]
    floor = np.max([data.noise_by_row(operator) for operator in distinct_maps(sub)], axis=0)
    varies = mean.from_groups * mean.unit > weights.totals.sum(axis=1, keepdims=True) * floor
    se = np.sqrt(variance * inflation * varies)
    noise = np.where(varies & (mean.noise > 0), mean.noise, np.nan)
    df = denominator_dof(1.0, mean.from_groups**2, noise)
    if not cov_equal:
        draws_on = weights.totals > 1e-26 * weights.totals.max()
        has_group_of_one = draws_on[:, design.sizes < 2].any(axis=1)
        se[has_group_of_one] = df[has_group_of_one] = np.nan

    if slopes is None:
        subject_variance = whole**2 @ mean.variances.T * mean.unit
    else:
        subject_variance = design.n * variance
    return ContrastErrors(se, df, inflation * subject_variance)


def _projected(influence: Floats, sub: Sub) -> Floats:
    """From that of `Ranks.influence` to (groups, subjects, rows of sub)."""
    return np.array([of_group(sub, i).apply(influence[:, i]) for i in range(influence.shape[1])])


def inflation_by_ranking(model: FittedModel, ranks: Ranks, whole: Floats, sub: Sub) -> float:
    """The variance of some contrasts with the error of ranking, over that which a test takes.

    Estimating that error adds variance even where the distributions are equal, in two ways that
    are taken off: by chance, and because each subject is ranked against its own values too.
    """
    design = model.design
    weights = design.weights(_over_all_coefficients(design, whole, None))
    # (contrasts, subjects, rows of sub)
    as_tested = weights[:, :, None] * projected_rows(model.data, sub)
    in_full = as_tested - np.tensordot(whole, _projected(ranks.influence(design), sub), 1)
    noise = np.tensordot(whole, _projected(ranks.noise_in_influence(design), sub), 1)
    # Doubled, since one split of the subjects measures it only roughly.
    by_chance = 2 * np.vdot(noise, noise)
    # Only a subject's own values make the noise correlate with what is tested. They add the same
    # cross term to the square of `in_full`.
    by_own_values = -2 * np.vdot(as_tested, noise)
    variance = np.vdot(in_full, in_full) - by_chance - by_own_values
    return float(variance / np.vdot(as_tested, as_tested))


def _rank_errors(model: FittedModel, ranks: Ranks, whole: Floats, sub: Sub) -> Errors:
    """Relative effects are measured against a distribution that is itself estimated.

    A test can ignore that, since it cancels under the null hypothesis. An interval cannot.
    """
    design, gaps = model.design, model.gaps
    residuals = projected_rows(model.data, sub)
    through_ranks = _projected(ranks.influence(design), sub)
    contrasts = _over_all_coefficients(design, whole, None)
    dof_share = 1.0 if gaps is None else dof_shares(design, gaps.mean_counts_of_rows(sub))

    se, df = np.empty((2, len(whole), residuals.shape[1]))
    for i, weights in enumerate(design.weights(contrasts)):
        if gaps is not None:
            weights = weights * gaps.inflation(design, contrasts[i, None]) ** 0.5
        by_subject = weights[:, None] * residuals - np.tensordot(whole[i], through_ranks, 1)
        # (rows of sub, groups): each group's part of the HC2 variance.
        by_group = design.by_group(by_subject**2 / design.hc2_divisors[:, None], 0).T
        variance = by_group.sum(axis=1)
        varies = variance > 1e-28
        noise = design.variances(by_group**2 / dof_share).sum(axis=1)
        se[i] = np.sqrt(variance * varies)
        df[i] = denominator_dof(1.0, variance**2, np.where(varies, noise, np.nan))
    return Errors(se, df)


def _reported_errors(
    model: FittedModel, whole: Floats, slopes: slice | None, sub: Sub, cov_equal: bool
) -> Errors:
    if model.ranks is not None and slopes is None:
        return _rank_errors(model, model.ranks, whole, sub)
    return contrast_errors(model, whole, slopes, sub, cov_equal)


def _row_by_row(model: FittedModel, rows: Operator, cov_equal: bool) -> Errors:
    """Where groups share variances or slopes, a row must be a between times a within contrast."""
    se, df = np.empty((2, rows.width))
    for i in range(rows.width):
        row = rows.adjoint(np.eye(1, rows.width, i)).reshape(model.layout.n_groups, -1)
        # As a matrix of groups by measurements, such a row has rank one.
        left, singular, right = np.linalg.svd(row, full_matrices=False)
        if (singular[1:] > 1e-9 * singular[0]).any():
            raise HDRMError(
                f"Row {i} of H applies different contrasts to different groups. With covariates "
                "or cov_equal=True it has no interval; use Hypothesis(whole=..., sub=...)."
            )
        whole, sub = left[:, :1].T * singular[0], Matrix(right[:1])
        errors = _reported_errors(model, whole, None, sub, cov_equal)
        se[i], df[i] = errors.se.item(), errors.df.item()
    return Errors(se, df)


def reported_parts(hypothesis: LinearHypothesis) -> list[Part]:
    return [reported(part) for part in hypothesis.parts]


def reported_rows(hypothesis: LinearHypothesis) -> Operator:
    """The rows of `conf_int`, over all means."""
    return Kronecker(tuple(part.rows for part in reported_parts(hypothesis)))


def row_errors(model: FittedModel, hypothesis: LinearHypothesis, cov_equal: bool) -> Errors:
    """Flat arrays with an entry for each reported row of a hypothesis."""
    rows, n_between = [part.rows for part in reported_parts(hypothesis)], hypothesis.n_between
    sub: Sub
    if n_between is not None:
        whole, sub = kron(rows[:n_between]).matrix(), kron(rows[n_between:])
    elif cov_equal or model.design.n_slopes:
        return _row_by_row(model, rows[0], cov_equal)
    else:
        # A general matrix maps each group on its own, and adds the results up.
        whole, sub = np.ones((1, model.layout.n_groups)), blocks_by_group(rows[0], model.layout)
    errors = _reported_errors(model, whole, hypothesis.slopes, sub, cov_equal)
    return Errors(errors.se.ravel(), errors.df.ravel())


def mean_errors(model: FittedModel, whole: Floats, sub: Sub) -> Errors:
    """Of averages of the groups' means, as (rows of `whole`, rows of `sub`)."""
    return _reported_errors(model, whole, None, sub, cov_equal=False)
