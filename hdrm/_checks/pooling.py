"""Warnings that the groups' variances differ in a way that harms ``cov_equal=True``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from hdrm._checks.analysis import Analysis, Row
from hdrm._contrasts.contrast_set import of_group
from hdrm._inference.normality import (
    HARMFUL_EXCESS,
    HARMFUL_IF_POSSIBLE,
    bartlett_statistic,
    harmful_inflation,
    harmful_inflation_of_sum,
)
from hdrm._inference.problem import Problem
from hdrm._linalg.design_matrix import NO_DOF
from hdrm._linalg.effect import Effect
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import count, quote
from hdrm._utils.options import Floats

# The one-sided levels that show a ratio of variances, at most, and that rule it out.
_LEVEL_TO_SHOW, _LEVEL_TO_RULE_OUT = 0.025, 0.1
_LEVEL_PER_INFLATION, _HUGE_RATIO = 0.004, 1e9
# The level at which the groups' variances differ in some measurements, whichever way.
_LEVEL_IN_PLACES = 0.005
# In one test: the ratio of two SDs that matters, and the level at which it must be shown.
_SD_RATIO, _LEVEL_OF_RATIO = 1.5, 0.005
# A smaller group says too little about its variance.
_FEWEST_FOR_A_VARIANCE = 10


def _pooling_misleads(
    effect: Effect,
    variances: Floats,
    worth: float,
    harmful: Callable[[float], float],
    labels: pd.Index,
) -> Diagnostic | None:
    """Whether the groups that weigh more in the estimate than in the pooled variance vary more.

    `variances` is (groups,), and in it each subject is `worth` so many independent values.
    `harmful` gives the inflation of the variance that multiplies false findings by a factor.
    """
    design = effect.design
    in_estimate = design.by_group(effect.diagonal) / effect.diagonal.sum()
    in_pool = design.dof / design.dof.sum()
    is_heavy = in_estimate > in_pool + 1e-9
    if not is_heavy.any() or not variances[~is_heavy].any():
        return None

    def inflation(ratio: float) -> float:
        """Of the estimate's variance, if the heavy groups had `ratio` times the others' one."""
        relative = np.where(is_heavy, ratio, 1)
        return float(in_estimate @ relative / (in_pool @ relative))

    heavy_dof, other_dof = design.dof[is_heavy].sum(), design.dof[~is_heavy].sum()
    most = _HUGE_RATIO
    if heavy_dof > NO_DOF:
        heavy = variances[is_heavy] @ design.dof[is_heavy] / heavy_dof
        others = variances[~is_heavy] @ design.dof[~is_heavy] / other_dof
        ratio = heavy / others
        dof = (worth * heavy_dof, worth * other_dof)
        # The more harm the sizes allow, the less evidence it takes.
        level = min(_LEVEL_PER_INFLATION * inflation(_HUGE_RATIO), _LEVEL_TO_SHOW)
        is_shown = special.fdtrc(*dof, ratio) <= level
        if is_shown and inflation(ratio) >= harmful(HARMFUL_EXCESS):
            widest = int((variances * is_heavy).argmax())
            return validity_warning(
                "unequal_variances",
                f"cov_equal=True is doubtful: group {quote(labels[widest])} has about "
                f"{np.sqrt(variances[widest] / others):.3g} times the SD of the larger "
                "groups, which is enough to matter here. Use cov_equal=False.",
            )
        most = min(ratio, 1) / special.fdtri(*dof, _LEVEL_TO_RULE_OUT)
    group = int(np.where(is_heavy, design.sizes, np.inf).argmin())
    is_small = design.sizes[group] < _FEWEST_FOR_A_VARIANCE
    if is_small and inflation(most) >= harmful(HARMFUL_IF_POSSIBLE):
        subjects = count(int(design.sizes[group]), "subject")
        # A single subject has no variance of its own to use instead.
        advice = "Use cov_equal=False" if design.sizes[group] > 1 else "Leave it out"
        return validity_warning(
            "variances_unchecked",
            f"cov_equal=True cannot be checked: group {quote(labels[group])} has only {subjects}, "
            "and if it varies more than the other groups, this reports too many findings. "
            f"{advice}, unless you know that the variances are equal.",
        )
    return None


def pooling_in_sample(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    """For the smallest of many p-values."""
    errors, labels = analysis.errors, analysis.model.layout.groups
    if errors.is_empty:
        return None
    harmful = partial(harmful_inflation, analysis.n_tests)
    if found := _pooling_misleads(
        effect, errors.variances, errors.effective_columns, harmful, labels
    ):
        return found
    # Bartlett's test takes heavy tails for unequal variances.
    if errors.has_normal_tails and errors.pvalue_of_equal_variances() <= _LEVEL_IN_PLACES:
        return validity_warning(
            "unequal_variances",
            "cov_equal=True is doubtful: the groups' variances differ in some or all of the "
            "measurements. Use cov_equal=False.",
        )
    return None


def _worth_of_a_subject(problem: Problem) -> float:
    """tr(Σ)²/tr(Σ²), the number of independent values that a subject adds to tr S.

    The groups share one estimate of it, to which those too small for u2 add nothing.
    """
    geometry, rank = problem.geometry, of_group(problem.hypothesis.sub, 0).rank
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = geometry.u2 / geometry.u1**2
    is_known = np.isfinite(inverse)
    pooled = np.average(inverse[is_known], weights=geometry.dof[is_known]) if is_known.any() else 1
    return float(1 / np.clip(pooled, 1 / rank, 1))


def pooling_in_row(row: Row) -> Diagnostic | None:
    """On the groups' total variances tr(T_S Σ_i), which `cov_equal` equates."""
    problem = row.problem
    return unequal_in_row(row, problem.geometry.u1, problem.variances, _worth_of_a_subject(problem))


def unequal_in_row(row: Row, plain: Floats, adjusted: Floats, worth: float) -> Diagnostic | None:
    """The groups' variances are `plain`, on n - 1 degrees of freedom, and `adjusted`, on ν_i."""
    problem, layout = row.problem, row.problem.model.layout
    groups = np.flatnonzero(layout.sizes >= 2)
    variances, dof = plain[groups], layout.sizes[groups] - 1.0
    if variances.max() > _SD_RATIO**2 * variances.min():
        pvalue = special.chdtrc(len(groups) - 1, bartlett_statistic(variances, worth * dof))
        if row.n_tests * pvalue <= _LEVEL_OF_RATIO:
            widest, narrowest = layout.groups[groups[[variances.argmax(), variances.argmin()]]]
            ratio = np.sqrt(variances.max() / max(variances.min(), 1e-30 * variances.max()))
            return validity_warning(
                "unequal_variances",
                f"cov_equal=True is doubtful: the SD of group {quote(widest)} is {ratio:.3g} times "
                f"that of group {quote(narrowest)}. Use cov_equal=False.",
            )
    if row.n_tests > 1:
        # The check below acts on weak evidence, which one of many rows gives by chance.
        return None
    harmful = partial(harmful_inflation_of_sum, worth)
    return _pooling_misleads(problem.effect, adjusted, worth, harmful, layout.groups)
