"""Rejection rates by simulation, and the search for a sample size."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hdrm._analysis.design import RepeatedMeasuresDesign, sample_of
from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Seed, probability, whole_number
from hdrm._ground.resources import with_progress
from hdrm._hypothesis.resolve import resolve
from hdrm._hypothesis.resolved import Resolved
from hdrm._methods.choice import Options
from hdrm._methods.problem import Problem
from hdrm.estimators import TraceEstimator
from hdrm.simulation._scenario import Scenario, layout_of, means_of

# Studies per task. It is fixed, and each study has its own seed, so workers cannot matter.
_BATCH = 50
_MOST_SIMULATIONS = 10**8


@dataclass(frozen=True, eq=False)
class RejectionRate:
    """The share of simulated studies that rejected: size under the null, else power.

    Attributes
    ----------
    alpha : float
        The level of the test.
    pvalues : ndarray
        The p-value of each study.

    Examples
    --------
    See `rejection_rate`.
    """

    alpha: float
    pvalues: Floats = field(repr=False)

    @property
    def n_simulations(self) -> int:
        """The number of simulated studies."""
        return len(self.pvalues)

    @property
    def rate(self) -> float:
        """The share of p-values that are at most `alpha`."""
        return float(np.mean(self.pvalues <= self.alpha))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The Clopper-Pearson interval for the rate.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        (lower, upper)
        """
        tail, n = probability("alpha", alpha) / 2, self.n_simulations
        k = int(np.sum(self.pvalues <= self.alpha))
        lower = float(special.betaincinv(k, n - k + 1, tail)) if k else 0.0
        return lower, float(special.betaincinv(k + 1, n - k, 1 - tail)) if k < n else 1.0

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        return (
            f"<RejectionRate {self.rate:.3f} (95% CI {lower:.3f} to {upper:.3f}) at "
            f"alpha={self.alpha:g}, from {self.n_simulations:,} studies>"
        )


@dataclass(frozen=True, eq=False)
class SampleSize:
    """The smallest study that reached the target power.

    Attributes
    ----------
    group_sizes : Series
        The number of subjects in each group.
    power : RejectionRate
        The simulated power at those sizes.
    curve : DataFrame
        ``power`` with its 95 % interval (``lower``, ``upper``) for each total size tried.

    Examples
    --------
    See `sample_size`.
    """

    group_sizes: pd.Series
    power: RejectionRate
    curve: pd.DataFrame

    @property
    def nobs(self) -> int:
        """The number of subjects in all."""
        return int(self.group_sizes.sum())

    def __repr__(self) -> str:
        return f"<SampleSize {self.group_sizes.tolist()}: power {self.power.rate:.3f}>"


def _simulate(
    scenario: Scenario, hypothesis: Resolved, options: Options, entropy: list[int], studies: range
) -> list[float]:
    pvalues = []
    for study in studies:
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(study,)))
        sample = sample_of(scenario.generate(rng))
        method, problem = replace(options, rng=rng).pose(sample, hypothesis)
        pvalues.append(method.run(problem).pvalue)
    return pvalues


@dataclass(frozen=True)
class _Experiment:
    """Everything about a simulation but its scenario. Every scenario gets the same seeds."""

    hypothesis: Resolved
    options: Options
    alpha: float
    n_simulations: int
    n_jobs: Any
    entropy: list[int]

    @classmethod
    def read(
        cls, hypothesis: Resolved, options: Options, alpha: Any, n_simulations: Any, n_jobs: Any
    ) -> _Experiment:
        if n_jobs is not None and (not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0):
            raise HDRMError(f"n_jobs must be None, a number of workers, or -1; got {n_jobs!r}.")
        alpha = probability("alpha", alpha)
        n = whole_number("n_simulations", n_simulations, most=_MOST_SIMULATIONS)
        return cls(
            hypothesis, options, alpha, n, n_jobs, options.rng.integers(2**32, size=4).tolist()
        )

    def rate(self, scenario: Scenario) -> RejectionRate:
        from joblib import Parallel, delayed

        studies = range(self.n_simulations)
        starts = studies[::_BATCH]
        tasks = (
            delayed(_simulate)(
                scenario, self.hypothesis, self.options, self.entropy, studies[i : i + _BATCH]
            )
            for i in starts
        )
        try:
            parallel = Parallel(self.n_jobs, return_as="generator")
        except ValueError:
            # Some backends can only hand back all results at once.
            parallel = Parallel(self.n_jobs)
        label = f"Simulating N = {layout_of(scenario).sizes.sum()}"
        pvalues = np.concatenate(list(with_progress(parallel(tasks), len(starts), label)))
        pvalues.flags.writeable = False
        return RejectionRate(self.alpha, pvalues)


def _as_scenario(scenario: Any, hypothesis: Any, by: Any) -> Scenario:
    if isinstance(scenario, RepeatedMeasuresDesign):
        return Scenario.from_pilot(scenario, hypothesis, by=by)
    if not isinstance(scenario, Scenario):
        raise HDRMError(f"Expected a Scenario or a pilot design; got {type(scenario).__name__}.")
    return scenario


def rejection_rate(
    scenario: Scenario | RepeatedMeasuresDesign,
    hypothesis: Any = None,
    cov_equal: bool = False,
    *,
    alpha: float = 0.05,
    n_simulations: int = 2000,
    n_jobs: int | None = None,
    by: Any = None,
    estimator: str | TraceEstimator | None = None,
    method: str | None = None,
    n_resamples: int = 999,
    rng: Seed = None,
) -> RejectionRate:
    """Estimate a test's size or power.

    Parameters
    ----------
    scenario : Scenario or RepeatedMeasuresDesign
        The population. A design is taken as a pilot, through `Scenario.from_pilot`.
    hypothesis, cov_equal, by, estimator, method, n_resamples
        As in `RepeatedMeasuresDesign.test`.
    alpha : float, default 0.05
        The level of the test.
    n_simulations : int, default 2000
        The number of studies to simulate.
    n_jobs : int, optional
        joblib's number of workers. ``joblib.parallel_config`` chooses the backend, Dask included.
    rng : int or numpy.random.Generator, optional
        A seed gives the same answer for any number of workers.

    Returns
    -------
    RejectionRate

    Examples
    --------
    A small, variable group makes the Pearson test liberal:

    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario([6, 20], 60, scales=[3, 1])
    >>> size = simulation.rejection_rate(scenario, "whole", n_simulations=500, rng=1)
    >>> size.conf_int()[0] > 0.05
    True
    """
    scenario = _as_scenario(scenario, hypothesis, by)
    layout = layout_of(scenario)
    options = Options.read(layout, cov_equal, estimator, method, n_resamples, rng)
    resolved = resolve(layout, hypothesis, by)
    return _Experiment.read(resolved, options, alpha, n_simulations, n_jobs).rate(scenario)


def _require_effect(scenario: Scenario, hypothesis: Resolved) -> None:
    means = means_of(scenario).ravel() - (0 if hypothesis.offset is None else hypothesis.offset)
    tested = hypothesis.operator.apply(means)
    reach = np.sqrt(hypothesis.operator.leverage().max())
    if np.abs(tested).max() <= 1e-12 * reach * np.abs(means_of(scenario)).max():
        raise HDRMError(
            f"The scenario's means satisfy the hypothesis {hypothesis.name!r}, so no sample size "
            "has power against it. Put the effect to detect in means=."
        )


def sample_size(
    scenario: Scenario | RepeatedMeasuresDesign,
    hypothesis: Any = None,
    cov_equal: bool = False,
    *,
    power: float = 0.8,
    max_nobs: int = 2000,
    alpha: float = 0.05,
    n_simulations: int = 2000,
    n_jobs: int | None = None,
    by: Any = None,
    estimator: str | TraceEstimator | None = None,
    method: str | None = None,
    n_resamples: int = 999,
    rng: Seed = None,
) -> SampleSize:
    """Find the smallest groups, in the scenario's proportions, that reach a target power.

    The smallest group doubles until the simulated power suffices, and bisection does the rest.

    Parameters
    ----------
    scenario, hypothesis, cov_equal
        As in `rejection_rate`.
    power : float, default 0.8
        The target.
    max_nobs : int, default 2000
        The largest total size to try.
    alpha, n_simulations, n_jobs, by, estimator, method, n_resamples, rng
        As in `rejection_rate`.

    Returns
    -------
    SampleSize

    Examples
    --------
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario([6, 6], 50, means=[[0.0], [0.15]])
    >>> plan = simulation.sample_size(scenario, "whole", n_simulations=200, rng=1)
    >>> 22 <= plan.nobs <= 36
    True
    """
    power, max_nobs = probability("power", power), whole_number("max_nobs", max_nobs)
    population = _as_scenario(scenario, hypothesis, by)
    layout = layout_of(population)
    options = Options.read(layout, cov_equal, estimator, method, n_resamples, rng)
    resolved = resolve(layout, hypothesis, by)
    experiment = _Experiment.read(resolved, options, alpha, n_simulations, n_jobs)
    _require_effect(population, resolved)

    ratios = layout.sizes / layout.sizes.min()
    tried: dict[int, tuple[Scenario, RejectionRate]] = {}

    def suffices(smallest: int) -> bool:
        resized = population.with_sizes(np.round(ratios * smallest))
        tried[smallest] = resized, experiment.rate(resized)
        return tried[smallest][1].rate >= power

    example = sample_of(population.with_sizes(10).generate(0))
    high = options.method.smallest_group(Problem(example, resolved, options.cov_equal, options.rng))
    low, ceiling = high - 1, int(max_nobs / ratios.sum())
    if ceiling < high:
        raise HDRMError(f"max_nobs={max_nobs} leaves fewer than {high} subjects for some group.")
    while not suffices(high):
        if high == ceiling:
            raise HDRMError(
                f"With {tried[high][0].group_sizes.sum():,} subjects the power is only "
                f"{tried[high][1].rate:.2f}. Raise max_nobs, or plan for a larger effect."
            )
        low, high = high, min(2 * high, ceiling)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)

    rows = [(s.group_sizes.sum(), r.rate, *r.conf_int()) for _, (s, r) in sorted(tried.items())]
    curve = pd.DataFrame(rows, columns=["nobs", "power", "lower", "upper"]).set_index("nobs")
    return SampleSize(tried[high][0].group_sizes, tried[high][1], curve)
