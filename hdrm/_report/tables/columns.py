"""The columns of the tables, in their released order. Each is a number or an array of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._inference.base import Outcome
from hdrm._inference.welch_rows import WelchTests
from hdrm._io.labels.layout import Layout

ANOVA_TYPE = "anova_type"
EFFECT_COLUMNS = ("effect_size", "standardized_effect_size")


def main_columns(test: Outcome | WelchTests, effect_size: Any, standardized: Any) -> dict[str, Any]:
    effects = dict(zip(EFFECT_COLUMNS, (effect_size, standardized), strict=True))
    return {
        "statistic": test.statistic,
        "f_hat": test.df_num,
        "tau_hat": 1 / test.df_num,
        "pvalue": test.pvalue,
        **effects,
    }


def f_columns(test: Outcome | WelchTests) -> dict[str, Any]:
    return {"fvalue": test.fvalue, "df_num": test.df_num, "df_denom": test.df_denom}


def anova_type_column(layout: Layout, weights: str, q: Any, t1: Any) -> dict[str, Any]:
    """Q/t1, which is the ANOVA-type statistic for ranks in groups that count equally."""
    if not layout.is_ranked or weights != "equal":
        return {}
    return {ANOVA_TYPE: q / np.where(t1 > 0, t1, np.nan)}
