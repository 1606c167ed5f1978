"""Estimators in closed form.

The symbols are those of "Closed forms" in the methods page. An *order* is the k of t_k.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._linalg.geometry import falling
from hdrm._linalg.inner_products import InnerProducts, inside
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask
from hdrm.estimators._base import (
    FEWEST_FOR_THIRD_TRACE,
    FEWEST_FOR_WISHART,
    TraceEstimator,
    alternatives,
)


def _diagonal_sum(products: InnerProducts, power: int, values: Floats) -> float:
    """Σ w_ii^power · values_i over the groups in the hypothesis; the others may be NaN."""
    involved = inside(products).coupling.involved
    return float(products.weights.diagonal()[involved] ** power @ values[involved])


def difference_trace(products: InnerProducts, order: int) -> float:
    """t_k of `difference`: Σ w_ii^k u_ki, plus the chains that visit several groups."""
    tested = inside(products)
    trace = _diagonal_sum(products, order, products.group_traces(order))
    if order == 2:
        trace += float(tested.pair_traces.sum())
    if order == 3:
        chains = tested.geometry.chains(tested.coupling)
        # A chain that visits one group twice has three rotations.
        trace += 3 * _diagonal_sum(products, 1, chains.unbiased) + chains.triangles
    return trace


def pooled_trace(products: InnerProducts, order: int) -> float:
    """t_k of `pooled`: C_k tr(w^k), where C_k averages the u_ki with weights (n_i)_2k."""
    n_tuples = falling(products.sizes, 2 * order)
    # A group without a tuple has NaN for u_k, which a weight of zero would not remove.
    has_tuples = n_tuples > 0
    pooled = n_tuples[has_tuples] @ products.group_traces(order)[has_tuples] / n_tuples.sum()
    return float(pooled * inside(products).coupling.weight_traces[order - 1])


def require_one_large_group(name: str, sizes: Ints) -> None:
    """Pooling needs just one group that can estimate the third trace."""
    if sizes.max() < FEWEST_FOR_THIRD_TRACE:
        raise HDRMError(
            f"With cov_equal=True, the {name} estimator needs a group of at least "
            f"{FEWEST_FOR_THIRD_TRACE} subjects, but the largest has {sizes.max()}. "
            f"{alternatives(sizes.min())}".strip()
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
        tested = inside(products)
        n = int(products.sizes[0])
        weight = float(products.weights[0, 0])
        trace, squares, triangles = tested.geometry.uncentred_sums(tested.means)
        t1 = weight * trace / n
        t2 = weight**2 * squares / (n * (n - 1))
        t3 = weight**3 * triangles / (n * (n - 1) * (n - 2))
        return t1, t2, t3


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
    min_group_size = FEWEST_FOR_THIRD_TRACE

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


def _wishart_square(dof: Any, of_square: Any, of_s_times_trace: Any) -> Any:
    """A linear function of Σ², from that function of S² and of S·tr(S). `dof` is m."""
    correction = dof**2 / ((dof - 1) * (dof + 2))
    return correction * (of_square - of_s_times_trace / dof)


def _wishart_cube(dof: Any, first: Any, second: Any, third: Any) -> Any:
    """tr(Σ³), from tr(S), tr(S²) and tr(S³). `dof` is m."""
    correction = dof**4 / ((dof - 1) * (dof - 2) * (dof + 2) * (dof + 4))
    return correction * (third - 3 * first * second / dof + 2 * first**3 / dof**2)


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
    min_group_size = FEWEST_FOR_WISHART

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        if not cov_equal:
            super()._check_sizes(sizes, involved, labels, cov_equal)
        elif sizes.sum() - len(sizes) < 3:
            # The estimate of the third trace divides by m - 2.
            raise HDRMError(
                "With cov_equal=True, the wishart estimator needs at least 3 more subjects than "
                f"groups, but the design has {sizes.sum()} in {len(sizes)}."
            )

    def estimate(self, products: InnerProducts) -> list[float]:
        return self._pooled(products) if products.cov_equal else self._separate(products)

    def _pooled(self, products: InnerProducts) -> list[float]:
        """t_k = tr(Σ^k) tr(w^k), with the first factor from the pooled S and m = N - a."""
        tested = inside(products)
        dof = float(products.sizes.sum() - len(products.sizes))
        gram_second, gram_third = tested.geometry.pooled_powers()
        first = tested.geometry.norms.sum() / dof
        second = gram_second / dof**2
        third = gram_third / dof**3
        unbiased = [
            first,
            _wishart_square(dof, second, first**2),
            _wishart_cube(dof, first, second, third),
        ]
        return list(unbiased * tested.coupling.weight_traces)

    def _separate(self, products: InnerProducts) -> list[float]:
        """The sums of `difference_trace`, with Wishart estimates for u_2, u_3 and E_i."""
        tested = inside(products)
        # A group outside the hypothesis may be so small that its m would divide by zero.
        dof = np.where(tested.coupling.involved, products.sizes - 1.0, np.nan)
        first = products.group_traces(1)
        second, third = tested.geometry.sample_powers()
        pairs = tested.pair_traces
        chains = tested.geometry.chains(tested.coupling)

        u2 = _wishart_square(dof, second, first**2)
        u3 = _wishart_cube(dof, first, second, third)
        # Σ_r w_ir² tr(E_i S_r), which is linear in E_i.
        visited_twice = _wishart_square(dof, chains.plugin, first * pairs)

        t1 = _diagonal_sum(products, 1, first)
        t2 = _diagonal_sum(products, 2, u2) + float(pairs.sum())
        t3 = _diagonal_sum(products, 3, u3) + 3 * _diagonal_sum(products, 1, visited_twice)
        return [t1, t2, t3 + chains.triangles]
