"""The F distribution, and the statistic W on its scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hdrm._inference.base import SMALLEST_PVALUE, Reference

# The range that is searched. It leaves room to multiply F by its degrees of freedom.
_SMALLEST_F, _LARGEST_F = 1e-280, 1e280
# So many halvings of that range, on the log scale, leave less than a float's rounding error.
_N_BISECTIONS = 64


def f_quantile(alpha: float, df_num: float, df_denom: float) -> float:
    """The value that F exceeds with probability `alpha`, or NaN if an argument is NaN.

    This inverts the upper tail by bisection. SciPy 1.11's own inverse, `betaincinv`, fails for a
    small `alpha` with a large `df_denom`: for 1e-8 and F(1, 1e6) it gives 66,700 instead of 32.8.
    """
    if math.isnan(special.fdtrc(df_num, df_denom, 1.0) + alpha):
        return math.nan
    if alpha >= 1:
        return 0.0
    low, high = _SMALLEST_F, _LARGEST_F
    if special.fdtrc(df_num, df_denom, high) > alpha:
        return math.inf
    for _ in range(_N_BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        if special.fdtrc(df_num, df_denom, middle) > alpha:
            low = middle
        else:
            high = middle
    return high


def standardize(q: Any, t1: Any, t2: Any) -> Any:
    """W = (Q - t1)/√(2 t2), for numbers or arrays."""
    return (q - t1) / np.sqrt(2 * t2)


def matching_dof(t2: Any, t3: Any) -> Any:
    """f = t2³/t3², at which χ²_f has the skewness of Q. The order of the steps avoids overflow."""
    ratio = t2 / t3
    return ratio * ratio * t2


def unclamped_f(traces: Sequence[float]) -> float:
    """t2³/t3², before it is raised to at least 1."""
    _, t2, t3 = traces
    return math.inf if t3 == 0 else float(matching_dof(t2, t3))


def f_from_w(statistic: Any, df_num: Any) -> Any:
    """F = max(0, 1 + W√(2/f)), which has the mean and the variance of χ²_f/f."""
    return np.maximum(1 + statistic * np.sqrt(2 / df_num), 0)


def w_from_f(fvalue: Any, df_num: Any) -> Any:
    """The inverse of `f_from_w`."""
    return (fvalue - 1) / np.sqrt(2 / df_num)


def scaled_null_mean(t1: Any, t2: Any, df_num: Any) -> Any:
    """t1/s, where s = √(t2 f) is the change of Q that moves F by 1."""
    return t1 / np.sqrt(t2 * df_num)


def welch_f(statistic: Any, df_num: Any, null_mean: Any) -> Any:
    """The F of `welch`: that of `f_from_w`, but bent below ½ so that it is zero only at Q = 0.

    `null_mean` is that of `scaled_null_mean`. Where it is above 1, the line reaches zero at a
    positive Q, and would give p = 1 to all below. The curve ½ (Q/Q0)^(2 Q0/s) leaves the line at
    F = ½, where Q is Q0, and has the same slope there.
    """
    line = 1 + statistic * np.sqrt(2 / df_num)
    # Q0/s, and then Q/Q0. At Q0/s = ½ the curve is the line, which serves below that too.
    bend = np.maximum(null_mean - 0.5, 0.5)
    share = np.clip(1 + (line - 0.5) / bend, 0, 1)
    return np.where(line < 0.5, 0.5 * share ** (2 * bend), line)


def f_tail(fvalue: Any, df_num: Any, df_denom: Any) -> Any:
    """P(F > fvalue), which stays NaN where an argument is."""
    return np.maximum(special.fdtrc(df_num, df_denom, fvalue), SMALLEST_PVALUE)


@dataclass(frozen=True)
class FCurve(Reference):
    """The null distribution of W, if `shrinkage` times `welch_f` of it follows an F."""

    df_num: float
    df_denom: float
    null_mean: float
    shrinkage: float

    def pvalue(self, statistic: float) -> float:
        fvalue = self.shrinkage * welch_f(statistic, self.df_num, self.null_mean)
        return float(f_tail(fvalue, self.df_num, self.df_denom))

    def critical_value(self, alpha: float) -> float:
        fvalue = f_quantile(alpha, self.df_num, self.df_denom) / self.shrinkage
        if fvalue < 0.5:
            # Undo the bend of `welch_f`.
            bend = max(self.null_mean - 0.5, 0.5)
            share = (2 * fvalue) ** (0.5 / bend)
            fvalue = 0.5 + (share - 1) * bend
        return float(w_from_f(fvalue, self.df_num))
