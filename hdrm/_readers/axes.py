"""The measurement axes of an array: their names, their labels and their arrangement."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from hdrm._ground.errors import HDRMError, count, listing, quote
from hdrm._labels.factors import Factor, Ordering, ordering_of
from hdrm._labels.layout import MEASUREMENT
from hdrm._labels.matching import is_default, match, order_like
from hdrm._readers.containers import as_column


def default_factors(shape: tuple[int, ...]) -> list[Factor]:
    names = [f"axis{i + 1}" for i in range(len(shape))] if len(shape) > 1 else [MEASUREMENT]
    return [Factor(name, pd.RangeIndex(n)) for name, n in zip(names, shape, strict=False)]


def axis_factor(name: str, labels: pd.Index, otherwise: Ordering = Ordering.FOUND) -> Factor:
    """An axis keeps its order. Categories may state another one."""
    ordering = ordering_of(labels, Ordering.GIVEN)
    if ordering is Ordering.STATED and not labels.is_monotonic_increasing:
        return Factor(name, labels, ordering, stated=np.asarray(labels.argsort()))
    return Factor(name, labels, Ordering.STATED if ordering is Ordering.STATED else otherwise)


def given_labels(given: Any) -> pd.Index:
    """A copy, which the caller's later edits cannot reach."""
    labels = as_column(given)
    if not is_list_like(labels):
        raise HDRMError(f"A factor's labels must be a sequence, such as range(3); got {given!r}.")
    if isinstance(labels, np.ndarray) and not labels.dtype.isnative:
        labels = labels.astype(labels.dtype.newbyteorder("="))
    return pd.Index(labels, copy=True)


def _take(values: Any, order: Any, axis: int) -> Any:
    if isinstance(order, slice) or (np.diff(order) == 1).all():
        return values
    return (
        values.take(order, axis)
        if hasattr(values, "take")
        else values[(slice(None),) * axis + (order,)]
    )


def _axes_by_name(names: list[str], factors: list[Factor]) -> list[int]:
    """The axis that each name stands for: its namesake, or else the next one left."""
    own = [factor.name for factor in factors]
    named = [name in own and not re.fullmatch(r"axis\d+", name) for name in names]
    left = iter(
        axis for axis, name in enumerate(own) if name not in names or not named[names.index(name)]
    )
    return [
        own.index(name) if found else next(left) for name, found in zip(names, named, strict=True)
    ]


def _transposed(values: Any, axes: list[int]) -> Any:
    return values if axes == sorted(axes) else values.transpose([0, *(axis + 1 for axis in axes)])


def as_arranged(
    values: Any, factors: list[Factor], wanted: list[Factor], what: str
) -> tuple[Any, list[int]]:
    """One array with its axes and labels in the order of another's, as far as they have the same.

    Also return the positions in `wanted` of the factors whose levels had to be moved.
    """
    if len(factors) != len(wanted):
        return values, []
    axes = _axes_by_name([factor.name for factor in wanted], factors)
    values, moved = _transposed(np.asarray(values), axes), []
    for position, (axis, model) in enumerate(zip(axes, wanted, strict=True)):
        given = factors[axis].levels.to_flat_index().rename(None)
        labels = model.levels.to_flat_index().rename(None)
        found = match(given, labels)
        if not found.is_complete and not found.has_plain_side:
            raise HDRMError(
                f"{what} lacks the first {what.split()[0].lower()}'s columns "
                f"{listing(found.unmatched)}. Label them alike, or pass plain arrays to match "
                "measurements by position."
            )
        order = order_like(given, labels, what)
        if (np.diff(order) < 0).any():
            values = _take(values, order, 1 + position)
            moved.append(position)
    return values, moved


def _relabelled(name: str, factor: Factor, given: Any, cautions: list[str]) -> tuple[Factor, Any]:
    """An axis under new labels, and the order in which to take it."""
    labels = given_labels(given)
    keyed = as_column(given)
    mapped = isinstance(keyed, pd.Series) and not is_default(keyed.index)
    if mapped := mapped and match(keyed.index, factor.levels).is_complete:
        labels = labels[match(keyed.index, factor.levels).positions]
    if len(labels) != len(factor) or not labels.is_unique:
        raise HDRMError(f"within[{name!r}] needs {len(factor):,} distinct labels.")
    renamed = axis_factor(name, labels, Ordering.GIVEN)
    if is_default(factor.levels) or mapped:
        return renamed, slice(None)
    old, new = (own.to_flat_index().rename(None) for own in (factor.levels, labels))
    found = match(old, new).positions
    if (found >= 0).all():
        # Listing labels that the data already has, in another order, can only mean that order.
        moved = (np.diff(found) < 0).any()
        return replace(
            renamed, ordering=Ordering.STATED
        ) if moved and renamed.stated is None else renamed, found
    displaced = (found >= 0) & (found != np.arange(len(found)))
    if displaced.any() and labels.dtype.kind not in "fiu":
        raise HDRMError(
            f"within[{name!r}] shares only some labels with the data, and would move "
            f"{listing(labels[displaced])} to other measurements. Give all of the data's labels, "
            "or a dict from each old label to its new one."
        )
    if displaced.any() or factor.was_sorted:
        pairs = [
            f"{quote(old)} as {quote(new)}" for old, new in zip(factor.levels, labels, strict=True)
        ]
        cautions.append(
            f"within[{name!r}] relabels by position: {listing(pairs, 8, quoted=False)}. If that is "
            "not what you mean, pass a dict from each old label to its new one."
        )
    return renamed, slice(None)


def named_axes(
    within: Any, values: Any, factors: list[Factor], cautions: list[str]
) -> tuple[Any, list[Factor]]:
    """Apply ``within=``. Names and labels that the data already has stay with their values."""
    if isinstance(within, str):
        within = [within]
    if not hasattr(within, "__len__") or len(within) != len(factors):
        raise HDRMError(f"within must name {count(len(factors), 'within factor')}; got {within!r}.")
    names = [str(name) for name in within]
    axes = (
        _axes_by_name(names, factors) if len(set(names)) == len(names) else list(range(len(names)))
    )
    values, named = _transposed(values, axes), []
    for axis, (key, own) in enumerate(zip(within, axes, strict=True), 1):
        given = within[key] if isinstance(within, Mapping) else None
        factor = replace(factors[own], name=str(key), alias=None)
        if given is not None:
            factor, order = _relabelled(str(key), factor, given, cautions)
            values = _take(values, order, axis)
        named.append(factor)
    return values, named
