"""Several contrasts at each location, by refitting every resample, without using the package.

`x` is (subjects, locations), with NaN for missing values. `z` is the design matrix, and each of the
`rows` is one contrast of its coefficients. Maps hold t, as (resamples, rows, locations).
"""

import numpy as np
from scipy import linalg, special, stats


def off(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.where(values > 1e-9, values, np.inf) ** exponent) @ vectors.T


def adjustment(z, clusters=None):
    """A of HC2 or CR2, and which subjects share a unit."""
    clusters = np.arange(len(z)) if clusters is None else clusters
    same_unit = clusters[:, None] == clusters
    return power(off(z) * same_unit, -0.5), same_unit


def t_values(x, z, row, cov_equal=False, clusters=None):
    """For complete x of (..., subjects, locations)."""
    weights, residuals = row @ np.linalg.pinv(z), off(z) @ x
    if cov_equal:
        variance = (residuals**2).sum(axis=-2) / off(z).trace() * (weights @ weights)
    else:
        a, same_unit = adjustment(z, clusters)
        variance = ((np.unique(same_unit, axis=0) * weights @ a @ residuals) ** 2).sum(axis=-2)
    return weights @ x / np.sqrt(variance)


def t_map(x, z, row, **options):
    """As `t_values`, with each location on the subjects who have a value. They may differ."""
    if not np.isnan(x).any():
        return t_values(x, z, row, **options)
    if x.ndim > 2:
        return np.array([t_map(resample, z, row) for resample in x])
    seen = ~np.isnan(x.T)
    return np.hstack([t_values(x[has, u, None], z[has], row) for u, has in enumerate(seen)])


def residuals_of(x, z, is_adjusted, clusters=None):
    residuals = np.full(x.shape, np.nan)
    for u, seen in enumerate(~np.isnan(x.T)):
        residuals[seen, u] = off(z[seen]) @ x[seen, u]
        if is_adjusted:
            residuals[seen, u] = adjustment(z[seen], clusters)[0] @ residuals[seen, u]
    return residuals


def null_residuals(x, z, row):
    return residuals_of(x, z @ linalg.null_space(row[None]), is_adjusted=False)


def flipped(x, z, rows, signs, with_null, **options):
    """The maps of each kind of residual. Each row has its own null model."""
    kinds = [[residuals_of(x, z, True, options.get("clusters"))] * len(rows)]
    if with_null:
        kinds.append([null_residuals(x, z, row) for row in rows])
    return [
        np.stack(
            [
                t_map(signs[:, :, None] * r, z, c, **options)
                for r, c in zip(kind, rows, strict=True)
            ],
            axis=1,
        )
        for kind in kinds
    ]


def permuted(x, z, rows, sources, **options):
    maps = [t_map(null_residuals(x, z, row)[sources], z, row, **options) for row in rows]
    return [np.stack(maps, axis=1)]


def bootstrapped(x, z, rows, sources, codes, **options):
    residuals = residuals_of(x, z, is_adjusted=True)
    for group in np.unique(codes):
        residuals[codes == group] -= np.nanmean(residuals[codes == group], axis=0)
    return [np.stack([t_map(residuals[sources], z, row, **options) for row in rows], axis=1)]


def rotations(x, z, rows, codes, n_resamples, cov_equal):
    """S K O y for both kinds of residual. K is orthogonal to the joint null model of the rows."""
    m, sds = off(z), np.ones(len(x))
    for group in [] if cov_equal else np.unique(codes):
        dof = np.diag(m)[codes == group].sum()
        variances = ((m @ x)[codes == group] ** 2).sum(axis=0) / dof
        log = np.log(variances).mean() - special.digamma(dof / 2) + np.log(dof / 2)
        sds[codes == group] = np.exp(log / 2)
    null = z @ linalg.null_space(rows) / sds[:, None]
    k = linalg.null_space(null.T) if null.size else np.eye(len(x))
    turns = stats.ortho_group.rvs(k.shape[1], n_resamples, random_state=0)
    return [sds[:, None] * k @ turns @ k.T @ (y / sds[:, None]) for y in (x, m @ x)]


def rotated(x, z, rows, codes, n_resamples, cov_equal):
    kinds = rotations(x, z, rows, codes, n_resamples, cov_equal)
    return [np.stack([t_values(y, z, row, cov_equal) for row in rows], axis=1) for y in kinds]


def null_distribution(kinds, score):
    """The larger quantiles of the kinds' scores. `score` takes one resample's (rows, locations)."""
    return np.sort([[score(t) for t in maps] for maps in kinds], axis=1).max(axis=0)


def pivot(pvalues, most=1000):
    """min p_(i)/i over the smallest."""
    smallest = np.sort(np.ravel(pvalues))[:most]
    return (smallest / np.arange(1, len(smallest) + 1)).min()


def true_discoveries(pvalues, slope, n_ranks):
    """The bound for a set with these p-values. A resample that repeats the data is a tie."""
    counts = [np.sum(pvalues < slope * u * (1 - 1e-9)) for u in range(1, n_ranks + 1)]
    return max(0, *(1 - u + count for u, count in enumerate(counts, 1)))
