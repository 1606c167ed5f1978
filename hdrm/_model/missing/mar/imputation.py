"""From data with gaps to pseudo-observations, one course after another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._model.missing.mar.course import Course, history_lengths
from hdrm._model.missing.mar.jackknife import Jackknifed, by_linearizing, by_refitting
from hdrm._model.missing.mcar import ByMeasurement, MissingValues, binary_unit, to_residuals
from hdrm._utils.memory import fits
from hdrm._utils.options import Floats, Ints, Mask
from hdrm._utils.progress import with_progress

# Up to so many subjects the jackknife is exact, whatever it costs.
_MOST_ALWAYS_REFITTED = 200
# The interpreter's share in the work at one measurement.
_OVERHEAD = 5e4
# The most work in all: a few minutes.
MOST_WORK = 1e10
# Refitting holds about so many arrays of the predictors in all runs.
_COPIES_TO_REFIT = 4


@dataclass(frozen=True)
class Cost:
    """What one course takes. `work` counts operations on array entries, at each of its visits."""

    n_subjects: int
    n_visits: int
    n_coefficients: int

    @property
    def _refitting(self) -> float:
        longest = int(history_lengths(np.array(self.n_subjects), self.n_coefficients))
        n_predictors = self.n_coefficients + min(longest, self.n_visits) + 2
        return float(self.n_subjects) ** 2 * n_predictors

    @property
    def _linearizing(self) -> float:
        # A step carries each earlier gap to each later column. The divisor is fitted to timings.
        return self.n_subjects * self.n_coefficients * self.n_visits * (self.n_visits / 16 + 1)

    @property
    def refits(self) -> bool:
        """Whether the jackknife is exact."""
        return self.n_subjects <= _MOST_ALWAYS_REFITTED or self._refitting <= self._linearizing

    @property
    def work(self) -> float:
        return _OVERHEAD + (self._refitting if self.refits else self._linearizing)

    def can_refit(self, work_allowed: float) -> bool:
        return self._refitting <= work_allowed and fits(_COPIES_TO_REFIT * self._refitting)

    def memory(self, n_gaps: int) -> float:
        """The numbers held at once, for a course with so many gaps."""
        n_columns = self.n_visits * self.n_coefficients
        if self.refits:
            return _COPIES_TO_REFIT * self._refitting + 2 * self.n_subjects * n_columns
        return (2 * n_gaps + 5 * self.n_subjects + 3 * n_columns) * n_columns


def _jackknife(course: Course, cost: Cost, work_allowed: float) -> Jackknifed:
    """Exact if that is the cheaper way, or if the first order fails and there is room for it."""
    if cost.refits:
        return by_refitting(course)
    linearized = by_linearizing(course)
    if linearized.is_rough and cost.can_refit(work_allowed):
        return by_refitting(course)
    return linearized


def _pseudo_residuals(course: Course, jackknifed: Jackknifed) -> Floats:
    """Step 5 for the course's residuals, as (visits, subjects).

    For the filled values x, ψ is Mx + shift/H_jj. So m + Mψ = Hx + Mx + M(shift/H_jj).
    """
    added = jackknifed.shifts / course.design.leverage
    added -= added @ course.basis.T @ course.basis
    return np.asarray(jackknifed.filled + added)


def _residual_spreads(residuals: Floats, fit: ByMeasurement) -> Floats:
    """The root mean square at each visit, or 1 where it is 0. `residuals` is (subjects, visits)."""
    spreads = np.sqrt((residuals**2).sum(axis=0) / fit.counts.sum(axis=0))
    return np.where(spreads > 0, spreads, 1.0)


def complete(
    values: Floats, observed: Mask, fit: ByMeasurement, courses: Ints, has_one_unit: bool = True
) -> tuple[Floats, MissingValues]:
    """The pseudo-observations, as (subjects, measurements), and their `MissingValues`.

    `values` is zero in the gaps. `courses` is (courses, visits), and has the position of each
    measurement. Those without gaps keep their values. A history averages the older visits, so
    unless a course `has_one_unit`, its visits are put on one scale for the predictions.
    """
    design, completed = fit.design, values.copy()
    basis = np.ascontiguousarray(design.orthonormal().T)
    cost = Cost(design.n, courses.shape[1], len(basis))
    is_damped = np.zeros(values.shape[1], bool)
    has_gaps = np.asarray(~observed.all(axis=0))
    to_complete = courses[has_gaps[courses].any(axis=1)]
    for columns in with_progress(to_complete, len(to_complete), "Predicting gaps"):
        at_visits = ByMeasurement(design, observed[:, columns])
        # Each course gets its own unit, so that squares stay within range on any mix of scales.
        unit = binary_unit(values[:, columns])
        residuals = values[:, columns] / unit
        coefficients, is_exact = to_residuals(residuals, at_visits)
        # Rounding error must not become a predictor.
        residuals[:, is_exact] = 0
        spreads = 1.0 if has_one_unit else _residual_spreads(residuals, at_visits)
        residuals /= spreads

        seen = np.ascontiguousarray(observed[:, columns].T)
        inverses = at_visits.orthonormal_inverses()
        course = Course(design, basis, np.ascontiguousarray(residuals.T), seen, inverses)
        jackknifed = _jackknife(course, cost, MOST_WORK / to_complete.size)
        is_damped[columns] = jackknifed.is_damped
        pseudo = _pseudo_residuals(course, jackknifed).T * spreads
        at_visits.add(pseudo, coefficients)
        completed[:, columns] = np.where(has_gaps[columns], pseudo * unit, values[:, columns])
    return completed, MissingValues(values, observed, fit.counts, is_damped=is_damped)
