"""Notes that point to ``weights=`` and ``standardize=``.

They look at variances alone, and never at an effect or a p-value. So following one is no way to
shop for a result. Standardized data gets neither note, since its scales hold the effect.
"""

from __future__ import annotations

import re

import numpy as np

from hdrm._inference.problem import Problem
from hdrm._io.labels.factors import Factor, Ordering
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.order import order_of
from hdrm._utils.errors import count, listing, quote
from hdrm._utils.options import Floats

_SEVERAL_FOLD = 4
# The levels that hold most of the variance dominate if their mean is this multiple of the lower
# quartile of all.
_DOMINANT_RATIO = 16
# Levels that are merely counted off lie on a scale if their factor has such a word in its name.
_SCALES = re.compile(
    r"(t|time|timepoint|visit|session|trial|period|wave|occasion|step|sample|frame|cycle|lag|age"
    r"|second|minute|hour|day|week|month|year|dose|depth|distance|frequency)s?"
)


def unequal_precisions(problem: Problem) -> list[str]:
    """Where weights would matter: several between contrasts, of means that differ in precision."""
    effect, layout = problem.effect, problem.model.layout
    if effect.slopes is not None or not problem.hypothesis.is_kronecker:
        return []
    if effect.between.whole.rank < 2:
        return []
    groups = np.flatnonzero(effect.between.involved)
    of_means = (1 if problem.cov_equal else problem.variances[groups]) / layout.sizes[groups]
    # A group without any variance cannot be weighted.
    if not 0 < _SEVERAL_FOLD * of_means.min() < of_means.max() or effect.rank == 1:
        return []
    least, most = groups[of_means.argmax()], groups[of_means.argmin()]
    return [
        f"By their sizes and spreads, the means of group {quote(layout.groups[least])} have "
        f"{of_means.max() / of_means.min():,.0f} times the variance of those of group "
        f"{quote(layout.groups[most])}, and this test counts all groups equally. "
        "weights='precision' finds more among the precise groups, and less in the others. Choose "
        "by your question, and not by the p-value."
    ]


def _may_be_unordered(factor: Factor) -> bool:
    """Levels numbered 1, 2, 3, like the columns of a plain array, could be anything."""
    order = order_of(factor)
    if not order.is_ordered:
        return True
    if factor.ordering is Ordering.STATED or order.points is None:
        return False
    first = order.points.min()
    is_counted = first in (0, 1) and (np.sort(order.points) == first + np.arange(len(factor))).all()
    words = re.findall("[a-z]+", f"{factor.name} {factor.levels[0]}".casefold())
    return bool(is_counted) and not any(map(_SCALES.fullmatch, words))


def _dominant_levels(factor: Factor, variances: Floats) -> str | None:
    """`variances` has each level's part of what the test sees, and 0 for any it leaves out."""
    positive = variances[variances > 0]
    # This spares most data the sorting.
    if len(positive) < 2 or positive.max() <= _DOMINANT_RATIO * positive.min():
        return None
    descending = np.argsort(-variances)[: len(positive)]
    shares = np.cumsum(variances[descending]) / positive.sum()
    dominant = descending[: np.searchsorted(shares, 0.5, side="right") + 1]
    lower_quartile = variances[descending[-1 - (len(positive) - 1) // 4]]
    is_dominated = variances[dominant].mean() > _DOMINANT_RATIO * lower_quartile
    if not is_dominated or not _may_be_unordered(factor):
        return None
    return (
        f"{shares[len(dominant) - 1]:.0%} of the variance lies in {len(dominant):,} of the "
        f"{count(len(factor), 'level')} of {factor.name} ({listing(factor.levels[dominant])}), and "
        f"the smallest hardly count. standardize={factor.name!r} makes all count equally, whatever "
        f"their units, for a term without {factor.name}, or for 'identical' or 'zero'."
    )


def unequal_scales(layout: Layout, contributions: Floats) -> list[str]:
    """A note for each within factor in which a few levels have most variance.

    `contributions` has each measurement's variance times its weight in the hypothesis.
    """
    if layout.dimensions:
        return []
    grid = contributions.reshape([len(factor) for factor in layout.within])
    notes = []
    for axis, factor in enumerate(layout.within):
        others = tuple(other for other in range(grid.ndim) if other != axis)
        notes.append(_dominant_levels(factor, grid.sum(axis=others)))
    return [note for note in notes if note]
