"""What `locate` found as one sentence, which claims no more than its correction allows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdrm._contrasts.operators import row_of
from hdrm._contrasts.parts import Kind
from hdrm._io.labels.layout import stored_label
from hdrm._io.labels.neighbours import Arrangement
from hdrm._report.local_findings import LocalFindings
from hdrm._report.regions import RegionWords
from hdrm._report.text import of_margins
from hdrm._report.text.clauses import (
    CLUSTER_ROBUST,
    Claim,
    Study,
    interval_words,
    name_of_estimate,
    opened,
)
from hdrm._report.text.phrases import AspectWords, FactorWords, with_held_at
from hdrm._utils.formatting import confidence, count, in_words, p_equals, rounded

# So many regions, and levels of an unordered factor in each, are listed one by one.
_MOST_REGIONS = 3
_MOST_LEVELS = 10
_MOST_COMPARISONS = 6
# Where the band comes from, if the correction tests a location together with its neighbours.
BAND_IS_APART = "the maximum statistic, a separate test that can disagree with this one"


def has_band(findings: LocalFindings) -> bool:
    """Where the resamples cannot reach alpha the band is infinite, and is never shown."""
    return findings.band is not None and math.isfinite(findings.critical_value)


def band_notes(findings: LocalFindings) -> list[str]:
    """A note if there would be a band, had the resamples been able to reach alpha."""
    if findings.band is None or has_band(findings):
        return []
    return [f"No interval can be given at this level with so few {findings.resampling_words}."]


def likeness_note(findings: LocalFindings) -> str:
    """A sentence on the one test of all locations; empty if the claim is a difference."""
    if not findings.likeness:
        return ""
    opening = f"{findings.likeness.capitalize()} at all locations"
    if not findings.tests_likeness:
        return f"{opening}: no test, since a location has none."
    verdict = "shown" if findings.is_alike_everywhere else "not shown"
    return (
        f"{opening}: {p_equals(findings.pvalue)}, {verdict} at {findings.alpha:g}. The regions "
        "come from a separate, resampled test, which can disagree with that."
    )


def _within_windows(findings: LocalFindings) -> str:
    """Such as " within week 2 to 8"; empty where only the origin of a change is left out."""
    # The setting has said what ``at=`` keeps.
    asked = findings.layout.asked
    windows = [
        FactorWords(axis.factor, findings.layout).extent(axis.at)
        for axis in findings.locations.axes
        if len(axis.at) < len(asked.factor(axis.factor.name)) - bool(axis.change)
    ]
    return f" within {in_words(windows)}" if windows else ""


def null_hypothesis(findings: LocalFindings) -> str:
    """The null hypothesis at each location, in words for a summary."""
    hypothesis, layout = findings.contrasts.hypothesis, findings.layout
    if findings.margins:
        claim = Claim(findings.aspects, layout)
        where = of_margins.region(findings.margins, findings.contrasts, claim)
        words = f"{of_margins.compared(claim)} is not {where}"
        words = ", ".join(filter(None, [words, claim.setting]))
    elif hypothesis.words:
        words = with_held_at(hypothesis.words, layout, hypothesis.covariate)
    else:
        words = Claim(findings.aspects, layout).null()
    windows = _within_windows(findings)
    return f"{words},{windows}" if windows else words


@dataclass(frozen=True, eq=False)
class _Sentence:
    findings: LocalFindings
    most_regions: int = _MOST_REGIONS

    @cached_property
    def claim(self) -> Claim:
        return Claim(self.findings.aspects, self.findings.layout)

    @cached_property
    def _factors(self) -> list[FactorWords]:
        return [
            FactorWords(axis.factor, self.findings.layout) for axis in self.findings.locations.axes
        ]

    def _counted(self, n_locations: int) -> str:
        """Such as "58 genes"."""
        if len(self._factors) == 1 and n_locations > 1:
            return f"{n_locations:,} {self._factors[0].plural}"
        return count(n_locations, "location")

    @property
    def _locations(self) -> str:
        """All that have a test."""
        n_tested = self.findings.n_locations
        if len(self._factors) == 1 and n_tested > 1:
            return self._counted(n_tested)
        return f"{self._counted(n_tested)} ({' × '.join(f.name for f in self._factors)})"

    def _is_a_scale(self, words: FactorWords) -> bool:
        """Whether one is "at" its levels, as with times or with a grid of a predictor's values."""
        along = self.findings.locations.neighbours[self._factors.index(words)]
        is_grid = not words.is_within and along.arrangement is Arrangement.LINE
        return words.is_time_like or is_grid

    @property
    def _preposition(self) -> str:
        return "at" if all(map(self._is_a_scale, self._factors)) else "in"

    def _joined(self, pieces: list[str]) -> str:
        """From words for each factor to a place, such as "Pz at time 0.3 to 0.4 s"."""
        pairs = [(f, piece) for f, piece in zip(self._factors, pieces, strict=True) if piece]
        items = ", ".join(piece for factor, piece in pairs if not self._is_a_scale(factor))
        times = ", ".join(piece for factor, piece in pairs if self._is_a_scale(factor))
        return " at ".join(filter(None, [items, times]))

    def _level(self, location: int, region: RegionWords | None = None) -> str:
        """A location, such as "at week 2", without the factors in which `region` has one level."""
        contrasts = self.findings.locations
        places = np.unravel_index(location % contrasts.n_rows, contrasts.shape)
        axes = zip(self._factors, contrasts.axes, places, strict=True)
        levels = [factor.level(int(axis.at[place])) for factor, axis, place in axes]
        if region is not None:
            levels = [
                level if n > 1 else "" for level, n in zip(levels, region.n_levels, strict=True)
            ]
        named = [factor for factor, level in zip(self._factors, levels, strict=True) if level]
        preposition = "at" if all(map(self._is_a_scale, named)) else "in"
        return f"{preposition} {self._joined(levels)}"

    def _place(self, region: RegionWords) -> str:
        extents = zip(self._factors, region.extents, strict=True)
        place = self._joined([factor.named(extent) for factor, extent in extents])
        if region.size < region.n_spanned:
            return f"{region.size:,} of the {region.n_spanned:,} locations within {place}"
        return place

    def _steps(self, location: int) -> str:
        """Such as " from day 14 to day 28" for a successive difference; else empty."""
        contrasts = self.findings.locations
        places = np.unravel_index(location % contrasts.n_rows, contrasts.shape)
        steps = []
        for factor, axis, place in zip(self._factors, contrasts.axes, places, strict=True):
            if axis.change and axis.change.kind is Kind.SUCCESSIVE:
                earlier, later = (
                    int(row_of(axis.operator, int(place)).argmin()),
                    int(axis.at[place]),
                )
                steps.append(f" from {factor.level(earlier)} to {factor.level(later)}")
        return " and".join(steps)

    def _size(self, location: int) -> str:
        """The estimate at a location, and any partial correlation."""
        estimate, correlation = self._estimate(location), self.findings.partial_correlation
        if correlation is None:
            return estimate
        return f"{estimate}, partial r = {correlation[location]:.2f}"

    def _estimate(self, location: int) -> str:
        """Such as "2.80 lower, simultaneous 95% CI 0.63 to 4.98".

        The band comes from the maximum statistic, and could contradict a test of clusters.
        """
        findings, claim, band = self.findings, self.claim, self.findings.band
        estimate, se = findings.statistics.estimate[location], findings.statistics.se[location]
        is_pointwise = findings.correction.is_pointwise
        steps = self._steps(location) if is_pointwise else ""
        if band is None or not (is_pointwise and has_band(findings)):
            # These ends only set the digits.
            stated = claim.stated(estimate, estimate - 2 * se, estimate + 2 * se)
            return claim.size(stated.sign, stated.number) + steps
        stated = claim.stated(estimate, *(end[location] for end in band))
        ends = sorted(stated.sign * end[location] for end in band)
        interval = interval_words(ends, stated.lower, stated.upper)
        size = claim.size(stated.sign, stated.number)
        return f"{size}{steps}, simultaneous {confidence(findings.alpha)} {interval}"

    def _bound(self, region: RegionWords) -> str:
        """Such as "at least 3 of these 7 weeks; ". A single location needs none."""
        how_many = "each" if region.min_true == region.size else f"at least {region.min_true:,}"
        return f"{how_many} of these {self._counted(region.size)}; " if region.size > 1 else ""

    def _statistics(self, region: RegionWords) -> str:
        """A region's effect and p-value. Its peak is named only if single locations were tested."""
        findings = self.findings
        pvalue = p_equals(region.statistics["pvalue"])
        is_signed = findings.correction.signed
        if findings.has_bounds and region.size == 1 and is_signed:
            return f"{self._size(region.peak)}; adjusted {pvalue}"
        if not findings.tests_each_location:
            size = f"{self._size(region.peak)} at its largest |t|; " if is_signed else ""
            if "mass" in region.statistics:
                return f"{size}mass {rounded(region.statistics['mass'])}, {pvalue}"
            if findings.has_bounds:
                return f"{self._bound(region)}{size}adjusted {pvalue}"
            return f"{size}smallest adjusted {pvalue}"
        where = f"most clearly {self._level(region.peak, region)}: " if region.size > 1 else ""
        if is_signed:
            size = self._size(region.peak)
        else:
            size = f"F = {rounded(region.statistics['peak'])}{self._steps(region.peak)}"
        return f"{where}{size}; adjusted {p_equals(float(findings.pvalue_adj[region.peak]))}"

    def _listed(self, regions: list[RegionWords]) -> str:
        return in_words(
            [f"{self._place(region)} ({self._statistics(region)})" for region in regions]
        )

    def _places(self, regions: list[RegionWords]) -> str:
        """In the order of the table, and without statistics."""
        in_order = sorted(regions, key=lambda region: region.peak)
        return in_words([self._place(region) for region in in_order])

    def _where(self, regions: list[RegionWords]) -> str:
        is_single = self.findings.has_bounds and all(region.size == 1 for region in regions)
        if self.findings.has_one_pvalue_per_region and not is_single:
            clusters = "a cluster" if len(regions) == 1 else "each of the clusters"
            where = "within" if self.findings.has_bounds else "somewhere in"
            return f"{where} {clusters} spanning {self._listed(regions)}"
        if not (self.findings.tests_each_location or is_single):
            return f"at or near {self._listed(regions)}"
        # Beside a change, "from 8 to 12" would be read as that change.
        first, *others = self.findings.locations.axes
        is_along_time = self._preposition == "at" and not others and not first.change
        leads = ["from" if is_along_time and r.size > 1 else self._preposition for r in regions]
        pairs = zip(leads, regions, strict=True)
        return in_words([f"{lead} {self._listed([region])}" for lead, region in pairs])

    def _region_by_region(self, regions: list[RegionWords]) -> str:
        claim = self.claim
        if not self.findings.correction.signed:
            effect = claim.effect()
            return f"{effect}{',' if claim.is_joint else ''} {self._where(regions)}"
        sign = np.sign(regions[0].statistics["estimate"])
        alike = [region for region in regions if region.statistics["estimate"] * sign > 0]
        others = [region for region in regions if region not in alike]
        words = f"{claim.subject} {claim.predicate(sign)} {self._where(alike)}"
        return f"{words}, and {claim.direction(-sign)} {self._where(others)}" if others else words

    def _by_count(self, regions: list[RegionWords]) -> str:
        """The finding as a count, for many regions or under control of the false discovery rate."""
        findings, claim = self.findings, self.claim
        near = self._preposition if findings.tests_each_location else "at or near"
        # The clearest region need not be the one with the largest effect, so a few are all named.
        are_few = len(regions) < len(findings.regions) <= _MOST_REGIONS
        few = findings.regions.strongest(_MOST_REGIONS, _MOST_LEVELS) if are_few else []

        def places(sign: int) -> str:
            alike = [each for each in few if each.statistics.get("estimate", 1) * sign > 0]
            return f" ({self._places(alike)})" if alike else ""

        if findings.correction.signed:
            signs = np.sign(findings.statistics.estimate[findings.pvalue_adj <= findings.alpha])
            sign = 1 if signs.sum() >= 0 else -1
            n_alike, n_others = int((signs == sign).sum()), int((signs != sign).sum())
            words = (
                f"{claim.subject} {claim.predicate(sign)} {near} {n_alike:,} of {self._locations}"
            )
            words += places(sign)
            if n_others:
                words += f" and {claim.direction(-sign)} {near} {count(n_others, 'other')}"
                words += places(-sign)
        else:
            comma = "," if claim.is_joint else ""
            words = (
                f"{claim.effect()}{comma} {near} {findings.n_significant:,} of {self._locations}"
            )
            words += places(1)
        which = "namely" if len(findings.regions) == len(regions) else "the clearest of all being"
        return f"{words}, {which} {self._listed(regions)}"

    @property
    def _overall_pvalue(self) -> str:
        if self.findings.has_bounds:
            return f"{p_equals(self.findings.pvalue)} for all together"
        return f"smallest adjusted {p_equals(self.findings.smallest_pvalue)}"

    def _nothing(self) -> str:
        findings = self.findings
        effect = self.claim.effect(is_found=False)
        if findings.side:
            effect = f"{self.claim.subject} {self.claim.predicate(findings.side)}"
        details = self._overall_pvalue
        if findings.correction.signed:
            estimates = findings.statistics.estimate / findings.statistics.se
            scores = estimates * findings.side if findings.side else np.abs(estimates)
            peak = int(np.nanargmax(np.where(np.isnan(findings.pvalue_adj), np.nan, scores)))
            if not findings.tests_each_location:
                extreme = {0: "largest |t|", 1: "largest t", -1: "smallest t"}[findings.side]
                details += f"; {self._size(peak)} at the {extreme}"
            else:
                details += f"; closest {self._level(peak)}: {self._size(peak)}"
        where = f"{self._preposition} any of {self._locations}"
        return f"there was no clear evidence that {effect} {where} ({details}){self._caveat}"

    @property
    def _caveat(self) -> str:
        """A clause if the resamples cannot reach alpha; else empty."""
        findings = self.findings
        if findings.can_be_significant:
            return ""
        words = f", and none could be found with so few {findings.resampling_words}"
        return words + (", nor can an interval be given" if band_notes(findings) else "")

    @property
    def _counts_locations(self) -> bool:
        correction, n_regions = self.findings.correction, len(self.findings.regions)
        is_long = n_regions > self.most_regions and not self.findings.has_one_pvalue_per_region
        return is_long or not correction.uses_maxima

    @property
    def _has_places(self) -> bool:
        """False if there is one location only, which has no name or is named by the setting."""
        asked = self.findings.layout.asked
        return any(len(asked.factor(name)) > 1 for name in self.findings.over)

    def _without_place(self) -> str:
        findings, claim = self.findings, self.claim
        is_found, details = bool(len(findings.regions)), p_equals(findings.smallest_pvalue)
        if findings.comparison:
            details = f"adjusted {details}"
        effect = claim.effect(is_found)
        if findings.correction.signed:
            details = f"{self._size(0)}; {details}"
            if is_found or findings.side:
                sign = findings.side or np.sign(findings.statistics.estimate[0])
                effect = f"{claim.subject} {claim.predicate(sign)}"
        return f"{'' if is_found else 'there was no clear evidence that '}{effect} ({details})"

    def _by_comparison(self) -> str:
        """The comparisons with findings, each with its places, and then those without."""
        findings = self.findings
        parts = [_Sentence(findings.of_comparison(i)) for i in range(len(findings.comparisons))]
        if len(parts) == 1:
            return parts[0].finding()
        tested = [part for part in parts if part.findings.n_tested]
        found = [part for part in tested if part.findings.n_significant]
        if findings.margins:
            return self._pairs_against_margins(found, [p for p in tested if p not in found])
        if not found:
            effect = self.claim.effect(is_found=False)
            if findings.side:
                effect = f"{self.claim.subject} {self.claim.predicate(findings.side)}"
            where = f" {self._preposition} any of {self._locations}" if self._has_places else ""
            pvalue = self._overall_pvalue
            return f"there was no clear evidence that {effect}{where} ({pvalue}){self._caveat}"
        strongest = sorted(found, key=lambda part: -part.findings.scores.max())[:_MOST_COMPARISONS]
        most = _MOST_REGIONS if len(found) <= _MOST_REGIONS else 1
        clauses = [_Sentence(part.findings, most).finding() for part in found if part in strongest]
        if further := [part for part in found if part not in strongest]:
            clauses.append(f"there were findings also for {_named(further)}")
        if others := [part for part in tested if part not in found]:
            clauses.append(self._nothing_for(others))
        return _in_clauses(clauses)

    def _nothing_for(self, others: list[_Sentence]) -> str:
        """For the comparisons without a finding, beside some that have one."""
        if self.findings.has_bounds:
            # Such a comparison can still have a bound as a whole.
            return f"no single {self.findings.unit} was significant for {_named(others)}"
        pvalue = p_equals(min(part.findings.smallest_pvalue for part in others))
        what = "a difference in that direction" if self.findings.side else "a difference"
        return (
            f"there was no clear evidence of {what} for {_named(others)} (smallest adjusted "
            f"{pvalue})"
        )

    def _beyond_margins(self, places: str) -> str:
        """The contrast keeps its sign, since the margins have one."""
        findings = self.findings
        assert findings.margins is not None
        where = of_margins.region(findings.margins, findings.contrasts, self.claim)
        verdict = "not significantly"
        pvalue = f"smallest adjusted {p_equals(findings.smallest_pvalue)}"
        if findings.n_significant:
            # The claim is about all the places that are named, and so rests on the weakest.
            weakest = findings.pvalue_adj[findings.pvalue_adj <= findings.alpha].max()
            verdict, pvalue = "significantly", f"adjusted {p_equals(weakest)}"
            pvalue += " for the weakest of all findings" if findings.n_significant > 1 else ""
        words = " ".join(
            filter(None, [of_margins.compared(self.claim), "was", verdict, where, places])
        )
        return f"{words} ({pvalue}){self._caveat}"

    def _significant_places(self) -> str:
        """Such as "at week 2 to 8", without any statistics. It is empty for a single location."""
        findings, n_found = self.findings, self.findings.n_significant
        if not self._has_places:
            return ""
        if n_found in (0, findings.n_locations):
            return f"{self._preposition} {'all' if n_found else 'any of'} {self._locations}"
        regions = findings.regions.strongest(self.most_regions, _MOST_LEVELS)
        if len(findings.regions) == len(regions):
            return f"{self._preposition} {self._places(regions)}"
        clearest = in_words([self._place(region) for region in regions])
        return f"{self._preposition} {n_found:,} of {self._locations}, most clearly {clearest}"

    def _pairs_against_margins(self, found: list[_Sentence], others: list[_Sentence]) -> str:
        """The margins are stated once, and the comparisons that have the same places together."""
        if not found:
            return self._beyond_margins(f"for any comparison {self._significant_places()}".strip())
        by_places: dict[str, list[_Sentence]] = {}
        for part in found[:_MOST_COMPARISONS]:
            by_places.setdefault(part._significant_places(), []).append(part)
        clauses = [f"for {_named(parts)} {places}".strip() for places, parts in by_places.items()]
        if further := found[_MOST_COMPARISONS:]:
            clauses.append(f"{'somewhere ' if self._has_places else ''}for {_named(further)}")
        if others:
            clauses.append(f"{'nowhere' if self._has_places else 'not'} for {_named(others)}")
        return self._beyond_margins(_in_clauses(clauses))

    @property
    def adds_regions(self) -> bool:
        """Whether it reports the corrected test, which a verdict on all locations can replace."""
        findings = self.findings
        if findings.is_alike_everywhere:
            return False
        return not findings.tests_likeness or findings.n_tested > 1 or findings.n_significant > 0

    def likeness(self) -> str:
        """The one verdict on all locations and comparisons, and if it fails, the `finding`."""
        findings = self.findings
        assert findings.margins is not None
        of_pairs = " of all comparisons" if len(findings.comparisons) > 1 else ""
        over = f" over all {self._locations}" if self._has_places else ""
        negation = "" if findings.is_alike_everywhere else "not "
        verdict = f"{findings.likeness}{of_pairs}{over} was {negation}shown at {findings.alpha:g}"
        details = p_equals(findings.pvalue)
        details += ", the largest pointwise one" if findings.n_tested > 1 else ""
        if better := of_margins.what_is_better(findings.margins, self.claim):
            details += f"; {better}"
        if self.adds_regions:
            return f"{verdict} ({details}); by the simultaneous band, {self.finding()}"
        claim = self.claim
        if len(findings.comparisons) == 1:
            claim = _Sentence(findings.of_comparison(0)).claim
        compared = of_margins.compared(claim)
        where = of_margins.region(findings.margins, findings.contrasts, claim)
        return f"{verdict}: {compared} was {negation}significantly {where} ({details})"

    def finding(self) -> str:
        if self.findings.pairs:
            return self._by_comparison()
        if self.findings.margins:
            return self._beyond_margins(self._significant_places())
        regions = self.findings.regions
        if not self._has_places:
            return self._without_place() + self._caveat
        if not len(regions):
            return self._nothing()
        strongest = regions.strongest(self.most_regions, _MOST_LEVELS)
        if self._counts_locations:
            return self._by_count(strongest)
        words = self._region_by_region(strongest)
        if n_further := len(regions) - len(strongest):
            words += f", with {count(n_further, 'further significant cluster')}"
        return words

    def _all_tests(self) -> str:
        """Such as "at least 12 of all 58 genes"."""
        findings = self.findings
        tests = self._locations
        if len(findings.comparisons) > 1:
            tests = f"{findings.n_tested:,} tests of the {len(findings.comparisons):,} comparisons"
        if findings.min_true == findings.n_tested:
            return f"all {tests}"
        return f"at least {findings.min_true:,} of all {tests}"

    def with_total(self) -> str:
        """The `finding`, and any bound for all locations that says more than its clusters do."""
        findings = self.findings
        regions = findings.regions
        is_listed = len(regions) <= self.most_regions or findings.tests_each_location
        if not findings.min_true or (
            is_listed and findings.min_true <= regions.statistics["min_true"].sum()
        ):
            return self.finding()
        if len(regions):
            return f"{self.finding()}; there was an effect in {self._all_tests()}"
        effect = self.claim.effect()
        if findings.side:
            effect = f"{self.claim.subject} {self.claim.predicate(findings.side)}"
        return (
            f"{effect}{',' if self.claim.is_joint else ''} in {self._all_tests()} "
            f"({p_equals(findings.pvalue)}), although no single {findings.unit} was significant"
        )

    def tests(self) -> str:
        findings = self.findings
        joint = "joint " if self.claim.is_joint else ""
        tests = f"{'t' if findings.correction.signed else 'F'} tests"
        kind = CLUSTER_ROBUST if findings.layout.clustering else "Welch-type"
        words = joint + (
            f"{tests} with a pooled variance" if findings.cov_equal else f"{kind} {tests}"
        )
        if findings.side:
            words = f"one-sided {words}"
        elif findings.margins:
            words = f"two one-sided {words}"
        is_unsaid = len(findings.comparisons) > 1 or not self._counts_locations
        if len(findings.comparisons) > 1:
            words += f" of {len(findings.comparisons):,} comparisons"
        if len(findings.regions) and self._has_places and is_unsaid:
            words += f" at each of {self._locations}"
        words += _within_windows(findings)
        if names := findings.contrasts.hypothesis.standardize:
            words += f", each level of {in_words(names)} standardized"
        return words

    def correction(self) -> str:
        findings, correction = self.findings, self.findings.correction
        details = [findings.mass_words] if findings.mass_words else []
        if findings.has_bounds and not findings.tests_each_location:
            details.append(f"clusters of {findings.cluster_words}")
        resamples = f"{findings.n_resamples:,} {findings.resampling_words}"
        details.append(f"{resamples}, {findings.resampling_reason}")
        if findings.pooling_caveat:
            details.append(findings.pooling_caveat)
        elif findings.has_smallest_possible_pvalue:
            details.append("the smallest p is the least that they allow")
        if findings.has_unplaced_effects:
            details.append("a bound does not say which locations have the effect")
        elif not (correction.is_pointwise or findings.has_bounds) and len(findings.regions):
            details.append("the edges and peaks are not tested")
        held = f"the {correction.error_rate} held at {findings.alpha:g}"
        if len(findings.comparisons) > 1:
            held += " over all of them"
        return f"{held} by {correction.words} ({'; '.join(details)})"


def _in_clauses(clauses: list[str]) -> str:
    *first, last = clauses
    return "; ".join([*first, f"and {last}" if first else last])


def _named(parts: list[_Sentence]) -> str:
    """Such as "b against a", for the sentences of single comparisons. Many are only counted."""
    if len(parts) > _MOST_COMPARISONS:
        return count(len(parts), "other comparison")
    names = []
    for findings in (part.findings for part in parts):
        assert findings.comparison is not None
        words = FactorWords(findings.comparison.factor, findings.layout)
        names.append(" against ".join(AspectWords(findings.comparison, words).levels))
    return in_words(names)


def describe_locations(findings: LocalFindings) -> str:
    """See `LocalResults.sentence`."""
    words, contrasts = _Sentence(findings), findings.contrasts
    is_directed = findings.correction.signed and (len(findings.regions) or findings.side)
    is_directed = is_directed and not findings.margins
    setting = words.claim.setting_of_direction if is_directed else words.claim.setting
    finding = opened(setting, words.likeness() if findings.tests_likeness else words.with_total())
    method = words.tests()
    if words.adds_regions:
        method += f", with {words.correction()}"
    elif findings.n_tested > 1:
        method += ", which need no correction since each must be significant"
    # Where an axis runs over groups, the sentence does not name them in the order of their sizes.
    aspects = (
        replace(contrasts.aspects, between=()) if contrasts.between.axes else contrasts.aspects
    )
    study = Study(
        findings.layout, findings.groups, aspects, findings.n_dropped, findings.own_subjects
    )
    return f"{finding}, by {method}, {study.closing()}."


def table_notes(findings: LocalFindings, of_regions: bool) -> list[str]:
    """What a table of locations or regions tests, estimates and may claim."""
    sentence = _Sentence(findings)
    notes = [f"Null hypothesis at each location: {null_hypothesis(findings)}."]
    if findings.correction.signed:
        name = ", ".join(name_of_estimate(sentence.claim, stored_label(findings.layout)))
        where = ", at the largest F of each row. F is the square of t" if of_regions else ""
        notes.append(f"The estimate is the {name}{where}.")
    method = f"Tested by {sentence.tests()}, with {sentence.correction()}."
    notes += [method, findings.claim, *filter(None, [likeness_note(findings)])]
    if of_regions:
        return notes
    if has_band(findings) and not findings.correction.is_pointwise:
        notes.append(f"The intervals come from {BAND_IS_APART}.")
    return notes + band_notes(findings)
