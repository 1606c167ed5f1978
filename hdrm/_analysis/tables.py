"""Several tests of one design, gathered in a DataFrame."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.run import Options, run
from hdrm._ground.errors import HDRMError, listing, warn
from hdrm._ground.resources import with_progress
from hdrm._hypothesis import named
from hdrm._hypothesis.resolved import Resolved
from hdrm._products.sample import Sample
from hdrm._results.results import figures

_MOST_WARNINGS, _MOST_TESTS = 5, 50_000


def _tabulate(sample: Sample, hypotheses: list[Resolved], options: Options) -> pd.DataFrame:
    # Tests on one within-subject projection run back to back, so that its inner products are
    # computed once even where only one set of them can be kept.
    first_use: dict[Any, int] = {}
    rank = [first_use.setdefault(h.sub, i) for i, h in enumerate(hypotheses)]
    rows: list[Any] = [None] * len(hypotheses)
    cautions: dict[str, str] = {}
    random = options.method.resamples
    for i in with_progress(np.argsort(rank, kind="stable"), len(rank), "Tests"):
        results, found = run(sample, hypotheses[i], options)
        rows[i] = figures(results) | {"pvalue_se": results.diagnostics.pvalue_se}
        random |= results.diagnostics.n_subsamples is not None
        for caution in found:
            cautions.setdefault(caution.partition(":")[0], f"In {results.hypothesis!r}: {caution}")
    for caution in list(cautions.values())[:_MOST_WARNINGS]:
        warn(caution)
    if len(cautions) > _MOST_WARNINGS:
        warn(
            f"{len(cautions) - _MOST_WARNINGS} more such warnings concern other rows of the table."
        )
    table = pd.DataFrame(rows)
    return table if random else table.drop(columns="pvalue_se")


def anova_table(sample: Sample, options: Options, effect_size: bool) -> pd.DataFrame:
    layout = sample.layout
    layout.require_common_measurements("The ANOVA table")
    constant = [name for name in layout.names if len(layout.factor(name)) == 1]
    terms = [term for term in layout.terms if not set(term) & set(constant)]
    if not terms:
        raise HDRMError("The design has no factor with two or more levels, so no term to test.")
    if constant:
        warn(f"The table leaves out the terms with {listing(constant)}: only one level occurs.")
    table = _tabulate(sample, [named.term(layout, list(term), []) for term in terms], options)
    table.index = pd.Index([":".join(term) for term in terms], name="term")
    return table if effect_size else table.drop(columns=["effect_size", "standardized_effect_size"])


def _adjusted(pvalues: Any, method: str | None) -> Any:
    if method is None:
        return pvalues
    from statsmodels.stats.multitest import multipletests

    try:
        with np.errstate(divide="ignore"):
            return multipletests(pvalues, method=method)[1]
    except (ValueError, AttributeError, TypeError):
        raise HDRMError(
            "p_adjust must be None or a method of statsmodels' multipletests, such as 'holm', "
            f"'bonferroni' or 'fdr_bh'; got {method!r}."
        ) from None


def follow_up(
    sample: Sample,
    tests: Iterable[tuple[tuple[Any, ...], Resolved]],
    names: list[str],
    options: Options,
    p_adjust: str | None,
    with_difference: bool = False,
) -> pd.DataFrame:
    _adjusted(np.array([0.01, 0.5]), p_adjust)
    labels, hypotheses = zip(*islice(tests, _MOST_TESTS + 1), strict=True)
    if len(labels) > _MOST_TESTS:
        raise HDRMError(
            f"That table would have more than {_MOST_TESTS:,} rows. Use test(..., by=...) for one "
            "joint test, or conf_region().intervals() for simultaneous intervals."
        )
    table = _tabulate(sample, list(hypotheses), options)
    table.insert(4, "pvalue_adj", _adjusted(table["pvalue"].to_numpy(), p_adjust))
    if with_difference:
        gaps = [h.rows.apply(sample.flat_means)[0] * sample.store.data.unit for h in hypotheses]
        table.insert(0, "difference", gaps)
    index = pd.MultiIndex.from_tuples(labels, names=names)
    table.index = index if len(names) > 1 else index.get_level_values(0)
    return table
