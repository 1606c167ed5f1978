"""The shapes κ and κ3 from k x k moments, for more subjects than N x N products allow.

This is "Above 2,000 subjects" in the methods page. Of the corrections for having fitted the null
model it keeps the largest: that for the negative correlation of the residuals in a small group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.null_residuals import second_fit
from hdrm._inference.shapes import Shapes
from hdrm._linalg.effect import Coupling, Effect
from hdrm._linalg.scatter import ScatterGeometry, chain_sums
from hdrm._utils.arrays import capped_ratio, sum_of_products
from hdrm._utils.options import Floats

# A group without variance would get an infinite weight, and one fitted exactly an infinite scale.
_SMALLEST_VARIANCE, _LEAST_KEPT = 1e-8, 1e-9


@dataclass(frozen=True, eq=False)
class _NullFit:
    """The groups' means, fitted under the null hypothesis by weighted least squares.

    `shifts` is (groups, k): each mean less its fit. `leverage` has the diagonal of I - M0 for a
    subject of each group, which is also its entry for two subjects of that group.
    """

    shifts: Floats
    leverage: Floats

    @property
    def kept(self) -> Floats:
        return np.maximum(1 - self.leverage, _LEAST_KEPT)


def _bounded_below(variances: Floats) -> Floats:
    return np.maximum(variances, _SMALLEST_VARIANCE * variances.max())


def _weighted_fit(effect: Effect, tested: Floats, variances: Floats) -> _NullFit:
    """`tested` is (contrasts, k), in the basis of `Effect.directions`."""
    design = effect.design
    if effect.slopes is not None:
        # A hypothesis about slopes leaves the means free.
        return _NullFit(np.zeros((design.n_groups, tested.shape[1])), 1 / design.sizes)
    variances = _bounded_below(variances)
    of_means = variances / design.sizes
    basis = effect.directions.columns[: design.n_groups]
    # Each mean is moved towards the hypothesis in proportion to its variance.
    weighted = basis * of_means[:, None]
    gain = np.linalg.solve(basis.T @ weighted, weighted.T).T
    of_fit = of_means - (gain * weighted).sum(axis=1)
    return _NullFit(gain @ tested, of_fit / variances)


def _null_fit(
    geometry: ScatterGeometry, effect: Effect, tested: Floats, cov_equal: bool
) -> _NullFit:
    """The fit with the weights of steps 1 and 2 of "Null residuals"."""
    design = effect.design
    if cov_equal:
        return _weighted_fit(effect, tested, np.ones(design.n_groups))
    variances = design.variances(design.by_group(geometry.norms))
    first = _weighted_fit(effect, tested, variances)
    about_fit = (variances * (1 - 1 / design.sizes) + (first.shifts**2).sum(axis=1)) / first.kept
    along_effect = geometry.variances_along(tested * effect.direction_weights[:, None])
    start = along_effect if along_effect.any() else variances
    weights = second_fit(start, about_fit / _bounded_below(variances), design.sizes)
    return _weighted_fit(effect, tested, weights)


@dataclass(frozen=True, eq=False)
class _Moments:
    """Each group's Σ xx' and Σ ‖x‖² xx', as (groups, k, k), and its Σ ‖x‖⁶."""

    first: Floats
    second: Floats
    third: Floats

    def divided_by(self, divisor: Floats) -> _Moments:
        """As if each group's ‖x‖² were divided by its `divisor`."""
        stacked = divisor[:, None, None]
        return _Moments(self.first / stacked, self.second / stacked**2, self.third / divisor**3)

    def pooled(self) -> _Moments:
        return _Moments(
            *(m.sum(axis=0, keepdims=True) for m in (self.first, self.second, self.third))
        )

    def univariate(self) -> _Moments:
        """The moments of the lengths ‖x‖, for which k is 1."""
        first, second = (np.einsum("itt->i", m)[:, None, None] for m in (self.first, self.second))
        return _Moments(first, second, self.third)

    def squared_products(self) -> Floats:
        """Σ (x_j'x_l)² over distinct subjects, for each pair of groups."""
        flat = self.first.reshape(len(self.first), -1)
        return flat @ flat.T - np.diag(np.einsum("itt->i", self.second))

    def cube(self, coupling: Coupling) -> float:
        """tr (c∘G)³ over distinct subjects: all triples, less those with a repeat."""
        n = coupling.sizes
        means = self.divided_by(n.astype(np.float64))
        own_weight = coupling.weights.diagonal() * n / np.maximum(n - 1, 1)
        others, plugin, cubes, triangles = chain_sums(coupling, means.first)
        all_triples = own_weight**3 @ cubes + 3 * own_weight @ plugin + triangles
        one_twice = own_weight**3 @ sum_of_products(means.second, means.first)
        one_twice += own_weight @ sum_of_products(means.second, others)
        return float(all_triples - 3 * one_twice + 2 * own_weight**3 @ means.third)


def _correlation_correction(moments: _Moments, fit: _NullFit, sizes: Floats) -> Floats:
    """What each group's Σ (x_j'x_l)² gains if every x_j'x_l is raised by its expected shortfall."""
    lengths = np.einsum("itt->i", moments.first)
    shortfall = fit.leverage * lengths / sizes / fit.kept
    products = sizes**2 * (fit.shifts**2).sum(axis=1) - lengths
    return 2 * shortfall * products + sizes * (sizes - 1) * shortfall**2


def from_moments(
    geometry: ScatterGeometry, effect: Effect, tested: Floats, cov_equal: bool
) -> Shapes:
    """The shapes of one test. `tested` is (contrasts, k), in the basis of `Effect.directions`."""
    design, coupling = effect.design, effect.coupling
    fit = _null_fit(geometry, effect, tested, cov_equal)
    moments = _Moments(*geometry.shifted_moments(fit.shifts))
    observed = moments.squared_products() + np.diag(
        _correlation_correction(moments, fit, design.sizes * 1.0)
    )
    univariate = moments.univariate().squared_products()

    # Restore the variance that the fit took away. In κ of a pair of groups that cancels.
    moments = moments.divided_by(fit.kept)
    if cov_equal:
        kept_by_pair = np.outer(fit.kept, fit.kept)
        observed = (observed / kept_by_pair).sum(keepdims=True)
        univariate = (univariate / kept_by_pair).sum(keepdims=True)
        moments, coupling = moments.pooled(), Coupling.of_one_group(design.n)
    kappa = capped_ratio(np.maximum(observed, 0), univariate)
    cubes = np.array([[moments.cube(coupling)], [moments.univariate().cube(coupling)]])
    return Shapes(kappa[None], capped_ratio(cubes[0], cubes[1]))
