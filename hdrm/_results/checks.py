"""Features of the data that undermine a test. Each check returns a warning or None.

A warning needs both a large effect and strong evidence, so that normal data rarely raises one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hdrm._ground.errors import quote
from hdrm._ground.options import Floats
from hdrm._hypothesis.resolved import Resolved, of_group
from hdrm._labels.layout import Layout, cell_labels
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Geometry
from hdrm._products.gram import GramGeometry
from hdrm._products.inner_products import InnerProducts, inside
from hdrm._products.sample import Sample


def unequal_spreads(geometry: Geometry, rank: int, layout: Layout) -> str | None:
    """Bartlett's test on the groups' traces, with each subject worth tr(Σ)²/tr(Σ²) variables."""
    usable = np.flatnonzero(geometry.sizes >= 2)
    spreads = geometry.first[usable]
    if len(usable) < 2 or spreads.max() <= 1.5**2 * spreads.min():
        return None
    spreads = np.maximum(spreads, 1e-30 * spreads.max())
    shapes = geometry.second[usable] / spreads**2
    known = np.isfinite(shapes)
    dof = geometry.dof[usable]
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


def subject_shares(geometry: Geometry, coupling: Coupling, pooled: bool) -> Floats:
    """Each subject's share of the first trace."""
    weights = np.ones(len(geometry.dof)) if pooled else coupling.weights.diagonal() / geometry.dof
    shares = geometry.norms * weights.repeat(geometry.sizes)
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
    shares = subject_shares(geometry, coupling, pooled)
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
        f"Subject {quote(subjects[subject])} dominates the traces: it carries "
        f"{shares[subject]:.0%} of the variance under test. Check its values; "
        "design.plot_diagnostics() shows it beside the others."
    )


def swamping_measurement(variances: Floats, leverage: Floats, layout: Layout) -> str | None:
    contributions = variances * leverage
    top = int(contributions.argmax())
    if layout.dimensions or 2 * contributions[top] <= contributions.sum():
        return None
    tested = leverage > 1e-12 * leverage.max()
    tested[top] = False
    if not tested.any() or variances[top] <= 25 * np.median(variances[tested]):
        return None
    return (
        f"Measurement {quote(cell_labels(layout.within)[top])} swamps the others: it has "
        f"{contributions[top] / contributions.sum():.0%} of the variance, so the test sees little "
        "else. Check its units, or put the measurements on a common scale."
    )


def cautions(sample: Sample, hypothesis: Resolved, products: InnerProducts) -> list[str]:
    geometry, coupling, layout = inside(products).geometry, inside(products).coupling, sample.layout
    found = [
        dominant_subject(geometry, coupling, products.cov_equal, sample.subjects),
        swamping_measurement(
            sample.store.data.variances, sample.store.leverage(hypothesis.sub), layout
        ),
    ]
    if products.cov_equal:
        found.append(unequal_spreads(geometry, of_group(hypothesis.sub, 0).rank, layout))
    return [caution for caution in found if caution]
