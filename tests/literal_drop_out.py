"""The steps of ``missing="mar"`` as the methods page gives them, without using the package."""

import numpy as np


def _least_squares(design, target):
    return np.linalg.lstsq(design, target, rcond=None)[0]


def history_lengths(x, z):
    return np.maximum(1, ((~np.isnan(x)).sum(axis=0) - z.shape[1]) // 10 - 1)


def filled(x, z, lengths):
    """`x` is (subjects, visits) with NaN for missing values, and `z` the design matrix."""
    seen, x = ~np.isnan(x), x.copy()
    residuals = np.column_stack(
        [
            column - z @ _least_squares(z[at], column[at])
            for column, at in zip(x.T, seen.T, strict=True)
        ]
    )
    for t in np.flatnonzero(~seen.all(axis=0)):
        start = max(t - lengths[t], 0)
        earlier = [x[:, :start].mean(axis=1)] if start else []
        design = np.column_stack([z, x[:, start:t], *earlier])
        at, returns = seen[:, t], seen[:, t + 1 :].any(axis=1)
        x[~at, t] = design[~at] @ _least_squares(design[at], x[at, t])
        if (returns & ~at).any():
            upcoming = [next(iter(row[~np.isnan(row)]), np.nan) for row in residuals[:, t + 1 :]]
            design = np.column_stack([design, upcoming])
            coefficients = _least_squares(design[at & returns], x[at & returns, t])
            x[returns & ~at, t] = design[returns & ~at] @ coefficients
    return x


def pseudo_observations(x, z, clusters=None):
    lengths = history_lengths(x, z)
    hat = z @ np.linalg.pinv(z)
    fitted = hat @ filled(x, z, lengths)
    psi = np.empty_like(x)
    units = np.arange(len(x)) if clusters is None else np.asarray(clusters)
    for unit in set(units):
        own, others = units == unit, units != unit
        without = z[own] @ _least_squares(z[others], filled(x[others], z[others], lengths))
        block = hat[np.ix_(own, own)]
        change = fitted[own] - without
        psi[own] = np.linalg.pinv(block, 1e-10) @ (change - block @ change)
    return fitted + psi - hat @ psi


def shifts(x, own, in_reference, strategy):
    """`own` and `in_reference` are each subject's means, as (subjects, visits)."""
    added = np.zeros(x.shape)
    for j, (values, gap) in enumerate(zip(x, in_reference - own, strict=True)):
        last = np.flatnonzero(~np.isnan(values))[-1]
        added[j, last + 1 :] = gap[last + 1 :] - (gap[last] if strategy == "increments" else 0)
    return added
