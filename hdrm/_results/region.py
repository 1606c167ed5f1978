"""The confidence region for the part of the means that a hypothesis is about."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.hypothesis import Hypothesis, statement_of
from hdrm._hypothesis.operators import Kronecker, Matrix, Operator
from hdrm._hypothesis.parts import row_labels
from hdrm._hypothesis.resolve import resolve_statement
from hdrm._hypothesis.resolved import Resolved
from hdrm._labels.layout import Layout
from hdrm._readers.containers import has_row_labels, is_mapping
from hdrm._readers.numbers import means_for, vector_for


def _dense(rows: Operator) -> Floats:
    require_memory(
        8 * rows.width * rows.size,
        f"Inverting {rows.width:,} x {rows.size:,} contrasts",
        "Use contains(means) and intervals() without arguments, which need no inverse.",
    )
    return rows.matrix()


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """The values of Tμ that the test does not reject. Made by `HDRMResults.conf_region`.

    It is a ball about T x̄ within the range of T. With ``project=False`` it is the ellipsoid
    ‖H(x̄ - μ)‖ ≤ radius.

    Attributes
    ----------
    alpha : float
        One minus the confidence level.
    radius : float
        In the units of the data.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> region = design.test("region").conf_region(0.05)
    >>> region.contains(0), region.contains(design.means)
    (False, True)
    >>> list(region.intervals().columns)
    ['estimate', 'lower', 'upper']
    """

    alpha: float
    radius: float
    _means: Floats = field(repr=False)
    _hypothesis: Resolved = field(repr=False)
    _layout: Layout = field(repr=False)

    @cached_property
    def _inverse_rows(self) -> Operator:
        """(H⁺)'. Operators other than explicit matrices are their own."""
        return Kronecker(
            tuple(
                Matrix(np.linalg.pinv(_dense(part.rows), 1e-11).T)
                if isinstance(part.rows, Matrix)
                else part.rows
                for part in self._hypothesis.parts
            )
        )

    @property
    def _dual(self) -> Operator:
        """(L⁺)', which takes a contrast to its coordinates in the ball."""
        return self._hypothesis.operator if self._hypothesis.projected else self._inverse_rows

    def _onto_range(self, vectors: Floats) -> Floats:
        return self._dual.adjoint(self._hypothesis.operator.apply(vectors))

    @property
    def center(self) -> Floats:
        """The estimate T x̄, flat, one group after another."""
        return np.array(self._onto_range(self._means))

    def _as_means(self, name: str, given: Any) -> Floats:
        """Read a vector or a groups-by-measurements table as one flat vector."""
        layout = self._layout
        vector = means_for(name, given, layout)
        if vector.ndim == 0:
            return np.full(len(self._means), vector)
        if vector.size != len(self._means) or (vector.ndim > 1 and len(vector) != layout.n_groups):
            raise HDRMError(
                f"{name} has shape {vector.shape}, but needs {len(self._means):,} entries, flat or "
                "with one row per group. (For a value of H μ, use contains(value=...).)"
            )
        return vector.ravel()

    def contains(self, means: Any = None, *, value: Any = None) -> bool:
        """Whether a candidate lies in the region, that is, whether its test would not reject.

        Parameters
        ----------
        means : float or array_like, optional
            A candidate for μ or for Tμ, flat or with one row per group. What the hypothesis
            ignores in it plays no part.
        value : float or array_like, optional
            Instead, a candidate for H μ: one number per row of `intervals`, as in
            `Hypothesis.from_matrix`.

        Returns
        -------
        bool
        """
        if (means is None) == (value is None):
            raise HDRMError("Pass either means or value.")
        if value is None:
            candidate = self._as_means("means", means)
        else:
            # The labels of the rows are costly to build, and matter only if `value` has some.
            labels = row_labels(self._hypothesis.parts) if has_row_labels(value) else pd.Index([])
            rows, target = self._hypothesis.rows, vector_for("value", value, labels).ravel()
            if target.size not in (1, rows.width):
                raise HDRMError(f"value needs {rows.width:,} entries; got {target.size:,}.")
            target = np.broadcast_to(target, rows.width)
            candidate = self._inverse_rows.adjoint(target)
            if np.abs(rows.apply(candidate) - target).max() > 1e-8 * np.abs(target).max():
                return False
        gap = self._hypothesis.operator.apply(self._means - candidate) / self.radius
        return bool(np.linalg.norm(gap) <= 1)

    def _outside(self, vectors: Floats) -> Any:
        residual = np.linalg.norm(vectors - self._onto_range(vectors), axis=-1)
        return residual > 1e-7 * np.linalg.norm(vectors, axis=-1)

    def _explicit(self, matrix: Floats, labels: pd.Index) -> tuple[Floats, Floats, pd.Index]:
        if (outside := self._outside(matrix)).any():
            raise HDRMError(
                f"The region says nothing about {listing(labels[outside])}: a contrast must be a "
                f"combination of those in the hypothesis {self._hypothesis.name!r}. Take the "
                "region of a wider one; Hypothesis() covers every contrast."
            )
        return matrix @ self._means, np.linalg.norm(self._dual.apply(matrix), axis=-1), labels

    def _structured(self, wanted: Resolved) -> tuple[Floats, Floats, pd.Index]:
        rows, labels = wanted.rows, row_labels(wanted.parts)
        projected = self._hypothesis.projected
        if wanted is not self._hypothesis:
            # A random combination of the rows lies in the range only if every row does.
            mixture = np.random.default_rng(0).standard_normal(rows.width)
            probe = rows.adjoint(mixture / np.maximum(rows.row_norms(), 1e-300))
            if not projected or self._outside(probe):
                return self._explicit(_dense(rows), labels)
        lengths = rows.row_norms() if projected else np.ones(rows.width)
        return rows.apply(self._means), lengths, labels

    def intervals(self, contrasts: Any = None) -> pd.DataFrame:
        """Confidence intervals c'x̄ ± radius·‖c‖ that hold for all contrasts c at once.

        Parameters
        ----------
        contrasts : Hypothesis, mapping, DataFrame or array_like, optional
            By default the rows of the hypothesis itself. A `Hypothesis` supplies its rows, a
            mapping takes labels to vectors shaped as in `contains`, and a matrix has one flat
            contrast per row. Each must lie in the range of T.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, one row per contrast.
        """
        if contrasts is None:
            found = self._structured(self._hypothesis)
        elif is_mapping(contrasts):
            vectors = [self._as_means(f"Contrast {k!r}", c) for k, c in contrasts.items()]
            matrix = np.reshape(vectors, (len(vectors), len(self._means)))
            found = self._explicit(matrix, pd.Index(list(contrasts), name="contrast"))
        else:
            if not isinstance(contrasts, Hypothesis):
                contrasts = Hypothesis.from_matrix(contrasts)
            found = self._structured(
                resolve_statement(self._layout, replace(statement_of(contrasts), project=False), [])
            )
        estimate, lengths, labels = found
        half = self.radius * lengths
        columns = {"estimate": estimate, "lower": estimate - half, "upper": estimate + half}
        return pd.DataFrame(columns, index=labels)
