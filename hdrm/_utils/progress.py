"""A progress bar for loops that prove slow."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

# The seconds that a loop runs before it gets a bar.
_PROGRESS_DELAY = 2.0


@cache
def _bar_class() -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        # Otherwise tqdm starts a thread that outlives the bar.
        monitor_interval = 0

    # tqdm's own lock comes from multiprocessing, and making it fixes the start method.
    Bar.set_lock(threading.RLock())
    return Bar


def _is_interactive(stream: Any) -> bool:
    """Whether it leads to a terminal or a notebook's cell, and not to a file or a pipe."""
    # The stream of a Jupyter kernel redraws a line as a terminal does, but denies being one.
    is_notebook = any(cls.__module__ == "ipykernel.iostream" for cls in type(stream).__mro__)
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())


def _may_show_bar() -> bool:
    setting = os.environ.get("HDRM_PROGRESS")
    if setting == "0" or sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    return setting == "1" or _is_interactive(sys.stderr)


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items, with a bar once the loop has proved slow.

    tqdm's own `delay` would do, but importing it would then tax every quick test.
    """
    start = time.monotonic()
    remaining = iter(items)
    for done, item in enumerate(remaining, 1):
        yield item
        if done < total and time.monotonic() - start > _PROGRESS_DELAY:
            if _may_show_bar():
                bar = _bar_class()
                yield from bar(remaining, desc=label, total=total, initial=done, leave=False)
            else:
                yield from remaining
