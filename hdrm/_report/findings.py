"""What one test found. `HDRMResults` and its sentence, summary and plot all read this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis
from hdrm._inference.alternatives import MarginTests
from hdrm._inference.base import Method, Outcome
from hdrm._io.labels.layout import Layout
from hdrm._model.estimates import Estimates
from hdrm._utils.diagnostics import Diagnostic


@dataclass(frozen=True, eq=False)
class Findings:
    """`outcome` is in the design's working unit, and the other numbers in that of the data.

    If the hypothesis standardizes, only `estimates` is in the data's units.

    Attributes
    ----------
    statistics
        Its `RowStatistics`, as numbers.
    fell_back
        Whether `welch` ran in place of the default method.
    q_factor
        The N in Q = N x̄'T x̄: the model's rows, which with clusters are fewer than the curves.
    region_traces
        t1, t2 and t3 in the working unit, from an estimator that holds under the alternative too.
        None if there are too few subjects.
    looks_like_one_contrast
        Whether several contrasts have degrees of freedom that round to 1.
    needs_second_opinion, welch_pvalue
        Whether a Pearson p-value needs a second opinion, and what computes that on first use.
    margins
        Set if the test has a direction or margins. `outcome` is then that test's.
    """

    layout: Layout
    dropped: tuple[Any, ...]
    hypothesis: LinearHypothesis
    method: Method
    fell_back: bool
    cov_equal: bool
    weights: str
    outcome: Outcome
    statistics: Any
    q_statistic: float
    q_factor: int
    traces: tuple[float, float, float]
    traces_se: tuple[float, float, float]
    group_traces: tuple[tuple[float, float], ...]
    region_traces: tuple[float, ...] | None
    variance_dof: float
    cohens_d: float
    estimates: Estimates
    looks_like_one_contrast: bool
    tests_ranks_against_zero: bool
    needs_second_opinion: bool
    welch_pvalue: Callable[[], float | None]
    notes: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]
    margins: MarginTests | None = None

    @property
    def contrasts(self) -> ContrastSet:
        return ContrastSet(self.layout, self.hypothesis)
