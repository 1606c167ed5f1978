"""Which way `locate` resamples, what it refuses, and what it says about that.

The rule is in "Locations" of the methods page.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, count
from hdrm._ground.options import Floats
from hdrm._hypothesis.located import Located
from hdrm._methods.local.draws import BootstrapSamples, Permutations, smallest_permutation_pvalue
from hdrm._methods.local.pointwise import PointwiseTest
from hdrm._methods.local.redrawn import Redrawn
from hdrm._methods.local.redrawn_gaps import RedrawnWithGaps
from hdrm._methods.local.resampling import Resamples, Resampling
from hdrm._methods.local.rotation import Rotated, Rotations
from hdrm._methods.local.sign_flips import SignFlips, SignFlipsWithGaps, SignVectors
from hdrm._methods.local.spreads import Spreads
from hdrm._methods.local.sweep import Swept, has_own_subjects
from hdrm._methods.signs import smallest_pvalue
from hdrm._products.sample import Sample
from hdrm._results.error_checks import (
    FEWEST_IF_BOUNDED,
    HARMFUL_EXCESS,
    excess_from_light_tails,
    excess_from_skewness,
)

# Fewer subjects have so few bootstrap samples that none is as extreme as the data often is.
_FEWEST_TO_BOOTSTRAP = 5
# In a smaller group, signs report too many findings even on both kinds of residual.
_FEWEST_TO_FLIP = 4
# In a smaller group, the check that the default goes by often misses skewness.
_FEWEST_TO_BE_SURE = 20
# Signs remove most of what light tails add to t's far tail. From this factor on, some is left.
_EXCESS_TO_HARM_SIGNS = 3
# What is left cannot explain a p-value so many times below alpha.
_SAFE_MARGIN = 10
# Bootstrap samples without variance count as F = 0, though they are the most extreme. From this
# share on, that matters.
_OFTEN_CONSTANT = 0.01


@dataclass(frozen=True)
class _Way:
    """What draws the resamples, and what computes F in them without gaps and with them."""

    resamples: Callable[[PointwiseTest, int, np.random.Generator], Any]
    complete: type[Resampling]
    with_gaps: type[Resampling] | None


RESAMPLINGS = {
    "signs": _Way(SignVectors, SignFlips, SignFlipsWithGaps),
    "permutation": _Way(Permutations, Redrawn, RedrawnWithGaps),
    "bootstrap": _Way(BootstrapSamples, Redrawn, RedrawnWithGaps),
    "rotation": _Way(Rotations, Rotated, None),
}


@dataclass(frozen=True)
class Choice:
    """A key of `RESAMPLINGS`. `reason` follows its name in a report."""

    name: str
    reason: str
    was_asked: bool = False


def draw_resamples(
    sample: Sample,
    located: Located,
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
    if RESAMPLINGS[name].with_gaps is None and has_own_subjects(sample, located):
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

    sample: Sample
    located: Located
    test: PointwiseTest
    swept: Swept
    alpha: float

    def resampling(self, name: str, resamples: Resamples) -> Resampling:
        way = RESAMPLINGS[name]
        kind = way.with_gaps if has_own_subjects(self.sample, self.located) else way.complete
        assert kind is not None
        return kind(self.test, resamples, self.swept_for(name))

    @property
    def _n_tested(self) -> int:
        return int(np.count_nonzero(self.swept.figures.is_tested))

    @cached_property
    def _is_skewed(self) -> bool:
        skewness, n_tested = self.swept.skewness, self._n_tested
        leans_one_way = skewness.is_harmful(self.test.n_subjects, n_tested)
        return leans_one_way or skewness.may_harm_in_both_directions(n_tested)

    @cached_property
    def _is_normal(self) -> bool:
        """As far as it matters to rotations."""
        return not self._is_skewed and self.swept.skewness.errors.has_normal_tails

    @cached_property
    def _spreads(self) -> Spreads:
        return self.swept.fold(partial(Spreads.of, self.test), "Comparing spreads")

    @cached_property
    def _groups_differ_in(self) -> str | None:
        return self._spreads.difference(self.test)

    @property
    def _permuting_is_exact(self) -> bool:
        """Pseudo-observations are made from their group's data, so they are not exchangeable."""
        is_completed = self.sample.gaps is not None
        is_completed &= not has_own_subjects(self.sample, self.located)
        return self.test.compares_all_groups and not is_completed

    def swept_for(self, name: str) -> Swept:
        """The locations that this way can resample."""
        if name != "bootstrap":
            return self.swept
        return self.swept.without_thin_locations(_FEWEST_TO_BOOTSTRAP)

    @property
    def _can_bootstrap(self) -> bool:
        has_enough = self.test.smallest_group >= _FEWEST_TO_BOOTSTRAP
        return has_enough and bool(self.swept_for("bootstrap").figures.is_tested.any())

    @property
    def _remedy(self) -> str:
        """What takes the skewness away; empty where nothing does."""
        if self.sample.ranks is not None:
            return ""
        if self.located.tests_a_level:
            return (
                "If the values are differences of two conditions, transform those and locate "
                "their factor; a transformation of the values would change what zero means."
            )
        return "Transform the response, for instance by its logarithm, or use design.ranked()."

    @property
    def _can_permute(self) -> bool:
        can_reach_alpha = smallest_permutation_pvalue(self.test) <= self.alpha
        return self.test.effect.leaves_an_intercept and can_reach_alpha

    def _for_skewed_data(self) -> Choice | None:
        """None if the sample is too small for any way that allows for skewness."""
        # With one variance for all, permuting residuals is close to exact in any design.
        is_apt = self._can_permute and (self._permuting_is_exact or self.test.cov_equal)
        if is_apt and not self._groups_differ_in:
            return Choice("permutation", "the groups' spreads look alike")
        if not self._can_bootstrap:
            return None
        if is_apt:
            return Choice("bootstrap", f"the groups' {self._groups_differ_in} differ")
        return Choice("bootstrap", "no permutation test is exact here")

    def _too_small_for_signs(self, test: PointwiseTest) -> str | None:
        """Why signs cannot serve, if they cannot."""
        if test.smallest_group < _FEWEST_TO_FLIP:
            return f"a group has only {count(test.smallest_group, 'subject')}"
        if smallest_pvalue(test.n_subjects, test.is_one_sided) > self.alpha:
            return f"sign flips of {test.n_subjects} subjects cannot reach {self.alpha:g}"
        return None

    def _advice_on_skewness(self) -> str:
        if better := self._for_skewed_data():
            return f"Pass resampling={better.name!r}, since {better.reason}."
        return f"A group is too small for the bootstrap. {self._remedy}".strip()

    def _doubt_about_skewness(self, words: str) -> str:
        return (
            f"The data is skewed, so {words} may report too many findings: in simulations, several "
            f"times alpha. {self._advice_on_skewness()}"
        )

    def _doubt_about_signs(self) -> str | None:
        fewest = min(test.smallest_group for test in self.swept.local_tests(self.test))
        if fewest >= _FEWEST_TO_FLIP:
            return self._doubt_about_skewness("sign flips") if self._is_skewed else None
        where, advice = "", "Leave resampling= out, to use rotations."
        if has_own_subjects(self.sample, self.located):
            where = " at some locations"
            advice = "Keep only the locations with more subjects, or those without missing values."
        return (
            f"A group has only {count(fewest, 'subject')}{where}, so sign flips may report too "
            f"many findings, above all if that group varies most. {advice}"
        )

    def _doubt_about_rotations(self) -> str | None:
        if shortage := self._too_small_for_signs(self.test):
            evidence = "So few subjects cannot confirm that the errors are normal."
            if self._is_skewed:
                evidence = f"The data looks skewed. {self._advice_on_skewness()}"
            return (
                f"This result rests on normal errors: {shortage}, and with other errors rotations "
                f"may report too many findings. {evidence}"
            )
        if self._is_skewed:
            return self._doubt_about_skewness("rotations")
        if self._is_normal:
            return None
        return (
            "The errors have heavier or lighter tails than normal ones, so rotations may report "
            "too many findings. Leave resampling= out."
        )

    def _doubt_about_permutations(self) -> str | None:
        if not self._groups_differ_in:
            return None
        advice = "Leave resampling= out, to allow for that."
        if self._is_skewed:
            advice = self._advice_on_skewness()
        return (
            f"The groups' {self._groups_differ_in} differ, so permutations may report too many "
            f"findings, above all where the data is skewed or the smaller group varies more. "
            f"{advice}"
        )

    def doubt(self, name: str) -> str | None:
        """The warning that a way to resample deserves on this data, whoever chose it."""
        doubts = {
            "signs": self._doubt_about_signs,
            "rotation": self._doubt_about_rotations,
            "permutation": self._doubt_about_permutations,
        }
        return doubts[name]() if name in doubts else None

    def doubt_about_findings(self, choice: Choice, pvalues: Floats) -> str | None:
        """A weaker doubt than `doubt`, which must have run. `pvalues` are the adjusted ones."""
        name, found = choice.name, pvalues[pvalues <= self.alpha]
        errors = self.swept.skewness.errors
        if not len(found):
            return None
        advice = "Check them with resampling='bootstrap'." if self._can_bootstrap else self._remedy
        if name == "bootstrap":
            if errors.chance_of_constant_resample() < _OFTEN_CONSTANT:
                return None
            cause = "most subjects share one value, so that many bootstrap samples have no variance"
            advice = "A model for binary data or counts suits that better."
        elif name == "permutation":
            looks_skewed = self._is_skewed or errors.skewness > 0
            # Whoever asks for permutations takes their assumption on trust.
            if choice.was_asked or not (looks_skewed and self._spreads.could_differ(self.test)):
                return None
            cause = (
                "the data is skewed, and permutations need groups of one spread, which so few "
                "independent values cannot confirm"
            )
        elif self._may_be_skewed:
            cause = "the data may be skewed, although the subjects are too few to be sure"
        elif self._is_small_and_bounded and found.min() > self.alpha / _SAFE_MARGIN:
            cause = "the values are bounded, as ranks are, and a group has under ten subjects"
        else:
            return None
        return f"These findings may be false more often than alpha: {cause}. {advice}".strip()

    @property
    def _may_be_skewed(self) -> bool:
        if self.test.smallest_group >= _FEWEST_TO_BE_SURE:
            return False
        errors = self.swept.skewness.errors
        return excess_from_skewness(self.test.effect, errors, self._n_tested) >= HARMFUL_EXCESS

    @property
    def _is_small_and_bounded(self) -> bool:
        errors = self.swept.skewness.errors
        excess = excess_from_light_tails(self.test.effect, errors, self._n_tested)
        is_bounded = self.sample.ranks is not None or excess >= _EXCESS_TO_HARM_SIGNS
        return is_bounded and self.test.smallest_group < FEWEST_IF_BOUNDED

    def by_default(self) -> Choice:
        if self._is_skewed and (choice := self._for_skewed_data()):
            return Choice(choice.name, f"since the data is skewed and {choice.reason}")
        can_rotate = not has_own_subjects(self.sample, self.located)
        if can_rotate and (shortage := self._too_small_for_signs(self.test)):
            return Choice("rotation", f"since {shortage}")
        if self._is_skewed:
            return Choice("signs", "although the data is skewed")
        if self.test.cov_equal and self._is_normal:
            return Choice("rotation", "since the errors look normal")
        if self.test.cov_equal and self._can_permute:
            return Choice("permutation", "since the errors' tails do not look normal")
        return Choice("signs", "since no harmful skewness was seen")

    def as_asked(self, name: str) -> Choice:
        if name == "bootstrap" and not self._can_bootstrap:
            raise _too_few_to_bootstrap("the gaps leave no location with so many")
        return Choice(name, "as requested", was_asked=True)

    def assumption(self, name: str) -> str:
        """A note on what a way to resample rests on."""
        if name == "signs":
            return "They assume symmetric errors."
        if name == "rotation" and self.test.cov_equal:
            return "They are exact for normal errors with one covariance in all groups."
        if name == "rotation":
            return "They assume normal errors, and one ratio of the groups' SDs at all locations."
        if name == "permutation":
            if not self._permuting_is_exact:
                return (
                    "They assume that the groups have one distribution, and are approximate here."
                )
            of_gaps = "" if self.sample.gaps is None else ", of gaps too"
            return f"They are exact if the groups have one distribution{of_gaps}."
        words = (
            "They are very cautious with many locations and under about 50 subjects a group, the "
            "more so if some locations are zero in nearly all subjects: leave those out."
        )
        if self._is_skewed and self._remedy:
            words += f" A transformation that removes the skewness would find more. {self._remedy}"
        return words
