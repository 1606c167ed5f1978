"""Warn if drop-out depends on earlier values, so that values are not missing completely at random.

The test is of the log-rank kind. At each step in time, the subjects who never return are compared
with all of their group who were seen then. Each group's scores and their variances are added up
over the steps, and give chi-squared tests.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from hdrm._io.labels.layout import cell_labels
from hdrm._io.labels.order import order_of
from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats, Ints, Mask

# The level of each of the two tests, so that at most about 1 % of MCAR studies get the warning.
_LEVEL = 0.005
# Up to so many variables are also tested one by one, which shares that level among them.
_MOST_LEVELS = 30


def informative_drop_out(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if the dropouts' last values differ from those of the subjects who stay."""
    within = model.layout.within
    orders = {axis: order_of(factor) for axis, factor in enumerate(within) if len(factor) > 1}
    if not orders:
        return None
    # Time is taken to be the longest ordered factor, or else the longest. Text labels in column
    # order may be visits too, and a wrong guess only costs power.
    axis = max(orders, key=lambda i: (orders[i].is_ordered, len(within[i])))
    of_mean, *by_level = _total_scores(model, missing, axis, orders[axis].sequence)
    pattern = _significant_pattern(of_mean, _LEVEL)
    # Variables that point in opposite directions, such as a marker of health and one of disease,
    # cancel in the mean.
    others = within[:axis] + within[axis + 1 :]
    for label, scores in zip(cell_labels(others) if by_level else [], by_level, strict=True):
        if of_variable := _significant_pattern(scores, _LEVEL / len(by_level)):
            pattern = pattern or f"{of_variable} of {quote(label)}"
    if pattern is None:
        return None
    name = within[axis].name
    return validity_warning(
        "informative_drop_out",
        f"Drop-out depends on earlier values: subjects who left had {pattern} at their last "
        f"{name}. Then values are not missing completely at random, and the means and tests may "
        "be biased. Pass missing='mar', which allows for that.",
    )


def _total_scores(model: FittedModel, missing: MissingValues, axis: int, sequence: Ints) -> Floats:
    """`_scores_at_step`, summed over the steps with dropouts, as (tests, 2, groups).

    Time is the within factor at `axis`, and `sequence` has its levels from first to last. The first
    test is of the mean over the other within factors, and any further ones of each of their levels.
    """
    data = model.of_curves.data
    other_axes = tuple(1 + other for other in range(len(data.shape)) if other != axis)
    is_seen = np.asarray(missing.observed.reshape(-1, *data.shape).any(axis=other_axes))
    final_step = len(sequence) - 1
    last_seen = final_step - is_seen[:, sequence[::-1]].argmax(axis=1)
    n_levels = data.width // len(sequence)
    n_tests = 1 + n_levels if 1 < n_levels <= _MOST_LEVELS else 1

    design = data.design
    scores, variances = np.zeros((design.n, n_tests)), np.zeros((design.n_groups, n_tests))
    for step in np.unique(last_seen[last_seen < final_step]):
        level = sequence[step]
        columns = data.columns(slice(level, level + 1), 1 + axis)
        residuals = _scaled_residuals(data, missing, columns)
        for i in range(n_tests):
            of_step, variance = _scores_at_step(residuals[:, i], last_seen == step, design)
            scores[:, i] += of_step
            variances[:, i] += variance
    if isinstance(model.design, ClusterDesign):
        # Each group's part of the robust variance of the pooled score.
        of_clusters = model.design.sum_curves(scores)[model.design.codes]
        variances = np.maximum(variances, design.by_group(scores * of_clusters, axis=0))
    return np.stack([design.by_group(scores, axis=0).T, variances.T], axis=1)


def _scaled_residuals(data: Measurements, missing: MissingValues, columns: slice | Ints) -> Floats:
    """(subjects, 1 + columns), NaN where missing: the mean, and each column on a common scale."""
    design = data.design
    slopes = data.coefficients[design.n_groups :, columns]
    fitted = data.means[:, columns][design.groups] + design.covariates @ slopes
    observed = missing.observed[:, columns]
    residuals = (missing.values[:, columns] / data.unit - fitted) * observed
    sds = np.sqrt((residuals**2).sum(axis=0) / np.maximum(observed.sum(axis=0), 1))
    residuals /= np.where(sds > 0, sds, np.inf)
    n_observed = observed.sum(axis=1)
    means = residuals.sum(axis=1) / np.where(n_observed > 0, n_observed, np.nan)
    return np.column_stack([means, np.where(observed, residuals, np.nan)])


def _scores_at_step(
    residuals: Floats, is_dropout: Mask, design: DesignMatrix
) -> tuple[Floats, Floats]:
    """Each subject's score, and the variance of each group's sum of them under MCAR.

    That sum is the sum of the dropouts' standardized residuals. Both arguments are (subjects,).
    `residuals` is NaN for subjects not observed at this step.
    """
    is_seen = ~np.isnan(residuals)
    n_seen = design.by_group(is_seen.astype(np.float64))
    n_dropouts = design.by_group((is_seen & is_dropout).astype(np.float64))

    means = design.by_group(np.nan_to_num(residuals)) / np.maximum(n_seen, 1)
    deviations = np.nan_to_num(residuals - means[design.groups])
    sds = np.sqrt(design.by_group(deviations**2) / np.maximum(n_seen - 1, 1))
    has_variance = sds > 0

    surplus = is_dropout - (n_dropouts / np.maximum(n_seen, 1))[design.groups]
    scores = surplus * deviations / np.where(has_variance, sds, np.inf)[design.groups]
    # The variance of a sum of standardized values that are drawn without replacement.
    variances = n_dropouts * (n_seen - n_dropouts) / np.maximum(n_seen, 1)
    return scores, np.where(has_variance, variances, 0.0)


def _significant_pattern(scores: Floats, level: float) -> str | None:
    """The dropouts' values in words, or None if chance can explain them."""
    # A group whose variance is zero carries no information.
    sums, variances = scores[:, scores[1] > 0]
    if not len(sums):
        return None

    pooled_pvalue = special.chdtrc(1, sums.sum() ** 2 / variances.sum())
    if pooled_pvalue <= level:
        return "high values" if sums.sum() > 0 else "low values"
    # One group may lose its best subjects and another its worst, which pooling would hide.
    groupwise_pvalue = special.chdtrc(len(sums), (sums**2 / variances).sum())
    if groupwise_pvalue <= level:
        return "high values in some groups and low ones in others"
    return None
