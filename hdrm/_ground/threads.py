"""Work through many small blocks on all of BLAS's cores.

BLAS spreads a product over the cores, but NumPy centres on one while the others idle. Giving
each thread whole blocks and a single-threaded BLAS keeps them all busy.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

# BLAS's thread count belongs to the process. Two overlapping changes would restore the wrong one.
_BLAS_LIMITED = threading.Lock()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def map_in_order(
    function: Callable[[int], T], items: Iterable[int], threaded: bool
) -> Generator[T, None, None]:
    """As `map`, on as many threads as BLAS may use, with few results waiting at any time."""
    libraries = _blas().info() if threaded else []
    workers = min((library["num_threads"] for library in libraries), default=1)
    if workers < 2 or not _BLAS_LIMITED.acquire(blocking=False):
        yield from map(function, items)
        return
    try:
        with _blas().limit(limits=1), ThreadPoolExecutor(workers) as pool:
            waiting: deque[Future[T]] = deque()
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        _BLAS_LIMITED.release()
