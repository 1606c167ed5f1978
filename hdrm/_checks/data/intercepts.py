"""Whether the random intercepts of ``missing="keep"`` cover the right measurements."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdrm._io.labels.naming import names_items
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.intercepts import MOST_NAMED_VISITS, separate_axes
from hdrm._model.missing.mcar import MissingValues
from hdrm._utils.diagnostics import Diagnostic, data_warning, validity_warning
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Mask

# Warn if the intercepts multiply a mean's variance by more than this, significantly at this level.
_HARMFUL_RATIO, _LEVEL = 25, 0.001
# Warn of separately imputed levels if the complete pairs alone would estimate their differences
# with a variance this many times smaller, on at least this many degrees of freedom.
_WASTEFUL_RATIO, _FEWEST_DOF = 2, 8


def unequal_units(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if intercepts on a larger scale make the means of some measurement imprecise.

    Labels such as the column numbers of a plain array have an order, and may yet be variables.
    """
    if missing.variance_ratios is None:
        return None
    layout, design = model.layout, model.design
    suspects = np.flatnonzero(missing.variance_ratios > _HARMFUL_RATIO)
    ratios = missing.variance_ratios[suspects]
    # The few values of a sparse measurement may lie close together by chance.
    dof = missing.observed[:, suspects].sum(axis=0) - design.n_fitted.sum()
    is_inflated = layout.width * special.chdtr(dof, dof * _HARMFUL_RATIO / ratios) < _LEVEL
    if not is_inflated.any():
        return None
    return validity_warning(
        "mixed_units",
        f"The means at {listing(layout.measurements()[suspects[is_inflated]])} are unreliable: "
        "missing='keep' adjusts them by the subjects' other measurements, which vary on a much "
        "larger scale. If the levels of a within factor are different variables, name it "
        "'variable' and state no order for it, so that each is imputed on its own. Otherwise "
        "transform the values, or pass missing='mar'.",
    )


def _variance_of_means(design: DesignMatrix, values: Floats, is_used: Mask) -> Floats:
    """(groups, columns), from the used values of (subjects, columns). Each mean needs two."""
    counts = design.by_group(is_used * 1.0, 0).clip(2)
    means = design.by_group(values * is_used, 0) / counts
    squares = design.by_group(((values - means[design.groups]) * is_used) ** 2, 0)
    return np.asarray(squares / (counts - 1) / counts)


def _wastes_pairs(model: FittedModel, missing: MissingValues, axis: int) -> bool:
    """Whether neighbouring levels would be compared far better by their complete pairs alone."""
    data = model.data

    def level_pairs(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_level = np.moveaxis(array.reshape(-1, *data.shape), 1 + axis, 1)
        return by_level[:, 1:].reshape(len(array), -1), by_level[:, :-1].reshape(len(array), -1)

    design, is_pair = data.design, np.logical_and(*level_pairs(missing.observed))
    dof = design.by_group(is_pair * 1.0, 0) - 1
    can_tell = (dof > 0).all(axis=0) & (dof.sum(axis=0) >= _FEWEST_DOF)
    observed = np.subtract(*level_pairs(missing.values)) / data.unit
    imputed = np.subtract(*level_pairs(data.source.array)) / data.unit
    of_pairs = _variance_of_means(design, observed, is_pair)[:, can_tell].sum()
    of_all = _variance_of_means(design, imputed, np.ones_like(is_pair))[:, can_tell].sum()
    return bool(of_all > _WASTEFUL_RATIO * of_pairs)


def separate_conditions(model: FittedModel, missing: MissingValues) -> Diagnostic | None:
    """A warning if a factor's levels are imputed separately, but correlate as conditions do."""
    for axis in separate_axes(model.layout):
        factor = model.layout.within[axis]
        may_be_conditions = 1 < len(factor) <= MOST_NAMED_VISITS and not names_items(factor.name)
        if may_be_conditions and _wastes_pairs(model, missing, axis):
            return data_warning(
                "separate_conditions",
                f"Comparisons between the levels of {quote(factor.name)} lose much power: "
                "missing='keep' imputes each on its own, since they might be variables in "
                "different units. If they have one unit, as conditions do, make the factor an "
                "ordered Categorical.",
            )
    return None
