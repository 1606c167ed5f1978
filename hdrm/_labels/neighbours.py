"""Which locations touch: neighbouring levels of an ordered factor, or as a matrix says."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._ground.options import Ints
from hdrm._labels.factors import Factor
from hdrm._labels.order import order_of


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Pairs of locations along one factor, each in both directions, and where they come from."""

    pairs: Ints
    words: str
    doubt: str | None = None


def neighbours(factor: Factor, at: Ints, given: Any) -> Neighbours:
    """For the levels `at`. `given` holds pairs of levels, or is None."""
    order, doubt = order_of(factor), None
    if given is not None:
        pairs, words = given, f"{factor.name} by the adjacency given"
    elif order.is_ordered:
        pairs = np.column_stack([order.sequence[:-1], order.sequence[1:]])
        words, doubt = f"successive levels of {factor.name}", order.doubt
    else:
        pairs = np.empty((0, 2), int)
        words = (
            f"none in {factor.name}, whose levels have no order (pass adjacency= to give them some)"
        )
    place = np.full(len(factor), -1)
    place[at] = np.arange(len(at))
    pairs = place[pairs]
    pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]
    codes = np.unique(np.concatenate([pairs, pairs[:, ::-1]]).astype(np.int64) @ [len(at), 1])
    return Neighbours(np.column_stack(np.divmod(codes, len(at))), words, doubt)
