"""Read a long table, one row per measurement, through a formula."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hdrm._io.columns import precision
from hdrm._io.formula.cells import CellArray, by_cell
from hdrm._io.formula.continuous import MOST_LEVELS, Reading, read_numbers, stated_types
from hdrm._io.formula.curves import cluster_of_curves, refuse_split_curves, with_nested_ids
from hdrm._io.formula.diagnosis import (
    MisfitError,
    TellingColumn,
    are_rare,
    cell_codes,
    rare_levels,
    restarting_ids,
    telling_columns,
)
from hdrm._io.formula.long_covariates import LongCovariates, covariate_terms
from hdrm._io.formula.long_rows import Rows, read_rows, select_rows
from hdrm._io.formula.mixed_outcomes import mixed_outcomes
from hdrm._io.formula.own_times import OwnTimesError
from hdrm._io.formula.parser import Formula, as_formula, parse_formula
from hdrm._io.formula.request import Request
from hdrm._io.formula.reused_ids import check_reused_ids
from hdrm._io.formula.roles import split_roles
from hdrm._io.formula.row_order import by_row_order, one_value_each
from hdrm._io.formula.scope import Scope
from hdrm._io.formula.slopes import (
    Slopes,
    check_nested_slopes,
    refuse_idle_factors,
    require_intercept,
)
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.factors import Coded
from hdrm._io.labels.layout import MEASUREMENT, Logarithm, Term
from hdrm._io.limits import require_few_terms
from hdrm._io.ratings import scale_of
from hdrm._io.subjects import Subjects
from hdrm._io.suspicions import check_margin_levels
from hdrm._io.table import Table
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Mask


def read_long(request: Request) -> Table:
    """The table for the arguments of `from_formula`."""
    frame = request.data
    formula = parse_formula(request.formula, frame, request.env)
    stated_within = within_variables(request.within)
    operands = _operands(formula, stated_within)
    scope = Scope(select_rows(frame, request.subset), frame.index, request.env)
    # A cluster's own effect is a covariate, since no factor can be crossed with the clusters.
    outer = formula.units[0]
    others = [operand for operand in operands if operand.name != outer.name]
    rows = read_rows(formula, others, scope, is_subset=request.subset is not None)
    covariates = covariate_terms(request.covariates, scope, len(rows.subject.factor))
    stated = stated_types(rows, covariates)

    within_names = [variable.name for variable in stated_within]
    if request.nested:
        rows = with_nested_ids(rows, within_names, stated)
    are_roles_stated = request.nested or request.within is not None
    between, within, grid = _arrange(rows, within_names if are_roles_stated else None, request)
    reading = read_numbers(rows, between, grid.included, stated, covariates)
    between = [coded for coded in between if coded.factor.name not in reading.continuous]
    between_names = [coded.factor.name for coded in between]
    factor_names = between_names + [coded.factor.name for coded in within]
    predictors = [operand.name for operand in operands if operand.name not in factor_names]
    require_intercept(formula, [name for name in predictors if name != outer.name])
    refuse_idle_factors(covariates, between_names, factor_names)
    slopes = Slopes.of(_all_terms(formula, covariates), between_names, factor_names)
    subjects, about_covariates = _subjects(rows, between, slopes)
    of_factors = formula.without(predictors)

    about_labels = _check_labels(rows, reading)
    misspellings = [each.message for each in about_labels]
    diagnostics = about_labels + grid.diagnostics + reading.diagnostics
    if request.aggregate_func is not None:
        diagnostics += _check_aggregation(rows)
    if not are_roles_stated and not between and len(within) > 1:
        diagnostics += check_reused_ids(rows, within, grid.values)
    about_formula = _check_added_factors(formula.terms, of_factors.terms, between)
    diagnostics += about_formula + check_margin_levels(rows.units[0].factor, grid.axes)
    diagnostics += check_nested_slopes(formula, predictors)

    # The factors that the formula does not name are crossed with all of its terms.
    by_position = not within and len(grid.axes[0]) > 1
    added = [operand.name for operand in operands[len(formula.operands) :]]
    if by_position:
        added = [grid.axes[0].name]
    n_terms = (len(of_factors.terms) + 1) * 2 ** len(added) - 1
    require_few_terms(n_terms, len(frame), "Crossing the formula with the within factors")
    is_complete = bool(grid.included.all())
    may_lack_values = not is_complete or request.missing == "keep"
    # A list of columns has no spelling of its own for the coefficients' names.
    written_covariates = [as_formula(covariates)] if isinstance(request.covariates, str) else []
    table = Table(
        values=grid.values,
        subjects=subjects.take(grid.included),
        within=grid.axes,
        response=formula.response.name,
        logarithm=Logarithm.in_formula(formula.response.name),
        terms=of_factors.terms_crossed_with(added),
        nesting=of_factors.nesting_crossed_with(added),
        incomplete=[] if is_complete else subjects.ids[~grid.included].tolist(),
        has_partial=not is_complete and _leaves_out_values(rows, grid.included),
        diagnostics=diagnostics + about_covariates,
        causes=(misspellings or rare_levels(rows.subject, within)) if may_lack_values else [],
        empty_cell_causes=[each.message for each in about_formula] + reading.empty_cell_causes,
        eps=precision(stored.dtype for stored in rows.response_columns),
        by_position=by_position,
        private=True,
        blank_rows_are_padding=False,
        readings=reading.hints,
        written=(formula.right_side, *written_covariates),
    )
    for stored in rows.response_columns:
        table.note_ratings(stored.name, scale_of(stored.dtype))
    return table


def within_variables(within: Any) -> list[Variable]:
    """What ``within=`` names: one column or several, each perhaps as C(...) or Q(...)."""
    if within is None:
        return []
    is_several = isinstance(within, Iterable) and not isinstance(within, str)
    variables = []
    for label in within if is_several else [within]:
        is_code = isinstance(label, str) and label.startswith(("C(", "Q("))
        variables.append(Variable.parse(label) if is_code else Variable.of_column(label))
    return variables


def _operands(formula: Formula, stated_within: list[Variable]) -> list[Variable]:
    """The formula's operands, and at the end the factors that only ``within=`` names."""
    operands = {variable.name: variable for variable in formula.operands}
    for variable in stated_within:
        operands[variable.name] = operands.get(variable.name, variable).merged(variable)
    roles = {formula.response.name: "response"}
    if not formula.is_clustered:
        roles[formula.units[0].name] = "subject"
    for name, role in roles.items():
        if name in operands:
            raise HDRMError(f"{name!r} is the {role}, so it cannot also be a factor.")
    units = [unit.name for unit in formula.units]
    if constant := [variable.name for variable in stated_within if variable.name in units]:
        raise HDRMError(
            f"{listing(constant)} follows the bar, so it tells curves apart and cannot vary along "
            "one. Take it out of within=, or from after the bar."
        )
    return list(operands.values())


def _all_terms(formula: Formula, covariates: list[list[Variable]]) -> list[list[Variable]]:
    """The terms of the formula and then of the covariates. Clusters count as categories."""
    outer = formula.units[0].name
    if not formula.is_clustered and any(v.name == outer for term in covariates for v in term):
        raise HDRMError(
            f"{outer!r} is the subject, so it cannot also be in the covariates. Every test within "
            "subjects already allows for each one's own level."
        )
    operands = {operand.name: operand for operand in formula.operands}
    terms = [[operands[name] for name in term] for term in formula.terms] + covariates
    return [[v.wrapped() if v.name == outer else v for v in term] for term in terms]


def _arrange(
    rows: Rows, within_names: list[str] | None, request: Request
) -> tuple[list[Coded], list[Coded], CellArray]:
    """The operands that are constant along each curve, the within factors, and the values."""
    try:
        between, within = split_roles(rows.factors, rows.subject, within_names)
    except MisfitError as error:
        telling, may_nest = _telling_columns(rows), _may_nest(rows, request)
        raise error.explained(rows.units, rows.misspellings, telling, may_nest) from None
    refuse_split_curves(rows, within)
    return between, within, _grid(rows, within, request)


def _may_nest(rows: Rows, request: Request) -> bool:
    """Whether nested=True would split some ids, and leave most cells with equally many rows."""
    if request.nested:
        return False
    n_rows = np.unique(cell_codes(rows.subject, rows.factors), return_counts=True)[1]
    are_even = 2 * np.bincount(n_rows).max() > len(n_rows)
    return len(n_rows) > len(rows.subject.factor) and (are_even or bool(request.aggregate_func))


def _check_labels(rows: Rows, reading: Reading) -> list[Diagnostic]:
    """The warnings about similar labels, which do not concern continuous values."""
    by_name = rows.similar_labels
    return [each for name in by_name if name not in reading.continuous for each in by_name[name]]


def _telling_columns(rows: Rows) -> list[TellingColumn]:
    return telling_columns(rows.other_columns(), rows.subject, rows.factors)


def _grid(rows: Rows, within: list[Coded], request: Request) -> CellArray:
    """Arrange the values by the within factors, or by the order of the rows if there is none."""
    aggregate_func = request.aggregate_func
    if within:
        try:
            return by_cell(rows.values, rows.subject, within, aggregate_func, request.missing)
        except MisfitError as error:
            if aggregate_func is None and (mixed := mixed_outcomes(rows)):
                raise HDRMError(f"{mixed} {error}") from None
            telling = _telling_columns(rows)
            causes = rows.misspellings or ([] if telling else rare_levels(rows.subject, within))
            explained = error.explained(rows.units, causes, telling, _may_nest(rows, request))
            if error.lacks_values and _has_partly_own_times(rows, within):
                raise OwnTimesError(str(explained), within[0].factor.name) from None
            raise explained from None
    if aggregate_func is not None and not rows.is_clustered:
        raise HDRMError("aggregate_func needs a within factor to define cells. Pass within=.")
    is_name_taken = any(variable.name == MEASUREMENT for variable in rows.operands)
    name = "row" if is_name_taken else MEASUREMENT
    has_single_rows = np.median(np.bincount(rows.subject.codes)) < 2
    try:
        if rows.is_clustered and (has_single_rows or aggregate_func is not None):
            return one_value_each(rows.values, rows.subject, aggregate_func, name)
        return by_row_order(rows.values, rows.subject, rows.other_columns(), name)
    except MisfitError as error:
        raise error.explained(rows.units, rows.misspellings, [], _may_nest(rows, request)) from None


def _has_partly_own_times(rows: Rows, within: list[Coded]) -> bool:
    """Whether the only within factor has many numbers, of which several are rare."""
    times, *others = within
    is_continuous = times.factor.name in rows.numeric and len(times.factor) > MOST_LEVELS
    return is_continuous and not others and int(are_rare(times).sum()) > 1


def _leaves_out_values(rows: Rows, included: Mask) -> bool:
    """Whether any subject that is not `included` has a value."""
    owners = rows.subject.codes[~np.isnan(rows.values)]
    return not included[owners].all()


def _subjects(
    rows: Rows, between: list[Coded], slopes: Slopes
) -> tuple[Subjects, list[Diagnostic]]:
    """The table of all subjects or curves, and any warnings about how they got their covariates."""
    columns, terms, diagnostics = None, None, []
    if slopes.terms:
        sources = LongCovariates(slopes.terms, rows.scope, rows.has_subject, rows.subject)
        columns, terms, diagnostics = sources.frame(), sources.terms, sources.diagnostics
    subjects = Subjects.of(
        rows.subject.factor.levels,
        between,
        columns,
        terms,
        interactions=slopes.interactions,
        clusters=cluster_of_curves(rows),
        curve_name=rows.subject.factor.name if rows.is_clustered else "",
    )
    return subjects, diagnostics


def _check_aggregation(rows: Rows) -> list[Diagnostic]:
    """A warning if the aggregated rows seem to be of different outcomes or different subjects."""
    if mixed := mixed_outcomes(rows):
        merged = "aggregate_func has merged them; if that is meant, drop the column first."
        return [data_warning("mixed_outcomes", f"{mixed} {merged}")]
    places = [column.name for column in _telling_columns(rows) if column.is_place]
    if not places:
        return []
    advice = restarting_ids(places[0], rows.units)
    return [data_warning("reused_ids", f"aggregate_func may have merged subjects. {advice}")]


def _check_added_factors(
    with_predictors: tuple[Term, ...], terms: tuple[Term, ...], between: list[Coded]
) -> list[Diagnostic]:
    """Warn if between factors are joined by +, as in a mixed model, since hdrm crosses them."""
    sizes = {coded.factor.name: len(coded.factor) for coded in between if len(coded.factor) > 1}
    if len(sizes) < 2:
        return []
    crossed = {name for term in terms if len(set(term) & set(sizes)) > 1 for name in term}
    added = [name for name in sizes if name not in crossed]
    if not added:
        return []
    # The factor of interest is the one in an interaction, above all with a factor, or the first.
    for counted in (with_predictors, terms):
        in_interactions = {name for term in counted if len(term) > 1 for name in term}
        to_adjust_for = [name for name in added if name not in in_interactions]
        if 0 < len(to_adjust_for) < len(sizes):
            break
    else:
        to_adjust_for = added[1 - len(sizes) :]
    message = (
        f"The formula adds {listing(added)}, but between factors are always crossed: this makes "
        f"{math.prod(sizes.values()):,} groups, which count equally however small. To adjust for "
        f"a factor instead, move it from the formula to covariates={to_adjust_for!r}. To cross "
        "them, write * for +."
    )
    return [data_warning("factors_crossed", message)]
