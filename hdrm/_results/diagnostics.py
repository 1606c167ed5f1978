"""The record of how a result came about, and of what deserves a second look."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hdrm._inference.f_distribution import unclamped_f
from hdrm._report.findings import Findings
from hdrm._report.notes import summary_notes


@dataclass(frozen=True)
class Diagnostics:
    """Details behind an `HDRMResults`.

    Attributes
    ----------
    dropped_subjects : tuple
        The subjects left out for missing values; with clusters, the curves.
    n_subsamples : int or None
        The estimator's number of draws; None for an exact estimator.
    n_resamples : int or None
        The number of sign vectors used; None for the other methods.
    traces_se : tuple of float
        The Monte Carlo standard errors of (t1, t2, t3); zero where a trace is exact.
    pvalue_se : float
        The Monte Carlo standard error of the p-value; zero if nothing was drawn at random.
    f_unclamped : float
        t2³/t3², before it is raised to at least 1.
    limit : {"normal", "chi2", "neither"}
        The limit distribution that τ is near: normal for τ ≤ 0.1, and a standardized
        chi-square with one degree of freedom for τ ≥ 0.9.
    variance_dof : float
        The effective degrees of freedom behind t1, in Satterthwaite's sense. The Pearson
        method treats them as infinite.
    group_traces : tuple of (float, float)
        For each group, unbiased estimates of tr(T_S Σ_i) and tr((T_S Σ_i)²); NaN where the
        group is too small, and with clusters.
    notes : tuple of str
        The notes that `HDRMResults.summary` prints, warnings included.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> diagnostics = design.test().diagnostics
    >>> diagnostics.limit, diagnostics.dropped_subjects, diagnostics.pvalue_se
    ('neither', (), 0.0)
    """

    dropped_subjects: tuple[Any, ...]
    n_subsamples: int | None
    n_resamples: int | None
    traces_se: tuple[float, float, float]
    pvalue_se: float
    f_unclamped: float
    limit: str
    variance_dof: float
    group_traces: tuple[tuple[float, float], ...]
    notes: tuple[str, ...]


def diagnostics_of(findings: Findings) -> Diagnostics:
    outcome, tau = findings.outcome, 1 / findings.outcome.df_num
    return Diagnostics(
        dropped_subjects=findings.dropped,
        n_subsamples=outcome.estimate.n_subsamples,
        n_resamples=outcome.reference.n_resamples,
        traces_se=findings.traces_se,
        pvalue_se=outcome.pvalue_se,
        f_unclamped=unclamped_f(outcome.estimate.traces),
        limit="normal" if tau <= 0.1 else "chi2" if tau >= 0.9 else "neither",
        variance_dof=findings.variance_dof,
        group_traces=findings.group_traces,
        notes=tuple(summary_notes(findings)),
    )
