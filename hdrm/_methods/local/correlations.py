"""Whether the groups' locations are equally correlated, as mixing their subjects needs.

A group with smoother curves than the others makes longer clusters than a mixture of them does, and
one with rougher curves a larger maximum. A subject's *roughness* along a factor is 1 less the
correlation of its residuals in pairs of locations that differ in that factor alone.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._methods.local.pointwise import AnyFit, PointwiseTest
from hdrm._methods.local.spreads import anova_pvalue, lengths_of, to_common_scale
from hdrm._methods.local.sweep import Swept

# Up to this ratio of two groups' roughness, their clusters are about equally long. A larger one
# must be shown by an ANOVA at this level.
_HARMLESS_RATIO, _LEVEL = 1.6, 0.005
# The pairs along a factor are sampled: so many, or fewer if they would take more than these values.
_MOST_PAIRS, _FEWEST_PAIRS, _MOST_VALUES = 1024, 16, 2**20
# Before its logarithm is taken, a roughness gets this share of the mean one added. Otherwise one
# subject with two equal values would decide. The least that is added covers rounding error.
_OFFSET_SHARE, _LEAST_OFFSET = 0.05, 1e-12


def _pairs_along(shape: tuple[int, ...], axis: int, neighbours: Ints, most: int) -> Ints:
    """(pairs, 2): positions in the flat map, of neighbours along `axis` or else of any two levels.

    `neighbours` is (edges, 2), in both directions.
    """
    n_levels, stride = shape[axis], math.prod(shape[axis + 1 :])
    neighbours = neighbours[neighbours[:, 0] < neighbours[:, 1]]
    n_level_pairs = len(neighbours) or n_levels * (n_levels - 1)
    n_lines = math.prod(shape) // n_levels
    n_pairs = n_lines * n_level_pairs
    chosen = np.random.default_rng(0).choice(n_pairs, min(n_pairs, most), replace=False)
    line, level_pair = np.divmod(chosen, n_level_pairs)
    if len(neighbours):
        levels = neighbours[level_pair]
    else:
        first, shift = np.divmod(level_pair, n_levels - 1)
        levels = np.column_stack([first, (first + shift + 1) % n_levels])
    before, after = np.divmod(line, stride)
    return np.asarray((before[:, None] * n_levels + levels) * stride + after[:, None])


def _both_kinds_of_residual(test: PointwiseTest, fit: AnyFit) -> Floats:
    """(2, subjects, components, locations): the null residuals and the plain ones.

    They are zero for a missing value, and at a location without a test.
    """
    null, plain = test.of_involved(fit.null_residuals()), test.of_involved(fit.plain_residuals())
    # A fit's own scale knows the groups, and the mean length of the null residuals does not.
    factors = to_common_scale(lengths_of(null), test.of_involved(fit.present()))
    return np.asarray(np.stack([null, plain]) * factors)


def _roughness(first: Floats, second: Floats) -> Floats:
    """Each subject's Σ (a - b)²/Σ (a² + b²) over the pairs that it has; NaN without any.

    The arguments are (subjects, components, pairs).
    """
    has_both = first.any(axis=1, keepdims=True) & second.any(axis=1, keepdims=True)
    steps = ((first - second) ** 2).sum(axis=(1, 2), where=has_both)
    totals = (first**2 + second**2).sum(axis=(1, 2), where=has_both)
    return np.asarray(steps / np.where(totals > 0, totals, np.nan))


def _differs_by_group(roughness: Floats, groups: Ints) -> bool:
    """By the classical ANOVA of the logarithms, which unlike a rank test can reject in 4 and 5."""
    is_known = ~np.isnan(roughness)
    roughness, groups = roughness[is_known], groups[is_known]
    labels = np.unique(groups)
    if not 1 < len(labels) < len(groups):
        return False
    logs = np.log(roughness + max(_OFFSET_SHARE * roughness.mean(), _LEAST_OFFSET))
    by_group = [logs[groups == label] for label in labels]
    is_harmful = np.ptp([of_group.mean() for of_group in by_group]) > np.log(_HARMLESS_RATIO)
    return bool(is_harmful and anova_pvalue(by_group, "equal") < _LEVEL)


def correlations_differ(
    test: PointwiseTest, swept: Swept, shape: tuple[int, ...], neighbours: list[Ints]
) -> bool:
    """Along any factor of the locations. `neighbours` has each one's pairs of levels.

    Both kinds of residual must show it: a true effect smooths the null ones, and one outlying
    curve smooths all plain ones of a small group.
    """
    axes = [axis for axis, n_levels in enumerate(shape) if n_levels > 1]
    if len(test.sizes) == 1 or not axes:
        return False
    affordable = _MOST_VALUES // (test.n_subjects * test.n_components)
    most = min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
    is_tested = swept.figures.is_tested
    # Only pairs of tested locations count, so more are drawn where those are rare.
    n_drawn = min(round(most / is_tested.mean() ** 2), _MOST_VALUES)
    drawn = (_pairs_along(shape, axis, neighbours[axis], n_drawn) for axis in axes)
    pairs_by_axis = [pairs[is_tested[pairs].all(axis=1)][:most] for pairs in drawn]
    locations = np.unique(np.concatenate(pairs_by_axis))
    if not len(locations):
        return False
    residuals_of = partial(_both_kinds_of_residual, test)
    kinds = swept.values_at(locations, residuals_of, "Comparing correlations")
    groups = test.of_involved(test.effect.model.groups)
    for pairs in pairs_by_axis:
        first, second = np.searchsorted(locations, pairs).T
        by_kind = (_roughness(kind[:, :, first], kind[:, :, second]) for kind in kinds)
        if all(_differs_by_group(roughness, groups) for roughness in by_kind):
            return True
    return False
