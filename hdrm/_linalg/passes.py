"""Passes that centre the data at its group means and project it, one block at a time.

`sub` is the companion of T_S, or one map for each group, and *contrasts* are its k rows. A block
holds some rows of the array, or all rows and a part of `Measurements.column_axis`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from hdrm._contrasts.contrast_set import Sub, of_group
from hdrm._contrasts.operators import Average, Centre, Identity, Kronecker, Matrix, Operator
from hdrm._linalg.measurements import Measurements, Reader
from hdrm._linalg.sources import CACHE_BLOCK, Task, join_rows, merge
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Ints

T = TypeVar("T")
# From a group's number and some of its projected residuals to sums that `merge` can add, or to
# None for a group that is not wanted.
GroupTask = Callable[[int, Floats], T | None]

# Each group in a block costs a call and a merge, so a block has at least so many rows per group.
_ROWS_PER_GROUP = 16


def split_factor(data: Measurements, sub: Operator) -> Operator:
    """The part of `sub` that acts across column blocks."""
    return sub.factors[data.column_axis - 1] if isinstance(sub, Kronecker) else sub


def with_split_factor(data: Measurements, sub: Operator, factor: Operator) -> Operator:
    """`sub` with `factor` in the place of its `split_factor`."""
    if not isinstance(sub, Kronecker):
        return factor
    axis = data.column_axis - 1
    return Kronecker((*sub.factors[:axis], factor, *sub.factors[axis + 1 :]))


def streams(data: Measurements, sub: Sub) -> bool:
    """Whether each column block contributes its own inner products."""
    return not isinstance(sub, tuple) and isinstance(split_factor(data, sub), (Identity, Centre))


def restricted(data: Measurements, sub: Operator, span: slice) -> Operator:
    """The columns of `sub` that meet one block, with any centring across blocks left out."""
    factor = split_factor(data, sub)
    index = span if isinstance(sub, Kronecker) else data.columns(span)
    n_columns = index.stop - index.start if isinstance(index, slice) else len(index)
    in_block: Operator
    if isinstance(factor, (Identity, Centre)):
        in_block = Identity(n_columns)
    elif isinstance(factor, Average):
        in_block = Matrix(np.full((1, n_columns), factor.size**-0.5))
    else:
        in_block = factor.columns(index)
    return with_split_factor(data, sub, in_block)


def _projects_by_column(data: Measurements, sub: Sub) -> bool:
    """Whether to read a wide store by column blocks, whose projections then add up."""
    return data.is_wide and not data.source.in_memory and not streams(data, sub)


def _projected_groups(reader: Reader, sub: Sub, block: Any) -> Iterator[tuple[int, Any, Floats]]:
    """Each group's number, its rows in the block, and their residuals as (rows, contrasts)."""
    for group, rows, residuals in reader(block):
        yield group, rows, of_group(sub, group).apply(residuals)


def _project_block(reader: Reader, sub: Sub, first_row: int, block: Any) -> dict[int, Floats]:
    projection = np.zeros((len(block), of_group(sub, 0).width))
    for _, rows, projected in _projected_groups(reader, sub, block):
        projection[rows] = projected
    return {first_row: projection}


def _require_centred(data: Measurements, sub: Sub, group_sums: Floats, total: float) -> None:
    """Refuse residuals whose sums, (groups, contrasts), are not zero beside their squares."""
    drift = (group_sums**2 / data.sizes[:, None]).sum()
    data.require_unchanged(drift, total, sub)


def projected_rows(data: Measurements, sub: Sub) -> Floats:
    """The projected residuals in group order, as (subjects, contrasts)."""
    if isinstance(sub, Average):
        return data.row_means[:, None] * math.sqrt(data.width)
    n_rows, n_contrasts = len(data.codes), of_group(sub, 0).width
    require_memory(
        3 * n_rows * n_contrasts,
        f"Holding {n_rows:,} subjects by {n_contrasts:,} contrasts",
        "Use a named hypothesis or a term with an exact estimator, which read the data in blocks.",
    )

    def row_task(span: slice) -> Task[dict[int, Floats]]:
        return partial(_project_block, data.reader(0, span), sub, span.start)

    def column_task(span: slice) -> Task[dict[int, Floats]]:
        in_block: Sub
        if isinstance(sub, tuple):
            in_block = tuple(restricted(data, part, span) for part in sub)
        else:
            in_block = restricted(data, sub, span)
        return partial(_project_block, data.reader(data.column_axis, span), in_block, 0)

    if _projects_by_column(data, sub):
        blocks = data.source.fold(data.column_axis, column_task, "Projecting data")
    else:
        blocks = data.source.fold(0, row_task, "Projecting data")
    rows = join_rows(blocks)[data.order]
    _require_centred(data, sub, data.design.by_group(rows, 0), float(np.vdot(rows, rows)))
    return rows


def _project_columns(
    reader: Reader, index: tuple[slice, ...], sub: Operator, columns: Ints, start: int, block: Any
) -> dict[int, Floats]:
    """Some columns of the projection of ``block[index]``. The block's first row is `start`."""
    return {start: _project_block(reader, sub, start, block[index])[start][:, columns]}


def projected_columns(data: Measurements, sub: Operator, columns: Ints) -> Floats:
    """Some columns of `projected_rows`, without holding the others for all subjects at once."""
    if isinstance(sub, Average) or _projects_by_column(data, sub):
        return projected_rows(data, sub)[:, columns]

    def task_for(span: slice) -> Task[dict[int, Floats]]:
        return partial(_project_columns, data.reader(0, span), (), sub, columns, span.start)

    return join_rows(data.source.fold(0, task_for, "Sampling"))[data.order]


def sampled_rows(
    data: Measurements, operators: tuple[Operator, ...], factor: int, most: int
) -> Floats:
    """As `projected_rows`, for at `most` so many evenly spaced contrasts.

    `operators` has one for each within factor, and that at `factor` must be the identity. Only some
    of its levels are projected.
    """
    n_contrasts = math.prod(operator.width for operator in operators)
    levels = slice(0, data.shape[factor], math.ceil(n_contrasts / most))
    of_levels = Identity(len(range(levels.stop)[levels]))
    sub = Kronecker((*operators[:factor], of_levels, *operators[factor + 1 :]))
    index = (slice(None),) * (1 + factor) + (levels,)
    columns = np.arange(0, sub.width, math.ceil(sub.width / most))
    of_columns = data.reader(1 + factor, levels)

    def task_for(span: slice) -> Task[dict[int, Floats]]:
        reader = replace(
            data.reader(0, span), centres=of_columns.centres, factors=of_columns.factors
        )
        return partial(_project_columns, reader, index, sub, columns, span.start)

    # In memory a block is a view, of which only the sample is touched.
    blocks = data.source.fold(0, task_for, "Sampling", at_least=CACHE_BLOCK // sub.size + 1)
    return join_rows(blocks)[data.order]


@dataclass(frozen=True, eq=False)
class _GroupResults(Generic[T]):
    """What a `GroupTask` gave for each group, and each block's squared norms by its first row."""

    by_group: dict[int, T]
    norms: dict[int, Floats]


def _run_on_groups(
    reader: Reader, sub: Sub, task: GroupTask[T], first_row: int, block: Any
) -> _GroupResults[T]:
    by_group = {}
    norms = np.zeros(len(block))
    for group, rows, projected in _projected_groups(reader, sub, block):
        norms[rows] = np.einsum("jt,jt->j", projected, projected)
        sums = task(group, projected)
        if sums is not None:
            by_group[group] = sums
    return _GroupResults(by_group, {first_row: norms})


def fold_rows(data: Measurements, sub: Sub, task: GroupTask[T]) -> tuple[dict[int, T], Floats]:
    """Sum `task` over row blocks for each group; also return each subject's squared norm."""

    def task_for(span: slice) -> Task[_GroupResults[T]]:
        return partial(_run_on_groups, data.reader(0, span), sub, task, span.start)

    shortest = _ROWS_PER_GROUP * len(data.sizes)
    results = data.source.fold(0, task_for, "Summing moments", at_least=shortest)
    return results.by_group, join_rows(results.norms)[data.order]


def _nothing(group: int, rows: Floats) -> None:
    return None


def squared_norms(data: Measurements, sub: Sub) -> Floats:
    """Each subject's squared projected residuals, without their inner products."""
    return fold_rows(data, sub, _nothing)[1]


@dataclass(frozen=True, eq=False)
class _SquareSums:
    """Sums over the projected residuals of some blocks.

    Attributes
    ----------
    sums, squares : (contrasts,) for each group that occurs
    weighted : (weightings, contrasts), or None without weights or without subjects
    """

    sums: dict[int, Floats]
    squares: dict[int, Floats]
    weighted: Floats | None


def _square_block(reader: Reader, sub: Sub, weights: Floats | None, block: Any) -> _SquareSums:
    sums, squares, weighted = {}, {}, None
    for group, rows, projected in _projected_groups(reader, sub, block):
        sums[group] = projected.sum(axis=0)
        squares[group] = np.einsum("jt,jt->t", projected, projected)
        if weights is not None:
            weighted = merge(weighted, weights[:, rows] @ (projected * projected))
    return _SquareSums(sums, squares, weighted)


def squared_residuals(
    data: Measurements, sub: Sub, weights: Floats | None = None
) -> tuple[Floats, Floats | None]:
    """The squared residuals in each row of `sub`, summed by group and with `weights`.

    `weights` has a row of `DesignMatrix.robust_weights` for each weighting. The results are
    (groups, contrasts), and (weightings, contrasts) or None without weights.
    """
    design = data.design
    # A block of rows could split a cluster.
    if design.has_clusters or _projects_by_column(data, sub):
        # `projected_rows` checks that the residuals are centred.
        residuals = projected_rows(data, sub)
        squares = residuals**2
        if weights is None:
            return design.by_group(squares, 0), None
        weighted = [design.weighted_squares(w, residuals[:, None], squares).sum(0) for w in weights]
        return design.by_group(squares, 0), np.array(weighted)

    # Sum over row blocks, so that the projection is never held as a whole.
    by_row = None
    if weights is not None:
        by_row = np.zeros((len(weights), len(data.codes)))
        by_row[:, data.order] = weights

    def task_for(span: slice) -> Task[_SquareSums]:
        in_block = None if by_row is None else by_row[:, span]
        return partial(_square_block, data.reader(0, span), sub, in_block)

    growth = of_group(sub, 0).width / data.width
    totals = data.source.fold(0, task_for, "Summing squares", growth=growth)
    sums = np.array([totals.sums[i] for i in range(len(data.sizes))])
    squares = np.array([totals.squares[i] for i in range(len(data.sizes))])
    _require_centred(data, sub, sums, squares.sum())
    return squares, totals.weighted
