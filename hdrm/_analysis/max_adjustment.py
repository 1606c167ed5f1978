"""``p_adjust="max"``: the rows of a table, adjusted as `locate` adjusts its locations."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from hdrm._checks.analysis import Analysis, LocalAnalysis
from hdrm._checks.registry import diagnose
from hdrm._inference.alternatives import Alternative
from hdrm._inference.resampled_adjustment import LocateOptions, adjust_by_resampling
from hdrm._inference.welch import WelchMethod
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import confidence, count
from hdrm._utils.options import Floats

# A sentence of advice on an option that only `locate` has.
_ON_RESAMPLING = re.compile(r" [A-Z][^.]*resampling=[^.]*\.")


class AdjustedRows(NamedTuple):
    """What any adjustment gives a table.

    Attributes
    ----------
    pvalue_adj : (rows,)
        NaN without a test.
    estimates, interval
        The columns of single contrasts, or none, and the name of their intervals.
    notes, diagnostics
        The latter have not been issued.
    """

    pvalue_adj: Floats
    estimates: dict[str, Floats]
    interval: str
    notes: list[str]
    diagnostics: list[Diagnostic]


@dataclass(frozen=True, eq=False, kw_only=True)
class _TableAnalysis(LocalAnalysis):
    noun: ClassVar[str] = "row"


def _simultaneous(estimates: dict[str, Floats], critical_f: float) -> dict[str, Floats]:
    """`interval_columns` with intervals that hold for all rows. An infinite end stays so."""
    estimate, reach = estimates["estimate"], math.sqrt(critical_f) * estimates["se"]
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    for name, end in ends.items():
        ends[name] = np.where(np.isinf(estimates[name]), estimates[name], end)
    return estimates | ends


def adjusted_by_maximum(
    table: Analysis, estimates: dict[str, Floats], alternative: Alternative | None
) -> AdjustedRows:
    """For the rows of `pairwise` or `simple_effects`, as `welch` tests them without weights."""
    model, contrasts, of_table, alpha = table.model, table.contrasts, table.options, table.alpha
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
    what = "p and the intervals are" if estimates else "p is"
    note = (
        f"The adjusted {what} corrected for {count(table.n_tests, 'test')} by the largest "
        f"statistic of each resample ({resamples.n_resamples:,} {resamples.words}, "
        f"{choice.reason})."
    )
    sides = "one-sided " if alternative and alternative.is_one_sided else ""
    return AdjustedRows(
        found.pvalue_adj,
        _simultaneous(estimates, found.critical_value) if estimates else {},
        f"simultaneous {sides}{confidence(alpha)}",
        [note, found.chooser.assumption(choice.name)],
        [
            diagnostic._replace(message=_ON_RESAMPLING.sub("", diagnostic.message))
            for diagnostic in diagnose(_TableAnalysis.of(model, found, options))
        ],
    )
