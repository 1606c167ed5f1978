"""Conjugate gradients for many systems at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdrm._utils.options import Floats


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("...j,...j->...", left, right)[..., None]


def ratio_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """The ratio, or zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def conjugate_gradients(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
    most_steps: int,
) -> tuple[Floats, float]:
    """The x with ``apply(x) == right``, as (..., unknowns), and the largest relative residual.

    Each system has its own step lengths and its own tolerance, which SciPy's solver cannot give.
    A singular system can drift away again once rounding takes over, so each keeps its best x.
    """
    solution, direction, residual = np.zeros_like(right), np.zeros_like(right), right.copy()
    initial = _dot(right, right)
    best, least, previous = np.zeros_like(right), initial, np.zeros_like(initial)
    for _ in range(most_steps):
        is_open = least > tolerance**2 * initial
        if not is_open.any():
            break
        preconditioned = precondition(residual)
        current = _dot(residual, preconditioned) * is_open
        direction = preconditioned + ratio_or_zero(current, previous) * direction
        image = apply(direction)
        step = ratio_or_zero(current, _dot(direction, image))
        solution += step * direction
        residual -= step * image
        previous, squares = current, _dot(residual, residual)
        np.copyto(best, solution, where=squares < least)
        least = np.fmin(least, squares)
    return best, float(np.sqrt(ratio_or_zero(least, initial).max()))
