"""What a way to resample must provide to `locate`, and the loop over its resamples.

The locations come in *tiles*: runs of about a thousand, whose resamples stay in the processor's
cache. What a tile holds is up to the resampling that made it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeVar

from hdrm._ground.options import Floats
from hdrm._ground.progress import with_progress
from hdrm._ground.threads import map_in_order
from hdrm._methods.local.pointwise import Fit, PartialFit

T = TypeVar("T")


class Tile(Protocol):
    @property
    def n_locations(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Maps:
    """`values` is (resamples, locations), and `largest` has the largest F in each map.

    A map holds F, with the sign of the estimate for a single contrast, and 0 without a test.
    """

    values: Floats
    largest: Floats


class Resampling(ABC):
    """A fixed set of resamples under the null hypothesis, which every tile shares.

    A `batch` is a slice of them. It must give the same figures whichever thread, or machine,
    computes it, and the object must pickle to reach a Dask cluster. `is_exhaustive` says that the
    resamples are all that exist for `n_subjects`.
    """

    words: ClassVar[str]
    n_resamples: int
    n_subjects: int
    is_exhaustive: bool

    @abstractmethod
    def tile(self, fit: Fit) -> Tile:
        """For locations that have every subject. It may overwrite the fit's residuals."""

    @abstractmethod
    def tile_with_gaps(self, parts: list[PartialFit], n_components: int, n_locations: int) -> Tile:
        """For locations with their own subjects. Those in no part have no test."""

    @abstractmethod
    def batch_size(self, tile: Tile) -> int:
        """The number of resamples to compute at a time."""

    @abstractmethod
    def largest(self, tiles: list[Tile], batch: slice) -> Floats:
        """Each resample's largest F over all the tiles."""

    @abstractmethod
    def maps(self, tiles: list[Tile], batch: slice) -> Maps:
        """Each resample's F at the locations of one tile after another."""


@dataclass(frozen=True)
class Batches:
    """The resamples in slices of `size`. `threaded` and `most_threads` are as in `map_in_order`."""

    n_resamples: int
    size: int
    threaded: bool
    most_threads: int | None = None

    def map(self, function: Callable[[slice], T], show_progress: bool = True) -> list[T]:
        def run(start: int) -> T:
            return function(slice(start, start + self.size))

        starts = range(0, self.n_resamples, self.size)
        with closing(map_in_order(run, starts, self.threaded, self.most_threads)) as results:
            return list(
                with_progress(results, len(starts), "Resampling") if show_progress else results
            )
