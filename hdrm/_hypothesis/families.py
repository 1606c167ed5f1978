"""Families of tests that differ only in the levels they concern: the rows of a follow-up table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Floats, Ints
from hdrm._hypothesis import named, slopes
from hdrm._hypothesis.operators import (
    Average,
    Centre,
    Identity,
    Kronecker,
    Operator,
    ThenCentre,
    kron,
)
from hdrm._hypothesis.parts import Part, banded, centred, combination, difference, each
from hdrm._hypothesis.resolved import Resolved, from_parts
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Covariate, Layout

_MOST_TESTS = 50_000


@dataclass(frozen=True, eq=False)
class Split:
    """One side of many tests: an operator per factor, whose rows along `apart` are separate tests.

    The rows have unit length. `scale` takes a single contrast back to the units people use.
    With `centre`, each test's rows are centred together.
    """

    factors: tuple[Operator, ...]
    apart: tuple[int, ...]
    scale: float = 1.0
    centre: bool = False

    @cached_property
    def operator(self) -> Operator:
        return Kronecker(self.factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.factors[axis].width for axis in self.apart)

    @property
    def n_tests(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        """The number of contrasts in each test."""
        joint = (factor for axis, factor in enumerate(self.factors) if axis not in self.apart)
        return math.prod(factor.rank for factor in joint) - self.centre

    def by_test(self, values: Floats) -> Floats:
        """Rearrange the last axis, which has a value per row of `operator`, as tests by rows."""
        lead = values.shape[:-1]
        grid = values.reshape(-1, *(factor.width for factor in self.factors))
        grid = np.moveaxis(grid, [1 + axis for axis in self.apart], range(1, 1 + len(self.apart)))
        return grid.reshape(*lead, self.n_tests, -1)

    def summed_by_test(self, values: Floats) -> Floats:
        """From (..., measurements) to (..., tests), by summing with each test's squared weights."""
        return self.by_test(self.operator.apply_squared(values)).sum(axis=-1)

    def leverage(self, test: int) -> Floats:
        """Each measurement's weight in one test."""
        weights = [factor.leverage() for factor in self.factors]
        for axis, row in zip(self.apart, np.unravel_index(test, self.shape), strict=True):
            factor = self.factors[axis]
            weights[axis] = factor.adjoint(np.eye(1, factor.width, int(row))[0]) ** 2
        return np.ravel(reduce(np.multiply.outer, weights))

    def finish(self, values: Floats) -> Floats:
        """From what `operator` gives to each test's contrasts."""
        rows = self.by_test(values)
        return rows - rows.mean(axis=-1, keepdims=True) if self.centre else rows


def _unit_differences(pairs: Any, size: int) -> Operator:
    return banded(np.array(pairs), (0.5**0.5, -(0.5**0.5)), size)


@dataclass(frozen=True, eq=False)
class Family:
    """The term `tested`, or each pair of the levels of `paired`, at each level of `by`.

    With a `covariate`, the term is about its slopes.
    """

    layout: Layout
    by: list[str]
    tested: list[str]
    paired: Factor | None = None
    compare: str = "level"
    covariate: Covariate | None = None

    def __post_init__(self) -> None:
        named.refuse_overlap([self.paired.name] if self.paired else self.tested, self.by)
        if math.prod(self.shape) > _MOST_TESTS:
            raise HDRMError(
                f"That table would have more than {_MOST_TESTS:,} rows. Use test(..., by=...) for "
                "one joint test, or locate() to find where the effect lies."
            )
        if self.covariate:
            slopes.require_within(self.layout, self.covariate, self.tested + self.by)
        # Building one test raises whatever is wrong with all of them.
        next(self.tests())

    @property
    def shape(self) -> tuple[int, ...]:
        pairs = [math.comb(len(self.paired), 2)] if self.paired else []
        return (*(len(self.layout.factor(name)) for name in self.by), *pairs)

    def index(self) -> pd.Index:
        factors = [self.layout.factor(name) for name in self.by]
        codes = list(np.unravel_index(np.arange(math.prod(self.shape)), self.shape))
        names, levels = list(self.by), [factor.levels for factor in factors]
        if self.paired:
            pair = codes.pop()
            codes += [ends[pair] for ends in np.triu_indices(len(self.paired), 1)]
            names, levels = [*names, "first", "second"], [*levels, *[self.paired.levels] * 2]
        columns = [labels.to_flat_index()[own] for labels, own in zip(levels, codes, strict=True)]
        return (
            pd.MultiIndex.from_arrays(columns, names=names)
            if len(names) > 1
            else columns[0].rename(names[0])
        )

    @property
    def between(self) -> tuple[Factor, ...]:
        return self.layout.between if self.covariate is None else (self.covariate.factor,)

    @cached_property
    def _free(self) -> list[Factor]:
        """The within factors that form the profile of a pair."""
        if self.compare == "level":
            return []
        return [f for f in self.layout.within if f is not self.paired and f.name not in self.by]

    def split(self, factors: tuple[Factor, ...]) -> Split:
        operators: list[Operator] = []
        scale = 1.0
        # The shape of a profile of two points is their difference: one contrast.
        profile = math.prod(map(len, self._free)) if self.compare == "shape" else 0
        for factor in factors:
            n = len(factor)
            if (
                factor.name in self.by
                or factor not in self.layout.between + self.layout.within
                or (factor in self._free and not (n == 2 == profile))
            ):
                operators.append(Identity(n))
            elif (
                factor is self.paired
                or (factor.name in self.tested and n == 2)
                or factor in self._free
            ):
                operators.append(_unit_differences(list(combinations(range(n), 2)), n))
                scale *= math.sqrt(2)
            else:
                operators.append(Centre(n) if factor.name in self.tested else Average(n))
                scale /= math.sqrt(n)
        apart = [axis for axis, factor in enumerate(factors) if factor.name in self.by]
        apart += [axis for axis, factor in enumerate(factors) if factor is self.paired]
        centre = profile > 2 and factors is self.layout.within
        return Split(tuple(operators), tuple(apart), scale, centre)

    @cached_property
    def row_order(self) -> Ints:
        """For each row, its place among the between side's tests times the within side's."""
        places = np.arange(math.prod(self.shape))
        if self.paired in self.layout.between:
            # The pairs come last in the table, after the levels of any within factors.
            n_within = self.split(self.layout.within).n_tests
            places = places.reshape(-1, self.shape[-1], n_within).swapaxes(1, 2).ravel()
        return places

    def joint(self) -> Resolved:
        """One hypothesis that holds if all the rows' do."""
        tested = [self.paired.name] if self.paired else self.tested
        if self.covariate:
            return slopes.slope_term(self.layout, self.covariate, tested, self.by)
        return named.term(self.layout, tested, self.by + [factor.name for factor in self._free])

    def tests(self) -> Iterator[Resolved]:
        """The rows, one by one."""
        factors = [self.layout.factor(name) for name in self.by]
        for cell in product(*(range(len(factor)) for factor in factors)):
            levels = [factor.levels[i] for factor, i in zip(factors, cell, strict=True)]
            chosen = {
                factor.name: combination(factor, {i: 1.0}, str(level))
                for factor, i, level in zip(factors, cell, levels, strict=True)
            }
            if self.paired:
                for i, j in combinations(range(len(self.paired)), 2):
                    part = difference(self.paired, i, j)
                    yield self._pair(part.levels[0], chosen | {self.paired.name: part})
            else:
                chosen |= {name: centred(self.layout.factor(name)) for name in self.tested}
                yield self._term(f" at {listing(levels)}", chosen)

    def _term(self, at: str, chosen: dict[str, Part]) -> Resolved:
        if self.covariate is None:
            return named.assemble(
                self.layout, ":".join(self.tested) + at, named.effect_words(self.tested), chosen, []
            )
        own = self.covariate.factor.name
        name, layout = ":".join([own, *self.tested]) + at, self.layout.of_slopes(self.covariate)
        return slopes.on_slopes(named.assemble(layout, name, name, chosen, [own]), self.covariate)

    def _pair(self, name: str, chosen: dict[str, Part]) -> Resolved:
        layout, free = self.layout, self._free
        if layout.dimensions:
            return named.ragged_levels(layout, name, name, chosen[layout.between[0].name])
        within = named.side_parts(layout.within, chosen, [factor.name for factor in free])
        if self.compare == "shape" and len(free) == len(layout.within):
            within = [centred(named.as_one(layout.within))]
        elif self.compare == "shape" and len(free) == 1:
            within = named.side_parts(layout.within, chosen | {free[0].name: centred(free[0])}, [])
        elif self.compare == "shape":
            shape = ThenCentre(kron(part.operator for part in within))
            within = [replace(each(named.as_one(tuple(free))), operator=shape, rows=shape)]
        return from_parts(name, name, named.side_parts(layout.between, chosen, []), within)


def pairs(layout: Layout, factor: Factor, compare: str, by: list[str]) -> Family:
    """Each pair of levels, the first minus the second, within each combination of `by`."""
    if len(factor) < 2:
        raise HDRMError(f"{factor.name!r} has one level, so there are no pairs to compare.")
    if layout.dimensions and (factor in layout.within or compare != "level" or by):
        layout.require_common_measurements("Any pairwise test but that of the groups' mean level")
    if compare == "shape" and all(f is factor or f.name in by for f in layout.within):
        raise HDRMError(
            f"compare='shape' needs a within factor to form the profile, other than "
            f"{factor.name!r} and those in by=. Use compare='level'."
        )
    return Family(layout, by, [], factor, compare)


def simple_effects(layout: Layout, term: Any, by: list[str]) -> Family:
    covariate, rest = slopes.split_covariate(layout, term)
    names = named.factor_names(layout, rest)
    if not (names or covariate) or not by:
        raise HDRMError("simple_effects needs a term to test and at least one factor in by=.")
    return Family(layout, by, names, covariate=covariate)
