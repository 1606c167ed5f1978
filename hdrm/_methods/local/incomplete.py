"""Locations that each use the subjects who have every value needed there."""

from __future__ import annotations

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._methods.local import tiles
from hdrm._products.effect import Effect
from hdrm._products.model import LinearModel

_FIGURES = ("pvalue", "df_num", "df_denom", "statistic")


def _own_effect(effect: Effect, subjects: Ints, smallest: int) -> Effect | None:
    """The effect among some subjects, if they are enough to test it."""
    full = effect.model
    sizes = np.bincount(full.groups[subjects], minlength=full.n_groups)
    if (sizes[effect.involved] < smallest).any() or len(subjects) <= len(
        effect.form
    ) + smallest - 2:
        return None
    model = LinearModel(sizes, full.covariates[subjects])
    if full.n_slopes and (
        np.linalg.svd(full.orthonormal()[subjects], compute_uv=False)[-1] < 1e-4
        or model.kept.min() < 1e-8
    ):
        return None
    return Effect(model, effect.side.whole, effect.slopes)


def prepare(
    effect: Effect, values: Floats, present: Mask, noise: Floats, signed: bool
) -> tuple[tiles.Observed, tiles.Tile]:
    """`values` is subjects by components by locations, and `present` subjects by locations."""
    full, (n, k, width), p = effect.model, values.shape, len(effect.form)
    present = present | ~effect.involved[full.groups, None]
    # Without covariates, locations with the same group sizes share their model.
    keys = np.packbits(present, axis=0) if full.n_slopes else full.by_group(present * 1.0, 0)
    patterns = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    columns = {name: np.full(width, np.nan) for name in _FIGURES + ("estimate", "se") * signed}
    scaled, totals, weights = np.zeros(values.shape), np.ones(width), np.ones((p, width))
    forms = np.zeros((2 * p if full.n_slopes else 1, *values.shape))
    for pattern in range(patterns.max() + 1):
        at = np.flatnonzero(patterns == pattern)
        subjects = np.nonzero(present[:, at].T)[1].reshape(len(at), -1).T
        if (own := _own_effect(effect, subjects[:, 0], 2 if k == 1 else 3)) is None:
            continue
        model, place = own.model, (subjects[:, None], np.arange(k)[:, None], at)
        coefficients = np.tensordot(model.weights(np.eye(p)), values[place], 1)
        residuals = values[place] - np.tensordot(model.design(), coefficients, 1)
        try:
            found, residuals, shares = tiles.observe(
                own, coefficients, residuals, noise[at], signed
            )
        except HDRMError:
            # Too few subjects are left for the covariates, so the location has no test.
            continue
        for name, figures in found.items():
            columns[name][at] = figures
        scaled[place], totals[at] = residuals, tiles.totals_of(shares, residuals)
        if full.n_slopes:
            forms[(slice(None), *place)] = (
                tiles.covariate_forms(own, shares)[:, :, None, None] * residuals
            )
        else:
            forms[0][place] = residuals / model.sizes[model.groups, None, None]
            weights[:, at] = model.by_group(shares)[:, None]
    observed = tiles.Observed(columns, tiles.skewness(effect, scaled, signed))
    if full.n_slopes:
        return observed, tiles.Tile(
            [tiles.Form(slice(None), form.reshape(n, -1)) for form in forms], weights, totals
        )
    return observed, tiles.Tile(
        tiles.group_forms(effect, forms[0]), weights[effect.involved], totals
    )
