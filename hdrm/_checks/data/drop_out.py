"""Warn if drop-out depends on earlier values, so that gaps are not completely at random.

The test is of the log-rank kind. At each step in time, the subjects who never return are compared
with all of their group who were seen then. Each group's scores and their variances are added up
over the steps, and give chi-squared tests.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._io.labels.order import order_of
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats, Ints, Mask

# The level of each of the two tests, so that at most about 1 % of sound studies get the warning.
_LEVEL = 0.005
# Up to so many variables are also tested one by one, which shares that level among them.
_MOST_LEVELS = 30


@dataclass(frozen=True, eq=False)
class _Time:
    """The within factor along which subjects drop out.

    Attributes
    ----------
    axis
        Its position among the within factors.
    sequence : (steps,)
        The positions of its levels, from first to last.
    """

    axis: int
    sequence: Ints


@dataclass(frozen=True, eq=False)
class _Scores:
    """How far the subjects who left stood above the others of their group.

    Attributes
    ----------
    sums : (groups,)
        The sum of their last residuals, each standardized within its group and step.
    variances : (groups,)
        The variance of that sum if subjects leave at random; zero where it tells nothing.
    """

    sums: Floats
    variances: Floats


def informative_drop_out(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if those who never return were unlike those who stay."""
    time = _guess_time(model.layout)
    if time is None:
        return None
    scores = _total_scores(model.data, missing, time)
    others = tuple(factor for axis, factor in enumerate(model.layout.within) if axis != time.axis)
    pattern = _significant_pattern(scores[0], _LEVEL)
    # Variables that point opposite ways, as a marker of health and one of disease do, cancel there.
    for label, of_level in zip(cell_labels(others) if scores[1:] else [], scores[1:], strict=True):
        if of_variable := _significant_pattern(of_level, _LEVEL / len(scores[1:])):
            pattern = pattern or f"{of_variable} of {quote(label)}"
    if pattern is None:
        return None
    name = model.layout.within[time.axis].name
    return validity_warning(
        "informative_drop_out",
        f"Drop-out depends on earlier values: subjects who left had {pattern} at their last "
        f"{name}. Then values are not missing completely at random, and the means and tests may "
        "be biased. Pass missing='mar', which allows for that.",
    )


def _guess_time(layout: Layout) -> _Time | None:
    """The longest ordered within factor, or else the longest; None for a single measurement."""
    within = layout.within
    orders = {axis: order_of(factor) for axis, factor in enumerate(within) if len(factor) > 1}
    if not orders:
        return None
    # Text in the order of its columns may be visits too, and a wrong guess only costs power.
    axis = max(orders, key=lambda i: (orders[i].is_ordered, len(within[i])))
    return _Time(axis, orders[axis].sequence)


def _total_scores(data: Measurements, missing: MissingValues, time: _Time) -> list[_Scores]:
    """The scores added over all steps after which somebody left.

    The first are of the mean over the other within factors, and any further ones of each level.
    """
    is_seen = _seen_at_steps(missing, data.shape, time)
    final_step = len(time.sequence) - 1
    last_seen = final_step - is_seen[:, ::-1].argmax(axis=1)
    n_levels = data.width // len(time.sequence)
    n_scores = 1 + n_levels if 1 < n_levels <= _MOST_LEVELS else 1

    sums, variances = np.zeros((2, n_scores, data.design.n_groups))
    for step in np.unique(last_seen[last_seen < final_step]):
        level = time.sequence[step]
        columns = data.columns(slice(level, level + 1), 1 + time.axis)
        residuals = _scaled_residuals(data, missing, columns)
        for i in range(n_scores):
            scores = _scores_at_step(residuals[:, i], last_seen == step, data.design)
            sums[i] += scores.sums
            variances[i] += scores.variances
    return [_Scores(*pair) for pair in zip(sums, variances, strict=True)]


def _seen_at_steps(missing: MissingValues, shape: tuple[int, ...], time: _Time) -> Mask:
    """Whether a subject has any value at a step, as (subjects, steps)."""
    observed = missing.observed.reshape(-1, *shape)
    other_axes = tuple(1 + axis for axis in range(len(shape)) if axis != time.axis)
    return np.asarray(observed.any(axis=other_axes))[:, time.sequence]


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


def _scores_at_step(residuals: Floats, is_leaving: Mask, design: DesignMatrix) -> _Scores:
    """Both arrays are (subjects,). `residuals` is NaN for those who were not seen at this step."""
    is_seen = ~np.isnan(residuals)
    n_seen = design.by_group(is_seen.astype(np.float64))
    n_leaving = design.by_group((is_seen & is_leaving).astype(np.float64))

    means = design.by_group(np.nan_to_num(residuals)) / np.maximum(n_seen, 1)
    deviations = np.nan_to_num(residuals - means[design.groups])
    spreads = np.sqrt(design.by_group(deviations**2) / np.maximum(n_seen - 1, 1))
    has_spread = spreads > 0

    sums = design.by_group(deviations * is_leaving) / np.where(has_spread, spreads, np.inf)
    # The variance of a sum of standardized values that are drawn without replacement.
    variances = n_leaving * (n_seen - n_leaving) / np.maximum(n_seen, 1)
    return _Scores(sums, np.where(has_spread, variances, 0.0))


def _significant_pattern(scores: _Scores, level: float) -> str | None:
    """What those who left had, in words, or None if chance can explain it."""
    is_informative = scores.variances > 0
    if not is_informative.any():
        return None
    sums = scores.sums[is_informative]
    variances = scores.variances[is_informative]

    pooled_pvalue = special.chdtrc(1, sums.sum() ** 2 / variances.sum())
    if pooled_pvalue <= level:
        return "high values" if sums.sum() > 0 else "low values"
    # One group may lose its best subjects and another its worst, which pooling would hide.
    groupwise_pvalue = special.chdtrc(len(sums), (sums**2 / variances).sum())
    if groupwise_pvalue <= level:
        return "high values in some groups and low ones in others"
    return None
