"""The bias in the variance of pseudo-observations, and the variance of the observed scores."""

from __future__ import annotations

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group, weights_of_test
from hdrm._contrasts.operators import Identity, Operator
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import squared_residuals
from hdrm._model.fitted import FittedModel, VarianceBias
from hdrm._model.missing.mcar import ByMeasurement, MissingValues, to_residuals
from hdrm._utils.diagnostics import validity_warning
from hdrm._utils.options import Floats

# With missing values, the SD is that of the observed scores if each group has so many.
_FEWEST_SCORES = 5
_UNDERSTATED = validity_warning(
    "imputed_variance",
    "This p-value may be too small: the test averages correlated measurements that have different "
    "missing values, at very many points, and in small groups that understates the variance. "
    "Average each subject's observed values of those measurements first.",
)


def imputation_bias(
    model: FittedModel, effect: Effect, sub: Sub, variances: Floats
) -> VarianceBias:
    """Pseudo-observations get each variance right, but a covariance slightly too small.

    Two measurements are centred on different subjects. If a share q of a group is seen, n̄ at each,
    that costs their covariance about (1 - q)/(n̄ - 1). It matters in a sum of very many squares.
    """
    design, n_seen = model.design, model.observed_sizes(*weights_of_test(sub))[0]
    losses = (1 - n_seen / design.sizes) / np.maximum(n_seen - 1, 1)
    in_estimate = design.by_group(effect.diagonal)

    def inflation(covariances: Floats) -> float:
        """From what the covariances between measurements add to each v_i = tr(T_S Σ_i)."""
        return float(1 + in_estimate @ (losses * covariances) / (in_estimate @ variances))

    def estimate() -> float:
        # (groups, measurements)
        squares, _ = squared_residuals(model.data, Identity(model.data.width))
        leverages = [of_group(sub, i).leverage() for i in range(design.n_groups)]
        of_diagonal = design.variances((squares * leverages).sum(axis=1))
        return inflation(variances - of_diagonal * model.inflation_of(effect))

    # Covariances are at most all of a variance.
    return VarianceBias(inflation(variances), estimate, _UNDERSTATED)


def observed_variances(model: FittedModel, missing: MissingValues, scores: Operator) -> Floats:
    """(groups, rows of `scores`): the residual variance of those who lack no value in a row.

    It is in the working unit, and NaN where too few are left.
    """
    design = model.design
    has_score = scores.apply_squared(~missing.observed * 1.0) == 0
    fit = ByMeasurement(design, has_score)
    is_determined = ~fit.undetermined()
    if not is_determined.all():
        # Any subjects will do here, since the result is not used.
        fit = ByMeasurement(design, has_score | ~is_determined)
    residuals = scores.apply(missing.values / model.data.unit) * has_score
    to_residuals(residuals, fit)
    dof = fit.counts - design.n_fitted[:, None]
    has_enough = is_determined & (dof >= _FEWEST_SCORES - 1)
    return design.by_group(residuals**2, 0) / np.where(has_enough, dof, np.nan)
