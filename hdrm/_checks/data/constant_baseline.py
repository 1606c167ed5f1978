"""Find a baseline that is the same for everyone by construction, as a change of 0 or 100 % is."""

from __future__ import annotations

import math

import numpy as np

from hdrm._checks.data.copies import some_columns
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.naming import names_items
from hdrm._io.labels.order import order_of
from hdrm._model.fitted import FittedModel
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Ints, Mask

# Among more levels than this, one constant level dilutes an effect by less than 2 %.
_MOST_LEVELS = 50
# The relative error that computing a percentage, or writing it to a file, may leave.
_ROUNDING = 1e-12
_BEYOND_CHANCE = 1e-5


def _constants(model: FittedModel) -> tuple[Mask, Floats]:
    """Which measurements have one value for all subjects, and that value; both (measurements,)."""
    data, missing = model.data, model.missing
    if missing is None:
        values = data.means[0] * data.unit
        extent = (np.ptp(data.means, axis=0) + np.sqrt(data.unadjusted_variances)) * data.unit
    else:
        values = missing.values.max(axis=0, where=missing.observed, initial=-np.inf)
        extent = values - missing.values.min(axis=0, where=missing.observed, initial=np.inf)
    return extent <= max(_ROUNDING, 4 * data.input_eps) * np.abs(values), values


def _may_be_baseline(factor: Factor, levels: Ints) -> bool:
    """Whether these are the first one or two levels, or a single level at 0 or without a number."""
    if not 0 < len(levels) <= min(2, len(factor) / 2):
        return False
    order = order_of(factor)
    if order.ranks[levels].max() < len(levels):
        return True
    return len(levels) == 1 and (order.points is None or order.points[levels[0]] == 0)


def _is_beyond_chance(value: float, columns: Floats) -> bool:
    """Whether it is unlikely that all subjects have this value by chance, as small counts can.

    The value's probability is estimated from the columns that are not constant.
    """
    is_known = ~np.isnan(columns)
    is_value = np.isclose(columns, value, rtol=1e-6, atol=0)
    varies = (is_known & ~is_value).any(axis=0)
    share = (is_value[:, varies].sum() + 1) / (is_known[:, varies].sum() + 1)
    return len(columns) * math.log(share) < math.log(_BEYOND_CHANCE)


def constant_baseline(model: FittedModel) -> Diagnostic | None:
    """A warning if one level of a within factor is such a constant baseline."""
    layout = model.layout
    # With nothing else to compare, the baseline is what the other levels are tested against.
    has_comparison = layout.n_groups > 1 or layout.covariates or len(layout.within) > 1
    axes = [
        axis
        for axis, factor in enumerate(layout.within)
        if len(factor) <= _MOST_LEVELS and not names_items(factor.name)
    ]
    if not has_comparison or not axes or layout.dimensions:
        return None
    shape = [len(factor) for factor in layout.within]
    is_constant, values = (array.reshape(shape) for array in _constants(model))
    if not is_constant.any():
        return None
    for axis in axes:
        factor = layout.within[axis]
        others = tuple(other for other in range(len(shape)) if other != axis)
        levels = np.flatnonzero(is_constant.all(axis=others))
        if not _may_be_baseline(factor, levels):
            continue
        value = float(values.take(levels[0], axis).flat[0])
        if _is_beyond_chance(value, some_columns(model)):
            return data_warning(
                "baseline_as_measurement",
                f"{layout.response!r} is {value + 0.0:g} for every subject at {factor.name} = "
                f"{listing(factor.levels[levels])}, as a change or a percentage is at its "
                "baseline. That level counts as a measurement, which dilutes the other factors' "
                "effects and makes a constant effect look like an interaction with "
                f"{factor.name}. Leave it out of the measurements.",
            )
    return None
