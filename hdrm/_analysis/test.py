"""`test`: a set of one row."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._checks.analysis import Analysis
from hdrm._checks.influence import unequal_precisions, unequal_scales
from hdrm._checks.registry import diagnose
from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis, leverage
from hdrm._contrasts.embedding import embedded
from hdrm._contrasts.resolve import resolve_standardized
from hdrm._inference.alternatives import Alternative, MarginTests
from hdrm._inference.problem import Problem
from hdrm._inference.second_opinion import LIBERAL_BELOW_DOF, SecondOpinion
from hdrm._inference.statistics import Options, Run, evaluate, in_data_units
from hdrm._model.estimates import Estimates, cohens_d, has_cohens_d, reported_rows
from hdrm._model.fitted import FittedModel
from hdrm._report.findings import Findings
from hdrm._utils.diagnostics import Diagnostic, recording, warn
from hdrm._utils.formatting import CONVENTIONAL_LEVEL
from hdrm._utils.options import Floats


def test(
    model: FittedModel, hypothesis: Any, by: Any, options: Options, alternative: Alternative | None
) -> Findings:
    layout = model.layout
    with recording() as issued:
        asked = layout.asked
        resolved = resolve_standardized(asked, hypothesis, by, options.standardize)
        contrasts = ContrastSet(asked, resolved)
        if layout.is_limited:
            contrasts = embedded(contrasts, layout)
        if alternative:
            alternative.check_scale(contrasts)
            is_single = reported_rows(contrasts.hypothesis).width == 1
            alternative.require_possible(model, contrasts, options, is_single)
        evaluation = evaluate(model, contrasts, options)
        if (run := evaluation.run) is None:
            raise evaluation.errors[0]
        estimates, margins = Estimates(model, contrasts.hypothesis, options.cov_equal), None
        if alternative:
            margins = MarginTests.of(alternative, estimates.table(CONVENTIONAL_LEVEL))
            evaluation.statistics = margins.replacing(evaluation.statistics)
        pvalues = evaluation.statistics.pvalue
        warn(*diagnose(Analysis(model, contrasts, options, evaluation, pvalues, shows_welch=True)))
    findings = _findings(model, contrasts.hypothesis, options, run, estimates, issued)
    if margins:
        statistics = evaluation.statistics.at(0)
        outcome = replace(
            run.outcome,
            statistic=float(statistics.statistic),
            fvalue=float(statistics.fvalue),
            pvalue=float(statistics.pvalue),
            df_denom=float(statistics.df_denom),
        )
        findings = replace(findings, outcome=outcome, statistics=statistics, margins=margins)
    return findings


def _no_second_opinion() -> None:
    return None


def _pointers(run: Run, options: Options) -> list[str]:
    """To options that would suit the data. Standardized scales hold the effect, and get none."""
    problem, whitened = run.problem, run.outcome.whitened
    model, hypothesis = problem.model, problem.hypothesis
    if hypothesis.standardize or (whitened and not whitened.is_reduced):
        return []
    notes = unequal_precisions(problem) if options.weights == "equal" and not whitened else []
    return notes + unequal_scales(model.layout, model.data.variances * leverage(hypothesis.sub))


def _group_traces(problem: Problem) -> Floats:
    """(groups, 2): tr Σ_i and tr Σ_i², in the units of the data. Clusters have none."""
    geometry, design = problem.geometry, problem.effect.design
    if design.has_clusters:
        return np.full((design.n_means, 2), np.nan)
    traces = np.column_stack([geometry.u1, geometry.u2])
    if design.n_slopes:
        # The geometry does not know of the degrees of freedom that the covariates take.
        traces *= (problem.inflation * geometry.dof / design.dof)[:, None] ** [1, 2]
    return np.asarray(in_data_units(traces, problem.model.data.unit, (1, 2)))


def _tested_variance(problem: Problem) -> float:
    """For `cohens_d`."""
    effect, variances = problem.effect, problem.variances
    if effect.of_means is None or not has_cohens_d(problem.model):
        return math.nan
    if problem.cov_equal:
        variances = np.full(len(variances), np.average(variances, weights=effect.design.dof))
    return float(variances @ effect.group_weights)


def _findings(
    model: FittedModel,
    hypothesis: LinearHypothesis,
    options: Options,
    run: Run,
    estimates: Estimates,
    issued: list[Diagnostic],
) -> Findings:
    """They must not refer to `run.problem`, which would keep its inner products alive."""
    problem, outcome, statistics = run.problem, run.outcome, run.statistics
    unit = run.unit
    is_in_doubt = bool(statistics.pearson_dof < LIBERAL_BELOW_DOF or statistics.is_near_bound == 1)
    whitened = outcome.whitened
    errors = in_data_units(outcome.estimate.standard_errors, unit, (1, 2, 3))
    return Findings(
        layout=model.layout,
        dropped=model.dropped,
        hypothesis=problem.hypothesis,
        # A user's estimator need not be picklable.
        method=replace(run.method, estimator=None),
        fell_back=run.method is not options.method,
        cov_equal=options.cov_equal,
        weights=options.weights,
        outcome=outcome,
        statistics=statistics,
        q_statistic=float(in_data_units(run.q, unit, 1)),
        q_factor=problem.effect.design.n,
        traces=tuple(in_data_units(outcome.estimate.traces, unit, (1, 2, 3)).tolist()),
        traces_se=tuple(errors.tolist()),
        group_traces=tuple(map(tuple, _group_traces(problem).tolist())),
        region_traces=run.under_alternative[1],
        variance_dof=run.variance_dof,
        cohens_d=cohens_d(problem.model, problem.hypothesis, _tested_variance(problem)),
        estimates=estimates,
        looks_like_one_contrast=estimates.n_rows > 1 and outcome.df_num < 1.5 and not whitened,
        tests_ranks_against_zero=model.is_bounded and hypothesis.tests_a_level,
        needs_second_opinion=is_in_doubt,
        welch_pvalue=SecondOpinion(problem) if is_in_doubt else _no_second_opinion,
        notes=(*_pointers(run, options), *problem.model.notes),
        warnings=(*issued, *model.diagnostics),
    )
