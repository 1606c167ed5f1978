"""Which factor goes where in `plot_profiles`: along the axis, into curves or into panels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from hdrm._contrasts.named import factor_names
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.order import order_of
from hdrm._model.means import n_cells
from hdrm._report.plots.canvas import DASHES
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

# The name of a factor whose levels are coefficients. Each explains itself, and has its own unit.
COEFFICIENTS = "coefficients of the fit"
MOST_PANELS = 64
# Beyond this, a short factor is overlaid unless the user has said where the factors go.
_MOST_DEFAULT_PANELS = 12
# Components are overlaid only as a last resort, since that puts them on one scale.
_MOST_DEFAULT_COMPONENT_PANELS = 36
_COMPONENTS = re.compile(
    r"(variable|var|measure|outcome|metric|feature|parameter|(bio)?marker|analyte|component|muscle"
    r"|joint|gene|transcript|protein|metabolite|cytokine|hormone)s?([ _]?(id|name))?"
)


def names_components(factor: Factor) -> bool:
    """Whether its name says that its levels are variables, which need not share a scale."""
    return _COMPONENTS.fullmatch(factor.name.casefold()) is not None


@dataclass(frozen=True, eq=False)
class Roles:
    """The within factor along the `axis`, those overlaid by `hue`, and the `facets` of the panels.

    The last two may hold between factors too, and so may the first if each curve is a single value.
    Any other factor is averaged. Those that are `stated` are not the design's: their levels are the
    values of a predictor, or coefficients.
    """

    axis: Factor
    hue: tuple[Factor, ...]
    facets: tuple[Factor, ...]
    stated: tuple[Factor, ...] = ()

    @property
    def shown(self) -> tuple[Factor, ...]:
        return (*self.facets, *self.hue, self.axis)


def _named(layout: Layout, spec: Any) -> tuple[Factor, ...]:
    return tuple(layout.factor(name) for name in factor_names(layout, spec))


def _overlaid(
    layout: Layout, by: tuple[Factor, ...], hue: tuple[Factor, ...]
) -> tuple[Factor, ...]:
    """`hue`, and the groups too unless it chooses among the between factors."""
    if any(factor in layout.between for factor in hue):
        return hue
    return tuple(factor for factor in layout.between if factor not in by) + hue


def _fitness_as_axis(factor: Factor) -> tuple[bool, bool, bool, int]:
    """A key that is largest for time, and smallest for components and single levels."""
    # Two numbered levels are always ordered, so that is no evidence of a time course.
    is_course = order_of(factor).is_ordered and len(factor) > 2
    return len(factor) > 1, not names_components(factor), is_course, len(factor)


def _possible_axes(
    layout: Layout, x: Any, taken: tuple[Factor, ...], groups: list[Factor]
) -> list[Factor]:
    """The factor that `x` names, or else the within factors that are free, the fittest first.

    `x` may also name one of the `groups`.
    """
    free = [factor for factor in layout.within if factor not in taken]
    if x is not None:
        free = [factor for factor in free + groups if factor is layout.factor(x)]
    if not free and layout.placeholders:
        raise HDRMError("The x axis needs a factor or a predictor that is in neither by nor hue.")
    if not free:
        names = [factor.name for factor in layout.within]
        raise HDRMError(
            f"The x axis needs a within-subject factor ({listing(names)}) that is in neither by "
            "nor hue."
        )
    return sorted(free, key=_fitness_as_axis, reverse=True)


def _with_fewer_panels(roles: Roles) -> Roles:
    """Overlay the shortest of several facets, if there is a dash for each of its levels."""
    short = [factor for factor in roles.facets if 1 < len(factor) <= len(DASHES)]
    if len(roles.facets) < 2 or not short:
        return roles
    moved = min(short, key=lambda factor: (names_components(factor), len(factor)))
    most = _MOST_DEFAULT_COMPONENT_PANELS if names_components(moved) else _MOST_DEFAULT_PANELS
    if n_cells(roles.facets) <= most:
        return roles
    facets = tuple(factor for factor in roles.facets if factor is not moved)
    return Roles(roles.axis, (*roles.hue, moved), facets)


def _arrangements(layout: Layout, x: Any, by: Any, hue: Any, is_single: bool) -> Iterator[Roles]:
    """The roles that the arguments allow, the best first. `is_single`: a curve is one value."""
    by_factors, hue_factors = _named(layout, by), _named(layout, hue)
    overlaid = _overlaid(layout, by_factors, hue_factors)
    in_both = [factor.name for factor in by_factors if factor in overlaid]
    if in_both:
        raise HDRMError(f"by and hue must name different factors; both have {listing(in_both)}.")

    groups = [f for f in layout.between if is_single and f not in by_factors + hue_factors]
    if x is None:
        x = next((factor.name for factor in groups if factor in overlaid and len(factor) > 1), None)
    for axis in _possible_axes(layout, x, by_factors + overlaid, groups):
        if by is None:
            facets = [factor for factor in layout.within if factor not in (axis, *overlaid)]
        else:
            # The last facet runs along a row, where groups are easiest to compare.
            facets = [factor for factor in layout.within + layout.between if factor in by_factors]
        roles = Roles(axis, tuple(f for f in overlaid if f is not axis), tuple(facets))
        if by is None and hue is None:
            yield _with_fewer_panels(roles)
        yield roles


def assign_roles(
    layout: Layout, x: Any, by: Any, hue: Any, n_axes: int, stated: tuple[Factor, ...] = ()
) -> Roles:
    """Read the arguments of `RepeatedMeasuresDesign.plot_profiles`.

    If the user brought several Axes, their number `n_axes` settles what the arguments leave open.
    The arguments name each of the `stated` factors.
    """
    # Like within factors, they neither replace the groups in `hue` nor split the subjects.
    with_stated = replace(layout, within=(*stated, *layout.within))
    arrangements = list(_arrangements(with_stated, x, by, hue, is_single=layout.width == 1))
    drawable = [roles for roles in arrangements if n_cells(roles.facets) <= MOST_PANELS]
    if not drawable:
        facets = min((roles.facets for roles in arrangements), key=n_cells)
        raise HDRMError(
            f"That would be {n_cells(facets):,} panels, by "
            f"{listing([factor.name for factor in facets])}, and the limit is {MOST_PANELS}. "
            "Pass by=[] for one panel of their average, move a factor from by= to hue= to overlay "
            "its levels, or build the design from the levels of interest."
        )
    matching = [roles for roles in drawable if n_axes > 1 and n_cells(roles.facets) == n_axes]
    roles = (matching or drawable)[0]
    if roles.axis not in layout.within and by is None:
        # A curve that is a single value has a within factor, but nothing to say about it.
        roles = replace(roles, facets=tuple(factor for factor in roles.facets if len(factor) > 1))
    return replace(roles, stated=stated)
