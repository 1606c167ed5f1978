"""Vectors of signs, one sign per subject: random ones, or all of them where they are few."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdrm._ground.options import Floats, Ints, whole_number

_MOST_RESAMPLES = 2**30


def count_signs(n: int, n_resamples: int) -> int:
    """The number of vectors that `n` subjects get: those asked for, or all that exist."""
    total = min(2 ** (n - 1) - 1, n_resamples) if n < 64 else n_resamples
    return whole_number("n_resamples", total, minimum=0, most=_MOST_RESAMPLES)


def _as_signs(bits: Ints) -> Floats:
    return (1 - 2 * bits.astype(np.int8)).astype(np.float64)


def unpack(packed: Any, n: int) -> Floats:
    return _as_signs(np.unpackbits(packed, axis=1, count=n))


class Signs:
    """If `exhaustive`, all vectors that start with 1 except all ones, which stands for the data."""

    def __init__(self, n: int, n_resamples: int, rng: np.random.Generator) -> None:
        self.n, self._total, self._rng = n, count_signs(n, n_resamples), rng
        self.exhaustive = n < 64 and self._total == 2 ** (n - 1) - 1

    def __len__(self) -> int:
        return self._total

    def _bits(self, step: int) -> Iterator[Ints]:
        for start in range(0, self._total, step):
            rows = min(step, self._total - start)
            if self.exhaustive:
                numbers = np.arange(start + 1, start + rows + 1, dtype=np.int64)
                yield (numbers[:, None] >> np.arange(self.n)[::-1]) & 1
            else:
                random = np.frombuffer(self._rng.bytes((rows * self.n + 7) // 8), np.uint8)
                yield np.unpackbits(random, count=rows * self.n).reshape(rows, self.n)

    def packed(self) -> Ints:
        """Draw all vectors and keep them, at one bit per sign, for `unpack`."""
        return np.concatenate([np.packbits(bits, axis=1) for bits in self._bits(1024)])

    def stream(self, step: int) -> Iterator[Floats]:
        """Draw the vectors `step` at a time, and keep none."""
        return map(_as_signs, self._bits(step))
