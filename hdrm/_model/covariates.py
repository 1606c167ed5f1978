"""Covariates as columns of the linear model, provided that the model can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate
from hdrm._linalg.design_matrix import LEAST_SHARE, DesignMatrix
from hdrm._linalg.effect import require_group_pairs
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Floats, Ints

# A column is collinear if its residual on the earlier ones is only rounding error: that of storing
# it in a file, relative to its SD, or that of centring it, relative to its size.
_ROUNDING_OF_SD = 1e-6
_ROUNDING_OF_SIZE = 1e-12


def covariate_terms(factors: Sequence[Factor], n_groups: int) -> tuple[Covariate, ...]:
    """Each covariate with the place of its slopes, which follow the means in the coefficients."""
    terms = []
    start = n_groups
    for factor in factors:
        stop = start + len(factor)
        terms.append(Covariate(factor, slice(start, stop)))
        start = stop
    return tuple(terms)


def covariate_columns(
    columns: Floats, factors: Sequence[Factor], sizes: Ints, subjects: Any
) -> Floats:
    """Centre `columns`, (subjects, slopes), and refuse them if the model cannot be fitted.

    The subjects are in group order. The levels of `factors`, one after another, label the slopes.
    """
    n_subjects, n_slopes = columns.shape
    n_coefficients = len(sizes) + n_slopes
    if n_subjects <= n_coefficients:
        raise HDRMError(
            f"{count(n_subjects, 'subject')} are too few for {count(len(sizes), 'group')} and "
            f"{count(n_slopes, 'slope')}. Leave out a covariate, or merge its levels."
        )
    require_group_pairs(n_coefficients)
    centred = columns - columns.mean(axis=0)
    design = DesignMatrix(sizes, centred)
    _require_not_collinear(design, columns, factors)
    is_fitted_exactly = 1 - design.leverage < LEAST_SHARE
    if is_fitted_exactly.any():
        raise HDRMError(
            f"The model fits the subjects {listing(subjects[is_fitted_exactly])} exactly "
            "(leverage 1), so their variance is unknown. Each is alone in its group or in a level "
            "of a covariate, or has an extreme value of one. Merge rare levels, or leave those "
            "subjects out."
        )
    return centred


def _require_not_collinear(
    design: DesignMatrix, uncentred: Floats, factors: Sequence[Factor]
) -> None:
    """Name the first column that adds nothing to the groups and the columns before it."""
    centred = design.covariates
    rounding = np.maximum(
        _ROUNDING_OF_SD * np.linalg.norm(centred, axis=0),
        _ROUNDING_OF_SIZE * np.linalg.norm(uncentred, axis=0),
    )
    is_collinear = design.added_lengths <= rounding
    if not is_collinear.any():
        return

    first = int(is_collinear.argmax())
    labels = [label for factor in factors for label in factor.levels]
    norms_within_groups = np.linalg.norm(design.centred(centred), axis=0)
    if norms_within_groups[first] <= rounding[first]:
        cause = "is constant, or collinear with the groups"
    else:
        cause = "is collinear with the groups and the covariates before it"
    raise HDRMError(
        f"The covariate {labels[first]!r} {cause}, so its slope cannot be estimated. Leave it out."
    )
