"""statsmodels' coefficients, as contrasts of the model's own.

The model has a mean for each group, and slopes of centred columns: Zθ. statsmodels has an
intercept and differences from reference levels: Xβ. Both span the same space, so X = ZA for
A = Z⁺X, and β = A⁻¹θ.
"""

from __future__ import annotations

import numpy as np

from hdrm._io.formula.coding import design_matrix
from hdrm._model.fitted import FittedModel
from hdrm._model.reference_grid import centred_columns
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

# X, Z, Z⁺ and what is left of X.
_COPIES_OF_MATRIX = 5
# A smaller part of a column is rounding error, and under the second limit it lies in Z's span.
_ROUNDING, _IN_SPAN = 1e-13, 1e-8


def _without_rounding(matrix: Floats, axis: int) -> Floats:
    """With exact zeros, so that a contrast draws on no group that it has nothing to do with."""
    sizes = np.abs(matrix)
    return np.where(sizes > _ROUNDING * sizes.max(axis=axis, keepdims=True), matrix, 0.0)


def parameters(model: FittedModel) -> tuple[Floats, list[str]]:
    """A⁻¹, as (parameters, coefficients), and the parameters' names."""
    design, origin = model.design.curves, model.origin
    n_coefficients = design.n_coefficients
    require_memory(
        _COPIES_OF_MATRIX * design.n * n_coefficients,
        f"Coding {n_coefficients:,} coefficients",
        "Use fewer groups or covariates, or take the groups' means from design.means.",
    )
    if origin.predictors is not None:
        # This refuses covariates whose code has come to mean something else.
        centred_columns(model, origin.predictors, origin.predictors.frame[:0])
    theirs, names = design_matrix(model.layout, design.groups, origin.predictors, origin.written)

    ours = design.matrix()
    mapping = design.weights(np.eye(n_coefficients)) @ theirs
    left = np.linalg.norm(theirs - ours @ mapping, axis=0)
    if len(names) != n_coefficients or (left > _IN_SPAN * np.linalg.norm(theirs, axis=0)).any():
        raise HDRMError(
            "statsmodels would fit another model for these terms, so the coefficients have no "
            "names in its coding. That happens if a term of several covariates interacts with a "
            "factor while its parts do not: add those interactions."
        )
    # With columns of unit length, the predictors' units do not decide what counts as rounding.
    lengths = np.linalg.norm(ours, axis=0)
    inverse = np.linalg.inv(_without_rounding(lengths[:, None] * mapping, axis=0))
    return _without_rounding(inverse, axis=1) * lengths, names
