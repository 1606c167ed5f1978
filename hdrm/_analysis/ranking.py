"""A design's data replaced by its ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdrm._analysis.keeping import sample_from
from hdrm._ground.arrays import in_memory
from hdrm._ground.memory import require_memory
from hdrm._ground.options import Floats
from hdrm._labels.units import split_unit
from hdrm._products.ranks import Ranks
from hdrm._products.sample import Sample

_RESPONSE_PREFIX = "relative effect of "
# About how many arrays of the data's size exist at once while it is ranked.
_COPIES_TO_RANK = 8


def ranked(sample: Sample, pseudo: bool) -> Sample:
    """The sample with H(x) for each value x, as in "Ranks" of the methods page.

    A sample that is ranked already may be ranked again, in either way.
    """
    data = sample.store.data
    require_memory(
        _COPIES_TO_RANK * len(data.codes) * data.width,
        f"Ranking {len(data.order) * data.width:,} values",
        "Ranks need all the data at once: average neighbouring measurements, or transform the "
        "values.",
    )
    data.require_same_sample()
    ranks = Ranks.of(_values_to_rank(sample), data.model, pseudo)

    name, _ = split_unit(sample.layout.response.removeprefix(_RESPONSE_PREFIX))
    layout = replace(sample.layout, response=_RESPONSE_PREFIX + name, is_ranked=True)
    of_ranks = sample_from(ranks.values(), layout, data.model, sample.subjects)

    note = (
        f"The values are {'pseudo-ranks' if pseudo else 'mid-ranks'} between 0 and 1. A mean is a "
        "relative effect: the chance that a value there exceeds one drawn from the whole design."
    )
    # The first note of a ranked sample is this one, which the new one replaces.
    other_notes = sample.notes if sample.ranks is None else sample.notes[1:]
    return replace(of_ranks, dropped=sample.dropped, notes=(note, *other_notes), ranks=ranks)


def _values_to_rank(sample: Sample) -> Floats:
    """(subjects, measurements) in group order, with NaN in gaps and in the padding."""
    layout, data = sample.layout, sample.store.data
    if sample.ranks is not None:
        values = sample.ranks.values()
    elif sample.gaps is not None:
        values = sample.gaps.with_nan()
    else:
        values = in_memory(data.source.array).reshape(len(data.codes), -1)[data.order]
    if layout.dimensions:
        return np.where(layout.measured()[data.model.groups], values, np.nan)
    return values
