"""The F distribution, and the statistic W on its scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hdrm._methods.base import SMALLEST_PVALUE, Reference


def matching_dof(t2: Any, t3: Any) -> Any:
    """f = t2³/t3², at which χ²_f has the skewness of Q. The order of the steps avoids overflow."""
    ratio = t2 / t3
    return ratio * ratio * t2


def f_from_w(statistic: Any, df_num: Any) -> Any:
    """F = max(0, 1 + W√(2/f)), which has the mean and the variance of χ²_f/f."""
    return np.maximum(1 + statistic * np.sqrt(2 / df_num), 0)


def w_from_f(fvalue: Any, df_num: Any) -> Any:
    """The inverse of `f_from_w`."""
    return (fvalue - 1) / np.sqrt(2 / df_num)


def f_tail(fvalue: Any, df_num: Any, df_denom: Any) -> Any:
    """P(F > fvalue), which stays NaN where an argument is."""
    return np.maximum(special.fdtrc(df_num, df_denom, fvalue), SMALLEST_PVALUE)


def f_quantile(alpha: float, df_num: float, df_denom: float) -> float:
    """The value that F exceeds with probability `alpha`."""
    # The lower tail of the mirrored beta distribution stays accurate for a tiny alpha.
    beta = special.betaincinv(df_denom / 2, df_num / 2, alpha)
    return float(df_denom / df_num * (1 - beta) / beta) if beta else math.inf


@dataclass(frozen=True)
class FCurve(Reference):
    """The null distribution of W, if `shrinkage` times `f_from_w` of it follows an F."""

    df_num: float
    df_denom: float
    shrinkage: float = 1.0

    def pvalue(self, statistic: float) -> float:
        fvalue = self.shrinkage * f_from_w(statistic, self.df_num)
        return float(f_tail(fvalue, self.df_num, self.df_denom))

    def critical_value(self, alpha: float) -> float:
        fvalue = f_quantile(alpha, self.df_num, self.df_denom) / self.shrinkage
        return float(w_from_f(fvalue, self.df_num))
