"""From whatever the user passed as a hypothesis to its operators on a design."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._hypothesis import general, named, slopes
from hdrm._hypothesis.hypothesis import Hypothesis, Side, Statement, statement_of
from hdrm._hypothesis.matrices import ContrastMatrix
from hdrm._hypothesis.operators import Matrix
from hdrm._hypothesis.parts import Part, centred, each
from hdrm._hypothesis.recipes import Contrast, Mean
from hdrm._hypothesis.resolved import Resolved, from_parts
from hdrm._labels.factors import Factor
from hdrm._labels.layout import Layout

_CELL = {"whole": "group", "sub": "measurement"}


def _matrix_part(side: str, matrix: ContrastMatrix, cells: Factor, project: bool) -> Part:
    columns = matrix.entries.shape[1]
    if columns != len(cells):
        raise HDRMError(
            f"The {side} matrix has {count(columns, 'column')}, but needs one per {_CELL[side]}: "
            f"{len(cells):,}, in the order {listing(cells.levels, 3)}."
        )
    matrix = matrix.ordered_as(cells.levels, f"the {side} matrix")
    rows = Matrix(matrix.entries)
    return Part(side, matrix.projection if project else rows, rows, matrix.row_labels)


def own_factor(side: str, layout: Layout, factors: tuple[Factor, ...], name: str | None) -> Factor:
    kind = "between" if side == "whole" else "within"
    if name is None:
        if len(factors) != 1:
            raise HDRMError(
                f"The design has {count(len(factors), kind + '-subject factor')}; the contrast in "
                f"{side}= needs exactly one. Name it with factor=."
            )
        return factors[0]
    if (factor := layout.factor(name)) not in factors:
        raise HDRMError(f"{side}= takes {kind}-subject factors, and {name!r} is not one.")
    return factor


def _side(
    side: str, spec: Side, layout: Layout, by: list[str], project: bool
) -> tuple[list[Part], str]:
    factors = layout.between if side == "whole" else layout.within
    own_by = [factor.name for factor in factors if factor.name in by]
    if spec is None:
        return [each(factor) for factor in factors], f"each {_CELL[side]}"
    if isinstance(spec, ContrastMatrix):
        if own_by:
            raise HDRMError(f"by= cannot split the {side} matrix; build {listing(own_by)} into it.")
        part = _matrix_part(side, spec, named.as_one(factors), project)
        return [part], f"{count(part.rows.width, 'contrast')} of the {_CELL[side]}s"
    chosen, phrases = {}, []
    if isinstance(spec, str):
        names = named.factor_names(layout, spec)
        chosen = {name: centred(own_factor(side, layout, factors, name)) for name in names}
        phrases.append(f"the {':'.join(names)} effect")
    else:
        recipes: list[Contrast] = [c for c in spec if not isinstance(c, Mean)]
        for contrast in recipes:
            factor = own_factor(side, layout, factors, contrast.factor)
            if factor.name in chosen:
                raise HDRMError(f"{side}= holds two contrasts for {factor.name!r}; give one.")
            chosen[factor.name] = contrast.part(factor)
            phrases.append(contrast.words(factor))
    named.refuse_overlap(chosen, by)
    rest = [factor.name for factor in factors if factor.name not in [*chosen, *by]]
    words = " of ".join(phrases) or "the mean"
    return named.side_parts(factors, chosen, by), words + named.qualifiers(own_by, rest)


def resolve_statement(layout: Layout, said: Statement, by: list[str]) -> Resolved:
    project = said.project
    if said.matrix is not None:
        if by:
            raise HDRMError("by= cannot be combined with Hypothesis.from_matrix.")
        return general.from_matrix(layout, said.matrix, said.value, project)
    layout.require_common_measurements("Hypothesis(whole=, sub=)")
    covariate, rest = slopes.split_covariate(layout, said.whole)
    if covariate is not None:
        slopes.require_within(layout, covariate, named.factor_names(layout, rest) + by)
        if rest:
            raise HDRMError(f"whole= takes the covariate alone; put {listing(rest)} in sub=.")
        resolved = resolve_statement(layout.of_slopes(covariate), replace(said, whole=None), by)
        words = resolved.words.removeprefix("zero mean").replace(", in each group", "")
        return replace(
            slopes.on_slopes(resolved, covariate),
            words=f"zero slope of {covariate.factor.name}{words}",
        )
    whole, between = _side("whole", said.whole, layout, by, project)
    sub, within = _side("sub", said.sub, layout, by, project)
    words = f"zero mean for {within}"
    if layout.between and said.whole is None:
        words += ", in each group"
    elif layout.between and between.startswith("the mean"):
        words += between.removeprefix("the mean")
    elif layout.between:
        words = f"{between}: zero for {within}"
    weights = "" if project else "; rows weighted as given"
    return from_parts("custom", words + weights, whole, sub, project)


def resolve(layout: Layout, hypothesis: Any, by: Any = None) -> Resolved:
    by_names = named.factor_names(layout, by)
    if isinstance(hypothesis, Hypothesis):
        return resolve_statement(layout, statement_of(hypothesis), by_names)
    if hypothesis is not None and not isinstance(hypothesis, str):
        raise HDRMError(
            f"hypothesis must be a name, a term or a Hypothesis; got {type(hypothesis).__name__}. "
            "Wrap a matrix or contrast as Hypothesis(whole=..., sub=...) or "
            "Hypothesis.from_matrix(...)."
        )
    covariate, rest = slopes.split_covariate(layout, hypothesis)
    if covariate is not None:
        return slopes.slope_term(layout, covariate, named.factor_names(layout, rest), by_names)
    # Programs that predate the name "zero" may have a factor called so.
    a_factor = hypothesis == "zero" and hypothesis in layout.names
    if hypothesis is None or (hypothesis in named.NAMED and not a_factor):
        if hypothesis in layout.names:
            raise HDRMError(
                f"{hypothesis!r} is both a named hypothesis and a factor of this design. Write "
                f"'C({hypothesis})' for the factor, or rename it."
            )
        if by_names:
            raise HDRMError("by= goes with a term, as in test('region', by='variable').")
        return named.named(layout, str(hypothesis or ("flat" if layout.n_groups == 1 else "whole")))
    try:
        names = named.factor_names(layout, hypothesis)
    except HDRMError as error:
        raise HDRMError(
            f"Unknown hypothesis {hypothesis!r}. {error} A hypothesis is one of "
            f"{listing(named.NAMED, 10)}, a term that joins factors with ':', or a Hypothesis."
        ) from None
    return named.formula_term(layout, names, by_names)
