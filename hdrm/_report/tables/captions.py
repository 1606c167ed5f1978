"""What a table is about, kept in its ``attrs`` for `hdrm.summarize`.

It is one JSON string, since pandas makes a deep copy of them for every slice or row of a table, and
writes them to Parquet. Nothing in it depends on the rows' order or labels, which a user may change.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.parts import Aspects, Kind
from hdrm._inference.base import Method
from hdrm._inference.signflip import SignFlipMethod
from hdrm._io.labels.layout import Covariate, Layout, stored_label, unit_of
from hdrm._report.notes import cluster_notes, standardized_notes
from hdrm._report.tables.row_order import Ranks, ranks_in_time
from hdrm._report.text.clauses import (
    CLUSTER_ROBUST,
    Claim,
    Study,
    is_cluster_robust,
    of_whole_clusters,
)
from hdrm._report.text.phrases import CovariateWords, held_at_notes, limits
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.formatting import count, in_words

_KEY = "hdrm"
_ADJUSTMENTS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "Benjamini and Hochberg's method",
}


@dataclass(frozen=True)
class Caption:
    """Without one, a table gets these defaults.

    Attributes
    ----------
    interval, statistic
        The headers of the columns ``lower`` to ``upper``, and ``statistic``.
    units
        Those of the factors whose names leave them out.
    ranks
        The order of time, for the labels that the table lists in another.
    placeholders
        Levels of the index that say nothing, and are not shown.
    """

    title: str = ""
    notes: list[str] = field(default_factory=list)
    interval: str = "interval"
    statistic: str = "statistic"
    units: dict[str, str] = field(default_factory=dict)
    ranks: Ranks = field(default_factory=dict)
    placeholders: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, table: pd.DataFrame) -> Caption:
        return cls(**json.loads(table.attrs.get(_KEY, "{}")))


def method_note(
    method: Method, layout: Layout, cov_equal: bool, weights: str, standardize: Sequence[str]
) -> str:
    words = [method.description]
    if is_cluster_robust(method, layout):
        words = [f"Each test is {CLUSTER_ROBUST}"]
        if isinstance(method, SignFlipMethod):
            words[0] += f", with a p-value from sign flips{of_whole_clusters(layout)}"
    if cov_equal:
        words.append("equal covariances are assumed")
    if weights == "precision":
        words.append("comparisons of three or more groups weight them by their precision")
    if standardize:
        names = in_words(standardize)
        words.append(f"each is joint over the levels of {names}, which are standardized")
    return f"{'; '.join(words)}."


def interval_notes(layout: Layout) -> list[str]:
    """For a table of intervals without tests."""
    return [f"The standard errors are {CLUSTER_ROBUST}."] if layout.clustering else []


def averaging_note(layout: Layout, shown: Sequence[str]) -> str:
    """Empty if all factors are among those `shown`."""
    factors = layout.asked.between + layout.asked.within
    others = [factor.name for factor in factors if factor.name not in shown and len(factor) > 1]
    return f"Averaged over {in_words(others)}, with equal weights." if others else ""


def follow_up_title(contrasts: ContrastSet, compare: Any) -> str:
    name = contrasts.hypothesis.name
    if compare is None:
        return f"effect of {name.replace(':', ' × ')}"
    if not isinstance(compare, str):
        contrast = Claim(contrasts.aspects, contrasts.layout).contrast
        return f"pairwise comparisons of {contrast} by {name}"
    compared = "means" if compare == "level" else f"{compare}s"
    if covariate := contrasts.hypothesis.covariate:
        slopes = CovariateWords(covariate, contrasts.layout).plural
        compared = slopes if compare == "level" else f"{compared} of the {slopes}"
    return f"pairwise comparisons of {compared} by {name}"


def follow_up_notes(contrasts: ContrastSet, table: pd.DataFrame) -> list[str]:
    """What the rows compare."""
    layout, hypothesis = contrasts.layout, contrasts.hypothesis
    averaged = [p.name for p in hypothesis.parts if p.aspect and p.aspect.kind is Kind.MEAN]
    notes = [averaging_note(layout, [name for name in layout.asked.names if name not in averaged])]
    if "difference" in table:
        notes.append("A difference is the first minus the second.")
    elif "estimate" in table and any(
        part.aspect and part.aspect.compares for part in hypothesis.parts
    ):
        notes.append("Of each factor tested, an estimate takes the first level minus the second.")
    return notes


def adjustment_notes(
    p_adjust: str | None, n_rows: int, has_intervals: bool, is_capped: bool
) -> list[str]:
    """What was adjusted for the number of rows."""
    notes = []
    if p_adjust is not None and n_rows > 1:
        n_tests = count(n_rows, "test")
        unadjusted = ", and the intervals are not" if has_intervals else ""
        name = _ADJUSTMENTS.get(p_adjust, f"the method {p_adjust!r}")
        notes.append(f"The adjusted p is corrected for {n_tests} by {name}{unadjusted}.")
    if is_capped:
        notes.append(
            "Before that adjustment, the degrees of freedom were capped at those typical of the "
            "rows that compare the same groups, which raises some adjusted p-values."
        )
    return notes


def captioned(
    table: pd.DataFrame,
    layout: Layout,
    n_dropped: int,
    what: str,
    notes: Sequence[str],
    warnings: Sequence[Diagnostic],
    interval: str = "interval",
    statistic: str = "W",
    own_subjects: tuple[int, int] | None = None,
    covariate: Covariate | None = None,
) -> pd.DataFrame:
    """Give the table its caption and warnings. `what` it holds follows the response in the title.

    `covariate` is one that the table is about, and so is not adjusted for.
    """
    units = {f.name: unit_of(layout, f) for f in layout.within if unit_of(layout, f)}
    study = Study(layout, layout.kept_groups, Aspects((), (), covariate), n_dropped, own_subjects)
    all_notes = [*filter(None, notes), *held_at_notes(layout, covariate)]
    if "estimate" in table or "difference" in table:
        all_notes += CovariateWords(covariate, layout).estimate_notes if covariate else []
    elif "standardized_effect_size" in table:
        all_notes += standardized_notes(layout)
    if "n_components" in table:
        all_notes.append(
            "Rows whose contrasts are too many for the sample test only their leading principal "
            "components."
        )
    all_notes += [study.note(), *cluster_notes(layout)]
    title = ", ".join(filter(None, [f"{stored_label(layout)}: {what}", limits(layout)]))
    ranks = ranks_in_time(table.index, layout)
    caption = Caption(title, all_notes, interval, statistic, units, ranks, layout.placeholders)
    table.attrs[_KEY] = json.dumps(vars(caption))
    table.attrs["warnings"] = list(dict.fromkeys(warnings))
    return table
