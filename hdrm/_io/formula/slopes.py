"""Split terms into the covariates that have slopes, and the factors that those depend on."""

from __future__ import annotations

from dataclasses import dataclass

import patsy

from hdrm._io.formula.diagnosis import SeveralCurvesError
from hdrm._io.formula.parser import Formula
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.layout import Term
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError


def term_name(term: list[Variable]) -> str:
    return ":".join(variable.name for variable in term)


@dataclass(frozen=True, eq=False)
class Slopes:
    """The covariates' terms, without any factor. `interactions` is as in `Subjects`."""

    terms: list[list[Variable]]
    interactions: dict[str, list[Term]]

    @classmethod
    def of(cls, terms: list[list[Variable]], between: list[str], factors: list[str]) -> Slopes:
        """Of the `factors`, only those `between` subjects count: slopes differ along the others."""
        distinct: dict[frozenset[tuple[str, bool]], list[Variable]] = {}
        interactions: dict[str, list[Term]] = {}
        # patsy takes age and Q("age") for two variables.
        spellings: dict[tuple[str, bool], Variable] = {}
        for term in terms:
            own = {(v.name, v.is_wrapped): v for v in term if v.name not in factors}
            if not own:
                continue
            spelled = [spellings.setdefault(key, variable) for key, variable in own.items()]
            name = term_name(distinct.setdefault(frozenset(own), spelled))
            names = {variable.name for variable in term}
            if by := tuple(factor for factor in between if factor in names):
                interactions.setdefault(name, []).append(by)
        return cls(list(distinct.values()), interactions)


def refuse_idle_factors(
    covariates: list[list[Variable]], between: list[str], factors: list[str]
) -> None:
    """A factor may stand among the covariates only to state an interaction with one."""
    terms = [[variable.name for variable in term] for term in covariates]
    interacting = {name for term in terms if not set(term) <= set(factors) for name in term}
    for name in (name for term in terms for name in term if name not in interacting):
        if name in between:
            raise HDRMError(
                f"{name!r} is a factor of the design, so it cannot also be in the covariates, "
                "except in a product with one. To adjust for it without crossing it with the "
                "groups, keep it in covariates= alone. For a slope it must be plain numbers."
            )
        raise SeveralCurvesError(
            f"{name!r} is a within factor, so it cannot also be in the covariates: every slope "
            "differs by measurement in any case."
        )


def require_intercept(formula: Formula, predictors: list[str]) -> None:
    """Refuse ``0 + age``. In ``0 + group + age`` the levels take the intercept's place."""
    if not predictors or any(set(term).isdisjoint(predictors) for term in formula.terms):
        return
    if patsy.INTERCEPT not in patsy.ModelDesc.from_formula(formula.right_side).rhs_termlist:
        raise HDRMError(
            "hdrm always fits a mean at each measurement, so a slope cannot be forced through "
            "zero. Leave '0 +' or '- 1' out of the formula."
        )


def check_nested_slopes(formula: Formula, predictors: list[str]) -> list[Diagnostic]:
    """Warn that ``group/age`` tests what ``group * age`` does, unlike ``group/time``."""
    for term, outer in formula.nesting.items():
        if set(term).isdisjoint(predictors):
            continue
        inner = ":".join(name for name in term if name not in outer)
        message = (
            f"With a continuous variable, / is read as *: {':'.join(term)!r} tests an interaction, "
            f"not {inner!r} within each {':'.join(outer)!r}."
        )
        if set(outer).isdisjoint(predictors):
            message += f" For that, use test({inner!r}, by={list(outer)!r}) or simple_effects."
        return [data_warning("nested_slopes", f"{message} Write * to confirm the model.")]
    return []
