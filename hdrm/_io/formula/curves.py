"""Decide which rows of a long table form one curve, and which curves one cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdrm._io.formula.continuous import MOST_LEVELS
from hdrm._io.formula.diagnosis import cell_codes
from hdrm._io.formula.long_rows import Rows
from hdrm._io.formula.roles import nest, per_subject
from hdrm._io.labels.factors import Coded
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote

# If at most this share of the inner labels occur in several clusters, they do not restart.
_FEW_SHARED = 0.2


def _varies(coded: Coded, unit: Coded) -> bool:
    return len(per_subject(coded, unit)[1]) > 0


def with_nested_ids(rows: Rows, within_names: list[str], stated: dict[str, bool]) -> Rows:
    """The rows with each subject identified by its id together with its groups.

    `stated` says whether ``covariates=`` makes a numeric column continuous.
    """
    outer = rows.units[0]
    if rows.is_clustered:
        # No data tells labels that restart in each group from a factor that varies in a cluster.
        name = outer.factor.name
        raise HDRMError(
            "Leave nested=True out: the slash already nests the curves in their clusters. If "
            f"different clusters share a label of {name!r}, make the labels unique, as with "
            f"data[{name!r}] = data['group'].astype(str) + '-' + data[{name!r}].astype(str)."
        )
    excluded = {*within_names, *filter(stated.get, stated)}
    groups = [coded for coded in rows.factors if coded.factor.name not in excluded]
    # These may turn out to be continuous, so they identify a subject only where they have to.
    unsure = [
        coded
        for coded in groups
        if coded.factor.name in rows.numeric
        and (len(coded.factor) > MOST_LEVELS or coded.codes.min() < 0)
    ]
    sure = [coded for coded in groups if coded not in unsure]
    nested = nest(outer, sure)
    if needed := [coded for coded in unsure if _varies(coded, nested)]:
        nested = nest(outer, [coded for coded in groups if coded in sure + needed])
    return replace(rows, units=[nested])


def cluster_of_curves(rows: Rows) -> Coded | None:
    return per_subject(rows.units[0], rows.subject)[0] if rows.is_clustered else None


def refuse_split_curves(rows: Rows, within: list[Coded]) -> None:
    """Stop at a curve that has some of its measurements in one cluster, and the rest in another.

    Inner labels may restart, so that shows only where nearly all others keep to one cluster.
    """
    if not rows.is_clustered or not within:
        return
    outer, inner = rows.units[0], rows.units[-1]
    shared = per_subject(outer, inner)[1]
    if not 0 < len(shared) <= _FEW_SHARED * len(inner.factor):
        return
    # Two curves that merely share a label both have some of the same measurements.
    cells = cell_codes(inner, within)
    cluster_of_cell = np.empty(cells.max() + 1, np.intp)
    cluster_of_cell[cells] = outer.codes
    split = np.setdiff1d(shared, inner.codes[cluster_of_cell[cells] != outer.codes])
    if len(split):
        clusters = outer.factor.levels[np.unique(outer.codes[inner.codes == split[0]])]
        cluster, curve = (f"data[{unit.factor.name!r}]" for unit in (outer, inner))
        raise HDRMError(
            f"A curve lies in two clusters: {inner.factor.name} "
            f"{quote(inner.factor.levels[split[0]])} has some of its measurements in each of "
            f"{outer.factor.name} {listing(clusters)}, while most labels of {inner.factor.name!r} "
            f"keep to one. Correct {outer.factor.name!r} for "
            f"{listing(inner.factor.levels[split])}. If the labels are right and those are "
            f"different curves, make them unique with {curve} = {cluster}.astype(str) + '-' + "
            f"{curve}.astype(str)."
        )
