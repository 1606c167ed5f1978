"""Run the Python code of a formula on the columns of a frame.

patsy supplies the caller's namespace. Its `C` and `Q` collide with columns of those names, so
hdrm reads both itself.
"""

from __future__ import annotations

import ast
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import patsy.builtins

from hdrm._io.formula.scope import Scope, column, column_label
from hdrm._io.limits import spline_columns

_HELPERS = {
    "np": np,
    **{name: getattr(patsy.builtins, name) for name in ("I", "center", "standardize", "scale")},
}


def is_call_of(node: ast.AST, function: str) -> TypeGuard[ast.Call]:
    """Whether the node is ``function(argument, ...)``."""
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and node.func.id == function
        and len(node.args) >= 1
    )


def column_name(node: ast.AST) -> Any:
    """The name in ``age`` or in ``Q("age")``; None for any other node."""
    if isinstance(node, ast.Name):
        return node.id
    if is_call_of(node, "Q") and isinstance(node.args[0], ast.Constant):
        return node.args[0].value
    return None


class _ColumnBinder(ast.NodeTransformer):
    """Swaps each column in a tree for a placeholder. `names` maps those to the column names."""

    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data
        self.names: dict[str, Any] = {}

    def visit(self, node: ast.AST) -> Any:
        name = column_name(node)
        is_call = isinstance(node, ast.Call)
        # Q(...) always means a column. A plain name that the data lacks is the caller's.
        if name is not None and (is_call or column_label(self._data, name) is not None):
            placeholder = f"_column{len(self.names)}"
            self.names[placeholder] = name
            return ast.Name(placeholder, ast.Load())
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            # Hide the function's name during the visit, in case a column has the same name.
            function = node.func
            node.func = ast.Constant(None)
            self.generic_visit(node)
            node.func = function
            return node
        return self.generic_visit(node)


class Expression:
    """Some `code`, with a placeholder for each mention of a column.

    `column_names` maps the placeholders to the names as they were written.
    """

    def __init__(self, code: str, scope: Scope) -> None:
        binder = _ColumnBinder(scope.data)
        self._tree = binder.visit(ast.parse(code, mode="eval"))
        self._scope = scope
        self.code = code
        self.column_names = binder.names

    def columns(self) -> dict[str, pd.Series]:
        """The column of each placeholder, under the table's index."""
        data = self._scope.data
        return {
            placeholder: column(data, name).set_axis(data.index)
            for placeholder, name in self.column_names.items()
        }

    def callers_objects(self) -> dict[str, Any]:
        """The variables of the caller's namespace that the code uses, by name."""
        scope = self._scope
        names = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}
        return {name: scope.callers_object(name) for name in names if name in scope.env.namespace}

    def evaluate(self, namespace: dict[str, Any]) -> Any:
        """The value, given the columns and the caller's objects. The code may raise anything."""
        env = self._scope.env.with_outer_namespace(_HELPERS)
        evaluate = partial(env.eval, inner_namespace=namespace)
        with np.errstate(all="ignore"):
            n_columns = spline_columns(self._tree, evaluate)
            if n_columns > max(len(self._scope.data), 1):
                raise ValueError(f"its spline has {n_columns:,} columns, more than there are rows")
            return evaluate(ast.unparse(self._tree))
