"""What a hypothesis does along one factor: an operator, and labelled rows that span it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._hypothesis.operators import Average, Centre, Identity, Matrix, Operator
from hdrm._table.columns import Factor


@dataclass(frozen=True, eq=False)
class Part:
    """`operator` is what the test applies; `rows` is the same hypothesis as people state it.

    Row labels are formatted on demand, since there may be a million of them.
    """

    name: str
    operator: Operator
    rows: Operator
    levels: Sequence[Any] | pd.Index
    template: str = ""

    def labels(self) -> pd.Index:
        labels = [self.template.format(v) for v in self.levels] if self.template else self.levels
        return pd.Index(labels, name=self.name, tupleize_cols=False)


def each(factor: Factor) -> Part:
    return Part(factor.name, Identity(len(factor)), Identity(len(factor)), factor.levels)


def centred(factor: Factor) -> Part:
    return Part(factor.name, Centre(len(factor)), Centre(len(factor)), factor.levels, "{} - mean")


def averaged(factor: Factor) -> Part:
    mean = Matrix(np.full((1, len(factor)), 1 / len(factor)))
    return Part(factor.name, Average(len(factor)), mean, ["mean"])


def combination(factor: Factor, coefficients: dict[int, float], label: str) -> Part:
    """A single row: one level, or the difference of two."""
    row = np.zeros((1, len(factor)))
    row[0, list(coefficients)] = list(coefficients.values())
    return Part(factor.name, Matrix(row / np.linalg.norm(row)), Matrix(row), [label])
