"""The axes along which a hypothesis is repeated, and the operators that serve all its rows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.operators import (
    Centre,
    Composed,
    Identity,
    Matrix,
    Operator,
    after,
    along_axis,
    kron,
    per_factor,
)
from hdrm._contrasts.parts import Aspect, banded, selection
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.windows import find_level
from hdrm._utils.options import Floats, Ints


@dataclass(frozen=True, eq=False)
class Axis:
    """The rows of a `ContrastSet` along one factor: some levels, changes, or pairs of levels.

    Attributes
    ----------
    at : (rows,)
        The position of each row's level.
    rows : (rows, levels)
        Takes values at the levels to those of the rows. None where these are the same.
    versus : (rows,)
        For pairs, the position of the level that is subtracted.
    change, origin
        Any change along the factor, and in words what it is counted from.
    """

    factor: Factor
    at: Ints
    rows: Matrix | None = None
    versus: Ints | None = None
    change: Aspect | None = None
    origin: str = ""

    @classmethod
    def of_levels(cls, factor: Factor) -> Axis:
        return cls(factor, np.arange(len(factor)))

    @classmethod
    def of_pairs(cls, factor: Factor, reference: Any = None) -> Axis:
        """Each level minus each later one, or minus a `reference`, in rows of unit length."""
        first, second = np.triu_indices(len(factor), 1)
        if reference is not None:
            (position,) = find_level(factor, reference).announced()
            first = np.delete(np.arange(len(factor)), position)
            second = np.full(len(first), position)
        rows = banded(np.column_stack([first, second]), (0.5**0.5, -(0.5**0.5)), len(factor))
        return cls(factor, first, rows, second)

    @property
    def levels(self) -> pd.Index:
        return self.factor.levels if self.rows is None else self.factor.levels[self.at]

    @property
    def operator(self) -> Operator:
        return self.rows or Identity(len(self.factor))

    @property
    def span(self) -> Operator:
        """Contrasts that span its rows. Centring spans the pairs of some levels in fewer."""
        if self.versus is None:
            return self.operator
        compared, n_levels = np.union1d(self.at, self.versus), len(self.factor)
        centre = Centre(len(compared))
        return centre if len(compared) == n_levels else after(centre, selection(compared, n_levels))

    def row(self, place: int) -> Operator:
        if self.rows is None:
            return selection(self.at[[place]], len(self.factor))
        return Matrix(self.rows.entries[[place]])


@dataclass(frozen=True, eq=False)
class Side:
    """The side of many tests that lies between subjects, or the one within them.

    Each combination of the rows of `axes` is a test, the first axis being the slowest. In each,
    `joint` acts on the cells of the other `factors`, and its rows are the test's *contrasts*.
    """

    factors: tuple[Factor, ...]
    axes: tuple[Axis, ...]
    joint: Operator

    @property
    def places(self) -> tuple[int, ...]:
        """The position of each axis among the factors."""
        return tuple(self.factors.index(axis.factor) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.at) for axis in self.axes)

    @property
    def n_tests(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def others(self) -> tuple[Factor, ...]:
        return tuple(factor for i, factor in enumerate(self.factors) if i not in self.places)

    @cached_property
    def _joint_by_factor(self) -> tuple[Operator, ...] | None:
        return per_factor(self.joint, map(len, self.others))

    def _by_factor(self, of_axes: Iterable[Operator]) -> list[Operator]:
        """An operator for each factor. A `joint` that is no such product is left out."""
        operators = list(self._joint_by_factor or (Identity(len(f)) for f in self.others))
        for place, operator in sorted(zip(self.places, of_axes, strict=True)):
            operators.insert(place, operator)
        return operators

    @cached_property
    def operator(self) -> Operator:
        """For a pass over the data that serves all tests. `contrasts` sorts out what it gives."""
        return kron(self._by_factor(axis.operator for axis in self.axes))

    def by_test(self, values: Floats) -> Floats:
        """From (..., rows of `operator`) to (..., tests, rows of one test)."""
        widths = [factor.width for factor in self._by_factor(axis.operator for axis in self.axes)]
        grid = self._axes_first(values.reshape(-1, *widths))
        return grid.reshape(*values.shape[:-1], self.n_tests, -1)

    def contrasts(self, values: Floats) -> Floats:
        """From (..., rows of `operator`) to (..., tests, contrasts)."""
        rows = self.by_test(values)
        return self.joint.apply(rows) if self._joint_by_factor is None else rows

    def of_test(self, test: int) -> Operator:
        """The contrasts of one test, over the cells of all factors."""
        if not self.axes:
            return self.joint
        places = zip(self.axes, np.unravel_index(test, self.shape), strict=True)
        operator = kron(self._by_factor(axis.row(int(place)) for axis, place in places))
        return Composed(self.joint, operator) if self._joint_by_factor is None else operator

    def of_all(self) -> Operator:
        """Contrasts that span those of all the tests."""
        return kron(self._by_factor(axis.span for axis in self.axes))

    def _axes_first(self, grid: Floats) -> Floats:
        return np.moveaxis(grid, [1 + place for place in self.places], range(1, 1 + len(self.axes)))

    def arrange(self, block: Floats, squared: bool = False) -> Floats:
        """From (rows, *levels of each factor) to (rows, tests, cells of the other factors).

        An axis of plain levels may be cut short. With `squared`, each row's weights are squared.
        """
        grid = self._axes_first(block)
        for place, axis in enumerate(self.axes, 1):
            if axis.rows is not None:
                apply = axis.rows.apply_squared if squared else axis.rows.apply
                grid = along_axis(apply, grid, place)
        return grid.reshape(len(grid), -1, self.joint.size)

    def summed(self, values: Floats, shape: Iterable[int] | None = None) -> Floats:
        """From (rows, cells) to (rows, tests), by summing with each test's squared weights.

        `shape` is that of a block, if the cells are not all of them.
        """
        block = values.reshape(-1, *(shape or map(len, self.factors)))
        return np.asarray(self.arrange(block, squared=True) @ self.joint.leverage())
