"""The error that comes from ranking: relative effects refer to a distribution that is estimated."""

from __future__ import annotations

from functools import partial

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group, weights_by_row
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_rows
from hdrm._model.fitted import FittedModel, VarianceBias
from hdrm._model.ranks import Ranks
from hdrm._model.variance import Errors, contrast_errors, denominator_dof
from hdrm._utils.diagnostics import Diagnostic, validity_warning, warn
from hdrm._utils.formatting import quote
from hdrm._utils.options import Floats

# A test of ranks is checked if this factor on its variance would matter, and if the check takes no
# more than so many steps.
_MOST_INFLATION, _MOST_STEPS = 2.5, 10**8
_UNEQUAL_DISTRIBUTIONS = validity_warning(
    "unequal_distributions",
    "The distributions differ in variance or shape, which a test of ranks also reacts to: a "
    "small p-value need not mean higher values. Judge a single contrast by test(...).conf_int(), "
    "whose interval allows for that.",
)
# An interval is in doubt below this share of the variance that equal distributions would give it.
# Groups of more than so many subjects can estimate a share that is smaller in proportion.
_LEAST_SHARE_OF_VARIANCE, _LARGE_GROUP = 0.25, 40
# A variance of ranks, or a contrast of them, below this is rounding.
_NO_VARIANCE, _NO_DEPARTURE = 1e-28, 1e-12
_LITTLE_OVERLAP = validity_warning(
    "little_overlap",
    "Some samples hardly overlap, or hold one value only: ranks then understate how uncertain an "
    "estimate is. Do not rely on the intervals of such samples or of their contrasts. For a "
    "difference of two levels whose values vary, pairwise() gives a wider interval.",
)


def _tiny_group(label: object, noun: str) -> Diagnostic:
    return validity_warning(
        "small_group",
        f"Group {quote(label)} has fewer than 3 {noun}s: its variance is hardly known, and every "
        "relative effect is measured against it, so these intervals can be far too narrow. Do not "
        "report them, unless you can leave that group out.",
    )


def _projected(influence: Floats, sub: Sub) -> Floats:
    """From that of `Ranks.influence` to (groups, subjects, rows of sub)."""
    return np.array([of_group(sub, i).apply(influence[:, i]) for i in range(influence.shape[1])])


def _inflation(model: FittedModel, ranks: Ranks, whole: Floats, sub: Sub) -> float:
    """The variance of some contrasts with the error of ranking, over that which a test takes.

    Estimating that error adds variance even where the distributions are equal, in two ways that
    are taken off: by chance, and because each subject is ranked against its own values too.
    """
    design = model.design
    weights = design.weights(design.over_coefficients(whole))

    def by_unit(influence: Floats) -> Floats:
        return np.tensordot(whole, _projected(design.sum_curves(influence), sub), 1)

    # (contrasts, units, rows of sub)
    as_tested = design.blocks.sum_rows(weights[:, :, None] * projected_rows(model.data, sub), 1)
    in_full = as_tested - by_unit(ranks.influence(design.curves))
    noise = by_unit(ranks.noise_in_influence(design.curves))
    # Doubled, since one split of the subjects measures it only roughly.
    by_chance = 2 * np.vdot(noise, noise)
    # Only a subject's own values make the noise correlate with what is tested. They add the same
    # cross term to the square of `in_full`.
    by_own_values = -2 * np.vdot(as_tested, noise)
    variance = np.vdot(in_full, in_full) - by_chance - by_own_values
    # Under cov_equal, the groups of a contrast need not vary themselves.
    tested = np.vdot(as_tested, as_tested)
    return float(variance / tested) if tested else 1.0


def rank_errors(model: FittedModel, ranks: Ranks, contrasts: Floats, sub: Sub) -> Errors:
    """For intervals. A test can ignore that error, since it cancels under the null hypothesis."""
    design = model.design
    layout, whole = model.layout, contrasts[:, : model.layout.n_groups]
    n_units = layout.sizes if layout.clustering is None else layout.clustering.by_group
    if n_units.min() < 3:
        warn(_tiny_group(layout.groups[int(n_units.argmin())], layout.unit_noun))
    errors = design.to_errors(projected_rows(model.data, sub))
    influence = design.influences(ranks.influence(design.curves))
    through_ranks = _projected(influence, sub)
    # If all distributions are equal, a subject has one influence on all cells, (subjects, 1).
    common_influence = influence.mean(axis=(1, 2), where=model.layout.measured())[:, None]
    # (contrasts, rows of sub): the sum of a contrast's weights, and what it makes of the relative
    # effects' distances from one half.
    weight_sums = whole @ _projected(np.ones_like(model.data.means)[None], sub)[:, 0]
    departures = whole @ _projected(model.data.means[None] - 0.5, sub)[:, 0]
    observed = model.of_curves.observed_sizes(*weights_by_row(sub))
    fewest_observed = (observed * n_units / layout.sizes).min(axis=1)
    least_share = _LEAST_SHARE_OF_VARIANCE * np.minimum(1, _LARGE_GROUP / fewest_observed)

    # (contrasts, groups, rows of sub): each group's part of the variance.
    by_group = np.empty((len(whole), design.n_groups, errors.shape[1]))
    for i, weights in enumerate(design.weights(contrasts)):
        weights = weights * model.inflation(contrasts[i, None]) ** 0.5
        as_tested = design.blocks.sum_rows(weights[:, None] * errors)
        by_unit = as_tested - np.tensordot(whole[i], through_ranks, 1)
        # Clusters are all in one group, for which `by_group` sums any number of them.
        by_group[i] = design.by_group(by_unit**2, 0)
        variance = by_group[i].sum(axis=0)
        if_equal = ((as_tested - common_influence * weight_sums[i]) ** 2).sum(axis=0)
        has_shrunk = (if_equal > _NO_VARIANCE) & (variance < least_share * if_equal)
        # Samples whose own values are all tied show none of their own error.
        is_tied = (as_tested**2).sum(axis=0) < _NO_VARIANCE
        if (has_shrunk | (is_tied & (np.abs(departures[i]) > _NO_DEPARTURE))).any():
            warn(_LITTLE_OVERLAP)

    variance = by_group.sum(axis=1)
    varies = variance > _NO_VARIANCE
    if design.has_clusters:
        # Their degrees of freedom follow from the design, and are NaN if there is no interval.
        df = contrast_errors(model, contrasts, sub, cov_equal=False).df
        return Errors(np.where(varies & np.isnan(df), np.nan, np.sqrt(variance * varies)), df)
    squares = by_group.swapaxes(1, 2) ** 2 / model.dof_shares(*weights_by_row(sub))
    noise = np.where(varies, design.variances(squares).sum(axis=2), np.nan)
    return Errors(np.sqrt(variance * varies), denominator_dof(1.0, variance**2, noise))


def ranking_bias(
    model: FittedModel, effect: Effect, sub: Sub, variances: Floats
) -> VarianceBias | None:
    """A test of ranks takes the distributions to be equal, and so reacts to their variances too."""
    ranks = model.ranks
    if ranks is None or effect.of_means is None or isinstance(sub, tuple):
        return None
    if ranks.codes.size * len(ranks.codes) > _MOST_STEPS:
        return None
    estimate = partial(_inflation, model, ranks, effect.of_means.matrix(), sub)
    return VarianceBias(_MOST_INFLATION, estimate, _UNEQUAL_DISTRIBUTIONS)
