"""Gaps for simulated studies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# Each group's share of missing values, or the user's ``missing(rng, shape)``.
Missing: TypeAlias = "Floats | Callable[[np.random.Generator, tuple[int, int]], Any]"

# The subjects that each group keeps at every measurement.
FEWEST_OBSERVED = 3


def draw_gaps(missing: Missing, sizes: Ints, width: int, rng: np.random.Generator) -> Mask:
    """Where values are missing, as (subjects, measurements).

    The gaps leave every study testable, so that none has to be discarded.
    """
    shape = (int(sizes.sum()), width)
    if callable(missing):
        gaps = np.array(missing(rng, shape))
        if gaps.shape != shape or gaps.dtype != bool:
            raise HDRMError(f"missing(rng, {shape}) must return a boolean array of that shape.")
    else:
        gaps = rng.random(shape) < missing.repeat(sizes)[:, None]
    # The pieces are views, so the changes reach `gaps`.
    for group_gaps in np.split(gaps, np.cumsum(sizes)[:-1]):
        _refill_sparse_measurements(group_gaps, rng)
    # A subject without any value gets one back, at a random measurement.
    empty = np.flatnonzero(gaps.all(axis=1))
    gaps[empty, rng.integers(width, size=len(empty))] = False
    return gaps


def _refill_sparse_measurements(group_gaps: Mask, rng: np.random.Generator) -> None:
    """Close random gaps of one group, in place, until each measurement has enough subjects."""
    size = len(group_gaps)
    n_observed = (~group_gaps).sum(axis=0)
    for t in np.flatnonzero(n_observed < min(FEWEST_OBSERVED, size)):
        # Those observed sort first, and the rest at random.
        subjects = np.argsort(group_gaps[:, t] + rng.random(size))
        group_gaps[subjects[:FEWEST_OBSERVED], t] = False
