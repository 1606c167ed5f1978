"""The named contrasts behind `hdrm.contrasts`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing, quote, warn
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.operators import Centre, Matrix, ThenCentre
from hdrm._hypothesis.parts import Part, averaged, banded, combination
from hdrm._labels.factors import Factor
from hdrm._labels.matching import is_default, match, order_of_entries
from hdrm._labels.meaning import read_labels
from hdrm._labels.order import order_of
from hdrm._labels.reading import Reading
from hdrm._labels.texts import LevelWriter
from hdrm._labels.windows import find_level, levels_between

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


def positions(labels: Any, what: str) -> Reading:
    """Read numbers, dates or durations as points on a line."""
    if np.ndim(labels) != 1:
        raise HDRMError(f"{what} must be a sequence of positions.")
    reading = read_labels(list(labels))
    if reading is None or not reading.is_spaced:
        raise _no_spacing(what, list(labels))
    return reading


def _no_spacing(what: str, labels: Any) -> HDRMError:
    return HDRMError(
        f"{what} ({listing(labels, 3)}) are not distinct numbers or dates, so a trend is "
        "undefined. Pass spacing={...} with a position for each level, or spacing='equal'."
    )


def _noted(part: Part, doubt: str | None) -> Part:
    """Warn of a doubtful order now, and keep the warning for the summary."""
    if doubt:
        warn(doubt)
    return replace(part, doubt=doubt)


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
    labels: pd.Index | None = None

    def _names(self) -> list[str]:
        return [_TRENDS.get(k, f"degree {k}") for k in self.degrees]

    def _points(self, factor: Factor) -> tuple[Reading, str | None]:
        """The position of each level, and any doubt about it."""
        order = order_of(factor)
        if self.spacing is None:
            if order.reading is None or order.points is None:
                raise _no_spacing(f"The levels of {factor.name!r}", factor.levels)
            return order.reading, order.doubt
        if isinstance(self.spacing, str):
            return Reading(order.ranks.astype(np.float64)), order.doubt
        labelled = self.labels is not None and not is_default(self.labels)
        points = self.spacing.points
        if self.labels is not None:
            found = match(self.labels, factor.levels)
            if labelled and found.is_complete:
                # A table of positions may cover more levels than this design has.
                points = points[found.positions]
            else:
                points = points[order_of_entries(self.labels, factor.levels, "spacing")]
        if len(points) != len(factor):
            raise HDRMError(
                f"spacing has {count(len(points), 'position')}, but {factor.name!r} has "
                f"{count(len(factor), 'level')}."
            )
        # Rising positions suggest that they were typed in another order than `levels` has.
        unexpected = order.doubt or (np.diff(order.sequence) < 0).any()
        doubt = None
        if not labelled and unexpected and (np.diff(points) > 0).all():
            pairs = [
                f"{quote(level)} at {x:g}" for level, x in zip(factor.levels, points, strict=True)
            ]
            doubt = (
                "spacing follows the order of design.levels, which puts "
                f"{listing(pairs, 12, quoted=False)}. If that is not what you mean, pass a dict "
                "from each level to its position."
            )
        return replace(self.spacing, points=points), doubt

    def part(self, factor: Factor) -> Part:
        highest = self.degrees[-1]
        if highest >= len(factor):
            raise HDRMError(
                f"A trend of degree {highest} needs {highest + 1} levels, but {factor.name!r} "
                f"has {len(factor)}."
            )
        require_memory(
            4 * (highest + 1) * len(factor), f"A trend of degree {highest:,}", "Lower the degree."
        )
        reading, doubt = self._points(factor)
        points = reading.points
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
        per = f"{{}} (per {reading.unit})" if reading.unit else ""
        estimates = Part(factor.name, slopes, slopes, self._names(), per)
        return _noted(Part(factor.name, rows, rows, self._names(), estimates=estimates), doubt)

    def words(self, factor: Factor) -> str:
        return f"the {' and '.join(self._names())} trend in {factor.name}"


@dataclass(frozen=True, eq=False)
class Change(Contrast):
    """Each row is one level minus another."""

    @abstractmethod
    def origin(self, factor: Factor) -> str:
        """The level that is subtracted, in words."""


@dataclass(frozen=True, eq=False)
class Baseline(Change):
    level: Any

    def _reference(self, factor: Factor) -> tuple[int, str | None]:
        level = factor.reference if self.level is None else self.level
        if level is not None:
            found = find_level(factor, level)
            return int(found.positions[0]), found.doubt
        order = order_of(factor)
        return int(order.sequence[0]), order.doubt

    def part(self, factor: Factor) -> Part:
        n, (reference, doubt), sequence = (
            len(factor),
            self._reference(factor),
            order_of(factor).sequence,
        )
        others = sequence[sequence != reference]
        rows = banded(np.column_stack([others, np.full(n - 1, reference)]), (1.0, -1.0), n)
        labels = [f"{level} - {factor.levels[reference]}" for level in factor.levels[others]]
        return _noted(Part(factor.name, Centre(n), rows, labels, at=others), doubt)

    def origin(self, factor: Factor) -> str:
        reference = factor.levels[self._reference(factor)[0]]
        return f"{factor.name} = {LevelWriter(factor.levels)(reference)}"

    def words(self, factor: Factor) -> str:
        return f"the change from {self.origin(factor)}"


@dataclass(frozen=True, eq=False)
class Successive(Change):
    def part(self, factor: Factor) -> Part:
        n, order = len(factor), order_of(factor)
        rows = banded(np.column_stack([order.sequence[1:], order.sequence[:-1]]), (1.0, -1.0), n)
        labels = [
            f"{later} - {earlier}" for earlier, later in pairwise(factor.levels[order.sequence])
        ]
        return _noted(
            Part(factor.name, Centre(n), rows, labels, at=order.sequence[1:]), order.doubt
        )

    def origin(self, factor: Factor) -> str:
        return f"the previous {factor.name}"

    def words(self, factor: Factor) -> str:
        return f"the successive differences in {factor.name}"


@dataclass(frozen=True, eq=False)
class Window(Contrast):
    start: Any
    stop: Any
    compare: str

    def part(self, factor: Factor) -> Part:
        found = levels_between(factor, self.start, self.stop)
        inside, doubt = found.positions, found.doubt
        levels = factor.levels[inside]
        if self.compare == "level":
            weights = dict.fromkeys(inside.tolist(), 1 / len(inside))
            return _noted(
                combination(factor, weights, f"mean of {levels[0]} to {levels[-1]}"), doubt
            )
        select = banded(inside[:, None], (1.0,), len(factor))
        if self.compare == "profile":
            return _noted(Part(factor.name, select, select, levels, at=inside), doubt)
        shape = ThenCentre(select)
        return _noted(Part(factor.name, shape, shape, levels, "{} - window mean"), doubt)

    def extent(self, factor: Factor) -> str:
        """The first and the last level inside, in words."""
        inside = levels_between(factor, self.start, self.stop).positions
        first, last = map(LevelWriter(factor.levels), factor.levels[inside[[0, -1]]])
        return first if len(inside) == 1 else f"{first} to {last}"

    def words(self, factor: Factor) -> str:
        return f"the {self.compare} over {factor.name} {self.extent(factor)}"
