"""What an assumption other than missing at random adds to the drop-outs' values.

This is "Other assumptions about drop-out" in the methods page. Arrays are (curves, measurements),
in group order.
"""

from __future__ import annotations

import numpy as np

from hdrm._io.labels.drop_out import Groups
from hdrm._model.covariates import rows_in_other_groups
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.visits import courses_of
from hdrm._utils.options import Floats, Mask


def after_leaving(model: FittedModel) -> Mask:
    """The values that come after the last observed one of their course."""
    is_after = np.zeros((model.design.curves.n, model.layout.width), bool)
    if model.missing is not None:
        backwards = courses_of(model.layout)[:, ::-1]
        is_missing = ~model.missing.observed[:, backwards]
        is_after[:, backwards] = np.logical_and.accumulate(is_missing, axis=2)
    return is_after


def towards(model: FittedModel, reference: Groups) -> Floats:
    """(curves, coefficients): each curve's row of Z in the reference group, less its own."""
    design = model.design.curves
    return rows_in_other_groups(model.layout, design, reference.counterparts) - design.matrix()


def shifts(model: FittedModel) -> Floats:
    """What the model's assumption adds to each value."""
    layout, design, is_after = model.layout, model.design.curves, after_leaving(model)
    total = np.zeros(is_after.shape)
    if (assumed := layout.drop_out) is None:
        return total
    if assumed.reference:
        data = model.at_random or model.data
        total += towards(model, assumed.reference) @ data.coefficients * data.unit
    if assumed.reference and assumed.strategy == "increments":
        courses = courses_of(layout)
        # (curves, courses, 1): the last visit, or -1 in a course without any value.
        last = (~is_after[:, courses]).sum(axis=2, keepdims=True) - 1
        total[:, courses] -= np.take_along_axis(total[:, courses], last, axis=2) * (last >= 0)
    scales = 1.0 if model.rough_scales is None else model.data.flat(model.rough_scales)
    for groups, delta in assumed.deltas:
        total[groups.is_member[design.groups]] += delta / scales
    return total * is_after
