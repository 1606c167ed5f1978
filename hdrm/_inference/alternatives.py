"""One-sided tests, non-inferiority and equivalence, for single contrasts.

Each is a t test of the estimate against the nearer of its margins.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.base import SMALLEST_PVALUE
from hdrm._inference.f_distribution import w_from_f
from hdrm._inference.statistics import Options, RowStatistics
from hdrm._inference.welch import WelchMethod
from hdrm._model.estimates import interval_columns, ratio_columns
from hdrm._model.fitted import FittedModel
from hdrm._model.ranks import RANKS_ARE_NOT_ZERO
from hdrm._model.variance import Errors
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.formatting import confidence, rounded
from hdrm._utils.options import Floats, finite_number, one_of

# A ratio that is typed in place of its logarithm, such as 0.8, gives more than this in base e.
_LARGEST_USUAL_RATIO = 2.01


def _number(margin: Any) -> float:
    return finite_number("margin, or each of a pair for alternative='equivalent',", margin)


def _margins_of_equivalence(margin: Any) -> tuple[float, float]:
    if margin is None:
        raise HDRMError(
            "alternative='equivalent' needs a margin: the largest difference that does not matter, "
            "or a pair (low, high)."
        )
    is_pair = pd.api.types.is_list_like(margin) and len(list(margin)) == 2
    low, high = map(_number, margin) if is_pair else (-_number(margin), _number(margin))
    if not low < high:
        raise HDRMError(
            "For equivalence, margin must be positive, or a pair (low, high) in that order; got "
            f"{(low, high) if is_pair else high}."
        )
    return low, high


@dataclass(frozen=True)
class Alternative:
    """That a contrast lies between two margins. In a one-sided test, one of them is infinite."""

    name: str
    low: float
    high: float

    @classmethod
    def read(cls, name: Any, margin: Any) -> Alternative:
        """For any arguments but those of the two-sided test against zero."""
        one_of("alternative", name, ("two-sided", "greater", "less", "equivalent"))
        if name == "two-sided":
            raise HDRMError(
                "A margin needs alternative='greater' or 'less', which says on which side of it "
                "the contrast should lie, or alternative='equivalent'."
            )
        if name == "equivalent":
            return cls(name, *_margins_of_equivalence(margin))
        bound = 0.0 if margin is None else _number(margin)
        return cls(name, bound, math.inf) if name == "greater" else cls(name, -math.inf, bound)

    @property
    def is_one_sided(self) -> bool:
        return self.name != "equivalent"

    @property
    def margins(self) -> list[float]:
        """The finite ones."""
        return [margin for margin in (self.low, self.high) if math.isfinite(margin)]

    @property
    def is_non_inferiority(self) -> bool:
        """Whether a contrast of zero would count as being on the good side of its one margin."""
        return self.is_one_sided and self.low < 0 < self.high

    def likeness(self, contrasts: ContrastSet) -> str:
        """The name of a claim that two things are alike; empty for a claim that they differ.

        Curves differ if they do so anywhere, but are alike only if they are so everywhere.
        """
        if not self.is_one_sided:
            return "equivalence"
        if not self.is_non_inferiority:
            return ""
        # A mean may be one of stored differences, or of values that are compared with nothing.
        return "margin compliance" if contrasts.tests_a_level else "non-inferiority"

    def require_possible(
        self, model: FittedModel, contrasts: ContrastSet, options: Options, is_single: bool
    ) -> None:
        hypothesis = contrasts.hypothesis
        if not is_single:
            raise HDRMError(
                f"alternative={self.name!r} needs a single contrast, and {hypothesis.name!r} has "
                "several, which have no direction. Choose two levels with at=, or use pairwise "
                "with compare='level'."
            )
        if not isinstance(options.method, WelchMethod):
            raise HDRMError(
                f"alternative={self.name!r} is a t test, which is method='welch'. Leave method= "
                "and estimator= out."
            )
        if not model.keeps_units:
            raise HDRMError("A margin is in the units of the data. Leave standardize= out.")
        if hypothesis.offset is not None:
            raise HDRMError(f"With alternative={self.name!r}, give the null value as margin=.")
        if model.is_bounded and contrasts.tests_a_level:
            raise HDRMError(f"{RANKS_ARE_NOT_ZERO} Compare groups or conditions instead.")

    def check_scale(self, contrasts: ContrastSet) -> None:
        """Refuse or doubt margins that seem to be meant for the values before a transformation."""
        # Of -m and m, the user has typed m.
        widest = max(reversed(self.margins), key=abs)
        if contrasts.layout.is_ranked and abs(widest) >= 1:
            raise HDRMError(
                "For ranks, a margin is a difference of relative effects, and lies between -1 and "
                "1. For one in the units of the data, leave ranked() out."
            )
        ratio = float(ratio_columns(contrasts, {"estimate": widest}).get("ratio", 1))
        if not 1 / _LARGEST_USUAL_RATIO <= ratio <= _LARGEST_USUAL_RATIO:
            message = (
                f"The margin {widest:g} is a logarithm, and stands for a ratio of "
                f"{rounded(ratio)}. Pass the logarithm of the ratio that you mean, to the base of "
                "the response."
            )
            warn(data_warning("margin_scale", message))
        are_reciprocal = self.low > 0 and math.isclose(self.low * self.high, 1, rel_tol=0.01)
        if are_reciprocal and not contrasts.layout.logarithm:
            message = (
                f"The margins {self.low:g} and {self.high:g} look like ratios, but were taken as "
                "differences. For ratios, use logged() and pass their logarithms."
            )
            warn(data_warning("margin_scale", message))

    def confidence(self, alpha: float) -> str:
        """The name of the interval that agrees with a test at the level `alpha`."""
        return f"one-sided {confidence(alpha)}" if self.is_one_sided else confidence(2 * alpha)


@dataclass(frozen=True, eq=False)
class MarginTests:
    """The tests of some estimates, which are (rows,) and in the units of the data."""

    alternative: Alternative
    estimate: Floats
    errors: Errors

    @classmethod
    def of(cls, alternative: Alternative, columns: Any) -> MarginTests:
        """From `interval_columns`. A margin needs errors that hold away from zero, as theirs do."""
        estimate, se, df = (np.asarray(columns[name]) for name in ("estimate", "se", "df"))
        if not (se > 0).any():
            raise NoVarianceError(
                "The estimate has no standard error, and so cannot be tested against a margin. "
                "Ranks have none if the samples do not overlap."
            )
        return cls(alternative, estimate, Errors(se, df))

    @property
    def _distances(self) -> Floats:
        """(2, rows): how far each estimate lies inside the low and the high margin, in SEs."""
        inside = [self.estimate - self.alternative.low, self.alternative.high - self.estimate]
        return np.array(inside) / np.where(self.errors.se > 0, self.errors.se, np.nan)

    @property
    def clearance(self) -> Floats:
        """How far each estimate lies inside the nearer margin, in SEs; negative beyond it."""
        return np.asarray(self._distances.min(axis=0))

    @property
    def tvalue(self) -> Floats:
        """The estimate less the nearer margin, over its standard error."""
        above_low, below_high = self._distances
        return np.where(above_low <= below_high, above_low, -below_high)

    @property
    def pvalue(self) -> Floats:
        """For equivalence it is the larger of the two one-sided ones."""
        tail = special.stdtr(self.errors.df, -self.clearance)
        return np.asarray(np.maximum(tail, SMALLEST_PVALUE))

    def replacing(self, two_sided: RowStatistics) -> RowStatistics:
        """F is the square of t. The effect sizes are still measured from zero."""
        fvalue = self.tvalue**2
        return two_sided._replace(
            pvalue=self.pvalue,
            fvalue=fvalue,
            statistic=w_from_f(fvalue, 1),
            df_denom=self.errors.df,
        )

    def columns(self, alpha: float) -> dict[str, Floats]:
        """With the intervals that lie inside the margins just where p is below `alpha`."""
        if alpha >= 0.5:
            raise HDRMError(f"For a test with a direction, alpha must be below 0.5; got {alpha:g}.")
        columns = interval_columns(self.estimate, self.errors, 2 * alpha)
        for end, margin in (("upper", self.alternative.high), ("lower", self.alternative.low)):
            if math.isinf(margin):
                columns[end] = np.where(np.isnan(columns[end]), np.nan, margin)
        return columns
