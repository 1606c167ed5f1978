"""A hypothesis split into locations, and what is tested at each of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts import named
from hdrm._contrasts.aspects import Aspect, Aspects, Kind
from hdrm._contrasts.general import as_kronecker
from hdrm._contrasts.hypothesis import Hypothesis, OneMatrix, Statement, TwoSides, statement_of
from hdrm._contrasts.linear_hypothesis import (
    LinearHypothesis,
    has_rank_one,
    of_group,
    sees_a_constant,
)
from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.operators import (
    Identity,
    Kronecker,
    Matrix,
    Operator,
    along_axis,
    kron,
    row_of,
)
from hdrm._contrasts.parts import Part, reported
from hdrm._contrasts.recipes import Contrast, Mean
from hdrm._contrasts.repeated import at_one_location
from hdrm._contrasts.resolve import DesignSide, resolve, resolve_statement
from hdrm._contrasts.slopes import split_covariate
from hdrm._contrasts.spans import Span, everywhere, gives_locations, span_of, tested_and_located
from hdrm._contrasts.standardized import (
    read_standardize,
    require_standardizable,
    resolve_standardized,
    with_standardized,
)
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, cell_labels
from hdrm._utils.diagnostics import warn
from hdrm._utils.errors import HDRMError, listing
from hdrm._utils.options import Floats

# The names of the parts that a user's matrix gives.
_MATRIX_PARTS = ("whole", "sub", "contrast")


@dataclass(frozen=True, eq=False)
class Located:
    """At each location, `sub` acts on the other within factors and `whole` on the coefficients.

    Attributes
    ----------
    name, words, slopes, standardize
        As in `LinearHypothesis`.
    aspects
        What is tested at one location, with any change along the locations.
    spans
        The locations along each factor of ``over=``. All their combinations are tested.
    axes
        The place of each span's factor among the design's within factors.
    label
        The name of a single contrast, whose operators are then in the units that people use. None
        where several contrasts are tested at each location.
    """

    name: str
    words: str
    aspects: Aspects
    spans: tuple[Span, ...]
    axes: tuple[int, ...]
    whole: Operator
    sub: Operator
    slopes: slice | None
    label: str | None
    standardize: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span.at) for span in self.spans)

    @property
    def tests_a_level(self) -> bool:
        """Whether adding one number to all the data would change what is tested."""
        if self.slopes is not None or any(span.origin for span in self.spans):
            return False
        return sees_a_constant(self.whole) and sees_a_constant(self.sub)

    def index(self) -> pd.Index:
        """The labels of the locations, the first span being the slowest."""
        return cell_labels(tuple(Factor(span.factor.name, span.levels) for span in self.spans))

    def everywhere(self, others: tuple[Operator, ...]) -> Operator:
        """`sub` at all locations at once, given as one operator for each of the other factors."""
        operators = list(others)
        by_axis = dict(zip(self.axes, self.spans, strict=True))
        for axis, span in sorted(by_axis.items()):
            operators.insert(axis, span.rows or Identity(len(span.factor)))
        return kron(operators)

    def arrange(self, block: Floats, squared: bool = False) -> Floats:
        """From (rows, *levels of each within factor) to (rows, locations, sub.size).

        With `squared`, the weights of any contrast along the locations are squared.
        """
        grid = np.moveaxis(block, [1 + axis for axis in self.axes], range(1, 1 + len(self.axes)))
        for axis, span in enumerate(self.spans, 1):
            if span.rows is not None:
                apply = span.rows.apply_squared if squared else span.rows.apply
                grid = along_axis(apply, grid, axis)
        return grid.reshape(len(grid), -1, self.sub.size)


def _read_over(layout: Layout, over: Any) -> list[str]:
    """The factors of ``over=``, in the order given."""
    items = list(over) if isinstance(over, (list, tuple)) else [over]
    names = [name for item in items for name in named.factor_names(layout, item)]
    are_distinct = len(set(names)) == len(names)
    if not are_distinct or any(layout.factor(name) not in layout.within for name in names):
        raise HDRMError(f"over= takes distinct within-subject factors; got {over!r}.")
    return names


def _without(layout: Layout, over: list[str]) -> Layout:
    """The layout at one location."""
    others = tuple(factor for factor in layout.within if factor.name not in over)
    return replace(layout, within=others)


def _at_every_level(layout: Layout, over: list[str]) -> list[Span]:
    return [everywhere(layout.factor(name)) for name in over]


def _over_beside_term(
    layout: Layout, tested: list[str], over: list[str] | None, by: list[str]
) -> list[str]:
    """Check that `over` is none of the `tested` factors. By default it is all other within ones."""
    within = [factor.name for factor in layout.within if factor.name not in by]
    if over is None:
        over = [name for name in within if name not in tested]
    if not over or set(over) & set(tested):
        in_conflict = [name for name in over or within if name in tested]
        raise tested_and_located(in_conflict or within)
    return over


def _over_beside_contrasts(
    layout: Layout, by_factor: dict[Factor, list[Contrast]], by: list[str]
) -> list[str]:
    """The factors without a contrast, or else the longest whose contrasts give locations."""
    within = [factor for factor in layout.within if factor.name not in by]
    without_contrast = [factor.name for factor in within if factor not in by_factor]
    if without_contrast:
        return without_contrast
    eligible = [factor for factor in within if all(map(gives_locations, by_factor[factor]))]
    if not eligible:
        raise tested_and_located([factor.name for factor in within])
    # Of equally long factors, the design's last one is taken.
    longest = max(reversed(eligible), key=len)
    last_listed = list(by_factor)[-1]
    if longest is not last_listed and last_listed in eligible:
        names = [factor.name for factor in eligible]
        warn(
            f"The locations could lie along {listing(names)}, and were "
            f"taken along {longest.name!r}, which has the most levels. Name them in over=."
        )
    return [longest.name]


def _contrasts_by_factor(
    layout: Layout, contrasts: tuple[Contrast, ...]
) -> dict[Factor, list[Contrast]]:
    within = DesignSide.within(layout)
    by_factor: dict[Factor, list[Contrast]] = {}
    for contrast in contrasts:
        if not isinstance(contrast, Mean):
            by_factor.setdefault(within.factor(contrast.factor), []).append(contrast)
    return by_factor


def _split_contrasts(
    layout: Layout,
    statement: TwoSides,
    contrasts: tuple[Contrast, ...],
    over: list[str] | None,
    by: list[str],
) -> tuple[Statement, list[Span]]:
    """The `contrasts` of the factors in `over` shape the locations, and the others are tested."""
    by_factor = _contrasts_by_factor(layout, contrasts)
    if over is None:
        over = _over_beside_contrasts(layout, by_factor, by)
    tested: list[Contrast] = []
    for factor, its_contrasts in by_factor.items():
        if factor.name not in over:
            tested += its_contrasts
    spans = [
        span_of(factor, by_factor[factor]) if factor in by_factor else everywhere(factor)
        for factor in map(layout.factor, over)
    ]
    return replace(statement, sub=tuple(tested)), spans


def _split_statement(
    layout: Layout, statement: Statement, over: list[str] | None, by: list[str]
) -> tuple[Statement, list[Span]]:
    """What a statement says at one location, and the locations along each factor."""
    if isinstance(statement, OneMatrix):
        if statement.value is not None:
            raise HDRMError("locate takes no null value. Subtract it from the data.")
        matrix, over = at_one_location(statement.matrix, layout.between, layout.within, over)
        return replace(statement, matrix=matrix), _at_every_level(layout, over)
    if isinstance(statement.sub, ContrastMatrix):
        matrix, over = at_one_location(statement.sub, (), layout.within, over)
        return replace(statement, sub=matrix), _at_every_level(layout, over)
    if isinstance(statement.sub, tuple):
        return _split_contrasts(layout, statement, statement.sub, over, by)
    over = _over_beside_term(layout, named.factor_names(layout, statement.sub), over, by)
    return statement, _at_every_level(layout, over)


def _locate_statement(
    layout: Layout, statement: Statement, over: list[str] | None, by: list[str]
) -> tuple[LinearHypothesis, list[Span]]:
    """A `Hypothesis` resolved at one location, and the locations along each factor."""
    has_matrix = isinstance(statement, OneMatrix) or isinstance(statement.sub, ContrastMatrix)
    if has_matrix and any(layout.factor(name) in layout.within for name in by):
        raise HDRMError(
            "by= cannot split a matrix. Build its factors into the matrix, and name the locations "
            "in over=."
        )
    statement, spans = _split_statement(layout, statement, over, by)
    at_location = _without(layout, [span.factor.name for span in spans])
    return resolve_statement(at_location, statement, by), spans


def _locate_name_or_term(
    layout: Layout, hypothesis: Any, over: list[str] | None, by: list[str], scaled: list[str]
) -> tuple[LinearHypothesis, list[Span]]:
    """A name, a term or the default resolved at one location, and the locations."""
    # Resolving it on the whole design raises whatever is wrong with it.
    on_whole_design = resolve(layout, hypothesis)
    is_named = on_whole_design.name in named.NAMED and hypothesis not in layout.names
    hypothesis = hypothesis or named.default_name(layout)
    if not is_named:
        _, term = split_covariate(layout, hypothesis)
        tested = named.factor_names(layout, term)
    elif hypothesis in named.WITHOUT_WITHIN_EFFECT:
        tested = []
    else:
        tested = [factor.name for factor in layout.within]
    over = _over_beside_term(layout, tested, over, by)
    if is_named and named.holds_at_each_measurement(hypothesis):
        # It holds at each level of the within factors as it is.
        by = [name for name in by if layout.factor(name) not in layout.within]
    resolved = resolve_standardized(_without(layout, over), hypothesis, by, scaled)
    return resolved, _at_every_level(layout, over)


def _row_label(parts: list[Part], row: int) -> str:
    """The label of one row of the parts' product, less the pieces that say nothing."""
    if not parts:
        return ""
    places = np.unravel_index(row, [part.rows.width for part in parts])
    labels = [part.labels()[int(place)] for part, place in zip(parts, places, strict=True)]
    for i, part in enumerate(parts):
        if part.name in _MATRIX_PARTS and not isinstance(labels[i], str):
            labels[i] = "the given contrast"
    telling = [label for label in labels if isinstance(label, str) and label not in ("mean", "all")]
    return ", ".join(telling)


def _as_single_contrast(located: Located, resolved: LinearHypothesis) -> Located:
    """Scale and label a hypothesis of rank one as its first row that is not zero is stated."""
    parts = [reported(part) for part in resolved.parts]
    rows = Kronecker(tuple(part.rows for part in parts))
    first = int(np.argmax(rows.row_norms() > 0))

    # As (groups, measurements) the row is an outer product. So the column and the row through
    # its largest entry give the two sides, once one of them is divided by that entry.
    weights = row_of(rows, first).reshape(resolved.whole.size, -1)
    group, measurement = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    whole = Matrix(weights[None, :, measurement].copy())
    sub = Matrix(weights[None, group] / weights[group, measurement])

    label = _row_label(parts, first)
    if resolved.slopes is not None:
        label = f"slope of {label}"
    if origins := [span.origin for span in located.spans if span.origin]:
        change = f"change in {label}" if label else "change"
        label = f"{change} from {' and from '.join(origins)}"
    return replace(located, whole=whole, sub=sub, label=label)


def _aspects(layout: Layout, resolved: LinearHypothesis, spans: list[Span]) -> Aspects:
    if aspects := resolved.aspects:
        changes = tuple(span.change for span in spans if span.change)
        return replace(aspects, within=changes + aspects.within)
    at_location = _without(layout, [span.factor.name for span in spans])
    cells = named.as_one(layout.between + at_location.within)
    return Aspects((), (Aspect(Kind.GIVEN, cells),), None)


def _read_by(layout: Layout, by: Any, over: list[str] | None) -> list[str]:
    names = named.factor_names(layout, by)
    if both := [name for name in names if name in (over or [])]:
        raise HDRMError(
            f"{listing(both)} cannot both give the locations and be tested jointly at each. Name "
            "it in over= or in by=."
        )
    if all(factor.name in names for factor in layout.within):
        raise HDRMError(
            f"by= names every within factor, {listing(names)}, which leaves none for the "
            "locations. Leave one out, or use design.test with by= for a single joint test."
        )
    return names


def _read_standardize(
    layout: Layout, standardize: Any, over: list[str] | None, by: list[str]
) -> list[str]:
    """Each location is tested on its own scale anyway, so factors that give them need nothing."""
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


def locations(layout: Layout, hypothesis: Any, over: Any, by: Any, standardize: Any) -> Located:
    """Read the arguments of `locate`. Without `over`, the hypothesis decides on the locations."""
    layout.require_common_measurements("locate")
    names = None if over is None else _read_over(layout, over)
    by = named.factor_names(layout, by)
    scaled = _read_standardize(layout, standardize, names, by)
    if scaled:
        require_standardizable(layout, hypothesis, scaled)
    by_names = _read_by(layout, with_standardized(by, scaled), names)
    if isinstance(hypothesis, Hypothesis):
        resolved, spans = _locate_statement(layout, statement_of(hypothesis), names, by_names)
    else:
        resolved, spans = _locate_name_or_term(layout, hypothesis, names, by_names, scaled)
    if empty := [span.factor.name for span in spans if not len(span.at)]:
        raise HDRMError(f"{empty[0]!r} has one level, so there is no change to locate along it.")
    resolved = as_kronecker(resolved)
    if not resolved.is_kronecker:
        raise HDRMError(
            "locate needs a Kronecker hypothesis, one that applies the same contrasts to every "
            "group. Use Hypothesis(whole=..., sub=...)."
        )
    sub = of_group(resolved.sub, 0)
    located = Located(
        name=resolved.name,
        words=resolved.words,
        aspects=_aspects(layout, resolved, spans),
        spans=tuple(spans),
        axes=tuple(layout.within.index(span.factor) for span in spans),
        whole=resolved.whole,
        sub=sub,
        slopes=resolved.slopes,
        label=None,
        standardize=tuple(scaled),
    )
    if resolved.is_univariate and has_rank_one(resolved.whole):
        return _as_single_contrast(located, resolved)
    if resolved.is_univariate and sub.width > 1:
        # The rows are multiples of each other, so the longest can stand for them all.
        longest = np.argmax(sub.row_norms())
        return replace(located, sub=Matrix(sub.matrix()[[longest]]))
    return located
