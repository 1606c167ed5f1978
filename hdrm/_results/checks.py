"""Features of the data that undermine a test. Each check returns a warning or None.

A warning needs both a large effect and strong evidence, so that normal data rarely raises one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hdrm._ground.errors import HDRMError, quote
from hdrm._ground.options import Floats
from hdrm._hypothesis.families import Family
from hdrm._hypothesis.resolved import leverage, of_group
from hdrm._labels.layout import Layout, cell_labels
from hdrm._methods.problem import Problem
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Geometry
from hdrm._products.gram import GramGeometry
from hdrm._products.sample import Sample

_MOST_CHECKED = 64


def unequal_spreads(first: Floats, second: Floats, rank: int, layout: Layout) -> str | None:
    """Bartlett's test on the groups' traces, with each subject worth tr(Σ)²/tr(Σ²) variables."""
    usable = np.flatnonzero(layout.sizes >= 2)
    spreads = first[usable]
    if len(usable) < 2 or spreads.max() <= 1.5**2 * spreads.min():
        return None
    spreads = np.maximum(spreads, 1e-30 * spreads.max())
    shapes = second[usable] / spreads**2
    known = np.isfinite(shapes)
    dof = layout.sizes[usable] - 1.0
    shape = np.average(shapes[known], weights=dof[known]) if known.any() else 1.0
    dof = dof / np.clip(shape, 1 / rank, 1)
    statistic = dof.sum() * np.log(dof @ spreads / dof.sum()) - dof @ np.log(spreads)
    statistic /= 1 + ((1 / dof).sum() - 1 / dof.sum()) / (3 * (len(dof) - 1))
    if special.chdtrc(len(dof) - 1, statistic) > 0.005:
        return None
    wide, narrow = (quote(layout.groups[usable[i]]) for i in (spreads.argmax(), spreads.argmin()))
    return (
        f"cov_equal=True is doubtful: the spread (SD) of group {wide} is "
        f"{np.sqrt(spreads.max() / spreads.min()):.3g} times that of {narrow}. Use cov_equal=False."
    )


def subject_shares(norms: Floats, coupling: Coupling, pooled: bool) -> Floats:
    """Each subject's share of the first trace."""
    sizes = coupling.sizes
    weights = (
        np.ones(len(sizes)) if pooled else coupling.weights.diagonal() / np.maximum(sizes - 1, 1)
    )
    shares = norms * weights.repeat(sizes)
    return np.asarray(shares / shares.sum())


def _dimension_without(geometry: Geometry, own: slice, subject: int) -> float:
    """tr(S)²/tr(S²) of a group without one subject; the cautious 1 where groups are large."""
    if not isinstance(geometry, GramGeometry):
        return 1.0
    rest = np.delete(np.arange(own.start, own.stop), subject - own.start)
    block = geometry.gram()[np.ix_(rest, rest)]
    block = block - block.mean(axis=0)
    block -= block.mean(axis=1, keepdims=True)
    squares = float(np.vdot(block, block))
    return max(float(block.trace()) ** 2 / squares, 1.0) if squares > 0 else 1.0


def dominant_subject(
    geometry: Geometry, coupling: Coupling, pooled: bool, subjects: Any
) -> str | None:
    """An F test of the most influential subject against the rest of its group."""
    shares = subject_shares(geometry.norms, coupling, pooled)
    subject = int(shares.argmax())
    group = int(np.searchsorted(geometry.starts, subject, side="right")) - 1
    n, own = int(geometry.sizes[group]), geometry.slices[group]
    if shares[subject] < 0.25 or n < 3:
        return None
    removed = geometry.norms[subject] * n / (n - 1)
    rest = max(geometry.norms[own].sum() - removed, 1e-16 * removed)
    ratio = removed / rest * (n - 2)
    if ratio < 10:
        return None
    dimension = _dimension_without(geometry, own, subject)
    if len(shares) * special.fdtrc(dimension, dimension * (n - 2), ratio) > 0.001:
        return None
    return (
        f"Subject {quote(subjects[subject])} dominates the result: it accounts for "
        f"{shares[subject]:.0%} of the variation between subjects. Check its values; "
        "design.plot_diagnostics() shows it beside the others."
    )


def swamping_measurement(variances: Floats, leverage: Floats, layout: Layout) -> str | None:
    contributions = variances * leverage
    top = int(contributions.argmax())
    if layout.dimensions or 2 * contributions[top] <= contributions.sum():
        return None
    tested = leverage > 1e-12 * leverage.max()
    tested[top] = False
    # Two or three measurements, as in a pair, may well differ that much in a growth curve.
    if tested.sum() < 3 or variances[top] <= 25 * np.median(variances[tested]):
        return None
    return (
        f"Measurement {quote(cell_labels(layout.within)[top])} swamps the others: it has "
        f"{contributions[top] / contributions.sum():.0%} of the variance, so the test sees little "
        "else. Check its units, or put the measurements on a common scale."
    )


def cautions(problem: Problem) -> list[str]:
    sample, geometry, sub = problem.sample, problem.geometry, problem.hypothesis.sub
    found = [
        dominant_subject(geometry, problem.effect.coupling, problem.cov_equal, sample.subjects),
        swamping_measurement(sample.store.data.variances, leverage(sub), sample.layout),
    ]
    if problem.cov_equal:
        rank = of_group(sub, 0).rank
        found.append(unequal_spreads(geometry.first, geometry.second, rank, sample.layout))
    return [caution for caution in found if caution]


def family_cautions(sample: Sample, family: Family, cov_equal: bool) -> list[str]:
    """For a table computed at once: the checks of the one test that covers all its rows."""
    data, within = sample.store.data, family.split(sample.layout.within)
    joint = Problem(sample, family.joint(), cov_equal, np.random.default_rng(0))
    try:
        geometry = joint.geometry
    except HDRMError:
        # The rows may be testable one by one where their joint test is too large.
        return []
    found = [dominant_subject(geometry, joint.effect.coupling, cov_equal, sample.subjects)]
    if cov_equal:
        rank = of_group(joint.hypothesis.sub, 0).rank
        found.append(unequal_spreads(geometry.first, geometry.second, rank, sample.layout))
    # A measurement swamps only those in its own row.
    for test in range(within.n_tests if within.n_tests <= _MOST_CHECKED else 0):
        found.append(swamping_measurement(data.variances, within.leverage(test), sample.layout))
    return list(dict.fromkeys(filter(None, found)))
