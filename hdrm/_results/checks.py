"""Features of the data that undermine a test. Each check returns a warning or None.

A warning needs both a large effect and strong evidence, so that normal data rarely raises one.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from hdrm._ground.errors import HDRMError, quote
from hdrm._ground.options import Floats, Ints
from hdrm._hypothesis.families import Family
from hdrm._hypothesis.resolved import leverage, of_group
from hdrm._labels.layout import cell_labels
from hdrm._methods.problem import Problem
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Geometry
from hdrm._products.gram import GramGeometry
from hdrm._products.sample import Sample

# For each check, the size of effect that matters and the level at which it must be significant.
_SPREAD_RATIO = 1.5
_SPREAD_LEVEL = 0.005
_DOMINANT_SHARE = 0.25
_DOMINANT_F = 10
_DOMINANT_LEVEL = 0.001
# A swamping measurement has over half of the variance, and this multiple of the others' median.
_SWAMPING_SHARE = 0.5
_SWAMPING_RATIO = 25
# Two or three measurements, as in a pair, may well differ that much in a growth curve.
_FEWEST_SWAMPED = 3
# The level at which the spread follows the covariates, and the √f/n from which that matters.
_COVARIATE_LEVEL, _MANY_DIRECTIONS = 0.01, 0.6
# A table with more tests within subjects is not searched for swamping, a loop over them all.
_MOST_CHECKED_TESTS = 64


def _bartlett_pvalue(variances: Floats, dof: Floats) -> float:
    """Bartlett's test that independent variances, on `dof` degrees of freedom, are equal."""
    n_compared = len(dof) - 1
    total_dof = dof.sum()
    pooled = dof @ variances / total_dof
    statistic = total_dof * np.log(pooled) - dof @ np.log(variances)
    correction = 1 + ((1 / dof).sum() - 1 / total_dof) / (3 * n_compared)
    return float(special.chdtrc(n_compared, statistic / correction))


def _trace_dof(first: Floats, second: Floats, sizes: Ints, rank: int) -> Floats:
    """The degrees of freedom of each group's tr S, from estimates of tr Σ and tr Σ².

    A subject is worth tr(Σ)²/tr(Σ²) independent variables, which lies between 1 and `rank`. The
    groups share one estimate of that, to which those too small for u2 add nothing.
    """
    dof = sizes - 1.0
    inverse_worth = second / first**2
    is_known = np.isfinite(inverse_worth)
    pooled = np.average(inverse_worth[is_known], weights=dof[is_known]) if is_known.any() else 1.0
    return dof / np.clip(pooled, 1 / rank, 1)


def _unequal_spreads(problem: Problem) -> str | None:
    """Bartlett's test on the groups' total variances tr(T_S Σ_i), which `cov_equal` equates."""
    layout, geometry = problem.sample.layout, problem.geometry
    groups = np.flatnonzero(layout.sizes >= 2)
    variances = geometry.u1[groups]
    if len(groups) < 2 or variances.max() <= _SPREAD_RATIO**2 * variances.min():
        return None
    # A group without any variance must still have a logarithm.
    variances = np.maximum(variances, 1e-30 * variances.max())
    rank = of_group(problem.hypothesis.sub, 0).rank
    dof = _trace_dof(variances, geometry.u2[groups], layout.sizes[groups], rank)
    if _bartlett_pvalue(variances, dof) > _SPREAD_LEVEL:
        return None

    widest = quote(layout.groups[groups[variances.argmax()]])
    narrowest = quote(layout.groups[groups[variances.argmin()]])
    ratio = np.sqrt(variances.max() / variances.min())
    return (
        f"cov_equal=True is doubtful: the spread (SD) of group {widest} is {ratio:.3g} times that "
        f"of {narrowest}. Use cov_equal=False."
    )


def subject_shares(norms: Floats, coupling: Coupling, pooled: bool) -> Floats:
    """(subjects,): each one's share of t1, from its squared distance to its group's mean."""
    sizes = coupling.sizes
    if pooled:
        weights = np.ones(len(sizes))
    else:
        weights = coupling.weights.diagonal() / np.maximum(sizes - 1, 1)
    contributions = norms * weights.repeat(sizes)
    return np.asarray(contributions / contributions.sum())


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


def _dominant_subject(problem: Problem) -> str | None:
    """An F test of the most influential subject against the rest of its group."""
    geometry = problem.geometry
    shares = subject_shares(geometry.norms, problem.effect.coupling, problem.cov_equal)
    subject = int(shares.argmax())
    group = int(np.searchsorted(geometry.starts, subject, side="right")) - 1
    size = int(geometry.sizes[group])
    if shares[subject] < _DOMINANT_SHARE or size < 3:
        return None

    # The group's sum of squares, split into what leaves with the subject and what stays. The floor
    # is for the others being all alike, where the difference is rounding error.
    members = geometry.slices[group]
    removed = geometry.norms[subject] * size / (size - 1)
    remaining = max(geometry.norms[members].sum() - removed, 1e-16 * removed)
    remaining_dof = size - 2
    fvalue = removed / remaining * remaining_dof
    if fvalue < _DOMINANT_F:
        return None
    dimension = _dimension_without(geometry, members, subject)
    pvalue = special.fdtrc(dimension, dimension * remaining_dof, fvalue)
    # Bonferroni's correction, since this subject was picked as the most extreme of all.
    if len(shares) * pvalue > _DOMINANT_LEVEL:
        return None
    arguments = (
        "this hypothesis and standardize=" if problem.hypothesis.standardize else "this hypothesis"
    )
    cause = "its values"
    if problem.sample.gaps is not None:
        cause += ", and whether it stands in for many who are missing"
    return (
        f"Subject {quote(problem.sample.subjects[subject])} dominates the result: it accounts for "
        f"{shares[subject]:.0%} of the variation between subjects. Check {cause}; "
        f"design.plot_diagnostics(), given {arguments}, shows it beside the others."
    )


def _swamping_measurement(sample: Sample, leverages: Floats) -> str | None:
    """Whether one measurement has most of the variance that the test sees.

    `leverages` is (measurements,), the diagonal of T_S.
    """
    layout = sample.layout
    variances = sample.store.data.variances
    contributions = variances * leverages
    largest = int(contributions.argmax())
    total = contributions.sum()
    if layout.dimensions or contributions[largest] <= _SWAMPING_SHARE * total:
        return None
    # The other measurements that the hypothesis involves, beyond rounding error.
    is_other = leverages > 1e-12 * leverages.max()
    is_other[largest] = False
    if is_other.sum() < _FEWEST_SWAMPED:
        return None
    if variances[largest] <= _SWAMPING_RATIO * np.median(variances[is_other]):
        return None
    return (
        f"Measurement {quote(cell_labels(layout.within)[largest])} swamps the others: it has "
        f"{contributions[largest] / total:.0%} of the variance, so the test sees little "
        "else. Check its units, or put the measurements on a common scale with standardize=."
    )


def spread_follows_covariates(problem: Problem) -> bool:
    """An F test of the residuals' lengths on the covariates and on B_jj, within the groups."""
    effect, model = problem.effect, problem.effect.model
    lengths = np.sqrt(np.maximum(problem.geometry.norms, 0) / model.hc2_divisors)
    columns = np.column_stack([lengths, model.basis, effect.diagonal / effect.diagonal.max()])
    columns -= (model.by_group(columns, 0) / model.sizes[:, None])[model.groups]
    lengths, regressors = columns[:, 0], columns[:, 1:]
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, lengths, rcond=1e-8)
    explained = regressors @ coefficients
    left, dof = lengths - explained, model.n - model.n_groups - rank
    if dof < 1 or not left.any():
        return False
    fvalue = explained @ explained / rank / (left @ left / dof)
    return bool(special.fdtrc(rank, dof, fvalue) <= _COVARIATE_LEVEL)


def covariate_cautions(problem: Problem, df_num: float) -> list[str]:
    """t1 takes one variance for each group. Any error in that counts √f times in W."""
    model = problem.effect.model
    if not model.n_slopes or df_num**0.5 < _MANY_DIRECTIONS * model.sizes.min():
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
        _dominant_subject(problem),
        _swamping_measurement(problem.sample, leverage(problem.hypothesis.sub)),
    ]
    if problem.cov_equal:
        warnings.append(_unequal_spreads(problem))
    return [warning for warning in warnings if warning]


def family_cautions(sample: Sample, family: Family, cov_equal: bool) -> list[str]:
    """For a table computed at once: the checks of the one test that covers all its rows."""
    within = family.split(sample.layout.within)
    joint = Problem(sample, family.joint(), cov_equal, np.random.default_rng(0))
    try:
        # The problem keeps it for the checks.
        _ = joint.geometry
    except HDRMError:
        # The rows may be testable one by one where their joint test is too large.
        return []
    warnings = [_dominant_subject(joint)]
    if cov_equal:
        warnings.append(_unequal_spreads(joint))
    if within.n_tests <= _MOST_CHECKED_TESTS:
        # A measurement swamps only those in its own row.
        for test in range(within.n_tests):
            warnings.append(_swamping_measurement(sample, within.leverage(test)))
    # Several rows may raise the same warning.
    return list(dict.fromkeys(warning for warning in warnings if warning))
