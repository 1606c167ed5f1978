"""The checks that only the Wald-type test needs. "Limits" on its page has the rates behind them."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from hdrm._checks.analysis import Analysis, Row
from hdrm._checks.pooling import unequal_in_row
from hdrm._checks.regression import variance_follows_covariates
from hdrm._checks.tails import BEYOND_SKEWNESS, advice_to_transform
from hdrm._contrasts.operators import Identity
from hdrm._inference.normality import ErrorSample, depth_in_tail, leading_scores
from hdrm._inference.problem import Problem
from hdrm._inference.wald import Wald
from hdrm._linalg.blocks import LEAST_SHARE
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_rows, sampled_rows
from hdrm._utils.arrays import ratio_or_zero
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import count
from hdrm._utils.options import Floats

# From so many degrees of freedom for each tested number, the shape of the errors has faded.
_DOF_FOR_ANY_SKEWNESS = 200
# Skewness is judged on at most so many columns.
_MOST_COLUMNS = 128
# Fewer subjects say too little about their skewness, or about their correlations.
_FEWEST_TO_CHECK = 10
# Below so many subjects single contrasts often look symmetric, and Mardia's test has this level.
_FEWEST_FOR_MARGINS, _MARDIA_LEVEL = 30, 0.03
# By simulation, one null table in ten can have a finding from this `depth_in_tail` over ν_i on.
_MOST_DEPTH_PER_DOF = 0.8


def _n_units(effect: Effect) -> int:
    return int(effect.of_units.design.sizes[effect.involved].sum())


def _unit_errors(effect: Effect, residuals: Floats) -> Floats:
    """(units, columns). A cluster's score is rid of its weights, of their sign and their length.

    Opposite signs would hide skewness, and unequal lengths would look like heavy tails.
    """
    blocks, errors = effect.design.blocks, effect.design.to_errors(residuals)
    by_unit = partial(effect.unit_errors, like=errors)
    places = np.arange(blocks.n_rows) - blocks.starts.repeat(blocks.sizes)
    lengths = np.linalg.norm(by_unit(np.eye(blocks.sizes.max())[places]), axis=1)
    # Each curve is in one group, so the indicators of the groups add up to a constant.
    totals = by_unit(effect.design.matrix()[:, : effect.design.n_means].sum(axis=1))
    # Where a contrast lies inside the clusters, the totals are zero but for rounding.
    signs = np.where(totals < -LEAST_SHARE * lengths, -1.0, 1.0)
    factors = ratio_or_zero(signs, lengths)
    return by_unit(errors) * factors[:, None]


def _error_samples(problem: Problem) -> list[ErrorSample]:
    """The contrasts, and then their principal component.

    Where they are many, some measurements stand in for them, which spares a pass over the data.
    """
    data, effect, sub = problem.model.data, problem.effect, problem.hypothesis.sub
    if isinstance(sub, tuple) or sub.width > _MOST_COLUMNS:
        every = tuple(map(Identity, data.shape))
        residuals = sampled_rows(data, every, int(np.argmax(data.shape)), _MOST_COLUMNS)
    else:
        residuals = projected_rows(data, sub)
    return [
        ErrorSample.of(effect.of_units.design, _unit_errors(effect, part), effect.involved)
        for part in (residuals, leading_scores(residuals[:, None]))
    ]


def _mardia_pvalue(problem: Problem) -> float:
    """Mardia's test of multivariate skewness, with his correction for small samples.

    It also sees a component whose variance follows another's mean, which harms this test most.
    """
    effect, design = problem.effect, problem.effect.of_units.design
    errors = design.centred(_unit_errors(effect, Wald(problem).whitened.residuals))
    # Groups with unequal variances would look like heavy tails, and those like skewness.
    sds = np.sqrt(design.group_means(errors**2).sum(axis=1))
    errors = errors / np.where(sds > 0, sds, np.inf)[design.groups, None]
    basis = np.linalg.qr(errors[effect.involved[design.groups]])[0]
    n, k = basis.shape
    if not 1 < k < n - 1:
        return 1.0
    skewness = n * ((basis @ basis.T) ** 3).sum()
    statistic = skewness / 6 * (k + 1) * (n + 1) * (n + 3) / ((n + 1) * (k + 1) - 6)
    return float(special.chdtrc(k * (k + 1) * (k + 2) / 6, statistic))


def _is_near(row: Row) -> bool:
    """Whether it is a finding that a wrong assumption could explain."""
    return row.is_finding and row.statistics.pvalue > BEYOND_SKEWNESS


def _is_skewed(row: Row) -> bool:
    """Third moments show skewness sooner than random signs do, but take heavy tails for it.

    So they serve only for findings. Imputed values and the scores of unequal clusters have such
    tails even on normal data, and there they serve only for findings that skewness could explain.
    """
    problem, model, samples = row.problem, row.problem.model, _error_samples(row.problem)
    if any(sample.absolute_skewness() for sample in samples if not sample.is_empty):
        return True
    has_own_tails = model.design.has_clusters or not model.is_exchangeable
    if not (_is_near(row) if has_own_tails else row.is_finding):
        return False
    is_small = _n_units(problem.effect) < _FEWEST_FOR_MARGINS
    return bool(samples[0].skewness) or (is_small and _mardia_pvalue(problem) <= _MARDIA_LEVEL)


def _is_t_test(problem: Problem) -> bool:
    """A single contrast has the test of `welch`, and so the checks of that."""
    return problem.effect.rank == 1 and problem.hypothesis.is_univariate


def skewed(row: Row) -> Diagnostic | None:
    """Whatever the p-value."""
    is_large = row.statistics.df_denom >= _DOF_FOR_ANY_SKEWNESS * row.statistics.df_num
    if _is_t_test(row.problem) or is_large or not _is_skewed(row):
        return None
    return validity_warning(
        "skewed",
        "The data looks skewed, so this p-value may be too small: the Wald-type test can then "
        "reject several times as often as it should, and its smallest p-values suffer most."
        f"{advice_to_transform(row.problem.model)}",
    )


def unseen_skewness(row: Row) -> Diagnostic | None:
    """For a finding in a sample that is too small for the check above."""
    n_units, noun = _n_units(row.problem.effect), row.problem.model.layout.unit_noun
    # Each further group takes one subject's worth of the residuals.
    is_enough = n_units - (row.problem.effect.involved.sum() - 1) >= _FEWEST_TO_CHECK
    if not row.is_finding or is_enough or _is_t_test(row.problem):
        return None
    return validity_warning(
        "small_group",
        f"This p-value rests on symmetric errors: {count(n_units, noun)} are too few to confirm "
        "that, and on skewed data the Wald-type test rejects too often.",
    )


def uncertain_weights(analysis: Analysis, effect: Effect) -> Diagnostic | None:
    """As in Welch's ANOVA, a small group that varies little by chance gets far too much weight."""
    if effect.rank == 1 or not analysis.has_findings:
        return None
    clustering = analysis.model.layout.clustering
    dof = np.array(clustering.by_group) - 1 if clustering else effect.design.dof[effect.involved]
    if depth_in_tail(analysis.n_tests) < _MOST_DEPTH_PER_DOF * dof.min():
        return None
    return validity_warning(
        "precision_weights",
        "The Wald-type test may make p-values too small here: it weights the groups by their "
        "precision, which a small group tells poorly. That harms the smallest of many p-values "
        "most. Use method='welch'.",
    )


def heteroscedastic(row: Row) -> Diagnostic | None:
    """η takes the subjects of a group, or its clusters' rows, to have one variance."""
    problem = row.problem
    if not _is_near(row) or _is_t_test(problem) or not variance_follows_covariates(problem):
        return None
    layout = problem.model.layout
    cause = "their predictors or sizes" if layout.clustering else "the covariates"
    return validity_warning(
        "heteroscedastic",
        f"The {layout.unit_noun}s' variance depends on {cause}, so this p-value may be too small: "
        "the Wald-type test then overrates its degrees of freedom, and can reject three times as "
        "often as it should. method='welch' allows for that.",
    )


def unequal_covariances(row: Row) -> Diagnostic | None:
    """Groups with equal variances can still differ in the directions that vary little.

    Those count as much as any in this test, and the whitened residuals show them.
    """
    wald, sizes = Wald(row.problem), row.problem.model.layout.sizes
    if wald.n_contrasts == 1 or len(sizes) == 1:
        return None
    if found := unequal_in_row(row, wald.variances, wald.variances, wald.n_components):
        return found.extended(
            after=" Here all tested directions count alike in an SD, so unequal correlations "
            "change it too."
        )
    if row.is_finding and wald.n_components > 1 and sizes.min() < _FEWEST_TO_CHECK:
        return validity_warning(
            "variances_unchecked",
            f"cov_equal=True cannot be checked: a group has only {count(sizes.min(), 'subject')}, "
            "and this p-value needs the same correlations in all groups, as well as the same "
            "variances. Use cov_equal=False, unless you know that they are equal.",
        )
    return None
