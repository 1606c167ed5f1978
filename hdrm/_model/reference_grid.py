"""Rows over the model's coefficients, for the means at stated values of the predictors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import as_frame, is_mapping
from hdrm._io.formula.scope import column, column_label
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import cell_labels
from hdrm._io.predictors import Predictors, level_codes
from hdrm._model.covariates import columns_in_groups
from hdrm._model.fitted import FittedModel
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Ints, Mask

# Columns that are coded again may differ by these shares of their size, centred and as coded.
_ROUNDING, _CENTRING = 1e-9, 1e-14
# patsy's columns, and their centred and stacked copies.
_COPIES_OF_COLUMNS = 4


def centred_columns(model: FittedModel, predictors: Predictors, rows: pd.DataFrame) -> list[Floats]:
    """Each term's columns, (rows, columns), less their means in the sample.

    `rows` has all the variables. It refuses code that no longer gives the model's own columns.
    """
    design, between = model.design.curves, model.layout.between
    blocks = []
    for covariate, coded in zip(model.layout.covariates, predictors.columns(rows), strict=True):
        centred = coded - coded[: design.n].mean(axis=0)
        again = columns_in_groups(covariate, between, design.groups, centred[: design.n])
        slopes = covariate.slopes
        fitted = design.covariates[
            :, slopes.start - design.n_groups : slopes.stop - design.n_groups
        ]
        size = np.abs(coded[: design.n]) @ np.abs(covariate.from_orthonormal)
        tolerance = _ROUNDING * np.abs(fitted).max() + _CENTRING * size.max()
        if again.shape != fitted.shape or not (np.abs(again - fitted) <= tolerance).all():
            raise HDRMError(
                f"The covariate {covariate.name!r} no longer gives the values that were fitted. "
                "Either it depends on the other rows, as x / x.std() does, or something that it "
                "uses has changed. Use center() or standardize(), which remember the data, or make "
                "it a column of the data."
            )
        if not np.isfinite(centred).all():
            raise HDRMError(
                f"The covariate {covariate.name!r} is infinite or undefined at these values."
            )
        blocks.append(centred[design.n :])
    return blocks


def _in_groups(model: FittedModel, groups: Ints, blocks: list[Floats]) -> Floats:
    """(rows, coefficients), from each row's group and its `centred_columns`."""
    layout = model.layout
    slopes = [
        columns_in_groups(covariate, layout.between, groups, block)
        for covariate, block in zip(layout.covariates, blocks, strict=True)
    ]
    return np.hstack([groups[:, None] == np.arange(layout.n_groups), *slopes], dtype=np.float64)


def _averaged_columns(model: FittedModel, predictors: Predictors, at: pd.DataFrame) -> list[Floats]:
    """The sample's mean of `centred_columns`, if everyone had the values of one row of `at`."""
    frame = predictors.frame
    of_terms = [set(predictors.variables_of(term)) for term in predictors.terms]
    is_moved = [not variables.isdisjoint(at.columns) for variables in of_terms]
    # Only the variables that share a term with a stated one have to be averaged over.
    partners = [
        variable
        for variable in frame.columns.difference(at.columns, sort=False)
        if any(moved and variable in each for each, moved in zip(of_terms, is_moved, strict=True))
    ]
    kinds = np.zeros(len(frame), int)
    if partners:
        kinds = frame.groupby(partners, observed=True, sort=False).ngroup().to_numpy()
    _, examples, sizes = np.unique(kinds, return_index=True, return_counts=True)
    require_memory(
        _COPIES_OF_COLUMNS * len(at) * len(examples) * (model.design.n_slopes + frame.shape[1]),
        f"Averaging over {listing(partners)} at {len(at):,} values",
        "Ask for fewer values.",
    )

    rows = frame.iloc[np.tile(examples, len(at))].reset_index(drop=True)
    for variable in at:
        rows[variable] = at[variable].repeat(len(examples)).reset_index(drop=True)
    weights = sizes / len(frame)
    return [
        moved * (weights @ block.reshape(len(at), len(examples), -1))
        for block, moved in zip(centred_columns(model, predictors, rows), is_moved, strict=True)
    ]


def variables_by_name(model: FittedModel) -> dict[str, Any]:
    """Those of the covariates that are no factor of the design."""
    predictors = model.origin.predictors
    variables = [] if predictors is None else list(predictors.frame)
    return {str(each): each for each in variables if str(each) not in model.layout.names}


def reference_grid(model: FittedModel, stated: tuple[Factor, ...]) -> Floats:
    """(groups × cells of `stated`, coefficients): the means at these values of some variables.

    The other variables stay averaged over the sample, as in the adjusted means.
    """
    predictors, n_groups = model.origin.predictors, model.layout.n_groups
    assert predictors is not None
    cells, variables = cell_labels(stated).to_frame(index=False), variables_by_name(model)
    cells = cells.set_axis([variables[factor.name] for factor in stated], axis=1)
    at = pd.DataFrame({variable: predictors.read(variable, cells[variable]) for variable in cells})
    if at.isna().any(axis=None):
        raise HDRMError(f"A value of {listing(cells.columns)} is missing.")
    blocks = [np.tile(each, (n_groups, 1)) for each in _averaged_columns(model, predictors, at)]
    return _in_groups(model, np.arange(n_groups).repeat(len(at)), blocks)


def as_rows(new_data: Any) -> pd.DataFrame:
    """Any kind of table. One row may also be a Series, or a dict of single values."""
    if isinstance(new_data, pd.Series):
        return pd.DataFrame([new_data])
    if is_mapping(new_data) and all(np.isscalar(value) for value in new_data.values()):
        return pd.DataFrame([dict(new_data)])
    return as_frame(new_data)


def rows_of_cases(model: FittedModel, cases: pd.DataFrame) -> tuple[Floats, Mask]:
    """The model's rows for new cases that have a value of every factor and variable.

    Returns the rows, (complete cases, coefficients), and which cases those are.
    """
    layout, predictors = model.layout, model.origin.predictors
    variables = [] if predictors is None else list(predictors.frame)
    needed = [factor.name for factor in layout.between] + variables
    if absent := [name for name in needed if column_label(cases, name) is None]:
        raise HDRMError(
            f"new_data has no column {listing(absent)}. It needs {listing(needed, 20)}, with a row "
            "for each curve to predict."
        )

    groups, is_complete = np.zeros(len(cases), np.intp), np.ones(len(cases), bool)
    for factor in layout.between:
        codes = level_codes(factor, column(cases, factor.name))
        groups = groups * len(factor) + codes
        is_complete &= codes >= 0
    blocks = []
    if predictors is not None:
        typed = pd.DataFrame(
            {name: predictors.read(name, column(cases, name)) for name in variables}
        )
        is_complete &= typed.notna().all(axis=1).to_numpy()
        blocks = centred_columns(model, predictors, typed[is_complete])
    if not is_complete.any():
        return np.empty((0, len(model.data.coefficients))), is_complete
    return _in_groups(model, groups[is_complete], blocks), is_complete
