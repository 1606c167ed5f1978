"""The linear model for curves that come in clusters, of which only the clusters are independent.

Each cluster's curves are replaced by a few *rows*: U'Z and U'X, for an orthonormal basis U of its
rows of Z. That changes no estimate. The rows belong to no group, so they count as one group with
one variance. The symbols are those of "Regression and clusters" in the methods page.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from hdrm._contrasts.operators import Identity
from hdrm._linalg.blocks import LEAST_SHARE, Blocks, take_part
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm._utils.options import Floats, Ints, Mask

# In a cluster's rows of Z, a singular value below this share of the largest is rounding error.
_ZERO_SINGULAR_VALUE = 1e-9
# So many columns of the errors tell which contrast is the least precise.
_COLUMNS_TO_COMPARE = 64


def _reduction(matrix: Floats, codes: Ints) -> tuple[Any, Ints, Ints]:
    """U' as a sparse (rows, curves), the clusters in the order of its rows, and their ranks."""
    from scipy import sparse

    sizes, by_cluster = np.bincount(codes), np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    columns = matrix / np.linalg.norm(matrix, axis=0)
    owners, members, weights = [], [], []
    # The clusters of one size are decomposed together.
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        curves = by_cluster[starts[clusters, None] + np.arange(size)]
        bases, singular, _ = np.linalg.svd(columns[curves], full_matrices=False)
        cluster, vector = np.nonzero(singular > _ZERO_SINGULAR_VALUE * singular[:, :1])
        owners.append(clusters[cluster])
        members.append(curves[cluster].ravel())
        weights.append(bases[cluster, :, vector].ravel())
    owner = np.concatenate(owners)
    row_starts = np.append(0, np.cumsum(sizes[owner]))
    entries = (np.concatenate(weights), np.concatenate(members), row_starts)
    reduction = sparse.csr_array(entries, shape=(len(owner), len(codes)))

    ranks = np.bincount(owner)
    order = np.argsort(ranks, kind="stable")
    return reduction[np.lexsort([owner, ranks[owner]])], order, ranks[order]


class ClusterDesign(DesignMatrix):
    """The design matrix of the rows. It has the coefficients of `curves`.

    `codes` numbers each curve's cluster from 0 without holes, and `labels` names those numbers.

    Attributes
    ----------
    reduction : (rows, curves)
        U', as a sparse matrix.
    labels, codes
        In the order of the `blocks`.
    """

    has_clusters = True

    def __init__(self, curves: DesignMatrix, codes: Ints, labels: Any) -> None:
        self.reduction, order, ranks = _reduction(curves.matrix(), codes)
        super().__init__(np.array([ranks.sum()]))
        self.n_means, self.n_slopes = curves.n_means, curves.n_slopes
        self.labels, self.codes = labels[order], np.argsort(order)[codes]
        self._curves, self._ranks = curves, ranks
        self._orthonormal = self.reduction @ curves.orthonormal()

    @property
    def curves(self) -> DesignMatrix:
        return self._curves

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self._ranks)

    @cached_property
    def mixing(self) -> Floats:
        return self.curves.mixing

    def matrix(self) -> Floats:
        return np.asarray(self.reduction @ self.curves.matrix())

    def orthonormal(self) -> Floats:
        return np.asarray(self._orthonormal)

    def weights(self, contrasts: Floats) -> Floats:
        return contrasts @ self.mixing @ self.orthonormal().T

    @cached_property
    def leverage(self) -> Floats:
        return np.einsum("js,js->j", self._orthonormal, self._orthonormal)

    def _times(self, entries: Floats, values: Floats) -> Floats:
        return self.blocks.times(entries, values.reshape(self.n, -1)).reshape(values.shape)

    def to_errors(self, residuals: Floats) -> Floats:
        return self._times(self.residual_maker.adjustment, residuals)

    @cached_property
    def _root(self) -> Floats:
        return self.residual_maker.own_power(0.5)

    def to_residuals(self, errors: Floats) -> Floats:
        return self._times(self._root, errors)

    def robust_weights(self, loadings: Floats) -> Floats:
        adjusted = self.to_errors(loadings)
        return self.blocks.of(adjusted, adjusted)

    def weighted_squares(
        self, weights: Floats, residuals: Floats, norms: Floats | None = None
    ) -> Floats:
        weighted = self._times(weights, residuals)
        return self.blocks.sum_rows(np.einsum("jsu,jsu->ju", weighted, residuals))

    def block_squares(self, weights: Floats) -> Floats:
        return self.residual_maker.square_trace(weights, self.blocks.identity).reshape(1, 1)

    def has_variance(self, loadings: Floats) -> bool:
        maker = self.residual_maker
        fitted = loadings - self.blocks.times(maker.not_fitted, loadings)
        return bool(np.vdot(fitted, fitted) <= LEAST_SHARE * np.vdot(loadings, loadings))

    def sum_curves(self, values: Floats) -> Floats:
        sums = np.zeros((len(self.blocks), *values.shape[1:]))
        np.add.at(sums, self.codes, values)
        return sums

    def count_clusters(self, observed: Mask) -> Ints:
        """From (curves, measurements) to each group's clusters with a value at each measurement."""
        counts = []
        for group in self.curves.slices:
            order = np.argsort(self.codes[group])
            starts = np.unique(self.codes[group][order], return_index=True)[1]
            is_seen = np.logical_or.reduceat(observed[group][order], starts)
            counts.append(np.count_nonzero(is_seen, axis=0))
        return np.array(counts)

    @cached_property
    def clusters_by_group(self) -> Ints:
        """(groups,): the number of clusters that have a curve in each."""
        return np.array([len(np.unique(self.codes[group])) for group in self.curves.slices])

    def errors_in_groups(self, residuals: Floats) -> tuple[Floats, Ints]:
        # A cluster's rows span its group indicators, so they still hold these means.
        by_curve, n_clusters = self.reduction.T @ residuals, len(self.blocks)
        cells = self.curves.groups * n_clusters + self.codes
        order = np.argsort(cells, kind="stable")
        _, starts, n_curves = np.unique(cells[order], return_index=True, return_counts=True)
        return np.add.reduceat(by_curve[order], starts) / n_curves[:, None], self.clusters_by_group

    def influences(self, by_curve: Floats) -> Floats:
        n_clusters = len(self.blocks)
        return self.sum_curves(by_curve) * math.sqrt(n_clusters / (n_clusters - 1))


class ClusterEffect(Effect):
    """With one variance for all rows, every sum over B follows from `form` alone."""

    @cached_property
    def diagonal(self) -> Floats:
        return np.einsum("jc,jc->j", self.loadings, self.loadings)

    @cached_property
    def block_squares(self) -> Floats:
        return np.vdot(self.form, self.form).reshape(1, 1)

    def cube(self, variances: Floats) -> Floats:
        return variances[:, 0] ** 3 * np.vdot(self.form @ self.form, self.form)

    def covariance(self, variances: Floats) -> Floats:
        in_basis = self.directions.columns.T @ self.design.mixing
        return variances[0] * in_basis @ in_basis.T

    def subject_variance(self, variances: Floats, t1: Any, cov_equal: bool) -> Any:
        """The variance of the estimate that one cluster would leave."""
        return t1 * len(self.design.blocks) / self.design.n

    @property
    def smallest_group(self) -> int:
        """The number of clusters that take part."""
        return int(np.count_nonzero(self.units))

    @cached_property
    def units(self) -> Mask:
        return take_part(self.design.blocks.sum_rows(self.diagonal))

    @cached_property
    def of_units(self) -> Effect:
        return Effect(DesignMatrix(np.array([self.smallest_group])), Identity(1))

    def _least_precise(self, errors: Floats) -> Floats:
        """The rows' weights in the contrast whose scores vary most, as a noisy group's do."""
        columns = errors.reshape(len(errors), 1, -1)
        columns = columns[:, :, :: math.ceil(columns.shape[2] / _COLUMNS_TO_COMPARE) or 1]
        scores = self.design.blocks.sum_rows(self.loadings[:, :, None] * columns)
        _, directions = np.linalg.eigh(np.einsum("cqu,cru->qr", scores, scores))
        weights = self.loadings @ directions[:, -1]
        # An eigenvector has no sign of its own, and the scores of all locations need the same one.
        return np.asarray(weights * np.sign(weights[np.abs(weights).argmax()]))

    def unit_errors(self, errors: Floats, like: Floats | None = None) -> Floats:
        """The scores R_c A_c e_c of the least precise contrast, whose mean is its error."""
        in_contrast = self._least_precise(errors if like is None else like)
        weights = in_contrast * self.smallest_group / math.sqrt(self.design.n)
        by_row = np.einsum("j,j...->j...", weights, errors)
        return self.design.blocks.sum_rows(by_row)[self.units]

    def unit_norms(self, residuals: Floats, norms: Floats | None = None) -> Floats:
        """Each cluster's part of t1."""
        return self.design.weighted_squares(self.robust_weights, residuals)[self.units]
