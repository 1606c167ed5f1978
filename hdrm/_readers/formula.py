"""Parse ``response ~ factors | subject``. patsy expands the terms, but has no bar."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy
from patsy.parse_formula import parse_formula as parse_tree

from hdrm._ground.errors import HDRMError
from hdrm._labels.layout import Term
from hdrm._readers.spelling import hint_for_r_users
from hdrm._readers.variables import QUOTING, Variable, column_name

_SHAPE = "Write it as 'value ~ group * time | subject', or 'value ~ 1 | subject' for one group."
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[][(){}|~]""")


@dataclass(frozen=True)
class Formula:
    response: Variable
    factors: tuple[Variable, ...]
    terms: tuple[Term, ...]
    subject: Variable
    nesting: dict[Term, Term]


def _split(formula: str) -> tuple[str, str, str]:
    depth, marks = 0, []
    for token in _TOKENS.finditer(formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth == 0 and token[0] in "~|":
            marks.append(token)
    if [mark[0] for mark in marks] == ["~", "|"]:
        tilde, bar = (mark.start() for mark in marks)
        pieces = formula[:tilde], formula[tilde + 1 : bar], formula[bar + 1 :]
        if all(piece.strip() for piece in pieces):
            return pieces
    raise HDRMError(
        f"The formula {formula!r} needs a response, one '~', the factors, one '|' and the "
        f"subject column. {_SHAPE}"
    )


def _without_nesting(node: Any) -> Any:
    node.type = "+" if node.type == "/" else node.type
    for argument in node.args:
        _without_nesting(argument)
    return node


def parse_terms(text: str, nest: bool = True) -> list[list[Variable]]:
    """Expand ``+``, ``*`` and ``:`` into terms, without the intercept.

    Without `nest`, ``/`` is read as ``+``.
    """
    try:
        tree = parse_tree(text)
        terms = patsy.ModelDesc.from_formula(tree if nest else _without_nesting(tree)).rhs_termlist
    except Exception as error:
        reason = getattr(error, "message", error)
        raise HDRMError(
            f"Cannot read {text.strip()!r}: {reason}.{hint_for_r_users(text)} {QUOTING}"
        ) from None
    return [[Variable.parse(f.code) for f in term.factors] for term in terms if term.factors]


def _single(text: str, role: str) -> Variable:
    variable = Variable.parse(text)
    node = ast.parse(variable.code, mode="eval").body
    if role == "subject" and column_name(node) is None:
        raise HDRMError(
            f"After '|' comes one subject column; got {text.strip()!r}. If ids restart in each "
            f"group, pass nested=True.{hint_for_r_users(text)} {QUOTING}"
        )
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        raise HDRMError(
            f"The response {text.strip()!r} could mean several responses or their sum. Write a "
            "sum as I(a + b); melt several responses into one column with a within factor."
        )
    return variable


def parse_formula(formula: Any) -> Formula:
    if not isinstance(formula, str):
        raise HDRMError(f"formula must be a string; got {type(formula).__name__}. {_SHAPE}")
    return _parse_text(formula)


@lru_cache(maxsize=128)
def _parse_text(formula: str) -> Formula:
    left, middle, right = _split(formula)
    response, subject = _single(left, "response"), _single(right, "subject")
    factors: dict[str, Variable] = {}
    terms: dict[frozenset[str], None] = {}
    for term in parse_terms(middle):
        for variable in term:
            if "|" in variable.name and variable.code == variable.name:
                raise HDRMError(f"The bar in {variable.name!r} is misplaced. {_SHAPE}")
            factors[variable.name] = factors.get(variable.name, variable).merged(variable)
        terms[frozenset(variable.name for variable in term)] = None
    ordered = [tuple(name for name in factors if name in term) for term in terms]
    nesting = {}
    if "/" in middle:
        crossed = {frozenset(v.name for v in term) for term in parse_terms(middle, nest=False)}
        for names in ordered:
            # A factor is an outer one where the term without it is not in the formula.
            outer = tuple(name for name in names if frozenset(names) - {name} not in terms)
            if frozenset(names) not in crossed and 0 < len(outer) < len(names):
                nesting[names] = outer
    return Formula(response, tuple(factors.values()), tuple(ordered), subject, nesting)
