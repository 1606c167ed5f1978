"""From data with gaps to pseudo-observations, one course after another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._ground.options import Floats, Ints, Mask
from hdrm._ground.progress import with_progress
from hdrm._products.gaps import ByMeasurement, to_residuals
from hdrm._products.mar.course import Course, history_lengths
from hdrm._products.mar.jackknife import by_linearizing, by_refitting

# Up to so many subjects the jackknife is exact, whatever it costs.
_MOST_ALWAYS_REFITTED = 200
# The interpreter's share in the work at one measurement.
_OVERHEAD = 5e4


@dataclass(frozen=True)
class Cost:
    """What one course takes. `work` counts operations on array entries, at each of its visits."""

    n_subjects: int
    n_visits: int
    n_coefficients: int

    @property
    def _n_predictors(self) -> int:
        longest = int(history_lengths(np.array(self.n_subjects), self.n_coefficients))
        return self.n_coefficients + min(longest, self.n_visits) + 2

    @property
    def _refitting(self) -> float:
        return float(self.n_subjects) ** 2 * self._n_predictors

    @property
    def _linearizing(self) -> float:
        # On average a step reaches half of the visits, from the gaps of the other half.
        return self.n_subjects * self.n_coefficients * self.n_visits * (self.n_visits / 16 + 1)

    @property
    def refits(self) -> bool:
        """Whether the jackknife is exact."""
        return self.n_subjects <= _MOST_ALWAYS_REFITTED or self._refitting <= self._linearizing

    @property
    def work(self) -> float:
        return _OVERHEAD + (self._refitting if self.refits else self._linearizing)

    def memory(self, n_gaps: int) -> float:
        """The numbers held at once, for a course with so many gaps."""
        n_columns = self.n_visits * self.n_coefficients
        if self.refits:
            return 4 * self._refitting + 2 * self.n_subjects * n_columns
        return (2 * n_gaps + 5 * self.n_subjects + 3 * n_columns) * n_columns


def _pseudo_residuals(course: Course, refits: bool) -> Floats:
    """Steps 4 and 5: m + Mψ for the course's residuals, as (visits, subjects)."""
    jackknifed = by_refitting(course) if refits else by_linearizing(course)
    # ψ is the filled residual plus this. M leaves that residual as it is, and m restores the value.
    added = jackknifed.shifts / (1 - course.model.residual_shares)
    added -= added @ course.basis.T @ course.basis
    return np.asarray(jackknifed.filled + added)


def complete(values: Floats, observed: Mask, fit: ByMeasurement, courses: Ints) -> Floats:
    """The pseudo-observations, as (subjects, measurements).

    `values` is zero in the gaps. `courses` is (courses, visits), and has the position of each
    measurement. Those without gaps keep their values.
    """
    model, completed = fit.model, values.copy()
    basis = np.ascontiguousarray(model.orthonormal().T)
    refits = Cost(model.n, courses.shape[1], len(basis)).refits
    has_gaps = np.asarray(~observed.all(axis=0))
    to_complete = courses[has_gaps[courses].any(axis=1)]
    for columns in with_progress(to_complete, len(to_complete), "Predicting gaps"):
        at_visits = ByMeasurement(model, observed[:, columns])
        # Each course gets its own unit, so that squares stay within range on any mix of scales.
        unit = np.abs(values[:, columns]).max() or 1.0
        residuals = values[:, columns] / unit
        coefficients, is_exact = to_residuals(residuals, at_visits)
        # Rounding error must not become a predictor.
        residuals[:, is_exact] = 0

        seen = np.ascontiguousarray(observed[:, columns].T)
        inverses = at_visits.orthonormal_inverses()
        course = Course(model, basis, np.ascontiguousarray(residuals.T), seen, inverses)
        pseudo = _pseudo_residuals(course, refits).T
        at_visits.add(pseudo, coefficients)
        completed[:, columns] = np.where(has_gaps[columns], pseudo * unit, values[:, columns])
    return completed
