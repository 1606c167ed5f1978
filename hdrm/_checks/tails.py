"""Whether t or F has a heavier tail than a test or a table takes it to have.

The rules are in "Checks of the errors" of the methods page.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hdrm._checks.analysis import Analysis, Row
from hdrm._contrasts.contrast_set import ContrastSet, Sub
from hdrm._inference.normality import (
    ALPHA,
    FEWEST_IF_BOUNDED,
    HARMFUL_EXCESS,
    HARMFUL_IF_POSSIBLE,
    ErrorSample,
    depth_in_tail,
    excess_from_light_tails,
    excess_from_skewness,
    inflated_pvalue,
    leading_scores,
    most_columns,
)
from hdrm._io.labels.layout import Layout
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_columns
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.reference_error import narrow_interval
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import count, quote
from hdrm._utils.options import Floats, Mask

# A p-value that stays below this when its variance is corrected needs no warning.
_CLEARLY_SIGNIFICANT = 0.01
# The tails are checked up to so many effective contrasts within subjects.
_MOST_CONTRASTS = 2
# One test is checked for skewness if a group is under this size, and p is above this.
_FEWEST_FOR_ANY_SKEWNESS, BEYOND_SKEWNESS = 50, 1e-6
# A smaller group says too little about its distribution.
_FEWEST_FOR_A_SHAPE = 4
# Beside a group of this size, one of two takes the level of Welch's test to about 10 %.
_TOO_LARGE_BESIDE_TWO = 4
# From the calibration study: the q/ν_i from which the correction for the weights is too weak.
_MOST_CONTRASTS_PER_DOF = 1.5
# One weight on fewer degrees of freedom does as much harm alone.
_FEWEST_DOF = 3
# By simulation, one null table in ten has a finding from these values on, which are multiplied by
# `depth_in_tail`: of q/ν_i, and of Σ 1/ν_i over the groups that are at most half the largest.
_MOST_CONTRASTS_IN_TABLE, _MOST_UNEVEN_IN_TABLE = 6, 0.9


def has_few_contrasts(df_num: Floats, effect: Effect) -> bool:
    """The shape of the errors fades in a sum over several independent contrasts within subjects."""
    return bool(np.any(df_num <= _MOST_CONTRASTS * effect.between.whole.rank))


def _are_in_doubt(pvalues: Floats, excess: float) -> Mask:
    """The excess grows further out in the tail, so a p-value needs a wide margin to be safe."""
    return (pvalues * excess**3 > ALPHA) & (excess >= HARMFUL_EXCESS)


def advice_to_transform(model: FittedModel) -> str:
    """No transformation changes ranks."""
    return "" if model.is_bounded else " Try its logarithm (log1p for counts), or ranked()."


def _advice_to_locate(contrasts: ContrastSet) -> str:
    """For a table whose rows lie along within factors, as locations do."""
    if contrasts.layout.clustering:
        # Clusters can only be flipped, which assumes symmetry.
        return ""
    over = [axis.factor.name for axis in contrasts.within.axes if axis.versus is None]
    return f" locate(..., over={over!r}) can allow for that." if over else ""


def skewed_sample(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    if not has_few_contrasts(analysis.statistics.df_num, effect):
        return None
    errors, is_weighted = analysis.leading_errors(effect), analysis.is_weighted(effect)
    excess = excess_from_skewness(effect, errors, analysis.n_tests, is_weighted)
    if not _are_in_doubt(analysis.adjusted, excess).any():
        return None
    return validity_warning(
        "skewed",
        "The data looks skewed, so this table's smallest p-values may be too small: in "
        "simulations, such tables had several times as many false findings as they "
        f"should.{advice_to_transform(analysis.model)}{_advice_to_locate(analysis.contrasts)}",
    )


def skewed_row(row: Row) -> Diagnostic | None:
    """If skewness puts a finding in doubt. It reads the data only where that is possible."""
    pvalue = row.statistics.pvalue
    if not row.is_finding or pvalue <= BEYOND_SKEWNESS:
        return None
    model, effect, sub = row.problem.model, row.problem.effect, row.problem.hypothesis.sub
    is_small = effect.smallest_group < _FEWEST_FOR_ANY_SKEWNESS
    if isinstance(sub, tuple) or not (
        is_small and has_few_contrasts(row.statistics.df_num, effect)
    ):
        return None
    columns = np.arange(0, sub.width, sub.width // most_columns(effect.design.n) + 1)
    scores = leading_scores(projected_columns(model.data, sub, columns)[:, None])
    errors = ErrorSample.of_residuals(effect, scores)
    excess = excess_from_skewness(effect, errors, 1, row.analysis.is_weighted(effect))
    if not _are_in_doubt(pvalue, excess):
        return None
    return validity_warning(
        "skewed",
        "The data looks skewed, so this p-value may be too small: in groups of these sizes, "
        f"skewness can multiply the false findings.{advice_to_transform(model)}",
    )


def bounded_sample(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    """If light tails put a finding in doubt."""
    if not has_few_contrasts(analysis.statistics.df_num, effect):
        return None
    excess = excess_from_light_tails(effect, analysis.leading_errors(effect), analysis.n_tests)
    if analysis.model.is_bounded and effect.smallest_group < FEWEST_IF_BOUNDED:
        # The subjects may be too few to show what is known of the values.
        excess = max(excess, HARMFUL_IF_POSSIBLE)
    is_doubtful = _are_in_doubt(analysis.adjusted, excess) & (analysis.adjusted <= ALPHA)
    if not is_doubtful.any():
        return None
    return validity_warning(
        "bounded",
        "This table may report too many findings: in small groups, t tests of bounded values, such "
        "as ranks or ratings, give some far too small p-values. Adjusted p-values between "
        f"{analysis.adjusted[is_doubtful].min():.2g} and {ALPHA} are in doubt."
        f"{_advice_to_locate(analysis.contrasts)}",
    )


def unseen_tails(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    """Where a group is too small for the checks above to see anything."""
    # So few clusters always give too few degrees of freedom, which has its own warning.
    if effect.smallest_group >= _FEWEST_FOR_A_SHAPE or effect.design.has_clusters:
        return None
    return validity_warning(
        "small_group",
        "The adjusted p-values rest on normal errors: a group has only "
        f"{count(effect.smallest_group, 'subject')}, too few to confirm that. If the errors are "
        "not normal, or that group varies most, this table may report too many findings.",
    )


def group_of_two(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    return group_of_two_among(analysis.model.layout, effect.involved)


def group_of_two_among(layout: Layout, involved: Mask) -> Diagnostic | None:
    """Where its two values are close by chance, Welch's test gets a large t on many df."""
    sizes = layout.sizes * involved
    if 2 not in sizes or sizes.max() < _TOO_LARGE_BESIDE_TWO or layout.clustering:
        return None
    return validity_warning(
        "small_group",
        f"Group {quote(layout.groups[int((sizes == 2).argmax())])} has only 2 subjects: beside a "
        "larger group, Welch's p-values can then be too small and its intervals too narrow, so "
        "that they err two or three times as often as they should. If there are other groups, "
        "merge it with one of them, or leave it out.",
    )


def _inflation_explains(row: Row, inflation: float) -> bool:
    """Whether that factor on the variance would do harm, and would put this finding in doubt."""
    n_directions = max(row.statistics.n_directions, 1)
    corrected = partial(inflated_pvalue, inflation=inflation, n_directions=n_directions)
    is_harmful = corrected(ALPHA) >= HARMFUL_EXCESS * ALPHA
    return is_harmful and corrected(row.statistics.pvalue) > _CLEARLY_SIGNIFICANT


def understated_variance(row: Row) -> Diagnostic | None:
    """If one of the model's own biases puts a finding in doubt."""
    if not row.is_finding:
        return None
    problem = row.problem
    for find_bias in problem.model.biases:
        bias = find_bias(problem.model, problem.effect, problem.hypothesis.sub, problem.variances)
        could_matter = bias is not None and _inflation_explains(row, bias.at_most)
        if bias and could_matter and _inflation_explains(row, bias.estimate()):
            return bias.warning
    return None


def narrow_intervals(analysis: Analysis) -> Diagnostic | None:
    """Rows that are single contrasts come with intervals, however clear their tests are."""
    if not analysis.is_univariate:
        return None
    model, contrasts = analysis.model, analysis.contrasts
    sub: Sub
    if contrasts.axes:
        effects, sub = list(map(model.effect, contrasts.between_tests())), contrasts.within.operator
    else:
        problem = analysis.pose(0)
        effects, sub = [problem.effect], problem.hypothesis.sub
    if effects[0].rank > 1:
        return None
    return narrow_interval(model, np.vstack([effect.rows for effect in effects]), sub)


def precision_weights(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    if not analysis.is_weighted(effect):
        return None
    dof = np.maximum(effect.design.dof[effect.involved], 1)
    contrasts_per_dof = effect.rank * (1 / dof).mean()
    is_weak = contrasts_per_dof >= _MOST_CONTRASTS_PER_DOF or dof.min() < _FEWEST_DOF
    # Welch's ANOVA also has a far tail that its F does not cover, and many tests reach it.
    harm_of_many = contrasts_per_dof / _MOST_CONTRASTS_IN_TABLE
    harm_of_small = (1 / dof[2 * dof <= dof.max()]).sum() / _MOST_UNEVEN_IN_TABLE
    reaches_tail = max(harm_of_many, harm_of_small) * depth_in_tail(analysis.n_tests) >= 1
    is_exposed = analysis.n_tests > 1 and has_few_contrasts(analysis.statistics.df_num, effect)
    if is_weak and analysis.is_univariate:
        evidence = (
            "Welch's ANOVA rejects too often with many small groups or a tiny one, about twice as "
            "often as it should with 20 groups of 6"
        )
    elif reaches_tail and is_exposed and analysis.has_findings:
        evidence = (
            "with many rows, and many groups or a small one, such tables had several times as many "
            "false findings as they should"
        )
    else:
        return None
    return validity_warning(
        "precision_weights",
        f"Precision weights may make p-values too small: {evidence}. Leave weights= out.",
    )
