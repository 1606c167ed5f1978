"""The clauses on how a finding came about: the sample, and what allows for its clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._contrasts.operators import Operator
from hdrm._contrasts.parts import Aspects, Kind
from hdrm._inference.base import Method
from hdrm._inference.signflip import SignFlipMethod
from hdrm._inference.welch import WelchMethod
from hdrm._io.labels.clustering import Clustering
from hdrm._io.labels.layout import Layout
from hdrm._report.text.covariates import adjusted_for
from hdrm._report.text.phrases import MOST_NAMED
from hdrm._utils.formatting import count, in_words, number_range, percent
from hdrm._utils.options import Ints

CLUSTER_ROBUST = "cluster-robust (CR2)"
# So many group sizes are listed one by one.
_MOST_GROUPS = 6
_MCAR = "this was assumed to be by chance (missing completely at random)"
_MAR = (
    "any skipped {}s were assumed to fall by chance, and drop-out to depend on earlier values "
    "but not on unseen ones (missing at random), which no data can confirm"
)


def is_cluster_robust(method: Method, layout: Layout) -> bool:
    """Whether the statistic is CR2, and so not what readers know by the method's own name."""
    return layout.clustering is not None and isinstance(method, (WelchMethod, SignFlipMethod))


def of_whole_clusters(layout: Layout) -> str:
    """What follows the name of the resamples, such as " of whole litters"; else empty."""
    return f" of whole {layout.clustering.noun}s" if layout.clustering else ""


def groups_in_order(layout: Layout, whole: Operator, aspects: Aspects | None) -> Ints:
    """The groups that a hypothesis draws on, in the order in which its words name them."""
    if aspects is not None and aspects.covariate is not None:
        return np.arange(layout.n_groups)
    if aspects is not None and len(aspects.between) == 1:
        (aspect,) = aspects.between
        if aspect.kind is Kind.PAIR and aspect.positions is not None:
            return aspect.positions
    leverages = whole.leverage()
    return np.flatnonzero(leverages > 1e-20 * leverages.max())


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
        assumption = _MAR.format(layout.visit_noun) if layout.is_mar else _MCAR
        return f"; {missing} of {whose} values were missing, and {assumption}"

    def closing(self) -> str:
        """The clauses of a sentence that follow the test."""
        return ", ".join([*self._adjustment, f"in {self._subjects}"]) + self._missing

    def note(self) -> str:
        """The same as a sentence under a table."""
        return f"{', '.join([f'Based on {self._subjects}', *self._adjustment])}{self._missing}."
