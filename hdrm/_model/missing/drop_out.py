"""The model under another assumption about drop-outs. Nothing is imputed again."""

from __future__ import annotations

from dataclasses import replace

from hdrm._io.labels.drop_out import DropOut
from hdrm._linalg.cluster_rows import for_design
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.notes import mar_assumption
from hdrm._model.missing.reference_error import reference_bias
from hdrm._model.missing.shifts import after_leaving, shifts
from hdrm._utils.errors import HDRMError


def shifted(model: FittedModel) -> FittedModel:
    """From a model under missing at random, to the assumption that its layout has."""
    if model.layout.drop_out is None:
        return model
    at_random = model.data
    pseudo = at_random.curves.source.array.reshape(model.design.curves.n, -1)
    curves = at_random.curves.like(pseudo + shifts(model))
    if not curves.is_finite:
        raise HDRMError("With this delta the values are too large to sum.")
    biases = tuple(dict.fromkeys([*model.biases, reference_bias]))
    return replace(model, data=for_design(curves, model.design), at_random=at_random, biases=biases)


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
