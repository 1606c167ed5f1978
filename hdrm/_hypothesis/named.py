"""The named hypotheses and the factorial terms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._ground.errors import HDRMError, listing
from hdrm._hypothesis.matrices import ContrastMatrix
from hdrm._hypothesis.operators import Average, Centre, CentreEach, Columns, Identity, Matrix
from hdrm._hypothesis.parts import Part, averaged, centred, each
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
    "zero": (each, each, "every mean is zero"),
}


def as_one(factors: tuple[Factor, ...]) -> Factor:
    """Crossed factors as a single one whose levels are their cells."""
    if len(factors) == 1:
        return factors[0]
    return Factor(":".join(factor.name for factor in factors) or "group", cell_labels(factors))


def _ragged_cells(layout: Layout) -> list[tuple[Any, int]]:
    lengths = zip(layout.groups, layout.lengths, strict=True)
    return [(group, t) for group, d in lengths for t in range(d)]


def _ragged_flat(layout: Layout) -> Resolved:
    centre = CentreEach(layout.lengths)
    part = Part("cell", centre, centre, _ragged_cells(layout), "{0[0]}: {0[1]} - mean")
    return Resolved(
        "flat", NAMED["flat"][2], (part,), Identity(layout.n_groups), Centre(layout.width)
    )


def ragged_levels(layout: Layout, name: str, words: str, between: Part) -> Resolved:
    """Contrasts B of the groups' average levels, where the groups differ in dimension.

    H = B ⊕(1'/d_i) has the companion C ⊕(1'/√d_i), where C is that of B diag(1/√d_i).
    """
    d, stated = np.array(layout.lengths), between.rows.matrix()
    inner = ContrastMatrix.read(name, stated / np.sqrt(d)).projection.matrix()
    operator, rows = (Matrix(np.repeat(m, d, axis=1)) for m in (inner / np.sqrt(d), stated / d))
    part = replace(between, operator=operator, rows=rows)
    whole = Matrix(inner * np.sqrt(d / layout.width))
    return Resolved(name, words, (part,), whole, Average(layout.width))


def _zero(layout: Layout) -> Resolved:
    words = NAMED["zero"][2]
    if not layout.dimensions:
        sides = [[each(factor) for factor in side] for side in (layout.between, layout.within)]
        return from_parts("zero", words, sides[0], sides[1])
    everything = Identity(sum(layout.lengths))
    part = Part("cell", everything, everything, _ragged_cells(layout), "{0[0]}: {0[1]}")
    padded = Identity(layout.width)
    own = tuple(Columns(padded, np.arange(d), layout.width) for d in layout.lengths)
    return Resolved("zero", words, (part,), Identity(layout.n_groups), own)


def named(layout: Layout, name: str) -> Resolved:
    whole, sub, words = NAMED[name]
    if name == "zero":
        return _zero(layout)
    if layout.dimensions and name == "flat":
        return _ragged_flat(layout)
    if layout.dimensions and name == "whole":
        return ragged_levels(layout, name, words, centred(layout.between[0]))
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


def effect_words(names: list[str]) -> str:
    return f"{names[0]} has no effect" if len(names) == 1 else f"no {' x '.join(names)} interaction"


def qualifiers(by: list[str], rest: list[str]) -> str:
    at = f" at any level of {' and '.join(by)}" if by else ""
    return at + (f", averaged over {' and '.join(rest)}" if rest else "")


def assemble(
    layout: Layout, name: str, words: str, chosen: dict[str, Part], by: list[str]
) -> Resolved:
    layout.require_common_measurements(f"The test of {name!r}")
    rest = [n for n in layout.names if n not in chosen and n not in by]
    sides = [side_parts(factors, chosen, by) for factors in (layout.between, layout.within)]
    return from_parts(name, words + qualifiers(by, rest), sides[0], sides[1])


def formula_term(layout: Layout, names: list[str], by: list[str]) -> Resolved:
    """As `term`, but one that the formula nests is tested within its outer factors."""
    outer = next((list(o) for t, o in layout.nesting.items() if set(t) == set(names)), [])
    return term(layout, [name for name in names if name not in outer], outer + by)


def term(layout: Layout, names: list[str], by: list[str]) -> Resolved:
    refuse_overlap(names, by)
    if layout.dimensions and names == [layout.between[0].name] and not by:
        return named(layout, "whole")
    name = ":".join(names) + (f" by {', '.join(by)}" if by else "")
    return assemble(
        layout, name, effect_words(names), {n: centred(layout.factor(n)) for n in names}, by
    )
