"""What a p-value method needs, and what it hands to the results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hdrm._inference.problem import Problem
from hdrm.estimators._base import FEWEST_FOR_THIRD_TRACE, TraceEstimate, TraceEstimator

# A p-value that underflows is reported as this bound, and never as zero.
SMALLEST_PVALUE = float(np.finfo(np.float64).tiny)


class Reference(ABC):
    """The null distribution of the standardized statistic W. `words` name its resamples, if any."""

    n_resamples: int | None = None
    words = "resamples"

    @abstractmethod
    def pvalue(self, statistic: float) -> float: ...

    @abstractmethod
    def critical_value(self, alpha: float) -> float:
        """The value that W exceeds exactly when the p-value is at most `alpha`."""


@dataclass(frozen=True)
class WeightedSums:
    """Q under precision weights, and t1 without them, which the effect size needs."""

    q: float
    plain_t1: float


@dataclass(frozen=True)
class Whitened:
    """What a Wald-type test adds to its outcome, whose traces then have no unit.

    Attributes
    ----------
    q, plain_t1
        The Wald statistic T, and the t1 of the estimates as they are, which the effect size needs.
    dof
        η, the degrees of freedom of the covariance that was inverted.
    n_components, n_contrasts, share
        The directions within subjects that were tested, those of the hypothesis, and the share of
        the variation that lies in the tested ones.
    """

    q: float
    plain_t1: float
    dof: float
    n_components: int
    n_contrasts: int
    share: float

    @property
    def is_reduced(self) -> bool:
        return self.n_components < self.n_contrasts

    @property
    def words(self) -> str:
        """What a test that `is_reduced` is on."""
        if self.n_components == 1:
            return "the first principal component"
        return f"the first {self.n_components:,} principal components"


@dataclass(frozen=True, eq=False)
class Outcome:
    """One test's numbers. `traces_by` names the estimator, or the method that brought its own.

    `needs_null` says that the traces are valid only if the hypothesis is true. `df_between` is
    as in `WelchTests`, and 1 for other methods.
    """

    estimate: TraceEstimate
    traces_by: str
    reference: Reference
    statistic: float
    pvalue: float
    fvalue: float
    df_num: float
    df_denom: float
    df_between: float = 1.0
    pvalue_se: float = 0.0
    needs_null: bool = False
    weighted: WeightedSums | None = None
    whitened: Whitened | None = None


@dataclass(frozen=True)
class Method(ABC):
    """What takes the data to a p-value. `statistics.METHODS` lists them.

    A subclass needs a `name` and `run`. `estimator` is the one that the user named, if any.
    """

    estimator: TraceEstimator | None
    n_resamples: int

    name: ClassVar[str]
    takes_estimator: ClassVar[bool] = False

    def is_published_for(self, problem: Problem) -> bool:
        """Whether this is the paper's test, on a design that the paper covers."""
        return False

    def pose(self, problem: Problem) -> Problem:
        """The problem in the form that `run` needs. It refuses what it can without a pass."""
        return problem.in_product_form()

    @abstractmethod
    def run(self, problem: Problem) -> Outcome: ...

    def smallest_group(self, problem: Problem) -> int:
        """Where a search for a sample size starts."""
        return FEWEST_FOR_THIRD_TRACE

    @property
    def description(self) -> str:
        """For the note under a table."""
        return f"The p-values come from the method {self.name!r}"

    def label(self, symbol: str) -> str:
        """How a sentence names the statistic W, F or t. A "pooled t" has a single variance."""
        return f"method {self.name!r}, {symbol.removeprefix('pooled ')}"

    def notes(self, outcome: Outcome) -> list[str]:
        """For a summary."""
        return []
