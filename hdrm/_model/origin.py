"""What a model keeps of its input, beyond the numbers that a test needs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hdrm._io.predictors import Predictors
from hdrm._io.table import Table
from hdrm._utils.options import Ints


@dataclass(frozen=True, eq=False)
class Origin:
    """The default is that of simulated data: no covariates, and the curves in group order.

    Attributes
    ----------
    input_order : (curves,), or a slice if the two agree
        Takes the curves from group order to the order of the input.
    written
        The right sides of the user's formulas, after which the coefficients are named.
    allows_drop_out
        Whether ``missing="mar"`` was asked for, even if no value is missing.
    """

    input_order: Ints | slice = field(default_factory=lambda: slice(None))
    predictors: Predictors | None = None
    written: tuple[str, ...] = ()
    allows_drop_out: bool = False

    @classmethod
    def of(cls, table: Table, rows: Ints, allows_drop_out: bool) -> Origin:
        """`rows` are those of the table that are in use, in group order."""
        covariates = table.subjects.covariates
        predictors = None if covariates is None else covariates.as_predictors(rows)
        return cls(np.argsort(rows), predictors, table.written, allows_drop_out)
