"""Refuse a model that is far too large for its data, before any of it is built."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count

# This many terms, those of twelve crossed factors, are quick to list whatever the data's size.
_ALWAYS_LISTED = 2**12
_DOTTED_NAME = re.compile(r"[\w.]+")


def require_few_terms(n_terms: int, n_values: int, what: str) -> None:
    """Raise if the terms outnumber the values. `what` names the source of the terms."""
    if n_terms > max(n_values, _ALWAYS_LISTED):
        raise HDRMError(
            f"{what} gives up to {n_terms:,} main effects and interactions, more than the data "
            "can estimate. Cross fewer variables. To adjust for many, add them with + in "
            "covariates=."
        )


def _operands(node: Any) -> set[str]:
    if node.type == "PYTHON_EXPR":
        return {node.token.extra}
    return set().union(*map(_operands, node.args))


def most_terms(node: Any) -> int:
    """An upper bound on the terms that patsy would make of a node of its parse tree."""
    counts = [most_terms(argument) for argument in node.args]
    if not counts:
        return int(node.type == "PYTHON_EXPR")
    if node.type == ":":
        n_terms = math.prod(counts)
    elif node.type == "*":
        n_terms = math.prod(counts) + sum(counts)
    elif node.type == "**" and node.args[1].token.extra.isdecimal():
        highest = min(int(node.args[1].token.extra), counts[0])
        n_terms = sum(math.comb(counts[0], order) for order in range(1, highest + 1))
    else:
        return sum(counts)
    # Operands may recur, but each set of them is one term.
    return min(n_terms, (1 << len(_operands(node))) - 1)


def require_few_slopes(n_slopes: int, n_subjects: int, what: str = "the covariates") -> None:
    """`n_slopes` is a lower bound. The exact number is checked once the columns exist."""
    if n_slopes >= n_subjects:
        raise HDRMError(
            f"{count(n_subjects, 'subject')} are too few for {what}, with at least "
            f"{count(n_slopes, 'slope')}. Use fewer covariates, interactions, levels or degrees "
            "of freedom."
        )


def spline_columns(node: ast.AST, evaluate: Callable[[str], Any]) -> int:
    """A lower bound on the columns of the widest of patsy's splines in some code; 1 without any.

    It goes by the arguments, since a basis of very many columns takes minutes to compute.
    """
    import patsy

    inner = [spline_columns(child, evaluate) for child in ast.iter_child_nodes(node)]
    # Looking up a method, unlike a name such as bs or patsy.bs, would run the code before it.
    if not isinstance(node, ast.Call) or not _DOTTED_NAME.fullmatch(ast.unparse(node.func)):
        return max(inner, default=1)
    try:
        function = evaluate(ast.unparse(node.func))
        if function is patsy.te:
            return math.prod(inner)
        if not any(function is spline for spline in (patsy.bs, patsy.cr, patsy.cc)):
            return max(inner)
        given = dict(zip(("df", "knots", "degree"), node.args[1:], strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        values = {name: evaluate(ast.unparse(argument)) for name, argument in given.items()}
        n_knots = np.size(values.get("knots", ()))
        return max(int(values.get("df") or values.get("degree") or 1), n_knots)
    except Exception:
        # The whole code fails likewise when it is evaluated, with a message that names the cause.
        return max(inner)
