"""What a figure of `locate` says: the quantity that it draws, and what its marks may claim."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from hdrm._hypothesis.resolved import sees_a_constant
from hdrm._labels.factors import Factor
from hdrm._labels.reading import as_number
from hdrm._labels.units import response_label
from hdrm._results.local_findings import LocalFindings
from hdrm._results.numerals import number_range
from hdrm._results.views.canvas import UNNAMED, plain_text
from hdrm._results.views.ticks import set_response_ticks

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_LONGEST_PHRASE = 100


def set_value_ticks(axis: Axis, findings: LocalFindings) -> None:
    """Write the ticks in the unit that `quantity` names. The coordinates stay those of `table`."""
    if findings.correction.signed:
        set_response_ticks(axis, findings.layout)


def _compared_factors(findings: LocalFindings) -> list[Factor]:
    """Those whose levels the contrast may subtract."""
    layout, located = findings.layout, findings.located
    factors: list[Factor] = []
    if not sees_a_constant(located.whole):
        factors += layout.between
    if not sees_a_constant(located.sub):
        factors += [factor for factor in layout.within if factor.name not in findings.over]
    return factors


def _as_difference(factors: list[Factor], phrase: str) -> str | None:
    """Such as "a − b" or "hour 0 − hour 6", if the phrase subtracts two levels of a factor."""
    first, _, second = phrase.partition(" - ")
    names = [
        factor.name
        for factor in factors
        if second and {first, second} <= set(map(str, factor.levels))
    ]
    if not names:
        return None
    # Bare numbers would read as a range, or as arithmetic.
    if len(names) == 1 and as_number(first) is not None:
        return f"{names[0]} {first} − {names[0]} {second}"
    return f"{first} − {second}"


def _describe_contrast(findings: LocalFindings, response: str, contrast: str) -> list[str]:
    """The lines for a `contrast` of means, which is empty for the mean itself."""
    factors = _compared_factors(findings)
    if not factors:
        return [f"mean {response}", contrast]
    phrases = contrast.split(", ")
    differences = [_as_difference(factors, phrase) for phrase in phrases]
    n_differences = sum(difference is not None for difference in differences)
    if n_differences > 1 and n_differences == len(phrases):
        product = " × ".join(f"({difference})" for difference in differences)
        return [f"difference of differences in {response}", product]
    written = [new or old for new, old in zip(differences, phrases, strict=True)]
    kind = "difference in" if n_differences == 1 else "contrast of"
    return [f"{kind} {response}", ", ".join(written)]


def _describe_estimate(findings: LocalFindings, label: str) -> list[str]:
    """The lines for the one contrast that has this `Located.label`."""
    response = response_label(findings.layout)
    origins = " and from ".join(span.origin for span in findings.located.spans if span.origin)
    change = f"from {origins}" if origins else ""
    contrast = label
    if change:
        contrast = label.removesuffix(f" {change}").removeprefix("change").removeprefix(" in ")
        response = f"change in {response}"

    if findings.located.slopes is not None:
        return [f"slope of {response}", change, f"on {contrast.removeprefix('slope of ')}"]
    what, which = _describe_contrast(findings, response, contrast)
    return [what, change, which]


def quantity(findings: LocalFindings) -> str:
    """The name of what is drawn, on up to three lines: the estimate with its sign, or else F."""
    located = findings.located
    if located.label is not None:
        lines = _describe_estimate(findings, located.label)
    else:
        changes = [f"change from {span.origin}" for span in located.spans if span.origin]
        term = "" if located.name == UNNAMED else f" ({located.name})"
        lines = [f"F statistic{term}", f"for {findings.layout.response}", *changes]
    return "\n".join(plain_text(line, _LONGEST_PHRASE) for line in lines if line)


def adjustments(findings: LocalFindings) -> list[str]:
    """Notes on covariates and gaps, such as "estimates adjusted for age"."""
    layout = findings.layout
    names = [
        plain_text(covariate.factor.name)
        for covariate in layout.covariates
        if covariate.slopes != findings.located.slopes
    ]
    reasons = [", ".join(names)] if names else []
    notes = []
    if findings.own_subjects is not None:
        # Nothing is done about the gaps here, so it would be wrong to speak of adjusting.
        n_subjects = number_range(*findings.own_subjects)
        notes.append(f"each location uses the {n_subjects} subjects observed there")
    elif layout.gaps:
        how = "at random" if layout.predicts_gaps else "completely at random"
        reasons.append(f"values missing {how}")
    if reasons:
        what = "estimates" if findings.correction.signed else "F"
        notes.insert(0, f"{what} adjusted for {' and for '.join(reasons)}")
    return notes


def tests_each_location(findings: LocalFindings) -> bool:
    """Whether a location is judged by itself. Otherwise, no figure may single one out."""
    return not findings.correction.needs_maps


def error_rate(findings: LocalFindings) -> str:
    """Such as "familywise error 0.05, one-sided"."""
    words = f"{findings.correction.error_rate} {findings.alpha:g}"
    if findings.side:
        words += f", one-sided: {'above' if findings.side > 0 else 'below'} zero"
    return words


def significance(findings: LocalFindings) -> str:
    """What is claimed of the marked locations, or that there are none."""
    rate = error_rate(findings)
    if not findings.n_significant:
        words = f"no {findings.correction.unit} is significant ({rate})"
        if not findings.can_be_significant:
            words += f", and none could be with so few {findings.resampling_words}"
        return words
    if findings.has_one_pvalue_per_region:
        return f"significant cluster ({rate}): an effect somewhere in it, edges not tested"
    if not tests_each_location(findings):
        return f"significant by TFCE ({rate}): an effect here or nearby, edges not tested"
    return f"significant ({rate})"


def insignificance(findings: LocalFindings) -> str:
    """What is said of the other locations."""
    return "in no significant cluster" if findings.has_one_pvalue_per_region else "not significant"


def has_band(findings: LocalFindings) -> bool:
    """With too few resamples the band is infinite, and is not drawn."""
    return findings.band is not None and math.isfinite(findings.critical_value)


def band_name(findings: LocalFindings, two_sided: str) -> str:
    """Such as "simultaneous 95% lower bound". `two_sided` is the word for a band with two ends."""
    kind = {0: two_sided, 1: "lower bound", -1: "upper bound"}[findings.side]
    return f"simultaneous {100 * (1 - findings.alpha):g}% {kind}"


def threshold(findings: LocalFindings) -> tuple[float, str] | None:
    """The F that matters to the correction, and its name. TFCE has none, nor has a rate."""
    if not findings.correction.uses_maxima:
        return None
    if findings.correction.needs_maps:
        name, height = "clusters form above", findings.cluster_threshold
    else:
        name, height = "critical value", findings.critical_value
    return (height, name) if height is not None and math.isfinite(height) else None
