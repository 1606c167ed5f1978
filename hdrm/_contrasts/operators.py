"""Linear maps that act on the last axis of an array without being stored as matrices.

An operator is the companion L of "The statistic" in the methods page. In the shapes below, `...`
stands for any leading axes, such as subjects, which pass through unchanged.
"""

from __future__ import annotations

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hdrm._utils.arrays import is_sparse
from hdrm._utils.options import Floats, Ints


class Operator(ABC):
    """A matrix L with `size` columns and `width` rows. The hypothesis tests T = L'L.

    Equal operators compare equal, which is how terms come to share inner products.
    """

    size: int

    @property
    def width(self) -> int:
        return self.size

    @property
    def rank(self) -> int:
        """The rank of a projection; for other matrices, an upper bound."""
        return min(self.width, self.size)

    @abstractmethod
    def apply(self, x: Floats) -> Floats:
        """L x, from (..., size) to (..., width). The result may share memory with `x`."""

    @abstractmethod
    def adjoint(self, y: Floats) -> Floats:
        """L' y, from (..., width) to (..., size)."""

    @abstractmethod
    def leverage(self) -> Floats:
        """The diagonal of L'L, as (size,): the weight that each column has in the test."""

    def row_norms(self) -> Floats:
        """The length of each row, as (width,). This fallback holds for a symmetric L."""
        return np.sqrt(self.leverage())

    def apply_squared(self, x: Floats) -> Floats:
        """(L∘L) x, as (..., width): the variances of L y for independent y with variances x.

        This fallback gives every row the same weights, which is exact for one row.
        """
        mean = (x * self.leverage()).sum(axis=-1, keepdims=True) / self.width
        return mean.repeat(self.width, axis=-1)

    def n_floats(self) -> int:
        """Roughly how many numbers this operator keeps alive."""
        total = 0
        for attribute in vars(self).values():
            for held in attribute if isinstance(attribute, tuple) else [attribute]:
                if isinstance(held, Operator):
                    total += held.n_floats()
                else:
                    # The size of a sparse matrix is the number of its stored entries.
                    total += int(getattr(held, "size", 0))
        return total

    def matrix(self) -> Floats:
        """L itself, as (width, size), for operators known to be small."""
        return self.adjoint(np.eye(self.width))

    def columns(self, index: Any) -> Operator:
        """L[:, index], for data that arrives in column blocks."""
        return Columns(self, np.arange(self.size)[index])


def along_axis(function: Callable[[Floats], Floats], grid: Floats, axis: int) -> Floats:
    """Let a function of the last axis, such as `Operator.apply`, act on another one."""
    return function(grid.swapaxes(axis, -1)).swapaxes(axis, -1)


def row_of(operator: Operator, row: int) -> Floats:
    """One row of L, as (size,), without building the others."""
    return operator.adjoint(np.eye(1, operator.width, row))[0]


def project(operator: Operator, x: Floats) -> Floats:
    """T x = L'L x, as (..., size). It is the same for every companion of T."""
    return operator.adjoint(operator.apply(x))


class Columns(Operator):
    """Some columns of an operator, followed by zero columns up to `size`."""

    def __init__(self, parent: Operator, index: Ints, size: int | None = None) -> None:
        self.parent = parent
        self.index = index
        self.size = size or len(index)

    @property
    def width(self) -> int:
        return self.parent.width

    def apply(self, x: Floats) -> Floats:
        full = np.zeros((*x.shape[:-1], self.parent.size))
        full[..., self.index] = x[..., : len(self.index)]
        return self.parent.apply(full)

    def _from_parent(self, full: Floats) -> Floats:
        """From (..., parent.size) to (..., size): the chosen columns, and then zeros."""
        chosen = np.zeros((*full.shape[:-1], self.size))
        chosen[..., : len(self.index)] = full[..., self.index]
        return chosen

    def adjoint(self, y: Floats) -> Floats:
        return self._from_parent(self.parent.adjoint(y))

    def leverage(self) -> Floats:
        return self._from_parent(self.parent.leverage())


@dataclass(frozen=True)
class Identity(Operator):
    size: int

    def apply(self, x: Floats) -> Floats:
        return x

    def adjoint(self, y: Floats) -> Floats:
        return y

    def leverage(self) -> Floats:
        return np.ones(self.size)

    def apply_squared(self, x: Floats) -> Floats:
        return x


@dataclass(frozen=True)
class Centre(Operator):
    """P = I - J/size. It keeps one redundant row, since dropping it would cost a rotation."""

    size: int

    @property
    def rank(self) -> int:
        return self.size - 1

    def apply(self, x: Floats) -> Floats:
        return x - x.sum(axis=-1, keepdims=True) / self.size

    def adjoint(self, y: Floats) -> Floats:
        return self.apply(y)

    def leverage(self) -> Floats:
        return np.full(self.size, 1 - 1 / self.size)

    def apply_squared(self, x: Floats) -> Floats:
        # P∘P has (1 - 1/size)² on the diagonal and 1/size² off it.
        return x * (1 - 2 / self.size) + x.sum(axis=-1, keepdims=True) / self.size**2


@dataclass(frozen=True)
class Average(Operator):
    """The companion of the averaging matrix J/size: a single row of 1/√size."""

    size: int

    @property
    def width(self) -> int:
        return 1

    def apply(self, x: Floats) -> Floats:
        return x.sum(axis=-1, keepdims=True) / math.sqrt(self.size)

    def adjoint(self, y: Floats) -> Floats:
        return np.repeat(y / math.sqrt(self.size), self.size, axis=-1)

    def leverage(self) -> Floats:
        return np.full(self.size, 1 / self.size)

    def row_norms(self) -> Floats:
        return np.ones(1)


def squared_norms(matrix: Any, axis: int) -> Floats:
    """The sums of squares along `axis` of a dense or sparse matrix, as a plain vector."""
    squares = matrix.multiply(matrix) if is_sparse(matrix) else matrix * matrix
    return np.asarray(squares.sum(axis=axis)).ravel()


def _multiply(matrix: Any, x: Floats) -> Floats:
    """A dense or sparse (rows, columns) matrix times x, from (..., columns) to (..., rows)."""
    vectors = x.reshape(-1, x.shape[-1])
    if is_sparse(matrix):
        product = (matrix @ vectors.T).T
    elif matrix.shape[1] == 1:
        # BLAS is slow for a single column, where the product is an outer one.
        product = vectors * matrix.T
    else:
        product = vectors @ matrix.T
    return np.asarray(product).reshape(*x.shape[:-1], matrix.shape[0])


class Matrix(Operator):
    """An explicit matrix, dense or sparse. It must not be changed, since its hash is kept."""

    def __init__(self, entries: Any) -> None:
        self.entries = entries.tocsr() if is_sparse(entries) else entries
        self.size = entries.shape[1]

    @property
    def width(self) -> int:
        return int(self.entries.shape[0])

    def apply(self, x: Floats) -> Floats:
        return _multiply(self.entries, x)

    def adjoint(self, y: Floats) -> Floats:
        return _multiply(self.entries.T, y)

    def leverage(self) -> Floats:
        return squared_norms(self.entries, 0)

    def row_norms(self) -> Floats:
        return np.sqrt(squared_norms(self.entries, 1))

    def apply_squared(self, x: Floats) -> Floats:
        entries = self.entries
        squares = entries.multiply(entries) if is_sparse(entries) else entries**2
        return _multiply(squares, x)

    def columns(self, index: Any) -> Operator:
        return Matrix(self.entries[:, index])

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        stored = self.entries.indices if is_sparse(self.entries) else self.entries
        return zlib.crc32(np.ascontiguousarray(stored).data)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matrix) or self.entries.shape != other.entries.shape:
            return False
        if is_sparse(self.entries) != is_sparse(other.entries):
            return False
        # Counting the differences keeps sparse matrices sparse, which == would not.
        return self is other or not (self.entries != other.entries).sum()


@dataclass(frozen=True)
class Kronecker(Operator):
    """The Kronecker product of its factors, the first being the slowest.

    It is never formed. The last axis is unfolded into a grid with one axis for each factor, after
    axis 0 for all the leading ones, and each factor acts on its axis.
    """

    factors: tuple[Operator, ...]

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return math.prod(factor.size for factor in self.factors)

    @property
    def width(self) -> int:
        return math.prod(factor.width for factor in self.factors)

    @property
    def rank(self) -> int:
        return math.prod(factor.rank for factor in self.factors)

    def apply(self, x: Floats) -> Floats:
        grid = x.reshape(-1, *(factor.size for factor in self.factors))
        # Centre first: a large offset must be gone before anything is summed.
        steps = sorted(enumerate(self.factors, 1), key=lambda step: not isinstance(step[1], Centre))
        for axis, factor in steps:
            grid = along_axis(factor.apply, grid, axis)
        return grid.reshape(*x.shape[:-1], self.width)

    def adjoint(self, y: Floats) -> Floats:
        grid = y.reshape(-1, *(factor.width for factor in self.factors))
        for axis, factor in enumerate(self.factors, 1):
            grid = along_axis(factor.adjoint, grid, axis)
        return grid.reshape(*y.shape[:-1], self.size)

    def apply_squared(self, x: Floats) -> Floats:
        grid = x.reshape(-1, *(factor.size for factor in self.factors))
        for axis, factor in enumerate(self.factors, 1):
            grid = along_axis(factor.apply_squared, grid, axis)
        return grid.reshape(*x.shape[:-1], self.width)

    def leverage(self) -> Floats:
        return kron_of_vectors([factor.leverage() for factor in self.factors])

    def row_norms(self) -> Floats:
        return kron_of_vectors([factor.row_norms() for factor in self.factors])


def kron_of_vectors(vectors: list[Floats]) -> Floats:
    """The Kronecker product of some vectors, the first being the slowest. That of none is 1."""
    return np.ravel(reduce(np.multiply.outer, vectors) if vectors else 1.0)


def kron(factors: Iterable[Operator]) -> Operator:
    """A Kronecker product in its simplest form, so that equal projections compare equal."""
    factors = tuple(factors)
    if len(factors) == 1:
        return factors[0]
    for kind in (Identity, Average):
        if all(isinstance(factor, kind) for factor in factors):
            return kind(math.prod(factor.size for factor in factors))
    return Kronecker(factors)


def per_factor(operator: Operator, sizes: Iterable[int]) -> tuple[Operator, ...] | None:
    """The reverse of `kron`, for factors with so many levels. None if it is no such product."""
    sizes = tuple(sizes)
    if isinstance(operator, (Identity, Average)):
        return tuple(type(operator)(size) for size in sizes)
    factors = operator.factors if isinstance(operator, Kronecker) else (operator,)
    return factors if tuple(factor.size for factor in factors) == sizes else None


class Composed(Operator):
    """`outer` times `select`, whose rows must share no measurement, as those of a selection do.

    Only for such rows do the leverage and the squares follow from those of the two operators.
    """

    def __init__(self, outer: Operator, select: Operator) -> None:
        self.outer, self.select = outer, select
        self.size = select.size

    @property
    def width(self) -> int:
        return self.outer.width

    @property
    def rank(self) -> int:
        return self.outer.rank

    def apply(self, x: Floats) -> Floats:
        return self.outer.apply(self.select.apply(x))

    def adjoint(self, y: Floats) -> Floats:
        return self.select.adjoint(self.outer.adjoint(y))

    def leverage(self) -> Floats:
        entries = self.select.adjoint(np.ones(self.select.width))
        return entries * self.select.adjoint(self.outer.leverage())

    def apply_squared(self, x: Floats) -> Floats:
        return self.outer.apply_squared(self.select.apply_squared(x))

    def row_norms(self) -> Floats:
        return np.sqrt(self.apply_squared(np.ones(self.size)))

    def columns(self, index: Any) -> Operator:
        return Composed(self.outer, self.select.columns(index))


class CentreEach(Operator):
    """The direct sum of centring matrices, for groups that differ in dimension."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = np.array(sizes)
        self.size = sum(sizes)

    @property
    def rank(self) -> int:
        return self.size - len(self.sizes)

    def apply(self, x: Floats) -> Floats:
        pieces = np.split(x, np.cumsum(self.sizes)[:-1], axis=-1)
        centred = [Centre(piece.shape[-1]).apply(piece) for piece in pieces]
        return np.concatenate(centred, axis=-1)

    def adjoint(self, y: Floats) -> Floats:
        return self.apply(y)

    def leverage(self) -> Floats:
        return np.repeat(1 - 1 / self.sizes, self.sizes)


def after(outer: Operator, select: Operator) -> Operator:
    """`outer` times a selection, in its simplest form."""
    if isinstance(select, Identity):
        return outer
    if isinstance(outer, Identity):
        return select
    if isinstance(outer, Matrix) and isinstance(select, Matrix):
        return Matrix(outer.entries @ select.entries)
    if isinstance(outer, Matrix):
        return Matrix(select.adjoint(outer.matrix()))
    return Composed(outer, select)
