"""Gaps for simulated studies."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints, Mask

_FEWEST = 3


def read_shares(shares: Floats) -> Floats:
    if ((shares < 0) | (shares >= 1)).any():
        raise HDRMError(
            f"missing must be a share of at least 0 and below 1; got {shares.tolist()}."
        )
    return shares


def draw_gaps(missing: Any, sizes: Ints, d: int, rng: np.random.Generator) -> Mask:
    """A mask that leaves every study testable, so that none has to be discarded."""
    shape = (int(sizes.sum()), d)
    if callable(missing):
        gaps = np.array(missing(rng, shape))
        if gaps.shape != shape or gaps.dtype != bool:
            raise HDRMError(f"missing(rng, {shape}) must return a boolean array of that shape.")
    else:
        gaps = rng.random(shape) < missing.repeat(sizes)[:, None]
    for own in np.split(gaps, np.cumsum(sizes)[:-1]):
        for t in np.flatnonzero((~own).sum(axis=0) < min(_FEWEST, len(own))):
            # Those observed sort first, and the rest at random.
            own[np.argsort(own[:, t] + rng.random(len(own)))[:_FEWEST], t] = False
    empty = np.flatnonzero(gaps.all(axis=1))
    gaps[empty, rng.integers(d, size=len(empty))] = False
    return gaps
