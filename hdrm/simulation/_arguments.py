"""Read and check the arguments of `Scenario` that describe its groups and measurements."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.axes import axis_factor, given_labels
from hdrm._io.containers import as_column, is_mapping
from hdrm._io.labels.factors import Factor, Ordering, ordering_of
from hdrm._io.labels.layout import MEASUREMENT, Layout, full_factorial
from hdrm._io.labels.matching import order_like
from hdrm._io.numbers import finite_array, means_for, vector_for
from hdrm._model.missing.visits import courses_of, inferred_visits, stated_visits
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Floats, Ints, whole_number
from hdrm.simulation._covariances import Covariance, read_covariance
from hdrm.simulation._missing import Departures, DropOut, Missing

# The largest group size and number of measurements; more could never be simulated.
MOST_ENTRIES = 10**10


def read_layout(group_sizes: Any, n_measurements: Any) -> Layout:
    """The factors and sizes, with all terms of the full factorial design."""
    labelled_sizes = pd.Series(as_column(group_sizes), dtype=object)
    sizes = _whole_sizes(labelled_sizes)
    if not len(sizes):
        raise HDRMError("group_sizes is empty.")
    between = _between_factors(labelled_sizes.index)
    within = _within_factors(n_measurements)
    names = [factor.name for factor in between + within]
    if len(set(names)) < len(names):
        raise HDRMError("A between and a within factor share a name. Rename one.")
    return Layout(between, within, sizes, tuple(full_factorial(names)))


def _whole_sizes(sizes: Iterable[Any]) -> Ints:
    return np.array([whole_number("Each group size", size, most=MOST_ENTRIES) for size in sizes])


def _between_factors(groups: pd.Index) -> tuple[Factor, ...]:
    """A factor for each level of the index, which must list their crossing. One group has none."""
    if len(groups) == 1:
        return ()
    is_crossed = groups.nlevels > 1
    factors = []
    for i, name in enumerate(groups.names):
        default_name = f"group{i}" if is_crossed else "group"
        labels = groups.get_level_values(i).unique()
        factors.append(_labelled_factor(str(name or default_name), labels))

    crossing = pd.MultiIndex.from_product([factor.levels for factor in factors])
    expected = crossing if is_crossed else factors[0].levels
    if list(expected) != list(groups):
        raise HDRMError("group_sizes must list each group once, the first factor changing slowest.")
    return tuple(factors)


def _within_factors(n_measurements: Any) -> tuple[Factor, ...]:
    """From a number, or from a dict of factors with their numbers of levels or their labels."""
    if not isinstance(n_measurements, Mapping):
        return (_numbered_factor(MEASUREMENT, n_measurements),)
    factors = []
    for name, levels in n_measurements.items():
        if np.ndim(levels) == 1 and len(levels):
            factors.append(_labelled_factor(str(name), given_labels(levels)))
        else:
            factors.append(_numbered_factor(str(name), levels))
    if not factors:
        raise HDRMError("n_measurements names no factor.")
    whole_number("n_measurements", math.prod(map(len, factors)), most=MOST_ENTRIES)
    return tuple(factors)


def _labelled_factor(name: str, labels: pd.Index) -> Factor:
    """The levels stay as listed. Categories may state another order, as they do in a design."""
    if not labels.is_unique:
        raise HDRMError(f"{name!r} repeats {listing(labels[labels.duplicated()])}.")
    return axis_factor(name, labels, ordering_of(labels, Ordering.GIVEN))


def _numbered_factor(name: str, n_levels: Any) -> Factor:
    return Factor(name, pd.RangeIndex(whole_number("n_measurements", n_levels, most=MOST_ENTRIES)))


def read_sizes(group_sizes: Any, layout: Layout) -> Ints:
    """Other sizes for the groups of `layout`, as (groups,)."""
    sizes = one_per_group("group_sizes", group_sizes, layout, "one value per group")
    return _whole_sizes(sizes.tolist())


def read_profiles(name: str, given: Any, layout: Layout) -> Floats:
    """Means or slopes, as (groups, measurements)."""
    shape = (layout.n_groups, layout.width)
    expected = f"{count(layout.n_groups, 'row')} of {layout.width} measurements"
    return _broadcast(name, means_for(name, given, layout), shape, expected)


def read_scales(scales: Any, layout: Layout) -> Floats:
    """The factors on the standard deviations, as (groups,)."""
    expected = f"one value for each of {layout.n_groups} groups"
    by_group = one_per_group("scales", scales, layout, expected)
    if (by_group <= 0).any():
        raise HDRMError("scales must be positive.")
    return by_group


def read_covariances(covariance: Any, layout: Layout) -> list[Covariance]:
    """A covariance for each group, from one for all, or from a list or dict of them."""
    n_groups = layout.n_groups
    if is_mapping(covariance):
        order = order_like(pd.Index(list(covariance)), layout.groups, "covariance")
        entries = list(covariance.values())
        covariance = [entries[i] for i in order]
    if not _is_list_of_covariances(covariance):
        return [read_covariance(covariance, layout)] * n_groups
    if len(covariance) != n_groups:
        raise HDRMError(
            f"covariance lists {len(covariance)} entries for {count(n_groups, 'group')}."
        )
    return [read_covariance(entry, layout) for entry in covariance]


def _is_list_of_covariances(covariance: Any) -> bool:
    """Whether each entry is a whole covariance, and not a row of one matrix."""
    return isinstance(covariance, (list, tuple)) and all(
        entry is None or isinstance(entry, (Covariance, Mapping)) or np.ndim(entry) == 2
        for entry in covariance
    )


def read_missing(missing: Any, layout: Layout) -> Missing | Departures:
    """The user's function as it is, drop-out, or the shares of missing values as (groups,)."""
    if callable(missing):
        return missing
    if not isinstance(missing, DropOut):
        return _read_shares("missing", missing, layout)
    shares = _read_shares("share", missing.share, layout)
    dependences = one_per_group("dependence", missing.dependence, layout, "one number per group")
    is_stated = missing.visits is not None
    visits = stated_visits(layout, missing.visits) if is_stated else inferred_visits(layout)
    return Departures(shares, dependences, visits, courses_of(replace(layout, visits=visits)))


def _read_shares(name: str, values: Any, layout: Layout) -> Floats:
    shares = one_per_group(name, values, layout, "one share per group")
    if ((shares < 0) | (shares >= 1)).any():
        raise HDRMError(f"{name} must be a share of at least 0 and below 1; got {shares.tolist()}.")
    return shares


def one_per_group(name: str, values: Any, layout: Layout, expected: str) -> Floats:
    """(groups,) from one number or from one for each group, matched by any labels."""
    if layout.between:
        numbers = vector_for(name, values, layout.groups)
    else:
        # A single group has no label to match.
        numbers = finite_array(name, as_column(values))
    return _broadcast(name, numbers, (layout.n_groups,), expected)


def _broadcast(name: str, values: Any, shape: tuple[int, ...], expected: str) -> Floats:
    """A read-only view of that shape. `expected` describes the shape for the error message."""
    array = finite_array(name, values)
    if array.ndim > 2:
        # Flatten the axes of the within factors into one axis of measurements.
        array = array.reshape(len(array), -1)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise HDRMError(f"{name} has shape {array.shape}, but needs {expected}.") from None
