"""``p_adjust="max"``: the rows of a table, adjusted as `locate` adjusts its locations."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hdrm._checks.analysis import LocalAnalysis
from hdrm._checks.registry import diagnose
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.alternatives import Alternative
from hdrm._inference.resampled_adjustment import LocateOptions, adjust_by_resampling
from hdrm._inference.statistics import Options
from hdrm._inference.welch import WelchMethod
from hdrm._model.fitted import FittedModel
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count
from hdrm._utils.options import Floats

# A sentence of advice on an option that only `locate` has.
_ON_RESAMPLING = re.compile(r" [A-Z][^.]*resampling=[^.]*\.")


@dataclass(frozen=True, eq=False)
class MaxAdjustment:
    """The single-step adjustment of a table by each resample's largest F.

    Attributes
    ----------
    pvalue_adj : (rows,)
        In the table's order, and NaN without a test.
    critical_value
        The |t| that bounds all rows at once, so that a simultaneous interval is the estimate ± this
        times its standard error. For joint tests it is the root of F. It is infinite if the
        resamples cannot reach alpha.
    words
        Such as "9,999 sign flips, since the data is not clearly skewed".
    assumption
        What those resamples assume, as a note.
    diagnostics
        Those of the resampling and of the rows. They have not been issued.
    """

    pvalue_adj: Floats
    critical_value: float
    words: str
    assumption: str
    diagnostics: list[Diagnostic]

    def simultaneous(self, estimates: dict[str, Floats]) -> dict[str, Floats]:
        """`interval_columns` with intervals that hold for all rows. An infinite end stays so."""
        estimate, reach = estimates["estimate"], self.critical_value * estimates["se"]
        ends = {"lower": estimate - reach, "upper": estimate + reach}
        for name, end in ends.items():
            ends[name] = np.where(np.isinf(estimates[name]), estimates[name], end)
        return estimates | ends

    def notes(self, has_intervals: bool) -> list[str]:
        n_tests = count(int(np.count_nonzero(~np.isnan(self.pvalue_adj))), "test")
        what = "p and the intervals are" if has_intervals else "p is"
        how = f"by the largest statistic of each resample ({self.words})"
        return [f"The adjusted {what} corrected for {n_tests} {how}.", self.assumption]


@dataclass(frozen=True, eq=False, kw_only=True)
class _TableAnalysis(LocalAnalysis):
    noun: ClassVar[str] = "row"


def adjust_by_maximum(
    model: FittedModel,
    contrasts: ContrastSet,
    of_table: Options,
    alpha: float,
    alternative: Alternative | None,
) -> MaxAdjustment:
    """For the rows of `pairwise` or `simple_effects`, as `welch` tests them without weights."""
    if type(of_table.method) is not WelchMethod:
        raise HDRMError(
            "p_adjust='max' resamples the statistic of method='welch', with equal weights. Leave "
            "method=, estimator= and weights= out, or use p_adjust='holm'."
        )
    if not contrasts.shares_residuals:
        raise HDRMError(
            "p_adjust='max' resamples the same residuals for all rows. With standardize=, or with "
            "groups that differ in their measurements, each row has its own. Use p_adjust='holm'."
        )
    if contrasts.hypothesis.whole.width == contrasts.within.joint.width == 1:
        # A label marks the rows as single contrasts, whose skewness has a direction.
        contrasts = replace(contrasts, label="")
    options = LocateOptions(
        by=None,
        standardize=None,
        adjacency=None,
        reference=None,
        pairs=False,
        correction="max",
        resampling=None,
        alternative=alternative.name if alternative else "two-sided",
        cov_equal=of_table.cov_equal,
        alpha=alpha,
        threshold=alpha,
        n_resamples=of_table.method.n_resamples,
        rng=of_table.rng,
        margins=alternative,
    )
    found = adjust_by_resampling(model, contrasts, options, is_table=True)
    resamples, choice = found.resamples, found.choice
    return MaxAdjustment(
        found.pvalue_adj,
        math.sqrt(found.critical_value),
        f"{resamples.n_resamples:,} {resamples.words}, {choice.reason}",
        found.chooser.assumption(choice.name),
        [
            diagnostic._replace(message=_ON_RESAMPLING.sub("", diagnostic.message))
            for diagnostic in diagnose(_TableAnalysis.of(model, found, options))
        ],
    )
