"""The significant locations, gathered into runs or clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.axes import Axis
from hdrm._contrasts.comparisons import pair_levels
from hdrm._io.labels.neighbours import Arrangement
from hdrm._io.labels.order import order_of
from hdrm._utils.formatting import LevelWriter, listing
from hdrm._utils.options import Floats, Ints

_STATISTICS = ("size", "peak", "estimate", "mass", "min_true", "min_true_share", "pvalue")


def _runs(ranks: Ints) -> list[Ints]:
    """Split sorted ranks into runs, the last first: a region in two runs wraps round a cycle."""
    return np.split(ranks, np.flatnonzero(np.diff(ranks) > 1) + 1)[::-1]


@dataclass(frozen=True, eq=False)
class _Extents:
    """The regions along one factor. `ranks` has the rank of each significant location's level."""

    axis: Axis
    arrangement: Arrangement
    ranks: Ints

    def levels(self, ranks: Any) -> pd.Index:
        return self.axis.factor.levels[order_of(self.axis.factor).sequence[ranks]]

    def columns(self, starts: Ints) -> dict[str, Any]:
        """The extent of each region. Their locations lie one after another, from `starts` on."""
        name = self.axis.factor.name
        if self.arrangement is Arrangement.LINE:
            first = np.minimum.reduceat(self.ranks, starts)
            last = np.maximum.reduceat(self.ranks, starts)
            return {f"{name}_start": self.levels(first), f"{name}_stop": self.levels(last)}
        by_region = [np.unique(ranks) for ranks in np.split(self.ranks, starts)[1:]]
        if self.arrangement is Arrangement.CYCLE:
            runs = [_runs(ranks) for ranks in by_region]
            first = np.array([pieces[0][0] for pieces in runs], np.intp)
            last = np.array([pieces[-1][-1] for pieces in runs], np.intp)
            return {f"{name}_start": self.levels(first), f"{name}_stop": self.levels(last)}
        members = [tuple(self.levels(ranks)) for ranks in by_region]
        column = f"{name}_levels" if name in _STATISTICS else name
        return {column: pd.Index(members, dtype=object, tupleize_cols=False)}

    def words(self, locations: slice, most: int) -> str:
        """The extent of one region, naming at `most` so many unordered levels."""
        ranks = np.unique(self.ranks[locations])
        write = LevelWriter(self.axis.factor.levels, is_brief=True)
        if self.arrangement is Arrangement.UNORDERED:
            if len(ranks) > most:
                # The locations run from the peak down, so the strongest levels are the ones named.
                ranks = pd.unique(self.ranks[locations])
            return listing([write(level) for level in self.levels(ranks)], most, quoted=False)
        pieces = []
        for run in _runs(ranks):
            first, last = map(write, self.levels(run[[0, -1]]))
            pieces.append(first if len(run) == 1 else f"{first} to {last}")
        return " and ".join(pieces)


@dataclass(frozen=True)
class RegionWords:
    """One region for a report: its extent along each factor, and its row of statistics.

    `n_levels` counts the levels in each extent. The region need not cover all their combinations.
    `peak` is the flat position of the location with the largest F. `comparison` numbers its pair of
    levels, and is 0 without pairs.
    """

    extents: list[str]
    statistics: dict[str, float]
    n_levels: list[int]
    peak: int
    comparison: int

    @property
    def n_spanned(self) -> int:
        return math.prod(self.n_levels)

    @property
    def size(self) -> int:
        return int(self.statistics["size"])

    @property
    def min_true(self) -> int:
        return int(self.statistics["min_true"])


class Regions:
    """Connected sets of significant locations, the strongest first.

    Parameters
    ----------
    pairs
        The axis of any comparisons, which is the slowest. No region spans two of them.
    axes, arrangements
        One for each factor of the locations.
    labels, statistic, scores, pvalues : (locations,)
        Each location's region (-1: none), its F, what ranks the regions, and its adjusted p.
    at_peak : dict of (locations,)
        Further statistics, to be reported at each region's largest F.
    """

    def __init__(
        self,
        pairs: Axis | None,
        axes: tuple[Axis, ...],
        arrangements: list[Arrangement],
        labels: Ints,
        statistic: Floats,
        scores: Floats,
        pvalues: Floats,
        at_peak: dict[str, Floats],
    ) -> None:
        inside = np.flatnonzero(labels >= 0)
        strength = np.zeros(labels.max() + 1)
        np.maximum.at(strength, labels[inside], scores[inside])
        # By region from the strongest, and within each from its peak down.
        inside = inside[np.lexsort((-statistic[inside], labels[inside], -strength[labels[inside]]))]
        self._starts = np.flatnonzero(np.diff(labels[inside], prepend=-1))
        self.peaks = peaks = inside[self._starts]
        self.labels = labels[peaks]

        shape = [len(axis.at) for axis in axes]
        self._pairs, self._comparisons = pairs, peaks // math.prod(shape)
        places = np.unravel_index(inside % math.prod(shape), shape)
        self._extents = [
            _Extents(axis, arrangement, order_of(axis.factor).ranks[axis.at[place]])
            for axis, arrangement, place in zip(axes, arrangements, places, strict=True)
        ]
        self.statistics: dict[str, Any] = {
            "size": np.diff(self._starts, append=len(inside)),
            "peak": statistic[peaks],
            **{name: values[peaks] for name, values in at_peak.items()},
        }
        if "min_true" in at_peak:
            self.statistics["min_true_share"] = at_peak["min_true"][peaks] / self.statistics["size"]
        self.statistics["pvalue"] = np.minimum.reduceat(pvalues[inside], self._starts)

    def __len__(self) -> int:
        return len(self._starts)

    def table(self) -> pd.DataFrame:
        pieces = [pd.DataFrame(pair_levels(self._pairs, self._comparisons))] if self._pairs else []
        for along in self._extents:
            peak = {f"{along.axis.factor.name}_peak": along.levels(along.ranks[self._starts])}
            pieces.append(pd.DataFrame(along.columns(self._starts) | peak))
        return pd.concat([*pieces, pd.DataFrame(self.statistics)], axis=1).rename_axis("region")

    def strongest(self, n_regions: int, n_levels: int) -> list[RegionWords]:
        """The first `n_regions`, each naming up to `n_levels` of an unordered factor."""
        described = []
        for i, start in enumerate(self._starts[:n_regions]):
            locations = slice(start, start + self.statistics["size"][i])
            extents = [along.words(locations, n_levels) for along in self._extents]
            spanned = [len(np.unique(along.ranks[locations])) for along in self._extents]
            statistics = {name: float(values[i]) for name, values in self.statistics.items()}
            peak, comparison = int(self.peaks[i]), int(self._comparisons[i])
            described.append(RegionWords(extents, statistics, spanned, peak, comparison))
        return described
