"""The error that standard errors leave out by taking the shift towards a reference as fixed.

In a comparison with the reference, that error cancels a part of the other, so that the standard
error is cautious. In an average over the groups it adds, since every drop-out draws on one mean.
"""

from __future__ import annotations

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group
from hdrm._contrasts.operators import Identity
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_rows
from hdrm._model.fitted import FittedModel, VarianceBias
from hdrm._model.missing.shifts import after_leaving, towards
from hdrm._model.missing.visits import courses_of
from hdrm._utils.diagnostics import validity_warning, warn
from hdrm._utils.options import Floats

# From this factor on its variance, a 95% interval misses in 8% of studies.
_HARMFUL_TO_INTERVAL = 1.25
_UNDERSTATED = validity_warning(
    "reference_error",
    "This p-value may be too small, or an interval too narrow. The drop-outs' values rest on the "
    "means of the reference group, whose error the standard errors leave out. That is harmless in "
    "a comparison with the reference, but not here. Compare each group with the reference, or use "
    "the design without reference= for this question.",
)


def _variances(model: FittedModel, contrasts: Floats, sub: Sub) -> Floats:
    """(2, contrasts, rows of `sub`): with a fixed shift, and with an estimated one.

    Each is the sum of the units' squared influences. `contrasts` is (contrasts, coefficients).
    """
    assumed, design = model.layout.drop_out, model.design.curves
    assert assumed is not None
    assert assumed.reference is not None
    courses, project = courses_of(model.layout), of_group(sub, 0).apply
    # These two are (curves, courses, visits).
    residuals = projected_rows(model.data.curves, Identity(model.layout.width))[:, courses]
    is_after = after_leaving(model)[:, courses] * 1.0
    gaps, solver = towards(model, assumed.reference), design.weights(np.eye(design.n_coefficients))

    variances = []
    for weights in design.weights(contrasts):
        # How much each curve's value at a visit moves the contrast, through the shifts there.
        through_shifts = np.tensordot(solver.T, np.tensordot(gaps.T * weights, is_after, 1), 1)
        added = through_shifts * residuals
        if assumed.strategy == "increments":
            # Those who leave after a visit lose the gap at that visit, from then on.
            at_last = np.diff(through_shifts, axis=2) * residuals[:, :, :-1]
            added[:, :, 1:] -= at_last.cumsum(axis=2)
        influences = np.empty((2, design.n, model.layout.width))
        influences[:, :, courses] = weights[:, None, None] * residuals
        influences[1][:, courses] += added
        by_unit = (model.design.sum_curves(project(each)) for each in influences)
        variances.append([(each**2).sum(axis=0) for each in by_unit])
    return np.swapaxes(variances, 0, 1)


def _has_reference(model: FittedModel, sub: Sub) -> bool:
    """A matrix that treats the groups differently is not checked."""
    assumed = model.layout.drop_out
    return bool(assumed and assumed.reference) and not isinstance(sub, tuple)


def reference_bias(
    model: FittedModel, effect: Effect, sub: Sub, variances: Floats
) -> VarianceBias | None:
    if not _has_reference(model, sub):
        return None
    fixed, estimated = _variances(model, effect.rows, sub).sum(axis=(1, 2))
    factor = float(estimated / fixed)
    return VarianceBias(factor, lambda: factor, _UNDERSTATED)


def check_intervals(model: FittedModel, contrasts: Floats, sub: Sub) -> None:
    """Warn if that of any contrast, in any row of `sub`, is too narrow."""
    if _has_reference(model, sub):
        fixed, estimated = _variances(model, contrasts, sub)
        if (estimated > _HARMFUL_TO_INTERVAL * fixed).any():
            warn(_UNDERSTATED)
