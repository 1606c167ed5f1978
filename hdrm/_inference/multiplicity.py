"""The adjusted p-values of a follow-up table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.f_distribution import f_tail
from hdrm._inference.statistics import RowStatistics
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

# Chosen by simulation: at 1.25 the familywise error passes 7 %, and at 1 power is lost for nothing.
_MOST_DOF_OVER_TYPICAL = 1.15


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
            "p_adjust must be None, 'max' or a method of statsmodels' multipletests, such as "
            f"'holm', 'bonferroni' or 'fdr_bh'; got {method!r}. For Dunnett's or Tukey's test, "
            "use 'max', with or without reference=."
        ) from None
    return result


def guarded_pvalues(
    statistics: RowStatistics, model: FittedModel, contrasts: ContrastSet, n_tails: int
) -> Floats:
    """The `welch` p-values, each on hardly more degrees of freedom than like rows have.

    Where a small group carries the variance, a row in which it varies little by chance gets both
    a large F and many degrees of freedom: in the denominator, and with three groups or more in the
    numerator too. Among many rows, those are the false findings. Rows are alike if they compare the
    same groups. `n_tails` counts those of t in a p-value, and is 2 for any F.
    """
    by = [axis.factor for axis in contrasts.axes if axis.versus is None]
    pvalues, df_num = statistics.pvalue, statistics.df_num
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
    dof_ratio = statistics.df_denom / df_num / kept
    of_numerator = share_kept(statistics.df_between, 0.5)
    of_denominator = share_kept(dof_ratio, 0.25) * of_numerator
    df_denom = statistics.df_denom * of_denominator
    guarded = f_tail(statistics.fvalue, df_num * of_numerator, df_denom) * n_tails / 2
    return np.where(of_denominator < 1, np.maximum(guarded, pvalues), pvalues)
