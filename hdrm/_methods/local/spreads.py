"""Whether the groups' spreads, gaps and correlations look alike, as mixing their subjects needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._ground.options import Floats
from hdrm._methods.local.pointwise import AnyFit, PointwiseTest

# The levels of Welch's ANOVA of the scores, and of the rank test of the subjects' numbers of gaps.
_LEVEL, _LEVEL_OF_GAPS = 0.01, 0.05
# Up to this standard error, that ANOVA sees a group with 1.5 times the spread of another.
_LARGEST_SE = 0.1
# Up to this ratio of two groups' roughness, their clusters are about equally long. A larger one
# must be shown by a rank test at this level.
_HARMLESS_ROUGHNESS, _LEVEL_OF_ROUGHNESS = 1.6, 0.005
# A roughness below this is rounding error.
_NO_ROUGHNESS = 1e-12


def groups_differ(scores_by_group: list[Floats]) -> bool:
    """By Welch's ANOVA. A group whose scores do not vary at all gives NaN, and counts as unlike."""
    from statsmodels.stats.oneway import anova_generic

    means = np.array([scores.mean() for scores in scores_by_group])
    sizes = np.array([len(scores) for scores in scores_by_group])
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = np.array([scores.var() for scores in scores_by_group]) * sizes / (sizes - 1)
        return not anova_generic(means, variances, sizes, use_var="unequal").pvalue > _LEVEL


def _ratios_by_group(test: PointwiseTest, sums: Floats, totals: Floats) -> list[Floats]:
    """Each subject's sum over its total, for those who have one."""
    has_score = totals > 0
    groups = test.of_involved(test.effect.model.groups)[has_score]
    scores = sums[has_score] / totals[has_score]
    # A pooled variance allows a group of one, whose score has no standard error.
    return [scores[groups == group] for group in np.flatnonzero(np.bincount(groups) > 1)]


def _steps_between_neighbours(residuals: Floats) -> tuple[Floats, Floats]:
    """Each subject's Σ (a - b)² and Σ (a² + b²), over its successive residuals a and b.

    `residuals` is (subjects, components, locations), and zero in gaps and without a test.
    """
    squares = np.einsum("jsu,jsu->ju", residuals, residuals)
    products = np.einsum("jsu,jsu->j", residuals[:, :, :-1], residuals[:, :, 1:])
    is_pair = (squares[:, :-1] > 0) & (squares[:, 1:] > 0)
    totals = (squares[:, :-1] + squares[:, 1:]).sum(axis=1, where=is_pair)
    return totals - 2 * products, totals


def _roughness_differs(by_group: list[Floats]) -> bool:
    # The two residuals of a group of two are one curve, and so have one roughness.
    logs = [np.log(roughness.clip(_NO_ROUGHNESS)) for roughness in by_group if len(roughness) > 2]
    if len(logs) < 2 or np.ptp([each.mean() for each in logs]) <= np.log(_HARMLESS_ROUGHNESS):
        return False
    from scipy.stats import kruskal

    return bool(kruskal(*logs).pvalue <= _LEVEL_OF_ROUGHNESS)


@dataclass(frozen=True, eq=False)
class Spreads:
    """Each subject's sum of scores over some tested locations, and the number of those.

    A score is the length of the subject's null residual, over the mean length at that location.
    The null model does not know the groups, so the scores of like groups are exchangeable. Those
    of several blocks are added field by field, by `sources.merge`.

    `steps` over `step_totals` is a subject's *roughness*: 1 less the correlation of its residuals
    at successive locations. Both have a row for the null residuals, and one for the plain ones.
    """

    sums: Floats
    counts: Floats
    steps: Floats
    step_totals: Floats

    @classmethod
    def of(cls, test: PointwiseTest, fits: list[AnyFit], alone: bool) -> Spreads:
        """Of the subjects that the test involves. This is a task for `Swept.fold`."""
        sums, counts = np.zeros((2, test.n_subjects))
        steps = np.zeros((2, 2, test.n_subjects))
        for fit in fits:
            residuals = test.of_involved(fit.null_residuals())
            lengths = np.sqrt(np.einsum("jsu,jsu->ju", residuals, residuals))
            present, totals = test.of_involved(fit.present()), lengths.sum(axis=0)
            # A location without a test has no residuals.
            is_tested = totals > 0
            # A fit's own scale knows the groups, and this one does not.
            scales = present.sum(axis=0) / np.where(is_tested, totals, np.inf)
            sums += lengths @ scales
            counts += np.count_nonzero(present & is_tested, axis=1)
            for kind, values in enumerate([residuals, test.of_involved(fit.plain_residuals())]):
                steps[:, kind] += _steps_between_neighbours(values * scales)
        return cls(sums, counts, *steps)

    def difference(self, test: PointwiseTest) -> str | None:
        """What tells the groups apart, "gaps", "spreads" or "correlations", if anything does."""
        if not self._gaps_look_alike(test):
            return "gaps"
        if not self._spreads_look_alike(test):
            return "spreads"
        return "correlations" if self.correlations_differ(test) else None

    def _gaps_look_alike(self, test: PointwiseTest) -> bool:
        """Permuting deals the gaps evenly, and so misses the skewness of t in unequal groups."""
        if len(test.sizes) == 1 or np.ptp(self.counts) == 0:
            return True
        from scipy.stats import kruskal

        by_group = np.split(self.counts, np.cumsum(test.sizes)[:-1])
        return bool(kruskal(*by_group).pvalue > _LEVEL_OF_GAPS)

    def _spreads_look_alike(self, test: PointwiseTest) -> bool:
        by_group = _ratios_by_group(test, self.sums, self.counts)
        if len(by_group) < 2 or np.allclose(np.concatenate(by_group), by_group[0][0]):
            return True
        return not groups_differ(by_group)

    def correlations_differ(self, test: PointwiseTest) -> bool:
        """A group with smoother curves than the others makes longer clusters than their mixture.

        Both kinds of residual must show it: a true effect smooths the null ones, and one outlying
        curve smooths all plain ones of a small group.
        """
        kinds = zip(self.steps, self.step_totals, strict=True)
        return all(_roughness_differs(_ratios_by_group(test, *kind)) for kind in kinds)

    def could_differ(self, test: PointwiseTest) -> bool:
        """Whether the scores are too noisy to rule out a harmful difference between two groups."""
        by_group = _ratios_by_group(test, self.sums, self.counts)
        if len(by_group) < 2:
            return False
        # The scores have a mean of 1, so a difference in them is a share of the spread.
        variance = np.concatenate(by_group).var(ddof=1)
        smallest, next_smallest, *_ = sorted(map(len, by_group))
        se = np.sqrt(variance * (1 / smallest + 1 / next_smallest))
        return bool(se > _LARGEST_SE)
