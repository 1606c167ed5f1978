"""Read a long table, one row per measurement, through a formula."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats, Mask
from hdrm._labels.factors import Coded, Factor, factorize, lookalike_labels
from hdrm._labels.layout import MEASUREMENT, Term, full_factorial
from hdrm._labels.matching import align_mask
from hdrm._readers.cells import by_cell, by_row_order
from hdrm._readers.columns import as_frame, from_polars
from hdrm._readers.formula import Formula, parse_formula
from hdrm._readers.roles import NESTED, nest, split_roles
from hdrm._readers.table import Table, infinite_values
from hdrm._readers.variables import Variable


def _select(data: pd.DataFrame, subset: Any) -> pd.DataFrame:
    if subset is None:
        return data
    subset = from_polars(subset)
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
    if isinstance(subset, pd.Series):
        chosen = align_mask(subset, data.index)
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
    for role, variable in (("response", formula.response), ("subject", formula.subject)):
        if any(variable.name == factor.name for factor in variables):
            raise HDRMError(f"{variable.name!r} is the {role}, so it cannot also be a factor.")
    return variables, names


def _terms(formula: Formula, added: list[str]) -> list[Term]:
    crossed = [left + right for right in full_factorial(added) for left in [(), *formula.terms]]
    return sorted([*formula.terms, *crossed], key=len)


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
    grid, complete = by_cell(values, subject, within, aggregate_func)
    grid[unplaced[complete]] = np.nan
    return grid, complete, [coded.factor for coded in within], cautions


def _other_columns(frame: pd.DataFrame, used: list[Any]) -> pd.DataFrame:
    """The columns and the named index levels that the formula does not read."""
    levels = [i for i, name in enumerate(frame.index.names) if name not in (None, *used)]
    others = frame.loc[:, ~frame.columns.isin(used)]
    return others.reset_index(levels, allow_duplicates=True) if levels else others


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
) -> Table:
    formula = parse_formula(text)
    variables, within_names = _variables(formula, within)
    frame = _select(as_frame(data), subset)
    values = formula.response.numbers(frame, env)
    subject = factorize(formula.subject.name, formula.subject.labels(frame, env))
    factors = [factorize(variable.name, variable.labels(frame, env)) for variable in variables]
    if np.isnan(values).all():
        after = "" if subset is None else " after subset"
        raise HDRMError(f"The data has no values of {formula.response.name!r}{after}.")
    _refuse_bad_values(values, subject, frame.index, formula.response.name)
    cautions = [note for coded in (subject, *factors) for note in lookalike_labels(coded.factor)]

    if subject.codes.min() < 0:
        rows = subject.codes >= 0
        frame, values, subject = frame[rows], values[rows], subject.take(rows)
        factors = [coded.take(rows) for coded in factors]
    if nested:
        within_names = within_names or []
        subject = nest(subject, [c for c in factors if c.factor.name not in within_names])
    between, inside = split_roles(factors, subject, within_names)
    added = [variable.name for variable in variables[len(formula.factors) :]]

    if inside:
        grid, complete, axes, notes = _place(values, subject, inside, aggregate_func, missing)
        cautions += notes
    else:
        if aggregate_func is not None:
            raise HDRMError("aggregate_func needs a within factor to define cells. Pass within=.")
        used = [
            c for v in (formula.response, formula.subject, *variables) for c in v.columns(frame)
        ]
        grid = by_row_order(values, subject, _other_columns(frame, used))
        complete = np.ones(len(grid), bool)
        name = MEASUREMENT if all(v.name != MEASUREMENT for v in variables) else "row"
        axes, added = [Factor(name, pd.RangeIndex(1, grid.shape[1] + 1))], [name]
    if within_names is None and len(inside) > 1 and not between:
        cautions.append(
            f"All factors ({listing([axis.name for axis in axes])}) vary within subjects, so they "
            f"were read as within factors of one group. Confirm this with within=. {NESTED}"
        )
    return Table(
        values=grid,
        subjects=subject.factor.levels[complete],
        between=[Coded(coded.factor, coded.codes[complete]) for coded in between],
        within=axes,
        response=formula.response.name,
        terms=_terms(formula, added),
        incomplete=subject.factor.levels[~complete].tolist(),
        cautions=cautions,
        by_position=not inside,
        private=True,
        blank_rows_are_padding=False,
    )
