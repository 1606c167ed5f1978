"""The phrases for covariates: a tested slope, its unit, and the values at which a finding holds."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hdrm._io.labels.layout import (
    Covariate,
    Layout,
    response_unit,
    says_transformed,
    split_unit,
    stored_label,
)
from hdrm._report.text.phrases import TIME_UNITS
from hdrm._utils.formatting import in_words

# How a column of a categorical covariate or a spline is labelled. In "smoker[T.yes]" the T marks a
# difference from a reference level, which the slopes of other codings are not.
_LEVEL_OF_SLOPE = re.compile(r"\[(T\.)?(.*)\](?::[^\[]*)?$")
_CENTRED = re.compile(r"(?:center|standardize|scale)\((\w+)\)")
# What follows "per". Symbols such as "ms" are no plurals.
_PLURAL_UNIT = re.compile(rf"^({'|'.join(sorted(TIME_UNITS))}|point|degree)s\b")
_SPELLED_OUT = {"%": "percentage point", "°": "degree"}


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
        return f"slopes on {self.name}" if self.has_slope else f"effects of {self.name}"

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
    def product_notes(self) -> list[str]:
        if not self.condition:
            return []
        products = in_words([product.name for product in self._products])
        note = (
            f"The model also has {products}, so the term {self.name} is its "
            f"{'slope' if self.has_slope else 'effect'} {self.condition}."
        )
        advice = " Write center(x) to move that point to the mean of x."
        return [note + advice if "is zero" in self.condition else note]

    @property
    def estimate_notes(self) -> list[str]:
        """How to read the slopes in a table, which keeps the unit of the data."""
        factor, shown = self.covariate.factor, response_unit(self.layout)
        if factor.reference is not None:
            return [f"The reference level of {factor.name} is {factor.reference}."]
        if not self.has_slope:
            return []
        response = stored_label(self.layout) if shown.unit else shown.name
        step = self.unit or "unit"
        of_name = "" if step == self.name.casefold().removesuffix("s") else f" of {self.name}"
        return [f"A slope is the difference in {response} per {step}{of_name}."]


def _of_all(layout: Layout) -> dict[str, CovariateWords]:
    return {covariate.name: CovariateWords(covariate, layout) for covariate in layout.covariates}


def _by_group(layout: Layout) -> list[CovariateWords]:
    return [words for words in _of_all(layout).values() if words.covariate.by]


def held_at(layout: Layout, tested: Covariate | None) -> str:
    """The values of the covariates on which a finding depends, such as "at the mean age".

    It is empty if the groups share their slopes, and `tested` is in no product.
    """
    if tested is not None:
        return CovariateWords(tested, layout).condition
    terms = _by_group(layout)
    names = [words.name for words in terms]
    if not all(words.is_variable for words in terms):
        # Each column is at its mean, which is no single value of a spline's variable.
        return f"for the sample's distribution of {in_words(names)}"
    if len(names) > 1:
        return f"at the means of {in_words(names)}"
    return f"at the mean {names[0]}" if names else ""


def with_held_at(words: str, layout: Layout, tested: Covariate | None) -> str:
    """For a hypothesis whose words are not composed from its aspects."""
    return ", ".join(filter(None, [words, held_at(layout, tested)]))


def held_at_notes(layout: Layout, tested: Covariate | None) -> list[str]:
    """Why a finding holds only as `held_at` says."""
    if tested is not None:
        return CovariateWords(tested, layout).product_notes
    terms = _by_group(layout)
    if not terms:
        return []
    names = in_words([words.name for words in terms])
    interactions = in_words([f"{words.name} interacts with {words.interacting}" for words in terms])
    return [
        f"In this model {interactions}, so the groups' differences can vary with "
        f"{names}. Means and their differences are {held_at(layout, None)}."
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
        notes += words.product_notes
    return notes


def adjusted_for(layout: Layout, tested: Covariate | None) -> list[str]:
    """The covariates, but for one whose slopes are tested."""
    return [
        f"{words.name} (interacting with {words.interacting})"
        if words.covariate.by
        else words.covariate.name
        for words in _of_all(layout).values()
        if words.covariate is not tested
    ]
