"""One group's moments, and the sums over U that follow from them without anything n x n.

The symbols are those of "One group's traces" and "The scatter route" in the methods page. X is
(subjects, k), q holds its squared norms, and F = [X, q, 1].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._utils.options import Floats

# The side of a tile of G that stays in cache.
_TILE = 512


@dataclass(frozen=True, eq=False)
class Moments:
    """F'F as `plain` and F'diag(q)F as `weighted`, both (k + 2, k + 2). They add over subjects.

    So ``[:k, :k]`` is Σ xx' in the one and Σ ‖x‖² xx' in the other, and ``[k, k]`` is Σ ‖x‖⁴
    and Σ ‖x‖⁶.
    """

    plain: Floats
    weighted: Floats

    @classmethod
    def of(cls, rows: Floats) -> Moments:
        extended = np.empty((len(rows), rows.shape[1] + 2))
        x = extended[:, :-2]
        x[:] = rows
        del rows  # A shifted copy need not outlive this.
        q = np.einsum("jt,jt->j", x, x)
        extended[:, -2] = q
        extended[:, -1] = 1
        plain = extended.T @ extended
        # With √q on both sides the product is symmetric, and BLAS computes half of it.
        extended *= np.sqrt(q)[:, None]
        return cls(plain, extended.T @ extended)


@dataclass(frozen=True, eq=False)
class USums:
    """What the estimators need of one group's U.

    Attributes
    ----------
    sandwich : (k, k)
        X'UX, which is n(n - 3) E_i.
    squares
        Σ U∘U.
    trace_of_cube
        t = tr U³.
    cubes_beyond_gram
        c - Σ G∘G∘G, for c = Σ U∘U∘U. That last sum needs third moments, and so another pass.
    """

    sandwich: Floats
    squares: float
    trace_of_cube: float
    cubes_beyond_gram: float


def u_sums(moments: Moments, q: Floats) -> USums:
    """For a centred group of at least four subjects, whose squared norms are `q`.

    U = A - D, where A = XX' + v1' + 1v' and D is A's diagonal. As v = αq - β, A is FJF' for a
    J that is the identity but for its last 2 x 2 corner. Traces of powers of A are then those
    of JF'F.
    """
    plain, weighted = moments.plain, moments.weighted
    n, k = len(q), len(plain) - 2
    alpha = 1 / (n - 2)
    beta = q.sum() / (2 * (n - 1) * (n - 2))
    v = alpha * q - beta
    diagonal = q + 2 * v
    diagonal_cubes = np.sum(diagonal**2 * diagonal)
    corner = np.array([[0, alpha], [alpha, -2 * beta]])

    by_diagonal = (1 + 2 * alpha) * weighted - 2 * beta * plain  # F'DF
    j_plain = np.vstack([plain[:k], corner @ plain[k:]])  # JF'F
    j_diagonal = np.vstack([by_diagonal[:k], corner @ by_diagonal[k:]])  # JF'DF
    j_square = j_plain @ j_plain
    sandwich = j_square[:k, :k] - by_diagonal[:k, :k]

    # tr U² = tr A² - tr D², and tr U³ = tr A³ - 3 tr A²D + 2 tr D³.
    squares = j_square.trace() - diagonal @ diagonal
    trace_of_cube = np.einsum("st,ts->", j_square, j_plain)
    trace_of_cube += 2 * diagonal_cubes - 3 * np.einsum("st,ts->", j_plain, j_diagonal)

    # c = Σ (G_jl + v_j + v_l)³ - tr D³. Multiplied out, G_jl v_j² drops: G's rows sum to zero.
    scatter = plain[:k, :k]
    by_v = alpha * weighted[:k, :k] - beta * scatter  # X'diag(v)X
    x_v = alpha * plain[k, :k]  # X'v
    mixed_terms = 6 * np.einsum("st,st->", scatter, by_v) + 6 * x_v @ x_v
    v_terms = 2 * n * np.sum(v * v * v) + 6 * v.sum() * np.sum(v * v)
    return USums(sandwich, squares, trace_of_cube, mixed_terms + (v_terms - diagonal_cubes))


def third_moments(rows: Floats) -> dict[int, Floats]:
    """For each s, the slab Σ_j x_js x_jt x_ju over t, u ≥ s. These hold every third moment."""
    columns = np.ascontiguousarray(rows.T)
    return {s: (columns[s:] * columns[s]) @ columns[s:].T for s in range(len(columns))}


def gram_cubes_from_moments(slabs: dict[int, Floats]) -> float:
    """Σ G∘G∘G, as the sum of squares of the full tensor that `third_moments` gives a part of."""
    # An entry stands for three of the tensor, as s can take any place. The first row and column
    # hold the same entries (s, s, u), so only one counts; and (s, s, s) is there once.
    return float(
        sum(
            3 * np.vdot(slab, slab) - 3 * np.vdot(slab[0], slab[0]) + slab[0, 0] ** 2
            for slab in slabs.values()
        )
    )


def gram_cubes_from_rows(rows: Floats) -> float:
    """Σ G∘G∘G, from the tiles of G on and above its diagonal."""
    total = 0.0
    for top in range(0, len(rows), _TILE):
        for left in range(top, len(rows), _TILE):
            tile = rows[top : top + _TILE] @ rows[left : left + _TILE].T
            copies = 1 if left == top else 2
            total += copies * float(np.einsum("jl,jl,jl->", tile, tile, tile))
    return total
