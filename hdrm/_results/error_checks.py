"""Warnings that the errors are not what a pooled variance, or the far tail of a t test, assumes.

What harms one test little can harm the smallest of many p-values much, so each check is told the
number of tests. The rules are in "Checks of the errors" of the methods page.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from hdrm._ground.errors import count, quote
from hdrm._ground.options import Floats
from hdrm._methods.normality import ErrorSample
from hdrm._products.effect import Effect
from hdrm._products.model import NO_DOF

_ALPHA = 0.05
# The factors on the rate of false findings from which a fault counts: where the data shows it, and
# where it merely cannot rule it out.
_IF_SHOWN, _IF_POSSIBLE = 1.5, 3
# The one-sided levels at which a ratio of variances is shown, and at which it is ruled out.
_LEVEL_TO_SHOW, _LEVEL_TO_RULE_OUT = 0.02, 0.1
# The level at which the groups' variances differ in some measurements, whichever way.
_LEVEL_IN_PLACES = 0.005
# A smaller group says too little about its variance.
_FEWEST_FOR_A_VARIANCE = 10
# A smaller group says too little about its distribution.
_FEWEST_FOR_A_SHAPE = 4


def _critical_z(n_tests: int, factor: float = 1) -> float:
    """Of the smallest of many two-sided p-values, at `factor` times the usual level."""
    return float(-special.ndtri(factor * _ALPHA / n_tests / 2))


def _harmful_inflation(n_tests: int, factor: float) -> float:
    """The ratio of the true to the assumed variance that multiplies false findings by `factor`."""
    return (_critical_z(n_tests) / _critical_z(n_tests, factor)) ** 2


def pooling_misleads(
    effect: Effect, variances: Floats, worth: float, n_tests: int, labels: pd.Index
) -> str | None:
    """Whether the groups that weigh more in the estimate than in the pooled variance vary more.

    `variances` is (groups,), and in it each subject is `worth` so many independent values.
    """
    model = effect.model
    in_estimate = model.by_group(effect.diagonal) / effect.diagonal.sum()
    in_pool = model.dof / model.dof.sum()
    is_heavy = in_estimate > in_pool + 1e-9
    if not is_heavy.any() or not variances[~is_heavy].any():
        return None

    def inflation(ratio: float) -> float:
        """Of the estimate's variance, if the heavy groups had `ratio` times the others' one."""
        relative = np.where(is_heavy, ratio, 1)
        return float(in_estimate @ relative / (in_pool @ relative))

    heavy_dof, other_dof = model.dof[is_heavy].sum(), model.dof[~is_heavy].sum()
    group = int((in_estimate - in_pool).argmax())
    subjects = count(int(model.sizes[group]), "subject")
    most = np.inf
    if heavy_dof > NO_DOF:
        heavy = variances[is_heavy] @ model.dof[is_heavy] / heavy_dof
        ratio = heavy / (variances[~is_heavy] @ model.dof[~is_heavy] / other_dof)
        dof = (worth * heavy_dof, worth * other_dof)
        is_shown = special.fdtrc(*dof, ratio) <= _LEVEL_TO_SHOW
        if is_shown and inflation(ratio) >= _harmful_inflation(n_tests, _IF_SHOWN):
            return (
                "cov_equal=True is doubtful: the groups that weigh most in the estimate, such as "
                f"{quote(labels[group])} with {subjects}, have {np.sqrt(ratio):.3g} times the SD "
                "of the others. Use cov_equal=False."
            )
        most = ratio / special.fdtri(*dof, _LEVEL_TO_RULE_OUT)
    is_small = model.sizes[is_heavy].min() < _FEWEST_FOR_A_VARIANCE
    if is_small and inflation(min(most, 1e9)) >= _harmful_inflation(n_tests, _IF_POSSIBLE):
        return (
            f"cov_equal=True cannot be checked: group {quote(labels[group])} has only {subjects}, "
            "and if it varies more than the larger groups, this reports too many findings. Use "
            "cov_equal=False, unless you know that the variances are equal."
        )
    return None


def pooling_cautions(
    effect: Effect, errors: ErrorSample, n_tests: int, labels: pd.Index
) -> list[str]:
    """For many tests with ``cov_equal=True``. `errors` must be of all groups."""
    if errors.is_empty:
        return []
    if caution := pooling_misleads(effect, errors.variances, errors.worth, n_tests, labels):
        return [caution]
    # Bartlett's test takes heavy tails for unequal variances.
    if errors.has_normal_tails and errors.pvalue_of_equal_variances() <= _LEVEL_IN_PLACES:
        return [
            "cov_equal=True is doubtful: the groups' variances differ in some or all of the "
            "measurements. Use cov_equal=False."
        ]
    return []


def _skewness_of_estimate(effect: Effect, variances: Floats, is_weighted: bool) -> float:
    """For errors of skewness 1. Of several contrasts, the most variable one counts."""
    model = effect.model
    if is_weighted:
        # A group whose mean errs also errs in its weight, and no other group cancels that.
        return float(model.sizes[effect.involved].min() ** -0.5)
    # (contrasts, subjects)
    weights = model.weights(effect.directions.columns.T) * np.sqrt(variances)[model.groups]
    _, lengths, directions = np.linalg.svd(weights, full_matrices=False)
    # Where several contrasts vary alike, their skewness cancels.
    lead = 1 - (lengths[1] / lengths[0]) ** 2 if len(lengths) > 1 and lengths[0] else 1.0
    return float(lead * abs((directions[0] ** 3).sum()))


def skewed_tails(
    effect: Effect, errors: ErrorSample, n_tests: int, is_weighted: bool
) -> str | None:
    """Skewness γ in an estimate multiplies its two tails beyond z by about cosh(γz³/3)."""
    if errors.is_empty or not errors.skewness:
        return None
    skewness = errors.skewness * _skewness_of_estimate(effect, errors.variances, is_weighted)
    # A small sample shows less skewness than there is, so a smaller factor than elsewhere counts.
    if skewness * _critical_z(n_tests) ** 3 / 3 < np.arccosh(_IF_SHOWN**0.5):
        return None
    return (
        "The data is skewed, so this table may report too many findings: in simulations, several "
        "times alpha. Use locate(), which allows for skewness, or remove the skewness by a "
        "transformation such as the logarithm."
    )


def unseen_tails(effect: Effect, n_tests: int) -> str | None:
    """Where the groups are too small for `skewed_tails` to see anything."""
    fewest = int(effect.model.sizes[effect.involved].min())
    if fewest >= _FEWEST_FOR_A_SHAPE or n_tests == 1:
        return None
    return (
        "The adjusted p-values rest on normal errors: a group has only "
        f"{count(fewest, 'subject')}, too few to confirm that. If the errors are not normal, or "
        "that group varies most, this table may report too many findings."
    )
