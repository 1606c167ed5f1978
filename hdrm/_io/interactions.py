"""Read ``interactions=``, which lets the slopes of covariates differ between groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hdrm._io.table import Table
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing


def with_interactions(table: Table, given: Any) -> Table:
    """The table with the interactions that a term, a sum of terms or a list of them states."""
    if given is None:
        return table
    # patsy is slow to import.
    from hdrm._io.formula.parser import parse_terms
    from hdrm._io.formula.slopes import Slopes, term_name
    from hdrm._io.formula.variables import Variable

    items = [given] if isinstance(given, str) else given
    if not isinstance(items, (list, tuple)) or not all(isinstance(item, str) for item in items):
        raise HDRMError(
            f"interactions takes a term such as 'group:age', or a list of them; got {given!r}."
        )
    subjects, covariates = table.subjects, table.subjects.covariates
    between = [factor.name for factor in subjects.factors]
    if covariates is None or not between:
        raise HDRMError(
            "interactions= lets a covariate's slope differ between groups, so it needs both groups "
            "and covariates=."
        )
    if covariates.terms is None:
        with_slopes = [str(name) for name in covariates.frame]
    else:
        with_slopes = [term_name(term) for term in parse_terms(covariates.terms.formula)]
    factors = between + [factor.name for factor in table.within]

    interactions = dict(subjects.interactions)
    for item in items:
        # A column's name may have spaces or symbols, which patsy would stumble over.
        pieces = [piece.strip() for piece in item.split(":")]
        is_plain = set(pieces) <= {*factors, *with_slopes}
        terms = [list(map(Variable.of_column, pieces))] if is_plain else parse_terms(item)
        slopes = Slopes.of(terms, between, factors)
        if unknown := [name for name in map(term_name, slopes.terms) if name not in with_slopes]:
            raise HDRMError(
                f"interactions= names {listing(unknown)}, but the between factors are "
                f"{listing(between, 10)} and the covariates {listing(with_slopes, 10)}. Each term "
                "joins some of those factors with one covariate; pass a product of covariates as a "
                "covariate of its own."
            )
        if not slopes.interactions:
            raise HDRMError(
                f"interactions={item!r} joins no between factor with a covariate, as "
                f"'{between[0]}:{with_slopes[0]}' does. Factors are always crossed, and every "
                "slope differs by measurement."
            )
        for name, by in slopes.interactions.items():
            interactions[name] = interactions.get(name, []) + by
    return replace(table, subjects=replace(subjects, interactions=interactions))
