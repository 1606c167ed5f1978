"""The measurement axes of an array: their names, their labels and their arrangement.

`values` is always (subjects, one axis per factor), so factor i lies along axis i + 1.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from hdrm._io.arrow import as_index, with_pandas_types
from hdrm._io.containers import as_column, in_native_byte_order
from hdrm._io.labels.factors import Factor, Ordering, ordering_of
from hdrm._io.labels.layout import MEASUREMENT
from hdrm._io.labels.matching import bare_labels, is_default, match, order_like
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing, quote
from hdrm._utils.options import Ints

_DEFAULT_NAME = re.compile(r"axis\d+")


def default_factors(shape: tuple[int, ...]) -> list[Factor]:
    """Numbered levels for measurement axes of this shape, which have no names or labels."""
    if len(shape) == 1:
        return [Factor(MEASUREMENT, pd.RangeIndex(shape[0]))]
    return [Factor(f"axis{i}", pd.RangeIndex(size)) for i, size in enumerate(shape, 1)]


def axis_factor(name: str, labels: pd.Index, otherwise: Ordering = Ordering.FOUND) -> Factor:
    """The factor along one axis. Categorical labels may state an order other than the axis's."""
    labels = with_pandas_types(labels)
    if ordering_of(labels, Ordering.GIVEN) is not Ordering.STATED:
        return Factor(name, labels, otherwise)
    stated = None if labels.is_monotonic_increasing else np.asarray(labels.argsort())
    return Factor(name, labels, Ordering.STATED, stated=stated)


def given_labels(given: Any) -> pd.Index:
    """The labels as an Index, copied so that the caller's later edits do not change them."""
    labels = as_column(given)
    if not is_list_like(labels):
        raise HDRMError(f"A factor's labels must be a sequence, such as range(3); got {given!r}.")
    return as_index(in_native_byte_order(labels))


def _is_shuffled(order: Ints) -> bool:
    return bool((np.diff(order) < 0).any())


def _take(values: Any, order: Ints, axis: int) -> Any:
    """The values with one axis in this order. Not every chunked store has `take`."""
    if (np.diff(order) == 1).all():
        return values
    if hasattr(values, "take"):
        return values.take(order, axis)
    return values[(slice(None),) * axis + (order,)]


def _positions_by_name(names: list[str], factors: list[Factor]) -> list[int]:
    """For each name, the position of the factor of that name, or else of the next unused one."""
    # A name such as "axis2" was made up by hdrm, and says nothing about the data.
    namesakes: dict[str, int] = {}
    for position, factor in enumerate(factors):
        if factor.name in names and not _DEFAULT_NAME.fullmatch(factor.name):
            namesakes.setdefault(factor.name, position)
    left = (position for position, factor in enumerate(factors) if factor.name not in namesakes)
    return [namesakes[name] if name in namesakes else next(left) for name in names]


def _transposed(values: Any, positions: list[int]) -> Any:
    """The values with their factors in the order of `positions`."""
    if positions == sorted(positions):
        return values
    return values.transpose([0, *(position + 1 for position in positions)])


def as_arranged(
    values: Any, factors: list[Factor], wanted: list[Factor], what: str
) -> tuple[Any, list[int]]:
    """Reorder an array's axes and levels to match `wanted`, wherever names and labels agree.

    Also return the positions in `wanted` of the factors whose levels had to be moved. `what` names
    the array in messages, and starts with its kind, as "Group 'a'" does.
    """
    if len(factors) != len(wanted):
        return values, []
    sources = _positions_by_name([factor.name for factor in wanted], factors)
    values = _transposed(np.asarray(values), sources)
    moved = []
    for position, (source, model) in enumerate(zip(sources, wanted, strict=True)):
        labels = bare_labels(factors[source].levels)
        wanted_labels = bare_labels(model.levels)
        matched = match(labels, wanted_labels)
        if not matched.is_complete and not matched.has_plain_side:
            kind = what.split()[0].lower()
            raise HDRMError(
                f"{what} lacks the first {kind}'s columns {listing(matched.unmatched)}. Label them "
                "alike, or pass plain arrays to match measurements by position."
            )
        order = order_like(labels, wanted_labels, what)
        if _is_shuffled(order):
            values = _take(values, order, position + 1)
            moved.append(position)
    return values, moved


def _entries_by_old_label(given: Any, factor: Factor) -> Ints | None:
    """Each level's entry in `given`, if that is a dict or a Series from old labels to new ones."""
    keyed = as_column(given)
    if not isinstance(keyed, pd.Series) or is_default(keyed.index):
        return None
    matched = match(keyed.index, factor.levels)
    return matched.positions if matched.is_complete else None


def _relabelled(factor: Factor, given: Any) -> tuple[Factor, Ints, list[Diagnostic]]:
    """The factor with the labels from ``within=``, the order to take its axis in, and warnings."""
    labels = given_labels(given)
    entries = _entries_by_old_label(given, factor)
    if entries is not None:
        labels = labels[entries]
    if len(labels) != len(factor) or not labels.is_unique:
        raise HDRMError(f"within[{factor.name!r}] needs {len(factor):,} distinct labels.")
    relabelled = axis_factor(factor.name, labels, Ordering.GIVEN)
    unmoved = np.arange(len(factor))
    if entries is not None or is_default(factor.levels):
        return relabelled, unmoved, []

    matched = match(bare_labels(factor.levels), bare_labels(labels))
    if not matched.is_complete:
        return relabelled, unmoved, _check_by_position(factor, labels, matched.positions)
    if _is_shuffled(matched.positions):
        # Listing labels that the data already has, in another order, can only mean that order.
        relabelled = replace(relabelled, ordering=Ordering.STATED)
    return relabelled, matched.positions, []


def _check_by_position(factor: Factor, labels: pd.Index, old_positions: Ints) -> list[Diagnostic]:
    """Warn, or raise, if assigning the new labels by position may be a mistake.

    `old_positions` has the place of each new label among the old ones, and is negative without one.
    """
    is_displaced = (old_positions >= 0) & (old_positions != np.arange(len(labels)))
    # Numbers may overlap by chance, as 1, 2, 3 and 0, 1, 2 do.
    if is_displaced.any() and labels.dtype.kind not in "fiu":
        raise HDRMError(
            f"within[{factor.name!r}] shares only some labels with the data, and would move "
            f"{listing(labels[is_displaced])} to other measurements. Give all of the data's "
            "labels, or a dict from each old label to its new one."
        )
    if not is_displaced.any() and not factor.was_sorted:
        return []
    pairs = [
        f"{quote(old)} as {quote(new)}" for old, new in zip(factor.levels, labels, strict=True)
    ]
    message = (
        f"within[{factor.name!r}] relabels by position: {listing(pairs, 8, quoted=False)}. If that "
        "is not what you mean, pass a dict from each old label to its new one."
    )
    return [data_warning("matched_by_position", message)]


def named_axes(
    within: Any, values: Any, factors: list[Factor]
) -> tuple[Any, list[Factor], list[Diagnostic]]:
    """The values and the factors after ``within=``, and any warnings.

    Names and labels that the data already has stay with their values.
    """
    if isinstance(within, str):
        within = [within]
    if not hasattr(within, "__len__") or len(within) != len(factors):
        raise HDRMError(f"within must name {count(len(factors), 'within factor')}; got {within!r}.")
    names = [str(name) for name in within]
    are_distinct = len(set(names)) == len(names)
    sources = _positions_by_name(names, factors) if are_distinct else list(range(len(names)))
    values = _transposed(values, sources)

    named, diagnostics = [], []
    for axis, (key, source) in enumerate(zip(within, sources, strict=True), 1):
        factor = replace(factors[source], name=str(key), alias=None)
        labels = within[key] if isinstance(within, Mapping) else None
        if labels is not None:
            factor, order, about_labels = _relabelled(factor, labels)
            values = _take(values, order, axis)
            diagnostics += about_labels
        named.append(factor)
    return values, named, diagnostics
