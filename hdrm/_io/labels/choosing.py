"""Read a choice of a factor's levels: one label, a list of them, or a slice."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import is_mapping
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.windows import find_level, subset_between
from hdrm._utils.errors import HDRMError


def as_list(name: str, wanted: Any) -> list[Any]:
    """One value or several, as a list."""
    wanted = wanted[()] if isinstance(wanted, np.ndarray) else wanted
    is_several = pd.api.types.is_list_like(wanted) and not is_mapping(wanted)
    values = list(wanted) if is_several else [wanted]
    if not values:
        raise HDRMError(f"An empty list names no value of {name!r}.")
    return values


def slice_ends(name: str, wanted: slice) -> tuple[Any, Any]:
    if wanted.step is not None:
        raise HDRMError(f"A slice of {name!r} takes no step. List the values instead.")
    return wanted.start, wanted.stop


def some_levels(factor: Factor, wanted: Any) -> Factor:
    """The levels of a list keep its order, which decides the sign of a difference."""
    if isinstance(wanted, slice) and wanted == slice(None):
        # All levels are meant, so their order is no matter of doubt.
        return factor.subset(np.arange(len(factor)))
    if isinstance(wanted, slice):
        return subset_between(factor, *slice_ends(factor.name, wanted))
    labels = as_list(factor.name, wanted)
    positions = np.concatenate([find_level(factor, label).announced() for label in labels])
    return factor.subset(np.sort(positions) if isinstance(wanted, Set) else positions)
