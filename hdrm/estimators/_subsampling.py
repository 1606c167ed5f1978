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

from hdrm._linalg.geometry import falling
from hdrm._linalg.inner_products import InnerProducts, inside
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask, one_of, whole_number
from hdrm._utils.threads import map_in_order
from hdrm.estimators._base import FEWEST_FOR_THIRD_TRACE, TraceEstimate, TraceEstimator
from hdrm.estimators._exact import difference_trace, pooled_trace, require_one_large_group

_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
# A standard error needs two draws.
_FEWEST_DRAWS = 2
_MOST_DRAWS = 10**11
# Each batch has a random stream and a partial sum of its own, and their number is fixed,
# so the thread count changes neither the draws nor the order of addition.
_BATCHES = 256
_BATCHES_PER_TASK = 32
# Up to this many draws, starting threads costs more than it saves.
_MOST_DRAWS_UNTHREADED = 5000


def _evaluate(node: ast.AST, n_subjects: float) -> float:
    """The value of a parsed expression. Anything but arithmetic in N is a SyntaxError."""
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        left = _evaluate(node.left, n_subjects)
        right = _evaluate(node.right, n_subjects)
        return _ARITHMETIC[type(node.op)](left, right)
    if isinstance(node, ast.Name) and node.id == "N":
        return n_subjects
    if isinstance(node, ast.Constant) and isinstance(node.value, (int, float)):
        return float(node.value)
    raise SyntaxError


def _read_expression(text: str, n_subjects: float) -> float:
    """The value of an expression in N, or NaN if it has none. The text is never executed."""
    try:
        tree = ast.parse(text.replace("^", "**").strip(), mode="eval")
        return _evaluate(tree.body, n_subjects)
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
    min_group_size = FEWEST_FOR_THIRD_TRACE

    def __post_init__(self) -> None:
        one_of("traces", self.traces, ("third", "all"))
        if isinstance(self.n_subsamples, str):
            # Only the syntax can be checked before there is data, and any N will do for that.
            _read_expression(self.n_subsamples, 100.0)
        elif not callable(self.n_subsamples):
            whole_number("n_subsamples", self.n_subsamples, _FEWEST_DRAWS)

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        if cov_equal:
            require_one_large_group(self.name, sizes)
        else:
            super()._check_sizes(sizes, involved, labels, cov_equal)

    def _n_draws(self, n_subjects: int) -> int:
        """B, for a design of this size."""
        if isinstance(self.n_subsamples, str):
            n_draws = _read_expression(self.n_subsamples, n_subjects)
        elif callable(self.n_subsamples):
            n_draws = self.n_subsamples(n_subjects)
        else:
            n_draws = self.n_subsamples
        if not isinstance(n_draws, Real) or not _FEWEST_DRAWS <= float(n_draws) <= _MOST_DRAWS:
            raise HDRMError(
                f"n_subsamples gives {n_draws!r} for N = {n_subjects}; it must be between 2 and "
                "1e11."
            )
        return math.ceil(float(n_draws))

    def estimate(self, products: InnerProducts) -> TraceEstimate:
        n_draws = self._n_draws(int(products.sizes.sum()))
        t1, error1 = self._trace(products, 1, n_draws)
        t2, error2 = self._trace(products, 2, n_draws)
        t3, error3 = self._trace(products, 3, n_draws)
        return TraceEstimate((t1, t2, t3), (error1, error2, error3), n_draws)

    def _trace(self, products: InnerProducts, order: int, n_draws: int) -> tuple[float, float]:
        """t_k and its standard error, which is zero unless it is subsampled."""
        if order < 3 and self.traces == "third":
            exact_trace = pooled_trace if products.cov_equal else difference_trace
            return exact_trace(products, order), 0.0
        if products.cov_equal:
            return _subsample(products, order, _pooled_scheme(products, order, n_draws))
        return _subsample(products, order, _separate_scheme(products, n_draws))


@dataclass(frozen=True, eq=False)
class _Scheme:
    """How subsamples are drawn. A subsample has *slots*, each with 2k subjects of one group.

    Attributes
    ----------
    groups : (groups drawn from,)
        Their positions in the design.
    weights : (slots, slots)
        w, or a single 1 where the groups are pooled.
    group_cdf : (groups drawn from,), or empty
        The cumulative probabilities by which a slot picks its group. Empty if each group has its
        own slot.
    factor
        The mean summand times this is t_k.
    """

    groups: Ints
    weights: Floats
    group_cdf: Floats
    factor: float
    n_draws: int


def _separate_scheme(products: InnerProducts, n_draws: int) -> _Scheme:
    """B subsamples, each with subjects from every group in the hypothesis."""
    groups = np.flatnonzero(inside(products).coupling.involved)
    weights = products.weights[np.ix_(groups, groups)]
    return _Scheme(groups, weights, group_cdf=np.empty(0), factor=1.0, n_draws=n_draws)


def _pooled_scheme(products: InnerProducts, order: int, n_draws: int) -> _Scheme:
    """a·B subsamples, each from one group that is chosen in proportion to (n_i)_2k."""
    n_tuples = falling(products.sizes, 2 * order)
    groups = np.flatnonzero(n_tuples)
    return _Scheme(
        groups,
        weights=np.ones((1, 1)),
        group_cdf=np.cumsum(n_tuples[groups]) / n_tuples.sum(),
        factor=inside(products).coupling.weight_traces[order - 1],
        n_draws=n_draws * len(products.sizes),
    )


def _subsample(products: InnerProducts, order: int, scheme: _Scheme) -> tuple[float, float]:
    """t_k and its standard error, from random subsamples."""
    from hdrm._utils.compiled import most_threads
    from hdrm.estimators._kernels import batch_sums

    geometry = inside(products).geometry
    lookup, is_gram = geometry.lookup()
    # Always pass a contiguous, read-only array: numba would compile anew for any other kind.
    lookup = np.ascontiguousarray(lookup).view()
    lookup.flags.writeable = False
    batch_edges = np.arange(_BATCHES + 1, dtype=np.int64) * scheme.n_draws // _BATCHES
    batch_sizes = np.diff(batch_edges)
    seeds = products.rng.integers(2**64, size=_BATCHES, dtype=np.uint64)
    starts = geometry.starts[scheme.groups]
    sizes = products.sizes[scheme.groups]

    def run_task(first_batch: int) -> Floats:
        task = slice(first_batch, first_batch + _BATCHES_PER_TASK)
        return batch_sums(
            lookup,
            is_gram,
            starts,
            sizes,
            scheme.weights,
            scheme.group_cdf,
            order,
            batch_sizes[task],
            seeds[task],
        )

    first_batches = range(0, _BATCHES, _BATCHES_PER_TASK)
    threaded = scheme.n_draws > _MOST_DRAWS_UNTHREADED
    sums = np.concatenate(list(map_in_order(run_task, first_batches, threaded, most_threads())))
    mean, mean_square = (sums.sum(axis=0) / scheme.n_draws).tolist()
    variance_of_mean = max(mean_square - mean**2, 0) / (scheme.n_draws - 1)
    return scheme.factor * mean, scheme.factor * math.sqrt(variance_of_mean)
