"""The five named hypotheses, factorial terms, and the follow-up tests built from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, listing
from hdrm._hypothesis.matrices import ContrastMatrix
from hdrm._hypothesis.operators import Average, Centre, CentreEach, Identity, Matrix
from hdrm._hypothesis.parts import Part, averaged, centred, combination, each
from hdrm._hypothesis.resolved import Resolved, from_parts
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout, cell_labels

Action = Callable[[Factor], Part]

NAMED: dict[str, tuple[Action, Action, str]] = {
    "whole": (centred, averaged, "all groups have the same mean level"),
    "sub": (averaged, centred, "the mean profile, averaged over the groups, is flat"),
    "interaction": (centred, centred, "the groups' mean profiles are parallel"),
    "identical": (centred, each, "all groups have the same mean profile"),
    "flat": (each, centred, "every group's mean profile is flat"),
}


def as_one(factors: tuple[Factor, ...]) -> Factor:
    """Crossed factors as a single one whose levels are their cells."""
    if len(factors) == 1:
        return factors[0]
    return Factor(":".join(factor.name for factor in factors) or "group", cell_labels(factors))


def _ragged_flat(layout: Layout) -> Resolved:
    centre = CentreEach(layout.lengths)
    cells = [
        (group, t) for group, d in zip(layout.groups, layout.lengths, strict=True) for t in range(d)
    ]
    part = Part("cell", centre, centre, cells, "{0[0]}: {0[1]} - mean")
    return Resolved(
        "flat", NAMED["flat"][2], (part,), Identity(layout.n_groups), Centre(layout.width)
    )


def _ragged_levels(layout: Layout, name: str, words: str, between: Part) -> Resolved:
    """Contrasts B of the groups' average levels, where the groups differ in dimension.

    H = B ⊕(1'/d_i) has the companion C ⊕(1'/√d_i), where C is that of B diag(1/√d_i).
    """
    d, stated = np.array(layout.lengths), between.rows.matrix()
    inner = ContrastMatrix.read(name, stated / np.sqrt(d)).projection.matrix()
    operator, rows = (Matrix(np.repeat(m, d, axis=1)) for m in (inner / np.sqrt(d), stated / d))
    part = replace(between, operator=operator, rows=rows)
    whole = Matrix(inner * np.sqrt(d / layout.width))
    return Resolved(name, words, (part,), whole, Average(layout.width))


def named(layout: Layout, name: str) -> Resolved:
    whole, sub, words = NAMED[name]
    if layout.dimensions and name == "flat":
        return _ragged_flat(layout)
    if layout.dimensions and name == "whole":
        return _ragged_levels(layout, name, words, centred(layout.between[0]))
    layout.require_common_measurements(f"The hypothesis {name!r}")
    if layout.n_groups == 1:
        if whole is centred:
            raise HDRMError(
                f"The hypothesis {name!r} compares groups, but the design has only one (rank 0). "
                "Test 'flat', or add a between-subject factor."
            )
        words = "the mean profile is flat"
    return from_parts(name, words, [whole(as_one(layout.between))], [sub(as_one(layout.within))])


def factor_names(layout: Layout, spec: Any) -> list[str]:
    """The factors in a term such as ``"C(group):time"`` or a list of names, in design order."""
    if spec is None:
        return []
    known = layout.names
    if not isinstance(spec, str):
        if not isinstance(spec, Iterable):
            return [layout.factor(str(spec)).name]
        names = [name for item in spec for name in factor_names(layout, item)]
    elif spec in known:
        names = [spec]
    elif listed := [term for term in layout.terms if ":".join(term) == spec]:
        names = list(listed[0])
    else:
        names = [piece.strip() for piece in spec.split(":")]
        if any(name not in known and "(" in name for name in names):
            from hdrm._readers.formula import parse_terms

            terms = parse_terms(spec)
            names = [variable.name for variable in terms[0]] if len(terms) == 1 else [spec]
    if len(set(names)) < len(names):
        raise HDRMError(f"{spec!r} names a factor twice.")
    return sorted((layout.factor(name).name for name in names), key=known.index)


def side_parts(
    factors: tuple[Factor, ...], chosen: Mapping[str, Part], by: list[str]
) -> list[Part]:
    """The chosen parts, with the identity on the `by` factors and the mean over the rest."""
    return [
        chosen.get(factor.name) or (each if factor.name in by else averaged)(factor)
        for factor in factors
    ]


def refuse_overlap(tested: Iterable[str], by: list[str]) -> None:
    if both := [name for name in tested if name in by]:
        raise HDRMError(f"{listing(both)} cannot be both tested and named in by=.")


def _effect(names: list[str]) -> str:
    return f"{names[0]} has no effect" if len(names) == 1 else f"no {' x '.join(names)} interaction"


def qualifiers(by: list[str], rest: list[str]) -> str:
    at = f" at any level of {' and '.join(by)}" if by else ""
    return at + (f", averaged over {' and '.join(rest)}" if rest else "")


def _assemble(
    layout: Layout, name: str, words: str, chosen: dict[str, Part], by: list[str]
) -> Resolved:
    layout.require_common_measurements(f"The test of {name!r}")
    rest = [n for n in layout.names if n not in chosen and n not in by]
    sides = [side_parts(factors, chosen, by) for factors in (layout.between, layout.within)]
    return from_parts(name, words + qualifiers(by, rest), sides[0], sides[1])


def term(layout: Layout, names: list[str], by: list[str]) -> Resolved:
    refuse_overlap(names, by)
    if layout.dimensions and names == [layout.between[0].name] and not by:
        return named(layout, "whole")
    name = ":".join(names) + (f" by {', '.join(by)}" if by else "")
    return _assemble(
        layout, name, _effect(names), {n: centred(layout.factor(n)) for n in names}, by
    )


def _strata(layout: Layout, by: list[str]) -> Iterator[tuple[tuple[Any, ...], dict[str, Part]]]:
    """Each combination of the levels of `by`, and the parts that select it."""
    factors = [layout.factor(name) for name in by]
    for cell in np.ndindex(*map(len, factors)):
        pairs = list(zip(factors, cell, strict=True))
        yield (
            tuple(factor.levels[i] for factor, i in pairs),
            {f.name: combination(f, {i: 1.0}, str(f.levels[i])) for f, i in pairs},
        )


def simple_effects(
    layout: Layout, names: list[str], by: list[str]
) -> Iterator[tuple[tuple[Any, ...], Resolved]]:
    refuse_overlap(names, by)
    tested = {name: centred(layout.factor(name)) for name in names}
    for levels, selected in _strata(layout, by):
        name = f"{':'.join(names)} at {listing(levels)}"
        yield levels, _assemble(layout, name, _effect(names), tested | selected, [])


def pairs(
    layout: Layout, factor: Factor, compare: str, by: list[str]
) -> Iterator[tuple[tuple[Any, ...], Resolved]]:
    """Each pair of levels, the first minus the second, within each combination of `by`."""
    refuse_overlap([factor.name], by)
    if factor in layout.within and compare != "level":
        raise HDRMError(
            f"compare={compare!r} is for between-subject factors, and {factor.name!r} varies "
            "within subjects. Use compare='level', with by= to compare at each level of another."
        )
    if len(factor) < 2:
        raise HDRMError(f"{factor.name!r} has one level, so there are no pairs to compare.")
    if layout.dimensions and (factor in layout.within or compare != "level" or by):
        layout.require_common_measurements("Any pairwise test but that of the groups' mean level")
    for levels, selected in _strata(layout, by):
        for i, j in combinations(range(len(factor)), 2):
            first, second = factor.levels[i], factor.levels[j]
            name = f"{first} - {second}"
            chosen = selected | {factor.name: combination(factor, {i: 1.0, j: -1.0}, name)}
            if layout.dimensions:
                resolved = _ragged_levels(layout, name, name, chosen[factor.name])
            else:
                within = _profile_parts(layout, chosen, compare)
                resolved = from_parts(name, name, side_parts(layout.between, chosen, []), within)
            yield (*levels, first, second), resolved


def _profile_parts(layout: Layout, chosen: dict[str, Part], compare: str) -> list[Part]:
    free = tuple(factor for factor in layout.within if factor.name not in chosen)
    if compare != "shape":
        return side_parts(layout.within, chosen, [f.name for f in free] * (compare == "profile"))
    if len(free) == len(layout.within):
        return [centred(as_one(free))]
    if len(free) != 1:
        raise HDRMError(
            "With by= naming a within factor, compare='shape' needs exactly one other within "
            "factor to form the profile."
        )
    return side_parts(layout.within, chosen | {free[0].name: centred(free[0])}, [])
