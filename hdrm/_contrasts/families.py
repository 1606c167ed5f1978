"""Families of tests that differ only in the levels they concern: the rows of a follow-up table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts import named, slopes
from hdrm._contrasts.linear_hypothesis import LinearHypothesis, from_parts
from hdrm._contrasts.operators import (
    Average,
    Centre,
    Identity,
    Kronecker,
    Operator,
    ThenCentre,
    kron,
    kron_of_vectors,
    row_of,
)
from hdrm._contrasts.parts import Part, banded, centred, combination, difference, each
from hdrm._contrasts.standardized import refuse_compared
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout
from hdrm._utils.errors import HDRMError, listing
from hdrm._utils.options import Floats, Ints

_MOST_TESTS = 50_000


@dataclass(frozen=True, eq=False)
class Split:
    """One side of many tests, between subjects or within them, as a single operator.

    Attributes
    ----------
    factors
        An operator for each factor of the side. Except in `Centre`, the rows have unit length.
    test_axes
        The places of the factors whose rows are separate tests, the slowest first. The rows of the
        others are tested jointly.
    scale
        Takes a single contrast back to the units that people use.
    centre
        Whether each test's rows are centred together, to leave the shape of a profile.
    """

    factors: tuple[Operator, ...]
    test_axes: tuple[int, ...]
    scale: float = 1.0
    centre: bool = False

    @cached_property
    def operator(self) -> Operator:
        return Kronecker(self.factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.factors[axis].width for axis in self.test_axes)

    @property
    def n_tests(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        """The number of contrasts in each test."""
        joint = (factor for axis, factor in enumerate(self.factors) if axis not in self.test_axes)
        return math.prod(factor.rank for factor in joint) - self.centre

    def by_test(self, values: Floats) -> Floats:
        """From (..., rows of `operator`) to (..., tests, rows of one test)."""
        lead = values.shape[:-1]
        grid = values.reshape(-1, *(factor.width for factor in self.factors))
        grid = np.moveaxis(
            grid, [1 + axis for axis in self.test_axes], range(1, 1 + len(self.test_axes))
        )
        return grid.reshape(*lead, self.n_tests, -1)

    def summed_by_test(self, values: Floats) -> Floats:
        """From (..., measurements) to (..., tests), by summing with each test's squared weights."""
        return self.by_test(self.operator.apply_squared(values)).sum(axis=-1)

    def leverage(self, test: int) -> Floats:
        """Each measurement's weight in one test, as (measurements,)."""
        weights = [factor.leverage() for factor in self.factors]
        for axis, row in zip(self.test_axes, np.unravel_index(test, self.shape), strict=True):
            weights[axis] = row_of(self.factors[axis], int(row)) ** 2
        return kron_of_vectors(weights)

    def contrasts_by_test(self, values: Floats) -> Floats:
        """From what `operator` gives to each test's contrasts, as (..., tests, rows of one)."""
        rows = self.by_test(values)
        return rows - rows.mean(axis=-1, keepdims=True) if self.centre else rows


def _unit_differences(n_levels: int) -> Operator:
    """A row of unit length for each pair of levels: the first minus the second."""
    pairs = np.array(list(combinations(range(n_levels), 2)))
    return banded(pairs, (0.5**0.5, -(0.5**0.5)), n_levels)


@dataclass(frozen=True, eq=False)
class Family:
    """The term `tested`, or each pair of the levels of `paired`, at each level of `by`.

    The rows come in two forms that must agree: `tests` gives a hypothesis for each, and `split` an
    operator for all of them at once.

    Attributes
    ----------
    tested
        The factors of the term; empty for pairs.
    compare
        What is compared of a pair, over the other within factors: "level", "shape" or "profile".
    covariate
        The term is about this one's slopes, and not about the means.
    standardize
        Each row is joint over these within factors, whose levels are put on one scale. Only `tests`
        gives such rows.
    """

    layout: Layout
    by: list[str]
    tested: list[str]
    paired: Factor | None = None
    compare: str = "level"
    covariate: Covariate | None = None
    standardize: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        named.refuse_overlap(self._compared, self.by)
        refuse_compared(self._compared, list(self.standardize))
        if math.prod(self.shape) > _MOST_TESTS:
            raise HDRMError(
                f"That table would have more than {_MOST_TESTS:,} rows. Use test(..., by=...) for "
                "one joint test, or locate() to find where the effect lies."
            )
        if self.covariate:
            slopes.require_within(self.layout, self.covariate, self.tested + self.by)
        # Building one test raises whatever is wrong with all of them.
        self.test(0)

    @property
    def _compared(self) -> list[str]:
        """The factors whose levels each row compares."""
        return [self.paired.name] if self.paired else self.tested

    @property
    def _by_factors(self) -> list[Factor]:
        return [self.layout.factor(name) for name in self.by]

    @cached_property
    def _profile_factors(self) -> list[Factor]:
        """The within factors that form the profile of a pair."""
        if self.compare == "level":
            return []
        return _other_within(self.layout, self.paired, [*self.by, *self.standardize])

    @property
    def _shape_points(self) -> int:
        """The length of the profile whose shape is compared, or 0 if no shape is."""
        return math.prod(map(len, self._profile_factors)) if self.compare == "shape" else 0

    @property
    def between(self) -> tuple[Factor, ...]:
        """The factors of the side between subjects, where a covariate's slopes replace groups."""
        return self.layout.between if self.covariate is None else (self.covariate.factor,)

    @property
    def shape(self) -> tuple[int, ...]:
        """The table's rows as a grid: the levels of each factor in `by`, and then any pairs."""
        shape = [len(factor) for factor in self._by_factors]
        if self.paired:
            shape.append(math.comb(len(self.paired), 2))
        return tuple(shape)

    def index(self) -> pd.Index:
        """The rows' labels: their level of each factor in `by`, and both levels of any pair."""
        names = list(self.by)
        factors = self._by_factors
        codes: list[Ints] = list(np.unravel_index(np.arange(math.prod(self.shape)), self.shape))
        if self.paired:
            pair = codes.pop()
            first, second = self._pairs
            names += ["first", "second"]
            factors += [self.paired, self.paired]
            codes += [first[pair], second[pair]]
        columns = [
            factor.levels.to_flat_index()[positions]
            for factor, positions in zip(factors, codes, strict=True)
        ]
        if len(names) == 1:
            return columns[0].rename(names[0])
        return pd.MultiIndex.from_arrays(columns, names=names)

    def _takes_differences(self, factor: Factor) -> bool:
        """Whether the rows along a factor are differences of two of its levels."""
        if factor is self.paired:
            return True
        # The effect of two levels is their difference, and so is the shape of two points.
        is_whole_shape = factor in self._profile_factors and self._shape_points == 2
        return len(factor) == 2 and (factor.name in self.tested or is_whole_shape)

    def split(self, factors: tuple[Factor, ...]) -> Split:
        """One side of all the rows at once. `factors` is `between`, or the layout's `within`."""
        operators: list[Operator] = []
        scale = 1.0
        for factor in factors:
            n_levels = len(factor)
            is_slopes = self.covariate is not None and factor is self.covariate.factor
            if factor.name in self.by or is_slopes:
                operators.append(Identity(n_levels))
            elif self._takes_differences(factor):
                operators.append(_unit_differences(n_levels))
                scale *= math.sqrt(2)
            elif factor in self._profile_factors:
                operators.append(Identity(n_levels))
            else:
                is_tested = factor.name in self.tested
                operators.append(Centre(n_levels) if is_tested else Average(n_levels))
                scale /= math.sqrt(n_levels)
        test_axes = [axis for axis, factor in enumerate(factors) if factor.name in self.by]
        test_axes += [axis for axis, factor in enumerate(factors) if factor is self.paired]
        centre = self._shape_points > 2 and factors is self.layout.within
        return Split(tuple(operators), tuple(test_axes), scale, centre)

    @cached_property
    def row_order(self) -> Ints:
        """For each row, its place among the between side's tests times the within side's."""
        places = np.arange(math.prod(self.shape))
        if self.paired in self.layout.between:
            # The pairs come last in the table, after the levels of any within factors.
            n_pairs = self.shape[-1]
            n_within = self.split(self.layout.within).n_tests
            places = places.reshape(-1, n_pairs, n_within).swapaxes(1, 2).ravel()
        return places

    def joint(self) -> LinearHypothesis:
        """One hypothesis that holds if all the rows' do."""
        if self.covariate:
            return slopes.slope_term(self.layout, self.covariate, self._compared, self.by)
        profile = [factor.name for factor in self._profile_factors]
        return named.term(self.layout, self._compared, self.by + profile)

    def tests(self) -> Iterator[LinearHypothesis]:
        """The rows, one by one."""
        return map(self.test, range(math.prod(self.shape)))

    def test(self, row: int) -> LinearHypothesis:
        factors = self._by_factors
        cell = [int(i) for i in np.unravel_index(row, self.shape)]
        pair = cell.pop() if self.paired else 0
        levels = [factor.levels[i] for factor, i in zip(factors, cell, strict=True)]
        at_cell = {name: each(self.layout.factor(name)) for name in self.standardize} | {
            factor.name: combination(factor, {i: 1.0}, str(level))
            for factor, i, level in zip(factors, cell, levels, strict=True)
        }
        where = f" at {listing(levels)}" if levels else ""
        if self.paired:
            first, second = (int(side[pair]) for side in self._pairs)
            test = self._test_of_pair(difference(self.paired, first, second), where, at_cell)
        else:
            test = self._test_of_term(where, at_cell)
        return replace(test, standardize=self.standardize)

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """The first and the second level of each pair."""
        first, second = np.triu_indices(len(self.paired or ()), 1)
        return first, second

    def _test_of_term(self, where: str, at_cell: dict[str, Part]) -> LinearHypothesis:
        """The term at the levels of `by` that `where` names and the parts `at_cell` pick out."""
        chosen = at_cell | {name: centred(self.layout.factor(name)) for name in self.tested}
        if self.covariate is None:
            title = ":".join(self.tested) + where
            return named.assemble(self.layout, title, chosen, [])
        covariate_name = self.covariate.factor.name
        title = ":".join([covariate_name, *self.tested]) + where
        layout = self.layout.of_slopes(self.covariate)
        resolved = named.assemble(layout, title, chosen, [covariate_name])
        return slopes.on_slopes(resolved, self.covariate)

    def _test_of_pair(self, pair: Part, where: str, at_cell: dict[str, Part]) -> LinearHypothesis:
        """One difference of two levels, at the levels of `by` that the parts `at_cell` pick out."""
        layout = self.layout
        title = pair.levels[0] + where
        chosen = at_cell | {pair.name: pair}
        if layout.dimensions:
            return named.ragged_levels(layout, title, title, chosen[layout.between[0].name])
        if self.compare == "shape":
            within = self._shape_parts(chosen)
        else:
            within = self._profile_parts(chosen)
        return from_parts(title, title, named.side_parts(layout.between, chosen, []), within)

    def _profile_parts(self, chosen: dict[str, Part]) -> list[Part]:
        """The within side of a pair: each point of its profile, or their mean if it has none."""
        profile = [factor.name for factor in self._profile_factors]
        return named.side_parts(self.layout.within, chosen, profile)

    def _shape_parts(self, chosen: dict[str, Part]) -> list[Part]:
        """The within side of a pair, with its profile centred over all its points together."""
        within = self.layout.within
        profile = self._profile_factors
        if len(profile) == len(within):
            return [centred(named.as_one(within))]
        if len(profile) == 1:
            return named.side_parts(within, chosen | {profile[0].name: centred(profile[0])}, [])
        if self.standardize:
            raise HDRMError(
                "With standardize=, a shape needs one within factor to form the profile, and there "
                f"are {listing([factor.name for factor in profile])}. Name the others in by=."
            )
        # Centring the cells of several factors is no Kronecker product over those factors.
        shape = ThenCentre(kron(part.operator for part in self._profile_parts(chosen)))
        return [replace(each(named.as_one(tuple(profile))), operator=shape, rows=shape)]


def _other_within(layout: Layout, paired: Factor | None, by: list[str]) -> list[Factor]:
    return [factor for factor in layout.within if factor is not paired and factor.name not in by]


def _beside(by: list[str], standardize: list[str]) -> tuple[str, ...]:
    """A row has one level of each factor in `by`, which needs no scale of its own."""
    return tuple(name for name in standardize if name not in by)


def pairs(
    layout: Layout, factor: Factor, compare: str, by: list[str], standardize: list[str]
) -> Family:
    """Each pair of levels, the first minus the second, within each combination of `by`."""
    if len(factor) < 2:
        raise HDRMError(f"{factor.name!r} has one level, so there are no pairs to compare.")
    if layout.dimensions and (factor in layout.within or compare != "level" or by):
        layout.require_common_measurements("Any pairwise test but that of the groups' mean level")
    if compare == "shape" and not _other_within(layout, factor, by + standardize):
        raise HDRMError(
            f"compare='shape' needs a within factor to form the profile, other than "
            f"{factor.name!r} and those in by= or standardize=. Use compare='level'."
        )
    return Family(layout, by, [], factor, compare, standardize=_beside(by, standardize))


def simple_effects(layout: Layout, term: Any, by: list[str], standardize: list[str]) -> Family:
    """A term, which may name a covariate, within each combination of `by`."""
    covariate, rest = slopes.split_covariate(layout, term)
    names = named.factor_names(layout, rest)
    if not (names or covariate) or not by:
        raise HDRMError("simple_effects needs a term to test and at least one factor in by=.")
    return Family(layout, by, names, covariate=covariate, standardize=_beside(by, standardize))
