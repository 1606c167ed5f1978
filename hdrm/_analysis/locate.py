"""`locate` from start to end: locations, one sweep, the correction, and what to warn of."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._checks.analysis import LocalAnalysis
from hdrm._checks.influence import unequal_scales
from hdrm._checks.registry import diagnose
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.locations import locations
from hdrm._contrasts.resolve import read_standardize
from hdrm._inference.f_distribution import f_quantile
from hdrm._inference.precision import weighted_effect
from hdrm._inference.resampling.base import Resamples, null_distribution
from hdrm._inference.resampling.choice import Chooser, require_possible
from hdrm._inference.resampling.corrections import CORRECTIONS
from hdrm._inference.resampling.graph import AdjacencyGraph
from hdrm._inference.resampling.pointwise import (
    ALTERNATIVES,
    LocalStatistics,
    PointwiseTest,
)
from hdrm._inference.resampling.sweep import Swept, has_own_subjects, sweep
from hdrm._inference.statistics import Evaluation, Options, RowStatistics
from hdrm._inference.welch import WelchMethod, require_subjects
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._model.fitted import FittedModel
from hdrm._model.ranks import RANKS_ARE_NOT_ZERO
from hdrm._model.scales import require_unmixed, standardized
from hdrm._report.local_findings import LocalFindings
from hdrm._report.notes import notes_on_subjects
from hdrm._results.local import LocalResults, local_results_of
from hdrm._utils.diagnostics import recording, warn
from hdrm._utils.errors import HDRMError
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
    if model.is_bounded and contrasts.tests_a_level:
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
) -> FittedModel:
    """The model, standardized if that was asked for, or else with a note on unequal scales."""
    layout, data, within = model.layout, model.data, contrasts.within
    if names := contrasts.hypothesis.standardize:
        return standardized(model, names, effect, within.operator)
    if not has_own_subjects(model, within):
        require_unmixed(model, read_standardize(layout, standardize))
    variances = data.variances.reshape(data.shape).sum(axis=within.places).ravel()
    notes = unequal_scales(
        replace(layout, within=within.others), variances * within.joint.leverage()
    )
    return replace(model, notes=(*notes, *model.notes))


def _cluster_threshold(
    statistics: LocalStatistics, is_tested: Mask, level: float, side: int
) -> float:
    """The F at a pointwise level, for the median degrees of freedom."""
    df_num = float(np.median(statistics.df_num[is_tested]))
    df_denom = float(np.median(statistics.df_denom[is_tested]))
    # F has both tails of t, of which a one-sided test counts one.
    return f_quantile(min(2 * level, 1.0) if side else level, df_num, df_denom)


def _observed_map(statistics: LocalStatistics, is_tested: Mask, side: int) -> Floats:
    """F with the sign of any estimate, and 0 without a test or against the alternative."""
    counts = is_tested & ~(side * statistics.estimate < 0)
    values = np.where(counts, statistics.statistic, 0.0)
    return np.where(statistics.estimate < 0, -values, values)


def _own_subjects(test: PointwiseTest, swept: Swept) -> tuple[int, int] | None:
    """The fewest and the most subjects at a tested location, if each location has its own."""
    if not swept.has_own_subjects:
        return None
    counts = swept.tested_sizes(test).sum(axis=1)
    return int(counts.min()), int(counts.max())


def _evaluation(statistics: LocalStatistics, resamples: Resamples) -> Evaluation:
    """As the checks read it."""
    by_row = RowStatistics(
        pvalue=statistics.pvalue,
        df_num=statistics.df_num,
        # Both count independent directions, and they agree for a single contrast.
        n_directions=statistics.df_num,
        smallest_pvalue=np.broadcast_to(resamples.smallest_pvalue, len(statistics.pvalue)),
    )
    return Evaluation(by_row, resamples=resamples.words)


def locate(fitted: FittedModel, hypothesis: Any, over: Any, options: LocateOptions) -> LocalResults:
    with recording() as issued:
        contrasts = locations(
            fitted.layout, hypothesis, over, options.by, options.standardize, options.adjacency
        )
    test = _pointwise_test(fitted, contrasts, options.alternative, options.cov_equal)
    kind, asked = CORRECTIONS[options.correction], options.resampling

    def draw(name: str) -> Any:
        method = require_possible(name, has_own_subjects(fitted, contrasts.within))
        return method.draw(test, options.n_resamples, options.rng)

    # Drawing first refuses what cannot work before any pass over the data.
    resamples = None if asked is None else draw(asked)
    model = _on_one_scale(fitted, contrasts, test.effect, options.standardize)
    swept = sweep(model, contrasts.within, test, kind.needs_maps)
    if not swept.statistics.is_tested.any():
        raise model.no_variance("at any location")

    chooser = Chooser(model, contrasts, test, swept, options.alpha)
    choice = chooser.by_default() if asked is None else chooser.as_asked(asked)
    resamples = resamples or draw(choice.name)
    resampling, swept = chooser.resampling(choice.name, resamples), chooser.swept_for(choice.name)
    statistics, is_tested = swept.statistics, swept.statistics.is_tested

    graph = AdjacencyGraph(contrasts.shape, [along.pairs for along in contrasts.neighbours])
    threshold = _cluster_threshold(statistics, is_tested, options.threshold, test.side)
    correction = kind(graph, threshold, test.signed)
    values = _observed_map(statistics, is_tested, test.side)
    adjusted = correction.adjust(values, is_tested, swept, resampling)
    pvalue_adj = np.where(is_tested, adjusted.pvalues, np.nan)

    evaluation = _evaluation(statistics, resamples)
    evaluation.diagnostics += [d for d in model.diagnostics if d not in fitted.diagnostics]
    welch = Options(
        options.cov_equal, WelchMethod(None, options.n_resamples), False, options.rng, []
    )
    analysis = LocalAnalysis(
        model,
        contrasts,
        welch,
        evaluation,
        pvalue_adj,
        alpha=options.alpha,
        chooser=chooser,
        choice=choice,
        correction=correction,
    )
    of_order = [along.warning for along in contrasts.neighbours]
    if correction.needs_maps:
        of_order += [along.cluster_warning for along in contrasts.neighbours]
    found = [*filter(None, of_order), *diagnose(analysis)]
    warn(*found)

    unit, reference = model.data.unit, resampling.reference(adjusted.maxima.statistics)
    reaches_alpha = resamples.smallest_pvalue <= options.alpha
    own_subjects = _own_subjects(test, swept)
    on_resampling = f"{resamples.words.capitalize()} were used, {choice.reason}."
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
        statistics=replace(
            statistics, estimate=statistics.estimate * unit, se=statistics.se * unit
        ),
        values=values,
        scores=correction.scores(values),
        pvalue_adj=pvalue_adj,
        critical_value=reference.critical_value(options.alpha) if reaches_alpha else math.inf,
        null_distribution=null_distribution(adjusted.maxima.scores),
        own_subjects=own_subjects,
        n_dropped=len(model.dropped),
        notes=(
            f"{on_resampling} {chooser.assumption(choice.name)}".strip(),
            *notes_on_subjects(model.layout, own_subjects),
            *model.notes,
        ),
        warnings=(*issued, *found, *fitted.diagnostics),
    )
    return local_results_of(findings)
