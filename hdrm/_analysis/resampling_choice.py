"""Which way `locate` resamples, what it refuses, and what it says about that.

The rule is in "Locations" of the methods page.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._hypothesis.located import Located
from hdrm._methods.local.draws import BootstrapSamples, Permutations
from hdrm._methods.local.pointwise import PointwiseTest
from hdrm._methods.local.redrawn import Redrawn
from hdrm._methods.local.redrawn_gaps import RedrawnWithGaps
from hdrm._methods.local.resampling import Resampling
from hdrm._methods.local.sign_flips import SignFlips, SignFlipsWithGaps, SignVectors
from hdrm._methods.local.spreads import Spreads
from hdrm._methods.local.sweep import Swept, has_own_subjects
from hdrm._products.sample import Sample

# Fewer subjects have so few bootstrap samples that none is as extreme as the data often is.
_FEWEST_TO_BOOTSTRAP = 5


@dataclass(frozen=True)
class _Way:
    """What draws the resamples, and what computes F in them without gaps and with them."""

    resamples: Callable[[PointwiseTest, int, np.random.Generator], Any]
    complete: type[Resampling]
    with_gaps: type[Resampling]


RESAMPLINGS = {
    "signs": _Way(SignVectors, SignFlips, SignFlipsWithGaps),
    "permutation": _Way(Permutations, Redrawn, RedrawnWithGaps),
    "bootstrap": _Way(BootstrapSamples, Redrawn, RedrawnWithGaps),
}


@dataclass(frozen=True)
class Choice:
    """A key of `RESAMPLINGS`. `reason` follows its name in a report, and `caution` is a warning."""

    name: str
    reason: str
    caution: str | None = None


def make_resampling(
    sample: Sample,
    located: Located,
    test: PointwiseTest,
    n_resamples: int,
    rng: np.random.Generator,
    name: str,
) -> Resampling:
    """Draw the resamples. This needs no pass over the data."""
    if name == "permutation" and not test.can_be_permuted:
        raise HDRMError(
            "resampling='permutation' shuffles subjects between groups, and this hypothesis "
            "compares no groups: it says that a mean, or a mean difference within subjects, is "
            "zero. Use resampling='signs' for symmetric data, or resampling='bootstrap'."
        )
    if name == "bootstrap":
        _require_enough_to_bootstrap(test.smallest_group, "")
    way = RESAMPLINGS[name]
    kind = way.with_gaps if has_own_subjects(sample, located) else way.complete
    return kind(test, way.resamples(test, n_resamples, rng))


def _require_enough_to_bootstrap(n_subjects: int, where: str) -> None:
    if n_subjects < _FEWEST_TO_BOOTSTRAP:
        raise HDRMError(
            f"resampling='bootstrap' needs {_FEWEST_TO_BOOTSTRAP} subjects in each group, and one "
            f"has {n_subjects}{where}. With so few it reports too many findings. Leave resampling= "
            "out."
        )


@dataclass(frozen=True, eq=False)
class Chooser:
    """Looks at the tested locations, each time no further than the answer needs."""

    sample: Sample
    located: Located
    test: PointwiseTest
    swept: Swept

    @property
    def _n_tested(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.swept.figures.statistic)))

    @cached_property
    def _is_skewed(self) -> bool:
        return self.swept.skewness.is_harmful(self.test.n_subjects, self._n_tested)

    @property
    def _is_skewed_in_places(self) -> bool:
        skewness = self.swept.skewness
        return skewness.may_harm_in_both_directions(self.test.n_subjects, self._n_tested)

    def _doubt_about_signs(self) -> str | None:
        """For data that is not `_is_skewed`. It gets signs regardless, as it always has."""
        if not self._is_skewed_in_places:
            return None
        if self._permuting_is_exact and self._spreads_look_alike:
            advice = " Pass resampling='permutation'."
        elif self.swept.fewest_subjects < _FEWEST_TO_BOOTSTRAP:
            advice = ""
        elif self._permuting_is_exact:
            advice = " The groups' spreads differ too, so pass resampling='bootstrap'."
        else:
            advice = " Pass resampling='bootstrap'."
        return (
            "Many locations are skewed, although their estimates lean both ways and the default "
            "keeps the signs. Sign flips may report too many findings: in simulations, several "
            f"times alpha.{advice}"
        )

    @cached_property
    def _spreads_look_alike(self) -> bool:
        spreads = self.swept.fold(partial(Spreads.of, self.test), "Comparing spreads")
        return spreads.look_alike(self.test)

    @property
    def _permuting_is_exact(self) -> bool:
        """Pseudo-observations are made from their group's data, so they are not exchangeable."""
        is_completed = self.sample.gaps is not None
        is_completed &= not has_own_subjects(self.sample, self.located)
        return self.test.compares_all_groups and not is_completed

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

    def _signs_on_skewed_data(self, reason: str, advice: str) -> Choice:
        caution = (
            "The data is skewed, so sign flips may report too many findings: in simulations, "
            f"several times alpha. {advice} {self._remedy}"
        )
        return Choice("signs", reason, caution.strip())

    def by_default(self) -> Choice:
        if not self._is_skewed:
            if doubt := self._doubt_about_signs():
                return Choice("signs", "although many locations are skewed", doubt)
            return Choice("signs", "since no harmful skewness was seen")
        if self._permuting_is_exact and self._spreads_look_alike:
            return Choice(
                "permutation", "since the data is skewed and the groups' spreads look alike"
            )
        if self.swept.fewest_subjects < _FEWEST_TO_BOOTSTRAP:
            reason = "although the data is skewed, since a group is too small for the bootstrap"
            return self._signs_on_skewed_data(reason, "A group is too small for the bootstrap.")
        if self._permuting_is_exact:
            return Choice("bootstrap", "since the data is skewed and the groups' spreads differ")
        return Choice("bootstrap", "since the data is skewed and no permutation test is exact here")

    def as_asked(self, name: str) -> Choice:
        reason = "as requested"
        if name == "bootstrap":
            _require_enough_to_bootstrap(self.swept.fewest_subjects, " at some location")
        if name == "signs" and self._is_skewed:
            return self._signs_on_skewed_data(reason, "Leave resampling= out to allow for that.")
        if name == "signs":
            return Choice(name, reason, self._doubt_about_signs())
        if name == "permutation" and not self._spreads_look_alike:
            can_bootstrap = self.swept.fewest_subjects >= _FEWEST_TO_BOOTSTRAP
            is_skewed = self._is_skewed or self._is_skewed_in_places
            better = "bootstrap" if is_skewed and can_bootstrap else "signs"
            caution = (
                "The groups' spreads differ, so permutations may report a difference in spread as "
                "one in the mean, above all where the smaller group varies more. Pass "
                f"resampling={better!r} to allow for that."
            )
            return Choice(name, reason, caution)
        return Choice(name, reason)

    def assumption(self, name: str) -> str:
        """A note on what a way to resample rests on."""
        if name == "signs":
            return "They assume symmetric errors."
        if name == "permutation":
            if self._permuting_is_exact:
                return "They are exact if the groups have one distribution."
            return "They assume that the groups have one distribution, and are approximate here."
        words = (
            "They are very cautious with many locations and under about 50 subjects a group, the "
            "more so if some locations are zero in nearly all subjects: leave those out."
        )
        if self._is_skewed and self._remedy:
            words += f" A transformation that removes the skewness would find more. {self._remedy}"
        return words
