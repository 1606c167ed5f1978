"""The named contrasts behind `hdrm.contrasts`."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing, quote
from hdrm._ground.options import Floats, Ints
from hdrm._hypothesis.operators import Centre, Matrix, ThenCentre
from hdrm._hypothesis.parts import Part, averaged, banded, combination
from hdrm._labels.factors import Factor, as_number

COMPARISONS = ("level", "shape", "profile")
_TRENDS = {1: "linear", 2: "quadratic", 3: "cubic"}


@dataclass(frozen=True, eq=False)
class Contrast(ABC):
    """Rows over the levels of `factor`, built once those levels are known."""

    factor: str | None

    @abstractmethod
    def part(self, factor: Factor) -> Part: ...

    @abstractmethod
    def words(self, factor: Factor) -> str: ...


def positions(labels: Any, what: str) -> Floats:
    """Read numbers, dates or durations as points on a line."""
    if np.ndim(labels) != 1:
        raise HDRMError(f"{what} must be a sequence of positions.")
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        numbers: list[Any] = [period.ordinal for period in index]
    elif all(isinstance(label, (datetime.date, datetime.timedelta)) for label in index):
        numbers = [(label - index[0]).total_seconds() / 86400 for label in index]
    else:
        numbers = [as_number(label) for label in index]
    points = np.array(numbers, dtype=np.float64)
    if not np.isfinite(points).all() or len(np.unique(points)) < len(points):
        raise HDRMError(
            f"{what} ({listing(index, 3)}) are not distinct numbers or dates, so a trend is "
            "undefined. Pass spacing=[...] with a position for each level, or spacing='equal'."
        )
    return points


def _position(factor: Factor, level: Any) -> int:
    try:
        found = factor.levels.get_loc(level)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = None
    if not isinstance(found, (int, np.integer)):
        raise HDRMError(
            f"{quote(level)} is not a level of {factor.name!r}, which has {listing(factor.levels)}."
        )
    return int(found)


@dataclass(frozen=True, eq=False)
class Mean(Contrast):
    def part(self, factor: Factor) -> Part:
        return averaged(factor)

    def words(self, factor: Factor) -> str:
        return f"the mean over {factor.name}"


@dataclass(frozen=True, eq=False)
class Polynomial(Contrast):
    degrees: tuple[int, ...]
    spacing: Any

    def _names(self) -> list[str]:
        return [_TRENDS.get(k, f"degree {k}") for k in self.degrees]

    def _points(self, factor: Factor) -> Floats:
        if self.spacing is None:
            return positions(factor.levels, f"The levels of {factor.name!r}")
        if isinstance(self.spacing, str):
            return np.arange(len(factor), dtype=np.float64)
        if len(self.spacing) != len(factor):
            raise HDRMError(
                f"spacing has {count(len(self.spacing), 'position')}, but {factor.name!r} has "
                f"{count(len(factor), 'level')}."
            )
        return np.asarray(self.spacing)

    def part(self, factor: Factor) -> Part:
        highest = self.degrees[-1]
        if highest >= len(factor):
            raise HDRMError(
                f"A trend of degree {highest} needs {highest + 1} levels, but {factor.name!r} "
                f"has {len(factor)}."
            )
        points = self._points(factor)
        x = (points - points.mean()) / np.ptp(points)
        # Arnoldi's recurrence: the powers of x themselves are too collinear to orthogonalize.
        basis = np.full((highest + 1, len(x)), len(x) ** -0.5)
        for k in range(1, highest + 1):
            row = x * basis[k - 1]
            for _ in range(2):
                row -= (basis[:k] @ row) @ basis[:k]
            basis[k] = row / np.linalg.norm(row)
        rows = Matrix(basis[list(self.degrees)])
        # The coefficient of the highest power in a least-squares fit of each degree.
        with np.errstate(all="ignore"):
            fits = [basis[k] / (basis[k] @ x**k) / np.ptp(points) ** k for k in self.degrees]
        slopes = Matrix(np.array(fits))
        estimates = Part(factor.name, slopes, slopes, self._names())
        return Part(factor.name, rows, rows, self._names(), estimates=estimates)

    def words(self, factor: Factor) -> str:
        return f"the {' and '.join(self._names())} trend in {factor.name}"


@dataclass(frozen=True, eq=False)
class Baseline(Contrast):
    level: Any

    def _reference(self, factor: Factor) -> int:
        return 0 if self.level is None else _position(factor, self.level)

    def part(self, factor: Factor) -> Part:
        n, reference = len(factor), self._reference(factor)
        others = np.delete(np.arange(n), reference)
        rows = banded(np.column_stack([others, np.full(n - 1, reference)]), (1.0, -1.0), n)
        labels = [f"{level} - {factor.levels[reference]}" for level in factor.levels[others]]
        return Part(factor.name, Centre(n), rows, labels)

    def words(self, factor: Factor) -> str:
        return f"the change from {factor.name} = {factor.levels[self._reference(factor)]}"


@dataclass(frozen=True, eq=False)
class Successive(Contrast):
    def part(self, factor: Factor) -> Part:
        n = len(factor)
        rows = banded(np.column_stack([np.arange(1, n), np.arange(n - 1)]), (1.0, -1.0), n)
        labels = [f"{later} - {earlier}" for earlier, later in pairwise(factor.levels)]
        return Part(factor.name, Centre(n), rows, labels)

    def words(self, factor: Factor) -> str:
        return f"the successive differences in {factor.name}"


@dataclass(frozen=True, eq=False)
class Window(Contrast):
    start: Any
    stop: Any
    compare: str

    def _inside(self, factor: Factor) -> Ints:
        levels = factor.levels
        if levels.dtype.kind in "fiumM" and levels.is_monotonic_increasing:
            try:
                inside = np.ones(len(levels), bool)
                if self.start is not None:
                    inside &= levels >= self.start
                if self.stop is not None:
                    inside &= levels <= self.stop
            except TypeError as error:
                raise HDRMError(
                    f"The ends of the window must be comparable with the levels of "
                    f"{factor.name!r} ({listing(levels, 3)}): {error}"
                ) from None
            chosen = np.flatnonzero(inside)
        else:
            first = 0 if self.start is None else _position(factor, self.start)
            last = len(levels) - 1 if self.stop is None else _position(factor, self.stop)
            chosen = np.arange(first, last + 1)
        if not len(chosen):
            raise HDRMError(
                f"No level of {factor.name!r} lies in the window from {quote(self.start)} to "
                f"{quote(self.stop)}; they run from {quote(levels[0])} to {quote(levels[-1])}."
            )
        return chosen

    def part(self, factor: Factor) -> Part:
        inside = self._inside(factor)
        levels = factor.levels[inside]
        if self.compare == "level":
            weights = dict.fromkeys(inside.tolist(), 1 / len(inside))
            return combination(factor, weights, f"mean of {levels[0]} to {levels[-1]}")
        select = banded(inside[:, None], (1.0,), len(factor))
        if self.compare == "profile":
            return Part(factor.name, select, select, levels)
        shape = ThenCentre(select)
        return Part(factor.name, shape, shape, levels, "{} - window mean")

    def words(self, factor: Factor) -> str:
        levels = factor.levels[self._inside(factor)]
        return f"the {self.compare} over {factor.name} {levels[0]} to {levels[-1]}"
