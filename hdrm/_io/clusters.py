"""Read the labels of the clusters, and refuse those that cannot serve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Coded, factorize
from hdrm._io.suspicions import repeated_ids
from hdrm._io.table import Table
from hdrm._utils.arrays import unmasked
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing, quote


def coded_clusters(labels: pd.DataFrame | None) -> Coded | None:
    """From ``clusters=`` as a table with a row for each curve. A code may still be missing."""
    if labels is None:
        return None
    if labels.shape[1] != 1:
        raise HDRMError(
            f"clusters takes one label for each curve; got {count(labels.shape[1], 'column')}. "
            "Pass the outermost unit alone, with labels that do not restart."
        )
    return factorize(str(labels.columns[0]), labels.iloc[:, 0])


def name_of_curves(index: pd.Index | None, clusters: Coded | None) -> str:
    """What the rows' index calls a curve, if it names one thing besides the clusters."""
    if index is None or clusters is None or not index.is_unique:
        return ""
    names = [name for name in index.names if name != clusters.factor.name]
    return names[0] if len(names) == 1 and isinstance(names[0], str) else ""


def check_row_ids(
    index: pd.Index | None, between: list[Coded], clusters: Coded | None
) -> list[Diagnostic]:
    """Rows that share an id must share a cluster. Without clusters, they get a warning."""
    ids = None if index is None else repeated_ids(index, between)
    if index is None or ids is None:
        return []
    if clusters is not None:
        # An index such as (litter, animal) says itself that the ids restart.
        if not index.is_unique:
            _require_one_cluster_each(ids, clusters)
        return []
    name = "" if ids.name is None else f" {ids.name!r}"
    labels = "endog.index" if ids is index else f"endog.index.get_level_values({ids.name!r})"
    message = (
        f"The index{name} of endog repeats {listing(ids[ids.duplicated()].unique())}, but each "
        f"row counts as a subject of its own. If they are several curves of one subject, pass "
        f"clusters={labels}, or unstack their conditions into the columns. If ids restart in each "
        "group, use reset_index(drop=True)."
    )
    return [data_warning("repeated_ids", message)]


def _require_one_cluster_each(ids: pd.Index, clusters: Coded) -> None:
    is_known = clusters.codes >= 0
    pairs = pd.DataFrame({"id": pd.factorize(ids)[0], "cluster": clusters.codes})[is_known]
    distinct = pairs.drop_duplicates()
    split = distinct.index[distinct["id"].duplicated()]
    if len(split):
        codes = distinct["cluster"][distinct["id"] == distinct["id"][split[0]]]
        raise HDRMError(
            f"A curve lies in two clusters: the index of endog repeats {quote(ids[split[0]])}, "
            f"with the clusters {listing(clusters.factor.levels[codes.to_numpy()])}. Correct the "
            "labels. If the ids only restart in each cluster, use reset_index(drop=True), and "
            "pass the other arguments as plain arrays."
        )


def with_valid_clusters(table: Table) -> Table:
    """The table, provided that each of its curves has a cluster, and that there are several."""
    subjects, clusters = table.subjects, table.subjects.clusters
    if clusters is None:
        return table
    name = repr(clusters.factor.name) if clusters.factor.name else "clusters"
    unlabelled = np.flatnonzero(clusters.codes < 0)
    # A wholly empty row is left out later, whichever cluster it is given.
    if not all(np.isnan(unmasked(table.values[i : i + 1])).all() for i in unlabelled):
        raise HDRMError(
            f"{name} has no label for {count(len(unlabelled), 'curve')}: "
            f"{listing(subjects.ids[unlabelled])}. Fill them in, or remove those rows. A curve "
            "that is independent of all others needs a label of its own."
        )
    if len(np.unique(clusters.codes[clusters.codes >= 0])) < 2:
        raise HDRMError(
            f"{name} makes a single cluster, but only clusters are independent, so at least two "
            "are needed. To draw conclusions about this one alone, take its curves as the subjects."
        )
    if not len(unlabelled):
        return table
    filled = Coded(clusters.factor, np.maximum(clusters.codes, 0))
    return replace(table, subjects=replace(subjects, clusters=filled))
