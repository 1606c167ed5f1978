"""What a p-value method hands to the results."""

from __future__ import annotations

from abc import ABC, abstractmethod


class Reference(ABC):
    """The null distribution of the standardized statistic W."""

    n_resamples: int | None = None

    @abstractmethod
    def pvalue(self, statistic: float) -> float: ...

    @abstractmethod
    def critical_value(self, alpha: float) -> float:
        """The value that W exceeds exactly when the p-value is at most `alpha`."""
