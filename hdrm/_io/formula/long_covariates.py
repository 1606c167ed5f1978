"""Take the covariates of a formula out of a long table, one value per subject."""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_column, has_row_labels
from hdrm._io.covariate_types import Use
from hdrm._io.covariates import Terms
from hdrm._io.formula.diagnosis import SeveralCurvesError
from hdrm._io.formula.expressions import column_name
from hdrm._io.formula.parser import as_formula, parse_terms
from hdrm._io.formula.scope import Scope, column
from hdrm._io.formula.spelling import resolve_names
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.factors import Coded, is_blank
from hdrm._io.labels.matching import is_default, match
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Mask

# Methods whose argument is a table to look values up in.
_LOOK_UPS = ("map", "replace", "isin")
_OF_LABELS = (*_LOOK_UPS, "str", "cat", "astype")


def covariate_terms(given: Any, scope: Scope, n_subjects: int) -> list[list[Variable]]:
    """The terms of ``covariates=``: the right side of a formula, or a list of columns or terms."""
    if given is None:
        return []
    if isinstance(given, (list, tuple)) and given and all(isinstance(item, str) for item in given):
        given = " + ".join(f"Q({item!r})" if item in scope.data.columns else item for item in given)
    if not isinstance(given, str) or "~" in given:
        got = repr(given) if isinstance(given, str) else type(given).__name__
        raise HDRMError(
            "With a long table, covariates is the right side of a formula over its columns, such "
            f"as 'baseline + C(site)'; got {got}."
        )
    terms = parse_terms(resolve_names(given, scope.data, scope.env), n_subjects)
    if not terms:
        raise HDRMError(f"covariates={given!r} names no covariate.")
    return terms


def _mentions(variable: Variable) -> Iterator[tuple[Any, ast.AST]]:
    """Each name in an operand, with the node that it is a part of."""
    for parent in ast.walk(variable.tree):
        for node in ast.iter_child_nodes(parent):
            if (name := column_name(node)) is not None:
                yield name, parent


def _is_look_up(parent: ast.AST) -> bool:
    if isinstance(parent, ast.Call):
        return isinstance(parent.func, ast.Attribute) and parent.func.attr in _LOOK_UPS
    return isinstance(parent, (ast.Attribute, ast.Subscript))


def _use(parent: ast.AST, is_wrapped: bool) -> Use:
    """What the node around a name does with it. `is_wrapped` says that C(...) is around all."""
    if isinstance(parent, ast.Expression):
        return Use.AS_LABELS if is_wrapped else Use.AS_STORED
    if isinstance(parent, ast.Attribute):
        return Use.AS_LABELS if parent.attr in _OF_LABELS else Use.AS_NUMBERS
    if isinstance(parent, ast.Compare):
        operands = [parent.left, *parent.comparators]
        constants = [node.value for node in operands if isinstance(node, ast.Constant)]
        if not constants:
            return Use.AS_STORED
        return Use.AS_LABELS if isinstance(constants[0], str) else Use.AS_NUMBERS
    return Use.AS_LABELS if _is_look_up(parent) else Use.AS_NUMBERS


def _uses(variables: list[Variable]) -> dict[Any, Use]:
    """How the formula uses each name. Names with conflicting uses are left out."""
    seen = defaultdict(set)
    for variable in variables:
        for name, parent in _mentions(variable):
            seen[name].add(_use(parent, variable.is_wrapped))
    stated = {name: uses - {Use.AS_STORED} for name, uses in seen.items()}
    return {name: uses.pop() for name, uses in stated.items() if len(uses) == 1}


class LongCovariates:
    """The columns that a formula of covariates reads. `subject` codes the `used` rows."""

    def __init__(
        self, terms: list[list[Variable]], scope: Scope, used: Mask, subject: Coded
    ) -> None:
        self._scope, self._used, self._subject = scope, used, subject
        self._variables = list(dict.fromkeys(variable for term in terms for variable in term))
        self.terms = Terms(as_formula(terms), scope.env, _uses(self._variables))
        self.diagnostics: list[Diagnostic] = []

    def frame(self) -> pd.DataFrame:
        """A row per subject."""
        by_row: dict[Any, pd.Series] = {}
        by_subject: dict[Any, pd.Series] = {}
        for variable in self._variables:
            rows, subjects = self._sources(variable)
            by_row |= rows
            by_subject |= subjects
        for name, values in by_row.items():
            by_subject[name] = self._one_per_subject(name, values[self._used])
        return pd.DataFrame(by_subject)

    def _sources(self, variable: Variable) -> tuple[dict[Any, pd.Series], dict[Any, pd.Series]]:
        """The vectors that one operand reads: those by row, and those by subject."""
        scope = self._scope
        by_row = {label: column(scope.data, label) for label in variable.column_labels(scope)}
        by_subject = {}
        for name, parent in _mentions(variable):
            vector: Any = None if name in by_row else scope.callers_object(name)
            if isinstance(vector, pd.DataFrame):
                raise HDRMError(
                    f"The covariate {variable.name!r} reads another table. Make it a column of the "
                    "data."
                )
            if np.ndim(vector) != 1:
                continue
            if scope.has_entry_per_row(vector):
                by_row[name] = scope.by_row(name, vector)
            elif not _is_look_up(parent):
                values = self._paired(name, vector)
                if values is not None:
                    by_subject[name] = values.reset_index(drop=True)
        if not by_row and not by_subject:
            name = variable.bare_name
            # This raises, with the columns that might be meant.
            column(scope.data, variable.name if name is None else name)
        return by_row, by_subject

    def _paired(self, name: str, vector: Any) -> pd.Series | None:
        """One of the caller's vectors in the subjects' order, if it has a value for each."""
        ids = self._subject.factor.levels
        values = pd.Series(as_column(vector))
        if has_row_labels(vector) and not is_default(values.index):
            matched = match(values.index, ids)
            if matched.is_complete or len(values) == len(ids):
                return values.iloc[matched.require_all(repr(name))]
        if len(values) != len(ids):
            return None
        advice = "Make it a column of the data, or a Series with the subjects' ids as its index."
        if (np.diff(pd.unique(self._subject.codes)) < 0).any():
            raise HDRMError(
                f"{name!r} has a value per subject but no ids, and the table does not list the "
                f"subjects in sorted order, so it is unclear which belong together. {advice}"
            )
        message = (
            f"{name!r} has a value per subject but no ids, so it was paired with them in the order "
            f"{listing(ids, 3)}. {advice}"
        )
        self.diagnostics.append(data_warning("matched_by_position", message))
        return values

    def _one_per_subject(self, name: Any, values: pd.Series) -> pd.Series:
        """Each subject's value. It is enough if one of the subject's rows has it."""
        subject = self._subject
        codes, distinct = pd.factorize(values)
        # The last entry is that of the code -1, a missing value.
        is_known = np.array([not is_blank(value) for value in distinct] + [False])
        rows = np.flatnonzero(is_known[codes] & (subject.codes >= 0))
        owners = subject.codes[rows]
        # Each subject gets one of its rows, and varies if any other row disagrees with that.
        chosen = np.full(len(subject.factor), -1)
        chosen[owners] = rows
        varying = np.unique(owners[codes[rows] != codes[chosen[owners]]])
        if len(varying):
            first = pd.unique(values.iloc[rows[owners == varying[0]]])
            raise SeveralCurvesError(
                f"The covariate {name!r} varies within {count(len(varying), 'subject')} "
                f"({listing(subject.factor.levels[varying])}), the first having "
                f"{listing(first, 3)}, but must be constant along a curve. If those are errors, "
                "correct them. One value per subject in its place would not adjust for it, and can "
                "feign an effect."
            )
        return values.reset_index(drop=True).reindex(chosen).reset_index(drop=True)
