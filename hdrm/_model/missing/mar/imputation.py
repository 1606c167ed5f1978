"""From data with missing values to pseudo-observations, one course after another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.missing.mar.course import Course, history_lengths
from hdrm._model.missing.mar.filling import fill
from hdrm._model.missing.mar.jackknife import Jackknifed, by_linearizing, by_refitting
from hdrm._model.missing.mcar import ByMeasurement, binary_unit, to_residuals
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


class _Standardized:
    """The values of one course, (subjects, visits), as the residuals that the regressions take.

    A history averages the older visits, so unless they have one unit, each is divided by its SD.
    """

    def __init__(self, values: Floats, fit: ByMeasurement, units: Ints, has_one_unit: bool) -> None:
        # Each course gets its own unit, so that squares stay within range on any mix of scales.
        self._fit, self._unit = fit, binary_unit(values)
        residuals = values / self._unit
        self._coefficients, is_exact = to_residuals(residuals, fit)
        # Rounding error must not become a predictor.
        residuals[:, is_exact] = 0
        self._sds = 1.0 if has_one_unit else _residual_sds(residuals, fit)
        residuals /= self._sds

        basis = np.ascontiguousarray(fit.design.orthonormal().T)
        by_visit = np.ascontiguousarray(residuals.T)
        is_observed = np.ascontiguousarray(fit.present.T > 0)
        inverses = fit.orthonormal_inverses()
        self.course = Course(fit.design, basis, by_visit, is_observed, inverses, units)

    def values(self, residuals: Floats) -> Floats:
        """The way back, from (visits, subjects)."""
        values = residuals.T * self._sds
        self._fit.add(values, self._coefficients)
        return values * self._unit


@dataclass(frozen=True, eq=False)
class Imputer:
    """Imputes `values`, which is (subjects, measurements) and zero where missing.

    `courses` is (courses, visits), and has the position of each measurement. `design` is that of
    the curves, and `units` is from `jackknife_units`.
    """

    values: Floats
    observed: Mask
    design: DesignMatrix
    courses: Ints
    units: Ints
    has_one_unit: bool

    @cached_property
    def _has_missing(self) -> Mask:
        return np.asarray(~self.observed.all(axis=0))

    @cached_property
    def _incomplete(self) -> Ints:
        return self.courses[self._has_missing[self.courses].any(axis=1)]

    def _by_course(self) -> Iterator[tuple[Ints, _Standardized]]:
        courses = self._incomplete
        for columns in with_progress(courses, len(courses), "Imputing missing values"):
            fit = ByMeasurement(self.design, self.observed[:, columns])
            yield (
                columns,
                _Standardized(self.values[:, columns], fit, self.units, self.has_one_unit),
            )

    def predictions(self) -> Floats:
        """The values, with each missing one replaced by its conditional mean."""
        filled = self.values.copy()
        for columns, standardized in self._by_course():
            visits = fill(standardized.course, np.array([-1]))
            predicted = standardized.values(np.concatenate([each.residuals for each in visits]))
            filled[:, columns] = np.where(self.observed[:, columns], filled[:, columns], predicted)
        return filled

    def pseudo_observations(self) -> tuple[Floats, Mask]:
        """Also the measurements that were damped. Fully observed ones keep their values."""
        design, pseudo = self.design, self.values.copy()
        n_units = int(self.units.max()) + 1
        cost = Cost(design.n, self.courses.shape[1], design.n_coefficients, n_units)
        is_damped = np.zeros(pseudo.shape[1], bool)
        for columns, standardized in self._by_course():
            course = standardized.course
            jackknifed = _jackknife(course, cost, MOST_WORK / self._incomplete.size)
            is_damped[columns] = jackknifed.is_damped
            values = standardized.values(_pseudo_residuals(course, jackknifed))
            pseudo[:, columns] = np.where(self._has_missing[columns], values, pseudo[:, columns])
        return pseudo, is_damped
