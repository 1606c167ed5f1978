"""What `locate` found. `LocalResults` and its sentence, summary and plots all read this."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdrm._contrasts.axes import Axis
from hdrm._contrasts.comparisons import any_pair, comparison_labels
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.parts import Aspect, Aspects, pair
from hdrm._inference.alternatives import Alternative
from hdrm._inference.resampling.corrections import (
    ByCluster,
    ClusterMass,
    Correction,
    Maximum,
    TrueDiscoveries,
)
from hdrm._inference.resampling.graph import AdjacencyGraph
from hdrm._inference.resampling.pointwise import ALTERNATIVES, LocalStatistics
from hdrm._io.labels.layout import Layout
from hdrm._report.regions import Regions
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.options import Floats, Ints, Mask

# The critical value is raised a little so that ties count. That widens a band by under this share.
_WIDENED_FOR_TIES = 1e-7


@dataclass(frozen=True, eq=False)
class LocalFindings:
    """Arrays are flat, with an entry per location, and in the units of the data.

    With pairs of levels, they have all locations of one comparison after those of another.

    Attributes
    ----------
    resampling_name, resampling_words, resampling_reason
        As `resampling=` has it, what a report calls the resamples, and a clause on why.
    resolution
        The smallest p-value that the resamples allow, unless they are pooled over the locations.
    values, pvalue_of_any, critical_value, critical_score
        As in `Adjustment`, where the second is `pvalue`.
    scores
        What the correction compared with `null_distribution`, which is ascending.
    groups
        Those that the tests draw on.
    own_subjects
        The fewest and the most subjects at a location, if each uses only those who are complete
        there. Otherwise any missing values are imputed, as for the design's means.
    margins
        Set if the locations are tested against any but zero.
    comparison
        The pair of levels, if these are the findings of only one among several.
    """

    layout: Layout
    contrasts: ContrastSet
    correction_name: str
    correction: Correction
    alpha: float
    alternative: str
    cov_equal: bool
    resampling_name: str
    resampling_words: str
    resampling_reason: str
    resolution: float
    statistics: LocalStatistics
    values: Floats
    scores: Floats
    pvalue_adj: Floats
    pvalue_of_any: float
    critical_value: float
    critical_score: float
    null_distribution: Floats
    groups: Ints
    own_subjects: tuple[int, int] | None
    n_dropped: int
    notes: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]
    margins: Alternative | None = None
    comparison: Aspect | None = None

    @property
    def pairs(self) -> Axis | None:
        """The axis of any comparisons, which is the first."""
        first = self.contrasts.axes[0]
        return None if first.versus is None else first

    @property
    def comparisons(self) -> list[str]:
        """Such as "b - a"; empty without pairs."""
        return comparison_labels(self.pairs) if self.pairs else []

    @cached_property
    def locations(self) -> ContrastSet:
        """The rows of any one comparison."""
        contrasts = self.contrasts
        if self.pairs is None:
            return contrasts
        axes, neighbours = contrasts.axes[1:], contrasts.neighbours[1:]
        return replace(contrasts, axes=axes, neighbours=neighbours, is_of_pair=True)

    @property
    def over(self) -> tuple[str, ...]:
        return tuple(axis.factor.name for axis in self.locations.axes)

    @property
    def aspects(self) -> Aspects:
        """What is tested at each location. With pairs, in words that fit any of them."""
        aspects, compared = self.contrasts.aspects, self.comparison
        if self.pairs:
            compared = pair(any_pair(self.pairs), 0, 1)
        if compared is None:
            return aspects
        if any(factor.name == compared.factor.name for factor in self.layout.within):
            return replace(aspects, within=(compared, *aspects.within))
        return replace(aspects, between=(compared, *aspects.between))

    def of_comparison(self, number: int) -> LocalFindings:
        """One comparison's part. Its p-values and its band still allow for all the others."""
        pairs, locations = self.pairs, self.locations
        assert pairs is not None
        assert pairs.versus is not None
        rows = slice(number * locations.n_rows, (number + 1) * locations.n_rows)
        graph = AdjacencyGraph.along(locations, locations.axes)
        return replace(
            self,
            contrasts=locations,
            correction=replace(self.correction, graph=graph),
            statistics=self.statistics.at(rows),
            values=self.values[rows],
            scores=self.scores[rows],
            pvalue_adj=self.pvalue_adj[rows],
            comparison=pair(pairs.factor, pairs.at[number], pairs.versus[number]),
        )

    @property
    def n_resamples(self) -> int:
        return len(self.null_distribution)

    @property
    def n_tested(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.pvalue_adj)))

    @property
    def n_locations(self) -> int:
        """Those at which any comparison has a test."""
        is_tested = ~np.isnan(self.pvalue_adj).reshape(-1, self.locations.n_rows)
        return int(np.count_nonzero(is_tested.any(axis=0)))

    @property
    def n_significant(self) -> int:
        return int(np.count_nonzero(self.pvalue_adj <= self.alpha))

    @property
    def smallest_pvalue(self) -> float:
        return float(np.nanmin(self.pvalue_adj))

    @property
    def likeness(self) -> str:
        """As in `Alternative`."""
        return self.margins.likeness(self.contrasts) if self.margins else ""

    @property
    def pvalue(self) -> float:
        """A `likeness` must hold at each location, and so needs no correction.

        It is NaN if some location has no test. Any other effect needs to hold at only one.
        """
        return float(self.statistics.pvalue.max()) if self.likeness else self.pvalue_of_any

    @property
    def tests_likeness(self) -> bool:
        """Whether there is one verdict on all locations, which needs a test at each."""
        return bool(self.likeness) and not math.isnan(self.pvalue)

    @property
    def is_alike_everywhere(self) -> bool:
        return bool(self.likeness) and self.pvalue <= self.alpha

    @property
    def has_smallest_possible_pvalue(self) -> bool:
        """Whether a finding lies beyond all resamples, so that more of them could lower its p."""
        return bool(self.n_significant and self.scores.max() > self.null_distribution[-1])

    @property
    def can_be_significant(self) -> bool:
        return self.resolution <= self.alpha or not self.correction.uses_maxima

    @property
    def pooling_caveat(self) -> str:
        """A clause on p-values that only pooling made so small; empty if there are none."""
        if self.correction.uses_maxima or self.smallest_pvalue >= self.resolution:
            return ""
        return f"a p below {self.resolution:.2g} assumes independent locations"

    @property
    def cluster_threshold(self) -> float | None:
        return self.correction.threshold if self.has_one_pvalue_per_region else None

    @property
    def cluster_words(self) -> str:
        """What a cluster consists of."""
        threshold = self.correction.threshold
        if self.correction.signed:
            return f"neighbours with |t| > {math.sqrt(threshold):.2f}"
        return f"neighbours with F > {threshold:.2f}"

    @property
    def mass_words(self) -> str:
        """What a cluster's mass sums; empty if the correction uses none."""
        if not isinstance(self.correction, ClusterMass):
            return ""
        return f"the sum of {'|t|' if self.correction.signed else 'F'} over {self.cluster_words}"

    @property
    def has_bounds(self) -> bool:
        """Whether the correction bounds the number of true effects in any set of locations."""
        return isinstance(self.correction, TrueDiscoveries)

    def _bounds(self, labels: Ints) -> Ints:
        assert isinstance(self.correction, TrueDiscoveries)
        return self.correction.bounds(self.values, labels, self.critical_score)

    def min_true_in(self, is_chosen: Mask) -> int:
        return int(self._bounds(np.where(is_chosen, 0, -1)).max())

    @cached_property
    def min_true(self) -> int:
        """The bound for all locations; 0 if the correction has none."""
        return self.min_true_in(self.statistics.is_tested) if self.has_bounds else 0

    @property
    def has_unplaced_effects(self) -> bool:
        """Whether the bounds vouch for more than the clusters in which every location counts."""
        if not self.min_true:
            return False
        sizes, bounds = self.regions.statistics["size"], self.regions.statistics["min_true"]
        return bool(self.min_true > sizes[bounds == sizes].sum())

    @property
    def has_one_pvalue_per_region(self) -> bool:
        """Whether regions are tested as wholes. Otherwise each location has its own p-value."""
        return self.correction.unit == "cluster" and not self.tests_each_location

    @property
    def tests_each_location(self) -> bool:
        """If not, a report must not single one out. Without neighbours each has its own bound."""
        is_alone = self.has_bounds and not self.correction.graph.has_edges
        return self.correction.is_pointwise or is_alone

    @property
    def claim(self) -> str:
        """What may be said of the findings."""
        if self.has_bounds and self.tests_each_location:
            return f"{Maximum.claim} {self.correction.claim}"
        return self.correction.claim

    @property
    def unit(self) -> str:
        """What a finding is."""
        return "cluster" if self.has_one_pvalue_per_region else "location"

    @property
    def side(self) -> int:
        """The sign that the alternative expects of the estimate; 0 takes either."""
        return ALTERNATIVES[self.alternative]

    @property
    def directed(self) -> Alternative | None:
        """What a one-sided test or one of equivalence claims of a location."""
        return self.margins or (Alternative.read(self.alternative, None) if self.side else None)

    @property
    def partial_correlation(self) -> Floats | None:
        """Of the response with a covariate, given the rest of the model, in a classical t test."""
        tested = self.contrasts.hypothesis.covariate
        # Neither a mean nor a difference of the groups' slopes stands for one correlation.
        if not (self.cov_equal and self.correction.signed) or tested is None or tested.by:
            return None
        t = self.statistics.estimate / self.statistics.se
        return np.asarray(t / np.sqrt(t**2 + self.statistics.df_denom))

    @property
    def band(self) -> tuple[Floats, Floats] | None:
        """The lower and upper ends of the simultaneous band about the estimate, if there is one."""
        if not (self.correction.signed and self.correction.uses_maxima):
            return None
        estimate, to_zero = self.statistics.estimate, np.abs(self.statistics.estimate)
        half_widths = math.sqrt(self.critical_value) * self.statistics.se
        # Where the data's own statistic is the critical one, the band ends at zero exactly.
        is_tied = (to_zero < half_widths) & (half_widths < (1 + _WIDENED_FOR_TIES) * to_zero)
        half_widths = np.where(is_tied, to_zero, half_widths)
        unbounded = np.where(np.isnan(half_widths), np.nan, np.inf)
        below = unbounded if self.side < 0 else half_widths
        above = unbounded if self.side > 0 else half_widths
        return estimate - below, estimate + above

    @cached_property
    def region_labels(self) -> Ints:
        """Each location's significant region, numbered from 0; -1 outside them."""
        significant = np.where(self.pvalue_adj <= self.alpha, self.values, 0.0)
        # With all other locations at zero, the clusters above zero are the regions.
        return self.correction.graph.clusters(significant, 0.0, self.correction.signed).labels

    @cached_property
    def cluster_labels(self) -> Ints:
        """Each location's cluster, significant or not, for a correction that forms them."""
        assert isinstance(self.correction, ByCluster)
        return self.correction.clusters(self.values).labels

    @cached_property
    def regions(self) -> Regions:
        at_peak: dict[str, Any] = {}
        strength: Any = self.scores
        if self.correction.signed:
            at_peak["estimate"] = self.statistics.estimate
        if isinstance(self.correction, ClusterMass):
            at_peak["mass"] = self.scores
        if self.has_bounds:
            at_peak["min_true"] = self._bounds(self.region_labels)
            # The scores decide only among equal bounds.
            strength = at_peak["min_true"] + self.scores / (1 + self.scores.max())
        return Regions(
            self.pairs,
            self.locations.axes,
            [neighbours.arrangement for neighbours in self.locations.neighbours],
            self.region_labels,
            np.abs(self.values),
            strength,
            self.pvalue_adj,
            at_peak,
        )
