"""A factor's levels as people would write them."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd


class LevelWriter:
    """Writes each of some `levels` with enough digits to tell it from the others, and no noise.

    Times from a single-precision file have 0 as -2.98e-09, and time stamps need ten digits.
    With `is_brief`, levels get four digits where that tells them well apart, as 0.2734 for 35/128.
    """

    def __init__(self, levels: pd.Index, is_brief: bool = False) -> None:
        self._decimals: int | None = None
        self._is_regular = self._is_brief = False
        if levels.dtype.kind != "f":
            return
        values = levels.to_numpy(np.float64)
        values = np.unique(values[np.isfinite(values)])
        if len(values) < 2:
            return
        steps = np.diff(values)
        for_the_step = 3 - math.floor(math.log10(steps.min()) + 1e-6)
        for_six_digits = 5 - math.floor(math.log10(np.abs(values).max()))
        self._decimals = max(for_the_step, for_six_digits)
        self._is_regular = len(steps) > 1 and bool(steps.min() > np.median(steps) / 2)
        self._is_brief = is_brief and self._is_regular and np.abs(values).max() < 500 * steps.min()

    def _number(self, level: float) -> str:
        if self._decimals is None:
            return f"{level:.12g}"
        # Adding zero turns -0.0 into 0.0.
        rounded = round(level, self._decimals) + 0.0
        if self._is_brief and abs(rounded) < 1000:
            rounded = float(f"{rounded:.4g}")
        if not self._is_regular and abs(rounded - level) > 1e-5 * abs(level):
            rounded = float(f"{level:.6g}")
        return f"{rounded:.15g}"

    def __call__(self, level: Any) -> str:
        if isinstance(level, (float, np.floating)):
            return self._number(float(level))
        if isinstance(level, datetime.date):
            return str(level).removesuffix(" 00:00:00")
        return str(level)
