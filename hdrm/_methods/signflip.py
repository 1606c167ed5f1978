"""A reference distribution from random signs on the residuals under the null hypothesis.

The derivation, and the names M, H, L and A, are in the methods page of the documentation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._ground.resources import require_memory, with_progress
from hdrm._methods.base import Method, Reference
from hdrm._methods.pearson import standardize
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import require_gram
from hdrm._products.inner_products import InnerProducts, inside
from hdrm.estimators._base import TraceEstimate, require_sizes

_BATCH = 2**16
# A group without variance would get an infinite weight.
_SMALLEST_SCALE = 1e-4
# Chosen by simulation: more holds the level no better, and costs power.
_TRUST_IN_FIT = 2 / 3


@dataclass(frozen=True, eq=False)
class SignFlip(Reference):
    """`draws` is ascending, on the scale of W, and already raised by the tolerance for ties."""

    draws: Floats
    exhaustive: bool
    n_subjects: int

    @property
    def n_resamples(self) -> int:  # type: ignore[override]
        return len(self.draws)

    def pvalue(self, statistic: float) -> float:
        extreme = len(self.draws) - int(np.searchsorted(self.draws, statistic))
        return (1 + extreme) / (len(self.draws) + 1)

    def critical_value(self, alpha: float) -> float:
        allowed = math.floor(alpha * (len(self.draws) + 1) * (1 + 1e-12))
        return float(self.draws[-min(allowed, len(self.draws))]) if allowed else math.inf

    def standard_error(self, pvalue: float) -> float:
        return 0.0 if self.exhaustive else math.sqrt(pvalue * (1 - pvalue) / len(self.draws))


def min_group_size(coupling: Coupling) -> int:
    """Fitting the null model leaves a group of three no variance between its own subjects."""
    return 4 if coupling.spaces[0].size else 2


def require_room(n: int, n_resamples: int) -> None:
    advice = "With this many subjects the default method='pearson' is accurate; use that."
    require_gram(n, "method='signflip'", advice, copies=7)
    if n > 64 or 2 ** (n - 1) > n_resamples:
        require_memory(2 * n_resamples, f"Keeping {n_resamples:,} resamples", "Lower n_resamples.")


def _sandwich(matrix: Floats, basis: Floats) -> Floats:
    """M·matrix·M for M = I - basis·basis' and a symmetric matrix, in O(N² p)."""
    half = matrix @ basis
    half -= basis @ (basis.T @ half) / 2
    half = half @ basis.T
    return matrix - half - half.T


def _null_model(null_space: Floats, sizes: Ints, scales: Floats) -> Floats:
    """One row per group of an orthonormal basis for the columns of Z."""
    root = np.sqrt(sizes)[:, None]
    return np.linalg.qr(null_space * root / scales[:, None])[0] / root


def _scales(gram: Floats, sizes: Ints, variances: Floats, null_space: Floats) -> Floats:
    """The groups' standard deviations, relative to the largest, that weight the null model.

    A small group whose spread is low by chance draws the fit to its own mean. Its residuals
    then hide the distance that the statistic sees, and the test rejects too often. So each
    group's scale moves towards its spread about that first fit, the more the smaller it is.
    """
    unit = variances.max()
    scales = np.maximum(np.sqrt(variances / unit), _SMALLEST_SCALE)
    if sizes.min() == sizes.max():
        return scales
    rows, by_subject = _null_model(null_space, sizes, scales), scales.repeat(sizes)
    residuals = _sandwich(gram / np.outer(by_subject, by_subject), rows.repeat(sizes, axis=0))
    totals = np.add.reduceat(residuals.diagonal(), np.cumsum(sizes) - sizes)
    inflation = totals / (unit * sizes * (1 - (rows * rows).sum(axis=1)))
    trust = _TRUST_IN_FIT * (1 - sizes / sizes.max())
    # Only a group without variance can fall below (n - 1)/n here.
    return scales * np.maximum(inflation, 0.5) ** (trust / 2)


def _residual_products(gram: Floats, sizes: Ints, rows: Floats) -> tuple[Floats, Floats]:
    """H and, for each pair of groups, L. `rows` comes from `_null_model`.

    Z is constant within groups, so M∘M is a diagonal plus a matrix of constant blocks. Its
    systems reduce to a x a ones, and nothing N x N is inverted.
    """
    basis, hat = rows.repeat(sizes, axis=0), rows @ rows.T
    own, blocks = 1 - 2 * hat.diagonal(), hat * hat
    # (M∘M)⁻¹ = diag(1/own) - (`coupled`, expanded to blocks).
    coupled = np.linalg.solve(np.diag(own) + blocks * sizes, blocks) / own

    products = _sandwich(gram, basis)
    lengths = products.diagonal()
    totals = np.add.reduceat(lengths, np.cumsum(sizes) - sizes)
    delta = lengths / own.repeat(sizes) - (coupled @ totals).repeat(sizes)
    products -= _sandwich(np.diag(delta), basis)

    # For j in group i and l in group r, v = M_j∘M_l is hat_it·hat_rt throughout group t,
    # less hat_ir at positions j and l.
    kept = np.empty_like(hat)
    identity = np.eye(len(sizes))
    for i, row in enumerate(hat):
        base = row * hat
        squares = (base * base) @ (sizes / own)
        squares += (row * row - 2 * row * base[:, i]) / own[i]
        squares += (row * row - 2 * row * base.diagonal()) / own
        sums = base * sizes - row[:, None] * (identity + identity[i])
        quadratic = squares - np.einsum("rt,rt->r", sums @ coupled, sums)
        kept[i] = (1 - row[i]) * (1 - hat.diagonal()) + row * row - 2 * quadratic
    return products, (kept + kept.T) / 2


def flip_matrix(products: InnerProducts) -> tuple[Floats, float]:
    """A, over the subjects of the groups in the hypothesis, and the observed Σ c∘H."""
    coupling, gram = inside(products).coupling, products.uncentred_gram
    involved, null_space = coupling.involved, coupling.spaces[0]
    sizes = products.sizes[involved]
    if not involved.all():
        subjects = involved.repeat(products.sizes)
        gram = gram[np.ix_(subjects, subjects)]

    def expand(by_group: Floats) -> Floats:
        return by_group.repeat(sizes, axis=0).repeat(sizes, axis=1)

    pairs = np.outer(sizes, sizes) - np.diag(sizes)
    c = products.sizes.sum() * coupling.matrix[np.ix_(involved, involved)] / pairs
    kept = np.ones(c.shape)
    if null_space.size:
        scales: Floats = np.ones(len(sizes))
        variances = products.group_traces(1)[involved]
        if not products.cov_equal:
            scales = _scales(gram, sizes, variances, null_space)
        both = np.outer(scales, scales)
        c = c * both
        rows = _null_model(null_space, sizes, scales)
        gram, kept = _residual_products(gram / expand(both), sizes, rows)
    terms = gram * expand(c)
    np.fill_diagonal(terms, 0)
    observed = float(terms.sum())
    terms /= expand(np.sqrt(kept))
    return terms, observed


def _sign_batches(n: int, total: int, rng: np.random.Generator | None) -> Iterator[Floats]:
    """Random sign vectors; without `rng`, all those that start with 1 except all ones."""
    step = max(_BATCH // n, 256)
    starts = range(0, total, step)
    for start in with_progress(starts, len(starts), "Sign flips"):
        rows = min(step, total - start)
        bits: Ints
        if rng is None:
            bits = (np.arange(start + 1, start + rows + 1)[:, None] >> np.arange(n)[::-1]) & 1
        else:
            random = np.frombuffer(rng.bytes((rows * n + 7) // 8), np.uint8)
            bits = np.unpackbits(random, count=rows * n).reshape(rows, n)
        yield (1 - 2 * bits.astype(np.int8)).astype(np.float64)


def sign_flip(
    products: InnerProducts, q: float, traces: Sequence[float], n_resamples: int
) -> SignFlip:
    matrix, observed = flip_matrix(products)
    n = len(matrix)
    exhaustive = n < 64 and 2 ** (n - 1) <= n_resamples + 1
    total = 2 ** (n - 1) - 1 if exhaustive else n_resamples
    draws = np.concatenate(
        [
            np.einsum("bj,bj->b", signs @ matrix, signs)
            for signs in _sign_batches(n, total, None if exhaustive else products.rng)
        ]
    )
    draws.sort()
    # The flips compete with Q less the t1 of `difference`. Shifting them by the gap to this
    # test's own Q - t1 puts them on the scale of W, whichever estimator gave it.
    draws += (q - traces[0] - observed) + 1e-11 * (np.abs(matrix).sum() + q)
    draws /= math.sqrt(2 * traces[1])
    draws.flags.writeable = False
    return SignFlip(draws, exhaustive, n)


class SignFlipMethod(Method):
    name = "signflip"
    resamples = needs_kronecker = True

    def check(self, coupling: Coupling, labels: Any) -> None:
        minimum, sizes = min_group_size(coupling), coupling.sizes
        require_sizes("method='signflip'", minimum, sizes, coupling.involved, labels)
        require_room(int(sizes.sum()), self.n_resamples)

    def reference(
        self, products: InnerProducts, q: float, estimate: TraceEstimate
    ) -> tuple[Reference, float]:
        flips = sign_flip(products, q, estimate.traces, self.n_resamples)
        return flips, flips.standard_error(flips.pvalue(standardize(q, estimate.traces)))
