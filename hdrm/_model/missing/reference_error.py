"""The error that standard errors leave out by taking the shift towards a reference as fixed.

In a comparison with the reference at one visit, that error cancels a part of the other, so that the
standard error is cautious. In an average over the groups it adds, since every drop-out draws on one
mean. In a change over time it can dominate: the subjects' own levels cancel there, but not the
error of the groups' levels. "Other assumptions about drop-out" in the methods page has the formula.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import Sub
from hdrm._contrasts.operators import Identity, Operator
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import projected_rows
from hdrm._model.fitted import FittedModel, VarianceBias
from hdrm._model.missing.shifts import after_leaving, towards
from hdrm._model.missing.visits import courses_of
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.options import Floats

# With this share added to its variance, a 95% interval misses in 8% of studies.
_HARMFUL_TO_INTERVAL = 0.25
_UNDERSTATED = validity_warning(
    "reference_error",
    "This p-value may be too small, or an interval too narrow. The drop-outs' values rest on the "
    "means of the reference group, whose error the standard errors leave out. Compare each group "
    "with the reference at one visit, with any baseline as a covariate. Or use the design without "
    "reference= for this question.",
)


class _Influences:
    """How far each unit moves an estimate."""

    def __init__(self, model: FittedModel) -> None:
        assumed, design = model.layout.drop_out, model.design.curves
        assert assumed is not None
        assert assumed.reference is not None
        self._model, self._copies_increments = model, assumed.strategy == "increments"
        self._courses = courses_of(model.layout)
        # These two are (curves, courses, visits).
        residuals = projected_rows(model.data.curves, Identity(model.layout.width))
        self._residuals = residuals[:, self._courses]
        self._is_after = after_leaving(model)[:, self._courses] * 1.0
        # These two are (coefficients, curves).
        self._gaps = towards(model, assumed.reference).T
        self._solver = design.weights(np.eye(design.n_coefficients))

    def of(self, contrast: Floats, sub: Operator) -> Floats:
        """(2, units, rows of `sub`): with a fixed shift, and with an estimated one."""
        weights, residuals = contrast @ self._solver, self._residuals
        # What a coefficient at a visit adds to the contrast through the drop-outs' shifts there,
        # as (coefficients, courses, visits), and then what a curve's value does.
        by_coefficient = np.tensordot(self._gaps * weights, self._is_after, 1)
        by_curve = np.tensordot(self._solver.T, by_coefficient, 1)
        added = by_curve * residuals
        if self._copies_increments:
            # Those who leave after a visit lose the gap at that visit, from then on.
            at_last = np.diff(by_curve, axis=2) * residuals[:, :, :-1]
            added[:, :, 1:] -= at_last.cumsum(axis=2)
        influences = np.empty((2, len(weights), self._model.layout.width))
        influences[:, :, self._courses] = weights[:, None, None] * residuals
        influences[1][:, self._courses] += added
        return np.array([self._model.design.sum_curves(sub.apply(each)) for each in influences])


def _variances(model: FittedModel, contrasts: Floats, sub: Sub) -> Floats:
    """(2, contrasts, rows of `sub`), for `contrasts` that are (contrasts, coefficients)."""
    influences, variances = _Influences(model), []
    for contrast in contrasts:
        if isinstance(sub, tuple):
            # A general matrix maps each group on its own, and adds the results up.
            terms = list(zip(np.diag(contrast), sub, strict=True))
        else:
            terms = [(contrast, sub)]
        total = np.sum([influences.of(*term) for term in terms], axis=0)
        variances.append((total**2).sum(axis=1))
    return np.swapaxes(variances, 0, 1)


def reference_bias(
    model: FittedModel, effect: Effect, sub: Sub, variances: Floats
) -> VarianceBias | None:
    if not model.draws_on_reference:
        return None
    fixed, estimated = _variances(model, effect.rows, sub).sum(axis=(1, 2))
    factor = float(estimated / fixed)
    return VarianceBias(factor, lambda: factor, _UNDERSTATED)


def narrow_interval(
    model: FittedModel, contrasts: Floats, sub: Sub, se: Any = math.inf
) -> Diagnostic | None:
    """If that of any contrast, in any row of `sub`, is too narrow.

    Pass the intervals' `se` if it can be smaller than the influences say, as that of ranks can.
    """
    fixed, estimated = _variances(model, contrasts, sub)
    is_narrow = estimated - fixed > _HARMFUL_TO_INTERVAL * np.fmin(fixed, se**2)
    return _UNDERSTATED if is_narrow.any() else None
