"""Skewed groups whose ratio of variances differs from test to test.

Like groups cancel each other's skewness. Here each test has its own noisier group, whose skewness
reaches the estimate. Its sign differs between the tests, so that no mean over them shows it.
"""

from __future__ import annotations

import numpy as np

from hdrm._checks.analysis import Analysis, LocalAnalysis
from hdrm._inference.normality import (
    HARMFUL_EXCESS,
    ErrorSample,
    excess_of_skewed_estimates,
    leading_scores,
)
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.options import Floats

# A group's share of a sum of squares below this is rounding error.
_ROUNDING = 1e-16


def _errors_without_findings(analysis: Analysis, effect: Effect) -> ErrorSample | None:
    """Where there is an effect, a variance that follows the mean would differ by right."""
    contrasts, (tests, residuals) = analysis.contrasts, analysis.sample
    found = contrasts.row_order[analysis.adjusted <= analysis.alpha] % contrasts.within.n_tests
    scores = leading_scores(residuals)[:, ~np.isin(tests, found)]
    errors, sizes = effect.design.errors_in_groups(scores)
    design = DesignMatrix(sizes)
    # A group that is mostly constant, as a control at the floor is, has no ratio to the others.
    squares = design.by_group(design.centred(errors) ** 2, 0)
    n_varying = np.count_nonzero(squares > _ROUNDING * squares.sum(axis=0), axis=1)
    groups = (effect.group_weights > 0) & (2 * n_varying > errors.shape[1])
    return ErrorSample.of(design, errors, groups) if groups.sum() > 1 else None


def _passed_on(effect: Effect, errors: ErrorSample) -> Floats:
    """(columns,): the share of the errors' skewness that the other groups do not cancel."""
    sizes = errors.sizes[:, None]
    weights = effect.group_weights[errors.groups, None]
    in_estimate = weights * errors.variances_by_column / sizes
    by_group = (in_estimate / in_estimate.sum(axis=0)) ** 1.5 / np.sqrt(sizes)
    largest = by_group.max(axis=0)
    return np.asarray(np.maximum(largest - (by_group.sum(axis=0) - largest), 0))


def skewed_with_varying_ratios(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    if effect.of_means is None or np.count_nonzero(effect.group_weights) < 2:
        return None
    # This spares a second look at the data. The scores of clusters hide their skewness.
    if not (effect.design.has_clusters or analysis.errors.skewness):
        return None
    errors = _errors_without_findings(analysis, effect)
    if errors is None or not errors.has_varying_ratios:
        return None
    skewness = errors.skewness * _passed_on(effect, errors)
    if excess_of_skewed_estimates(skewness, analysis.n_tests) < HARMFUL_EXCESS:
        return None
    advice = "" if analysis.model.is_bounded else " A logarithm may remove the skewness."
    if isinstance(analysis, LocalAnalysis) and analysis.chooser.can_bootstrap:
        advice += " Findings that resampling='bootstrap' confirms are safe."
    return validity_warning(
        "skewed",
        "These findings may be false more often than alpha: the data looks skewed, and which "
        f"group varies more, and by how much, differs between the {analysis.noun}s.{advice}",
    )
