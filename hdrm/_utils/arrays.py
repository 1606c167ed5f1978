"""Helpers for arrays of any kind and for stacks of matrices, and a check of the free memory."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

# The rows of a large matrix that are multiplied at a time.
_STRIP = 256
_BYTES_PER_FLOAT = 8
# So many bytes are granted without asking the system, which would slow every small test.
_ALWAYS_FITS = 32 * 2**20

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# The root groups of versions 2 and 1, as lines of _OWN_CGROUPS. A container's limit stands there.
_ROOT_CGROUPS = ("0::/", "0:memory:/")


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of SciPy's sparse formats, without importing those."""
    return hasattr(matrix, "tocsr")


def unmasked(block: Any) -> Any:
    """A plain array, with NaN where `block` is masked."""
    if not np.ma.is_masked(block):
        return np.asarray(block)
    can_hold_nan = block.dtype.kind in "fO"
    return block.astype(block.dtype if can_hold_nan else np.float64).filled(np.nan)


def in_memory(array: Any) -> Any:
    """All of an array as a NumPy one: dask's is computed, and any other store is sliced."""
    return unmasked(array.compute() if hasattr(array, "compute") else array[:])


def complement(columns: Floats) -> Floats:
    """Orthonormal columns for all that is orthogonal to some independent ones."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def transposed(stack: Floats) -> Floats:
    """Each matrix of (..., rows, columns), as a view."""
    return stack.swapaxes(-1, -2)


def trace_of_product(left: Floats, right: Floats) -> Floats:
    """tr(left right) for two stacks of matrices."""
    return np.einsum("...st,...ts->...", left, right)


def capped_ratio(observed: Floats, if_univariate: Floats) -> Floats:
    """The ratio, capped at 1. It is also 1, the conservative value, if the denominator is 0."""
    ratio = np.divide(
        observed, if_univariate, out=np.ones(np.shape(observed)), where=if_univariate != 0
    )
    return np.minimum(ratio, 1)


def sum_of_products(left: Floats, right: Floats) -> Floats:
    """Σ left∘right, for each matrix of two stacks."""
    return np.einsum("bjl,bjl->b", left, right)


def traces_of_cubes(stack: Floats) -> Floats:
    """tr A³ of symmetric matrices.

    It sums over triangles of rows. Cut into strips, each triangle is met once, from its middle
    strip, and counted as often as it occurs. That takes a sixth of the work of A @ A.
    """
    size = stack.shape[-1]
    if size <= _STRIP:
        return sum_of_products(stack @ stack, stack)
    total = np.zeros(len(stack))
    for start in range(0, size, _STRIP):
        stop = start + _STRIP
        before, inside, after = np.split(stack[:, start:stop], [start, stop], axis=2)
        through_others = before @ before.swapaxes(1, 2) + after @ after.swapaxes(1, 2)
        # Three corners in this strip, or two; then one in it, one before it and one after it.
        total += sum_of_products(inside, inside @ inside + 3 * through_others)
        total += 6 * sum_of_products(before @ stack[:, :start, stop:], after)
    return total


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


def fits(n_floats: float) -> bool:
    """Whether there is memory for so many doubles."""
    needed = _BYTES_PER_FLOAT * n_floats
    return needed <= _memory_limit(needed)


def _format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def require_memory(n_floats: float, purpose: str, alternative: str) -> None:
    """Refuse, before allocating, a computation that holds `n_floats` doubles at once."""
    if not fits(n_floats):
        needed = _BYTES_PER_FLOAT * n_floats
        raise HDRMError(
            f"{purpose} needs about {_format_bytes(needed)} of memory, and "
            f"{_format_bytes(_memory_limit(needed))} is available. {alternative}"
        )


def _memory_limit(needed: float) -> float:
    """The limit in bytes that applies to a request for `needed` bytes."""
    setting = os.environ.get("HDRM_MEMORY_LIMIT")
    if not setting:
        return _ALWAYS_FITS if needed <= _ALWAYS_FITS else _available_memory()
    try:
        return float(setting)
    except ValueError:
        raise HDRMError(
            f"HDRM_MEMORY_LIMIT must be a number of bytes, such as 4e9; got {setting!r}."
        ) from None


def _available_memory() -> float:
    """The bytes left under the tightest limit: the machine's, the process's or its container's."""
    import psutil

    used = psutil.Process().memory_info()
    room = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                room.append(soft_limit - taken)
        # Pages of mapped files do not count, since the system can drop them.
        private = used.rss - used.shared
        room += [limit - private for limit in _cgroup_limits()]
    return max(min(room), 0.0)


def _cgroup_limits() -> Iterator[int]:
    """The limits in bytes of this process's control group and of all above it, in both versions."""
    for line in [*_ROOT_CGROUPS, *_text_or_empty(_OWN_CGROUPS).splitlines()]:
        _, controllers, group_name = line.split(":", 2)
        if not controllers:  # Version 2 has one hierarchy for all controllers.
            root, filename = _CGROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):
            root, filename = _CGROUP_ROOT / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(group_name.lstrip("/"))
        for folder in (group, *group.parents):
            limit = _text_or_empty(root / folder / filename)
            if limit.isdigit():  # It is "max" where there is none.
                yield int(limit)


def _text_or_empty(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
