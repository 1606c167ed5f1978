"""Which measurements share a unit, and so a random intercept under ``missing="keep"``.

An intercept adds one amount to each of them, so they must have one unit. Visits do, while the
levels of an unordered factor may be different variables.
"""

from __future__ import annotations

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.milestones import milestone_of
from hdrm._io.labels.naming import names_items, names_time
from hdrm._io.labels.order import order_of
from hdrm._io.labels.reading import plain_text
from hdrm._utils.options import Ints

# More levels than this are not searched for words such as "baseline".
MOST_NAMED_VISITS = 30


def has_one_unit(factor: Factor) -> bool:
    """Whether it is ordered, or its name or labels such as "pre" show it to be visits."""
    if order_of(factor).is_ordered or names_time(factor.name):
        return True
    if names_items(factor.name) or len(factor) > MOST_NAMED_VISITS:
        return False
    found = [stage for label in factor.levels if (stage := milestone_of(plain_text(label)))]
    # A lone "base" or "end" may as well be the name of a variable.
    return 2 * len(found) > len(factor) or any(stage.is_certain for stage in found)


def separate_axes(layout: Layout) -> tuple[int, ...]:
    """The positions of the within factors whose levels may each have a unit of their own."""
    return tuple(axis for axis, factor in enumerate(layout.within) if not has_one_unit(factor))


def intercept_courses(layout: Layout) -> Ints:
    """The position of each measurement, as (intercepts of a subject, measurements of each)."""
    axes = separate_axes(layout)
    positions = np.arange(layout.width).reshape([len(factor) for factor in layout.within])
    positions = np.moveaxis(positions, axes, range(len(axes)))
    return positions.reshape(np.prod(positions.shape[: len(axes)], dtype=int), -1)
