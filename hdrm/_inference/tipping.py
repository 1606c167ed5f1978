"""A test as a function of the δ that is added to some drop-outs' values, and where it tips.

The residuals and the coefficients are linear in δ. So each δ is one more row for `welch`, and the
data is read only once. Every δ here is in the units of the data.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from hdrm._contrasts.contrast_set import of_group, weights_of_test
from hdrm._inference.alternatives import Alternative, MarginTests
from hdrm._inference.problem import Problem
from hdrm._inference.welch import MOST_SUBJECTS_DENSE, RowTester, WelchTests
from hdrm._linalg.cluster_rows import for_design
from hdrm._linalg.passes import projected_rows
from hdrm._model.estimates import interval_columns, reported_rows, reported_scale
from hdrm._model.variance import Errors
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Mask

# The sizes of δ at which a change of verdict is looked for, in units of a typical one. At the
# last, the shift is all there is to the data, and p has reached its limit.
_STEPS = np.array([0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 100, 1e5])
# A δ of 1 that leaves less than this in what is tested leaves only rounding error.
_NO_SHIFT = 1e-9
_PRECISION = 1e-9
# The numbers of the residuals that are tested at a time.
_AT_ONCE = 2**22


class _Linear(NamedTuple):
    """The data's own values, and what a δ of one working unit adds to them."""

    own: Floats
    added: Floats

    def at(self, steps: Floats) -> Floats:
        """With a first axis for the `steps`, which are δ in the working unit."""
        return self.own + np.multiply.outer(steps, self.added)


class DeltaTests:
    """`is_shifted` is (curves, measurements), and has the values that get the δ."""

    def __init__(self, problem: Problem, is_shifted: Mask, alternative: Alternative | None) -> None:
        problem = problem.in_product_form()
        model, hypothesis, design = problem.model, problem.hypothesis, problem.model.design
        sub = of_group(hypothesis.sub, 0)
        is_too_large = not hypothesis.is_univariate and design.n > MOST_SUBJECTS_DENSE
        if not hypothesis.is_kronecker or is_too_large:
            raise HDRMError(
                "A tipping point needs the same contrasts in every group, and above "
                f"{MOST_SUBJECTS_DENSE:,} subjects only one within them. Test a term at one visit, "
                "or try some values in with_drop_out(delta=...)."
            )
        require_memory(8 * is_shifted.size, "A tipping point", "Average neighbouring visits.")
        self._alternative, self._unit, self._n = alternative, model.data.unit, design.n
        self._tester = RowTester(problem.effect, 1 if hypothesis.is_univariate else sub.rank)
        self._dof_shares = model.dof_shares(*weights_of_test(hypothesis.sub))
        self._noise = model.data.noise(sub)

        ones = is_shifted * 1.0
        both = model, replace(model, data=for_design(model.data.curves.like(ones), design))
        rows, covariate = reported_rows(hypothesis), hypothesis.covariate
        self._residuals = _Linear(*(projected_rows(each.data, sub) for each in both))
        self._coefficients = _Linear(problem.coefficients, sub.apply(both[1].data.coefficients))
        self._estimates = _Linear(*(rows.apply(each.flat_coefficients(covariate)) for each in both))
        self._is_single = rows.width == 1
        self._to_reported = reported_scale(hypothesis) if self._is_single else math.nan

        # A shift that all units share leaves no residual, so its size is that of the values.
        size = float(np.linalg.norm(sub.apply(ones)))
        is_seen = size > _NO_SHIFT * math.sqrt(sub.leverage().sum())
        # The δ that makes the shift as large as the residuals; None if the test cannot see it.
        own = self._unit * float(np.linalg.norm(self._residuals.own))
        self._scale = own / size if is_seen else None

    def _tests_of(self, deltas: Floats) -> WelchTests:
        steps, tolerance = deltas / self._unit, np.full(len(deltas), self._noise)
        coefficients, residuals = self._coefficients.at(steps), self._residuals.at(steps)
        return self._tester.from_residuals(coefficients, residuals, self._dof_shares, tolerance)

    def _tests(self, deltas: Floats) -> WelchTests:
        n_parts = min(math.ceil(len(deltas) * self._residuals.own.size / _AT_ONCE), len(deltas))
        return WelchTests.joined([*map(self._tests_of, np.array_split(deltas, n_parts))])

    def _contrast(self, deltas: Floats, tests: WelchTests) -> tuple[Floats, Errors]:
        se = np.sqrt(tests.t1 / self._n) * self._to_reported * self._unit
        estimates = self._estimates.at(deltas / self._unit)[:, 0] * self._unit
        return estimates, Errors(se, tests.df_denom)

    def _pvalues(self, deltas: Floats, tests: WelchTests) -> Floats:
        if self._alternative is None:
            return tests.pvalue
        return MarginTests(self._alternative, *self._contrast(deltas, tests)).pvalue

    def pvalues(self, deltas: Floats) -> Floats:
        return self._pvalues(deltas, self._tests(deltas))

    def columns(self, deltas: Floats, alpha: float) -> dict[str, Floats]:
        """The estimate of a single contrast with its interval, or else F, and then the p-value."""
        tests = self._tests(deltas)
        if not self._is_single:
            columns = {name: getattr(tests, name) for name in ("fvalue", "df_num", "df_denom")}
        elif self._alternative is None:
            columns = interval_columns(*self._contrast(deltas, tests), alpha)
        else:
            columns = MarginTests(self._alternative, *self._contrast(deltas, tests)).columns(alpha)
        return columns | {"pvalue": self._pvalues(deltas, tests)}

    def _cancelling(self) -> float:
        """The δ that makes Q smallest. In a large study, p is above alpha only very near it."""
        effect = self._tester.effect
        own, added = (effect.between.whole.apply(c[effect.target].T) for c in self._coefficients)
        return -self._unit * float((own * added).sum() / max((added**2).sum(), _NO_SHIFT**2))

    def tipping_point(self, alpha: float) -> float:
        """The δ nearest to zero at which p rises to `alpha`, or infinity. At zero it is below."""
        from scipy.optimize import brentq

        if self._scale is None:
            return math.inf

        def excess(delta: float) -> float:
            # On this scale p is nearly a straight line, so that few steps are needed.
            pvalue = self.pvalues(np.array([delta])).item()
            return float(special.ndtri(pvalue / 2) - special.ndtri(alpha / 2))

        signs, steps = np.array([-1, 1]), self._scale * _STEPS
        sizes = np.union1d([0, *steps], min(abs(self._cancelling()), steps[-1]))
        for inner, outer in pairwise(sizes):
            tipped = signs[self.pvalues(signs * outer) > alpha]
            tolerance = _PRECISION * outer
            roots = [brentq(excess, sign * inner, sign * outer, xtol=tolerance) for sign in tipped]
            if roots:
                return float(min(roots, key=abs))
        return math.inf
