"""η, the degrees of freedom of the Wishart matrix that varies as much as a sandwich estimate.

The symbols are those of "Formulas" in the page on the Wald-type test. G = AR' has the weights of
the residuals in the clusters' scores, and Ω = MVM, so that P_cd = G_c'Ω_cd G_d. A subject without
a cluster is its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdrm._linalg.blocks import Blocks
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._utils.options import Floats

# The numbers in one strip of an array that has a row for each cluster.
_STRIP_FLOATS = 2**20


class PairSums(NamedTuple):
    """Σ (tr P_cd)² and Σ tr(P_cd P_cd), over the pairs of clusters."""

    squared_traces: float
    traces_of_squares: float

    def dof(self, n_between: int, n_within: int) -> float:
        """η for q = `n_between` and k = `n_within`."""
        n_tested = n_between * n_within
        variance = n_within**2 * self.squared_traces + n_within * self.traces_of_squares
        return n_tested * (n_tested + 1) / variance


def _of_groups(design: DesignMatrix, contrasts: Floats, variances: Floats) -> PairSums:
    """Without covariates and clusters, each group adds its squared share of RVR', over ν_i."""
    shares = design.by_group(np.einsum("jc,jc->j", contrasts, contrasts) * variances)
    total = float(design.variances(shares**2).sum())
    return PairSums(total, total)


def _of_stack(matrices: Floats) -> Floats:
    """The two sums over square matrices, as (..., side, side)."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    traces = np.einsum("bss->b", flat)
    return np.array([traces @ traces, np.einsum("bst,bts->", flat, flat)])


def _strips(blocks: Blocks, n_clusters: int) -> list[tuple[slice, Blocks]]:
    """The rows and the blocks of at most so many clusters at a time, all of one size."""
    changes = np.flatnonzero(np.diff(blocks.sizes)) + 1
    firsts = np.union1d(np.arange(0, len(blocks), max(n_clusters, 1)), changes)
    parts = zip(blocks.starts[firsts], np.split(blocks.sizes, firsts[1:]), strict=True)
    return [(slice(start, start + sizes.sum()), Blocks(sizes)) for start, sizes in parts]


def _by_pairs(
    blocks: Blocks, weights: Floats, variances: Floats, left: Floats, right: Floats
) -> PairSums:
    """For few rows. Ω_cd G_d G_c' has the eigenvalues of P_cd, and the side of a cluster."""
    sums, n_rows = np.zeros(2), blocks.n_rows
    for rows, strip in _strips(blocks, _STRIP_FLOATS // (n_rows * int(blocks.sizes.max()) ** 2)):
        covariance = -left[rows] @ right.T
        np.einsum("jj->j", covariance[:, rows])[:] += variances[rows]
        inner = (weights[rows] @ weights.T).reshape(len(strip), 1, -1, n_rows)
        products = blocks.sum_rows(covariance.reshape(len(strip), -1, 1, n_rows) * inner, -1)
        sums += _of_stack(np.moveaxis(products, -1, 1))
    return PairSums(*sums.tolist())


def _by_moments(
    blocks: Blocks, weights: Floats, variances: Floats, left: Floats, right: Floats
) -> PairSums:
    """For many rows. P_cd is -F_c H_d' for c ≠ d, and sums over all pairs factor into moments."""
    n_between, rank = weights.shape[1], left.shape[1]
    side = n_between * rank
    sums, moments = np.zeros(2), np.zeros((2, side, side))
    for rows, strip in _strips(blocks, _STRIP_FLOATS // side):
        factors = weights[rows], weights[rows] * variances[rows, None], left[rows], right[rows]
        stacks = [factor.reshape(len(strip), -1, factor.shape[1]) for factor in factors]
        own, f, h = (stacks[0].swapaxes(1, 2) @ stack for stack in stacks[1:])
        # The moments count each cluster with itself as if V had no part in it.
        counted = f @ h.swapaxes(1, 2)
        sums += _of_stack(own - counted) - _of_stack(counted)
        moments += [flat.T @ flat for flat in (f.reshape(-1, side), h.reshape(-1, side))]
    of_f, of_h = moments.reshape(2, n_between, rank, n_between, rank)
    sums += [np.vdot(of_f, of_h), np.einsum("asbt,bsat->", of_f, of_h)]
    return PairSums(*sums.tolist())


def pair_sums(design: DesignMatrix, contrasts: Floats, variances: Floats) -> PairSums:
    """`contrasts` is R', as (rows, q), and `variances` is the diagonal of V, as (rows,)."""
    if not design.is_regression:
        return _of_groups(design, contrasts, variances)
    blocks, maker = design.blocks, design.residual_maker
    # Ω = V - left·right'.
    partner = maker.partner(blocks.identity * variances[blocks.row_of_entry])
    left, right = np.hstack([maker.basis, partner]), np.hstack([partner, maker.basis])
    n_between, rank = contrasts.shape[1], left.shape[1]
    route = _by_moments if n_between**2 * rank < design.n else _by_pairs
    return route(blocks, design.to_errors(contrasts), variances, left, right)
