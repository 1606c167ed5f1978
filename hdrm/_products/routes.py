"""Choose the Gram or the scatter route by cost, and keep what later tests can share."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._ground.resources import fits, require_memory
from hdrm._hypothesis.operators import Average, Centre, Identity
from hdrm._hypothesis.resolved import Sub, of_group
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import GRAM_COPIES, Geometry
from hdrm._products.gram import GramGeometry
from hdrm._products.measurements import Measurements
from hdrm._products.passes import projected_rows, streamed_gram, streams
from hdrm._products.scatter import ScatterGeometry, tensor_is_cheaper

# Below this many subjects the Gram route takes under a millisecond beyond its product.
_ALWAYS_GRAM = 256
# Costs are in multiply-adds of a matrix product. These are worth one elementwise sweep
# of a matrix entry, and the interpreter's work for one group.
_SWEEP, _PER_GROUP = 150, 3e6
_KEPT_FLOATS, _KEPT_ENTRIES = 2**25, 16


def choose_route(data: Measurements, k: int, coupling: Coupling) -> str:
    """The cheaper of "gram" and "scatter" among those that fit in memory."""
    sizes = data.sizes.astype(np.float64)
    n, a = sizes.sum(), len(sizes)
    if n <= _ALWAYS_GRAM:
        return "gram"
    stacked = coupling.low_rank * k if coupling.involved.sum() > 2 else 0
    cubes = np.where(tensor_is_cheaper(sizes, k), sizes * k**3 / 3, sizes**2 * (k + 50) / 2).sum()
    triangles = n**3 / 6 + a * n * n * _SWEEP / 30 if a > 2 else 0
    options = [
        (n * n * (k / 2 + _SWEEP) + n * sizes @ sizes / 2 + triangles, GRAM_COPIES * n * n, "gram"),
        (
            n * k * (k + _SWEEP)
            + cubes
            + a * (k * k * (2 * k + _SWEEP) + _PER_GROUP)
            + stacked**3 / 2,
            5 * a * (k + 2) ** 2 + 3 * stacked**2,
            "scatter",
        ),
    ]
    for _, memory, route in sorted(options):
        if fits(memory):
            return route
    _, memory, route = min(options, key=lambda option: option[1])
    require_memory(
        memory,
        f"An exact test of {int(n):,} subjects in {a:,} group(s) on {k:,} contrasts",
        "Test fewer contrasts (a term, a window or averaged measurements), use a random subset "
        "of the subjects, or run on a machine with more memory.",
    )
    return route


def _key_floats(sub: Sub) -> int:
    return sum(part.n_floats() for part in (sub if isinstance(sub, tuple) else [sub]))


class Store:
    """A design's data with the geometries computed from it so far."""

    def __init__(self, data: Measurements) -> None:
        self.data = data
        self._kept: dict[tuple[Sub, str], Geometry] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"data": self.data, "_kept": {}}

    def geometry(self, sub: Sub, coupling: Coupling) -> Geometry:
        self.data.require_same_sample()
        return self._by_route(sub, choose_route(self.data, of_group(sub, 0).width, coupling))

    def _by_route(self, sub: Sub, route: str) -> Geometry:
        geometry = self._kept.pop((sub, route), None)
        if geometry is None:
            with np.errstate(over="ignore", invalid="ignore"):
                geometry = self._gram(sub) if route == "gram" else ScatterGeometry(self.data, sub)
            self.data.require_unchanged(geometry.drift(), geometry.norms.sum(), sub)
        # Rebuilt rather than edited, so that tests in other threads see a whole dictionary.
        kept = list(self._kept.copy().items())[-_KEPT_ENTRIES:]
        while (
            kept and sum(old.n_floats() + _key_floats(key) for (key, _), old in kept) > _KEPT_FLOATS
        ):
            kept.pop(0)
        self._kept = {**dict(kept), (sub, route): geometry}
        return geometry

    def _gram(self, sub: Sub) -> GramGeometry:
        data = self.data
        n = len(data.order)
        if isinstance(sub, Identity) and sub.size > 1:
            # I = P + M, so the five named hypotheses need one pass between them.
            centred, average = self._by_route(Centre(sub.size), "gram"), Average(sub.size)
            assert isinstance(centred, GramGeometry)
            rows = projected_rows(data, average)
            cross = centred.partner + rows * average.apply(data.coefficients).T
            return GramGeometry(data.sizes, centred.gram() + rows * rows.T, cross, False)
        if not isinstance(sub, tuple) and streams(data, sub):
            both = streamed_gram(data, sub)
            return GramGeometry(data.sizes, both[:n, :n], both[:n, n:], False)
        rows = projected_rows(data, sub)
        return GramGeometry(data.sizes, rows @ rows.T, rows, True)
