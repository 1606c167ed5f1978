"""A hypothesis made concrete for one design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from hdrm._contrasts.aspects import Aspects
from hdrm._contrasts.operators import Centre, Identity, Kronecker, Operator, kron
from hdrm._contrasts.parts import Part
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats

# The map of a subject's measurements: one for all groups, or one for each.
Sub: TypeAlias = "Operator | tuple[Operator, ...]"
# From (..., measurements) to (..., rows): a sum with the squared weights of each row.
Weigh: TypeAlias = Callable[[Floats], Floats]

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
    slopes
        For a covariate's term, which of the model's coefficients replace the means.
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
    slopes: slice | None = None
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
        return Aspects(aspects[:n_between], aspects[n_between:], self.slopes)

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
        return self.slopes is None and self.offset is None and sees_a_constant(self.operator)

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
