"""How a sentence opens, and how it ends: with the sample, and what was assumed of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._contrasts.aspects import Aspects, Kind
from hdrm._contrasts.operators import Operator
from hdrm._io.labels.layout import Layout
from hdrm._report.text.phrases import MOST_NAMED
from hdrm._utils.errors import count, in_words
from hdrm._utils.numerals import number_range, percent
from hdrm._utils.options import Ints

# So many group sizes are listed one by one.
_MOST_GROUPS = 6


def opened(setting: str, clause: str) -> str:
    """The start of a sentence. Both begin with a word of ours, which may take a capital."""
    words = f"{setting}, {clause}" if setting else clause
    return words[0].upper() + words[1:]


def groups_in_order(layout: Layout, whole: Operator, aspects: Aspects | None) -> Ints:
    """The groups that a hypothesis draws on, in the order in which its words name them."""
    if aspects is not None and aspects.slopes is not None:
        return np.arange(layout.n_groups)
    if aspects is not None and len(aspects.between) == 1:
        (aspect,) = aspects.between
        if aspect.kind is Kind.PAIR and aspect.positions is not None:
            return aspect.positions
    leverages = whole.leverage()
    return np.flatnonzero(leverages > 1e-20 * leverages.max())


def _sizes(layout: Layout, groups: Ints, are_named: bool) -> str:
    sizes = layout.sizes[groups].tolist()
    subjects = count(sum(sizes), "subject")
    if len(sizes) == 1:
        return subjects
    if len(sizes) > _MOST_GROUPS or len(set(sizes)) == 1:
        return f"{subjects} ({len(sizes):,} groups of {number_range(min(sizes), max(sizes))})"
    listed = in_words([f"{size:,}" for size in sizes])
    return f"{listed} subjects" if are_named else f"{subjects} (groups of {listed})"


def _are_named(aspects: Aspects | None) -> bool:
    """Whether the sentence has listed the groups."""
    if aspects is None or aspects.slopes is not None or len(aspects.between) != 1:
        return False
    (aspect,) = aspects.between
    return aspect.kind in (Kind.PAIR, Kind.EFFECT) and aspect.n_levels <= MOST_NAMED


def _assumption(layout: Layout) -> str:
    """What was assumed of a design's gaps."""
    if not layout.is_mar:
        return "gaps were assumed to fall by chance (missing completely at random)"
    return (
        "any skipped visits were assumed to fall by chance, and drop-out to depend on earlier "
        "values but not on unseen ones (missing at random), which no data can confirm"
    )


@dataclass(frozen=True, eq=False)
class Study:
    """The subjects of some `groups`. `own_subjects` is as for the findings of `locate`."""

    layout: Layout
    groups: Ints
    aspects: Aspects | None
    n_dropped: int
    own_subjects: tuple[int, int] | None = None

    @property
    def _subjects(self) -> str:
        words = _sizes(self.layout, self.groups, _are_named(self.aspects))
        if self.own_subjects:
            words += f", of whom {number_range(*self.own_subjects)} had values at each location"
        if self.n_dropped:
            of_all = "" if len(self.groups) == self.layout.n_groups else " of the whole sample"
            words += f", after leaving out {self.n_dropped:,}{of_all} with missing values"
        return words

    @property
    def _adjustment(self) -> list[str]:
        """The covariates, but for one whose slopes are tested."""
        tested = self.aspects.slopes if self.aspects else None
        names = [term.factor.name for term in self.layout.covariates if term.slopes != tested]
        return [f"adjusted for {in_words(names)}"] if names else []

    @property
    def _gaps(self) -> str:
        """A clause with its semicolon; empty if these subjects have no gaps."""
        layout = self.layout
        shares = np.array([share for share, _ in layout.gaps])
        if not layout.gaps or not shares[self.groups].any():
            return ""
        n_values = (layout.sizes * layout.lengths)[self.groups]
        missing = percent(n_values @ shares[self.groups] / n_values.sum())
        # After those who were left out, "their" would seem to mean them.
        whose = "the analysed subjects'" if self.n_dropped else "their"
        return f"; {missing} of {whose} values were missing, and {_assumption(layout)}"

    def closing(self) -> str:
        """The clauses of a sentence that follow the test."""
        return ", ".join([*self._adjustment, f"in {self._subjects}"]) + self._gaps

    def note(self) -> str:
        """The same as a sentence under a table."""
        return f"{', '.join([f'Based on {self._subjects}', *self._adjustment])}{self._gaps}."
