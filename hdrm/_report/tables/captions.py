"""What a table is about, kept in its ``attrs`` for `hdrm.summarize`.

It is one JSON string, since pandas makes a deep copy of them for every slice or row of a table, and
writes them to Parquet. Nothing in it depends on the rows' order or labels, which a user may change.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdrm._contrasts.aspects import Aspects
from hdrm._inference.multiplicity import DF_BETWEEN
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.units import stored_label, unit_of
from hdrm._report.tables.columns import ANOVA_TYPE
from hdrm._report.tables.row_order import Ranks, ranks_in_time
from hdrm._report.text.phrases import CovariateWords
from hdrm._report.text.study import Study
from hdrm._utils.errors import in_words

_KEY = "hdrm"
_METHODS = {
    "welch": "Each test is of the Welch type",
    "pearson": "W is the statistic of Sattler and Hichert (2025), with their Pearson p-value",
    "signflip": "W is the statistic of Sattler and Hichert (2025), with a p-value from sign flips",
}


@dataclass(frozen=True)
class Caption:
    """Without one, a table gets these defaults.

    Attributes
    ----------
    interval, statistic
        The headers of the columns ``lower`` to ``upper``, and ``statistic``.
    anova_type
        For ranks, Q/t1 of each row, under that row's ``statistic`` and its ``fvalue``, in full.
    units
        Those of the factors whose names leave them out.
    ranks
        The order of time, for the labels that the table lists in another.
    """

    title: str = ""
    notes: list[str] = field(default_factory=list)
    interval: str = "interval"
    statistic: str = "statistic"
    anova_type: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    ranks: Ranks = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame) -> Caption:
        return cls(**json.loads(table.attrs.get(_KEY, "{}")))


def method_note(method: str, cov_equal: bool, weights: str, standardize: Sequence[str]) -> str:
    words = [_METHODS[method]]
    if cov_equal:
        words.append("equal covariances are assumed")
    if weights == "precision":
        words.append(
            "where three or more groups are compared, they are weighted by their precision"
        )
    if standardize:
        words.append(
            f"each is joint over the levels of {in_words(standardize)}, which are standardized"
        )
    return f"{'; '.join(words)}."


def averaging_note(layout: Layout, shown: Sequence[str]) -> str:
    """Empty if all factors are among those `shown`."""
    factors = layout.between + layout.within
    others = [factor.name for factor in factors if factor.name not in shown and len(factor) > 1]
    return f"Averaged over {in_words(others)}, with equal weights." if others else ""


def captioned(
    table: pd.DataFrame,
    layout: Layout,
    n_dropped: int,
    what: str,
    notes: Sequence[str] = (),
    interval: str = "interval",
    statistic: str = "W",
    own_subjects: tuple[int, int] | None = None,
    slopes: slice | None = None,
) -> pd.DataFrame:
    """Give the table its caption, in place. `what` it holds follows the response in the title.

    `slopes` are those of a covariate that the table is about, and so is not adjusted for.
    """
    if DF_BETWEEN in table:
        del table[DF_BETWEEN]
    anova_type: dict[str, float] = {}
    if ANOVA_TYPE in table:
        values = table.pop(ANOVA_TYPE).tolist()
        for name in {"statistic", "fvalue"} & set(table):
            pairs = zip(table[name].tolist(), values, strict=True)
            anova_type |= {
                f"{name} {key!r}": value for key, value in pairs if np.isfinite(key + value)
            }
    units = {f.name: unit_of(layout, f) for f in layout.within if unit_of(layout, f)}
    study = Study(
        layout, np.arange(layout.n_groups), Aspects((), (), slopes), n_dropped, own_subjects
    )
    tested = [CovariateWords(term) for term in layout.covariates if term.slopes == slopes]
    references = [note for covariate in tested for note in covariate.notes]
    all_notes = [*filter(None, notes), *references, study.note()]
    title, ranks = f"{stored_label(layout)}: {what}", ranks_in_time(table.index, layout)
    caption = Caption(title, all_notes, interval, statistic, anova_type, units, ranks)
    table.attrs[_KEY] = json.dumps(vars(caption))
    return table
