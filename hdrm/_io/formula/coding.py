"""The design matrix that statsmodels would build for the factors and the covariates."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from hdrm._io.formula.expressions import is_call_of
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, Term
from hdrm._io.labels.matching import level_position
from hdrm._io.predictors import Predictors
from hdrm._utils.diagnostics import warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Ints


class _Operand(patsy.EvalFactor):
    """Code whose columns are named after something else."""

    def __init__(self, code: str, label: str) -> None:
        super().__init__(code)
        self._label = label

    def name(self) -> str:
        return self._label


def _written_terms(written: tuple[str, ...]) -> Iterator[dict[str, str]]:
    """Each term that the user wrote, as a dict from its operands' names to their code."""
    for text in written:
        for term in patsy.ModelDesc.from_formula(text).rhs_termlist:
            yield {Variable.parse(operand.code).name: operand.code for operand in term.factors}


def _stated_coding(code: str) -> ast.expr | None:
    """The second argument of ``C(...)``, unless that is a treatment coding."""
    call = ast.parse(code, mode="eval").body
    if not is_call_of(call, "C"):
        return None
    codings = call.args[1:2] + [each.value for each in call.keywords if each.arg == "contrast"]
    return codings[0] if codings and "Treatment" not in ast.unparse(codings[0]) else None


def _reference(factor: Factor) -> int | None:
    if factor.reference is None:
        return None
    position = level_position(factor, factor.reference)
    if position is None:
        raise HDRMError(
            f"The reference level {quote(factor.reference)} is not among those of "
            f"{factor.name!r}: {listing(factor.levels, 10)}."
        )
    if factor.reference_warning:
        warn(factor.reference_warning)
    return position


def _categorical(factor: Factor, codes: Ints, code: str | None) -> tuple[Any, str]:
    """A between factor as patsy's ``C(...)``, and its label. `code` is as the user wrote it."""
    levels = factor.levels.tolist()
    order = np.arange(len(levels))
    if factor.is_plain_text:
        # patsy sorts "t10" before "t2".
        order = np.array(sorted(order, key=levels.__getitem__))
    places = np.argsort(order)
    categories = pd.Index([levels[i] for i in order], dtype=object, tupleize_cols=False)
    values = pd.Categorical.from_codes(places[codes], categories)

    if code is not None and (coding := _stated_coding(code)) is not None:
        # A coding from the caller's namespace was not kept. It changes no test, and the plain
        # label below says which one took its place.
        with suppress(NameError):
            env = patsy.EvalEnvironment([vars(patsy.builtins), {"np": np, "patsy": patsy}])
            return patsy.builtins.C(values, env.eval(ast.unparse(coding))), code
        code = None
    reference = _reference(factor)
    # A whole number would be taken for a level before it is taken for a position.
    treatment = patsy.Treatment(None if reference is None else levels[reference])
    return patsy.builtins.C(values, treatment), code or factor.name


def _crossed(names: list[str]) -> list[Term]:
    """The terms of ``a * b * c`` in patsy's order."""
    terms: list[Term] = [()]
    for name in names:
        terms += [(*term, name) for term in terms]
    return terms[1:]


def _as_written(terms: list[Term], written: list[dict[str, str]], factors: set[str]) -> list[Term]:
    """The terms and their operands in the order of the user's formulas. Any others follow.

    In ``g + g:age``, patsy gives each level of g a slope, so that `age` needs no term of its own.
    """
    known = {name for term in terms for name in term}
    # Without their within factors, several written terms are the same.
    ordered: dict[frozenset[str], Term] = {}
    for term in [*written, *terms]:
        names = tuple(name for name in term if name in known)
        ordered.setdefault(frozenset(names), names)
    in_model = set(map(frozenset, terms))
    stated = in_model & {frozenset(known.intersection(term)) for term in written}

    def is_implied(names: frozenset[str]) -> bool:
        is_part = any(names < other and other - names <= factors for other in stated)
        return is_part and names not in stated

    return [term for names, term in ordered.items() if names in in_model and not is_implied(names)]


def design_matrix(
    layout: Layout, groups: Ints, predictors: Predictors | None, written: tuple[str, ...]
) -> tuple[Floats, list[str]]:
    """patsy's matrix, (curves, coefficients), and the names of its columns.

    The curves are in group order, and `groups` has each one's group.
    """
    written_terms = list(_written_terms(written))
    spellings: dict[str, str] = {}
    for name, code in (item for term in written_terms for item in term.items()):
        # Of `g` and `C(g, Treatment("b"))`, the longer one says how it is coded.
        spellings[name] = max(spellings.get(name, code), code, key=len)

    data: dict[Any, Any] = {} if predictors is None else dict(predictors.as_stored().items())
    operands = {}
    cells = np.unravel_index(groups, [len(factor) for factor in layout.between] or [1])
    for number, (factor, codes) in enumerate(zip(layout.between, cells, strict=False)):
        placeholder = f"_factor{number}"
        data[placeholder], label = _categorical(factor, codes, spellings.get(factor.name))
        operands[factor.name] = _Operand(placeholder, label)
    terms = _crossed(list(operands))
    if predictors is not None:
        for covariate, term in zip(layout.covariates, predictors.terms, strict=True):
            names = []
            for code in term:
                variable = Variable.parse(code)
                name = predictors.placeholders.get(code, variable.name)
                # A column from a list or a frame was never written, and so needs no Q(...).
                label = spellings.get(name, code if variable.is_wrapped else name)
                operands[name] = _Operand(code, label)
                names.append(name)
            terms += [(*factors, *names) for factors in ((), *covariate.interactions)]
    if not terms:
        return np.ones((len(groups), 1)), ["Intercept"]

    in_order = _as_written(terms, written_terms, {factor.name for factor in layout.between})
    # Without an intercept, a factor gets a coefficient for each level, which is the same model.
    is_left_out = written and {} not in _written_terms(written[:1])
    if not (is_left_out and layout.between):
        in_order.insert(0, ())
    description = patsy.ModelDesc([], [patsy.Term(map(operands.get, term)) for term in in_order])
    env = patsy.EvalEnvironment([{}]) if predictors is None else predictors.environment()
    with np.errstate(all="ignore"):
        matrix = patsy.dmatrix(description, data, env, patsy.NAAction(NA_types=[]))
    return np.asarray(matrix), matrix.design_info.column_names
