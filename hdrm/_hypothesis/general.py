"""Hypotheses given as one matrix over all group means."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hdrm._ground.errors import HDRMError, count
from hdrm._ground.options import Floats
from hdrm._hypothesis.matrices import ContrastMatrix
from hdrm._hypothesis.operators import Columns, Identity, Kronecker, Matrix, Operator
from hdrm._hypothesis.parts import Part
from hdrm._hypothesis.resolved import Resolved
from hdrm._labels.layout import Layout


def blocks_by_group(operator: Operator, layout: Layout) -> tuple[Operator, ...]:
    ends = np.cumsum([0, *layout.lengths]).tolist()
    return tuple(_block(operator, start, stop, layout.width) for start, stop in pairwise(ends))


def _block(operator: Operator, start: int, stop: int, width: int) -> Operator:
    """One group's columns, with zero columns for the padding of a shorter group."""
    own = operator.columns(slice(start, stop))
    return own if own.size == width else Columns(own, np.arange(own.size), width)


def from_matrix(
    layout: Layout, matrix: ContrastMatrix, value: Floats | None, project: bool
) -> Resolved:
    dimensions = layout.lengths
    m, n = matrix.entries.shape
    if n != sum(dimensions):
        raise HDRMError(
            f"H has {count(n, 'column')}, but the design has {sum(dimensions):,} means: the "
            f"measurements of {count(layout.n_groups, 'group')}, one group after another."
        )
    if matrix.column_labels is not None and not layout.dimensions:
        matrix = matrix.ordered_as(layout.cells(), "H")
    offset = None
    if value is not None and (offset := matrix.solve(value)) is None:
        raise HDRMError(
            "No means satisfy H μ = value: the rows of H are dependent, and value does not follow "
            "the same dependence. Remove the redundant rows, or correct value."
        )
    rows = Matrix(matrix.entries)
    operator = matrix.projection if project else rows
    blocks = blocks_by_group(operator, layout)
    words = f"H mu = {'0' if value is None else 'value'}, for a {m:,} x {n:,} matrix H"
    words += "" if project else ", with its rows weighted as given"
    parts = (Part("contrast", operator, rows, matrix.row_labels),)
    if layout.n_groups == 1:
        return Resolved("custom", words, parts, Identity(1), blocks[0], project, offset)
    involved = np.array([[block.leverage().any() for block in blocks]], dtype=np.float64)
    return Resolved("custom", words, parts, Matrix(involved), blocks, project, offset)


def as_kronecker(hypothesis: Resolved) -> Resolved:
    """Recover T = T_W ⊗ T_S where a general matrix has that form; else return it unchanged.

    If T is such a product, T_W is proportional to the inner products ⟨L_i v, L_r v⟩ for any v,
    and T_S to any diagonal block L_i'L_i. Random probes then confirm or refute the product.
    """
    if not isinstance(hypothesis.sub, tuple):
        return hypothesis
    rng = np.random.default_rng(0)
    probes = rng.standard_normal((3, hypothesis.sub[0].size))
    images = np.array([block.apply(probes).ravel() for block in hypothesis.sub])
    inner = images @ images.T
    largest = int(np.argmax(np.diag(inner)))
    values, vectors = np.linalg.eigh(inner / inner[largest, largest])
    kept = values > 1e-12 * values[-1]
    whole = Matrix((vectors[:, kept] * np.sqrt(values[kept])).T * (np.diag(inner) > 0))
    sub = hypothesis.sub[largest]

    original, product = hypothesis.operator, Kronecker((whole, sub))
    probes = rng.standard_normal((3, original.size))
    wanted = original.adjoint(original.apply(probes))
    if np.abs(product.adjoint(product.apply(probes)) - wanted).max() > 1e-9 * np.abs(wanted).max():
        return hypothesis
    return replace(hypothesis, whole=whole, sub=sub)
