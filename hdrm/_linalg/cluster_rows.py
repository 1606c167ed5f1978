"""The residuals of clustered curves, reduced in one pass to a few rows for each cluster."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdrm._contrasts.contrast_set import Sub
from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements, Reader
from hdrm._linalg.sources import Source, Task
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats, Ints

# The parts of the rows, their sum, and the fitted values.
_COPIES_OF_ROWS = 3
# Narrower blocks would read a few numbers from each of many places.
_NARROWEST_BLOCK = 256


class _Part(NamedTuple):
    """What one block of the data adds to some `rows` at some `columns`."""

    rows: Ints
    columns: slice | Ints
    values: Floats


def _reduce_block(reduction: Any, rows: Ints, columns: slice | Ints, block: Any) -> list[_Part]:
    # The sparse product does not touch the curves that are left out, which may hold NaN.
    return [_Part(rows, columns, reduction @ block.reshape(len(block), -1))]


def _reduced_values(curves: Measurements, design: ClusterDesign) -> Floats:
    """U'X in the units of the data, as (rows, measurements)."""
    from scipy import sparse

    in_order = design.reduction
    entries = (in_order.data, curves.order[in_order.indices], in_order.indptr)
    reduction = sparse.csr_array(entries, shape=(design.n, len(curves.codes)))

    def column_task(span: slice) -> Task[list[_Part]]:
        return partial(_reduce_block, reduction, np.arange(design.n), curves.columns(span))

    def row_task(span: slice) -> Task[list[_Part]]:
        of_block = reduction[:, span]
        rows = np.flatnonzero(np.diff(of_block.indptr))
        return partial(_reduce_block, of_block[rows], rows, slice(None))

    if curves.is_wide:
        axis = curves.column_axis
        shortest = math.ceil(_NARROWEST_BLOCK * curves.shape[axis - 1] / curves.width)
        parts = curves.source.fold(axis, column_task, "Fitting clusters", shortest)
    else:
        parts = curves.source.fold(0, row_task, "Fitting clusters")
    values = np.zeros((design.n, curves.width))
    for rows, columns, part in parts:
        values[rows if isinstance(columns, slice) else rows[:, None], columns] += part
    return values


class ClusterRows(Measurements):
    """Stands in for the `curves` in every test. Its array has residuals, and is its own."""

    holds_residuals = True

    def __init__(self, curves: Measurements, design: ClusterDesign) -> None:
        require_memory(
            _COPIES_OF_ROWS * design.n * curves.width,
            f"Keeping {design.n:,} rows of {len(design.blocks):,} clusters",
            "Average neighbouring measurements, or test them in several sets.",
        )
        residuals = _reduced_values(curves, design)
        residuals -= design.matrix() * curves.unit @ curves.coefficients
        # The coefficients, their unit, and what bounds the rounding errors are those of the curves.
        vars(self).update(vars(curves))
        self._curves, self.design, self.sizes = curves, design, np.array([design.n])
        self.source = Source(residuals.reshape(design.n, *curves.shape))
        self.codes, self.order = design.groups, np.arange(design.n)
        self.is_wide = self.width >= design.n
        self.is_shared, self._fingerprint = False, None

        in_unit = residuals if self.unit == 1 else residuals / self.unit
        self.row_means = in_unit.mean(axis=1)
        self.variances = np.einsum("jt,jt->t", in_unit, in_unit) / design.dof.sum()

    @property
    def curves(self) -> Measurements:
        return self._curves

    def rescaled(self, factors: Floats) -> Measurements:
        view = super().rescaled(factors)
        vars(view)["_curves"] = self._curves.rescaled(factors)
        return view

    def reader(self, axis: int, span: slice) -> Reader:
        columns = slice(None) if axis == 0 else self.columns(span, axis)
        factors = None if self.factors is None else self.factors[columns]
        centres = self.coefficients[:, columns]
        return Reader([(0, slice(None))], self.unit, centres, None, factors, holds_residuals=True)

    def require_unchanged(self, drift: float, total: float, sub: Sub) -> None:
        """Nobody can edit these rows, and they need not sum to zero."""


def for_design(curves: Measurements, design: DesignMatrix) -> Measurements:
    """The rows of the clusters if the design has any, and else the curves themselves."""
    return ClusterRows(curves, design) if isinstance(design, ClusterDesign) else curves
