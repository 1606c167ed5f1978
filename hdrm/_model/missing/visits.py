"""What ``missing="mar"`` needs: an order of visits, enough subjects, and a feasible size."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._contrasts.named import factor_names
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.order import order_of
from hdrm._model.missing.mar.course import SPARE_SUBJECTS, predictor_counts
from hdrm._model.missing.mar.imputation import MOST_WORK, Cost
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints, Mask


def stated_visits(layout: Layout, visits: Any) -> str:
    """The name of the within factor that the user gave as `visits`."""
    names = [factor.name for factor in layout.within]
    stated = factor_names(layout, visits)
    if len(stated) != 1 or stated[0] not in names:
        raise HDRMError(
            f"visits must name a within-subject factor, here {listing(names)}; got {visits!r}."
        )
    return stated[0]


def inferred_visits(layout: Layout) -> str:
    """The name of the only within factor, or else of the only ordered one."""
    factors = [factor for factor in layout.within if len(factor) > 1] or [layout.within[0]]
    ordered = [factor.name for factor in factors if order_of(factor).is_ordered]
    if len(factors) == 1:
        return factors[0].name
    if len(ordered) == 1:
        return ordered[0]
    if ordered:
        problem = f"{listing(ordered)} each have an order"
        advice = ""
    else:
        problem = f"none of {listing([factor.name for factor in factors])} has an order"
        advice = ", and state its order with pandas.Categorical(column, [...], ordered=True)"
    example = max(
        ordered or [factor.name for factor in factors], key=lambda n: len(layout.factor(n))
    )
    raise HDRMError(
        f"missing='mar' imputes missing values from earlier visits, but {problem}. Name the "
        f"factor along which subjects drop out, as in visits={example!r}{advice}."
    )


def courses_of(layout: Layout) -> Ints:
    """The position of each measurement, as (levels of the other within factors, visits)."""
    if layout.dimensions:
        raise HDRMError(
            "missing='mar' predicts a visit from the subjects of all groups, so the groups need "
            f"the same visits, and they have {listing(layout.dimensions)}. Cut them to those that "
            "they share, or pass missing='keep'."
        )
    factor = layout.factor(layout.visits)
    positions = np.arange(layout.width).reshape([len(other) for other in layout.within])
    positions = np.moveaxis(positions, layout.within.index(factor), -1)
    return positions.reshape(-1, len(factor))[:, order_of(factor).sequence]


def subjects_to_predict(observed: Mask, courses: Ints, n_coefficients: int) -> Ints:
    """The fewest subjects that the regression at each measurement needs; 0 if none is missing."""
    n_seen = np.count_nonzero(observed, axis=0)
    needed = np.empty_like(n_seen)
    needed[courses] = predictor_counts(n_seen[courses], n_coefficients) + SPARE_SUBJECTS
    return np.where(n_seen < len(observed), needed, 0)


def require_within_reach(observed: Mask, courses: Ints, n_coefficients: int, n_units: int) -> None:
    """Refuse at once what would take many minutes, or more memory than there is."""
    n_subjects, n_visits = len(observed), courses.shape[1]
    n_missing = np.count_nonzero(~observed, axis=0)[courses].sum(axis=1)
    n_courses = int(np.count_nonzero(n_missing))

    def is_within_reach(n_visits: int) -> bool:
        work = Cost(n_subjects, n_visits, n_coefficients, n_units).work
        return n_courses * n_visits * work <= MOST_WORK

    otherwise = "pass missing='keep', which assumes that values are missing by chance"
    if not is_within_reach(n_visits):
        size = f"{count(n_subjects, 'subject')} at {count(n_visits, 'visit')}"
        if len(courses) > 1:
            size += f", in {n_courses:,} levels of the other within factors,"
        fewer = n_visits
        while fewer > 1 and not is_within_reach(fewer):
            fewer = fewer * 9 // 10
        remedy = f"Average neighbouring visits down to {fewer:,}"
        if fewer < 2:
            remedy = "Take those levels in several sets, since each is imputed on its own"
        raise HDRMError(
            f"Imputing the missing values of {size} is beyond the limit of missing='mar'. "
            f"{remedy}, or {otherwise}."
        )
    require_memory(
        Cost(n_subjects, n_visits, n_coefficients, n_units).memory(int(n_missing.max())),
        "Imputing the missing values",
        f"Average neighbouring visits, or {otherwise}.",
    )
