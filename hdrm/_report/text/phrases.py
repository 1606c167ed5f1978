"""The phrases for one factor or covariate: its levels or slopes, and what is tested of it."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hdrm._contrasts.parts import Aspect, Kind, previous_level
from hdrm._io.formula.spelling import as_code
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import (
    Covariate,
    Layout,
    response_unit,
    says_transformed,
    split_unit,
    stored_label,
    unit_of,
    with_unit,
)
from hdrm._io.labels.order import order_of
from hdrm._utils.formatting import LevelWriter, in_words
from hdrm._utils.options import Ints

# A label that needs no factor's name beside it has a word of two letters or more.
_WORD = re.compile(r"[^\W\d_]{2}")
_SAY_NOTHING_ALONE = {"true", "false", "yes", "no", "low", "high", "medium", "none", "on", "off"}
# So many levels of each factor are searched for a label that two of them share.
_MOST_COMPARED = 10
# A name whose plural takes a plain s.
_REGULAR_NOUN = re.compile(r"[a-z ]*[a-z][^sxyzh\W\d_]")
# Up to so many levels that are compared are named.
MOST_NAMED = 4
# Of those that ``at=`` chooses, up to so many are.
_MOST_LISTED = 8
# A factor with one of these names is its own unit; for _COUNTED, only if its levels step by 1.
TIME_UNITS = {"second", "minute", "hour", "day", "week", "month", "year"}
_COUNTED = {"visit", "session", "trial", "measurement", "bin"}
_POWERS = {"linear": "", "quadratic": "²", "cubic": "³"}
# How a column of a categorical covariate or a spline is labelled. In "smoker[T.yes]" the T marks a
# difference from a reference level, which the slopes of other codings are not.
_LEVEL_OF_SLOPE = re.compile(r"\[(T\.)?(.*)\](?::[^\[]*)?$")
_CENTRED = re.compile(r"(?:center|standardize|scale)\((\w+)\)")
# What follows "per". Symbols such as "ms" are no plurals.
_PLURAL_UNIT = re.compile(rf"^({'|'.join(sorted(TIME_UNITS))}|point|degree)s\b")
_SPELLED_OUT = {"%": "percentage point", "°": "degree"}


@dataclass(frozen=True, eq=False)
class FactorWords:
    """The words for a factor and its levels. It may be several factors crossed into one."""

    factor: Factor
    layout: Layout

    @property
    def is_cells(self) -> bool:
        return isinstance(self.factor.levels, pd.MultiIndex)

    @property
    def is_within(self) -> bool:
        names = self.factor.levels.names if self.is_cells else [self.factor.name]
        return any(factor.name in names for factor in self.layout.within)

    @cached_property
    def is_time_like(self) -> bool:
        """Whether subjects pass through its levels in an order."""
        return self.is_within and not self.is_cells and order_of(self.factor).is_ordered

    @property
    def name(self) -> str:
        if self.is_cells:
            return in_words([split_unit(str(name))[0] for name in self.factor.levels.names])
        return split_unit(self.factor.name)[0]

    @property
    def unit(self) -> str:
        if self.is_cells:
            return ""
        return unit_of(self.layout, self.factor) or split_unit(self.factor.name)[1]

    @property
    def singular(self) -> str:
        """What one level is."""
        if self.is_cells:
            return f"combination of {self.name}"
        return "point" if self.name.startswith("%") else self.name

    @property
    def plural(self) -> str:
        if self.is_cells:
            return f"combinations of {self.name}"
        if self.name.startswith("%"):
            return "points"
        if self._is_continuous:
            return f"values of {self.name}"
        if self.name.casefold() == "time":
            return "time points"
        return f"{self.name}s" if _REGULAR_NOUN.fullmatch(self.name) else f"levels of {self.name}"

    @property
    def _is_continuous(self) -> bool:
        return self.factor in self.layout.stated and self.factor.levels.dtype.kind == "f"

    @property
    def is_limited(self) -> bool:
        """Whether ``at=`` or a window has chosen its levels."""
        return self.factor.parent is not None or self.factor in self.layout.stated

    @property
    def all_levels(self) -> str:
        """Its name, or the levels that ``at=`` has chosen, such as "week 4 to 12"."""
        if not self.is_limited:
            return self.name
        is_range = self._is_continuous and len(self.factor) > _MOST_LISTED
        if self.is_time_like or is_range:
            return self.extent(order_of(self.factor).sequence)
        if len(self.factor) > _MOST_LISTED:
            return f"{len(self.factor):,} chosen {self.plural}"
        labels = [self.label(position) for position in range(len(self.factor))]
        return self.named(in_words(labels))

    @property
    def preposition(self) -> str:
        return "at" if self.is_time_like or self._is_continuous else "for"

    @cached_property
    def _writer(self) -> LevelWriter:
        return LevelWriter(self.factor.levels, is_brief=True)

    def label(self, position: int) -> str:
        """The level as it stands in the data."""
        level = self.factor.levels[position]
        return "/".join(map(str, level)) if self.is_cells else self._writer(level)

    @cached_property
    def _speaks_for_itself(self) -> bool:
        """Whether the labels need no name: "placebo" and "Week 2" do not, but "2" and "F" do."""
        if self.is_cells:
            return True
        labels = [self.label(position) for position in {0, len(self.factor) - 1}]
        others = [f for f in self.layout.between + self.layout.within if f.name != self.factor.name]
        own = set(self.factor.whole.levels[:_MOST_COMPARED])
        if any(own.intersection(other.levels[:_MOST_COMPARED]) for other in others):
            # "left" could be the cue's or the target's.
            return False
        is_text = self.factor.levels.dtype.kind not in "iufbMm"
        return is_text and all(
            _WORD.search(label) and label.casefold() not in _SAY_NOTHING_ALONE for label in labels
        )

    def named(self, labels: str) -> str:
        """One label, a list or a range, with the factor's name and unit where they are needed."""
        if self._speaks_for_itself:
            return labels
        if self.name.startswith("%"):
            return labels + self.name
        return f"{self.name} {with_unit(labels, self.unit)}"

    def level(self, position: int) -> str:
        return self.named(self.label(position))

    def extent(self, positions: Ints) -> str:
        """Levels in their order, such as "week 2 to 8". A break in it starts a new range."""
        if len(positions) == 1:
            return self.level(int(positions[0]))
        ranks = order_of(self.factor.whole).ranks[self.factor.positions[positions]]
        starts = [0, *(i for i in range(1, len(ranks)) if ranks[i] != ranks[i - 1] + 1)]
        ranges = []
        for start, stop in zip(starts, [*starts[1:], len(ranks)], strict=True):
            ends = dict.fromkeys(self.label(int(positions[i])) for i in (start, stop - 1))
            ranges.append(" to ".join(ends))
        return self.named(in_words(ranges))


@dataclass(frozen=True)
class Verb:
    present: str
    past: str
    complement: str


def differ(complement: str) -> Verb:
    return Verb("differ", "differed", complement)


@dataclass(frozen=True, eq=False)
class AspectWords:
    """The words for what a hypothesis does along one factor."""

    aspect: Aspect
    factor: FactorWords

    @property
    def levels(self) -> list[str]:
        """The levels of a pair, a baseline or a single level, in words."""
        assert self.aspect.positions is not None
        return [self.factor.level(int(position)) for position in self.aspect.positions]

    @property
    def is_whole(self) -> bool:
        """Whether it is about all the levels that the design has."""
        return self.aspect.positions is None and not self.factor.is_limited

    @property
    def names_levels(self) -> bool:
        """Whether its words say which levels it is about."""
        if self.aspect.kind is Kind.EACH:
            return self.aspect.positions is not None
        if self.aspect.kind is Kind.AREA:
            return self.extent == self.factor.all_levels
        return self.aspect.kind not in (Kind.BASELINE, Kind.SUCCESSIVE)

    @property
    def extent(self) -> str:
        """The factor, or the window on it."""
        positions, factor = self.aspect.positions, self.factor
        if self.aspect.kind is Kind.AREA and factor.is_limited:
            # An area bridges any levels that are left out.
            first, last = map(int, order_of(factor.factor).sequence[[0, -1]])
            return factor.named(f"{factor.label(first)} to {factor.label(last)}")
        return factor.all_levels if positions is None else factor.extent(positions)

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
    def is_slope(self) -> bool:
        """Whether its one contrast reads as a rise or a fall per step."""
        return self.is_linear or (self.aspect.kind is Kind.PAIR and self.aspect.is_rate)

    @property
    def _unit_of_labels(self) -> str:
        """The unit of levels that are plain numbers, or intervals of them."""
        name, factor = self.factor.name, self.aspect.factor
        if name.casefold() in TIME_UNITS:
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
        """The unit along the factor in a trend, a rate or an area, such as "week²"."""
        step = self.aspect.step or self.factor.unit or self._unit_of_labels
        degree = next(iter(self.aspect.degrees), "linear")
        return step + _POWERS.get(degree, f"^{degree.removeprefix('degree ')}")

    def around(self, inner: str) -> str:
        """This comparison applied to `inner`, such as "the change in `inner` from week 0"."""
        kind = self.aspect.kind
        if kind is Kind.PAIR and self.aspect.is_rate:
            later, earlier = self.levels
            return f"the rate of change in {inner} from {earlier} to {later}"
        if kind is Kind.PAIR and inner.startswith("the difference in "):
            first, second = (f"{self.factor.preposition} {level}" for level in self.levels)
            return f"{inner} {first} minus that {second}"
        if kind is Kind.PAIR:
            return f"the difference in {inner} ({' minus '.join(self.levels)})"
        if kind in (Kind.BASELINE, Kind.SUCCESSIVE):
            word = "change" if self.factor.is_within else "difference"
            word = "rate of change" if self.aspect.is_rate else word
            return f"the {word} in {inner} from {self.origin}"
        if kind is Kind.EFFECT:
            word = "course" if self.factor.is_time_like else "pattern"
        elif kind is Kind.TREND:
            word = "slope" if self.is_linear and "slope of " not in inner else self._trend
        else:
            word = "given contrast"
        return f"the {word} of {inner} over {self.extent}"

    def verb(self) -> Verb:
        """The verb that says that this comparison is not zero."""
        kind, factor = self.aspect.kind, self.factor
        if kind is Kind.PAIR:
            return differ(f"between {in_words(self.levels)}")
        if kind is Kind.TREND:
            return Verb("have", "had", f"a {self._trend} over {self.extent}")
        if kind is Kind.GIVEN:
            return differ(f"from zero in a given contrast over {self.extent}")
        if kind is not Kind.EFFECT and factor.is_within:
            return Verb("change", "changed", f"from {self.origin}")
        if factor.is_time_like:
            return Verb("change", "changed", f"over {self.extent}")
        if kind is Kind.EFFECT and not self.is_whole:
            return differ(f"among {self.extent}")
        n_levels = len(self.aspect.factor)
        if n_levels > MOST_NAMED:
            return differ(f"among the {n_levels:,} {factor.plural}")
        labels = [factor.label(position) for position in range(n_levels)]
        return differ(f"among {factor.named(in_words(labels))}")

    def than(self, word: str = "than") -> str:
        """What follows "higher" or "lower". A change has its origin in the setting instead."""
        if self.aspect.kind is not Kind.PAIR:
            return ""
        first, second = self.levels
        return f"{self.factor.preposition} {first} {word} {self.factor.preposition} {second}"

    def at(self) -> str:
        """Such as "at week 8", for a factor that is fixed at one level."""
        return f"{self.factor.preposition} {self.levels[0]}"

    def some(self, is_found: bool) -> str:
        """Such as "at any week", for a hypothesis that is stated at each level."""
        words = "at least one" if is_found else "any"
        if self.factor.preposition == "at" and is_found:
            words = "some"
        if self.aspect.positions is None:
            return f"{self.factor.preposition} {words} {self.factor.singular}"
        return f"{'somewhere' if is_found else 'anywhere'} in {self.extent}"


@dataclass(frozen=True, eq=False)
class CovariateWords:
    """The words for a covariate's slopes."""

    covariate: Covariate
    layout: Layout

    @property
    def _operands(self) -> list[str]:
        """The variables of a product such as "age:bmi"; else the covariate itself."""
        return self.covariate.name.split(":")

    @property
    def _level(self) -> re.Match[str] | None:
        """The level in the label of the first slope, unless the covariate is one number."""
        label = str(self.covariate.factor.levels[0])
        # The brackets of "age [years]" are part of the name.
        return None if label == self.covariate.name else _LEVEL_OF_SLOPE.search(label)

    @property
    def has_slope(self) -> bool:
        """Whether it is one number. Categories and splines have an effect, but no one slope."""
        return self._level is None

    @cached_property
    def relatives(self) -> dict[str, str]:
        """The terms that hold another function of one of its variables, each with that variable."""
        own = self.covariate
        return {
            other.name: variable
            for other in self.layout.covariates
            for code, variables in other.sources.items()
            for variable in variables
            if code not in own.sources and variable in own.continuous
        }

    @property
    def noun(self) -> str:
        """Beside ``I(day**2)``, the term day has no slope: day cannot change on its own."""
        if not self.has_slope:
            return "effect"
        return "coefficient" if self.relatives else "slope"

    @property
    def is_variable(self) -> bool:
        """Whether it is one number that was not multiplied by another."""
        return self.has_slope and len(self._operands) == 1

    @property
    def name(self) -> str:
        """Without the unit, which follows the numbers."""
        name = self.covariate.name
        return split_unit(name)[0] if self.is_variable else name

    @property
    def unit(self) -> str:
        """Such as "year"; empty if the name does not tell."""
        if not self.is_variable:
            return ""
        name, unit = split_unit(self.covariate.name)
        if not unit:
            singular = name.casefold().removesuffix("s")
            return singular if singular in TIME_UNITS else ""
        if says_transformed(name):
            return ""
        return _SPELLED_OUT.get(unit) or _PLURAL_UNIT.sub(r"\1", unit)

    @property
    def steps(self) -> list[str]:
        """The units in a slope's denominator: one for each continuous variable in it."""
        terms = _of_all(self.layout)
        operands = [terms.get(name) for name in self._operands]
        if len(operands) > 1 and all(operands):
            return [step for operand in operands if operand for step in operand.steps]
        return [self.unit or f"unit of {self.name}"] if self.has_slope else []

    def on(self, response: str) -> str:
        """The slopes as a quantity."""
        factor = self.covariate.factor
        if self.noun == "coefficient":
            return f"the coefficient of {self.name} in the model of {response}"
        if self._level is None:
            return f"the slope of {response} on {self.name}"
        is_difference, which = self._level.groups()
        # The slope of an interaction, such as "sex[T.m]:smoker[T.yes]", has no one level.
        if len(factor) > 1 or "]:" in which:
            return f"the effect of {factor.name} on {response}"
        if is_difference:
            reference = "the reference level" if factor.reference is None else factor.reference
            which += f" against {reference}"
        return f"the effect of {factor.name} ({which}) on {response}"

    @property
    def plural(self) -> str:
        """For a title, such as "slopes on age"."""
        return f"{self.noun}s {'on' if self.noun == 'slope' else 'of'} {self.name}"

    @property
    def interacting(self) -> str:
        """The factors by which its slopes may differ."""
        return in_words([split_unit(factor.name)[0] for factor in self.covariate.by])

    @property
    def _products(self) -> list[CovariateWords]:
        """The terms that multiply this one by other covariates."""
        own = set(self._operands)
        return [other for other in _of_all(self.layout).values() if own < set(other._operands)]

    @property
    def condition(self) -> str:
        """Such as "where bmi is zero", for a term that is also part of a product; else empty."""
        terms = _of_all(self.layout)
        values = {}
        for product in self._products:
            for name in (name for name in product._operands if name not in self._operands):
                partner = terms.get(name, product)
                if (reference := partner.covariate.factor.reference) is not None:
                    values[name] = f"{name} is {reference}"
                elif centred := _CENTRED.fullmatch(name):
                    values[name] = f"{centred[1]} is at its mean"
                elif partner is product or partner.has_slope:
                    values[name] = f"{split_unit(name)[0]} is zero"
                else:
                    values[name] = f"the columns of {name} are zero"
        return f"where {in_words(list(values.values()))}" if values else ""

    @property
    def notes(self) -> list[str]:
        """How the other terms change what this one means."""
        return self._product_notes + self._relative_notes

    @property
    def _relative_notes(self) -> list[str]:
        if not self.relatives:
            return []
        variable = next(iter(self.relatives.values()))
        code = as_code(variable)
        return [
            f"The model also has {in_words(list(self.relatives))}, so the term {self.name} is only "
            f"a part of the effect of {variable}, which plot_profiles(x={variable!r}) draws. To "
            f"test the whole, write it as one term, such as bs({code}, 2, degree=2) for a parabola."
        ]

    @property
    def _product_notes(self) -> list[str]:
        if not self.condition:
            return []
        products = in_words([product.name for product in self._products])
        note = (
            f"The model also has {products}, so the term {self.name} is its {self.noun} "
            f"{self.condition}."
        )
        advice = " Write center(x) to move that point to the mean of x."
        return [note + advice if "is zero" in self.condition else note]

    @property
    def estimate_notes(self) -> list[str]:
        """How to read the slopes in a table, which keeps the unit of the data."""
        factor, shown = self.covariate.factor, response_unit(self.layout)
        if factor.reference is not None:
            return [f"The reference level of {factor.name} is {factor.reference}."]
        if self.noun != "slope":
            return []
        response = stored_label(self.layout) if shown.unit else shown.name
        step = self.unit or "unit"
        of_name = "" if step == self.name.casefold().removesuffix("s") else f" of {self.name}"
        return [f"A slope is the difference in {response} per {step}{of_name}."]


def _of_all(layout: Layout) -> dict[str, CovariateWords]:
    return {covariate.name: CovariateWords(covariate, layout) for covariate in layout.covariates}


def _by_group(layout: Layout) -> list[CovariateWords]:
    """The terms whose slopes differ by group, unless ``at=`` states all their variables."""
    stated = {factor.name for factor in layout.stated}
    terms = [words for words in _of_all(layout).values() if words.covariate.by]
    return [words for words in terms if not set(words.covariate.variables or [""]) <= stated]


def _variables(terms: list[CovariateWords]) -> str:
    """What the terms are made from, such as "age" for ``bs(age, 4)``."""
    names = [name for words in terms for name in words.covariate.variables or [words.name]]
    return in_words([split_unit(name)[0] for name in dict.fromkeys(names)])


def limits(layout: Layout, unsaid: Collection[Factor] = ()) -> str:
    """What ``at=`` has chosen, such as "at week 6, for sex F"; else empty."""
    factors = [factor for factor in layout.kept + layout.stated if factor not in unsaid]
    words = [FactorWords(factor, layout) for factor in factors]
    return ", ".join(f"{each.preposition} {each.all_levels}" for each in words)


def held_at(layout: Layout, tested: Covariate | None, unsaid: Collection[Factor] = ()) -> str:
    """The levels and values on which a finding depends, but for those of the factors `unsaid`."""
    return ", ".join(filter(None, [limits(layout, unsaid), _covariates_at(layout, tested)]))


def _covariates_at(layout: Layout, tested: Covariate | None) -> str:
    """The values of the covariates on which a finding depends, such as "at the mean age".

    It is empty if the groups share their slopes, and `tested` is in no product.
    """
    if tested is not None:
        return CovariateWords(tested, layout).condition
    terms = _by_group(layout)
    names = [words.name for words in terms]
    if not all(words.is_variable and not words.relatives for words in terms):
        # Each column is at its mean, which is no single value of a spline's variable.
        return f"for the sample's distribution of {_variables(terms)}"
    if len(names) > 1:
        return f"at the means of {in_words(names)}"
    return f"at the mean {names[0]}" if names else ""


def with_held_at(words: str, layout: Layout, tested: Covariate | None) -> str:
    """For a hypothesis whose words are not composed from its aspects."""
    return ", ".join(filter(None, [words, held_at(layout, tested)]))


def held_at_notes(layout: Layout, tested: Covariate | None) -> list[str]:
    """Why a finding holds only as `held_at` says."""
    if tested is not None:
        return CovariateWords(tested, layout).notes
    terms = _by_group(layout)
    if not terms:
        return []
    names = _variables(terms)
    interactions = in_words([f"{words.name} interacts with {words.interacting}" for words in terms])
    return [
        f"In this model {interactions}, so the groups' differences can vary with "
        f"{names}. Means and their differences are {_covariates_at(layout, None)}."
    ]


def term_notes(layout: Layout) -> list[str]:
    """What the covariates' own terms test, in a table of all terms."""
    notes = []
    for words in _of_all(layout).values():
        if words.covariate.by:
            notes.append(
                f"The term {words.covariate.name} tests the {words.plural} averaged over "
                f"{words.interacting}, with equal weights."
            )
        notes += words.notes
    return notes


def adjusted_for(layout: Layout, tested: Covariate | None) -> list[str]:
    """The other covariates, after the between factors that share any `tested` slopes."""
    shared = [f for f in layout.between if tested and len(f) > 1 and f not in tested.by]
    others = [_as_adjustment(w) for w in _of_all(layout).values() if w.covariate is not tested]
    return [*(FactorWords(factor, layout).name for factor in shared), *others]


def _as_adjustment(words: CovariateWords) -> str:
    """Such as "age (as bs(age, 4), interacting with group)"."""
    name, details = words.name, []
    if not words.has_slope and words.covariate.continuous and ":" not in name:
        name, details = _variables([words]), [f"as {name}"]
    if words.covariate.by:
        details.append(f"interacting with {words.interacting}")
    return f"{name} ({', '.join(details)})" if details else words.covariate.name
