"""Read the argument `slopes`, whose keys are terms such as "age" and "group:age"."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.named import factor_names, require_interactions, split_covariate
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout, full_factorial
from hdrm._model.covariates import cells_of_groups
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats
from hdrm.simulation._arguments import read_profiles

# Slopes that miss what the model allows by less than this share of the largest are rounded.
_ROUNDING = 1e-9


def _terms(slopes: Any) -> Mapping[str, Any]:
    if slopes is None:
        return {}
    if not isinstance(slopes, Mapping) or not all(isinstance(term, str) for term in slopes):
        raise HDRMError(
            "slopes must be a dict from terms to their slopes, such as {'age': 0.3}, or "
            "{'group:age': [[0.1], [0.4]]} for a slope in each group."
        )
    return slopes


def stated_covariates(slopes: Any, layout: Layout) -> tuple[Covariate, ...]:
    """A continuous predictor for each term, with a slope in each cell of the term's factors."""
    covariates: list[Covariate] = []
    start, between = layout.n_groups, [factor.name for factor in layout.between]
    for term in _terms(slopes):
        pieces = [piece.strip() for piece in term.split(":")]
        name, *others = [piece for piece in pieces if piece not in between] or [""]
        if others or not name or name in layout.names:
            factors = f" and any of the between factors {listing(between)}" if between else ""
            raise HDRMError(
                f"Each key of slopes must name one new predictor{factors}; got {term!r}. Its "
                "slopes may differ between the measurements without naming a within factor."
            )
        if any(covariate.name == name for covariate in covariates):
            raise HDRMError(f"slopes names {name!r} twice. Give its whole slopes under one key.")
        by = tuple(factor for factor in layout.between if factor.name in pieces)
        n_cells = math.prod(map(len, by))
        covariates.append(
            Covariate(
                factor=Factor(name, pd.Index([name])),
                slopes=slice(start, start + n_cells),
                by=by,
                interactions=tuple(full_factorial([factor.name for factor in by])),
                by_cell=np.eye(n_cells),
                to_orthonormal=np.ones((1, 1)),
            )
        )
        start += n_cells
    return tuple(covariates)


def _coefficients(
    term: str, given: Any, covariate: Covariate, names: list[str], layout: Layout
) -> Floats:
    """From slopes for the cells of the factors `names` to the covariate's coefficients."""
    require_interactions(layout, covariate, [], names)
    of_slopes = layout.of_slopes(covariate)
    # The last factor labels the covariate's columns, and a single one needs no label.
    named = tuple(factor for factor in covariate.by if factor.name in names)
    named += (covariate.factor,) if len(covariate.factor) > 1 else ()
    rows = replace(layout, between=named, sizes=np.ones(math.prod(map(len, named)), int))
    stated = read_profiles(f"slopes[{term!r}]", given, rows)
    slopes = stated[cells_of_groups(of_slopes.between, named)]
    # This undoes the grid, since the columns of `by_cell` are orthonormal.
    coefficients = np.kron(covariate.by_cell.T, covariate.to_orthonormal) @ slopes
    if np.abs(covariate.grid @ coefficients - slopes).max() > _ROUNDING * np.abs(slopes).max():
        raise HDRMError(f"slopes[{term!r}] has an interaction that the pilot's model leaves out.")
    return np.asarray(coefficients)


def read_slopes(slopes: Any, layout: Layout) -> Floats:
    """The model's coefficients after the means, as (slopes, measurements). Those left out are 0."""
    n_slopes = sum(covariate.grid.shape[1] for covariate in layout.covariates)
    coefficients, seen = np.zeros((n_slopes, layout.width)), []
    for term, given in _terms(slopes).items():
        covariate, rest = split_covariate(layout, term)
        names = [] if covariate is None else factor_names(layout, rest)
        has_within = any(layout.factor(name) in layout.within for name in names)
        if covariate is None or covariate in seen or has_within:
            known = listing([each.name for each in layout.covariates])
            raise HDRMError(
                f"The keys of slopes must each name another of the predictors {known}, with any "
                f"between factors that it interacts with; got {term!r}."
            )
        seen.append(covariate)
        start, stop = covariate.slopes.start, covariate.slopes.stop
        place = slice(start - layout.n_groups, stop - layout.n_groups)
        coefficients[place] = _coefficients(term, given, covariate, names, layout)
    return coefficients
