"""The between-group side of a hypothesis, as the weights that the traces need.

The symbols are those of "The statistic" and "The scatter route" in the methods page.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdrm._contrasts.operators import Identity, Operator
from hdrm._utils.memory import require_memory
from hdrm._utils.options import Floats, Ints

# What is smaller than this share of a matrix's entries or eigenvalues is rounding error.
_ROUNDING = 1e-12
# T_W's diagonal holds squares, so this is a weight of 1e-13 of the largest in the hypothesis.
_LEAST_INVOLVED = 1e-26


def require_group_pairs(n_groups: int) -> None:
    """Refuse groups too many for the few matrices that have an entry for each pair of them."""
    require_memory(
        5 * n_groups**2,
        f"Comparing {n_groups:,} groups",
        "Merge groups, or take them in several sets.",
    )


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """B with BB' = matrix and rank(matrix) columns, in O(a·rank²)."""
    remaining = np.diag(matrix).copy()
    tolerance = _ROUNDING * max(remaining.max(), 1.0)
    factor = np.empty((len(matrix), len(matrix)), order="F")
    rank = 0
    while rank < len(matrix) and remaining.max() > tolerance:
        pivot = int(remaining.argmax())
        column = matrix[pivot] - factor[:, :rank] @ factor[pivot, :rank]
        factor[:, rank] = column / np.sqrt(remaining[pivot])
        remaining -= factor[:, rank] ** 2
        rank += 1
    return factor[:, :rank].copy()


class Spaces(NamedTuple):
    """Orthonormal columns for the null space and the range of T_W, over the groups involved."""

    null: Floats
    range: Floats


class Coupling:
    """T_W = L'L for the companion L in `whole`, with what follows from it and the group sizes.

    Attributes
    ----------
    involved : (groups,)
        The groups that the hypothesis does not leave out.
    matrix : (groups, groups)
        T_W, with exact zeros for the others.
    weights : (groups, groups)
        w_ir = N (T_W)_ir / √(n_i n_r).
    """

    def __init__(self, whole: Operator, sizes: Ints) -> None:
        require_group_pairs(len(sizes))
        self.whole, self.sizes = whole, sizes
        matrix = whole.adjoint(whole.apply(np.eye(len(sizes))))
        diagonal = matrix.diagonal()
        self.involved = diagonal > _LEAST_INVOLVED * diagonal.max()
        self.matrix = matrix * np.outer(self.involved, self.involved)
        self._scale = np.sqrt(sizes.sum() / sizes)
        self.weights = self.matrix * np.outer(self._scale, self._scale)
        self.weights.flags.writeable = False

    @classmethod
    def of_one_group(cls, n: int) -> Coupling:
        return cls(Identity(1), np.array([n]))

    def _is_projection(self) -> bool:
        """Whether T_W² = T_W. One random vector tells, without a product of matrices."""
        image = self.matrix @ np.random.default_rng(0).standard_normal(len(self.matrix))
        return bool(np.abs(self.matrix @ image - image).max() <= _ROUNDING)

    @cached_property
    def _complement(self) -> Floats | None:
        """I - T_W over the groups involved, if T_W is a projection and that has the lower rank.

        Off the diagonal it is -T_W. For the usual comparison of all groups it has rank one.
        """
        rank = round(float(self.matrix.trace()))
        if 2 * rank <= self.involved.sum() or not self._is_projection():
            return None
        return np.diag(self.involved.astype(np.float64)) - self.matrix

    @property
    def low_rank(self) -> int:
        """The number of columns of `off_diagonal`'s factor."""
        if self._complement is None:
            return self.whole.width
        return round(float(self._complement.trace()))

    @cached_property
    def off_diagonal(self) -> tuple[int, Floats]:
        """A sign and a thin B, (groups, `low_rank`), with w_ir = sign · b_i'b_r for i ≠ r."""
        if self._complement is None:
            return 1, self.whole.matrix().T * (self._scale * self.involved)[:, None]
        return -1, _pivoted_cholesky(self._complement) * self._scale[:, None]

    @cached_property
    def spaces(self) -> Spaces:
        values, vectors = np.linalg.eigh(self.matrix[np.ix_(self.involved, self.involved)])
        is_null = values <= _ROUNDING * values[-1]
        return Spaces(vectors[:, is_null], vectors[:, ~is_null])

    @cached_property
    def weight_traces(self) -> Floats:
        """tr(w), tr(w²) and tr(w³)."""
        w = self.weights
        return np.array([w.trace(), np.vdot(w, w), np.vdot(w @ w, w)])
