"""Notes that point to ``weights=`` and ``standardize=``.

They look at variances alone, and never at an effect or a p-value. So following one is no way to
shop for a result.
"""

from __future__ import annotations

import numpy as np

from hdrm._ground.errors import count, listing, quote
from hdrm._ground.options import Floats
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout
from hdrm._labels.matching import is_default
from hdrm._labels.order import order_of
from hdrm._methods.precision import can_be_weighted
from hdrm._methods.problem import Problem

_SEVERAL_FOLD = 4
# *A few* levels are one, or at most this share of all. To dominate, they must hold over half of the
# variance, and their mean must be this multiple of the others' median.
_FEW, _DOMINANT_RATIO = 0.1, 10


def unequal_precisions(problem: Problem) -> list[str]:
    """Where weights would matter: several between contrasts, of means that differ in precision."""
    effect, layout = problem.effect, problem.sample.layout
    if effect.slopes is not None or not problem.hypothesis.is_kronecker:
        return []
    if effect.between.whole.rank < 2:
        return []
    groups = np.flatnonzero(effect.between.involved)
    of_means = (1 if problem.cov_equal else problem.variances[groups]) / layout.sizes[groups]
    # A group without any variance cannot be weighted.
    if not 0 < _SEVERAL_FOLD * of_means.min() < of_means.max() or not can_be_weighted(effect):
        return []
    least = quote(layout.groups[groups[of_means.argmax()]])
    most = quote(layout.groups[groups[of_means.argmin()]])
    return [
        f"The means of group {least} have {of_means.max() / of_means.min():,.0f} times the "
        f"variance of those of {most}, and this test counts all groups equally. "
        "weights='precision' finds more among the precise groups, and less in the others. Choose "
        "by your question, and not by the p-value."
    ]


def _may_be_unordered(factor: Factor) -> bool:
    """The columns of a plain array could be anything."""
    is_unnamed = factor.name.rstrip("0123456789") in ("measurement", "axis")
    return (is_unnamed and is_default(factor.levels)) or not order_of(factor).is_ordered


def _dominant_levels(factor: Factor, variances: Floats) -> str | None:
    """`variances` has each level's part of what the test sees, and 0 for any it leaves out."""
    n_levels, total = int(np.count_nonzero(variances)), variances.sum()
    n_few = max(int(_FEW * n_levels), 1)
    # This spares most data the sorting.
    if n_levels < 2 or 2 * n_few * variances.max() <= total:
        return None
    descending = np.argsort(-variances)[:n_levels]
    shares = np.cumsum(variances[descending]) / total
    n_dominant = int(np.searchsorted(shares, 0.5, side="right")) + 1
    if n_dominant > n_few:
        return None
    dominant, others = np.split(descending, [n_dominant])
    if variances[dominant].mean() <= _DOMINANT_RATIO * np.median(variances[others]):
        return None
    if not _may_be_unordered(factor):
        return None
    return (
        f"{shares[n_dominant - 1]:.0%} of the variance lies in {n_dominant:,} of the "
        f"{count(n_levels, 'level')} of {factor.name} ({listing(factor.levels[dominant])}), so the "
        f"others hardly count. standardize={factor.name!r} makes all count equally, whatever their "
        "units, in a hypothesis that does not compare them with each other."
    )


def unequal_scales(layout: Layout, contributions: Floats, exempt: tuple[str, ...]) -> list[str]:
    """A note for each within factor, outside `exempt`, in which a few levels have most variance.

    `contributions` has each measurement's variance times its weight in the hypothesis.
    """
    if layout.dimensions:
        return []
    grid = contributions.reshape([len(factor) for factor in layout.within])
    notes = []
    for axis, factor in enumerate(layout.within):
        if factor.name not in exempt:
            others = tuple(other for other in range(grid.ndim) if other != axis)
            notes.append(_dominant_levels(factor, grid.sum(axis=others)))
    return [note for note in notes if note]
