"""The between-group side of a hypothesis, as the weights that the traces need."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.operators import Identity, Operator


def require_group_pairs(n_groups: int) -> None:
    """Refuse groups too many for the few matrices that have an entry for each pair of them."""
    require_memory(
        5 * n_groups**2,
        f"Comparing {n_groups:,} groups",
        "Merge groups, or take them in several sets.",
    )


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """B with BB' = matrix and rank(matrix) columns, in O(a·rank²)."""
    left = np.diag(matrix).copy()
    tolerance = 1e-12 * max(left.max(), 1.0)
    basis, rank = np.empty((len(matrix), len(matrix)), order="F"), 0
    while rank < len(matrix) and left[pivot := int(left.argmax())] > tolerance:
        column = matrix[pivot] - basis[:, :rank] @ basis[pivot, :rank]
        basis[:, rank] = column / np.sqrt(left[pivot])
        left -= basis[:, rank] ** 2
        rank += 1
    return basis[:, :rank].copy()


class Coupling:
    """T_W as `matrix`, and w_ir = N (T_W)_ir / √(n_i n_r) as `weights`."""

    def __init__(self, whole: Operator, sizes: Ints) -> None:
        a = len(sizes)
        require_group_pairs(a)
        self.whole, self.sizes = whole, sizes
        matrix = whole.adjoint(whole.apply(np.eye(a)))
        diagonal = matrix.diagonal()
        self.involved = diagonal > 1e-26 * diagonal.max()
        self.matrix = matrix * np.outer(self.involved, self.involved)
        self._scale = np.sqrt(sizes.sum() / sizes)
        self.weights = self.matrix * np.outer(self._scale, self._scale)
        self.weights.flags.writeable = False

    @classmethod
    def of_one_group(cls, n: int) -> Coupling:
        return cls(Identity(1), np.array([n]))

    @cached_property
    def _complement(self) -> Floats | None:
        """I - T_W over the groups involved, if T_W is a projection and that has the lower rank."""
        t, rank = self.matrix, round(float(self.matrix.trace()))
        probe = np.random.default_rng(0).standard_normal(len(t))
        if 2 * rank <= self.involved.sum() or np.abs(t @ (t @ probe) - t @ probe).max() > 1e-12:
            return None
        return np.diag(self.involved.astype(np.float64)) - t

    @property
    def low_rank(self) -> int:
        """The number of columns of `off_diagonal`'s factor."""
        if self._complement is None:
            return self.whole.width
        return round(float(self._complement.trace()))

    @cached_property
    def off_diagonal(self) -> tuple[int, Floats]:
        """A sign and a thin B with w_ir = sign · b_i'b_r for i ≠ r."""
        if self._complement is None:
            return 1, self.whole.matrix().T * (self._scale * self.involved)[:, None]
        return -1, _pivoted_cholesky(self._complement) * self._scale[:, None]

    @cached_property
    def spaces(self) -> tuple[Floats, Floats]:
        """Orthonormal bases of the null space and the range of T_W, over the groups involved."""
        values, vectors = np.linalg.eigh(self.matrix[np.ix_(self.involved, self.involved)])
        null = values <= 1e-12 * values[-1]
        return vectors[:, null], vectors[:, ~null]

    @cached_property
    def weight_traces(self) -> Floats:
        """tr(w), tr(w²) and tr(w³)."""
        w = self.weights
        return np.array([w.trace(), np.vdot(w, w), np.vdot(w @ w, w)])
