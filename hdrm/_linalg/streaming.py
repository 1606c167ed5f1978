"""The inner products of wide data as a sum over column blocks, so that no projection is held.

They are those of the *stack*: the subjects' projected residuals in group order, and below them
the projected coefficients. "Numerical accuracy" in the methods page says when it is centred.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from hdrm._contrasts.operators import Average, Centre, Identity, Kronecker, Operator
from hdrm._linalg.measurements import Measurements, Reader
from hdrm._linalg.passes import projected_rows, restricted, split_factor, with_split_factor
from hdrm._linalg.sources import Task
from hdrm._utils.options import Floats, Ints

# Centring after the product may cancel this factor of the squares on average, and its square,
# which is three digits, for any one subject.
_MOST_CANCELLED = 30
# With fewer measurements for each subject, centring the N x N products saves nothing.
_LEAST_WIDTH_PER_SUBJECT = 50
# Two passes over the same data agree to this share of the largest squared norm.
_SAME_MEANS = 1e-12
# A block much narrower than N would spend its time adding N x N partial sums.
_BLOCK_WIDTH_PER_SUBJECT = 2


def _products_of_stack(
    reader: Reader, sizes: Ints, sub: Operator, offsets: Floats | None, block: Any
) -> Floats:
    """One column block's share of the products. `sub` is restricted to that block."""
    assert reader.centres is not None
    n_subjects = int(sizes.sum())
    # In the block's own memory order, filling the stack is no transposition.
    order: Any = "F" if block.ndim == 2 and block.strides[0] < block.strides[1] else "C"
    stack: Floats = np.empty((n_subjects + len(reader.centres), sub.size), order=order)
    start = 0
    for group, rows in reader.groups:
        reader.residuals(block, group, rows, out=stack[start : start + sizes[group]])
        start += sizes[group]
    stack[n_subjects:] = reader.centres
    stack = sub.apply(stack)
    if offsets is not None:
        stack = stack.reshape(len(stack), offsets.shape[1], -1, offsets.shape[3])
        stack -= offsets
        stack = stack.reshape(len(stack), -1)
    return stack @ stack.T


def _centring_offsets(data: Measurements, sub: Operator) -> Floats | None:
    """The stack's means along the split axis, which no block can know, if `sub` centres there.

    The shape is (stack, contrasts of the axes before it, 1, contrasts of the axes after it).
    """
    factor = split_factor(data, sub)
    if not isinstance(factor, Centre):
        return None
    average = with_split_factor(data, sub, Average(factor.size))
    stack = np.vstack([projected_rows(data, average), average.apply(data.coefficients)])
    before = sub.factors[: data.column_axis - 1] if isinstance(sub, Kronecker) else ()
    shape = (len(stack), math.prod(part.width for part in before), 1, -1)
    # `Average` gives √size times the mean.
    return stack.reshape(shape) / math.sqrt(factor.size)


def _centred_first(data: Measurements, sub: Operator) -> Floats:
    """`streamed_gram` for any data: each block is centred and projected before its product."""
    axis = data.column_axis
    n_columns = _BLOCK_WIDTH_PER_SUBJECT * len(data.order)
    shortest = n_columns * data.shape[axis - 1] // data.width + 1
    # A lone block can take all of `sub`, and needs no pass for the offsets.
    is_one_block = data.source.is_one_block(axis, shortest)
    offsets = None if is_one_block else _centring_offsets(data, sub)

    def task_for(span: slice) -> Task[Floats]:
        in_block = sub if is_one_block else restricted(data, sub, span)
        return partial(_products_of_stack, data.reader(axis, span), data.sizes, in_block, offsets)

    return np.asarray(data.source.fold(axis, task_for, "Inner products", shortest))


def _may_centre_afterwards(data: Measurements, sub: Operator) -> bool:
    """Whether BLAS can take the array as it is, and it lies near zero, as filtered signals do."""
    array = data.source.array
    is_plain = (
        isinstance(sub, Centre if data.factors is None else Identity)
        and len(data.shape) == 1
        and array.dtype == np.float64
        and data.unit == 1
        and data.source.in_memory
    )
    if not is_plain or data.width < _LEAST_WIDTH_PER_SUBJECT * len(array):
        return False
    centred_squares = data.variances.sum()
    if isinstance(sub, Centre):
        centred_squares -= data.width * (data.row_means**2).mean()
    return bool(data.mean_squares.sum() <= _MOST_CANCELLED * centred_squares)


def _raw_products(factors: Floats | None, block: Any) -> Floats:
    if factors is not None:
        block = block * factors
    return block @ block.T


def _centred_afterwards(data: Measurements, sub: Operator) -> Floats | None:
    """`streamed_gram` from the raw products. None if that cannot be trusted."""
    design = data.design
    shortest = _BLOCK_WIDTH_PER_SUBJECT * len(data.source.array)

    def task_for(span: slice) -> Task[Floats]:
        return partial(_raw_products, None if data.factors is None else data.factors[span])

    raw = data.source.fold(1, task_for, "Inner products", shortest)
    raw = raw[np.ix_(data.order, data.order)]
    largest = raw.diagonal().max()

    # The stack is [M; Z⁺] X, so that map is applied to one side of XX' and then to the other.
    pseudo_inverse = design.weights(np.eye(len(data.coefficients)))
    products = raw
    for _ in range(2):
        coefficients = pseudo_inverse @ products
        products = np.vstack([products - design.matrix() @ coefficients, coefficients]).T

    # Means that are not those of the first pass show an edit, which `_centred_first` reports.
    norms_then = np.einsum("it,it->i", data.means, data.means)
    norms_now = products.diagonal()[design.n : design.n + design.n_groups]
    is_unchanged = np.abs(norms_now - norms_then).max() <= _SAME_MEANS * largest

    if isinstance(sub, Centre):
        # Centring two rows of d values takes d times the product of their means off their product.
        levels = np.append(data.row_means, data.coefficients.mean(axis=1))
        products -= data.width * np.outer(levels, levels)
    is_accurate = products.diagonal()[: design.n].min() * _MOST_CANCELLED**2 > largest
    return products if is_unchanged and is_accurate else None


def streamed_gram(data: Measurements, sub: Operator) -> Floats:
    """The inner products of the stack, as (subjects + coefficients, subjects + coefficients)."""
    if _may_centre_afterwards(data, sub):
        products = _centred_afterwards(data, sub)
        if products is not None:
            return products
    return _centred_first(data, sub)
