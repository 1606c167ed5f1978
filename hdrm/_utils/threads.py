"""Work through many small blocks on all of BLAS's cores.

BLAS spreads a product over the cores, but NumPy centres on one while the others idle. Giving
each thread whole blocks and a single-threaded BLAS keeps them all busy.
"""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

# Enough tasks ahead to keep every thread busy, and few enough that their results take little room.
_WAITING_PER_WORKER = 2
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _may_limit_blas() -> bool:
    """BLAS's thread count belongs to the process: overlapping changes restore the wrong one.

    So only the main thread changes it, and only while no thread of the user's is running. Daemon
    threads, such as those of a notebook's kernel, are taken to leave BLAS alone.
    """
    current = threading.current_thread()
    others = (thread for thread in threading.enumerate() if thread is not current)
    return current is threading.main_thread() and all(thread.daemon for thread in others)


def _limits_in_environment() -> list[int]:
    """The thread counts that the user has set. Like OpenMP, this ignores an invalid one."""
    # OpenMP takes a list, as in "4,2", whose first entry is for the outermost level.
    entries = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    return [int(entry) for entry in entries if entry.isdecimal() and int(entry) > 0]


def n_threads() -> int:
    """The number of threads that BLAS may use.

    threadpoolctl cannot ask every BLAS, such as Apple's Accelerate. Then it is the number of
    cores, or any lower limit in the environment.
    """
    if by_library := [library["num_threads"] for library in _blas().info()]:
        return int(min(by_library))
    return min([os.cpu_count() or 1, *_limits_in_environment()])


def map_in_order(
    function: Callable[[int], T], items: Iterable[int], threaded: bool, most: int | None = None
) -> Generator[T, None, None]:
    """As `map`, on as many threads as BLAS may use, with few results waiting at any time.

    Work that is mostly compiled loops gives `most`, and gets threads even if BLAS keeps its own.
    Close the generator if it may be left unfinished, so that BLAS gets its threads back.
    """
    workers = min(n_threads(), most or sys.maxsize) if threaded else 1
    limits_blas = workers > 1 and _may_limit_blas()
    if workers < 2 or not (most or limits_blas):
        yield from map(function, items)
        return
    blas_limit = _blas().limit(limits=1) if limits_blas else nullcontext()
    with blas_limit, ThreadPoolExecutor(workers) as pool:
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > _WAITING_PER_WORKER * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
