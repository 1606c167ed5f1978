"""The trials of all subjects as one array, which reads each block from the objects themselves."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Ints

_FINGERPRINT_VALUES = 16
# A block with fewer successive values would use only a part of each line of the cache.
_SHORTEST_RUN = 16


def _fingerprint(data: Any) -> bytes:
    positions = np.linspace(0, data.size - 1, _FINGERPRINT_VALUES).astype(np.int64)
    return bytes(data[np.unravel_index(positions, data.shape)].tobytes())


class StackedTrials:
    """Arrays of (trials, channels, ...), one after another, without a copy.

    `channels` picks each one's channels, with -1 for a missing one. The first axis takes any
    index, and the others take slices.
    """

    def __init__(self, arrays: list[Any], channels: list[Ints]) -> None:
        self._arrays, self._channels = arrays, channels
        self._starts = np.cumsum([0, *map(len, arrays)])
        self._fingerprints = [_fingerprint(array) for array in arrays]
        self.shape = (int(self._starts[-1]), len(channels[0]), *arrays[0].shape[2:])
        self.dtype = np.result_type(*(array.dtype for array in arrays)).newbyteorder("=")
        self.ndim = len(self.shape)
        self.chunks = (*[1] * (self.ndim - 1), _SHORTEST_RUN)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        first, channels, *rest = (
            (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
        )
        rest = rest[: self.ndim - 2]
        wanted = np.arange(len(self))[first]
        rows = np.atleast_1d(wanted)
        shape = np.broadcast_to(0, self.shape[1:])[(channels, *rest)].shape
        block = np.empty((len(rows), *shape), self.dtype)
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        for i in np.unique(owners):
            places = np.flatnonzero(owners == i)
            picked = self._channels[i][channels]
            data = self._unchanged(i)[(slice(None), slice(None), *rest)]
            trials = data[_as_slice(rows[places] - self._starts[i])]
            block[_as_slice(places)] = trials[:, _as_slice(picked)]
            block[np.ix_(places, np.flatnonzero(picked < 0))] = np.nan
        return block if np.ndim(wanted) else block[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self[:], dtype)

    def _unchanged(self, i: int) -> Any:
        """MNE's methods work in place, which would mix old sums with new values."""
        if _fingerprint(self._arrays[i]) != self._fingerprints[i]:
            raise HDRMError(
                "The Epochs were changed after the design was built from them, and it holds no "
                "copy of their data. Build it again."
            )
        return self._arrays[i]


def _as_slice(positions: Ints) -> Any:
    """Successive positions as a slice, which gives a view where they would give a copy."""
    is_run = len(positions) and positions[0] >= 0 and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if is_run else positions
