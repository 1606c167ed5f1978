"""Turn the arguments `hypothesis`, `by` and `standardize` into a `LinearHypothesis`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from hdrm._contrasts import general, named
from hdrm._contrasts.contrast_set import UNNAMED, LinearHypothesis, from_parts
from hdrm._contrasts.hypothesis import Hypothesis, OneMatrix, SideSpec, Statement, statement_of
from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.operators import Matrix
from hdrm._contrasts.parts import Part, centred, each, of_rows
from hdrm._contrasts.recipes import Contrast, Mean, part_of_all
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, as_one
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing


@dataclass(frozen=True, eq=False)
class DesignSide:
    """The factors between subjects or within them, and what messages call them.

    `argument` is that of `Hypothesis`, and `cell` a combination of the factors' levels.
    """

    layout: Layout
    factors: tuple[Factor, ...]
    argument: str
    kind: str
    cell: str

    @classmethod
    def between(cls, layout: Layout) -> DesignSide:
        return cls(layout, layout.between, argument="whole", kind="between", cell="group")

    @classmethod
    def within(cls, layout: Layout) -> DesignSide:
        return cls(layout, layout.within, argument="sub", kind="within", cell="measurement")

    def factor(self, name: str | None) -> Factor:
        """The factor of that name on this side, or its only one for None."""
        if name is None:
            if len(self.factors) != 1:
                n_factors = count(len(self.factors), f"{self.kind}-subject factor")
                raise HDRMError(
                    f"The design has {n_factors}; the contrast in {self.argument}= needs exactly "
                    "one. Name it with factor=."
                )
            return self.factors[0]
        factor = self.layout.factor(name)
        if factor not in self.factors:
            raise HDRMError(
                f"{self.argument}= takes {self.kind}-subject factors, and {name!r} is not one."
            )
        return factor

    def by_factor(self, contrasts: tuple[Contrast, ...]) -> dict[Factor, list[Contrast]]:
        """Each factor's contrasts. `Mean` is skipped, since factors without one are averaged."""
        grouped: dict[Factor, list[Contrast]] = {}
        for contrast in contrasts:
            if not isinstance(contrast, Mean):
                grouped.setdefault(self.factor(contrast.factor), []).append(contrast)
        return grouped


def _part_from_matrix(
    side: DesignSide, matrix: ContrastMatrix, by: list[str], project: bool
) -> Part:
    """One part over all the side's cells."""
    what = f"{side.argument} matrix"
    if split_by := [factor.name for factor in side.factors if factor.name in by]:
        raise HDRMError(f"by= cannot split the {what}; build {listing(split_by)} into it.")
    cells = as_one(side.factors)
    n_columns = matrix.entries.shape[1]
    if n_columns != len(cells):
        raise HDRMError(
            f"The {what} has {count(n_columns, 'column')}, but needs one per {side.cell}: "
            f"{len(cells):,}, in the order {listing(cells.levels, 3)}."
        )
    matrix = matrix.ordered_as(cells.levels, f"the {what}")
    rows = Matrix(matrix.entries)
    operator = matrix.projection if project else rows
    aspect = of_rows(cells, rows)
    return Part(side.argument, operator, rows, matrix.row_labels, aspect=aspect)


def _resolve_side(side: DesignSide, spec: SideSpec, by: list[str], project: bool) -> list[Part]:
    """Factors that `spec` leaves out get the identity if they are in `by`, and else the mean."""
    if spec is None:
        return [each(factor) for factor in side.factors]
    if isinstance(spec, ContrastMatrix):
        return [_part_from_matrix(side, spec, by, project)]
    if isinstance(spec, str):
        names = named.factor_names(side.layout, spec)
        chosen = {name: centred(side.factor(name)) for name in names}
    else:
        by_factor = side.by_factor(spec).items()
        chosen = {f.name: part_of_all(f, contrasts, side.argument) for f, contrasts in by_factor}
    named.refuse_overlap(chosen, by)
    return named.side_parts(side.factors, chosen, by)


def resolve_statement(layout: Layout, statement: Statement, by: list[str]) -> LinearHypothesis:
    """What a `Hypothesis` says of this design, at every level of the factors `by`."""
    if isinstance(statement, OneMatrix):
        if by:
            raise HDRMError("by= cannot be combined with Hypothesis.from_matrix.")
        return general.from_matrix(layout, statement.matrix, statement.value, statement.project)
    layout.require_common_measurements("Hypothesis(whole=, sub=)")
    covariate, rest = named.split_covariate(layout, statement.whole)
    if covariate is None:
        whole = _resolve_side(DesignSide.between(layout), statement.whole, by, statement.project)
    else:
        names = named.factor_names(layout, rest)
        if within := [name for name in names if layout.factor(name) in layout.within]:
            raise HDRMError(f"whole= takes no within factor; put {listing(within)} in sub=.")
        slopes = named.slope_term(layout, covariate, names, by)
        whole = list(slopes.parts[: slopes.n_between])
    sub = _resolve_side(DesignSide.within(layout), statement.sub, by, statement.project)
    return replace(from_parts(UNNAMED, "", whole, sub, statement.project), covariate=covariate)


def _resolve_name(layout: Layout, name: str | None, by: list[str]) -> LinearHypothesis:
    """A named hypothesis, or the default one for None."""
    if name in layout.names:
        raise HDRMError(
            f"{name!r} is both a named hypothesis and a factor of this design. Write "
            f"'C({name})' for the factor, or rename it."
        )
    if by:
        raise HDRMError("by= goes with a term, as in test('region', by='variable').")
    return named.named(layout, str(name or named.default_name(layout)))


def _terms(layout: Layout) -> list[str]:
    """The terms of the factors, and each covariate alone and with the groups it interacts with."""
    of_factors = [term for term in layout.terms if set(term).isdisjoint(layout.placeholders)]
    of_slopes = [(*by, each.name) for each in layout.covariates for by in ((), *each.interactions)]
    return [":".join(term) for term in of_factors + of_slopes]


def _resolve_term(layout: Layout, term: str, by: list[str]) -> LinearHypothesis:
    try:
        names = named.factor_names(layout, term)
    except HDRMError as error:
        terms = f" The terms include {listing(_terms(layout), 20)}." if layout.covariates else ""
        raise HDRMError(
            f"Unknown hypothesis {term!r}. {error}{terms} A hypothesis is one of "
            f"{listing(named.NAMED, 10)}, a term that joins factors with ':', or a Hypothesis."
        ) from None
    return named.formula_term(layout, names, by)


def resolve(layout: Layout, hypothesis: Any, by: Any = None) -> LinearHypothesis:
    """Read the arguments of `test`: a `Hypothesis`, a name, a term, or None for the default."""
    by_names = named.factor_names(layout, by)
    if isinstance(hypothesis, Hypothesis):
        return resolve_statement(layout, statement_of(hypothesis), by_names)
    if hypothesis is not None and not isinstance(hypothesis, str):
        raise HDRMError(
            f"hypothesis must be a name, a term or a Hypothesis; got {type(hypothesis).__name__}. "
            "Wrap a matrix or contrast as Hypothesis(whole=..., sub=...) or "
            "Hypothesis.from_matrix(...)."
        )
    covariate, rest = named.split_covariate(layout, hypothesis)
    if covariate is not None:
        return named.slope_term(layout, covariate, named.factor_names(layout, rest), by_names)
    # Programs that predate the name "zero" may have a factor called so.
    is_factor_called_zero = hypothesis == "zero" and hypothesis in layout.names
    if hypothesis is None or (hypothesis in named.NAMED and not is_factor_called_zero):
        return _resolve_name(layout, hypothesis, by_names)
    return _resolve_term(layout, hypothesis, by_names)


def read_standardize(layout: Layout, standardize: Any) -> list[str]:
    """The within factors to standardize. Any with a single level needs no scale, and is skipped."""
    if standardize is None:
        return []
    within = [factor.name for factor in layout.within]
    expected = f"standardize= takes the names of within factors, here {listing(within)}"
    if isinstance(standardize, bool):
        raise HDRMError(f"{expected}; got {standardize!r}.")
    names = named.factor_names(layout, standardize)
    if between := [name for name in names if name not in within]:
        raise HDRMError(f"{expected}, and {listing(between)} lies between subjects.")
    if names:
        layout.require_common_measurements("standardize=")
    return [name for name in names if len(layout.asked.factor(name)) > 1]


def with_standardized(by: list[str], names: list[str]) -> list[str]:
    return list(dict.fromkeys([*by, *names]))


def refuse_compared(compared: list[str], names: list[str]) -> None:
    if both := [name for name in compared if name in names]:
        raise HDRMError(
            f"The levels of {listing(both)} cannot be both compared and standardized: each gets a "
            "scale of its own, and is tested on its own. Test a term without it, or 'identical' "
            "or 'zero'."
        )


def _is_named(layout: Layout, hypothesis: Any) -> bool:
    is_text = isinstance(hypothesis, str)
    return hypothesis is None or (is_text and hypothesis in named.NAMED.keys() - layout.names)


def require_standardizable(layout: Layout, hypothesis: Any, names: list[str]) -> None:
    """Refuse a `Hypothesis` or a term that does not treat each of these levels on its own."""
    if _is_named(layout, hypothesis):
        return
    if not isinstance(hypothesis, Hypothesis):
        # Resolving it raises whatever else is wrong with it.
        resolve(layout, hypothesis)
        _, term = named.split_covariate(layout, hypothesis)
        refuse_compared(named.factor_names(layout, term), names)
        return
    statement = statement_of(hypothesis)
    if isinstance(statement, OneMatrix) or isinstance(statement.sub, ContrastMatrix):
        raise HDRMError(
            "standardize= cannot look into a matrix of measurements. State the within side as a "
            "term or with hdrm.contrasts, as in Hypothesis(whole=..., sub='time')."
        )
    if isinstance(statement.sub, tuple):
        compared = DesignSide.within(layout).by_factor(statement.sub)
        refuse_compared([factor.name for factor in compared], names)
    else:
        refuse_compared(named.factor_names(layout, statement.sub), names)


def _named_at_each_level(layout: Layout, name: str, names: list[str]) -> LinearHypothesis:
    """A named hypothesis at each level of `names`. The other within factors form the profile."""
    definition = named.NAMED[name]
    others = [factor for factor in layout.within if factor.name not in names]
    profiled = [factor.name for factor in others if len(factor) > 1]
    if definition.sub is centred and not profiled:
        refuse_compared(names, names)
    if definition.sub is centred and len(profiled) > 1:
        raise HDRMError(
            f"With standardize=, {name!r} needs one further within factor to form the profile, and "
            f"there are {listing(profiled)}. Test a term, or 'identical' or 'zero'."
        )
    chosen = {other: definition.sub(layout.factor(other)) for other in profiled}
    plain = named.named(layout, name)
    whole = list(plain.parts[: plain.n_between])
    words = f"{plain.words}, at each level of {' and '.join(names)}"
    return from_parts(name, words, whole, named.side_parts(layout.within, chosen, names))


def resolve_standardized(
    layout: Layout, hypothesis: Any, by: Any, names: list[str]
) -> LinearHypothesis:
    """As `resolve`, with the factors `names` from `read_standardize` put on a common scale."""
    if not names:
        return resolve(layout, hypothesis, by)
    require_standardizable(layout, hypothesis, names)
    by_names = named.factor_names(layout, by)
    if not _is_named(layout, hypothesis):
        resolved = resolve(layout, hypothesis, with_standardized(by_names, names))
        return replace(resolved, standardize=tuple(names))
    resolved = resolve(layout, hypothesis, [name for name in by_names if name not in names])
    if named.NAMED[resolved.name].sub is not each:
        resolved = _named_at_each_level(layout, resolved.name, names)
    return replace(resolved, standardize=tuple(names))
