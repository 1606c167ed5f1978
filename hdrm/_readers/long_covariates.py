"""Take the covariates of a formula out of a long table, one value per subject."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Mask
from hdrm._labels.factors import Coded
from hdrm._readers.covariates import Covariates
from hdrm._readers.formula import parse_terms
from hdrm._readers.spelling import refuse_unquoted, with_names_filled_in
from hdrm._readers.variables import Scope, Variable, column, column_name


def _formula(given: Any, scope: Scope) -> str:
    if isinstance(given, (list, tuple)) and given and all(isinstance(item, str) for item in given):
        given = " + ".join(f"Q({item!r})" if item in scope.data.columns else item for item in given)
    if not isinstance(given, str) or "~" in given:
        raise HDRMError(
            "With a long table, covariates is the right side of a formula over its columns, such "
            "as 'baseline + C(site)'; got "
            f"{type(given).__name__ if not isinstance(given, str) else repr(given)}."
        )
    text = with_names_filled_in(given, scope.env)
    refuse_unquoted(text, scope.data)
    return text


def _sources(variable: Variable, scope: Scope) -> dict[Any, pd.Series]:
    """The columns that a variable reads, and those of the caller's that have a value per row."""
    tree = ast.parse(variable.code, mode="eval")
    found = {
        name: column(scope.data, name) for name in variable.columns(scope.data) if name is not None
    }
    for name in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - set(found):
        own: Any = scope.callers(name)
        if np.ndim(own) == 1 and len(own) in (len(scope.data), len(scope.index)):
            found[name] = scope.by_row(name, own)
        elif isinstance(own, pd.DataFrame):
            raise HDRMError(
                f"The covariate {variable.name!r} reads another table. Make it a column of the "
                "data."
            )
    if not found:
        name = column_name(tree.body)
        column(scope.data, variable.name if name is None else name)
    return found


def _by_subject(name: Any, values: pd.Series, subject: Coded) -> pd.Series:
    """A value need stand on one of the subject's rows only."""
    codes, _ = pd.factorize(values)
    rows = np.flatnonzero((codes >= 0) & (subject.codes >= 0))
    chosen = np.full(len(subject.factor), -1)
    chosen[subject.codes[rows]] = rows
    varying = np.unique(subject.codes[rows][codes[rows] != codes[chosen[subject.codes[rows]]]])
    if len(varying):
        raise HDRMError(
            f"The covariate {name!r} varies within {count(len(varying), 'subject')} "
            f"({listing(subject.factor.levels[varying])}), but must be constant within each. Use "
            "its first value or its mean, as in "
            f"data.groupby({subject.factor.name!r})[{name!r}].transform('mean')."
        )
    return values.reset_index(drop=True).reindex(chosen).reset_index(drop=True)


def long_covariates(
    given: Any, scope: Scope, used: Mask, subject: Coded, factors: list[str]
) -> Covariates | None:
    """`subject` codes the `used` rows of the table."""
    if given is None:
        return None
    text = _formula(given, scope)
    sources: dict[Any, pd.Series] = {}
    for variable in (variable for term in parse_terms(text) for variable in term):
        sources |= _sources(variable, scope)
    if shared := [name for name in sources if name in factors]:
        raise HDRMError(
            f"{listing(shared)} is in the formula, so it cannot also be in the covariates: their "
            "slopes are common to all groups, and differ by measurement in any case."
        )
    frame = pd.DataFrame(
        {name: _by_subject(name, own[used], subject) for name, own in sources.items()}
    )
    return Covariates.of(frame, text, scope.env)
