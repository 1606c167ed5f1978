"""A hypothesis split into locations, and what is tested at each of them."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from hdrm._contrasts import named
from hdrm._contrasts.axes import Axis
from hdrm._contrasts.comparisons import (
    BETWEEN_PAIRS,
    any_pair,
    at_each_level,
    in_pairs,
    not_by_factor,
)
from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis, has_rank_one
from hdrm._contrasts.embedding import embedded
from hdrm._contrasts.general import as_kronecker
from hdrm._contrasts.hypothesis import Hypothesis, OneMatrix, Statement, statement_of
from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.operators import Kronecker, Matrix, row_of
from hdrm._contrasts.parts import Part, centred, each, reported, selection
from hdrm._contrasts.recipes import Change, Contrast, Window
from hdrm._contrasts.repeated import at_one_location
from hdrm._contrasts.resolve import (
    DesignSide,
    read_standardize,
    require_standardizable,
    resolve,
    resolve_standardized,
    resolve_statement,
    with_standardized,
)
from hdrm._io.adjacency import read_adjacency
from hdrm._io.containers import is_mapping
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.neighbours import Neighbours
from hdrm._io.labels.order import order_of
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Ints

# The names of the parts that a user's matrix gives.
_MATRIX_PARTS = ("whole", "sub", "contrast")


def _read_over(layout: Layout, over: Any) -> list[str]:
    """The factors of ``over=``, in the order given."""
    items = list(over) if isinstance(over, (list, tuple)) else [over]
    names = [name for item in items for name in named.factor_names(layout, item)]
    if len(set(names)) < len(names):
        raise HDRMError(f"over= takes distinct factors; got {over!r}.")
    return names


def _read_by(layout: Layout, by: Any, over: list[str] | None) -> list[str]:
    names = named.factor_names(layout, by)
    if both := [name for name in names if name in (over or [])]:
        raise HDRMError(
            f"{listing(both)} cannot both give the locations and be tested jointly at each. Name "
            "it in over= or in by=."
        )
    if not over and all(factor.name in names for factor in layout.within):
        raise HDRMError(
            f"by= names every within factor, {listing(names)}, which leaves none for the "
            "locations. Leave one out, or use design.test with by= for a single joint test."
        )
    return names


def _read_standardize(
    layout: Layout, standardize: Any, over: list[str] | None, by: list[str]
) -> list[str]:
    """The factors to standardize, but not those of the locations, which have their own scales."""
    names = read_standardize(layout, standardize)
    if over is None and len(names) == len(layout.within):
        over = [name for name in names if name not in by]
    among_locations = [name for name in names if name in (over or [])]
    if among_locations and among_locations != names:
        raise HDRMError(
            f"standardize= names {listing(among_locations)}, which gives the locations, beside "
            "other factors. Name only those that are tested jointly at each location."
        )
    return [] if among_locations else names


def _tested_and_located(names: list[str]) -> HDRMError:
    """The error for factors that the hypothesis tests, and that should give the locations."""
    return HDRMError(
        f"{listing(names)} cannot be both tested and give the locations. Leave it out of the "
        "hypothesis, as in locate('group', over='time'); for changes over it, use "
        "Hypothesis(whole=..., sub=contrasts.baseline())."
    )


def _within_only(layout: Layout, over: list[str]) -> list[str]:
    return [name for name in over if layout.factor(name) in layout.within]


def _gives_locations(contrast: Contrast) -> bool:
    """Whether each row of the contrast belongs to one level, and so can be a location."""
    is_profile = isinstance(contrast, Window) and contrast.compare == "profile"
    return is_profile or isinstance(contrast, Change)


def _in_windows(factor: Factor, windows: list[Window]) -> Ints:
    """The levels that lie in any window, in their order."""
    order = order_of(factor)
    covered = [np.asarray(window.part(factor).at) for window in windows]
    ranks = np.unique(order.ranks[np.concatenate(covered)])
    return order.sequence[ranks]


def _axis_of_change(factor: Factor, change: Change, windows: list[Window]) -> Axis:
    """The rows of a change, or only those whose level lies in a window if there are any."""
    part = change.part(factor)
    assert part.at is not None
    assert isinstance(part.rows, Matrix)
    at, rows = part.at, part.rows
    if windows:
        kept = np.flatnonzero(np.isin(at, _in_windows(factor, windows)))
        if not len(kept):
            raise HDRMError(
                f"The window on {factor.name!r} holds only the level that changes are taken from."
            )
        at, rows = at[kept], Matrix(rows.entries[kept])
    return Axis(factor, at, rows, change=part.aspect, origin=change.origin(factor))


def _axis_of(factor: Factor, contrasts: list[Contrast]) -> Axis:
    """The locations in any of the windows, or the changes at those locations."""
    if not all(map(_gives_locations, contrasts)):
        raise _tested_and_located([factor.name])
    windows = [contrast for contrast in contrasts if isinstance(contrast, Window)]
    changes = [contrast for contrast in contrasts if isinstance(contrast, Change)]
    if len(changes) > 1:
        raise HDRMError(
            f"sub= holds two kinds of change over {factor.name!r}. Give one baseline or "
            "successive(), with any number of windows."
        )
    if changes:
        return _axis_of_change(factor, changes[0], windows)
    inside = _in_windows(factor, windows)
    return Axis(factor, inside, selection(inside, len(factor)))


def _at_every_level(layout: Layout, over: list[str]) -> list[Axis]:
    return [Axis.of_levels(layout.factor(name)) for name in over]


def _over_beside_term(
    layout: Layout, tested: list[str], over: list[str] | None, by: list[str]
) -> list[str]:
    """Check that `over` is none of the `tested` factors. By default it is all other within ones."""
    within = [factor.name for factor in layout.within if factor.name not in by]
    if over is None:
        over = [name for name in within if name not in tested]
    if not over or set(over) & set(tested):
        in_conflict = [name for name in over or within if name in tested]
        raise _tested_and_located(in_conflict or within)
    return over


def _over_beside_contrasts(
    layout: Layout, by_factor: dict[Factor, list[Contrast]], by: list[str]
) -> list[str]:
    """The default `over`: the factors without a contrast, or else the longest eligible one."""
    within = [factor for factor in layout.within if factor.name not in by]
    without_contrast = [factor.name for factor in within if factor not in by_factor]
    if without_contrast:
        return without_contrast
    eligible = [factor for factor in within if all(map(_gives_locations, by_factor[factor]))]
    if not eligible:
        raise _tested_and_located([factor.name for factor in within])
    # Of equally long factors, the design's last one is taken.
    longest = max(reversed(eligible), key=len)
    last_listed = list(by_factor)[-1]
    if longest is not last_listed and last_listed in eligible:
        names = [factor.name for factor in eligible]
        warn(
            data_warning(
                "locations_guessed",
                f"The locations could lie along {listing(names)}, and were "
                f"taken along {longest.name!r}, which has the most levels. Name them in over=.",
            )
        )
    return [longest.name]


def _split_contrasts(
    layout: Layout, contrasts: tuple[Contrast, ...], over: list[str] | None, by: list[str]
) -> tuple[tuple[Contrast, ...], list[Axis]]:
    """The contrasts to test at each location, and the axes that those of `over` define."""
    by_factor = DesignSide.within(layout).by_factor(contrasts)
    if over is None:
        over = _over_beside_contrasts(layout, by_factor, by)
    axes = [
        _axis_of(factor, by_factor.pop(factor)) if factor in by_factor else Axis.of_levels(factor)
        for factor in map(layout.factor, over)
    ]
    return tuple(chain.from_iterable(by_factor.values())), axes


def _split_statement(
    layout: Layout, statement: Statement, over: list[str] | None, by: list[str]
) -> tuple[Statement, list[Axis]]:
    """What a statement says at one location, and the locations along each factor."""
    if isinstance(statement, OneMatrix):
        if statement.value is not None:
            raise HDRMError("locate takes no null value. Subtract it from the data.")
        if over and (between := set(over) - set(_within_only(layout, over))):
            raise not_by_factor(sorted(between))
        matrix, over = at_one_location(statement.matrix, layout.between, layout.within, over)
        return replace(statement, matrix=matrix), _at_every_level(layout, over)
    if isinstance(statement.sub, ContrastMatrix):
        matrix, over = at_one_location(statement.sub, (), layout.within, over)
        return replace(statement, sub=matrix), _at_every_level(layout, over)
    if isinstance(statement.sub, tuple):
        tested, axes = _split_contrasts(layout, statement.sub, over, by)
        return replace(statement, sub=tested), axes
    over = _over_beside_term(layout, named.factor_names(layout, statement.sub), over, by)
    return statement, _at_every_level(layout, over)


def _locate_statement(
    layout: Layout, statement: Statement, over: list[str] | None, by: list[str]
) -> tuple[LinearHypothesis, list[Axis]]:
    """A `Hypothesis` resolved at one location, and the locations along each factor."""
    has_matrix = isinstance(statement, OneMatrix) or isinstance(statement.sub, ContrastMatrix)
    if has_matrix and any(layout.factor(name) in layout.within for name in by):
        raise HDRMError(
            "by= cannot split a matrix. Build its factors into the matrix, and name the locations "
            "in over=."
        )
    statement, axes = _split_statement(layout, statement, over, by)
    at_location = layout.without(_within_only(layout, [axis.factor.name for axis in axes]))
    return resolve_statement(at_location, statement, by), axes


def _locate_name_or_term(
    layout: Layout, hypothesis: Any, over: list[str] | None, by: list[str], scaled: list[str]
) -> tuple[LinearHypothesis, list[Axis]]:
    """A name, a term or the default resolved at one location, and the locations."""
    # Resolving it on the whole design raises whatever is wrong with it.
    on_whole_design = resolve(layout, hypothesis)
    is_named = on_whole_design.name in named.NAMED and hypothesis not in layout.names
    hypothesis = hypothesis or named.default_name(layout)
    if is_named:
        compares_measurements = named.NAMED[hypothesis].sub is centred
        tested = [factor.name for factor in layout.within] if compares_measurements else []
    else:
        _, term = named.split_covariate(layout, hypothesis)
        tested = named.factor_names(layout, term)
    over = _over_beside_term(layout, tested, over, by)
    if is_named and named.NAMED[hypothesis].sub is each:
        # The hypothesis already holds at each level of the within factors.
        by = [name for name in by if layout.factor(name) not in layout.within]
    at_location = layout.without(_within_only(layout, over))
    resolved = resolve_standardized(at_location, hypothesis, by, scaled)
    return resolved, _at_every_level(layout, over)


def _row_label(parts: list[Part], row: int, leading: int) -> str:
    """The label of one row of the parts' product, without pieces such as "mean" and "all".

    That of the part at `leading` comes first.
    """
    if not parts:
        return ""
    places = np.unravel_index(row, [part.rows.width for part in parts])
    labels = [part.labels()[int(place)] for part, place in zip(parts, places, strict=True)]
    for i, part in enumerate(parts):
        if part.name in _MATRIX_PARTS and not isinstance(labels[i], str):
            labels[i] = "the given contrast"
    labels.insert(0, labels.pop(leading))
    telling = [label for label in labels if isinstance(label, str) and label not in ("mean", "all")]
    return ", ".join(telling)


def _as_single_contrast(contrasts: ContrastSet) -> ContrastSet:
    """Give a hypothesis of rank one the scale and the label of its first nonzero row."""
    resolved = contrasts.hypothesis
    parts = [reported(part) for part in resolved.parts]
    rows = Kronecker(tuple(part.rows for part in parts))
    first = int(np.argmax(rows.row_norms() > 0))

    # As (groups, measurements) the row is an outer product. So the column and the row through
    # its largest entry give the two sides, once one of them is divided by that entry.
    weights = row_of(rows, first).reshape(resolved.whole.size, -1)
    group, measurement = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    whole = Matrix(weights[None, :, measurement].copy())
    sub = Matrix(weights[None, group] / weights[group, measurement])

    if resolved.covariate is None:
        label = _row_label(parts, first, 0)
    else:
        # The covariate is the last part between subjects. "Slope of a - b, age" would mislead.
        label = f"slope of {_row_label(parts, first, (resolved.n_between or 0) - 1)}"
    if pairs := [axis for axis in contrasts.axes if axis.versus is not None]:
        difference = " - ".join(any_pair(pairs[0]).levels)
        label = ", ".join(filter(None, [label, difference]))
    if origins := [axis.origin for axis in contrasts.axes if axis.origin]:
        change = f"change in {label}" if label else "change"
        label = f"{change} from {' and from '.join(origins)}"
    return replace(contrasts, hypothesis=replace(resolved, whole=whole, sub=sub), label=label)


def locations(
    layout: Layout,
    hypothesis: Any,
    over: Any,
    by: Any,
    standardize: Any,
    adjacency: Any,
    pairs: bool,
    reference: Any,
) -> ContrastSet:
    """Read the arguments of `locate`. Without `over`, the hypothesis decides on the locations."""
    layout.require_common_measurements("locate")
    design, layout = layout, layout.asked
    names = None if over is None else _read_over(layout, over)
    by = named.factor_names(layout, by)
    scaled = _read_standardize(layout, standardize, names, by)
    if scaled:
        require_standardizable(layout, hypothesis, scaled)
    by_names = _read_by(layout, with_standardized(by, scaled), names)
    if isinstance(hypothesis, Hypothesis):
        resolved, axes = _locate_statement(layout, statement_of(hypothesis), names, by_names)
    else:
        resolved, axes = _locate_name_or_term(layout, hypothesis, names, by_names, scaled)
    if empty := [axis.factor.name for axis in axes if not len(axis.at)]:
        raise HDRMError(f"{empty[0]!r} has one level, so there is no change to locate along it.")
    resolved = as_kronecker(resolved)
    if not resolved.is_kronecker:
        raise HDRMError(
            "locate needs a Kronecker hypothesis, one that applies the same contrasts to every "
            "group. Use Hypothesis(whole=..., sub=...)."
        )
    between = [axis.factor for axis in axes if axis.factor in layout.between]
    resolved, scale = at_each_level(layout, resolved, between), 1.0
    if pairs or reference is not None:
        resolved, paired = in_pairs(layout, resolved, reference)
        axes = [paired, *axes]
        # The rows of the axis have unit length, and a difference has length √2.
        scale = math.sqrt(2)
    resolved = replace(resolved, standardize=tuple(scaled))
    contrasts = _with_fewest_rows(ContrastSet(layout, resolved, tuple(axes), scale))
    if design.is_limited:
        contrasts = embedded(contrasts, design)
    return replace(contrasts, neighbours=_neighbours(contrasts, adjacency))


def _neighbours(contrasts: ContrastSet, adjacency: Any) -> tuple[Neighbours, ...]:
    """Along each axis. They are read among all the design's levels, whichever of those are used."""
    axes = [axis for axis in contrasts.axes if axis.versus is None]
    if adjacency is None or is_mapping(adjacency):
        # A slice that wraps says that the last level is followed by the first.
        wrapped = {factor.whole for factor in contrasts.layout.kept if factor.cycle}
        cycles = {axis.factor.name: "cycle" for axis in axes if axis.factor in wrapped}
        adjacency = {**cycles, **(adjacency or {})}
    of_levels = read_adjacency(adjacency, [axis.factor for axis in axes], contrasts.between.factors)
    along = {
        axis: each.among(axis.at, len(axis.factor))
        for axis, each in zip(axes, of_levels, strict=True)
    }
    return tuple(along.get(axis, BETWEEN_PAIRS) for axis in contrasts.axes)


def _with_fewest_rows(contrasts: ContrastSet) -> ContrastSet:
    resolved, sub = contrasts.hypothesis, contrasts.within.joint
    if resolved.is_univariate and has_rank_one(resolved.whole):
        return _as_single_contrast(contrasts)
    if resolved.is_univariate and sub.width > 1:
        # The rows are multiples of each other, so the longest can stand for them all.
        longest = Matrix(sub.matrix()[[np.argmax(sub.row_norms())]])
        return replace(contrasts, hypothesis=replace(contrasts.hypothesis, sub=longest))
    return contrasts
