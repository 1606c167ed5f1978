"""The clauses that all sentences share: what a hypothesis claims, and on which sample.

A claim's comparisons apply in turn: those within subjects, then those between them. The last
one gives the verb, and the others nest in the subject, as in "the change in y from week 0 (subject)
differed between a and b (verb)". The other factors say where that holds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._contrasts.operators import Operator
from hdrm._contrasts.parts import Aspect, Aspects, Kind
from hdrm._inference.base import Method
from hdrm._inference.signflip import SignFlipMethod
from hdrm._inference.welch import WelchMethod
from hdrm._io.labels.clustering import Clustering
from hdrm._io.labels.layout import Layout, Logarithm, response_unit, split_unit, with_unit
from hdrm._report.text.phrases import (
    MOST_NAMED,
    AspectWords,
    CovariateWords,
    FactorWords,
    Verb,
    adjusted_for,
    differ,
    held_at,
)
from hdrm._utils.formatting import (
    count,
    in_words,
    number_range,
    percent,
    rounded_ratios,
    rounded_together,
)
from hdrm._utils.options import Ints

CLUSTER_ROBUST = "cluster-robust (CR2)"
# So many group sizes are listed one by one.
_MOST_GROUPS = 6
_MCAR = "this was assumed to be by chance (missing completely at random)"
_MAR = "drop-out to depend on earlier values but not on unseen ones (missing at random)"


@dataclass(frozen=True)
class Stated:
    """An estimate and its interval as text. With `sign` -1, a word stands for the minus sign."""

    sign: float
    number: str
    lower: str
    upper: str


@dataclass(frozen=True, eq=False)
class Claim:
    """A hypothesis in words. Its clauses begin in lower case, and leave out the `setting`."""

    aspects: Aspects
    layout: Layout

    @cached_property
    def _parts(self) -> list[AspectWords]:
        """The words for each factor. Pairs come first, so that "(a minus b)" follows its noun."""

        def in_order(side: tuple[Aspect, ...]) -> list[Aspect]:
            return sorted(side, key=lambda aspect: aspect.kind is not Kind.PAIR)

        # A covariate's columns are part of the quantity.
        between = self.aspects.between[: -1 if self.aspects.covariate else None]
        aspects = in_order(self.aspects.within) + in_order(between)
        return [
            AspectWords(aspect, FactorWords(aspect.factor, self.layout))
            for aspect in aspects
            if len(aspect.factor) > 1 or aspect.compares
        ]

    @cached_property
    def comparisons(self) -> list[AspectWords]:
        return [part for part in self._parts if part.aspect.compares]

    @property
    def areas(self) -> list[AspectWords]:
        return [part for part in self._parts if part.aspect.kind is Kind.AREA]

    @property
    def _joint(self) -> list[AspectWords]:
        each = (part for part in self._parts if part.aspect.kind is Kind.EACH)
        return [part for part in each if part.aspect.n_levels > 1]

    @property
    def is_joint(self) -> bool:
        """Whether it holds at each level of some factor, which its clauses then end with."""
        return bool(self._joint)

    @property
    def setting(self) -> str:
        """`place`, after any values of the covariates at which the claim holds."""
        said = [part.aspect.factor for part in self._parts if part.names_levels]
        held = held_at(self.layout, self.aspects.covariate, unsaid=said)
        return ", ".join(filter(None, [held, self.place]))

    @property
    def place(self) -> str:
        """Such as "at week 8, averaged over sex with equal weights". It may be empty."""
        others = [part for part in self._parts if not part.aspect.compares]
        settings = [part.at() for part in others if part.aspect.n_levels == 1]
        averaged = [
            part.extent
            for part in others
            if part.aspect.kind is Kind.MEAN and part.aspect.n_levels > 1
        ]
        if averaged:
            settings.append(f"averaged over {in_words(averaged)} with equal weights")
        return ", ".join(settings)

    @property
    def setting_of_direction(self) -> str:
        """`setting`, and the origin of any change, which `predicate` leaves out."""
        changes = [
            f"compared with {part.origin}"
            for part in self.comparisons[-1:]
            if part.aspect.kind in (Kind.BASELINE, Kind.SUCCESSIVE)
        ]
        return ", ".join(filter(None, [self.setting, *changes]))

    @cached_property
    def covariate(self) -> CovariateWords | None:
        """The covariate whose slopes are tested, if any."""
        tested = self.aspects.covariate
        return CovariateWords(tested, self.layout) if tested else None

    def _response(self, stands_alone: bool) -> str:
        """The response. If it `stands_alone`, "mean" precedes it, to take the capital letter."""
        name = response_unit(self.layout).name
        if self.layout.is_ranked:
            name, stands_alone = f"the {name}", False
        for area in self.areas:
            name, stands_alone = f"the area under {name} over {area.extent}", False
        if self.covariate:
            return self.covariate.on(name)
        return f"mean {name}" if stands_alone and not name.casefold().startswith("mean ") else name

    def _quantity(self, comparisons: list[AspectWords]) -> str:
        quantity = self._response(stands_alone=not comparisons)
        for comparison in comparisons:
            quantity = comparison.around(quantity)
        return quantity

    @property
    def _verb(self) -> Verb:
        return self.comparisons[-1].verb() if self.comparisons else differ("from zero")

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
        subject = self._quantity(self.comparisons[:-1])
        words = " ".join(
            [subject, "does not", verb.present, verb.complement, *self._anywhere(False)]
        )
        return f"{words}, {self.setting}" if self.setting else words

    def effect(self, is_found: bool = True) -> str:
        """The alternative. If not `is_found`, it is worded to follow "no clear evidence that"."""
        verb = self._verb
        subject = self._quantity(self.comparisons[:-1])
        return " ".join([subject, verb.past, verb.complement, *self._anywhere(is_found)])

    @property
    def has_direction(self) -> bool:
        """Whether one contrast reads as higher or lower, or as a rise or a fall."""
        if not self.comparisons:
            return False
        last = self.comparisons[-1]
        return last.is_linear or last.aspect.kind not in (Kind.TREND, Kind.GIVEN, Kind.EFFECT)

    @property
    def subject(self) -> str:
        """For a single contrast, the quantity that is higher or lower, or else the contrast."""
        if (logarithm := self.layout.logarithm) and self.is_ratio:
            return f"the geometric mean of {split_unit(logarithm.name)[0]}"
        return self._quantity(self.comparisons[: -1 if self.has_direction else None])

    @property
    def contrast(self) -> str:
        """A single contrast with its sign, such as "the difference in y (a minus b)"."""
        return self._quantity(self.comparisons)

    @property
    def is_ratio(self) -> bool:
        """Whether it sets the geometric mean of one level against that of another."""
        is_plain = self.layout.logarithm is not None and not (self.covariate or self.areas)
        is_plain &= not self.steps
        return is_plain and [part.aspect.kind for part in self.comparisons] == [Kind.PAIR]

    @property
    def steps(self) -> list[str]:
        """The units in the contrast's denominator."""
        steps = self.covariate.steps if self.covariate else []
        return steps + [part.step for part in self.comparisons if part.aspect.is_per_step]

    def stated(self, estimate: float, lower: float, upper: float) -> Stated:
        """An estimate and its interval, in the unit of `amount` and the direction of the words."""
        if (logarithm := self.layout.logarithm) and self.is_ratio:
            ratios = logarithm.undone([estimate, lower, upper])
            return Stated(1.0, *rounded_ratios(*ratios))
        sign = -1.0 if self.has_direction and estimate < 0 else 1.0
        factor = sign * response_unit(self.layout).factor
        ends = sorted([factor * lower, factor * upper])
        return Stated(sign, *rounded_together(factor * estimate, *ends))

    def amount(self, number: str, is_mean: bool = False) -> str:
        """A value of the contrast with its unit. With `is_mean`, any area is over its span."""
        unit = response_unit(self.layout).unit
        if unit == "%" and (self.comparisons or self.covariate):
            # "1% lower" would be read as a share of the value.
            unit = "percentage points"
        of_areas = [] if is_mean else [area.step for area in self.areas]
        unit = unit or ("units" if of_areas else "")
        return " per ".join([" × ".join([with_unit(number, unit), *of_areas]), *self.steps])

    def direction(self, sign: float) -> str:
        """The direction of one contrast, in a word or two."""
        if not self.has_direction:
            return "above zero" if sign > 0 else "below zero"
        if self.comparisons[-1].is_slope:
            return "rose" if sign > 0 else "fell"
        return "higher" if sign > 0 else "lower"

    def size(self, sign: float, number: str) -> str:
        """A value of the contrast without a verb. `number` is as for `predicate`."""
        if self.is_ratio:
            return f"{number} times as high"
        if not self.has_direction:
            return self.amount(number)
        if self.comparisons[-1].is_slope:
            return f"a {'rise' if sign > 0 else 'fall'} of {self.amount(number)}"
        return f"{self.amount(number)} {self.direction(sign)}"

    def predicate(self, sign: float, number: str = "") -> str:
        """What follows `subject`. With a direction, any `number` must be given without its sign."""
        amount, direction = self.amount(number) if number else "", self.direction(sign)
        if not self.has_direction:
            return f"was {amount or direction}"
        last = self.comparisons[-1]
        if self.is_ratio and number:
            return f"was {self.size(sign, number)} {last.than('as')}"
        if last.is_linear:
            return f"{direction} by {amount}" if amount else f"{direction} with {last.factor.name}"
        if last.is_slope:
            later, earlier = last.levels
            return f"{direction}{amount and f' by {amount}'} from {earlier} to {later}"
        return " ".join(filter(None, ["was", amount, direction, last.than()]))


def interval_words(ends: Sequence[float], lower: str, upper: str) -> str:
    """`ends` are those of the interval as tested, of which one may be infinite."""
    if math.isinf(ends[1]):
        return f"{lower} or more"
    return f"{upper} or less" if math.isinf(ends[0]) else f"{lower} to {upper}"


def opened(setting: str, clause: str) -> str:
    """The start of a sentence. Neither part begins with a label, so it can be capitalized."""
    words = f"{setting}, {clause}" if setting else clause
    return words[0].upper() + words[1:]


def name_of_estimate(claim: Claim, response: str) -> list[str]:
    """For an axis or a note: the quantity, what any change is from, and what is subtracted."""
    shown = response_unit(claim.layout)
    if not shown.unit:
        # The label "log CRP (mg/L)" has a unit that does not apply to a difference.
        response = shown.name
    quantity, origins, pairs = response, [], []
    is_plain = claim.covariate is None and not claim.areas
    for area in claim.areas:
        quantity = f"area under {quantity} over {area.extent}"
    if claim.covariate:
        quantity = claim.covariate.on(quantity).removeprefix("the ")
        quantity += f", per {claim.covariate.unit}" if claim.covariate.unit else ""
    for part in claim.comparisons:
        kind = part.aspect.kind
        if kind is Kind.PAIR:
            pairs.append(" − ".join(part.levels))
            quantity += f" per {part.step}" if part.aspect.is_rate else ""
        elif kind in (Kind.BASELINE, Kind.SUCCESSIVE):
            per = f" per {part.step}" if part.aspect.is_rate else ""
            quantity = f"change{per} in {quantity}"
            origins.append(f"from {part.origin}")
        else:
            is_plain = False
            quantity = part.around(quantity).removeprefix("the ")
            quantity += f", per {part.step}" if kind is Kind.TREND else ""

    if len(pairs) > 1:
        quantity, pairs = f"difference of differences in {quantity}", [f"({p})" for p in pairs]
    elif pairs:
        quantity = f"difference in {quantity}"
    elif is_plain and not claim.layout.is_ranked:
        quantity = f"mean {quantity}"
    return list(filter(None, [quantity, " and ".join(origins), " × ".join(pairs[::-1])]))


def name_of_ratio(logarithm: Logarithm, of_estimate: list[str]) -> list[str]:
    """From `name_of_estimate` for a claim that `is_ratio`, for an axis that shows the ratios."""
    name = f"ratio of geometric means of {split_unit(logarithm.name)[0]}"
    return [name, *(line.replace(" − ", " / ") for line in of_estimate[1:])]


def is_cluster_robust(method: Method, layout: Layout) -> bool:
    """Whether the statistic is CR2, and so not what readers know by the method's own name."""
    return layout.clustering is not None and isinstance(method, (WelchMethod, SignFlipMethod))


def of_whole_clusters(layout: Layout) -> str:
    """What follows the name of the resamples, such as " of whole litters"; else empty."""
    return f" of whole {layout.clustering.noun}s" if layout.clustering else ""


def groups_in_order(layout: Layout, whole: Operator, aspects: Aspects | None) -> Ints:
    """The groups that a hypothesis draws on, in the order in which its words name them."""
    groups = layout.kept_groups
    if aspects is not None and aspects.covariate is not None:
        return groups
    if aspects is not None and len(aspects.between) == 1 and not layout.varied:
        (aspect,) = aspects.between
        if aspect.kind is Kind.PAIR and aspect.positions is not None:
            return groups[aspect.positions]
    leverages = whole.leverage().reshape(layout.n_groups, -1).sum(axis=1)
    return groups[leverages[groups] > 1e-20 * leverages.max()]


def _are_listed(sizes: list[int]) -> bool:
    return len(sizes) <= _MOST_GROUPS and len(set(sizes)) > 1


def _listed(sizes: list[int]) -> str:
    return in_words([f"{size:,}" for size in sizes])


def _with_groups(total: str, sizes: list[int], noun: str = "") -> str:
    """Such as "30 subjects (groups of 12 and 18)". `noun` says what the sizes count."""
    if len(sizes) == 1:
        return total
    counted = noun and f" {noun}{'s' if max(sizes) > 1 else ''}"
    if _are_listed(sizes):
        return f"{total} (groups of {_listed(sizes)}{counted})"
    return f"{total} ({len(sizes):,} groups of {number_range(min(sizes), max(sizes))}{counted})"


def _assumption(layout: Layout) -> str:
    if not layout.is_mar:
        return _MCAR
    noun, assumed = layout.visit_noun, layout.drop_out
    on_drop_out = f"drop-outs {assumed.words(noun)}" if assumed else _MAR
    return (
        f"any skipped {noun}s were assumed to fall by chance, and {on_drop_out}, which no data can "
        "confirm"
    )


@dataclass(frozen=True, eq=False)
class Study:
    """The subjects of some `groups` in words. `own_subjects` is as in `LocalFindings`."""

    layout: Layout
    groups: Ints
    aspects: Aspects | None
    n_dropped: int
    own_subjects: tuple[int, int] | None = None

    @property
    def _groups_are_named(self) -> bool:
        """Whether the sentence has listed the groups."""
        aspects = self.aspects
        if aspects is None or aspects.covariate is not None or len(aspects.between) != 1:
            return False
        (aspect,) = aspects.between
        return aspect.kind in (Kind.PAIR, Kind.EFFECT) and aspect.n_levels <= MOST_NAMED

    def _curves_and_clusters(self, clustering: Clustering, sizes: list[int]) -> str:
        if clustering.by_group.sum() == len(clustering):
            clusters = clustering.by_group[self.groups].tolist()
            total = clustering.describe(sum(sizes), sum(clusters))
            return _with_groups(total, clusters, clustering.noun)
        # A cluster with curves in several groups would be counted once for each.
        total = self.layout.describe_sample()
        if len(sizes) < self.layout.n_groups:
            total = f"{sum(sizes):,} of the {total}"
        return _with_groups(total, sizes, clustering.curve_noun)

    @property
    def _sizes(self) -> str:
        sizes = self.layout.sizes[self.groups].tolist()
        if self.layout.clustering:
            return self._curves_and_clusters(self.layout.clustering, sizes)
        if self._groups_are_named and _are_listed(sizes):
            return f"{_listed(sizes)} subjects"
        return _with_groups(count(sum(sizes), "subject"), sizes)

    @property
    def _subjects(self) -> str:
        words, layout = self._sizes, self.layout
        if self.own_subjects:
            own = number_range(*self.own_subjects)
            own = f"of which {own} {layout.curve_noun}s" if layout.clustering else f"of whom {own}"
            words += f", {own} had values at each location"
        if self.n_dropped:
            dropped = f"{self.n_dropped:,}"
            if layout.clustering:
                dropped = count(self.n_dropped, layout.curve_noun)
            of_all = "" if len(self.groups) == layout.n_groups else " of the whole sample"
            words += f", after leaving out {dropped}{of_all} with missing values"
        return words

    @property
    def _adjustment(self) -> list[str]:
        names = adjusted_for(self.layout, self.aspects.covariate if self.aspects else None)
        return [f"adjusted for {in_words(names)}"] if names else []

    @property
    def _missing(self) -> str:
        """A clause with its semicolon; empty if these subjects have no missing values."""
        layout = self.layout
        shares = np.array([share for share, _ in layout.missing])
        if not layout.missing or not shares[self.groups].any():
            return ""
        n_values = (layout.sizes * layout.lengths)[self.groups]
        missing = percent(n_values @ shares[self.groups] / n_values.sum())
        # After the clause on dropped subjects, "their" would seem to refer to those.
        whose = f"the analysed {layout.curve_noun}s'" if self.n_dropped else "their"
        return f"; {missing} of {whose} values were missing, and {_assumption(layout)}"

    def closing(self) -> str:
        """The clauses of a sentence that follow the test."""
        return ", ".join([*self._adjustment, f"in {self._subjects}"]) + self._missing

    def note(self) -> str:
        """The same as a sentence under a table."""
        return f"{', '.join([f'Based on {self._subjects}', *self._adjustment])}{self._missing}."
