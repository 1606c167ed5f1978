"""What ``missing="mar"`` says about its predictions: how they were made, and when to doubt them."""

from __future__ import annotations

import numpy as np

from hdrm._checks.data.carry_over import unlike_carry_over
from hdrm._io.labels.layout import Layout
from hdrm._linalg.design_matrix import LEAST_SHARE
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import ByMeasurement, MissingValues
from hdrm._model.missing.visits import courses_of, doubts_about_order
from hdrm._utils.errors import count, listing, quote
from hdrm._utils.options import Mask

# From this share of the gaps on, those without anything to be predicted from get a warning.
_MANY_WITHOUT_HISTORY = 0.25
# They get none if they are within so many SDs of the number that scattered gaps would leave.
_SDS_BY_CHANCE = 2.5
# A mean may leave the range of the values by this share of it, which is rounding.
_RANGE_SLACK = 1e-6


def _are_empty_by_chance(is_missing: Mask) -> bool:
    """Whether as many courses would be empty if each visit's gaps were dealt out at random.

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


def _without_history(layout: Layout, gaps: MissingValues) -> list[str]:
    """Whole courses that are missing suggest that subjects leave along another factor."""
    others = [factor.name for factor in layout.within if factor.name != layout.visits]
    courses = courses_of(layout)
    # (subjects, courses, visits)
    is_missing = ~gaps.observed[:, courses]
    is_absent = np.asarray(is_missing.all(axis=2))
    if is_absent.sum() * courses.shape[1] < _MANY_WITHOUT_HISTORY * is_missing.sum():
        return []
    if _are_empty_by_chance(is_missing):
        return []
    return [
        f"{count(int(is_absent.any(axis=1).sum()), 'subject')} had no value at any "
        f"{layout.visits} for some {' and '.join(others)}. missing='mar' predicts along "
        f"{layout.visits!r}, and has nothing to go by there, so those gaps are taken to fall by "
        f"chance. If subjects drop out along another factor, name it, as in visits={others[0]!r}."
    ]


def _lone_subjects(model: FittedModel, gaps: MissingValues) -> list[str]:
    """A subject whom a visit's regression fits exactly hides the error of a covariate's slope."""
    design = model.design
    if not design.n_slopes:
        return []
    has_residual = 1 - design.leverage > LEAST_SHARE
    patterns, columns = np.unique(gaps.observed, axis=1, return_index=True)
    fit = ByMeasurement(design, patterns)
    for i in np.argsort(columns):
        leverages = (fit.basis @ fit.inverse[i] * fit.basis).sum(axis=1)
        is_alone = patterns[:, i] & has_residual & (1 - leverages < LEAST_SHARE)
        if is_alone.any():
            return [
                f"At {quote(model.layout.measurements()[columns[i]])}, a covariate's slope rests "
                f"on subject {quote(model.subjects[is_alone.argmax()])} alone, as if it were the "
                "last one left at its site. Tests of the covariates then give far too small "
                "p-values, while those of the groups hardly suffer. Merge the rare levels."
            ]
    return []


def _beyond_the_values(model: FittedModel, gaps: MissingValues) -> list[str]:
    """A linear prediction knows no bounds, such as 0 and 1."""
    layout, data = model.layout, model.data
    courses = courses_of(layout)
    lowest = gaps.values.min(axis=0, where=gaps.observed, initial=np.inf)[courses].min(axis=1)
    highest = gaps.values.max(axis=0, where=gaps.observed, initial=-np.inf)[courses].max(axis=1)
    slack = _RANGE_SLACK * (highest - lowest) + 1e-12 * np.maximum(abs(lowest), abs(highest))
    # (groups, courses, visits)
    means = data.means[:, courses] * data.unit
    is_outside = (means < (lowest - slack)[:, None]) | (means > (highest + slack)[:, None])
    is_outside &= np.asarray(~gaps.observed.all(axis=0))[courses]
    if not is_outside.any():
        return []
    labels = layout.measurements()[courses[is_outside.any(axis=0)]]
    return [
        f"A mean lies outside the range of all observed values at {listing(labels)}. "
        "missing='mar' predicts along straight lines, which suits values near a bound, such as "
        "rare events, only roughly. Do not report those means as they are."
    ]


def _damped(layout: Layout, gaps: MissingValues) -> list[str]:
    if gaps.is_damped is None or not gaps.is_damped.any():
        return []
    return [
        f"At {listing(layout.measurements()[gaps.is_damped])}, the subjects who were seen say "
        "little about histories like those of the missing ones. The predictions were drawn towards "
        "the observed means there, which may leave a bias that the intervals do not cover."
    ]


def doubts_about_predictions(model: FittedModel, gaps: MissingValues) -> list[str]:
    """The warnings for a design whose gaps were predicted."""
    return [
        *_without_history(model.layout, gaps),
        *doubts_about_order(model.layout),
        *unlike_carry_over(model, gaps),
        *_lone_subjects(model, gaps),
        *_damped(model.layout, gaps),
        *_beyond_the_values(model, gaps),
    ]
