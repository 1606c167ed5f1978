"""Resample by rotating the residuals, which keeps the distribution of normal errors.

`rotation_space` has the mathematics.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._inference.resampling.base import Maps, Resamples, Resampling, batch_within_cache
from hdrm._inference.resampling.family import FamilyFit, SharedFit
from hdrm._inference.resampling.kernel_arguments import Terms
from hdrm._inference.resampling.linear import LinearResampling
from hdrm._inference.resampling.pointwise import PointwiseTest
from hdrm._inference.resampling.rotation_space import Space, Standardized
from hdrm._inference.resampling.sweep import Swept
from hdrm._utils.options import Floats, Mask

# So many rotations share a seed. None is kept, so each block of the data draws them again.
_PER_SEED = 32
# A batch for a family holds the maps of all its members: about so many numbers at most.
_NUMBERS_IN_MAPS = 2**22


class Rotations(Resamples):
    """Uniformly random rotations of the subjects that the test involves."""

    words = "rotations"

    def __init__(self, test: PointwiseTest, n_resamples: int, rng: np.random.Generator) -> None:
        super().__init__(test, n_resamples, floats_each=8)
        self._seed = int(rng.integers(2**63))

    def _normal_rows(self, batch: slice, n_rows: int) -> Floats:
        """(resamples, rows, subjects), the same for a resample whichever batch it is in."""
        seeds = range(batch.start // _PER_SEED, (batch.stop - 1) // _PER_SEED + 1)
        normal = np.empty((len(seeds), _PER_SEED, n_rows, self.n_subjects))
        for seed, out in zip(seeds, normal, strict=True):
            np.random.default_rng([self._seed, seed]).standard_normal(out=out)
        first = batch.start % _PER_SEED
        return normal.reshape(-1, n_rows, self.n_subjects)[first : first + batch.stop - batch.start]

    def rows(self, batch: slice, n_rows: int, null_basis: Floats) -> Floats:
        """Random orthonormal rows that are orthogonal to the columns of `null_basis`.

        The result is (rows, resamples, subjects).
        """
        normal = self._normal_rows(batch, n_rows)
        normal -= normal @ null_basis @ null_basis.T
        columns, triangle = np.linalg.qr(normal.swapaxes(1, 2))
        # LAPACK fixes the columns' signs by a rule of its own, which would not be uniform.
        columns *= np.sign(np.einsum("bii->bi", triangle))[:, None]
        return np.ascontiguousarray(columns.transpose(2, 0, 1))


@dataclass(frozen=True, eq=False)
class _Tile:
    """`is_tested` is (members, locations). A location counts once for every member."""

    y: Standardized
    is_tested: Mask

    @property
    def n_locations(self) -> int:
        return self.is_tested.size


class _Rotating(LinearResampling):
    """Computes the coordinates of each resample, for locations that have every subject."""

    resamples: Rotations
    n_kinds = 2
    # As for signs: a rotation that leaves no variance leaves a large estimate.
    no_variance = -1.0

    def __init__(self, test: PointwiseTest, resamples: Rotations, swept: Swept) -> None:
        super().__init__(test, resamples, swept)
        self._space = Space(swept)

    def own_fit(self, fit: FamilyFit, member: int) -> FamilyFit:
        return fit

    def tile(self, fit: SharedFit) -> _Tile:
        return _Tile(self._space.prepared(fit.joint), fit.is_tested)

    def batch_size(self, tile: _Tile) -> int:
        longest = max(tile.y.residuals.shape)
        n_resamples = batch_within_cache(self._space.n_computed * longest)
        return max(n_resamples // _PER_SEED, 1) * _PER_SEED

    def terms(self, tiles: list[_Tile], batch: slice) -> Iterator[Terms]:
        from hdrm._inference.resampling import kernels

        space, n_resamples = self._space, batch.stop - batch.start
        rows = self.resamples.rows(batch, space.n_computed, space.null_basis)
        rows = rows.reshape(space.n_computed * n_resamples, -1)
        of_effects = rows @ space.of_effects
        # The first tile is the widest.
        buffer = np.empty(len(rows) * tiles[0].y.residuals.shape[1])
        for tile in tiles:
            y = tile.y
            values = buffer[: len(rows) * y.residuals.shape[1]].reshape(len(rows), -1)
            coordinates = values.reshape(space.n_computed, n_resamples, -1, y.squares.shape[1])
            np.matmul(rows, y.residuals, out=values)
            yield self._terms_of(coordinates, y.squares[0], tile)
            # The full model's terms are used up by now, so the null model's can overwrite them.
            kernels.add_product(values, of_effects, y.effects)
            yield self._terms_of(coordinates, y.squares[1], tile)

    @abstractmethod
    def _terms_of(self, coordinates: Floats, squares: Floats, tile: _Tile) -> Terms:
        """`coordinates` is (computed, resamples, components, locations), and `squares` has ‖y‖²."""


class Rotated(_Rotating):
    """For a single test. Its forms b are the coordinates themselves."""

    def __init__(self, test: PointwiseTest, resamples: Rotations, swept: Swept) -> None:
        super().__init__(test, resamples, swept)
        self._variance = self._space.variance_of(test)

    @classmethod
    def for_family(cls, resamples: Any, swept: Swept) -> list[Resampling]:
        if len(swept.family) == 1:
            return [cls(swept.family.joint, resamples, swept)]
        return [RotatedFamily(resamples, swept)]

    @property
    def contrasts(self) -> Floats:
        """Rows over the computed coordinates, and not over the model's coefficients."""
        return self._space.loadings

    def _terms_of(self, coordinates: Floats, squares: Floats, tile: _Tile) -> Terms:
        of_length, weights = self._variance
        by_location = -weights[:, None].repeat(len(squares), axis=1)
        return Terms(coordinates, by_location, of_length * squares[None])


class RotatedFamily(_Rotating):
    """All members from one rotation, which costs far more than a member's statistic does.

    Its forms b are the estimates themselves, and its totals are t1/N.
    """

    def __init__(self, resamples: Rotations, swept: Swept) -> None:
        # Each member takes all the subjects of the joint test. They have one direction.
        members = [test.involving(swept.family.joint.involved) for test in swept.family.members]
        super().__init__(members[0], resamples, swept)
        space = self._space
        of_length, weights = zip(*map(space.variance_of, members), strict=True)
        self._of_length, self._weights = np.array(of_length), np.array(weights)
        by_member = [space.loadings_of(member) for member in members]
        # (contrasts, members, computed coordinates), with zeros for a member that has fewer.
        self._loadings = np.zeros((max(map(len, by_member)), len(members), space.n_computed))
        for number, loadings in enumerate(by_member):
            self._loadings[: len(loadings), number] = loadings
        self._largest_batch = max(_NUMBERS_IN_MAPS // (self.n_kinds * swept.is_tested.size), 1)

    @property
    def contrasts(self) -> Floats:
        return np.eye(len(self._loadings))

    def batch_size(self, tile: _Tile) -> int:
        return min(super().batch_size(tile), self._largest_batch)

    def _terms_of(self, coordinates: Floats, squares: Floats, tile: _Tile) -> Terms:
        _, n_resamples, n_components, _ = coordinates.shape
        # (contrasts, resamples, components, members, locations)
        estimates = self._loadings[:, None, None] @ coordinates.transpose(1, 2, 0, 3)
        estimates *= tile.is_tested
        summands = self._space.summands(coordinates)
        # (resamples, members, locations)
        variances = self._weights @ np.einsum("kbsu,kbsu->bku", summands, summands)
        variances += np.outer(self._of_length, squares)
        forms = estimates.reshape(len(estimates), n_resamples, n_components, -1)
        no_weights = np.zeros((len(forms), tile.n_locations))
        return Terms(forms, no_weights, variances.reshape(n_resamples, -1))

    def maps(self, tiles: list[_Tile], batch: slice) -> Maps:
        """One member's locations after another's, although they are computed tile by tile."""
        maps = super().maps(tiles, batch)
        ends = np.cumsum([tile.n_locations for tile in tiles])
        by_member = (*maps.largest.shape, len(self._weights), -1)
        parts = [part.reshape(by_member) for part in np.split(maps.values, ends[:-1], axis=2)]
        return Maps(np.concatenate(parts, axis=3).reshape(maps.values.shape), maps.largest)

    def maps_by_tile(self, tiles: list[_Tile], batch: slice) -> Iterator[Maps]:
        """As one tile, since only the whole maps have the locations in order."""
        yield self.maps(tiles, batch)
