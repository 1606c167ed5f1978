"""Covariance structures, as maps from independent innovations to correlated measurements."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from hdrm._io.labels.layout import Layout
from hdrm._io.numbers import square_for
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, whole_number

# Takes a number k, and draws (subjects, k) fresh innovations of mean 0 and variance 1.
Innovations: TypeAlias = Callable[[int], Floats]

# Asymmetry and negative eigenvalues up to this share of the largest one are rounding error.
_ROUNDING = 1e-8


class Covariance(ABC):
    """Draws correlated measurements. Only a user's own matrix is stored in full."""

    @abstractmethod
    def mix(self, innovations: Innovations, width: int) -> Floats:
        """Errors with this covariance, as (subjects, width).

        The order in which `innovations` is called decides what a seed draws.
        """


class Independent(Covariance):
    def mix(self, innovations: Innovations, width: int) -> Floats:
        return innovations(width)


@dataclass(frozen=True)
class Autoregressive(Covariance):
    rho: float

    def mix(self, innovations: Innovations, width: int) -> Floats:
        from scipy.signal import lfilter

        # The filter computes x_t = ρ x_(t-1) + step_t. The first step has variance 1,
        # and each later one has variance 1 - ρ², so that every x_t has variance 1.
        steps = innovations(width)
        steps[:, 1:] *= math.sqrt(1 - self.rho**2)
        return np.asarray(lfilter([1.0], [1.0, -self.rho], steps))


@dataclass(frozen=True)
class CompoundSymmetry(Covariance):
    rho: float

    def mix(self, innovations: Innovations, width: int) -> Floats:
        errors = math.sqrt(1 - self.rho) * innovations(width)
        errors += math.sqrt(self.rho) * innovations(1)
        return errors


@dataclass(frozen=True)
class Spiked(Covariance):
    share: float
    n_spikes: int

    def mix(self, innovations: Innovations, width: int) -> Floats:
        if self.n_spikes > width:
            raise HDRMError(f"{self.n_spikes} spikes do not fit in {width} measurements.")
        frequencies = np.arange(self.n_spikes) + 0.5
        midpoints = np.arange(width) + 0.5
        angles = np.outer(frequencies, midpoints) * math.pi / width
        # A squared sine averages 1/2, so each curve carries share/n_spikes of the variance.
        curves = np.sin(angles) * math.sqrt(2 * self.share / self.n_spikes)
        errors = math.sqrt(1 - self.share) * innovations(width)
        errors += innovations(self.n_spikes) @ curves
        return errors


@dataclass(frozen=True, eq=False)
class Factored(Covariance):
    """factor'factor + isotropic² I, for a `factor` of any number of rows by measurements.

    Each measurement is then multiplied by its entry of `scales`.
    """

    factor: Floats
    isotropic: float = 0.0
    scales: Floats | float = 1.0

    def mix(self, innovations: Innovations, width: int) -> Floats:
        errors = innovations(len(self.factor)) @ self.factor
        if self.isotropic:
            errors += self.isotropic * innovations(width)
        return errors * self.scales


def read_covariance(covariance: Any, layout: Layout) -> Covariance:
    """One group's covariance, from None, a structure or a matrix."""
    if covariance is None:
        return Independent()
    if isinstance(covariance, Covariance):
        return covariance
    width = layout.width
    if not isinstance(covariance, str):
        matrix = square_for("covariance", covariance, layout.measurements())
        if matrix.shape == (width, width):
            return Factored(_symmetric_root(matrix))
    raise HDRMError(
        f"covariance must be a {width} x {width} matrix, a structure such as "
        "simulation.autoregressive(0.6), or a list with one of those per group."
    )


def _symmetric_root(matrix: Floats) -> Floats:
    """The square root of a covariance matrix. Unlike Cholesky's, it exists for a singular one."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    smallest, largest = eigenvalues[0], eigenvalues[-1]
    tolerance = _ROUNDING * np.abs(eigenvalues).max()
    if np.abs(matrix - matrix.T).max() > tolerance or smallest < -tolerance or largest <= 0:
        raise HDRMError("covariance must be symmetric, positive semi-definite and not zero.")
    return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T


def fraction(name: str, value: Any, lowest: float) -> float:
    if not isinstance(value, Real) or not lowest <= float(value) < 1:
        raise HDRMError(f"{name} must be at least {lowest:g} and below 1; got {value!r}.")
    return float(value)


def autoregressive(rho: float) -> Covariance:
    """Unit variances, and correlation ``rho ** abs(s - t)`` between measurements s and t.

    Parameters
    ----------
    rho : float

    Returns
    -------
    covariance
        For `Scenario`.

    Examples
    --------
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario(8, 100_000, covariance=simulation.autoregressive(0.9))
    >>> scenario.generate(rng=1).n_measurements
    100000
    """
    return Autoregressive(fraction("rho", rho, -1))


def compound_symmetry(rho: float) -> Covariance:
    """Unit variances, and correlation `rho` between any two measurements.

    Parameters
    ----------
    rho : float

    Returns
    -------
    covariance
        For `Scenario`.

    Examples
    --------
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario(8, 50, covariance=simulation.compound_symmetry(0.5))
    >>> scenario.generate(rng=1).nobs
    8
    """
    return CompoundSymmetry(fraction("rho", rho, 0))


def spiked(share: float = 0.5, n_spikes: int = 1) -> Covariance:
    """Independent noise plus a few smooth random curves; the variances average 1.

    Curve k is sin((k - 1/2) π t) for t from 0 to 1, so it moves both level and shape.

    Parameters
    ----------
    share : float, default 0.5
        The share of the total variance that the curves carry, in equal parts.
    n_spikes : int, default 1

    Returns
    -------
    covariance
        For `Scenario`.

    Examples
    --------
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario(30, 500, covariance=simulation.spiked(0.5))
    >>> scenario.generate(rng=1).test().tau_hat > 0.5
    True
    """
    return Spiked(fraction("share", share, 0), whole_number("n_spikes", n_spikes))
