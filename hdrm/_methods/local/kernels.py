"""The compiled loops that turn linear forms into F. Importing this module loads numba.

Their common arguments, for the locations of one tile:

forms : (forms, resamples, components, locations)
    The coefficients b, and then any forms ψ; without those, b stands in for ψ.
contrasts : (contrasts, coefficients)
    Q/N is the sum of the squares of these contrasts of b.
weights : (coefficients, locations), and totals : (locations,)
    t1/N is `totals` less the sum of weights × b × ψ.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hdrm._ground.compiled import kernel
from hdrm._ground.options import Floats

# No value is NaN or infinite here, and saying so lets the loops use vector instructions.
_vectorized = partial(kernel, fastmath={"nnan", "ninf", "nsz", "reassoc", "contract"})
# A resample can have no variance. This share of the total keeps its F finite.
_LEAST_VARIANCE = 1e-14


@_vectorized
def _ratio(q: float, t1: float, total: float, estimate: float) -> float:
    """F, with the sign of `estimate`."""
    f = q / max(t1, _LEAST_VARIANCE * total)
    return -f if estimate < 0 else f


@_vectorized
def _of_one_or_two_means(
    first: Floats, last: Floats, contrast: Floats, weights: Floats, totals: Floats, out: Floats
) -> None:
    """The commonest case, in one pass. With one group, `last` is `first` and counts for nothing."""
    has_two = len(contrast) - 1.0
    of_first, of_last = contrast[0], has_two * contrast[-1]
    first_weights, last_weights = weights[0], weights[-1]
    for u in range(len(out)):
        estimate = of_first * first[u] + of_last * last[u]
        explained = first_weights[u] * first[u] ** 2 + has_two * last_weights[u] * last[u] ** 2
        out[u] = _ratio(estimate**2, totals[u] - explained, totals[u], estimate)


@_vectorized
def _of_any_model(
    forms: Floats,
    resample: int,
    contrasts: Floats,
    weights: Floats,
    totals: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Each inner loop runs along the locations, so that it vectorizes. `work` has three rows."""
    n_forms, _, n_components, n_locations = forms.shape
    n_coefficients = len(weights)
    estimate, q, t1 = work[0], work[1], work[2]
    for u in range(n_locations):
        q[u], t1[u] = 0.0, totals[u]
    for component in range(n_components):
        for i in range(n_coefficients):
            b, weight = forms[i, resample, component], weights[i]
            psi = forms[n_forms - n_coefficients + i, resample, component]
            for u in range(n_locations):
                t1[u] -= weight[u] * b[u] * psi[u]
        for contrast in contrasts:
            estimate[:] = 0.0
            for i in range(n_coefficients):
                b, entry = forms[i, resample, component], contrast[i]
                if entry != 0:
                    for u in range(n_locations):
                        estimate[u] += entry * b[u]
            for u in range(n_locations):
                q[u] += estimate[u] ** 2
    for u in range(n_locations):
        out[u] = _ratio(q[u], t1[u], totals[u], estimate[u])


@_vectorized
def _signed_f(
    forms: Floats,
    resample: int,
    contrasts: Floats,
    weights: Floats,
    totals: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """One resample's F at each location, with the sign of the last contrast."""
    n_forms, n_components = forms.shape[0], forms.shape[2]
    if n_forms == len(weights) <= 2 and n_components == len(contrasts) == 1:
        first, last = forms[0, resample, 0], forms[n_forms - 1, resample, 0]
        _of_one_or_two_means(first, last, contrasts[0], weights, totals, out)
    else:
        _of_any_model(forms, resample, contrasts, weights, totals, work, out)


@_vectorized
def _largest_size(values: Floats) -> float:
    """Doubles without their sign bit sort as integers do, whose maximum always vectorizes."""
    bits, largest = values.view(np.int64), 0
    for u in range(len(bits)):
        largest = max(largest, bits[u] & 0x7FFF_FFFF_FFFF_FFFF)
    return np.int64(largest).view(np.float64)


@_vectorized
def largest_f(
    forms: Floats, contrasts: Floats, weights: Floats, totals: Floats, largest: Floats
) -> None:
    """Raise each resample's entry of `largest` to its largest F in this tile."""
    work, values = np.empty((3, len(totals))), np.empty(len(totals))
    for resample in range(len(largest)):
        _signed_f(forms, resample, contrasts, weights, totals, work, values)
        largest[resample] = max(largest[resample], _largest_size(values))


@_vectorized
def f_maps(
    forms: Floats,
    contrasts: Floats,
    weights: Floats,
    totals: Floats,
    signed: bool,
    maps: Floats,
    start: int,
    largest: Floats,
) -> None:
    """As `largest_f`, and write F into `maps`, (resamples, all locations), from `start` on."""
    work = np.empty((3, len(totals)))
    for resample in range(len(largest)):
        values = maps[resample, start : start + len(totals)]
        _signed_f(forms, resample, contrasts, weights, totals, work, values)
        largest[resample] = max(largest[resample], _largest_size(values))
        if not signed:
            for u in range(len(values)):
                values[u] = abs(values[u])
