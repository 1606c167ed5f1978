"""Any question that can be put to the model, as rows of contrasts with their labels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdrm._contrasts.aspects import Aspect, Aspects, Kind
from hdrm._contrasts.axes import Axis, Side
from hdrm._contrasts.linear_hypothesis import LinearHypothesis, of_group
from hdrm._contrasts.named import as_one, ragged_levels
from hdrm._contrasts.operators import Matrix, Operator
from hdrm._contrasts.parts import Part
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._io.labels.neighbours import Neighbours
from hdrm._utils.errors import listing
from hdrm._utils.options import Ints


@dataclass(frozen=True, eq=False)
class ContrastSet:
    """One hypothesis, repeated along some axes. Each row is a between test times a within test.

    `test` has no axis, and so one row. A table has an axis for each factor of ``by=`` and for any
    pairs, and `locate` one for each factor of ``over=``. An axis may lie on either side.

    Attributes
    ----------
    hypothesis
        What each row tests, over the factors that have no axis.
    axes
        All combinations of their rows are tested, the first axis being the slowest.
    scale
        Takes a row that is a single contrast to the units that people use.
    label
        What such a contrast estimates, for a report; None unless the rows are locations.
    neighbours
        Which rows are adjacent along each axis, if the rows are locations.
    """

    layout: Layout
    hypothesis: LinearHypothesis
    axes: tuple[Axis, ...] = ()
    scale: float = 1.0
    label: str | None = None
    neighbours: tuple[Neighbours, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.at) for axis in self.axes)

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape)

    def _side(self, factors: tuple[Factor, ...], joint: Operator) -> Side:
        return Side(factors, tuple(axis for axis in self.axes if axis.factor in factors), joint)

    @cached_property
    def between(self) -> Side:
        """Over the groups, or over the slopes of a covariate that is tested."""
        tested = [c.factor for c in self.layout.covariates if c.slopes == self.hypothesis.slopes]
        return self._side(tuple(tested) or self.layout.between, self.hypothesis.whole)

    @cached_property
    def within(self) -> Side:
        return self._side(self.layout.within, of_group(self.hypothesis.sub, 0))

    @cached_property
    def row_order(self) -> Ints:
        """Each row's place in the flat grid of (between tests, within tests)."""
        axes = self.between.axes + self.within.axes
        grid = np.arange(self.n_rows).reshape([len(axis.at) for axis in axes])
        return grid.transpose([axes.index(axis) for axis in self.axes]).ravel()

    @property
    def shares_residuals(self) -> bool:
        """Whether one pass serves all rows. Else each has its own scales or measurements."""
        return not (self.layout.dimensions or self.hypothesis.standardize)

    @property
    def tests_a_level(self) -> bool:
        """Whether adding one number to all the data would change what is tested."""
        compares = any(axis.change or axis.versus is not None for axis in self.axes)
        return not compares and self.hypothesis.tests_a_level

    @property
    def aspects(self) -> Aspects:
        """What a row tests, with any change along the axes."""
        if aspects := self.hypothesis.aspects:
            changes = tuple(axis.change for axis in self.axes if axis.change)
            return replace(aspects, within=changes + aspects.within)
        cells = as_one(self.between.others + self.within.others)
        return Aspects((), (Aspect(Kind.GIVEN, cells),), None)

    def index(self) -> pd.Index:
        """The rows' labels: a level of each factor, and both levels of a pair."""
        if all(axis.versus is None for axis in self.axes):
            return cell_labels(tuple(Factor(axis.factor.name, axis.levels) for axis in self.axes))
        names: list[str] = []
        columns = []
        places = np.unravel_index(np.arange(self.n_rows), self.shape)
        for axis, place in zip(self.axes, places, strict=True):
            ends = {axis.factor.name: axis.at}
            if axis.versus is not None:
                ends = {"first": axis.at, "second": axis.versus}
            names += ends
            columns += [axis.factor.levels.to_flat_index()[end[place]] for end in ends.values()]
        return pd.MultiIndex.from_arrays(columns, names=names)

    def row_name(self, row: int) -> str:
        """Such as "a - b at 'week 2'"."""
        name, levels = self.hypothesis.name, []
        for axis, place in zip(self.axes, np.unravel_index(row, self.shape), strict=True):
            level = axis.factor.levels[axis.at[place]]
            if axis.versus is None:
                levels.append(level)
            else:
                name = f"{level} - {axis.factor.levels[axis.versus[place]]}"
        return f"{name} at {listing(levels)}" if levels else name

    @property
    def joint(self) -> LinearHypothesis:
        """One hypothesis over all the rows."""
        whole, sub = (side.of_all() for side in (self.between, self.within))
        return self._with_sides(self.hypothesis.name, whole, sub)

    def _with_sides(self, name: str, whole: Operator, sub: Operator) -> LinearHypothesis:
        parts = tuple(Part("row", side, side, range(side.width)) for side in (whole, sub))
        if self.layout.dimensions:
            # Such rows are pairs of groups, which are estimated as 1 and -1.
            pair = replace(parts[0], rows=Matrix(np.sign(whole.matrix())))
            return ragged_levels(self.layout, name, name, pair)
        return replace(self.hypothesis, name=name, parts=parts, whole=whole, sub=sub, n_between=1)

    def row(self, row: int) -> LinearHypothesis:
        """One row as a hypothesis on the whole design."""
        if not self.axes:
            return self.hypothesis
        between, within = divmod(int(self.row_order[row]), self.within.n_tests)
        whole, sub = self.between.of_test(between), self.within.of_test(within)
        return self._with_sides(self.row_name(row), whole, sub)
