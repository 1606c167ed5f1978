"""A hypothesis split into locations, and what is tested at each of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import is_sparse
from hdrm._ground.errors import HDRMError, listing, warn
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._hypothesis import named
from hdrm._hypothesis.general import as_kronecker
from hdrm._hypothesis.hypothesis import Hypothesis, Statement, statement_of
from hdrm._hypothesis.matrices import ContrastMatrix
from hdrm._hypothesis.operators import Kronecker, Matrix, Operator
from hdrm._hypothesis.parts import reported
from hdrm._hypothesis.recipes import Contrast, Mean
from hdrm._hypothesis.resolve import own_factor, resolve, resolve_statement
from hdrm._hypothesis.resolved import Resolved, has_rank_one, of_group, sees_a_constant
from hdrm._hypothesis.slopes import split_covariate
from hdrm._hypothesis.spans import Span, everywhere, gives_locations, span_of, tested_and_located
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout, cell_labels


@dataclass(frozen=True, eq=False)
class Located:
    """At each location, `sub` acts on the other within factors and `whole` on the coefficients.

    A single contrast has a `label`, and then its operators are in the units that people use.
    """

    name: str
    words: str
    spans: tuple[Span, ...]
    axes: tuple[int, ...]
    whole: Operator
    sub: Operator
    slopes: slice | None
    label: str | None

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
        return cell_labels(tuple(Factor(span.factor.name, span.levels) for span in self.spans))

    def arrange(self, block: Floats, squared: bool = False) -> Floats:
        """From rows by the design's within axes to rows by locations by the other measurements.

        With `squared`, the weights of any contrast along the locations are squared.
        """
        grid = np.moveaxis(block, [1 + axis for axis in self.axes], range(1, 1 + len(self.axes)))
        for axis, span in enumerate(self.spans, 1):
            if span.rows is not None:
                apply = span.rows.apply_squared if squared else span.rows.apply
                grid = apply(grid.swapaxes(axis, -1)).swapaxes(axis, -1)
        return grid.reshape(len(grid), -1, self.sub.size)


def _names(layout: Layout, over: Any) -> list[str]:
    """The factors of ``over=``, in the order given."""
    items = list(over) if isinstance(over, (list, tuple)) else [over]
    names = [name for item in items for name in named.factor_names(layout, item)]
    if len(set(names)) < len(names) or any(layout.factor(n) not in layout.within for n in names):
        raise HDRMError(f"over= takes distinct within-subject factors; got {over!r}.")
    return names


def _without(layout: Layout, over: list[str]) -> Layout:
    return replace(layout, within=tuple(f for f in layout.within if f.name not in over))


def _at_one_location(
    layout: Layout, matrix: ContrastMatrix, over: list[str], lead: int
) -> ContrastMatrix | None:
    """The matrix for the other factors, if `matrix` repeats one and the same at every location."""
    shape = (lead, *map(len, layout.within))
    axes = [1 + axis for axis, factor in enumerate(layout.within) if factor.name in over]
    columns = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes, range(len(axes)))
    columns = columns.reshape(math.prod(shape[axis] for axis in axes), -1)
    first = matrix.entries[:, columns[0]]
    first = first[np.flatnonzero(np.asarray(abs(first).sum(axis=1)))]
    require_memory(4 * math.prod(first.shape), "Splitting the matrix by location", "Use a term.")
    if not first.shape[0]:
        return None
    own = ContrastMatrix(
        first.toarray() if is_sparse(first) else first,
        pd.RangeIndex(first.shape[0]),
        None,
        matrix.eps,
    )
    probe, whole, part = (
        np.random.default_rng(0).standard_normal(columns.size),
        matrix.projection,
        own.projection,
    )
    gap = whole.adjoint(whole.apply(probe))[columns] - part.adjoint(part.apply(probe[columns]))
    return own if np.abs(gap).max() < max(1e-8, 100 * matrix.eps) else None


def _split_matrix(
    layout: Layout, said: Statement, over: list[str] | None
) -> tuple[Statement, list[str]]:
    matrix, lead = (said.sub, 1) if said.matrix is None else (said.matrix, layout.n_groups)
    assert isinstance(matrix, ContrastMatrix)
    if said.value is not None:
        raise HDRMError("locate takes no null value. Subtract it from the data.")
    if over is not None and matrix.entries.shape[1] == lead * _without(layout, over).width:
        return said, over
    if matrix.entries.shape[1] == lead * layout.width:
        matrix = matrix.ordered_as(
            layout.measurements() if said.matrix is None else layout.cells(), "the matrix"
        )
        names = [factor.name for factor in layout.within]
        choices = [list(c) for size in range(len(names), 0, -1) for c in combinations(names, size)]
        for choice in choices if over is None else [over]:
            if (own := _at_one_location(layout, matrix, choice, lead)) is not None:
                return replace(said, sub=own) if said.matrix is None else replace(
                    said, matrix=own
                ), choice
    raise HDRMError(
        "locate needs a matrix that states the same hypothesis at every location. Name the "
        "locations in over=, and give the matrix a column for each level of the other within "
        "factors."
    )


def _contrasts_by_factor(
    layout: Layout, contrasts: tuple[Contrast, ...]
) -> dict[Factor, list[Contrast]]:
    by_factor: dict[Factor, list[Contrast]] = {}
    for contrast in contrasts:
        if not isinstance(contrast, Mean):
            factor = own_factor("sub", layout, layout.within, contrast.factor)
            by_factor.setdefault(factor, []).append(contrast)
    return by_factor


def _default_over(layout: Layout, by_factor: dict[Factor, list[Contrast]]) -> list[str]:
    """The factors without a contrast, or else the longest whose contrasts give locations."""
    if free := [factor.name for factor in layout.within if factor not in by_factor]:
        return free
    able = [f for f in layout.within if all(map(gives_locations, by_factor[f]))]
    if not able:
        raise tested_and_located([factor.name for factor in layout.within])
    chosen, last_listed = max(reversed(able), key=len), list(by_factor)[-1]
    if chosen is not last_listed and last_listed in able:
        warn(
            f"The locations could lie along {listing([factor.name for factor in able])}, and were "
            f"taken along {chosen.name!r}, which has the most levels. Name them in over=."
        )
    return [chosen.name]


def _split_statement(
    layout: Layout, said: Statement, over: list[str] | None
) -> tuple[Resolved, list[Span]]:
    """What a statement says at one location, and the locations along each factor."""
    by_factor: dict[Factor, list[Contrast]] = {}
    if said.matrix is not None or isinstance(said.sub, ContrastMatrix):
        said, over = _split_matrix(layout, said, over)
    elif isinstance(said.sub, tuple):
        by_factor = _contrasts_by_factor(layout, said.sub)
        over = _default_over(layout, by_factor) if over is None else over
        tested = [own for factor, own in by_factor.items() if factor.name not in over]
        said = replace(said, sub=tuple(chain.from_iterable(tested)))
    else:
        over = _left_out(layout, named.factor_names(layout, said.sub), over)
    spans = [
        span_of(factor, by_factor[factor]) if factor in by_factor else everywhere(factor)
        for factor in map(layout.factor, over)
    ]
    resolved = resolve_statement(_without(layout, over), said, [])
    words = "; in ".join([resolved.words, *(span.words for span in spans if span.words)])
    return replace(resolved, words=words), spans


def _left_out(layout: Layout, tested: list[str], over: list[str] | None) -> list[str]:
    within = [factor.name for factor in layout.within]
    over = [name for name in within if name not in tested] if over is None else over
    if not over or set(over) & set(tested):
        raise tested_and_located([name for name in over or within if name in tested] or within)
    return over


def _single(resolved: Resolved) -> tuple[Operator, Operator, str]:
    """The two sides of a hypothesis of rank one, scaled as its first row is stated."""
    parts = [reported(part) for part in resolved.parts]
    rows = Kronecker(tuple(part.rows for part in parts))
    first = int(np.argmax(rows.row_norms() > 0))
    row = rows.adjoint(np.eye(1, rows.width, first)).reshape(resolved.whole.size, -1)
    i, t = np.unravel_index(np.abs(row).argmax(), row.shape)
    places = np.unravel_index(first, [part.rows.width for part in parts]) if parts else ()
    labels = [part.labels()[int(place)] for part, place in zip(parts, places, strict=True)]
    label = ", ".join(x for x in labels if isinstance(x, str) and x not in ("mean", "all"))
    if resolved.slopes is not None:
        label = f"slope of {label}"
    return Matrix(row[None, :, t].copy()), Matrix(row[None, i] / row[i, t]), label


def locations(layout: Layout, hypothesis: Any, over: Any) -> Located:
    layout.require_common_measurements("locate")
    names = None if over is None else _names(layout, over)
    if isinstance(hypothesis, Hypothesis):
        resolved, spans = _split_statement(layout, statement_of(hypothesis), names)
    else:
        # Resolving it on the whole design raises whatever is wrong with the name.
        is_named = (
            resolve(layout, hypothesis).name in named.NAMED and hypothesis not in layout.names
        )
        hypothesis = hypothesis or ("flat" if layout.n_groups == 1 else "whole")
        if not is_named:
            tested = named.factor_names(layout, split_covariate(layout, hypothesis)[1])
        else:
            tested = (
                []
                if hypothesis in ("whole", "identical", "zero")
                else [f.name for f in layout.within]
            )
        names = _left_out(layout, tested, names)
        resolved = resolve(_without(layout, names), hypothesis)
        spans = [everywhere(layout.factor(name)) for name in names]
    resolved = as_kronecker(resolved)
    if not resolved.is_kronecker:
        raise HDRMError(
            "locate needs a Kronecker hypothesis, one that applies the same contrasts to every "
            "group. Use Hypothesis(whole=..., sub=...)."
        )
    whole, sub, label = resolved.whole, of_group(resolved.sub, 0), None
    if resolved.on_a_line and has_rank_one(whole):
        whole, sub, label = _single(resolved)
        if origins := [span.origin for span in spans if span.origin]:
            change = f"change in {label}" if label else "change"
            label = f"{change} from {' and from '.join(origins)}"
    elif resolved.on_a_line and sub.width > 1:
        sub = Matrix(sub.matrix()[[np.argmax(sub.row_norms())]])
    axes = tuple(layout.within.index(span.factor) for span in spans)
    return Located(
        resolved.name, resolved.words, tuple(spans), axes, whole, sub, resolved.slopes, label
    )
