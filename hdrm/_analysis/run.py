"""One test from start to end: from a hypothesis and the options to the results."""

from __future__ import annotations

import numpy as np

from hdrm._analysis.effects import in_data_units, under_alternative, variance_dof
from hdrm._ground.errors import HDRMError
from hdrm._hypothesis.resolved import Resolved
from hdrm._methods.base import Outcome
from hdrm._methods.choice import Options
from hdrm._methods.pearson import Pearson, unclamped_f
from hdrm._methods.problem import Problem
from hdrm._methods.welch import WelchMethod
from hdrm._products.sample import Sample
from hdrm._results import checks, notes
from hdrm._results.diagnostics import Diagnostics
from hdrm._results.estimates import Estimates
from hdrm._results.results import Context, HDRMResults


def welch_pvalue(problem: Problem) -> float | None:
    """The second opinion on a Pearson p-value, where there can be one."""
    welch = WelchMethod(None, 0)
    try:
        return welch.run(welch.pose(problem)).pvalue
    except HDRMError:
        return None


def _diagnostics(problem: Problem, outcome: Outcome, dof: float, said: list[str]) -> Diagnostics:
    sample, geometry, estimate = problem.sample, problem.geometry, outcome.estimate
    unit, model = sample.store.data.unit, problem.effect.model
    traces = np.column_stack([geometry.first, geometry.second])
    if model.n_slopes:
        traces *= (problem.inflation * geometry.dof / model.dof)[:, None] ** [1, 2]
    return Diagnostics(
        dropped_subjects=sample.dropped,
        n_subsamples=estimate.n_subsamples,
        n_resamples=outcome.reference.n_resamples,
        traces_se=tuple(in_data_units(estimate.standard_errors, unit, (1, 2, 3)).tolist()),
        pvalue_se=outcome.pvalue_se,
        f_unclamped=unclamped_f(estimate.traces),
        limit=notes.nearest_limit(1 / outcome.df_num),
        variance_dof=dof,
        group_traces=tuple(map(tuple, in_data_units(traces, unit, (1, 2)).tolist())),
        notes=(*said, *sample.notes),
    )


def run(
    sample: Sample,
    hypothesis: Resolved,
    options: Options,
    doubt_below: float = notes.LIBERAL_BELOW_DOF,
) -> tuple[HDRMResults, list[str]]:
    """The result, and the warnings that the caller should issue.

    A Pearson p-value on fewer than `doubt_below` degrees of freedom gets that of `welch` beside it.
    """
    method, problem = options.pose(sample, hypothesis)
    outcome, unit = method.run(problem), sample.store.data.unit
    traces, n = outcome.estimate.traces, problem.effect.model.n
    dof, second = variance_dof(problem, outcome), None
    floor = notes.near_floor(outcome, n)
    if isinstance(outcome.reference, Pearson) and (dof < doubt_below or floor):
        second = welch_pvalue(problem)
    t1, region_traces = under_alternative(problem, outcome)
    effect = (problem.q - t1) / n
    spread = problem.effect.subject_variance(problem.variances, np.array(t1), options.cov_equal)
    cautions = checks.cautions(problem)
    is_meaningless = sample.ranks is not None and hypothesis.tests_a_level
    if is_meaningless:
        cautions.append(
            f"{notes.RANKS_ARE_NOT_ZERO} This p-value means nothing; conf_int() gives the "
            "intervals of the relative effects, which are valid."
        )
    advice = notes.method_notes(outcome, second, floor, method is not options.method)
    if sample.gaps is not None and method.name != WelchMethod.name:
        advice.append(
            "With gaps, only method='welch' has been shown to hold its level. Report that."
        )
    results = HDRMResults(
        statistic=outcome.statistic,
        pvalue=outcome.pvalue,
        f_hat=outcome.df_num,
        tau_hat=1 / outcome.df_num,
        q_statistic=float(in_data_units(problem.q, unit, 1)),
        traces=tuple(in_data_units(traces, unit, (1, 2, 3)).tolist()),
        effect_size=float(in_data_units(effect, unit, 1)),
        standardized_effect_size=float(effect / spread),
        hypothesis=hypothesis.name,
        estimator=outcome.traces_by,
        method=method.name,
        cov_equal=options.cov_equal,
        diagnostics=_diagnostics(
            problem,
            outcome,
            dof,
            [*advice, *cautions, *(part.doubt for part in hypothesis.parts if part.doubt)],
        ),
        fvalue=outcome.fvalue,
        df_num=outcome.df_num,
        df_denom=outcome.df_denom,
        _context=Context(
            sample.layout,
            problem.hypothesis,
            outcome.reference,
            region_traces,
            Estimates(sample, hypothesis, options.cov_equal),
            second,
            is_meaningless,
        ),
    )
    return results, cautions
