"""How each subject moves the predictions for the others: by refitting, or to first order.

With H = I - M, leaving out subject j changes each filled value x_i by some δ_i. Then ψ_j of step 5
is j's own residual plus Σ_i H_ij δ_i/H_jj, whose sum is called j's *shift* here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._products.mar.course import Course, Step, deleted_residuals
from hdrm._products.mar.filling import Regression, fill, predictors_of


@dataclass(frozen=True, eq=False)
class Jackknifed:
    """The filled residuals and the shifts, both (visits, subjects)."""

    filled: Floats
    shifts: Floats


def by_refitting(course: Course) -> Jackknifed:
    """Fill the course once with all subjects, and once without each."""
    hat = course.basis.T @ course.basis
    # What would be predicted for the subject left out is no part of its run.
    np.fill_diagonal(hat, 0)
    filled, shifts = np.empty((2, *course.residuals.shape))
    for t, visit in enumerate(fill(course, np.arange(-1, course.model.n))):
        filled[t], without_each = visit.residuals[0], visit.residuals[1:]
        shifts[t] = np.einsum("ji,ji->j", hat, filled[t] - without_each)
    return Jackknifed(filled, shifts)


class _Derivatives:
    """Those of Z'X, the coefficients at all visits, carried back from the last step to the first.

    Following each subject forwards would take N passes. This takes one, with a *column* for each
    visit and coefficient. A step can only reach the columns from its own visit on.

    Attributes
    ----------
    by_skip : (skipped values, columns)
        With respect to each value whose subject returns, in the order of their visits.
    by_departure : (visits, coefficients, columns)
        With respect to Z'x over those who have left. They all go through the same predictions
        from then on, so this says all about each of them.
    by_plain_fit : (visits, coefficients, columns)
        With respect to the coefficients of each plain regression.
    shifts : (visits, subjects)
        From the steps so far.
    """

    def __init__(self, course: Course, filled: Floats) -> None:
        self._course, self._filled = course, filled
        self._totals = np.cumsum(filled, axis=0)
        n_visits, n_coefficients = len(filled), len(course.basis)
        n_columns = n_visits * n_coefficients
        self.by_departure = np.eye(n_columns).reshape(n_visits, n_coefficients, n_columns)
        self.by_plain_fit = np.zeros_like(self.by_departure)
        self.shifts = np.zeros(filled.shape)

        is_still_there = np.logical_or.accumulate(course.seen[::-1])[::-1]
        self._skip_visits, self._skip_subjects = np.nonzero(is_still_there & ~course.seen)
        n_skips = len(self._skip_visits)
        by_skip = np.zeros((n_skips, n_visits, n_coefficients))
        by_skip[np.arange(n_skips), self._skip_visits] = course.basis.T[self._skip_subjects]
        self.by_skip = by_skip.reshape(n_skips, n_columns)

    def _columns(self, step: Step) -> slice:
        return slice(step.visit * len(self._course.basis), None)

    def _predictors(self, step: Step) -> Floats:
        """(predictors, subjects), as they were when the step was fitted."""
        upcoming = None
        if step.next_visits is not None:
            upcoming = self._course.next_residuals(step.next_visits)[None]
        earlier = self._totals[None, step.n_earlier - 1]
        recent = list(self._filled[step.n_earlier : step.visit, None])
        return predictors_of(self._course, step, earlier, recent, upcoming)[0]

    def _predictor_of_visit(self, step: Step, visits: Ints) -> Ints:
        """The row of the predictors into which each of these visits went."""
        among_history = np.where(visits < step.n_earlier, step.n_recent, visits - step.n_earlier)
        return len(self._course.basis) + among_history

    def _by_prediction(self, step: Step) -> Floats:
        """With respect to the value that each target gets, as (targets, columns)."""
        columns = self._columns(step)
        derivatives = self._course.basis.T[step.targets] @ self.by_departure[step.visit, :, columns]
        skips = np.flatnonzero(
            (self._skip_visits == step.visit) & step.targets[self._skip_subjects]
        )
        among_targets = np.searchsorted(np.flatnonzero(step.targets), self._skip_subjects[skips])
        derivatives[among_targets] = self.by_skip[skips, columns]
        return derivatives

    def _at_own_row(self, by_subject: Floats) -> Floats:
        """From (columns, subjects) to each subject's own fitted value, as (visits, subjects)."""
        basis = self._course.basis
        return np.asarray(np.einsum("tcj,cj->tj", by_subject.reshape(-1, *basis.shape), basis))

    def undo(self, regression: Regression) -> None:
        """Take one step back. All later ones must have been taken."""
        step, slopes = regression.step, regression.slopes[0]
        inverse, predictors = np.linalg.inv(regression.normal[0]), self._predictors(step)
        residuals = (self._filled[step.visit] - slopes @ predictors) * step.donors
        by_prediction = self._by_prediction(step)
        # With respect to the right side of the normal equations, as (predictors, columns).
        by_moment = inverse @ (predictors[:, step.targets] @ by_prediction)
        # With respect to each donor's value at this visit, as (columns, subjects).
        by_value = by_moment.T @ predictors
        leverages = np.einsum("pj,pj->j", inverse @ predictors, predictors)
        deleted = deleted_residuals(residuals, leverages)
        self.shifts[step.visit :] += self._at_own_row(by_value) * deleted

        # A predictor moves a target's value by its slope. For a donor that is like moving its value
        # the other way, and it also tilts the fit by the donor's residual.
        by_value[:, step.targets] = -by_prediction.T

        def by_predictor(subjects: Ints, rows: Ints | int) -> Floats:
            tilted = residuals[subjects, None] * by_moment[rows]
            tilted -= by_value.T[subjects] * slopes[rows, None]
            return np.asarray(tilted)

        columns, takes_part = self._columns(step), step.donors | step.targets
        skips = np.flatnonzero((self._skip_visits < step.visit) & takes_part[self._skip_subjects])
        rows = self._predictor_of_visit(step, self._skip_visits[skips])
        self.by_skip[skips, columns] += by_predictor(self._skip_subjects[skips], rows)
        if step.next_visits is None:
            of_visits = slopes[self._predictor_of_visit(step, np.arange(step.visit))]
            carried = of_visits[:, None, None] * self.by_departure[step.visit, :, columns]
            self.by_departure[: step.visit, :, columns] += carried
            return
        for visit in np.unique(step.next_visits[takes_part]):
            subjects = np.flatnonzero(takes_part & (step.next_visits == visit))
            # A plain residual falls as its fit rises.
            by_fit = -self._course.basis[:, subjects] @ by_predictor(subjects, -1)
            self.by_plain_fit[visit, :, columns] += by_fit

    def shifts_through_plain_fits(self) -> Floats:
        """(visits, subjects), once all steps are undone."""
        moved = np.tensordot(self.by_plain_fit, self._course.pulls, axes=([0, 1], [0, 2]))
        return self._at_own_row(moved)


def by_linearizing(course: Course) -> Jackknifed:
    """Leave each subject out of each regression exactly, and pass that on to first order."""
    visits = list(fill(course, np.array([-1])))
    filled = np.concatenate([visit.residuals for visit in visits])
    derivatives = _Derivatives(course, filled)
    for visit in reversed(visits):
        for regression in visit.regressions:
            derivatives.undo(regression)
    shifts = derivatives.shifts
    if derivatives.by_plain_fit.any():
        shifts += derivatives.shifts_through_plain_fits()
    return Jackknifed(filled, shifts)
