"""The projection T = H'(HH')⁺H onto the rows of a matrix, as an operator L with L'L = T.

Both kinds take H with rows of unit length, and can solve H μ = value.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from hdrm._contrasts.operators import Matrix, Operator
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

_ALTERNATIVE = "Use a named hypothesis or contrast, or pass project=False."

# A singular value is zero below this share of the largest, or within so many rounding errors of
# the type that the entries came in.
_ZERO_SHARE = 1e-11
_ZERO_ROUNDINGS = 20
# Dependent rows that were typed to three decimals leave a singular value below this share of the
# one before it.
_SUSPICIOUS_DROP = 2e-3


class Companion(Matrix):
    """rank(H) orthonormal rows, from the singular value decomposition H = U S V'."""

    def __init__(self, rows: Floats, eps: float) -> None:
        """`rows` is H, and `eps` the relative rounding error of its entries."""
        n_rows, n_columns = rows.shape
        # Copies of H and the singular vectors, and LAPACK's workspace.
        n_floats = 3 * n_rows * n_columns + 6 * min(n_rows, n_columns) ** 2
        require_memory(n_floats, f"Projecting a {n_rows:,} x {n_columns:,} matrix", _ALTERNATIVE)
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        cutoff = singular[0] * max(_ZERO_SHARE, _ZERO_ROUNDINGS * eps)
        rank = int((singular > cutoff).sum())
        self.is_ill_conditioned = any(singular[1:rank] < _SUSPICIOUS_DROP * singular[: rank - 1])
        # A column that H leaves out must be exactly zero, and not what rounding leaves there.
        super().__init__(right[:rank] * rows.any(axis=0))
        self._left_over_singular = left[:, :rank] / singular[:rank]

    def solve(self, value: Floats) -> Floats:
        """H⁺ value = V S⁻¹ U' value, from (rows of H,) to (size,)."""
        return self.adjoint(value @ self._left_over_singular)


class SparseProjection(Operator):
    """T itself, applied through a sparse factorization; a companion would be dense.

    One solve with [[δI, H'], [H, -δI]] gives H'(HH' + δ²I)⁻¹r, dependent rows or not.
    Repeating it on the residual removes the effect of δ.
    """

    _DELTA = 1e-7
    _MOST_STEPS = 30
    # An update below this share of the solution ends the refinement.
    _CONVERGED = 1e-10

    def __init__(self, rows: Any) -> None:
        self._rows = rows.tocsr()
        self.size = rows.shape[1]
        self._n_refinements = self._count_refinements()

    def _count_refinements(self) -> int:
        """How many steps after the first it takes to project random vectors.

        Every later solve takes as many, so that the operator is one fixed linear map.
        """
        probes = np.random.default_rng(0).standard_normal((self.size, 2))
        target = self._rows @ probes
        solution = np.zeros(probes.shape)
        for n_refinements in range(self._MOST_STEPS):
            update = self._step(target - self._rows @ solution)
            solution += update
            if np.abs(update).max() <= self._CONVERGED * np.abs(solution).max():
                return n_refinements
        raise HDRMError(
            "The rows of the sparse hypothesis matrix are too close to dependent to be projected "
            f"accurately. {_ALTERNATIVE}"
        )

    def __getstate__(self) -> dict[str, Any]:
        # SciPy's factorization cannot be pickled. It is made again on demand.
        return {name: value for name, value in vars(self).items() if name != "_factorization"}

    @cached_property
    def _factorization(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        n_rows, n_columns = self._rows.shape
        top = self._DELTA * sparse.identity(n_columns)
        bottom = self._DELTA * sparse.identity(n_rows)
        return splu(sparse.bmat([[top, self._rows.T], [self._rows, -bottom]], format="csc"))

    def _step(self, residual: Floats) -> Floats:
        """H'(HH' + δ²I)⁻¹ residual, from (rows of H, vectors) to (size, vectors)."""
        right_side = np.vstack([np.zeros((self.size, residual.shape[1])), residual])
        multipliers = self._factorization.solve(right_side)[self.size :]
        return np.asarray(self._rows.T @ multipliers) / -self._DELTA

    def _least_norm(self, target: Floats) -> Floats:
        """H⁺ target, from (rows of H, vectors) to (size, vectors)."""
        solution = self._step(target)
        for _ in range(self._n_refinements):
            solution += self._step(target - self._rows @ solution)
        return solution

    @property
    def rank(self) -> int:
        """An upper bound, since the factorization does not reveal the rank."""
        return int(min(self._rows.shape))

    def solve(self, value: Floats) -> Floats:
        """H⁺ value, from (rows of H,) to (size,)."""
        return self._least_norm(value[:, None])[:, 0]

    def apply(self, x: Floats) -> Floats:
        vectors = x.reshape(-1, self.size).T
        return self._least_norm(self._rows @ vectors).T.reshape(x.shape)

    def adjoint(self, y: Floats) -> Floats:
        return self.apply(y)

    def leverage(self) -> Floats:
        """An even share for each column in use, which is all that the checks need."""
        used = np.bincount(self._rows.indices, minlength=self.size) > 0
        return used * min(self.rank / used.sum(), 1.0)
