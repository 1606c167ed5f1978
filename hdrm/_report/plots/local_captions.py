"""What a figure of `locate` says: the quantity that it draws, and what its marks mean."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

from hdrm._contrasts.contrast_set import UNNAMED
from hdrm._contrasts.parts import Kind
from hdrm._io.labels.layout import Logarithm, response_label
from hdrm._report.local_findings import LocalFindings
from hdrm._report.plots.canvas import plain_text
from hdrm._report.plots.ticks import set_response_ticks, set_ticks_before_logarithm
from hdrm._report.text.clauses import CLUSTER_ROBUST, Claim, name_of_estimate, name_of_ratio
from hdrm._report.text.of_locations import BAND_IS_APART, has_band
from hdrm._report.text.of_margins import region
from hdrm._report.text.phrases import held_at
from hdrm._utils.formatting import count, listing, number_range, p_equals

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_LONGEST_PHRASE = 100
# So many clusters have their bounds written out.
MOST_BOUNDS = 4


def as_ratio(findings: LocalFindings) -> Logarithm | None:
    """The response's logarithm, if the estimates are to be read as ratios."""
    is_ratio = findings.correction.signed and Claim(findings.aspects, findings.layout).is_ratio
    return findings.layout.logarithm if is_ratio else None


def set_value_ticks(axis: Axis, findings: LocalFindings) -> None:
    """Write the ticks in the unit that `quantity` names. The coordinates stay those of `table`."""
    if logarithm := as_ratio(findings):
        set_ticks_before_logarithm(axis, logarithm)
    elif findings.correction.signed:
        set_response_ticks(axis, findings.layout)


def quantity(findings: LocalFindings) -> str:
    """The name of what is drawn, on up to three lines: the estimate with its sign, or else F."""
    contrasts = findings.contrasts
    if findings.correction.signed:
        claim = Claim(findings.aspects, findings.layout)
        lines = name_of_estimate(claim, response_label(findings.layout))
        pairs = [
            f"{part.levels[0]} − {part.levels[1]}"
            for part in claim.comparisons
            if part.aspect.kind is Kind.PAIR
        ]
        if findings.pairs and len(pairs) == 1:
            # The title of each panel says what is subtracted.
            lines.remove(pairs[0])
        if logarithm := as_ratio(findings):
            lines = name_of_ratio(logarithm, lines)
    else:
        changes = [f"change from {span.origin}" for span in contrasts.axes if span.origin]
        # "group by muscle" would be read as their interaction.
        name = contrasts.hypothesis.name.replace(" by ", ", joint over ")
        term = "" if contrasts.hypothesis.name == UNNAMED else f" ({name})"
        lines = [f"F statistic{term}", f"for {findings.layout.response}", *changes]
    return "\n".join(plain_text(line, _LONGEST_PHRASE) for line in lines if line)


def adjustments(findings: LocalFindings) -> list[str]:
    """Notes on the other factors, covariates and missing values, such as "F adjusted for age"."""
    layout = findings.layout
    names = [
        plain_text(covariate.factor.name)
        for covariate in layout.covariates
        if covariate is not findings.contrasts.hypothesis.covariate
    ]
    reasons = [", ".join(names)] if names else []
    place = Claim(findings.aspects, layout).place
    settings = [held_at(layout, findings.contrasts.hypothesis.covariate), place]
    notes = [plain_text(setting, _LONGEST_PHRASE) for setting in settings if setting]
    if layout.clustering:
        notes.append(f"{CLUSTER_ROBUST}, {layout.describe_sample()}")
    if findings.own_subjects is not None:
        # Nothing is imputed here, so it would be wrong to speak of adjusting.
        n_curves = number_range(*findings.own_subjects)
        notes.append(f"each location uses the {n_curves} {layout.curve_noun}s observed there")
    elif layout.drop_out:
        reasons.append(f"drop-out ({plain_text(layout.drop_out.label, None)})")
    elif layout.missing:
        at_random = f"at random (skipped {layout.visit_noun}s by chance)"
        how = at_random if layout.is_mar else "completely at random"
        reasons.append(f"values missing {how}")
    if reasons:
        what = "estimates" if findings.correction.signed else "F"
        notes.insert(0, f"{what} adjusted for {' and for '.join(reasons)}")
    return notes


def error_rate(findings: LocalFindings) -> str:
    """Such as "familywise error 0.05, one-sided"."""
    words = f"{findings.correction.error_rate} {findings.alpha:g}"
    if len(findings.comparisons) > 1:
        words += f" over {len(findings.comparisons):,} comparisons"
    return f"{words}, one-sided" if findings.side else words


def significant(findings: LocalFindings) -> str:
    """That word, or what it stands for in a test with a direction: "significantly above zero"."""
    if not (directed := findings.directed):
        return "significant"
    claim = Claim(findings.aspects, findings.layout)
    return f"significantly {region(directed, findings.contrasts, claim)}"


def significance(findings: LocalFindings) -> str:
    """What is claimed of the marked locations, or that there are none."""
    rate, found = error_rate(findings), significant(findings)
    if not findings.n_significant:
        words = f"no {findings.unit} is {found} ({rate})"
        if not findings.can_be_significant:
            words += f", and none could be with so few {findings.resampling_words}"
        return words
    if findings.tests_each_location:
        return f"{found} ({rate})"
    cluster = f"cluster that is {found}" if findings.side else "significant cluster"
    if findings.has_bounds:
        return f"{cluster} ({rate}), and how many of its locations have an effect"
    if findings.has_one_pvalue_per_region:
        return f"{cluster} ({rate}): an effect somewhere in it, edges not tested"
    return f"{found} by TFCE ({rate}): an effect here or nearby, edges not tested"


def region_texts(findings: LocalFindings, is_brief: bool = False) -> dict[int, str]:
    """What is written at a cluster, by its label: its p-value, or any bound that needs saying."""
    statistics, labels = findings.regions.statistics, findings.regions.labels.tolist()
    if not findings.has_bounds:
        return dict(zip(labels, map(p_equals, statistics["pvalue"]), strict=True))
    form = "≥{0:,} of {1:,}" if is_brief else "at least {0:,} of {1:,}"
    rows = zip(labels, statistics["min_true"], statistics["size"], strict=True)
    return {label: form.format(least, size) for label, least, size in rows if size > 1}


def likeness(findings: LocalFindings) -> list[str]:
    """A note on the test of all locations, which can hold although the band crosses a margin."""
    if not findings.tests_likeness:
        return []
    verdict = "shown" if findings.is_alike_everywhere else "not shown"
    return [f"{findings.likeness} of the whole: {verdict}, {p_equals(findings.pvalue)}"]


def bounds(findings: LocalFindings, written: Collection[str]) -> list[str]:
    """Notes on the bound for all locations, and on the clusters' unless the panels have them."""
    if not findings.min_true:
        return []
    noun = "test" if len(findings.comparisons) > 1 else "location"
    total = count(findings.n_tested, noun)
    notes = [f"overall, at least {findings.min_true:,} of {total} have an effect"]
    texts, brief = (list(region_texts(findings, is_brief).values()) for is_brief in (False, True))
    forms = list(zip(texts, brief, strict=True))[:MOST_BOUNDS]
    if any(full not in written and short not in written for full, short in forms):
        notes.append(f"the largest bounds: {listing(texts, MOST_BOUNDS, quoted=False)}")
    return notes


def insignificance(findings: LocalFindings) -> str:
    """What is said of the other locations."""
    return "in no significant cluster" if findings.has_one_pvalue_per_region else "not significant"


def interval_name(findings: LocalFindings, two_sided: str) -> str:
    """Such as "simultaneous 95% lower bound". `two_sided` is the word for a band with two ends."""
    if not has_band(findings):
        return "± 1 standard error"
    kind = {0: two_sided, 1: "lower bound", -1: "upper bound"}[findings.side]
    name = f"simultaneous {100 * (1 - findings.alpha):g}% {kind}"
    return name if findings.correction.is_pointwise else f"{name}, from {BAND_IS_APART}"


def threshold(findings: LocalFindings) -> tuple[float, str] | None:
    """The critical or cluster-forming F, and its name. Some corrections have neither."""
    if not findings.correction.uses_maxima:
        return None
    if not findings.correction.is_pointwise:
        name, height = "clusters form above", findings.cluster_threshold
    else:
        name, height = "critical value", findings.critical_value
    return (height, name) if height is not None and math.isfinite(height) else None
