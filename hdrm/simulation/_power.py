"""A test's size or power, as its rate of rejections in simulated studies."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from hdrm._analysis.design import RepeatedMeasuresDesign, model_of
from hdrm._checks.standardizing import bias_of
from hdrm._contrasts.contrast_set import LinearHypothesis
from hdrm._contrasts.operators import project
from hdrm._contrasts.resolve import read_standardize, resolve_standardized
from hdrm._inference.base import Method
from hdrm._inference.statistics import Options, Run
from hdrm._inference.wald import WaldMethod
from hdrm._utils.diagnostics import warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Seed, significance_level, whole_number
from hdrm._utils.progress import with_progress
from hdrm.estimators import TraceEstimator
from hdrm.simulation._scenario import Scenario, pilot_hypothesis_of, population_of

# Studies per task. It is fixed, and each study has its own seed, so workers cannot matter.
_STUDIES_PER_TASK = 50
_MOST_SIMULATIONS = 10**8
# The studies that are checked for a bias from standardizing.
_STUDIES_CHECKED = 9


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
        tail = significance_level(alpha) / 2
        n_rejected = int(np.sum(self.pvalues <= self.alpha))
        n_retained = self.n_simulations - n_rejected
        lower = special.betaincinv(n_rejected, n_retained + 1, tail) if n_rejected else 0.0
        upper = special.betaincinv(n_rejected + 1, n_retained, 1 - tail) if n_retained else 1.0
        return float(lower), float(upper)

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        return (
            f"<RejectionRate {self.rate:.3f} (95% CI {lower:.3f} to {upper:.3f}) at "
            f"alpha={self.alpha:g}, from {self.n_simulations:,} studies>"
        )


@dataclass(frozen=True)
class Experiment:
    """Everything about a simulation but its scenario. Every scenario gets the same seeds."""

    hypothesis: LinearHypothesis
    options: Options
    missing: str | None
    alpha: float
    n_simulations: int
    n_jobs: Any
    entropy: list[int]

    @classmethod
    def read(
        cls,
        hypothesis: LinearHypothesis,
        options: Options,
        missing: str | None,
        alpha: Any,
        n_simulations: Any,
        n_jobs: Any,
    ) -> Experiment:
        """Check the user's arguments, and draw the root of all seeds from their generator."""
        if n_jobs is not None and (not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0):
            raise HDRMError(f"n_jobs must be None, a number of workers, or -1; got {n_jobs!r}.")
        alpha = significance_level(alpha)
        n_simulations = whole_number("n_simulations", n_simulations, most=_MOST_SIMULATIONS)
        # 128 bits, which fill the pool of a SeedSequence.
        entropy = options.rng.integers(2**32, size=4).tolist()
        return cls(hypothesis, options, missing, alpha, n_simulations, n_jobs, entropy)

    def _pvalues(self, scenario: Scenario, studies: range) -> list[float]:
        """The p-values of these studies. `entropy` and a study's number make its seed."""
        pvalues = []
        for study in studies:
            rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(study,)))
            model = model_of(scenario.generate(rng, missing=self.missing))
            method, problem = replace(self.options, rng=rng).pose(model, self.hypothesis)
            pvalues.append(method.run(problem).pvalue)
        return pvalues

    def warn_if_biased(self, scenario: Scenario) -> None:
        """Warn if standardizing biases most studies, whose rejections then overstate the power."""
        if not self.hypothesis.standardize:
            return
        found = []
        for seed in range(_STUDIES_CHECKED):
            options = replace(self.options, rng=np.random.default_rng(seed))
            model = model_of(scenario.generate(seed, missing=self.missing))
            run = Run.of(model, self.hypothesis, options)
            if bias := bias_of(run.problem, run.outcome.df_num):
                found.append(bias)
        if 2 * len(found) > _STUDIES_CHECKED:
            lead = "Many of these rejections may be false, since most simulated studies get this"
            warn(found[0].extended(f"{lead} warning. "))

    def rate(self, scenario: Scenario) -> RejectionRate:
        """Simulate and test all studies, in tasks that joblib hands to its workers."""
        from joblib import Parallel, delayed

        studies = range(self.n_simulations)
        starts = studies[::_STUDIES_PER_TASK]
        batches = (studies[start : start + _STUDIES_PER_TASK] for start in starts)
        tasks = (delayed(self._pvalues)(scenario, batch) for batch in batches)
        try:
            parallel = Parallel(self.n_jobs, return_as="generator")
        except ValueError:
            # Some backends can only hand back all results at once.
            parallel = Parallel(self.n_jobs)
        label = f"Simulating N = {population_of(scenario).sizes.sum()}"
        pvalues_by_task = list(with_progress(parallel(tasks), len(starts), label))
        pvalues = np.concatenate(pvalues_by_task)
        pvalues.flags.writeable = False
        return RejectionRate(self.alpha, pvalues)


def as_scenario(
    scenario: Any, hypothesis: Any, by: Any, weights: str, standardize: Any
) -> Scenario:
    """The scenario itself, or the one that a pilot design gives for this hypothesis."""
    if isinstance(scenario, RepeatedMeasuresDesign):
        return Scenario.from_pilot(
            scenario, hypothesis, by=by, weights=weights, standardize=standardize
        )
    if not isinstance(scenario, Scenario):
        raise HDRMError(f"Expected a Scenario or a pilot design; got {type(scenario).__name__}.")
    population, made_for = population_of(scenario), pilot_hypothesis_of(scenario)
    if made_for is None:
        return scenario
    names = read_standardize(population.layout, standardize)
    if made_for.standardize != tuple(names):
        raise HDRMError(
            "This scenario comes from a pilot, and resembles it only on the scale that it was made "
            "for. Pass the same standardize= to Scenario.from_pilot and here."
        )
    if population.is_regression and not _are_same(
        made_for, resolve_standardized(population.layout, hypothesis, by, names)
    ):
        raise HDRMError(
            f"This scenario comes from a pilot, and has its precision only for {made_for.name!r}. "
            "Pass the same hypothesis to Scenario.from_pilot and here."
        )
    return scenario


def require_plannable(scenario: Scenario, method: Method) -> None:
    """A pilot's scenario keeps two traces of each covariance, which say nothing of its inverse."""
    made_for = pilot_hypothesis_of(scenario)
    if made_for is not None and isinstance(method, WaldMethod) and not made_for.is_univariate:
        raise HDRMError(
            "The power of method='wald' depends on the directions that vary little, and a "
            "scenario from a pilot does not keep those. Describe the study with a Scenario, its "
            "means= and its covariance=."
        )


def _are_same(one: LinearHypothesis, other: LinearHypothesis) -> bool:
    """Whether they have the same T, however they were written. One random vector tells."""
    if one.covariate is not other.covariate:
        return False
    probe = np.random.default_rng(0).standard_normal(one.operator.size)
    image = project(one.operator, probe)
    return np.allclose(project(other.operator, probe), image, atol=1e-9 * np.abs(image).max())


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
    weights: str = "equal",
    standardize: Any = None,
    missing: str | None = None,
) -> RejectionRate:
    """Estimate a test's size or power.

    Parameters
    ----------
    scenario : Scenario or RepeatedMeasuresDesign
        The population. A design is taken as a pilot, through `Scenario.from_pilot`.
    hypothesis, cov_equal, by, weights, standardize, estimator, method, n_resamples
        As in `RepeatedMeasuresDesign.test`.
    missing : {"keep", "mar"}, optional
        As in `Scenario.generate`.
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
    scenario = as_scenario(scenario, hypothesis, by, weights, standardize)
    layout = population_of(scenario).layout
    options = Options.read(
        layout,
        cov_equal,
        estimator,
        method,
        n_resamples,
        rng,
        weights=weights,
        standardize=standardize,
    )
    require_plannable(scenario, options.method)
    resolved = resolve_standardized(layout, hypothesis, by, options.standardize)
    experiment = Experiment.read(resolved, options, missing, alpha, n_simulations, n_jobs)
    experiment.warn_if_biased(scenario)
    return experiment.rate(scenario)
