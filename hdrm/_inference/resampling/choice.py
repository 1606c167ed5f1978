"""Which way `locate` resamples, and what it refuses.

The rule is in "Locations" of the methods page.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._inference.resampling.base import Resamples, Resampling
from hdrm._inference.resampling.correlations import correlations_differ
from hdrm._inference.resampling.draws import (
    BootstrapSamples,
    Permutations,
    smallest_permutation_pvalue,
)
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
from hdrm._inference.resampling.sweep import Swept, has_own_subjects
from hdrm._inference.resampling.variances import GroupVariances
from hdrm._inference.signs import smallest_pvalue
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError, count

# Fewer subjects have so few bootstrap samples that none is as extreme as the data often is.
_FEWEST_TO_BOOTSTRAP = 5
# In a smaller group, signs report too many findings even on both kinds of residual.
FEWEST_TO_FLIP = 4


@dataclass(frozen=True)
class _Way:
    """What draws the resamples, and what computes F in them without gaps and with them.

    `has_enough` says whether it can use a location that has only some of the subjects. Without
    it, any location that has a test will do.
    """

    resamples: Callable[[PointwiseTest, int, np.random.Generator], Any]
    complete: type[Resampling]
    with_gaps: type[Resampling] | None
    has_enough: HasEnough | None = None


RESAMPLINGS = {
    "signs": _Way(SignVectors, SignFlips, IncompleteSignFlips, has_enough_to_flip),
    "permutation": _Way(Permutations, Redrawn, IncompleteRedrawn),
    "bootstrap": _Way(
        BootstrapSamples, Redrawn, IncompleteRedrawn, has_groups_of(_FEWEST_TO_BOOTSTRAP)
    ),
    "rotation": _Way(Rotations, Rotated, None),
}


@dataclass(frozen=True)
class Choice:
    """A key of `RESAMPLINGS`. `reason` follows its name in a report."""

    name: str
    reason: str
    was_asked: bool = False


def draw_resamples(
    model: FittedModel,
    contrasts: ContrastSet,
    test: PointwiseTest,
    n_resamples: int,
    rng: np.random.Generator,
    name: str,
) -> Resamples:
    """Refuse a way that the design does not allow. This needs no pass over the data."""
    if name == "permutation" and not test.effect.leaves_an_intercept:
        raise HDRMError(
            "resampling='permutation' shuffles subjects between groups, and this hypothesis "
            "compares no groups: it says that a mean, or a mean difference within subjects, is "
            "zero. Use resampling='signs' for symmetric data, or resampling='bootstrap'."
        )
    if name == "bootstrap" and test.smallest_group < _FEWEST_TO_BOOTSTRAP:
        raise _too_few_to_bootstrap(f"one has {test.smallest_group}")
    if RESAMPLINGS[name].with_gaps is None and has_own_subjects(model, contrasts.within):
        raise HDRMError(
            f"resampling={name!r} needs the same subjects at every location, and missing='keep' "
            "gives each location its own. Leave resampling= out, or keep only the locations "
            "without missing values."
        )
    return RESAMPLINGS[name].resamples(test, n_resamples, rng)


def _too_few_to_bootstrap(shortage: str) -> HDRMError:
    return HDRMError(
        f"resampling='bootstrap' needs {_FEWEST_TO_BOOTSTRAP} subjects in each group, and "
        f"{shortage}. With so few it reports too many findings. Leave resampling= out."
    )


@dataclass(frozen=True, eq=False)
class Chooser:
    """Looks at the tested locations, each time no further than the answer needs."""

    model: FittedModel
    contrasts: ContrastSet
    test: PointwiseTest
    swept: Swept
    alpha: float
    _usable_by_name: dict[str, Swept] = field(default_factory=dict, init=False)

    def resampling(self, name: str, resamples: Resamples) -> Resampling:
        way = RESAMPLINGS[name]
        kind = way.with_gaps if self.swept.has_own_subjects else way.complete
        assert kind is not None
        return kind(self.test, resamples, self.swept_for(name))

    @property
    def n_tested(self) -> int:
        return int(np.count_nonzero(self.swept.figures.is_tested))

    @cached_property
    def is_skewed(self) -> bool:
        skewness, n_tested = self.swept.skewness, self.n_tested
        leans_one_way = skewness.is_harmful(self.test.n_subjects, n_tested)
        return leans_one_way or skewness.may_harm_in_both_directions(n_tested)

    @cached_property
    def is_normal(self) -> bool:
        """As far as it matters to rotations."""
        return not self.is_skewed and self.swept.skewness.errors.has_normal_tails

    @cached_property
    def spreads(self) -> GroupVariances:
        return self.swept.fold(partial(GroupVariances.of, self.test), "Comparing spreads")

    @cached_property
    def correlations_differ(self) -> bool:
        pairs = [along.pairs for along in self.contrasts.neighbours]
        return correlations_differ(self.test, self.swept, self.contrasts.shape, pairs)

    @cached_property
    def groups_differ_in(self) -> str | None:
        """What tells the groups apart: "gaps", "spreads" or "correlations", if anything does."""
        if difference := self.spreads.difference(self.test):
            return difference
        return "correlations" if self.correlations_differ else None

    @property
    def _permuting_is_exact(self) -> bool:
        """Pseudo-observations are made from their group's data, so they are not exchangeable."""
        is_completed = self.model.gaps is not None
        is_completed &= not self.swept.has_own_subjects
        return self.test.compares_all_groups and not is_completed

    def _usable(self, name: str) -> Swept:
        """Without the locations where gaps leave this way too few subjects."""
        has_enough = RESAMPLINGS[name].has_enough
        if has_enough is None:
            return self.swept
        if name not in self._usable_by_name:
            self._usable_by_name[name] = self.swept.without_thin_locations(has_enough)
        return self._usable_by_name[name]

    def swept_for(self, name: str) -> Swept:
        """The locations that this way can resample, or all if it suits none."""
        swept = self._usable(name)
        return swept if swept.figures.is_tested.any() else self.swept

    @cached_property
    def can_bootstrap(self) -> bool:
        has_enough = self.test.smallest_group >= _FEWEST_TO_BOOTSTRAP
        return has_enough and bool(self._usable("bootstrap").figures.is_tested.any())

    @property
    def remedy(self) -> str:
        """What takes the skewness away; empty where nothing does."""
        if self.model.ranks is not None:
            return ""
        if self.contrasts.tests_a_level:
            return (
                "If the values are differences of two conditions, transform those and locate "
                "their factor; a transformation of the values would change what zero means."
            )
        return "Use design.ranked(), or the logarithm if the response is positive."

    @property
    def can_rotate(self) -> bool:
        return not self.swept.has_own_subjects

    @property
    def _can_permute(self) -> bool:
        can_reach_alpha = smallest_permutation_pvalue(self.test) <= self.alpha
        return self.test.effect.leaves_an_intercept and can_reach_alpha

    def for_skewed_data(self) -> Choice | None:
        """None if the sample is too small for any way that allows for skewness."""
        # With one variance for all, permuting residuals is close to exact in any design.
        is_apt = self._can_permute and (self._permuting_is_exact or self.test.cov_equal)
        if is_apt and not self.groups_differ_in:
            return Choice("permutation", "the groups' spreads look alike")
        if not self.can_bootstrap:
            return None
        if is_apt:
            return Choice("bootstrap", f"the groups' {self.groups_differ_in} differ")
        return Choice("bootstrap", "no permutation test is exact here")

    @property
    def too_small_for_signs(self) -> str | None:
        """Why signs cannot serve, if they cannot."""
        test = self.test
        if test.smallest_group < FEWEST_TO_FLIP:
            return f"a group has only {count(test.smallest_group, 'subject')}"
        if smallest_pvalue(test.n_subjects, test.is_one_sided) > self.alpha:
            return f"sign flips of {test.n_subjects} subjects cannot reach {self.alpha:g}"
        return None

    def by_default(self) -> Choice:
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
            return Choice("signs", "since the gaps rule out rotations")
        return Choice("signs", "since the data is not clearly skewed")

    def as_asked(self, name: str) -> Choice:
        if name == "bootstrap" and not self.can_bootstrap:
            raise _too_few_to_bootstrap("the gaps leave no location with so many")
        return Choice(name, "as requested", was_asked=True)

    def assumption(self, name: str) -> str:
        """A note on what a way to resample rests on."""
        if name == "signs":
            return "They assume symmetric errors."
        if name == "rotation" and len(self.test.sizes) == 1:
            return "They assume normal errors, with one covariance for all subjects."
        if name == "rotation" and self.test.cov_equal:
            return "They are exact for normal errors with one covariance in all groups."
        if name == "rotation":
            return (
                "They assume normal errors, with the same correlations in all groups and one ratio "
                "of their SDs at all locations."
            )
        if name == "permutation":
            if not self._permuting_is_exact:
                return (
                    "They assume that the groups have one distribution, and are approximate here."
                )
            of_gaps = "" if self.model.gaps is None else ", of gaps too"
            return f"They are exact if the groups have one distribution{of_gaps}."
        words = (
            "They are very cautious with many locations and under about 50 subjects a group, the "
            "more so if some locations are zero in nearly all subjects: leave those out."
        )
        if self.is_skewed and self.remedy:
            words += f" A transformation that removes the skewness would find more. {self.remedy}"
        return words
