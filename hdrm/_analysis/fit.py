"""Building a design: fit the model, and check its data."""

from __future__ import annotations

from dataclasses import replace

from hdrm._checks.registry import diagnose_data
from hdrm._io.table import Table
from hdrm._model.fitted import FittedModel
from hdrm._model.fitting import MissingOptions, fit
from hdrm._utils.diagnostics import recording, warn


def fit_and_check(table: Table, missing: MissingOptions) -> FittedModel:
    """The model keeps the warnings, so that every result can repeat them."""
    with recording() as issued:
        warn(*table.diagnostics, *table.subjects.diagnostics)
        model = fit(table, missing)
        warn(*diagnose_data(model))
    return replace(model, diagnostics=tuple(issued))
