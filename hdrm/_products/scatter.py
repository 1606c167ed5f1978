"""The scatter route: the same quantities from k x k moments, for N much larger than k.

With q the squared norms and F = [X, q, 1], U + D = F J F' for a small matrix J and the
diagonal D = (n q - Σq/(n - 1))/(n - 2). Every trace of U then follows from F'F and F'diag(q)F.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._ground.options import Floats, Mask
from hdrm._ground.resources import fits, require_memory
from hdrm._hypothesis.resolved import Sub, of_group
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Chains, Geometry, pooled_spectrum, require_gram
from hdrm._products.gram import GramGeometry
from hdrm._products.measurements import Measurements, changed_array
from hdrm._products.passes import GroupTask, fold_rows, projected_rows
from hdrm._products.sources import CACHE_BLOCK, Sums, merge

_LARGE_GROUP = 500


def tensor_is_cheaper(n: Any, k: int) -> Any:
    """Whether Σ G∘G∘G costs less by third moments, O(nk³), than by blocks of G, O(n²k)."""
    return 3 * n > 2 * k * k


def _moments(shifts: dict[int, Floats] | None, group: int, x: Floats) -> Sums:
    """F'F and F'diag(q)F: of every group as it is, or of those in `shifts` with theirs added."""
    if shifts is not None and group not in shifts:
        return {}
    f = np.empty((len(x), x.shape[1] + 2))
    rows = f[:, :-2]
    rows[:] = x if shifts is None else x + shifts[group]
    q = np.einsum("jt,jt->j", rows, rows)
    f[:, -2], f[:, -1] = q, 1
    plain = f.T @ f
    f *= np.sqrt(q)[:, None]
    return {("plain", group): plain, ("weighted", group): f.T @ f}


def _third_moments(wanted: frozenset[int], group: int, x: Floats) -> Sums:
    """Σ_j x_js x_jt x_ju for t, u ≥ s, which holds every distinct third moment."""
    if group not in wanted:
        return {}
    columns = np.ascontiguousarray(x.T)
    return {(group, s): (columns[s:] * columns[s]) @ columns[s:].T for s in range(len(columns))}


def _cubes_from_moments(slabs: list[Floats]) -> float:
    """The sum of squares of the full symmetric tensor, counting each slab's entries as often."""
    return float(sum(3 * np.vdot(m, m) - 3 * np.vdot(m[0], m[0]) + m[0, 0] ** 2 for m in slabs))


def _cubes_from_rows(x: Floats) -> float:
    step, total = 512, 0.0
    for j in range(0, len(x), step):
        for start in range(j, len(x), step):
            g = x[j : j + step] @ x[start : start + step].T
            total += (1 if start == j else 2) * float(np.einsum("jl,jl,jl->", g, g, g))
    return total


def _traces(a: Floats, b: Floats) -> Floats:
    """tr(a_i b_i) for stacks of matrices."""
    return np.asarray(np.einsum("ist,its->i", a, b))


def _others(coupling: Coupling, s: Floats) -> Floats:
    """Σ_r w_ir² S_r over r ≠ i, for each group i."""
    basis = coupling.off_diagonal[1]
    a, rank = basis.shape
    if 8 * rank * rank >= a:
        squares = coupling.weights**2
        np.fill_diagonal(squares, 0)
        return np.tensordot(squares, s, 1)
    outer = np.einsum("ip,iq->ipq", basis, basis).reshape(a, -1)
    others = np.tensordot(outer, np.tensordot(outer.T, s, 1), 1)
    for i, own in enumerate((basis**2).sum(axis=1) ** 2):
        others[i] -= own * s[i]
    return others


def _stacked(basis: Floats, s: Floats) -> Floats:
    """Σ_i b_i b_i' ⊗ S_i."""
    blocks = np.tensordot(np.einsum("ip,iq->pqi", basis, basis), s, 1)
    return blocks.transpose(0, 2, 1, 3).reshape((basis.shape[1] * s.shape[1],) * 2)


def chain_sums(coupling: Coupling, s: Floats) -> tuple[Floats, Floats, Floats, float]:
    """For a matrix S_i per group: `_others`, tr(S_i² others_i), tr(S_i³), and the triangles."""
    sign, basis = coupling.off_diagonal
    others = _others(coupling, s)
    plugin, cubes = np.array(
        [(np.vdot(square := m @ m, o), np.vdot(square, m)) for m, o in zip(s, others, strict=True)]
    ).T
    triangles = 0.0
    if coupling.involved.sum() > 2:
        # All triples of groups, less those in which two or three coincide.
        total, lengths = _stacked(basis, s), (basis**2).sum(axis=1)
        everything = np.vdot(total @ total.T, total)
        triangles = sign * float(everything - 3 * lengths @ plugin - lengths**3 @ cubes)
    return others, plugin, cubes, triangles


class ScatterGeometry(Geometry):
    def __init__(self, data: Measurements, sub: Sub) -> None:
        super().__init__(data.sizes)
        self._data, self._sub = data, sub
        self._k = k = of_group(sub, 0).width
        sums, self.norms = self._fold(partial(_moments, None))
        a, large = len(self.sizes), np.flatnonzero(self.sizes >= _LARGE_GROUP).tolist()
        self._weighted = {i: sums["weighted", i] for i in large}
        self._scatter, self._squares = np.empty((a, k, k)), np.empty((a, k, k))
        self._sums = np.array(
            [self._reduce(i, sums.pop(("plain", i)), sums.pop(("weighted", i))) for i in range(a)]
        ).T

    @cached_property
    def _rows(self) -> Floats:
        return projected_rows(self._data, self._sub)

    def _fold(self, task: GroupTask) -> tuple[Sums, Floats]:
        """Stream the data, unless its projection is so much smaller that it is best kept."""
        if 8 * self._k > self._data.width or not fits(3 * len(self._data.codes) * self._k):
            found, norms = fold_rows(self._data, self._sub, task)
            # A later pass must see what the first one saw.
            first = getattr(self, "norms", norms)
            if not np.abs(norms - first).max() <= 1e-9 * first.max():
                raise changed_array()
            return found, norms
        sums: Sums = {}
        step = max(CACHE_BLOCK // self._k, 1)
        for group, own in enumerate(self.slices):
            for start in range(own.start, own.stop, step):
                merge(sums, task(group, self._rows[start : min(start + step, own.stop)]))
        return sums, np.einsum("jt,jt->j", self._rows, self._rows)

    def _reduce(self, i: int, plain: Floats, weighted: Floats) -> tuple[float, float, float, float]:
        """Store S_i and X'UX. Return the drift, Σ U∘U, tr(U³) and Σ U∘U∘U - Σ G∘G∘G."""
        n, k = int(self.sizes[i]), self._k
        scatter = plain[:k, :k]
        self._scatter[i] = scatter / self.dof[i]
        drift = float(plain[-1, :k] @ plain[-1, :k]) / n
        if n < 4:
            self._squares[i] = 0
            return drift, 0.0, 0.0, 0.0
        q = self.norms[self.slices[i]]
        alpha, beta = 1 / (n - 2), q.sum() / (2 * (n - 1) * (n - 2))
        v = alpha * q - beta
        diagonal = q + 2 * v
        corner = np.array([[0, alpha], [alpha, -2 * beta]])
        by_diagonal = (1 + 2 * alpha) * weighted - 2 * beta * plain
        j_plain, j_diagonal = (np.vstack([m[:k], corner @ m[k:]]) for m in (plain, by_diagonal))
        j_square = j_plain @ j_plain
        self._squares[i] = j_square[:k, :k] - by_diagonal[:k, :k]

        d3 = np.sum(diagonal**2 * diagonal)
        squares = j_square.trace() - diagonal @ diagonal
        cube = np.einsum("st,ts->", j_square, j_plain)
        cube += 2 * d3 - 3 * np.einsum("st,ts->", j_plain, j_diagonal)
        by_v, x_v = alpha * weighted[:k, :k] - beta * scatter, alpha * plain[k, :k]
        rest = 6 * np.einsum("st,st->", scatter, by_v) + 6 * x_v @ x_v
        rest += 2 * n * np.sum(v * v * v) + 6 * v.sum() * np.sum(v * v) - d3
        return drift, squares, cube, rest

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
        return float(self._sums[0].sum())

    def n_floats(self) -> int:
        return 2 * self._scatter.size + len(self.norms) * (self._k if "_rows" in vars(self) else 1)

    def _u_squares(self) -> Floats:
        return np.asarray(self._sums[1])

    def _u_cubes(self) -> tuple[Floats, Floats]:
        k = self._k
        by_tensor = tensor_is_cheaper(self.sizes, k) | (not fits(3 * len(self.norms) * k))
        wanted = frozenset(np.flatnonzero(by_tensor).tolist())
        require_memory(
            len(wanted) * k**3 * 2 / 3,
            f"The exact third trace for {len(self.norms):,} subjects and {k:,} contrasts",
            "Test fewer contrasts at once, or use estimator='wishart' for normal data.",
        )
        slabs = self._fold(partial(_third_moments, wanted))[0] if wanted else {}
        cubes = [
            _cubes_from_moments([slabs[i, s] for s in range(k)])
            if i in wanted
            else _cubes_from_rows(self._rows[own])
            for i, own in enumerate(self.slices)
        ]
        return self._sums[2], self._sums[3] + cubes

    def sample_powers(self) -> tuple[Floats, Floats]:
        s = self._scatter
        return _traces(s, s), np.array([np.vdot(m @ m, m) for m in s])

    def _pooled(self) -> Floats:
        return np.tensordot(self.dof, self._scatter, 1)

    def pooled_powers(self) -> tuple[float, float]:
        total = self._pooled()
        return float(np.vdot(total, total)), float(np.vdot(total @ total, total))

    def pair_traces(self, coupling: Coupling) -> Floats:
        return _traces(self._scatter, _others(coupling, self._scatter))

    def chains(self, coupling: Coupling) -> Chains:
        others, plugin, _, triangles = chain_sums(coupling, self._scatter)
        return Chains(_traces(self._squares, others) * self.chain_scale, plugin, triangles)

    def variances_along(self, directions: Floats) -> Floats:
        """Each group's variance, summed over the rows of `directions`."""
        return np.asarray(np.einsum("ist,st->i", self._scatter, directions.T @ directions))

    def shifted_moments(self, shifts: Floats) -> tuple[Floats, Floats, Floats]:
        """Σ xx', Σ ‖x‖² xx' and Σ ‖x‖⁶ for each group, with its row of `shifts` added.

        A large group is left where it is, which saves a pass: under the null hypothesis its
        shift is a vanishing part of its spread.
        """
        k, small = self._k, np.flatnonzero(self.sizes < _LARGE_GROUP).tolist()
        sums = self._fold(partial(_moments, {i: shifts[i] for i in small}))[0] if small else {}
        first, second = self._scatter * self.dof[:, None, None], np.empty(self._scatter.shape)
        third = np.empty(len(first))
        for i in range(len(first)):
            if self.sizes[i] < _LARGE_GROUP:
                first[i] = sums.pop(("plain", i))[:k, :k]
            weighted = self._weighted[i] if i in self._weighted else sums.pop(("weighted", i))
            second[i], third[i] = weighted[:k, :k], weighted[k, k]
        return first, second, third

    def uncentred_sums(self, mean: Floats) -> tuple[float, float, float]:
        sums = self._fold(partial(_moments, {0: mean}))[0]
        plain, weighted, k = sums["plain", 0], sums["weighted", 0], self._k
        s = plain[:k, :k]
        cube = np.vdot(s @ s, s) - 3 * np.vdot(s, weighted[:k, :k]) + 2 * weighted[k, k]
        return float(s.trace()), float(np.vdot(s, s) - plain[k, k]), float(cube)

    def spectrum(self, coupling: Coupling, pooled: bool) -> Floats:
        if pooled:
            return pooled_spectrum(self, coupling, self._pooled())
        basis = coupling.whole.matrix().T * np.sqrt(self.sizes.sum() / self.sizes)[:, None]
        if basis.shape[1] * self._k > len(self.norms):
            return GramGeometry(self.sizes, self.gram(), self._rows, True).spectrum(coupling, False)
        require_gram(basis.shape[1] * self._k, "The spectrum", "Plot it with cov_equal=True.")
        return np.linalg.eigvalsh(_stacked(basis, self._scatter))
