"""What a hypothesis claims, composed from what it does along each factor.

Its comparisons apply one after another: those within subjects, then those between them. The last
one gives the verb, and the others nest in the subject, as in "the change in y from week 0 (subject)
differed between a and b (verb)". The other factors say where that holds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hdrm._ground.errors import in_words
from hdrm._hypothesis.aspects import Aspect, Aspects, Kind
from hdrm._labels.layout import Layout
from hdrm._labels.units import response_unit, with_unit
from hdrm._results.wording.levels import FactorWords

# Up to so many levels that are compared are named.
MOST_NAMED = 4
# A factor of such a name is its own unit.
_OWN_UNITS = {
    "second",
    "minute",
    "hour",
    "day",
    "week",
    "month",
    "year",
    "visit",
    "session",
    "trial",
    "measurement",
}


@dataclass(frozen=True)
class _Verb:
    present: str
    past: str
    complement: str


def _differ(complement: str) -> _Verb:
    return _Verb("differ", "differed", complement)


@dataclass(frozen=True, eq=False)
class _Words:
    """Those of one aspect."""

    aspect: Aspect
    factor: FactorWords

    @property
    def _levels(self) -> list[str]:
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
            return self._levels[0]
        return f"the previous {self.factor.singular}"

    @property
    def _trend(self) -> str:
        return f"{' or '.join(self.aspect.degrees)} trend"

    @property
    def is_linear(self) -> bool:
        return self.aspect.degrees == ("linear",)

    @property
    def step(self) -> str:
        """What a slope along the factor is per."""
        if self.aspect.step or self.factor.unit:
            return self.aspect.step or self.factor.unit
        name = self.factor.name
        return name if name.casefold() in _OWN_UNITS else f"unit of {name}"

    def around(self, inner: str) -> str:
        """The quantity that this comparison makes of another."""
        kind = self.aspect.kind
        if kind is Kind.PAIR:
            return f"the difference in {inner} ({' minus '.join(self._levels)})"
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

    def verb(self) -> _Verb:
        """That this comparison is not zero."""
        kind, factor = self.aspect.kind, self.factor
        if kind is Kind.PAIR:
            return _differ(f"between {in_words(self._levels)}")
        if kind is Kind.TREND:
            return _Verb("have", "had", f"a {self._trend} over {factor.name}")
        if kind is Kind.GIVEN:
            return _differ(f"from zero in a given contrast over {factor.name}")
        if kind is not Kind.EFFECT and factor.is_within:
            return _Verb("change", "changed", f"from {self.origin}")
        if factor.is_time_like:
            return _Verb("change", "changed", f"over {self.extent}")
        if kind is Kind.EFFECT and self.aspect.positions is not None:
            return _differ(f"among {self.extent}")
        n_levels = len(self.aspect.factor)
        if n_levels > MOST_NAMED:
            return _differ(f"among the {n_levels:,} {factor.plural}")
        labels = [factor.label(position) for position in range(n_levels)]
        return _differ(f"among {factor.named(in_words(labels))}")

    def than(self) -> str:
        """What follows "higher" or "lower". A change has its origin in the setting instead."""
        if self.aspect.kind is not Kind.PAIR:
            return ""
        first, second = self._levels
        return f"{self.factor.preposition} {first} than {self.factor.preposition} {second}"

    def at(self) -> str:
        """For a factor that is fixed at one level."""
        return f"{self.factor.preposition} {self._levels[0]}"

    def some(self, is_found: bool) -> str:
        """For a factor at each level of which the hypothesis holds."""
        words = "at least one" if is_found else "any"
        if self.factor.is_time_like and is_found:
            words = "some"
        if self.aspect.positions is None:
            return f"{self.factor.preposition} {words} {self.factor.singular}"
        return f"{'somewhere' if is_found else 'anywhere'} in {self.extent}"


@dataclass(frozen=True, eq=False)
class Claim:
    """The clauses begin in lower case, and lack the `setting`."""

    aspects: Aspects
    layout: Layout

    @cached_property
    def _parts(self) -> list[_Words]:
        """Pairs nest innermost on their side, since "(a minus b)" must follow what it refers to."""

        def in_order(side: tuple[Aspect, ...]) -> list[Aspect]:
            return sorted(side, key=lambda aspect: aspect.kind is not Kind.PAIR)

        between = self.aspects.between if self.aspects.slopes is None else ()
        aspects = in_order(self.aspects.within) + in_order(between)
        return [
            _Words(aspect, FactorWords(aspect.factor, self.layout))
            for aspect in aspects
            if len(aspect.factor) > 1 or aspect.compares
        ]

    @cached_property
    def _comparisons(self) -> list[_Words]:
        return [part for part in self._parts if part.aspect.compares]

    @property
    def _joint(self) -> list[_Words]:
        each = (part for part in self._parts if part.aspect.kind is Kind.EACH)
        return [part for part in each if part.aspect.n_levels > 1]

    @property
    def is_joint(self) -> bool:
        """Whether it holds at each level of some factor, which its clauses then end with."""
        return bool(self._joint)

    @property
    def setting(self) -> str:
        """Such as "at week 8, averaged over sex and side"; empty if there is nothing to say."""
        others = [part for part in self._parts if not part.aspect.compares]
        settings = [part.at() for part in others if part.aspect.n_levels == 1]
        averaged = [
            part.extent
            for part in others
            if part.aspect.kind is Kind.MEAN and part.aspect.n_levels > 1
        ]
        if averaged:
            settings.append(f"averaged over {in_words(averaged)}")
        return ", ".join(settings)

    @property
    def setting_of_direction(self) -> str:
        """For a clause with `predicate`, which does not say what a change is counted from."""
        changes = [
            f"compared with {part.origin}"
            for part in self._comparisons[-1:]
            if part.aspect.kind in (Kind.BASELINE, Kind.SUCCESSIVE)
        ]
        return ", ".join(filter(None, [self.setting, *changes]))

    def _response(self, stands_alone: bool) -> str:
        """One that `stands_alone` may open a sentence, which a user's label should not do."""
        name = response_unit(self.layout).name
        if self.layout.is_ranked:
            name, stands_alone = f"the {name}", False
        for covariate in self.layout.covariates:
            if covariate.slopes == self.aspects.slopes:
                slopes = covariate.factor.levels
                on = slopes[0] if len(slopes) == 1 else covariate.factor.name
                return f"the slope of {name} on {on}"
        return f"mean {name}" if stands_alone and not name.casefold().startswith("mean ") else name

    def _quantity(self, comparisons: list[_Words]) -> str:
        quantity = self._response(stands_alone=not comparisons)
        for comparison in comparisons:
            quantity = comparison.around(quantity)
        return quantity

    @property
    def _verb(self) -> _Verb:
        return self._comparisons[-1].verb() if self._comparisons else _differ("from zero")

    def _anywhere(self, is_found: bool) -> list[str]:
        whole = [part for part in self._joint if part.aspect.positions is None]
        if len(whole) < 2:
            return [part.some(is_found) for part in self._joint]
        names = in_words([part.factor.name for part in whole])
        windows = [part.some(is_found) for part in self._joint if part not in whole]
        return [f"for {'at least one' if is_found else 'any'} combination of {names}", *windows]

    def null(self) -> str:
        """The null hypothesis, with its setting."""
        verb = self._verb
        subject = self._quantity(self._comparisons[:-1])
        words = " ".join(
            [subject, "does not", verb.present, verb.complement, *self._anywhere(False)]
        )
        return f"{words}, {self.setting}" if self.setting else words

    def effect(self, is_found: bool = True) -> str:
        """That the null hypothesis fails. Unless that `is_found`, it follows a word of doubt."""
        verb = self._verb
        subject = self._quantity(self._comparisons[:-1])
        return " ".join([subject, verb.past, verb.complement, *self._anywhere(is_found)])

    @property
    def has_direction(self) -> bool:
        """Whether one contrast reads as higher or lower, or as a rise or a fall."""
        if not self._comparisons:
            return False
        last = self._comparisons[-1]
        return last.is_linear or last.aspect.kind not in (Kind.TREND, Kind.GIVEN, Kind.EFFECT)

    @property
    def subject(self) -> str:
        """Of one contrast: what is higher or lower, or else the contrast itself."""
        return self._quantity(self._comparisons[: -1 if self.has_direction else None])

    @property
    def _has_unit(self) -> bool:
        kinds = {part.aspect.kind for part in self._comparisons if not part.is_linear}
        return not kinds & {Kind.TREND, Kind.GIVEN} and self.aspects.slopes is None

    @property
    def factor(self) -> float:
        """What takes a value of the contrast to the unit of `amount`."""
        return response_unit(self.layout).factor if self._has_unit else 1.0

    def amount(self, number: str) -> str:
        """A value of the contrast with its unit, where that is known."""
        if not self._has_unit:
            return number
        steps = [f"per {part.step}" for part in self._comparisons if part.is_linear]
        return " ".join([with_unit(number, response_unit(self.layout).unit), *steps])

    def way(self, sign: float) -> str:
        """The direction of one contrast, in a word or two."""
        if not self.has_direction:
            return "above zero" if sign > 0 else "below zero"
        if self._comparisons[-1].is_linear:
            return "rose" if sign > 0 else "fell"
        return "higher" if sign > 0 else "lower"

    def size(self, sign: float, number: str) -> str:
        """A value of the contrast without a verb. `number` is as for `predicate`."""
        if not self.has_direction:
            return self.amount(number)
        if self._comparisons[-1].is_linear:
            return f"a {'rise' if sign > 0 else 'fall'} of {self.amount(number)}"
        return f"{self.amount(number)} {self.way(sign)}"

    def predicate(self, sign: float, number: str = "") -> str:
        """What follows `subject`. With a direction, any `number` must be given without its sign."""
        amount, way = self.amount(number) if number else "", self.way(sign)
        if not self.has_direction:
            return f"was {amount or way}"
        last = self._comparisons[-1]
        if last.is_linear:
            return f"{way} by {amount}" if amount else f"{way} with {last.factor.name}"
        return " ".join(filter(None, ["was", amount, way, last.than()]))
