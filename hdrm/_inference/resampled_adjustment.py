"""The adjustment of `locate`: test every location, resample the subjects, and compare."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.resolve import read_standardize
from hdrm._inference.f_distribution import f_quantile
from hdrm._inference.precision import weighted_effect
from hdrm._inference.resampling.base import Resamples, null_distribution
from hdrm._inference.resampling.choice import Choice, Chooser, require_possible
from hdrm._inference.resampling.corrections import CORRECTIONS, Correction
from hdrm._inference.resampling.graph import AdjacencyGraph
from hdrm._inference.resampling.pointwise import ALTERNATIVES, LocalStatistics, PointwiseTest
from hdrm._inference.resampling.sweep import Swept, has_own_subjects, sweep
from hdrm._inference.welch import require_subjects
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import require_gram
from hdrm._model.fitted import FittedModel
from hdrm._model.ranks import RANKS_ARE_NOT_ZERO
from hdrm._model.scales import require_unmixed, standardized
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats


@dataclass(frozen=True)
class LocateOptions:
    """The options of `RepeatedMeasuresDesign.locate`. All but the first four are checked."""

    by: Any
    standardize: Any
    adjacency: Any
    reference: Any
    pairs: bool
    correction: str
    resampling: str | None
    alternative: str
    cov_equal: bool
    alpha: float
    threshold: float
    n_resamples: int
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Arrays have an entry for each location.

    Attributes
    ----------
    chooser, choice
        The evidence on the errors, and the resampling method that follows from it.
    swept
        The tests of the locations that this method can resample.
    values
        The map: F with the sign of any estimate, and 0 without a test or against the alternative.
    critical_value
        The F that bounds all locations at once, under any correction.
    """

    chooser: Chooser
    choice: Choice
    resamples: Resamples
    swept: Swept
    correction: Correction
    values: Floats
    pvalue_adj: Floats
    critical_value: float
    null_distribution: Floats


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
    joint = contrasts.within.joint
    n_components = joint.width
    require_subjects(effect, n_components == 1, cov_equal, model.layout.groups)
    if cov_equal and effect.rank > 1:
        # The classical F weights each group by its size.
        effect = weighted_effect(effect, np.ones(effect.design.n_groups), cov_equal)
    test = PointwiseTest(effect, n_components, is_one_contrast, side, cov_equal, joint.rank)
    if n_components > 1:
        advice = "Test one contrast at each location, such as a pair of levels or a trend."
        purpose = "Testing several contrasts at each location"
        require_gram(int(test.sizes.sum()), purpose, advice, copies=12)
    return test


def _on_one_scale(
    model: FittedModel, contrasts: ContrastSet, effect: Effect, standardize: Any
) -> FittedModel:
    if names := contrasts.hypothesis.standardize:
        return standardized(model, names, effect, contrasts.within.operator)
    if not has_own_subjects(model, contrasts.within):
        require_unmixed(model, read_standardize(model.layout, standardize))
    return model


def _cluster_threshold(statistics: LocalStatistics, level: float, side: int) -> float:
    """The F at a pointwise level, for the median degrees of freedom."""
    df_num = float(np.median(statistics.df_num[statistics.is_tested]))
    df_denom = float(np.median(statistics.df_denom[statistics.is_tested]))
    # F has both tails of t, of which a one-sided test counts one.
    return f_quantile(min(2 * level, 1.0) if side else level, df_num, df_denom)


def _observed_map(statistics: LocalStatistics, side: int) -> Floats:
    """See `Adjustment.values`."""
    counts = statistics.is_tested & ~(side * statistics.estimate < 0)
    values = np.where(counts, statistics.statistic, 0.0)
    return np.where(statistics.estimate < 0, -values, values)


def adjust_by_resampling(
    model: FittedModel, contrasts: ContrastSet, options: LocateOptions
) -> Adjustment:
    test = _pointwise_test(model, contrasts, options.alternative, options.cov_equal)
    kind, asked = CORRECTIONS[options.correction], options.resampling

    def draw(name: str) -> Any:
        method = require_possible(name, test, has_own_subjects(model, contrasts.within))
        return method.draw(test, options.n_resamples, options.rng)

    # Drawing first refuses what cannot work before any pass over the data.
    resamples = None if asked is None else draw(asked)
    model = _on_one_scale(model, contrasts, test.effect, options.standardize)
    swept = sweep(model, contrasts.within, test, kind.needs_maps)
    if not swept.statistics.is_tested.any():
        raise model.no_variance("at any location")

    chooser = Chooser(model, contrasts, test, swept, options.alpha)
    choice = chooser.by_default() if asked is None else chooser.as_asked(asked)
    resamples = resamples or draw(choice.name)
    resampling, swept = chooser.resampling(choice.name, resamples), chooser.swept_for(choice.name)

    statistics, is_tested = swept.statistics, swept.statistics.is_tested
    graph = AdjacencyGraph(contrasts.shape, [along.pairs for along in contrasts.neighbours])
    threshold = _cluster_threshold(statistics, options.threshold, test.side)
    correction = kind(graph, threshold, test.signed)
    values = _observed_map(statistics, test.side)
    adjusted = correction.adjust(values, is_tested, swept, resampling)

    critical_value = math.inf
    if resamples.smallest_pvalue <= options.alpha:
        reference = resampling.reference(adjusted.maxima.statistics)
        critical_value = reference.critical_value(options.alpha)
    pvalues = np.where(is_tested, adjusted.pvalues, np.nan)
    maxima = null_distribution(adjusted.maxima.scores)
    return Adjustment(
        chooser, choice, resamples, swept, correction, values, pvalues, critical_value, maxima
    )
