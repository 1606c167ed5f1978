"""A design's data replaced by its ranks or its logarithms."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hdrm._io.labels.layout import Layout, Logarithm, split_unit, stored_label
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.drop_out import shifted
from hdrm._model.missing.imputation import fit_values
from hdrm._model.rank_errors import ranking_bias
from hdrm._model.ranks import Ranks
from hdrm._utils.arrays import in_memory, require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats

_RESPONSE_PREFIX = "relative effect of "
# About how many arrays of the data's size exist at once while it is ranked or imputed again.
_COPIES = 8


def ranked(model: FittedModel, pseudo: bool) -> FittedModel:
    """The model with H(x) for each value x, as in "Ranks" of the methods page.

    A model that is ranked already may be ranked again, by either method.
    """
    _require_no_delta(model.layout, "Ranks take a reference, but no delta.")
    ranks = Ranks.of(all_values(model, "Ranking"), model.design.curves, pseudo)
    name, _ = split_unit(model.layout.response.removeprefix(_RESPONSE_PREFIX))
    layout = replace(model.layout, response=_RESPONSE_PREFIX + name, is_ranked=True, logarithm=None)
    of_ranks = _refitted(model, ranks.values(), layout)

    note = (
        f"The values are {'pseudo-ranks' if pseudo else 'mid-ranks'} between 0 and 1. A mean is a "
        "relative effect: the chance that a value there exceeds one drawn from the whole design."
    )
    # The first note of a ranked model is this one, which the new one replaces.
    other_notes = model.notes if model.ranks is None else model.notes[1:]
    biases = (*of_ranks.biases, ranking_bias)
    return replace(of_ranks, notes=(note, *other_notes), biases=biases, ranks=ranks)


def logged(model: FittedModel) -> FittedModel:
    """The model of the natural logarithms. Any missing values are imputed on that scale."""
    layout = model.layout
    if layout.is_ranked:
        raise HDRMError("Ranks are the same for the logarithms of the values. Leave logged() out.")
    _require_no_delta(layout, "Call logged() before with_drop_out.")
    values = all_values(model, "Taking the logarithm of")
    if (is_refused := (values <= 0).any(axis=1)).any():
        raise HDRMError(
            f"{layout.response!r} is zero or negative for the {layout.curve_noun}s "
            f"{listing(model.subjects[is_refused])}, and so has no logarithm. For counts, write "
            "np.log1p(...) in the formula; otherwise use ranked()."
        )
    response = f"log {split_unit(layout.response)[0]}"
    layout = replace(layout, response=response, logarithm=Logarithm(math.e, stored_label(layout)))
    return _refitted(model, np.log(values, dtype=np.float64), layout)


def _require_no_delta(layout: Layout, advice: str) -> None:
    if layout.drop_out and layout.drop_out.deltas:
        raise HDRMError(f"The drop-outs have a delta, in units that this would change. {advice}")


def _refitted(model: FittedModel, values: Floats, layout: Layout) -> FittedModel:
    return replace(
        shifted(fit_values(values, layout, model.design, model.subjects)),
        dropped=model.dropped,
        notes=model.notes,
        diagnostics=model.diagnostics,
        origin=model.origin,
    )


def all_values(model: FittedModel, purpose: str) -> Floats:
    """(subjects, measurements) in group order, with NaN for missing values and padding."""
    layout, data = model.layout, model.data.curves
    require_memory(
        _COPIES * len(data.codes) * data.width,
        f"{purpose} {len(data.order) * data.width:,} values",
        "That needs all the data at once: average neighbouring measurements, or transform the "
        "values before building the design.",
    )
    data.require_same_sample()
    if model.ranks is not None:
        values = model.ranks.values()
    elif model.missing is not None:
        values = model.missing.with_nan()
    else:
        values = in_memory(data.source.array).reshape(len(data.codes), -1)[data.order]
    if layout.dimensions:
        return np.where(layout.measured()[data.design.groups], values, np.nan)
    return values
