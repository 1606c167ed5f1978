"""A random design, and the studies that screen it and confirm a suspicion."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.search.comparisons import random_comparison
from benchmarks.search.populations import (
    STRONG_CORRELATIONS,
    SYMMETRIC,
    Population,
    Rng,
    random_population,
)
from benchmarks.search.questions import Question, random_question
from benchmarks.search.sensitivity import random_assumption, random_bound
from hdrm import HDRMError, HDRMWarning, ValidityWarning

ALPHA = 0.05
# The largest share of studies that may reject without a warning, for normal errors and for others.
LIMIT_IF_NORMAL, LIMIT_OTHERWISE = 0.10, 0.15
# The largest share of studies from an ideal population that may get a warning.
LIMIT_OF_WARNINGS = 0.05
# A design is a suspect if its screening studies reach this share of a limit.
_SUSPICIOUS = 0.8
# The studies in a round, and the most in all rounds, of screening and of confirming.
_SCREENING, _CONFIRMING = (10, 100), (100, 1000)
# The levels of the binomial tests that end screening and confirming early.
_LEVEL_TO_CLEAR, _LEVEL_TO_SETTLE = 0.05, 0.005
# A design counts as accepted if hdrm tests most of so many studies.
_N_TRIED = 5
# Up to these numbers, a skewed sample often looks symmetric.
_SMALL_GROUP, _FEW_LOCATIONS = 15, 3

# These warnings say what limits the power, and so excuse no false finding.
_ABOUT_POWER = {"too_few_resamples", "low_power"}
# This one states a fact about the predictors, and so is no false alarm on ideal errors.
_ABOUT_PREDICTORS = {"few_degrees_of_freedom"}


@dataclass(frozen=True)
class Tally:
    """Numbers of studies that hdrm tested. `silent` ones rejected without a warning.

    A study that `crashed` raised something other than an `HDRMError`, and was not tested.
    """

    studies: int = 0
    rejected: int = 0
    warned: int = 0
    silent: int = 0
    crashed: int = 0

    def __add__(self, other: Tally) -> Tally:
        return Tally(*map(sum, zip(vars(self).values(), vars(other).values(), strict=True)))

    def share(self, count: int) -> float:
        return count / max(self.studies, 1)

    def __str__(self) -> str:
        return (
            f"of {self.studies:,} studies, {self.share(self.rejected):.1%} rejected, "
            f"{self.share(self.warned):.1%} warned, and {self.share(self.silent):.1%} rejected "
            "without a warning"
        )


@dataclass(frozen=True)
class Design:
    population: Population
    question: Question

    @property
    def limit(self) -> float:
        return LIMIT_IF_NORMAL if self.population.errors == "normal" else LIMIT_OTHERWISE

    @property
    def is_ideal(self) -> bool:
        """Whether there is nothing to warn of."""
        population, question = self.population, self.question
        # Pooling takes normal errors, which ranks lack.
        pools_ranks = population.is_ranked and question.options.get("cov_equal")
        # A location keeps only the subjects who have all its values, which can be very few.
        thins_out = question.entry == "locate" and population.missing == "keep"
        thins_out &= population.n_sides > 1
        return population.is_ideal and not pools_ranks and not thins_out

    @property
    def is_published(self) -> bool:
        """Whether it asks for the Pearson p-value, which stays as published and is not judged."""
        return self.question.options.get("method") == "pearson"

    @property
    def known_limit(self) -> str | None:
        """What the docs say may go wrong in it without a warning, if anything."""
        population, entry = self.population, self.question.entry
        n_values = population.n_times * population.n_sides
        is_one_test = entry in ("test", "anova_table", "mean_table")
        moves_as_one = set(population.correlations) <= set(STRONG_CORRELATIONS)
        is_narrow = is_one_test or n_values <= _FEW_LOCATIONS or moves_as_one
        is_small = min(population.sizes) <= _SMALL_GROUP
        if population.errors not in SYMMETRIC and is_small and is_narrow:
            return "skewness can go unseen in a small group at few independent locations"
        return None

    def _study(self, rng: Rng, raises: bool) -> Tally:
        """Of one study, or of none if hdrm refuses it."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HDRMWarning)
            warnings.simplefilter("error", RuntimeWarning)
            try:
                study = self.population.study(rng, self.question.true_effects)
                pvalue = self.question.pvalue(study, rng)
            except HDRMError:
                return Tally()
            except Exception:
                if raises:
                    raise
                return Tally(crashed=1)
        if np.isnan(pvalue):
            return Tally()
        codes = {each.message.code for each in caught if isinstance(each.message, ValidityWarning)}
        codes -= _ABOUT_POWER
        rejected, warned = pvalue <= ALPHA, bool(codes - _ABOUT_PREDICTORS)
        return Tally(1, int(rejected), int(warned), int(rejected and not codes))

    def run(self, n_studies: int, rng: Rng, raises: bool = False) -> Tally:
        """With `raises`, a crash is not counted but raised."""
        return sum((self._study(rng, raises) for _ in range(n_studies)), Tally())

    def counts_and_limits(self, tally: Tally) -> list[tuple[int, float]]:
        """Each count that must stay low, with its largest share."""
        limits = [(tally.silent, self.limit)]
        if self.is_ideal:
            limits.append((tally.warned, LIMIT_OF_WARNINGS))
        return limits


class Kind(NamedTuple):
    """A search: what its help says, what draws its questions, and which populations it takes."""

    words: str
    ask: Callable[[Population, Rng], Question] = random_question
    suits: Callable[[Population], bool] = bool


def _has_drop_outs(population: Population) -> bool:
    has_groups = len(population.sizes) > 1
    return has_groups and population.missing == "mar" and population.pattern != "scattered"


KINDS = {
    "": Kind("the default mix"),
    "regressions": Kind(
        "only designs with covariates or clusters", suits=attrgetter("is_regression")
    ),
    "comparisons": Kind(
        "at=, pairs, references, margins and the Wald-type test", random_comparison
    ),
    "bounds": Kind("correction='tdp', with and without effects elsewhere", random_bound),
    "drop-out": Kind("the assumptions of with_drop_out", random_assumption, _has_drop_outs),
}


def random_design(rng: Rng, kind: str = "") -> Design:
    """The first that hdrm accepts. `kind` is a key of `KINDS`."""
    _, ask, suits = KINDS[kind]
    while True:
        population = random_population(rng)
        if not suits(population):
            continue
        design = Design(population, ask(population, rng))
        tried = design.run(_N_TRIED, rng)
        if 2 * (tried.studies + tried.crashed) > _N_TRIED:
            return design


@dataclass(frozen=True)
class Verdict:
    """`confirming` has the fresh studies of a suspect, and is empty for any other design."""

    number: int
    design: Design
    screening: Tally
    confirming: Tally

    @property
    def rejects_too_often(self) -> bool:
        return self.confirming.share(self.confirming.silent) > self.design.limit

    @property
    def warns_too_often(self) -> bool:
        is_often = self.confirming.share(self.confirming.warned) > LIMIT_OF_WARNINGS
        return self.design.is_ideal and is_often

    @property
    def faults(self) -> list[str]:
        words = {
            f"rejects above {self.design.limit:.0%} without a warning": self.rejects_too_often,
            "warns too often": self.warns_too_often,
            "crashes": (self.screening + self.confirming).crashed > 0,
        }
        return [fault for fault, applies in words.items() if applies]

    @property
    def is_excused(self) -> bool:
        """Whether its one fault is a known limit."""
        return self.rejects_too_often and len(self.faults) == 1 and bool(self.design.known_limit)


def _is_cleared(design: Design, tally: Tally) -> bool:
    """Whether so few false findings are unlikely in a design at its limit."""
    return bool(stats.binom.cdf(tally.silent, tally.studies, design.limit) <= _LEVEL_TO_CLEAR)


def _is_settled(design: Design, tally: Tally) -> bool:
    """Whether further studies are unlikely to move any rate across its limit."""
    tests = (
        stats.binomtest(count, tally.studies, limit)
        for count, limit in design.counts_and_limits(tally)
    )
    return tally.studies > 0 and all(test.pvalue < _LEVEL_TO_SETTLE for test in tests)


def judge(seed: int, number: int, raises: bool = False, kind: str = "") -> Verdict:
    """Draw design `number` of a search and try it. It does not depend on the other designs."""
    rng = np.random.default_rng([seed, number])
    design = random_design(rng, kind)

    def run_until(is_done: Callable[[Design, Tally], bool], per_round: int, most: int) -> Tally:
        tally = Tally()
        for _ in range(most // per_round):
            tally += design.run(per_round, rng, raises)
            if is_done(design, tally):
                break
        return tally

    screening = run_until(_is_cleared, *_SCREENING)
    is_suspect = any(
        screening.share(count) >= _SUSPICIOUS * limit
        for count, limit in design.counts_and_limits(screening)
    )
    needs_confirming = is_suspect and not design.is_published
    confirming = run_until(_is_settled, *_CONFIRMING) if needs_confirming else Tally()
    return Verdict(number, design, screening, confirming)
