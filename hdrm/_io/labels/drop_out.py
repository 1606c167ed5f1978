"""An assumption about drop-outs other than missing at random, and its words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from hdrm._utils.options import Ints, Mask


class Strategy(NamedTuple):
    """What drop-outs are assumed to do, and what that is called. {} is the reference."""

    words: str
    name: str


STRATEGIES = {
    "jump": Strategy("to lose their group's difference from {}", "jump to reference"),
    "increments": Strategy("to change as {} does", "copy increments in reference"),
}
_AT_RANDOM = Strategy("to continue as predicted", "missing at random")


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
    """`strategy` counts only with a `reference`. `delta_words` is such as "plus 2 in drug"."""

    reference: Groups | None = None
    strategy: str = "jump"
    deltas: tuple[tuple[Groups, float], ...] = ()
    delta_words: str = ""

    @property
    def _strategy(self) -> Strategy:
        return STRATEGIES[self.strategy] if self.reference else _AT_RANDOM

    def words(self, visit_noun: str) -> str:
        """What follows "drop-outs were assumed"."""
        what, name = self._strategy
        what = what.format(self.reference.name) if self.reference else what
        deltas = f", {self.delta_words} (delta adjustment)" if self.deltas else ""
        return f"{what} after their last {visit_noun} ({name}){deltas}"

    @property
    def label(self) -> str:
        """For a figure."""
        reference = f": {self.reference.name}" if self.reference else ""
        return self._strategy.name + reference + (f", {self.delta_words}" if self.deltas else "")
