"""The p-value of `welch`, to stand beside a Pearson p-value that is in doubt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

from hdrm._inference.problem import Problem
from hdrm._inference.welch import WelchMethod
from hdrm._linalg.gram import GramGeometry
from hdrm._utils.errors import HDRMError

# From the calibration study: above this, the Pearson test is close to its level on normal data.
LIBERAL_BELOW_DOF = 45
# A result may keep so many of its inner products, to spare a second pass over the data.
_MOST_KEPT = 2**20


T = TypeVar("T")


class Deferred(Generic[T]):
    """Call it for its value. Once that is known, it lets go of what it was computed from.

    A pickle or a copy holds the value alone, and so no subject's data.
    """

    def __init__(self, compute: Callable[[], T]) -> None:
        # One attribute that is replaced whole, so that another thread sees either state: the
        # function, or its value in a tuple, which tells them apart whatever the value is.
        self._state: Callable[[], T] | tuple[T] = compute

    @classmethod
    def known(cls, value: T) -> Deferred[T]:
        deferred = cls(lambda: value)
        deferred()
        return deferred

    def __call__(self) -> T:
        state = self._state
        if not isinstance(state, tuple):
            state = (state(),)
            self._state = state
        return state[0]

    def __getstate__(self) -> dict[str, Any]:
        return {"_state": (self(),)}


def welch_pvalue(problem: Problem) -> float | None:
    """None where `welch` cannot run."""
    welch = WelchMethod(None, 0)
    try:
        return welch.run(welch.pose(problem)).pvalue
    except HDRMError:
        return None


def deferred_welch_pvalue(problem: Problem) -> Deferred[float | None]:
    """Wait until it is asked for, unless it would then read data that the user could change."""
    model, geometry = problem.model, problem.geometry
    # The Gram route holds all that `welch` needs, unless it must restate the hypothesis first.
    is_complete = isinstance(geometry, GramGeometry) and problem.hypothesis.is_kronecker
    # Until it has run, it refers to the data.
    detached = replace(problem, model=model.without_products())
    if is_complete and geometry.n_floats() <= _MOST_KEPT:
        detached.adopt_geometry_of(problem)
        return Deferred(partial(welch_pvalue, detached))
    if model.data.is_shared:
        return Deferred.known(welch_pvalue(problem))
    return Deferred(partial(welch_pvalue, detached))
