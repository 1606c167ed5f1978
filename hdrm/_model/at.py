"""Read ``at=``, which keeps some levels of factors, and states the values of predictors.

Nothing is fitted again. The model only gets a layout that says what the question is about.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import is_mapping
from hdrm._io.labels.choosing import as_list, slice_ends, some_levels
from hdrm._io.labels.factors import Factor, Ordering
from hdrm._io.labels.layout import Layout
from hdrm._io.predictors import Predictors
from hdrm._model.fitted import FittedModel
from hdrm._model.reference_grid import reference_grid, variables_by_name
from hdrm._utils.diagnostics import recording
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats

# The values that stand for a range of a continuous predictor.
_POINTS_IN_RANGE = 51


def _numbers(name: str, values: list[Any]) -> Floats:
    if others := [value for value in values if not isinstance(value, Real)]:
        raise HDRMError(f"{name!r} is continuous, so at= takes numbers; got {listing(others)}.")
    return np.array(values, np.float64)


def _some_values(predictors: Predictors, variable: Any, wanted: Any) -> Factor:
    """A variable of the covariates as a factor, whose levels are the values that are wanted."""
    if (factor := predictors.factor(variable)) is not None:
        # The grid has only these levels, so they are no subset of it.
        return replace(some_levels(factor, wanted), parent=None)
    name, observed = str(variable), predictors.frame[variable]
    if not isinstance(wanted, slice):
        values = _numbers(name, as_list(name, wanted))
        values = np.sort(values) if isinstance(wanted, Set) else values
        # Along rising values, `locate` takes each to be the neighbour of the next.
        ordering = Ordering.STATED if (np.diff(values) > 0).all() else Ordering.GIVEN
        return Factor(name, pd.Index(values), ordering)
    start, stop = slice_ends(name, wanted)
    ends = [observed.min() if start is None else start, observed.max() if stop is None else stop]
    low, high = _numbers(name, ends)
    if not low < high:
        raise HDRMError(f"The slice of {name!r} in at= must rise; got {low:g} to {high:g}.")
    return Factor(name, pd.Index(np.linspace(low, high, _POINTS_IN_RANGE)), Ordering.STATED)


def _factor_named(layout: Layout, name: Any, variables: dict[str, Any]) -> Factor:
    try:
        return layout.factor(name)
    except HDRMError:
        known = [each for each in [*layout.names, *variables] if each not in layout.placeholders]
        raise HDRMError(
            f"at= takes factors and predictors, here {listing(known, 10)}; got {quote(name)}."
        ) from None


def _read(model: FittedModel, at: Any) -> Layout:
    layout, predictors, variables = model.layout, model.origin.predictors, variables_by_name(model)
    kept, stated = [], []
    for name, wanted in at.items():
        if predictors is not None and str(name) in variables:
            stated.append(_some_values(predictors, variables[str(name)], wanted))
        else:
            kept.append(some_levels(_factor_named(layout, name, variables), wanted))
    names = [factor.name for factor in kept + stated]
    for factor in kept + stated:
        if not factor.levels.is_unique or names.count(factor.name) > 1:
            raise HDRMError(f"at= names a value of {factor.name!r} twice.")
    grid = reference_grid(model, tuple(stated)) if stated else None
    return replace(layout, kept=tuple(kept), stated=tuple(stated), grid=grid)


def model_at(model: FittedModel, at: Any, over: Any = None) -> FittedModel:
    """It keeps any warnings about `at`, so that every result repeats them.

    A predictor that `over` names, and `at` does not, runs over all its range or levels.
    """
    if not (at is None or is_mapping(at)):
        raise HDRMError(f"at= takes a dict, such as {{'week': 6}}; got {at!r}.")
    located = over if isinstance(over, (list, tuple)) else [over]
    whole = {name: slice(None) for name in variables_by_name(model) if name in located}
    if not (chosen := {**whole, **(at or {})}):
        return model
    model.layout.require_common_measurements("at=")
    with recording() as issued:
        layout = _read(model, chosen)
    return model.relabelled(layout, issued)
