"""Covariates as columns of the linear model, provided that the model can be fitted."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats, Ints
from hdrm._labels.layout import Covariate
from hdrm._products.coupling import require_group_pairs
from hdrm._products.model import LinearModel
from hdrm._readers.covariates import Covariates


def covariate_columns(
    covariates: Covariates, rows: Ints, sizes: Ints, subjects: Any
) -> tuple[Floats, tuple[Covariate, ...]]:
    """The centred columns for `rows`, which are the subjects in group order, and their terms."""
    columns, factors = covariates.code(rows)
    ends = np.cumsum([len(sizes), *map(len, factors)]).tolist()
    if len(rows) < ends[-1] + 1:
        raise HDRMError(
            f"{count(len(rows), 'subject')} are too few for {count(len(sizes), 'group')} and "
            f"{count(columns.shape[1], 'slope')}. Leave out a covariate, or merge its levels."
        )
    require_group_pairs(ends[-1])
    centred = columns - columns.mean(axis=0)
    model = LinearModel(sizes, centred)
    # Less than this is within the rounding error of a column, or of a file that held it.
    floor = np.maximum(
        1e-6 * np.linalg.norm(centred, axis=0), 1e-12 * np.linalg.norm(columns, axis=0)
    )
    inside = np.linalg.norm(
        centred - (model.by_group(centred, 0) / sizes[:, None])[model.groups], axis=0
    )
    if (collinear := model.added <= floor).any():
        first = int(collinear.argmax())
        label = [label for factor in factors for label in factor.levels][first]
        cause = (
            "is constant, or collinear with the groups"
            if inside[first] <= floor[first]
            else "is collinear with the groups and the covariates before it"
        )
        raise HDRMError(
            f"The covariate {label!r} {cause}, so its slope cannot be estimated. Leave it out."
        )
    if (alone := model.kept < 1e-8).any():
        raise HDRMError(
            f"The model fits the subjects {listing(subjects[alone])} exactly (leverage 1), so "
            "their variance is unknown. Each is alone in its group or in a level of a covariate, "
            "or has an extreme value of one. Merge rare levels, or leave those subjects out."
        )
    terms = (Covariate(factor, slice(*ends[i : i + 2])) for i, factor in enumerate(factors))
    return centred, tuple(terms)
