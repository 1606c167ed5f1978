"""What a p-value method needs, and what it hands to the results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from hdrm._products.coupling import Coupling
from hdrm._products.inner_products import InnerProducts
from hdrm.estimators._base import TraceEstimate


class Reference(ABC):
    """The null distribution of the standardized statistic W."""

    n_resamples: int | None = None

    @abstractmethod
    def pvalue(self, statistic: float) -> float: ...

    @abstractmethod
    def critical_value(self, alpha: float) -> float:
        """The value that W exceeds exactly when the p-value is at most `alpha`."""


@dataclass(frozen=True)
class Method(ABC):
    """A way from the data to a reference distribution. `choice.METHODS` lists them."""

    n_resamples: int

    name: ClassVar[str]
    resamples: ClassVar[bool] = False
    needs_kronecker: ClassVar[bool] = False

    def check(self, coupling: Coupling, labels: Any) -> None:  # noqa: B027
        """Refuse, before any pass over the data, groups that the method cannot test."""

    @abstractmethod
    def reference(
        self, products: InnerProducts, q: float, estimate: TraceEstimate
    ) -> tuple[Reference, float]:
        """The null distribution, and the Monte Carlo error of the p-value."""
