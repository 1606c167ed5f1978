"""How each subject moves the predictions for the others: by refitting, or to first order.

With H = I - M, leaving out subject j changes each imputed value x_i by some δ_i. Then ψ_j of step 5
is j's own residual plus Σ_i H_ij δ_i/H_jj, whose sum is called j's *shift* here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._model.missing.mar.course import Course, Step, deleted_residuals
from hdrm._model.missing.mar.filling import Regression, fill, predictors_of
from hdrm._utils.options import Floats, Ints, Mask

# Leaving out a donor of more leverage than this changes a fit too much to be linearized.
_MOST_LEVERAGE = 0.5
# Along a direction in which a cluster's rows of Z hardly extend, its ψ would have to be huge.
_LEAST_SINGULAR_VALUE = 0.01


@dataclass(frozen=True, eq=False)
class Jackknifed:
    """The imputed residuals and the shifts, both (visits, subjects), and the damped visits.

    `is_rough` says that the first-order approximation is unreliable here.
    """

    imputed: Floats
    shifts: Floats
    is_damped: Mask
    is_rough: bool = False


def _shift_weights(course: Course) -> Floats:
    """(subjects, coefficients): from the change in Z'x without its unit to a subject's shift.

    A cluster's curves get the shortest ψ that makes up that change, as far as they can.
    """
    weights = course.basis.T.copy()
    if course.n_units < course.design.n:
        for members in course.members:
            inverse = np.linalg.pinv(course.basis[:, members], _LEAST_SINGULAR_VALUE)
            weights[members] = course.design.leverage[members, None] * inverse
    return weights


def by_refitting(course: Course) -> Jackknifed:
    """Impute the course once with all subjects, and once without each unit."""
    weights, left_out = _shift_weights(course), np.arange(-1, course.n_units)
    # The unit left out is not in its own run, so its imputed values must not count.
    is_in_run = course.units != left_out[1:, None]
    imputed, shifts = np.empty((2, *course.residuals.shape))
    is_damped = np.zeros(len(imputed), bool)
    for t, visit in enumerate(fill(course, left_out)):
        imputed[t], without_each = visit.residuals[0], visit.residuals[1:]
        changes = ((imputed[t] - without_each) * is_in_run) @ course.basis.T
        shifts[t] = np.einsum("jp,jp->j", weights, changes[course.units])
        is_damped[t] = visit.is_damped
    return Jackknifed(imputed, shifts, is_damped)


class _Derivatives:
    """Reverse-mode derivatives of Z'X, the coefficients at all visits.

    Forward mode would take a pass for each subject. This takes one, from the last step to the
    first, with a *column* for each visit and coefficient. A step affects only the columns from its
    own visit on. In a name, *wrt* stands for "derivatives with respect to".

    Attributes
    ----------
    wrt_skip : (skipped values, columns)
        With respect to each missing value whose subject returns, in the order of their visits.
    wrt_dropout : (visits, coefficients, columns)
        With respect to Z'x over the dropouts. They all go through the same later regressions, so
        this gives the derivative for each of them.
    wrt_plain_fit : (visits, coefficients, columns)
        With respect to the coefficients of each plain regression.
    shifts : (visits, subjects)
        The part that comes from the steps undone so far.
    largest_leverage
        Of any donor in those steps.
    """

    def __init__(self, course: Course, imputed: Floats) -> None:
        self._course, self._imputed = course, imputed
        # Row t sums the visits before t.
        self._totals = np.cumsum(np.vstack([np.zeros(imputed.shape[1]), imputed]), axis=0)
        n_visits, n_coefficients = len(imputed), len(course.basis)
        n_columns = n_visits * n_coefficients
        self.wrt_dropout = np.eye(n_columns).reshape(n_visits, n_coefficients, n_columns)
        self.wrt_plain_fit = np.zeros_like(self.wrt_dropout)
        self.shifts = np.zeros(imputed.shape)
        self.largest_leverage = 0.0

        is_still_there = np.logical_or.accumulate(course.observed[::-1])[::-1]
        self._skip_visits, self._skip_subjects = np.nonzero(is_still_there & ~course.observed)
        n_skips = len(self._skip_visits)
        wrt_skip = np.zeros((n_skips, n_visits, n_coefficients))
        wrt_skip[np.arange(n_skips), self._skip_visits] = course.basis.T[self._skip_subjects]
        self.wrt_skip = wrt_skip.reshape(n_skips, n_columns)

    def _predictors(self, step: Step) -> Floats:
        """(predictors, subjects), as they were when the step was fitted."""
        upcoming = None
        if step.next_visits is not None:
            upcoming = self._course.next_residuals(step.next_visits)[None]
        earlier = self._totals[None, step.n_earlier]
        recent = list(self._imputed[step.n_earlier : step.visit, None])
        return predictors_of(self._course, step, earlier, recent, upcoming)[0]

    def _predictor_of_visit(self, step: Step, visits: Ints) -> Ints:
        """The row of the predictors into which each of these visits went."""
        among_history = np.where(visits < step.n_earlier, step.n_recent, visits - step.n_earlier)
        return len(self._course.basis) + among_history

    def _wrt_prediction(self, step: Step, columns: slice) -> Floats:
        """With respect to the value that each target gets, as (targets, columns)."""
        derivatives = self._course.basis.T[step.targets] @ self.wrt_dropout[step.visit, :, columns]
        skips = np.flatnonzero(
            (self._skip_visits == step.visit) & step.targets[self._skip_subjects]
        )
        among_targets = np.searchsorted(np.flatnonzero(step.targets), self._skip_subjects[skips])
        derivatives[among_targets] = self.wrt_skip[skips, columns]
        return derivatives

    def _at_own_row(self, by_subject: Floats) -> Floats:
        """From (columns, subjects) to each subject's own fitted value, as (visits, subjects)."""
        basis = self._course.basis
        return np.einsum("tcj,cj->tj", by_subject.reshape(-1, *basis.shape), basis)

    def undo(self, regression: Regression) -> None:
        """Take one step back. All later ones must have been taken."""
        step, slopes = regression.step, regression.slopes[0]
        inverse, predictors = np.linalg.inv(regression.normal[0]), self._predictors(step)
        residuals = (self._imputed[step.visit] - slopes @ predictors) * step.donors
        columns = slice(step.visit * len(self._course.basis), None)
        wrt_prediction = self._wrt_prediction(step, columns)
        # With respect to the right side of the normal equations, as (predictors, columns).
        wrt_moment = inverse @ (predictors[:, step.targets] @ wrt_prediction)
        # With respect to each donor's value at this visit, as (columns, subjects).
        wrt_value = wrt_moment.T @ predictors
        leverages = np.einsum("pj,pj->j", inverse @ predictors, predictors)
        self.largest_leverage = max(self.largest_leverage, leverages[step.donors].max())
        deleted = deleted_residuals(residuals, leverages)
        self.shifts[step.visit :] += self._at_own_row(wrt_value) * deleted

        # A predictor moves a target's value by its slope. For a donor it acts like an opposite
        # change in the donor's value, and also tilts the fit by the donor's residual.
        wrt_fitted = -wrt_value.T
        wrt_fitted[step.targets] = wrt_prediction

        def wrt_predictor(subjects: Ints, rows: Ints | int) -> Floats:
            tilted = residuals[subjects, None] * wrt_moment[rows]
            return tilted + wrt_fitted[subjects] * slopes[rows, None]

        takes_part = step.donors | step.targets
        skips = np.flatnonzero((self._skip_visits < step.visit) & takes_part[self._skip_subjects])
        rows = self._predictor_of_visit(step, self._skip_visits[skips])
        self.wrt_skip[skips, columns] += wrt_predictor(self._skip_subjects[skips], rows)
        if step.next_visits is None:
            of_visits = slopes[self._predictor_of_visit(step, np.arange(step.visit))]
            carried = of_visits[:, None, None] * self.wrt_dropout[step.visit, :, columns]
            self.wrt_dropout[: step.visit, :, columns] += carried
            return
        for visit in np.unique(step.next_visits[takes_part]):
            subjects = np.flatnonzero(takes_part & (step.next_visits == visit))
            # A plain residual falls as its fit rises.
            wrt_fit = -self._course.basis[:, subjects] @ wrt_predictor(subjects, -1)
            self.wrt_plain_fit[visit, :, columns] += wrt_fit

    def shifts_through_plain_fits(self) -> Floats:
        """(visits, subjects), once all steps are undone."""
        moved = np.tensordot(self.wrt_plain_fit, self._course.influences, axes=([0, 1], [0, 2]))
        return self._at_own_row(moved)


def by_linearizing(course: Course) -> Jackknifed:
    """Leave each subject out of each regression exactly, and propagate that to first order."""
    visits = list(fill(course, np.array([-1])))
    imputed = np.concatenate([visit.residuals for visit in visits])
    derivatives = _Derivatives(course, imputed)
    for visit in reversed(visits):
        for regression in visit.regressions:
            derivatives.undo(regression)
    shifts = derivatives.shifts
    if derivatives.wrt_plain_fit.any():
        shifts += derivatives.shifts_through_plain_fits()
    is_damped = np.array([visit.is_damped for visit in visits])
    is_rough = is_damped.any() or derivatives.largest_leverage > _MOST_LEVERAGE
    return Jackknifed(imputed, shifts, is_damped, bool(is_rough))
