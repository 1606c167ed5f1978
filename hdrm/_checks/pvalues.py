"""Whether the p-values exist, and can say what the user will take them to say."""

from __future__ import annotations

import numpy as np

from hdrm._checks.analysis import Analysis, LocalAnalysis, Row
from hdrm._inference.second_opinion import LIBERAL_BELOW_DOF, welch_pvalue
from hdrm._model.ranks import RANKS_ARE_NOT_ZERO
from hdrm._utils.diagnostics import Diagnostic, data_warning, validity_warning
from hdrm._utils.formatting import count, listing, p_equals

# A row looks decisive if its own p-value stays below this after Bonferroni's adjustment.
_DECISIVE = 0.001
# One or two such rows are what chance gives, and what the cap is meant to stop.
_FEWEST_HIDDEN = 3
# Far in the tail the Pearson test and `welch` differ on many more degrees of freedom than at 5 %.
_COMPARE_BELOW_DOF, _FAR_TAIL = 1000, 1e-6


def not_tested(analysis: Analysis) -> Diagnostic:
    contrasts, errors = analysis.contrasts, analysis.evaluation.errors
    if not contrasts.axes:
        return data_warning("not_tested", f"There is no test. {errors[0]}")
    index = contrasts.index()
    untested, names = index[np.isnan(analysis.statistics.pvalue)], ", ".join(map(str, index.names))
    cause = (
        f"{contrasts.layout.response!r} does not vary between {contrasts.layout.unit_noun}s there"
    )
    if any(map(analysis.is_weighted, analysis.effects.values())):
        cause += ", in some group"
    if contrasts.layout.missing:
        cause += ", or too few subjects have a value"
    return data_warning(
        "not_tested",
        f"There is no test in {count(len(untested), analysis.noun)} ({names} = "
        f"{listing(untested)}). {errors[0] if errors else cause + '.'} Any adjustment counts only "
        "the others.",
    )


def ranks_against_zero(analysis: Analysis) -> Diagnostic:
    return validity_warning(
        "ranks_against_zero",
        f"{RANKS_ARE_NOT_ZERO} This p-value means nothing; conf_int() gives the intervals of the "
        "relative effects, which are valid.",
    )


def too_few_resamples(analysis: Analysis) -> Diagnostic | None:
    """About the rows that would not be significant even if all had their smallest p-value."""
    plain, alpha = analysis.statistics.smallest_pvalue, analysis.alpha
    n_resamples, smallest = analysis.options.method.n_resamples, analysis.adjust(plain)
    is_hopeless = smallest > alpha
    if not is_hopeless.any():
        return None
    units = f"{analysis.model.layout.unit_noun}s"
    cause, advice = f"the {analysis.evaluation.resamples} of so few {units} allow", ""
    if plain[is_hopeless].min() <= 1 / (n_resamples + 1):
        cause = f"n_resamples={n_resamples} allows"
        advice = f" Raising it helps where there are enough {units}."
    pvalue = "p-value" if np.array_equal(smallest, plain, equal_nan=True) else "adjusted p-value"
    limit = f"{cause} no {pvalue} below {smallest[is_hopeless].min():.2g}"
    if isinstance(analysis, LocalAnalysis) and not analysis.correction.uses_maxima:
        return validity_warning(
            "pooled_pvalues",
            f"The false discovery rate may be far above {alpha:g}: at one location, {limit}. "
            "Pooling gives smaller ones, but they are valid only if the locations are independent.",
        )
    where = ""
    if is_hopeless.sum() < analysis.n_tests:
        where = f" in {is_hopeless.sum():,} of {count(analysis.n_tests, analysis.noun)}"
    if not isinstance(analysis, LocalAnalysis):
        advice += " method='welch' has no such limit."
    return validity_warning(
        "too_few_resamples", f"Nothing can be significant at {alpha:g}{where}: {limit}.{advice}"
    )


def hidden_by_cap(analysis: Analysis) -> Diagnostic | None:
    """If `guarded_pvalues` leaves most rows that look decisive without a finding."""
    is_decisive = analysis.statistics.pvalue * analysis.n_tests < _DECISIVE
    n_hidden = int((is_decisive & (analysis.adjusted > analysis.alpha)).sum())
    if n_hidden < _FEWEST_HIDDEN or 2 * n_hidden <= is_decisive.sum():
        return None
    return validity_warning(
        "low_power",
        f"This table may lose much power: {count(n_hidden, 'row')} have a tiny p-value, but are "
        "not significant after the adjustment. It caps their degrees of freedom, because a small "
        "group may vary so little there by chance. locate() needs no such cap.",
    )


def pearson_in_small_samples(row: Row) -> Diagnostic | None:
    """If a Pearson p-value is in doubt, and over twofold from that of `welch`."""
    pvalue, dof = row.statistics.pvalue, row.statistics.pearson_dof
    if not (dof < _COMPARE_BELOW_DOF or row.statistics.is_near_bound == 1):
        return None
    welch = welch_pvalue(row.problem)
    if welch is None:
        return None
    low, high = sorted((pvalue, welch))
    if low >= 0.1 or high <= 2 * low or (dof >= LIBERAL_BELOW_DOF and high < _FAR_TAIL):
        return None
    return validity_warning(
        "pearson_small_sample",
        f"The published (Pearson) p-value is unreliable in this sample: it gives "
        f"{p_equals(pvalue)}, but welch gives {p_equals(welch)}. Pass method='welch', without "
        "estimator=, and report that result.",
    )
