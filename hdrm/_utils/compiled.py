"""Compile with numba. Importing this module loads it.

Kernels release the interpreter's lock and run on hdrm's own threads. numba's thread pool would
leave a forked process dead or hung where it rests on GNU OpenMP.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile on the first call. Division by zero gives inf or NaN, as it does in NumPy."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder for the cache is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


def inlined(function: F) -> F:
    """A kernel that is compiled into each kernel that calls it."""
    return kernel(function, inline="always")


def most_threads() -> int:
    """The number of threads that the user allows numba, which hdrm's kernels keep to."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
