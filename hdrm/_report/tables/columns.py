"""The columns of the tables of tests, in their released order."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._inference.statistics import RowStatistics
from hdrm._io.labels.layout import Layout
from hdrm._utils.options import Floats

EFFECT_COLUMNS = ("effect_size", "standardized_effect_size")


def statistic_columns(
    statistics: RowStatistics, effect_size: bool = True, pvalue_adj: Floats | None = None
) -> dict[str, Any]:
    """Those of resampling, of an F test and of components come only if some row has them."""
    columns = {
        "statistic": statistics.statistic,
        "f_hat": statistics.df_num,
        "tau_hat": 1 / statistics.df_num,
        "pvalue": statistics.pvalue,
    }
    if pvalue_adj is not None:
        columns["pvalue_adj"] = pvalue_adj
    if effect_size:
        columns |= {name: getattr(statistics, name) for name in EFFECT_COLUMNS}
    if not np.isnan(statistics.pvalue_se).all():
        columns["pvalue_se"] = statistics.pvalue_se
    if not np.isnan(statistics.fvalue).all():
        df_num = np.where(np.isnan(statistics.fvalue), np.nan, statistics.df_num)
        columns |= {"fvalue": statistics.fvalue, "df_num": df_num, "df_denom": statistics.df_denom}
    return columns | components_column(statistics)


def components_column(statistics: RowStatistics) -> dict[str, Any]:
    """For Wald-type tests of principal components. It is NaN in a row that tests all contrasts."""
    n_components = statistics.n_components
    return {} if np.isnan(n_components).all() else {"n_components": n_components}


def anova_type_column(layout: Layout, weights: str, statistics: RowStatistics) -> dict[str, Any]:
    """Q/t1, which is the ANOVA-type statistic for ranks in groups that count equally."""
    return {"anova_type": statistics.anova_type} if layout.is_ranked and weights == "equal" else {}
