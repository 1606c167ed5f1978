"""Ranks on the scale of relative effects, and the error that comes from ranking itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._ground.resources import require_memory, with_progress
from hdrm._products.model import LinearModel


def _below(weights: Floats) -> Floats:
    """½(F(x-) + F(x)) at each distinct value, from its weight; zero for the last code, a gap."""
    below = np.cumsum(weights) - weights / 2
    below[-1] = 0
    return below


@dataclass(frozen=True, eq=False)
class Ranks:
    """`codes` numbers the distinct values from the lowest, and is `n_values` in a gap.

    `weights` is the share that each of a subject's values has in the reference distribution.
    """

    codes: Ints
    n_values: int
    weights: Floats

    @classmethod
    def of(cls, values: Floats, model: LinearModel, pseudo: bool) -> Ranks:
        """For subjects in group order, with NaN in the gaps."""
        observed = ~np.isnan(values)
        distinct, found = np.unique(values[observed], return_inverse=True)
        codes = np.full(values.shape, len(distinct))
        codes[observed] = found
        totals = model.by_group(observed.sum(axis=1, dtype=np.float64))
        weights = 1 / (totals * len(totals)) if pseudo else np.full(len(totals), 1 / totals.sum())
        return cls(codes, len(distinct), weights[model.groups])

    def _count(self, codes: Ints, weights: Floats | None = None) -> Floats:
        return _below(np.bincount(codes, weights, self.n_values + 1).astype(np.float64))

    def values(self) -> Floats:
        table = self._count(self.codes.ravel(), self.weights.repeat(self.codes.shape[1]))
        table[-1] = np.nan
        return table[self.codes]

    def influence(self, model: LinearModel) -> Floats:
        """How far each subject lowers each mean by being part of the reference distribution.

        The result is subjects by groups by measurements, and sums to zero in each group.
        """
        (n, d), a, observed = self.codes.shape, model.n_groups, self.codes < self.n_values
        require_memory(
            (2 * a + 2) * n * d, "The intervals of relative effects", "Rank fewer measurements."
        )
        counts, totals = np.maximum(model.by_group(observed * 1.0, 0), 1), observed.sum(axis=1)
        above = np.empty((n, a, d))
        # Each way takes one pass over the data per step, so the one with fewer steps is used.
        if n <= a * d:
            for j in with_progress(range(n), n, "Rank intervals"):
                above[j] = (
                    totals[j] - model.by_group(self._count(self.codes[j])[self.codes], 0) / counts
                )
        else:
            for i, t in with_progress(np.ndindex(a, d), a * d, "Rank intervals"):
                cell = self._count(self.codes[model.groups == i, t]) / counts[i, t]
                above[:, i, t] = cell[self.codes].sum(axis=1)
        shares = totals / model.by_group(totals * 1.0)[model.groups]
        above -= shares[:, None, None] * model.by_group(above, 0)[model.groups]
        above *= self.weights[:, None, None]
        return above
