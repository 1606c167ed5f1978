"""Complete pseudo-observations for data with gaps.

Their mean is the random-intercept estimate, and their spread is that estimate's variance. The
symbols and the numbered steps are those of "Gaps" in the methods page. Subjects are in group order.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.memory import require_memory
from hdrm._ground.options import Floats, Mask
from hdrm._hypothesis.resolved import Sub, distinct_maps
from hdrm._products.model import NO_DOF, LinearModel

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


def _strips(array: Any, depth: int = 1) -> Iterator[slice]:
    """Runs of columns small enough that `depth` temporary copies of one do not matter."""
    step = max(_STRIP_FLOATS // (len(array) * depth), _NARROWEST_STRIP)
    return (slice(start, start + step) for start in range(0, array.shape[1], step))


@dataclass(frozen=True, eq=False)
class Gaps:
    """The data as observed, and what the tests need to know about its gaps.

    Attributes
    ----------
    values : (subjects, measurements)
        Zero in the gaps.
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
    """

    values: Floats
    observed: Mask
    counts: Floats
    covariance: Floats | None = None
    expected: Floats | None = None
    is_damped: Mask | None = None

    def with_nan(self) -> Floats:
        return np.where(self.observed, self.values, np.nan)

    def rescaled(self, factors: Floats) -> Gaps:
        """With each measurement's values multiplied by its factor."""
        return replace(self, values=self.values * factors)

    def inflation(self, model: LinearModel, rows: Floats) -> Any:
        """η² of step 5 for T_W = rows'rows, where `rows` is (..., contrasts, coefficients)."""
        if self.covariance is None or self.expected is None:
            return np.ones(rows.shape[:-2])
        # Both sides of the ratio are without their factor N.
        b_diagonal = (model.weights(rows) ** 2).sum(axis=-2)
        estimated = model.group_weights(b_diagonal) @ self.expected
        actual = ((rows @ self.covariance) * rows).sum(axis=(-2, -1))
        return actual / estimated

    def mean_counts(self, *weigh: Callable[[Floats], Floats]) -> Floats:
        """n̄_i: each group's number of subjects, averaged over the measurements of some rows.

        `weigh` takes (..., measurements) to (..., rows), by summing with each row's weights. Give
        one for all groups, or one for each. The result is (rows, groups).
        """
        means = []
        for summed, counts in zip(weigh, np.split(self.counts, len(weigh)), strict=True):
            # A last row of ones gives the sums of the weights themselves.
            sums = summed(np.vstack([counts, np.ones(counts.shape[1])]))
            totals, weights = sums[:-1], sums[-1]
            # A row without weight in a group has no variance there, so any count will do.
            largest = counts.max(axis=1, keepdims=True).repeat(len(weights), axis=1)
            means.append(np.divide(totals, weights, out=largest, where=weights > 0))
        return np.concatenate(means).T

    def mean_counts_of_rows(self, sub: Sub) -> Floats:
        """`mean_counts` for each row of `sub` alone."""
        return self.mean_counts(*(operator.apply_squared for operator in distinct_maps(sub)))

    def mean_counts_of_test(self, sub: Sub) -> Floats:
        """`mean_counts` for all of `sub` as one row, whose weights are the diagonal of T_S."""
        diagonals = [operator.leverage()[:, None] for operator in distinct_maps(sub)]
        return self.mean_counts(*(partial(np.dot, b=diagonal) for diagonal in diagonals))


def dof_shares(model: LinearModel, mean_counts: Floats) -> Floats:
    """h_i = (n̄_i - p_i)/ν_i, the share of degrees of freedom that gaps leave, as (..., groups)."""
    lost = model.sizes - mean_counts
    return np.maximum(1 - lost / np.maximum(model.dof, NO_DOF), NO_DOF)


class ByMeasurement:
    """Least squares at each measurement, on the subjects observed there.

    Coefficients are (coefficients, measurements). Without covariates they are the group means,
    and with them they refer to `basis`.

    Attributes
    ----------
    present : (subjects, measurements)
        O, as numbers.
    groups
        Each group's slice of the subjects.
    counts : (groups, measurements)
        n_it.
    basis : (subjects, coefficients), only with covariates
        An orthonormal basis of the complete Z, which keeps the equations well conditioned.
    normal : (measurements, coefficients, coefficients), only with covariates
        Z_t'Z_t in that basis.
    """

    def __init__(self, model: LinearModel, observed: Mask) -> None:
        self.model = model
        self.present = observed.astype(np.float64)
        self.groups = [
            slice(start, start + n) for start, n in zip(model.starts, model.sizes, strict=True)
        ]
        self.counts = np.array([self.present[group].sum(axis=0) for group in self.groups])
        if model.n_slopes:
            n_coefficients = model.n_groups + model.n_slopes
            require_memory(
                3 * (observed.shape[1] + model.n) * n_coefficients**2,
                "Fitting the covariates at each measurement",
                "Use fewer groups or covariates, or missing='drop'.",
            )
            self.basis = model.orthonormal()
            outer = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(model.n, -1)
            self.normal = (self.present.T @ outer).reshape(-1, n_coefficients, n_coefficients)

    def undetermined(self) -> Mask:
        """The measurements at which the covariates cannot be told from each other or the groups."""
        if not self.model.n_slopes:
            return np.zeros(self.counts.shape[1], bool)
        return np.asarray(np.linalg.eigvalsh(self.normal)[:, 0] < _LEAST_EIGENVALUE)

    @cached_property
    def inverse(self) -> Floats:
        """The inverses of `normal`."""
        return np.linalg.inv(self.normal)

    def orthonormal_inverses(self) -> Floats:
        """`inverse`, also without covariates: in the basis of `LinearModel.orthonormal`."""
        if self.model.n_slopes:
            return self.inverse
        return (self.model.sizes / self.counts.T)[:, :, None] * np.eye(self.model.n_groups)

    def coefficients(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Of `values`, which is zero in the gaps, with its rows times `weights`."""
        weights = np.ones(self.model.n) if weights is None else weights
        if self.model.n_slopes:
            return np.einsum("tpq,qt->pt", self.inverse, (self.basis.T * weights) @ values)
        sums = np.array([weights[group] @ values[group] for group in self.groups])
        return sums / np.maximum(self.counts, 1)

    def add(self, values: Floats, coefficients: Floats) -> None:
        """Add fitted values in place, in the gaps too."""
        if self.model.n_slopes:
            for strip in _strips(values):
                values[:, strip] += self.basis @ coefficients[:, strip]
        else:
            for group, means in zip(self.groups, coefficients, strict=True):
                values[group] += means


class _GroupEquations:
    """The normal equations of step 2 for one group, without covariates.

    With D = diag(d_j + g) and C = diag(n_it), eliminating the means leaves D - OC⁻¹O' for the
    intercepts, and eliminating the intercepts leaves A_i = C - O'D⁻¹O for the means. Either
    inverse follows from the other by Woodbury's identity, so only the smaller is computed.
    """

    def __init__(self, present: Floats, counts: Floats, ridge: float) -> None:
        self._present, self._counts = present, counts
        self.totals = present.sum(axis=1) + ridge  # D's diagonal
        self._is_wide = present.shape[0] <= present.shape[1]
        if self._is_wide:
            system = np.diag(self.totals)
            for strip in _strips(present):
                scaled = present[:, strip] / np.sqrt(counts[strip])
                system -= scaled @ scaled.T
        else:
            system = np.diag(counts) - (present.T / self.totals) @ present
        self._inverse = np.linalg.inv(system)

    def solve_intercepts(self, sums: Floats) -> Floats:
        """(D - OC⁻¹O')⁻¹ times a value for each subject."""
        if self._is_wide:
            return self._inverse @ sums
        # That inverse is D⁻¹ + D⁻¹O A⁻¹ O'D⁻¹.
        means = self._inverse @ (sums / self.totals @ self._present)
        return (sums + self._present @ means) / self.totals

    def solve_means(self, rows: Floats) -> None:
        """Replace each row e of (subjects, measurements) by A⁻¹e."""
        if not self._is_wide:
            rows[:] = rows @ self._inverse
            return
        # A⁻¹ is C⁻¹ + C⁻¹O' (D - OC⁻¹O')⁻¹ OC⁻¹.
        rows /= self._counts
        intercepts = rows @ self._present.T @ self._inverse
        for strip in _strips(rows):
            rows[:, strip] += intercepts @ self._present[:, strip] / self._counts[strip]


def _ridge(residuals: Floats, n_observed: Floats, sums: Floats) -> float:
    """Step 1: g, from the residuals and each subject's number and sum of them."""
    squares = np.einsum("jt,jt->", residuals, residuals)
    n_pairs = n_observed @ (n_observed - 1)
    rho = 0.0
    if n_pairs and squares:
        covariance = (sums @ sums - squares) / n_pairs
        variance = squares / n_observed.sum()
        rho = float(covariance / variance)
    rho = min(max(rho, _LEAST_CORRELATION), _MOST_CORRELATION)
    return (1 - rho) / rho


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], right: Floats
) -> Floats:
    """The x with ``apply(x) == right``, where `right` has unit length."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape = (len(right), len(right))
    system = LinearOperator(shape, apply, dtype=np.float64)
    preconditioner = LinearOperator(shape, precondition, dtype=np.float64)
    # Older versions of SciPy call it `tol`.
    name = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"
    tolerance: dict[str, Any] = {name: _SOLVER_TOLERANCE}
    solution, failed = cg(system, right, M=preconditioner, atol=0.0, **tolerance)
    if failed:
        raise HDRMError(
            "The model for the gaps could not be fitted. Leave out the sparsest measurements."
        )
    return solution


def _intercepts(fit: ByMeasurement, equations: list[_GroupEquations], sums: Floats) -> Floats:
    """Step 2: the b_j, from each subject's sum of least-squares residuals."""

    def solve_by_group(right: Floats) -> Floats:
        pairs = zip(equations, fit.groups, strict=True)
        return np.concatenate([system.solve_intercepts(right[group]) for system, group in pairs])

    if not fit.model.n_slopes:
        return solve_by_group(sums)
    totals = np.concatenate([system.totals for system in equations])

    def left_side(intercepts: Floats) -> Floats:
        """(d_j + g) b_j, less what the β_t take up of the b over the subject's measurements."""
        taken_up = fit.coefficients(fit.present, intercepts)
        return totals * intercepts - (fit.basis * (fit.present @ taken_up.T)).sum(axis=1)

    # The slopes couple the groups but little, so conjugate gradients need a few steps only.
    scale = max(float(np.linalg.norm(sums)), 1e-300)
    intercepts = _conjugate_gradients(left_side, solve_by_group, sums / scale)
    # The exact solution has no part in Z. Only g holds that part down, so errors collect there.
    return scale * (intercepts - fit.basis @ (intercepts @ fit.basis))


def _spread_factors(model: LinearModel, counts: Floats) -> Floats:
    """k_it of step 4, as (groups, measurements)."""
    n = model.sizes[:, None]
    n_fitted = model.n_fitted[:, None]
    # A group of one has no residuals to scale.
    return np.sqrt(counts * (n - n_fitted) / (n * np.maximum(counts - n_fitted, NO_DOF)))


def _to_influences(rows: Floats, equations: _GroupEquations, factors: Floats) -> None:
    """Steps 3 and 4, in place: from one group's residuals e_j to its ψ_j, given its k_it."""
    n = len(rows)
    equations.solve_means(rows)
    levels = rows.mean(axis=1, keepdims=True)
    rows -= levels
    rows *= factors * n
    rows += levels * n


def _expected_squares(fit: ByMeasurement, factors: Floats) -> Floats:
    """Σ_t (M K_t M_t K_t M)_jj of step 5. K_t holds `factors`, by group, at the observed subjects.

    At the observed subjects M_t is I - Z(Z_t'Z_t)⁻¹Z'. So this is the diagonal of M(Σ_t K_t²)M,
    less what the fit at each measurement takes.
    """
    basis, model = fit.basis, fit.model
    k_squares = np.zeros(model.n)
    taken_by_fits = np.zeros(model.n)
    for strip in _strips(fit.present, basis.shape[1]):
        k = (fit.present[:, strip] * factors[model.groups, strip]).T
        k_squares += (k * k).sum(axis=0)
        # M K_t Z, as (measurements, subjects, coefficients).
        moved = k[:, :, None] * basis
        moved -= basis @ (basis.T @ moved)
        taken_by_fits += np.einsum("tjp,tjp->j", moved @ fit.inverse[strip], moved)
    # With the hat matrix H = I - M, (M diag(w) M)_jj = w_j (2M_jj - 1) + (H diag(w) H)_jj.
    through_hat = (basis @ ((basis.T * k_squares) @ basis) * basis).sum(axis=1)
    return k_squares * (2 * model.residual_shares - 1) + through_hat - taken_by_fits


def binary_unit(values: Floats) -> float:
    """A power of two near the largest value: it keeps the squares finite, and changes no digit."""
    return math.ldexp(1.0, math.frexp(max(values.max(), -values.min()))[1] - 1)


def to_residuals(work: Floats, fit: ByMeasurement) -> tuple[Floats, Mask]:
    """Replace the values by their least-squares residuals, which are zero in the gaps.

    Returns the coefficients, and which measurements those fit exactly.
    """
    coefficients = fit.coefficients(work)
    raw_squares = np.einsum("jt,jt->t", work, work)
    fit.add(work, -coefficients)
    work *= fit.present
    squares = np.einsum("jt,jt->t", work, work)
    return coefficients, squares <= _ROUNDING**2 * fit.model.n * raw_squares


def complete(
    values: Floats, observed: Mask, fit: ByMeasurement, lengths: tuple[int, ...]
) -> tuple[Floats, Gaps]:
    """The pseudo-observations Zβ + ψ, as (subjects, measurements), and their `Gaps`.

    `values` is zero in the gaps, and beyond each group's number of measurements in `lengths`.
    The factor η of step 5 depends on the hypothesis, and is left to `Gaps.inflation`.
    """
    model, present = fit.model, fit.present
    unit = binary_unit(values)
    # To save memory, this one array becomes the residuals, then e, then ψ, and then the result.
    work = values / unit

    # Step 1.
    coefficients, is_exact = to_residuals(work, fit)
    sums = work.sum(axis=1)
    ridge = _ridge(work, present.sum(axis=1), sums)

    # Step 2. β is the least-squares fit of the data less that of the intercepts.
    equations = [
        _GroupEquations(present[group, :length], counts[:length], ridge)
        for group, counts, length in zip(fit.groups, fit.counts, lengths, strict=True)
    ]
    intercepts = _intercepts(fit, equations, sums)
    of_intercepts = fit.coefficients(present, intercepts)
    fit.add(work, of_intercepts)
    work -= intercepts[:, None]
    work *= present

    # Steps 3 and 4. The padding of a shorter group gets a count that can be divided by.
    counts = np.where(fit.counts > 0, fit.counts, (fit.counts.sum(axis=1) / lengths)[:, None])
    factors = _spread_factors(model, counts)
    for i, (group, length) in enumerate(zip(fit.groups, lengths, strict=True)):
        _to_influences(work[group, :length], equations[i], factors[i, :length])

    # The intercepts say nothing about a measurement that the model fits exactly, such as a change
    # of zero at baseline. They would only give it a variance that it does not have.
    work[:, is_exact] = 0
    of_intercepts[:, is_exact] = 0

    if model.n_slopes:
        # Step 5. ψ becomes Mψ when its own fit is taken out of what is added to it below.
        coefficients -= fit.basis.T @ work
        covariance = model.mixing @ fit.inverse.sum(axis=0) @ model.mixing.T
        expected = _expected_squares(fit, factors * model.sizes[:, None] / counts)
        gaps = Gaps(values, observed, counts, covariance, expected)
    else:
        gaps = Gaps(values, observed, counts)

    # Step 6.
    fit.add(work, coefficients - of_intercepts)
    work *= unit
    return work, gaps
