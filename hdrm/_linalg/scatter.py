"""The scatter route: the same quantities from k x k moments, for N much larger than k.

The symbols are those of "Closed forms" in the methods page. `moments` does each group alone;
here the groups are read and combined. `covariances` holds the S_i, as (groups, k, k).
"""

from __future__ import annotations

from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group
from hdrm._linalg.effect import Coupling
from hdrm._linalg.geometry import Chains, Geometry, pooled_spectrum, require_gram
from hdrm._linalg.gram import GramOfRows
from hdrm._linalg.measurements import Measurements, changed_array
from hdrm._linalg.moments import (
    Moments,
    gram_cubes_from_moments,
    gram_cubes_from_rows,
    third_moments,
    u_sums,
)
from hdrm._linalg.passes import GroupTask, fold_rows, projected_rows
from hdrm._linalg.sources import CACHE_BLOCK, merge
from hdrm._utils.arrays import fits, require_memory
from hdrm._utils.options import Floats, Mask

T = TypeVar("T")

# From this size on, a group's ordinary residuals stand for its null residuals.
_LARGE_GROUP = 500
# A projection is kept in memory if the data is at least this many times its size.
_WORTH_KEEPING = 8
# Two passes over the same data agree to this share of the largest squared norm.
_SAME_NORMS = 1e-9
# Sums over pairs of groups go through the thin B if the groups outnumber rank² by this factor.
_THIN_ENOUGH = 8


def tensor_is_cheaper(n: Any, k: int) -> Any:
    """Whether Σ G∘G∘G costs less by third moments, O(nk³), than by blocks of G, O(n²k)."""
    return 3 * n > 2 * k * k


def _moments_of_any(group: int, rows: Floats) -> Moments:
    return Moments.of(rows)


def _moments_of_shifted(shifts: dict[int, Floats], group: int, rows: Floats) -> Moments | None:
    return Moments.of(rows + shifts[group]) if group in shifts else None


def _third_moments_of(wanted: frozenset[int], group: int, rows: Floats) -> dict[int, Floats] | None:
    return third_moments(rows) if group in wanted else None


def _traces(left: Floats, right: Floats) -> Floats:
    """tr(left_i right_i) for stacks of matrices."""
    return np.einsum("ist,its->i", left, right)


def _others(coupling: Coupling, covariances: Floats) -> Floats:
    """Σ_r w_ir² S_r over r ≠ i, as (groups, k, k)."""
    _, factor = coupling.off_diagonal
    n_groups, rank = factor.shape
    if _THIN_ENOUGH * rank * rank >= n_groups:
        squares = coupling.weights**2
        np.fill_diagonal(squares, 0)
        return np.tensordot(squares, covariances, 1)
    # w_ir² is the inner product of b_i b_i' and b_r b_r'. Sum over all r, and take r = i out.
    outer = np.einsum("ip,iq->ipq", factor, factor).reshape(n_groups, -1)
    others = np.tensordot(outer, np.tensordot(outer.T, covariances, 1), 1)
    for i, with_itself in enumerate((factor**2).sum(axis=1) ** 2):
        others[i] -= with_itself * covariances[i]
    return others


def _kronecker_sum(factor: Floats, covariances: Floats) -> Floats:
    """Σ_i b_i b_i' ⊗ S_i for the rows b_i of `factor`, as (rank·k, rank·k)."""
    blocks = np.tensordot(np.einsum("ip,iq->pqi", factor, factor), covariances, 1)
    side = factor.shape[1] * covariances.shape[1]
    return blocks.transpose(0, 2, 1, 3).reshape(side, side)


class ChainSums(NamedTuple):
    """The sums over closed chains of three groups, for a matrix S_i per group.

    Attributes
    ----------
    others : (groups, k, k)
        Σ_r w_ir² S_r over r ≠ i.
    plugin : (groups,)
        tr(S_i² others_i).
    cubes : (groups,)
        tr S_i³.
    triangles
        Σ w_ir w_rt w_ti tr(S_i S_r S_t) over distinct groups.
    """

    others: Floats
    plugin: Floats
    cubes: Floats
    triangles: float


def chain_sums(coupling: Coupling, covariances: Floats) -> ChainSums:
    """Without a loop over pairs or triples of groups."""
    sign, factor = coupling.off_diagonal
    others = _others(coupling, covariances)
    plugin, cubes = np.empty((2, len(covariances)))
    for i, covariance in enumerate(covariances):
        square = covariance @ covariance
        plugin[i] = np.vdot(square, others[i])
        cubes[i] = np.vdot(square, covariance)
    if coupling.involved.sum() <= 2:
        return ChainSums(others, plugin, cubes, 0.0)
    # All triples of groups, less those in which two or three coincide.
    total = _kronecker_sum(factor, covariances)
    all_triples = np.vdot(total @ total.T, total)
    with_itself = (factor**2).sum(axis=1)
    distinct = all_triples - 3 * with_itself @ plugin - with_itself**3 @ cubes
    return ChainSums(others, plugin, cubes, sign * float(distinct))


class ScatterGeometry(Geometry):
    """One pass gives each group's `Moments`, of which it keeps S_i and the `USums`."""

    def __init__(self, data: Measurements, sub: Sub) -> None:
        super().__init__(data.sizes)
        self._data, self._sub = data, sub
        self._k = k = of_group(sub, 0).width
        if self._rereads_data():
            moments, self.norms = fold_rows(data, sub, _moments_of_any)
            if not np.isfinite(self.norms).all():
                raise changed_array()
        else:
            moments = self._fold_kept_rows(_moments_of_any)
            self.norms = np.einsum("jt,jt->j", self._rows, self._rows)

        n_groups = len(self.sizes)
        large = np.flatnonzero(self.sizes >= _LARGE_GROUP).tolist()
        self._weighted_of_large = {i: moments[i].weighted for i in large}
        self._covariances = np.empty((n_groups, k, k))
        self._drift = 0.0
        # The fields of `USums` for all groups. They stay zero for a group too small to have a U.
        self._sandwiches = np.zeros((n_groups, k, k))
        self._squares, self._traces_of_cubes, self._cubes_beyond_gram = np.zeros((3, n_groups))
        for i in range(n_groups):
            self._keep_group(i, moments.pop(i))

    def _keep_group(self, i: int, moments: Moments) -> None:
        n, k = int(self.sizes[i]), self._k
        self._covariances[i] = moments.plain[:k, :k] / self.dof[i]
        column_sums = moments.plain[-1, :k]
        self._drift += float(column_sums @ column_sums) / n
        if n >= 4:
            sums = u_sums(moments, self.norms[self.slices[i]])
            self._sandwiches[i] = sums.sandwich
            self._squares[i] = sums.squares
            self._traces_of_cubes[i] = sums.trace_of_cube
            self._cubes_beyond_gram[i] = sums.cubes_beyond_gram

    @cached_property
    def _rows(self) -> Floats:
        return projected_rows(self._data, self._sub)

    def _rereads_data(self) -> bool:
        """Each pass streams the data, unless its projection is so small that it is best kept."""
        data, k = self._data, self._k
        return _WORTH_KEEPING * k > data.width or not fits(3 * len(data.codes) * k)

    def _fold_kept_rows(self, task: GroupTask[T]) -> dict[int, T]:
        """As `fold_rows`, over the projection in memory."""
        by_group: dict[int, T] = {}
        step = max(CACHE_BLOCK // self._k, 1)
        for group, subjects in enumerate(self.slices):
            rows = self._rows[subjects]
            parts = (task(group, rows[start : start + step]) for start in range(0, len(rows), step))
            if (total := reduce(merge, parts, None)) is not None:
                by_group[group] = total
        return by_group

    def _later_pass(self, task: GroupTask[T]) -> dict[int, T]:
        """Sum `task` over each group, provided the data is what the first pass saw."""
        if not self._rereads_data():
            return self._fold_kept_rows(task)
        by_group, norms = fold_rows(self._data, self._sub, task)
        if not np.abs(norms - self.norms).max() <= _SAME_NORMS * self.norms.max():
            raise changed_array()
        return by_group

    def gram(self, subjects: Mask | None = None) -> Floats:
        rows = self._rows if subjects is None else self._rows[subjects]
        advice = "The built-in estimators and InnerProducts.group_traces do without it."
        require_gram(len(rows), "The Gram matrix", advice, copies=2)
        return rows @ rows.T

    def cross(self, means: Floats) -> Floats:
        return self._rows @ means.T

    def lookup(self) -> tuple[Floats, bool]:
        return self._rows, False

    def drift(self) -> float:
        return self._drift

    def n_floats(self) -> int:
        per_subject = self._k if "_rows" in vars(self) else 1
        return 2 * self._covariances.size + len(self.norms) * per_subject

    def _u_squares(self) -> Floats:
        return self._squares

    def _u_cubes(self) -> tuple[Floats, Floats]:
        return self._traces_of_cubes, self._cubes_beyond_gram + self._gram_cubes()

    def _gram_cubes(self) -> Floats:
        """Σ G∘G∘G for each group: by third moments if they cost less, or the rows do not fit."""
        n_subjects, k = len(self.norms), self._k
        rows_fit = fits(3 * n_subjects * k)
        by_tensor = tensor_is_cheaper(self.sizes, k) | (not rows_fit)
        wanted = frozenset(np.flatnonzero(by_tensor).tolist())
        # The slabs hold k³/3 numbers, once for the total and once for a block.
        require_memory(
            len(wanted) * k**3 * 2 / 3,
            f"The exact third trace for {n_subjects:,} subjects and {k:,} contrasts",
            "Test fewer contrasts at once, or use estimator='wishart' for normal data.",
        )
        slabs = self._later_pass(partial(_third_moments_of, wanted)) if wanted else {}
        cubes = np.empty(len(self.sizes))
        for i, subjects in enumerate(self.slices):
            if i in wanted:
                cubes[i] = gram_cubes_from_moments(slabs[i])
            else:
                cubes[i] = gram_cubes_from_rows(self._rows[subjects])
        return cubes

    def sample_powers(self) -> tuple[Floats, Floats]:
        covariances = self._covariances
        cubes = np.array([np.vdot(matrix @ matrix, matrix) for matrix in covariances])
        return _traces(covariances, covariances), cubes

    def _total_scatter(self) -> Floats:
        """X'X over all groups, which has the eigenvalues of G."""
        return np.tensordot(self.dof, self._covariances, 1)

    def pooled_powers(self) -> tuple[float, float]:
        total = self._total_scatter()
        return float(np.vdot(total, total)), float(np.vdot(total @ total, total))

    def pair_traces(self, coupling: Coupling) -> Floats:
        return _traces(self._covariances, _others(coupling, self._covariances))

    def chains(self, coupling: Coupling) -> Chains:
        sums = chain_sums(coupling, self._covariances)
        unbiased = _traces(self._sandwiches, sums.others) * self.chain_scale
        return Chains(unbiased, sums.plugin, sums.triangles)

    def variances_along(self, directions: Floats) -> Floats:
        """Each group's variance, summed over the rows of `directions`."""
        return np.einsum("ist,st->i", self._covariances, directions.T @ directions)

    def shifted_moments(self, shifts: Floats) -> tuple[Floats, Floats, Floats]:
        """Σ xx', Σ ‖x‖² xx' and Σ ‖x‖⁶ for each group, with its row of `shifts` added.

        The first two are (groups, k, k). A large group is left where it is, which saves a pass:
        under the null hypothesis its shift is negligible beside its SD.
        """
        k = self._k
        of_small = {i: shifts[i] for i in np.flatnonzero(self.sizes < _LARGE_GROUP).tolist()}
        shifted = self._later_pass(partial(_moments_of_shifted, of_small)) if of_small else {}
        scatters = self._covariances * self.dof[:, None, None]
        weighted_scatters = np.empty(scatters.shape)
        sixth_powers = np.empty(len(scatters))
        for i in range(len(scatters)):
            if i in of_small:
                moments = shifted.pop(i)
                scatters[i] = moments.plain[:k, :k]
                weighted = moments.weighted
            else:
                weighted = self._weighted_of_large[i]
            weighted_scatters[i] = weighted[:k, :k]
            sixth_powers[i] = weighted[k, k]
        return scatters, weighted_scatters, sixth_powers

    def uncentred_sums(self, mean: Floats) -> tuple[float, float, float]:
        moments = self._later_pass(partial(_moments_of_shifted, {0: mean}))[0]
        plain, weighted, k = moments.plain, moments.weighted, self._k
        scatter = plain[:k, :k]
        # With D = diag(q), tr G0² = tr G² - tr D² and tr G0³ = tr G³ - 3 tr G²D + 2 tr D³.
        squares = np.vdot(scatter, scatter) - plain[k, k]
        with_diagonal = np.vdot(scatter, weighted[:k, :k])
        cube = np.vdot(scatter @ scatter, scatter) - 3 * with_diagonal + 2 * weighted[k, k]
        return float(scatter.trace()), float(squares), float(cube)

    def spectrum(self, coupling: Coupling, pooled: bool) -> Floats:
        if pooled:
            return pooled_spectrum(self, coupling, self._total_scatter())
        # This B gives w = BB' on the diagonal too, which that of `off_diagonal` does not.
        factor = coupling.whole.matrix().T * np.sqrt(self.sizes.sum() / self.sizes)[:, None]
        side = factor.shape[1] * self._k
        if side > len(self.norms):
            return GramOfRows(self.sizes, self.gram(), self._rows).spectrum(coupling, pooled=False)
        require_gram(side, "The spectrum", "Plot it with cov_equal=True.")
        return np.linalg.eigvalsh(_kronecker_sum(factor, self._covariances))
