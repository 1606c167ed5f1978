"""One operand of a formula, read as labels or as numbers."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.columns import to_numbers
from hdrm._io.formula.expressions import Expression, column_name, is_call_of
from hdrm._io.formula.scope import Scope, SeveralColumnsError, column, column_label
from hdrm._io.formula.spelling import as_code, hint_for_r_users
from hdrm._io.labels.factors import Coded, Factor, factorize, holds_numbers
from hdrm._io.labels.matching import level_position
from hdrm._utils.arrays import require_memory
from hdrm._utils.diagnostics import data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Mask

QUOTING = 'Write a column name with spaces or symbols as Q("column name").'
# The memory of a Python object with its entries in a dict and in a list.
_FLOATS_PER_LEVEL = 16
_SPLINES = ("bs", "cr", "cc", "te")


def _keyword(call: ast.Call, name: str) -> list[ast.expr]:
    return [keyword.value for keyword in call.keywords if keyword.arg == name]


def _reference_code(call: ast.Call) -> str | None:
    """The code for the reference level in ``C(data, Treatment(reference))``."""
    for coding in call.args[1:2] + _keyword(call, "contrast"):
        if isinstance(coding, ast.Call) and ast.unparse(coding.func).endswith("Treatment"):
            given = [*coding.args, *(keyword.value for keyword in coding.keywords)]
            return ast.unparse(given[0]) if given else None
    return None


def _levels_in_patsy(factor: Factor, values: pd.Series) -> list[Any]:
    """patsy keeps unused categories, and sorts "t10" before "t2"."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.categories)
    levels = list(factor.levels)
    return sorted(levels) if all(isinstance(level, str) for level in levels) else levels


def _with_reference(factor: Factor, given: Any, values: pd.Series) -> Factor:
    """The factor with the level that ``Treatment(given)`` names. `values` is its column.

    As in patsy, a whole number that is no level counts the levels. But here 1 is the level "1",
    and the count follows `Factor.levels`, so it warns if patsy would pick another level.
    """
    if not isinstance(given, int):
        return replace(factor, reference=given)
    position = level_position(factor, given)
    if position is None and not -len(factor) <= given < len(factor):
        return replace(factor, reference=given)
    ours = factor.levels[given if position is None else position]
    levels = _levels_in_patsy(factor, values)
    warning = None
    if given not in levels and -len(levels) <= given < len(levels) and levels[given] != ours:
        warning = data_warning(
            "ambiguous_level",
            f"Treatment({given}) was read as the level {quote(ours)} of {factor.name!r}, but "
            f"patsy and statsmodels would take {quote(levels[given])}, by its position. Name the "
            f"level itself, as in Treatment({quote(ours)}).",
        )
    return replace(factor, reference=ours, reference_warning=warning)


def _incomplete_rows(columns: dict[str, pd.Series], n_rows: int) -> Mask:
    """The rows in which any of the columns is missing."""
    is_missing = np.zeros(n_rows, bool)
    for values in columns.values():
        is_missing |= values.isna().to_numpy()
    return is_missing


@dataclass(frozen=True)
class Variable:
    """One operand of a formula: a column, or an expression over columns.

    `code` is without any ``C(...)`` around it, and `is_wrapped` says that there was one.
    `levels_code` and `reference_code` are what it said about the order and the reference level.
    `written` is the whole operand.
    """

    name: str
    code: str
    levels_code: str | None = None
    reference_code: str | None = None
    is_wrapped: bool = False
    written: str = field(default="", compare=False)

    @classmethod
    def parse(cls, written: str) -> Variable:
        try:
            node = ast.parse(written.strip(), mode="eval").body
        except SyntaxError:
            hint = hint_for_r_users(written)
            raise HDRMError(
                f"Cannot read {written.strip()!r} in the formula.{hint} {QUOTING}"
            ) from None
        if not is_call_of(node, "C"):
            return cls._of_node(node)
        # In C(data, contrast, levels), a coding changes no hypothesis, but an order of levels and a
        # reference level do.
        levels = _keyword(node, "levels") + node.args[2:3]
        return replace(
            cls._of_node(node.args[0]),
            levels_code=ast.unparse(levels[0]) if levels else None,
            reference_code=_reference_code(node),
            is_wrapped=True,
            written=written.strip(),
        )

    @classmethod
    def _of_node(cls, node: ast.expr) -> Variable:
        code = ast.unparse(node)
        name = column_name(node)
        return cls(code if name is None else str(name), code, written=code)

    @classmethod
    def of_column(cls, name: Any) -> Variable:
        return cls(str(name), f"Q({name!r})", written=as_code(name))

    def wrapped(self) -> Variable:
        """The variable inside ``C(...)``."""
        return self if self.is_wrapped else Variable.parse(f"C({self.written})")

    @cached_property
    def tree(self) -> ast.Expression:
        """The parsed code. All calls with one formula share it, so it must not be changed."""
        return ast.parse(self.code, mode="eval")

    @property
    def bare_name(self) -> Any:
        """The name, if the code is just ``name`` or ``Q(name)``; None for an expression."""
        return column_name(self.tree.body)

    def merged(self, other: Variable) -> Variable:
        """The same variable, with what a second mention of it says about its levels."""
        return replace(
            self,
            levels_code=other.levels_code or self.levels_code,
            reference_code=other.reference_code or self.reference_code,
            is_wrapped=other.is_wrapped or self.is_wrapped,
            written=other.written if other.is_wrapped else self.written,
        )

    @property
    def is_spline(self) -> bool:
        calls = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return any(ast.unparse(function).removeprefix("patsy.") in _SPLINES for function in calls)

    def column_labels(self, scope: Scope) -> list[Any]:
        """The labels of the table's columns that this variable reads."""
        names = Expression(self.code, scope).column_names.values()
        labels = [column_label(scope.data, name) for name in names]
        return [label for label in labels if label is not None]

    def as_factor(self, scope: Scope) -> Coded:
        """The variable as a factor, with the level of each row in use."""
        return self._coded(self._labels(scope), scope)

    def as_operand(self, scope: Scope) -> tuple[Coded | None, bool]:
        """As `as_factor`, or None if it cannot be a factor; and whether it could be continuous."""
        if self.is_wrapped:
            return self.as_factor(scope), False
        if self.is_spline:
            return None, True
        try:
            values = self._labels(scope)
        except SeveralColumnsError:
            return None, True
        coded = self._coded(values, scope)
        if self.bare_name is None and not len(coded.factor) and values.dtype.kind == "f":
            # One missing value makes center(x) missing throughout, until its subject is dropped.
            return None, True
        is_declared = isinstance(values.dtype, pd.CategoricalDtype)
        return coded, not is_declared and holds_numbers(coded.factor)

    def _coded(self, values: pd.Series, scope: Scope) -> Coded:
        if self.levels_code is not None:
            values = self._with_stated_levels(values, self._option(self.levels_code, scope))
        coded = factorize(self.name, values)
        if self.reference_code is None:
            return coded
        given = self._option(self.reference_code, scope)
        return Coded(_with_reference(coded.factor, given, values), coded.codes)

    def as_response(self, scope: Scope) -> tuple[Floats, list[pd.Series]]:
        """A number per row, NaN if missing, and the table's columns that the numbers come from."""
        if self.bare_name is None:
            return self._computed_response(scope)
        vector = self._callers_vector(scope)
        if vector is not None:
            return to_numbers(self.name, vector), []
        stored = column(scope.data, self.bare_name)
        return to_numbers(self.name, stored), [stored]

    def _callers_vector(self, scope: Scope) -> pd.Series | None:
        """For a name that is no column, the caller's vector, if that has an entry per row."""
        is_quoted = self.bare_name != self.code
        if is_quoted or column_label(scope.data, self.code) is not None:
            return None
        vector = scope.callers_object(self.code)
        return scope.by_row(self.code, vector) if scope.has_entry_per_row(vector) else None

    def _evaluate(
        self,
        expression: Expression,
        columns: dict[str, pd.Series],
        likely_cause: HDRMError | None = None,
    ) -> Any:
        """The expression's value. If it fails, any `likely_cause` is raised in its place."""
        namespace = expression.callers_objects() | columns
        try:
            return expression.evaluate(namespace)
        except Exception as error:
            hint = hint_for_r_users(expression.code)
            problem = f"Cannot evaluate {self.name!r} in the formula: {error}.{hint}"
            raise likely_cause or HDRMError(problem) from error

    def _option(self, code: str, scope: Scope) -> Any:
        """The value of an argument of ``C(...)``, where the caller's names hide the columns."""
        if code.isidentifier() and code in scope.env.namespace:
            return scope.env.namespace[code]
        expression = Expression(code, scope)
        return self._evaluate(expression, expression.columns())

    def _labels(self, scope: Scope) -> pd.Series:
        """A label for each row in use."""
        if self.bare_name is not None:
            vector = self._callers_vector(scope)
            return column(scope.data, self.bare_name) if vector is None else vector
        expression = Expression(self.code, scope)
        columns = expression.columns()
        is_missing = _incomplete_rows(columns, len(scope.data))
        labels = scope.by_row(self.name, self._evaluate(expression, columns))
        # `age > 60` is False for a missing age, which would file the subject as young.
        return labels.mask(is_missing) if is_missing.any() else labels

    def _with_stated_levels(self, values: pd.Series, stated: Any) -> pd.Series:
        """The values as an ordered Categorical of the levels `stated`."""
        what = f"levels= of {self.name!r}"
        require_memory(_FLOATS_PER_LEVEL * length_hint(stated), what, "List only those that occur.")
        # Only NaN differs from itself.
        levels = [level for level in dict.fromkeys(stated) if level is not pd.NA and level == level]
        unknown = values[values.notna() & ~values.isin(levels)].unique()
        if len(unknown):
            raise HDRMError(f"{what} lacks {listing(unknown)}. Add them.")
        return pd.Series(pd.Categorical(values.astype(object), levels, ordered=True))

    def _computed_response(self, scope: Scope) -> tuple[Floats, list[pd.Series]]:
        """The response for an expression, which gets its columns as floats where they convert."""
        expression = Expression(self.code, scope)
        stored = expression.columns()
        columns = dict(stored)
        bad_text = None
        for placeholder, name in expression.column_names.items():
            try:
                numbers = to_numbers(name, stored[placeholder])
                columns[placeholder] = pd.Series(numbers, scope.data.index, np.float64)
            except HDRMError as error:
                # Text is fine in a comparison; blame it only if the expression gives no numbers.
                bad_text = error
        is_missing = _incomplete_rows(columns, len(scope.data))
        result = scope.by_row(self.name, self._evaluate(expression, columns, bad_text))
        if bad_text is not None and result.dtype.kind not in "fiub":
            raise bad_text

        values = to_numbers(self.name, result)
        undefined = np.flatnonzero(np.isnan(values) & ~is_missing)
        if len(undefined):
            raise HDRMError(
                f"The response {self.name!r} is undefined (NaN) in rows "
                f"{listing(scope.data.index[undefined])}, where the data is not missing. "
                "Choose a transformation that suits all values."
            )
        if result.dtype.kind == "b":
            # A comparison with a missing value is False, and not missing.
            values = np.where(is_missing, np.nan, values)
        return values, list(stored.values())
