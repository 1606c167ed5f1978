"""Take a factor out of the hypothesis of `locate`, to test its levels or its pairs one by one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts import named
from hdrm._contrasts.axes import Axis
from hdrm._contrasts.contrast_set import LinearHypothesis, from_parts
from hdrm._contrasts.operators import Centre
from hdrm._contrasts.parts import Part
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.neighbours import Arrangement, Neighbours
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import LevelWriter, listing

BETWEEN_PAIRS = Neighbours(
    np.empty((0, 2), np.intp), Arrangement.UNORDERED, "none between comparisons"
)


def not_by_factor(names: list[str]) -> HDRMError:
    """The error for between factors of ``over=`` that a hypothesis covers only as cells."""
    return HDRMError(
        f"over= names {listing(names)}, which this hypothesis does not treat as a factor of its "
        "own. State it as a term, such as locate('condition', over=['group', 'time']), or with "
        "hdrm.contrasts."
    )


def _without(hypothesis: LinearHypothesis, taken: list[Part]) -> LinearHypothesis:
    """Its words go too, since they are about all the factors."""
    n_between = hypothesis.n_between
    sides = hypothesis.parts[:n_between], hypothesis.parts[n_between:]
    whole, sub = ([part for part in side if part not in taken] for side in sides)
    rest = from_parts(hypothesis.name, "", whole, sub, hypothesis.projected)
    return replace(rest, covariate=hypothesis.covariate)


def at_each_level(
    layout: Layout, hypothesis: LinearHypothesis, factors: list[Factor]
) -> LinearHypothesis:
    """What a hypothesis says at any one level of some between factors."""
    if not factors:
        return hypothesis
    if hypothesis.covariate is not None:
        named.require_interactions(layout, hypothesis.covariate, [], [f.name for f in factors])
    taken = []
    for factor in factors:
        part = next((p for p in hypothesis.parts if p.aspect and p.aspect.factor is factor), None)
        if part is None or part.aspect is None or hypothesis.n_between is None:
            raise not_by_factor([factor.name])
        if part.aspect.compares or part.aspect.positions is not None:
            raise HDRMError(
                f"{factor.name!r} cannot be both tested and give the locations. Leave it out of "
                "the hypothesis, as in locate('condition', over=['group', 'time']); to compare "
                "its levels one by one, use pairs= or reference=."
            )
        taken.append(part)
    return _without(hypothesis, taken)


def in_pairs(
    layout: Layout, hypothesis: LinearHypothesis, reference: Any
) -> tuple[LinearHypothesis, Axis]:
    """The pairs of the one factor whose effect is tested, and what is left to test in each."""
    effects = [part for part in hypothesis.parts if isinstance(part.rows, Centre)]
    factors = [part.aspect.factor for part in effects if part.aspect]
    if len(effects) != 1 or not set(factors) & {*layout.between, *layout.within}:
        raise HDRMError(
            "pairs= and reference= compare the levels of one factor. Name it as the term, as in "
            "locate('group', pairs=True) or 'group:age' for slopes. Contrasts of other factors go "
            "in a Hypothesis, as in Hypothesis('group', contrasts.baseline())."
        )
    return _without(hypothesis, effects), Axis.of_pairs(factors[0], reference)


def pair_levels(pairs: Axis, rows: Any = slice(None)) -> dict[str, pd.Index]:
    """Both levels of some `rows`, under the names that the index of a table has for them."""
    assert pairs.versus is not None
    levels = pairs.factor.levels.to_flat_index()
    return {"first": levels[pairs.at[rows]], "second": levels[pairs.versus[rows]]}


def comparison_labels(pairs: Axis) -> list[str]:
    """Such as "b - a"."""
    write, (first, second) = LevelWriter(pairs.factor.levels), pair_levels(pairs).values()
    return [f"{write(a)} - {write(b)}" for a, b in zip(first, second, strict=True)]


def any_pair(pairs: Axis) -> Factor:
    """A factor whose two levels are words for those of whichever pair is compared."""
    name, (first, second) = pairs.factor.name, pair_levels(pairs).values()
    write = LevelWriter(pairs.factor.levels)
    levels = [f"the first {name} of a pair", "the second"]
    if len(set(second)) == 1:
        other = f"{name} {write(first[0])}" if len(first) == 1 else f"another {name}"
        levels = [other, f"{name} {write(second[0])}"]
    return Factor(name, pd.Index(levels))
