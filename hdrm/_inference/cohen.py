"""Cohen's d of a hypothesis with a single contrast, as "Effect sizes" in the manual defines it.

The contrast weights the groups by h and the measurements by s. A subject's *score* is s'x.
"""

from __future__ import annotations

import math

import numpy as np

from hdrm._contrasts.aspects import Kind
from hdrm._contrasts.operators import row_of
from hdrm._inference.intervals import reported_rows
from hdrm._inference.problem import Problem
from hdrm._model.missing.mcar import ByMeasurement, MissingValues, to_residuals
from hdrm._utils.options import Floats

# With gaps, the SD is that of the observed scores if each group has so many.
_FEWEST_SCORES = 5


def _observed_variances(
    problem: Problem, gaps: MissingValues, within: Floats, needed: Floats
) -> Floats | None:
    """Each group's residual variance of the scores that lack no value, in the working unit.

    It is None if too few are left in a group whose entry of `needed` is not zero.
    """
    data = problem.model.data
    design, used = data.design, np.flatnonzero(within)
    has_score = np.asarray(gaps.observed[:, used].all(axis=1))
    fit = ByMeasurement(design, has_score[:, None])
    dof = fit.counts[:, 0] - design.n_fitted
    if (dof[needed != 0] < _FEWEST_SCORES - 1).any() or fit.undetermined().any():
        return None
    scores = gaps.values[:, used] / data.unit @ within[used] * has_score
    residuals = scores[:, None].copy()
    to_residuals(residuals, fit)
    return np.asarray(design.by_group(residuals[:, 0] ** 2) / np.maximum(dof, 1))


def _squared_ratio(problem: Problem) -> float:
    """The squared estimate over Σ h_i² v_i. The scale of the hypothesis's rows cancels in it."""
    effect, variances = problem.effect, problem.variances
    if problem.cov_equal:
        variances = np.full(len(variances), np.average(variances, weights=effect.design.dof))
    return float(problem.q / effect.design.n / (variances @ effect.between.matrix.diagonal()))


def cohens_d(problem: Problem) -> float:
    """NaN where there is none."""
    model, hypothesis = problem.model, problem.hypothesis
    if hypothesis.slopes is not None or model.ranks is not None:
        return math.nan
    rows = reported_rows(hypothesis)
    if rows.width != 1:
        return math.nan
    row = row_of(rows, 0)
    offset = 0.0 if hypothesis.offset is None else hypothesis.offset / model.data.unit
    estimate = float(row @ (model.flat_means - offset))

    weights = model.by_group(row)
    within = weights[np.abs(weights).max(axis=1).argmax()]
    between = weights @ within / (within @ within)
    if np.abs(weights - np.outer(between, within)).max() > 1e-9 * np.abs(within).max():
        # The groups have different scores, and so no common SD.
        return math.nan
    squared_ratio = _squared_ratio(problem)
    if model.gaps is not None:
        # Pseudo-observations vary more than subjects do, by what the gaps cost.
        variances = _observed_variances(problem, model.gaps, within, between)
        if variances is not None and (total := between**2 @ variances) > 0:
            squared_ratio = estimate**2 / total
    # Scaled so that it sets one average of groups against another, or against zero.
    scale = max(between.clip(min=0).sum(), -between.clip(max=0).sum())
    if aspects := hypothesis.aspects:
        # A difference of differences keeps its size, as its estimate does.
        n_pairs = sum(aspect.kind is Kind.PAIR for aspect in aspects.between)
        scale /= 2 ** max(n_pairs - 1, 0)
    return math.copysign(math.sqrt(squared_ratio * (between @ between)) / scale, estimate)
