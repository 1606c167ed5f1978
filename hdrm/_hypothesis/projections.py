"""The projection T = H'(HH')⁺H onto the rows of a matrix, as an operator L with L'L = T.

Both kinds take H with rows of unit length, and can solve H μ = value.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, warn
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.operators import Matrix, Operator

_ALTERNATIVE = "Use a named hypothesis or contrast, or pass project=False."


class Companion(Matrix):
    """rank(H) orthonormal rows, from the singular value decomposition."""

    def __init__(self, rows: Floats, eps: float) -> None:
        m, n = rows.shape
        require_memory(
            3 * m * n + 6 * min(m, n) ** 2, f"Projecting a {m:,} x {n:,} matrix", _ALTERNATIVE
        )
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        rank = int((singular > singular[0] * max(1e-11, 20 * eps)).sum())
        if rank > 1 and (singular[1:rank] / singular[: rank - 1]).min() < 2e-3:
            warn(
                "Some rows of a hypothesis matrix are nearly, but not exactly, dependent, so they "
                f"count as separate constraints (rank {rank}). If its entries were rounded, give "
                "them in full, as 1/3 rather than 0.333."
            )
        super().__init__(right[:rank] * rows.any(axis=0))
        self._mixing = left[:, :rank] / singular[:rank]

    def solve(self, value: Floats) -> Floats:
        return self.adjoint(value @ self._mixing)


class SparseProjection(Operator):
    """T itself, applied through a sparse factorization; a companion would be dense.

    One solve with [[δI, H'], [H, -δI]] gives H'(HH' + δ²I)⁻¹r, dependent rows or not.
    Repeating it on the residual removes the effect of δ.
    """

    _DELTA, _MOST_STEPS = 1e-7, 30

    def __init__(self, rows: Any) -> None:
        self._rows, self.size = rows.tocsr(), rows.shape[1]
        probe = np.random.default_rng(0).standard_normal((self.size, 2))
        found, target = np.zeros(probe.shape), self._rows @ probe
        for steps in range(self._MOST_STEPS):
            found += (update := self._step(target - self._rows @ found))
            if np.abs(update).max() <= 1e-10 * np.abs(found).max():
                self._steps = steps
                return
        raise HDRMError(
            "The rows of the sparse hypothesis matrix are too close to dependent to be projected "
            f"accurately. {_ALTERNATIVE}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factorization"}

    @cached_property
    def _factorization(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        top, bottom = (self._DELTA * sparse.identity(n) for n in self._rows.shape[::-1])
        return splu(sparse.bmat([[top, self._rows.T], [self._rows, -bottom]], format="csc"))

    def _step(self, residual: Floats) -> Floats:
        padded = np.vstack([np.zeros((self.size, residual.shape[1])), residual])
        multipliers = self._factorization.solve(padded)[self.size :]
        return np.asarray(self._rows.T @ multipliers) / -self._DELTA

    def _least_norm(self, target: Floats) -> Floats:
        found = self._step(target)
        for _ in range(self._steps):
            found += self._step(target - self._rows @ found)
        return found

    @property
    def rank(self) -> int:
        return int(min(self._rows.shape))

    def solve(self, value: Floats) -> Floats:
        return self._least_norm(value[:, None])[:, 0]

    def apply(self, x: Floats) -> Floats:
        return self._least_norm(self._rows @ x.reshape(-1, self.size).T).T.reshape(x.shape)

    def adjoint(self, y: Floats) -> Floats:
        return self.apply(y)

    def leverage(self) -> Floats:
        """An even share for each column in use, which is all that the checks need."""
        used = np.bincount(self._rows.indices, minlength=self.size) > 0
        return used * min(self.rank / used.sum(), 1.0)
