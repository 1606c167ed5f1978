"""Find a predictor that varies both between and inside clusters, whose slope then mixes the two."""

from __future__ import annotations

import numpy as np

from hdrm._inference.f_distribution import f_tail
from hdrm._io.labels.layout import Covariate
from hdrm._linalg.clusters import ClusterDesign
from hdrm._model.fitted import FittedModel
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.options import Floats, Ints

# A side with less of the predictor's variance than this hardly moves the slope.
_LEAST_SHARE = 0.05
_LEVEL_FOR_MEANS, _LEVEL_FOR_SLOPES = 0.001, 0.01
_ROUNDING = 1e-9


def _cluster_means(values: Floats, codes: Ints) -> Floats:
    """For each curve, the mean of its cluster."""
    return np.asarray((np.bincount(codes, values) / np.bincount(codes))[codes])


def _share_between(values: Floats, codes: Ints) -> float | None:
    """The share of the variance between clusters, if both sides have some beyond chance."""
    means, n_clusters = _cluster_means(values, codes), int(codes.max()) + 1
    df_between, df_inside = n_clusters - 1, len(codes) - n_clusters
    between, inside = means @ means, np.sum((values - means) ** 2)
    if not df_inside or inside < _LEAST_SHARE * (between + inside):
        return None
    by_chance = inside * df_between / df_inside
    is_small = between - by_chance < _LEAST_SHARE * (between + inside)
    if is_small or f_tail(between / by_chance, df_between, df_inside) > _LEVEL_FOR_MEANS:
        return None
    return float(between / (between + inside))


def _directions(covariate: Covariate, curves: FittedModel, codes: Ints) -> Floats:
    """(columns, curves): what the rest of the model leaves of the covariate's columns.

    Those are the weights of its mean slopes. So with an effect for each cluster, nothing is left
    between them. The columns of a spline are combined so that no basis changes the result, with
    the largest share between clusters first.
    """
    mean_slopes = covariate.grid.reshape(-1, len(covariate.factor), covariate.grid.shape[1]).mean(0)
    weights = curves.design.weights(curves.design.over_coefficients(mean_slopes, covariate.slopes))
    basis = np.linalg.qr(weights.T)[0].T
    means = np.array([_cluster_means(column, codes) for column in basis])
    return np.asarray(np.linalg.svd(means, full_matrices=False)[0].T @ basis)


def _slopes_differ(predictor: Floats, curves: FittedModel, codes: Ints, level: float) -> bool:
    """Mundlak's test on the curves' averages: whether the clusters' means add to the model."""
    basis, residuals = curves.design.orthonormal(), curves.data.row_means
    means = _cluster_means(predictor, codes)
    added = means - basis @ (basis.T @ means)
    if added @ added <= _ROUNDING * (means @ means):
        return False
    squares, products = np.bincount(codes, added**2), np.bincount(codes, added * residuals)
    slope = products.sum() / squares.sum()
    # The jackknife over clusters, each of which takes its share of the other coefficients along.
    left = np.maximum(squares.sum() - squares, _ROUNDING * squares.sum())
    df = len(squares) - 2 - curves.design.n_groups
    variance = np.sum(((products - slope * squares) / left) ** 2) * len(squares) / max(df, 1)
    return bool(df > 0 and variance > 0 and f_tail(slope**2 / variance, 1, df) < level)


def _how_to_part(covariate: Covariate, cluster: str) -> str:
    name = covariate.name
    if not cluster or not name.isidentifier() or not cluster.isidentifier():
        return (
            "To part them, pass its cluster means and the deviations from those as two covariates. "
            "For the slope inside alone, add the clusters as a categorical covariate."
        )
    return (
        f"To part them, replace it by its means, {name}_mean = data.groupby({cluster!r})[{name!r}]"
        f".transform('mean'), and its deviations from those. For the slope inside alone, add "
        f"'C({cluster})' to covariates=, and leave out what is constant in each {cluster}."
    )


def mixed_slopes(model: FittedModel) -> tuple[list[str], list[Diagnostic]]:
    """A note for each such predictor, or a warning if its two slopes clearly differ."""
    notes, diagnostics = [], []
    design, clustering = model.design, model.layout.clustering
    if not isinstance(design, ClusterDesign) or clustering is None:
        return [], []
    curves = model.of_curves
    for covariate in model.layout.covariates:
        if covariate.factor.reference is not None and len(covariate.factor) > 1:
            continue
        directions = _directions(covariate, curves, design.codes)
        shares = [_share_between(direction, design.codes) for direction in directions]
        mixed = directions[[share is not None for share in shares]]
        if not len(mixed):
            continue
        share, level = max(filter(None, shares)), _LEVEL_FOR_SLOPES / len(mixed)
        plural = f"{clustering.noun}s"
        mixes = (
            f"{covariate.name!r} varies both between {plural} ({share:.0%} of the variance that "
            "the other terms leave it) and inside them, so its slope mixes the two"
        )
        advice = _how_to_part(covariate, clustering.name)
        if any(_slopes_differ(direction, curves, design.codes, level) for direction in mixed):
            message = f"{mixes}, which clearly differ here. {advice}"
            diagnostics.append(data_warning("mixed_slopes", message))
        else:
            notes.append(f"{mixes}. {advice}")
    return notes, diagnostics
