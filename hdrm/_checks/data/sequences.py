"""Warn if a categorical covariate explains most of a within effect, as a crossover's sequence does.

Adjusted means weight a covariate's levels by their sizes. If the sequences differ in size, part of
the period effect then stays in the treatment's, while the standard error no longer allows for it.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from hdrm._inference.f_distribution import f_tail
from hdrm._io.formula.spelling import as_code
from hdrm._io.labels.naming import names_items
from hdrm._linalg.sources import Task, join_rows
from hdrm._model.fitted import FittedModel
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.options import Floats

# No crossover has more treatments or sequences than these.
_MOST_TREATMENTS, _MOST_SEQUENCES = 8, 24
_MOST = 0.5
_LEVEL = 0.001


def _means_of_block(shape: list[int], axes: list[int], start: int, block: Any) -> dict[int, Floats]:
    values = np.reshape(block, (len(block), *shape))
    others = [tuple(other + 1 for other in range(len(shape)) if other != axis) for axis in axes]
    with np.errstate(all="ignore"):
        return {start: np.hstack([values.mean(axis=other, dtype=np.float64) for other in others])}


def _profiles(model: FittedModel, axes: list[int]) -> list[Floats]:
    """For each of these within factors, each subject's centred means: (subjects, levels)."""
    data, shape = model.data, [len(factor) for factor in model.layout.within]

    def task_for(span: slice) -> Task[dict[int, Floats]]:
        return partial(_means_of_block, shape, axes, span.start)

    means = join_rows(data.source.fold(0, task_for, "Checking covariates"))[data.order] / data.unit
    pieces = np.split(means, np.cumsum([shape[axis] for axis in axes])[:-1], axis=1)
    return [piece - piece.mean(axis=1, keepdims=True) for piece in pieces]


def covariate_as_sequence(model: FittedModel) -> Diagnostic | None:
    """A warning if one explains over half of the subjects' differences between levels."""
    layout, design = model.layout, model.design
    categorical = [
        covariate
        for covariate in layout.covariates
        if covariate.factor.reference is not None and len(covariate.factor) < _MOST_SEQUENCES
    ]
    axes = [
        axis
        for axis, factor in enumerate(layout.within)
        if 1 < len(factor) <= _MOST_TREATMENTS and not names_items(factor.name)
    ]
    if not categorical or not axes or layout.clustering is not None:
        return None
    basis = design.orthonormal()
    df_left = design.n - basis.shape[1]
    rounding = 1e3 * design.n * model.data.rounding_variance(1).max()
    for axis, profiles in zip(axes, _profiles(model, axes), strict=True):
        left = np.sum((profiles - basis @ (basis.T @ profiles)) ** 2)
        for covariate in categorical:
            weights = design.weights(np.eye(basis.shape[1])[covariate.slopes])
            explained = np.sum((np.linalg.qr(weights.T)[0].T @ profiles) ** 2)
            df, total = len(weights), explained + left
            # What so many slopes would explain by chance does not count.
            is_most = explained - df * left / df_left > _MOST * total
            if not is_most or total < rounding:
                continue
            if left and f_tail(explained / df / (left / df_left), df, df_left) > _LEVEL:
                continue
            name, within = covariate.name, layout.within[axis].name
            return validity_warning(
                "covariate_as_sequence",
                f"The covariate {name!r} explains {explained / total:.0%} of how the effect of "
                f"{within!r} varies between subjects, as the sequence of a crossover does. "
                "Adjusting weights its levels by their sizes, so unless those are equal, a period "
                f"effect stays in the test of {within!r}. To weight them equally, make it a "
                f"between factor: take it out of covariates=, and write "
                f"{f'{as_code(name)} * {as_code(within)}'!r} in the formula.",
            )
    return None
