"""Keep the subjects that have missing values: check that this can work, and impute them.

The symbols are those of "Missing values" and "Drop-out" in the methods page.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._io.labels.layout import Layout
from hdrm._linalg.cluster_rows import for_design
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.intercepts import has_one_unit, intercept_courses
from hdrm._model.missing.mar import filling
from hdrm._model.missing.mar import imputation as mar_imputation
from hdrm._model.missing.mcar import ByMeasurement, MissingValues, filled, impute
from hdrm._model.missing.shifts import shifts
from hdrm._model.missing.sparse_levels import require_enough_subjects
from hdrm._model.missing.variance import imputation_bias
from hdrm._model.missing.visits import courses_of, require_within_reach, subjects_to_predict
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Mask


def fit_values(
    values: Floats,
    layout: Layout,
    design: DesignMatrix,
    subjects: Any,
    eps: float = 0.0,
    scales: Floats | None = None,
) -> FittedModel:
    """Fit the model, with any missing values imputed. It may overwrite `values`.

    `values` is (subjects, measurements), in group order and with NaN where missing. `eps` is the
    precision that they first had. With `scales`, which is (measurements,), the values are divided
    by those during imputation. If the layout has `visits`, values are imputed from earlier ones.
    Measurements that too few subjects have raise a `SparseError`. Any clusters of `design` change
    only the variance of the pseudo-observations, and not the estimates.
    """
    observed, of_curves = ~np.isnan(values), design.curves
    if layout.dimensions:
        observed &= layout.measured()[of_curves.groups]

    missing, courses = None, None
    if np.count_nonzero(observed) < layout.sizes @ layout.lengths:
        np.copyto(values, 0.0, where=~observed)
        if scales is not None:
            values /= scales
        fit = ByMeasurement(of_curves, observed)
        if layout.is_mar:
            values, missing = _predicted(values, observed, fit, layout, design)
        else:
            require_enough_subjects(layout, design, fit)
            courses = intercept_courses(layout)
            values, missing = impute(values, observed, fit, courses, layout.lengths, design)
        if scales is not None:
            values *= scales
            missing = missing.rescaled(scales)
        shares = 1 - fit.counts.sum(axis=1) / (layout.sizes * layout.lengths)
        fewest = np.where(layout.measured(), fit.counts, np.inf).min(axis=1).astype(int)
        layout = replace(layout, missing=tuple(zip(shares.tolist(), fewest.tolist(), strict=True)))
    else:
        layout = replace(layout, visits=None)
    if layout.dimensions:
        # Fill up each row of a shorter group with that row's mean, as the reader does.
        for group, length in zip(of_curves.slices, layout.dimensions, strict=True):
            values[group, length:] = values[group, :length].mean(axis=1, keepdims=True)

    shaped = values.reshape(of_curves.n, *map(len, layout.within))
    data = Measurements(
        shaped,
        of_curves.groups,
        of_curves.n_groups,
        of_curves.covariates,
        eps=eps,
        courses=courses,
        residual_eps=filling.PRECISION if layout.is_mar else 0.0,
    )
    require_summable(data, layout.response)
    biases = () if courses is None else (imputation_bias,)
    return FittedModel(layout, for_design(data, design), subjects, biases=biases, missing=missing)


def _imputer(
    values: Floats, observed: Mask, layout: Layout, design: DesignMatrix
) -> mar_imputation.Imputer:
    units, visits = mar_imputation.jackknife_units(design), layout.factor(layout.visits)
    return mar_imputation.Imputer(
        values, observed, design.curves, courses_of(layout), units, has_one_unit(visits)
    )


def _predicted(
    values: Floats, observed: Mask, fit: ByMeasurement, layout: Layout, design: DesignMatrix
) -> tuple[Floats, MissingValues]:
    """The pseudo-observations of ``missing="mar"``, after checking that they can be computed."""
    imputer, n_coefficients = _imputer(values, observed, layout, design), fit.design.n_coefficients
    to_predict = subjects_to_predict(observed, imputer.courses, n_coefficients)
    require_enough_subjects(layout, design, fit, to_predict)
    require_within_reach(observed, imputer.courses, n_coefficients, int(imputer.units.max()) + 1)
    pseudo, is_damped = imputer.pseudo_observations()
    return pseudo, MissingValues(values, observed, fit.counts, is_damped=is_damped)


def filled_values(model: FittedModel, missing: MissingValues) -> Floats:
    """(curves, measurements): the values as observed, and the model's predictions of the others.

    Their fit is that of the pseudo-observations, but they vary less.
    """
    layout, values, observed = model.layout, missing.values, missing.observed
    if layout.is_mar:
        return _imputer(values, observed, layout, model.design).predictions() + shifts(model)
    design = model.design.curves
    fitted = design.matrix() @ model.data.coefficients * model.data.unit
    return filled(values, ByMeasurement(design, observed), fitted, intercept_courses(layout))


def require_summable(data: Measurements, response: str) -> None:
    """For data without NaN or infinite values, whose sums can only fail by overflowing."""
    if not data.is_finite:
        raise HDRMError(f"The values of {response!r} are too large to sum. Rescale them.")
