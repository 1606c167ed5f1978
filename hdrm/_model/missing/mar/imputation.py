"""From data with missing values to pseudo-observations, one course after another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.missing.mar.course import Course, history_lengths
from hdrm._model.missing.mar.jackknife import Jackknifed, by_linearizing, by_refitting
from hdrm._model.missing.mcar import ByMeasurement, MissingValues, binary_unit, to_residuals
from hdrm._utils.arrays import fits
from hdrm._utils.options import Floats, Ints, Mask
from hdrm._utils.progress import with_progress

# Up to this many subjects, or clusters, the jackknife is exact, whatever it costs.
_MOST_ALWAYS_REFITTED = 200
# Python's overhead at one measurement, in the units of `Cost.work`.
_OVERHEAD = 5e4
# The limit on the total work, which takes a few minutes.
MOST_WORK = 1e10
# Refitting holds about this many arrays of the predictors in all runs.
_COPIES_TO_REFIT = 4


@dataclass(frozen=True)
class Cost:
    """The cost of imputing one course. `work` counts operations on array entries per visit."""

    n_subjects: int
    n_visits: int
    n_coefficients: int
    n_units: int

    @property
    def _refitting(self) -> float:
        longest = int(history_lengths(np.array(self.n_subjects), self.n_coefficients))
        n_predictors = self.n_coefficients + min(longest, self.n_visits) + 2
        return float(self.n_units) * self.n_subjects * n_predictors

    @property
    def _linearizing(self) -> float:
        # A step links each earlier missing value to each later column. The 16 comes from timings.
        return self.n_subjects * self.n_coefficients * self.n_visits * (self.n_visits / 16 + 1)

    @property
    def refits(self) -> bool:
        """Whether the jackknife is exact."""
        return self.n_units <= _MOST_ALWAYS_REFITTED or self._refitting <= self._linearizing

    @property
    def work(self) -> float:
        return _OVERHEAD + (self._refitting if self.refits else self._linearizing)

    def can_refit(self, work_allowed: float) -> bool:
        return self._refitting <= work_allowed and fits(_COPIES_TO_REFIT * self._refitting)

    def memory(self, n_missing: int) -> float:
        """The number of floats held at once, for a course with `n_missing` missing values."""
        n_columns = self.n_visits * self.n_coefficients
        if self.refits:
            return _COPIES_TO_REFIT * self._refitting + 2 * self.n_subjects * n_columns
        return (2 * n_missing + 5 * self.n_subjects + 3 * n_columns) * n_columns


def jackknife_units(design: DesignMatrix) -> Ints:
    """(curves,): the clusters, unless they are so many that each one's leverage is negligible."""
    n_curves, most = design.curves.n, min(design.curves.n - 1, _MOST_ALWAYS_REFITTED)
    if isinstance(design, ClusterDesign) and len(design.blocks) <= most:
        return design.codes
    return np.arange(n_curves)


def _jackknife(course: Course, cost: Cost, work_allowed: float) -> Jackknifed:
    """Refit if that is cheaper, or if linearizing is inaccurate and refitting is affordable."""
    if cost.refits:
        return by_refitting(course)
    linearized = by_linearizing(course)
    if linearized.is_rough and cost.can_refit(work_allowed):
        return by_refitting(course)
    return linearized


def _pseudo_residuals(course: Course, jackknifed: Jackknifed) -> Floats:
    """Step 5 of "Drop-out" for the course's residuals, as (visits, subjects).

    For the imputed values x, ψ is Mx + shift/H_jj. So m + Mψ = Hx + Mx + M(shift/H_jj).
    """
    added = jackknifed.shifts / course.design.leverage
    added -= added @ course.basis.T @ course.basis
    return jackknifed.imputed + added


def _residual_sds(residuals: Floats, fit: ByMeasurement) -> Floats:
    """The root mean square at each visit, or 1 where it is 0. `residuals` is (subjects, visits)."""
    sds = np.sqrt((residuals**2).sum(axis=0) / fit.counts.sum(axis=0))
    return np.where(sds > 0, sds, 1.0)


def impute(
    values: Floats,
    observed: Mask,
    fit: ByMeasurement,
    courses: Ints,
    units: Ints,
    has_one_unit: bool,
) -> tuple[Floats, MissingValues]:
    """The pseudo-observations, as (subjects, measurements), and their `MissingValues`.

    `values` is zero where missing. `courses` is (courses, visits), and has the position of each
    measurement. Fully observed measurements keep their values. A history averages the older visits,
    so unless a course `has_one_unit`, its visits are standardized for the predictions.
    `units` is from `jackknife_units`.
    """
    design, imputed = fit.design, values.copy()
    basis = np.ascontiguousarray(design.orthonormal().T)
    cost = Cost(design.n, courses.shape[1], len(basis), int(units.max()) + 1)
    is_damped = np.zeros(values.shape[1], bool)
    has_missing = np.asarray(~observed.all(axis=0))
    to_impute = courses[has_missing[courses].any(axis=1)]
    for columns in with_progress(to_impute, len(to_impute), "Imputing missing values"):
        at_visits = ByMeasurement(design, observed[:, columns])
        # Each course gets its own unit, so that squares stay within range on any mix of scales.
        unit = binary_unit(values[:, columns])
        residuals = values[:, columns] / unit
        coefficients, is_exact = to_residuals(residuals, at_visits)
        # Rounding error must not become a predictor.
        residuals[:, is_exact] = 0
        sds = 1.0 if has_one_unit else _residual_sds(residuals, at_visits)
        residuals /= sds

        is_observed = np.ascontiguousarray(observed[:, columns].T)
        inverses = at_visits.orthonormal_inverses()
        by_visit = np.ascontiguousarray(residuals.T)
        course = Course(design, basis, by_visit, is_observed, inverses, units)
        jackknifed = _jackknife(course, cost, MOST_WORK / to_impute.size)
        is_damped[columns] = jackknifed.is_damped
        pseudo = _pseudo_residuals(course, jackknifed).T * sds
        at_visits.add(pseudo, coefficients)
        imputed[:, columns] = np.where(has_missing[columns], pseudo * unit, values[:, columns])
    return imputed, MissingValues(values, observed, fit.counts, is_damped=is_damped)
