"""Which levels of a factor are adjacent: along a line or around a cycle, or as a matrix says."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.order import may_hide_order, order_of
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import LevelWriter, listing
from hdrm._utils.options import Ints

_NO_PAIRS = np.empty((0, 2), np.intp)


class Arrangement(Enum):
    """How the levels lie. On a line or a cycle, a run of them has a start and a stop."""

    LINE = "line"
    CYCLE = "cycle"
    UNORDERED = None


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`pairs` is (edges, 2). `words` says, for the summary, where they come from.

    `warning` always applies, and `cluster_warning` only if clusters are formed.
    """

    pairs: Ints
    arrangement: Arrangement
    words: str
    warning: Diagnostic | None = None
    cluster_warning: Diagnostic | None = None

    def among(self, at: Ints, n_levels: int) -> Neighbours:
        """The pairs among the levels `at`, as positions in `at`, sorted and in both directions."""
        place = np.full(n_levels, -1)
        place[at] = np.arange(len(at))
        pairs = place[self.pairs]
        pairs = pairs[(pairs >= 0).all(axis=1)]
        codes = _edge_codes(np.concatenate([pairs, pairs[:, ::-1]]), len(at))
        return replace(self, pairs=np.column_stack(np.divmod(codes, len(at))))


def _edge_codes(pairs: Ints, n_levels: int) -> Ints:
    """One number for each distinct pair of two different levels, ascending."""
    pairs = pairs[pairs[:, 0] != pairs[:, 1]].astype(np.int64)
    return np.unique(pairs[:, 0] * n_levels + pairs[:, 1])


def _successive(sequence: Ints) -> Ints:
    return np.column_stack([sequence[:-1], sequence[1:]])


def _unjoined(factor: Factor) -> Diagnostic:
    return data_warning(
        "level_order",
        f"The levels of {factor.name!r} ({listing(factor.levels, 3)}) were taken to have no order, "
        "so no cluster extends along them. If they have one, state it with "
        "pandas.Categorical(column, [...], ordered=True), or with C(name, levels=[...]) in the "
        f"formula. If not, pass adjacency={{{factor.name!r}: None}} or a matrix.",
    )


def by_labels(factor: Factor) -> Neighbours:
    """Successive levels are adjacent, unless a point of a regular grid is missing between them."""
    order = order_of(factor)
    if not order.is_ordered:
        words = f"none in {factor.name}, whose levels have no order (pass adjacency= to give some)"
        warning = _unjoined(factor) if may_hide_order(factor) else None
        return Neighbours(_NO_PAIRS, Arrangement.UNORDERED, words, cluster_warning=warning)
    pairs = _successive(order.sequence)
    words = f"successive levels of {factor.name}"
    if order.skips.any():
        before = map(LevelWriter(factor.levels), factor.levels[pairs[order.skips, 0]])
        words += (
            f", but not across the missing levels after {listing(list(before), 3, quoted=False)}"
        )
    return Neighbours(pairs[~order.skips], Arrangement.LINE, words, order.warning)


def as_stated(factor: Factor, arrangement: Arrangement) -> Neighbours:
    """A stated line or cycle joins all successive levels, however far apart."""
    if arrangement is Arrangement.UNORDERED:
        return Neighbours(_NO_PAIRS, arrangement, f"none in {factor.name}, as stated")
    order = order_of(factor)
    sequence = order.sequence
    words = f"successive levels of {factor.name}"
    if arrangement is Arrangement.CYCLE:
        sequence = np.append(sequence, sequence[0])
        words += ", and its last and first"
    return Neighbours(_successive(sequence), arrangement, words, order.warning)


def _arrangement_of(factor: Factor, pairs: Ints) -> Arrangement:
    order = order_of(factor)
    n_levels = len(factor)
    if not order.is_ordered:
        return Arrangement.UNORDERED
    # Each edge once, as the ranks of its lower and its upper level.
    lower, upper = np.divmod(_edge_codes(np.sort(order.ranks[pairs], axis=1), n_levels), n_levels)
    is_step = upper - lower == 1
    if is_step.all():
        return Arrangement.LINE
    closes_the_ring = (upper - lower)[~is_step].tolist() == [n_levels - 1]
    return (
        Arrangement.CYCLE if closes_the_ring and len(lower) == n_levels else Arrangement.UNORDERED
    )


def by_matrix(factor: Factor, pairs: Ints, warning: Diagnostic | None) -> Neighbours:
    """From a user's matrix. It is a line or a cycle only if it joins the levels in their order."""
    words = f"{factor.name} by the adjacency given"
    return Neighbours(pairs, _arrangement_of(factor, pairs), words, warning)
