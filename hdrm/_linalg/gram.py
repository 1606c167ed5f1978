"""The Gram route: everything from the N x N inner products.

The symbols are those of "Closed forms" in the methods page.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdrm._linalg.effect import Coupling
from hdrm._linalg.geometry import Chains, Geometry, pooled_spectrum
from hdrm._utils.options import Floats, Ints, Mask


def _inner(left: Floats, right: Floats) -> float:
    """Σ left∘right without a temporary, whatever the strides."""
    return float(np.einsum("jl,jl->", left, right))


def _trace_of_cube(symmetric: Floats) -> float:
    # Multiplying by the transpose lets BLAS compute half of the product.
    return _inner(symmetric @ symmetric.T, symmetric)


def _u_centred(block: Floats) -> Floats:
    """U from one group's block of G, as G_jl + v_j + v_l; zero for a group too small for it."""
    n = len(block)
    if n < 4:
        return np.zeros((n, n))
    row_sums = block.sum(axis=1) - block.diagonal()
    v = row_sums.sum() / (2 * (n - 1) * (n - 2)) - row_sums / (n - 2)
    u = block + v
    u += v[:, None]
    u.flat[:: n + 1] = 0
    return u


class GramGeometry(Geometry):
    """Holds G, as (subjects, subjects). Its two subclasses differ in how they give `cross`."""

    def __init__(self, sizes: Ints, gram: Floats) -> None:
        super().__init__(sizes)
        gram.flags.writeable = False
        self._gram = gram
        self.norms = gram.diagonal().copy()

    def gram(self, subjects: Mask | None = None) -> Floats:
        if subjects is None or subjects.all():
            return self._gram
        return self._gram[subjects][:, subjects]

    def lookup(self) -> tuple[Floats, bool]:
        return self._gram, True

    def _blocks(self) -> list[Floats]:
        """Each group's own block of G."""
        return [self._gram[group, group] for group in self.slices]

    def drift(self) -> float:
        return float(sum(block.sum() / len(block) for block in self._blocks()))

    def n_floats(self) -> int:
        # The groups' U are at most as large as G.
        return 2 * self._gram.size

    @cached_property
    def _u(self) -> list[Floats]:
        return [_u_centred(block) for block in self._blocks()]

    def _u_squares(self) -> Floats:
        return np.array([_inner(u, u) for u in self._u])

    def _u_cubes(self) -> tuple[Floats, Floats]:
        cubes = [np.einsum("jl,jl,jl->", u, u, u) for u in self._u]
        return np.array([_trace_of_cube(u) for u in self._u]), np.array(cubes)

    def sample_powers(self) -> tuple[Floats, Floats]:
        cubes = np.array([_trace_of_cube(block) for block in self._blocks()])
        return self._pairs.diagonal(), cubes / self.dof**3

    def pooled_powers(self) -> tuple[float, float]:
        return _inner(self._gram, self._gram), _trace_of_cube(self._gram)

    @cached_property
    def _pairs(self) -> Floats:
        """tr(S_i S_r), as (groups, groups). It is [G∘G]_ir over the degrees of freedom."""
        strips = (self._gram[group] for group in self.slices)
        column_squares = [np.einsum("jl,jl->l", strip, strip) for strip in strips]
        return np.add.reduceat(column_squares, self.starts, axis=1) / np.outer(self.dof, self.dof)

    def pair_traces(self, coupling: Coupling) -> Floats:
        terms = coupling.weights**2 * self._pairs
        np.fill_diagonal(terms, 0)
        return np.asarray(terms.sum(axis=1))

    def _weighted(self, weights: Floats) -> Floats:
        """The Gram matrix with block (i, r) multiplied by w_ir / √((n_i - 1)(n_r - 1))."""
        factors = weights / np.sqrt(np.outer(self.dof, self.dof))
        weighted = factors.repeat(self.sizes, axis=1).repeat(self.sizes, axis=0)
        weighted *= self._gram
        return weighted

    def chains(self, coupling: Coupling) -> Chains:
        """From K, the weighted G without the groups' own blocks: Σ U_i∘(K²)_ii and tr K³."""
        unbiased, plugin = np.zeros((2, len(self.sizes)))
        triangles = 0.0
        between = coupling.weights - np.diag(coupling.weights.diagonal())
        linked = np.flatnonzero(between.any(axis=1))
        if len(linked):
            weighted = self._weighted(between)
        for i in linked:
            group = self.slices[i]
            before = weighted[group, : group.start]
            after = weighted[group, group.stop :]
            square = before @ before.T
            square += after @ after.T
            unbiased[i] = _inner(self._u[i], square)
            plugin[i] = _inner(self._gram[group, group], square)
            if before.size and after.size:
                # Each triangle of groups is met once, at its middle one, and has six orders.
                before_to_after = weighted[: group.start, group.stop :]
                triangles += 6 * _inner(before @ before_to_after, after)
        # (K²)_ii brings one factor 1/(n_i - 1). E_i has none, and S_i² has two.
        return Chains(unbiased * self.dof * self.chain_scale, plugin / self.dof, triangles)

    def uncentred_sums(self, mean: Floats) -> tuple[float, float, float]:
        # (x_j + m)'(x_l + m) = G_jl + shift_j + shift_l.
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


class GramOfRows(GramGeometry):
    """G with the projected residuals that it comes from, as (subjects, contrasts)."""

    def __init__(self, sizes: Ints, gram: Floats, rows: Floats) -> None:
        super().__init__(sizes, gram)
        self._rows = rows

    def cross(self, means: Floats) -> Floats:
        return self._rows @ means.T

    def n_floats(self) -> int:
        return super().n_floats() + self._rows.size


class StreamedGram(GramGeometry):
    """G of residuals that were never held, so that `cross` had to be taken in the same pass.

    `with_coefficients` is (subjects, coefficients), and is for the design's own coefficients.
    """

    def __init__(self, sizes: Ints, gram: Floats, with_coefficients: Floats) -> None:
        super().__init__(sizes, gram)
        self.with_coefficients = with_coefficients

    def cross(self, means: Floats) -> Floats:
        """`means` can only be the design's own coefficients, so the answer is at hand."""
        return self.with_coefficients

    def n_floats(self) -> int:
        return super().n_floats() + self.with_coefficients.size
