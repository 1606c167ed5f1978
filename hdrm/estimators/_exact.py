"""Estimators in closed form."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._products.geometry import falling
from hdrm._products.inner_products import InnerProducts, inside
from hdrm.estimators._base import TraceEstimator, alternatives


def _diagonal_sum(products: InnerProducts, power: int, values: Floats) -> float:
    """Σ w_ii^power · values_i over the groups in the hypothesis; the others may be NaN."""
    involved = inside(products).coupling.involved
    return float(products.weights.diagonal()[involved] ** power @ values[involved])


def difference_trace(products: InnerProducts, order: int) -> float:
    trace = _diagonal_sum(products, order, products.group_traces(order))
    if order == 2:
        trace += float(inside(products).pair_traces.sum())
    if order == 3:
        chains = inside(products).geometry.chains(inside(products).coupling)
        trace += 3 * _diagonal_sum(products, 1, chains.unbiased) + chains.triangles
    return trace


def pooled_trace(products: InnerProducts, order: int) -> float:
    shares = falling(products.sizes, 2 * order)
    pooled = shares[shares > 0] @ products.group_traces(order)[shares > 0] / shares.sum()
    return float(pooled * inside(products).coupling.weight_traces[order - 1])


def require_one_large_group(label: str, sizes: Ints) -> None:
    if sizes.max() < 6:
        raise HDRMError(
            f"With cov_equal=True, the {label} estimator needs a group of at least 6 subjects, "
            f"but the largest has {sizes.max()}. {alternatives(sizes.min())}".strip()
        )


class NullEstimator(TraceEstimator):
    """One group, with traces that are unbiased under the null hypothesis. Alias ``"null"``.

    Notes
    -----
    The paper's A1, A2 and A3. With G the inner products of the uncentred subjects and G0 the
    same with a zero diagonal, t1 = tr(G)/N, t2 = Σ G0∘G0/(N)_2 and t3 = tr(G0³)/(N)_3.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> income = datasets.load_income()
    >>> design = RepeatedMeasuresDesign.from_formula("growth ~ year | state", income)
    >>> design.test().estimator
    'null'
    """

    name = "null"
    min_group_size = 3

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        if len(sizes) > 1:
            raise HDRMError(
                f"The null estimator is for one group, and the design has {len(sizes):,}. "
                "Use 'difference', or 'pooled' with cov_equal=True."
            )
        super()._check_sizes(sizes, involved, labels, cov_equal)

    def estimate(self, products: InnerProducts) -> tuple[float, float, float]:
        n, w = int(products.sizes[0]), float(products.weights[0, 0])
        first, second, third = inside(products).geometry.uncentred_sums(inside(products).means)
        return w * first / n, w**2 * second / (n * (n - 1)), w**3 * third / (n * (n - 1) * (n - 2))


class DifferenceEstimator(TraceEstimator):
    """Unequal covariances, from differences of subjects. Alias ``"difference"``.

    Unbiased whatever the means and the distribution are.

    Notes
    -----
    The paper's B2, B5 and B6. B6 has ∏ (n_i)_6 terms, and equals the closed form
    t3 = Σ w_ii³ u3_i + 3 Σ w_ii w_ir² tr(E_i S_r) + Σ w_ir w_rt w_ti tr(S_i S_r S_t), summed over
    distinct groups, where u3_i and E_i estimate tr((T_S Σ_i)³) and (T_S Σ_i)² without bias.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> design.test().estimator
    'difference'
    """

    name = "difference"
    cov_equal = False
    min_group_size = 6

    def estimate(self, products: InnerProducts) -> list[float]:
        return [difference_trace(products, order) for order in (1, 2, 3)]


class PooledEstimator(TraceEstimator):
    """Equal covariances, from differences of subjects in all groups. Alias ``"pooled"``.

    One group needs six subjects; a smaller group contributes to the traces it can.

    Notes
    -----
    The paper's C1, C2 and C3: t_k = C_k tr(w^k), where C_k averages the groups' unbiased
    estimates of tr((T_S Σ)^k) with weights (n_i)_2k.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> design.test(cov_equal=True).estimator
    'pooled'
    """

    name = "pooled"
    cov_equal = True
    min_group_size = 1

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        require_one_large_group(self.name, sizes)

    def estimate(self, products: InnerProducts) -> list[float]:
        return [pooled_trace(products, order) for order in (1, 2, 3)]


def _wishart_square(m: Any, square: Any, times_trace: Any) -> Any:
    """A linear function of Σ², from that function of S² and of S·tr(S)."""
    return m**2 / ((m - 1) * (m + 2)) * (square - times_trace / m)


def _wishart_cube(m: Any, first: Any, second: Any, third: Any) -> Any:
    correction = m**4 / ((m - 1) * (m - 2) * (m + 2) * (m + 4))
    return correction * (third - 3 * first * second / m + 2 * first**3 / m**2)


class WishartEstimator(TraceEstimator):
    """Groups of as few as four, assuming normal data. Alias ``"wishart"``.

    With ``cov_equal=True`` it uses the pooled covariance and needs only N - a ≥ 3.

    Notes
    -----
    As `DifferenceEstimator`, with each group's terms replaced by polynomials in its sample
    covariance S that are unbiased when m·S is Wishart with m = n - 1 degrees of freedom:
    m²(S² - S tr S/m)/((m - 1)(m + 2)) for the square, and
    m⁴(tr S³ - 3 tr S tr S²/m + 2 (tr S)³/m²)/((m - 1)(m - 2)(m + 2)(m + 4)) for the third trace.

    Examples
    --------
    >>> import numpy as np
    >>> from hdrm import RepeatedMeasuresDesign
    >>> mice = np.random.default_rng(1).normal(size=(9, 200))
    >>> design = RepeatedMeasuresDesign(mice, ["control"] * 4 + ["treated"] * 5)
    >>> design.test("identical", estimator="wishart").pvalue > 0.05
    True
    """

    name = "wishart"
    min_group_size = 4

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        if not cov_equal:
            super()._check_sizes(sizes, involved, labels, cov_equal)
        elif sizes.sum() - len(sizes) < 3:
            raise HDRMError(
                "With cov_equal=True, the wishart estimator needs at least 3 more subjects than "
                f"groups, but the design has {sizes.sum()} in {len(sizes)}."
            )

    def estimate(self, products: InnerProducts) -> list[float]:
        return self._pooled(products) if products.cov_equal else self._separate(products)

    def _pooled(self, products: InnerProducts) -> list[float]:
        geometry = inside(products).geometry
        m = float(products.sizes.sum() - len(products.sizes))
        first = geometry.norms.sum() / m
        squares, cubes = geometry.pooled_powers()
        second, third = squares / m**2, cubes / m**3
        traces = [
            first,
            _wishart_square(m, second, first**2),
            _wishart_cube(m, first, second, third),
        ]
        return list(traces * inside(products).coupling.weight_traces)

    def _separate(self, products: InnerProducts) -> list[float]:
        geometry, coupling = inside(products).geometry, inside(products).coupling
        m = np.where(coupling.involved, products.sizes - 1.0, np.nan)
        first, (second, third) = products.group_traces(1), geometry.sample_powers()
        pairs, chains = inside(products).pair_traces, geometry.chains(coupling)
        return [
            _diagonal_sum(products, 1, first),
            _diagonal_sum(products, 2, _wishart_square(m, second, first**2)) + float(pairs.sum()),
            _diagonal_sum(products, 3, _wishart_cube(m, first, second, third))
            + 3 * _diagonal_sum(products, 1, _wishart_square(m, chains.plugin, first * pairs))
            + chains.triangles,
        ]
