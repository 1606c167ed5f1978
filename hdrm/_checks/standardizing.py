"""Warn where standardizing biases a test. "Standardizing" in the methods page has the rule.

A level's scale is estimated from the data that it divides. That does no harm where the subjects are
exchangeable, or symmetric about zero. Otherwise each level gets a bias of the order 1/n, and W one
of √f/n. With skewed data the constant is large, and the bias also makes f look small.
"""

from __future__ import annotations

import math

import numpy as np

from hdrm._checks.analysis import Row
from hdrm._checks.regression import variance_follows_covariates
from hdrm._contrasts.contrast_set import of_group
from hdrm._contrasts.operators import per_factor
from hdrm._inference.problem import Problem
from hdrm._inference.resampling.skewness import Skewness
from hdrm._inference.resampling.variances import groups_differ
from hdrm._linalg.passes import sampled_rows
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats

# Unequal variances bias the test of symmetric data once √f/n reaches the first of these. Nothing
# biases it while √k/n is below the second.
_HARMS_SYMMETRIC, _HARMS_ANY = 0.6, 0.002
# A variance that depends on the covariates biases it once √f/n reaches this.
_HARMS_WITH_COVARIATES = 0.1
# Skewness is estimated from about this many values, with these bounds on the number of contrasts.
_SAMPLED_VALUES, _FEWEST_SAMPLED, _MOST_SAMPLED = 2**16, 32, 512
# The factors by which skewed groups must differ: in SD, and in asymmetry. Small groups show
# less of both, even if all have one distribution.
_SD_RATIO, _ASYMMETRY_RATIO = 1.15, 3
# As in `ErrorSample.absolute_skewness`. It is just above what heavy tails give.
_LEAST_EXCESS = 1.3


def _sampled_errors(problem: Problem) -> Floats:
    """Residuals with the variance of their errors, as (subjects, some contrasts)."""
    layout, data = problem.model.layout, problem.model.data
    operators = per_factor(of_group(problem.hypothesis.sub, 0), data.shape) or ()
    longest = max(map(layout.factor, problem.hypothesis.standardize), key=len)
    most = min(max(_SAMPLED_VALUES // data.design.n, _FEWEST_SAMPLED), _MOST_SAMPLED)
    residuals = sampled_rows(data, operators, layout.within.index(longest), most)
    return data.design.to_errors(residuals)


def _by_group(problem: Problem, scores: Floats) -> list[Floats]:
    """The subjects' scores, split by group, for the groups that the hypothesis involves."""
    effect = problem.effect
    return [scores[effect.design.slices[i]] for i in np.flatnonzero(effect.involved)]


def _unequal_variances(problem: Problem, scores: Floats, least_ratio: float) -> str | None:
    """Which groups differ in variance, if any. `scores` has the size of each subject's residual."""
    by_group = _by_group(problem, scores)
    distances = np.array([group.mean() for group in by_group])
    if distances.max() <= least_ratio * distances.min() or not groups_differ(by_group):
        return None
    labels = problem.model.layout.groups[problem.effect.involved]
    widest, narrowest = labels[int(distances.argmax())], labels[int(distances.argmin())]
    return f"group {quote(widest)} varies more than group {quote(narrowest)}"


def _differ_in_skewness(problem: Problem, skewness: Skewness) -> bool:
    by_group = _by_group(problem, skewness.asymmetry)
    means = np.array([scores.mean() for scores in by_group])
    most = means[np.abs(means).argmax()]
    return bool((_ASYMMETRY_RATIO * means * most < most**2).any()) and groups_differ(by_group)


def _cause(problem: Problem, df_num: float) -> str | None:
    effect, design = problem.effect, problem.effect.design
    sizes = effect.of_units.design.sizes[effect.involved]
    if math.sqrt(of_group(problem.hypothesis.sub, 0).rank) < _HARMS_ANY * sizes.min():
        return None
    bias = math.sqrt(df_num) / sizes.min()
    squares = problem.geometry.norms / design.hc2_divisors
    has_groups = effect.leaves_an_intercept and len(sizes) > 1
    if (
        has_groups
        and bias >= _HARMS_SYMMETRIC
        and (cause := _unequal_variances(problem, squares, 1))
    ):
        return cause
    has_covariates = design.is_regression and bias >= _HARMS_WITH_COVARIATES
    if has_covariates and variance_follows_covariates(problem):
        return "the variance depends on the covariates"

    errors = _sampled_errors(problem)
    skewness = Skewness.of(effect, errors[:, :, None], signed=False)
    is_skewed = skewness.is_asymmetric(int(sizes.sum()))
    is_skewed = is_skewed or skewness.errors.absolute_skewness(_LEAST_EXCESS) > 0
    # In a test against zero or of a slope, no second group's skewness cancels the bias.
    if is_skewed and (effect.of_means is None or not effect.of_units.leaves_an_intercept):
        return "the data is skewed"
    if not has_groups:
        return None
    if is_skewed and (cause := _unequal_variances(problem, np.abs(errors).mean(1), _SD_RATIO)):
        return f"the data is skewed and {cause}"
    return "the groups differ in skewness" if _differ_in_skewness(problem, skewness) else None


def standardizing_bias(row: Row) -> Diagnostic | None:
    return bias_of(row.problem, row.statistics.df_num)


def bias_of(problem: Problem, df_num: float) -> Diagnostic | None:
    """A warning if standardizing is likely to bias the test of this problem."""
    cause = _cause(problem, df_num)
    if cause is None:
        return None
    return validity_warning(
        "standardizing_bias",
        f"Standardizing may make this p-value far too small: {cause}, which biases each level, and "
        "the biases add up. Leave standardize= out, after a transformation such as the logarithm "
        "if the scales differ; or locate the effect over those levels, which tests each on its own "
        "scale.",
    )
