"""The adjusted p-values of a follow-up table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.f_distribution import f_tail
from hdrm._inference.tail_excess import ALPHA
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError, count
from hdrm._utils.options import Floats, Ints

DF_BETWEEN = "df_between"
# Chosen by simulation: at 1.25 the familywise error passes 7 %, and at 1 power is lost for nothing.
_MOST_DOF_OVER_TYPICAL = 1.15
# A row looks decisive if its own p-value stays below this after Bonferroni's adjustment.
_DECISIVE = 0.001
# One or two such rows are what chance gives, and what the cap is meant to stop.
_FEWEST_HIDDEN = 3


def adjusted(pvalues: Floats, method: str | None) -> Floats:
    """By statsmodels' `multipletests`, over the rows that have a test."""
    if method is None:
        return pvalues
    from statsmodels.stats.multitest import multipletests

    result, is_tested = pvalues.copy(), ~np.isnan(pvalues)
    try:
        with np.errstate(divide="ignore"):
            result[is_tested] = multipletests(pvalues[is_tested], method=method)[1]
    except (ValueError, AttributeError, TypeError):
        raise HDRMError(
            "p_adjust must be None or a method of statsmodels' multipletests, such as 'holm', "
            f"'bonferroni' or 'fdr_bh'; got {method!r}."
        ) from None
    return result


def guarded_pvalues(table: pd.DataFrame, model: FittedModel, contrasts: ContrastSet) -> Floats:
    """The `welch` p-values, each on hardly more degrees of freedom than like rows have.

    Where a small group carries the variance, a row in which it varies little by chance gets both
    a large F and many degrees of freedom: in the denominator, and with three groups or more in the
    numerator too. Among many rows, those are the false findings. Rows are alike if they compare the
    same groups.
    """
    by = [axis.factor for axis in contrasts.axes if axis.versus is None]
    pvalues, df_num = table["pvalue"].to_numpy(), table["df_num"].to_numpy()
    if all(factor in by for factor in model.layout.between):
        # Each row is about one group, whose degrees of freedom owe nothing to chance.
        return pvalues
    between_tests, within_tests = np.divmod(contrasts.row_order, contrasts.within.n_tests)
    shares = model.dof_shares(contrasts.within.summed).mean(axis=1)
    kept = np.broadcast_to(shares, contrasts.within.n_tests)[within_tests]

    def share_kept(dof: Floats, quantile: float) -> Floats:
        typical = pd.Series(dof).groupby(between_tests).transform("quantile", quantile, "higher")
        return np.minimum(_MOST_DOF_OVER_TYPICAL * typical.to_numpy() / dof, 1)

    # A row with more subjects has more degrees of freedom by right, so that is taken out first.
    dof_ratio = table["df_denom"].to_numpy() / df_num / kept
    of_numerator = share_kept(table[DF_BETWEEN].to_numpy(), 0.5)
    of_denominator = share_kept(dof_ratio, 0.25) * of_numerator
    df_denom = table["df_denom"].to_numpy() * of_denominator
    guarded = f_tail(table["fvalue"].to_numpy(), df_num * of_numerator, df_denom)
    return np.where(of_denominator < 1, np.maximum(guarded, pvalues), pvalues)


def hidden_by_cap(table: pd.DataFrame) -> list[str]:
    """A warning if `guarded_pvalues` leaves most rows that look decisive without a finding."""
    pvalues = table["pvalue"]
    is_decisive = pvalues * pvalues.count() < _DECISIVE
    n_hidden = int((is_decisive & (table["pvalue_adj"] > ALPHA)).sum())
    if n_hidden < _FEWEST_HIDDEN or 2 * n_hidden <= is_decisive.sum():
        return []
    return [
        f"This table may lose much power: despite a tiny p-value, the adjustment finds nothing in "
        f"{count(n_hidden, 'row')}. A small group varies less there than in other rows, which can "
        "be chance, so the degrees of freedom were capped. locate() needs no such cap."
    ]


def too_few_resamples(counts: Ints, n_resamples: int, method: str | None) -> list[str]:
    """A warning about rows that would not be significant if all had their smallest p-value.

    `counts` has each row's number of resamples, which is below `n_resamples` if no more exist.
    """
    smallest = adjusted(1 / (counts + 1), method)
    is_hopeless = smallest > ALPHA
    if not is_hopeless.any():
        return []
    cause, advice = "the sign flips of so few subjects allow", "Use method='welch'."
    if counts[is_hopeless].max() >= n_resamples:
        cause = f"n_resamples={n_resamples} allows"
        advice = "Raising it helps the rows that have enough subjects. Or use method='welch'."
    pvalue = "p-value" if method is None else "adjusted p-value"
    return [
        f"Nothing can be significant at {ALPHA:g} in {is_hopeless.sum():,} of "
        f"{count(len(counts), 'row')}: {cause} no {pvalue} below "
        f"{smallest[is_hopeless].min():.2g} there. {advice}"
    ]
