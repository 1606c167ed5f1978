"""Sort a table's rows chronologically, where `design.levels` lists them in another order."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.order import order_of

# For some levels of a table's index: each label's rank in time, in the order of `design.levels`.
Ranks: TypeAlias = dict[str, dict[str, int]]

# The levels of the index in which `pairwise` names the two of a pair.
_PAIR = ("first", "second")


def _level_texts(labels: pd.Index | pd.Series) -> list[str]:
    """`conf_int` labels the rows of a factor's effect as "6 weeks - mean"."""
    return [str(label).removesuffix(" - mean") for label in labels]


def _is_out_of_order(factor: Factor) -> bool:
    order = order_of(factor)
    return order.is_ordered and bool((np.diff(order.sequence) < 0).any())


def ranks_in_time(index: pd.Index, layout: Layout) -> Ranks:
    """The chronological ranks of each ordered factor whose levels are listed out of order."""
    ranks: Ranks = {}
    for place, name in enumerate(index.names):
        is_pair = name in _PAIR and name not in layout.names
        factors = [f for f in layout.between + layout.within if is_pair or f.name == name]
        for factor in filter(_is_out_of_order, factors):
            texts = _level_texts(factor.levels)
            if set(_level_texts(index.unique(place))) <= set(texts):
                ranks[str(name)] = dict(zip(texts, order_of(factor).ranks.tolist(), strict=True))
    return ranks


def _label_columns(table: pd.DataFrame, ranks: Ranks) -> list[pd.Series]:
    """The index levels (the columns, after `reset_index`), up to the last that needs sorting."""
    index = table.index
    if index.names == [None]:
        columns = [column for _, column in table.items()]
    else:
        columns = [index.get_level_values(i).to_series() for i in range(index.nlevels)]
    while columns and columns[-1].name not in ranks:
        columns.pop()
    return columns


def in_order_of_time(table: pd.DataFrame, ranks: Ranks) -> pd.DataFrame:
    """The table with its visits from first to last, unless the user has sorted or renamed them."""
    listed, in_time = [], []
    for column in _label_columns(table, ranks):
        texts = _level_texts(column)
        # A column that is in order already keeps the order in which its labels appear.
        rank = ranks.get(str(column.name)) or {t: i for i, t in enumerate(dict.fromkeys(texts))}
        if not set(texts) <= set(rank):
            return table
        position = {text: i for i, text in enumerate(rank)}
        listed.append([position[text] for text in texts])
        in_time.append([rank[text] for text in texts])
    # `lexsort` is stable, and sorts by its last key first.
    if not listed or (np.diff(np.lexsort(listed[::-1])) < 0).any():
        return table
    return table.iloc[np.lexsort(in_time[::-1])]
