"""Effect sizes, and figures in the units of the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._products.inner_products import InnerProducts, inside
from hdrm.estimators._base import TraceEstimate, TraceEstimator
from hdrm.estimators._exact import DifferenceEstimator, NullEstimator, difference_trace


def varies(traces: tuple[float, ...]) -> bool:
    return traces[1] > 1e-14 * traces[0] ** 2


def traces_under_alternative(
    estimator: TraceEstimator, estimate: TraceEstimate, products: InnerProducts
) -> tuple[float, tuple[float, ...] | None]:
    """t1, and all three traces if they exist, from an estimator that needs no true null."""
    if not isinstance(estimator, NullEstimator):
        return estimate.traces[0], estimate.traces
    first = difference_trace(products, 1)
    if products.sizes[0] < DifferenceEstimator.min_group_size:
        return first, None
    traces = tuple(DifferenceEstimator().estimate(products))
    return first, traces if varies(traces) else None


def in_data_units(values: Any, unit: float, orders: Any) -> Any:
    """Undo the working unit. A trace beyond the range of floats becomes inf or 0."""
    if unit == 1:
        return np.asarray(values).tolist()
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, 2 * round(math.log2(unit)) * np.asarray(orders)).tolist()


def subject_variance(products: InnerProducts, t1: float) -> float:
    """tr(TΣ) for Σ = ⊕ Σ_i."""
    coupling = inside(products).coupling
    if products.cov_equal:
        return float(t1 / coupling.weights.trace() * coupling.matrix.trace())
    involved = coupling.involved
    return float(coupling.matrix.diagonal()[involved] @ products.group_traces(1)[involved])
