"""Warnings that t or F has a heavier tail than a test or a table takes it to have.

The rules are in "Checks of the errors" of the methods page.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from hdrm._inference.base import Outcome
from hdrm._inference.normality import ErrorSample, leading_scores, most_columns
from hdrm._inference.problem import Problem
from hdrm._inference.tail_excess import (
    ALPHA,
    FEWEST_IF_BOUNDED,
    HARMFUL_EXCESS,
    HARMFUL_IF_POSSIBLE,
    excess_from_light_tails,
    excess_from_skewness,
    inflated_pvalue,
)
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_columns
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import count, quote
from hdrm._utils.options import Floats, Ints, Mask

# A p-value that stays below this when its variance is corrected needs no warning.
_CLEARLY_SIGNIFICANT = 0.01
# The tails are checked up to so many effective contrasts within subjects.
_MOST_CONTRASTS = 2
# One test is checked for skewness if a group is under this size, and p is above this.
_FEWEST_FOR_ANY_SKEWNESS, _BEYOND_SKEWNESS = 50, 1e-6
# A smaller group says too little about its distribution.
_FEWEST_FOR_A_SHAPE = 4
# Beside a group of this size, one of two takes the level of Welch's test to about 10 %.
_TOO_LARGE_BESIDE_TWO = 4


def has_few_contrasts(effect: Effect, df_num: float) -> bool:
    """The shape of the errors fades in a sum over several independent contrasts within subjects."""
    return df_num <= _MOST_CONTRASTS * effect.between.whole.rank


def _are_in_doubt(pvalues: Floats, excess: float) -> Mask:
    """The excess grows further out in the tail, so a p-value needs a wide margin to be safe."""
    return (pvalues * excess**3 > ALPHA) & (excess >= HARMFUL_EXCESS)


def advice_to_transform(model: FittedModel) -> str:
    """To follow a warning of skewness. No transformation changes ranks."""
    return "" if model.ranks else " If the response is positive, its logarithm may be less skewed."


def skewed_table(
    effect: Effect, errors: ErrorSample, pvalues: Floats, is_weighted: bool
) -> str | None:
    """`pvalues` are the adjusted ones of all tests."""
    excess = excess_from_skewness(effect, errors, len(pvalues), is_weighted)
    if not _are_in_doubt(pvalues, excess).any():
        return None
    return (
        "The data is skewed, so this table's smallest p-values may be too small: in simulations, "
        "such tables had several times as many false findings as they should."
    )


def skewed_test(problem: Problem, outcome: Outcome) -> str | None:
    """If skewness puts a finding in doubt. It reads the data only where that is possible."""
    effect, data, sub = problem.effect, problem.model.data, problem.hypothesis.sub
    is_small = effect.smallest_group < _FEWEST_FOR_ANY_SKEWNESS
    is_exposed = is_small and has_few_contrasts(effect, outcome.df_num)
    if isinstance(sub, tuple) or not (is_exposed and _BEYOND_SKEWNESS < outcome.pvalue <= ALPHA):
        return None
    columns = np.arange(0, sub.width, sub.width // most_columns(effect.design.n) + 1)
    scores = leading_scores(projected_columns(data, sub, columns)[:, None])
    errors = ErrorSample.of_residuals(effect.design, scores)
    excess = excess_from_skewness(effect, errors, 1, outcome.weighted is not None)
    if not _are_in_doubt(np.array(outcome.pvalue), excess):
        return None
    return (
        "The data is skewed, so this p-value may be too small: in groups of these sizes, skewness "
        f"can multiply the false findings.{advice_to_transform(problem.model)}"
    )


def _inflation_explains(outcome: Outcome, inflation: float) -> bool:
    """Whether that factor on the variance would do harm, and would put this finding in doubt."""
    t1, t2, _ = outcome.estimate.traces
    corrected = partial(inflated_pvalue, inflation=inflation, n_directions=max(t1 / t2 * t1, 1))
    is_harmful = corrected(ALPHA) >= HARMFUL_EXCESS * ALPHA
    is_finding = outcome.pvalue <= ALPHA
    return is_harmful and is_finding and corrected(outcome.pvalue) > _CLEARLY_SIGNIFICANT


def bounded_table(
    effect: Effect, errors: ErrorSample, pvalues: Floats, is_ranked: bool
) -> str | None:
    """If light tails put a finding in doubt. `pvalues` are the adjusted ones of all tests."""
    excess = excess_from_light_tails(effect, errors, len(pvalues))
    if is_ranked and effect.smallest_group < FEWEST_IF_BOUNDED:
        # Ranks are known to be bounded, also where they are too few to show it.
        excess = max(excess, HARMFUL_IF_POSSIBLE)
    is_doubtful = _are_in_doubt(pvalues, excess) & (pvalues <= ALPHA)
    if not is_doubtful.any():
        return None
    return (
        "The values are bounded, so this table may report too many findings: in small groups, "
        "t tests of ranks, ratings or the like give some far too small p-values. That concerns the "
        f"adjusted ones from {pvalues[is_doubtful].min():.2g} up."
    )


def unseen_tails(effect: Effect, n_tests: int) -> str | None:
    """Where a group is too small for the checks above to see anything."""
    fewest = effect.smallest_group
    if fewest >= _FEWEST_FOR_A_SHAPE or n_tests == 1:
        return None
    return (
        "The adjusted p-values rest on normal errors: a group has only "
        f"{count(fewest, 'subject')}, too few to confirm that. If the errors are not normal, or "
        "that group varies most, this table may report too many findings."
    )


def group_of_two(sizes: Ints, labels: pd.Index) -> str | None:
    """Where its two values are close by chance, Welch's test gets a large t on many df.

    `sizes` is (groups,), and zero for those that take no part.
    """
    if 2 not in sizes or sizes.max() < _TOO_LARGE_BESIDE_TWO:
        return None
    return (
        f"Group {quote(labels[int((sizes == 2).argmax())])} has only 2 subjects: beside a larger "
        "group, Welch's p-values can then be too small and its intervals too narrow, so that they "
        "err two or three times as often as they should. If there are other groups, merge it with "
        "one of them, or leave it out."
    )


def understated_variance(problem: Problem, outcome: Outcome) -> str | None:
    for find_bias in problem.model.biases:
        bias = find_bias(problem.model, problem.effect, problem.hypothesis.sub, problem.variances)
        if (
            bias
            and _inflation_explains(outcome, bias.at_most)
            and _inflation_explains(outcome, bias.estimate())
        ):
            return bias.warning.message
    return None
