"""Warn if the groups differ in how much of a value carries over to the next visit.

``missing="mar"`` fits one regression to all groups. If it misfits one group, the imputed values
of that group's dropouts are biased, in proportion to how extreme their earlier values were.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._inference.f_distribution import f_tail
from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import ByMeasurement, MissingValues, to_residuals
from hdrm._model.missing.visits import courses_of
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats

_LEVEL = 0.005
# Slopes closer than this leave a bias of a few hundredths of an SD, however large the study.
_HARMLESS_DIFFERENCE = 0.15


def _products_by_subject(model: FittedModel, missing: MissingValues) -> tuple[Floats, Floats]:
    """Σ r_(t-1) r_t and Σ r_(t-1)², as (subjects,), over the visits t with missing values.

    The residuals are those among the subjects seen at both visits, with unit variance at each.
    """
    design, courses = model.design.curves, courses_of(model.layout)
    before, after = courses[:, :-1].ravel(), courses[:, 1:].ravel()
    has_both = missing.observed[:, before] & missing.observed[:, after]
    fit = ByMeasurement(design, has_both)
    is_usable = ~missing.observed[:, after].all(axis=0) & ~fit.undetermined()
    has_both = has_both[:, is_usable]
    fit = ByMeasurement(design, has_both)

    def standardized(columns: Floats) -> Floats:
        residuals = columns * has_both
        residuals /= np.abs(residuals).max(axis=0, initial=1e-300)
        _, is_exact = to_residuals(residuals, fit)
        sds = np.sqrt((residuals**2).sum(axis=0) / np.maximum(has_both.sum(axis=0), 1))
        return np.asarray(residuals / np.where(is_exact, np.inf, sds))

    first = standardized(missing.values[:, before[is_usable]])
    second = standardized(missing.values[:, after[is_usable]])
    return (first * second).sum(axis=1), (first * first).sum(axis=1)


def _by_unit(model: FittedModel, by_curve: Floats) -> tuple[DesignMatrix, Floats]:
    """The design of each group's subjects or clusters, and their sums of (curves, columns)."""
    design = model.design
    if not isinstance(design, ClusterDesign):
        return design, by_curve
    sums = pd.DataFrame(by_curve).groupby([design.curves.groups, design.codes]).sum()
    return DesignMatrix(np.bincount(sums.index.get_level_values(0))), sums.to_numpy()


def unequal_carry_over(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if the groups' slopes of a visit on the one before differ, beyond chance."""
    layout = model.layout
    if layout.n_groups == 1 or missing.observed[:, courses_of(layout)[:, 1:]].all():
        return None
    design, sums = _by_unit(model, np.column_stack(_products_by_subject(model, missing)))
    products, squares = sums.T
    totals = design.by_group(squares)
    if not (totals > 0).all():
        return None
    slopes = design.by_group(products) / totals
    # The jackknife over units, since one unit's pairs of visits are not independent.
    left = totals[design.groups] - squares
    changes = (products - slopes[design.groups] * squares) / np.where(left > 0, left, np.inf)
    variances = design.by_group(changes**2)
    # With rare events a group's own estimate can be near zero, so the pooled one bounds it below.
    variances = np.maximum(variances, variances @ totals**2 / totals.sum() / totals)
    if np.ptp(slopes) < _HARMLESS_DIFFERENCE or not (variances > 0).all():
        return None

    df_num = layout.n_groups - 1
    deviations = slopes - np.average(slopes, weights=1 / variances)
    fvalue = (deviations**2 / variances).sum() / df_num
    if f_tail(fvalue, df_num, max(design.sizes.min() - 1, 1)) > _LEVEL:
        return None
    most, least = int(slopes.argmax()), int(slopes.argmin())
    return validity_warning(
        "mar_unequal_slopes",
        f"A value carries over to the next {layout.visits} with a slope of {slopes[most]:.2f} in "
        f"group {quote(layout.groups[most])}, but {slopes[least]:.2f} in "
        f"{quote(layout.groups[least])}. missing='mar' imputes the missing values of all groups by "
        "one regression, so the means may be biased if subjects left because of their values. "
        "Compare them with the means of a design for each group alone. If those differ, use "
        "multiple imputation within each group.",
    )
