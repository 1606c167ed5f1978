"""Estimators of the three traces that standardize the statistic and shape its distribution."""

from hdrm._linalg.inner_products import InnerProducts
from hdrm.estimators._base import TraceEstimate, TraceEstimator
from hdrm.estimators._exact import (
    DifferenceEstimator,
    NullEstimator,
    PooledEstimator,
    WishartEstimator,
)
from hdrm.estimators._subsampling import SubsamplingEstimator

__all__ = [
    "DifferenceEstimator",
    "InnerProducts",
    "NullEstimator",
    "PooledEstimator",
    "SubsamplingEstimator",
    "TraceEstimate",
    "TraceEstimator",
    "WishartEstimator",
]
