"""Fitted curves, residuals and predictions, in the units of the data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._contrasts.operators import Identity
from hdrm._linalg.passes import projected_rows
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.imputation import filled_values
from hdrm._model.reference_grid import rows_of_cases
from hdrm._model.transforms import all_values
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats

# The blocks as they are read, and the whole in the order of the groups and of the input.
_COPIES_OF_RESIDUALS = 3


def _require_room(model: FittedModel, n_curves: int, what: str, n_copies: int = 1) -> None:
    width = model.layout.width
    require_memory(
        n_copies * n_curves * width,
        f"Holding {what} of {n_curves:,} curves by {width:,} measurements",
        "predict() gives the fitted curves of a few cases at a time.",
    )


def _curves(model: FittedModel, rows: Floats) -> Floats:
    """From (curves, coefficients) to (curves, measurements)."""
    curves = rows @ model.data.coefficients
    curves *= model.data.unit
    return curves


def _by_curve(model: FittedModel, values: Floats) -> pd.DataFrame:
    """Label `values`, which are in the order of the input."""
    ids = pd.Index(model.subjects, tupleize_cols=False)[model.origin.input_order]
    # An id of several parts, such as a person and a visit, gets a level for each.
    lengths = {len(each) if isinstance(each, tuple) else 0 for each in ids}
    if len(lengths) == 1 and lengths != {0}:
        ids, clustering = pd.MultiIndex.from_tuples(ids), model.layout.clustering
        if clustering and clustering.name and clustering.curve_name and ids.nlevels == 2:
            ids = ids.set_names([clustering.name, clustering.curve_name])
    return pd.DataFrame(values, index=ids, columns=model.layout.measurements(), copy=False)


def fitted_values(model: FittedModel) -> pd.DataFrame:
    design = model.design.curves
    _require_room(model, design.n, "the fitted values")
    return _by_curve(model, _curves(model, design.matrix()[model.origin.input_order]))


def residuals(model: FittedModel) -> pd.DataFrame:
    """Of the values as observed. Those of the pseudo-observations serve only the variances."""
    design = model.design.curves
    _require_room(model, design.n, "the residuals", _COPIES_OF_RESIDUALS)
    if model.missing is None:
        model.data.curves.require_same_sample()
        values = projected_rows(model.data.curves, Identity(model.layout.width))
        values *= model.data.curves.unit
    else:
        values = model.missing.with_nan() - _curves(model, design.matrix())
    return _by_curve(model, values[model.origin.input_order])


def imputed_values(model: FittedModel) -> pd.DataFrame:
    values = np.array(all_values(model, "Filling in"), np.float64)
    if model.missing is not None:
        is_measured = model.layout.measured()[model.design.curves.groups]
        values = np.where(is_measured, filled_values(model, model.missing), np.nan)
    return _by_curve(model, values[model.origin.input_order])


def predictions(model: FittedModel, cases: pd.DataFrame) -> pd.DataFrame:
    """A curve for each case; NaN for one that lacks a predictor."""
    _require_room(model, len(cases), "the predictions")
    rows = np.full((len(cases), len(model.data.coefficients)), np.nan)
    complete_rows, is_complete = rows_of_cases(model, cases)
    rows[is_complete] = complete_rows
    columns = model.layout.measurements()
    return pd.DataFrame(_curves(model, rows), index=cases.index, columns=columns, copy=False)
