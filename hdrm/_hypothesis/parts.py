"""What a hypothesis does along one factor: an operator, and labelled rows that span it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.options import Ints
from hdrm._hypothesis.operators import Average, Centre, Identity, Matrix, Operator
from hdrm._labels.factors import Factor


@dataclass(frozen=True, eq=False)
class Part:
    """`operator` is what the test applies; `rows` is the same hypothesis as people state it.

    Row labels are formatted on demand, since there may be a million of them. `estimates` holds
    other rows to report, where the stated ones are not in units that people use. `doubt` is a
    warning about the order of the levels. `at` has each row's level, where rows belong to levels.
    """

    name: str
    operator: Operator
    rows: Operator
    levels: Sequence[Any] | pd.Index
    template: str = ""
    estimates: Part | None = None
    doubt: str | None = None
    at: Ints | None = None

    def labels(self) -> pd.Index:
        labels = [self.template.format(v) for v in self.levels] if self.template else self.levels
        return pd.Index(labels, name=self.name, tupleize_cols=False)


def reported(part: Part) -> Part:
    """The rows to estimate. Two levels give their difference, and not half of it twice."""
    if isinstance(part.rows, Centre) and part.rows.size == 2:
        return difference(Factor(part.name, pd.Index(part.levels, tupleize_cols=False)), 0, 1)
    return part.estimates or part


def row_labels(parts: Sequence[Part]) -> pd.Index:
    if len(parts) == 1:
        return parts[0].labels()
    return pd.MultiIndex.from_product([part.labels() for part in parts])


def banded(columns: Ints, values: Any, size: int) -> Matrix:
    """One row per row of `columns`, with `values` in those columns; sparse unless it is small."""
    if len(columns) * size <= 256:
        dense = np.zeros((len(columns), size))
        np.put_along_axis(dense, columns, np.asarray(values), axis=1)
        return Matrix(dense)
    from scipy import sparse

    starts = np.arange(len(columns) + 1) * len(values)
    entries = (np.tile(values, len(columns)), columns.ravel(), starts)
    return Matrix(sparse.csr_array(entries, shape=(len(columns), size)))


def each(factor: Factor) -> Part:
    return Part(factor.name, Identity(len(factor)), Identity(len(factor)), factor.levels)


def centred(factor: Factor) -> Part:
    return Part(factor.name, Centre(len(factor)), Centre(len(factor)), factor.levels, "{} - mean")


def averaged(factor: Factor) -> Part:
    mean = Matrix(np.full((1, len(factor)), 1 / len(factor)))
    return Part(factor.name, Average(len(factor)), mean, ["mean"])


def combination(factor: Factor, coefficients: dict[int, float], label: str) -> Part:
    """A single row: one level, the difference of two, or the mean of several."""
    columns, values = np.array([list(coefficients)]), np.array(list(coefficients.values()))
    scales = (np.linalg.norm(values), 1.0)
    unit, stated = (banded(columns, values / scale, len(factor)) for scale in scales)
    return Part(factor.name, unit, stated, [label])


def difference(factor: Factor, first: int, second: int) -> Part:
    label = f"{factor.levels[first]} - {factor.levels[second]}"
    return combination(factor, {first: 1.0, second: -1.0}, label)
