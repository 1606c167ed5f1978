"""Missing values for simulated studies: scattered by chance, or from drop-out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.missing.mar.course import SPARE_SUBJECTS
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# Each group's share of missing values, or the user's ``missing(rng, shape)``.
Missing: TypeAlias = "Floats | Callable[[np.random.Generator, tuple[int, int]], Any]"

# The fewest subjects that each group keeps at every measurement, if there are no slopes.
FEWEST_OBSERVED = 3
# With few subjects left, an imputation model has two predictors from earlier visits.
_SHORTEST_HISTORY = 2


def _fewest_observed(design: DesignMatrix) -> int:
    """In each group. Slopes raise it by the largest share of them that a group has to fit."""
    # The margin keeps rounding error from lifting a whole number to the next.
    return FEWEST_OBSERVED + math.ceil(design.n_fitted.max() - 1 - 1e-9)


def draw_missing(
    missing: Missing, design: DesignMatrix, width: int, rng: np.random.Generator
) -> Mask:
    """Where values are missing, as (subjects, measurements).

    Enough values stay observed for every study to be testable, so none has to be discarded.
    """
    sizes, shape = design.sizes, (design.n, width)
    if callable(missing):
        is_missing = np.array(missing(rng, shape))
        if is_missing.shape != shape or is_missing.dtype != bool:
            raise HDRMError(f"missing(rng, {shape}) must return a boolean array of that shape.")
    else:
        is_missing = rng.random(shape) < missing.repeat(sizes)[:, None]
    # The pieces are views, so the changes reach `is_missing`.
    for of_group in np.split(is_missing, np.cumsum(sizes)[:-1]):
        _keep_enough_observed(of_group, _fewest_observed(design), rng)
    # A subject without any value gets one back, at a random measurement.
    empty = np.flatnonzero(is_missing.all(axis=1))
    is_missing[empty, rng.integers(width, size=len(empty))] = False
    return is_missing


def _keep_enough_observed(is_missing: Mask, fewest: int, rng: np.random.Generator) -> None:
    """Mark random values of a group as observed, in place, until each measurement has enough."""
    size = len(is_missing)
    n_observed = (~is_missing).sum(axis=0)
    for t in np.flatnonzero(n_observed < min(fewest, size)):
        # The observed subjects sort first, and the rest at random.
        subjects = np.argsort(is_missing[:, t] + rng.random(size))
        is_missing[subjects[:fewest], t] = False


@dataclass(frozen=True, eq=False)
class DropOut:
    """The arguments of `drop_out`. A scenario checks them against its groups."""

    share: Any
    dependence: Any
    visits: str | None


def drop_out(share: Any, dependence: Any = 0, *, visits: str | None = None) -> DropOut:
    """Monotone drop-out, for the `missing` argument of a `Scenario`.

    All subjects attend the first visit, and the same share of those remaining drops out after each.
    Enough stay for the study to be testable: at least three per group, or five in a single group,
    and more with slopes. In clusters, each curve ends on its own.

    Parameters
    ----------
    share : float or sequence
        The share of dropouts by the last visit, for all groups or for each.
    dependence : float or sequence, default 0
        How far the log odds of leaving rise for each SD by which a subject's last value lies above
        its true mean. With 0 subjects leave by chance, and with ``[1, -1]`` the first group
        loses its high values and the second its low ones. The last value is averaged over any
        other within factors.
    visits : str, optional
        As for `RepeatedMeasuresDesign`.

    Returns
    -------
    object
        To be passed as ``missing=`` to `Scenario`.

    Examples
    --------
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario(
    ...     [30, 30],
    ...     6,
    ...     covariance=simulation.autoregressive(0.7),
    ...     missing=simulation.drop_out(0.3, dependence=[1, -1]),
    ... )
    >>> size = simulation.rejection_rate(scenario, "interaction", n_simulations=200, rng=1)
    >>> size.rate < 0.1
    True
    """
    return DropOut(share, dependence, visits)


@dataclass(frozen=True, eq=False)
class Departures:
    """A `DropOut` for one layout.

    Attributes
    ----------
    shares, dependences : (groups,)
    courses : (levels of the other within factors, visits)
        The position of each measurement.
    """

    shares: Floats
    dependences: Floats
    visits: str
    courses: Ints

    def missing(self, deviations: Floats, design: DesignMatrix, rng: np.random.Generator) -> Mask:
        """Where values are missing, from their `deviations` from the true means.

        Both are (subjects, measurements).
        """
        sizes = design.sizes
        in_all = design.n_coefficients + _SHORTEST_HISTORY + SPARE_SUBJECTS
        fewest = max(_fewest_observed(design), math.ceil(in_all / design.n_groups))
        by_visit = deviations[:, self.courses].mean(axis=1)
        by_group = zip(
            np.split(by_visit, np.cumsum(sizes)[:-1]), self.shares, self.dependences, strict=True
        )
        has_left = np.concatenate([_has_left(*group, fewest, rng) for group in by_group])
        is_missing = np.empty(deviations.shape, bool)
        is_missing[:, self.courses] = has_left[:, None]
        return is_missing


def _has_left(
    deviations: Floats, share: float, dependence: float, fewest: int, rng: np.random.Generator
) -> Mask:
    """For one group, as (subjects, visits). `fewest` subjects stay to the end."""
    n_visits = deviations.shape[1]
    has_left = np.zeros(deviations.shape, bool)
    if share == 0 or n_visits == 1:
        return has_left
    hazard = 1 - (1 - share) ** (1 / (n_visits - 1))
    for visit in range(n_visits - 1):
        present = np.flatnonzero(~has_left[:, visit])
        last = deviations[present, visit]
        # Only observed values may enter, or the drop-out would not be missing at random.
        sd = math.sqrt(last @ last / len(last)) or 1.0
        probabilities = _probabilities(dependence * last / sd, hazard)
        dropouts = rng.permutation(present[rng.random(len(present)) < probabilities])
        has_left[dropouts[: max(len(present) - fewest, 0)], visit + 1 :] = True
    return has_left


def _probabilities(log_odds: Floats, mean: float) -> Floats:
    """The probabilities for these log odds, with the intercept that gives them this `mean`."""
    from scipy.optimize import brentq

    def excess(shift: float) -> float:
        return float(special.expit(log_odds + shift).mean() - mean)

    centre, reach = special.logit(mean), np.abs(log_odds).max() + 1
    return np.asarray(special.expit(log_odds + brentq(excess, centre - reach, centre + reach)))
