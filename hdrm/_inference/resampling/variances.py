"""Whether the groups have equal variances and numbers of missing values, as permuting needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.resampling.family import Family, FamilyFit
from hdrm._inference.resampling.pointwise import PointwiseTest
from hdrm._utils.options import Floats, Mask

# The levels of Welch's ANOVA of the scores, and of the rank test of the numbers of missing values.
_LEVEL, _LEVEL_OF_COUNTS = 0.01, 0.05
# Up to this standard error, that ANOVA sees a group with 1.5 times the SD of another.
_LARGEST_SE = 0.1


def anova_pvalue(scores_by_group: list[Floats], use_var: str) -> float:
    """The p-value of the classical ANOVA if `use_var` is "equal", or of Welch's if "unequal"."""
    from statsmodels.stats.oneway import anova_generic

    means = np.array([scores.mean() for scores in scores_by_group])
    sizes = np.array([len(scores) for scores in scores_by_group])
    variances = np.array([scores.var(ddof=min(len(scores) - 1, 1)) for scores in scores_by_group])
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(anova_generic(means, variances, sizes, use_var=use_var).pvalue)


def groups_differ(scores_by_group: list[Floats]) -> bool:
    """By Welch's ANOVA. A group with constant scores gives NaN, which counts as a difference."""
    return not anova_pvalue(scores_by_group, "unequal") > _LEVEL


def lengths_of(residuals: Floats) -> Floats:
    """From (subjects, components, locations) to (subjects, locations)."""
    return np.asarray(np.sqrt(np.einsum("jsu,jsu->ju", residuals, residuals)))


def to_common_scale(lengths: Floats, present: Mask) -> Floats:
    """For each location, 1 over the mean length of those present, and 0 if it has no test."""
    totals = lengths.sum(axis=0)
    return np.asarray(present.sum(axis=0) / np.where(totals > 0, totals, np.inf))


@dataclass(frozen=True, eq=False)
class GroupVariances:
    """Each subject's sum of scores over some tested locations, and the number of those.

    A score is the length of the subject's null residual, over the mean length at that location.
    The null model ignores the groups, so the scores are exchangeable if the groups have one
    distribution. With several members, each has a null model of its own, which fits the means of
    the other groups. The full model's residuals then stand for them all.

    Those of several blocks are added field by field, by `sources.merge`.
    """

    sums: Floats
    counts: Floats

    @classmethod
    def of(cls, family: Family, fits: list[FamilyFit], alone: bool) -> GroupVariances:
        """Score the subjects that the family involves. This is a task for `Swept.fold`."""
        test = family.joint
        sums, counts = np.zeros((2, test.n_subjects))
        for fit in (of_family.joint for of_family in fits):
            residuals = fit.null_residuals() if len(family) == 1 else fit.plain_residuals()
            lengths = lengths_of(test.of_involved(residuals))
            present = test.of_involved(fit.present())
            factors = to_common_scale(lengths, present)
            sums += lengths @ factors
            counts += np.count_nonzero(present & (factors > 0), axis=1)
        return cls(sums, counts)

    def counts_differ(self, test: PointwiseTest) -> bool:
        """Permuting evens out the missing values, and so misses t's skewness in unequal groups."""
        if len(test.sizes) == 1 or np.ptp(self.counts) == 0:
            return False
        from scipy.stats import kruskal

        by_group = np.split(self.counts, np.cumsum(test.sizes)[:-1])
        return not kruskal(*by_group).pvalue > _LEVEL_OF_COUNTS

    def _scores_by_group(self, test: PointwiseTest) -> list[Floats]:
        has_score = self.counts > 0
        groups = test.of_involved(test.effect.design.groups)[has_score]
        scores = self.sums[has_score] / self.counts[has_score]
        # A pooled variance allows a group of one, whose score has no standard error.
        return [scores[groups == group] for group in np.flatnonzero(np.bincount(groups) > 1)]

    def differ(self, test: PointwiseTest) -> bool:
        by_group = self._scores_by_group(test)
        if len(by_group) < 2 or np.allclose(np.concatenate(by_group), by_group[0][0]):
            return False
        return groups_differ(by_group)

    def could_differ(self, test: PointwiseTest) -> bool:
        """Whether the scores are too noisy to rule out a harmful difference between two groups."""
        by_group = self._scores_by_group(test)
        if len(by_group) < 2:
            return False
        # The scores have a mean of 1, so a difference in them is a relative difference in SD.
        variance = np.concatenate(by_group).var(ddof=1)
        smallest, next_smallest, *_ = sorted(map(len, by_group))
        se = np.sqrt(variance * (1 / smallest + 1 / next_smallest))
        return bool(se > _LARGEST_SE)
