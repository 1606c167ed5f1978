"""What one test found. `HDRMResults` and its sentence, summary and plot all read this."""

from __future__ import annotations

from dataclasses import dataclass

from hdrm._contrasts.linear_hypothesis import LinearHypothesis
from hdrm._inference.base import Outcome
from hdrm._io.labels.layout import Layout
from hdrm._model.estimates import Estimates
from hdrm._report.deferred import Deferred
from hdrm._report.diagnostics import Diagnostics
from hdrm._report.tables.columns import anova_type_column


@dataclass(frozen=True, eq=False)
class Findings:
    """`outcome` is in the design's working unit, and the other figures in that of the data.

    If the hypothesis standardizes, only `estimates` is in the data's units.

    Attributes
    ----------
    diagnostics
        Their notes may quote `welch_pvalue`, so they too wait until they are asked for.
    region_traces
        t1, t2 and t3 in the working unit, from an estimator that holds under the alternative too.
        None if there are too few subjects.
    welch_pvalue
        The second opinion on a Pearson p-value that is in doubt; else it gives None.
    tests_ranks_against_zero
        Marks a test of relative effects against zero.
    """

    layout: Layout
    n_dropped: int
    hypothesis: LinearHypothesis
    method: str
    cov_equal: bool
    weights: str
    outcome: Outcome
    q_statistic: float
    traces: tuple[float, float, float]
    effect_size: float
    standardized_effect_size: float
    cohens_d: float
    diagnostics: Deferred[Diagnostics]
    estimates: Estimates
    region_traces: tuple[float, ...] | None
    welch_pvalue: Deferred[float | None]
    tests_ranks_against_zero: bool

    @property
    def looks_like_one_contrast(self) -> bool:
        """Whether several contrasts have degrees of freedom that round to 1."""
        return self.estimates.n_rows > 1 and round(self.outcome.df_num) == 1

    @property
    def effect_notes(self) -> list[str]:
        """For a table of the effect sizes."""
        null = self.estimates.null_words()
        return [f"The effect sizes are measured from {null}, and not from zero."] if null else []

    @property
    def anova_type_column(self) -> dict[str, float]:
        return anova_type_column(self.layout, self.weights, self.q_statistic, self.traces[0])
