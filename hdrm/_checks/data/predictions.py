"""What ``missing="mar"`` assumes about the visits, and whether its predictions can be trusted."""

from __future__ import annotations

import numpy as np

from hdrm._io.labels.order import order_of
from hdrm._linalg.blocks import LEAST_SHARE
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import ByMeasurement, MissingValues
from hdrm._model.missing.visits import courses_of
from hdrm._utils.diagnostics import Diagnostic, data_warning, validity_warning
from hdrm._utils.formatting import count, listing, quote
from hdrm._utils.options import Mask

# Warn if at least this share of the missing values has no observed visit to be predicted from.
_MANY_WITHOUT_HISTORY = 0.25
# Do not warn if their number is within this many SDs of its mean under random missingness.
_SDS_BY_CHANCE = 2.5
# A mean may leave the range of the values by this share of it, which is rounding.
_RANGE_SLACK = 1e-6


def _are_empty_by_chance(is_missing: Mask) -> bool:
    """Whether as many courses could be empty if subjects missed each visit independently.

    `is_missing` is (subjects, courses, visits).
    """
    n, n_missing = len(is_missing), is_missing.sum(axis=0)
    # For each course, the chance that a given subject misses all visits, and that two do.
    of_one = (n_missing / n).prod(axis=1)
    of_two = of_one * ((n_missing - 1) / (n - 1)).prod(axis=1)
    expected = n * of_one
    variance = n * (n - 1) * of_two + expected - expected**2
    # The half corrects for continuity, which matters where under one course is expected.
    surplus = is_missing.all(axis=2).sum() - 0.5 - expected.sum()
    return bool(surplus < _SDS_BY_CHANCE * np.sqrt(max(variance.sum(), 0)))


def without_history(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if whole courses are missing: subjects may drop out along another factor."""
    layout = model.layout
    others = [factor.name for factor in layout.within if factor.name != layout.visits]
    courses = courses_of(layout)
    # (subjects, courses, visits)
    is_missing = ~missing.observed[:, courses]
    is_absent = np.asarray(is_missing.all(axis=2))
    if is_absent.sum() * courses.shape[1] < _MANY_WITHOUT_HISTORY * is_missing.sum():
        return None
    if _are_empty_by_chance(is_missing):
        return None
    return validity_warning(
        "mar_no_history",
        f"{count(int(is_absent.any(axis=1).sum()), 'subject')} had no value at any "
        f"{layout.visits} for some {' and '.join(others)}. missing='mar' predicts along "
        f"{layout.visits!r}, and has nothing to go by there, so those values are taken to be "
        "missing completely at random. If subjects drop out along another factor, name it, as in "
        f"visits={others[0]!r}.",
    )


def lone_subjects(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if a subject has leverage 1 at some visit, which hides the error of a slope."""
    design = model.design
    if not design.n_slopes:
        return None
    has_residual = 1 - design.leverage > LEAST_SHARE
    patterns, columns = np.unique(missing.observed, axis=1, return_index=True)
    fit = ByMeasurement(design, patterns)
    for i in np.argsort(columns):
        leverages = (fit.basis @ fit.inverse[i] * fit.basis).sum(axis=1)
        is_alone = patterns[:, i] & has_residual & (1 - leverages < LEAST_SHARE)
        if is_alone.any():
            return validity_warning(
                "mar_leverage",
                f"At {quote(model.layout.measurements()[columns[i]])}, a covariate's slope rests "
                f"on subject {quote(model.subjects[is_alone.argmax()])} alone, as if it were the "
                "last one left at its site. Tests of the covariates then give far too small "
                "p-values, while those of the groups hardly suffer. Merge the rare levels.",
            )
    return None


def beyond_the_values(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if imputation, which ignores bounds, puts a mean outside the observed range."""
    layout, data = model.layout, model.data
    courses = courses_of(layout)
    values, observed = missing.values, missing.observed
    lowest = values.min(axis=0, where=observed, initial=np.inf)[courses].min(axis=1)
    highest = values.max(axis=0, where=observed, initial=-np.inf)[courses].max(axis=1)
    slack = _RANGE_SLACK * (highest - lowest) + 1e-12 * np.maximum(abs(lowest), abs(highest))
    # (groups, courses, visits)
    means = data.means[:, courses] * data.unit
    is_outside = (means < (lowest - slack)[:, None]) | (means > (highest + slack)[:, None])
    is_outside &= np.asarray(~missing.observed.all(axis=0))[courses]
    if not is_outside.any():
        return None
    labels = layout.measurements()[courses[is_outside.any(axis=0)]]
    return validity_warning(
        "mar_extrapolation",
        f"A mean lies outside the range of all observed values at {listing(labels)}. "
        "missing='mar' predicts along straight lines, which suits values near a bound, such as "
        "rare events, only roughly. Do not report those means as they are.",
    )


def damped(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    if missing.is_damped is None or not missing.is_damped.any():
        return None
    return validity_warning(
        "mar_extrapolation",
        f"At {listing(model.layout.measurements()[missing.is_damped])}, the subjects who were seen "
        "say little about histories like those of the missing ones. The predictions were drawn "
        "towards the observed means there, which may leave a bias that the intervals do not cover.",
    )


def order_of_visits(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if values were imputed along an order that may not be that of time."""
    factor = model.layout.factor(model.layout.visits)
    order = order_of(factor)
    if order.warning:
        lead = "missing='mar' depends on the order of the visits."
        return order.warning.extended(f"{lead} ")
    if order.is_ordered or len(factor) == 1:
        return None
    return data_warning(
        "level_order",
        f"missing='mar' took the levels of {factor.name!r} as visits, in the order "
        f"{listing(factor.levels[order.sequence], 12)}. If that is their order in time, state it "
        "with pandas.Categorical(labels, [...], ordered=True). If they have none, use "
        "missing='keep'.",
    )
