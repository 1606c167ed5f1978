"""Find numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import numpy as np

from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Floats, Mask

_REPEATED_DIGITS = [int(digit * n) for digit in "789" for n in range(2, 9)]
_NEAR_NINES = [998, 997, 9998, 9997, 99.9, 999.9, 99.99, 999.99, 9999.9]
# The limits of integer types, and the fill values of climate models and of netCDF.
_FILL_VALUES = [-32768, -32767, 32767, 65535, -(2**31), 1e20, 1e30, 9.969209968386869e36]
_EITHER_SIGN = _REPEATED_DIGITS + _NEAR_NINES
_UNUSUAL = np.array([*_EITHER_SIGN, *(-code for code in _EITHER_SIGN), -9, *_FILL_VALUES])
# These are often real values too, and count only if they recur.
_EVERYDAY = np.array([-1, 0, 9])


def _far_from_the_rest(values: Floats, suspects: Mask, others: Mask) -> dict[float, int]:
    """Count the suspect values whose distance from the others is at least the others' range."""
    rest = values[others]
    if not suspects.any() or rest.size < values.size / 2 or len(np.unique(rest[:2000])) < 4:
        return {}
    codes, times = np.unique(values[suspects], return_counts=True)
    is_far = np.maximum(rest.min() - codes, codes - rest.max()) >= np.ptp(rest)
    return dict(zip(codes[is_far].tolist(), times[is_far].tolist(), strict=True))


def check_missing_codes(what: str, values: Floats) -> list[Diagnostic]:
    """A warning if `values`, which is (subjects, columns) without NaN, seems to hold such codes."""
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    unusual = _UNUSUAL.astype(dtype)
    known = np.append(unusual, _EVERYDAY.astype(dtype))
    # A code that is far from the rest is the smallest or the largest value.
    if not values.size or not ((known == values.min()) | (known == values.max())).any():
        return []
    # A column that is the same for all, such as a baseline of zero, is no code.
    values = values[:, (values != values[0]).any(axis=0)].astype(dtype)
    is_unusual = np.isin(values, unusual)
    # A single 77 or 888 may be an outlier. Longer or negative codes, and 99, count even once.
    counts = {
        code: times
        for code, times in _far_from_the_rest(values, is_unusual, ~is_unusual).items()
        if times > 1 or abs(code) > 900 or code < 0 or code == 99
    }
    for everyday in _EVERYDAY:
        is_code = values == everyday
        far = _far_from_the_rest(values, is_code, ~is_code & ~is_unusual)
        counts |= {code: times for code, times in far.items() if times > 2}
    if not counts:
        return []
    shown = listing([f"{code:g}" for code in counts], quoted=False)
    message = (
        f"{what} holds {shown} in at least {count(sum(counts.values()), 'place')}, far from all "
        "its other values. If that stands for a missing value, replace it by NaN (na_values= in "
        "read_csv)."
    )
    return [data_warning("missing_value_code", message)]
