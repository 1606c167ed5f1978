"""The subjects' values along the visits, and the regressions that impute the missing ones.

A *course* is one level of all other within factors. Arrays have the visits first, in their order,
and the subjects last, in group order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._linalg.blocks import LEAST_SHARE
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._utils.arrays import transposed
from hdrm._utils.options import Floats, Ints, Mask

# A regression gets one earlier visit as a predictor for every this many subjects.
_SUBJECTS_PER_VISIT = 10
# A regression needs this many more subjects than predictors: one to leave out, and one to spare.
SPARE_SUBJECTS = 2


def history_lengths(n_observed: Ints, n_coefficients: int) -> Ints:
    """p, the number of recent visits that enter singly, from n_t and the columns of Z."""
    return np.maximum((n_observed - n_coefficients) // _SUBJECTS_PER_VISIT - 1, 1)


def predictor_counts(n_observed: Ints, n_coefficients: int) -> Ints:
    """The columns of Z plus those of the history. The last axis of `n_observed` has the visits."""
    n_before = np.arange(n_observed.shape[-1])
    return n_coefficients + np.minimum(n_before, history_lengths(n_observed, n_coefficients) + 1)


@dataclass(frozen=True, eq=False)
class Step:
    """One regression, which predicts the `targets` at a visit from the `donors` observed there.

    Attributes
    ----------
    n_recent
        The number of preceding visits that enter singly. Any earlier ones enter as their sum,
        which gives the same predictions as their mean.
    donors, targets : (subjects,)
    next_visits : (subjects,), or None for targets who never return
        The visit at which each subject is next observed. Only donors and targets use it.
    """

    visit: int
    n_recent: int
    donors: Mask
    targets: Mask
    next_visits: Ints | None = None

    @property
    def n_earlier(self) -> int:
        return self.visit - self.n_recent


@dataclass(frozen=True, eq=False)
class Course:
    """One course, held as residuals on Z. Every regression contains Z, so these suffice.

    Residuals avoid a loss of precision in data far from zero. They also make a singular fit, which
    sets undetermined slopes to zero, invariant to a shift of the data.

    Attributes
    ----------
    basis : (coefficients, subjects)
        Z in its orthonormal basis.
    residuals : (visits, subjects)
        Of each visit's plain regression on Z; zero where the value is missing.
    observed : (visits, subjects)
    inverses : (visits, coefficients, coefficients)
        (Z_t'Z_t)⁻¹ of those regressions.
    units : (subjects,)
        Numbers what the jackknife leaves out in turn: the subjects, or their clusters.
    """

    design: DesignMatrix
    basis: Floats
    residuals: Floats
    observed: Mask
    inverses: Floats
    units: Ints

    @cached_property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @cached_property
    def members(self) -> list[Ints]:
        """The subjects of each unit."""
        return [np.flatnonzero(self.units == unit) for unit in range(self.n_units)]

    @cached_property
    def steps(self) -> list[Step]:
        """In the order of the visits."""
        n_visits, n_subjects = self.observed.shape
        n_observed = self.observed.sum(axis=1)
        lengths = history_lengths(n_observed, len(self.basis))
        n_predictors = predictor_counts(n_observed, len(self.basis))

        steps = []
        # Going backwards, this is the next visit of each subject, or -1 if there is none.
        next_visits = np.full(n_subjects, -1)
        for visit in reversed(range(n_visits)):
            observed, returns = self.observed[visit], next_visits >= 0
            n_recent = min(int(lengths[visit]), visit)
            skips = ~observed & returns
            if skips.any() and self._can_fit(observed & returns, n_predictors[visit] + 1):
                steps.append(Step(visit, n_recent, observed & returns, skips, next_visits))
                others = ~observed & ~returns
            else:
                others = ~observed
            if others.any():
                steps.append(Step(visit, n_recent, observed, others))
            next_visits = np.where(observed, visit, next_visits)
        return steps[::-1]

    def _can_fit(self, donors: Mask, n_predictors: int) -> bool:
        """Whether there are enough donors, and each group keeps one if any unit is left out."""
        for group in self.design.slices:
            units = self.units[group]
            of_donors = units[donors[group]]
            if not len(of_donors) or (np.ptp(units) and not np.ptp(of_donors)):
                return False
        return bool(donors.sum() >= n_predictors + SPARE_SUBJECTS)

    @cached_property
    def influences(self) -> Floats:
        """Each unit's influence (DFBETA) on the coefficients of each plain regression.

        The result is (visits, units, coefficients).
        """
        if self.n_units < self.design.n:
            return np.stack([self._influence_of(members) for members in self.members], axis=1)
        directions = self.basis.T @ self.inverses
        leverages = np.einsum("tjc,cj->tj", directions, self.basis)
        return directions * deleted_residuals(self.residuals, leverages)[:, :, None]

    def _influence_of(self, members: Ints) -> Floats:
        """(visits, coefficients). What these subjects alone determine is left as it is."""
        seen = self.basis[:, members] * self.observed[:, None, members]
        of_others = np.linalg.inv(self.inverses) - seen @ transposed(seen)
        scores = seen @ self.residuals[:, members, None]
        return np.asarray(np.linalg.pinv(of_others, LEAST_SHARE, hermitian=True) @ scores)[:, :, 0]

    def next_residuals(self, next_visits: Ints) -> Floats:
        """Each subject's plain residual at its next visit."""
        return self.residuals[next_visits, np.arange(len(next_visits))]


def deleted_residuals(residuals: Floats, leverages: Floats) -> Floats:
    """The leave-one-out residuals e/(1 - leverage), or 0 where the leverage is 1."""
    divisors = 1 - leverages
    return residuals / np.where(divisors > LEAST_SHARE, divisors, np.inf)
