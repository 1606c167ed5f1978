"""Parse ``response ~ terms | subject`` or ``| outer/inner``. patsy expands the terms alone."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import Any

import pandas as pd
import patsy
from patsy.parse_formula import parse_formula as parse_tree

from hdrm._io.formula.spelling import STRING_LITERAL, hint_for_r_users, resolve_names
from hdrm._io.formula.variables import QUOTING, Variable
from hdrm._io.labels.layout import Term, full_factorial
from hdrm._io.limits import most_terms, require_few_terms
from hdrm._utils.errors import HDRMError

_SHAPE = "Write it as 'value ~ group * time | subject', or 'value ~ 1 | subject' for one group."
# A string is one token, so that the brackets and bars inside it do not count.
_TOKENS = re.compile(STRING_LITERAL + r"|[][(){}|~]")
_LONGEST_SUM = 50


class ShapeError(HDRMError):
    """The bar is absent or misplaced, or what follows it is not ``outer/inner``."""


@dataclass(frozen=True)
class Formula:
    """The parts of a formula.

    Attributes
    ----------
    operands
        The factors and the continuous predictors. Only the data tells them apart.
    units
        What follows the bar: the subject, or the cluster and then what numbers its curves.
    nesting
        Maps each term nested with ``/`` to the factors that it is tested within.
    right_side
        The text between the tilde and the bar.
    """

    response: Variable
    operands: tuple[Variable, ...]
    terms: tuple[Term, ...]
    units: tuple[Variable, ...]
    nesting: dict[Term, Term]
    right_side: str

    @property
    def is_clustered(self) -> bool:
        return len(self.units) > 1

    def without(self, names: Collection[str]) -> Formula:
        """With these operands taken out of every term."""
        terms = (tuple(name for name in term if name not in names) for term in self.terms)
        return replace(
            self,
            operands=tuple(operand for operand in self.operands if operand.name not in names),
            terms=tuple(dict.fromkeys(filter(None, terms))),
            nesting={
                term: outer for term, outer in self.nesting.items() if set(term).isdisjoint(names)
            },
        )

    def terms_crossed_with(self, added: list[str]) -> list[Term]:
        """The terms once further factors are crossed with all of them, the shortest first."""
        crossed = [term + extra for extra in full_factorial(added) for term in [(), *self.terms]]
        return sorted([*self.terms, *crossed], key=len)

    def nesting_crossed_with(self, added: list[str]) -> dict[Term, Term]:
        extras = [(), *full_factorial(added)]
        return {term + extra: outer for term, outer in self.nesting.items() for extra in extras}


def split_formula(formula: str) -> tuple[str, str, str]:
    """The text of the response, of the factors and of the subject."""
    depth = 0
    separators = []
    for token in _TOKENS.finditer(formula):
        if token[0] in "([{":
            depth += 1
        elif token[0] in ")]}":
            depth -= 1
        elif depth == 0 and token[0] in "~|":
            separators.append(token)
    if [separator[0] for separator in separators] == ["~", "|"]:
        tilde, bar = (separator.start() for separator in separators)
        pieces = formula[:tilde], formula[tilde + 1 : bar], formula[bar + 1 :]
        if all(piece.strip() for piece in pieces):
            return pieces
    raise ShapeError(
        f"The formula {formula!r} needs a response, one '~', the factors, one '|' and the "
        f"subject column. {_SHAPE}"
    )


def _expanded(tree: Any) -> list[list[str]]:
    """The code of the operands of each term in patsy's tree, without the intercept."""
    terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
    return [[operand.code for operand in term.factors] for term in terms if term.factors]


def parse_terms(text: str, n_values: int = 0) -> list[list[Variable]]:
    """Expand ``+``, ``*``, ``/`` and ``:`` into terms, without the intercept.

    A very large number of terms is refused if it exceeds `n_values`, the size of the data.
    """
    try:
        tree = parse_tree(text)
        require_few_terms(most_terms(tree), n_values, "The formula")
        terms = _expanded(tree)
    except HDRMError:
        raise
    except Exception as error:
        raise _unreadable(text, error) from None
    variables = {code: Variable.parse(code) for code in dict.fromkeys(chain(*terms))}
    return [[variables[code] for code in term] for term in terms]


def _sum_of(terms: list[str]) -> str:
    """patsy recurses once for each +, so a long sum needs brackets."""
    if len(terms) <= _LONGEST_SUM:
        return " + ".join(terms)
    half = len(terms) // 2
    return f"({_sum_of(terms[:half])}) + ({_sum_of(terms[half:])})"


def as_formula(terms: list[list[Variable]]) -> str:
    """The reverse of `parse_terms`."""
    return _sum_of([":".join(variable.written for variable in term) for term in terms])


def _unreadable(text: str, error: Exception) -> HDRMError:
    reason = getattr(error, "message", error)
    return HDRMError(f"Cannot read {text.strip()!r}: {reason}.{hint_for_r_users(text)} {QUOTING}")


def _slashes_as_plus(node: Any) -> Any:
    """Change patsy's tree in place, and return it."""
    if node.type == "/":
        node.type = "+"
    for argument in node.args:
        _slashes_as_plus(argument)
    return node


def _nesting(text: str, terms: list[Term]) -> dict[Term, Term]:
    """For each of the `terms` that only a ``/`` in `text` brings in, its outer factors."""
    if "/" not in text:
        return {}
    try:
        without_slashes = _expanded(_slashes_as_plus(parse_tree(text)))
    except Exception as error:
        raise _unreadable(text, error) from None
    crossed = {frozenset(Variable.parse(code).name for code in term) for term in without_slashes}
    in_formula = {frozenset(term) for term in terms}
    nesting = {}
    for term in terms:
        # A factor is an outer one where the term without it is not in the formula.
        outer = tuple(name for name in term if frozenset(term) - {name} not in in_formula)
        if frozenset(term) not in crossed and 0 < len(outer) < len(term):
            nesting[term] = outer
    return nesting


def _parse_factors(text: str, n_rows: int) -> tuple[list[Variable], list[Term]]:
    """The distinct factors and terms. Each term names its factors in the order of the former."""
    factors: dict[str, Variable] = {}
    name_sets = []
    for term in parse_terms(text, n_rows):
        for variable in term:
            if "|" in variable.name and variable.code == variable.name:
                raise ShapeError(f"The bar in {variable.name!r} is misplaced. {_SHAPE}")
            factors[variable.name] = factors.get(variable.name, variable).merged(variable)
        name_sets.append({variable.name for variable in term})
    terms = [tuple(name for name in factors if name in names) for names in name_sets]
    # To patsy, `time` and `C(time)` are two terms.
    return list(factors.values()), list(dict.fromkeys(terms))


def _parse_units(text: str) -> tuple[Variable, ...]:
    """The columns in ``subject`` or ``outer/inner``."""
    # Python cannot parse a:b, which is to get the same error as a + b.
    units = [Variable.parse(re.sub(rf"({STRING_LITERAL})|:", lambda m: m[1] or "+", text))]
    while isinstance(node := units[0].tree.body, ast.BinOp) and isinstance(node.op, ast.Div):
        units[:1] = [Variable.parse(ast.unparse(side)) for side in (node.left, node.right)]
    if any(unit.bare_name is None for unit in units):
        raise ShapeError(
            f"After '|' comes one subject column, or outer/inner for several curves of each outer "
            f"unit; got {text.strip()!r}. If ids restart in each group, pass nested=True. "
            "With outer/inner, make the outer labels unique instead."
            f"{hint_for_r_users(text)} {QUOTING}"
        )
    if len({unit.name for unit in units}) < len(units):
        raise HDRMError(
            f"{text.strip()!r} names a column twice. Write outer/inner, as in id/visit."
        )
    return tuple(units)


@lru_cache(maxsize=128)
def _parse_text(formula: str, n_rows: int) -> Formula:
    response_text, factors_text, subject_text = split_formula(formula)
    response = Variable.parse(response_text)
    node = response.tree.body
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        raise HDRMError(
            f"The response {response_text.strip()!r} could mean several responses or their sum. "
            "Write a sum as I(a + b); melt several responses into one column with a within factor."
        )
    units = _parse_units(subject_text)
    factors, terms = _parse_factors(factors_text, n_rows)
    nesting = _nesting(factors_text, terms)
    return Formula(response, tuple(factors), tuple(terms), units, nesting, factors_text)


def parse_formula(formula: Any, data: pd.DataFrame, env: Any) -> Formula:
    """The formula for a table, whose number of rows limits the number of its terms."""
    if not isinstance(formula, str):
        raise HDRMError(f"formula must be a string; got {type(formula).__name__}. {_SHAPE}")
    return _parse_text(resolve_names(formula, data, env), len(data))
