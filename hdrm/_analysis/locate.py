"""`locate` from start to end: locations, one sweep, the correction, and what to warn of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats, Mask
from hdrm._hypothesis.located import Located, locations
from hdrm._labels.neighbours import Neighbours
from hdrm._methods.f_distribution import f_quantile
from hdrm._methods.local.corrections import CORRECTIONS
from hdrm._methods.local.grid import Grid
from hdrm._methods.local.pointwise import LocalFigures, PointwiseTest
from hdrm._methods.local.resampling import Resampling
from hdrm._methods.local.sign_flips import SignFlips
from hdrm._methods.local.sweep import sweep
from hdrm._methods.problem import no_variance
from hdrm._methods.signflip import TIES, Resampled
from hdrm._methods.welch import require_subjects
from hdrm._products.effect import Effect
from hdrm._products.geometry import require_gram
from hdrm._products.sample import Sample
from hdrm._readers.adjacency import read_adjacency
from hdrm._results.local_findings import LocalFindings
from hdrm._results.notes import RANKS_ARE_NOT_ZERO


@dataclass(frozen=True)
class LocateOptions:
    """The checked arguments of `RepeatedMeasuresDesign.locate`."""

    correction: str
    alpha: float
    threshold: float
    n_resamples: int
    rng: np.random.Generator


def _neighbours(located: Located, adjacency: Any) -> list[Neighbours]:
    """For each factor, those among the levels that are locations."""
    of_all_levels = read_adjacency(adjacency, [span.factor for span in located.spans])
    return [
        neighbours.among(span.at, len(span.factor))
        for span, neighbours in zip(located.spans, of_all_levels, strict=True)
    ]


def _pointwise_test(sample: Sample, located: Located) -> PointwiseTest:
    """The test at one location, provided that the design allows it."""
    if sample.ranks is not None and located.tests_a_level:
        raise HDRMError(
            f"{RANKS_ARE_NOT_ZERO} Compare groups or conditions instead: for paired differences, "
            "rank a design that has both conditions, and locate their factor."
        )
    effect = Effect(sample.store.data.model, located.whole, located.slopes)
    n_components = located.sub.width
    require_subjects(effect, n_components == 1, False, sample.layout.groups)
    if n_components > 1:
        n_subjects = int(effect.model.sizes[effect.involved].sum())
        advice = "Test one contrast at each location, such as a pair of levels or a trend."
        require_gram(n_subjects, "Testing several contrasts at each location", advice, copies=12)
    return PointwiseTest(effect, n_components, signed=located.label is not None)


def _cluster_threshold(figures: LocalFigures, is_tested: Mask, level: float) -> float:
    """The F at a pointwise level, for the median degrees of freedom."""
    df_num = float(np.median(figures.df_num[is_tested]))
    df_denom = float(np.median(figures.df_denom[is_tested]))
    return f_quantile(level, df_num, df_denom)


def _signed_map(figures: LocalFigures, is_tested: Mask) -> Floats:
    """F with the sign of the estimate, if there is one, and 0 where there is no test."""
    values = np.where(is_tested, figures.statistic, 0.0)
    return np.where(figures.estimate < 0, -values, values)


def _reference(maxima: Floats, resampling: Resampling) -> Resampled:
    draws = np.sort(maxima) * (1 + TIES)
    return Resampled(draws, resampling.is_exhaustive, resampling.n_subjects)


def _too_few_resamples(resampling: Resampling, alpha: float) -> list[str]:
    smallest_pvalue = 1 / (resampling.n_resamples + 1)
    if smallest_pvalue <= alpha:
        return []
    if resampling.is_exhaustive:
        cause = f"{count(resampling.n_subjects, 'subject')} allow"
    else:
        cause = f"n_resamples={resampling.n_resamples} allows"
    return [
        f"Nothing can be significant: {cause} no p-value below {smallest_pvalue:.2g}, and alpha is "
        f"{alpha:g}."
    ]


def _left_out(located: Located, is_tested: Mask) -> list[str]:
    if is_tested.all():
        return []
    untested = located.index()[~is_tested]
    return [
        f"Left out {count(len(untested), 'location')} without variance or with too few subjects: "
        f"{listing(untested)}."
    ]


def _skewness_warning(sample: Sample, located: Located) -> str:
    remedy = "Transform the response, for instance by its logarithm, or use design.ranked()."
    if sample.ranks is not None:
        remedy = "Use a smaller alpha."
    elif located.tests_a_level:
        remedy = (
            "A transformation would change what zero means, and ranks have no zero. If the values "
            "are differences of two conditions, transform those and locate their factor; "
            "otherwise use a smaller alpha."
        )
    return (
        "The data is skewed, so locate may report too many findings: in simulations, several times "
        f"alpha. {remedy}"
    )


def locate(
    sample: Sample, hypothesis: Any, over: Any, adjacency: Any, options: LocateOptions
) -> tuple[LocalFindings, list[str]]:
    """What was found, and the warnings that the caller should issue."""
    located = locations(sample.layout, hypothesis, over)
    neighbours = _neighbours(located, adjacency)
    test = _pointwise_test(sample, located)
    resampling = SignFlips(test.effect, test.signed, options.n_resamples, options.rng)
    kind = CORRECTIONS[options.correction]

    swept = sweep(sample, located, test, resampling, kind.needs_maps)
    figures, is_tested = swept.figures, ~np.isnan(swept.figures.statistic)
    if not is_tested.any():
        raise no_variance(sample, "at any location")
    grid = Grid(located.shape, [along.pairs for along in neighbours])
    correction = kind(grid, _cluster_threshold(figures, is_tested, options.threshold), test.signed)
    maxima = swept.null_maxima(resampling, correction)

    values = _signed_map(figures, is_tested)
    scores = correction.scores(values)
    adjusted = _reference(maxima.scores, resampling).pvalues(scores)

    cautions = _too_few_resamples(resampling, options.alpha) + _left_out(located, is_tested)
    if swept.skewness.is_harmful(resampling.n_subjects, int(is_tested.sum())):
        cautions.append(_skewness_warning(sample, located))
    cautions += [along.doubt for along in neighbours if along.doubt]
    unit = sample.store.data.unit
    findings = LocalFindings(
        layout=sample.layout,
        located=located,
        neighbours=neighbours,
        correction_name=options.correction,
        correction=correction,
        alpha=options.alpha,
        resampling_words=resampling.words,
        figures=replace(figures, estimate=figures.estimate * unit, se=figures.se * unit),
        values=values,
        scores=scores,
        pvalue_adj=np.where(is_tested, adjusted, np.nan),
        critical_value=_reference(maxima.statistics, resampling).critical_value(options.alpha),
        null_distribution=np.sort(maxima.scores),
        notes=(*cautions, *sample.notes),
    )
    return findings, cautions
