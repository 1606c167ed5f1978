"""A hypothesis made concrete for one design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.operators import Centre, Identity, Kronecker, Operator, kron
from hdrm._hypothesis.parts import Part

Sub: TypeAlias = "Operator | tuple[Operator, ...]"


def of_group(sub: Sub, group: int) -> Operator:
    return sub[group] if isinstance(sub, tuple) else sub


def distinct_maps(sub: Sub) -> tuple[Operator, ...]:
    """The one map of all groups, or that of each."""
    return sub if isinstance(sub, tuple) else (sub,)


def leverage(sub: Sub) -> Floats:
    """Each measurement's weight in the projection, in the group where it is largest."""
    if isinstance(sub, tuple):
        return np.asarray(np.max([part.leverage() for part in sub], axis=0))
    return sub.leverage()


def has_rank_one(*operators: Operator) -> bool:
    """Whether all that the operators give lies on one line. `rank` may be only a bound."""
    if operators[0].rank == 1:
        return True
    if isinstance(operators[0], (Identity, Centre)):
        return False
    probes = np.random.default_rng(0).standard_normal((2, operators[0].size))
    images = np.vstack([operator.apply(probes) for operator in operators])
    longest = images[np.argmax((images * images).sum(axis=1))]
    rest = images - np.outer(images @ longest / (longest @ longest), longest)
    return bool(np.abs(rest).max() <= 1e-9 * np.abs(longest).max())


def sees_a_constant(operator: Operator) -> bool:
    """Whether its rows are not all contrasts, so that it maps equal values to something."""
    image = operator.apply(np.ones(operator.size))
    # Weights typed as 0.333 are meant to cancel too.
    return bool(image @ image > 1e-5 * operator.leverage().sum())


@dataclass(frozen=True, eq=False)
class Resolved:
    """H0: L(μ - offset) = 0, with L the Kronecker product of `parts`.

    The traces come from an equivalent form: map each subject by `sub`, then compare the
    groups by `whole`. Where L is no Kronecker product, `sub` holds one map per group and
    `whole` adds up their results.

    The first `n_between` parts lie between subjects; None stands for one part over all means.
    For a covariate's term, `slopes` says which of the model's coefficients replace the means.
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

    @cached_property
    def rows(self) -> Operator:
        """H, the hypothesis as stated."""
        return Kronecker(tuple(part.rows for part in self.parts))

    @cached_property
    def operator(self) -> Operator:
        """L, the hypothesis as tested."""
        return Kronecker(tuple(p.operator for p in self.parts)) if self.projected else self.rows

    @property
    def is_kronecker(self) -> bool:
        return not isinstance(self.sub, tuple)

    @cached_property
    def on_a_line(self) -> bool:
        """Whether each subject comes down to one number: k = 1."""
        return has_rank_one(*self.sub) if isinstance(self.sub, tuple) else has_rank_one(self.sub)

    @property
    def tests_a_level(self) -> bool:
        """Whether it says that a mean is zero, and not only that means are alike."""
        return self.slopes is None and self.offset is None and sees_a_constant(self.operator)

    def map_means(self, means: Floats) -> Floats:
        if isinstance(self.sub, tuple):
            return np.stack([sub.apply(mean) for sub, mean in zip(self.sub, means, strict=True)])
        return self.sub.apply(means)


def from_parts(
    name: str, words: str, whole: list[Part], sub: list[Part], projected: bool = True
) -> Resolved:
    for part in whole + sub:
        if part.operator.rank == 0:
            raise HDRMError(
                f"The hypothesis {name!r} has rank 0 here: it compares the levels of "
                f"{part.name!r}, and there is only one."
            )
    operators = [kron(p.operator if projected else p.rows for p in side) for side in (whole, sub)]
    return Resolved(
        name, words, (*whole, *sub), operators[0], operators[1], projected, n_between=len(whole)
    )
