"""The test at each of some locations, and what resampling needs to repeat it.

A resample gives each subject's residuals one sign, after dividing them by √M_jj. Its
coefficients are then linear in the signs, and its t1 follows from them, since the sums of squares
do not change.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._ground.options import Floats
from hdrm._methods import many
from hdrm._products.effect import Effect


@dataclass(frozen=True, eq=False)
class Form:
    """Linear forms in the signs of some subjects: (signs ∘ each row of `weights`) · `matrix`."""

    subjects: slice
    matrix: Floats
    weights: Floats | None = None


@dataclass(frozen=True, eq=False)
class Tile:
    """The arguments of `kernels.statistics`, but for the signs."""

    forms: list[Form]
    weights: Floats
    totals: Floats


@dataclass(frozen=True, eq=False)
class Observed:
    """Figures by location, NaN where there is no test, and each subject's share in the skewness."""

    columns: many.Columns
    skewness: Floats


def contrasts_of(effect: Effect, signed: bool) -> Floats:
    """Rows over the coefficients of the groups involved, whose squares add up to Q/N."""
    model = effect.model
    basis, values = effect.directions
    rows = (basis * np.sqrt(values)).T
    if signed:
        rows[:, effect.target] = effect.side.whole.matrix()
    return np.ascontiguousarray(rows[:, np.append(effect.involved, np.ones(model.n_slopes, bool))])


def covariate_forms(effect: Effect, shares: Floats) -> Floats:
    """Weights for the coefficients b, then for ψ with Σ λ r² = Σ λ x² - b'ψ."""
    model = effect.model
    z, solver = model.design(), model.weights(np.eye(model.n_groups + model.n_slopes))
    return np.vstack([solver, 2 * z.T * shares - (z.T * shares) @ z @ solver])


def skewness(effect: Effect, residuals: Floats, signed: bool) -> Floats:
    """Three shares for each subject, summed over the locations but taken from a sample of them.

    The first add up to the skewness of the estimate. The second measure the asymmetry of the data
    with a bounded function, whose mean is a far steadier sign of it than a third moment is. The
    third are those with the sign that the subject has in the estimate.
    """
    influence = np.sqrt(effect.diagonal / effect.model.n)
    if signed:
        row = np.zeros(len(effect.form))
        row[effect.target] = effect.side.whole.matrix()[0]
        influence = effect.model.weights(row)
    model, (_, k, width) = effect.model, residuals.shape
    x = _flat(residuals[:, :, :: max(width // 64, 1)])
    spreads = np.sqrt(model.by_group(x * x, 0) / model.sizes[:, None])[model.groups]
    z = x / np.where(spreads > 0, spreads, np.inf)
    # 0.73 is the mean slope of tanh(2z) for normal z, so the level of a subject drops out.
    asymmetry = (0.73 * z - np.tanh(2 * z)).mean(axis=1) * effect.involved[model.groups]
    return width * np.array(
        [
            influence**3 * k**1.5 * (x * x * x).mean(axis=1),
            asymmetry,
            asymmetry * np.sign(influence),
        ]
    )


def observe(
    effect: Effect,
    coefficients: Floats,
    residuals: Floats,
    noise: Floats,
    signed: bool,
    mean_counts: Floats | None = None,
) -> tuple[many.Columns, Floats, Floats]:
    """Also return the residuals to resample, zero where there is no test, and λ/N.

    `coefficients` and `residuals` have components, then locations, as their last axes.
    `residuals` is overwritten.
    """
    model, k = effect.model, residuals.shape[1]
    shares = effect.residual_weights(by_subject=True) / model.n
    by_location = coefficients.transpose(2, 0, 1)
    norms = np.einsum("jsu,jsu->ju", residuals, residuals)
    squares, t1 = model.by_group(norms, 0).T, shares @ norms
    if k == 1:
        found = many.from_sums(effect, by_location, squares, t1 * model.n, None, False, mean_counts)
    else:
        found = many.from_residuals(
            effect, by_location, residuals.transpose(2, 0, 1), False, False, mean_counts
        )
    varies = (model.variances(squares)[:, effect.involved].max(axis=1) > noise) & (t1 > 0)
    t1 = np.where(varies & np.isfinite(found["pvalue"]), t1, np.nan)
    columns = {name: found[name] + 0 * t1 for name in ("pvalue", "df_num", "df_denom")}
    columns["statistic"] = found["q"] / model.n / t1
    if signed:
        columns["estimate"] = effect.side.whole.apply(by_location[:, effect.target, 0])[:, 0]
        columns["se"] = np.sqrt(t1)
    # Each location is scaled to t1 = 1, which F does not notice.
    residuals *= np.nan_to_num(t1**-0.5)
    residuals /= np.sqrt(np.maximum(model.kept, 1e-12))[:, None, None]
    return columns, residuals, shares


def _flat(residuals: Floats) -> Floats:
    return residuals.reshape(len(residuals), -1)


def group_forms(effect: Effect, scaled: Floats) -> list[Form]:
    """Without covariates, a sum over each involved group's own subjects."""
    sizes = effect.model.sizes[effect.involved]
    starts, own = effect.model.starts[effect.involved], np.cumsum(sizes) - sizes
    return [
        Form(slice(first, first + n), _flat(scaled[start : start + n]))
        for start, first, n in zip(starts, own, sizes, strict=True)
    ]


def totals_of(shares: Floats, residuals: Floats) -> Floats:
    """Σ λ x², and 1 where there is no test, which makes its resampled F zero."""
    totals = shares @ np.einsum("jsu,jsu->ju", residuals, residuals)
    return np.where(totals > 0, totals, 1.0)


def prepare(
    effect: Effect,
    coefficients: Floats,
    residuals: Floats,
    noise: Floats,
    signed: bool,
    mean_counts: Floats | None,
) -> tuple[Observed, Tile]:
    """For locations at which every subject has its values, or pseudo-observations."""
    model = effect.model
    columns, residuals, shares = observe(
        effect, coefficients, residuals, noise, signed, mean_counts
    )
    observed = Observed(columns, skewness(effect, residuals, signed))
    totals = totals_of(shares, residuals)
    if model.n_slopes:
        forms = [Form(slice(None), _flat(residuals), covariate_forms(effect, shares))]
        return observed, Tile(forms, np.ones((len(coefficients), len(totals))), totals)
    residuals /= model.sizes[model.groups, None, None]
    weights = model.by_group(shares)[effect.involved, None].repeat(len(totals), axis=1)
    return observed, Tile(group_forms(effect, residuals), weights, totals)
