"""Vectors of signs, one sign per subject: random ones, or all of them where they are few."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdrm._utils.options import Floats, Ints, whole_number

_MOST_RESAMPLES = 2**30
# The vectors that are drawn at a time to be kept.
_PACKED_AT_ONCE = 1024


def _n_distinct(n_subjects: int, one_sided: bool) -> int:
    """All ones, the data itself, is not counted. Two-sided tests count ε and -ε as one."""
    return 2 ** (n_subjects if one_sided else n_subjects - 1) - 1


def smallest_pvalue(n_subjects: int, one_sided: bool) -> float:
    """The smallest p-value that the set of all sign vectors can give."""
    return 0.5 ** (n_subjects if one_sided else n_subjects - 1)


def checked_count(n_resamples: int) -> int:
    return whole_number("n_resamples", n_resamples, minimum=0, most=_MOST_RESAMPLES)


def count_signs(n_subjects: int, n_resamples: int, one_sided: bool = False) -> int:
    """The number of vectors to use: those asked for, or all that exist."""
    return checked_count(min(_n_distinct(n_subjects, one_sided), n_resamples))


def _as_signs(bits: Ints) -> Floats:
    return (1 - 2 * bits.astype(np.int8)).astype(np.float64)


def unpack(packed: Any, n_subjects: int) -> Floats:
    """Some rows of `Signs.packed`, as (vectors, subjects) of 1 and -1."""
    return _as_signs(np.unpackbits(packed, axis=1, count=n_subjects))


class Signs:
    """If `exhaustive`, all distinct vectors except all ones, which stands for the data."""

    def __init__(
        self, n_subjects: int, n_resamples: int, rng: np.random.Generator, one_sided: bool = False
    ) -> None:
        self._n_subjects, self._rng = n_subjects, rng
        self._total = count_signs(n_subjects, n_resamples, one_sided)
        self.exhaustive = self._total == _n_distinct(n_subjects, one_sided)

    def __len__(self) -> int:
        return self._total

    def _bits(self, step: int) -> Iterator[Ints]:
        """(vectors, subjects) of 0 for plus and 1 for minus, `step` vectors at a time."""
        n_subjects = self._n_subjects
        for start in range(0, self._total, step):
            n_vectors = min(step, self._total - start)
            if self.exhaustive:
                # The binary digits of 1, 2, 3 and so on.
                numbers = np.arange(start + 1, start + n_vectors + 1, dtype=np.int64)
                yield (numbers[:, None] >> np.arange(n_subjects)[::-1]) & 1
            else:
                n_bits = n_vectors * n_subjects
                random = np.frombuffer(self._rng.bytes((n_bits + 7) // 8), np.uint8)
                yield np.unpackbits(random, count=n_bits).reshape(n_vectors, n_subjects)

    def packed(self) -> Ints:
        """Draw all vectors and keep them, at one bit per sign, for `unpack`."""
        return np.concatenate([np.packbits(bits, axis=1) for bits in self._bits(_PACKED_AT_ONCE)])

    def stream(self, step: int) -> Iterator[Floats]:
        """Draw the vectors `step` at a time, and keep none."""
        return map(_as_signs, self._bits(step))
