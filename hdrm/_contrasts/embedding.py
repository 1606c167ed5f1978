"""From contrasts over the levels that ``at=`` keeps, to the same contrasts over the whole design.

A question is resolved on `Layout.asked`, as if the design had no other levels. Here those others
get columns of zeros. The aspects keep the smaller factors, so that words name only their levels.
"""

from __future__ import annotations

from dataclasses import replace

from hdrm._contrasts import named
from hdrm._contrasts.axes import Axis, Side
from hdrm._contrasts.contrast_set import ContrastSet
from hdrm._contrasts.operators import Matrix, Operator, after, kron, per_factor
from hdrm._contrasts.parts import Part, after_selection, kept_levels
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing


def _side(parts: tuple[Part, ...], factors: tuple[Factor, ...]) -> list[Part]:
    """There is a part for each factor, or else one over all their cells."""
    selections = [kept_levels(factor) for factor in factors]
    if len(parts) != len(factors):
        selections = [kron(selections)]
    return [after_selection(part, select) for part, select in zip(parts, selections, strict=True)]


def _joint(side: Side) -> Operator:
    """It stays a product over the factors if it is one, which a pass over the data exploits."""
    selections = [kept_levels(factor) for factor in side.others]
    by_factor = per_factor(side.joint, map(len, side.others))
    if by_factor is None:
        return after(side.joint, kron(selections))
    return kron(map(after, by_factor, selections))


def _axis(axis: Axis, layout: Layout) -> Axis:
    factor = axis.factor
    if factor not in layout.kept:
        return axis
    rows = after(axis.operator, kept_levels(factor))
    assert isinstance(rows, Matrix)
    positions = factor.positions
    versus = None if axis.versus is None else positions[axis.versus]
    return replace(axis, factor=factor.whole, at=positions[axis.at], rows=rows, versus=versus)


def _covariate(layout: Layout, name: str) -> Covariate:
    """The model's own, provided that ``at=`` has a meaning for its slopes."""
    if layout.stated:
        stated = [factor.name for factor in layout.stated]
        raise HDRMError(
            f"at= states {listing(stated)} for the means, and this tests the slopes of {name!r}. "
            f"Leave it out of at=, or give it two values and compare the means by {stated[0]!r}."
        )
    covariate = next(each for each in layout.covariates if each.name == name)
    named.require_interactions(layout, covariate, [], [factor.name for factor in layout.kept])
    return covariate


def embedded(asked: ContrastSet, layout: Layout) -> ContrastSet:
    """`asked` is on ``layout.asked``, and the result on `layout`."""
    hypothesis, n_between = asked.hypothesis, asked.hypothesis.n_between
    if n_between is None:
        raise HDRMError("at= cannot be combined with Hypothesis.from_matrix, which has all means.")
    if hypothesis.words and layout.varied:
        name = layout.varied[0].name
        raise HDRMError(
            f"The hypothesis {hypothesis.name!r} takes one value of {name!r} in at=. For several, "
            f"name a term, as in test('group', by={name!r}, at=...)."
        )
    covariate = hypothesis.covariate and _covariate(layout, hypothesis.covariate.name)
    between = _side(hypothesis.parts[:n_between], asked.between.others)
    within = _side(hypothesis.parts[n_between:], asked.within.others)
    on_design = replace(
        hypothesis,
        parts=(*between, *within),
        whole=_joint(asked.between),
        sub=_joint(asked.within),
        covariate=covariate,
    )
    axes = tuple(_axis(axis, layout) for axis in asked.axes)
    return replace(asked, layout=layout, hypothesis=on_design, axes=axes)
