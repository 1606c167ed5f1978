"""The bias in the variance of pseudo-observations, and the variance of the observed scores."""

from __future__ import annotations

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group, weights_of_test
from hdrm._contrasts.operators import Identity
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


def observed_variances(
    model: FittedModel, missing: MissingValues, within: Floats, needed: Floats
) -> Floats | None:
    """Each group's residual variance of the scores that lack no value, in the working unit.

    It is None if too few are left in a group whose entry of `needed` is not zero.
    """
    data = model.data
    design, used = data.design, np.flatnonzero(within)
    has_score = np.asarray(missing.observed[:, used].all(axis=1))
    fit = ByMeasurement(design, has_score[:, None])
    dof = fit.counts[:, 0] - design.n_fitted
    if (dof[needed != 0] < _FEWEST_SCORES - 1).any() or fit.undetermined().any():
        return None
    scores = missing.values[:, used] / data.unit @ within[used] * has_score
    residuals = scores[:, None].copy()
    to_residuals(residuals, fit)
    return design.by_group(residuals[:, 0] ** 2) / np.maximum(dof, 1)
