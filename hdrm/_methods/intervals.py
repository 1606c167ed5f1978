"""Single contrasts, many at a time: estimates, standard errors and Welch's degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.general import blocks_by_group
from hdrm._hypothesis.operators import Matrix, Operator, kron
from hdrm._hypothesis.parts import Part, reported
from hdrm._hypothesis.resolved import Resolved, Sub, of_group
from hdrm._products.coupling import require_group_pairs
from hdrm._products.gaps import Gaps, dof_shares
from hdrm._products.passes import projected_rows, squared_residuals
from hdrm._products.ranks import Ranks
from hdrm._products.sample import Sample


@dataclass(frozen=True, eq=False)
class Errors:
    """Arrays of between contrasts by within contrasts, in the design's working unit.

    `spread` is Σ h_i² v_i, the variance that one subject per group would leave. Where there is
    no variance beyond rounding, `se` is 0 and `df` is NaN.
    """

    se: Floats
    df: Floats
    spread: Floats


def half_widths(se: Floats, df: Floats, alpha: float) -> Floats:
    return np.where(se == 0, 0.0, -special.stdtrit(df, alpha / 2) * se)


def _pad(sample: Sample, whole: Floats, slopes: slice | None) -> Floats:
    """Contrasts of the means, or of some slopes, as contrasts of all coefficients."""
    model = sample.store.data.model
    padded = np.zeros((len(whole), model.n_groups + model.n_slopes))
    padded[:, slopes or slice(0, model.n_groups)] = whole
    return padded


def _counts_by_row(gaps: Gaps, sub: Sub) -> Floats:
    """Each group's number of subjects at the measurements of each row."""
    pairs = [
        of_group(sub, i).apply_squared(np.array([own, np.ones(len(own))]))
        for i, own in enumerate(gaps.counts)
    ]
    return np.array(
        [
            np.divide(total, weight, out=np.full(len(total), own.max()), where=weight > 0)
            for (total, weight), own in zip(pairs, gaps.counts, strict=True)
        ]
    )


def contrast_errors(
    sample: Sample, whole: Floats, slopes: slice | None, sub: Sub, cov_equal: bool
) -> Errors:
    """For each row of `whole` and each row of `sub`. Without `cov_equal` the errors are HC2."""
    data, model = sample.store.data, sample.store.data.model
    m = of_group(sub, 0).width
    require_memory(
        12 * len(whole) * m + 3 * model.n_groups * m + 3 * len(whole) * model.n * model.n_slopes,
        f"Estimating {len(whole) * m:,} contrasts",
        "State a hypothesis with fewer rows, such as a window or a trend.",
    )
    weights = None
    if model.n_slopes:
        squared = model.weights(_pad(sample, whole, slopes)) ** 2
        shares, weights = model.by_group(squared), squared / model.kept
    else:
        shares = whole**2 / model.sizes
    squares, weighted = squared_residuals(data, sub, None if cov_equal else weights)
    v = model.variances(squares.T).T
    if cov_equal:
        v = np.broadcast_to(squares.sum(axis=0) / model.dof.sum(), v.shape)
    expected = shares @ v
    variance = expected if weighted is None else weighted
    unit = np.maximum(v.max(axis=0), 1e-300)
    relative, inflation = v / unit, 1.0
    if sample.gaps is not None:
        relative = relative / np.sqrt(dof_shares(model, _counts_by_row(sample.gaps, sub).T)).T
        if weights is not None:
            inflation = sample.gaps.inflation(model, _pad(sample, whole, slopes)[:, None])[:, None]
    if cov_equal:
        noise = (expected / unit) ** 2 / model.dof.sum()
    elif weights is None:
        noise = model.variances(shares**2) @ relative**2
    else:
        noise = np.array([(model.block_squares(w) @ relative * relative).sum(0) for w in weights])
    floor = np.max(
        [data.noise_by_row(part) for part in (sub if isinstance(sub, tuple) else [sub])], 0
    )
    varies = expected > shares.sum(axis=1, keepdims=True) * floor
    df = (expected / unit) ** 2 / np.where(varies & (noise > 0), noise, np.nan)
    se = np.sqrt(variance * inflation * varies)
    alone = (shares[:, model.sizes < 2] > 1e-26 * shares.max()).any(axis=1) & (not cov_equal)
    se[alone] = df[alone] = np.nan
    return Errors(se, df, inflation * (whole**2 @ v if slopes is None else model.n * variance))


def _rank_errors(sample: Sample, ranks: Ranks, whole: Floats, sub: Sub) -> tuple[Floats, Floats]:
    """Relative effects are measured against a distribution that is itself estimated.

    A test can ignore that, since it cancels under the null hypothesis. An interval cannot.
    """
    model, residuals = sample.store.data.model, projected_rows(sample.store.data, sub)
    influence = ranks.influence(model)
    through_ranks = np.array(
        [of_group(sub, i).apply(influence[:, i]) for i in range(model.n_groups)]
    )
    rows, kept = _pad(sample, whole, None), np.where(model.kept > 1e-12, model.kept, np.inf)
    shares = (
        np.ones((1, 1))
        if sample.gaps is None
        else dof_shares(model, _counts_by_row(sample.gaps, sub).T).T
    )
    found = []
    for contrast, row, weights in zip(whole, rows, model.weights(rows), strict=True):
        if sample.gaps is not None:
            weights = weights * sample.gaps.inflation(model, row[None]) ** 0.5
        each = weights[:, None] * residuals - np.tensordot(contrast, through_ranks, 1)
        parts = model.by_group(each**2 / kept[:, None], 0)
        noise = model.variances((parts**2 / shares).T).sum(axis=1)
        variance = np.where(parts.sum(axis=0) > 1e-28, parts.sum(axis=0), 0)
        found.append((np.sqrt(variance), variance**2 / np.where(variance > 0, noise, np.nan)))
    return np.array(found)[:, 0], np.array(found)[:, 1]


def _reported_errors(
    sample: Sample, whole: Floats, slopes: slice | None, sub: Sub, cov_equal: bool
) -> tuple[Floats, Floats]:
    if sample.ranks is not None and slopes is None:
        return _rank_errors(sample, sample.ranks, whole, sub)
    errors = contrast_errors(sample, whole, slopes, sub, cov_equal)
    return errors.se, errors.df


def _row_by_row(sample: Sample, rows: Operator, cov_equal: bool) -> tuple[Floats, Floats]:
    """Where groups share variances or slopes, a row must be a between times a within contrast."""
    found = []
    for i in range(rows.width):
        row = rows.adjoint(np.eye(1, rows.width, i)).reshape(sample.layout.n_groups, -1)
        left, sizes, right = np.linalg.svd(row, full_matrices=False)
        if (sizes[1:] > 1e-9 * sizes[0]).any():
            raise HDRMError(
                f"Row {i} of H applies different contrasts to different groups. With covariates "
                "or cov_equal=True it has no interval; use Hypothesis(whole=..., sub=...)."
            )
        errors = _reported_errors(
            sample, left[:, :1].T * sizes[0], None, Matrix(right[:1]), cov_equal
        )
        found.append([own.item() for own in errors])
    return np.array(found)[:, 0], np.array(found)[:, 1]


def reported_parts(hypothesis: Resolved) -> list[Part]:
    return [reported(part) for part in hypothesis.parts]


def row_errors(sample: Sample, hypothesis: Resolved, cov_equal: bool) -> tuple[Floats, Floats]:
    """The standard error and the degrees of freedom of each reported row of a hypothesis."""
    rows, split = [part.rows for part in reported_parts(hypothesis)], hypothesis.n_between
    sub: Sub
    if split is not None:
        whole, sub = kron(rows[:split]).matrix(), kron(rows[split:])
    elif cov_equal or sample.store.data.model.n_slopes:
        return _row_by_row(sample, rows[0], cov_equal)
    else:
        whole, sub = np.ones((1, sample.layout.n_groups)), blocks_by_group(rows[0], sample.layout)
    se, df = _reported_errors(sample, whole, hypothesis.slopes, sub, cov_equal)
    return se.ravel(), df.ravel()


def mean_errors(sample: Sample, sub: Sub) -> tuple[Floats, Floats]:
    """The same for each group's mean at each row of `sub`."""
    require_group_pairs(sample.layout.n_groups)
    return _reported_errors(sample, np.eye(sample.layout.n_groups), None, sub, cov_equal=False)
