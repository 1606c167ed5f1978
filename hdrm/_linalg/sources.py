"""Sweep an array block by block, wherever it lives: in memory, on disk or on a Dask cluster."""

from __future__ import annotations

import math
import operator
import pickle
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, is_dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from hdrm._utils.arrays import unmasked
from hdrm._utils.errors import HDRMError
from hdrm._utils.progress import with_progress
from hdrm._utils.threads import map_in_order

T = TypeVar("T")
# What is done to one block. Dask sends it to other processes, so it must be picklable.
Task = Callable[[Any], T]

# Block sizes in numbers: what a core keeps in cache, and what amortizes a read from disk.
CACHE_BLOCK = 2**19
_STORE_BLOCK = 2**21
# A store's own chunks are followed up to this size.
_LARGEST_CHUNK = 4 * _STORE_BLOCK
# Even a small store is read in parts, so that it is never in memory as a whole.
_MIN_STORE_BLOCKS = 8
# Fewer blocks do not repay starting the threads.
_MIN_THREADED_BLOCKS = 6
# How many results one Dask task merges.
_FAN_IN = 4
_FINGERPRINT_VALUES = 256


def merge(total: Any, part: Any, add: Callable[[Any, Any], Any] = operator.iadd) -> Any:
    """Combine the results of two blocks. By default the arrays of `total` are overwritten.

    Arrays are added and lists are joined. Dataclasses are merged field by field, and dicts key
    by key, so that what one block alone has under a key is kept as it is. None adds nothing.
    """
    if total is None or part is None:
        return part if total is None else total
    if isinstance(total, dict):
        merged = total.copy()
        for key, value in part.items():
            merged[key] = merge(total[key], value, add) if key in total else value
        return merged
    if is_dataclass(total):
        record: Any = type(total)
        return record(**merge(vars(total), vars(part), add))
    return add(total, part)


def join_rows(by_first_row: dict[int, Any]) -> Any:
    """Stack the arrays of some blocks in the order of their rows. The dict is emptied."""
    return np.concatenate([by_first_row.pop(start) for start in sorted(by_first_row)])


def _merge_copies(*parts: T) -> T:
    """As `merge`, for Dask, which may hand a task's result to a second task after a failure."""
    return reduce(partial(merge, add=operator.add), parts)


def _on_unmasked(task: Task[T], block: Any) -> T:
    return task(unmasked(block))


@dataclass(frozen=True)
class Source:
    """An array with subjects along axis 0."""

    array: Any

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray) and not isinstance(self.array, np.memmap)

    @property
    def _is_dask(self) -> bool:
        return hasattr(self.array, "to_delayed")

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.array, np.ndarray) and not self._is_dask:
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
        positions = np.linspace(0, self.array.size - 1, _FINGERPRINT_VALUES).astype(np.int64)
        return bytes(self.array[np.unravel_index(positions, self.array.shape)].tobytes())

    def _step(self, axis: int, at_least: int, growth: float) -> int:
        """The length of a block along `axis`."""
        shape = self.array.shape
        floats_per_index = math.ceil(math.prod(shape) // shape[axis] * max(growth, 1))
        if self.in_memory:
            return max(CACHE_BLOCK // floats_per_index, at_least)
        step = max(min(_STORE_BLOCK // floats_per_index, shape[axis] // _MIN_STORE_BLOCKS), 1)
        chunks = getattr(self.array, "chunks", None)
        chunk = chunks[axis] if chunks else 1
        is_chunked = isinstance(chunk, int) and chunk < shape[axis]
        if not is_chunked or chunk * floats_per_index > _LARGEST_CHUNK:
            return int(step)
        # Whole chunks, so that none is decompressed twice.
        return int(max(step // chunk, 1) * chunk)

    def is_one_block(self, axis: int, at_least: int) -> bool:
        """Whether `fold` would give the whole array to one task."""
        return self.in_memory and self._step(axis, at_least, 1) >= self.array.shape[axis]

    def fold(
        self,
        axis: int,
        task_for: Callable[[slice], Task[T]],
        label: str,
        at_least: int = 1,
        growth: float = 1,
    ) -> T:
        """Run ``task_for(span)`` on each block along `axis`, and `merge` the results in order.

        `label` names the progress bar. A block of an array in memory is `at_least` long.
        `growth` says how many times its own size the task makes of a block.
        """
        if self._is_dask:
            return self._fold_with_dask(axis, task_for)
        length = self.array.shape[axis]
        step = self._step(axis, at_least, growth)
        if step >= length:
            return task_for(slice(0, length))(unmasked(self.array[:]))

        def run_block(start: int) -> T:
            span = slice(start, min(start + step, length))
            index = (slice(None),) * axis + (span,)
            # Overflow is found in the merged sums; threads do not inherit the caller's setting.
            with np.errstate(over="ignore", invalid="ignore"):
                return task_for(span)(unmasked(self.array[index]))

        starts = range(0, length, step)
        # Each thread holds a block, so only small blocks get threads.
        in_cache = self.in_memory and self.array.size * step <= 2 * CACHE_BLOCK * length
        threaded = in_cache and len(starts) >= _MIN_THREADED_BLOCKS
        with closing(map_in_order(run_block, starts, threaded)) as parts:
            return reduce(merge, with_progress(parts, len(starts), label))

    def _chunked_along(self, axis: int) -> Any:
        """The Dask array in chunks that are whole along every other axis, and not too large."""
        shape = self.array.shape
        longest = max(_LARGEST_CHUNK * shape[axis] // math.prod(shape), 1)
        current = self.array.chunks[axis]
        chunks = dict.fromkeys(range(len(shape)), -1)
        chunks[axis] = current if max(current) <= longest else longest
        return self.array.rechunk(chunks)

    def _fold_with_dask(self, axis: int, task_for: Callable[[slice], Task[T]]) -> T:
        """Merge in a tree on the workers, so that only the total comes back."""
        from dask.delayed import delayed

        array = self._chunked_along(axis)
        bounds = pairwise(np.cumsum([0, *array.chunks[axis]]).tolist())
        level = [
            delayed(partial(_on_unmasked, task_for(slice(start, stop))), pure=False)(block)
            for (start, stop), block in zip(bounds, array.to_delayed().ravel(), strict=False)
            if stop > start
        ]
        while len(level) > 1:
            starts = range(0, len(level), _FAN_IN)
            level = [delayed(_merge_copies)(*level[i : i + _FAN_IN]) for i in starts]
        return level[0].compute()
