"""Hypotheses given as one matrix over all group means.

The symbols are those of "Beyond Kronecker products" in the methods page.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hdrm._contrasts.contrast_set import UNNAMED, LinearHypothesis
from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.operators import Columns, Identity, Kronecker, Matrix, Operator, project
from hdrm._contrasts.parts import Part
from hdrm._io.labels.layout import Layout
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count
from hdrm._utils.options import Floats

_N_PROBES = 3
# An eigenvalue of T_W below this share of the largest is zero.
_ZERO_EIGENVALUE = 1e-12
# Two projections are the same if their images differ by no more than this share.
_SAME_IMAGE = 1e-9


def blocks_by_group(operator: Operator, layout: Layout) -> tuple[Operator, ...]:
    """L_1, ..., L_a: the columns of each group, for an operator over all means."""
    ends = np.cumsum([0, *layout.lengths]).tolist()
    blocks = (operator.columns(slice(start, stop)) for start, stop in pairwise(ends))
    # A shorter group gets zero columns for its padding.
    return tuple(
        block if block.size == layout.width else Columns(block, np.arange(block.size), layout.width)
        for block in blocks
    )


def _in_design_order(layout: Layout, matrix: ContrastMatrix) -> ContrastMatrix:
    """Check that there is a column for each mean, and match any labels to the design's."""
    n_columns = matrix.entries.shape[1]
    n_means = sum(layout.lengths)
    if n_columns != n_means:
        raise HDRMError(
            f"H has {count(n_columns, 'column')}, but the design has {n_means:,} means: the "
            f"measurements of {count(layout.n_groups, 'group')}, one group after another."
        )
    if matrix.column_labels is None or layout.dimensions:
        return matrix
    return matrix.ordered_as(layout.cells(), "H")


def _offset(matrix: ContrastMatrix, value: Floats) -> Floats:
    """H⁺h, which is subtracted from the means to test the null value h."""
    offset = matrix.solve(value)
    if offset is None:
        raise HDRMError(
            "No means satisfy H μ = value: the rows of H are dependent, and value does not follow "
            "the same dependence. Remove the redundant rows, or correct value."
        )
    return offset


def from_matrix(
    layout: Layout, matrix: ContrastMatrix, value: Floats | None, projected: bool
) -> LinearHypothesis:
    """H μ = value, where None stands for zero."""
    matrix = _in_design_order(layout, matrix)
    offset = None if value is None else _offset(matrix, value)
    rows = Matrix(matrix.entries)
    operator = matrix.projection if projected else rows
    parts = (Part("contrast", operator, rows, matrix.row_labels),)

    right_side = "zero" if value is None else "as stated"
    verb = "is" if rows.width == 1 else "are"
    words = f"the {count(rows.width, 'given contrast')} of the means {verb} {right_side}"
    if not projected:
        words += "; rows weighted as given"

    blocks = blocks_by_group(operator, layout)
    if layout.n_groups == 1:
        return LinearHypothesis(UNNAMED, words, parts, Identity(1), blocks[0], projected, offset)
    # One row that adds up the mapped groups, and leaves out those that H does not draw on.
    involved = np.array([[block.leverage().any() for block in blocks]], dtype=np.float64)
    return LinearHypothesis(UNNAMED, words, parts, Matrix(involved), blocks, projected, offset)


def _kronecker_candidate(blocks: tuple[Operator, ...], probes: Floats) -> tuple[Operator, Operator]:
    """The companions of T_W and T_S, supposing that the blocks L_i come from their product.

    Then T_S is proportional to any diagonal block L_i'L_i, and T_W to the inner products
    ⟨L_i v, L_r v⟩ for any v. `probes` is (probes, measurements), and holds some such v.
    """
    images = np.array([block.apply(probes).ravel() for block in blocks])
    inner = images @ images.T
    largest = int(np.argmax(np.diag(inner)))
    values, vectors = np.linalg.eigh(inner / inner[largest, largest])
    kept = values > _ZERO_EIGENVALUE * values[-1]
    root = (vectors[:, kept] * np.sqrt(values[kept])).T
    # A group that takes no part must get exactly zero, and not what rounding leaves there.
    is_involved = np.diag(inner) > 0
    return Matrix(root * is_involved), blocks[largest]


def as_kronecker(hypothesis: LinearHypothesis) -> LinearHypothesis:
    """Recover T = T_W ⊗ T_S where a general matrix has that form; else return it unchanged."""
    if not isinstance(hypothesis.sub, tuple):
        return hypothesis
    rng = np.random.default_rng(0)
    profiles = rng.standard_normal((_N_PROBES, hypothesis.sub[0].size))
    whole, sub = _kronecker_candidate(hypothesis.sub, profiles)

    # Two matrices that differ do so on almost every vector.
    means = rng.standard_normal((_N_PROBES, hypothesis.operator.size))
    wanted = project(hypothesis.operator, means)
    misfit = np.abs(project(Kronecker((whole, sub)), means) - wanted).max()
    if misfit > _SAME_IMAGE * np.abs(wanted).max():
        return hypothesis
    return replace(hypothesis, whole=whole, sub=sub)
