"""The paper's sums, spelled out term by term. Nothing here uses the package."""

import itertools
import math

import numpy as np
from scipy import stats


def tuples(n, k):
    return np.array(list(itertools.permutations(range(n), k)))


def differences(x, k):
    """Y_{l1,l2}, Y_{l3,l4}, ... for all tuples of 2k distinct subjects."""
    index = tuples(len(x), 2 * k)
    return [x[index[:, 2 * p]] - x[index[:, 2 * p + 1]] for p in range(k)]


def form(u, t, v):
    return np.einsum("bs,st,bt->b", u, t, v)


def one_group(x, t):
    """A1, A2 and A3."""
    n, g = len(x), x @ t @ x.T
    pairs, triples = (list(itertools.combinations(range(n), k)) for k in (2, 3))
    return (
        sum(g[j, j] for j in range(n)) / n,
        sum(g[j, m] ** 2 for j, m in pairs) / len(pairs),
        sum(g[j, k] * g[k, m] * g[m, j] for j, k, m in triples) / len(triples),
    )


def within_terms(x, t, order):
    """Every summand of one group's U-statistic for tr((TΣ)^order)."""
    y = differences(x, order)
    return math.prod(form(y[p], t, y[(p + 1) % order]) for p in range(order)) / 2**order


def pooled(groups, t_whole, t_sub):
    """C1, C2 and C3 with their design factors."""
    n = np.array([len(x) for x in groups])
    design = t_whole @ np.diag(n.sum() / n)
    return [
        np.concatenate([within_terms(x, t_sub, k) for x in groups if len(x) >= 2 * k]).mean()
        * np.trace(np.linalg.matrix_power(design, k))
        for k in (1, 2, 3)
    ]


def blocks_of(groups, t):
    """N T_ir / √(n_i n_r) for any matrix T over all group means."""
    n, ends = [len(x) for x in groups], np.cumsum([0] + [x.shape[1] for x in groups])
    return {
        (i, r): t[ends[i] : ends[i + 1], ends[r] : ends[r + 1]] * sum(n) / math.sqrt(n[i] * n[r])
        for i, r in itertools.product(range(len(groups)), repeat=2)
    }


def lower_traces(groups, t):
    """B2 and B5."""
    first = second = 0.0
    for (i, r), block in blocks_of(groups, t).items():
        if i == r:
            first += within_terms(groups[i], block, 1).mean()
            second += within_terms(groups[i], block, 2).mean()
        else:
            (u,), (v,) = differences(groups[i], 1), differences(groups[r], 1)
            second += np.mean((u @ block @ v.T) ** 2) / 4
    return first, second


def third_trace(groups, t):
    """B6, with all ∏ (n_i)_6 terms, for one or two groups."""
    blocks, y = blocks_of(groups, t), [differences(x, 3) for x in groups]
    product = 1.0
    for p, q in ((0, 1), (1, 2), (2, 0)):
        term = form(y[0][p], blocks[0, 0], y[0][q])[:, None]
        if len(groups) == 2:
            term = term + form(y[1][p], blocks[1, 1], y[1][q])
            term += y[0][p] @ blocks[0, 1] @ y[1][q].T + y[0][q] @ blocks[0, 1] @ y[1][p].T
        product = product * term
    return np.mean(product) / 8


def third_trace_by_groups(groups, t):
    """B6 for any number of groups.

    Each of its three factors is a sum over two groups. The groups are drawn independently, so
    each of the a^6 products averages over one group's tuples at a time. No term is dropped.
    """
    blocks, y = blocks_of(groups, t), [differences(x, 3) for x in groups]
    which, total = (0, 1, 1, 2, 2, 0), 0.0
    for owners in itertools.product(range(len(groups)), repeat=6):
        operands = []
        for slot in (0, 2, 4):
            operands += [blocks[owners[slot], owners[slot + 1]], [slot, slot + 1]]
        for i in set(owners):
            slots = [slot for slot in range(6) if owners[slot] == i]
            vectors = [item for slot in slots for item in (y[i][which[slot]], [6, slot])]
            operands += [np.einsum(*vectors, slots) / len(y[i][0]), slots]
        total += np.einsum(*operands, [])
    return total / 8


def q_statistic(groups, t):
    means = np.concatenate([x.mean(axis=0) for x in groups])
    return sum(len(x) for x in groups) * means @ t @ means


def pearson(q, traces):
    """W, f and the p-value."""
    t1, t2, t3 = traces
    w, f = (q - t1) / math.sqrt(2 * t2), max(1, t2**3 / t3**2)
    return w, f, stats.chi2.sf(f + w * math.sqrt(2 * f), f)
