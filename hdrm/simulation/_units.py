"""The independent units of a simulated study: their curves, groups and predictors.

A unit is a subject, or a cluster of curves. A *stratum* is a cell of the between factors that are
constant in every unit. Sample sizes count the units of each stratum. Without clusters, the strata
are the groups.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# A cluster's number of curves in each group, or the user's ``cluster_size(rng, n)``.
ClusterSize: TypeAlias = "Ints | Callable[[np.random.Generator, int], Any]"


class Curves(NamedTuple):
    """The curves of one study, in group order.

    Attributes
    ----------
    groups, units : (curves,)
        The units are numbered from 0 without holes, one stratum after another.
    predictors : (curves, columns)
        The columns of one covariate after another, before any product with the groups.
    scales : (curves,)
        The factor on each curve's errors.
    """

    groups: Ints
    units: Ints
    predictors: Floats
    scales: Floats


@dataclass(frozen=True, eq=False)
class Units(ABC):
    """`factors` are the between factors that form the strata, and `strata` has each group's."""

    factors: tuple[Factor, ...]
    strata: Ints

    @abstractmethod
    def draw(self, sizes: Ints, rng: np.random.Generator) -> Curves:
        """`sizes` has each stratum's number of units."""


def _require_room(counts: Ints, n_columns: int) -> None:
    n_curves = counts.sum(dtype=np.float64)
    require_memory(n_curves * (n_columns + 2), f"A study of {n_curves:,.0f} curves", "Use fewer.")


@dataclass(frozen=True, eq=False)
class StatedUnits(Units):
    """The predictors are standard normal. `is_inside` marks those drawn anew for each curve.

    `scales` has one for each group.
    """

    scales: Floats
    cluster_size: ClusterSize
    is_inside: Mask

    def _counts(self, group: int, n_units: int, rng: np.random.Generator) -> Ints:
        """Each unit's number of curves in a group."""
        if not callable(self.cluster_size):
            return np.full(n_units, self.cluster_size[group])
        counts = np.asarray(self.cluster_size(rng, n_units))
        if counts.shape != (n_units,) or counts.dtype.kind not in "iu" or counts.min() < 1:
            raise HDRMError(
                f"cluster_size(rng, {n_units}) must return {n_units} integers of at least 1."
            )
        return counts.astype(np.intp)

    def draw(self, sizes: Ints, rng: np.random.Generator) -> Curves:
        starts, n_predictors = np.cumsum(sizes) - sizes, len(self.is_inside)
        by_group = []
        for group, stratum in enumerate(self.strata):
            counts = self._counts(group, int(sizes[stratum]), rng)
            _require_room(counts, n_predictors)
            by_group.append((starts[stratum] + np.arange(len(counts))).repeat(counts))
        units = np.concatenate(by_group)
        groups = np.arange(len(by_group)).repeat([len(each) for each in by_group])
        predictors = rng.standard_normal((sizes.sum(), n_predictors))[units]
        predictors[:, self.is_inside] = rng.standard_normal((len(units), self.is_inside.sum()))
        return Curves(groups, units, predictors, self.scales[groups])


@dataclass(frozen=True, eq=False)
class PilotUnits(Units):
    """Copies of the pilot's units. `members` has each unit's rows of `curves`, for each stratum.

    All are copied equally often, as far as the size allows. Independent draws would unbalance a
    crossover, and would often lose a rare level of a covariate.
    """

    curves: Curves
    members: list[list[Ints]]

    def draw(self, sizes: Ints, rng: np.random.Generator) -> Curves:
        copies: list[Ints] = []
        for of_stratum, size in zip(self.members, sizes.tolist(), strict=True):
            rounds, rest = divmod(size, len(of_stratum))
            copies += of_stratum * rounds
            copies += [of_stratum[i] for i in rng.choice(len(of_stratum), rest, replace=False)]
        counts = np.array([len(curves) for curves in copies])
        _require_room(counts, self.curves.predictors.shape[1])
        rows, units = np.concatenate(copies), np.arange(len(copies)).repeat(counts)
        order = np.argsort(self.curves.groups[rows], kind="stable")
        return Curves(*(field[rows[order]] for field in self.curves))._replace(units=units[order])
