"""The linear model, null residuals, `welch` and imputation, with every N x N matrix formed.

Nothing here uses the package.
"""

import numpy as np
from scipy import linalg, stats


def projected(x, t_sub):
    values, vectors = np.linalg.eigh(t_sub)
    return x @ (vectors * np.sqrt(np.abs(values)))[:, values > 1e-9]


def _null_fit(x, z, t, s):
    """M₀, Y and ℓ for the subjects' scales s."""
    z0 = z @ linalg.null_space(t, 1e-9) / s[:, None]
    m0 = np.eye(len(s)) - z0 @ np.linalg.inv(z0.T @ z0) @ z0.T
    y = m0 @ (x / s[:, None])
    return m0, y, s**2 * (y * y).sum(axis=1) / np.diag(m0)


def null_scales(x, z, g, t):
    """The diagonal of S, for the groups g and the hypothesis t about the coefficients of z."""

    def floored(variances):
        return np.maximum(np.sqrt(variances / variances.max()), 1e-4)[g]

    r, n = np.linalg.pinv(z), np.bincount(g)
    residuals, dof = x - z @ r @ x, np.bincount(g, 1 - np.diag(z @ r))
    v = np.bincount(g, (residuals**2).sum(axis=1)) / dof
    along = np.bincount(g, ((residuals @ (t @ r @ x).T) ** 2).sum(axis=1)) / dof
    about_fit = np.bincount(g, _null_fit(x, z, t, floored(v))[2]) / n
    return floored(along * (about_fit / v) ** (2 / 3 * (1 - n / n.max())))


def f_test(q, t1, t2, t3, noise):
    """F, its degrees of freedom, and p."""
    f = max(1, t2**3 / t3**2)
    s = np.sqrt(t2 * f)
    fvalue, q0 = 1 + (q - t1) / s, t1 - s / 2
    if t1 > s and q < q0:
        fvalue = (q / q0) ** (2 * q0 / s) / 2
    return [fvalue, f, f * t2 / noise, stats.f.sf(fvalue, f, f * t2 / noise)]


class Dense:
    """`t_whole` is over the groups, or with `slopes` (positions of covariates) over those.

    With covariates, its `welch` is for `cov_equal` only. literal_sandwich.py has the other.
    """

    def __init__(self, groups, t_whole, t_sub, cov_equal=False, covariates=None, slopes=None):
        self.n = n = np.array([len(x) for x in groups])
        self.g = g = np.repeat(np.arange(len(n)), n)
        self.x = projected(np.vstack(groups), t_sub)
        self.indicators = z = np.eye(len(n))[g]
        if covariates is not None:
            z = np.hstack([z, covariates - covariates.mean(axis=0)])
        rows = np.arange(len(n)) if slopes is None else len(n) + np.array(slopes)
        self.t = np.zeros((z.shape[1],) * 2)
        self.t[np.ix_(rows, rows)] = t_whole
        self.z, self.r, self.cov_equal = z, np.linalg.pinv(z), cov_equal
        self.b = len(g) * self.r.T @ self.t @ self.r
        self.m = m = np.eye(len(g)) - z @ self.r
        self.gram, self.residuals = self.x @ self.x.T, m @ self.x
        self.dof = np.bincount(g, np.diag(m))
        self.v = np.bincount(g, (self.residuals**2).sum(axis=1)) / self.dof
        self.c = self.b - m @ np.diag(np.linalg.pinv(m * m) @ np.diag(self.b)) @ m

    def blocks(self, matrix):
        return self.indicators.T @ matrix @ self.indicators

    def null_products(self):
        """Ĝ and ℓ."""
        s = np.ones(len(self.g)) if self.cov_equal else null_scales(self.x, self.z, self.g, self.t)
        m0, y, lengths = _null_fit(self.x, self.z, self.t, s)
        inverse = np.linalg.inv(m0 * m0)
        h = np.outer(s, s) * (y @ y.T - m0 @ np.diag(inverse @ (y * y).sum(axis=1)) @ m0)
        products = np.zeros(h.shape)
        for j in range(len(s)):
            others = np.arange(len(s)) != j
            # One row for each other subject k.
            u = m0[j] * m0[others]
            kept = m0[j, j] * np.diag(m0)[others] + m0[j, others] ** 2
            kept -= 2 * np.sum(u @ inverse * u, axis=1)
            products[j, others] = h[j, others] / np.sqrt(kept)
        return products, lengths

    def flip_matrix(self):
        return self.c * self.null_products()[0], np.sum(self.c * self.gram)

    def _shapes(self):
        products, lengths = self.null_products()
        line = np.sqrt(np.outer(lengths, lengths)) - np.diag(lengths)
        c = 1 if self.cov_equal else self.c
        total = np.sum if self.cov_equal else self.blocks
        cubes = [np.trace(np.linalg.matrix_power(c * m, 3)) for m in (products, line)]
        return np.minimum(total(products**2) / total(line**2), 1), min(cubes[0] / cubes[1], 1)

    def welch(self):
        """F, its degrees of freedom, and p."""
        assert self.cov_equal or self.z.shape[1] == len(self.n)
        is_univariate, b, m, v = self.x.shape[1] == 1, self.b, self.m, self.v
        kappa, kappa3 = (1, 1) if is_univariate else self._shapes()
        weights = np.linalg.solve(self.blocks(m * m), np.bincount(self.g, np.diag(b)))[self.g]
        e = m @ np.diag(weights) @ m
        if self.cov_equal:
            v = np.full(len(v), v @ self.dof / self.dof.sum())
        scaled = b * np.sqrt(np.outer(v[self.g], v[self.g]))
        t1 = np.trace(scaled) if self.cov_equal else np.sum(e * self.gram)
        t2, noise = (v @ (self.blocks(form**2) * kappa) @ v for form in (b, e))
        if self.cov_equal:
            noise = kappa * t1**2 / self.dof.sum()
        t3 = max(kappa3 * np.trace(scaled @ scaled @ scaled), t2**2 / np.trace(scaled))
        numbers = f_test(np.sum(b * self.gram), t1, t2, t3, noise)
        self.q_per_unit_of_f = np.sqrt(t2 * numbers[1])
        return numbers


def wishart_traces(groups, t_whole, t_sub, cov_equal=False):
    """t1, t2 and t3 from the moments of the Wishart distribution, for projections T_W and T_S."""
    n = np.array([len(x) for x in groups])
    w = n.sum() * t_whole / np.sqrt(np.outer(n, n))
    s, m = [t_sub @ np.cov(x.T) @ t_sub for x in groups], n - 1

    def square(s, m):
        return m**2 / ((m - 1) * (m + 2)) * (s @ s - s * s.trace() / m)

    def cube(s, m):
        core = (s @ s @ s).trace() - 3 * s.trace() * (s @ s).trace() / m + 2 * s.trace() ** 3 / m**2
        return m**4 / ((m - 1) * (m - 2) * (m + 2) * (m + 4)) * core

    def product(*owners):
        if len(set(owners)) == len(owners):
            return np.linalg.multi_dot([np.eye(len(t_sub)), *(s[i] for i in owners)]).trace()
        twice, other = max(owners, key=owners.count), min(owners, key=owners.count)
        if twice != other:
            return (square(s[twice], m[twice]) @ s[other]).trace()
        return square(s[twice], m[twice]).trace() if len(owners) == 2 else cube(s[twice], m[twice])

    if cov_equal:
        pool = np.tensordot(m, s, 1) / m.sum()
        traces = pool.trace(), square(pool, m.sum()).trace(), cube(pool, m.sum())
        return [t * np.linalg.matrix_power(w, k).trace() for k, t in enumerate(traces, 1)]
    return [
        sum(w[c, np.roll(c, 1)].prod() * product(*c) for c in np.ndindex((len(n),) * k))
        for k in (1, 2, 3)
    ]


def pseudo_observations(x, codes, z):
    """Zβ + Mψ for measurements with one intercept, by the steps of "Missing values", without η."""
    seen, (n, d) = ~np.isnan(x), x.shape
    r = np.zeros(x.shape)
    for t, own in enumerate(seen.T):
        r[own, t] = x[own, t] - z[own] @ np.linalg.lstsq(z[own], x[own, t], rcond=None)[0]
    pairs = ~np.eye(d, dtype=bool)
    n_pairs = (seen.T @ (seen * 1))[pairs].sum()
    # One measurement has no correlation, and any value gives the same result.
    rho = (r.T @ r)[pairs].sum() / n_pairs / np.mean(r[seen] ** 2) if n_pairs else 0.5
    g = 1 / np.clip(rho, 1e-9, 0.999) - 1

    # One row for each observed value, and one for the penalty on each intercept.
    rows = np.hstack([np.kron(z, np.eye(d)), np.kron(np.eye(n), np.ones((d, 1)))])[seen.ravel()]
    penalty = np.hstack([np.zeros((n, z.shape[1] * d)), np.sqrt(g) * np.eye(n)])
    target = np.append(x[seen], np.zeros(n))
    solution = np.linalg.lstsq(np.vstack([rows, penalty]), target, rcond=None)[0]
    fitted = z @ solution[:-n].reshape(-1, d)
    e = np.where(seen, x - fitted - solution[-n:, None], 0)

    m, psi = np.eye(n) - z @ np.linalg.pinv(z), np.zeros(x.shape)
    for i in np.unique(codes):
        o, size, dof = seen[codes == i], np.sum(codes == i), np.diag(m)[codes == i].sum()
        a = np.diag(o.sum(axis=0)) - sum(np.outer(row, row) / (row.sum() + g) for row in o)
        influence = size * np.linalg.solve(a, e[codes == i].T).T
        counts = np.append(o.sum(axis=0), o.any(axis=1).sum())
        k = np.sqrt(counts * dof / (size * (counts - size + dof)))
        level = influence.mean(axis=1, keepdims=True)
        psi[codes == i] = k[:-1] * (influence - level) + k[-1] * level
    return fitted + m @ psi


def inflated_pseudo_observations(x, codes, z, contrast):
    """Zβ + ηMψ, for the test of a `contrast` of the coefficients."""
    groups, r = np.eye(codes.max() + 1)[codes], np.linalg.pinv(z)
    m, sizes = np.eye(len(z)) - z @ r, groups.sum(axis=0)
    dof, b = np.diag(m) @ groups, (contrast @ r).T @ (contrast @ r)
    e = m @ np.diag(groups @ np.linalg.solve(groups.T @ m**2 @ groups, np.diag(b) @ groups)) @ m
    actual = estimated = 0
    for seen in ~np.isnan(x.T):
        own, counts = z * seen[:, None], seen @ groups
        k = np.sqrt(counts * dof / (sizes * (counts - sizes + dof)))
        scales = np.diag(seen * (k * sizes / counts)[codes])
        actual += np.trace(contrast @ np.linalg.inv(own.T @ own) @ contrast.T)
        estimated += np.trace(e @ scales @ (np.eye(len(z)) - own @ np.linalg.pinv(own)) @ scales)
    plain = pseudo_observations(x, codes, z)
    return plain + (np.sqrt(actual / estimated) - 1) * m @ plain


def pseudo_ranks(x, codes):
    """The mean of the groups' distribution functions at each value, with a tie counted half."""
    observed = [x[codes == i][~np.isnan(x[codes == i])] for i in np.unique(codes)]
    shares = [((v < x[..., None]) + (v == x[..., None]) / 2).mean(axis=-1) for v in observed]
    return np.where(np.isnan(x), np.nan, np.mean(shares, axis=0))
