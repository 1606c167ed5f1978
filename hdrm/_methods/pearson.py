"""The paper's approximation: a standardized chi-square with the statistic's skewness."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from hdrm._methods.base import Method, Reference
from hdrm._products.inner_products import InnerProducts
from hdrm.estimators._base import TraceEstimate

# Beyond this, rounding f + W√(2f) costs more accuracy than ignoring the skewness does.
_NORMAL_BEYOND = 1e18


def unclamped_f(traces: Sequence[float]) -> float:
    _, t2, t3 = traces
    return math.inf if t3 == 0 else (t2 / t3) * (t2 / t3) * t2


def standardize(q: float, traces: Sequence[float]) -> float:
    return (q - traces[0]) / math.sqrt(2 * traces[1])


@dataclass(frozen=True)
class Pearson(Reference):
    """(χ²_f - f)/√(2f)."""

    f: float

    @classmethod
    def of(cls, traces: Sequence[float]) -> Pearson:
        return cls(max(1.0, unclamped_f(traces)))

    def pvalue(self, statistic: float) -> float:
        if self.f > _NORMAL_BEYOND:
            return float(special.ndtr(-statistic))
        return float(special.chdtrc(self.f, max(self.f + statistic * math.sqrt(2 * self.f), 0)))

    def critical_value(self, alpha: float) -> float:
        if self.f > _NORMAL_BEYOND:
            return float(-special.ndtri(alpha))
        return float(special.chdtri(self.f, alpha) - self.f) / math.sqrt(2 * self.f)


def propagated_error(q: float, traces: Sequence[float], errors: Sequence[float]) -> float:
    """The standard error that independent errors in the traces give the p-value."""
    variance = 0.0
    for k, error in enumerate(errors):
        if error:
            ends = []
            for step in (-error, error):
                moved = [t + step * (i == k) for i, t in enumerate(traces)]
                moved[1] = max(moved[1], traces[1] / 100)
                ends.append(Pearson.of(moved).pvalue(standardize(q, moved)))
            variance += ((ends[1] - ends[0]) / 2) ** 2
    return math.sqrt(variance)


class PearsonMethod(Method):
    name = "pearson"

    def reference(
        self, products: InnerProducts, q: float, estimate: TraceEstimate
    ) -> tuple[Reference, float]:
        traces = estimate.traces
        return Pearson.of(traces), propagated_error(q, traces, estimate.standard_errors)
