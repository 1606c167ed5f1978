"""`welch` for regressions and clusters, with every N x N matrix formed and every system solved.

Nothing here uses the package. The symbols are those of docs/methods.md.
"""

import itertools
from functools import reduce

import numpy as np
import pandas as pd
from scipy import linalg, stats

from tests.dense import f_test, null_scales, projected


class Regression:
    """The design matrix of crossed `factors`, and the contrasts of its terms.

    `predictors` has each one's columns, and `interactions` the terms of factors by which its slopes
    differ, as in ``{"age": ["a", "b"]}`` for a:age + b:age.
    """

    def __init__(self, n, factors=None, predictors=None, interactions=None):
        coded = {name: pd.factorize(v, sort=True) for name, v in (factors or {}).items()}
        self.sizes = {name: len(levels) for name, (_, levels) in coded.items()}
        self.groups = np.zeros(n, int)
        for codes, levels in coded.values():
            self.groups = self.groups * len(levels) + codes
        # For each part of the model: its columns, and a basis for its coefficients in the cells.
        self.parts = {None: (np.ones((n, 1)), np.eye(self.groups.max() + 1))}
        for name, values in (predictors or {}).items():
            columns = np.reshape(values, (n, -1)) - np.mean(values, axis=0)
            if columns.shape[1] > 1:
                columns = linalg.orth(columns)
            terms = ["", *(interactions or {}).get(name, [])]
            self.parts[name] = columns, linalg.orth(sum(self._t(t.split(":")) for t in terms))
        self.z = np.hstack(
            [
                (basis[self.groups, :, None] * columns[:, None, :]).reshape(n, -1)
                for columns, basis in self.parts.values()
            ]
        )

    def _t(self, term, by=()):
        matrices = [
            np.eye(k) if name in by else np.eye(k) - 1 / k if name in term else np.ones((k, k)) / k
            for name, k in self.sizes.items()
        ]
        return reduce(np.kron, matrices, np.eye(1))

    def of_cells(self, rows, predictor=None):
        """Contrasts of the cells' adjusted means, or of their slopes, as ones of coefficients."""
        rows = np.atleast_2d(rows)
        width = len(rows) * self.parts[predictor][0].shape[1]
        return np.hstack(
            [
                np.kron(rows @ basis, np.eye(columns.shape[1]))
                if name == predictor
                else np.zeros((width, basis.shape[1] * columns.shape[1]))
                for name, (columns, basis) in self.parts.items()
            ]
        )

    def contrast(self, term, by=()):
        """Other names in `term` than those of factors and predictors are ignored."""
        names = term.split(":")
        predictor = next((name for name in names if name in self.parts), None)
        return self.of_cells(linalg.orth(self._t(names, by)).T, predictor)


def dummies(labels):
    return pd.get_dummies(np.asarray(labels), drop_first=True).to_numpy(float)


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


def projecting_off(z):
    basis = linalg.orth(z) if z.size else z
    return np.eye(len(z)) - basis @ basis.T


def matching_blocks(m, target, same):
    """MDM for the block-diagonal D with [MDM] = [target]."""
    rows, columns = np.nonzero(same)
    system = m[np.ix_(rows, rows)] * m[np.ix_(columns, columns)]
    d = np.zeros(m.shape)
    d[same] = np.linalg.pinv(system, 1e-11, hermitian=True) @ target[same]
    return m @ d @ m


def trace_of_power(matrix, power):
    return np.trace(np.linalg.matrix_power(matrix, power))


class Sandwich:
    """The test that `contrast` of the coefficients of `z` is zero, after projecting by `t_sub`."""

    def __init__(self, x, z, contrast, t_sub, groups, clusters=None):
        x, self.is_clustered = projected(x, t_sub), clusters is not None
        if self.is_clustered:
            members = [np.asarray(clusters) == label for label in pd.unique(np.asarray(clusters))]
            bases = [linalg.orth(z[own], 1e-10) for own in members]
            x, z = (
                np.vstack([u.T @ rows[own] for u, own in zip(bases, members, strict=True)])
                for rows in (x, z)
            )
            units = np.repeat(np.arange(len(bases)), [u.shape[1] for u in bases])
            groups = np.zeros(len(x), int)
        else:
            units = np.arange(len(x))
        self.x, self.z, self.contrast, self.groups = x, z, contrast, groups
        self.members, self.same = np.eye(units.max() + 1)[units], units[:, None] == units
        self.r = contrast @ np.linalg.pinv(z)
        self.b, self.m = self.r.T @ self.r, projecting_off(z)
        self.a = inverse_root(self.m * self.same)
        self.dof = np.bincount(groups, np.diag(self.m))
        self.v = (np.bincount(groups, ((self.m @ x) ** 2).sum(axis=1)) / self.dof)[groups]
        self.w = self.a @ (self.m @ x @ x.T @ self.m * self.same) @ self.a

    def estimates(self):
        """The estimates, their CR2 standard errors, and their degrees of freedom."""
        scores = self.members.T[None] * self.r[:, None] @ self.a @ self.m
        noise = [np.sum(((rows * self.v) @ rows.T) ** 2) for rows in scores]
        dof = (self.r**2 @ self.v) ** 2 / noise
        return self.r @ self.x, np.sqrt(((scores @ self.x) ** 2).sum(axis=1)), dof

    def null_products(self, is_corrected=True):
        """H, [SYY'S] and L."""
        s = np.ones(len(self.x))
        if not self.is_clustered:
            _, singular, right = np.linalg.svd(self.contrast, full_matrices=False)
            has_slopes = np.abs(self.contrast[:, self.groups.max() + 1 :]).max(initial=0) > 1e-12
            weights = singular if has_slopes else singular**2
            s = null_scales(self.x, self.z, self.groups, right.T * weights @ right)
        m0 = projecting_off(self.z @ linalg.null_space(self.contrast) / s[:, None])
        y = m0 @ (self.x / s[:, None])
        own = matching_blocks(m0, y @ y.T, self.same) if is_corrected else y @ y.T * self.same
        h = np.outer(s, s) * (y @ y.T - own)
        traces = np.diag(self.b) @ self.members
        involved = traces > 1e-12 * traces.max()
        m = involved.sum()
        r = np.sum(((self.b * m0 * self.same).sum(axis=1) @ self.members / traces)[involved])
        share = np.clip((r * (r + 1) - 2 * m) / (m * (m - 1)) * (m / r) ** 2, 0.5, 1)
        return h, np.outer(s, s) * (y @ y.T) * self.same, share

    def flip_matrix(self):
        """Γ, L and Σ c ∘ XX'."""
        c = self.b - matching_blocks(self.m, self.b, self.same)
        h, _, share = self.null_products()
        return self.members.T @ (c * h) @ self.members, share, np.sum(c * (self.x @ self.x.T))

    def welch(self, dof_shares=1.0, is_corrected=True):
        """F, its degrees of freedom, and p. `dof_shares` has each row's h, for missing values.

        Unless it `is_corrected`, as above 2,000 rows, E is E₂, and c and H only lose their blocks.
        """
        b, m, a, same, k = self.b, self.m, self.a, self.same, self.x.shape[1]
        e, kappa, kappa3 = m @ a @ (b * same) @ a @ m, 1, 1
        if k > 1:
            e1 = matching_blocks(m, b, same) if is_corrected else e
            c = b - e1 if is_corrected else b * ~same
            h, own, share = self.null_products(is_corrected)
            gamma, line = self.members.T @ (c * h) @ self.members, c @ own
            kappa = np.clip(trace_of_power(gamma, 2) / share / trace_of_power(line, 2), 1 / k, 1)
            kappa3 = min(1, trace_of_power(gamma, 3) / share**1.5 / trace_of_power(line, 3))
            e = kappa * e + (1 - kappa) * e1

        v, j = np.diag(self.v), a @ (m * same) @ a
        n = np.diag(j) @ self.members
        distance = np.sum((self.w / np.sqrt(np.outer(self.v, self.v)) - j) ** 2)
        w = (1 - kappa) * np.sqrt(max(0, 1 - kappa * np.sum(n * (n + 1)) / distance))
        omega = (1 - w) * v * np.trace(b @ self.w) / np.trace(b @ v) + w * self.w
        self.kappa, self.own_share = kappa, w

        root = np.broadcast_to(dof_shares, len(b)) ** -0.25
        t1, t2 = np.sum(e * (self.x @ self.x.T)), kappa * trace_of_power(b @ omega, 2)
        self.unbiased_t1 = t1
        t1 = t1 if t1 > 0 else np.trace(b @ self.w)
        noise = kappa * trace_of_power(e @ (omega * np.outer(root, root)), 2)
        if self.is_clustered:
            omega, of_model = self.w, t2
            t2 = kappa * trace_of_power(b @ omega, 2)
            noise *= t2 / of_model
        t3 = max(kappa3 * trace_of_power(b @ omega, 3), t2**2 / np.trace(b @ omega))
        return f_test(np.sum((self.r @ self.x) ** 2), t1, t2, t3, noise)

    def weighted(self):
        """`welch` with precision weights, without clusters."""
        root = linalg.inv(linalg.cholesky((self.r * self.v) @ self.r.T, lower=True))
        rescaled = Sandwich(
            self.x, self.z, root @ self.contrast, np.eye(self.x.shape[1]), self.groups
        )
        (fvalue, f, nu, _), q = rescaled.welch(), len(self.r)
        corrected = nu * (f + 2) / (f + 2 * q)
        fvalue /= 1 + 2 * q / nu - 2 / corrected
        return [fvalue, f, corrected, stats.f.sf(fvalue, f, corrected)]


def flipped_maxima(x, z, contrast, clusters):
    """The CR2 statistics of curves by locations by components, on the curves as they are.

    Also the sorted maxima over the locations for every other sign of the clusters, refitted to the
    full model's residuals AMX and to the null model's.
    """
    units = pd.factorize(np.asarray(clusters))[0]
    same, members = units[:, None] == units, np.eye(units.max() + 1)[units]
    r, m = contrast @ np.linalg.pinv(z), projecting_off(z)
    adjusting = inverse_root(m * same) @ m
    scores = (members.T[None] * r[:, None]).reshape(-1, len(z)) @ adjusting

    def statistic(y):
        q, t1 = ((np.tensordot(rows, y, 1) ** 2).sum(axis=(0, 2)) for rows in (r, scores))
        return q / t1

    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=units.max())])[1:]
    kinds = adjusting, projecting_off(z @ linalg.null_space(contrast))
    residuals = [np.tensordot(kind, x, 1) for kind in kinds]
    maxima = [[statistic(s[units, None, None] * y).max() for s in signs] for y in residuals]
    return statistic(x), *np.sort(maxima)
