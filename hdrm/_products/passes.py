"""Passes that centre the data at its group means and project it, one block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.operators import (
    Average,
    Centre,
    Identity,
    Kronecker,
    Matrix,
    Operator,
)
from hdrm._hypothesis.resolved import Sub, of_group
from hdrm._products.measurements import Measurements, Reader
from hdrm._products.sources import Sums, Task, merge

GroupTask = Callable[[int, Floats], Sums]

_MOST_CANCELLED = 30


def _split_factor(data: Measurements, sub: Operator) -> Operator:
    """The part of `sub` that acts across column blocks."""
    return sub.factors[data.column_axis - 1] if isinstance(sub, Kronecker) else sub


def _with_split_factor(data: Measurements, sub: Operator, factor: Operator) -> Operator:
    if not isinstance(sub, Kronecker):
        return factor
    axis = data.column_axis - 1
    return Kronecker((*sub.factors[:axis], factor, *sub.factors[axis + 1 :]))


def streams(data: Measurements, sub: Sub) -> bool:
    """Whether each column block contributes its own inner products."""
    return not isinstance(sub, tuple) and isinstance(_split_factor(data, sub), (Identity, Centre))


def _restricted(data: Measurements, sub: Operator, span: slice) -> Operator:
    """The columns of `sub` that meet one block, with any centring across blocks left out."""
    factor = _split_factor(data, sub)
    index = span if isinstance(sub, Kronecker) else data.columns(span)
    n = index.stop - index.start if isinstance(index, slice) else len(index)
    own: Operator
    if isinstance(factor, (Identity, Centre)):
        own = Identity(n)
    elif isinstance(factor, Average):
        own = Matrix(np.full((1, n), factor.size**-0.5))
    else:
        own = factor.columns(index)
    return _with_split_factor(data, sub, own)


def _map_rows(reader: Reader, sub: Sub, block: Any) -> Iterator[tuple[int, Any, Floats]]:
    for group, rows, x in reader(block):
        yield group, rows, of_group(sub, group).apply(x)


def _collect_block(reader: Reader, sub: Sub, key: int, block: Any) -> Sums:
    mapped = np.zeros((len(block), of_group(sub, 0).width))
    for _, rows, x in _map_rows(reader, sub, block):
        mapped[rows] = x
    return {key: mapped}


def projected_rows(data: Measurements, sub: Sub) -> Floats:
    """The centred, projected subjects in group order: an N x k array."""
    if isinstance(sub, Average):
        return data.row_means[:, None] * math.sqrt(data.width)
    n, k = len(data.codes), of_group(sub, 0).width
    require_memory(
        3 * n * k,
        f"Holding {n:,} subjects by {k:,} contrasts",
        "Use a named hypothesis or a term with an exact estimator, which read the data in blocks.",
    )
    by_column = data.is_wide and not data.source.in_memory and not streams(data, sub)

    def task_for(span: slice) -> Task:
        if not by_column:
            return partial(_collect_block, data.reader(0, span), sub, span.start)
        own: Sub = (
            tuple(_restricted(data, part, span) for part in sub)
            if isinstance(sub, tuple)
            else _restricted(data, sub, span)
        )
        return partial(_collect_block, data.reader(data.column_axis, span), own, 0)

    sums = data.source.fold(data.column_axis if by_column else 0, task_for, "Projecting data")
    rows = np.concatenate([sums.pop(key) for key in sorted(sums)])[data.order]
    drift = (data.model.by_group(rows, 0) ** 2 / data.sizes[:, None]).sum()
    data.require_unchanged(drift, np.vdot(rows, rows), sub)
    return rows


def _reduce_block(reader: Reader, sub: Sub, task: GroupTask, start: int, block: Any) -> Sums:
    found: Sums = {}
    norms = np.zeros(len(block))
    for group, rows, x in _map_rows(reader, sub, block):
        norms[rows] = np.einsum("jt,jt->j", x, x)
        found.update(task(group, x))
    found["norms", start] = norms
    return found


def fold_rows(data: Measurements, sub: Sub, task: GroupTask) -> tuple[Sums, Floats]:
    """Sum ``task(group, rows)`` over row blocks; also return each subject's squared norm."""
    sums = data.source.fold(
        0,
        lambda span: partial(_reduce_block, data.reader(0, span), sub, task, span.start),
        "Summing moments",
        at_least=16 * len(data.sizes),
    )
    keys = sorted(key for key in sums if key[0] == "norms")
    return sums, np.concatenate([sums.pop(key) for key in keys])[data.order]


def _squares_block(reader: Reader, sub: Sub, weights: Floats | None, block: Any) -> Sums:
    found: Sums = {}
    for group, rows, x in _map_rows(reader, sub, block):
        found["sums", group] = x.sum(axis=0)
        found["squares", group] = np.einsum("jt,jt->t", x, x)
        if weights is not None:
            merge(found, {"weighted": weights[:, rows] @ (x * x)})
    return found


def squared_residuals(
    data: Measurements, sub: Sub, weights: Floats | None = None
) -> tuple[Floats, Floats | None]:
    """For each row of `sub`: the squared residuals summed by group, and with rows of `weights`."""
    model, k = data.model, of_group(sub, 0).width
    if data.is_wide and not data.source.in_memory and not streams(data, sub):
        rows = projected_rows(data, sub)
        sums, rows = model.by_group(rows, 0), rows * rows
        squares, weighted = model.by_group(rows, 0), None if weights is None else weights @ rows
    else:
        spread = None
        if weights is not None:
            spread = np.zeros((len(weights), len(data.codes)))
            spread[:, data.order] = weights

        def task_for(span: slice) -> Task:
            own = None if spread is None else spread[:, span]
            return partial(_squares_block, data.reader(0, span), sub, own)

        found = data.source.fold(0, task_for, "Summing squares", growth=k / data.width)
        sums, squares = (
            np.array([found[kind, i] for i in range(model.n_groups)])
            for kind in ("sums", "squares")
        )
        weighted = found.get("weighted")
    data.require_unchanged((sums**2 / data.sizes[:, None]).sum(), squares.sum(), sub)
    return squares, weighted


def _gram_block(
    reader: Reader, sizes: Ints, sub: Operator, offsets: Floats | None, block: Any
) -> Sums:
    n = int(sizes.sum())
    layout: Any = "F" if block.ndim == 2 and block.strides[0] < block.strides[1] else "C"
    assert reader.centres is not None
    rows: Floats = np.empty((n + len(reader.centres), sub.size), order=layout)
    start = 0
    for group, members in reader.groups:
        reader.residuals(block, group, members, out=rows[start : start + sizes[group]])
        start += sizes[group]
    rows[n:] = reader.centres
    rows = sub.apply(rows)
    if offsets is not None:
        rows = rows.reshape(len(rows), offsets.shape[1], -1, offsets.shape[3])
        rows -= offsets
        rows = rows.reshape(len(rows), -1)
    return {"gram": rows @ rows.T}


def _centring_offsets(data: Measurements, sub: Operator) -> Floats | None:
    """What centring along the split axis subtracts from each subject and each group mean."""
    factor = _split_factor(data, sub)
    if not isinstance(factor, Centre):
        return None
    average = _with_split_factor(data, sub, Average(factor.size))
    stacked = np.vstack([projected_rows(data, average), average.apply(data.coefficients)])
    before = sub.factors[: data.column_axis - 1] if isinstance(sub, Kronecker) else ()
    shape = (len(stacked), math.prod(f.width for f in before), 1, -1)
    return stacked.reshape(shape) / math.sqrt(factor.size)


def _plain_block(block: Any) -> Sums:
    return {"gram": block @ block.T}


def _centred_afterwards(data: Measurements, sub: Operator) -> Floats | None:
    """`streamed_gram` without touching the blocks, if that loses at most a few digits.

    That is so for data near zero, as filtered signals are. None says that it is not.
    """
    model, array = data.model, data.source.array
    plain = (
        isinstance(sub, Centre)
        and len(data.shape) == 1
        and array.dtype == np.float64
        and data.unit == 1
    )
    if not plain or not data.source.in_memory or data.width < 50 * len(array):
        return None
    levels, spread = np.append(data.row_means, data.coefficients.mean(axis=1)), data.variances.sum()
    if data.mean_squares.sum() > _MOST_CANCELLED * (
        spread - data.width * (data.row_means**2).mean()
    ):
        return None
    raw = data.source.fold(1, lambda _: _plain_block, "Inner products", 2 * len(array))["gram"]
    both = raw = raw[np.ix_(data.order, data.order)]
    solver = model.weights(np.eye(len(data.coefficients)))
    for _ in range(2):
        fitted = solver @ both
        both = np.vstack([both - model.design() @ fitted, fitted]).T
    # Means that are not those of the first pass show an edit, which the careful pass reports.
    stored, largest = np.einsum("it,it->i", data.means, data.means), raw.diagonal().max()
    same = np.abs(both.diagonal()[model.n :][: len(stored)] - stored).max() <= 1e-12 * largest
    both -= data.width * np.outer(levels, levels)
    return (
        both if same and both.diagonal()[: model.n].min() * _MOST_CANCELLED**2 > largest else None
    )


def streamed_gram(data: Measurements, sub: Operator) -> Floats:
    """Inner products of the N projected residuals followed by the projected coefficients."""
    if (both := _centred_afterwards(data, sub)) is not None:
        return both
    offsets, axis = _centring_offsets(data, sub), data.column_axis

    def task_for(span: slice) -> Task:
        reader = data.reader(axis, span)
        own = _restricted(data, sub, span)
        return partial(_gram_block, reader, data.sizes, own, offsets)

    # A block much narrower than N would spend its time adding N x N partial sums.
    wide_enough = 2 * len(data.order) * data.shape[axis - 1] // data.width + 1
    return np.asarray(data.source.fold(axis, task_for, "Inner products", wide_enough)["gram"])
