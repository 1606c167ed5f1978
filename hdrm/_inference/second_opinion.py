"""The p-value of `welch`, to stand beside a Pearson p-value that is in doubt."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hdrm._inference.problem import Problem
from hdrm._inference.welch import WelchMethod
from hdrm._linalg.gram import GramGeometry
from hdrm._utils.errors import HDRMError

# From the calibration study: above this, the Pearson test is close to its level on normal data.
LIBERAL_BELOW_DOF = 45
# A result may keep so many of its inner products, to spare a second pass over the data.
_MOST_KEPT = 2**20


def welch_pvalue(problem: Problem) -> float | None:
    """None where `welch` cannot run."""
    welch = WelchMethod(None, 0)
    try:
        return welch.run(welch.pose(problem)).pvalue
    except HDRMError:
        return None


class SecondOpinion:
    """Call it for `welch_pvalue`. That is computed on first use, and the data is then let go.

    A pickle or a copy holds the p-value alone, and so no subject's data.
    """

    def __init__(self, problem: Problem) -> None:
        # One attribute that is replaced whole, so that another thread sees either state.
        self._state: Problem | float | None = problem
        model, geometry = problem.model, problem.geometry
        # The Gram route holds all that `welch` needs, unless it must restate the hypothesis first.
        is_complete = isinstance(geometry, GramGeometry) and problem.hypothesis.is_kronecker
        detached = replace(problem, model=model.without_products())
        if is_complete and geometry.n_floats() <= _MOST_KEPT:
            detached.adopt_geometry_of(problem)
        elif model.data.is_shared:
            # Later it would read data that the user may have changed.
            self()
            return
        self._state = detached

    def __call__(self) -> float | None:
        state = self._state
        if isinstance(state, Problem):
            state = self._state = welch_pvalue(state)
        return state

    def __getstate__(self) -> dict[str, Any]:
        return {"_state": self()}
