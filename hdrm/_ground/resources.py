"""What a computation may ask of the machine: memory up front, and a bar while it runs."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from hdrm._ground.errors import HDRMError

T = TypeVar("T")

_ALWAYS_FITS = 32 * 2**20
_PROGRESS_DELAY = 2.0
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _available_memory() -> float:
    import psutil

    used = psutil.Process().memory_info()
    room = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                room.append(limit - taken)
        for path in map(Path, _CGROUP_LIMITS):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                room.append(int(text) - (used.rss - used.shared))
    return max(min(room), 0.0)


def _memory_limit(needed: float) -> float:
    setting = os.environ.get("HDRM_MEMORY_LIMIT")
    if not setting:
        return _ALWAYS_FITS if needed <= _ALWAYS_FITS else _available_memory()
    try:
        return float(setting)
    except ValueError:
        raise HDRMError(
            f"HDRM_MEMORY_LIMIT must be a number of bytes, such as 4e9; got {setting!r}."
        ) from None


def fits(n_floats: float) -> bool:
    return 8 * n_floats <= _memory_limit(8 * n_floats)


def _in_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def require_memory(n_floats: float, purpose: str, alternative: str) -> None:
    """Refuse, before allocating, a computation that holds `n_floats` doubles at once."""
    if not fits(n_floats):
        raise HDRMError(
            f"{purpose} needs about {_in_bytes(8 * n_floats)} of memory, and "
            f"{_in_bytes(_memory_limit(8 * n_floats))} is available. {alternative}"
        )


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items, with a bar once the loop has proved slow.

    tqdm's own `delay` would do, but importing it would then tax every quick test.
    """
    start = time.monotonic()
    remaining = iter(items)
    for done, item in enumerate(remaining, 1):
        yield item
        if done < total and time.monotonic() - start > _PROGRESS_DELAY:
            if os.environ.get("HDRM_PROGRESS") == "0":
                yield from remaining
            else:
                from tqdm import tqdm

                yield from tqdm(remaining, desc=label, total=total, initial=done, leave=False)
