"""The contract every estimator keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._linalg.inner_products import InnerProducts
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Ints, Mask

# The fewest subjects in a group for `welch` and for the `wishart` estimator, and for u3, the
# unbiased third trace, whose summand takes three differences of distinct subjects.
_FEWEST_FOR_WELCH = 3
FEWEST_FOR_WISHART = 4
FEWEST_FOR_THIRD_TRACE = 6
# More small groups than this suggest that a continuous variable was mistaken for a factor.
_MANY_SMALL_GROUPS = 3


@dataclass(frozen=True)
class TraceEstimate:
    """Three traces with their Monte Carlo errors, for estimators that draw at random.

    Attributes
    ----------
    traces : tuple of float
        (t1, t2, t3).
    standard_errors : tuple of float
        The Monte Carlo standard error of each; zero for an exact one.
    n_subsamples : int or None
        The number of draws.

    Examples
    --------
    >>> from hdrm.estimators import TraceEstimate
    >>> TraceEstimate((4.0, 2.0, 1.5), standard_errors=(0, 0, 0.1), n_subsamples=1000).traces
    (4.0, 2.0, 1.5)
    """

    traces: tuple[float, float, float]
    standard_errors: tuple[float, float, float] = (0.0, 0.0, 0.0)
    n_subsamples: int | None = None


class TraceEstimator(ABC):
    """Base class for estimators of t_k = tr((T Σ_N)^k), k = 1, 2, 3.

    Subclass it, write `estimate`, and pass an instance as ``estimator=``.

    Attributes
    ----------
    name : str
        What results report; by default the name of the class.
    cov_equal : bool or None
        The setting of ``cov_equal`` that the estimator requires; None accepts both.
    min_group_size : int
        The fewest subjects that each group in the hypothesis must have.

    Examples
    --------
    The plug-in estimator, which is biased but short:

    >>> import numpy as np
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> from hdrm.estimators import TraceEstimator
    >>> class PlugIn(TraceEstimator):
    ...     def estimate(self, products):
    ...         n = products.sizes
    ...         group = np.repeat(np.arange(len(n)), n)
    ...         scale = products.weights / np.sqrt(np.outer(n - 1, n - 1))
    ...         k = products.gram * scale[np.ix_(group, group)]
    ...         return np.trace(k), np.sum(k * k), np.sum((k @ k) * k)
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> design.test("interaction", estimator=PlugIn()).estimator
    'PlugIn'
    """

    name: str = ""
    cov_equal: bool | None = None
    min_group_size: int = 2

    @abstractmethod
    def estimate(self, products: InnerProducts) -> Sequence[float] | TraceEstimate:
        """Estimate the traces.

        Parameters
        ----------
        products : InnerProducts

        Returns
        -------
        (t1, t2, t3) or TraceEstimate
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _check_sizes(self, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool) -> None:
        """Refuse groups that are too small. `involved` marks those in the hypothesis."""
        require_sizes(
            f"The {name_of(self)} estimator", self.min_group_size, sizes, involved, labels
        )


def name_of(estimator: TraceEstimator) -> str:
    return estimator.name or type(estimator).__name__


def check_sizes(
    estimator: TraceEstimator, sizes: Ints, involved: Mask, labels: Any, cov_equal: bool
) -> None:
    """The estimator's check of the group sizes, which is not part of its public interface."""
    estimator._check_sizes(sizes, involved, labels, cov_equal)


def alternatives(smallest: int) -> str:
    """Advice on the tests that work if the smallest group has this size; empty if none does."""
    if smallest < _FEWEST_FOR_WELCH:
        return ""
    advice = "Use method='welch', without estimator=."
    if FEWEST_FOR_WISHART <= smallest < FEWEST_FOR_THIRD_TRACE:
        advice += " For the Pearson test on normal data, use estimator='wishart'."
    return advice


def require_sizes(
    who: str, minimum: int, sizes: Ints, involved: Mask, labels: Any, is_test: bool = True
) -> None:
    """Refuse if an `involved` group has fewer than `minimum` subjects.

    `who` is the subject of the message. With `is_test`, it suggests another test if one works.
    """
    small = np.flatnonzero(involved & (sizes < minimum))
    if not len(small):
        return
    if len(sizes) == 1:
        shortage = f"the design has {sizes[0]}"
        advice = ""
    else:
        counts = [f"group {quote(labels[i])} has {sizes[i]}" for i in small]
        shortage = listing(counts, quoted=False)
        advice = "Merge or leave out the small groups, and check their labels for typing errors."
        if len(small) > _MANY_SMALL_GROUPS:
            advice += " If a factor is a continuous covariate, pass it in covariates= instead."
    if is_test:
        advice = alternatives(sizes[involved].min()) or advice
    raise HDRMError(
        f"{who} needs at least {minimum} subjects in each group, but {shortage}. {advice}".strip()
    )


def checked_estimate(estimator: TraceEstimator, result: Any) -> TraceEstimate:
    """Whatever `estimate` returned, as plain finite floats."""
    estimate = result if isinstance(result, TraceEstimate) else TraceEstimate(result)
    try:
        numbers = np.array([estimate.traces, estimate.standard_errors], dtype=np.float64)
        is_valid = numbers.shape == (2, 3) and np.isfinite(numbers).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise HDRMError(
            f"The {name_of(estimator)} estimator must return three finite numbers (t1, t2, t3); "
            f"got {estimate.traces!r}."
        )
    traces, standard_errors = numbers.tolist()
    return TraceEstimate(tuple(traces), tuple(standard_errors), estimate.n_subsamples)
