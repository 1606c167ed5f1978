"""The phrases that one factor or covariate contributes to a claim."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdrm._contrasts.aspects import Aspect, Kind, previous_level
from hdrm._io.labels.layout import Covariate
from hdrm._io.labels.order import order_of
from hdrm._report.text.levels import FactorWords
from hdrm._utils.errors import in_words

# Up to so many levels that are compared are named.
MOST_NAMED = 4
# A factor of such a name is its own unit; one that counts, only if its labels are those counts.
_TIME_UNITS = {"second", "minute", "hour", "day", "week", "month", "year"}
_COUNTED = {"visit", "session", "trial", "measurement", "bin"}
_POWERS = {"linear": "", "quadratic": "²", "cubic": "³"}
# How a categorical covariate's slope is labelled. In "smoker[T.yes]" the T marks a difference from
# a reference level, which the slopes of other codings are not.
_LEVEL_OF_SLOPE = re.compile(r"\[(T\.)?(.*)\]$")


@dataclass(frozen=True)
class Verb:
    present: str
    past: str
    complement: str


def differ(complement: str) -> Verb:
    return Verb("differ", "differed", complement)


@dataclass(frozen=True, eq=False)
class AspectWords:
    """Those of one aspect."""

    aspect: Aspect
    factor: FactorWords

    @property
    def levels(self) -> list[str]:
        """For a pair, a baseline or a single level."""
        assert self.aspect.positions is not None
        return [self.factor.level(int(position)) for position in self.aspect.positions]

    @property
    def extent(self) -> str:
        """The factor, or the window on it."""
        positions = self.aspect.positions
        return self.factor.name if positions is None else self.factor.extent(positions)

    @property
    def origin(self) -> str:
        if self.aspect.kind is Kind.BASELINE:
            return self.levels[0]
        return previous_level(self.factor.singular)

    @property
    def _trend(self) -> str:
        return f"{' or '.join(self.aspect.degrees)} trend"

    @property
    def is_linear(self) -> bool:
        return self.aspect.degrees == ("linear",)

    @property
    def _unit_of_labels(self) -> str:
        """For levels that are plain numbers, or intervals of them."""
        name, factor = self.factor.name, self.aspect.factor
        if name.casefold() in _TIME_UNITS:
            return name
        if isinstance(factor.levels[0], pd.Interval):
            return "unit of the bins' midpoints"
        if name.casefold() not in _COUNTED:
            return f"unit of {name}"
        points = order_of(factor).points
        is_count = points is not None and np.diff(np.sort(points)).min() == 1
        return name if is_count else f"unit in the {name} labels"

    @property
    def step(self) -> str:
        """What the coefficient of a trend of one degree is per."""
        step = self.aspect.step or self.factor.unit or self._unit_of_labels
        degree = self.aspect.degrees[0]
        return step + _POWERS.get(degree, f"^{degree.removeprefix('degree ')}")

    def around(self, inner: str) -> str:
        """The quantity that this comparison makes of another."""
        kind = self.aspect.kind
        if kind is Kind.PAIR:
            return f"the difference in {inner} ({' minus '.join(self.levels)})"
        if kind in (Kind.BASELINE, Kind.SUCCESSIVE):
            word = "change" if self.factor.is_within else "difference"
            return f"the {word} in {inner} from {self.origin}"
        if kind is Kind.EFFECT:
            word = "course" if self.factor.is_time_like else "pattern"
        elif kind is Kind.TREND:
            word = "slope" if self.is_linear else self._trend
        else:
            word = "given contrast"
        return f"the {word} of {inner} over {self.extent}"

    def verb(self) -> Verb:
        """That this comparison is not zero."""
        kind, factor = self.aspect.kind, self.factor
        if kind is Kind.PAIR:
            return differ(f"between {in_words(self.levels)}")
        if kind is Kind.TREND:
            return Verb("have", "had", f"a {self._trend} over {factor.name}")
        if kind is Kind.GIVEN:
            return differ(f"from zero in a given contrast over {factor.name}")
        if kind is not Kind.EFFECT and factor.is_within:
            return Verb("change", "changed", f"from {self.origin}")
        if factor.is_time_like:
            return Verb("change", "changed", f"over {self.extent}")
        if kind is Kind.EFFECT and self.aspect.positions is not None:
            return differ(f"among {self.extent}")
        n_levels = len(self.aspect.factor)
        if n_levels > MOST_NAMED:
            return differ(f"among the {n_levels:,} {factor.plural}")
        labels = [factor.label(position) for position in range(n_levels)]
        return differ(f"among {factor.named(in_words(labels))}")

    def than(self) -> str:
        """What follows "higher" or "lower". A change has its origin in the setting instead."""
        if self.aspect.kind is not Kind.PAIR:
            return ""
        first, second = self.levels
        return f"{self.factor.preposition} {first} than {self.factor.preposition} {second}"

    def at(self) -> str:
        """For a factor that is fixed at one level."""
        return f"{self.factor.preposition} {self.levels[0]}"

    def some(self, is_found: bool) -> str:
        """For a factor at each level of which the hypothesis holds."""
        words = "at least one" if is_found else "any"
        if self.factor.is_time_like and is_found:
            words = "some"
        if self.aspect.positions is None:
            return f"{self.factor.preposition} {words} {self.factor.singular}"
        return f"{'somewhere' if is_found else 'anywhere'} in {self.extent}"


@dataclass(frozen=True, eq=False)
class CovariateWords:
    covariate: Covariate

    @property
    def _level(self) -> re.Match[str] | None:
        """That of a categorical covariate's first slope."""
        return _LEVEL_OF_SLOPE.search(str(self.covariate.factor.levels[0]))

    @property
    def notes(self) -> list[str]:
        """For a table whose rows are the slopes."""
        factor = self.covariate.factor
        if factor.reference is None:
            return []
        return [f"The reference level of {factor.name} is {factor.reference}."]

    def on(self, response: str) -> str:
        """The slopes as a quantity."""
        factor = self.covariate.factor
        if self._level is None:
            return f"the slope of {response} on {factor.name}"
        is_difference, which = self._level.groups()
        # The slope of an interaction, such as "sex[T.m]:smoker[T.yes]", has no one level.
        if len(factor) > 1 or "]:" in which:
            return f"the effect of {factor.name} on {response}"
        if is_difference:
            reference = "the reference level" if factor.reference is None else factor.reference
            which += f" against {reference}"
        return f"the effect of {factor.name} ({which}) on {response}"

    @property
    def steps(self) -> list[str]:
        """What a slope is per."""
        return [f"unit of {self.covariate.factor.name}"] if self._level is None else []
