"""The contents of `FitResults.summary`."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from hdrm._io.labels.layout import Layout, stored_label
from hdrm._model.estimates import half_widths
from hdrm._report.coefficients import Coefficients
from hdrm._report.tables.report import Report, Table, make_report
from hdrm._report.tables.summary import missing_table
from hdrm._utils.formatting import (
    CONVENTIONAL_LEVEL,
    LevelWriter,
    count,
    decimal_place,
    format_pvalue,
    rounded,
    to_place,
)

# Up to this many rows, every coefficient is listed at every measurement.
_MOST_ROWS = 48
_POINTWISE = (
    "The p-values and intervals are pointwise: none is corrected for the number of measurements or "
    "of coefficients. design.locate(term) finds where a term has an effect, and design.test(term) "
    "tests its whole curve."
)


def _overview(found: Coefficients) -> Table:
    layout = found.model.layout
    clustering, n_curves = layout.clustering, f"{layout.sizes.sum():,}"
    kind = "HC2" if clustering is None else "CR2"
    rows = [
        ["Dep. Variable:", stored_label(layout), f"No. {layout.curve_noun.title()}s:", n_curves],
        ["Covariance Type:", kind, "No. Measurements:", f"{layout.width:,}"],
        ["Degrees of Freedom:", "Satterthwaite", "No. Coefficients:", f"{len(found.names):,}"],
    ]
    if clustering is not None:
        rows.append(["", "", f"No. {clustering.noun.title()}s:", f"{len(clustering):,}"])
    return Table(rows, "lrlr", title="Regression at Each Measurement")


def _place(layout: Layout, measurement: int) -> list[str]:
    """A measurement's level of each within factor that has several."""
    levels = np.unravel_index(measurement, [len(factor) for factor in layout.within])
    return [
        LevelWriter(factor.levels, is_brief=True)(factor.levels[int(level)])
        for factor, level in zip(layout.within, levels, strict=True)
        if len(factor) > 1
    ]


def _varying(layout: Layout) -> list[str]:
    return [factor.name for factor in layout.within if len(factor) > 1]


def _every_estimate(found: Coefficients) -> Table:
    layout, errors = found.model.layout, found.errors
    widths, tvalues, pvalues = half_widths(errors, CONVENTIONAL_LEVEL), found.tvalues, found.pvalues
    rows = []
    for at in product(range(len(found.names)), range(layout.width)):
        estimate, width = found.estimate[at], widths[at]
        numbers = [rounded(estimate), *[""] * 6]
        if not math.isnan(tvalues[at]):
            ends = estimate - width, estimate + width
            place = decimal_place(estimate, *ends)
            shown = [to_place(value, place) for value in (estimate, errors.se[at], *ends)]
            statistics = [f"{tvalues[at]:.2f}", f"{errors.df[at]:.1f}", format_pvalue(pvalues[at])]
            numbers = [*shown[:2], *statistics, *shown[2:]]
        rows.append(["" if at[1] else found.names[at[0]], *_place(layout, at[1]), *numbers])
    labels = ["", *_varying(layout)]
    headers = ["coef", "std err", "t", "df", "P>|t|", "[0.025", "0.975]"]
    return Table(rows, "l" * len(labels) + "r" * len(headers), labels + headers)


def _ranges(found: Coefficients) -> Table:
    layout, rows = found.model.layout, []
    for name, estimates, tvalues in zip(found.names, found.estimate, found.tvalues, strict=True):
        peak = ["", ""]
        if not np.isnan(tvalues).all():
            at = int(np.nanargmax(np.abs(tvalues)))
            peak = [f"{tvalues[at]:.2f}", ", ".join(_place(layout, at))]
        rows.append([name, *map(rounded, np.quantile(estimates, [0, 0.5, 1])), *peak])
    headers = ["", "min", "median", "max", "peak t", f"at {', '.join(_varying(layout))}"]
    return Table(rows, "lrrrrr", headers)


def _notes(found: Coefficients, is_complete: bool) -> list[str]:
    model, notes = found.model, []
    if not is_complete:
        notes.append(
            "Each row gives a coefficient's range over the measurements, and the t farthest "
            "from zero. That is the most extreme of many, so do not read it as a test. "
            "conf_int() lists every estimate."
        )
    if model.layout.covariates:
        notes.append(
            "The intercept and the differences between groups are where the covariates' columns "
            "are zero, and the main effect of a term in an interaction is that of the reference "
            "level. design.test holds the covariates at their means and averages the groups."
        )
    elif len(model.layout.between) > 1:
        notes.append(
            "A factor's main effect is that at the reference levels of the others. design.test "
            "averages over their levels."
        )
    if model.ranks is not None:
        notes.append(
            "The intercept and the groups' differences have errors that allow for the ranking. "
            "The intercept's p-value means nothing, since relative effects are never zero."
        )
    if n_untested := int(np.isnan(found.tvalues).sum()):
        notes.append(
            f"There is no t for {count(n_untested, 'estimate')}: the values do not vary there, or "
            f"the estimate rests on a single {model.layout.unit_noun}."
        )
    if model.dropped:
        noun = model.layout.curve_noun
        notes.append(f"Left out for missing values: {count(len(model.dropped), noun)}.")
    return [*notes, *model.notes, *map(str, found.warnings)]


def summarize(found: Coefficients) -> Report:
    layout = found.model.layout
    is_complete = layout.width == 1 or found.estimate.size <= _MOST_ROWS
    tables = [_overview(found), _every_estimate(found) if is_complete else _ranges(found)]
    if layout.missing:
        tables.append(missing_table(layout))
    return make_report(tables, _POINTWISE, _notes(found, is_complete))
