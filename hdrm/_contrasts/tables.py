"""The contrasts of `anova_table`, `pairwise` and `simple_effects`."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product
from typing import Any

from hdrm._contrasts import named
from hdrm._contrasts.axes import Axis
from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis, from_parts
from hdrm._contrasts.hypothesis import Hypothesis, statement_of
from hdrm._contrasts.named import slope_term
from hdrm._contrasts.operators import Matrix
from hdrm._contrasts.parts import Part, centred, difference, each_slope, reported
from hdrm._contrasts.recipes import COMPARISONS, Contrast
from hdrm._contrasts.resolve import refuse_compared, require_standardizable, resolve_statement
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, Term, as_one
from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

_MOST_ROWS = 50_000


def _effect(factor: Factor) -> Part:
    """Two levels give one row, the first minus the second, which a table can then estimate."""
    return difference(factor, 0, 1) if len(factor) == 2 else centred(factor)


def _require_table(
    layout: Layout, compared: list[str], by: list[str], standardize: list[str], n_pairs: int = 1
) -> None:
    named.refuse_overlap(compared, by)
    refuse_compared(compared, standardize)
    if n_pairs * math.prod(len(layout.factor(name)) for name in by) > _MOST_ROWS:
        raise HDRMError(
            f"That table would have more than {_MOST_ROWS:,} rows. Use test(..., by=...) for one "
            "joint test, or locate() to find where the effect lies."
        )


def _repeated(
    layout: Layout, hypothesis: LinearHypothesis, axes: list[Axis], standardize: list[str]
) -> ContrastSet:
    # The tested rows have unit length. A difference of two levels, as reported, has length √2.
    n_pairs = sum(axis.versus is not None for axis in axes)
    scale = math.prod(part.rows.row_norms()[0] for part in hypothesis.parts) * 2 ** (n_pairs / 2)
    hypothesis = replace(hypothesis, standardize=tuple(standardize))
    return ContrastSet(layout, hypothesis, tuple(axes), scale)


def _shape(rest: Layout, standardize: list[str]) -> list[Part]:
    """The parts within subjects that centre a profile over all its points together."""
    profile = [factor for factor in rest.within if factor.name not in standardize]
    profile = [factor for factor in profile if len(factor) > 1] or profile[:1]
    if len(profile) == 1:
        return named.side_parts(rest.within, {profile[0].name: _effect(profile[0])}, standardize)
    if standardize:
        raise HDRMError(
            "With standardize=, a shape needs one within factor to form the profile, and there "
            f"are {listing([factor.name for factor in profile])}. Name the others in by=."
        )
    return [centred(as_one(rest.within))]


def _is_contrast(compare: Any) -> bool:
    return isinstance(compare, (Contrast, list, tuple))


def _of_contrasts(rest: Layout, compare: Any, standardize: list[str]) -> list[Part]:
    """The parts within subjects. One of a single row tests that row, so that it is estimated."""
    asked = Hypothesis(sub=compare)
    if standardize:
        require_standardizable(rest, asked, standardize)
    resolved = resolve_statement(rest, statement_of(asked), standardize)
    parts = []
    for part in resolved.parts[resolved.n_between :]:
        rows = reported(part).rows
        if rows.width == 1:
            unit_row = Matrix(rows.matrix() / rows.row_norms()[0])
            parts.append(replace(part, operator=unit_row, rows=rows))
        else:
            parts.append(part)
    return parts


def pairs(
    layout: Layout, factor: Any, compare: Any, by: Any, scaled: list[str], reference: Any = None
) -> ContrastSet:
    """Each pair of levels, or each with a `reference`, within each combination of `by`.

    With a covariate, as in "group:age", the levels are compared in its slopes.
    """
    if isinstance(factor, Hypothesis):
        raise HDRMError(
            "pairwise takes the name of a factor. Put the contrast within subjects in compare=, as "
            "in pairwise('group', compare=contrasts.area())."
        )
    covariate, compared = named.split_covariate(layout, factor)
    names, by = named.factor_names(layout, compared), named.factor_names(layout, by)
    if covariate is not None and not names:
        raise HDRMError(
            f"{covariate.name!r} is a covariate, and pairwise takes a factor. Test it as a term, "
            f"or compare a factor's levels in its slopes, as in 'group:{covariate.name}'."
        )
    if len(names) != 1:
        raise HDRMError(f"pairwise takes one factor; got {factor!r}. Name others in by=.")
    paired = layout.factor(names[0])
    if not (_is_contrast(compare) or (isinstance(compare, str) and compare in COMPARISONS)):
        raise HDRMError(
            f"compare must be one of {listing(COMPARISONS)}, a contrast such as contrasts.area(), "
            f"or a list of weights; got {compare!r}."
        )
    if len(paired) < 2:
        raise HDRMError(f"{paired.name!r} has one level, so there are no pairs to compare.")
    if paired in layout.within or compare != "level" or by:
        layout.require_common_measurements("Any pairwise test but that of the groups' mean level")
    # A row has one level of each factor in `by`, which needs no scale of its own.
    standardize = [name for name in scaled if name not in by]
    n_pairs = math.comb(len(paired), 2) if reference is None else len(paired) - 1
    _require_table(layout, names, by, standardize, n_pairs)

    rest = layout.without([*names, *by])
    profile = [other.name for other in rest.within if other.name not in standardize]
    if (compare == "shape" and not profile) or (_is_contrast(compare) and not rest.within):
        asked = "A contrast in compare=" if _is_contrast(compare) else "compare='shape'"
        raise HDRMError(
            f"{asked} needs a within factor to form the profile, other than "
            f"{paired.name!r} and those in by= or standardize=. Use compare='level'."
        )
    if compare == "shape":
        sub = _shape(rest, standardize)
    elif _is_contrast(compare):
        sub = _of_contrasts(rest, compare, standardize)
    else:
        joint = standardize if compare == "level" else standardize + profile
        sub = named.side_parts(rest.within, {}, joint)
    if covariate is None:
        hypothesis = from_parts(paired.name, "", named.side_parts(rest.between, {}, []), sub)
    else:
        named.require_interactions(layout, covariate, names, by)
        chosen = {covariate.name: each_slope(covariate)}
        whole = named.side_parts(rest.of_slopes(covariate).between, chosen, [])
        hypothesis = replace(from_parts(paired.name, "", whole, sub), covariate=covariate)
    axes = [*(Axis.of_levels(layout.factor(name)) for name in by), Axis.of_pairs(paired, reference)]
    return _repeated(layout, hypothesis, axes, standardize)


def simple_effects(layout: Layout, term: Any, by: Any, scaled: list[str]) -> ContrastSet:
    """A term, which may name a covariate, within each combination of `by`."""
    by = named.factor_names(layout, by)
    covariate, factors = named.split_covariate(layout, term)
    names = named.factor_names(layout, factors)
    if not (names or covariate) or not by:
        raise HDRMError("simple_effects needs a term to test and at least one factor in by=.")
    standardize = [name for name in scaled if name not in by]
    _require_table(layout, names, by, standardize)

    rest, chosen = layout.without(by), {name: _effect(layout.factor(name)) for name in names}
    if covariate is None:
        hypothesis = named.assemble(rest, ":".join(names), chosen, standardize)
    else:
        named.require_interactions(layout, covariate, names, by)
        hypothesis = named.assemble_slopes(rest, covariate, chosen, standardize)
        hypothesis = replace(hypothesis, name=named.slope_title(layout, covariate, names, []))
    axes = [Axis.of_levels(layout.factor(name)) for name in by]
    return _repeated(layout, hypothesis, axes, standardize)


def _at_each_level(terms: list[Term], names: list[str]) -> list[Term]:
    """The terms that are left to test at each level of the standardized factors."""
    reduced = (tuple(name for name in term if name not in names) for term in terms)
    return [term for term in dict.fromkeys(reduced) if term]


def anova_terms(layout: Layout, standardize: list[str]) -> dict[str, LinearHypothesis]:
    """The formula's terms, and then each covariate's, alone and with each within term."""
    layout.require_common_measurements("The ANOVA table")
    constant = [name for name in layout.names if len(layout.factor(name)) == 1]
    terms = [term for term in layout.terms if not set(term) & set(constant)]
    terms = _at_each_level(terms, standardize)
    if not terms and not layout.covariates:
        if standardize:
            raise HDRMError(
                f"No term is left to test at each level of {listing(standardize)}. To test that "
                "all means are zero, use design.test('zero') with standardize=."
            )
        raise HDRMError("The design has no factor with two or more levels, so no term to test.")
    if left_out := [name for name in constant if name not in layout.placeholders]:
        message = f"The table leaves out the terms with {listing(left_out)}: only one level occurs."
        warn(data_warning("not_tested", message))
    hypotheses = {
        ":".join(term): named.formula_term(layout, list(term), standardize) for term in terms
    }
    within_names = {factor.name for factor in layout.within}
    within_terms = [term for term in terms if set(term) <= within_names]
    for covariate in layout.covariates:
        interactions = [term for term in covariate.interactions if not set(term) & set(constant)]
        for within, between in product([(), *within_terms], [(), *interactions]):
            names = [*between, *within]
            title = named.slope_title(layout, covariate, names, [])
            hypotheses[title] = slope_term(layout, covariate, names, standardize)
    return {
        name: replace(test, standardize=tuple(standardize)) for name, test in hypotheses.items()
    }
