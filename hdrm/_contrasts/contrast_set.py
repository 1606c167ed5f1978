"""Any question that can be put to the model: one hypothesis, and the rows that repeat it.

*whole* is the side between subjects, T_W in the methods page, and *sub* the side within them, T_S.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from hdrm._contrasts.axes import Axis, Side
from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.operators import Average, Centre, Identity, Kronecker, Matrix, Operator, kron
from hdrm._contrasts.parts import Aspect, Aspects, Kind, Part
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout, as_one, cell_labels
from hdrm._io.labels.neighbours import Neighbours
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import LevelWriter
from hdrm._utils.options import Floats, Ints

# The map of a subject's measurements: one for all groups, or one for each.
Sub: TypeAlias = "Operator | tuple[Operator, ...]"
# From (..., measurements) to (..., rows): a sum with the squared weights of each row.
Weigh: TypeAlias = Callable[[Floats], Floats]

# The name of a `Hypothesis` that the user has not named, which would tell a reader nothing.
UNNAMED = "custom"
# What lies off a line by less than this share of its length is rounding.
_OFF_THE_LINE = 1e-9
# Rows cancel a constant if its squared image is below this share of their own squares. Weights
# typed as 0.333 are meant to cancel too.
_CANCELLED = 1e-5


def of_group(sub: Sub, group: int) -> Operator:
    return sub[group] if isinstance(sub, tuple) else sub


def distinct_maps(sub: Sub) -> tuple[Operator, ...]:
    """The one map of all groups, or that of each."""
    return sub if isinstance(sub, tuple) else (sub,)


def leverage(sub: Sub) -> Floats:
    """Each measurement's weight in the projection, in the group where it is largest."""
    if isinstance(sub, tuple):
        return np.asarray(np.max([operator.leverage() for operator in sub], axis=0))
    return sub.leverage()


def has_rank_one(*operators: Operator) -> bool:
    """Whether all that the operators give lies on one line. `rank` may be only a bound."""
    if operators[0].rank == 1:
        return True
    if isinstance(operators[0], (Identity, Centre)):
        return False
    # The images of two random vectors are parallel only if all images are.
    probes = np.random.default_rng(0).standard_normal((2, operators[0].size))
    images = np.vstack([operator.apply(probes) for operator in operators])
    longest = images[np.argmax((images * images).sum(axis=1))]
    off_line = images - np.outer(images @ longest / (longest @ longest), longest)
    return bool(np.abs(off_line).max() <= _OFF_THE_LINE * np.abs(longest).max())


def sees_a_constant(operator: Operator) -> bool:
    """Whether its rows are not all contrasts, so that it maps equal values to something."""
    image = operator.apply(np.ones(operator.size))
    return bool(image @ image > _CANCELLED * operator.leverage().sum())


@dataclass(frozen=True, eq=False)
class LinearHypothesis:
    """H0: L(μ - offset) = 0, with L the Kronecker product of `parts`.

    The traces come from an equivalent form: map each subject by `sub`, then compare the
    groups by `whole`. Where L is no Kronecker product, `sub` holds one map per group and
    `whole` adds up their results.

    Attributes
    ----------
    name, words
        What tables call it, and what it says. The words are empty where they are composed from
        `aspects`.
    whole, sub
        The companions of T_W and T_S; see "The statistic" and "Beyond Kronecker products" in the
        methods page.
    projected
        False where the rows keep the weights they were given, so that L is H.
    offset : (means,)
        H⁺h for a null value h.
    n_between
        How many of the parts, from the first, lie between subjects. None stands for one part over
        all means.
    covariate
        The one whose slopes take the place of the means, if any.
    standardize
        The within factors whose levels are each put on one scale first.
    """

    name: str
    words: str
    parts: tuple[Part, ...]
    whole: Operator
    sub: Sub
    projected: bool = True
    offset: Floats | None = None
    n_between: int | None = None
    covariate: Covariate | None = None
    standardize: tuple[str, ...] = ()

    @cached_property
    def rows(self) -> Operator:
        """H, the hypothesis as stated."""
        return Kronecker(tuple(part.rows for part in self.parts))

    @cached_property
    def operator(self) -> Operator:
        """L, the hypothesis as tested."""
        if not self.projected:
            return self.rows
        return Kronecker(tuple(part.operator for part in self.parts))

    @property
    def aspects(self) -> Aspects | None:
        """What it does along each factor, if it can be told apart by factor."""
        aspects = tuple(part.aspect for part in self.parts if part.aspect)
        if len(aspects) < len(self.parts):
            return None
        n_between = len(aspects) if self.n_between is None else self.n_between
        return Aspects(aspects[:n_between], aspects[n_between:], self.covariate)

    @property
    def is_kronecker(self) -> bool:
        return not isinstance(self.sub, tuple)

    @cached_property
    def is_univariate(self) -> bool:
        """Whether each subject comes down to one number: k = 1."""
        return has_rank_one(*distinct_maps(self.sub))

    @property
    def tests_a_level(self) -> bool:
        """Whether it says that a mean is zero, and not only that means are alike."""
        return self.covariate is None and self.offset is None and sees_a_constant(self.operator)

    def map_means(self, means: Floats) -> Floats:
        """Apply `sub`, from (groups, measurements) to (groups, rows of sub)."""
        if isinstance(self.sub, tuple):
            return np.stack([sub.apply(mean) for sub, mean in zip(self.sub, means, strict=True)])
        return self.sub.apply(means)


def from_parts(
    name: str, words: str, whole: list[Part], sub: list[Part], projected: bool = True
) -> LinearHypothesis:
    """The Kronecker product of the parts between subjects, `whole`, and within them, `sub`."""
    for part in whole + sub:
        if part.operator.rank == 0:
            raise HDRMError(
                f"The hypothesis {name!r} has rank 0 here: it compares the levels of "
                f"{part.name!r}, and there is only one."
            )

    def product(parts: list[Part]) -> Operator:
        return kron(part.operator if projected else part.rows for part in parts)

    return LinearHypothesis(
        name, words, (*whole, *sub), product(whole), product(sub), projected, n_between=len(whole)
    )


def weights_by_row(sub: Sub) -> list[Weigh]:
    """For each map, what sums over the measurements with the squared weights of each row."""
    return [operator.apply_squared for operator in distinct_maps(sub)]


def weights_of_test(sub: Sub) -> list[Weigh]:
    """The same for all rows as one test, whose weights are the diagonal of T_S."""
    return [partial(_sum_with_leverage, operator) for operator in distinct_maps(sub)]


def _sum_with_leverage(operator: Operator, values: Floats) -> Floats:
    return values @ operator.leverage()[:, None]


def ragged_levels(layout: Layout, name: str, words: str, between: Part) -> LinearHypothesis:
    """Contrasts B of the groups' average levels, where the groups differ in dimension d_i.

    H = B ⊕(1'/d_i) has the companion C ⊕(1'/√d_i), where C is that of B diag(1/√d_i).
    """
    lengths = np.array(layout.lengths)
    contrasts = between.rows.matrix()
    companion = ContrastMatrix.read(name, contrasts / np.sqrt(lengths)).projection.matrix()
    operator = Matrix(np.repeat(companion / np.sqrt(lengths), lengths, axis=1))
    rows = Matrix(np.repeat(contrasts / lengths, lengths, axis=1))
    part = replace(between, operator=operator, rows=rows)
    # `Average` gives √width times a subject's mean, where the companion needs √d_i times it.
    whole = Matrix(companion * np.sqrt(lengths / layout.width))
    return LinearHypothesis(name, words, (part,), whole, Average(layout.width))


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
    is_of_pair
        The rows are those of one pair of levels, whose axis has been taken away.
    """

    layout: Layout
    hypothesis: LinearHypothesis
    axes: tuple[Axis, ...] = ()
    scale: float = 1.0
    label: str | None = None
    neighbours: tuple[Neighbours, ...] = ()
    is_of_pair: bool = False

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
        """Over the groups at any stated values, or over the slopes of a covariate."""
        covariate = self.hypothesis.covariate
        layout = self.layout if covariate is None else self.layout.of_slopes(covariate)
        return self._side(layout.between + layout.varied, self.hypothesis.whole)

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
        return not (compares or self.is_of_pair) and self.hypothesis.tests_a_level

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
        """Such as "a - b at week = 2"."""
        name, levels = self.hypothesis.name, []
        for axis, place in zip(self.axes, np.unravel_index(row, self.shape), strict=True):
            factor, write = axis.factor, LevelWriter(axis.factor.levels)
            level = write(factor.levels[axis.at[place]])
            if axis.versus is None:
                levels.append(f"{factor.name} = {level}")
            else:
                name = f"{level} - {write(factor.levels[axis.versus[place]])}"
        where = ", ".join(levels)
        return f"{name} at {where}" if where and name != UNNAMED else where or name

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

    def between_tests(self) -> list[LinearHypothesis]:
        """A row for each test between subjects."""
        if not self.between.axes:
            return [self.hypothesis]
        firsts = np.argsort(self.row_order)[:: self.within.n_tests]
        return [self.row(int(row)) for row in firsts]
