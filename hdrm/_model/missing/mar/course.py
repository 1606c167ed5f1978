"""The subjects' values along the visits, and the regressions that are to fill their gaps.

A *course* is one level of all other within factors. Arrays have the visits first, in their order,
and the subjects last, in group order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._linalg.design_matrix import LEAST_SHARE, DesignMatrix
from hdrm._utils.options import Floats, Ints, Mask

# A regression gets one earlier visit for so many subjects.
_SUBJECTS_PER_VISIT = 10
# A regression needs so many subjects more than predictors: one to leave out, and one to spare.
SPARE_SUBJECTS = 2


def history_lengths(n_seen: Ints, n_coefficients: int) -> Ints:
    """p at each visit, from n_t and the number of columns of Z."""
    return np.maximum((n_seen - n_coefficients) // _SUBJECTS_PER_VISIT - 1, 1)


def predictor_counts(n_seen: Ints, n_coefficients: int) -> Ints:
    """The columns of Z and of the history, where the last axis of `n_seen` has the visits."""
    n_before = np.arange(n_seen.shape[-1])
    return n_coefficients + np.minimum(n_before, history_lengths(n_seen, n_coefficients) + 1)


@dataclass(frozen=True, eq=False)
class Step:
    """One regression, which predicts the `targets` at a visit from the `donors` seen there.

    Attributes
    ----------
    n_recent
        The visits before this one that enter singly. Any earlier ones enter as their sum, which
        predicts as their mean does.
    donors, targets : (subjects,)
    next_visits : (subjects,), or None for targets who never return
        The visit at which each subject is next seen. It is arbitrary for those who take no part.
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
    """Every regression contains Z, so it can predict residuals in place of values.

    That keeps the digits of data far from zero. It also makes a singular fit, which sets what it
    cannot determine to zero, independent of where the data's zero lies.

    Attributes
    ----------
    basis : (coefficients, subjects)
        Z in its orthonormal basis.
    residuals : (visits, subjects)
        Of each visit's plain regression on Z; zero in the gaps.
    seen : (visits, subjects)
    inverses : (visits, coefficients, coefficients)
        (Z_t'Z_t)⁻¹ of those regressions.
    """

    design: DesignMatrix
    basis: Floats
    residuals: Floats
    seen: Mask
    inverses: Floats

    @cached_property
    def steps(self) -> list[Step]:
        """In the order of the visits."""
        n_visits, n_subjects = self.seen.shape
        n_seen = self.seen.sum(axis=1)
        lengths = history_lengths(n_seen, len(self.basis))
        n_predictors = predictor_counts(n_seen, len(self.basis))

        steps = []
        # Going backwards, this is the next visit of each subject, or -1 if there is none.
        next_visits = np.full(n_subjects, -1)
        for visit in reversed(range(n_visits)):
            seen, returns = self.seen[visit], next_visits >= 0
            n_recent = min(int(lengths[visit]), visit)
            skips = ~seen & returns
            if skips.any() and self._can_fit(seen & returns, n_predictors[visit] + 1):
                steps.append(Step(visit, n_recent, seen & returns, skips, next_visits))
                others = ~seen & ~returns
            else:
                others = ~seen
            if others.any():
                steps.append(Step(visit, n_recent, seen, others))
            next_visits = np.where(seen, visit, next_visits)
        return steps[::-1]

    def _can_fit(self, donors: Mask, n_predictors: int) -> bool:
        """Whether there are enough donors, and some in each group whoever is left out."""
        by_group = self.design.by_group(donors.astype(np.int64))
        has_each_group = (by_group >= np.minimum(self.design.sizes, 2)).all()
        return bool(has_each_group and by_group.sum() >= n_predictors + SPARE_SUBJECTS)

    @cached_property
    def influences(self) -> Floats:
        """How far each subject moves the coefficients of each plain regression by being in it.

        The result is (visits, subjects, coefficients).
        """
        directions = self.basis.T @ self.inverses
        leverages = np.einsum("tjc,cj->tj", directions, self.basis)
        return directions * deleted_residuals(self.residuals, leverages)[:, :, None]

    def next_residuals(self, next_visits: Ints) -> Floats:
        """Each subject's plain residual at its next visit."""
        return self.residuals[next_visits, np.arange(len(next_visits))]


def deleted_residuals(residuals: Floats, leverages: Floats) -> Floats:
    """Each residual as it would be without its subject in the fit; 0 where that is undetermined."""
    shares = 1 - leverages
    return residuals / np.where(shares > LEAST_SHARE, shares, np.inf)
