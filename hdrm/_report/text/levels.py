"""Factors and their levels as a sentence names them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.order import order_of
from hdrm._io.labels.texts import LevelWriter
from hdrm._io.labels.units import split_unit, unit_of, with_unit
from hdrm._utils.errors import in_words
from hdrm._utils.options import Ints

# A label that needs no factor's name beside it has a word of two letters or more.
_WORD = re.compile(r"[^\W\d_]{2}")
_SAY_NOTHING_ALONE = {"true", "false", "yes", "no", "low", "high", "medium", "none", "on", "off"}
# So many levels of each other factor are searched for a label that is theirs too.
_MOST_COMPARED = 10
# A name whose plural takes a plain s.
_REGULAR_NOUN = re.compile(r"[a-z ]*[a-z][^sxyzh\W\d_]")


@dataclass(frozen=True, eq=False)
class FactorWords:
    """The factor may also be the cells of several."""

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
        return f"{self.name}s" if _REGULAR_NOUN.fullmatch(self.name) else f"levels of {self.name}"

    @property
    def preposition(self) -> str:
        return "at" if self.is_time_like else "for"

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
        if any(self.factor.levels[0] in other.levels[:_MOST_COMPARED].tolist() for other in others):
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
        ranks = order_of(self.factor).ranks[positions]
        starts = [0, *(i for i in range(1, len(ranks)) if ranks[i] != ranks[i - 1] + 1)]
        ranges = []
        for start, stop in zip(starts, [*starts[1:], len(ranks)], strict=True):
            ends = dict.fromkeys(self.label(int(positions[i])) for i in (start, stop - 1))
            ranges.append(" to ".join(ends))
        return self.named(in_words(ranges))
