"""The checks of p-values and of the data, and when each runs.

Readers, contrasts and intervals warn where they work. The docs list every code and its threshold.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from hdrm._checks import influence, pooling, pvalues, regression, resampling, tails, wald
from hdrm._checks.analysis import Analysis, LocalAnalysis, Row
from hdrm._checks.data import carry_over, copies, drop_out, intercepts, predictions, suspect_codes
from hdrm._checks.data.constant_baseline import constant_baseline
from hdrm._checks.data.sequences import covariate_as_sequence
from hdrm._checks.standardizing import standardizing_bias
from hdrm._checks.varying_ratios import skewed_with_varying_ratios
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.resampling.choice import Assumption
from hdrm._inference.statistics import Evaluation, Options, RowStatistics, Run, evaluate
from hdrm._inference.wald import WaldMethod
from hdrm._model.fitted import FittedModel
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError


class Check(NamedTuple):
    """`run` gives a warning or None, in each analysis to which the check `applies`.

    `rows` picks those that a check of single rows looks at.
    """

    run: Callable[..., Diagnostic | None]
    applies: Callable[[Analysis], Any] = bool
    rows: Callable[[Analysis], list[int]] = attrgetter("strongest_rows")


def _resamples(analysis: Analysis, *assumptions: Assumption) -> bool:
    """Whether it is `locate`, by a method with one of these assumptions if any are given."""
    if not isinstance(analysis, LocalAnalysis):
        return False
    return not assumptions or analysis.method.assumes in assumptions


def _assuming(*assumptions: Assumption) -> Callable[[Analysis], bool]:
    return lambda analysis: _resamples(analysis, *assumptions)


def _found_assuming(*assumptions: Assumption) -> Callable[[Analysis], bool]:
    return lambda analysis: _resamples(analysis, *assumptions) and analysis.has_findings


def _is_table(analysis: Analysis) -> bool:
    """Whether it adjusts many p-values of t or F, whose smallest lies far in the tail."""
    return analysis.n_tests > 1 and not _resamples(analysis)


def _is_table_with_sample(analysis: Analysis) -> bool:
    return _is_table(analysis) and analysis.has_sample


def _found_among_many(analysis: Analysis) -> bool:
    """In a table, or by any resampling but the bootstrap, which allows for skewness."""
    is_exposed = analysis.has_sample and not _resamples(analysis, Assumption.FEW_TIES)
    return is_exposed and analysis.has_findings


def _is_published(analysis: Analysis) -> bool:
    return not np.isnan(analysis.statistics.pearson_dof).all()


def _is_wald(analysis: Analysis) -> bool:
    return isinstance(analysis.options.method, WaldMethod)


def _is_pooled(analysis: Analysis) -> bool:
    return analysis.options.cov_equal


def _is_regression(analysis: Analysis) -> bool:
    return analysis.model.design.is_regression


def _may_have_few_dof(analysis: Analysis) -> bool:
    """The classical F is exact on any number. The last condition only saves time."""
    is_robust = _is_regression(analysis) and not _is_pooled(analysis)
    return is_robust and bool(np.any(analysis.statistics.df_denom < regression.FEWEST_DOF))


def _is_standardized(analysis: Analysis) -> bool:
    return bool(analysis.contrasts.hypothesis.standardize)


def _seeing_scales(analysis: Analysis, rows: list[int]) -> list[int]:
    """A Wald-type test of all its contrasts does not depend on their scales."""
    if not _is_wald(analysis):
        return rows
    return [row for row in rows if analysis.statistics.at(row).n_components > 0]


def _uneven_rows(analysis: Analysis) -> list[int]:
    return _seeing_scales(analysis, influence.uneven_rows(analysis))


def _rows_by_scale(analysis: Analysis) -> list[int]:
    return _seeing_scales(analysis, analysis.strongest_rows)


_SYMMETRY, _NORMALITY = Assumption.SYMMETRY, Assumption.NORMALITY
_ONE_VARIANCE = (_NORMALITY, Assumption.EXCHANGEABILITY, Assumption.FEW_TIES)

# These get the analysis. Of the warnings with one code, the first is kept.
CHECKS = [
    Check(pvalues.not_tested, lambda a: a.n_tests < a.contrasts.n_rows),
    Check(pvalues.ranks_against_zero, lambda a: a.model.is_bounded and a.contrasts.tests_a_level),
    Check(pvalues.too_few_resamples, lambda a: not np.isnan(a.statistics.smallest_pvalue).all()),
    Check(pvalues.hidden_by_cap, _is_table),
    Check(regression.few_degrees_of_freedom, _may_have_few_dof),
    Check(tails.narrow_intervals, lambda a: a.model.draws_on_reference),
    Check(influence.dominant_subject_overall, _is_table_with_sample),
    Check(resampling.too_small_to_flip, _assuming(_SYMMETRY)),
    Check(resampling.too_small_to_show_tails, _assuming(_NORMALITY)),
    Check(resampling.skewed, _assuming(_SYMMETRY, _NORMALITY)),
    Check(resampling.unequal_correlations, _assuming(_NORMALITY)),
    Check(resampling.not_exchangeable, _assuming(Assumption.EXCHANGEABILITY)),
    Check(resampling.imputed_as_observed, _found_assuming()),
    Check(resampling.tied_values, _found_assuming(Assumption.FEW_TIES)),
    Check(resampling.variances_unchecked, _found_assuming(Assumption.EXCHANGEABILITY)),
    Check(resampling.not_normal, _found_assuming(_NORMALITY)),
    Check(resampling.possibly_skewed, _found_assuming(_SYMMETRY, _NORMALITY)),
    Check(resampling.bounded, _found_assuming(_SYMMETRY, _NORMALITY)),
]

# These get the analysis and one of its tests between subjects.
# Those that repeat a check's own condition save time: they spare a plain test its `effects`.
EFFECT_CHECKS = [
    Check(tails.group_of_two, lambda a: 2 in a.model.layout.sizes.tolist() and not _is_pooled(a)),
    Check(skewed_with_varying_ratios, _found_among_many),
    Check(tails.unseen_tails, _is_table),
    Check(tails.skewed_sample, _is_table_with_sample),
    Check(tails.bounded_sample, _is_table_with_sample),
    Check(pooling.pooling_in_sample, lambda a: _is_pooled(a) and a.has_sample),
    Check(
        tails.precision_weights, lambda a: a.options.weights == "precision" and not _is_pooled(a)
    ),
    Check(wald.uncertain_weights, lambda a: _is_wald(a) and not _is_pooled(a)),
]

# These get one row. The first list suits any number of rows, without false alarms adding up.
EVERY_ROW_CHECKS = [
    Check(influence.dominant_subject, rows=influence.rows_with_outliers),
    Check(influence.dominant_measurement, lambda a: a.n_tests, _uneven_rows),
    Check(pooling.pooling_in_row, lambda a: _is_pooled(a) and not (_resamples(a) and a.has_sample)),
    Check(wald.unequal_covariances, lambda a: _is_pooled(a) and _is_wald(a)),
    Check(pvalues.pearson_in_small_samples, lambda a: _is_published(a) and not a.shows_welch),
]
ROW_CHECKS = [
    *EVERY_ROW_CHECKS,
    Check(wald.skewed, _is_wald),
    Check(wald.unseen_skewness, _is_wald),
    Check(wald.heteroscedastic, lambda a: _is_wald(a) and _is_regression(a) and not _is_pooled(a)),
    Check(tails.skewed_row, lambda a: not (_is_published(a) or _resamples(a))),
    Check(tails.understated_variance, lambda a: a.model.biases and not _is_published(a)),
    Check(regression.pooled_over_covariates, lambda a: _is_regression(a) and _is_pooled(a)),
    Check(
        resampling.heteroscedastic,
        lambda a: _found_assuming(*_ONE_VARIANCE)(a) and not _is_pooled(a),
    ),
    Check(standardizing_bias, lambda a: _is_standardized(a) and not _resamples(a), _rows_by_scale),
]

# A warning on the left says nothing more beside one on the right.
_SUPERSEDED = {
    "variances_unchecked": {"unequal_variances", "unequal_groups"},
    "not_normal": {"skewed", "small_group", "unequal_groups"},
    "bounded": {"small_group"},
    "few_degrees_of_freedom": {"small_group"},
}

# These run once, when a design is built: on any data, and on data that was imputed in each way.
DATA_CHECKS = [
    suspect_codes.missing_value_codes,
    copies.repeated_subjects,
    copies.baseline_as_covariate,
    constant_baseline,
    covariate_as_sequence,
]
MCAR_CHECKS = [
    intercepts.unequal_units,
    intercepts.separate_conditions,
    drop_out.informative_drop_out,
]
MAR_CHECKS = [
    predictions.without_history,
    predictions.order_of_visits,
    carry_over.unequal_carry_over,
    predictions.lone_subjects,
    predictions.damped,
    predictions.beyond_the_values,
]
# These are tests over the independent units. The other checks of the data look at the curves.
_BY_CLUSTERS = {drop_out.informative_drop_out, carry_over.unequal_carry_over}


def _tried(check: Check, *arguments: Any) -> Diagnostic | None:
    try:
        return check.run(*arguments)
    except HDRMError:
        # A row at the edge of rounding error may have a test in its set and none alone, and all
        # rows together may be too large for one test.
        return None


def _check_rows(analysis: Analysis, checks: list[Check]) -> Iterator[Diagnostic]:
    """Row by row, so that the checks share a row's inner products, and only one set is held."""
    rows = {check: check.rows(analysis) for check in checks if check.applies(analysis)}
    contrasts = analysis.contrasts
    for number in dict.fromkeys(chain.from_iterable(rows.values())):
        row = Row(analysis, number)
        for check in [check for check in rows if number in rows[check]]:
            if found := _tried(check, row):
                yield in_row(contrasts.row_name(number), found) if contrasts.axes else found


def diagnose_row(
    model: FittedModel, contrasts: ContrastSet, options: Options, row: int, run: Run
) -> list[Diagnostic]:
    """Check a row that is run alone while its inner products exist, as one without a finding."""
    alone = ContrastSet(model.layout, run.problem.hypothesis)
    evaluation = Evaluation(RowStatistics(*np.array([run.statistics], float).T), run=run)
    n_others = contrasts.n_rows - 1
    analysis = Analysis(model, alone, options, evaluation, np.ones(1), n_other_tests=n_others)
    return [in_row(contrasts.row_name(row), d) for d in _check_rows(analysis, EVERY_ROW_CHECKS)]


def in_row(name: str, diagnostic: Diagnostic) -> Diagnostic:
    return diagnostic.extended(f"In {name!r}: ")


def one_per_code(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    first: dict[str, Diagnostic] = {}
    for diagnostic in diagnostics:
        first.setdefault(diagnostic.code, diagnostic)
    return [d for code, d in first.items() if _SUPERSEDED.get(code, set()).isdisjoint(first)]


def diagnose(analysis: Analysis) -> list[Diagnostic]:
    """The warnings about a test, a table or the locations."""
    found = [_tried(check, analysis) for check in CHECKS if check.applies(analysis)]
    for check in EFFECT_CHECKS:
        if check.applies(analysis):
            found += [_tried(check, analysis, effect) for effect in analysis.effects.values()]
    found += _check_rows(analysis, ROW_CHECKS)
    return one_per_code([*analysis.evaluation.diagnostics, *filter(None, found)])


def diagnose_weakest(analysis: Analysis) -> list[Diagnostic]:
    """For a claim that needs every row to be significant, and so rests on the largest p-value.

    No adjustment or resampling protects that, so its row is checked as `test` would check it.
    """
    model, options, pvalues = analysis.model, analysis.options, analysis.statistics.pvalue
    if not pvalues.max() <= analysis.alpha:
        return []
    row = int(pvalues.argmax())
    alone = ContrastSet(model.layout, analysis.contrasts.row(row))
    evaluation = evaluate(model, alone, options)
    # The p-value to judge is that against the margin, and not the one against zero.
    evaluation.statistics = evaluation.statistics._replace(pvalue=pvalues[[row]])
    as_test = Analysis(model, alone, options, evaluation, pvalues[[row]], alpha=analysis.alpha)
    return [in_row(analysis.contrasts.row_name(row), found) for found in diagnose(as_test)]


def diagnose_data(model: FittedModel) -> list[Diagnostic]:
    found = [check(model.of_curves) for check in DATA_CHECKS]
    if model.missing is not None:
        checks = MAR_CHECKS if model.layout.is_mar else MCAR_CHECKS
        for check in checks:
            found.append(check(model if check in _BY_CLUSTERS else model.of_curves, model.missing))
    return list(filter(None, found))
