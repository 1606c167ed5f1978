"""What the summary and the figure of a fit are made from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._model.fitted import FittedModel
from hdrm._model.variance import Errors
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.options import Floats

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Coefficients:
    """statsmodels' coefficients, in the units of the data.

    Attributes
    ----------
    contrasts : (names, the model's coefficients)
    estimate, errors : (names, measurements)
    """

    model: FittedModel
    names: list[str]
    contrasts: Floats
    estimate: Floats
    errors: Errors
    warnings: tuple[Diagnostic, ...]

    @property
    def tvalues(self) -> Floats:
        """NaN where there is no variance, since the estimate may be rounding error too."""
        se = self.errors.se
        return self.estimate / np.where(se > 0, se, np.nan)

    @property
    def pvalues(self) -> Floats:
        pvalues = 2 * special.stdtr(self.errors.df, -np.abs(self.tvalues))
        return np.asarray(np.maximum(pvalues, np.finfo(np.float64).tiny))
