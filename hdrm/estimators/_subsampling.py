"""The paper's subsampling estimators."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints, Mask, one_of, whole_number
from hdrm._products.geometry import falling
from hdrm._products.inner_products import InnerProducts, inside
from hdrm.estimators._base import TraceEstimate, TraceEstimator
from hdrm.estimators._exact import difference_trace, pooled_trace, require_one_large_group

_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_MOST_DRAWS = 10**11


def _arithmetic(node: ast.AST, n: float) -> float:
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        return _ARITHMETIC[type(node.op)](_arithmetic(node.left, n), _arithmetic(node.right, n))
    if isinstance(node, ast.Name) and node.id == "N":
        return n
    if isinstance(node, ast.Constant) and isinstance(node.value, (int, float)):
        return float(node.value)
    raise SyntaxError


def _read_expression(text: str, n: float) -> float:
    """The value of an expression in N, or NaN if it has none. The text is never executed."""
    try:
        return _arithmetic(ast.parse(text.replace("^", "**").strip(), mode="eval").body, n)
    except (SyntaxError, RecursionError):
        raise HDRMError(
            f"n_subsamples may hold only numbers, N, brackets and + - * / ^, as in '1000*N'; "
            f"got {text!r}."
        ) from None
    except (ArithmeticError, ValueError):
        return math.nan


@dataclass(frozen=True)
class SubsamplingEstimator(TraceEstimator):
    """The U-statistics of `DifferenceEstimator` or `PooledEstimator`, from random subsamples.

    Alias ``"subsampling"``. The exact estimators are faster and have no Monte Carlo error; this
    one is for comparison with the R package. `Diagnostics` reports the error.

    Parameters
    ----------
    n_subsamples : int, str or callable, default "1000*N"
        The number of draws B: a number, arithmetic in the number of subjects ``N`` (parsed,
        never evaluated), or a function of it.
    traces : {"third", "all"}
        Subsample the third trace alone, or all three.

    Notes
    -----
    The paper's B6*, and with ``cov_equal=True`` its C3*. C3* takes a·B draws, each from a group
    chosen with probability proportional to (n_i)_6, so that it converges to C3.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> from hdrm.estimators import SubsamplingEstimator
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> res = design.test(estimator=SubsamplingEstimator("100*N"), rng=1)
    >>> res.diagnostics.n_subsamples
    4800
    """

    n_subsamples: int | str | Callable[[int], float] = "1000*N"
    traces: str = "third"

    name = "subsampling"
    min_group_size = 6

    def __post_init__(self) -> None:
        one_of("traces", self.traces, ("third", "all"))
        if isinstance(self.n_subsamples, str):
            _read_expression(self.n_subsamples, 100.0)
        elif not callable(self.n_subsamples):
            whole_number("n_subsamples", self.n_subsamples, 2)

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        if cov_equal:
            require_one_large_group(self.name, sizes)
        else:
            super()._check_sizes(sizes, involved, labels, cov_equal)

    def _draws(self, n: int) -> int:
        spec = self.n_subsamples
        draws = _read_expression(spec, n) if isinstance(spec, str) else spec
        draws = draws(n) if callable(draws) else draws
        if not isinstance(draws, Real) or not 2 <= float(draws) <= _MOST_DRAWS:
            raise HDRMError(
                f"n_subsamples gives {draws!r} for N = {n}; it must be between 2 and 1e11."
            )
        return math.ceil(float(draws))

    def estimate(self, products: InnerProducts) -> TraceEstimate:
        draws = self._draws(int(products.sizes.sum()))
        exact = pooled_trace if products.cov_equal else difference_trace
        (t1, e1), (t2, e2), (t3, e3) = (
            _subsample(products, order, draws)
            if order == 3 or self.traces == "all"
            else (exact(products, order), 0.0)
            for order in (1, 2, 3)
        )
        return TraceEstimate((t1, t2, t3), (e1, e2, e3), draws)


def _subsample(products: InnerProducts, order: int, draws: int) -> tuple[float, float]:
    """One trace and its standard error."""
    from hdrm.estimators._kernels import sample_moments

    geometry, coupling, sizes = inside(products).geometry, inside(products).coupling, products.sizes
    weights: Floats
    if products.cov_equal:
        shares = falling(sizes, 2 * order)
        groups = np.flatnonzero(shares)
        cumulative = np.cumsum(shares[groups]) / shares.sum()
        weights, factor = np.ones((1, 1)), coupling.weight_traces[order - 1]
        draws *= len(sizes)
    else:
        groups, cumulative = np.flatnonzero(coupling.involved), np.empty(0)
        weights, factor = products.weights[np.ix_(groups, groups)], 1.0
    mean, square = sample_moments(
        *geometry.lookup(),
        geometry.starts[groups],
        sizes[groups],
        weights,
        cumulative,
        order,
        draws,
        products.rng,
    )
    return factor * mean, factor * math.sqrt(max(square - mean**2, 0) / (draws - 1))
