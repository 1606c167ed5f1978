"""What a result means for trusting its p-value, in plain words."""

from __future__ import annotations

import math

import numpy as np

from hdrm._methods.base import Reference
from hdrm._methods.signflip import SignFlip
from hdrm._products.inner_products import InnerProducts, inside

# The calibration study's rule: see "When the summary recommends signflip" in its page.
LIBERAL_BELOW_DOF = 40

_LIMITS = {
    "normal": "is near 0: the variance is spread over many directions and W is close to normal, "
    "a case the asymptotic theory covers.",
    "chi2": "is near 1: one direction carries the variance and W is close to a standardized "
    "chi-square(1), a case the asymptotic theory covers.",
    "neither": "is near neither 0 nor 1, the two cases the asymptotic theory covers. The Pearson "
    "curve only approximates the distribution of W here, so read a borderline p-value with care.",
}


def nearest_limit(tau: float) -> str:
    return "normal" if tau <= 0.1 else "chi2" if tau >= 0.9 else "neither"


def variance_dof(products: InnerProducts) -> float:
    """Var(Q)/Var(t1) under normality. For two groups and one contrast it is Welch's df."""
    geometry, coupling = inside(products).geometry, inside(products).coupling
    if products.cov_equal:
        first, second, _ = coupling.weight_traces
        return float((geometry.sizes - 1).sum() * second / first**2)
    involved = coupling.involved
    squares = np.where(np.isnan(geometry.second), geometry.first**2, geometry.second)
    own = (coupling.weights.diagonal() ** 2 * squares)[involved]
    noise = float(own @ (1 / geometry.dof[involved]))
    total = float(own.sum() + inside(products).pair_traces.sum())
    return total / noise if noise > 0 else math.inf


def method_notes(
    reference: Reference, tau: float, liberal_dof: float | None, can_flip: bool
) -> list[str]:
    """`liberal_dof` is the variance's degrees of freedom, where too few would matter."""
    if isinstance(reference, SignFlip):
        notes = [
            f"tau = {tau:.3f} describes the data only: the p-value comes from sign flips and does "
            "not use it. The method is hdrm's own, and its level rests on simulation."
        ]
        if reference.n_subjects <= 11:
            patterns = 2 ** (reference.n_subjects - 1)
            notes.append(
                f"{reference.n_subjects} subjects allow {patterns} sign patterns, so the p-value "
                f"cannot in effect fall below {1 / patterns:.2g}."
            )
        return notes
    notes = [f"tau = {tau:.3f} {_LIMITS[nearest_limit(tau)]}"]
    if liberal_dof is not None and liberal_dof < LIBERAL_BELOW_DOF:
        remedy = (
            "method='signflip' is recommended"
            if can_flip
            else "sign flips are available only for Kronecker hypotheses"
        )
        notes.append(
            f"The variance rests on about {liberal_dof:.0f} degrees of freedom. Below "
            f"{LIBERAL_BELOW_DOF}, the Pearson p-value tends to be too small; {remedy}."
        )
    return notes
