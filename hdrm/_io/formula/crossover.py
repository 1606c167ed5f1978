"""Recognize a crossover whose period and treatment were both given as within factors."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from hdrm._io.formula.diagnosis import SeveralCurvesError, cell_codes
from hdrm._io.labels.factors import Coded, holds_numbers
from hdrm._io.labels.naming import names_time


class CrossoverError(SeveralCurvesError):
    """Each subject has one level of `treatment` in each `period`."""

    period = treatment = ""


def _n_combinations(first: Coded, *others: Coded) -> int:
    return len(np.unique(cell_codes(first, list(others))))


def refuse_crossover(subject: Coded, within: list[Coded]) -> None:
    """Raise if one within factor fixes another in each subject, but differently among them."""
    if len(within) < 2:
        return
    for pair in combinations([coded for coded in within if len(coded.factor) > 1], 2):
        treatment, period = sorted(
            pair, key=lambda coded: (names_time(coded.factor.name), holds_numbers(coded.factor))
        )
        n_periods = _n_combinations(subject, period)
        is_fixed = _n_combinations(subject, period, treatment) == n_periods
        has_sequences = _n_combinations(period, treatment) > max(map(len, (c.factor for c in pair)))
        if is_fixed and has_sequences:
            error = CrossoverError(
                f"The within factors are not fully crossed: each subject has one level of "
                f"{treatment.factor.name!r} in each {period.factor.name!r}, as in a crossover."
            )
            error.period, error.treatment = period.factor.name, treatment.factor.name
            raise error
