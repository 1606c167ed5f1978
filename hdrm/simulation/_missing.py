"""Missing values for simulated studies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# Each group's share of missing values, or the user's ``missing(rng, shape)``.
Missing: TypeAlias = "Floats | Callable[[np.random.Generator, tuple[int, int]], Any]"

# The fewest subjects that each group keeps at every measurement.
FEWEST_OBSERVED = 3


def draw_missing(missing: Missing, sizes: Ints, width: int, rng: np.random.Generator) -> Mask:
    """Where values are missing, as (subjects, measurements).

    Enough values stay observed for every study to be testable, so none has to be discarded.
    """
    shape = (int(sizes.sum()), width)
    if callable(missing):
        is_missing = np.array(missing(rng, shape))
        if is_missing.shape != shape or is_missing.dtype != bool:
            raise HDRMError(f"missing(rng, {shape}) must return a boolean array of that shape.")
    else:
        is_missing = rng.random(shape) < missing.repeat(sizes)[:, None]
    # The pieces are views, so the changes reach `is_missing`.
    for of_group in np.split(is_missing, np.cumsum(sizes)[:-1]):
        _keep_enough_observed(of_group, rng)
    # A subject without any value gets one back, at a random measurement.
    empty = np.flatnonzero(is_missing.all(axis=1))
    is_missing[empty, rng.integers(width, size=len(empty))] = False
    return is_missing


def _keep_enough_observed(is_missing: Mask, rng: np.random.Generator) -> None:
    """Mark random values of a group as observed, in place, until each measurement has enough."""
    size = len(is_missing)
    n_observed = (~is_missing).sum(axis=0)
    for t in np.flatnonzero(n_observed < min(FEWEST_OBSERVED, size)):
        # The observed subjects sort first, and the rest at random.
        subjects = np.argsort(is_missing[:, t] + rng.random(size))
        is_missing[subjects[:FEWEST_OBSERVED], t] = False
