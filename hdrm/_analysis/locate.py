"""`locate` from start to end: locations, one sweep, the correction, and what to warn of."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdrm._checks import pointers
from hdrm._checks.pooling import pooling_cautions
from hdrm._checks.resampling import doubt_about
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.locations import locations
from hdrm._contrasts.standardized import read_standardize
from hdrm._inference.precision import weighted_effect
from hdrm._inference.quantiles import f_quantile
from hdrm._inference.resampling.base import Resamples, null_distribution
from hdrm._inference.resampling.choice import Chooser, draw_resamples
from hdrm._inference.resampling.corrections import CORRECTIONS, Correction
from hdrm._inference.resampling.graph import AdjacencyGraph
from hdrm._inference.resampling.pointwise import (
    ALTERNATIVES,
    LocalStatistics,
    PointwiseTest,
)
from hdrm._inference.resampling.sweep import Swept, has_own_subjects, sweep
from hdrm._inference.welch import require_subjects
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._model.fitted import FittedModel
from hdrm._model.scales import mixes_units, standardized
from hdrm._report.local_findings import LocalFindings
from hdrm._report.notes import RANKS_ARE_NOT_ZERO
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError, count, listing
from hdrm._utils.numerals import number_range
from hdrm._utils.options import Floats, Mask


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


def _pointwise_test(
    model: FittedModel, contrasts: ContrastSet, alternative: str, cov_equal: bool
) -> PointwiseTest:
    """The test at one location, provided that the design allows it."""
    if cov_equal:
        model.require_poolable()
    if model.ranks is not None and contrasts.tests_a_level:
        raise HDRMError(
            f"{RANKS_ARE_NOT_ZERO} Compare groups or conditions instead: for paired differences, "
            "rank a design that has both conditions, and locate their factor."
        )
    side, is_one_contrast = ALTERNATIVES[alternative], contrasts.label is not None
    if side and not is_one_contrast:
        raise HDRMError(
            f"A one-sided test needs a single contrast, and {contrasts.hypothesis.name!r} has "
            "several at each location, which have no direction. Leave alternative= out, or pick "
            "one contrast with a Hypothesis."
        )
    effect = model.effect(contrasts.hypothesis)
    n_components = contrasts.within.joint.width
    require_subjects(effect, n_components == 1, cov_equal, model.layout.groups)
    if cov_equal and effect.rank > 1:
        # The classical F weights each group by its size.
        effect = weighted_effect(effect, np.ones(effect.design.n_groups), cov_equal)
    test = PointwiseTest(effect, n_components, is_one_contrast, side, cov_equal)
    if n_components > 1:
        advice = "Test one contrast at each location, such as a pair of levels or a trend."
        purpose = "Testing several contrasts at each location"
        require_gram(test.n_subjects, purpose, advice, copies=12)
    return test


def _on_one_scale(
    model: FittedModel, contrasts: ContrastSet, effect: Effect, standardize: Any
) -> tuple[FittedModel, list[str]]:
    """The data, standardized if that was asked for, and the notes on its scales."""
    layout, data = model.layout, model.data
    at_location = replace(layout, within=contrasts.within.others)
    if contrasts.hypothesis.standardize:
        scaling = standardized(
            model, contrasts.hypothesis.standardize, effect, contrasts.within.operator
        )
        return scaling.model, [scaling.note, *scaling.left_out]
    is_completed = model.gaps is not None and not has_own_subjects(model, contrasts.within)
    if is_completed and mixes_units(layout, read_standardize(layout, standardize)):
        raise HDRMError(
            "Here each location needs the gaps completed, which mixes the units of the levels that "
            "standardize= names. Divide each of those by its SD before building the design."
        )
    variances = data.variances.reshape(data.shape).sum(axis=contrasts.within.places)
    return model, pointers.unequal_scales(
        at_location, variances.ravel() * contrasts.within.joint.leverage()
    )


def _cluster_threshold(figures: LocalStatistics, is_tested: Mask, level: float, side: int) -> float:
    """The F at a pointwise level, for the median degrees of freedom."""
    df_num = float(np.median(figures.df_num[is_tested]))
    df_denom = float(np.median(figures.df_denom[is_tested]))
    # F has both tails of t, of which a one-sided test counts one.
    return f_quantile(min(2 * level, 1.0) if side else level, df_num, df_denom)


def _observed_map(figures: LocalStatistics, is_tested: Mask, side: int) -> Floats:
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


def _left_out(contrasts: ContrastSet, is_tested: Mask) -> list[str]:
    if is_tested.all():
        return []
    untested = contrasts.index()[~is_tested]
    return [
        f"Left out {count(len(untested), 'location')} without variance or with too few subjects: "
        f"{listing(untested)}."
    ]


def _own_subjects(test: PointwiseTest, swept: Swept) -> tuple[int, int] | None:
    """The fewest and the most subjects at a tested location, if each location has its own."""
    if not swept.has_own_subjects:
        return None
    counts = swept.tested_sizes(test).sum(axis=1)
    return int(counts.min()), int(counts.max())


def _on_subjects(model: FittedModel, own_subjects: tuple[int, int] | None) -> list[str]:
    """Which subjects a design with gaps used."""
    if model.gaps is None:
        return []
    if own_subjects is None:
        return ["Each location uses all subjects, with the estimates of the design's means."]
    return [
        f"Each location uses only the {number_range(*own_subjects)} subjects who have every value "
        "needed there. So its estimate can differ from those of the means and the tables, which "
        "also draw on the subjects' other values. Under missing='mar' they all agree."
    ]


def locate(
    model: FittedModel, hypothesis: Any, over: Any, options: LocateOptions
) -> tuple[LocalFindings, list[Diagnostic | str]]:
    """What was found, and the warnings that the caller should issue."""
    contrasts = locations(
        model.layout, hypothesis, over, options.by, options.standardize, options.adjacency
    )
    neighbours = contrasts.neighbours
    test = _pointwise_test(model, contrasts, options.alternative, options.cov_equal)
    kind, asked = CORRECTIONS[options.correction], options.resampling
    draw = partial(draw_resamples, model, contrasts, test, options.n_resamples, options.rng)
    # Drawing first refuses what cannot work before any pass over the data.
    resamples = None if asked is None else draw(asked)

    model, on_scales = _on_one_scale(model, contrasts, test.effect, options.standardize)
    swept = sweep(model, contrasts.within, test, kind.needs_maps)
    if not swept.figures.is_tested.any():
        raise model.no_variance("at any location")
    chooser = Chooser(model, contrasts, test, swept, options.alpha)
    choice = chooser.by_default() if asked is None else chooser.as_asked(asked)
    choice_doubt = doubt_about(chooser, choice)
    resamples = resamples or draw(choice.name)
    resampling, swept = chooser.resampling(choice.name, resamples), chooser.swept_for(choice.name)
    figures, is_tested = swept.figures, swept.figures.is_tested
    own_subjects = _own_subjects(test, swept)

    graph = AdjacencyGraph(contrasts.shape, [along.pairs for along in neighbours])
    threshold = _cluster_threshold(figures, is_tested, options.threshold, test.side)
    correction = kind(graph, threshold, test.signed)
    values = _observed_map(figures, is_tested, test.side)
    adjusted = correction.adjust(values, is_tested, swept, resampling)

    cautions: list[Diagnostic | str] = [*_too_few_resamples(resamples, correction, options.alpha)]
    cautions += _left_out(contrasts, is_tested)
    doubts: list[Diagnostic | str | None]
    doubts = [choice_doubt.warning_for(adjusted.pvalues[is_tested].min())] if choice_doubt else []
    doubts += [along.warning for along in neighbours]
    if correction.needs_maps:
        doubts += [along.cluster_warning for along in neighbours]
    if options.cov_equal:
        errors, n_tested = swept.skewness.errors, int(is_tested.sum())
        cautions += pooling_cautions(test.effect, errors, n_tested, model.layout.groups)
    cautions += [doubt for doubt in doubts if doubt]
    on_resampling = (
        f"{resamples.words.capitalize()} were used, {choice.reason}. "
        f"{chooser.assumption(choice.name)}"
    )
    unit, reference = model.data.unit, resampling.reference(adjusted.maxima.statistics)
    reaches_alpha = resamples.smallest_pvalue <= options.alpha
    findings = LocalFindings(
        layout=model.layout,
        contrasts=contrasts,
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
        n_dropped=len(model.dropped),
        notes=(
            on_resampling,
            *_on_subjects(model, own_subjects),
            *on_scales,
            *map(str, cautions),
            *model.notes,
        ),
    )
    return findings, cautions
