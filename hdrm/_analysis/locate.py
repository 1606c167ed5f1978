"""`locate` from start to end: locations, one sweep, the correction, and what to warn of."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdrm._analysis.resampling_choice import Chooser, draw_resamples
from hdrm._analysis.resampling_doubts import doubt_about
from hdrm._analysis.scales import mixes_units, per_factor, standardized
from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._hypothesis.located import Located, locations
from hdrm._hypothesis.standardized import read_standardize
from hdrm._labels.neighbours import Neighbours
from hdrm._methods.local.corrections import CORRECTIONS, Correction
from hdrm._methods.local.grid import Grid
from hdrm._methods.local.pointwise import ALTERNATIVES, AnyFit, LocalFigures, PointwiseTest
from hdrm._methods.local.resampling import Resamples, null_distribution
from hdrm._methods.local.sweep import Swept, has_own_subjects, sweep
from hdrm._methods.precision import can_be_weighted, weighted_effect
from hdrm._methods.problem import no_variance, require_poolable
from hdrm._methods.quantiles import f_quantile
from hdrm._methods.welch import require_subjects
from hdrm._products.effect import Effect
from hdrm._products.geometry import require_gram
from hdrm._products.sample import Sample
from hdrm._readers.adjacency import read_adjacency
from hdrm._results import pointers
from hdrm._results.local_findings import LocalFindings
from hdrm._results.notes import RANKS_ARE_NOT_ZERO
from hdrm._results.numerals import number_range
from hdrm._results.pooling_checks import pooling_cautions


@dataclass(frozen=True)
class LocateOptions:
    """The options of `RepeatedMeasuresDesign.locate`. All but the first three are checked."""

    by: Any
    standardize: Any
    adjacency: Any
    correction: str
    resampling: str | None
    alternative: str
    cov_equal: bool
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


def _pointwise_test(
    sample: Sample, located: Located, alternative: str, cov_equal: bool
) -> PointwiseTest:
    """The test at one location, provided that the design allows it."""
    if cov_equal:
        require_poolable(sample)
    if sample.ranks is not None and located.tests_a_level:
        raise HDRMError(
            f"{RANKS_ARE_NOT_ZERO} Compare groups or conditions instead: for paired differences, "
            "rank a design that has both conditions, and locate their factor."
        )
    side, is_one_contrast = ALTERNATIVES[alternative], located.label is not None
    if side and not is_one_contrast:
        raise HDRMError(
            f"A one-sided test needs a single contrast, and {located.name!r} has several at each "
            "location, which have no direction. Leave alternative= out, or pick one contrast with "
            "a Hypothesis."
        )
    effect = Effect(sample.store.data.model, located.whole, located.slopes)
    n_components = located.sub.width
    require_subjects(effect, n_components == 1, cov_equal, sample.layout.groups)
    if cov_equal and can_be_weighted(effect):
        # The classical F weights each group by its size.
        effect = weighted_effect(effect, np.ones(effect.model.n_groups), cov_equal)
    test = PointwiseTest(effect, n_components, is_one_contrast, side, cov_equal)
    if n_components > 1:
        advice = "Test one contrast at each location, such as a pair of levels or a trend."
        purpose = "Testing several contrasts at each location"
        require_gram(test.n_subjects, purpose, advice, copies=12)
    return test


def _on_one_scale(
    sample: Sample, located: Located, effect: Effect, standardize: Any
) -> tuple[Sample, list[str]]:
    """The data, standardized if that was asked for, and the notes on its scales."""
    layout, data = sample.layout, sample.store.data
    others = tuple(factor for axis, factor in enumerate(layout.within) if axis not in located.axes)
    at_location = replace(layout, within=others)
    if located.standardize:
        sub = located.everywhere(per_factor(at_location, located.sub))
        scaling = standardized(sample, located.standardize, effect, sub)
        return scaling.sample, [scaling.note, *scaling.left_out]
    is_completed = sample.gaps is not None and not has_own_subjects(sample, located)
    if is_completed and mixes_units(layout, read_standardize(layout, standardize)):
        raise HDRMError(
            "Here each location needs the gaps completed, which mixes the units of the levels that "
            "standardize= names. Divide each of those by its SD before building the design."
        )
    variances = data.variances.reshape(data.shape).sum(axis=located.axes)
    return sample, pointers.unequal_scales(at_location, variances.ravel() * located.sub.leverage())


def _cluster_threshold(figures: LocalFigures, is_tested: Mask, level: float, side: int) -> float:
    """The F at a pointwise level, for the median degrees of freedom."""
    df_num = float(np.median(figures.df_num[is_tested]))
    df_denom = float(np.median(figures.df_denom[is_tested]))
    # F has both tails of t, of which a one-sided test counts one.
    return f_quantile(min(2 * level, 1.0) if side else level, df_num, df_denom)


def _observed_map(figures: LocalFigures, is_tested: Mask, side: int) -> Floats:
    """F with the sign of any estimate, and 0 without a test or against the alternative."""
    counts = is_tested & ~(side * figures.estimate < 0)
    values = np.where(counts, figures.statistic, 0.0)
    return np.where(figures.estimate < 0, -values, values)


def _too_few_resamples(resamples: Resamples, correction: Correction, alpha: float) -> list[str]:
    if resamples.smallest_pvalue <= alpha:
        return []
    if resamples.is_exhaustive:
        cause = f"{resamples.words} of {count(resamples.n_subjects, 'subject')} allow"
    else:
        cause = f"n_resamples={resamples.n_resamples} allows"
    limit = f"{cause} no p-value below {resamples.smallest_pvalue:.2g}"
    if correction.uses_maxima:
        return [f"Nothing can be significant: {limit}, and alpha is {alpha:g}."]
    return [
        f"The false discovery rate may be far above {alpha:g}: at one location, {limit}. Pooling "
        "gives smaller ones, but they are valid only if the locations are independent."
    ]


def _left_out(located: Located, is_tested: Mask) -> list[str]:
    if is_tested.all():
        return []
    untested = located.index()[~is_tested]
    return [
        f"Left out {count(len(untested), 'location')} without variance or with too few subjects: "
        f"{listing(untested)}."
    ]


def _own_subjects(
    sample: Sample, located: Located, test: PointwiseTest, swept: Swept
) -> tuple[int, int] | None:
    """The fewest and the most subjects at a tested location, if each location has its own."""
    if not has_own_subjects(sample, located):
        return None
    is_involved = test.effect.involved[test.effect.model.groups]

    def count_present(fits: list[AnyFit], alone: bool) -> Ints:
        return np.concatenate([fit.present()[is_involved].sum(axis=0) for fit in fits])

    counts = swept.fold(count_present, "Counting subjects")[swept.figures.is_tested]
    return int(counts.min()), int(counts.max())


def _on_subjects(sample: Sample, own_subjects: tuple[int, int] | None) -> list[str]:
    """Which subjects a design with gaps used."""
    if sample.gaps is None:
        return []
    if own_subjects is None:
        return ["Each location uses all subjects, with the estimates of the design's means."]
    return [
        f"Each location uses only the {number_range(*own_subjects)} subjects who have every value "
        "needed there. So its estimate can differ from those of the means and the tables, which "
        "also draw on the subjects' other values. Under missing='mar' they all agree."
    ]


def locate(
    sample: Sample, hypothesis: Any, over: Any, options: LocateOptions
) -> tuple[LocalFindings, list[str]]:
    """What was found, and the warnings that the caller should issue."""
    located = locations(sample.layout, hypothesis, over, options.by, options.standardize)
    neighbours = _neighbours(located, options.adjacency)
    test = _pointwise_test(sample, located, options.alternative, options.cov_equal)
    kind, asked = CORRECTIONS[options.correction], options.resampling
    draw = partial(draw_resamples, sample, located, test, options.n_resamples, options.rng)
    # Drawing first refuses what cannot work before any pass over the data.
    resamples = None if asked is None else draw(asked)

    sample, on_scales = _on_one_scale(sample, located, test.effect, options.standardize)
    swept = sweep(sample, located, test, kind.needs_maps)
    if not swept.figures.is_tested.any():
        raise no_variance(sample, "at any location")
    chooser = Chooser(sample, located, neighbours, test, swept, options.alpha)
    choice = chooser.by_default() if asked is None else chooser.as_asked(asked)
    choice_doubt = doubt_about(chooser, choice)
    resamples = resamples or draw(choice.name)
    resampling, swept = chooser.resampling(choice.name, resamples), chooser.swept_for(choice.name)
    figures, is_tested = swept.figures, swept.figures.is_tested
    own_subjects = _own_subjects(sample, located, test, swept)

    grid = Grid(located.shape, [along.pairs for along in neighbours])
    threshold = _cluster_threshold(figures, is_tested, options.threshold, test.side)
    correction = kind(grid, threshold, test.signed)
    values = _observed_map(figures, is_tested, test.side)
    adjusted = correction.adjust(values, is_tested, swept, resampling)

    cautions = _too_few_resamples(resamples, correction, options.alpha)
    cautions += _left_out(located, is_tested)
    doubts = [choice_doubt.warning_for(adjusted.pvalues[is_tested].min())] if choice_doubt else []
    doubts += [along.doubt for along in neighbours]
    if correction.needs_maps:
        doubts += [along.cluster_doubt for along in neighbours]
    if options.cov_equal:
        errors, n_tested = swept.skewness.errors, int(is_tested.sum())
        cautions += pooling_cautions(test.effect, errors, n_tested, sample.layout.groups)
    cautions += [doubt for doubt in doubts if doubt]
    on_resampling = (
        f"{resamples.words.capitalize()} were used, {choice.reason}. "
        f"{chooser.assumption(choice.name)}"
    )
    unit, reference = sample.store.data.unit, resampling.reference(adjusted.maxima.statistics)
    reaches_alpha = resamples.smallest_pvalue <= options.alpha
    findings = LocalFindings(
        layout=sample.layout,
        located=located,
        neighbours=neighbours,
        correction_name=options.correction,
        correction=correction,
        alpha=options.alpha,
        alternative=options.alternative,
        cov_equal=options.cov_equal,
        resampling_name=choice.name,
        resampling_words=resamples.words,
        resampling_reason=choice.reason,
        resolution=resamples.smallest_pvalue,
        figures=replace(figures, estimate=figures.estimate * unit, se=figures.se * unit),
        values=values,
        scores=correction.scores(values),
        pvalue_adj=np.where(is_tested, adjusted.pvalues, np.nan),
        critical_value=reference.critical_value(options.alpha) if reaches_alpha else math.inf,
        null_distribution=null_distribution(adjusted.maxima.scores),
        own_subjects=own_subjects,
        n_dropped=len(sample.dropped),
        notes=(
            on_resampling,
            *_on_subjects(sample, own_subjects),
            *on_scales,
            *cautions,
            *sample.notes,
        ),
    )
    return findings, cautions
