"""Read a long table, one row per measurement, through a formula."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats, Mask
from hdrm._labels.factors import Coded, Factor, lookalike_labels
from hdrm._labels.layout import MEASUREMENT, Term, full_factorial
from hdrm._labels.matching import match_rows
from hdrm._readers.cells import by_cell, by_row_order
from hdrm._readers.columns import precision
from hdrm._readers.containers import as_column, as_frame, has_row_labels
from hdrm._readers.diagnosis import (
    NESTED,
    MisfitError,
    rare_levels,
    restarting_ids,
    telling_columns,
)
from hdrm._readers.formula import Formula, parse_formula
from hdrm._readers.long_covariates import LongCovariates
from hdrm._readers.ratings import alphabetical_scale, scale_of, scoring_note
from hdrm._readers.roles import nest, split_roles
from hdrm._readers.spelling import refuse_unquoted, with_names_filled_in
from hdrm._readers.subjects import Subjects
from hdrm._readers.suspicions import long_cautions
from hdrm._readers.table import Table, infinite_values
from hdrm._readers.variables import Scope, Variable, column


def _select(data: pd.DataFrame, subset: Any) -> pd.DataFrame:
    if subset is None:
        return data
    labelled, subset = has_row_labels(subset), as_column(subset)
    if np.ndim(subset) != 1:
        raise HDRMError(
            "subset must be a boolean mask, such as data['sex'] == 'W', or a list of index labels."
        )
    chosen = pd.Series(subset)
    if pd.api.types.infer_dtype(chosen, skipna=True) != "boolean":
        absent = chosen[~chosen.isin(data.index)]
        if len(absent):
            raise HDRMError(f"subset names rows that the index lacks: {listing(absent)}.")
        return data[data.index.isin(chosen)]
    if labelled:
        rows = match_rows(chosen.index, data.index, "subset")
        if rows is None:
            raise HDRMError("The index of subset does not match the data's. Pass a plain array.")
        chosen = chosen.iloc[rows]
    if len(chosen) != len(data):
        raise HDRMError(f"subset has {len(chosen):,} entries for {count(len(data), 'row')}.")
    return data[chosen.astype("boolean").to_numpy(dtype=bool, na_value=False)]


def _variables(formula: Formula, within: Any) -> tuple[list[Variable], list[str] | None]:
    """All factors, with those that only `within` names at the end, and the within names."""
    variables = list(formula.factors)
    names: list[str] | None = None
    if within is not None:
        names = []
        several = isinstance(within, Iterable) and not isinstance(within, str)
        for label in within if several else [within]:
            wrapped = isinstance(label, str) and label.startswith(("C(", "Q("))
            variable = Variable.parse(label) if wrapped else Variable.of_column(label)
            names.append(variable.name)
            if all(variable.name != known.name for known in variables):
                variables.append(variable)
            variables = [v.merged(variable) if v.name == variable.name else v for v in variables]
    for role, variable in (("response", formula.response), ("subject", formula.subject)):
        if any(variable.name == factor.name for factor in variables):
            raise HDRMError(f"{variable.name!r} is the {role}, so it cannot also be a factor.")
    return variables, names


def _terms(formula: Formula, added: list[str]) -> list[Term]:
    crossed = [left + right for right in full_factorial(added) for left in [(), *formula.terms]]
    return sorted([*formula.terms, *crossed], key=len)


def _nesting(formula: Formula, added: list[str]) -> dict[Term, Term]:
    extras = [(), *full_factorial(added)]
    return {term + extra: outer for term, outer in formula.nesting.items() for extra in extras}


def _crossed_though_added(terms: tuple[Term, ...], between: list[Coded]) -> list[str]:
    """A warning if the formula adds between factors, as that of a mixed model does."""
    sizes = {coded.factor.name: len(coded.factor) for coded in between if len(coded.factor) > 1}
    crossed = {name for term in terms if len(set(term) & set(sizes)) > 1 for name in term}
    added = [name for name in sizes if name not in crossed]
    if len(sizes) < 2 or not added:
        return []
    # The factor of interest is the one in an interaction, or else the last.
    in_interactions = {name for term in terms if len(term) > 1 for name in term}
    others = [name for name in added if name not in in_interactions]
    others = others if 0 < len(others) < len(sizes) else added[: len(sizes) - 1]
    return [
        f"The formula adds {listing(added)}, but between factors are always crossed: this makes "
        f"{math.prod(sizes.values()):,} groups, which count equally however small. To adjust for "
        f"a factor instead, move it from the formula to covariates={others!r}. To cross them, "
        "write * for +."
    ]


def _refuse_bad_values(values: Floats, subject: Coded, index: pd.Index, response: str) -> None:
    if subject.codes.min() < 0:
        orphans = np.flatnonzero((subject.codes < 0) & ~np.isnan(values))
        if len(orphans):
            raise HDRMError(
                f"{subject.factor.name!r} is empty in {count(len(orphans), 'row')} with a value "
                f"(index {listing(index[orphans])}). Fill in the subject, or remove those rows."
            )
    if (infinite := np.isinf(values)).any():
        raise infinite_values(response, subject.factor.levels[np.unique(subject.codes[infinite])])


def _place(
    values: Floats, subject: Coded, within: list[Coded], aggregate_func: Any, missing: str
) -> tuple[Floats, Mask, list[Factor], list[str]]:
    """Arrange the rows by their within cell. A NaN row and an absent one count alike."""
    cautions = []
    usable = ~np.isnan(values)
    unplaced = np.zeros(len(subject.factor), bool)
    for coded in within:
        if coded.codes.min() < 0:
            unplaced[subject.codes[usable & (coded.codes < 0)]] = True
            usable &= coded.codes >= 0
    if not usable.all():
        if not usable.any():
            raise HDRMError("No row has both a value and a label for every within factor.")
        values, subject = values[usable], Coded(subject.factor, subject.codes[usable])
        before, within = within, [coded.take(usable) for coded in within]
        for old, new in zip(before, within, strict=True):
            lost = old.factor.levels[~old.factor.levels.isin(new.factor.levels)]
            if len(lost):
                message = f"No subject has a value at {old.factor.name!r} {listing(lost)}"
                if missing == "raise":
                    raise HDRMError(f"{message}. Remove those rows, or pass missing='drop'.")
                cautions.append(f"{message}; the analysis uses the other levels.")
    grid, complete = by_cell(values, subject, within, aggregate_func, missing == "keep")
    if missing != "keep":
        grid[unplaced[complete]] = np.nan
    elif unplaced.any():
        cautions.append(
            f"Left out rows of {listing(subject.factor.levels[unplaced])} that have a value but no "
            "label for a within factor."
        )
    return grid, complete, [coded.factor for coded in within], cautions


def _other_columns(frame: pd.DataFrame, used: list[Any]) -> pd.DataFrame:
    """The columns and the named index levels that the formula does not read."""
    levels = [i for i, name in enumerate(frame.index.names) if name not in (None, *used)]
    others = frame.loc[:, ~frame.columns.isin(used)]
    return others.reset_index(levels, allow_duplicates=True) if levels else others


def _explained(
    error: MisfitError,
    causes: list[str],
    telling: list[tuple[str, bool]],
    subject: str,
    may_nest: bool,
) -> HDRMError:
    """The error with its likeliest causes first, and without advice that would merge subjects."""
    parts = [str(error), *causes]
    if telling:
        parts.append(restarting_ids(telling[0][0], subject))
    if not (telling and telling[0][1]):
        parts += [error.remedy, NESTED * (may_nest and not causes)]
    return HDRMError(" ".join(filter(None, parts)))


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
    covariates: Any = None,
) -> Table:
    everything = as_frame(data)
    if isinstance(text, str):
        text = with_names_filled_in(text, env)
        refuse_unquoted(text, everything)
    formula = parse_formula(text)
    variables, within_names = _variables(formula, within)
    frame = _select(everything, subset)
    scope = Scope(frame, everything.index, env)
    values, subject = formula.response.numbers(scope), formula.subject.labels(scope)
    factors = [variable.labels(scope) for variable in variables]
    if np.isnan(values).all():
        after = "" if subset is None else " after subset"
        raise HDRMError(f"The data has no values of {formula.response.name!r}{after}.")
    _refuse_bad_values(values, subject, frame.index, formula.response.name)
    lookalikes = [note for coded in (subject, *factors) for note in lookalike_labels(coded.factor)]
    responses = [column(frame, name) for name in formula.response.columns(frame)]

    rows = subject.codes >= 0
    if not rows.all():
        frame, values, subject = frame[rows], values[rows], subject.take(rows)
        factors = [coded.take(rows) for coded in factors]
    if nested:
        within_names = within_names or []
        subject = nest(subject, [c for c in factors if c.factor.name not in within_names])
    added = [variable.name for variable in variables[len(formula.factors) :]]

    def others() -> pd.DataFrame:
        read = (formula.response, formula.subject, *variables)
        return _other_columns(
            frame, [name for variable in read for name in variable.columns(frame)]
        )

    inside: list[Coded] | None = None
    try:
        between, inside = split_roles(factors, subject, within_names)
        if inside:
            grid, complete, axes, cautions = _place(
                values, subject, inside, aggregate_func, missing
            )
        elif aggregate_func is not None:
            raise HDRMError("aggregate_func needs a within factor to define cells. Pass within=.")
        else:
            grid, cautions = by_row_order(values, subject, others()), []
            complete = np.ones(len(grid), bool)
            name = MEASUREMENT if all(v.name != MEASUREMENT for v in variables) else "row"
            axes, added = [Factor(name, pd.RangeIndex(1, grid.shape[1] + 1))], [name]
    except MisfitError as error:
        telling = telling_columns(others(), subject, factors) if inside != [] else []
        causes = lookalikes or rare_levels(subject, inside or [])
        raise _explained(
            error, causes, telling, subject.factor.name, not nested and bool(factors)
        ) from None
    if aggregate_func is not None:
        places = [
            name for name, is_place in telling_columns(others(), subject, factors) if is_place
        ]
        cautions += [
            f"aggregate_func may have merged subjects. {restarting_ids(name, subject.factor.name)}"
            for name in places[:1]
        ]
    if within_names is None and len(inside) > 1 and not between:
        cautions.append(
            f"All factors ({listing([axis.name for axis in axes])}) vary within subjects, so they "
            f"were read as within factors of one group. Confirm this with within=. {NESTED}"
        )
    additive = _crossed_though_added(formula.terms, between)
    cautions += additive + long_cautions(subject.factor, axes)
    if covariates is None:
        subjects = Subjects.of(subject.factor.levels, between, None)
    else:
        sources = LongCovariates(covariates, scope, rows, subject)
        columns = sources.frame([variable.name for variable in (formula.subject, *variables)])
        subjects = Subjects.of(subject.factor.levels, between, columns, sources.terms)
        cautions += sources.cautions
    notes = []
    for response in responses:
        if (scale := scale_of(response.dtype)) is not None:
            cautions += alphabetical_scale(response.name, scale)
            notes.append(scoring_note(response.name, scale))
    return Table(
        values=grid,
        subjects=subjects.take(complete),
        within=axes,
        response=formula.response.name,
        terms=_terms(formula, added),
        nesting=_nesting(formula, added),
        incomplete=subject.factor.levels[~complete].tolist(),
        has_partial=not complete.all() and not complete[subject.codes[~np.isnan(values)]].all(),
        cautions=lookalikes + cautions,
        notes=notes,
        causes=[]
        if complete.all() and missing != "keep"
        else lookalikes or rare_levels(subject, inside),
        empty_cell_causes=additive,
        eps=precision(own.dtype for own in responses),
        by_position=not inside,
        private=True,
        blank_rows_are_padding=False,
    )
