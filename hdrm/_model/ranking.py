"""A design's data replaced by its ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdrm._io.labels.layout import split_unit
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.imputation import fit_values
from hdrm._model.rank_errors import ranking_bias
from hdrm._model.ranks import Ranks
from hdrm._utils.arrays import in_memory, require_memory
from hdrm._utils.options import Floats

_RESPONSE_PREFIX = "relative effect of "
# About how many arrays of the data's size exist at once while it is ranked.
_COPIES_TO_RANK = 8


def ranked(model: FittedModel, pseudo: bool) -> FittedModel:
    """The model with H(x) for each value x, as in "Ranks" of the methods page.

    A model that is ranked already may be ranked again, by either method.
    """
    data = model.data.curves
    require_memory(
        _COPIES_TO_RANK * len(data.codes) * data.width,
        f"Ranking {len(data.order) * data.width:,} values",
        "Ranks need all the data at once: average neighbouring measurements, or transform the "
        "values.",
    )
    data.require_same_sample()
    ranks = Ranks.of(_values_to_rank(model), data.design, pseudo)

    name, _ = split_unit(model.layout.response.removeprefix(_RESPONSE_PREFIX))
    layout = replace(model.layout, response=_RESPONSE_PREFIX + name, is_ranked=True)
    of_ranks = fit_values(ranks.values(), layout, model.design, model.subjects)

    note = (
        f"The values are {'pseudo-ranks' if pseudo else 'mid-ranks'} between 0 and 1. A mean is a "
        "relative effect: the chance that a value there exceeds one drawn from the whole design."
    )
    # The first note of a ranked model is this one, which the new one replaces.
    other_notes = model.notes if model.ranks is None else model.notes[1:]
    return replace(
        of_ranks,
        dropped=model.dropped,
        notes=(note, *other_notes),
        diagnostics=model.diagnostics,
        biases=(*of_ranks.biases, ranking_bias),
        ranks=ranks,
        origin=model.origin,
    )


def _values_to_rank(model: FittedModel) -> Floats:
    """(subjects, measurements) in group order, with NaN for missing values and padding."""
    layout, data = model.layout, model.data.curves
    if model.ranks is not None:
        values = model.ranks.values()
    elif model.missing is not None:
        values = model.missing.with_nan()
    else:
        values = in_memory(data.source.array).reshape(len(data.codes), -1)[data.order]
    if layout.dimensions:
        return np.where(layout.measured()[data.design.groups], values, np.nan)
    return values
