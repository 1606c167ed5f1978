"""An assumption about drop-outs other than missing at random, and its words."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from hdrm._utils.formatting import in_words, rounded
from hdrm._utils.options import Ints, Mask


class Strategy(NamedTuple):
    """What drop-outs are assumed to do, and what that is called. {} is the reference."""

    words: str
    name: str


STRATEGIES = {
    "jump": Strategy("to follow the means of {}", "jump to reference"),
    "increments": Strategy("to change as {} does", "copy increments in reference"),
}
_AT_RANDOM = Strategy("to have the values that their earlier ones predict", "missing at random")


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that have certain levels of some between factors.

    Attributes
    ----------
    name
        Such as "placebo"; empty if they are all groups.
    is_member : (groups,)
    counterparts : (groups,)
        For each group, the one of these that has the same levels of the other factors.
    """

    name: str
    is_member: Mask
    counterparts: Ints


@dataclass(frozen=True, eq=False)
class DropOut:
    """`strategy` counts only with a `reference`. `unit` follows a delta in words."""

    reference: Groups | None = None
    strategy: str = "jump"
    deltas: list[tuple[Groups, float]] = field(default_factory=list)
    unit: str = ""

    @property
    def _strategy(self) -> Strategy:
        return STRATEGIES[self.strategy] if self.reference else _AT_RANDOM

    @property
    def _delta_words(self) -> str:
        """Such as "plus 2 for drug". The deltas of the same groups are added up."""
        totals: dict[str, float] = {}
        for groups, delta in self.deltas:
            totals[groups.name] = totals.get(groups.name, 0.0) + delta
        words = []
        for name, total in totals.items():
            amount = f"{'minus' if total < 0 else 'plus'} {rounded(abs(total), 6)} {self.unit}"
            words.append(f"{amount.strip()} for {name or 'all of them'}")
        return in_words(words)

    def words(self, visit_noun: str) -> str:
        """What follows "drop-outs were assumed"."""
        what, name = self._strategy
        what = what.format(self.reference.name) if self.reference else what
        deltas = f", {self._delta_words} (delta adjustment)" if self.deltas else ""
        return f"{what} after their last {visit_noun} ({name}){deltas}"

    @property
    def label(self) -> str:
        """For a figure."""
        reference = f" {self.reference.name}" if self.reference else ""
        return self._strategy.name + reference + (f", {self._delta_words}" if self.deltas else "")
