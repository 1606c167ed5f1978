"""The Wald-type test, with every N x N matrix formed and a loop over the pairs of clusters.

Nothing here uses the package. The symbols are those of docs/wald.md.
"""

import itertools

import numpy as np
from scipy import linalg, stats

from tests.literal_sandwich import projecting_off


def wishart_dof(model, variances, k, dof_shares=1.0):
    """η, for a literal `Sandwich` and each row's variance."""
    r = linalg.inv(linalg.cholesky((model.r * variances) @ model.r.T, lower=True)) @ model.r
    covariance = model.a @ (model.m * variances / np.sqrt(dof_shares)) @ model.m @ model.a
    total = 0
    for c, d in itertools.product(model.members.T > 0, repeat=2):
        p = r[:, c] @ covariance[np.ix_(c, d)] @ r[:, d].T
        total += k**2 * np.trace(p) ** 2 + k * np.trace(p @ p)
    return len(r) * k * (len(r) * k + 1) / total


def wald(model, dof_shares=1.0, memberships=None):
    """F, its degrees of freedom, and p.

    `memberships` is (clusters, groups), with the share of a cluster's curves in each group.
    """
    x, q, k = model.x, len(model.r), model.x.shape[1]

    def dof(residuals, n_within):
        def for_groups(shares):
            variances = (residuals**2).sum(axis=1) @ shares / (np.diag(model.m) @ shares)
            return wishart_dof(model, shares @ variances, n_within, dof_shares)

        plain = for_groups(np.eye(model.groups.max() + 1)[model.groups])
        if memberships is None or k == 1:
            return plain
        return min(plain, 1.15 * for_groups(model.members @ memberships))

    most = max(1, int(dof(model.m @ x, 1) / (3 * q) + 1e-9))
    if k > most:
        null_residuals = projecting_off(model.z @ linalg.null_space(model.contrast)) @ x
        x = x @ np.linalg.svd(null_residuals)[2][:most].T
    residuals = model.m @ x
    scores = np.array(
        [(model.r[:, c] @ (model.a @ residuals)[c]).ravel() for c in model.members.T > 0]
    )
    b = (model.r @ x).ravel()
    statistic = b @ np.linalg.solve(scores.T @ scores, b)
    eta = dof(linalg.orth(residuals), x.shape[1])
    fvalue, df_denom = statistic * (eta - len(b) + 1) / (eta * len(b)), eta - len(b) + 1
    return [fvalue, len(b), df_denom, stats.f.sf(fvalue, len(b), df_denom)]
