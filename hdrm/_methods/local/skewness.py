"""Whether the data is skewed enough to make the resampling of `locate` liberal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from hdrm._ground.options import Floats
from hdrm._products.effect import Effect

# The skewness of the estimate above which the calibration study shows too many findings.
_HARMFUL = 0.04
# The one-sided level of the t-tests of asymmetry.
_LEVEL = 0.002
_LOCATIONS_SAMPLED = 64
# The mean slope of tanh(2z) for normal z.
_MEAN_SLOPE = 0.73
# For slightly skewed data, the mean of a subject's asymmetry is this many SDs per unit of skewness.
_ASYMMETRY_PER_SKEWNESS = 0.3
# Skewness in both directions is tested against so many sign vectors, on at most so many subjects.
_N_FLIPS, _MOST_FLIPPED = 255, 256
# Heavy tails alone raise the sums of asymmetry somewhat above those of random signs.
_LEAST_EXCESS = 2


def _influence(effect: Effect, signed: bool) -> Floats:
    """Each subject's weight in the estimate, or the size of that for several contrasts."""
    if not signed:
        return np.sqrt(effect.diagonal / effect.model.n)
    contrast = np.zeros(len(effect.form))
    contrast[effect.target] = effect.between.whole.matrix()[0]
    return effect.model.weights(contrast)


def _exposure(effect: Effect) -> float:
    """The skewness of the estimate for like groups of skewness 1.

    It is 0 for several between contrasts, where signs stayed cautious in simulations.
    """
    directions = effect.directions.columns
    if directions.shape[1] > 1:
        return 0.0
    weights = effect.model.weights(directions[:, 0])
    return float((weights**3).sum() / (weights @ weights) ** 1.5)


def _differs_from_zero(values: Floats, n: int) -> bool:
    """A t-test of `n` values. Any further entries are zero."""
    total = values.sum()
    squares = max(values @ values - total**2 / n, 0)
    return bool(abs(total) > special.stdtrit(n - 1, 1 - _LEVEL) * np.sqrt(squares * n / (n - 1)))


@lru_cache(maxsize=4)
def _fixed_signs(n_subjects: int) -> Floats:
    """(1 + flips, subjects): all ones, then random signs that owe nothing to the user's seed."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_FLIPS, n_subjects))
    # Few subjects would often get one sign for all, which only repeats the data.
    is_mixed = np.ptp(signs, axis=1) > 0
    return np.vstack([np.ones(n_subjects), signs[is_mixed]])


def _squared_sums(asymmetry: Floats) -> Floats:
    """Σ over the columns of (Σ_j ε_j a_j)²/Σ_j a_j², for each of `_fixed_signs`."""
    if len(asymmetry) > _MOST_FLIPPED:
        asymmetry = asymmetry[np.linspace(0, len(asymmetry) - 1, _MOST_FLIPPED).astype(int)]
    lengths = np.linalg.norm(asymmetry, axis=0)
    sums = _fixed_signs(len(asymmetry)) @ (asymmetry / np.where(lengths > 0, lengths, np.inf))
    return np.einsum("bu,bu->b", sums, sums)


@dataclass(frozen=True, eq=False)
class Skewness:
    """Sums over locations, so that those of several tiles add up.

    `of_estimate` sums the skewness of the estimate. `asymmetry` has an entry per subject. It
    measures the data's with a bounded function, whose mean is a far steadier sign of it than a
    third moment is. `directed` is that with the sign that the subject has in the estimate.

    In those three, locations that lean opposite ways cancel. In `squared_sums` they do not.
    `exposure` sums `_exposure`.
    """

    of_estimate: float
    asymmetry: Floats
    directed: Floats
    squared_sums: Floats
    exposure: float

    @classmethod
    def of(cls, effect: Effect, residuals: Floats, signed: bool) -> Skewness:
        """From a sample of the locations. `residuals` is as in a `Fit`."""
        model, (_, n_components, n_locations) = effect.model, residuals.shape
        step = max(n_locations // _LOCATIONS_SAMPLED, 1)
        x = residuals[:, :, ::step].reshape(model.n, -1)
        influence = _influence(effect, signed)
        # With t1/N = 1, each component of the estimate has the variance 1/k.
        of_estimate = n_components**1.5 * influence**3 @ (x * x * x).mean(axis=1)

        spreads = np.sqrt(model.by_group(x * x, 0) / model.sizes[:, None])[model.groups]
        z = x / np.where(spreads > 0, spreads, np.inf)
        bounded, is_involved = np.tanh(2 * z), effect.involved[model.groups]
        # The linear term makes the level of a subject drop out.
        asymmetry = (_MEAN_SLOPE * z - bounded).mean(axis=1) * (n_locations * is_involved)
        # Squares would add up any error of that slope, so here each column gets its own.
        slopes = 2 - 2 * (bounded[is_involved] ** 2).mean(axis=0)
        by_column = (slopes * z - bounded)[is_involved]
        return cls(
            n_locations * float(of_estimate),
            asymmetry,
            asymmetry * np.sign(influence),
            n_locations / x.shape[1] * _squared_sums(by_column),
            n_locations * _exposure(effect),
        )

    def __add__(self, other: Skewness) -> Skewness:
        return Skewness(
            self.of_estimate + other.of_estimate,
            self.asymmetry + other.asymmetry,
            self.directed + other.directed,
            self.squared_sums + other.squared_sums,
            self.exposure + other.exposure,
        )

    def is_asymmetric(self, n_subjects: int) -> bool:
        """Whether the subjects agree on a direction."""
        measures = (self.asymmetry, self.directed)
        return any(_differs_from_zero(values, n_subjects) for values in measures)

    def is_harmful(self, n_subjects: int, n_tested: int) -> bool:
        """Whether the estimate is skewed enough to matter, and the subjects agree on that."""
        return self.is_asymmetric(n_subjects) and abs(self.of_estimate) / n_tested >= _HARMFUL

    @property
    def _excess(self) -> float:
        """A column's term has the mean 1 under random signs, so this is its mean in the data."""
        return float(self.squared_sums[0] / max(self.squared_sums[1:].mean(), 1e-300))

    def leans_in_places(self, least_excess: float = _LEAST_EXCESS) -> bool:
        """Whether single locations are skewed, whichever way each leans."""
        is_extreme = self.squared_sums[0] > self.squared_sums[1:].max()
        return bool(is_extreme and self._excess >= least_excess)

    def may_harm_in_both_directions(self, n_subjects: int, n_tested: int) -> bool:
        """Whether single locations are skewed enough to matter."""
        if not self.leans_in_places():
            return False
        mean_asymmetry = np.sqrt((self._excess - 1) / min(n_subjects, _MOST_FLIPPED))
        skewness = mean_asymmetry / _ASYMMETRY_PER_SKEWNESS
        return bool(skewness * abs(self.exposure) / n_tested >= _HARMFUL)
