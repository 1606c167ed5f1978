"""What a computation may ask of the machine: memory up front, and a bar while it runs."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from hdrm._ground.errors import HDRMError

T = TypeVar("T")

_ALWAYS_FITS = 32 * 2**20
_PROGRESS_DELAY = 2.0
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of all above it, in both versions."""
    for line in ["0::/", "0:memory:/", *_read(_OWN_CGROUPS).splitlines()]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (
            (_CGROUP_ROOT / "memory", "memory.limit_in_bytes")
            if controllers
            else (_CGROUP_ROOT, "memory.max")
        )
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (text := _read(root / folder / name)).isdigit():
                yield int(text)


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
        room += [limit - (used.rss - used.shared) for limit in _cgroup_limits()]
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


@cache
def _bar() -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    # tqdm's own lock comes from multiprocessing, and making it fixes the start method.
    Bar.set_lock(threading.RLock())
    return Bar


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items, with a bar once the loop has proved slow.

    tqdm's own `delay` would do, but importing it would then tax every quick test.
    """
    start = time.monotonic()
    remaining = iter(items)
    for done, item in enumerate(remaining, 1):
        yield item
        if done < total and time.monotonic() - start > _PROGRESS_DELAY:
            if (
                os.environ.get("HDRM_PROGRESS") == "0"
                or sys.stderr is None
                or getattr(sys.stderr, "closed", False)
            ):
                yield from remaining
            else:
                yield from _bar()(remaining, desc=label, total=total, initial=done, leave=False)
