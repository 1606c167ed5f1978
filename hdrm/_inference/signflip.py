"""A reference distribution from random signs on the residuals under the null hypothesis.

This is "Sign flips" in the methods page, which defines c and Ĝ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._inference.base import Method, Outcome, Reference
from hdrm._inference.f_distribution import standardize
from hdrm._inference.null_residuals import NullModel
from hdrm._inference.pearson import PearsonMethod
from hdrm._inference.problem import Problem
from hdrm._inference.sandwich import Sandwich
from hdrm._inference.signs import Signs, count_signs
from hdrm._inference.welch import WelchMethod, require_clusters
from hdrm._linalg.geometry import require_gram
from hdrm._utils.arrays import require_memory
from hdrm._utils.options import Floats
from hdrm._utils.progress import with_progress
from hdrm.estimators._base import require_sizes

# The signs in one batch, and the fewest vectors that keep BLAS busy.
_SIGNS_IN_BATCH, _FEWEST_IN_BATCH = 2**16, 256
# A resample that repeats the data must count as no smaller, whatever its rounding.
TIES = 1e-11
# Up to here there are at most 1,024 sign patterns, so that p cannot fall much below 0.001.
_FEW_SUBJECTS = 11


@dataclass(frozen=True, eq=False)
class Resampled(Reference):
    """`draws` is ascending, on the statistic's scale, and raised by the tolerance for ties."""

    draws: Floats
    exhaustive: bool
    n_subjects: int
    words: str = "resamples"
    # What `n_subjects` counts.
    noun: str = "subject"

    @property
    def n_resamples(self) -> int:  # type: ignore[override]
        return len(self.draws)

    def pvalues(self, statistics: Any) -> Any:
        """(1 + the draws at least as large)/(m + 1), for a number or an array."""
        n_as_large = len(self.draws) - np.searchsorted(self.draws, statistics)
        return (1 + n_as_large) / (len(self.draws) + 1)

    def pvalue(self, statistic: float) -> float:
        return float(self.pvalues(statistic))

    def critical_value(self, alpha: float) -> float:
        # The factor keeps 0.05 × 1,000 from being rounded to just below 50.
        n_in_tail = math.floor(alpha * (len(self.draws) + 1) * (1 + 1e-12))
        if n_in_tail == 0:
            return math.inf
        return float(self.draws[-min(n_in_tail, len(self.draws))])

    def standard_error(self, pvalue: float) -> float:
        """The Monte Carlo error of a p-value."""
        return 0.0 if self.exhaustive else math.sqrt(pvalue * (1 - pvalue) / len(self.draws))


def flip_matrix(problem: Problem) -> tuple[Floats, float]:
    """c∘Ĝ, over the subjects of the groups in the hypothesis, and the observed Σ c∘G.

    With clusters, it is summed over each pair of those.
    """
    if problem.effect.design.has_clusters:
        residuals, effects = problem.coordinates
        sandwich = Sandwich(problem.effect, is_corrected=True)
        return sandwich.flip_matrix(residuals[None], effects[None])
    null = NullModel(problem.effect, problem.effect.involved)
    fit = problem.null_products(null)
    # One N x N matrix becomes c∘H, and then c∘Ĝ. Over distinct subjects, Σ c∘H is Σ c∘G.
    matrix = fit.products[0]
    null.multiply(matrix, null.pair_weights)
    observed = float(matrix.sum())
    null.multiply(matrix, fit.rescale[0])
    return matrix, observed


def _quadratic_forms(matrix: Floats, signs: Signs) -> Floats:
    """ε'(matrix)ε for each vector of signs, ascending."""
    step = max(_SIGNS_IN_BATCH // len(matrix), _FEWEST_IN_BATCH)
    batches = with_progress(signs.stream(step), math.ceil(len(signs) / step), "Sign flips")
    forms = [np.einsum("bj,bj->b", batch @ matrix, batch) for batch in batches]
    return np.sort(np.concatenate(forms))


class SignFlipMethod(Method):
    """W and f are the estimator's, or those of `welch` where the published test is undefined."""

    name = "signflip"
    takes_estimator = True
    description = "W is the statistic of Sattler and Hichert (2025), with a p-value from sign flips"

    def label(self, symbol: str) -> str:
        return "W"

    def notes(self, outcome: Outcome) -> list[str]:
        assert isinstance(outcome.reference, Resampled)
        n_subjects = outcome.reference.n_subjects
        if n_subjects > _FEW_SUBJECTS:
            return []
        # A pattern and its opposite give the same statistic.
        n_patterns = 2 ** (n_subjects - 1)
        return [
            f"{n_subjects} {outcome.reference.noun}s allow {n_patterns} sign patterns, so the "
            f"p-value cannot in effect fall below {1 / n_patterns:.2g}."
        ]

    def _standardizer(self, problem: Problem) -> Method:
        pearson = PearsonMethod(self.estimator, self.n_resamples)
        if self.estimator or pearson.is_published_for(problem):
            return pearson
        return WelchMethod(None, self.n_resamples)

    def pose(self, problem: Problem) -> Problem:
        problem = problem.in_product_form()
        effect, design = problem.effect, problem.effect.design
        # Fitting the null model leaves a group of three no variance between its own subjects.
        fits_null_model = bool(design.n_slopes or effect.between.spaces.null.size)
        minimum, labels = 4 if fits_null_model else 2, problem.model.layout.groups
        if design.has_clusters:
            require_clusters(effect, minimum, "method='signflip'")
        else:
            require_sizes("method='signflip'", minimum, design.sizes, effect.involved, labels)

        others = "method='welch'" if design.is_regression else "method='welch' or method='pearson'"
        advice = f"With this many subjects, use {others}."
        require_gram(design.n, "method='signflip'", advice, copies=14 if design.n_slopes else 7)
        n_draws = count_signs(len(design.blocks), self.n_resamples)
        require_memory(2 * n_draws, f"Keeping {n_draws:,} resamples", "Lower n_resamples.")
        return self._standardizer(problem).pose(problem)

    def smallest_group(self, problem: Problem) -> int:
        return PearsonMethod(self.estimator, self.n_resamples).smallest_group(problem)

    def run(self, problem: Problem) -> Outcome:
        standardized = self._standardizer(problem).run(problem)
        t1, t2, _ = standardized.estimate.traces
        matrix, observed = flip_matrix(problem)
        signs = Signs(len(matrix), self.n_resamples, problem.rng)
        # The flips compete with Q less the t1 of `difference`. Shifting them by the distance to
        # this test's own Q puts them on the scale of W, whichever estimator gave it.
        shift = problem.q - observed + TIES * (np.abs(matrix).sum() + problem.q)
        draws = standardize(_quadratic_forms(matrix, signs) + shift, t1, t2)
        draws.flags.writeable = False

        noun = problem.model.layout.unit_noun
        reference = Resampled(draws, signs.exhaustive, len(matrix), "sign flips", noun)
        pvalue = reference.pvalue(standardized.statistic)
        pvalue_se = reference.standard_error(pvalue)
        return replace(standardized, reference=reference, pvalue=pvalue, pvalue_se=pvalue_se)
