"""Decide which numeric columns between subjects are continuous predictors, and which are factors.

Unless the user says otherwise, numbers are a factor wherever they can be one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hdrm._io.formula.diagnosis import cell_codes, names_place
from hdrm._io.formula.long_rows import Rows
from hdrm._io.formula.variables import Variable
from hdrm._io.labels.factors import Coded
from hdrm._io.labels.reading import as_number
from hdrm._io.subjects import looks_continuous
from hdrm._io.suspicions import names_ids
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import listing
from hdrm._utils.options import Mask

# Numbers with more distinct values than this are rarely meant as a factor.
MOST_LEVELS = 10


@dataclass(eq=False)
class Reading:
    """The names of the `continuous` operands. The `hints` are for the printed design."""

    continuous: set[str] = field(default_factory=set)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    empty_cell_causes: list[str] = field(default_factory=list)


def stated_types(rows: Rows, covariates: list[list[Variable]]) -> dict[str, bool]:
    """For each numeric operand that the covariates name too, whether that makes it continuous."""
    variables = [variable for term in covariates for variable in term]
    wrapped = {variable.name for variable in variables if variable.is_wrapped}
    named = {variable.name for variable in variables}
    for variable in variables:
        named |= set() if variable.is_wrapped else set(map(str, variable.column_labels(rows.scope)))
    return {name: name not in wrapped for name in rows.numeric & named}


def _has_empty_cells(factors: list[Coded], kept: Mask) -> bool:
    """Whether the subjects that are `kept` lack some combination of the levels."""
    kept = kept & np.logical_and.reduce([coded.codes >= 0 for coded in factors])
    n_cells = math.prod(len(coded.factor) for coded in factors)
    if n_cells > kept.sum():
        return True
    return len(np.unique(cell_codes(factors[0], factors[1:])[kept])) < n_cells


def _of_one_column(rows: Rows, between: list[Coded]) -> set[str]:
    """Operands that read the same column and cannot be crossed, as x and I(x ** 2) cannot."""
    if all(operand.bare_name is not None for operand in rows.operands):
        return set()
    columns = {operand.name: set(operand.column_labels(rows.scope)) for operand in rows.operands}
    coded_by_name = {coded.factor.name: coded for coded in between}
    no_factors = columns.keys() - {coded.factor.name for coded in rows.factors}
    everyone = np.ones(len(rows.subject.factor), bool)
    found = set()
    for name, coded in coded_by_name.items():
        related = [other for other in columns if columns[other] & columns[name]]
        factors = [coded_by_name[other] for other in related if other in coded_by_name]
        if no_factors & set(related) or (len(factors) > 1 and _has_empty_cells(factors, everyone)):
            found.add(coded.factor.name)
    return found


def _numbers_as_text(between: list[Coded], rows: Rows) -> list[str]:
    """Why groups may be empty: a decimal comma or one stray word has made a predictor text."""
    causes = []
    for coded in between:
        name, levels = coded.factor.name, coded.factor.levels
        if name in rows.numeric or len(levels) <= MOST_LEVELS or levels.inferred_type != "string":
            continue
        if sum(as_number(text.replace(",", ".")) is not None for text in levels) > len(levels) / 2:
            causes.append(
                f"{name!r} holds text ({listing(levels, 3)}), so it is a factor. For a slope, "
                'convert it with pandas.to_numeric, or read the file with decimal=",".'
            )
    return causes


def _warning(coded: Coded, reading: str, advice: str) -> Diagnostic:
    name, levels = coded.factor.name, coded.factor.levels
    return data_warning(
        "factor_or_continuous",
        f"{name!r} has {len(levels):,} numeric values ({listing(levels, 3)}), and was read as "
        f"{reading}. {advice}",
    )


def read_numbers(
    rows: Rows,
    between: list[Coded],
    included: Mask,
    stated: dict[str, bool],
    covariates: list[list[Variable]],
) -> Reading:
    """`between` has a code for each subject, of whom only those `included` have all values."""
    numeric = [coded for coded in between if coded.factor.name in rows.numeric]
    numeric = [coded for coded in numeric if stated.get(coded.factor.name, True)]
    reading = Reading(empty_cell_causes=_numbers_as_text(between, rows))
    if not numeric:
        return reading
    written = {operand.name: operand.written for operand in rows.operands}
    polynomial = _of_one_column(rows, between)
    in_products = {variable.name for term in covariates if len(term) > 1 for variable in term}
    for coded in numeric:
        name, has_many = coded.factor.name, len(coded.factor) > MOST_LEVELS
        is_spread = looks_continuous(Coded(coded.factor, coded.codes[included]))
        if name in polynomial or is_spread or (rows.is_clustered and has_many):
            reading.continuous.add(name)
        elif name in stated:
            reading.continuous.add(name)
            if name in in_products and not has_many:
                advice = (
                    f"That is because covariates= names it. If the numbers label groups, write "
                    f"C({written[name]}). If not, write its products in the formula."
                )
                reading.diagnostics.append(_warning(coded, "continuous", advice))

    for coded in sorted(numeric, key=lambda coded: -len(coded.factor)):
        name = coded.factor.name
        if name in reading.continuous or len(coded.factor) <= MOST_LEVELS:
            continue
        factors = [each for each in between if each.factor.name not in reading.continuous]
        # The slope along the numbers of sites would mean nothing, so their empty cells are refused.
        if _has_empty_cells(factors, included) and not (names_place(name) or names_ids(name)):
            reading.continuous.add(name)
        else:
            advice = (
                f"For a slope, pass covariates={written[name]!r} as well. To confirm the factor, "
                f"write C({written[name]})."
            )
            reading.diagnostics.append(_warning(coded, "a factor", advice))

    for coded in numeric:
        name, code = coded.factor.name, written[coded.factor.name]
        if name in polynomial:
            # As a factor, it would be collinear with the other functions of its column.
            reading.hints.append(f"{name} is continuous.")
        elif name in reading.continuous:
            reading.hints.append(f"{name} is continuous. For a factor, write C({code}).")
        elif len(coded.factor) > 2:
            hint = f"{name} is a factor. For a slope, pass covariates={code!r} as well."
            reading.hints.append(hint)
            reading.empty_cell_causes.append(hint)
    return reading
