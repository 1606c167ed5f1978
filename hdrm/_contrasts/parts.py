"""What a hypothesis does along one factor: an operator, and labelled rows that span it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.aspects import Aspect, Kind, pair
from hdrm._contrasts.operators import Average, Centre, Identity, Matrix, Operator
from hdrm._io.labels.factors import Factor
from hdrm._utils.options import Ints

# Up to so many entries a dense matrix is quicker, and spares the import of scipy.sparse.
_MOST_DENSE_ENTRIES = 256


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


def reported(part: Part) -> Part:
    """The rows to estimate. Two levels give their difference, and not half of it twice."""
    if isinstance(part.rows, Centre) and part.rows.size == 2:
        return difference(Factor(part.name, pd.Index(part.levels, tupleize_cols=False)), 0, 1)
    return part.estimates or part


def row_labels(parts: Sequence[Part]) -> pd.Index:
    """Label the rows of the parts' Kronecker product."""
    if len(parts) == 1:
        return parts[0].labels()
    return pd.MultiIndex.from_product([part.labels() for part in parts])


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


def each(factor: Factor) -> Part:
    """Every level by itself: the identity."""
    identity = Identity(len(factor))
    return Part(factor.name, identity, identity, factor.levels, aspect=Aspect(Kind.EACH, factor))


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
