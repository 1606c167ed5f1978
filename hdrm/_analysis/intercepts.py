"""Which measurements share a unit, and so a random intercept under ``missing="keep"``.

An intercept adds one amount to each of them, so they must have one unit. Visits do, while the
levels of an unordered factor may be different variables.
"""

from __future__ import annotations

import re

import numpy as np
from scipy import special

from hdrm._ground.errors import listing
from hdrm._ground.options import Ints
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout
from hdrm._labels.milestones import milestone_of
from hdrm._labels.order import order_of
from hdrm._labels.reading import plain_text
from hdrm._products.gaps import Gaps
from hdrm._products.sample import Sample

# The end of a name such as "visit", "AVISIT" or "time_point".
_OCCASIONS = re.compile(
    r"(visit|time|session|occasion|period|phase|wave|day|week|month|year)s?"
    r"([ _.]?(point|name|label|id)s?)?$"
)
# Intercepts earn a warning if they multiply a mean's variance by more than this, beyond chance.
_HARMFUL_RATIO, _LEVEL = 25, 0.001
# More levels than this are not searched for words such as "baseline".
_MOST_NAMED_VISITS = 30


def has_one_unit(factor: Factor) -> bool:
    """Whether it is ordered, or its name or a label such as "pre" shows it to be visits."""
    if order_of(factor).is_ordered or _OCCASIONS.search(factor.name.casefold()):
        return True
    if len(factor) > _MOST_NAMED_VISITS:
        return False
    return any(milestone_of(plain_text(label)) for label in factor.levels)


def separate_axes(layout: Layout) -> tuple[int, ...]:
    """The positions of the within factors whose levels may each have a unit of their own."""
    return tuple(axis for axis, factor in enumerate(layout.within) if not has_one_unit(factor))


def intercept_courses(layout: Layout) -> Ints:
    """The position of each measurement, as (intercepts of a subject, measurements of each)."""
    axes = separate_axes(layout)
    positions = np.arange(layout.width).reshape([len(factor) for factor in layout.within])
    positions = np.moveaxis(positions, axes, range(len(axes)))
    return positions.reshape(np.prod(positions.shape[: len(axes)], dtype=int), -1)


def unequal_units(sample: Sample, gaps: Gaps) -> list[str]:
    """A warning if intercepts on a larger scale drown the means of some measurement.

    Labels such as the column numbers of a plain array have an order, and may yet be variables.
    """
    if gaps.variance_ratios is None:
        return []
    layout, model = sample.layout, sample.store.data.model
    suspects = np.flatnonzero(gaps.variance_ratios > _HARMFUL_RATIO)
    ratios = gaps.variance_ratios[suspects]
    # The few values of a sparse measurement may lie close together by chance.
    dof = gaps.observed[:, suspects].sum(axis=0) - model.n_fitted.sum()
    is_drowned = layout.width * special.chdtr(dof, dof * _HARMFUL_RATIO / ratios) < _LEVEL
    if not is_drowned.any():
        return []
    return [
        f"The means at {listing(layout.measurements()[suspects[is_drowned]])} are unreliable: "
        "missing='keep' adjusts them by the subjects' other measurements, which vary on a much "
        "larger scale. If the levels of a within factor are different variables, name it "
        "'variable' and state no order for it, so that each is completed on its own. Otherwise "
        "transform the values, or pass missing='mar'."
    ]
