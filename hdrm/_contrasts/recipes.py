"""The named contrasts behind `hdrm.contrasts`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.operators import Centre, Composed, Matrix
from hdrm._contrasts.parts import (
    Aspect,
    Kind,
    Part,
    after_selection,
    averaged,
    banded,
    centred,
    combination,
    kept_levels,
    pair,
    previous_level,
    selection,
)
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.matching import is_default, match, order_of_entries
from hdrm._io.labels.meaning import read_labels
from hdrm._io.labels.order import Order, order_of
from hdrm._io.labels.reading import Reading
from hdrm._io.labels.windows import find_level, levels_between, subset_between
from hdrm._utils.arrays import require_memory
from hdrm._utils.diagnostics import Diagnostic, data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import LevelWriter, count, listing, quote
from hdrm._utils.options import Floats, Ints

COMPARISONS = ("level", "shape", "profile")
_TRENDS = {1: "linear", 2: "quadratic", 3: "cubic"}


@dataclass(frozen=True, eq=False)
class Contrast(ABC):
    """Rows over the levels of `factor`, built once those levels are known.

    `factor` is a name, or None for the only factor on the contrast's side of the design.
    """

    factor: str | None

    @abstractmethod
    def part(self, factor: Factor) -> Part:
        """The rows for these levels. It warns if they rest on an order that was guessed."""


def read_spacing(spacing: Any) -> Reading:
    """Read numbers, dates or durations as numeric positions."""
    if np.ndim(spacing) != 1:
        raise HDRMError("spacing must be a sequence of positions.")
    reading = read_labels(list(spacing))
    if reading is None or not reading.is_spaced:
        raise _no_spacing("spacing", list(spacing))
    return reading


def _no_spacing(what: str, labels: Any) -> HDRMError:
    return HDRMError(
        f"{what} ({listing(labels, 3)}) are not distinct numbers or dates, so they have no "
        "distances. Pass spacing={...} with a position for each level, or spacing='equal'."
    )


def _with_warning(part: Part, warning: Diagnostic | None) -> Part:
    if warning:
        warn(warning)
    return part


@dataclass(frozen=True, eq=False)
class AnyEffect(Contrast):
    """Any difference among the levels, for a factor's name in a list of contrasts."""

    def part(self, factor: Factor) -> Part:
        return centred(factor)


@dataclass(frozen=True, eq=False)
class Mean(Contrast):
    """The mean over a side, which is also what a factor without any contrast gets."""

    def part(self, factor: Factor) -> Part:
        return averaged(factor)


def _orthonormal_polynomials(x: Floats, highest: int) -> Floats:
    """The polynomials of degree 0 to `highest` at the points x, as (degrees, points).

    This is Arnoldi's recurrence: the powers of x themselves are too collinear to orthogonalize.
    """
    basis = np.full((highest + 1, len(x)), len(x) ** -0.5)
    for degree in range(1, highest + 1):
        lower = basis[:degree]
        row = x * basis[degree - 1]
        # The second pass removes what rounding left of the lower degrees in the first.
        for _ in range(2):
            row -= (lower @ row) @ lower
        basis[degree] = row / np.linalg.norm(row)
    return basis


def _trend_rows(points: Floats, degrees: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Each trend's row in two scalings, both (degrees, points).

    The first has unit length. The second gives the coefficient of the highest power in a
    least-squares fit of that degree, in the units of `points`.
    """
    extent = np.ptp(points)
    x = (points - points.mean()) / extent
    basis = _orthonormal_polynomials(x, degrees[-1])
    # A high power may leave the range of doubles, which spoils its estimate but not the test.
    with np.errstate(all="ignore"):
        coefficients = [basis[k] / (basis[k] @ x**k) / extent**k for k in degrees]
    return basis[list(degrees)], np.array(coefficients)


def _spacing_order_warning(factor: Factor, order: Order, points: Floats) -> Diagnostic | None:
    """A warning if positions without labels may be meant for another order of the levels.

    Rising positions suggest that they were typed from first to last, which `levels` need not be.
    """
    may_be_out_of_order = order.warning or (np.diff(order.sequence) < 0).any()
    if not (may_be_out_of_order and (np.diff(points) > 0).all()):
        return None
    placed = [
        f"{quote(level)} at {point:g}" for level, point in zip(factor.levels, points, strict=True)
    ]
    return data_warning(
        "matched_by_position",
        "spacing follows the order of design.levels, which puts "
        f"{listing(placed, 12, quoted=False)}. If that is not what you mean, pass a dict "
        "from each level to its position.",
    )


@dataclass(frozen=True, eq=False)
class Spacing:
    """How far apart the levels are.

    Attributes
    ----------
    given
        The positions that the user gave, "equal", or None for what the levels' labels say.
    labels
        The index that the positions came with, if any.
    """

    given: Reading | str | None = None
    labels: pd.Index | None = None

    @property
    def _is_labelled(self) -> bool:
        return self.labels is not None and not is_default(self.labels)

    def _in_order_of_levels(self, points: Floats, factor: Factor) -> Floats:
        """The positions that the user gave, as (levels,)."""
        if self.labels is not None:
            matched = match(self.labels, factor.levels)
            if self._is_labelled and matched.is_complete:
                # A table of positions may cover more levels than this design has.
                points = points[matched.positions]
            else:
                points = points[order_of_entries(self.labels, factor.levels, "spacing")]
        if len(points) != len(factor):
            raise HDRMError(
                f"spacing has {count(len(points), 'position')}, but {factor.name!r} has "
                f"{count(len(factor), 'level')}."
            )
        return points

    def positions(self, factor: Factor) -> tuple[Reading, Diagnostic | None]:
        """The position of each level, and any warning about it."""
        order = order_of(factor)
        if self.given is None:
            if order.reading is None or order.points is None:
                raise _no_spacing(f"The levels of {factor.name!r}", factor.levels)
            return order.reading, order.warning or order.spacing_warning
        if isinstance(self.given, str):
            return Reading(order.ranks.astype(np.float64)), order.warning
        points = self._in_order_of_levels(self.given.points, factor)
        warning = None if self._is_labelled else _spacing_order_warning(factor, order, points)
        return replace(self.given, points=points), warning

    def step(self, reading: Reading) -> str:
        """What a step of 1 is, such as the "week" of "Week 4"; empty for a factor's own numbers."""
        if isinstance(self.given, str):
            return "level"
        words = [word for word in (reading.prefix, reading.suffix) if word]
        if reading.unit or len(words) == 1:
            return reading.unit or words[0]
        if self.given is not None:
            return "unit of the given spacing"
        return "unit in the labels" if words else ""


@dataclass(frozen=True, eq=False)
class Polynomial(Contrast):
    """Orthogonal trends. The `degrees` are distinct, and in rising order."""

    degrees: tuple[int, ...]
    spacing: Spacing

    def part(self, factor: Factor) -> Part:
        """Rows of unit length to test, and the polynomial's coefficients to report."""
        highest = self.degrees[-1]
        if highest >= len(factor):
            raise HDRMError(
                f"A trend of degree {highest} needs {highest + 1} levels, but {factor.name!r} "
                f"has {len(factor)}."
            )
        # The basis, the rows taken from it, and the coefficients' rows before and after stacking.
        n_floats = 4 * (highest + 1) * len(factor)
        require_memory(n_floats, f"A trend of degree {highest:,}", "Lower the degree.")
        reading, warning = self.spacing.positions(factor)
        rows, coefficients = map(Matrix, _trend_rows(reading.points, self.degrees))
        names = [_TRENDS.get(degree, f"degree {degree}") for degree in self.degrees]
        template = f"{{}} (per {reading.unit})" if reading.unit else ""
        estimates = Part(factor.name, coefficients, coefficients, names, template)
        aspect = Aspect(Kind.TREND, factor, degrees=tuple(names), step=self.spacing.step(reading))
        part = Part(factor.name, rows, rows, names, estimates=estimates, aspect=aspect)
        return _with_warning(part, warning)


@dataclass(frozen=True, eq=False)
class Area(Contrast):
    """The area under the curve, by the trapezoid rule."""

    spacing: Spacing

    def part(self, factor: Factor) -> Part:
        if len(factor) < 2:
            raise HDRMError(f"An area needs two levels, but {factor.name!r} has one.")
        reading, warning = self.spacing.positions(factor)
        rising = np.argsort(reading.points)
        halves = np.diff(reading.points[rising]) / 2
        weights = np.append(halves, 0) + np.append(0, halves)
        part = combination(factor, dict(zip(rising.tolist(), weights, strict=True)), "area")
        aspect = Aspect(Kind.AREA, factor, step=self.spacing.step(reading), span=weights.sum())
        return _with_warning(replace(part, aspect=aspect), warning)


@dataclass(frozen=True, eq=False)
class Change(Contrast):
    """Each row is one level minus another.

    The rows span all contrasts of the levels, so their projection is the centring matrix.
    """

    @abstractmethod
    def origin(self, factor: Factor) -> str:
        """The level that is subtracted, in words."""


def _change_part(aspect: Aspect, levels: Ints, origins: Ints, labels: list[str]) -> Part:
    """A row for each position in `levels`: that level minus the one beside it in `origins`."""
    factor = aspect.factor
    if len(levels) == 1:
        aspect = pair(factor, int(levels[0]), int(origins[0]))
    rows = banded(np.column_stack([levels, origins]), (1.0, -1.0), len(factor))
    return Part(factor.name, Centre(len(factor)), rows, labels, at=levels, aspect=aspect)


@dataclass(frozen=True, eq=False)
class Baseline(Change):
    """Every other level minus `level`. None stands for the formula's reference, or the earliest."""

    level: Any

    def _reference(self, factor: Factor) -> tuple[int, Diagnostic | None]:
        """The position of the level that is subtracted, and any warning about it."""
        level = factor.reference if self.level is None else self.level
        if level is not None:
            found = find_level(factor, level)
            of_formula = factor.reference_warning if self.level is None else None
            return int(found.positions[0]), found.warning or of_formula
        order = order_of(factor)
        return int(order.sequence[0]), order.warning

    def part(self, factor: Factor) -> Part:
        reference, warning = self._reference(factor)
        sequence = order_of(factor).sequence
        others = sequence[sequence != reference]
        labels = [f"{level} - {factor.levels[reference]}" for level in factor.levels[others]]
        aspect = Aspect(Kind.BASELINE, factor, np.array([reference]))
        part = _change_part(aspect, others, np.full(len(others), reference), labels)
        return _with_warning(part, warning)

    def origin(self, factor: Factor) -> str:
        reference, _ = self._reference(factor)
        write = LevelWriter(factor.levels)
        return f"{factor.name} = {write(factor.levels[reference])}"


@dataclass(frozen=True, eq=False)
class Successive(Change):
    """Each level minus the one before it. With a `spacing`, that is divided by their distance."""

    spacing: Spacing | None = None

    def _as_rates(self, changes: Part, factor: Factor, spacing: Spacing) -> Part:
        reading, warning = spacing.positions(factor)
        steps = changes.rows.apply(reading.points)
        if not (steps > 0).all():
            raise HDRMError(f"For a rate, the positions must rise in the order of {factor.name!r}.")
        assert isinstance(changes.rows, Matrix)
        rows = Matrix(changes.rows.entries * (1 / steps[:, None]))
        labels = [f"({each}) / {step:g}" for each, step in zip(changes.levels, steps, strict=True)]
        assert changes.aspect is not None
        aspect = replace(changes.aspect, step=spacing.step(reading), is_rate=True)
        return _with_warning(replace(changes, rows=rows, levels=labels, aspect=aspect), warning)

    def part(self, factor: Factor) -> Part:
        order = order_of(factor)
        sequence = order.sequence
        labels = [f"{later} - {earlier}" for earlier, later in pairwise(factor.levels[sequence])]
        part = _change_part(Aspect(Kind.SUCCESSIVE, factor), sequence[1:], sequence[:-1], labels)
        if self.spacing is not None:
            return self._as_rates(part, factor, self.spacing)
        return _with_warning(part, order.warning)

    def origin(self, factor: Factor) -> str:
        return previous_level(factor.name)


@dataclass(frozen=True, eq=False)
class Window(Contrast):
    """The levels from `start` to `stop`, taken as one of `COMPARISONS`. None is an open end."""

    start: Any
    stop: Any
    compare: str

    def part(self, factor: Factor) -> Part:
        window = levels_between(factor, self.start, self.stop)
        inside = window.positions
        levels = factor.levels[inside]
        if self.compare == "level":
            weights = dict.fromkeys(inside.tolist(), 1 / len(inside))
            part = combination(factor, weights, f"mean of {levels[0]} to {levels[-1]}")
            kind = Kind.MEAN
        elif self.compare == "profile":
            profile = selection(inside, len(factor))
            part = Part(factor.name, profile, profile, levels, at=inside)
            kind = Kind.EACH
        else:
            shape = Composed(Centre(len(inside)), selection(inside, len(factor)))
            part = Part(factor.name, shape, shape, levels, "{} - window mean")
            # Of two levels it reports half the difference, twice.
            kind = Kind.EFFECT if len(inside) > 2 else Kind.GIVEN
        return _with_warning(replace(part, aspect=Aspect(kind, factor, inside)), window.warning)


def part_of_all(factor: Factor, contrasts: list[Contrast], argument: str) -> Part:
    """That of one contrast, which a window may confine. `argument` is that of `Hypothesis`."""
    if len(contrasts) == 1:
        return contrasts[0].part(factor)
    windows = [each for each in contrasts if isinstance(each, Window) and each.compare == "profile"]
    others = [each for each in contrasts if isinstance(each, (AnyEffect, Polynomial, Area))]
    if not len(windows) == len(others) == len(contrasts) - 1 == 1:
        raise HDRMError(
            f"{argument}= holds two contrasts for {factor.name!r}. Give one, or a window beside "
            "the factor's name, a polynomial or an area."
        )
    subset = subset_between(factor, windows[0].start, windows[0].stop)
    return after_selection(others[0].part(subset), kept_levels(subset))
