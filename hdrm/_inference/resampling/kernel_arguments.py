"""The arguments of `kernels`, in their own module so that making them does not load numba."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdrm._utils.options import Floats, Ints


class Terms(NamedTuple):
    """What the kernels need of one batch at one tile.

    Attributes
    ----------
    forms : (forms, resamples, components, locations)
        The coefficients b, and then any forms ψ; without those, b stands in for ψ.
    weights : (coefficients, locations)
    totals : (resamples, locations), or one row that holds for all
        t1/N is `totals` less the sum of weights × b × ψ.
    """

    forms: Floats
    weights: Floats
    totals: Floats


class Rule(NamedTuple):
    """How terms become F.

    Attributes
    ----------
    contrasts, if_negative
        As in `PointwiseTest`.
    no_variance
        F is 0 where t1/N is at most this share of the total.
    """

    contrasts: Floats
    if_negative: float
    no_variance: float


class Pairs(NamedTuple):
    """Tests of one contrast of two groups' means each. The arrays are (pairs, 2).

    Attributes
    ----------
    groups
        Their positions among the groups that are resampled.
    contrasts, if_negative
        As in `Rule`.
    weights
        As in `Terms`, for all locations.
    """

    groups: Ints
    contrasts: Floats
    weights: Floats
    if_negative: float


class Bound(NamedTuple):
    """How the coefficients c of `screening` bound F, in single precision.

    Attributes
    ----------
    contrasts : (contrasts, coefficients)
        Rows over c, whose squares add up to Q/N.
    variances : (coefficients,)
        The diagonal of Q'ΛQ. The largest is 1.
    error_of_estimate, error
        The most that rounding can change the root of Q/N, and that of c'Q'ΛQc.
    """

    contrasts: Floats
    variances: Floats
    error_of_estimate: np.float32
    error: np.float32


class Screened(NamedTuple):
    """One kind of residual x at one tile: first for the bound, and then for F itself.

    Attributes
    ----------
    directions : (subjects, components × locations)
        x, scaled to a length of one at each location.
    roots : (locations,)
        The root of x'Λx on that scale, rounded down.
    residuals : (locations, components, subjects)
    totals : (locations,)
    """

    directions: Floats
    roots: Floats
    residuals: Floats
    totals: Floats


class Ladder(NamedTuple):
    """A look-up table that ranks a resampled F among the observed values.

    Attributes
    ----------
    rungs
        The distinct observed values, ascending.
    cells_per_unit
        A value lies in the cell ⌊√F × `cells_per_unit`⌋, or else in the last. Single precision is
        quicker there, and does no harm as long as the rungs are rounded alike.
    below : (cells + 1,)
        Twice the number of rungs in the cells before each, plus one if it has any itself.
    """

    rungs: Floats
    cells_per_unit: np.float32
    below: Ints
