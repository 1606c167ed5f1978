"""Features of the data that undermine a test. Each check returns a warning or None.

A warning needs both a large effect and strong evidence, so that normal data rarely raises one.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from hdrm._checks.pooling import pooling_misleads
from hdrm._checks.tails import group_of_two
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.linear_hypothesis import leverage, of_group
from hdrm._inference.normality import bartlett_statistic
from hdrm._inference.problem import Problem
from hdrm._inference.tail_excess import harmful_inflation_of_sum
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._io.labels.order import order_of
from hdrm._linalg.effect import Coupling
from hdrm._linalg.geometry import Geometry
from hdrm._linalg.gram import GramGeometry
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError, count, quote
from hdrm._utils.options import Floats, Ints, Mask

# For each check, the size of effect that matters and the level at which it must be significant.
_SPREAD_RATIO = 1.5
_SPREAD_LEVEL = 0.005
DOMINANT_SHARE = 0.25
_DOMINANT_F = 10
_DOMINANT_LEVEL = 0.001
# A table may name a subject by chance as often as so many single tests.
_TESTS_PER_TABLE = 5
# A swamping measurement has over half of the variance, and this multiple of the others' median.
_SWAMPING_SHARE = 0.5
_SWAMPING_RATIO = 25
# Two or three measurements, as in a pair, may well differ that much in a growth curve.
_FEWEST_SWAMPED = 3
# The level at which the spread follows the covariates, and the √f/n from which that matters.
_COVARIATE_LEVEL, _MANY_DIRECTIONS = 0.01, 0.6
# A table with more tests within subjects is not searched for swamping, a loop over them all.
_MOST_CHECKED_TESTS = 64


def _worth_of_a_subject(first: Floats, second: Floats, sizes: Ints, rank: int) -> float:
    """tr(Σ)²/tr(Σ²) from each group's estimates of tr Σ and tr Σ².

    That is the number of independent values that a subject adds to tr S, and lies between 1 and
    `rank`. The groups share one estimate of it, to which those too small for u2 add nothing.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_worth = second / first**2
    is_known, dof = np.isfinite(inverse_worth), sizes - 1.0
    pooled = np.average(inverse_worth[is_known], weights=dof[is_known]) if is_known.any() else 1.0
    return float(1 / np.clip(pooled, 1 / rank, 1))


def _worth_in_test(problem: Problem) -> float:
    sizes, geometry = problem.model.layout.sizes, problem.geometry
    rank = of_group(problem.hypothesis.sub, 0).rank
    varies = sizes >= 2
    return _worth_of_a_subject(geometry.u1[varies], geometry.u2[varies], sizes[varies], rank)


def _unequal_spreads(problem: Problem, n_tests: int = 1) -> str | None:
    """On the groups' total variances tr(T_S Σ_i), which `cov_equal` equates."""
    layout = problem.model.layout
    groups = np.flatnonzero(layout.sizes >= 2)
    variances, sizes = problem.geometry.u1[groups], layout.sizes[groups]
    if variances.max() <= _SPREAD_RATIO**2 * variances.min():
        return None
    statistic = bartlett_statistic(variances, _worth_in_test(problem) * (sizes - 1.0))
    if not n_tests * special.chdtrc(len(groups) - 1, statistic) <= _SPREAD_LEVEL:
        return None
    widest = quote(layout.groups[groups[variances.argmax()]])
    narrowest = quote(layout.groups[groups[variances.argmin()]])
    ratio = np.sqrt(variances.max() / max(variances.min(), 1e-30 * variances.max()))
    return (
        f"cov_equal=True is doubtful: the spread (SD) of group {widest} is {ratio:.3g} "
        f"times that of {narrowest}. Use cov_equal=False."
    )


def _understated_variance(problem: Problem) -> str | None:
    worth, labels = _worth_in_test(problem), problem.model.layout.groups
    harmful = partial(harmful_inflation_of_sum, worth)
    return pooling_misleads(problem.effect, problem.variances, worth, harmful, labels)


def subject_shares(norms: Floats, coupling: Coupling, pooled: bool) -> Floats:
    """(..., subjects): each one's share of t1, from its squared distance to its group's mean."""
    sizes = coupling.sizes
    if pooled:
        weights = np.ones(len(sizes))
    else:
        weights = coupling.weights.diagonal() / np.maximum(sizes - 1, 1)
    contributions = norms * weights.repeat(sizes)
    totals = contributions.sum(axis=-1, keepdims=True)
    return np.asarray(contributions / np.where(totals > 0, totals, np.inf))


def _dimension_without(geometry: Geometry, members: slice, subject: int) -> float:
    """tr(S)²/tr(S²) of a group without one subject; the cautious 1 where groups are large."""
    if not isinstance(geometry, GramGeometry):
        return 1.0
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
    """What missing values do to a subject's squared residual, and to its group's size.

    Those who stay carry the weight of those who left. The first result is the factor by which that
    raises the subject's above its group's mean, and the second is the fewest who are observed.
    """
    model, gaps = problem.model, problem.model.gaps
    assert gaps is not None
    leverages = of_group(problem.hypothesis.sub, group).leverage()
    counts = gaps.counts[group, : len(leverages)]
    is_observed = gaps.observed[subject, : len(leverages)]
    weights = model.layout.sizes[group] / counts
    factor = leverages @ (is_observed * weights**2) / (leverages @ weights)
    return max(float(factor), 1.0), float(counts[leverages > 1e-12 * leverages.max()].min())


def dominant_subject(problem: Problem, n_tests: int = 1) -> str | None:
    """An F test of the most influential subject against the rest of its group.

    The problem may be the most suspicious of `n_tests`.
    """
    geometry = problem.geometry
    shares = subject_shares(geometry.norms, problem.effect.coupling, problem.cov_equal)
    subject = int(shares.argmax())
    group = int(np.searchsorted(geometry.starts, subject, side="right")) - 1
    size = int(geometry.sizes[group])
    if shares[subject] < DOMINANT_SHARE or size < 3:
        return None

    # The group's sum of squares, split into what leaves with the subject and what stays. The floor
    # is for the others being all alike, where the difference is rounding error.
    members = geometry.slices[group]
    removed = geometry.norms[subject] * size / (size - 1)
    remaining = max(geometry.norms[members].sum() - removed, 1e-16 * removed)
    remaining_dof = size - 2.0
    fvalue = removed / remaining * remaining_dof
    if fvalue < _DOMINANT_F:
        return None
    if problem.model.gaps is None:
        dimension = _dimension_without(geometry, members, subject)
    else:
        factor, fewest = _standing_in(problem, subject, group)
        fvalue, dimension, remaining_dof = fvalue / factor, 1.0, max(fewest - 2, 1)
    pvalue = special.fdtrc(dimension, dimension * remaining_dof, fvalue)
    # Bonferroni's correction, since this subject was picked as the most extreme of all.
    if max(n_tests / _TESTS_PER_TABLE, 1) * len(shares) * pvalue > _DOMINANT_LEVEL:
        return None
    arguments = (
        "this hypothesis and standardize=" if problem.hypothesis.standardize else "this hypothesis"
    )
    return (
        f"Subject {quote(problem.model.subjects[subject])} dominates the result: it accounts for "
        f"{shares[subject]:.0%} of the variation between subjects. Check its values; "
        f"design.plot_diagnostics(), given {arguments}, shows it beside the others."
    )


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


def _swamping_measurement(model: FittedModel, leverages: Floats) -> str | None:
    """Whether one measurement has most of the variance that the test sees.

    `leverages` is (measurements,), the diagonal of T_S.
    """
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
    if model.gaps is not None and 2 * model.gaps.counts[:, largest].sum() < layout.sizes.sum():
        n_observed = count(round(model.gaps.counts[:, largest].sum()), "subject")
        advice = f"It rests on only {n_observed}: merge the sparse measurements, or leave them out."
    return (
        f"Measurement {quote(cell_labels(layout.within)[largest])} swamps the others: it has "
        f"{contributions[largest] / total:.0%} of the variance, so the test sees little else. "
        f"{advice}"
    )


def spread_follows_covariates(problem: Problem) -> bool:
    """An F test of the residuals' lengths on the covariates and on B_jj, within the groups."""
    effect, design = problem.effect, problem.effect.design
    lengths = np.sqrt(np.maximum(problem.geometry.norms, 0) / design.hc2_divisors)
    columns = np.column_stack([lengths, design.basis, effect.diagonal / effect.diagonal.max()])
    columns -= (design.by_group(columns, 0) / design.sizes[:, None])[design.groups]
    lengths, regressors = columns[:, 0], columns[:, 1:]
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, lengths, rcond=1e-8)
    explained = regressors @ coefficients
    left, dof = lengths - explained, design.n - design.n_groups - rank
    if dof < 1 or not left.any():
        return False
    fvalue = explained @ explained / rank / (left @ left / dof)
    return bool(special.fdtrc(rank, dof, fvalue) <= _COVARIATE_LEVEL)


def covariate_cautions(problem: Problem, df_num: float) -> list[str]:
    """t1 takes one variance for each group. Any error in that counts √f times in W."""
    design = problem.effect.design
    if not design.n_slopes or df_num**0.5 < _MANY_DIRECTIONS * design.sizes.min():
        return []
    if not spread_follows_covariates(problem):
        return []
    return [
        "The subjects' spread follows the covariates: with so many independent measurements, the "
        "p-value may then be far too small. Transform the response, or use locate."
    ]


def cautions(problem: Problem) -> list[str]:
    """The warnings about one test."""
    warnings = [
        dominant_subject(problem),
        _swamping_measurement(problem.model, leverage(problem.hypothesis.sub)),
    ]
    if problem.cov_equal:
        warnings.append(_unequal_spreads(problem) or _understated_variance(problem))
    else:
        layout = problem.model.layout
        warnings.append(group_of_two(layout.sizes * problem.effect.involved, layout.groups))
    return [warning for warning in warnings if warning]


def expected_by_chance(problem: Problem, n_tests: int) -> set[str]:
    """Those of `cautions` that chance alone may well raise in one of `n_tests` tests.

    An understated variance always counts among them, since that check acts on weak evidence.
    """
    alone, among_many = {dominant_subject(problem)}, {dominant_subject(problem, n_tests)}
    if problem.cov_equal:
        alone.add(_unequal_spreads(problem) or _understated_variance(problem))
        among_many.add(_unequal_spreads(problem, n_tests))
    return {warning for warning in alone - among_many if warning}


def family_cautions(model: FittedModel, family: ContrastSet, cov_equal: bool) -> list[str]:
    """For a table computed at once: the checks of the one test that covers all its rows."""
    within = family.within
    joint = Problem(model, family.joint, cov_equal, np.random.default_rng(0))
    try:
        # The problem keeps it for the checks.
        _ = joint.geometry
    except HDRMError:
        # The rows may be testable one by one where their joint test is too large.
        return []
    warnings = [dominant_subject(joint)]
    if within.n_tests <= _MOST_CHECKED_TESTS:
        # A measurement swamps only those in its own row.
        for test in range(within.n_tests):
            warnings.append(_swamping_measurement(model, within.of_test(test).leverage()))
    # Several rows may raise the same warning.
    return list(dict.fromkeys(warning for warning in warnings if warning))
