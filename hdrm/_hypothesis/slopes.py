"""Terms that name a covariate, and so test its slopes instead of the means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hdrm._ground.errors import HDRMError, listing
from hdrm._hypothesis import named
from hdrm._hypothesis.resolved import Resolved
from hdrm._labels.layout import Covariate, Layout


def split_covariate(layout: Layout, spec: Any) -> tuple[Covariate | None, Any]:
    """The covariate that a term names, if any, and the rest of the term."""
    if not layout.covariates or not isinstance(spec, str) or spec in layout.names:
        return None, spec
    pieces = [piece.strip() for piece in spec.split(":")]
    spellings = [
        (name, own)
        for own in layout.covariates
        for name in (own.factor.name, own.factor.alias)
        if name
    ]
    for name, covariate in sorted(spellings, key=lambda pair: -pair[0].count(":")):
        squeezed = {part.replace(" ", "") for part in name.split(":")}
        rest = [piece for piece in pieces if piece.replace(" ", "") not in squeezed]
        if len(rest) == len(pieces) - len(squeezed):
            return covariate, rest
    return None, spec


def require_within(layout: Layout, covariate: Covariate, names: list[str]) -> None:
    if between := [name for name in names if layout.factor(name) in layout.between]:
        raise HDRMError(
            f"The slopes of {covariate.factor.name!r} are common to all groups, so they cannot be "
            f"tested by or against {listing(between)}."
        )


def on_slopes(resolved: Resolved, covariate: Covariate) -> Resolved:
    return replace(resolved, slopes=covariate.slopes)


def slope_term(layout: Layout, covariate: Covariate, names: list[str], by: list[str]) -> Resolved:
    """No slope on average, or none that changes with the within factors `names`."""
    require_within(layout, covariate, names + by)
    name = covariate.factor.name
    resolved = named.term(layout.of_slopes(covariate), names, [name, *by])
    words = (
        f"the slope of {name} does not change with {' x '.join(names)}"
        if names
        else f"the slope of {name} is zero"
    )
    rest = [factor.name for factor in layout.within if factor.name not in names + by]
    title = ":".join([name, *names]) + (f" by {', '.join(by)}" if by else "")
    return replace(
        on_slopes(resolved, covariate), name=title, words=words + named.qualifiers(by, rest)
    )
