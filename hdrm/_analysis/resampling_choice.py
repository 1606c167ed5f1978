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
    if name == "permutation" and not test.effect.leaves_an_intercept:
        raise HDRMError(
            "resampling='permutation' shuffles subjects between groups, and this hypothesis "
            "compares no groups: it says that a mean, or a mean difference within subjects, is "
            "zero. Use resampling='signs' for symmetric data, or resampling='bootstrap'."
        )
    if name == "bootstrap" and test.smallest_group < _FEWEST_TO_BOOTSTRAP:
        raise _too_few_to_bootstrap(f"one has {test.smallest_group}")
    way = RESAMPLINGS[name]
    kind = way.with_gaps if has_own_subjects(sample, located) else way.complete
    return kind(test, way.resamples(test, n_resamples, rng))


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

    @property
    def _n_tested(self) -> int:
        return int(np.count_nonzero(self.swept.figures.is_tested))

    @cached_property
    def _leans_one_way(self) -> bool:
        """The check of skewness that the default goes by."""
        return self.swept.skewness.is_harmful(self.test.n_subjects, self._n_tested)

    @property
    def _leans_both_ways(self) -> bool:
        """The check that only warns, so that data which passes the other keeps its results."""
        skewness = self.swept.skewness
        return skewness.may_harm_in_both_directions(self.test.n_subjects, self._n_tested)

    @cached_property
    def _groups_differ_in(self) -> str | None:
        spreads = self.swept.fold(partial(Spreads.of, self.test), "Comparing spreads")
        return spreads.difference(self.test)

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

    def _for_skewed_data(self) -> Choice | None:
        """None if only signs are possible."""
        if self._permuting_is_exact and not self._groups_differ_in:
            return Choice("permutation", "the groups' spreads look alike")
        if not self._can_bootstrap:
            return None
        if self._permuting_is_exact:
            return Choice("bootstrap", f"the groups' {self._groups_differ_in} differ")
        return Choice("bootstrap", "no permutation test is exact here")

    def _doubt_about_signs(self) -> str | None:
        if self._leans_one_way:
            cause = "The data is skewed"
        elif self._leans_both_ways:
            cause = "Many locations are skewed, with estimates that lean both ways"
        else:
            return None
        if better := self._for_skewed_data():
            advice = f"Pass resampling={better.name!r}, since {better.reason}."
        else:
            advice = f"A group is too small for the bootstrap. {self._remedy}".strip()
        return (
            f"{cause}, so sign flips may report too many findings: in simulations, several times "
            f"alpha. {advice}"
        )

    def _doubt_about_permutations(self) -> str | None:
        if not self._groups_differ_in:
            return None
        is_skewed = self._leans_one_way or self._leans_both_ways
        better = "bootstrap" if is_skewed and self._can_bootstrap else "signs"
        return (
            f"The groups' {self._groups_differ_in} differ, so permutations may report too many "
            "findings, above all where the data is skewed or the smaller group varies more. Pass "
            f"resampling={better!r} to allow for that."
        )

    def by_default(self) -> Choice:
        if self._leans_one_way and (choice := self._for_skewed_data()):
            return Choice(choice.name, f"since the data is skewed and {choice.reason}")
        if doubt := self._doubt_about_signs():
            return Choice("signs", "although the data is skewed", doubt)
        return Choice("signs", "since no harmful skewness was seen")

    def as_asked(self, name: str) -> Choice:
        if name == "signs":
            return Choice(name, "as requested", self._doubt_about_signs())
        if name == "permutation":
            return Choice(name, "as requested", self._doubt_about_permutations())
        if not self._can_bootstrap:
            raise _too_few_to_bootstrap("the gaps leave no location with so many")
        return Choice(name, "as requested")

    def assumption(self, name: str) -> str:
        """A note on what a way to resample rests on."""
        if name == "signs":
            return "They assume symmetric errors."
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
        if self._leans_one_way and self._remedy:
            words += f" A transformation that removes the skewness would find more. {self._remedy}"
        return words
