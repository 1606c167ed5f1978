"""The labels of a design, without its data."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.mne_template import MneTemplate
from hdrm._utils.errors import HDRMError, count, listing
from hdrm._utils.options import Ints, Mask

Term: TypeAlias = tuple[str, ...]

# The name of a lone within factor that the user has not named.
MEASUREMENT = "measurement"
# A description lists up to this many levels or numbers in full.
_MOST_LISTED = 10


def full_factorial(names: list[str]) -> list[Term]:
    """All main effects and interactions of these factors, the shortest first."""
    return [term for size in range(1, len(names) + 1) for term in combinations(names, size)]


def cell_labels(factors: tuple[Factor, ...]) -> pd.Index:
    """Label the cells of crossed factors, first factor slowest."""
    if not factors:
        return pd.Index(["all"])
    if len(factors) == 1:
        return factors[0].levels.rename(factors[0].name)
    levels = [factor.levels for factor in factors]
    return pd.MultiIndex.from_product(levels, names=[factor.name for factor in factors])


def _describe_levels(levels: pd.Index) -> str:
    shown = list(levels) if len(levels) <= _MOST_LISTED else [*levels[:5], "...", *levels[-2:]]
    return f"{count(len(levels), 'level')}: {', '.join(map(str, shown))}"


def _describe_slopes(slopes: Factor) -> str:
    text = count(len(slopes), "slope")
    if slopes.reference is not None:
        text += f" against {slopes.reference}"
    if len(slopes) > 1:
        text += f": {listing(slopes.levels, quoted=False)}"
    return f"{text}, common to the groups"


@dataclass(frozen=True, eq=False)
class Covariate:
    """One term of the covariates: a label for each of its `slopes` among the coefficients.

    The factor's `reference` is the level from which a categorical covariate's slopes are taken.
    """

    factor: Factor
    slopes: slice


@dataclass(frozen=True, eq=False)
class Layout:
    """Factors, group sizes and terms.

    Attributes
    ----------
    between, within
        Their crossed levels are the groups and the measurements, first factor slowest.
    sizes
        Each group's number of subjects.
    by_position
        The measurements were matched by the order of a long table's rows.
    dimensions
        Each group's number of measurements, set only where they differ. `within` then describes
        the longest group.
    nesting
        Maps a term that the formula nests with ``/`` to the factors that it is tested within.
    gaps
        For each group, the share of missing values and the smallest number of subjects observed at
        a measurement. Empty if the data is complete.
    visits
        The within factor along which missing values are imputed. None unless there are some, and
        they are assumed to be missing at random.
    is_ranked
        The values are on the scale of relative effects.
    default_method
        "welch" for studies simulated from a pilot to which the Pearson test does not apply.
    mne_template
        Set if the design was built from MNE's objects.
    """

    between: tuple[Factor, ...]
    within: tuple[Factor, ...]
    sizes: Ints
    terms: tuple[Term, ...]
    response: str = "y"
    by_position: bool = False
    dimensions: tuple[int, ...] | None = None
    nesting: dict[Term, Term] = field(default_factory=dict)
    covariates: tuple[Covariate, ...] = ()
    gaps: tuple[tuple[float, int], ...] = ()
    visits: str | None = None
    is_ranked: bool = False
    default_method: str = "pearson"
    mne_template: MneTemplate | None = None

    @property
    def n_groups(self) -> int:
        return len(self.sizes)

    @property
    def is_mar(self) -> bool:
        """Whether values are missing and assumed missing at random (MAR), rather than MCAR."""
        return self.visits is not None

    @property
    def width(self) -> int:
        """The number of measurements of the longest group, to which the others are padded."""
        return math.prod(len(factor) for factor in self.within)

    @property
    def n_measurements(self) -> int | tuple[int, ...]:
        return self.dimensions or self.width

    @property
    def lengths(self) -> tuple[int, ...]:
        """Each group's number of measurements."""
        return self.dimensions or (self.width,) * self.n_groups

    def measured(self) -> Mask:
        """(groups, width): False where a shorter group is padded."""
        return np.arange(self.width) < np.array(self.lengths)[:, None]

    @property
    def names(self) -> list[str]:
        return [factor.name for factor in self.between + self.within]

    @cached_property
    def groups(self) -> pd.Index:
        return cell_labels(self.between)

    def measurements(self) -> pd.Index:
        return cell_labels(self.within)

    def cells(self) -> pd.Index:
        """Label every mean, one group after another."""
        return cell_labels(self.between + self.within)

    def group_sizes(self) -> pd.Series:
        return pd.Series(np.array(self.sizes), index=self.groups.copy(), name="subjects")

    def describe_width(self) -> str:
        """The number of measurements, as "40" or "30 to 40"."""
        shortest = f"{min(self.dimensions):,} to " if self.dimensions else ""
        return f"{shortest}{self.width:,}"

    def describe_factors(self) -> list[tuple[str, str, str]]:
        """Each factor's name, role and levels."""
        rows = [
            (factor.name, "between", _describe_levels(factor.levels)) for factor in self.between
        ]
        role = "within (row order)" if self.by_position else "within"
        for factor in self.within:
            if self.dimensions:
                text = f"by group: {listing(self.dimensions, _MOST_LISTED)}"
            else:
                text = _describe_levels(factor.levels)
            rows.append((factor.name, role, text))
        for covariate in self.covariates:
            factor = covariate.factor
            rows.append((factor.name, "covariate", _describe_slopes(factor)))
        return rows

    def without(self, names: Collection[str]) -> Layout:
        """With only the other factors, for a hypothesis that is repeated along these."""
        between = tuple(factor for factor in self.between if factor.name not in names)
        within = tuple(factor for factor in self.within if factor.name not in names)
        return replace(self, between=between, within=within)

    def of_slopes(self, covariate: Covariate) -> Layout:
        """The layout in which one covariate's slopes stand for the groups."""
        return replace(
            self,
            between=(covariate.factor,),
            sizes=np.ones(len(covariate.factor), int),
            covariates=(),
            nesting={},
        )

    def factor(self, name: Any) -> Factor:
        """The factor of this name, or else the within factor with this alias."""
        for factor in self.between + self.within:
            if factor.name == name:
                return factor
        for factor in self.within:
            if factor.alias is not None and factor.alias == name:
                return factor
        covariates = [covariate.factor for covariate in self.covariates]
        if any(name in (factor.name, factor.alias) for factor in covariates):
            raise HDRMError(f"{name!r} is a covariate, and this takes a factor. Test it as a term.")
        raise HDRMError(f"The design has no factor {name!r}, only {listing(self.names, 10)}.")

    def require_common_measurements(self, what: str) -> None:
        """Refuse `what` if the groups differ in their number of measurements."""
        if self.dimensions:
            raise HDRMError(
                f"{what} is undefined here, because the groups have different numbers of "
                f"measurements ({listing(self.dimensions)}). Test 'whole' or 'flat', or say which "
                "measurements correspond with Hypothesis.from_matrix."
            )
