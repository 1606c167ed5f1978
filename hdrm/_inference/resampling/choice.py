"""Which resampling method `locate` uses, and which it refuses.

The rule is in "Locations" of the methods page.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.normality import ErrorSample
from hdrm._inference.resampling.base import Resamples, Resampling
from hdrm._inference.resampling.correlations import correlations_differ
from hdrm._inference.resampling.draws import (
    FEWEST_TO_BOOTSTRAP,
    BootstrapSamples,
    Permutations,
    smallest_permutation_pvalue,
    too_few_to_bootstrap,
)
from hdrm._inference.resampling.family import Family
from hdrm._inference.resampling.graph import neighbouring_pairs
from hdrm._inference.resampling.pointwise import HasEnough, PointwiseTest, has_groups_of
from hdrm._inference.resampling.redrawn import Redrawn
from hdrm._inference.resampling.redrawn_incomplete import IncompleteRedrawn
from hdrm._inference.resampling.rotation import Rotated, Rotations
from hdrm._inference.resampling.sign_flips import (
    IncompleteSignFlips,
    SignFlips,
    SignVectors,
    has_enough_to_flip,
)
from hdrm._inference.resampling.simultaneous import Simultaneous
from hdrm._inference.resampling.sweep import Swept
from hdrm._inference.resampling.variances import GroupVariances
from hdrm._inference.signs import smallest_pvalue
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count

# In a smaller group, signs report too many findings even on both kinds of residual.
FEWEST_TO_FLIP = 4


class Assumption(Enum):
    """What a resampling method needs of the errors. It decides which checks run."""

    SYMMETRY = auto()
    NORMALITY = auto()
    EXCHANGEABILITY = auto()
    FEW_TIES = auto()


@dataclass(frozen=True)
class ResamplingMethod:
    """A value of ``resampling=``. `RESAMPLINGS` lists them.

    Attributes
    ----------
    draw
        Makes the resamples, or refuses a test that they cannot serve.
    complete, incomplete
        The class that computes F if all locations have all subjects, and if each has its own.
    has_enough
        Whether it can use a location that has only some subjects. By default any with a test does.
    keeps_clusters
        Whether it moves each cluster as a whole.
    """

    draw: Callable[[PointwiseTest, int, np.random.Generator], Any]
    complete: type[Resampling]
    incomplete: type[Resampling] | None = None
    assumes: Assumption | None = None
    has_enough: HasEnough | None = None
    keeps_clusters: bool = False

    @property
    def mixes_groups(self) -> bool:
        """Whether it draws subjects for one group from the others."""
        return not getattr(self.draw, "stays_in_group", True)


RESAMPLINGS = {
    "signs": ResamplingMethod(
        SignVectors,
        SignFlips,
        IncompleteSignFlips,
        Assumption.SYMMETRY,
        has_enough_to_flip,
        keeps_clusters=True,
    ),
    "permutation": ResamplingMethod(
        Permutations, Redrawn, IncompleteRedrawn, Assumption.EXCHANGEABILITY
    ),
    "bootstrap": ResamplingMethod(
        BootstrapSamples,
        Redrawn,
        IncompleteRedrawn,
        Assumption.FEW_TIES,
        has_groups_of(FEWEST_TO_BOOTSTRAP),
    ),
    "rotation": ResamplingMethod(Rotations, Rotated, None, Assumption.NORMALITY),
}


@dataclass(frozen=True)
class Choice:
    """A key of `RESAMPLINGS`. `reason` follows its name in a report."""

    name: str
    reason: str
    was_asked: bool = False


def require_possible(name: str, family: Family, has_own_subjects: bool) -> ResamplingMethod:
    if family.joint.effect.design.has_clusters and not RESAMPLINGS[name].keeps_clusters:
        raise HDRMError(
            f"resampling={name!r} would break up the clusters, whose curves are not independent. "
            "Leave resampling= out: sign flips give a whole cluster one sign."
        )
    if RESAMPLINGS[name].incomplete is None and has_own_subjects:
        raise HDRMError(
            f"resampling={name!r} needs the same subjects at every location, and missing='keep' "
            "gives each location its own. Leave resampling= out, or keep only the locations "
            "without missing values."
        )
    if RESAMPLINGS[name].mixes_groups and has_own_subjects and len(family) > 1:
        raise HDRMError(
            f"resampling={name!r} would mix the groups of several comparisons, and missing='keep' "
            "gives each comparison its own subjects at each location. Leave resampling= out."
        )
    return RESAMPLINGS[name]


@dataclass(frozen=True, eq=False)
class Chooser:
    """Chooses the resampling method. Each check of the data runs only if it is needed.

    With `relies_on_band`, the result is read from the intervals. Permuted residuals still hold the
    effect, so that a large one makes those too narrow, and permutations are then not chosen.
    """

    model: FittedModel
    contrasts: ContrastSet
    swept: Swept
    alpha: float
    relies_on_band: bool = False
    _usable_by_name: dict[str, Swept] = field(default_factory=dict, init=False)

    @property
    def family(self) -> Family:
        return self.swept.family

    @property
    def test(self) -> PointwiseTest:
        """The joint test, whose subjects are resampled."""
        return self.family.joint

    def resampling(self, name: str, resamples: Resamples) -> Simultaneous:
        method = RESAMPLINGS[name]
        # Resampling uses up the residuals, so whatever the checks will ask of them is cached now.
        if method.assumes is Assumption.NORMALITY:
            _ = self.correlations_differ
        if method.assumes is Assumption.EXCHANGEABILITY:
            _ = self.groups_differ_in
        if self.is_skewed and method.assumes in (Assumption.SYMMETRY, Assumption.NORMALITY):
            _ = self.for_skewed_data()
        kind = method.incomplete if self.swept.has_own_subjects else method.complete
        assert kind is not None
        return Simultaneous(kind.for_family(resamples, self.swept_for(name)), resamples)

    @property
    def has_clusters(self) -> bool:
        return self.model.design.has_clusters

    @property
    def n_tested(self) -> int:
        return int(np.count_nonzero(self.swept.statistics.is_tested))

    @cached_property
    def is_skewed(self) -> bool:
        n_subjects = [test.n_subjects for test in self.family.members]
        return self.swept.skewness.is_harmful(n_subjects, self.test.n_subjects, self.has_clusters)

    @property
    def errors_by_member(self) -> list[tuple[PointwiseTest, ErrorSample]]:
        """Each member, with the errors by which to judge it."""
        skewness, members = self.swept.skewness, enumerate(self.family.members)
        return [(test, skewness.errors_of(number, self.has_clusters)) for number, test in members]

    @cached_property
    def is_normal(self) -> bool:
        """Whether the errors are close enough to normal for rotations."""
        return not self.is_skewed and self.swept.skewness.joint.errors.has_normal_tails

    @cached_property
    def variances(self) -> GroupVariances:
        return self.swept.fold(partial(GroupVariances.of, self.family), "Comparing variances")

    @cached_property
    def correlations_differ(self) -> bool:
        within = self.contrasts.within
        pairs = neighbouring_pairs(self.contrasts, within.axes)
        return correlations_differ(self.swept, within.shape, pairs)

    @cached_property
    def groups_differ_in(self) -> str | None:
        """What differs between the groups, in the words of a report; None if nothing does."""
        if self.variances.counts_differ(self.test):
            return "numbers of missing values"
        if self.variances.differ(self.test):
            return "variances"
        return "correlations" if self.correlations_differ else None

    @property
    def _permuting_is_exact(self) -> bool:
        is_exchangeable = self.model.is_exchangeable or self.swept.has_own_subjects
        # Any one of several comparisons can be true while some other group differs.
        return len(self.family) == 1 and self.test.compares_all_groups and is_exchangeable

    def _usable(self, name: str) -> Swept:
        """Without the locations where missing values leave this method too few subjects."""
        has_enough = RESAMPLINGS[name].has_enough
        if has_enough is None:
            return self.swept
        if name not in self._usable_by_name:
            self._usable_by_name[name] = self.swept.without_sparse_locations(has_enough)
        return self._usable_by_name[name]

    def swept_for(self, name: str) -> Swept:
        """The locations that this method can resample, or all if it suits none."""
        swept = self._usable(name)
        return swept if swept.statistics.is_tested.any() else self.swept

    @cached_property
    def can_bootstrap(self) -> bool:
        has_enough = self.family.smallest_group >= FEWEST_TO_BOOTSTRAP and not self.has_clusters
        return has_enough and bool(self._usable("bootstrap").statistics.is_tested.any())

    @property
    def remedy(self) -> str:
        """Advice on how to remove the skewness; empty if there is none."""
        if self.model.is_bounded:
            return ""
        if self.contrasts.tests_a_level:
            return (
                "If the values are differences of two conditions, transform those and locate "
                "their factor; a transformation of the values would change what zero means."
            )
        return "Use design.ranked(), or the logarithm if the response is positive."

    @property
    def can_rotate(self) -> bool:
        return not (self.swept.has_own_subjects or self.has_clusters)

    @property
    def _can_permute(self) -> bool:
        can_reach_alpha = smallest_permutation_pvalue(self.test) <= self.alpha
        return self.test.effect.leaves_an_intercept and can_reach_alpha and not self.relies_on_band

    def for_skewed_data(self) -> Choice | None:
        """None if the sample is too small for any method that allows for skewness."""
        # With one variance for all, permuting residuals is close to exact in any design.
        is_apt = self._can_permute and (self._permuting_is_exact or self.test.cov_equal)
        if is_apt and not self.groups_differ_in:
            return Choice("permutation", "the groups' variances look alike")
        if not self.can_bootstrap:
            return None
        if is_apt:
            return Choice("bootstrap", f"the groups' {self.groups_differ_in} differ")
        return Choice("bootstrap", "no permutation test is exact here")

    @property
    def too_small_for_signs(self) -> str | None:
        """Why the sample is too small for sign flips; None if it is not."""
        smallest, n_subjects = self.family.smallest_group, self.family.fewest_subjects
        if smallest < FEWEST_TO_FLIP:
            return f"a group has only {count(smallest, 'subject')}"
        if smallest_pvalue(n_subjects, self.test.is_one_sided) > self.alpha:
            return f"sign flips of {n_subjects} subjects cannot reach {self.alpha:g}"
        return None

    def by_default(self) -> Choice:
        if clustering := self.model.layout.clustering:
            return Choice("signs", f"one for each {clustering.noun}")
        if self.is_skewed and (choice := self.for_skewed_data()):
            return Choice(choice.name, f"since the data is skewed and {choice.reason}")
        shortage = self.too_small_for_signs
        if shortage and self.can_rotate:
            return Choice("rotation", f"since {shortage}")
        if self.is_skewed:
            return Choice("signs", "although the data is skewed")
        if self.test.cov_equal and self.is_normal:
            return Choice("rotation", "since the errors look normal")
        if self.test.cov_equal and self._can_permute:
            return Choice("permutation", "since the errors' tails do not look normal")
        if shortage:
            return Choice("signs", "since the missing values rule out rotations")
        return Choice("signs", "since the data is not clearly skewed")

    def as_asked(self, name: str) -> Choice:
        if name == "bootstrap" and not self.can_bootstrap:
            raise too_few_to_bootstrap("the missing values leave no location with so many")
        return Choice(name, "as requested", was_asked=True)

    def assumption(self, name: str) -> str:
        """A note on what a resampling method assumes."""
        assumes = RESAMPLINGS[name].assumes
        if assumes is None:
            return ""
        if assumes is Assumption.SYMMETRY:
            return "They assume symmetric errors."
        if assumes is Assumption.NORMALITY and len(self.test.sizes) == 1:
            return "They assume normal errors, with one covariance for all subjects."
        if assumes is Assumption.NORMALITY and self.test.cov_equal:
            return "They are exact for normal errors with one covariance in all groups."
        if assumes is Assumption.NORMALITY:
            return (
                "They assume normal errors, with the same correlations in all groups and one ratio "
                "of their SDs at all locations."
            )
        if assumes is Assumption.EXCHANGEABILITY:
            if not self._permuting_is_exact:
                return (
                    "They assume that the groups have one distribution, and are approximate here."
                )
            of_missing = ", of missing values too" if self.model.layout.missing else ""
            return f"They are exact if the groups have one distribution{of_missing}."
        words = (
            "They are very conservative with many locations and under about 50 subjects a group, "
            "the more so if some locations are zero in nearly all subjects: leave those out."
        )
        if self.is_skewed and self.remedy:
            words += f" A transformation that removes the skewness would find more. {self.remedy}"
        return words
