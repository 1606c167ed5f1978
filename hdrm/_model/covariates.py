"""Covariates as columns of the linear model, provided that the model can be fitted.

Every column is centred at its mean in the sample, and only then multiplied by the groups that it
interacts with. So the groups' means are those at the average of each column.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout, Term, cell_labels, full_factorial
from hdrm._io.limits import require_few_slopes
from hdrm._io.subjects import Subjects
from hdrm._linalg.blocks import LEAST_SHARE
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import require_group_pairs
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing, quote
from hdrm._utils.options import Floats, Ints

if TYPE_CHECKING:
    from hdrm._io.predictors import Predictors

# A column is collinear if its residual on the earlier ones is only rounding error: that of storing
# it in a file, relative to its SD, or that of centring it, relative to its size.
_ROUNDING_OF_SD = 1e-6
_ROUNDING_OF_SIZE = 1e-12
# The model's columns, their centred copy, and the factorization of that.
_COPIES_OF_COLUMNS = 4


def cells_of_groups(between: tuple[Factor, ...], by: tuple[Factor, ...]) -> Ints:
    """Each group's cell of the factors `by`, which are some of those `between` subjects."""
    shape = [len(factor) if factor in by else 1 for factor in between]
    cells = np.arange(math.prod(shape)).reshape(shape)
    return np.broadcast_to(cells, [len(factor) for factor in between]).ravel()


def _with_margins(between: tuple[Factor, ...], stated: list[Term]) -> tuple[Term, ...]:
    """The terms and all that they contain, the shortest first, each in the design's order."""
    names = [factor.name for factor in between if any(factor.name in term for term in stated)]
    crossed = full_factorial(names)
    return tuple(term for term in crossed if any(set(term) <= set(each) for each in stated))


def _slopes_by_cell(by: tuple[Factor, ...], interactions: tuple[Term, ...]) -> Floats:
    """(cells of `by`, coefficients): a basis for the slopes that the interactions allow."""
    n_cells = math.prod(map(len, by))
    if not by or len(interactions[-1]) == len(by):
        return np.eye(n_cells)
    indicators = []
    for term in interactions:
        cells = cells_of_groups(by, tuple(factor for factor in by if factor.name in term))
        indicators.append(np.eye(cells.max() + 1)[cells])
    basis, singular, _ = np.linalg.svd(np.hstack(indicators), full_matrices=False)
    return basis[:, singular > 1e-9 * singular[0]]


def _to_orthonormal(centred: Floats) -> Floats:
    """See `Covariate`. The orthonormal columns have a mean square of 1."""
    if centred.shape[1] == 1:
        return np.ones((1, 1))
    return np.asarray(np.linalg.qr(centred, mode="r")) / math.sqrt(len(centred))


def _times_cells(
    covariate: Covariate, between: tuple[Factor, ...], groups: Ints, values: Floats
) -> Floats:
    """From (subjects, columns) to their products with the cells, (subjects, its coefficients)."""
    by_cell = covariate.by_cell[cells_of_groups(between, covariate.by)[groups]]
    return (by_cell[:, :, None] * values[:, None, :]).reshape(len(values), -1)


def columns_in_groups(
    covariate: Covariate, between: tuple[Factor, ...], groups: Ints, centred: Floats
) -> Floats:
    """The model's columns for a covariate, from its `centred` ones, (subjects, columns)."""
    return _times_cells(covariate, between, groups, centred @ covariate.from_orthonormal)


def rows_in_other_groups(layout: Layout, design: DesignMatrix, others: Ints) -> Floats:
    """Z of the curves, had those of each group been in the one that `others` has for it."""
    groups, rows = others[design.groups], design.matrix()
    rows[:, : design.n_groups] = np.eye(design.n_groups)[groups]
    for covariate in layout.covariates:
        # A curve's columns are its row of `by_cell` times its values, so this gives those back.
        own = covariate.by_cell[cells_of_groups(layout.between, covariate.by)[design.groups]]
        columns = rows[:, covariate.slopes].reshape(*own.shape, -1)
        values = np.einsum("js,jsc->jc", own, columns) / (own**2).sum(axis=1, keepdims=True)
        rows[:, covariate.slopes] = _times_cells(covariate, layout.between, groups, values)
    return rows


class _CodedTerm(NamedTuple):
    """A covariate with its columns as patsy coded them and centred, each (subjects, columns)."""

    covariate: Covariate
    coded: Floats
    centred: Floats


def _terms(coded: Floats, factors: Sequence[Factor], subjects: Subjects) -> list[_CodedTerm]:
    """Each covariate with the place of its slopes, which follow the means in the coefficients."""
    terms, start = [], subjects.n_groups
    ends = np.cumsum([len(factor) for factor in factors])
    for factor, values in zip(factors, np.split(coded, ends[:-1], axis=1), strict=True):
        interactions = _with_margins(subjects.factors, subjects.interactions.get(factor.name, []))
        by = tuple(other for other in subjects.factors if (other.name,) in interactions)
        by_cell = _slopes_by_cell(by, interactions)
        stop = start + by_cell.shape[1] * len(factor)
        require_few_slopes(stop - subjects.n_groups, len(values))
        require_group_pairs(stop)
        centred, slopes = values - values.mean(axis=0), slice(start, stop)
        covariate = Covariate(factor, slopes, by, interactions, by_cell, _to_orthonormal(centred))
        terms.append(_CodedTerm(covariate, values, centred))
        start = stop
    return terms


def covariate_columns(
    coded: Floats, factors: Sequence[Factor], subjects: Subjects, rows: Ints, sizes: Ints
) -> tuple[Floats, tuple[Covariate, ...]]:
    """The model's columns, (subjects, slopes), and their terms. It refuses what cannot be fitted.

    `coded` has the `rows` of `subjects`, which are in group order. The levels of `factors`, one
    after another, label its columns.
    """
    terms = _terms(coded, factors, subjects)
    n_slopes = terms[-1].covariate.slopes.stop - len(sizes)
    noun = "subject" if subjects.clusters is None else "curve"
    if len(rows) <= len(sizes) + n_slopes:
        raise HDRMError(
            f"{count(len(rows), noun)} are too few for {count(len(sizes), 'group')} and "
            f"{count(n_slopes, 'slope')}. Leave out a covariate, or merge its levels."
        )
    require_memory(
        _COPIES_OF_COLUMNS * len(rows) * n_slopes,
        f"Fitting {count(n_slopes, 'slope')} to {count(len(rows), noun)}",
        "Leave out a covariate or an interaction, or merge some levels.",
    )
    groups = np.arange(len(sizes)).repeat(sizes)
    between = subjects.factors
    # The checks take the columns as coded, so that they can name one.
    as_coded = [_times_cells(term.covariate, between, groups, term.centred) for term in terms]
    design = DesignMatrix(sizes, np.hstack(as_coded))
    _require_not_collinear(design, terms, subjects, rows)
    if subjects.clusters is None:
        # With clusters, a test is refused only if it draws on what a single cluster determines.
        _require_residuals(design, subjects, rows)
    columns = [columns_in_groups(term.covariate, between, groups, term.centred) for term in terms]
    return np.hstack(columns), tuple(term.covariate for term in terms)


def with_sources(layout: Layout, predictors: Predictors | None) -> Layout:
    """The layout in which each covariate knows the variables that it is made from."""
    if predictors is None:
        return layout
    covariates = []
    for covariate, term in zip(layout.covariates, predictors.terms, strict=True):
        sources = {code: list(map(str, predictors.variables_of((code,)))) for code in term}
        variables = predictors.variables_of(term)
        continuous = tuple(str(each) for each in variables if predictors.factor(each) is None)
        covariates.append(replace(covariate, sources=sources, continuous=continuous))
    return replace(layout, covariates=tuple(covariates))


def _require_residuals(design: DesignMatrix, subjects: Subjects, rows: Ints) -> None:
    is_fitted_exactly = 1 - design.leverage < LEAST_SHARE
    if is_fitted_exactly.any():
        raise HDRMError(
            f"The model fits the subjects {listing(subjects.ids[rows][is_fitted_exactly])} exactly "
            "(leverage 1), so their variance is unknown. Each is alone in its group or in a level "
            "of a covariate, has an extreme value of one, or is in a group with as many "
            "coefficients as subjects. Merge rare levels, or leave those subjects out."
        )


def _require_not_collinear(
    design: DesignMatrix, terms: list[_CodedTerm], subjects: Subjects, rows: Ints
) -> None:
    """Name the first covariate with a column that adds nothing to those before it."""
    between = subjects.factors
    uncentred = np.hstack(
        [_times_cells(term.covariate, between, design.groups, term.coded) for term in terms]
    )
    rounding = np.maximum(
        _ROUNDING_OF_SD * np.linalg.norm(design.covariates, axis=0),
        _ROUNDING_OF_SIZE * np.linalg.norm(uncentred, axis=0),
    )
    is_collinear = design.added_lengths <= rounding
    if not is_collinear.any():
        return

    first = int(is_collinear.argmax())
    is_constant = np.linalg.norm(design.centred(design.covariates)[:, first]) <= rounding[first]
    position = design.n_groups + first
    term = next(term for term in terms if position < term.covariate.slopes.stop)
    _refuse_own_intercept(term)
    _refuse_constants_in_clusters(terms, subjects, rows)
    raise _collinear(term.covariate, position - term.covariate.slopes.start, bool(is_constant))


def _refuse_own_intercept(term: _CodedTerm) -> None:
    """Stop at a basis whose columns add up to 1, as those of an unconstrained spline do."""
    if len(term.covariate.factor) > 1 and np.allclose(term.coded.sum(axis=1), 1):
        raise HDRMError(
            f"The covariate {term.covariate.factor.name!r} is collinear with the intercept, since "
            "its columns add up to 1. Pass constraints='center' to cr(), cc() or te(), and no "
            "include_intercept=True to bs(). Of other columns, leave one out."
        )


def _refuse_constants_in_clusters(terms: list[_CodedTerm], subjects: Subjects, rows: Ints) -> None:
    """If each cluster has an effect of its own, name the terms that those effects absorb."""
    columns = {term.covariate.factor.name: term.coded for term in terms}
    if subjects.clusters is None or columns.pop(subjects.clusters.factor.name, None) is None:
        return
    name, codes = subjects.clusters.factor.name, subjects.clusters.codes[rows]
    factors = {
        each.factor.name: each.codes[rows] for each in subjects.groups if len(each.factor) > 1
    }
    _, firsts, clusters = np.unique(codes, return_index=True, return_inverse=True)
    constant = [
        label
        for label, values in {**factors, **columns}.items()
        if np.abs(values - values[firsts[clusters]]).max() <= _ROUNDING_OF_SD * values.std()
    ]
    if constant:
        in_products = ""
        if not factors.keys().isdisjoint(constant):
            in_products = (
                " Each group always has its own mean, even if the formula has its factor only in "
                "a product. To keep such a product, replace it by a column of your own for each "
                "level but one, which is x in that level and 0 in the others. Name those columns "
                "in covariates=, so that they get slopes."
            )
        raise HDRMError(
            f"The covariate {name!r} gives each cluster its own effect, so it is collinear with "
            f"every term that is constant in a cluster: {listing(constant)}. Leave those out. Or, "
            f"to keep them, leave out the covariate {name!r} and split each predictor x that "
            f"varies inside clusters into its cluster mean, data.groupby({name!r})['x']"
            f".transform('mean'), and its deviation from that.{in_products}"
        )


def _collinear(covariate: Covariate, coefficient: int, is_constant: bool) -> HDRMError:
    cell, column = divmod(coefficient, len(covariate.factor))
    name = f"The covariate {covariate.factor.name!r}"
    remedy = "Leave it out"
    if len(covariate.factor) > 1:
        name += f" has a column, {covariate.factor.levels[column]!r}, that"
        remedy = f"Leave out {covariate.factor.name!r}, or give it fewer levels or columns"
    with_others = "is collinear with the groups and the covariates before it"
    if not covariate.by:
        cause = "is constant, or collinear with the groups" if is_constant else with_others
        return HDRMError(f"{name} {cause}, so its slope cannot be estimated. {remedy}.")
    factors = ":".join(factor.name for factor in covariate.by)
    has_slope_in_each_cell = len(covariate.by_cell) == covariate.by_cell.shape[1]
    where = quote(cell_labels(covariate.by)[cell]) if has_slope_in_each_cell else "at some level"
    cause = "is constant" if is_constant else with_others
    return HDRMError(
        f"{name} {cause} in {factors} {where}, so its slope there cannot be estimated. Leave out "
        f"its interaction with {factors}, or that level."
    )
