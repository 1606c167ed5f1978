"""Put the levels of some within factors on one scale, as "Standardizing" in the methods page says.

*Levels* are the cells of those factors. An array of them has an axis for every within factor, of
length 1 for the others, so that it broadcasts to a subject's measurements.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdrm._contrasts.operators import Identity, Operator, kron, per_factor
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._linalg.effect import Effect
from hdrm._linalg.passes import squared_residuals
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.drop_out import shifted
from hdrm._model.missing.imputation import fit_values
from hdrm._model.missing.intercepts import separate_axes
from hdrm._utils.arrays import require_memory
from hdrm._utils.diagnostics import data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Floats

# A level whose values vary by less than this share of their size is constant but for rounding.
_CONSTANT = 1e-12
# About how many more arrays of the data's size exist while missing values are imputed again.
_COPIES_TO_IMPUTE = 4
# The first pass subtracts the variance that covariates explain. If less than this share remains,
# the difference has lost too many digits.
_LEAST_UNEXPLAINED = 1e-4
_SOLVED_AT_ONCE = 2**20


def _other_axes(layout: Layout, names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, factor in enumerate(layout.within) if factor.name not in names)


def _mixed_axes(layout: Layout) -> set[int]:
    """The positions of the within factors whose levels are combined to impute a value."""
    if layout.is_mar:
        return {layout.within.index(layout.factor(layout.visits))}
    return set(range(len(layout.within))) - set(separate_axes(layout))


def _mixes_units(layout: Layout, names: Sequence[str]) -> bool:
    """Whether imputation combines the levels of any of these factors."""
    return any(layout.within[axis].name in names for axis in _mixed_axes(layout))


def require_unmixed(model: FittedModel, names: Sequence[str]) -> None:
    """For `locate`, which imputes only once, and in the units of the data."""
    if model.missing is not None and _mixes_units(model.layout, names):
        raise HDRMError(
            "Here each location needs the missing values imputed, which mixes the units of the "
            "levels that standardize= names. Divide each of those by its SD before building the "
            "design."
        )


def _plain_sds(values: Floats, axes: set[int], eps: float) -> Floats:
    """The SDs of (subjects, *levels), pooled over `axes`. A constant level gets its magnitude."""
    pooled = (0, *(1 + axis for axis in axes))
    # Dividing by the largest first keeps the squares within range.
    largest = np.nanmax(np.abs(values), pooled, keepdims=True)
    largest[largest == 0] = 1
    deviations = values / largest
    deviations -= np.nanmean(deviations, 0)
    sds = np.sqrt(np.nanmean(deviations**2, pooled, keepdims=True))
    sds[sds <= max(_CONSTANT, eps)] = 1
    return (largest * sds)[0]


def without_units(model: FittedModel, names: tuple[str, ...]) -> FittedModel:
    """Impute any missing values again, with each level divided by its plain SD.

    This is needed only for factors along which values are imputed. The pseudo-observations then
    depend on the units of their levels, and no later scaling could undo that.
    """
    missing, layout, data = model.missing, model.layout, model.data
    if missing is None or not _mixes_units(layout, names) or model.rough_scales is not None:
        return model
    require_memory(
        _COPIES_TO_IMPUTE * missing.values.size,
        "Standardizing data with missing values",
        "Average neighbouring measurements, or pass missing='drop'.",
    )
    others = set(_other_axes(layout, names))
    values = missing.with_nan().reshape(-1, *data.shape)
    rough_scales = _plain_sds(values, others, data.input_eps)
    values /= rough_scales
    # One variable's unit must not reach another through SDs that are pooled over both.
    own_scales = None
    if separate := others & set(separate_axes(layout)) - _mixed_axes(layout):
        own_scales = data.flat(_plain_sds(values, others - separate, data.input_eps))
    flat = values.reshape(len(values), -1)
    imputed = fit_values(
        flat, layout, data.design, model.subjects, data.input_eps, scales=own_scales
    )
    return shifted(
        replace(
            model,
            data=imputed.data,
            missing=imputed.missing,
            at_random=None,
            rough_scales=rough_scales,
        )
    )


def _null_squares(model: FittedModel, effect: Effect, sub: Operator) -> Floats:
    """The squared residuals of Z0 in each row of `sub`, summed over the subjects involved.

    Beyond the ordinary residuals they hold the part of the fit that Z0 lacks. For the effects e,
    that has the squared length e'(CVC')⁻¹e, where V is for unit variances.
    """
    data = model.data
    effects = effect.directions.columns.T @ sub.apply(data.coefficients)
    if model.missing is not None:
        return _null_squares_with_missing(model, effect, sub, effects)
    keeps_digits = (data.variances >= _LEAST_UNEXPLAINED * data.unadjusted_variances).all()
    if isinstance(sub, Identity) and effect.involved.all() and keeps_digits:
        # The first pass has these.
        ordinary = data.variances * effect.design.dof.sum()
    else:
        ordinary = squared_residuals(data, sub)[0][effect.involved].sum(axis=0)
    metric = np.linalg.inv(effect.covariance(np.ones(effect.design.n_groups)))
    return ordinary + np.einsum("ct,ct->t", metric @ effects, effects)


def _null_squares_with_missing(
    model: FittedModel, effect: Effect, sub: Operator, effects: Floats
) -> Floats:
    """`_null_squares` of the observed values. `effects` is (contrasts, rows of `sub`).

    Pseudo-observations have n/n̄ times their variance, and more degrees of freedom. Taken as they
    are, they would give the effect too small a share of the scale, which biases every level.
    """
    design = effect.design
    # These are (rows, groups).
    inflations = design.sizes / model.observed_sizes(sub.apply_squared)
    squares = squared_residuals(model.data, sub)[0].T * model.inflation_of(effect)
    total = (squares * model.dof_shares(sub.apply_squared) / inflations) @ effect.involved
    by_group = np.array([effect.covariance(unit) for unit in np.eye(design.n_groups)])
    step = max(_SOLVED_AT_ONCE // len(effects) ** 2, 1)
    for start in range(0, len(total), step):
        rows = slice(start, start + step)
        columns = effects.T[rows, :, None]
        solved = np.linalg.solve(np.tensordot(inflations[rows], by_group, 1), columns)
        total[rows] += (solved * columns).sum(axis=(1, 2))
    return total


def standardized(
    model: FittedModel, names: tuple[str, ...], effect: Effect, sub: Operator
) -> FittedModel:
    """The model with each level divided by its scale, and 0 at a level without variance.

    Along the factors `names`, `sub` must take each level on its own. Any that it leaves out get a
    scale too.
    """
    model = without_units(model, names)
    layout, data = model.layout, model.data
    data.require_same_sample()
    by_factor = [
        Identity(len(factor)) if factor.name in names else operator
        for factor, operator in zip(layout.within, per_factor(sub, data.shape) or (), strict=True)
    ]
    sub, contrasts_shape = kron(by_factor), [operator.width for operator in by_factor]
    n_subjects = int(effect.design.sizes[effect.involved].sum())

    def by_level(by_contrast: Floats) -> Floats:
        return by_contrast.reshape(contrasts_shape).sum(_other_axes(layout, names), keepdims=True)

    variances = by_level(_null_squares(model, effect, sub)) / n_subjects
    has_variance = variances > by_level(data.noise_by_row(sub))
    if not has_variance.any():
        raise model.no_variance(f"at any level of {' and '.join(names)}")
    rank_of_level = sub.rank / math.prod(variances.shape)
    scales = np.sqrt(variances / rank_of_level) * has_variance
    factors = 1 / np.where(has_variance, scales, np.inf)

    missing, diagnostics = model.missing, model.diagnostics
    if missing is not None:
        missing = missing.rescaled(data.flat(factors) / data.unit)
    if not scales.all():
        labels = cell_labels(tuple(map(layout.factor, names)))[scales.ravel() == 0]
        message = f"Left out {count(len(labels), 'level')} without variance: {listing(labels)}."
        diagnostics = (data_warning("measurements_left_out", message), *diagnostics)
    in_data_units = scales * data.unit * (1 if model.rough_scales is None else model.rough_scales)
    note = (
        f"Each level of {' and '.join(names)} was divided by its root mean square under the null "
        "hypothesis, so all count equally. Only the estimates keep the data's units."
    )
    return replace(
        model,
        data=data.rescaled(factors),
        notes=(note, *model.notes),
        diagnostics=diagnostics,
        missing=missing,
        scales=in_data_units,
    )
