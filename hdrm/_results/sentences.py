"""A result as one sentence for a paper."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from hdrm._ground.errors import count
from hdrm._labels.layout import Layout
from hdrm._methods.choice import METHODS
from hdrm._results.notes import p_equals

if TYPE_CHECKING:
    from hdrm._results.results import Context, HDRMResults


def in_words(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def rounded(value: float, digits: int = 3) -> str:
    if value and 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def describe_sample(layout: Layout) -> str:
    sizes = layout.sizes.tolist()
    groups = ""
    if len(sizes) > 6:
        groups = f" in {len(sizes):,} groups of {min(sizes):,} to {max(sizes):,}"
    elif len(sizes) > 1:
        groups = f" in groups of {in_words([f'{size:,}' for size in sizes])}"
    return f"{count(sum(sizes), 'subject')}{groups}, {layout.describe_width()} measurements each"


def _statistic(res: HDRMResults) -> str:
    if flips := res.diagnostics.n_resamples:
        return f"W = {res.statistic:.2f}, {flips:,} sign flips"
    if math.isinf(res.df_denom):
        return f"W = {res.statistic:.2f}, f = {res.f_hat:.2f}"
    df_num = "1" if res.df_num == 1 else f"{res.df_num:.2f}"
    return f"F({df_num}, {res.df_denom:.1f}) = {res.fvalue:.2f}"


def describe_test(res: HDRMResults, context: Context) -> str:
    effect = f"standardized effect size {rounded(res.standardized_effect_size, 2)}"
    if context.estimates.n_rows == 1:
        table = res.conf_int()
        row, label = table.iloc[0], table.index[0]
        pieces = [str(p) for p in (label if isinstance(label, tuple) else [label])]
        named = ", ".join(p for p in pieces if p not in ("mean", "0"))
        effect = (
            f"estimate{f' ({named})' if named else ''} {rounded(row['estimate'])}, 95% CI "
            f"{rounded(row['lower'])} to {rounded(row['upper'])}; {effect}"
        )
    welch = context.welch_pvalue
    beside = "" if welch is None else f" (small-sample Welch-type {p_equals(welch)})"
    pooled = " with equal covariances" if res.cov_equal and res.n_groups > 1 else ""
    return (
        f"For {context.layout.response} ({describe_sample(context.layout)}), the null hypothesis "
        f'"{context.hypothesis.words}" was tested by {METHODS[res.method].words}{pooled}: '
        f"{_statistic(res)}, {p_equals(res.pvalue)}{beside}; {effect}."
    )
