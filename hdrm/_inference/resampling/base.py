"""What a resampling method must provide to `locate`.

The locations come in *tiles*: runs of about a thousand, whose resamples stay in the processor's
cache. What a tile holds depends on the method.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hdrm._inference.resampling.family import FamilyFit
from hdrm._inference.resampling.pointwise import PointwiseTest
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.signflip import TIES
from hdrm._inference.signs import checked_count
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Mask

# The numbers that one batch makes of one tile, and the fewest resamples that keep BLAS busy.
_IN_CACHE, _FEWEST_IN_BATCH = 2**17, 16


class Tile(Protocol):
    @property
    def n_locations(self) -> int: ...


class Resamples:
    """A fixed set of signs, permutations or the like, which every location shares.

    Attributes
    ----------
    words
        What a report calls them.
    is_exhaustive
        Whether they are all that exist.
    smallest_pvalue
        The smallest p-value that a comparison with their maxima can give.
    ties
        A resample's statistic counts as reaching the data's if it falls short by less than this
        share, so that one which repeats the data does so whatever its rounding.
    """

    words: str
    ties = TIES
    is_exhaustive = False

    def __init__(self, test: PointwiseTest, n_resamples: int, floats_each: float) -> None:
        """`floats_each` is the memory that one resample takes."""
        self.n_subjects, self.n_resamples = test.n_subjects, checked_count(n_resamples)
        self.smallest_pvalue = 1 / (n_resamples + 1)
        purpose = f"Keeping {n_resamples:,} resamples"
        require_memory(n_resamples * floats_each, purpose, "Lower n_resamples.")

    def among(self, is_kept: Mask) -> Resamples | None:
        """The same resamples of only some groups' subjects; None if they mix the groups."""
        return None

    def serving(self, test: PointwiseTest, joint: PointwiseTest) -> tuple[PointwiseTest, Resamples]:
        """A member of a family and its part of these resamples, which were drawn for `joint`."""
        if (test.involved == joint.involved).all():
            return test, self
        if own := self.among(joint.of_involved(test.involved[test.effect.design.groups])):
            return test, own
        return test.involving(joint.involved), self


@dataclass(frozen=True, eq=False)
class Maps:
    """`values` is (kinds, resamples, locations), and `largest` has the largest F in each map.

    A map holds F, and 0 without a test. `PointwiseTest.if_negative` says what becomes of F where
    the estimate is negative.
    """

    values: Floats
    largest: Floats


def null_distribution(maxima: Floats) -> Floats:
    """Merge (kinds, resamples) into one sorted sample, by the larger of each quantile.

    Its p-values and critical values are therefore the larger of those that the kinds give.
    """
    return np.asarray(np.sort(maxima, axis=1).max(axis=0))


def batch_within_cache(numbers_per_resample: int) -> int:
    return max(_IN_CACHE // numbers_per_resample, _FEWEST_IN_BATCH)


class Resampling(ABC):
    """Computes the statistic of `test`, a member of `swept.family`, in each of `resamples`.

    A `batch` is a slice of them. It must give the same numbers whichever thread, or machine,
    computes it, and the object must pickle to reach a Dask cluster. So it may look at `swept` to
    set itself up, but must not keep it.

    Attributes
    ----------
    n_kinds
        The kinds of residual that each resample is applied to. With two, these are the full
        model's and the null model's, and a finding must hold against both. All members of a
        family must have the same number.
    """

    n_kinds = 1

    def __init__(self, test: PointwiseTest, resamples: Resamples, swept: Swept) -> None:
        self.test, self.resamples = test, resamples

    @classmethod
    def for_family(cls, resamples: Resamples, swept: Swept) -> list[Resampling]:
        """One for each member, or else one whose maps run through all members in turn."""
        joint = swept.family.joint
        return [cls(*resamples.serving(test, joint), swept) for test in swept.family.members]

    def own_fit(self, fit: FamilyFit, member: int) -> Any:
        """What `tile` gets, if `test` has this number in the family."""
        return fit.of_member(member, self.test)

    @abstractmethod
    def tile(self, fit: Any) -> Tile:
        """Prepare a `Fit` or an `IncompleteFit` for resampling. It may overwrite the residuals."""

    @abstractmethod
    def batch_size(self, tile: Any) -> int:
        """The number of resamples to compute at a time."""

    @abstractmethod
    def maps(self, tiles: list[Any], batch: slice) -> Maps:
        """Each resample's F at the locations of one tile after another."""

    def maps_by_tile(self, tiles: list[Any], batch: slice) -> Iterator[Maps]:
        """The maps of each tile in turn. Each may overwrite the one before."""
        return (self.maps([tile], batch) for tile in tiles)

    def largest(self, tiles: list[Any], batch: slice) -> Floats:
        """The largest F over all tiles, as (kinds, resamples). A subclass may be quicker."""
        by_tile = [maps.largest for maps in self.maps_by_tile(tiles, batch)]
        return np.asarray(np.max(by_tile, axis=0))

    def for_maxima(self) -> Resampling:
        """The method to use where `largest` is wanted and no map is."""
        return self

    def for_maxima_of_all(self, resamples: Resamples, swept: Swept) -> Resampling | None:
        """Any quicker method whose `largest` covers the whole family, which has `resamples`."""
        return None
