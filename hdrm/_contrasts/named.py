"""The named hypotheses, the factorial terms, and the terms that test a covariate's slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import LinearHypothesis, from_parts, ragged_levels
from hdrm._contrasts.operators import Centre, CentreEach, Columns, Identity
from hdrm._contrasts.parts import Part, averaged, centred, each, each_slope
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Covariate, Layout, as_one
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing


@dataclass(frozen=True)
class _Named:
    """What a named hypothesis does to the groups and to the measurements, and what it says."""

    whole: Callable[[Factor], Part]
    sub: Callable[[Factor], Part]
    words: str


NAMED = {
    "whole": _Named(
        centred, averaged, "all groups have the same mean level, averaged with equal weights"
    ),
    "sub": _Named(
        averaged, centred, "the mean profile, averaged over the groups with equal weights, is flat"
    ),
    "interaction": _Named(centred, centred, "the groups' mean profiles are parallel"),
    "identical": _Named(centred, each, "all groups have the same mean profile"),
    "flat": _Named(each, centred, "every group's mean profile is flat"),
    "zero": _Named(each, each, "every mean is zero"),
}


def _names_in_term(layout: Layout, spec: str) -> list[str]:
    """The names that ':' joins. A name may hold a colon itself, so whole matches come first."""
    known = layout.names
    if spec in known:
        return [spec]
    for listed in layout.terms:
        if ":".join(listed) == spec:
            return list(listed)
    names = [piece.strip() for piece in spec.split(":")]
    if not any(name not in known and "(" in name for name in names):
        return names
    # Only a call such as C(group) is worth loading the formula parser for.
    from hdrm._io.formula.parser import parse_terms

    terms = parse_terms(spec)
    return [variable.name for variable in terms[0]] if len(terms) == 1 else [spec]


def _distinct(names: list[str], spec: Any) -> list[str]:
    if len(set(names)) < len(names):
        raise HDRMError(f"{spec!r} names a factor twice.")
    return names


def factor_names(layout: Layout, spec: Any) -> list[str]:
    """The factors in a term such as ``"C(group):time"`` or a list of names, in design order."""
    if spec is None:
        return []
    if isinstance(spec, str):
        names = _distinct(_names_in_term(layout, spec), spec)
    elif isinstance(spec, Iterable):
        names = names_as_listed(layout, spec)
    else:
        names = [str(spec)]
    return sorted((layout.factor(name).name for name in names), key=layout.names.index)


def names_as_listed(layout: Layout, spec: Any) -> list[str]:
    """As `factor_names`, but the items of a list keep their order. Both warn of a dict."""
    if isinstance(spec, Mapping) and spec:
        message = (
            f"A dict was given in place of the names {listing(spec)}: its values are ignored, so "
            "all levels are used. Pass the names alone, and pick a level's rows from the result."
        )
        warn(data_warning("levels_ignored", message))
    items = spec if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec]
    return _distinct([name for item in items for name in factor_names(layout, item)], spec)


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


def refuse_overlap(tested: Iterable[str], by: list[str]) -> None:
    if both := [name for name in tested if name in by]:
        raise HDRMError(f"{listing(both)} cannot be both tested and named in by=.")


def require_interactions(
    layout: Layout, covariate: Covariate, compared: list[str], by: list[str]
) -> None:
    """Refuse to compare or to split a covariate's slopes where the model has one for all."""
    between = [factor.name for factor in layout.between]
    own = [factor.name for factor in covariate.by]
    tested = [name for name in between if name in compared]
    is_in_model = not tested or tuple(tested) in covariate.interactions
    lacking = [name for name in between if name in [*compared, *by] and name not in own]
    if is_in_model and not lacking:
        return
    term = ":".join([*(lacking if is_in_model else tested), covariate.name])
    raise HDRMError(
        f"The model has no term {term!r}, so the slopes of {covariate.name!r} cannot be tested by "
        f"or against {listing(lacking or tested)}. Add it: write {term.replace(':', ' * ')!r} in "
        f"the formula, or with arrays pass interactions={term!r}."
    )


def default_name(layout: Layout) -> str:
    """The hypothesis that is tested if the user names none."""
    return "flat" if layout.n_groups == 1 else "whole"


def _ragged(layout: Layout, name: str) -> LinearHypothesis:
    """The hypothesis "flat" or "zero", for groups with different numbers of measurements."""
    lengths = zip(layout.groups, layout.lengths, strict=True)
    cells = [(group, position) for group, length in lengths for position in range(length)]
    words, each_group = NAMED[name].words, Identity(layout.n_groups)
    if name == "flat":
        centre = CentreEach(layout.lengths)
        part = Part("cell", centre, centre, cells, "{0[0]}: {0[1]} - mean")
        # A shorter subject is padded with its own mean, so centring the full width suits all.
        return LinearHypothesis(name, words, (part,), each_group, Centre(layout.width))
    every_mean, padded = Identity(len(cells)), Identity(layout.width)
    part = Part("cell", every_mean, every_mean, cells, "{0[0]}: {0[1]}")
    unpad = tuple(Columns(padded, np.arange(length), layout.width) for length in layout.lengths)
    return LinearHypothesis(name, words, (part,), each_group, unpad)


def named(layout: Layout, name: str) -> LinearHypothesis:
    """One of the hypotheses in `NAMED`. Only three are defined if groups differ in dimension."""
    definition = NAMED[name]
    words = definition.words
    if layout.dimensions and name in ("flat", "zero"):
        return _ragged(layout, name)
    if layout.dimensions and name == "whole":
        return ragged_levels(layout, name, words, centred(layout.between[0]))
    layout.require_common_measurements(f"The hypothesis {name!r}")
    if name == "identical" and layout.placeholders and any(c.by for c in layout.covariates):
        variable = next(each for each in layout.covariates if each.by).variables[0]
        raise HDRMError(
            f"Each curve is a single value here, so 'identical' would compare only the groups' "
            f"averages. To compare their whole curves along {variable!r}, use "
            f"test({layout.between[0].name!r}, by={variable!r}, at={{{variable!r}: slice(None)}})."
        )
    if name == "zero":
        # A part for each factor, so that the estimates are labelled by factor.
        whole = [each(factor) for factor in layout.between]
        sub = [each(factor) for factor in layout.within]
        return from_parts(name, words, whole, sub)
    if layout.n_groups == 1:
        if definition.whole is centred:
            raise HDRMError(
                f"The hypothesis {name!r} compares groups, but the design has only one (rank 0). "
                "Test 'flat', or add a between-subject factor."
            )
        words = "the mean profile is flat"
    whole = [definition.whole(as_one(layout.between))]
    sub = [definition.sub(as_one(layout.within))]
    return from_parts(name, words, whole, sub)


def side_parts(
    factors: tuple[Factor, ...], chosen: Mapping[str, Part], by: list[str]
) -> list[Part]:
    """The chosen parts, with the identity on the `by` factors and the mean over the rest."""
    parts = []
    for factor in factors:
        if factor.name in chosen:
            parts.append(chosen[factor.name])
        elif factor.name in by:
            parts.append(each(factor))
        else:
            parts.append(averaged(factor))
    return parts


def term_title(names: list[str], by: list[str]) -> str:
    title = ":".join(names)
    return f"{title} by {', '.join(by)}" if by else title


def assemble(layout: Layout, name: str, chosen: dict[str, Part], by: list[str]) -> LinearHypothesis:
    """The hypothesis with the parts `chosen` for some factors. `side_parts` supplies the rest."""
    layout.require_common_measurements(f"The test of {name!r}")
    whole = side_parts(layout.between, chosen, by)
    sub = side_parts(layout.within, chosen, by)
    return from_parts(name, "", whole, sub)


def term(layout: Layout, names: list[str], by: list[str]) -> LinearHypothesis:
    """The factorial term of the factors `names`, at every level of those in `by`."""
    refuse_overlap(names, by)
    if layout.dimensions and names == [layout.between[0].name] and not by:
        return named(layout, "whole")
    chosen = {name: centred(layout.factor(name)) for name in names}
    return assemble(layout, term_title(names, by), chosen, by)


def formula_term(layout: Layout, names: list[str], by: list[str]) -> LinearHypothesis:
    """As `term`, but a term that the formula nests is tested within its outer factors."""
    for nested, outer in layout.nesting.items():
        if set(nested) == set(names):
            inner = [name for name in names if name not in outer]
            return term(layout, inner, [*outer, *by])
    return term(layout, names, by)


def slope_title(layout: Layout, covariate: Covariate, names: list[str], by: list[str]) -> str:
    """Such as "group:age:time": the covariate stands after the between factors."""
    between = [name for name in names if layout.factor(name) in layout.between]
    within = [name for name in names if name not in between]
    return term_title([*between, covariate.name, *within], by)


def assemble_slopes(
    layout: Layout, covariate: Covariate, chosen: dict[str, Part], by: list[str]
) -> LinearHypothesis:
    """As `assemble`, for a covariate's slopes. They are averaged over the factors not named."""
    title = slope_title(layout, covariate, list(chosen), by)
    parts = chosen | {covariate.name: each_slope(covariate)}
    return replace(assemble(layout.of_slopes(covariate), title, parts, by), covariate=covariate)


def slope_term(
    layout: Layout, covariate: Covariate, names: list[str], by: list[str]
) -> LinearHypothesis:
    """The hypothesis that a covariate's slope is zero on average, or constant over `names`."""
    refuse_overlap(names, by)
    require_interactions(layout, covariate, names, by)
    chosen = {name: centred(layout.factor(name)) for name in names}
    return assemble_slopes(layout, covariate, chosen, by)
