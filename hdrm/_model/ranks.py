"""Ranks on the scale of relative effects, and the error that comes from ranking itself.

The symbols are those of "Ranks" in the methods page. H is the reference distribution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Ints
from hdrm._utils.progress import with_progress

RANKS_ARE_NOT_ZERO = (
    "Relative effects lie between 0 and 1 and average one half, so a test against zero rejects "
    "whatever the data."
)


@dataclass(frozen=True, eq=False)
class Ranks:
    """The order of all values of a design.

    Attributes
    ----------
    codes : (subjects, measurements)
        The number of each value among the distinct ones, from the lowest; `n_values` if missing.
    weights : (subjects,)
        The share that each of a subject's values has in H.
    """

    codes: Ints
    n_values: int
    weights: Floats

    @classmethod
    def of(cls, values: Floats, design: DesignMatrix, pseudo: bool) -> Ranks:
        """For subjects in group order, with NaN for missing values."""
        observed = ~np.isnan(values)
        distinct, observed_codes = np.unique(values[observed], return_inverse=True)
        codes = np.full(values.shape, len(distinct))
        codes[observed] = observed_codes
        totals = design.by_group(observed.sum(axis=1, dtype=np.float64))
        # Pseudo-ranks give each group the same share of H, and plain ranks each value.
        weights = 1 / (totals * len(totals)) if pseudo else np.full(len(totals), 1 / totals.sum())
        return cls(codes, len(distinct), weights[design.groups])

    def _below(self, codes: Ints, weights: Floats | None = None) -> Floats:
        """For each code, how many of `codes` are lower, with ties counting half; 0 if missing."""
        counts = np.bincount(codes, weights, self.n_values + 1).astype(np.float64)
        below = np.cumsum(counts) - counts / 2
        below[-1] = 0
        return below

    def values(self) -> Floats:
        """H(x), as (subjects, measurements), with NaN for missing values."""
        by_code = self._below(self.codes.ravel(), self.weights.repeat(self.codes.shape[1]))
        by_code[-1] = np.nan
        return by_code[self.codes]

    def _shares_in_cells(self, design: DesignMatrix) -> Floats:
        """Each value's weight in the distribution F_it of its cell, as (subjects, measurements)."""
        observed = (self.codes < self.n_values).astype(np.float64)
        return observed / np.maximum(design.by_group(observed, 0), 1)[design.groups]

    def _balanced_signs(self, design: DesignMatrix) -> Floats:
        """(subjects, 1): 1 for a pseudo-random half of each group, and -1 for the other.

        They follow a hash of the subjects' values, so that neither the order of the subjects nor
        the direction of the scale changes them.
        """
        rng = np.random.default_rng(0)
        drawn = rng.random(self.n_values)
        # Reversing the scale only negates these. A missing value counts as zero.
        hashed = np.append(drawn - drawn[::-1], 0)[self.codes]
        of_values = (np.abs(hashed.sum(axis=1)) % 1).round(6)
        # For subjects who have the same values or NaNs in different places, or mirrored values.
        places = rng.random(self.codes.shape[1])
        of_places, of_missing = (hashed @ places).round(6), (self.codes == self.n_values) @ places
        # Both directions of the scale are turned into the same one.
        direction = -1 if (of_places**3).sum().round(6) < 0 else 1
        order = np.lexsort([of_missing, direction * of_places, of_values, design.groups])
        signs = np.empty(len(order))
        signs[order] = (-1.0) ** np.arange(len(order))
        return signs[:, None]

    def influence(self, design: DesignMatrix) -> Floats:
        """How far each subject lowers each mean by being part of the reference distribution.

        The result is (subjects, groups, measurements), and sums to zero in each group.
        """
        return self._influence(design, self._shares_in_cells(design))

    def noise_in_influence(self, design: DesignMatrix) -> Floats:
        """As `influence`, but with half of the subjects counting negatively in each F_it.

        The distributions then cancel, and what is left is as large as the error of estimating them.
        Each row has its subject's own sign, so that its own values count as they do in `influence`.
        """
        signs, shares = self._balanced_signs(design), self._shares_in_cells(design)
        centred_signs = signs - design.by_group(shares * signs, 0)[design.groups]
        return self._influence(design, shares * centred_signs) * signs[:, :, None]

    def _influence(self, design: DesignMatrix, in_cells: Floats) -> Floats:
        """`in_cells` is (subjects, measurements): each value's weight in the F_it of its cell."""
        n_subjects, n_measurements = self.codes.shape
        n_cells = design.n_groups * n_measurements
        require_memory(
            (2 * design.n_groups + 4) * self.codes.size,
            "The intervals of relative effects",
            "Rank fewer measurements.",
        )
        n_observed = (self.codes < self.n_values).sum(axis=1)

        # F_it summed over each subject's values. Both loops take one pass over the data per step,
        # so the one with fewer steps is used.
        above = np.empty((n_subjects, design.n_groups, n_measurements))
        if n_subjects <= n_cells:
            for j in with_progress(range(n_subjects), n_subjects, "Rank intervals"):
                n_above = n_observed[j] - self._below(self.codes[j])[self.codes]
                above[j] = design.by_group(n_above * in_cells, 0)
        else:
            cells = np.ndindex(design.n_groups, n_measurements)
            for i, t in with_progress(cells, n_cells, "Rank intervals"):
                members = design.groups == i
                distribution = self._below(self.codes[members, t], in_cells[members, t])
                above[:, i, t] = distribution[self.codes].sum(axis=1)

        # A subject is expected to bring its share of the group's values to the group's sum.
        shares = n_observed / design.by_group(n_observed.astype(np.float64))[design.groups]
        above -= shares[:, None, None] * design.by_group(above, 0)[design.groups]
        above *= self.weights[:, None, None]
        return above
