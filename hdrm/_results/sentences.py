"""A result as one sentence for a paper."""

from __future__ import annotations

import datetime
import math
from typing import TYPE_CHECKING, Any

from hdrm._ground.errors import count, listing
from hdrm._labels.layout import Layout
from hdrm._methods.choice import METHODS
from hdrm._results.notes import p_equals

if TYPE_CHECKING:
    from hdrm._results.local import LocalContext, LocalResults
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
    words = f"{count(sum(sizes), 'subject')}{groups}, {layout.describe_width()} measurements each"
    if layout.gaps:
        cells = layout.sizes * layout.lengths
        words += (
            f", {cells @ [share for share, _ in layout.gaps] / cells.sum():.1%} of them missing"
        )
    if layout.covariates:
        words += f", adjusted for {in_words([own.factor.name for own in layout.covariates])}"
    return words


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


def level_text(level: Any) -> str:
    if isinstance(level, float):
        return f"{level:.6g}"
    return str(level).removesuffix(" 00:00:00") if isinstance(level, datetime.date) else str(level)


def describe_extent(region: dict[Any, Any], name: str, most: int = 4) -> str:
    if f"{name}_start" not in region:
        return listing([level_text(level) for level in region[name]], most, quoted=False)
    start, stop = (level_text(region[f"{name}_{end}"]) for end in ("start", "stop"))
    return start if start == stop else f"{start} to {stop}"


def describe_locations(loc: LocalResults, context: LocalContext) -> str:
    method, regions, located = context.method, loc.regions, context.located
    opening = (
        f"For {context.layout.response} ({describe_sample(context.layout)}), the null hypothesis "
        f'"{located.words}" was tested over {in_words(list(loc.over))} at '
        f"{count(len(context.values), 'location')}, with the familywise error held at "
        f"{loc.alpha:g} by {method.words} ({loc.n_resamples:,} sign flips)"
    )
    if regions.empty:
        cause = (
            ""
            if math.isfinite(loc.critical_value)
            else ", and none could be with so few sign flips"
        )
        return f"{opening}: no {method.unit} was significant{cause} ({p_equals(loc.pvalue)})."
    found = [
        " and ".join(f"{name} {describe_extent(region, name)}" for name in loc.over)
        + f" ({p_equals(region['pvalue'])})"
        for region in regions.head(3).to_dict("records")
    ]
    if len(regions) > 3:
        found.append(count(len(regions) - 3, "further region"))
    return f"{opening}: {method.finding.format(in_words(found))}."
