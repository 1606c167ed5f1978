"""Complete pseudo-observations for data with gaps.

Their mean is the random-intercept estimate, and their spread is that estimate's variance. The
steps and their symbols are in the methods page of the documentation. Subjects are in group order.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Mask
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.resolved import Sub, distinct_maps
from hdrm._products.model import LinearModel

_BLOCK = 2**17
_ROUNDING = 1e-14


def _strips(array: Any, depth: int = 1) -> Iterator[slice]:
    """Runs of columns small enough that a temporary copy of one does not matter."""
    step = max(_BLOCK // (len(array) * depth), 16)
    return (slice(start, start + step) for start in range(0, array.shape[1], step))


@dataclass(frozen=True, eq=False)
class Gaps:
    """The data as observed, zero in the gaps, and what the tests need to know about those.

    `counts` is n_it. With covariates, `covariance` is Σ_t (Z_t'Z_t)⁻¹, and `expected` is each
    subject's Σ_t (M K_t M_t K_t M)_jj.
    """

    values: Floats
    observed: Mask
    counts: Floats
    covariance: Floats | None = None
    expected: Floats | None = None

    def with_nan(self) -> Floats:
        return np.where(self.observed, self.values, np.nan)

    def inflation(self, model: LinearModel, rows: Floats) -> Any:
        """η² for a matrix of contrasts of the coefficients, or for each of a stack."""
        if self.covariance is None or self.expected is None:
            return np.ones(rows.shape[:-2])
        weights = model.group_weights((model.weights(rows) ** 2).sum(axis=-2))
        return ((rows @ self.covariance) * rows).sum(axis=(-2, -1)) / (weights @ self.expected)

    def mean_counts(self, *weigh: Callable[[Floats], Floats]) -> Floats:
        """n̄_i: each group's number of subjects, averaged over the measurements of some rows.

        `weigh` takes (..., measurements) to (..., rows), by summing with each row's weights. Give
        one for all groups, or one for each. The result is (rows, groups).
        """
        means = []
        for summed, counts in zip(weigh, np.split(self.counts, len(weigh)), strict=True):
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
    """h_i, the share of a group's degrees of freedom that the gaps leave; groups come last."""
    return np.maximum(1 - (model.sizes - mean_counts) / np.maximum(model.dof, 1e-9), 1e-9)


class ByMeasurement:
    """Least squares at each measurement, on the subjects observed there."""

    def __init__(self, model: LinearModel, observed: Mask) -> None:
        self.model, self.present = model, observed.astype(np.float64)
        slices = (
            slice(start, start + n) for start, n in zip(model.starts, model.sizes, strict=True)
        )
        self.groups = list(slices)
        self.counts = np.array([self.present[own].sum(axis=0) for own in self.groups])
        if model.n_slopes:
            p = model.n_groups + model.n_slopes
            require_memory(
                3 * (observed.shape[1] + model.n) * p * p,
                "Fitting the covariates at each measurement",
                "Use fewer groups or covariates, or missing='drop'.",
            )
            # The orthonormal basis of the complete design keeps these systems well conditioned.
            self.z = model.orthonormal()
            outer = (self.z[:, :, None] * self.z[:, None, :]).reshape(model.n, -1)
            self.normal = (self.present.T @ outer).reshape(-1, p, p)

    def undetermined(self) -> Mask:
        """The measurements at which the covariates cannot be told from each other or the groups."""
        if not self.model.n_slopes:
            return np.zeros(self.counts.shape[1], bool)
        return np.asarray(np.linalg.eigvalsh(self.normal)[:, 0] < 1e-8)

    @cached_property
    def inverse(self) -> Floats:
        return np.linalg.inv(self.normal)

    def coefficients(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Of `values`, which is zero in the gaps, with its rows times `weights`."""
        weights = np.ones(self.model.n) if weights is None else weights
        if self.model.n_slopes:
            return np.einsum("tpq,qt->pt", self.inverse, (self.z.T * weights) @ values)
        return np.array([weights[own] @ values[own] for own in self.groups]) / np.maximum(
            self.counts, 1
        )

    def add(self, values: Floats, coefficients: Floats) -> None:
        """Add fitted values in place, in the gaps too."""
        if self.model.n_slopes:
            for strip in _strips(values):
                values[:, strip] += self.z @ coefficients[:, strip]
        else:
            for own, row in zip(self.groups, coefficients, strict=True):
                values[own] += row


class Intercepts:
    """One group's equations: K for its subjects' intercepts, and A for its means.

    Each follows from the other by Woodbury's identity, so only the smaller is inverted.
    """

    def __init__(self, present: Floats, counts: Floats, ridge: float) -> None:
        self.present, self.counts, self.totals = present, counts, present.sum(axis=1) + ridge
        self.is_wide = present.shape[0] <= present.shape[1]
        if self.is_wide:
            system = np.diag(self.totals)
            for strip in _strips(present):
                scaled = present[:, strip] / np.sqrt(counts[strip])
                system -= scaled @ scaled.T
        else:
            system = np.diag(counts) - (present.T / self.totals) @ present
        self.inverse = np.linalg.inv(system)

    def solve_intercepts(self, sums: Floats) -> Floats:
        if self.is_wide:
            return self.inverse @ sums
        return (
            sums + self.present @ (self.inverse @ (sums / self.totals @ self.present))
        ) / self.totals

    def solve_means(self, rows: Floats) -> None:
        """Replace each row e by A⁻¹e."""
        if not self.is_wide:
            rows[:] = rows @ self.inverse
            return
        rows /= self.counts
        mixing = rows @ self.present.T @ self.inverse
        for strip in _strips(rows):
            rows[:, strip] += mixing @ self.present[:, strip] / self.counts[strip]


def _ridge(residuals: Floats, totals: Floats, sums: Floats) -> float:
    """g = (1 - ρ)/ρ, for the correlation ρ of two measurements of one subject."""
    squares, pairs = np.einsum("jt,jt->", residuals, residuals), totals @ (totals - 1)
    rho = (sums @ sums - squares) / pairs / (squares / totals.sum()) if pairs and squares else 0.0
    rho = min(max(float(rho), 1e-9), 0.999)
    return (1 - rho) / rho


def _intercepts(fit: ByMeasurement, systems: list[Intercepts], sums: Floats) -> Floats:
    def by_group(right: Floats) -> Floats:
        return np.concatenate(
            [s.solve_intercepts(right[own]) for s, own in zip(systems, fit.groups, strict=True)]
        )

    if not fit.model.n_slopes:
        return by_group(sums)
    totals = np.concatenate([system.totals for system in systems])

    def apply(b: Floats) -> Floats:
        return totals * b - (fit.z * (fit.present @ fit.coefficients(fit.present, b).T)).sum(axis=1)

    from scipy.sparse.linalg import LinearOperator, cg

    # The slopes couple the groups but little, so conjugate gradients need a few steps only.
    system, rough = (
        LinearOperator((len(sums),) * 2, f, dtype=np.float64) for f in (apply, by_group)
    )
    scale = max(float(np.linalg.norm(sums)), 1e-300)
    tolerance: dict[str, Any] = {
        "rtol" if "rtol" in inspect.signature(cg).parameters else "tol": 1e-13
    }
    b, failed = cg(system, sums / scale, M=rough, atol=0.0, **tolerance)
    if failed:
        raise HDRMError(
            "The model for the gaps could not be fitted. Leave out the sparsest measurements."
        )
    return scale * (b - fit.z @ (b @ fit.z))


def _expected_squares(fit: ByMeasurement, factors: Floats) -> Floats:
    """Σ_t (M K_t M_t K_t M)_jj, where K_t is `factors` at the observed subjects."""
    z, groups = fit.z, fit.model.groups
    squares, fitted = np.zeros(len(z)), np.zeros(len(z))
    for strip in _strips(fit.present, z.shape[1]):
        k = (fit.present[:, strip] * factors[groups, strip]).T
        moved = k[:, :, None] * z
        moved -= z @ (z.T @ moved)
        squares += (k * k).sum(axis=0)
        fitted += np.einsum("tjp,tjp->j", moved @ fit.inverse[strip], moved)
    return squares * (2 * fit.model.kept - 1) + (z @ ((z.T * squares) @ z) * z).sum(axis=1) - fitted


def complete(
    values: Floats, observed: Mask, fit: ByMeasurement, lengths: tuple[int, ...]
) -> tuple[Floats, Gaps]:
    """The pseudo-observations for `values`, which is zero in the gaps and beyond `lengths`."""
    model, present = fit.model, fit.present
    unit = math.ldexp(1.0, math.frexp(max(values.max(), -values.min()))[1] - 1)
    work = values / unit
    coefficients = fit.coefficients(work)
    raw_squares = np.einsum("jt,jt->t", work, work)
    fit.add(work, -coefficients)
    work *= present
    is_constant = np.einsum("jt,jt->t", work, work) <= _ROUNDING**2 * model.n * raw_squares
    sums = work.sum(axis=1)
    ridge = _ridge(work, present.sum(axis=1), sums)
    places = [(own, slice(d)) for own, d in zip(fit.groups, lengths, strict=True)]
    systems = [
        Intercepts(present[place], fit.counts[i, place[1]], ridge) for i, place in enumerate(places)
    ]
    b = _intercepts(fit, systems, sums)
    moved = fit.coefficients(present, b)
    fit.add(work, moved)
    work -= b[:, None]
    work *= present

    n, used = model.sizes[:, None], (model.sizes - model.dof)[:, None]
    counts = np.where(fit.counts > 0, fit.counts, (fit.counts.sum(axis=1) / lengths)[:, None])
    # A group of one has no residuals to scale.
    factors = np.sqrt(counts * (n - used) / (n * np.maximum(counts - used, 1e-9)))
    for i, (place, system) in enumerate(zip(places, systems, strict=True)):
        rows = work[place]
        system.solve_means(rows)
        levels = rows.mean(axis=1, keepdims=True)
        rows -= levels
        rows *= factors[i, place[1]] * n[i]
        rows += levels * n[i]

    # The intercepts say nothing about a measurement that the model fits exactly, such as a change
    # of zero at baseline. They would only give it a variance that it does not have.
    work[:, is_constant] = moved[:, is_constant] = 0

    gaps = Gaps(values, observed, counts)
    if model.n_slopes:
        coefficients -= fit.z.T @ work
        covariance = model.mixing @ fit.inverse.sum(axis=0) @ model.mixing.T
        gaps = Gaps(
            values, observed, counts, covariance, _expected_squares(fit, factors * n / counts)
        )
    fit.add(work, coefficients - moved)
    work *= unit
    return work, gaps
