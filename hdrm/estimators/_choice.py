"""From the ``estimator=`` and ``cov_equal=`` arguments to an estimator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm.estimators._base import TraceEstimator, name_of
from hdrm.estimators._exact import (
    DifferenceEstimator,
    NullEstimator,
    PooledEstimator,
    WishartEstimator,
)
from hdrm.estimators._subsampling import SubsamplingEstimator

_ALIASES: dict[str, Callable[[], TraceEstimator]] = {
    "null": NullEstimator,
    "difference": DifferenceEstimator,
    "pooled": PooledEstimator,
    "wishart": WishartEstimator,
    "subsampling": SubsamplingEstimator,
}


def choose_estimator(estimator: Any, cov_equal: bool, n_groups: int) -> TraceEstimator:
    """The estimator that None, an alias or an instance stands for, if it suits `cov_equal`."""
    if estimator is None and cov_equal:
        estimator = "pooled"
    elif estimator is None:
        estimator = "null" if n_groups == 1 else "difference"
    if isinstance(estimator, str) and estimator in _ALIASES:
        estimator = _ALIASES[estimator]()
    if not isinstance(estimator, TraceEstimator):
        raise HDRMError(
            f"estimator must be one of {listing(_ALIASES)}, or an instance (not the class) of a "
            f"TraceEstimator subclass; got {estimator!r}."
        )
    if estimator.cov_equal not in (None, cov_equal):
        raise HDRMError(
            f"The {name_of(estimator)} estimator contradicts cov_equal={cov_equal}. Pass "
            f"cov_equal={not cov_equal} with it, or leave estimator= out."
        )
    return estimator
