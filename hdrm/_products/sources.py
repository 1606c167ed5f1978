"""Sweep an array block by block, wherever it lives: in memory, on disk or on a Dask cluster."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from hdrm._ground.arrays import unmasked
from hdrm._ground.errors import HDRMError
from hdrm._ground.resources import with_progress
from hdrm._ground.threads import map_in_order

T = TypeVar("T")
Sums: TypeAlias = dict[Any, Any]
Task: TypeAlias = Callable[[Any], Sums]

# Block sizes in numbers: what a core keeps in cache, and what amortizes a read from disk.
CACHE_BLOCK = 2**19
STORE_BLOCK = 2**21
_MIN_STORE_BLOCKS = 8
_MIN_THREADED_BLOCKS = 6


def merge(total: Sums, part: Sums) -> Sums:
    """Add `part` to `total` key by key, in place. A key that one block alone uses just passes."""
    for key, value in part.items():
        if key in total:
            total[key] += value
        else:
            total[key] = value
    return total


def _merge_copies(*parts: Sums) -> Sums:
    """As `merge`, for Dask, which may hand a task's result to a second task after a failure."""
    total: Sums = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total[key] + value if key in total else value
    return total


def _under_key(key: int, task: Callable[[Any], Any], block: Any) -> Sums:
    return {key: task(block)}


def _on_unmasked(task: Task, block: Any) -> Sums:
    return task(unmasked(block))


@dataclass(frozen=True)
class Source:
    """An array with subjects along axis 0."""

    array: Any

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray) and not isinstance(self.array, np.memmap)

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.array, np.ndarray) and not hasattr(self.array, "to_delayed"):
            try:
                pickle.dumps(self.array)
            except (TypeError, NotImplementedError, pickle.PicklingError) as error:
                raise HDRMError(
                    f"This design reads an open file ({type(self.array).__name__}), which cannot "
                    "be pickled or copied. Pickle its results, or build the design again from the "
                    "file."
                ) from error
        return Source, (self.array,)

    def fingerprint(self) -> bytes:
        """Some hundred values from all over an array in memory or mapped into it."""
        if not isinstance(self.array, np.ndarray):
            return b""
        spread = np.linspace(0, self.array.size - 1, 256).astype(np.int64)
        return bytes(self.array[np.unravel_index(spread, self.array.shape)].tobytes())

    def _step(self, axis: int, at_least: int, growth: float) -> int:
        shape = self.array.shape
        slab = math.ceil(math.prod(shape) // shape[axis] * max(growth, 1))
        if self.in_memory:
            return max(CACHE_BLOCK // slab, at_least)
        step = max(min(STORE_BLOCK // slab, shape[axis] // _MIN_STORE_BLOCKS), 1)
        chunks = getattr(self.array, "chunks", None)
        chunk = chunks[axis] if chunks else 1
        if not isinstance(chunk, int) or chunk >= shape[axis] or chunk * slab > 4 * STORE_BLOCK:
            return int(step)
        # Whole chunks, so that none is decompressed twice.
        return int(max(step // chunk, 1) * chunk)

    def fold(
        self,
        axis: int,
        task_for: Callable[[slice], Task],
        label: str,
        at_least: int = 1,
        growth: float = 1,
    ) -> Sums:
        """Run ``task_for(span)`` on each block along `axis`, and merge the results in order.

        `growth` says how many times its own size the task makes of a block.
        """
        if hasattr(self.array, "to_delayed"):
            return self._fold_with_dask(axis, task_for)
        length, step = self.array.shape[axis], self._step(axis, at_least, growth)
        if step >= length:
            return task_for(slice(0, length))(unmasked(self.array[:]))

        def work(start: int) -> Sums:
            span = slice(start, min(start + step, length))
            # Overflow is found in the merged sums; threads do not inherit the caller's setting.
            with np.errstate(over="ignore", invalid="ignore"):
                return task_for(span)(unmasked(self.array[(slice(None),) * axis + (span,)]))

        starts = range(0, length, step)
        in_cache = self.in_memory and self.array.size * step <= 2 * CACHE_BLOCK * length
        threaded = in_cache and len(starts) >= _MIN_THREADED_BLOCKS
        total: Sums = {}
        with closing(map_in_order(work, starts, threaded)) as parts:
            for part in with_progress(parts, len(starts), label):
                merge(total, part)
        return total

    def collect(
        self, axis: int, task_for: Callable[[slice], Callable[[Any], T]], label: str
    ) -> list[T]:
        """As `fold`, but give each block's result on its own, in the order of the blocks."""
        results = self.fold(
            axis, lambda span: partial(_under_key, span.start, task_for(span)), label
        )
        return [results[start] for start in sorted(results)]

    def _fold_with_dask(self, axis: int, task_for: Callable[[slice], Task]) -> Sums:
        from dask.delayed import delayed

        shape = self.array.shape
        widest = max(4 * STORE_BLOCK * shape[axis] // math.prod(shape), 1)
        chunks = dict.fromkeys(range(len(shape)), -1)
        chunks[axis] = self.array.chunks[axis] if max(self.array.chunks[axis]) <= widest else widest
        array = self.array.rechunk(chunks)
        ends = np.cumsum([0, *array.chunks[axis]]).tolist()
        level = [
            delayed(partial(_on_unmasked, task_for(slice(start, stop))), pure=False)(block)
            for start, stop, block in zip(ends, ends[1:], array.to_delayed().ravel(), strict=False)
            if stop > start
        ]
        while len(level) > 1:
            level = [delayed(_merge_copies)(*level[i : i + 4]) for i in range(0, len(level), 4)]
        return dict(level[0].compute())
