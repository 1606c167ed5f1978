"""Find numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import numpy as np

from hdrm._ground.arrays import in_memory
from hdrm._ground.errors import count, listing
from hdrm._ground.options import Floats
from hdrm._products.sample import Sample

_RUNS = [int(digit * n) for digit in "789" for n in range(2, 9)] + [
    998,
    997,
    9998,
    9997,
    99.9,
    999.9,
    99.99,
    999.99,
    9999.9,
]
_LOUD = np.array(
    [
        *_RUNS,
        *(-x for x in _RUNS),
        -9,
        -32768,
        -32767,
        32767,
        65535,
        -(2**31),
        1e20,
        1e30,
        9.969209968386869e36,
    ]
)
# These are often real values too, and count only if they recur.
_QUIET = np.array([-1, 0, 9])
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
    values, response = _suspect_columns(sample), sample.layout.response
    if values is None:
        return []
    known = np.append(_LOUD, _QUIET).astype(values.dtype if values.dtype == np.float32 else float)
    if not (known == values.min()).any() and not (known == values.max()).any():
        return []
    # A measurement that is the same for all, such as a baseline of zero, is no code.
    values = values[:, (values != values[0]).any(axis=0)].astype(known.dtype)
    loud = np.isin(values, known[: len(_LOUD)])
    found: dict[float, int] = {}
    for suspects in (loud, *(values == code for code in _QUIET)):
        rest = values[~suspects & ~loud]
        if not suspects.any() or rest.size < values.size / 2 or len(np.unique(rest[:2000])) < 4:
            continue
        codes, times = np.unique(values[suspects], return_counts=True)
        far = np.maximum(rest.min() - codes, codes - rest.max()) >= np.ptp(rest)
        plausible = (
            times > 2
            if suspects is not loud
            else (times > 1) | (np.abs(codes) > 900) | (codes < 0) | (codes == 99)
        )
        found |= dict(
            zip(codes[far & plausible].tolist(), times[far & plausible].tolist(), strict=True)
        )
    if not found:
        return []
    shown = listing([f"{code:g}" for code in found], quoted=False)
    return [
        f"{response!r} holds {shown} in at least {count(sum(found.values()), 'place')}, far from "
        "all its other values. If that stands for a missing value, replace it by NaN (na_values= "
        "in read_csv)."
    ]
