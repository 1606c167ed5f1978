"""Predictors in `plot_profiles`, as factors whose levels are the values to draw the model at."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.named import factor_names
from hdrm._io.labels.factors import Factor, Ordering
from hdrm._io.labels.layout import cell_labels
from hdrm._io.predictors import Predictors
from hdrm._model.fitted import FittedModel
from hdrm._model.means import between_weights, n_cells
from hdrm._model.reference_grid import reference_grid
from hdrm._report.plots.profile_curves import Profiles, by_panel
from hdrm._report.plots.profile_roles import Roles
from hdrm._utils.formatting import in_words
from hdrm._utils.options import Floats, Mask

# Low, middle and high. Unlike the mean and an SD to each side, they stay within skewed data.
_PERCENTILES = (10, 50, 90)
# Enough for a spline to look smooth.
_POINTS_ALONG_AXIS = 101


@dataclass(frozen=True, eq=False)
class Stated:
    """A `variable` of the covariates, and the `factor` of the values that are drawn."""

    variable: Any
    factor: Factor
    are_percentiles: bool = False


def _rounded(ascending: Floats, values: Floats) -> Floats:
    """To two digits of their span or finer, so that they stay apart, and within the `values`."""
    span = min(np.ptp(ascending), 10 * np.diff(ascending).min())
    return ascending.round(1 - math.floor(math.log10(span))).clip(values.min(), values.max())


def _stated(predictors: Predictors, variable: Any, alias: str | None, is_axis: bool) -> Stated:
    if (factor := predictors.factor(variable)) is not None:
        return Stated(variable, replace(factor, alias=alias))
    values, are_percentiles = predictors.frame[variable].to_numpy(), False
    shown = np.unique(values)
    if is_axis:
        shown = np.linspace(shown[0], shown[-1], _POINTS_ALONG_AXIS)
    elif len(shown) > len(_PERCENTILES):
        percentiles = np.unique(np.percentile(values, _PERCENTILES, method="nearest"))
        are_percentiles = len(percentiles) == len(_PERCENTILES)
        # Where most values are tied, the ends and the middle of the distinct ones stand in.
        typical = percentiles if are_percentiles else shown[[0, len(shown) // 2, -1]]
        shown = _rounded(typical, values)
    factor = Factor(str(variable), pd.Index(shown), Ordering.STATED, alias=alias)
    return Stated(variable, factor, are_percentiles)


def default_axis(model: FittedModel, by: Any, hue: Any) -> str | None:
    """Where each curve is a single value at its own time, that time, if it has no other role."""
    clustering, predictors = model.layout.clustering, model.origin.predictors
    if clustering is None or predictors is None or model.layout.width > 1:
        return None
    name = clustering.curve_name
    if name not in predictors.frame or predictors.factor(name) is not None:
        return None
    is_taken = any(each.variable == name for each in stated_predictors(model, None, by, hue))
    return None if is_taken else name


def stated_predictors(model: FittedModel, x: Any, by: Any, hue: Any) -> list[Stated]:
    """The variables that the arguments name, by themselves or by a term such as ``bs(age, 4)``."""
    layout, predictors = model.layout.narrowed, model.origin.predictors
    if predictors is None:
        return []
    aliases = {}
    for covariate, term in zip(layout.covariates, predictors.terms, strict=True):
        if len(variables := predictors.variables_of(term)) == 1 and covariate.name != variables[0]:
            aliases[variables[0]] = covariate.name
    free = [variable for variable in predictors.frame if str(variable) not in layout.names]
    by_name = [Factor(str(each), pd.Index([0]), alias=aliases.get(each)) for each in free]
    with_all = replace(layout, within=(*by_name, *layout.within))
    on_axis = factor_names(with_all, x)
    named = {*on_axis, *factor_names(with_all, by), *factor_names(with_all, hue)}
    given = {factor.name: factor for factor in model.layout.stated}
    return [
        Stated(variable, replace(given[str(variable)], alias=aliases.get(variable)))
        if str(variable) in given
        else _stated(predictors, variable, aliases.get(variable), str(variable) in on_axis)
        for variable in free
        if str(variable) in named
    ]


def rows_of_curves(model: FittedModel, roles: Roles) -> Floats:
    """A row for each cell of the groups that are shown and then of the stated values."""
    whole = between_weights(model.layout.narrowed, roles.shown)
    names = [factor.name for factor in roles.stated]
    averaged = tuple(factor for factor in model.layout.stated if factor.name not in names)
    if not (roles.stated or averaged):
        return whole
    grid = reference_grid(model, roles.stated + averaged)
    by_cell = grid.reshape(model.layout.n_groups, n_cells(roles.stated), n_cells(averaged), -1)
    return np.tensordot(whole, by_cell.mean(axis=2), 1).reshape(-1, grid.shape[1])


def _is_beyond_data(model: FittedModel, roles: Roles, stated: Stated, slack: float = 0) -> Mask:
    """(cells of the groups shown, stated cells): where a value is outside those groups' range."""
    predictors = model.origin.predictors
    if predictors is None or predictors.factor(stated.variable) is not None:
        return np.zeros((1, 1), bool)
    by_group = predictors.frame[stated.variable].groupby(model.design.curves.groups)
    in_row = between_weights(model.layout.narrowed, roles.shown) > 0
    lowest = np.where(in_row, by_group.min(), np.inf).min(axis=1, keepdims=True)
    highest = np.where(in_row, by_group.max(), -np.inf).max(axis=1, keepdims=True)
    values = cell_labels(roles.stated).get_level_values(stated.factor.name).to_numpy()
    margin = slack * np.ptp(values)
    return np.asarray((values < lowest - margin) | (values > highest + margin))


def within_the_data(model: FittedModel, profiles: Profiles, stated: list[Stated]) -> Profiles:
    """Along a continuous predictor, end each curve where the data of its groups ends."""
    roles = profiles.roles
    axis = next((each for each in stated if each.factor is roles.axis), None)
    if axis is None:
        return profiles
    # A curve reaches the first point at or beyond each end, so that a narrow range keeps a line.
    is_beyond = _is_beyond_data(model, roles, axis, slack=0.999 / (_POINTS_ALONG_AXIS - 1))
    if not is_beyond.any():
        return profiles
    is_hidden = by_panel(
        is_beyond.repeat(profiles.means.size // is_beyond.size), model.layout.narrowed, roles
    )
    return replace(profiles, means=np.where(is_hidden, np.nan, profiles.means))


def remarks_on_values(model: FittedModel, roles: Roles, stated: list[Stated]) -> list[str]:
    """Sentences on how the values in the legend and the titles relate to the data."""
    remarks = []
    if names := [each.factor.name for each in stated if each.are_percentiles]:
        ordinals = in_words([f"{percentile}th" for percentile in _PERCENTILES])
        remarks.append(f"The values of {in_words(names)} are about the {ordinals} percentiles.")
    fixed = [each for each in stated if each.factor is not roles.axis]
    if names := [each.factor.name for each in fixed if _is_beyond_data(model, roles, each).any()]:
        remarks.append(f"Some curves are extrapolated beyond their group's {in_words(names)}.")
    return remarks
