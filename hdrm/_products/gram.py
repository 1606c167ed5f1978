"""The Gram route: everything from the N x N inner products."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdrm._ground.options import Floats, Ints, Mask
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Chains, Geometry, pooled_spectrum


def _inner(a: Floats, b: Floats) -> float:
    """Σ a∘b without a temporary, whatever the strides."""
    return float(np.einsum("jl,jl->", a, b))


def _trace_of_cube(symmetric: Floats) -> float:
    # Multiplying by the transpose lets BLAS compute half of the product.
    return _inner(symmetric @ symmetric.T, symmetric)


def _u_centred(block: Floats) -> Floats:
    n = len(block)
    if n < 4:
        return np.zeros((n, n))
    r = block.sum(axis=1) - block.diagonal()
    v = r / (n - 2) - r.sum() / (2 * (n - 1) * (n - 2))
    u = block - v
    u -= v[:, None]
    u.flat[:: n + 1] = 0
    return u


class GramGeometry(Geometry):
    """`partner` gives the products with the group means: the rows, or the N x a result itself."""

    def __init__(self, sizes: Ints, gram: Floats, partner: Floats, is_rows: bool) -> None:
        super().__init__(sizes)
        gram.flags.writeable = False
        self._gram, self.partner, self._is_rows = gram, partner, is_rows
        self.norms = gram.diagonal().copy()

    def gram(self, subjects: Mask | None = None) -> Floats:
        return (
            self._gram if subjects is None or subjects.all() else self._gram[subjects][:, subjects]
        )

    def cross(self, means: Floats) -> Floats:
        return self.partner @ means.T if self._is_rows else self.partner

    def lookup(self) -> tuple[Floats, bool]:
        return self._gram, True

    def drift(self) -> float:
        return float(sum(self._gram[s, s].sum() / (s.stop - s.start) for s in self.slices))

    def n_floats(self) -> int:
        return 2 * self._gram.size + self.partner.size

    @cached_property
    def _u(self) -> list[Floats]:
        return [_u_centred(self._gram[s, s]) for s in self.slices]

    def _u_squares(self) -> Floats:
        return np.array([_inner(u, u) for u in self._u])

    def _u_cubes(self) -> tuple[Floats, Floats]:
        cubes = [np.einsum("jl,jl,jl->", u, u, u) for u in self._u]
        return np.array([_trace_of_cube(u) for u in self._u]), np.array(cubes)

    def sample_powers(self) -> tuple[Floats, Floats]:
        cubes = np.array([_trace_of_cube(self._gram[s, s]) for s in self.slices])
        return self._pairs.diagonal(), cubes / self.dof**3

    def pooled_powers(self) -> tuple[float, float]:
        return _inner(self._gram, self._gram), _trace_of_cube(self._gram)

    @cached_property
    def _pairs(self) -> Floats:
        """tr(S_i S_r) for all groups."""
        strips = [np.einsum("jl,jl->l", self._gram[s], self._gram[s]) for s in self.slices]
        return np.add.reduceat(strips, self.starts, axis=1) / np.outer(self.dof, self.dof)

    def pair_traces(self, coupling: Coupling) -> Floats:
        terms = coupling.weights**2 * self._pairs
        np.fill_diagonal(terms, 0)
        return np.asarray(terms.sum(axis=1))

    def _weighted(self, weights: Floats) -> Floats:
        """The Gram matrix with block (i, r) multiplied by w_ir / √((n_i - 1)(n_r - 1))."""
        factors = weights / np.sqrt(np.outer(self.dof, self.dof))
        weighted = np.empty(self._gram.shape)
        for s, row in zip(self.slices, factors, strict=True):
            np.multiply(self._gram[s], row.repeat(self.sizes), out=weighted[s])
        return weighted

    def chains(self, coupling: Coupling) -> Chains:
        a = len(self.sizes)
        unbiased, plugin, triangles = np.zeros(a), np.zeros(a), 0.0
        between = coupling.weights - np.diag(coupling.weights.diagonal())
        linked = np.flatnonzero(between.any(axis=1))
        k = self._weighted(between) if len(linked) else self._gram
        for i in linked:
            own = self.slices[i]
            before, after = k[own, : own.start], k[own, own.stop :]
            square = before @ before.T
            square += after @ after.T
            unbiased[i] = _inner(self._u[i], square)
            plugin[i] = _inner(self._gram[own, own], square)
            if before.size and after.size:
                # Each triangle of groups is met once, at its middle one, and has six orders.
                triangles += 6 * _inner(before @ k[: own.start, own.stop :], after)
        return Chains(unbiased * self.dof * self.chain_scale, plugin / self.dof, triangles)

    def uncentred_sums(self, mean: Floats) -> tuple[float, float, float]:
        shift = self.cross(mean)[:, 0] + np.vdot(mean, mean) / 2
        gram = self._gram + shift
        gram += shift[:, None]
        trace = float(gram.trace())
        np.fill_diagonal(gram, 0)
        return trace, _inner(gram, gram), _trace_of_cube(gram)

    def spectrum(self, coupling: Coupling, pooled: bool) -> Floats:
        if pooled:
            return pooled_spectrum(self, coupling, self._gram)
        return np.linalg.eigvalsh(self._weighted(coupling.weights))
