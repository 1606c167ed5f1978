"""`locate`: a set of rows with a resampled adjustment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._checks.analysis import LocalAnalysis
from hdrm._checks.influence import unequal_scales
from hdrm._checks.registry import diagnose, diagnose_weakest
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.locations import locations
from hdrm._inference.resampled_adjustment import Adjustment, LocateOptions, adjust_by_resampling
from hdrm._inference.resampling.choice import Chooser
from hdrm._model.fitted import FittedModel
from hdrm._report.local_findings import LocalFindings
from hdrm._report.notes import notes_on_subjects, on_joint_baseline
from hdrm._report.text.clauses import groups_in_order
from hdrm._results.local import LocalResults, local_results_of
from hdrm._utils.diagnostics import Diagnostic, recording, warn
from hdrm._utils.options import Ints, significance_level


def locate(model: FittedModel, hypothesis: Any, over: Any, options: LocateOptions) -> LocalResults:
    with recording() as issued:
        # `alpha` is valid already. This is for its warning, which the result must keep.
        significance_level(options.alpha)
        contrasts = locations(
            model.layout,
            hypothesis,
            over,
            options.by,
            options.standardize,
            options.adjacency,
            options.pairs,
            options.reference,
        )
        if options.margins:
            options.margins.check_scale(contrasts)
        adjustment = adjust_by_resampling(model, contrasts, options)
        for along in contrasts.neighbours:
            of_clusters = None if adjustment.correction.is_pointwise else along.cluster_warning
            warn(*filter(None, [along.warning, of_clusters]))
        analysis = LocalAnalysis.of(model, adjustment, options)
        warn(*diagnose(analysis))
        if options.margins and options.margins.likeness(contrasts):
            warn(*diagnose_weakest(analysis))
    return local_results_of(_findings(adjustment, options, (*issued, *model.diagnostics)))


def _pointers(model: FittedModel, contrasts: ContrastSet) -> list[str]:
    """To ``standardize=``, for the factors that are tested jointly at each location."""
    if contrasts.hypothesis.standardize:
        return []
    within = contrasts.within
    variances = model.data.variances.reshape(model.data.shape).sum(axis=within.places)
    at_location = replace(model.layout, within=within.others)
    return unequal_scales(at_location, variances.ravel() * within.joint.leverage())


def _groups(model: FittedModel, chooser: Chooser) -> Ints:
    """Those that the tests draw on, in the order in which a sentence names them."""
    contrasts, effect = chooser.contrasts, chooser.test.effect
    if not contrasts.between.axes:
        return groups_in_order(model.layout, contrasts.hypothesis.whole, contrasts.aspects)
    groups = model.layout.kept_groups
    return groups if effect.of_means is None else np.sort(groups[effect.group_weights[groups] > 0])


def _findings(
    adjustment: Adjustment, options: LocateOptions, warnings: tuple[Diagnostic, ...]
) -> LocalFindings:
    """They must not refer to the model or to the residuals."""
    chooser, choice, swept = adjustment.chooser, adjustment.choice, adjustment.swept
    model, resamples, statistics = chooser.model, adjustment.resamples, adjustment.statistics
    own_subjects, unit = None, model.data.unit * chooser.contrasts.scale
    if swept.has_own_subjects:
        counts = swept.subjects_at_locations()
        own_subjects = int(counts.min()), int(counts.max())
    on_resampling = f"{resamples.words.capitalize()} were used, {choice.reason}."
    return LocalFindings(
        layout=model.layout,
        contrasts=chooser.contrasts,
        correction_name=options.correction,
        correction=adjustment.correction,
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
        values=adjustment.values,
        scores=adjustment.correction.scores(adjustment.values),
        pvalue_adj=adjustment.pvalue_adj,
        pvalue_of_any=adjustment.pvalue,
        critical_value=adjustment.critical_value,
        critical_score=adjustment.critical_score,
        null_distribution=adjustment.null_distribution,
        groups=_groups(model, chooser),
        own_subjects=own_subjects,
        n_dropped=len(model.dropped),
        notes=(
            f"{on_resampling} {chooser.assumption(choice.name)}".strip(),
            *notes_on_subjects(model.layout, own_subjects),
            *on_joint_baseline(chooser.contrasts),
            *_pointers(model, chooser.contrasts),
            *model.notes,
        ),
        warnings=warnings,
        margins=options.margins,
    )
