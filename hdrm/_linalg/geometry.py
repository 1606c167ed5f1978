"""What the Gram and the scatter route both provide, and the U-statistics built on it.

Notation, for one group: X holds its centred, projected subjects, G = XX', S = X'X/(n - 1),
and U is G with its row and column means removed in the leave-out sense and a zero diagonal.
The formulas are those of "Closed forms" in the methods page.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._linalg.effect import Coupling
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Ints, Mask

# How many N x N matrices the Gram route may hold at once: G, the U, K and a product.
GRAM_COPIES = 4


def falling(sizes: Ints, k: int) -> Floats:
    """The falling factorial (n)_k, which is zero for n < k."""
    return np.maximum(sizes[:, None] - np.arange(k, dtype=np.float64), 0).prod(axis=1)


def require_gram(n: int, purpose: str, alternative: str, copies: int = GRAM_COPIES) -> None:
    """Refuse `copies` matrices of n x n if they would not fit in memory."""
    require_memory(copies * n * n, f"{purpose} ({n:,} x {n:,} inner products)", alternative)


@dataclass(frozen=True)
class Chains:
    """The parts of the third trace that involve more than one group.

    Attributes
    ----------
    unbiased : (groups,)
        Σ_r w_ir² tr(E_i S_r) over r ≠ i. E_i = X'UX/(n(n - 3)) is the unbiased estimate of the
        square of group i's covariance.
    plugin : (groups,)
        The same with S_i² for E_i.
    triangles
        Σ w_ir w_rt w_ti tr(S_i S_r S_t) over distinct groups.
    """

    unbiased: Floats
    plugin: Floats
    triangles: float


class Geometry(ABC):
    """Inner products of the subjects under one within-subject map, subjects in group order."""

    norms: Floats
    """Each subject's squared distance from its group's mean."""

    def __init__(self, sizes: Ints) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self.slices = [slice(start, start + n) for start, n in zip(self.starts, sizes, strict=True)]
        # A group of one has S = 0, and not 0/0.
        self.dof = np.maximum(sizes - 1, 1).astype(np.float64)

    @abstractmethod
    def gram(self, subjects: Mask | None = None) -> Floats:
        """The matrix of inner products, of all subjects or of some."""

    @abstractmethod
    def cross(self, means: Floats) -> Floats:
        """Inner products with the projected coefficients `means`, as (subjects, coefficients)."""

    @abstractmethod
    def lookup(self) -> tuple[Floats, bool]:
        """The Gram matrix and True, or the subjects' rows and False."""

    @abstractmethod
    def drift(self) -> float:
        """Σ_i ‖Σ_j x_ij‖² / n_i, which is zero unless the data was edited after the first pass."""

    @abstractmethod
    def n_floats(self) -> int:
        """Roughly how many numbers this object keeps alive."""

    @abstractmethod
    def _u_squares(self) -> Floats:
        """Σ U∘U for each group."""

    @abstractmethod
    def _u_cubes(self) -> tuple[Floats, Floats]:
        """tr(U³) and Σ U∘U∘U for each group."""

    @abstractmethod
    def sample_powers(self) -> tuple[Floats, Floats]:
        """tr(S²) and tr(S³) for each group."""

    @abstractmethod
    def pooled_powers(self) -> tuple[float, float]:
        """tr(G²) and tr(G³) of the whole Gram matrix."""

    @abstractmethod
    def pair_traces(self, coupling: Coupling) -> Floats:
        """Σ_r w_ir² tr(S_i S_r) over r ≠ i, for each group i."""

    @abstractmethod
    def chains(self, coupling: Coupling) -> Chains:
        """The terms of t3 between groups."""

    @abstractmethod
    def uncentred_sums(self, mean: Floats) -> tuple[float, float, float]:
        """For one group with `mean` added back: tr(G), Σ G0∘G0 and tr(G0³), G0 = G - diag(G)."""

    @abstractmethod
    def spectrum(self, coupling: Coupling, pooled: bool) -> Floats:
        """The eigenvalues of T times the sample version of Σ_N, in any order."""

    def _divided(self, total: Floats, divisor: Floats, fewest: int) -> Floats:
        """The quotient for each group, and NaN for one with under `fewest` subjects."""
        return total / np.where(self.sizes >= fewest, divisor, np.nan)

    @cached_property
    def u1(self) -> Floats:
        """Each group's unbiased estimate of tr Σ."""
        return self._divided(np.add.reduceat(self.norms, self.starts), self.dof, fewest=2)

    @cached_property
    def u2(self) -> Floats:
        """The same for tr Σ²."""
        return self._divided(self._u_squares(), self.sizes * (self.sizes - 3.0), fewest=4)

    @cached_property
    def u3(self) -> Floats:
        """The same for tr Σ³."""
        t, c = self._u_cubes()
        n = self.sizes.astype(np.float64)
        # t/(n)_3 + 3(t - c)/(n)_4 + (t - 2c)(6/(n)_5 + 8/(n)_6), over the common denominator.
        triangles_and_paths = (t * (n - 3) + 3 * (t - c)) * (n - 4) * (n - 5)
        with_lone_edges = (t - 2 * c) * (6 * (n - 5) + 8)
        total = triangles_and_paths + with_lone_edges
        return self._divided(total, falling(self.sizes, 6), fewest=6)

    @cached_property
    def chain_scale(self) -> Floats:
        """1/(n(n - 3)), and zero for a group too small to have an E_i."""
        divisor = np.where(self.sizes >= 4, self.sizes * (self.sizes - 3.0), np.inf)
        return 1 / divisor


def pooled_spectrum(geometry: Geometry, coupling: Coupling, squares: Floats) -> Floats:
    """The eigenvalues of w ⊗ S for the pooled S, given a matrix with the eigenvalues of G."""
    dof = max(geometry.sizes.sum() - len(geometry.sizes), 1)
    between = np.linalg.eigvalsh(coupling.weights)
    within = np.linalg.eigvalsh(squares) / dof
    return np.outer(between, within).ravel()
