"""What a hypothesis does along one factor: an operator, labelled rows, and what to call them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.operators import Average, Centre, Identity, Matrix, Operator, after, row_of
from hdrm._io.labels.amounts import seconds_in
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate
from hdrm._utils.options import Ints

# Up to so many entries a dense matrix is quicker, and spares the import of scipy.sparse.
_MOST_DENSE_ENTRIES = 256


class Kind(Enum):
    """What a hypothesis does along a factor. All kinds but the first three compare levels."""

    EACH = auto()
    MEAN = auto()
    AREA = auto()
    # Any difference among the levels.
    EFFECT = auto()
    # The first of two levels minus the second.
    PAIR = auto()
    # Each level minus the one in `positions`, or minus the one before it.
    BASELINE = auto()
    SUCCESSIVE = auto()
    TREND = auto()
    # Rows that only the user can name.
    GIVEN = auto()


@dataclass(frozen=True, eq=False)
class Aspect:
    """What a hypothesis does along one factor, in the detail that a sentence needs.

    `positions` has the levels concerned, in their order, or is None for all of them. A trend has
    the names of its `degrees`, and in `step` the unit of its slope if that is not the factor's own.
    So has an area, whose `span` is the length that it covers, and a change that `is_rate`.
    """

    kind: Kind
    factor: Factor
    positions: Ints | None = None
    degrees: tuple[str, ...] = ()
    step: str = ""
    span: float = 0.0
    is_rate: bool = False

    @property
    def is_per_step(self) -> bool:
        return self.kind is Kind.TREND or self.is_rate

    @property
    def compares(self) -> bool:
        return self.kind not in (Kind.EACH, Kind.MEAN, Kind.AREA)

    @property
    def n_levels(self) -> int:
        return len(self.factor) if self.positions is None else len(self.positions)


@dataclass(frozen=True, eq=False)
class Aspects:
    """The aspects of all factors. With a `covariate`, the last of `between` is its columns'."""

    between: tuple[Aspect, ...]
    within: tuple[Aspect, ...]
    covariate: Covariate | None

    @property
    def n_pairs_between(self) -> int:
        return sum(aspect.kind is Kind.PAIR for aspect in self.between)


@dataclass(frozen=True, eq=False)
class Part:
    """A hypothesis along one factor, or along several that are taken as one.

    Attributes
    ----------
    operator
        What the test applies.
    rows
        The same hypothesis as people state it.
    levels, template
        Each row's label is its entry of `levels`, put into any `template`. That is done on demand,
        since there may be a million rows.
    estimates
        Other rows to report, where the stated ones are not in units that people use.
    at : (rows,)
        The position of each row's level, where rows belong to levels.
    aspect
        What it does, for a sentence; None if it covers the groups and the measurements at once.
    """

    name: str
    operator: Operator
    rows: Operator
    levels: Sequence[Any] | pd.Index
    template: str = ""
    estimates: Part | None = None
    at: Ints | None = None
    aspect: Aspect | None = None

    def labels(self) -> pd.Index:
        labels = self.levels
        if self.template:
            labels = [self.template.format(level) for level in self.levels]
        return pd.Index(labels, name=self.name, tupleize_cols=False)


def pair(factor: Factor, first: int, second: int) -> Aspect:
    return Aspect(Kind.PAIR, factor, np.array([first, second]))


def of_rows(factor: Factor, rows: Operator) -> Aspect:
    """The aspect of a user's matrix. One row may be recognized as a level, a pair or the mean."""
    if rows.width == 1:
        row = row_of(rows, 0)
        used = np.flatnonzero(row)
        if len(used) == 1 and row[used[0]] == 1:
            return Aspect(Kind.EACH, factor, used)
        if len(used) == 2 and sorted(row[used]) == [-1, 1]:
            return pair(factor, int(row.argmax()), int(row.argmin()))
        if np.allclose(row * len(row), 1, rtol=1e-12, atol=0):
            return Aspect(Kind.MEAN, factor)
    return Aspect(Kind.GIVEN, factor)


def banded(columns: Ints, values: Any, size: int) -> Matrix:
    """A (rows, size) matrix with the same `values` in each row; sparse unless it is small.

    `columns` is (rows, values), and says where they stand.
    """
    n_rows = len(columns)
    if n_rows * size <= _MOST_DENSE_ENTRIES:
        dense = np.zeros((n_rows, size))
        np.put_along_axis(dense, columns, np.asarray(values), axis=1)
        return Matrix(dense)
    from scipy import sparse

    row_starts = np.arange(n_rows + 1) * len(values)
    entries = (np.tile(values, n_rows), columns.ravel(), row_starts)
    return Matrix(sparse.csr_array(entries, shape=(n_rows, size)))


def selection(positions: Ints, size: int) -> Matrix:
    """The rows of the identity at `positions`."""
    return banded(positions[:, None], (1.0,), size)


def kept_levels(factor: Factor) -> Operator:
    """(levels, levels of the design): what picks those of a subset from all that the data has."""
    if factor.parent is None:
        return Identity(len(factor))
    return selection(factor.positions, len(factor.whole))


def each(factor: Factor) -> Part:
    """Every level by itself: the identity."""
    identity = Identity(len(factor))
    return Part(factor.name, identity, identity, factor.levels, aspect=Aspect(Kind.EACH, factor))


def each_slope(covariate: Covariate) -> Part:
    """Every column of a covariate: as orthonormal for the test, and as coded for estimates."""
    part = each(covariate.factor)
    if len(covariate.factor) == 1:
        return part
    return replace(part, operator=Matrix(covariate.to_orthonormal))


def centred(factor: Factor) -> Part:
    """The factor's effect: the centring matrix."""
    centre = Centre(len(factor))
    aspect = pair(factor, 0, 1) if len(factor) == 2 else Aspect(Kind.EFFECT, factor)
    return Part(factor.name, centre, centre, factor.levels, "{} - mean", aspect=aspect)


def averaged(factor: Factor) -> Part:
    """The mean over the levels: the averaging matrix."""
    mean = Matrix(np.full((1, len(factor)), 1 / len(factor)))
    return Part(factor.name, Average(len(factor)), mean, ["mean"], aspect=Aspect(Kind.MEAN, factor))


def combination(factor: Factor, coefficients: dict[int, float], label: str) -> Part:
    """A single row, with coefficients by position: one level, a difference or a mean."""
    columns = np.array([list(coefficients)])
    values = np.array(list(coefficients.values()))
    unit_row = banded(columns, values / np.linalg.norm(values), len(factor))
    stated_row = banded(columns, values, len(factor))
    return Part(factor.name, unit_row, stated_row, [label])


def difference(factor: Factor, first: int, second: int) -> Part:
    """The level at position `first` minus that at `second`."""
    label = f"{factor.levels[first]} - {factor.levels[second]}"
    part = combination(factor, {first: 1.0, second: -1.0}, label)
    return replace(part, aspect=pair(factor, first, second))


def reported(part: Part) -> Part:
    """The rows to estimate. Two centred levels are reported as their difference."""
    if isinstance(part.rows, Centre) and part.rows.size == 2:
        return difference(Factor(part.name, pd.Index(part.levels, tupleize_cols=False)), 0, 1)
    return part.estimates or part


def after_selection(part: Part, select: Operator) -> Part:
    """A part over some levels as one over all, of which `select` picks those."""
    if isinstance(select, Identity):
        return part
    estimates = reported(part)
    return replace(
        part,
        operator=after(part.operator, select),
        rows=after(part.rows, select),
        estimates=replace(estimates, rows=after(estimates.rows, select)),
    )


def row_labels(parts: Sequence[Part]) -> pd.Index:
    """Label the rows of the parts' Kronecker product."""
    if len(parts) == 1:
        return parts[0].labels()
    return pd.MultiIndex.from_product([part.labels() for part in parts])


def previous_level(name: str) -> str:
    """What successive differences along a factor are taken from.

    "The previous day" would mean yesterday, although the visits may be weeks apart.
    """
    words = re.findall("[a-z]{3,}", name.casefold())
    return f"the previous {'time point' if any(map(seconds_in, words)) else name}"
