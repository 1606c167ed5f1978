"""Evaluate one operand of a formula on a frame.

patsy supplies the caller's namespace. Its `C` and `Q` collide with columns of those names, so
both are handled here.
"""

from __future__ import annotations

import ast
import difflib
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Floats, Mask
from hdrm._labels.factors import Coded, factorize
from hdrm._labels.matching import is_default, level_position, match, match_rows
from hdrm._readers.columns import to_numbers
from hdrm._readers.containers import as_column, has_row_labels, is_data_array, to_pandas
from hdrm._readers.spelling import hint_for_r_users

QUOTING = 'Write a column name with spaces or symbols as Q("column name").'
_HELPERS = {
    "np": np,
    **{n: getattr(patsy.builtins, n) for n in ("I", "center", "standardize", "scale")},
}


def _is_call(node: ast.AST, function: str) -> bool:
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and node.func.id == function
        and len(node.args) >= 1
    )


def column_name(node: ast.AST) -> Any:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and _is_call(node, "Q"):
        return node.args[0].value if isinstance(node.args[0], ast.Constant) else None
    return None


def _find(data: pd.DataFrame, name: Any) -> Any:
    """The column label that `name` stands for. Python normalizes identifiers (µ becomes μ)."""
    if name in data.columns or name in data.index.names:
        return name
    for label in data.columns:
        if unicodedata.normalize("NFKC", str(label)) == name:
            return label
    return None


def column(data: pd.DataFrame, name: Any) -> pd.Series:
    label = _find(data, name)
    if label is None:
        labels = [str(label) for label in data.columns]
        folded = {label.strip().casefold(): label for label in labels}
        close = difflib.get_close_matches(str(name).casefold(), folded, 1)
        hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
        if len(labels) <= 2 and any(str(name) in re.split(r"[;\t,|]", text) for text in labels):
            hint = " The file seems to have been read with the wrong separator (sep=)."
        raise HDRMError(f"The data has no column {name!r}, only {listing(labels, 10)}.{hint}")
    if label not in data.columns:
        return pd.Series(data.index.get_level_values(label))
    found = data[label]
    if isinstance(found, pd.DataFrame):
        raise HDRMError(f"The data has {found.shape[1]} columns named {name!r}. Rename them.")
    return found


class _BindColumns(ast.NodeTransformer):
    """Swap each column in an expression for a placeholder; called names stay functions."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self.bound: dict[str, Any] = {}

    def visit(self, node: ast.AST) -> Any:
        name = column_name(node)
        if name is not None and (isinstance(node, ast.Call) or _find(self.data, name) is not None):
            placeholder = f"_column{len(self.bound)}"
            self.bound[placeholder] = name
            return ast.Name(placeholder, ast.Load())
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function, node.func = node.func, ast.Constant(None)
            self.generic_visit(node)
            node.func = function
            return node
        return self.generic_visit(node)


def _reference_code(call: ast.Call) -> str | None:
    for coding in [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "contrast")]:
        if isinstance(coding, ast.Call) and ast.unparse(coding.func).endswith("Treatment"):
            given = [*coding.args, *(keyword.value for keyword in coding.keywords)]
            return ast.unparse(given[0]) if given else None
    return None


@dataclass(frozen=True, eq=False)
class Scope:
    """What a formula's names can mean: the rows in use, out of `index`, and the caller's names."""

    data: pd.DataFrame
    index: pd.Index
    env: Any

    def callers(self, name: str) -> Any:
        """One of the caller's objects; if it has the table's rows, then in the table's order."""
        found = self.env.namespace.get(name)
        rows = to_pandas(found) if is_data_array(found) and found.ndim == 1 else found
        if not isinstance(rows, (pd.Series, pd.DataFrame)) or len(rows) != len(self.index):
            return found
        matched = match(rows.index, self.index)
        if matched.is_complete:
            return rows.iloc[matched.positions]
        # Numbered rows under other labels are no look-up table, and go by position.
        return rows.set_axis(self.index) if is_default(rows.index) else found

    def by_row(self, name: str, result: Any) -> pd.Series:
        """The value of an expression, with one entry for each row in use."""
        values = as_column(result)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        if isinstance(values, pd.Series) and has_row_labels(result):
            rows = match_rows(values.index, self.data.index, name)
            values = values if rows is None else values.iloc[rows]
        if np.shape(values) != (len(self.data),):
            raise HDRMError(f"{name!r} in the formula must give one value per row.")
        return pd.Series(values).reset_index(drop=True)


@dataclass(frozen=True)
class Variable:
    """One operand of a formula: a column, or an expression over columns.

    `code` is without any ``C(...)`` around it, and `is_wrapped` says that there was one.
    """

    name: str
    code: str
    levels_code: str | None = None
    reference_code: str | None = None
    is_wrapped: bool = False

    @classmethod
    def parse(cls, code: str) -> Variable:
        try:
            node = ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            raise HDRMError(
                f"Cannot read {code.strip()!r} in the formula.{hint_for_r_users(code)} {QUOTING}"
            ) from None
        levels = reference = None
        is_wrapped = _is_call(node, "C")
        if isinstance(node, ast.Call) and is_wrapped:
            # A coding changes no hypothesis, but an order of levels and a reference level do.
            reference = _reference_code(node)
            given = [k.value for k in node.keywords if k.arg == "levels"] + node.args[2:3]
            levels = ast.unparse(given[0]) if given else None
            node = node.args[0]
        name = column_name(node)
        code = ast.unparse(node)
        return cls(code if name is None else str(name), code, levels, reference, is_wrapped)

    @classmethod
    def of_column(cls, name: Any) -> Variable:
        return cls(str(name), f"Q({name!r})")

    def columns(self, data: pd.DataFrame) -> list[Any]:
        """The labels of the columns this variable reads."""
        binder = _BindColumns(data)
        binder.visit(ast.parse(self.code, mode="eval"))
        return [_find(data, name) for name in binder.bound.values()]

    def merged(self, other: Variable) -> Variable:
        """The same variable, with what a second mention of it says about its levels."""
        levels, reference = (
            other.levels_code or self.levels_code,
            other.reference_code or self.reference_code,
        )
        return replace(self, levels_code=levels, reference_code=reference)

    def _run(self, code: str, scope: Scope, numeric: bool) -> tuple[Any, Mask, HDRMError | None]:
        """An expression's value, the rows where a column it reads is missing, and any bad text."""
        data, binder = scope.data, _BindColumns(scope.data)
        tree = binder.visit(ast.parse(code, mode="eval"))
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        namespace = {name: scope.callers(name) for name in names if name in scope.env.namespace}
        missing, failure = np.zeros(len(data), bool), None
        for placeholder, name in binder.bound.items():
            values = column(data, name).set_axis(data.index)
            if numeric:
                try:
                    values = pd.Series(to_numbers(name, values), data.index, np.float64)
                except HDRMError as error:
                    # Text is fine in a comparison; blame it only if the expression fails.
                    failure = error
            namespace[placeholder] = values
            missing |= values.isna().to_numpy()
        try:
            with np.errstate(all="ignore"):
                env = scope.env.with_outer_namespace(_HELPERS)
                return env.eval(ast.unparse(tree), inner_namespace=namespace), missing, failure
        except Exception as error:
            problem = (
                f"Cannot evaluate {self.name!r} in the formula: {error}.{hint_for_r_users(code)}"
            )
            raise failure or HDRMError(problem) from error

    def _evaluate(self, scope: Scope, numeric: bool) -> tuple[pd.Series, Any]:
        """The variable's values, and the rows in which one of its columns is missing."""
        if (name := column_name(ast.parse(self.code, mode="eval").body)) is not None:
            own: Any = (
                None
                if _find(scope.data, name) is not None or name != self.code
                else scope.callers(name)
            )
            if np.ndim(own) == 1 and len(own) in (len(scope.data), len(scope.index)):
                return scope.by_row(name, own), None
            return column(scope.data, name), None
        found, missing, failure = self._run(self.code, scope, numeric)
        result = scope.by_row(self.name, found)
        if failure is not None and result.dtype.kind not in "fiub":
            raise failure
        return result, missing

    def _option(self, code: str, scope: Scope) -> Any:
        if code.isidentifier() and code in scope.env.namespace:
            return scope.env.namespace[code]
        return self._run(code, scope, numeric=False)[0]

    def labels(self, scope: Scope) -> Coded:
        values, missing = self._evaluate(scope, numeric=False)
        if missing is not None and missing.any():
            # `age > 60` is False for a missing age, which would file the subject as young.
            values = values.mask(missing)
        if self.levels_code is not None:
            levels = [
                level
                for level in dict.fromkeys(self._option(self.levels_code, scope))
                if level is not pd.NA and level == level
            ]
            unknown = values[values.notna() & ~values.isin(levels)].unique()
            if len(unknown):
                raise HDRMError(f"levels= of {self.name!r} lacks {listing(unknown)}. Add them.")
            values = pd.Series(pd.Categorical(values.astype(object), levels, ordered=True))
        coded = factorize(self.name, values)
        if self.reference_code is None:
            return coded
        level, factor = self._option(self.reference_code, scope), coded.factor
        # As in patsy, a whole number that is no level counts the levels.
        if (
            isinstance(level, int)
            and level_position(factor, level) is None
            and -len(factor) <= level < len(factor)
        ):
            level = factor.levels[level]
        return Coded(replace(factor, reference=level), coded.codes)

    def numbers(self, scope: Scope) -> Floats:
        values, missing = self._evaluate(scope, numeric=True)
        numbers = to_numbers(self.name, values)
        if missing is None:
            return numbers
        undefined = np.flatnonzero(np.isnan(numbers) & ~missing)
        if len(undefined):
            raise HDRMError(
                f"The response {self.name!r} is undefined (NaN) in rows "
                f"{listing(scope.data.index[undefined])}, where the data is not missing. "
                "Choose a transformation that suits all values."
            )
        return np.where(missing, np.nan, numbers) if values.dtype.kind == "b" else numbers
