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

# Chosen by simulation: at 1.25 the familywise error passes 7 %, and at 1 power is lost for nothing.
_MOST_DOF_OVER_QUARTILE = 1.15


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
    a large F and many degrees of freedom. Among many rows, those are the false findings. Rows are
    alike if they compare the same groups.
    """
    pvalues, df_num = table["pvalue"].to_numpy(), table["df_num"].to_numpy()
    if all(factor.name in family.by for factor in family.layout.between):
        # Each row is about one group, whose degrees of freedom owe nothing to chance.
        return pvalues
    dof = table["df_denom"] / df_num
    # A row with more subjects has more degrees of freedom by right, so that is taken out first.
    left_by_gaps = _dof_left_by_gaps(sample, family)
    between_tests = family.row_order // family.split(sample.layout.within).n_tests
    quartile = (dof / left_by_gaps).groupby(between_tests).transform("quantile", 0.25, "higher")
    most = _MOST_DOF_OVER_QUARTILE * quartile.to_numpy() * left_by_gaps
    guarded = f_tail(table["fvalue"].to_numpy(), df_num, most * df_num)
    return np.where(dof > most, np.maximum(guarded, pvalues), pvalues)
