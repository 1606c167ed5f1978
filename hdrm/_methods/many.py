"""`welch` for many tests at once: the rows of a table, or the locations of a profile."""

from __future__ import annotations

import numpy as np

from hdrm._ground.options import Floats
from hdrm._methods import shapes
from hdrm._methods.welch import f_test, shape_groups
from hdrm._products.effect import Effect
from hdrm._products.null_residuals import NullModel

Columns = dict[str, Floats]

# Numbers in one stack of N x N products.
_STACK = 2**18


def join(pieces: list[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def from_sums(
    effect: Effect,
    coefficients: Floats,
    squares: Floats,
    weighted: Floats | None,
    shape: shapes.Shapes | None,
    cov_equal: bool,
    mean_counts: Floats | None = None,
) -> Columns:
    """`coefficients` is tests by coefficients by contrasts; the rest is as in `f_test`."""
    model = effect.model
    tested = effect.side.whole.apply(coefficients[:, effect.target].swapaxes(1, 2))
    q = model.n * (tested * tested).sum(axis=(1, 2))
    found = f_test(effect, q, squares, weighted, shape, cov_equal, mean_counts)
    return {
        "q": q,
        "t1": found.t1,
        "spread": effect.subject_variance(model.variances(squares), found.t1, cov_equal),
        "statistic": found.statistic,
        "fvalue": found.fvalue,
        "df_num": found.df_num,
        "df_denom": found.df_denom,
        "pvalue": found.pvalue,
    }


def from_residuals(
    effect: Effect,
    coefficients: Floats,
    residuals: Floats,
    on_a_line: bool,
    cov_equal: bool,
    mean_counts: Floats | None = None,
) -> Columns:
    """`residuals` is tests by subjects by contrasts."""
    norms = np.einsum("bjt,bjt->bj", residuals, residuals)
    squares = effect.model.by_group(norms)
    if on_a_line:
        weighted = norms @ effect.residual_weights(by_subject=True)
        return from_sums(effect, coefficients, squares, weighted, None, cov_equal, mean_counts)
    null = NullModel(effect, shape_groups(effect, cov_equal))
    n, pieces = int(null.sizes.sum()), []
    step = max(_STACK // (n * max(n, residuals.shape[2])), 1)
    for start in range(0, len(residuals), step):
        own = slice(start, start + step)
        x, tested = residuals[own, null.subjects], effect.directions[0].T @ coefficients[own]
        gram, cross, inner = (
            a @ b.swapaxes(1, 2) for a, b in ((x, x), (x, tested), (tested, tested))
        )
        shape = shapes.from_products(null, null.fit(gram, cross, inner, cov_equal), cov_equal)
        counts = None if mean_counts is None else mean_counts[own]
        pieces.append(
            from_sums(effect, coefficients[own], squares[own], None, shape, cov_equal, counts)
        )
    return join(pieces)
