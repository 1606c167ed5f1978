"""The labels of curves that come in clusters."""

from __future__ import annotations

from dataclasses import dataclass

from hdrm._utils.options import Ints


@dataclass(frozen=True, eq=False)
class Clustering:
    """How many clusters there are, and what they and their curves are called.

    Attributes
    ----------
    name, curve_name
        The user's names, such as "litter" and "pup". They are empty if there are none.
    sizes : (clusters,)
        Each cluster's number of curves.
    by_group : (groups,)
        The number of clusters that have a curve in each group.
    """

    name: str
    curve_name: str
    sizes: Ints
    by_group: Ints

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def noun(self) -> str:
        """What a sentence calls one cluster. Its plural is regular."""
        return "cluster"

    @property
    def curve_noun(self) -> str:
        """What a sentence calls one curve. Its plural is regular."""
        return "curve"
