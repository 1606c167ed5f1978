"""Terms that name a covariate, and so test its slopes instead of the means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hdrm._contrasts import named
from hdrm._contrasts.linear_hypothesis import LinearHypothesis
from hdrm._io.labels.layout import Covariate, Layout
from hdrm._utils.errors import HDRMError, listing


def split_covariate(layout: Layout, spec: Any) -> tuple[Covariate | None, Any]:
    """The covariate that a term names, if any, and the rest of the term.

    The rest is a list of names, or `spec` as it came if there is no covariate in it.
    """
    if not layout.covariates or not isinstance(spec, str) or spec in layout.names:
        return None, spec
    pieces = [piece.strip() for piece in spec.split(":")]
    spellings = [
        (spelling, covariate)
        for covariate in layout.covariates
        for spelling in (covariate.factor.name, covariate.factor.alias)
        if spelling
    ]
    # Products come first, or "age:weight" would be read as the covariate age and a factor.
    for spelling, covariate in sorted(spellings, key=lambda pair: -pair[0].count(":")):
        wanted = {piece.replace(" ", "") for piece in spelling.split(":")}
        rest = [piece for piece in pieces if piece.replace(" ", "") not in wanted]
        if len(rest) == len(pieces) - len(wanted):
            return covariate, rest
    return None, spec


def require_within(layout: Layout, covariate: Covariate, names: list[str]) -> None:
    """Refuse to combine a covariate with any between factor among `names`."""
    if between := [name for name in names if layout.factor(name) in layout.between]:
        raise HDRMError(
            f"The slopes of {covariate.factor.name!r} are common to all groups, so they cannot be "
            f"tested by or against {listing(between)}."
        )


def slope_term(
    layout: Layout, covariate: Covariate, names: list[str], by: list[str]
) -> LinearHypothesis:
    """No slope on average, or none that changes with the within factors `names`."""
    require_within(layout, covariate, names + by)
    name = covariate.factor.name
    resolved = named.term(layout.of_slopes(covariate), names, [name, *by])
    title = named.term_title([name, *names], by)
    return replace(resolved, name=title, slopes=covariate.slopes)
