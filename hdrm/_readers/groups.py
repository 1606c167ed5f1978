"""Read one array per group, whose numbers of measurements may differ."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.arrays import in_memory
from hdrm._ground.errors import HDRMError, quote
from hdrm._ground.options import Floats
from hdrm._labels.factors import Coded, Factor, lookalike_labels
from hdrm._labels.layout import MEASUREMENT
from hdrm._labels.matching import match
from hdrm._readers.axes import as_arranged
from hdrm._readers.columns import precision
from hdrm._readers.covariates import Covariates
from hdrm._readers.table import Table
from hdrm._readers.wide import read_wide


def _covariates_by_group(covariates: Any, labels: list[Any]) -> list[Any]:
    """A dict with each group's own, or the names of coordinates that all arrays have."""
    if not isinstance(covariates, Mapping):
        if covariates is not None and not all(isinstance(name, str) for name in covariates):
            raise HDRMError("With from_groups, covariates is a dict with the same keys as groups.")
        return [covariates] * len(labels)
    order = match(
        pd.Index(list(covariates), name="group", tupleize_cols=False),
        pd.Index(labels, name="group", tupleize_cols=False),
    ).require_same("covariates")
    return [list(covariates.values())[i] for i in np.arange(len(covariates))[order]]


def _stacked_covariates(tables: list[Table]) -> Covariates | None:
    frames = [table.covariates.frame for table in tables if table.covariates is not None]
    if frames and (len(frames) < len(tables) or any(set(f) != set(frames[0]) for f in frames)):
        raise HDRMError("Every group needs the same covariates.")
    return Covariates.of(pd.concat(frames, ignore_index=True)) if frames else None


def read_groups(groups: Any, covariates: Any = None) -> Table:
    """Stack one array per group.

    Shorter rows are padded with their own mean. That leaves each subject's average and its
    deviations from it unchanged, and an explicit matrix gets zero columns for the padding.
    """
    if not isinstance(groups, Mapping) or not groups:
        raise HDRMError("from_groups takes a dict with one array per group, rows being subjects.")
    tables = {}
    for (label, endog), own in zip(
        groups.items(), _covariates_by_group(covariates, list(groups)), strict=True
    ):
        try:
            tables[label] = table = read_wide(endog, None, covariates=own)
            table.values = in_memory(table.values)
        except HDRMError as error:
            raise HDRMError(f"Group {quote(label)}: {error}") from None
    first = next(iter(tables.values()))
    sizes = [table.values.shape[0] for table in tables.values()]
    dimensions = tuple(math.prod(table.values.shape[1:]) for table in tables.values())
    ragged = len(set(dimensions)) > 1
    if ragged:
        within = [Factor(MEASUREMENT, pd.RangeIndex(max(dimensions)))]
        blocks = [_padded(table.values, max(dimensions)) for table in tables.values()]
    else:
        within = first.within
        blocks = [
            as_arranged(table.values, table.within, within, f"Group {quote(label)}")
            for label, table in tables.items()
        ]
    factor = Factor("group", pd.Index(list(tables), name="group", tupleize_cols=False))
    subjects = [(label, row) for label, table in tables.items() for row in table.subjects]
    return Table(
        values=np.concatenate(blocks),
        subjects=pd.Index(subjects, tupleize_cols=False),
        between=[Coded(factor, np.repeat(np.arange(len(sizes)), sizes))],
        within=within,
        cautions=lookalike_labels(factor)
        + [
            f"Group {quote(label)}: {caution}"
            for label, table in tables.items()
            for caution in table.cautions
        ],
        notes=first.notes,
        response=first.response,
        eps=max(max(table.eps, precision([table.values.dtype])) for table in tables.values()),
        dimensions=dimensions if ragged else None,
        private=True,
        covariates=_stacked_covariates(list(tables.values())),
    )


def _padded(values: Any, width: int) -> Floats:
    rows = np.asarray(values, dtype=np.float64).reshape(values.shape[0], -1)
    with np.errstate(invalid="ignore"):
        padding = np.repeat(rows.mean(axis=1, keepdims=True), width - rows.shape[1], axis=1)
    return np.hstack([rows, padding])
