"""Covariance structures, as maps from independent innovations to correlated measurements."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, whole_number
from hdrm._labels.layout import Layout
from hdrm._readers.numbers import square_for


class Covariance(ABC):
    @abstractmethod
    def mix(self, innovations: Callable[[int], Floats], d: int) -> Floats:
        """Subjects by d measurements. ``innovations(k)`` gives k fresh ones per subject."""


class Independent(Covariance):
    def mix(self, innovations: Callable[[int], Floats], d: int) -> Floats:
        return innovations(d)


@dataclass(frozen=True)
class Autoregressive(Covariance):
    rho: float

    def mix(self, innovations: Callable[[int], Floats], d: int) -> Floats:
        from scipy.signal import lfilter

        steps = innovations(d)
        steps[:, 1:] *= math.sqrt(1 - self.rho**2)
        return np.asarray(lfilter([1.0], [1.0, -self.rho], steps))


@dataclass(frozen=True)
class CompoundSymmetry(Covariance):
    rho: float

    def mix(self, innovations: Callable[[int], Floats], d: int) -> Floats:
        return math.sqrt(1 - self.rho) * innovations(d) + math.sqrt(self.rho) * innovations(1)


@dataclass(frozen=True)
class Spiked(Covariance):
    share: float
    n_spikes: int

    def mix(self, innovations: Callable[[int], Floats], d: int) -> Floats:
        if self.n_spikes > d:
            raise HDRMError(f"{self.n_spikes} spikes do not fit in {d} measurements.")
        angles = np.outer(np.arange(self.n_spikes) + 0.5, np.arange(d) + 0.5) * math.pi / d
        curves = np.sin(angles) * math.sqrt(2 * self.share / self.n_spikes)
        return math.sqrt(1 - self.share) * innovations(d) + innovations(self.n_spikes) @ curves


@dataclass(frozen=True, eq=False)
class Factored(Covariance):
    """factor'factor + isotropic² I."""

    factor: Floats
    isotropic: float = 0.0

    def mix(self, innovations: Callable[[int], Floats], d: int) -> Floats:
        mixed = innovations(len(self.factor)) @ self.factor
        return mixed + self.isotropic * innovations(d) if self.isotropic else mixed


def read_covariance(spec: Any, layout: Layout) -> Covariance:
    d = layout.width
    if spec is None:
        return Independent()
    if isinstance(spec, Covariance):
        return spec
    matrix = (
        None if isinstance(spec, str) else square_for("covariance", spec, layout.measurements())
    )
    if matrix is None or matrix.shape != (d, d):
        raise HDRMError(
            f"covariance must be a {d} x {d} matrix, a structure such as "
            "simulation.autoregressive(0.6), or a list with one of those per group."
        )
    values, vectors = np.linalg.eigh(matrix)
    tolerance = 1e-8 * np.abs(values).max()
    if np.abs(matrix - matrix.T).max() > tolerance or values[0] < -tolerance or values[-1] <= 0:
        raise HDRMError("covariance must be symmetric, positive semi-definite and not zero.")
    return Factored((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def _fraction(name: str, value: Any, lowest: float) -> float:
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
    return Autoregressive(_fraction("rho", rho, -1))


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
    return CompoundSymmetry(_fraction("rho", rho, 0))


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
    return Spiked(_fraction("share", share, 0), whole_number("n_spikes", n_spikes))
