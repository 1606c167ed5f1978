"""The confidence region for the part of the means that a hypothesis is about.

The symbols are those of the methods page, whose "Beyond Kronecker products" derives the region: H
is the hypothesis as stated, L the operator that is tested, and the region is ‖L(x̄ - μ)‖ ≤ ρ. In the
shapes below, *means* are those of all the groups, one group after another.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.contrast_set import LinearHypothesis
from hdrm._contrasts.hypothesis import Hypothesis, statement_of
from hdrm._contrasts.operators import Kronecker, Matrix, Operator
from hdrm._contrasts.parts import row_labels
from hdrm._contrasts.resolve import resolve_statement
from hdrm._inference.pearson import Pearson
from hdrm._io.containers import has_row_labels, is_mapping
from hdrm._io.labels.layout import Layout
from hdrm._io.numbers import means_for, vector_for
from hdrm._report.findings import Findings
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Mask

# Room for so many arrays of a matrix's size, which its pseudo-inverse takes to compute.
_INVERSE_COPIES = 8
# The shares that count as rounding error: of the largest singular value, of the largest entry of a
# value of Hμ, and of the length of a contrast.
_RANK_TOLERANCE = 1e-11
_VALUE_TOLERANCE = 1e-8
_RANGE_TOLERANCE = 1e-7


def _dense(rows: Operator) -> Floats:
    require_memory(
        _INVERSE_COPIES * rows.width * rows.size,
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
    _hypothesis: LinearHypothesis = field(repr=False)
    _layout: Layout = field(repr=False)

    @cached_property
    def _inverse_rows(self) -> Operator:
        """(H⁺)', part by part. For an operator other than an explicit matrix, that is H itself."""
        factors = [part.rows for part in self._hypothesis.parts]
        for i, rows in enumerate(factors):
            if isinstance(rows, Matrix):
                factors[i] = Matrix(np.linalg.pinv(_dense(rows), _RANK_TOLERANCE).T)
        return Kronecker(tuple(factors))

    @property
    def _dual(self) -> Operator:
        """(L⁺)', which takes a contrast to its coordinates in the ball."""
        return self._hypothesis.operator if self._hypothesis.projected else self._inverse_rows

    def _onto_range(self, vectors: Floats) -> Floats:
        """Apply T = L⁺L to (..., means)."""
        return self._dual.adjoint(self._hypothesis.operator.apply(vectors))

    @property
    def center(self) -> Floats:
        """The estimate T x̄, flat, one group after another."""
        return np.array(self._onto_range(self._means))

    def _as_means(self, name: str, given: Any) -> Floats:
        """Read a number, a vector or a groups-by-measurements table as (means,)."""
        n_means = len(self._means)
        array = means_for(name, given, self._layout)
        if array.ndim == 0:
            return np.full(n_means, array)
        if array.size != n_means or (array.ndim > 1 and len(array) != self._layout.n_groups):
            raise HDRMError(
                f"{name} has shape {array.shape}, but needs {n_means:,} entries, flat or "
                "with one row per group. (For a value of H μ, use contains(value=...).)"
            )
        return array.ravel()

    def _as_value(self, given: Any) -> Floats:
        """Read a number or a vector as (rows of H,)."""
        # The labels of the rows are costly to build, and matter only if `given` has some.
        labels = row_labels(self._hypothesis.parts) if has_row_labels(given) else pd.Index([])
        value = vector_for("value", given, labels).ravel()
        n_rows = self._hypothesis.rows.width
        if value.size not in (1, n_rows):
            raise HDRMError(f"value needs {n_rows:,} entries; got {value.size:,}.")
        return np.broadcast_to(value, n_rows)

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
            means = self._as_means("means", means)
        else:
            value = self._as_value(value)
            means = self._inverse_rows.adjoint(value)
            # If the rows of H depend on each other, there are values that no means can give.
            mismatch = np.abs(self._hypothesis.rows.apply(means) - value).max()
            if mismatch > _VALUE_TOLERANCE * np.abs(value).max():
                return False
        # Dividing first keeps the squares in the norm from overflowing.
        distance = self._hypothesis.operator.apply(self._means - means) / self.radius
        return bool(np.linalg.norm(distance) <= 1)

    def _is_outside_range(self, contrasts: Floats) -> Mask:
        """For each of (..., means), whether T would change it."""
        residuals = np.linalg.norm(contrasts - self._onto_range(contrasts), axis=-1)
        return residuals > _RANGE_TOLERANCE * np.linalg.norm(contrasts, axis=-1)

    def _table(self, estimates: Floats, lengths: Floats, labels: pd.Index) -> pd.DataFrame:
        """For each contrast c, `estimates` has c'x̄ and `lengths` has ‖(L⁺)'c‖."""
        lower, upper = estimates - self.radius * lengths, estimates + self.radius * lengths
        return pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper}, index=labels)

    def _intervals_of_matrix(self, matrix: Floats, labels: pd.Index) -> pd.DataFrame:
        """`matrix` is (contrasts, means)."""
        is_outside = self._is_outside_range(matrix)
        if is_outside.any():
            raise HDRMError(
                f"The region says nothing about {listing(labels[is_outside])}: a contrast must be "
                f"a combination of those in the hypothesis {self._hypothesis.name!r}. Take the "
                "region of a wider one; Hypothesis() covers every contrast."
            )
        lengths = np.linalg.norm(self._dual.apply(matrix), axis=-1)
        return self._table(matrix @ self._means, lengths, labels)

    def _intervals_of_hypothesis(self, hypothesis: Hypothesis) -> pd.DataFrame:
        """The rows of another hypothesis. They are written out only where they must be."""
        as_stated = replace(statement_of(hypothesis), project=False)
        resolved = resolve_statement(self._layout, as_stated, [])
        rows = resolved.rows
        labels = row_labels(resolved.parts)
        norms = rows.row_norms()
        # A random combination of the rows lies in the range only if every row does. Each gets
        # length 1 in it, so that a short one is not lost; the lower bound is for zero rows.
        weights = np.random.default_rng(0).standard_normal(rows.width)
        combination = rows.adjoint(weights / np.maximum(norms, 1e-300))
        if self._hypothesis.projected and not self._is_outside_range(combination):
            # L has orthonormal rows, and so keeps the length of whatever lies in the range.
            return self._table(rows.apply(self._means), norms, labels)
        return self._intervals_of_matrix(_dense(rows), labels)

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
            tested, rows = self._hypothesis, self._hypothesis.rows
            # With project=False the rows of H are the coordinates of the ball.
            lengths = rows.row_norms() if tested.projected else np.ones(rows.width)
            return self._table(rows.apply(self._means), lengths, row_labels(tested.parts))
        if is_mapping(contrasts):
            given = [self._as_means(f"Contrast {name!r}", row) for name, row in contrasts.items()]
            matrix = np.reshape(given, (len(given), len(self._means)))
            return self._intervals_of_matrix(matrix, pd.Index(list(contrasts), name="contrast"))
        if not isinstance(contrasts, Hypothesis):
            contrasts = Hypothesis.from_matrix(contrasts)
        return self._intervals_of_hypothesis(contrasts)


def region_of(findings: Findings, alpha: float) -> ConfidenceRegion:
    """Invert a test. The radius ρ has Nρ² = t1 + √(2 t2) K, for the critical value K."""
    reference = findings.outcome.reference
    traces = findings.region_traces
    if reference.n_resamples is not None:
        raise HDRMError(
            f"The confidence region inverts a test without resampling; {reference.words} have "
            "another reference distribution at every null value. Test with method='welch' or "
            "method='pearson' to get it."
        )
    if findings.outcome.whitened:
        raise HDRMError(
            "The confidence region is a ball in the units of the data, and method='wald' weights "
            "each direction by its precision. Use conf_int(), or the region of method='welch'."
        )
    if findings.hypothesis.covariate is not None:
        raise HDRMError("A covariate's slopes have no confidence region. Use conf_int().")
    if findings.layout.varied:
        raise HDRMError("A confidence region takes one value of each predictor in at=.")
    if findings.outcome.weighted or findings.hypothesis.standardize:
        raise HDRMError(
            "The confidence region is a ball in the units of the data, so it inverts only a test "
            "without weights= and standardize=. Run that test to get it, or use conf_int()."
        )
    if traces is None:
        raise HDRMError(
            "The Pearson confidence region needs at least 6 subjects that vary about their "
            "mean. Test with method='welch', or for 4 or 5 with estimator='wishart'."
        )

    # The test's own Pearson curve may rest on traces that hold only at the null value.
    curve = Pearson.of(traces) if isinstance(reference, Pearson) else reference
    t1, t2, _ = traces
    critical_q = t1 + math.sqrt(2 * t2) * curve.critical_value(alpha)
    if critical_q <= 0:
        raise HDRMError(f"At alpha={alpha} the test rejects every value. Lower alpha.")
    unit = findings.estimates.unit
    radius = math.sqrt(critical_q / findings.q_factor) * unit
    means = findings.estimates.means * unit
    return ConfidenceRegion(alpha, radius, means, findings.hypothesis, findings.layout)
