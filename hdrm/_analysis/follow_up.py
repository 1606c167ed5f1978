"""The tables of `pairwise` and `simple_effects`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._analysis.table_checks import TableChecks
from hdrm._analysis.tables import RowCautions, method_notes, tabulate
from hdrm._checks import influence as checks
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.operators import Average
from hdrm._inference.all_rows import AllRows
from hdrm._inference.choice import Options
from hdrm._inference.effect_sizes import in_data_units
from hdrm._inference.multiplicity import DF_BETWEEN, adjusted, guarded_pvalues, hidden_by_cap
from hdrm._inference.welch import WelchMethod
from hdrm._model.estimates import Estimates, interval_columns
from hdrm._model.fitted import FittedModel
from hdrm._model.scales import without_units
from hdrm._model.variance import Errors
from hdrm._report.tables.captions import averaging_note, captioned
from hdrm._report.tables.columns import anova_type_column, f_columns, main_columns
from hdrm._utils.diagnostics import warn
from hdrm._utils.errors import count, listing
from hdrm._utils.numerals import confidence

_INTERVAL_ALPHA = 0.05
_ADJUSTMENTS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "Benjamini and Hochberg's method",
}


def _all_at_once(model: FittedModel, family: ContrastSet, rows: AllRows) -> pd.DataFrame:
    data, tests = model.data, rows.tests()
    effect_size = (tests.q - tests.t1) / data.design.n
    # With covariates, a row can have a standard error although its groups do not vary.
    standardized = effect_size / np.where(
        tests.subject_variance > 0, tests.subject_variance, np.nan
    )
    columns = main_columns(tests, in_data_units(effect_size, data.unit, 1), standardized)
    weights = "precision" if rows.is_weighted else "equal"
    columns |= f_columns(tests) | anova_type_column(model.layout, weights, tests.q, tests.t1)
    columns[DF_BETWEEN] = tests.df_between
    table = pd.DataFrame(columns).iloc[family.row_order]

    untested = table["pvalue"].isna().to_numpy()
    if untested.all():
        raise model.no_variance("in any row of the table")
    if untested.any():
        where = " of some group" if rows.is_weighted else ""
        warn(
            f"{model.layout.response!r} does not vary between subjects{where} in "
            f"{count(int(untested.sum()), 'row')}, so there is no test: "
            f"{listing(family.index()[untested])}. The adjustment counts the other rows."
        )
    return table.reset_index(drop=True)


def _estimates(model: FittedModel, family: ContrastSet, rows: AllRows) -> pd.DataFrame:
    """Of rows that are single contrasts, in the units that people use."""
    scale = family.scale * model.data.unit
    estimate, errors = rows.contrasts.estimate, rows.contrasts.errors
    columns = interval_columns(
        estimate * scale, Errors(errors.se * scale, errors.df), _INTERVAL_ALPHA
    )
    return pd.DataFrame(columns).iloc[family.row_order]


def _estimates_one_by_one(model: FittedModel, family: ContrastSet, cov_equal: bool) -> pd.DataFrame:
    """For groups that differ in their measurements, whose rows are always single contrasts."""
    estimates = (
        Estimates(model, test, cov_equal) for test in map(family.row, range(family.n_rows))
    )
    table = pd.concat([row.table(_INTERVAL_ALPHA) for row in estimates])
    return table * [1 if name == "df" else 2**0.5 for name in table]


def _rows(
    model: FittedModel,
    family: ContrastSet,
    options: Options,
    p_adjust: str | None,
    standardize: list[str],
    compare: str | None,
) -> pd.DataFrame:
    if p_adjust != "holm":
        # An unknown method should fail before the tests have run.
        adjusted(np.array([0.01, 0.5]), p_adjust)
    cov_equal, is_welch = options.cov_equal, isinstance(options.method, WelchMethod)
    if cov_equal:
        model.require_poolable()
    rows_share_residuals = not (model.layout.dimensions or family.hypothesis.standardize)
    is_weighted = options.weights == "precision"
    # Gaps mix the units of the levels, even of those that each get their own row.
    model = without_units(model, tuple(standardize))
    rows = AllRows(model, family, cov_equal, is_weighted) if rows_share_residuals else None
    cautions, is_at_once = RowCautions(), False
    if rows is not None and is_welch and rows.is_possible:
        table, is_at_once = _all_at_once(model, family, rows), True
        cautions.add(rows.cautions() + checks.family_cautions(model, family, cov_equal))
    else:
        table = tabulate(model, list(map(family.row, range(family.n_rows))), options, cautions)

    pvalues = table["pvalue"].to_numpy()
    if p_adjust is not None and is_welch and not cov_equal:
        pvalues = guarded_pvalues(table, model, family)
    table.insert(list(table).index("pvalue") + 1, "pvalue_adj", adjusted(pvalues, p_adjust))
    cautions.add(hidden_by_cap(table))
    cautions.add_resampling_limit(options.method.n_resamples, p_adjust)
    if not is_at_once:
        cautions.add_findings(table["pvalue_adj"])
    if not model.layout.dimensions:
        table_checks = TableChecks(model, family, options, table)
        if rows_share_residuals:
            cautions.add(table_checks.of_pooling() + table_checks.of_tails())
        cautions.add(table_checks.of_weights())
        if is_at_once:
            table_checks.add_those_of_rows(cautions)
    cautions.warn()

    table.index = family.index()
    if family.hypothesis.standardize or model.rough_scales is not None:
        # The rows are no single contrasts, or not in the data's units.
        return table
    if rows is None:
        estimates = _estimates_one_by_one(model, family, cov_equal)
    elif rows.is_single:
        estimates = _estimates(model, family, rows)
    else:
        return table
    if compare == "level":
        table.insert(0, "difference", estimates.pop("estimate").to_numpy())
    return table.assign(**{name: estimates[name].to_numpy() for name in estimates.columns})


def _notes(family: ContrastSet, table: pd.DataFrame, p_adjust: str | None) -> list[str]:
    """What the rows compare, and what was adjusted for their number."""
    averaged = [part.name for part in family.hypothesis.parts if isinstance(part.operator, Average)]
    notes = [averaging_note(family.layout, [n for n in family.layout.names if n not in averaged])]
    if "difference" in table:
        notes.append("A difference is the first minus the second.")
    elif "estimate" in table and family.hypothesis.slopes is None:
        notes.append("Of each factor tested, an estimate takes the first level minus the second.")
    if p_adjust is not None:
        n_tests = count(int(table["pvalue"].notna().sum()), "test")
        unadjusted = ", and the intervals are not" if "lower" in table else ""
        name = _ADJUSTMENTS.get(p_adjust, f"the method {p_adjust!r}")
        notes.append(f"The adjusted p is corrected for {n_tests} by {name}{unadjusted}.")
        plain = adjusted(table["pvalue"].to_numpy(), p_adjust)
        if not np.allclose(table["pvalue_adj"], plain, rtol=1e-9, atol=0, equal_nan=True):
            notes.append(
                "Before that adjustment, the degrees of freedom were capped at those typical of "
                "the rows that compare the same groups, which raises some adjusted p-values."
            )
    return notes


def follow_up(
    model: FittedModel,
    family: ContrastSet,
    options: Options,
    p_adjust: str | None,
    standardize: list[str],
    compare: str | None,
) -> pd.DataFrame:
    """A row for each test of the family, with its adjusted p-value and any estimate."""
    table = _rows(model, family, options, p_adjust, standardize, compare)
    what = f"effect of {family.hypothesis.name.replace(':', ' × ')}"
    if compare:
        compared = "means" if compare == "level" else f"{compare}s"
        what = f"pairwise comparisons of {compared} by {family.hypothesis.name}"
    notes = method_notes(table, options, standardize) + _notes(family, table, p_adjust)
    interval = confidence(_INTERVAL_ALPHA)
    slopes = family.hypothesis.slopes
    n_dropped = len(model.dropped)
    return captioned(table, model.layout, n_dropped, what, notes, interval, slopes=slopes)
