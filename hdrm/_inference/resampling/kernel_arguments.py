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
