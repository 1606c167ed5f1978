"""Shift the drop-outs' values, for an assumption other than missing at random.

This is "Other assumptions about drop-out" in the methods page. Nothing is imputed again. Arrays are
(curves, measurements), in group order.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdrm._io.labels.drop_out import DropOut
from hdrm._linalg.cluster_rows import for_design
from hdrm._model.covariates import rows_in_other_groups
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.notes import mar_assumption
from hdrm._model.missing.visits import courses_of
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Mask


def after_leaving(model: FittedModel) -> Mask:
    """The values that come after the last observed one of their course."""
    is_after = np.zeros((model.design.curves.n, model.layout.width), bool)
    if model.missing is not None:
        backwards = courses_of(model.layout)[:, ::-1]
        is_missing = ~model.missing.observed[:, backwards]
        is_after[:, backwards] = np.logical_and.accumulate(is_missing, axis=2)
    return is_after


def shifts(model: FittedModel) -> Floats:
    """What the model's assumption adds to each value."""
    layout, design, is_after = model.layout, model.design.curves, after_leaving(model)
    total = np.zeros(is_after.shape)
    if (assumed := layout.drop_out) is None:
        return total
    if assumed.reference:
        data = model.at_random or model.data
        in_reference = rows_in_other_groups(layout, design, assumed.reference.counterparts)
        total += (in_reference - design.matrix()) @ data.coefficients * data.unit
    if assumed.reference and assumed.strategy == "increments":
        courses = courses_of(layout)
        # (curves, courses, 1): the last visit, or -1 in a course without any value.
        last = (~is_after[:, courses]).sum(axis=2, keepdims=True) - 1
        total[:, courses] -= np.take_along_axis(total[:, courses], last, axis=2) * (last >= 0)
    scales = 1.0 if model.rough_scales is None else model.data.flat(model.rough_scales)
    for groups, delta in assumed.deltas:
        total[groups.is_member[design.groups]] += delta / scales
    return total * is_after


def shifted(model: FittedModel) -> FittedModel:
    """From a model under missing at random, to the assumption that its layout has."""
    if model.layout.drop_out is None:
        return model
    at_random = model.data
    pseudo = at_random.curves.source.array.reshape(model.design.curves.n, -1)
    curves = at_random.curves.like(pseudo + shifts(model))
    if not curves.is_finite:
        raise HDRMError("With this delta the values are too large to sum.")
    return replace(model, data=for_design(curves, model.design), at_random=at_random)


def assuming(model: FittedModel, assumed: DropOut) -> FittedModel:
    """Under another assumption, which its notes then state. Without drop-outs none is needed."""
    if not after_leaving(model).any():
        return model
    layout = replace(
        model.layout, drop_out=assumed if assumed.reference or assumed.deltas else None
    )
    before, after = mar_assumption(model.layout), mar_assumption(layout)
    notes = tuple(after if note == before else note for note in model.notes)
    data = model.at_random or model.data
    return shifted(replace(model, layout=layout, data=data, at_random=None, notes=notes))
