"""Helpers for arrays of any kind, and a check of the available memory before allocating."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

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
