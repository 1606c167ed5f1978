"""The adjusted p-values of a follow-up table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.families import Family
from hdrm._methods.f_distribution import f_tail
from hdrm._products.gaps import dof_shares
from hdrm._products.sample import Sample
from hdrm._results.columns import DF_BETWEEN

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
            "p_adjust must be None or a method of statsmodels' multipletests, such as 'holm', "
            f"'bonferroni' or 'fdr_bh'; got {method!r}."
        ) from None
    return result


def _dof_left_by_gaps(sample: Sample, family: Family) -> Floats:
    """For each row, about the share of its degrees of freedom that the gaps leave."""
    if sample.gaps is None:
        return np.ones(len(family.row_order))
    within, model = family.split(sample.layout.within), sample.store.data.model
    # (within tests, groups)
    shares = dof_shares(model, sample.gaps.mean_counts(within.summed_by_test))
    return shares.mean(axis=1)[family.row_order % within.n_tests]


def guarded_pvalues(table: pd.DataFrame, sample: Sample, family: Family) -> Floats:
    """The `welch` p-values, each on hardly more degrees of freedom than like rows have.

    Where a small group carries the variance, a row in which it varies little by chance gets both
    a large F and many degrees of freedom: in the denominator, and with three groups or more in the
    numerator too. Among many rows, those are the false findings. Rows are alike if they compare the
    same groups.
    """
    pvalues, df_num = table["pvalue"].to_numpy(), table["df_num"].to_numpy()
    if all(factor.name in family.by for factor in family.layout.between):
        # Each row is about one group, whose degrees of freedom owe nothing to chance.
        return pvalues
    between_tests = family.row_order // family.split(sample.layout.within).n_tests

    def share_kept(dof: Floats, quantile: float) -> Floats:
        typical = pd.Series(dof).groupby(between_tests).transform("quantile", quantile, "higher")
        return np.minimum(_MOST_DOF_OVER_TYPICAL * typical.to_numpy() / dof, 1)

    # A row with more subjects has more degrees of freedom by right, so that is taken out first.
    dof_ratio = table["df_denom"].to_numpy() / df_num / _dof_left_by_gaps(sample, family)
    of_numerator = share_kept(table[DF_BETWEEN].to_numpy(), 0.5)
    of_denominator = share_kept(dof_ratio, 0.25) * of_numerator
    df_denom = table["df_denom"].to_numpy() * of_denominator
    guarded = f_tail(table["fvalue"].to_numpy(), df_num * of_numerator, df_denom)
    return np.where(of_denominator < 1, np.maximum(guarded, pvalues), pvalues)
