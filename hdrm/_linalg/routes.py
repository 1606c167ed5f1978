"""Choose the Gram or the scatter route by cost, and keep what later tests can share."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import Sub, distinct_maps, of_group
from hdrm._contrasts.operators import Average, Centre, Identity
from hdrm._linalg.effect import Coupling
from hdrm._linalg.geometry import GRAM_COPIES, Geometry
from hdrm._linalg.gram import GramGeometry, GramOfRows, StreamedGram, streamed_gram
from hdrm._linalg.measurements import Measurements
from hdrm._linalg.passes import projected_rows, streams
from hdrm._linalg.scatter import ScatterGeometry, tensor_is_cheaper
from hdrm._utils.arrays import fits, require_memory
from hdrm._utils.options import Floats

# Below this many subjects the Gram route takes under a millisecond beyond its product.
_ALWAYS_GRAM = 256
# Costs are in multiply-adds of a matrix product. These are worth one elementwise sweep
# of a matrix entry, cubing an entry that is in cache, and the interpreter's work for one group.
_SWEEP = 150
_CUBE = 50
_PER_GROUP = 3e6
# Besides the latest geometry, a design keeps at most this many numbers, in this many others.
_KEPT_FLOATS = 2**25
_KEPT_ENTRIES = 16


def _gram_cost(sizes: Floats, k: int) -> tuple[float, float]:
    """The multiply-adds that the route takes, and the numbers that it holds."""
    n, n_groups = sizes.sum(), len(sizes)
    products = n * n * (k / 2 + _SWEEP)
    own_blocks = n * sizes @ sizes / 2
    # Each group's triangles read a block of K again, at a small part of the cost of a sweep.
    triangles = n**3 / 6 + n_groups * n * n * _SWEEP / 30 if n_groups > 2 else 0
    return products + own_blocks + triangles, GRAM_COPIES * n * n


def _scatter_cost(sizes: Floats, k: int, coupling: Coupling) -> tuple[float, float]:
    n, n_groups = sizes.sum(), len(sizes)
    moments = n * k * (k + _SWEEP)
    by_tensor = sizes * k**3 / 3
    by_tiles = sizes**2 * (k + _CUBE) / 2
    cubes = np.where(tensor_is_cheaper(sizes, k), by_tensor, by_tiles).sum()
    per_group = k * k * (2 * k + _SWEEP) + _PER_GROUP
    # The triangles cube Σ b_i b_i' ⊗ S_i, which has this many rows.
    side = coupling.low_rank * k if coupling.involved.sum() > 2 else 0
    cost = moments + cubes + n_groups * per_group + side**3 / 2
    return cost, 5 * n_groups * (k + 2) ** 2 + 3 * side**2


def choose_route(data: Measurements, k: int, coupling: Coupling) -> str:
    """The cheaper of "gram" and "scatter" among those that fit in memory, for k contrasts."""
    sizes = data.sizes.astype(np.float64)
    if sizes.sum() <= _ALWAYS_GRAM:
        return "gram"
    options = [(*_gram_cost(sizes, k), "gram"), (*_scatter_cost(sizes, k, coupling), "scatter")]
    for _, memory, route in sorted(options):
        if fits(memory):
            return route
    memory, route = min((memory, route) for _, memory, route in options)
    require_memory(
        memory,
        f"An exact test of {int(sizes.sum()):,} subjects in {len(sizes):,} group(s) on {k:,} "
        "contrasts",
        "Test fewer contrasts (a term, a window or averaged measurements), use a random subset "
        "of the subjects, or run on a machine with more memory.",
    )
    return route


def _n_floats(sub: Sub, geometry: Geometry) -> int:
    """The numbers that a cached geometry holds in memory, its key included."""
    return geometry.n_floats() + sum(part.n_floats() for part in distinct_maps(sub))


class ProductCache:
    """A design's data with the geometries computed from it so far."""

    def __init__(self, data: Measurements) -> None:
        self.data = data
        self._kept: dict[tuple[Sub, str], Geometry] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"data": self.data, "_kept": {}}

    def geometry(self, sub: Sub, coupling: Coupling) -> Geometry:
        """The inner products under `sub`. `coupling` only bears on the choice of route."""
        self.data.require_same_sample()
        return self._by_route(sub, choose_route(self.data, of_group(sub, 0).width, coupling))

    def _by_route(self, sub: Sub, route: str) -> Geometry:
        geometry = self._kept.pop((sub, route), None)
        if geometry is None:
            # An overflow shows in the norms, and is reported from there.
            with np.errstate(over="ignore", invalid="ignore"):
                geometry = self._gram(sub) if route == "gram" else ScatterGeometry(self.data, sub)
            self.data.require_unchanged(geometry.drift(), geometry.norms.sum(), sub)
        # Keep this geometry as the latest, and drop the oldest others beyond the limits. The
        # dictionary is rebuilt rather than edited, so that tests in other threads see a whole one.
        others = list(self._kept.copy().items())[-_KEPT_ENTRIES:]
        while others and sum(_n_floats(key[0], old) for key, old in others) > _KEPT_FLOATS:
            others.pop(0)
        self._kept = {**dict(others), (sub, route): geometry}
        return geometry

    def _gram(self, sub: Sub) -> GramGeometry:
        data = self.data
        if isinstance(sub, Identity) and sub.size > 1 and data.factors is None:
            return self._gram_of_identity(sub.size)
        if not isinstance(sub, tuple) and streams(data, sub):
            n = len(data.order)
            products = streamed_gram(data, sub)
            return StreamedGram(data.sizes, products[:n, :n], products[:n, n:])
        rows = projected_rows(data, sub)
        return GramOfRows(data.sizes, rows @ rows.T, rows)

    def _gram_of_identity(self, size: int) -> StreamedGram:
        """I is centring plus averaging, so the five named hypotheses need one pass between them."""
        data = self.data
        centred = self._by_route(Centre(size), "gram")
        assert isinstance(centred, StreamedGram)
        average = Average(size)
        levels = projected_rows(data, average)
        with_coefficients = centred.with_coefficients + levels * average.apply(data.coefficients).T
        return StreamedGram(data.sizes, centred.gram() + levels * levels.T, with_coefficients)
