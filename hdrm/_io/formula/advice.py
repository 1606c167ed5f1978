"""Where a formula is refused, find one that suits the table, and name it in the error.

Each suggestion is tried on the user's own table first, so that it cannot end in a second error.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdrm._io.formula.continuous import MOST_LEVELS
from hdrm._io.formula.crossover import CrossoverError
from hdrm._io.formula.diagnosis import SeveralCurvesError, names_occasions, names_place
from hdrm._io.formula.long import read_long, within_variables
from hdrm._io.formula.long_rows import select_rows
from hdrm._io.formula.own_times import OwnTimesError
from hdrm._io.formula.parser import Formula, ShapeError, parse_formula, split_formula
from hdrm._io.formula.random_effects import hint_on_random_effects, without_random_effects
from hdrm._io.formula.request import Request
from hdrm._io.formula.row_order import SingleRowsError
from hdrm._io.formula.scope import Scope, column, column_label
from hdrm._io.formula.spelling import STRING_LITERAL, as_code, with_python_powers
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.naming import names_time
from hdrm._io.table import Table
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

# Each try reads the whole table.
_MOST_TRIES = 8


class _Advice(NamedTuple):
    """A request that can be read, and its table."""

    request: Request
    table: Table


def read_or_advise(request: Request) -> Table:
    """As `read_long`, but an error names a formula that works, if one is found."""
    try:
        return read_long(request)
    except ShapeError as error:
        text = without_random_effects(with_python_powers(request.formula), request.data)
        found = _translated(replace(request, formula=text)) if text else None
        if found is None:
            raise HDRMError(f"{error}{hint_on_random_effects(request.formula)}") from None
        raise HDRMError(
            f"{error} hdrm needs no random effects: the outer unit after the bar may have any "
            f"covariance, and different ones are independent. Here, {_words(request, found)}"
            f"{_for_slopes(request, found)}"
        ) from None
    except SeveralCurvesError as error:
        found = _with_curves(replace(request, formula=with_python_powers(request.formula)), error)
        if found is None:
            raise HDRMError(str(error)) from None
        outer, *_, inner = _parsed(found.request).units
        raise HDRMError(
            f"{error} For several dependent curves or values of each {outer.name}, one for each "
            f"{inner.name}, {_words(request, found)}"
        ) from None
    except SingleRowsError as error:
        raise HDRMError(f"{error}{_for_single_values(request)}") from None


def _unused_name(data: pd.DataFrame, name: str) -> str:
    while column_label(data, name) is not None:
        name += "_"
    return name


def _for_single_values(request: Request) -> str:
    """A sentence to append, if a within factor with one level makes the table readable."""
    name = _unused_name(request.data, "once")
    if _working(replace(request, data=request.data.assign(**{name: 1}), within=name)) is None:
        return ""
    return (
        " For one independent value of each subject, add a constant column with "
        f"data = data.assign({name}=1) and write {request.formula!r} with within={name!r}."
    )


def _parsed(request: Request) -> Formula:
    return parse_formula(request.formula, request.data, request.env)


def _words(given: Request, advice: _Advice) -> str:
    """The new formula, with its covariates and the arguments that change."""
    found = advice.request
    changed = [
        f"{name}={getattr(found, name)!r}"
        for name in ("covariates", "within", "nested")
        if getattr(found, name) is not getattr(given, name)
        or (name == "covariates" and found.covariates is not None)
    ]
    words = f"write {found.formula!r}" + (f" with {', '.join(changed)}" if changed else "")
    if found.data is not given.data:
        numbered = f"data.assign({found.data.columns[-1]}=range(len(data)))"
        words = f"number the rows with data = {numbered} and {words}"
    formula, factors = _parsed(found), [factor.name for factor in advice.table.subjects.factors]
    inner = formula.units[-1].name
    has_slope = inner not in factors and any(v.name == inner for v in formula.operands)
    return f"{words}. That gives {inner!r} a slope." if has_slope else f"{words}."


def _for_slopes(given: Request, found: _Advice) -> str:
    """Sentences on the numbers that have a slope in a mixed model, but are factors here."""
    request, table = found
    factors = [*table.subjects.factors, *table.within]
    numeric = {each.name for each in factors if each.levels.dtype.kind in "fiu" and len(each) > 2}
    plain = [v for v in _parsed(request).operands if v.name in numeric and not v.is_wrapped]
    if not plain:
        return ""
    reading = f" That reads {listing([variable.name for variable in plain])} as categorical."
    # Beside a time, numbers between subjects are more often the codes of groups than amounts.
    linear = [v for v in plain if any(v.name == each.name for each in table.within)] or plain
    sloped = _working(replace(request, covariates=_with_covariates(request, linear)))
    if sloped is None:
        return reading
    names = listing([variable.name for variable in linear])
    return f"{reading} For a linear effect of {names}, {_words(given, sloped)}"


def _with_covariates(request: Request, added: list[Variable]) -> str:
    given = request.covariates
    listed = [] if given is None else [given] if isinstance(given, str) else list(given)
    listed = [as_code(item) if column_label(request.data, item) else item for item in listed]
    return " + ".join([*listed, *(variable.written for variable in added)])


def _is_usable(table: Table) -> bool:
    """Whether most curves are complete, and no group is empty."""
    subjects = table.subjects
    codes = subjects.group_codes()
    is_filled = len(np.unique(codes[codes >= 0])) == subjects.n_groups
    return is_filled and len(table.incomplete) < len(subjects)


def _working(request: Request) -> _Advice | None:
    """The request itself if it can be read, or else one with several curves for each subject."""
    try:
        table = read_long(request)
    except SeveralCurvesError as error:
        return _with_curves(request, error)
    except HDRMError:
        return None
    return _Advice(request, table) if _is_usable(table) else None


def _translated(request: Request) -> _Advice | None:
    """As `_working`, but a fixed term is no cluster: in ``arm:id``, the ids restart in each arm."""
    found = _working(request)
    if found is None:
        return None
    formula = _parsed(found.request)
    outer, *inner = formula.units
    if all(operand.name != outer.name for operand in formula.operands):
        return found
    varying = [factor.name for factor in found.table.within]
    within = [operand.written for operand in formula.operands if operand.name in varying]
    text = f"{found.request.formula.rpartition('|')[0]}| {'/'.join(v.written for v in inner)}"
    return _working(replace(found.request, formula=text, nested=True, within=within or None))


def _with_curves(request: Request, error: SeveralCurvesError) -> _Advice | None:
    formula = _parsed(request)
    scope = Scope(select_rows(request.data, request.subset), request.data.index, request.env)
    if isinstance(error, CrossoverError):
        candidates = _as_crossover(request, formula, scope, error)
    else:
        candidates = (
            candidate
            for label in _inner_columns(request, formula, scope)
            for candidate in _split_by(request, formula, scope, label, error)
        )
    for candidate in chain(islice(candidates, _MOST_TRIES), _by_row(request, formula, scope)):
        try:
            table = read_long(candidate)
        except HDRMError:
            continue
        # Rows that line up only by their order are no evidence that the curves are right.
        if _is_usable(table) and not table.by_position:
            return _Advice(candidate, table)
    return None


def _n_combinations(scope: Scope, labels: list[Any]) -> int:
    columns = {i: pd.factorize(column(scope.data, label))[0] for i, label in enumerate(labels)}
    return len(pd.DataFrame(columns).drop_duplicates())


def _labels(variables: Any, scope: Scope) -> list[Any]:
    return [label for variable in variables for label in variable.column_labels(scope)]


def _inner_columns(request: Request, formula: Formula, scope: Scope) -> list[Any]:
    """The columns that might number a subject's curves: first by name, then the fewest."""
    units = _labels(formula.units, scope)
    operands = _labels([*formula.operands, *within_variables(request.within)], scope)
    taken = [*units, *formula.response.column_labels(scope)]
    n_subjects = _n_combinations(scope, units)
    ranks = {}
    for label in [*scope.data.columns, *filter(None, scope.data.index.names)]:
        if label in taken or names_place(str(label)):
            continue
        try:
            values = column(scope.data, label)
            n_curves, n_values = _n_combinations(scope, [*units, label]), values.nunique()
        except (HDRMError, TypeError, NotImplementedError):
            continue
        is_named = names_occasions(str(label))
        # Another outcome, or a row number, would tell any rows apart.
        is_measured = values.dtype.kind == "f" and (values.dropna() % 1 != 0).any()
        is_idle = (is_measured or n_values > len(values) / 2) and label not in operands
        if n_curves > n_subjects and (is_named or not is_idle):
            ranks[label] = (not is_named, is_measured, n_curves)
    return sorted(ranks, key=ranks.__getitem__)


def _replaced(text: str, old: str, new: str) -> str:
    """With `new` for each operand `old`. Inside a call or a string it is no operand."""
    pattern = rf"\w\([^()]*\)|{STRING_LITERAL}|(?<![\w.])({re.escape(old)})(?![\w.(])"
    return re.sub(pattern, lambda found: new if found[1] else found[0], text)


def _split_by(
    request: Request, formula: Formula, scope: Scope, label: Any, error: SeveralCurvesError
) -> Iterator[Request]:
    """The requests with a curve for each value of the column `label`."""
    response, terms, units = (piece.strip() for piece in split_formula(request.formula))
    code, values = as_code(label), column(scope.data, label)
    within, covariates = request.within, request.covariates
    stated = within_variables(within)
    is_operand = any(operand.name == str(label) for operand in formula.operands)
    own_times = error.name if isinstance(error, OwnTimesError) else None
    if moved := [v for v in stated if v.name in (str(label), own_times)]:
        within = [variable.written for variable in stated if variable not in moved] or None
        for variable in moved:
            if all(operand.name != variable.name for operand in formula.operands):
                grouped = f"({terms})" if re.search(r"[-+/]", terms) else terms
                terms = variable.written if terms == "1" else f"{grouped} * {variable.written}"
                is_operand |= variable.name == str(label)

    is_covariate = isinstance(covariates, str) and _replaced(covariates, code, "") != covariates
    choices = [terms]
    if values.dtype.kind in "fiu":
        has_many = values.nunique() > MOST_LEVELS
        if has_many and own_times == str(label) and names_time(label) and not is_covariate:
            choices = [_replaced(terms, code, f"bs({code}, 4)")]
        elif has_many and own_times != str(label) and not is_covariate:
            # It was a factor, and with clusters it becomes continuous. That is the second choice,
            # for when a level is left without values.
            choices.insert(0, _replaced(terms, code, f"C({code})"))
        elif not has_many and is_covariate and not is_operand:
            covariates = _replaced(covariates, code, f"C({code})")
    for choice in dict.fromkeys(choices):
        text = f"{response} ~ {choice} | {units}/{code}"
        yield replace(request, formula=text, within=within, covariates=covariates)


def _by_row(request: Request, formula: Formula, scope: Scope) -> Iterator[Request]:
    """The request with a curve for each row, if the cells hold several values, as litters do.

    Row numbers would make any table readable, so a few repeated rows do not count.
    """
    n_cells = _n_combinations(scope, _labels([*formula.units, *formula.operands], scope))
    if request.within is not None or len(scope.data) < 2 * n_cells:
        return
    name = _unused_name(request.data, "row")
    data = request.data.assign(**{name: np.arange(len(request.data))})
    yield replace(request, formula=f"{request.formula.strip()}/{name}", data=data)


def _as_crossover(
    request: Request, formula: Formula, scope: Scope, error: CrossoverError
) -> Iterator[Request]:
    """The request with a curve for each period, which becomes a covariate."""
    stated = within_variables(request.within)
    operands = {variable.name: variable for variable in [*stated, *formula.operands]}
    period, treatment = operands.pop(error.period), operands.pop(error.treatment)
    if period.bare_name is None:
        return
    others = [v for v in operands.values() if not _is_sequence(v, period, treatment, scope)]
    terms = " * ".join(variable.written for variable in [treatment, *others])
    response, _, units = (piece.strip() for piece in split_formula(request.formula))
    yield replace(
        request,
        formula=f"{response} ~ {terms} | {units}/{as_code(period.bare_name)}",
        covariates=_with_covariates(request, [period.wrapped()]),
        within=None,
    )


def _is_sequence(variable: Variable, period: Variable, treatment: Variable, scope: Scope) -> bool:
    """Whether the variable fixes the treatment in each period, and is no measurement."""
    known = _labels([variable, period], scope)
    n_known = _n_combinations(scope, known)
    is_fixed = n_known == _n_combinations(scope, known + _labels([treatment], scope))
    return is_fixed and column(scope.data, known[0]).dtype.kind != "f"
