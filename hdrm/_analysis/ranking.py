"""A design's data replaced by its ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdrm._analysis.keeping import sample_from
from hdrm._ground.arrays import in_memory
from hdrm._ground.resources import require_memory
from hdrm._products.ranks import Ranks
from hdrm._products.sample import Sample

_RELATIVE = "relative effect of "


def ranked(sample: Sample, pseudo: bool) -> Sample:
    layout, data = sample.layout, sample.store.data
    require_memory(
        8 * len(data.codes) * data.width,
        f"Ranking {len(data.order) * data.width:,} values",
        "Ranks need all the data at once: average neighbouring measurements, or transform the "
        "values.",
    )
    data.require_same_sample()
    if sample.ranks is not None:
        values = sample.ranks.values()
    elif sample.gaps is not None:
        values = sample.gaps.with_nan()
    else:
        values = in_memory(data.source.array).reshape(len(data.codes), -1)[data.order]
    if layout.dimensions:
        values = np.where(layout.measured()[data.model.groups], values, np.nan)
    ranks = Ranks.of(values, data.model, pseudo)
    layout = replace(layout, response=_RELATIVE + layout.response.removeprefix(_RELATIVE))
    made = sample_from(ranks.values(), layout, data.model, sample.subjects)
    note = (
        f"The values are {'pseudo-ranks' if pseudo else 'mid-ranks'} between 0 and 1. A mean is a "
        "relative effect: the chance that a value there exceeds one drawn from the whole design."
    )
    earlier = sample.notes[sample.ranks is not None :]
    return replace(made, dropped=sample.dropped, notes=(note, *earlier), ranks=ranks)
