"""Match whatever carries labels to the labels of a design."""

from __future__ import annotations

from typing import Any

import pandas as pd

from hdrm._ground.errors import HDRMError, listing


def is_default(index: pd.Index) -> bool:
    """Whether an index is pandas' plain numbering, which carries no labels."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def label_order(given: pd.Index, expected: pd.Index, what: str) -> Any:
    """The positions that put labelled entries in the design's order.

    Labels that the design does not know are taken to be decoration, and position decides.
    """
    unlabelled = is_default(given) or given.nlevels != expected.nlevels
    if unlabelled or len(given) != len(expected) or not given.is_unique:
        return slice(None)
    order = given.get_indexer(expected)
    if (order >= 0).all():
        return order
    if (order >= 0).any():
        raise HDRMError(
            f"The labels of {what} match the design's only in part: {listing(expected[order < 0])} "
            "are absent. Correct them, or pass a plain array."
        )
    return slice(None)


def align_groups(groups: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Match groups to subjects by label where both have labels, and never guess."""
    if groups.index.equals(index):
        return groups
    same_labels = groups.index.is_unique and index.is_unique and index.isin(groups.index).all()
    unlabelled = is_default(groups.index) or is_default(index)
    if same_labels and not unlabelled:
        return groups.reindex(index)
    if unlabelled and not same_labels:
        return groups
    raise HDRMError(
        "The indexes of groups and endog differ, so it is unclear which group each subject is in. "
        "Pass groups.loc[endog.index] to match by label, or groups.to_numpy() to match by position."
    )


def align_mask(mask: pd.Series, index: pd.Index) -> pd.Series:
    """A mask in the order of the rows that it selects from."""
    if mask.index.equals(index):
        return mask
    if not (mask.index.is_unique and index.isin(mask.index).all()):
        raise HDRMError("The index of subset does not match the data's. Pass a plain array.")
    return mask.reindex(index)
