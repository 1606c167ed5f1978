"""One test from start to end: from a hypothesis and the options to what was found."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdrm._analysis.second_opinion import deferred_welch_pvalue
from hdrm._checks import influence as checks
from hdrm._checks import pointers
from hdrm._checks.standardizing import scaling_cautions
from hdrm._checks.tails import skewed_test, understated_variance
from hdrm._contrasts.linear_hypothesis import LinearHypothesis, leverage, of_group
from hdrm._inference.base import Method, Outcome
from hdrm._inference.choice import Options
from hdrm._inference.effect_sizes import (
    in_data_units,
    squared_ratio,
    under_alternative,
    variance_dof,
)
from hdrm._inference.pearson import Pearson, unclamped_f
from hdrm._inference.precision import many_small_groups
from hdrm._inference.problem import Problem
from hdrm._inference.welch import WelchMethod
from hdrm._linalg.effect import Effect
from hdrm._model.estimates import Estimates, cohens_d
from hdrm._model.fitted import FittedModel
from hdrm._model.scales import Standardized, standardized
from hdrm._report import notes
from hdrm._report.deferred import Deferred
from hdrm._report.diagnostics import Diagnostics
from hdrm._report.findings import Findings


@dataclass(frozen=True, eq=False)
class Run:
    """A test that has run. `cautions` are the warnings that the caller should issue.

    `left_out` is that of any standardizing, for a caller who shows no notes.
    """

    problem: Problem
    findings: Findings
    variance_dof: float
    cautions: list[str]
    left_out: list[str]


def _cautions(problem: Problem, tests_ranks_against_zero: bool) -> list[str]:
    cautions = checks.cautions(problem)
    if tests_ranks_against_zero:
        cautions.append(
            f"{notes.RANKS_ARE_NOT_ZERO} This p-value means nothing; conf_int() gives the "
            "intervals of the relative effects, which are valid."
        )
    return cautions


def _on_weights_and_scales(
    problem: Problem, options: Options, scaling: Standardized | None
) -> list[str]:
    """What was done about unequal precisions and scales, and what could be."""
    if scaling:
        return [scaling.note, *scaling.left_out]
    model, hypothesis = problem.model, problem.hypothesis
    remarks = pointers.unequal_precisions(problem) if options.weights == "equal" else []
    contributions = model.data.variances * leverage(hypothesis.sub)
    return remarks + pointers.unequal_scales(model.layout, contributions)


def _remarks(problem: Problem, method: Method, cautions: list[str]) -> list[str]:
    """The notes of the summary, but for those about the method's p-value."""
    remarks = []
    if problem.model.gaps is not None and method.name != WelchMethod.name:
        remarks.append(
            "With gaps, only method='welch' has been shown to hold its level. Report that."
        )
    doubts = [part.doubt for part in problem.hypothesis.parts if part.doubt]
    return [*remarks, *cautions, *doubts, *problem.model.notes]


def _diagnostics(problem: Problem, outcome: Outcome, dof: float, remarks: list[str]) -> Diagnostics:
    model, geometry, estimate = problem.model, problem.geometry, outcome.estimate
    unit, design = model.data.unit, problem.effect.design
    # (groups, 2): tr Σ_i and tr Σ_i².
    group_traces = np.column_stack([geometry.u1, geometry.u2])
    if design.n_slopes:
        # The geometry does not know of the degrees of freedom that the covariates take.
        group_traces *= (problem.inflation * geometry.dof / design.dof)[:, None] ** [1, 2]
    return Diagnostics(
        dropped_subjects=model.dropped,
        n_subsamples=estimate.n_subsamples,
        n_resamples=outcome.reference.n_resamples,
        traces_se=tuple(in_data_units(estimate.standard_errors, unit, (1, 2, 3)).tolist()),
        pvalue_se=outcome.pvalue_se,
        f_unclamped=unclamped_f(estimate.traces),
        limit=notes.nearest_limit(1 / outcome.df_num),
        variance_dof=dof,
        group_traces=tuple(map(tuple, in_data_units(group_traces, unit, (1, 2)).tolist())),
        notes=tuple(remarks),
    )


def is_in_doubt(outcome: Outcome, n_subjects: int, dof: float, below_dof: float) -> bool:
    """Whether a p-value is Pearson's, on few degrees of freedom or near its floor."""
    is_pearson = isinstance(outcome.reference, Pearson)
    return is_pearson and (dof < below_dof or notes.near_floor(outcome, n_subjects))


def scaling_for(model: FittedModel, hypothesis: LinearHypothesis) -> Standardized | None:
    """The standardized data, if the hypothesis asks for that."""
    if not hypothesis.standardize:
        return None
    effect = Effect(model.design, hypothesis.whole, hypothesis.slopes)
    return standardized(model, hypothesis.standardize, effect, of_group(hypothesis.sub, 0))


def pose(
    model: FittedModel, hypothesis: LinearHypothesis, options: Options
) -> tuple[Method, Problem, Standardized | None]:
    """As `Options.pose`, on the standardized data if the hypothesis asks for that."""
    # Posing refuses what it can, before the scales take a pass over the data.
    method, problem = options.pose(model, hypothesis)
    scaling = scaling_for(model, hypothesis)
    return method, replace(problem, model=scaling.model) if scaling else problem, scaling


def run(model: FittedModel, hypothesis: LinearHypothesis, options: Options) -> Run:
    method, problem, scaling = pose(model, hypothesis, options)
    outcome = method.run(problem)
    unit, n_subjects = problem.model.data.unit, problem.effect.design.n
    q = outcome.weighted.q if outcome.weighted else problem.q

    t1, region_traces = under_alternative(problem, outcome)
    effect_size = (problem.q - t1) / n_subjects
    per_subject = problem.effect.subject_variance(problem.variances, t1, options.cov_equal)

    dof = variance_dof(problem, outcome)
    has_doubt = is_in_doubt(outcome, n_subjects, dof, notes.LIBERAL_BELOW_DOF)
    welch_pvalue: Deferred[float | None] = Deferred.known(None)
    if has_doubt:
        welch_pvalue = deferred_welch_pvalue(problem)
    tests_ranks_against_zero = model.is_bounded and hypothesis.tests_a_level
    cautions = _cautions(problem, tests_ranks_against_zero)
    # The published p-value has a note of its own in small groups.
    if not isinstance(outcome.reference, Pearson):
        doubts = (check(problem, outcome) for check in (skewed_test, understated_variance))
        cautions += filter(None, doubts)
    if outcome.weighted:
        cautions += many_small_groups(problem.effect, hypothesis.is_univariate, options.cov_equal)
    if scaling:
        cautions += scaling_cautions(problem, outcome)
    else:
        cautions += checks.covariate_cautions(problem, outcome.df_num)
    remarks = _on_weights_and_scales(problem, options, scaling) + _remarks(
        problem, method, cautions
    )
    diagnostics = _diagnostics(problem, outcome, dof, remarks)
    fell_back = method is not options.method

    # It must not refer to `problem`, which would keep the data alive.
    def with_method_note() -> Diagnostics:
        if has_doubt:
            first = [notes.doubt_note(outcome, n_subjects, welch_pvalue())]
        else:
            first = notes.method_notes(outcome, fell_back)
        return replace(diagnostics, notes=(*first, *diagnostics.notes))

    findings = Findings(
        layout=model.layout,
        n_dropped=len(model.dropped),
        hypothesis=problem.hypothesis,
        method=method.name,
        cov_equal=options.cov_equal,
        weights=options.weights,
        outcome=outcome,
        q_statistic=float(in_data_units(q, unit, 1)),
        traces=tuple(in_data_units(outcome.estimate.traces, unit, (1, 2, 3)).tolist()),
        effect_size=float(in_data_units(effect_size, unit, 1)),
        standardized_effect_size=float(effect_size / per_subject),
        cohens_d=cohens_d(problem.model, problem.hypothesis, squared_ratio(problem)),
        diagnostics=Deferred(with_method_note),
        estimates=Estimates(model, hypothesis, options.cov_equal),
        region_traces=region_traces,
        welch_pvalue=welch_pvalue,
        tests_ranks_against_zero=tests_ranks_against_zero,
    )
    return Run(problem, findings, dof, cautions, scaling.left_out if scaling else [])
