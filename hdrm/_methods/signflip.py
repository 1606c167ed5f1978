"""A reference distribution from random signs on the residuals under the null hypothesis.

The derivation is in the methods page of the documentation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory, with_progress
from hdrm._methods.base import Method, Outcome, Reference
from hdrm._methods.pearson import PearsonMethod
from hdrm._methods.problem import Problem
from hdrm._methods.signs import Signs, count_signs
from hdrm._methods.welch import WelchMethod
from hdrm._products.geometry import require_gram
from hdrm._products.null_residuals import NullModel
from hdrm.estimators._base import require_sizes

_BATCH = 2**16


@dataclass(frozen=True, eq=False)
class Resampled(Reference):
    """`draws` is ascending, on the statistic's scale, and raised by the tolerance for ties."""

    draws: Floats
    exhaustive: bool
    n_subjects: int

    @property
    def n_resamples(self) -> int:  # type: ignore[override]
        return len(self.draws)

    def pvalues(self, statistics: Any) -> Any:
        extreme = len(self.draws) - np.searchsorted(self.draws, statistics)
        return (1 + extreme) / (len(self.draws) + 1)

    def pvalue(self, statistic: float) -> float:
        return float(self.pvalues(statistic))

    def critical_value(self, alpha: float) -> float:
        allowed = math.floor(alpha * (len(self.draws) + 1) * (1 + 1e-12))
        return float(self.draws[-min(allowed, len(self.draws))]) if allowed else math.inf

    def standard_error(self, pvalue: float) -> float:
        return 0.0 if self.exhaustive else math.sqrt(pvalue * (1 - pvalue) / len(self.draws))


def flip_matrix(problem: Problem) -> tuple[Floats, float]:
    """c∘Ĝ, over the subjects of the groups in the hypothesis, and the observed Σ c∘G."""
    null = NullModel(problem.effect, problem.effect.involved)
    fit = problem.null_products(null)
    terms = fit.products[0]
    null.multiply(terms, null.pair_weights)
    observed = float(terms.sum())
    null.multiply(terms, fit.rescale[0])
    return terms, observed


def _draws(matrix: Floats, n_resamples: int, rng: np.random.Generator) -> tuple[Floats, bool]:
    signs = Signs(len(matrix), n_resamples, rng)
    step = max(_BATCH // len(matrix), 256)
    batches = with_progress(signs.stream(step), math.ceil(len(signs) / step), "Sign flips")
    draws = np.concatenate([np.einsum("bj,bj->b", batch @ matrix, batch) for batch in batches])
    return np.sort(draws), signs.exhaustive


class SignFlipMethod(Method):
    """W and f are the estimator's, or those of `welch` where the published test is undefined."""

    name = "signflip"
    words = "a sign-flip test"
    resamples = True

    def _standardizer(self, problem: Problem) -> Method:
        pearson = PearsonMethod(self.estimator, self.n_resamples)
        if self.estimator or pearson.is_published_for(problem):
            return pearson
        return WelchMethod(None, self.n_resamples)

    def pose(self, problem: Problem) -> Problem:
        problem = problem.in_product_form()
        effect, n = problem.effect, problem.effect.model.n
        # Fitting the null model leaves a group of three no variance between its own subjects.
        minimum = 4 if effect.model.n_slopes or effect.side.spaces[0].size else 2
        labels = problem.sample.layout.groups
        require_sizes("method='signflip'", minimum, effect.model.sizes, effect.involved, labels)
        advice = "With this many subjects, use method='welch'"
        advice += "." if effect.model.n_slopes else " or method='pearson'."
        require_gram(n, "method='signflip'", advice, copies=14 if effect.model.n_slopes else 7)
        kept = count_signs(n, self.n_resamples)
        require_memory(2 * kept, f"Keeping {kept:,} resamples", "Lower n_resamples.")
        return self._standardizer(problem).pose(problem)

    def smallest_group(self, problem: Problem) -> int:
        return PearsonMethod(self.estimator, self.n_resamples).smallest_group(problem)

    def run(self, problem: Problem) -> Outcome:
        plain = self._standardizer(problem).run(problem)
        (t1, t2, _), (matrix, observed) = plain.estimate.traces, flip_matrix(problem)
        draws, exhaustive = _draws(matrix, self.n_resamples, problem.rng)
        # The flips compete with Q less the t1 of `difference`. Shifting them by the gap to this
        # test's own Q - t1 puts them on the scale of W, whichever estimator gave it.
        draws += (problem.q - t1 - observed) + 1e-11 * (np.abs(matrix).sum() + problem.q)
        draws /= math.sqrt(2 * t2)
        draws.flags.writeable = False
        flips = Resampled(draws, exhaustive, len(matrix))
        pvalue = flips.pvalue(plain.statistic)
        return replace(
            plain, reference=flips, pvalue=pvalue, pvalue_se=flips.standard_error(pvalue)
        )
