"""Read a long table, one row per measurement, through a formula."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hdrm._io.columns import precision
from hdrm._io.containers import as_frame
from hdrm._io.formula.cells import CellArray, by_cell
from hdrm._io.formula.diagnosis import (
    MisfitError,
    TellingColumn,
    rare_levels,
    restarting_ids,
    telling_columns,
)
from hdrm._io.formula.long_covariates import LongCovariates
from hdrm._io.formula.long_rows import Rows, read_rows, select_rows
from hdrm._io.formula.mixed_outcomes import mixed_outcomes
from hdrm._io.formula.parser import Formula, parse_formula
from hdrm._io.formula.reused_ids import check_reused_ids
from hdrm._io.formula.roles import split_roles
from hdrm._io.formula.row_order import by_row_order
from hdrm._io.formula.scope import Scope
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.factors import Coded
from hdrm._io.labels.layout import MEASUREMENT, Term
from hdrm._io.limits import require_few_terms
from hdrm._io.ratings import scale_of
from hdrm._io.subjects import Subjects
from hdrm._io.suspicions import check_margin_levels
from hdrm._io.table import Table
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Mask


def read_long(
    text: str,
    data: Any,
    env: Any,
    *,
    subset: Any,
    within: Any,
    missing: str,
    aggregate_func: Any,
    nested: bool,
    covariates: Any,
) -> Table:
    """The table for the arguments of `from_formula`. `env` is patsy's view of its caller."""
    frame = as_frame(data)
    formula = parse_formula(text, frame, env)
    stated_within = _within_variables(within)
    factor_variables = _factor_variables(formula, stated_within)
    scope = Scope(select_rows(frame, subset), frame.index, env)
    rows = read_rows(formula, factor_variables, scope, is_subset=subset is not None)

    within_names = [variable.name for variable in stated_within]
    if nested:
        rows = rows.with_nested_ids(within_names)
    are_roles_stated = nested or within is not None
    may_nest = not nested and bool(rows.factors)
    try:
        between, within_factors = split_roles(
            rows.factors, rows.subject, within_names if are_roles_stated else None
        )
    except MisfitError as error:
        telling = _telling_columns(rows)
        raise error.explained(rows.subject, rows.misspellings, telling, may_nest) from None
    grid = _grid(rows, within_factors, aggregate_func, missing, may_nest)

    diagnostics = rows.diagnostics + grid.diagnostics
    if aggregate_func is not None:
        diagnostics += _check_aggregation(rows)
    if not are_roles_stated and not between and len(within_factors) > 1:
        diagnostics += check_reused_ids(rows.subject, within_factors, grid.values)
    about_formula = _check_added_factors(formula.terms, between)
    diagnostics += about_formula + check_margin_levels(rows.subject.factor, grid.axes)
    subjects, about_covariates = _subjects(rows, between, covariates)

    # The factors that the formula does not name are crossed with all of its terms.
    if within_factors:
        added = [variable.name for variable in factor_variables[len(formula.factors) :]]
    else:
        added = [grid.axes[0].name]
    n_terms = (len(formula.terms) + 1) * 2 ** len(added) - 1
    require_few_terms(n_terms, len(frame), "Crossing the formula with the within factors")
    is_complete = bool(grid.included.all())
    may_lack_values = not is_complete or missing == "keep"
    table = Table(
        values=grid.values,
        subjects=subjects.take(grid.included),
        within=grid.axes,
        response=formula.response.name,
        terms=formula.terms_crossed_with(added),
        nesting=formula.nesting_crossed_with(added),
        incomplete=[] if is_complete else subjects.ids[~grid.included].tolist(),
        has_partial=not is_complete and _leaves_out_values(rows, grid.included),
        diagnostics=diagnostics + about_covariates,
        causes=_why_incomplete(rows, within_factors) if may_lack_values else [],
        empty_cell_causes=[each.message for each in about_formula],
        eps=precision(stored.dtype for stored in rows.response_columns),
        by_position=not within_factors,
        private=True,
        blank_rows_are_padding=False,
    )
    for stored in rows.response_columns:
        table.note_ratings(stored.name, scale_of(stored.dtype))
    return table


def _within_variables(within: Any) -> list[Variable]:
    """What ``within=`` names: one column or several, each perhaps as C(...) or Q(...)."""
    if within is None:
        return []
    is_several = isinstance(within, Iterable) and not isinstance(within, str)
    variables = []
    for label in within if is_several else [within]:
        is_code = isinstance(label, str) and label.startswith(("C(", "Q("))
        variables.append(Variable.parse(label) if is_code else Variable.of_column(label))
    return variables


def _factor_variables(formula: Formula, stated_within: list[Variable]) -> list[Variable]:
    """All factors, with those that only ``within=`` names at the end."""
    factors = {variable.name: variable for variable in formula.factors}
    for variable in stated_within:
        factors[variable.name] = factors.get(variable.name, variable).merged(variable)
    for role, variable in (("response", formula.response), ("subject", formula.subject)):
        if variable.name in factors:
            raise HDRMError(f"{variable.name!r} is the {role}, so it cannot also be a factor.")
    return list(factors.values())


def _telling_columns(rows: Rows) -> list[TellingColumn]:
    return telling_columns(rows.other_columns(), rows.subject, rows.factors)


def _why_incomplete(rows: Rows, within: list[Coded]) -> list[str]:
    """Why subjects may lack cells: labels that are misspelled, or else levels that few have."""
    return rows.misspellings or rare_levels(rows.subject, within)


def _grid(
    rows: Rows, within: list[Coded], aggregate_func: Any, missing: str, may_nest: bool
) -> CellArray:
    """Arrange the values by the within factors, or by the order of the rows if there is none."""
    if within:
        try:
            return by_cell(rows.values, rows.subject, within, aggregate_func, missing)
        except MisfitError as error:
            if aggregate_func is None and (mixed := mixed_outcomes(rows)):
                raise HDRMError(f"{mixed} {error}") from None
            telling = _telling_columns(rows)
            causes = _why_incomplete(rows, within)
            raise error.explained(rows.subject, causes, telling, may_nest) from None
    if aggregate_func is not None:
        raise HDRMError("aggregate_func needs a within factor to define cells. Pass within=.")
    is_name_taken = any(coded.factor.name == MEASUREMENT for coded in rows.factors)
    name = "row" if is_name_taken else MEASUREMENT
    try:
        return by_row_order(rows.values, rows.subject, rows.other_columns(), name)
    except MisfitError as error:
        raise error.explained(rows.subject, rows.misspellings, [], may_nest) from None


def _leaves_out_values(rows: Rows, included: Mask) -> bool:
    """Whether any subject that is not `included` has a value."""
    owners = rows.subject.codes[~np.isnan(rows.values)]
    return not included[owners].all()


def _subjects(
    rows: Rows, between: list[Coded], covariates: Any
) -> tuple[Subjects, list[Diagnostic]]:
    """The table of all subjects, and any warnings about how they got their covariates."""
    ids = rows.subject.factor.levels
    if covariates is None:
        return Subjects.of(ids, between, None), []
    sources = LongCovariates(covariates, rows.scope, rows.has_subject, rows.subject)
    columns = sources.frame([coded.factor.name for coded in (rows.subject, *rows.factors)])
    return Subjects.of(ids, between, columns, sources.terms), sources.diagnostics


def _check_aggregation(rows: Rows) -> list[Diagnostic]:
    """A warning if the aggregated rows seem to be of different outcomes or different subjects."""
    if mixed := mixed_outcomes(rows):
        merged = "aggregate_func has merged them; if that is meant, drop the column first."
        return [data_warning("mixed_outcomes", f"{mixed} {merged}")]
    places = [column.name for column in _telling_columns(rows) if column.is_place]
    if not places:
        return []
    advice = restarting_ids(places[0], rows.subject.factor.name)
    return [data_warning("reused_ids", f"aggregate_func may have merged subjects. {advice}")]


def _check_added_factors(terms: tuple[Term, ...], between: list[Coded]) -> list[Diagnostic]:
    """Warn if between factors are joined by +, as in a mixed model, since hdrm crosses them."""
    sizes = {coded.factor.name: len(coded.factor) for coded in between if len(coded.factor) > 1}
    if len(sizes) < 2:
        return []
    crossed = {name for term in terms if len(set(term) & set(sizes)) > 1 for name in term}
    added = [name for name in sizes if name not in crossed]
    if not added:
        return []
    # The factor of interest is the one in an interaction, or else the last.
    in_interactions = {name for term in terms if len(term) > 1 for name in term}
    to_adjust_for = [name for name in added if name not in in_interactions]
    if not 0 < len(to_adjust_for) < len(sizes):
        to_adjust_for = added[: len(sizes) - 1]
    message = (
        f"The formula adds {listing(added)}, but between factors are always crossed: this makes "
        f"{math.prod(sizes.values()):,} groups, which count equally however small. To adjust for "
        f"a factor instead, move it from the formula to covariates={to_adjust_for!r}. To cross "
        "them, write * for +."
    )
    return [data_warning("factors_crossed", message)]
