"""Quantiles that stay accurate far into the tail, under every supported SciPy."""

from __future__ import annotations

import math

from scipy import special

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
