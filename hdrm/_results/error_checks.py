"""Warnings that the errors are not what a pooled variance, or the far tail of a t test, assumes.

What harms one test little can harm the smallest of many p-values much, so each check is told the
number of tests. The rules are in "Checks of the errors" of the methods page.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from hdrm._ground.errors import count, quote
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._methods.base import Outcome
from hdrm._methods.intervals import inflation_by_ranking
from hdrm._methods.normality import ErrorSample, leading_scores, most_columns
from hdrm._methods.problem import Problem
from hdrm._products.effect import Effect
from hdrm._products.model import NO_DOF
from hdrm._products.passes import projected_columns

_ALPHA = 0.05
# The factors on the rate of false findings from which a fault counts: where the data shows it, and
# where it merely cannot rule it out.
HARMFUL_EXCESS, _HARMFUL_IF_POSSIBLE = 1.5, 3
# Beyond this, the factor is huge, and its powers would overflow.
_LARGEST_EXPONENT = 20
# The tails are checked up to so many effective contrasts within subjects.
_MOST_CONTRASTS = 2
# One test is checked for skewness if a group is under this size, and p is above this.
_FEWEST_FOR_ANY_SKEWNESS, _BEYOND_SKEWNESS = 50, 1e-6
# A test of ranks is checked if p is above this, and if it takes no more than so many steps.
_BEYOND_RANKING, _MOST_RANK_STEPS = 1e-4, 10**8
# The one-sided levels that show a ratio of variances, at most, and that rule it out.
_LEVEL_TO_SHOW, _LEVEL_TO_RULE_OUT = 0.025, 0.1
_LEVEL_PER_INFLATION, _HUGE_RATIO = 0.004, 1e9
# The level at which the groups' variances differ in some measurements, whichever way.
_LEVEL_IN_PLACES = 0.005
# A smaller group says too little about its variance.
_FEWEST_FOR_A_VARIANCE = 10
# A smaller group says too little about its distribution.
_FEWEST_FOR_A_SHAPE = 4
# In a smaller group, bounded values lie close together by chance too often for a t test.
FEWEST_IF_BOUNDED = 10
# Beside a group of this size, one of two takes the level of Welch's test to about 10 %.
_TOO_LARGE_BESIDE_TWO = 4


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
    most = _HUGE_RATIO
    if heavy_dof > NO_DOF:
        heavy = variances[is_heavy] @ model.dof[is_heavy] / heavy_dof
        ratio = heavy / (variances[~is_heavy] @ model.dof[~is_heavy] / other_dof)
        dof = (worth * heavy_dof, worth * other_dof)
        # The more harm the sizes allow, the less evidence it takes.
        level = min(_LEVEL_PER_INFLATION * inflation(_HUGE_RATIO), _LEVEL_TO_SHOW)
        is_shown = special.fdtrc(*dof, ratio) <= level
        if is_shown and inflation(ratio) >= _harmful_inflation(n_tests, HARMFUL_EXCESS):
            return (
                "cov_equal=True is doubtful: the groups that weigh most in the estimate, such as "
                f"{quote(labels[group])} with {subjects}, have {np.sqrt(ratio):.3g} times the SD "
                "of the others. Use cov_equal=False."
            )
        most = min(ratio, 1) / special.fdtri(*dof, _LEVEL_TO_RULE_OUT)
    is_small = model.sizes[is_heavy].min() < _FEWEST_FOR_A_VARIANCE
    if is_small and inflation(most) >= _harmful_inflation(n_tests, _HARMFUL_IF_POSSIBLE):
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


def has_few_contrasts(effect: Effect, df_num: float) -> bool:
    """The shape of the errors fades in a sum over several independent contrasts within subjects."""
    return df_num <= _MOST_CONTRASTS * effect.between.whole.rank


def _weights_in_estimate(
    effect: Effect, errors: ErrorSample, variances: Floats
) -> tuple[Floats, float]:
    """Of the most variable contrast: unit weights on the subjects of `errors`, and its lead.

    The lead is 1 for a single contrast, and 0 if the next one varies as much.
    """
    model = effect.model
    # (contrasts, subjects)
    weights = model.weights(effect.directions.columns.T)[:, errors.groups[model.groups]]
    weights *= np.sqrt(variances).repeat(errors.sizes)
    _, lengths, directions = np.linalg.svd(weights, full_matrices=False)
    lead = 1 - (lengths[1] / lengths[0]) ** 2 if len(lengths) > 1 and lengths[0] else 1.0
    return directions[0], float(lead)


def excess_from_skewness(
    effect: Effect, errors: ErrorSample, n_tests: int, is_weighted: bool = False
) -> float:
    """Skewness γ in an estimate multiplies t's two tails beyond z by about cosh(γz³/3).

    A small sample shows less skewness than there is, so this gives the square of that factor.
    """
    if not errors.skewness:
        return 1.0
    exposure = 0.0
    # A false finding comes where a small group varies little by chance, so try equal ones too.
    for variances in (errors.variances, np.ones(len(errors.sizes))):
        weights, lead = _weights_in_estimate(effect, errors, variances)
        # Where several contrasts vary alike, their skewness cancels.
        exposure = max(exposure, lead * abs((weights**3).sum()))
    if is_weighted:
        # A group whose mean errs also errs in its weight, and no other group cancels that.
        exposure = effect.model.sizes[effect.involved].min() ** -0.5
    exponent = errors.skewness * exposure * _critical_z(n_tests) ** 3 / 3
    return float(np.cosh(min(exponent, _LARGEST_EXPONENT)) ** 2)


def excess_from_light_tails(effect: Effect, errors: ErrorSample, n_tests: int) -> float:
    """A negative excess kurtosis κ in an estimate multiplies t's tail beyond z by exp(-κz⁴/12).

    Bounded values, such as ranks, have one: now and then they lie close together by chance.
    """
    if errors.has_normal_tails:
        return 1.0
    weights, _ = _weights_in_estimate(effect, errors, errors.variances)
    kurtosis = weights**4 @ errors.excess_kurtosis().repeat(errors.sizes)
    return float(np.exp(np.clip(-kurtosis * _critical_z(n_tests) ** 4 / 12, 0, _LARGEST_EXPONENT)))


def _are_in_doubt(pvalues: Floats, excess: float) -> Mask:
    """The excess grows further out in the tail, so a p-value needs a wide margin to be safe."""
    return (pvalues * excess**3 > _ALPHA) & (excess >= HARMFUL_EXCESS)


def skewed_table(
    effect: Effect, errors: ErrorSample, pvalues: Floats, is_weighted: bool
) -> str | None:
    """`pvalues` are the adjusted ones of all tests."""
    excess = excess_from_skewness(effect, errors, len(pvalues), is_weighted)
    if not _are_in_doubt(pvalues, excess).any():
        return None
    return (
        "The data is skewed, so this table may report too many findings: in simulations, several "
        "times alpha. Use locate(), which allows for skewness, or remove the skewness by a "
        "transformation such as the logarithm."
    )


def skewed_test(problem: Problem, outcome: Outcome) -> str | None:
    """If skewness puts a finding in doubt. It reads the data only where that is possible."""
    effect, data, sub = problem.effect, problem.sample.store.data, problem.hypothesis.sub
    is_small = effect.model.sizes[effect.involved].min() < _FEWEST_FOR_ANY_SKEWNESS
    is_exposed = is_small and has_few_contrasts(effect, outcome.df_num)
    if isinstance(sub, tuple) or not (is_exposed and _BEYOND_SKEWNESS < outcome.pvalue <= _ALPHA):
        return None
    columns = np.arange(0, sub.width, sub.width // most_columns(effect.model.n) + 1)
    scores = leading_scores(projected_columns(data, sub, columns)[:, None])
    errors = ErrorSample.of_residuals(effect.model, scores)
    excess = excess_from_skewness(effect, errors, 1, outcome.weighted is not None)
    if not _are_in_doubt(np.array(outcome.pvalue), excess):
        return None
    return (
        "The data is skewed, so this p-value may be too small: in groups of these sizes, skewness "
        "can multiply the false findings. Remove it by a transformation such as the logarithm."
    )


def unlike_ranks(problem: Problem, outcome: Outcome) -> str | None:
    """A test of ranks takes the distributions to be equal, and so reacts to their spreads too."""
    sample, effect, ranks = problem.sample, problem.effect, problem.sample.ranks
    if ranks is None or effect.slopes is not None or not problem.hypothesis.is_kronecker:
        return None
    is_close = _BEYOND_RANKING < outcome.pvalue <= _ALPHA
    if not is_close or ranks.codes.size * len(ranks.codes) > _MOST_RANK_STEPS:
        return None
    whole = effect.between.whole.matrix()
    inflation = inflation_by_ranking(sample, ranks, whole, problem.hypothesis.sub)
    if inflation < _harmful_inflation(1, HARMFUL_EXCESS):
        return None
    return (
        "The distributions differ in spread or shape, which a test of ranks also reacts to: this "
        "p-value may not mean that any values tend to be higher. conf_int() allows for that."
    )


def bounded_table(
    effect: Effect, errors: ErrorSample, pvalues: Floats, is_ranked: bool
) -> str | None:
    """If light tails put a finding in doubt. `pvalues` are the adjusted ones of all tests."""
    excess = excess_from_light_tails(effect, errors, len(pvalues))
    if is_ranked and effect.model.sizes[effect.involved].min() < FEWEST_IF_BOUNDED:
        # Ranks are known to be bounded, also where they are too few to show it.
        excess = max(excess, _HARMFUL_IF_POSSIBLE)
    is_doubtful = _are_in_doubt(pvalues, excess) & (pvalues <= _ALPHA)
    if not is_doubtful.any():
        return None
    return (
        "The values are bounded, so this table may report too many findings: in small groups, "
        "t tests of ranks, ratings or the like give some far too small p-values. That concerns the "
        f"adjusted ones from {pvalues[is_doubtful].min():.2g} up. Check them with locate()."
    )


def unseen_tails(effect: Effect, n_tests: int) -> str | None:
    """Where a group is too small for the checks above to see anything."""
    fewest = int(effect.model.sizes[effect.involved].min())
    if fewest >= _FEWEST_FOR_A_SHAPE or n_tests == 1:
        return None
    return (
        "The adjusted p-values rest on normal errors: a group has only "
        f"{count(fewest, 'subject')}, too few to confirm that. If the errors are not normal, or "
        "that group varies most, this table may report too many findings."
    )


def group_of_two(sizes: Ints, labels: pd.Index) -> str | None:
    """Where its two values are close by chance, Welch's test gets a large t on many df.

    `sizes` is (groups,), and zero for those that take no part.
    """
    if 2 not in sizes or sizes.max() < _TOO_LARGE_BESIDE_TWO:
        return None
    return (
        f"Group {quote(labels[int((sizes == 2).argmax())])} has only 2 subjects: beside a larger "
        "group, Welch's p-values and intervals can then be too small, and err two or three times "
        "as often as they should. Merge it with another group, or leave it out."
    )
