"""Impute values that are missing completely at random, by pseudo-observations.

Their mean is the random-intercept estimate, and their variance gives that of the estimate. The
symbols and the numbered steps are those of "Missing values" in the methods page. Subjects are in
group order. A *course* is a set of measurements that share a subject's intercept. Each is imputed
on its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import NO_DOF, DesignMatrix
from hdrm._utils.arrays import conjugate_gradients, ratio_or_zero, require_memory, transposed
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# A strip holds about this many numbers, but has enough columns for BLAS to be of use.
_STRIP_FLOATS = 2**17
_NARROWEST_STRIP = 16
# Residuals below this share of the values, times √N, are rounding error.
_ROUNDING = 1e-14
# The complete design has all eigenvalues 1. Below this, the observed subjects leave one out.
_LEAST_EIGENVALUE = 1e-8
# The limits of ρ keep g finite, and the intercepts' equations well conditioned.
_LEAST_CORRELATION = 1e-9
_MOST_CORRELATION = 0.999
_SOLVER_TOLERANCE = 1e-13
_MOST_STEPS_PER_SUBJECT = 10


def _strips(array: Any, depth: int = 1) -> Iterator[slice]:
    """Runs of columns small enough that `depth` temporary copies of one do not matter."""
    step = max(_STRIP_FLOATS // (len(array) * depth), _NARROWEST_STRIP)
    return (slice(start, start + step) for start in range(0, array.shape[1], step))


@dataclass(frozen=True, eq=False)
class MissingValues:
    """The data as observed, and what the tests need to know about its missing values.

    Attributes
    ----------
    values : (subjects, measurements)
        Zero where missing.
    observed : (subjects, measurements)
        O.
    counts : (groups, measurements)
        n_it. Beyond the end of a shorter group it is that group's mean count.
    covariance : (coefficients, coefficients), or None without covariates and for "mar"
        Σ_t (Z_t'Z_t)⁻¹, where Z_t holds the subjects observed at t.
    expected : (subjects,), or None likewise
        Σ_t (M K_t M_t K_t M)_jj, the mean of a squared residual for errors of unit variance.
    is_damped : (measurements,), only for "mar"
        Where the predictions were kept from extrapolating.
    variance_ratios : (measurements,), only where subjects have intercepts
        The variance of the means over what it would be without the intercepts.
    """

    values: Floats
    observed: Mask
    counts: Floats
    covariance: Floats | None = None
    expected: Floats | None = None
    is_damped: Mask | None = None
    variance_ratios: Floats | None = None

    def with_nan(self) -> Floats:
        return np.where(self.observed, self.values, np.nan)

    def rescaled(self, factors: Floats) -> MissingValues:
        """With each measurement's values multiplied by its factor."""
        return replace(self, values=self.values * factors)


class ByMeasurement:
    """Least squares at each measurement, on the subjects observed there.

    Coefficients are (coefficients, measurements). Without covariates they are the group means,
    and with them they refer to `basis`.

    Attributes
    ----------
    present : (subjects, measurements)
        O, as numbers.
    counts : (groups, measurements)
        n_it.
    basis : (subjects, coefficients), only with covariates
        An orthonormal basis of the complete Z, which keeps the equations well conditioned.
    normal : (measurements, coefficients, coefficients), only with covariates
        Z_t'Z_t in that basis.
    """

    def __init__(self, design: DesignMatrix, observed: Mask) -> None:
        self.design = design
        self.present = observed.astype(np.float64)
        self.counts = np.array([self.present[group].sum(axis=0) for group in design.slices])
        if design.n_slopes:
            n_coefficients = design.n_groups + design.n_slopes
            require_memory(
                3 * (observed.shape[1] + design.n) * n_coefficients**2,
                "Fitting the covariates at each measurement",
                "Use fewer groups or covariates, or missing='drop'.",
            )
            self.basis = design.orthonormal()
            outer = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(design.n, -1)
            self.normal = (self.present.T @ outer).reshape(-1, n_coefficients, n_coefficients)

    def undetermined(self) -> Mask:
        """The measurements at which the covariates cannot be told from each other or the groups."""
        if not self.design.n_slopes:
            return np.zeros(self.counts.shape[1], bool)
        return np.linalg.eigvalsh(self.normal)[:, 0] < _LEAST_EIGENVALUE

    @cached_property
    def inverse(self) -> Floats:
        """The inverses of `normal`."""
        return np.linalg.inv(self.normal)

    def orthonormal_inverses(self) -> Floats:
        """`inverse`, also without covariates: in the basis of `DesignMatrix.orthonormal`."""
        if self.design.n_slopes:
            return self.inverse
        return (self.design.sizes / self.counts.T)[:, :, None] * np.eye(self.design.n_groups)

    def coefficients(self, values: Floats) -> Floats:
        """The coefficients of `values`, which is zero where missing."""
        if self.design.n_slopes:
            return np.einsum("tpq,qt->pt", self.inverse, self.basis.T @ values)
        sums = [np.ones(len(values[group])) @ values[group] for group in self.design.slices]
        return np.array(sums) / np.maximum(self.counts, 1)

    def add(self, values: Floats, coefficients: Floats) -> None:
        """Add fitted values in place, also where values are missing."""
        if self.design.n_slopes:
            for strip in _strips(values):
                values[:, strip] += self.basis @ coefficients[:, strip]
        else:
            for group, means in zip(self.design.slices, coefficients, strict=True):
                values[group] += means


def _diagonal_matrices(diagonals: Floats) -> Floats:
    """From (courses, size) to (courses, size, size)."""
    return diagonals[:, :, None] * np.eye(diagonals.shape[1])


class _GroupEquations:
    """The normal equations of step 2 for one group in some courses, without covariates.

    With D = diag(d_j + g) and C = diag(n_it), eliminating the means leaves D - OC⁻¹O' for the
    intercepts, and eliminating the intercepts leaves A_i = C - O'D⁻¹O for the means. Either
    inverse follows from the other by Woodbury's identity, so only the smaller is computed.

    `present` is (courses, subjects, measurements), `counts` is (courses, 1, measurements), and
    `totals`, the diagonal of D, is (courses, subjects, 1).
    """

    def __init__(self, present: Floats, counts: Floats, totals: Floats) -> None:
        self._present, self._counts, self._totals = present, counts, totals
        self._is_wide = present.shape[1] <= present.shape[2]
        if self._is_wide:
            system = _diagonal_matrices(totals[:, :, 0])
            for strip in _strips(present[0]):
                scaled = present[:, :, strip] / np.sqrt(counts[:, :, strip])
                system -= scaled @ transposed(scaled)
        else:
            system = _diagonal_matrices(counts[:, 0]) - transposed(present / totals) @ present
        self._inverse = np.linalg.inv(system)

    def solve_intercepts(self, sums: Floats) -> Floats:
        """(D - OC⁻¹O')⁻¹ times (courses, subjects, 1)."""
        if self._is_wide:
            return self._inverse @ sums
        # That inverse is D⁻¹ + D⁻¹O A⁻¹ O'D⁻¹.
        means = self._inverse @ (transposed(self._present) @ (sums / self._totals))
        return (sums + self._present @ means) / self._totals

    def solve_means(self, rows: Floats) -> None:
        """Replace each row e of (courses, subjects, measurements) by A⁻¹e."""
        if not self._is_wide:
            rows[:] = rows @ self._inverse
            return
        # A⁻¹ is C⁻¹ + C⁻¹O' (D - OC⁻¹O')⁻¹ OC⁻¹.
        rows /= self._counts
        intercepts = rows @ transposed(self._present) @ self._inverse
        for strip in _strips(rows[0]):
            rows[:, :, strip] += intercepts @ self._present[:, :, strip] / self._counts[:, :, strip]


def _dot(left: Floats, right: Floats) -> Floats:
    """Σ left∘right in each course, from (courses, rows, columns) to (courses, 1, 1)."""
    return np.einsum("cjt,cjt->c", left, right)[:, None, None]


def _ridge(residuals: Floats, n_observed: Floats, sums: Floats) -> Floats:
    """Step 1: each course's g, from the residuals and each subject's number and sum of them."""
    squares = _dot(residuals, residuals)
    covariance = ratio_or_zero(_dot(sums, sums) - squares, _dot(n_observed, n_observed - 1))
    variance = squares / n_observed.sum(axis=1, keepdims=True)
    rho = ratio_or_zero(covariance, variance).clip(_LEAST_CORRELATION, _MOST_CORRELATION)
    return (1 - rho) / rho


class _Batch:
    """Steps 1 to 4 for some courses at once. `courses` has the positions of their measurements.

    Its arrays are (courses, subjects or coefficients, measurements of a course). `counts` and
    `lengths` are as in `complete`.
    """

    def __init__(
        self, fit: ByMeasurement, courses: Ints, counts: Floats, lengths: tuple[int, ...]
    ) -> None:
        self._fit, self._lengths, self._shape = fit, lengths, courses.shape
        columns = courses.ravel()
        # A slice copies nothing, which matters where one course is all the data.
        is_run = (np.diff(columns) == 1).all()
        self.columns = slice(columns[0], columns[-1] + 1) if is_run else columns
        self._present, self._counts = self.take(fit.present), self.take(counts)

    def take(self, array: Floats) -> Floats:
        """From (rows, all measurements) to the batch's shape. It may be a view."""
        return array[:, self.columns].reshape(len(array), *self._shape).swapaxes(0, 1)

    def put(self, array: Floats, values: Floats) -> None:
        """The reverse of `take`."""
        array[:, self.columns] = values.swapaxes(0, 1).reshape(len(array), -1)

    def _fit_of(self, intercepts: Floats) -> Floats:
        """The least-squares coefficients of the b_j among the subjects at each measurement."""
        fit, present, rows = self._fit, self._present, transposed(intercepts)
        if not fit.design.n_slopes:
            sums = [rows[:, :, group] @ present[:, group] for group in fit.design.slices]
            return np.concatenate(sums, axis=1) / self._counts
        inverse = fit.inverse[self.columns].reshape(*self._shape, *fit.inverse.shape[1:])
        return np.einsum("ctpq,cqt->cpt", inverse, (fit.basis.T * rows) @ present)

    def _intercepts(self, equations: list[_GroupEquations], totals: Floats, sums: Floats) -> Floats:
        """Step 2: the b_j, from each subject's d_j + g and its sum of least-squares residuals."""
        fit = self._fit

        def solve_by_group(right: Floats) -> Floats:
            pairs = zip(equations, fit.design.slices, strict=True)
            solved = [system.solve_intercepts(right[:, group]) for system, group in pairs]
            return np.concatenate(solved, axis=1)

        if not fit.design.n_slopes:
            return solve_by_group(sums)

        def left_side(intercepts: Floats) -> Floats:
            """(d_j + g) b_j, less what the β_t take up of the b over the subject's measurements."""
            taken_up = self._present @ transposed(self._fit_of(intercepts))
            return totals * intercepts - np.einsum("jp,cjp->cj", fit.basis, taken_up)[:, :, None]

        # The slopes couple the groups but little, so conjugate gradients need a few steps only.
        solution, missed = conjugate_gradients(
            lambda x: left_side(x[:, :, None])[:, :, 0],
            lambda x: solve_by_group(x[:, :, None])[:, :, 0],
            sums[:, :, 0],
            _SOLVER_TOLERANCE,
            _MOST_STEPS_PER_SUBJECT * fit.design.n,
        )
        if missed > _SOLVER_TOLERANCE:
            raise HDRMError(
                "The imputation model could not be fitted. Leave out the sparsest measurements."
            )
        intercepts = solution[:, :, None]
        # The exact solution has no part in Z. Only g holds that part down, so errors collect there.
        return intercepts - fit.basis @ (fit.basis.T @ intercepts)

    def to_influences(self, work: Floats, cluster_factors: Floats) -> Floats:
        """Replace the least-squares residuals by ψ. Returns what the intercepts take off β.

        `cluster_factors` is from `_cluster_factors`.
        """
        fit, design, present = self._fit, self._fit.design, self._present

        # Step 1.
        n_observed, sums = present.sum(axis=2, keepdims=True), work.sum(axis=2, keepdims=True)
        totals = n_observed + _ridge(work, n_observed, sums)

        # Step 2. β is the least-squares fit of the data less that of the intercepts.
        equations = [
            _GroupEquations(
                present[:, group, :length], self._counts[:, i, None, :length], totals[:, group]
            )
            for i, (group, length) in enumerate(zip(design.slices, self._lengths, strict=True))
        ]
        intercepts = self._intercepts(equations, totals, sums)
        of_intercepts = self._fit_of(intercepts)
        if design.n_slopes:
            for strip in _strips(work[0]):
                work[:, :, strip] += fit.basis @ of_intercepts[:, :, strip]
        else:
            for i, group in enumerate(design.slices):
                work[:, group] += of_intercepts[:, i, None]
        work -= intercepts
        work *= present

        # Steps 3 and 4. A subject without any value in a course has ψ = 0 there.
        n_in_course = design.by_group(np.sign(n_observed), axis=1)
        of_deviations = _sd_factors(design, self._counts) * design.sizes[:, None] * cluster_factors
        of_levels = _sd_factors(design, n_in_course) * design.sizes[:, None]
        for i, (group, length) in enumerate(zip(design.slices, self._lengths, strict=True)):
            rows = work[:, group, :length]
            equations[i].solve_means(rows)
            levels = rows.mean(axis=2, keepdims=True)
            rows -= levels
            rows *= of_deviations[:, i, None, :length]
            rows += levels * of_levels[:, i, None]
        return of_intercepts


def _sd_factors(design: DesignMatrix, counts: Floats) -> Floats:
    """k of step 4, for `counts` of subjects that are (..., groups, measurements)."""
    n = design.sizes[:, None]
    n_fitted = design.n_fitted[:, None]
    # A group of one has no residuals to scale.
    return np.sqrt(counts * (n - n_fitted) / (n * np.maximum(counts - n_fitted, NO_DOF)))


def _cluster_factors(design: DesignMatrix, observed: Mask, counts: Floats) -> Floats:
    """(groups, measurements): how much larger k of step 4 is if it counts clusters, or else 1."""
    if not isinstance(design, ClusterDesign):
        return np.ones(counts.shape)
    curves, n_seen = design.curves, design.count_clusters(observed)
    n_clusters = design.clusters_by_group[:, None]
    # Slopes inside clusters cost less than a cluster each, so at most half are counted as lost.
    lost = np.minimum(curves.n_fitted[:, None], n_seen / 2)
    squares = (1 - lost / n_clusters) / (1 - lost / n_seen)
    return np.maximum(ratio_or_zero(np.sqrt(squares), _sd_factors(curves, counts)), 1)


def _expected_squares(fit: ByMeasurement, factors: Floats) -> Floats:
    """Σ_t (M K_t M_t K_t M)_jj of step 5. K_t holds `factors`, by group, at the observed subjects.

    At the observed subjects M_t is I - Z(Z_t'Z_t)⁻¹Z'. So this is the diagonal of M(Σ_t K_t²)M,
    less what the fit at each measurement takes.
    """
    basis, design = fit.basis, fit.design
    k_squares = np.zeros(design.n)
    taken_by_fits = np.zeros(design.n)
    for strip in _strips(fit.present, basis.shape[1]):
        k = (fit.present[:, strip] * factors[design.groups, strip]).T
        k_squares += (k * k).sum(axis=0)
        # M K_t Z, as (measurements, subjects, coefficients).
        moved = k[:, :, None] * basis
        moved -= basis @ (basis.T @ moved)
        taken_by_fits += np.einsum("tjp,tjp->j", moved @ fit.inverse[strip], moved)
    # With the hat matrix H = I - M, (M diag(w) M)_jj = w_j (2M_jj - 1) + (H diag(w) H)_jj.
    through_hat = (basis @ ((basis.T * k_squares) @ basis) * basis).sum(axis=1)
    return k_squares * (1 - 2 * design.leverage) + through_hat - taken_by_fits


def binary_unit(values: Floats) -> float:
    """A power of two near the largest value: it keeps the squares finite, and changes no digit."""
    return math.ldexp(1.0, math.frexp(max(values.max(), -values.min()))[1] - 1)


def to_residuals(work: Floats, fit: ByMeasurement) -> tuple[Floats, Mask]:
    """Replace the values by their least-squares residuals, which are zero where missing.

    Returns the coefficients, and which measurements those fit exactly.
    """
    coefficients = fit.coefficients(work)
    raw_squares = np.einsum("jt,jt->t", work, work)
    fit.add(work, -coefficients)
    work *= fit.present
    squares = np.einsum("jt,jt->t", work, work)
    return coefficients, squares <= _ROUNDING**2 * fit.design.n * raw_squares


def impute(
    values: Floats,
    observed: Mask,
    fit: ByMeasurement,
    courses: Ints,
    lengths: tuple[int, ...],
    with_clusters: DesignMatrix,
) -> tuple[Floats, MissingValues]:
    """The pseudo-observations Zβ + ψ, as (subjects, measurements), and their `MissingValues`.

    `values` is zero where missing, and beyond each group's number of measurements in `lengths`.
    `courses` is (courses, measurements of a course), and has the position of each measurement.
    The factor η of step 5 depends on the hypothesis, and is left to `FittedModel.inflation`.
    `with_clusters` is the design of the tests.
    """
    design = fit.design
    unit = binary_unit(values)
    # To save memory, this one array becomes the residuals, then e, then ψ, and then the result.
    work = values / unit
    coefficients, is_exact = to_residuals(work, fit)
    work[:, is_exact] = 0

    # The padding of a shorter group gets a count that can be divided by.
    counts = np.where(fit.counts > 0, fit.counts, (fit.counts.sum(axis=1) / lengths)[:, None])
    # The diagonal of K_t, by group. Without intercepts, ψ is the residual times this.
    plain_factors = _sd_factors(design, counts) * design.sizes[:, None] / counts
    missing = MissingValues(values, observed, counts)

    cluster_factors = _cluster_factors(with_clusters, observed, counts)
    factors_in_all = plain_factors * cluster_factors

    if courses.shape[1] == 1:
        for group, factors in zip(design.slices, factors_in_all, strict=True):
            work[group] *= factors
    else:
        plain_squares = np.einsum("jt,jt->t", work, work)
        of_intercepts = np.empty_like(coefficients)
        n_at_once = max(_STRIP_FLOATS // (design.n * max(courses.shape[1], len(coefficients))), 1)
        for start in range(0, len(courses), n_at_once):
            batch = _Batch(fit, courses[start : start + n_at_once], counts, lengths)
            rows = batch.take(work)
            batch.put(of_intercepts, batch.to_influences(rows, batch.take(cluster_factors)))
            batch.put(work, rows)
        # The intercepts say nothing about a measurement that the model fits exactly, such as a
        # change of zero at baseline. They would only give it a variance that it does not have.
        work[:, is_exact] = 0
        of_intercepts[:, is_exact] = 0
        coefficients -= of_intercepts
        by_group = [np.einsum("jt,jt->t", work[group], work[group]) for group in design.slices]
        squares = ratio_or_zero(np.array(by_group), factors_in_all**2).sum(axis=0)
        missing = replace(missing, variance_ratios=ratio_or_zero(squares, plain_squares))

    if design.n_slopes:
        # Step 5. ψ becomes Mψ when its own fit is taken out of what is added to it below.
        coefficients -= fit.basis.T @ work
        covariance = design.mixing @ fit.inverse.sum(axis=0) @ design.mixing.T
        missing = replace(
            missing, covariance=covariance, expected=_expected_squares(fit, plain_factors)
        )

    # Step 6.
    fit.add(work, coefficients)
    work *= unit
    return work, missing


def filled(values: Floats, fit: ByMeasurement, fitted: Floats, courses: Ints) -> Floats:
    """`values`, with the `fitted` value plus the subject's intercept b_j in each gap.

    The other arguments are those of `impute`, whose coefficients give the fitted values.
    """
    unit = binary_unit(values)
    residuals = values / unit
    _, is_exact = to_residuals(residuals, fit)
    residuals[:, is_exact] = 0
    deviations = (values - fitted) / unit * fit.present

    def by_course(array: Floats) -> Floats:
        return array[:, courses].swapaxes(0, 1)

    n_observed = by_course(fit.present).sum(axis=2, keepdims=True)
    plain = by_course(residuals)
    totals = n_observed + _ridge(plain, n_observed, plain.sum(axis=2, keepdims=True))
    intercepts = np.empty(values.shape)
    of_courses = by_course(deviations).sum(axis=2, keepdims=True) / totals
    intercepts[:, courses] = of_courses.swapaxes(0, 1)
    intercepts[:, is_exact] = 0
    return np.where(fit.present > 0, values, fitted + intercepts * unit)
