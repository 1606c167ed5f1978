"""The adjustment of `locate` and of tables: test every row, resample the subjects, and compare."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.operators import Matrix
from hdrm._contrasts.resolve import read_standardize
from hdrm._inference.alternatives import Alternative, MarginTests
from hdrm._inference.f_distribution import f_quantile
from hdrm._inference.precision import weighted_effect
from hdrm._inference.resampling.base import Resamples, null_distribution
from hdrm._inference.resampling.choice import Choice, Chooser, require_possible
from hdrm._inference.resampling.corrections import CORRECTIONS, Correction
from hdrm._inference.resampling.family import Family
from hdrm._inference.resampling.graph import AdjacencyGraph
from hdrm._inference.resampling.pointwise import ALTERNATIVES, LocalStatistics, PointwiseTest
from hdrm._inference.resampling.sweep import Swept, has_own_subjects, sweep
from hdrm._inference.welch import require_subjects
from hdrm._linalg.effect import Effect, independent_rows
from hdrm._linalg.geometry import require_gram
from hdrm._model.fitted import FittedModel
from hdrm._model.ranks import RANKS_ARE_NOT_ZERO
from hdrm._model.scales import require_unmixed, standardized
from hdrm._model.variance import Errors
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
    margins: Alternative | None = None


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Arrays have an entry for each row of the contrasts, in their order.

    Attributes
    ----------
    chooser, choice
        The evidence on the errors, and the resampling method that follows from it.
    swept
        The tests that this method can resample, with those between subjects slowest.
    values
        The map: F with the sign of any estimate, and 0 without a test or against the alternative.
    pvalue
        The test of no effect in any row.
    critical_value, critical_score
        The F that bounds all rows at once, under any correction, and the same for the scores.
    """

    chooser: Chooser
    choice: Choice
    resamples: Resamples
    swept: Swept
    correction: Correction
    statistics: LocalStatistics
    values: Floats
    pvalue_adj: Floats
    pvalue: float
    critical_value: float
    critical_score: float
    null_distribution: Floats


def _family(
    model: FittedModel, contrasts: ContrastSet, options: LocateOptions, is_table: bool
) -> Family:
    """The tests at one location, provided that the design allows them."""
    alternative, cov_equal = options.alternative, options.cov_equal
    if cov_equal:
        model.require_poolable()
    # A table has a warning for this.
    if model.is_bounded and contrasts.tests_a_level and not is_table:
        raise HDRMError(
            f"{RANKS_ARE_NOT_ZERO} Compare groups or conditions instead: for paired differences, "
            "rank a design that has both conditions, and locate their factor."
        )
    side, is_one_contrast = ALTERNATIVES[alternative], contrasts.label is not None
    if alternative != "two-sided" and not is_one_contrast:
        raise HDRMError(
            f"A one-sided test needs a single contrast, and {contrasts.hypothesis.name!r} has "
            "several at each location, which have no direction. Leave alternative= out, pass "
            "pairs= or reference=, or pick one contrast with a Hypothesis."
        )
    if options.margins and options.correction != "max":
        raise HDRMError(
            "A margin is compared with the simultaneous band, which takes correction='max'."
        )
    if options.margins and options.resampling == "permutation":
        raise HDRMError(
            "Permutations test a difference of zero, and are not valid at a margin. Leave "
            "resampling= out."
        )
    if options.margins and model.is_bounded:
        raise HDRMError(
            "The resamples leave out the error of ranking, which this alternative= needs. "
            "Use pairwise with by= and p_adjust='holm'."
        )
    within, hypotheses = contrasts.within.joint, contrasts.between_tests()
    n_components = within.width

    def test_of(effect: Effect, signed: bool) -> PointwiseTest:
        inflation = model.inflation_of(effect)
        return PointwiseTest(effect, n_components, signed, side, cov_equal, within.rank, inflation)

    members = []
    for effect in map(model.effect, hypotheses):
        require_subjects(effect, n_components == 1, cov_equal, model.layout.groups)
        # The classical F weights each group by its size. That of a table counts them equally.
        is_weighted = cov_equal and effect.rank > 1 and not is_table
        ones = np.ones(effect.design.n_groups)
        tested = weighted_effect(effect, ones, cov_equal) if is_weighted else effect
        members.append(test_of(tested, is_one_contrast))
    joint = members[0]
    if len(members) > 1:
        rows = independent_rows(np.vstack([each.whole.matrix() for each in hypotheses]))
        joint = test_of(model.effect(replace(hypotheses[0], whole=Matrix(rows))), signed=False)
    if n_components > 1:
        advice = "Test one contrast at each location, such as a pair of levels or a trend."
        purpose = "Testing several contrasts at each location"
        require_gram(max(int(test.sizes.sum()) for test in members), purpose, advice, copies=12)
    return Family(tuple(members), joint)


def _on_one_scale(
    model: FittedModel, contrasts: ContrastSet, effect: Effect, standardize: Any
) -> FittedModel:
    if names := contrasts.hypothesis.standardize:
        return standardized(model, names, effect, contrasts.within.operator)
    if not has_own_subjects(model, contrasts.within):
        require_unmixed(model, read_standardize(model.layout, standardize))
    return model


def _median_dof(statistics: LocalStatistics) -> tuple[float, float]:
    df_num = float(np.median(statistics.df_num[statistics.is_tested]))
    return df_num, float(np.median(statistics.df_denom[statistics.is_tested]))


def _observed_map(statistics: LocalStatistics, side: int) -> Floats:
    """See `Adjustment.values`."""
    counts = statistics.is_tested & ~(side * statistics.estimate < 0)
    values = np.where(counts, statistics.statistic, 0.0)
    return np.where(statistics.estimate < 0, -values, values)


def _against_margins(
    statistics: LocalStatistics, margins: Alternative, unit: float
) -> tuple[LocalStatistics, Floats]:
    """The tests and the map, which compares with the resamples as the band does with the margins.

    `unit` takes the estimates to that of the margins.
    """
    errors = Errors(statistics.se * unit, statistics.df_denom)
    tests = MarginTests(margins, statistics.estimate * unit, errors)
    values = np.where(tests.clearance > 0, tests.clearance**2, 0.0)
    tested = replace(statistics, statistic=tests.tvalue**2, pvalue=tests.pvalue)
    return tested, -values if margins.name == "less" else values


def adjust_by_resampling(
    model: FittedModel, contrasts: ContrastSet, options: LocateOptions, is_table: bool = False
) -> Adjustment:
    """If it `is_table`, the statistics are the table's, which use all subjects in every row."""
    family = _family(model, contrasts, options, is_table)
    kind, asked, side = CORRECTIONS[options.correction], options.resampling, family.joint.side
    own_subjects = has_own_subjects(model, contrasts.within) and not is_table

    def draw(name: str) -> Any:
        method = require_possible(name, family, own_subjects)
        return method.draw(family.joint, options.n_resamples, options.rng)

    # Drawing first refuses what cannot work before any pass over the data.
    resamples = None if asked is None else draw(asked)
    model = _on_one_scale(model, contrasts, family.joint.effect, options.standardize)
    swept = sweep(model, contrasts.within, family, kind.needs_maps, own_subjects)
    if not swept.is_tested.any():
        raise model.no_variance("in any row of the table" if is_table else "at any location")

    chooser = Chooser(model, contrasts, swept, options.alpha, is_table or bool(options.margins))
    choice = chooser.by_default() if asked is None else chooser.as_asked(asked)
    resamples = resamples or draw(choice.name)
    resampling, swept = chooser.resampling(choice.name, resamples), chooser.swept_for(choice.name)

    statistics, is_tested = swept.statistics, swept.statistics.is_tested
    graph = AdjacencyGraph.along(contrasts, contrasts.between.axes + contrasts.within.axes)
    # F has both tails of t, of which a one-sided test counts one.
    level = min(2 * options.threshold, 1.0) if side else options.threshold
    dof = _median_dof(statistics)
    correction = kind(graph, f_quantile(level, *dof), family.members[0].signed, dof)
    values = _observed_map(statistics, side)
    if options.margins:
        unit = model.data.unit * contrasts.scale
        statistics, values = _against_margins(statistics, options.margins, unit)
    adjusted = correction.adjust(values, is_tested, swept, resampling)

    order = contrasts.row_order
    return Adjustment(
        chooser,
        choice,
        resamples,
        swept,
        replace(correction, graph=AdjacencyGraph.along(contrasts, contrasts.axes)),
        statistics.at(order),
        values[order],
        np.where(is_tested, adjusted.pvalues, np.nan)[order],
        min(float(adjusted.pvalues[is_tested].min()), adjusted.pvalue_of_all),
        resampling.critical_value(options.alpha, adjusted.maxima.statistics),
        resampling.critical_value(options.alpha, adjusted.maxima.scores),
        null_distribution(adjusted.maxima.scores),
    )
