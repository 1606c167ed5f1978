"""Find numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import numpy as np

from hdrm._ground.arrays import in_memory
from hdrm._ground.options import Floats
from hdrm._products.sample import Sample
from hdrm._readers.missing_codes import missing_code_cautions

_MOST_VALUES = 20_000


def _suspect_columns(sample: Sample) -> Floats | None:
    """A code inflates its measurement's variance, so the most variable ones are enough."""
    data, gaps = sample.store.data, sample.gaps
    n, in_reach = len(data.codes), data.source.in_memory
    columns = np.arange(data.width)
    if not in_reach or n * data.width > _MOST_VALUES:
        wanted = min(max(_MOST_VALUES // n, 1) if in_reach else 2, data.width)
        columns = np.argpartition(data.variances, -wanted)[-wanted:]
        typical = np.median(data.variances[:: max(data.width // 1000, 1)])
        # Reading from a store may cost a whole pass, so there the variance must stand out more.
        if data.width > 2 and data.variances[columns].max() <= (1.5 if in_reach else 25) * typical:
            return None
    if gaps is not None:
        values, observed = gaps.values[:, columns], gaps.observed[:, columns]
        return np.where(observed, values, np.nanmedian(np.where(observed, values, np.nan), axis=0))
    places = np.unravel_index(columns, data.shape)
    if in_reach:
        return data.source.array[(slice(None), *places)][data.order]
    blocks = [
        data.source.array[(slice(None), *(slice(i, i + 1) for i in place))]
        for place in zip(*places, strict=True)
    ]
    return np.column_stack([in_memory(block).ravel() for block in blocks])[data.order]


def missing_value_codes(sample: Sample) -> list[str]:
    """A warning if such a number lies farther from all other values than those span."""
    values = _suspect_columns(sample)
    return [] if values is None else missing_code_cautions(repr(sample.layout.response), values)
