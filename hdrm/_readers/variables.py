"""Evaluate one operand of a formula on a frame.

patsy supplies the caller's namespace. Its `C` and `Q` collide with columns of those names, so
both are handled here.
"""

from __future__ import annotations

import ast
import difflib
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Floats
from hdrm._readers.columns import to_numbers

QUOTING = 'Write a column name with spaces or symbols as Q("column name").'
_HELPERS = {"np": np, **{n: getattr(patsy.builtins, n) for n in ("I", "center", "standardize")}}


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


@dataclass(frozen=True)
class Variable:
    """One operand of a formula: a column, or an expression over columns."""

    name: str
    code: str
    levels_code: str | None = None

    @classmethod
    def parse(cls, code: str) -> Variable:
        try:
            node = ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            raise HDRMError(f"Cannot read {code.strip()!r} in the formula. {QUOTING}") from None
        levels = None
        if isinstance(node, ast.Call) and _is_call(node, "C"):
            # A coding such as Sum or Treatment changes no hypothesis; an order of levels does.
            given = [k.value for k in node.keywords if k.arg == "levels"] + node.args[2:3]
            levels = ast.unparse(given[0]) if given else None
            node = node.args[0]
        name = column_name(node)
        return cls(ast.unparse(node) if name is None else str(name), ast.unparse(node), levels)

    @classmethod
    def of_column(cls, name: Any) -> Variable:
        return cls(str(name), f"Q({name!r})")

    def columns(self, data: pd.DataFrame) -> list[Any]:
        """The labels of the columns this variable reads."""
        binder = _BindColumns(data)
        binder.visit(ast.parse(self.code, mode="eval"))
        return [_find(data, name) for name in binder.bound.values()]

    def _run(self, code: str, env: Any, namespace: dict[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return env.with_outer_namespace(_HELPERS).eval(code, inner_namespace=namespace)
        except Exception as error:
            raise HDRMError(f"Cannot evaluate {self.name!r} in the formula: {error}") from error

    def _evaluate(self, data: pd.DataFrame, env: Any, numeric: bool) -> tuple[pd.Series, Any]:
        """The variable's values, and the rows in which one of its columns is missing."""
        tree = ast.parse(self.code, mode="eval")
        if (name := column_name(tree.body)) is not None:
            return column(data, name), None
        binder = _BindColumns(data)
        code = ast.unparse(binder.visit(tree))
        namespace, missing, failure = {}, np.zeros(len(data), bool), None
        for placeholder, name in binder.bound.items():
            values = column(data, name).reset_index(drop=True)
            if numeric:
                try:
                    values = pd.Series(to_numbers(name, values), dtype=np.float64)
                except HDRMError as error:
                    # Text is fine in a comparison; blame it only if the expression fails.
                    failure = error
            namespace[placeholder] = values
            missing |= values.isna().to_numpy()
        try:
            result = self._run(code, env, namespace)
        except HDRMError as error:
            raise (failure or error) from None
        if np.shape(result) != (len(data),):
            raise HDRMError(f"{self.name!r} in the formula must give one value per row.")
        result = pd.Series(result).reset_index(drop=True)
        if failure is not None and result.dtype.kind not in "fiub":
            raise failure
        return result, missing

    def labels(self, data: pd.DataFrame, env: Any) -> pd.Series:
        values, missing = self._evaluate(data, env, numeric=False)
        if missing is not None and missing.any():
            # `age > 60` is False for a missing age, which would file the subject as young.
            values = values.mask(missing)
        if self.levels_code is None:
            return values
        levels = list(dict.fromkeys(self._run(self.levels_code, env, {})))
        unknown = values[values.notna() & ~values.isin(levels)].unique()
        if len(unknown):
            raise HDRMError(f"levels= of {self.name!r} lacks {listing(unknown)}. Add them.")
        return pd.Series(pd.Categorical(values.astype(object), categories=levels))

    def numbers(self, data: pd.DataFrame, env: Any) -> Floats:
        values, missing = self._evaluate(data, env, numeric=True)
        numbers = to_numbers(self.name, values)
        if missing is None:
            return numbers
        undefined = np.flatnonzero(np.isnan(numbers) & ~missing)
        if len(undefined):
            raise HDRMError(
                f"The response {self.name!r} is undefined (NaN) in rows "
                f"{listing(data.index[undefined])}, where the data is not missing. "
                "Choose a transformation that suits all values."
            )
        return np.where(missing, np.nan, numbers) if values.dtype.kind == "b" else numbers
