"""Whether a subject, a measurement, a few levels or a group decides a test alone.

A warning needs both a large effect and strong evidence, so that normal data rarely raises one.
The notes on ``weights=`` and ``standardize=`` look at variances alone, and never at an effect or a
p-value, so following one is no way to shop for a result.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from scipy import special

from hdrm._checks.analysis import Analysis, Row
from hdrm._contrasts.contrast_set import leverage, of_group
from hdrm._inference.problem import Problem
from hdrm._io.labels.factors import Factor, Ordering
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._io.labels.order import order_of
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import Geometry
from hdrm._linalg.gram import GramGeometry
from hdrm._model.variance import most_influential
from hdrm._utils.diagnostics import Diagnostic, data_warning, validity_warning
from hdrm._utils.formatting import count, listing, quote
from hdrm._utils.options import Floats, Mask

# The level at which the most influential subject must differ from the rest of its group.
_DOMINANT_LEVEL = 0.001
# A table may name a subject by chance as often as so many single tests.
_TESTS_PER_TABLE = 5
# A subject in the wrong unit is an outlier in at least this share of the rows.
_NEARLY_ALL = 0.8
# Among more rows, errors with heavy tails are bound to give some outliers.
_FEW_ROWS = 10
# A swamping measurement has over half of the variance, and this multiple of the others' median.
_SWAMPING_SHARE = 0.5
_SWAMPING_RATIO = 25
# Two or three measurements, as in a pair, may well differ that much in a growth curve.
_FEWEST_SWAMPED = 3
# Among more tests within subjects, one would meet that ratio by chance.
_MOST_CHECKED_TESTS = 64
_SEVERAL_FOLD = 4
# The levels that hold most of the variance dominate if their mean is this multiple of the lower
# quartile of all.
_DOMINANT_RATIO = 16
# Levels that are merely counted off lie on a scale if their factor has such a word in its name.
_SCALES = re.compile(
    r"(t|time|timepoint|visit|session|trial|period|wave|occasion|step|sample|frame|cycle|lag|age"
    r"|second|minute|hour|day|week|month|year|dose|depth|distance|frequency)s?"
)


def _dimension_without(geometry: Geometry, group: int, subject: int) -> float:
    """tr(S)²/tr(S²) of a group without one subject; a conservative 1 where groups are large."""
    if not isinstance(geometry, GramGeometry):
        return 1.0
    members = geometry.slices[group]
    others = np.delete(np.arange(members.start, members.stop), subject - members.start)
    gram = geometry.gram()[np.ix_(others, others)]
    # Centring its rows and columns centres the others at their own mean.
    gram = gram - gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    trace_of_square = float(np.vdot(gram, gram))
    if trace_of_square > 0:
        return max(float(gram.trace()) ** 2 / trace_of_square, 1.0)
    return 1.0


def _standing_in(problem: Problem, subject: int, group: int) -> tuple[float, float]:
    """The factor on a subject's squared residual from standing in for others, and its group's size.

    The subjects who were observed carry the weight of those who were not. The size is the fewest
    who are observed at a measurement.
    """
    model, leverages = problem.model, of_group(problem.hypothesis.sub, group).leverage()
    counts = model.observed_counts[group, : len(leverages)]
    is_observed = model.observed(slice(subject, subject + 1))[0, : len(leverages)]
    weights = model.layout.sizes[group] / counts
    factor = leverages @ (is_observed * weights**2) / (leverages @ weights)
    return max(float(factor), 1.0), float(counts[leverages > 1e-12 * leverages.max()].min())


def _weight_of_cluster(effect: Effect, cluster: int) -> tuple[float, float]:
    """As `_standing_in`: a cluster's size and predictors alone can give it a large share.

    The size is Kish's effective number of the other clusters, and one for this.
    """
    own, others = effect.influences[cluster], np.delete(effect.influences, cluster)
    return max(float(own / others.mean()), 1.0), float(1 + others.sum() ** 2 / (others @ others))


def _is_beyond_chance(pvalues: Any, n_subjects: int, n_tests: int) -> Any:
    """By Bonferroni's correction, since the subject was picked as the most extreme of all."""
    return max(n_tests / _TESTS_PER_TABLE, 1) * n_subjects * pvalues <= _DOMINANT_LEVEL


def _dominant_subject(problem: Problem, n_tests: int) -> Diagnostic | None:
    """An F test of the most influential subject against the rest of its group."""
    model, effect = problem.model, problem.effect
    (subject,), (share,), (fvalue,) = most_influential(
        problem.unit_norms[None], effect.of_units, problem.cov_equal
    )
    if not fvalue:
        return None
    dimension = 1.0
    if model.design.has_clusters:
        factor, size = _weight_of_cluster(effect, subject)
    else:
        group = model.design.groups[subject]
        factor, size = _standing_in(problem, subject, group)
        # Imputed values are too much alike to tell in how many directions the subjects vary.
        if model.is_exchangeable:
            dimension = _dimension_without(problem.geometry, group, subject)
    pvalue = special.fdtrc(dimension, dimension * max(size - 2, 1), fvalue / factor)
    if not _is_beyond_chance(pvalue, effect.of_units.design.n, n_tests):
        return None
    also = " and standardize=" if problem.hypothesis.standardize else ""
    noun = model.layout.unit_noun
    return validity_warning(
        "dominant_subject",
        f"{noun.capitalize()} {quote(model.units[effect.units][subject])} dominates the result: it "
        f"accounts for {share:.0%} of the variation between {noun}s. Check its values; "
        f"design.plot_diagnostics(), given the term{also}, shows it beside the others.",
    )


def dominant_subject(row: Row) -> Diagnostic | None:
    return _dominant_subject(row.problem, row.n_tests)


def dominant_subject_overall(analysis: Analysis) -> Diagnostic | None:
    """In all rows together, where a gross error shows even if its row is not in the sample."""
    options = analysis.options
    joint = Problem(analysis.model, analysis.contrasts.joint, options.cov_equal, options.rng)
    return _dominant_subject(joint, 1)


def rows_with_outliers(analysis: Analysis) -> list[int]:
    """The strongest rows and the one with the clearest outlier, unless a bound clears them."""
    if not analysis.has_sample:
        return analysis.strongest_rows
    pvalues, n_subjects = analysis.outlier_pvalues(), len(analysis.model.design.blocks)
    has_outlier = _is_beyond_chance(pvalues, n_subjects, 1)
    n_with_outliers, contrasts = np.count_nonzero(has_outlier), analysis.contrasts
    # A subject takes part only in those tests between subjects that involve its group.
    between = contrasts.row_order[analysis.tested] // contrasts.within.n_tests
    shares = np.bincount(between, has_outlier[analysis.tested]) / np.bincount(between).clip(1)
    is_scattered = n_with_outliers > 1 and shares.max() < _NEARLY_ALL
    if is_scattered and analysis.n_tests > _FEW_ROWS and analysis.allows_for_outliers:
        # Scattered over some rows, they are the shape of the errors, and no fault of a subject.
        return []
    clearest = [int(np.nanargmin(pvalues))] if n_with_outliers else []
    # A row whose bound is unknown has to be looked at.
    bounds = np.nan_to_num(pvalues)
    return [
        row
        for row in dict.fromkeys(analysis.strongest_rows + clearest)
        if _is_beyond_chance(bounds[row], n_subjects, Row(analysis, row).n_tests)
    ]


def _is_one_curve(layout: Layout, is_tested: Mask) -> bool:
    """Whether the measurements are those of one gene, channel or the like, and so share a unit."""
    shape = [len(factor) for factor in layout.within]
    places = np.unravel_index(np.flatnonzero(is_tested), shape)
    is_spanned = [np.ptp(levels) > 0 for levels in places]
    factors = list(zip(layout.within, is_spanned, strict=True))
    picks_a_level = any(len(factor) > 1 and not spanned for factor, spanned in factors)
    return picks_a_level and all(
        order_of(factor).is_ordered for factor, spanned in factors if spanned
    )


def uneven_rows(analysis: Analysis) -> list[int]:
    """One row for each within test in which a measurement has most of the variance."""
    contrasts = analysis.contrasts
    if not contrasts.axes or contrasts.hypothesis.standardize:
        return analysis.strongest_rows[:1]
    within, data = contrasts.within, analysis.model.data
    if within.n_tests > _MOST_CHECKED_TESTS or within.joint.size < 2:
        return []
    variances = within.arrange(data.variances.reshape(1, *data.shape), squared=True)[0]
    contributions = variances * within.joint.leverage()
    is_uneven = contributions.max(axis=1) > _SWAMPING_SHARE * contributions.sum(axis=1)
    tests = contrasts.row_order[analysis.tested] % within.n_tests
    tests, firsts = np.unique(tests, return_index=True)
    return list(analysis.tested[firsts[is_uneven[tests]]])


def dominant_measurement(row: Row) -> Diagnostic | None:
    """Whether one measurement has most of the variance that the test sees."""
    model, leverages = row.problem.model, leverage(row.problem.hypothesis.sub)
    layout = model.layout
    variances = model.data.variances
    contributions = variances * leverages
    largest = int(contributions.argmax())
    total = contributions.sum()
    if layout.dimensions or contributions[largest] <= _SWAMPING_SHARE * total:
        return None
    # The other measurements that the hypothesis involves, beyond rounding error.
    is_other = leverages > 1e-12 * leverages.max()
    if _is_one_curve(layout, is_other):
        return None
    is_other[largest] = False
    if is_other.sum() < _FEWEST_SWAMPED:
        return None
    if variances[largest] <= _SWAMPING_RATIO * np.median(variances[is_other]):
        return None
    advice = "Check its units, or put the measurements on a common scale with standardize=."
    n_observed = round(model.observed_counts[:, largest].sum())
    if 2 * n_observed < layout.sizes.sum():
        subjects = count(n_observed, "subject")
        advice = f"It rests on only {subjects}: merge the sparse measurements, or leave them out."
    return data_warning(
        "dominant_measurement",
        f"Measurement {quote(cell_labels(layout.within)[largest])} swamps the others: it has "
        f"{contributions[largest] / total:.0%} of the variance, so the test sees little else. "
        f"{advice}",
    )


def unequal_precisions(problem: Problem) -> list[str]:
    """Where weights would matter: several between contrasts, of means that differ in precision."""
    effect, layout = problem.effect, problem.model.layout
    if effect.slopes is not None or not problem.hypothesis.is_kronecker:
        return []
    if effect.between.whole.rank < 2 or effect.design.has_clusters:
        return []
    groups = np.flatnonzero(effect.between.involved)
    of_means = (1 if problem.cov_equal else problem.variances[groups]) / layout.sizes[groups]
    # A group without any variance cannot be weighted.
    if not 0 < _SEVERAL_FOLD * of_means.min() < of_means.max() or effect.rank == 1:
        return []
    least, most = groups[of_means.argmax()], groups[of_means.argmin()]
    return [
        f"By their sizes and variances, the means of group {quote(layout.groups[least])} have "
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
