"""The tables: a set of rows with an adjustment, or one set for each term of the formula."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.max_adjustment import AdjustedRows, adjusted_by_maximum
from hdrm._checks.analysis import Analysis
from hdrm._checks.registry import diagnose, diagnose_row, in_row
from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis
from hdrm._contrasts.embedding import embedded
from hdrm._contrasts.tables import anova_terms
from hdrm._inference.alternatives import Alternative, MarginTests
from hdrm._inference.multiplicity import adjusted, guarded_pvalues
from hdrm._inference.statistics import Evaluation, Options, RowStatistics, evaluate
from hdrm._inference.wald import WaldMethod
from hdrm._inference.welch import WelchMethod
from hdrm._model.estimates import Estimates, interval_columns, ratio_columns
from hdrm._model.fitted import FittedModel
from hdrm._model.scales import without_units
from hdrm._model.variance import Errors
from hdrm._report.tables.captions import (
    adjustment_notes,
    captioned,
    follow_up_notes,
    follow_up_title,
    method_note,
)
from hdrm._report.tables.columns import anova_type_column, statistic_columns
from hdrm._report.text.of_margins import table_note
from hdrm._report.text.phrases import term_notes
from hdrm._utils.diagnostics import Diagnostic, recording, warn
from hdrm._utils.formatting import CONVENTIONAL_LEVEL, confidence, listing
from hdrm._utils.options import Floats, significance_level
from hdrm._utils.progress import with_progress


def _require_a_test(model: FittedModel, evaluations: list[Evaluation]) -> None:
    if all(np.isnan(evaluation.statistics.pvalue).all() for evaluation in evaluations):
        errors = evaluations[0].errors
        raise errors[0] if errors else model.no_variance("in any row of the table")


def _by_projection(hypotheses: dict[str, LinearHypothesis]) -> list[str]:
    """An order in which tests on one within-subject projection follow each other.

    Its inner products are then computed once, even where only one set of them can be kept.
    """
    subs = list(dict.fromkeys(hypothesis.sub for hypothesis in hypotheses.values()))
    return sorted(hypotheses, key=lambda name: subs.index(hypotheses[name].sub))


def _by_cause(by_term: dict[str, list[Diagnostic]]) -> Iterator[Diagnostic]:
    """One warning for each cause. It names the terms that it concerns."""
    causes: dict[tuple[str, str], dict[str, Diagnostic]] = defaultdict(dict)
    for term, diagnostics in by_term.items():
        for diagnostic in diagnostics:
            causes[diagnostic.code, diagnostic.cause][term] = diagnostic
    for (first, diagnostic), *others in (terms.items() for terms in causes.values()):
        also = f" Such a warning also concerns {listing(dict(others))}." if others else ""
        yield in_row(first, diagnostic.extended(after=also))


def _method_notes(
    model: FittedModel, options: Options, standardize: Sequence[str], *evaluations: Evaluation
) -> list[str]:
    methods = {name: m for each in evaluations for name, m in each.methods.items()}.values()
    return [
        method_note(m, model.layout, options.cov_equal, options.weights, standardize)
        for m in methods
    ]


def anova_table(model: FittedModel, options: Options, effect_size: bool) -> pd.DataFrame:
    with recording() as issued:
        terms = anova_terms(model.layout, options.standardize)
        # All terms standardize the same factors, so any missing values are imputed for them once.
        model = without_units(model, tuple(options.standardize))
        evaluations = dict.fromkeys(terms, Evaluation())
        found: dict[str, list[Diagnostic]] = {term: [] for term in terms}
        for term in with_progress(_by_projection(terms), len(terms), "Tests"):
            contrasts = ContrastSet(model.layout, terms[term])
            evaluation = evaluate(model, contrasts, options)
            pvalues, n_others = evaluation.statistics.pvalue, len(terms) - 1
            found[term] = diagnose(
                Analysis(model, contrasts, options, evaluation, pvalues, n_other_tests=n_others)
            )
            evaluations[term] = replace(evaluation, run=None)
        _require_a_test(model, list(evaluations.values()))
        warn(*_by_cause(found))

    statistics = RowStatistics(*np.hstack([each.statistics for each in evaluations.values()]))
    columns = statistic_columns(statistics, effect_size)
    columns |= anova_type_column(model.layout, options.weights, statistics)
    table = pd.DataFrame(columns, pd.Index(list(terms), name="term"))
    notes = _method_notes(model, options, options.standardize, *evaluations.values())
    notes += term_notes(model.layout)
    warnings = [*issued, *model.diagnostics]
    return captioned(
        table, model.layout, len(model.dropped), "analysis of variance", notes, warnings
    )


def _estimates(
    model: FittedModel, contrasts: ContrastSet, found: Evaluation, alpha: float, has_margins: bool
) -> dict[str, Any]:
    """The columns of rows that are single contrasts in the units of the data; else none."""
    if contrasts.layout.dimensions:
        rows = (Estimates(model, contrasts.row(row), False) for row in range(contrasts.n_rows))
        table = pd.concat([row.table(alpha) for row in rows])
        return {str(name): values.to_numpy() for name, values in table.items()}
    if found.all_rows is None or not (found.all_rows.is_single and model.keeps_units):
        return {}
    order, scale = contrasts.row_order, contrasts.scale * model.data.unit
    estimate, errors = found.all_rows.contrasts
    used = found.all_rows.errors_away_from_zero() if has_margins else errors
    errors_by_row = Errors(used.se[order] * scale, used.df[order])
    return interval_columns(estimate[order] * scale, errors_by_row, alpha)


def _cohens_d(contrasts: ContrastSet, found: Evaluation) -> Floats:
    """Groups with different measurements have no common SD."""
    if found.all_rows is None:
        return np.full(contrasts.n_rows, np.nan)
    n_pairs = sum(axis.versus is not None for axis in contrasts.between.axes)
    return found.all_rows.cohens_d(n_pairs + contrasts.aspects.n_pairs_between)[contrasts.row_order]


def _adjusted_by_formula(
    unadjusted: Analysis,
    estimates: dict[str, Any],
    p_adjust: str | None,
    alternative: Alternative | None,
) -> AdjustedRows:
    options, statistics = unadjusted.options, unadjusted.statistics
    adjust, pvalues = partial(adjusted, method=p_adjust), statistics.pvalue
    estimates_dof = isinstance(options.method, (WelchMethod, WaldMethod)) and not options.cov_equal
    if p_adjust is not None and estimates_dof:
        n_tails = 1 if alternative else 2
        pvalues = guarded_pvalues(statistics, unadjusted.model, unadjusted.contrasts, n_tails)
    pvalue_adj = adjust(pvalues)
    has_caps = not np.array_equal(pvalues, statistics.pvalue, equal_nan=True)
    is_capped = has_caps and not np.allclose(
        pvalue_adj, adjust(statistics.pvalue), rtol=1e-9, atol=0, equal_nan=True
    )
    return AdjustedRows(
        pvalue_adj,
        estimates,
        (alternative.confidence if alternative else confidence)(unadjusted.alpha),
        adjustment_notes(p_adjust, unadjusted.n_tests, bool(estimates), is_capped),
        diagnose(replace(unadjusted, adjusted=pvalue_adj, adjust=adjust)),
    )


def follow_up(
    model: FittedModel,
    resolve: Callable[[], ContrastSet],
    options: Options,
    p_adjust: str | None,
    compare: Any = None,
    alpha: float = CONVENTIONAL_LEVEL,
    alternative: Alternative | None = None,
) -> pd.DataFrame:
    """`pairwise`, which says what to `compare`, and `simple_effects`."""
    with recording() as issued:
        alpha = significance_level(alpha)
        contrasts = resolve()
        if alternative:
            alternative.check_scale(contrasts)
    if model.layout.is_limited:
        contrasts = embedded(contrasts, model.layout)
    if p_adjust not in ("holm", "max"):
        # An unknown method should fail before the tests have run.
        adjusted(np.array([0.01, 0.5]), p_adjust)
    if options.cov_equal:
        model.require_poolable()
    # Imputation mixes the units of the levels, even of those that each get their own row.
    model = without_units(model, tuple(options.standardize))
    if alternative:
        is_single = contrasts.between.joint.rank == contrasts.within.joint.rank == 1
        alternative.require_possible(model, contrasts, options, is_single)

    inspect = partial(diagnose_row, model, contrasts, options)
    evaluation = evaluate(model, contrasts, options, inspect)
    _require_a_test(model, [evaluation])
    with recording() as of_estimates:
        estimates = _estimates(model, contrasts, evaluation, alpha, alternative is not None)
    if margins := alternative and MarginTests.of(alternative, estimates):
        estimates = margins.columns(alpha)
        evaluation.statistics = margins.replacing(evaluation.statistics)
    statistics = evaluation.statistics
    analysis = Analysis(model, contrasts, options, evaluation, statistics.pvalue, alpha=alpha)
    if p_adjust == "max":
        rows = adjusted_by_maximum(analysis, estimates, alternative)
    else:
        rows = _adjusted_by_formula(analysis, estimates, p_adjust, alternative)
    warn(*rows.diagnostics)

    columns, estimates = statistic_columns(statistics, pvalue_adj=rows.pvalue_adj), rows.estimates
    ratios = ratio_columns(contrasts, estimates) if estimates else {}
    if estimates and compare not in (None, "shape", "profile"):
        columns = {"difference": estimates.pop("estimate")} | columns
    columns |= estimates | anova_type_column(model.layout, options.weights, statistics)
    if estimates:
        columns["cohens_d"] = _cohens_d(contrasts, evaluation)
    if margins:
        columns["tvalue"] = margins.tvalue
    table = pd.DataFrame(columns | ratios, contrasts.index())
    # A factor with a row for each level needs no standardizing.
    notes = _method_notes(model, options, contrasts.hypothesis.standardize, evaluation)
    notes += [table_note(alternative, contrasts)] if alternative else []
    notes += [*follow_up_notes(contrasts, table), *rows.notes]
    return captioned(
        table,
        model.layout,
        len(model.dropped),
        follow_up_title(contrasts, compare),
        notes,
        [*issued, *of_estimates, *rows.diagnostics, *model.diagnostics],
        rows.interval,
        covariate=contrasts.hypothesis.covariate,
    )
