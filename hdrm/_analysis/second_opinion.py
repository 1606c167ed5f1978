"""The p-value of `welch`, to stand beside a Pearson p-value that is in doubt."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from hdrm._inference.problem import Problem
from hdrm._inference.welch import WelchMethod
from hdrm._linalg.gram import GramGeometry
from hdrm._report.deferred import Deferred
from hdrm._utils.errors import HDRMError

# A result may keep so many of its inner products, to spare a second pass over the data.
_MOST_KEPT = 2**20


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
