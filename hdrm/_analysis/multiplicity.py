"""The adjusted p-values of a follow-up table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.families import Family
from hdrm._methods.welch import f_tail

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


def guarded_pvalues(table: pd.DataFrame, family: Family) -> Floats:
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
    quartile = dof.groupby(family.between_tests()).transform("quantile", 0.25, "higher")
    most = _MOST_DOF_OVER_QUARTILE * quartile.to_numpy()
    guarded = f_tail(table["fvalue"].to_numpy(), df_num, most * df_num)
    return np.where(dof > most, np.maximum(guarded, pvalues), pvalues)
