"""Impute the missing values of a course visit by visit, for many subsets of the subjects at once.

A *run* is one such subset. Arrays have the runs first.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hdrm._model.missing.mar.course import Course, Step
from hdrm._utils.options import Floats, Ints, Mask

# This tiny ridge gives a singular fit its minimum-norm solution, and leaves other fits unchanged.
# It is relative to each predictor's sum of squares over all subjects, so units do not matter.
_RIDGE = 1e-11
# The relative error that the ridge can cause in a value that its history predicts exactly.
PRECISION = 1e-9
# If the targets' histories have a mean leverage above this, a prediction is mostly noise. A typical
# mean leverage is the number of predictors divided by the number of donors.
_MOST_LEVERAGE = 2.0
# All visits measure the same variable, so the slope of one on another seldom exceeds this.
_PRIOR_SLOPE = 2.0


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted step. `normal` is (runs, predictors, predictors), with any damping in it.

    `slopes` is (runs, predictors), and `is_damped` is (runs,).
    """

    step: Step
    normal: Floats
    slopes: Floats
    is_damped: Mask


@dataclass(frozen=True, eq=False)
class ImputedVisit:
    """`residuals` is (runs, subjects), with the missing ones imputed."""

    residuals: Floats
    regressions: list[Regression]

    @property
    def is_damped(self) -> bool:
        """Whether any regression was damped in the first run."""
        return any(regression.is_damped[0] for regression in self.regressions)


def predictors_of(
    course: Course, step: Step, earlier: Floats, recent: Sequence[Floats], upcoming: Floats | None
) -> Floats:
    """(runs, predictors, subjects): Z, the recent visits, the sum of earlier ones, and the next.

    `earlier`, `upcoming` and each entry of `recent` are (runs, subjects).
    """
    rows = [*course.basis, *recent]
    if step.n_earlier:
        rows.append(earlier)
    if upcoming is not None:
        rows.append(upcoming)
    predictors = np.empty((len(earlier), len(rows), earlier.shape[1]))
    for i, row in enumerate(rows):
        predictors[:, i] = row
    return predictors


def _upcoming(course: Course, step: Step, left_out: Ints) -> Floats | None:
    """The residuals at the next visit, from plain regressions without each run's unit."""
    if step.next_visits is None:
        return None
    of_all = course.next_residuals(step.next_visits)
    # (subjects, runs, coefficients)
    influences = course.influences[step.next_visits[:, None], left_out]
    return of_all + np.einsum("cj,jrc->rj", course.basis, influences) * (left_out >= 0)[:, None]


def _damp(normal: Floats, of_targets: Floats, n_fixed: int, variances: Floats) -> Mask:
    """Where the fit would extrapolate far, add a weak prior on its slopes to `normal`, in place.

    The prior shrinks only the slopes that the donors determine poorly. `of_targets` is
    (runs, predictors, targets), the first `n_fixed` predictors are Z, and `variances` has the
    variance of the donors' values in each run. Returns the runs in which the prior mattered.
    """
    moments = of_targets @ of_targets.swapaxes(1, 2) / of_targets.shape[2]

    def mean_leverages(block: slice) -> Floats:
        solved = np.linalg.solve(normal[:, block, block], moments[:, block, block])
        return np.einsum("rpp->r", solved)

    of_fixed = mean_leverages(slice(n_fixed))
    leverages = mean_leverages(slice(None)) - of_fixed
    # The weight rises smoothly from zero, since the jackknife would mistake a jump for variance.
    weights = 1 - _MOST_LEVERAGE / np.maximum(leverages, _MOST_LEVERAGE)
    if not weights.any():
        return weights > 0
    diagonal = np.einsum("rpp->rp", normal)
    diagonal[:, n_fixed:] += (weights * variances / _PRIOR_SLOPE**2)[:, None]
    return (weights > 0) & (mean_leverages(slice(None)) - of_fixed < leverages / 2)


def _regress(course: Course, step: Step, predictors: Floats, is_in_run: Floats) -> Regression:
    """Least squares over the donors of each run."""
    values, is_donor = course.residuals[step.visit], is_in_run * step.donors
    of_donors = predictors * is_donor[:, None]
    normal = of_donors @ of_donors.swapaxes(1, 2)
    squares = np.einsum("rpj,rpj->rp", predictors, predictors)
    diagonal = np.einsum("rpp->rp", normal)
    diagonal += np.where(squares > 0, _RIDGE * squares, 1.0)
    variances = is_donor @ values**2 / is_donor.sum(axis=1)
    is_damped = _damp(normal, predictors[:, :, step.targets], len(course.basis), variances)
    slopes = np.linalg.solve(normal, of_donors @ values[:, None])
    return Regression(step, normal, slopes[:, :, 0], is_damped)


def fill(course: Course, left_out: Ints) -> Iterator[ImputedVisit]:
    """Steps 1 to 3 of "Drop-out". `left_out` has the unit that each run omits, or -1."""
    is_in_run = (course.units != left_out[:, None]).astype(np.float64)
    waiting = deque(course.steps)
    # Keep only the visits that a step may use singly, and the sum of all earlier ones.
    longest = max(step.n_recent for step in waiting)
    window: list[Floats] = []
    sum_before_window = np.zeros(is_in_run.shape)

    for visit, observed in enumerate(course.residuals):
        imputed = np.tile(observed, (len(left_out), 1))
        regressions = []
        while waiting and waiting[0].visit == visit:
            step = waiting.popleft()
            first_recent = len(window) - step.n_recent
            earlier = sum(window[:first_recent], sum_before_window)
            upcoming = _upcoming(course, step, left_out)
            predictors = predictors_of(course, step, earlier, window[first_recent:], upcoming)
            regression = _regress(course, step, predictors, is_in_run)
            predicted = regression.slopes[:, None] @ predictors[:, :, step.targets]
            imputed[:, step.targets] = predicted[:, 0]
            regressions.append(regression)
        yield ImputedVisit(imputed, regressions)
        window.append(imputed)
        if len(window) > longest:
            sum_before_window = sum_before_window + window.pop(0)
