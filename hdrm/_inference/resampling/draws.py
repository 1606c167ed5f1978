"""Permutations and bootstrap samples: which subject's values go where, and which values.

Each subject that the test involves has a *row* of the design matrix, with its group and its
covariates. A resample gives every row the residuals of some subject.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import combinations, islice

import numpy as np

from hdrm._inference.resampling.base import Resamples
from hdrm._inference.resampling.pointwise import Fit, PointwiseTest
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints, Mask

# Fewer subjects have so few bootstrap samples that none is as extreme as the data often is.
FEWEST_TO_BOOTSTRAP = 5
# The numbers that are drawn at a time.
_DRAWN_AT_ONCE = 2**16
# More arrangements than e to this power are never all used, and take long to count.
_LOG_COUNTLESS = 30


class Draws(Resamples, ABC):
    """`sources` is (resamples, rows), and names the subject whose residuals each row gets.

    With `stays_in_group`, that is always one of the row's own group.
    """

    stays_in_group: bool
    # Counts and ratings tie often, and t1 is a difference that loses digits where F is large.
    ties = 1e-8

    def __init__(self, test: PointwiseTest, n_resamples: int) -> None:
        dtype = np.min_scalar_type(test.n_subjects)
        # The sources, and a few maxima per resample.
        super().__init__(test, n_resamples, test.n_subjects * dtype.itemsize / 8 + 4)
        self.sources: Ints = np.empty((n_resamples, self.n_subjects), dtype)

    def _draw(self, rows_for: Callable[[int], Ints]) -> None:
        """Fill `sources` a few rows at a time, since NumPy draws wider integers than are kept."""
        step = max(_DRAWN_AT_ONCE // self.n_subjects, 1)
        for start in range(0, self.n_resamples, step):
            rows = self.sources[start : start + step]
            rows[:] = rows_for(len(rows))

    def among(self, is_kept: Mask) -> Resamples | None:
        if not self.stays_in_group:
            return None
        own, renumbered = copy.copy(self), (np.cumsum(is_kept) - 1).astype(self.sources.dtype)
        own.sources = renumbered[self.sources[:, is_kept]]
        own.n_subjects = own.sources.shape[1]
        return own

    @staticmethod
    @abstractmethod
    def residuals(fit: Fit) -> Floats:
        """What is drawn from, as (subjects, components, locations)."""

    def by_subject(self, weights: Floats, batch: slice) -> Floats:
        """Move each row's weights to the subject that the resample puts there.

        From (forms, rows) to (forms, resamples, subjects). Multiplying the result with the
        unmoved residuals is the same as multiplying `weights` with each resample.
        """
        sources = self.sources[batch]
        n_resamples, n = sources.shape
        targets = (sources + n * np.arange(n_resamples)[:, None]).ravel()
        sums = [np.bincount(targets, np.tile(row, n_resamples), sources.size) for row in weights]
        return np.reshape(sums, (len(weights), n_resamples, n))


def _count_arrangements(cells: list[int]) -> float:
    """The number of assignments of all subjects to cells of these sizes."""
    n = sum(cells)
    if math.lgamma(n + 1) - sum(math.lgamma(size + 1) for size in cells) > _LOG_COUNTLESS:
        return math.inf
    ends = np.cumsum(cells).tolist()
    return math.prod(math.comb(end, size) for end, size in zip(ends, cells, strict=True))


def _arrangements(subjects: tuple[int, ...], cells: list[int]) -> Iterator[tuple[int, ...]]:
    """All of those assignments, starting with the observed one."""
    if len(cells) == 1:
        yield subjects
        return
    for first in combinations(subjects, cells[0]):
        others = tuple(subject for subject in subjects if subject not in first)
        for rest in _arrangements(others, cells[1:]):
            yield first + rest


def _count_mirror_images(test: PointwiseTest) -> int:
    """The arrangements that repeat the data's F: those that swap whole groups of one size.

    That holds for a two-sided test which treats all groups alike. For any other test it is 1.
    """
    if test.is_one_sided or not test.compares_all_groups:
        return 1
    sizes, t_w = test.sizes, test.contrasts.T @ test.contrasts
    centring = np.eye(len(sizes)) - 1 / len(sizes)
    if not (test.cov_equal or np.allclose(t_w / t_w.trace() * (len(sizes) - 1), centring)):
        return 1
    return math.prod(math.factorial(n_groups) for n_groups in Counter(sizes.tolist()).values())


def _cells(test: PointwiseTest) -> list[int]:
    """The sizes of the sets of equal rows: the groups, or single rows with covariates."""
    return [1] * test.n_subjects if test.effect.design.n_slopes else test.sizes.tolist()


def smallest_permutation_pvalue(test: PointwiseTest) -> float:
    """The smallest p-value that the set of all permutations can give."""
    return _count_mirror_images(test) / _count_arrangements(_cells(test))


class Permutations(Draws):
    """The residuals of the null model, shuffled. If few arrangements exist, all are used."""

    words = "permutations"
    stays_in_group = False

    def __init__(self, test: PointwiseTest, n_resamples: int, rng: np.random.Generator) -> None:
        if not test.effect.leaves_an_intercept:
            raise HDRMError(
                "resampling='permutation' shuffles subjects between groups, and this hypothesis "
                "compares no groups: it says that a mean, or a mean difference within subjects, "
                "is zero. Use resampling='signs' for symmetric data, or resampling='bootstrap'."
            )
        n, cells = test.n_subjects, _cells(test)
        # The first arrangement is the data itself.
        n_others = _count_arrangements(cells) - 1
        super().__init__(test, int(min(n_resamples, n_others)))
        if self.n_resamples < n_others:
            self._draw(lambda n_rows: rng.permuted(np.tile(np.arange(n), (n_rows, 1)), axis=1))
            return
        others = islice(_arrangements(tuple(range(n)), cells), 1, None)
        self._draw(lambda n_rows: np.array(list(islice(others, n_rows))))
        self.is_exhaustive, self.smallest_pvalue = True, smallest_permutation_pvalue(test)

    @staticmethod
    def residuals(fit: Fit) -> Floats:
        return fit.null_residuals()


def too_few_to_bootstrap(shortage: str) -> HDRMError:
    return HDRMError(
        f"resampling='bootstrap' needs {FEWEST_TO_BOOTSTRAP} subjects in each group, and "
        f"{shortage}. With so few it reports too many findings. Leave resampling= out."
    )


class BootstrapSamples(Draws):
    """The residuals of the full model, drawn with replacement within each group."""

    words = "bootstrap samples"
    stays_in_group = True

    def __init__(self, test: PointwiseTest, n_resamples: int, rng: np.random.Generator) -> None:
        if test.smallest_group < FEWEST_TO_BOOTSTRAP:
            raise too_few_to_bootstrap(f"one has {test.smallest_group}")
        super().__init__(test, n_resamples)
        stops = np.cumsum(test.sizes).repeat(test.sizes)
        starts = stops - test.sizes.repeat(test.sizes)
        self._draw(lambda n_rows: rng.integers(starts, stops, (n_rows, self.n_subjects)))

    @staticmethod
    def residuals(fit: Fit) -> Floats:
        design = fit.test.effect.design
        if not design.n_slopes:
            return fit.residuals
        # Each subject's residual has a scale of its own, which moves its group's mean off zero.
        means = design.by_group(fit.residuals, 0) / design.sizes[:, None, None]
        return fit.residuals - means[design.groups]
