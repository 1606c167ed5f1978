"""Whether the groups' locations are equally correlated, as permutations and rotations assume.

A group with smoother curves than the others makes longer clusters than a mixture of them does, and
one with rougher curves a larger maximum. A subject's *roughness* along a factor is 1 less the
correlation of its residuals in pairs of locations that differ in that factor alone.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hdrm._inference.resampling.pointwise import AnyFit, PointwiseTest
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.resampling.variances import anova_pvalue, lengths_of, to_common_scale
from hdrm._utils.options import Floats, Ints, Mask

# Up to this ratio of two groups' roughness, their clusters are about equally long. A larger one
# must be shown by an ANOVA at this level.
_HARMLESS_RATIO, _LEVEL = 1.6, 0.005
# The pairs along a factor are sampled: so many, or fewer if they would take more than these values.
_MOST_PAIRS, _FEWEST_PAIRS, _MOST_VALUES = 1024, 16, 2**20
# Before its logarithm is taken, a roughness gets this share of the mean one added. Otherwise one
# subject with two equal values would decide. The least that is added covers rounding error.
_OFFSET_SHARE, _LEAST_OFFSET = 0.05, 1e-12


def _draw(n_pairs: int, most: int) -> Ints:
    return np.random.default_rng(0).choice(n_pairs, min(n_pairs, most), replace=False)


def _neighbours_in_lines(lines: Ints, is_tested: Mask, edges: Ints, most: int) -> Ints:
    candidates = np.flatnonzero(is_tested[:, edges].all(axis=2))
    line, edge = np.divmod(candidates[_draw(len(candidates), most)], len(edges))
    return np.asarray(lines[line[:, None], edges[edge]])


def _any_two_in_lines(lines: Ints, is_tested: Mask, most: int) -> Ints:
    """The pairs can be too many to list, so they are numbered, line after line."""
    sizes = is_tested.sum(axis=1)
    n_pairs = sizes * (sizes - 1)
    pairs_before, members_before = np.cumsum(n_pairs) - n_pairs, np.cumsum(sizes) - sizes
    drawn = _draw(n_pairs.sum(), most)
    line = np.searchsorted(pairs_before, drawn, side="right") - 1
    member, shift = np.divmod(drawn - pairs_before[line], sizes[line] - 1)
    members = np.column_stack([member, (member + shift + 1) % sizes[line]])
    return np.asarray(lines[is_tested][members_before[line, None] + members])


def _pairs_along(is_tested: Mask, axis: int, neighbours: Ints, most: int) -> Ints:
    """(pairs, 2): tested positions in the flat map, of neighbours along `axis` or of any levels.

    `is_tested` has the shape of the map, and `neighbours` is (edges, 2), in both directions.
    """
    positions = np.arange(is_tested.size).reshape(is_tested.shape)
    # (lines, levels): the locations of a line differ in this factor alone.
    lines = np.moveaxis(positions, axis, -1).reshape(-1, is_tested.shape[axis])
    edges = neighbours[neighbours[:, 0] < neighbours[:, 1]]
    if len(edges):
        return _neighbours_in_lines(lines, is_tested.ravel()[lines], edges, most)
    return _any_two_in_lines(lines, is_tested.ravel()[lines], most)


def _both_kinds_of_residual(test: PointwiseTest, fit: AnyFit) -> Floats:
    """(2, subjects, components, locations): the null residuals and the plain ones.

    They are zero for a missing value, and at a location without a test.
    """
    null, plain = test.of_involved(fit.null_residuals()), test.of_involved(fit.plain_residuals())
    # A fit's own scale depends on the group labels, and that of the null residuals does not.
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
    """By the classical ANOVA of the logarithms. A rank test cannot reject in groups of 4 and 5."""
    is_known = ~np.isnan(roughness)
    roughness, groups = roughness[is_known], groups[is_known]
    labels = np.unique(groups)
    if not 1 < len(labels) < len(groups):
        return False
    logs = np.log(roughness + max(_OFFSET_SHARE * roughness.mean(), _LEAST_OFFSET))
    by_group = [logs[groups == label] for label in labels]
    is_harmful = np.ptp([of_group.mean() for of_group in by_group]) > np.log(_HARMLESS_RATIO)
    return bool(is_harmful and anova_pvalue(by_group, "equal") < _LEVEL)


def correlations_differ(swept: Swept, shape: tuple[int, ...], neighbours: list[Ints]) -> bool:
    """Whether they differ along any within factor. `neighbours` has each one's pairs of levels.

    Both kinds of residual must show it: a true effect smooths the null ones, and one outlying
    curve smooths all plain ones of a small group.
    """
    test = swept.family.joint
    axes = [axis for axis, n_levels in enumerate(shape) if n_levels > 1]
    if len(test.sizes) == 1 or not axes:
        return False
    affordable = _MOST_VALUES // (test.n_subjects * test.n_components)
    most = min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
    is_tested = swept.has_any_test.reshape(shape)
    pairs_by_axis = [_pairs_along(is_tested, axis, neighbours[axis], most) for axis in axes]
    locations = np.unique(np.concatenate(pairs_by_axis))
    if not len(locations):
        return False
    residuals_of = partial(_both_kinds_of_residual, test)
    kinds = swept.values_at(locations, residuals_of, "Comparing correlations")
    groups = test.of_involved(test.effect.design.groups)
    for pairs in pairs_by_axis:
        first, second = np.searchsorted(locations, pairs).T
        by_kind = (_roughness(kind[:, :, first], kind[:, :, second]) for kind in kinds)
        if all(_differs_by_group(roughness, groups) for roughness in by_kind):
            return True
    return False
