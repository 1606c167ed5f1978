"""The search for the smallest study that reaches a target power."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.design import RepeatedMeasuresDesign, model_of
from hdrm._contrasts.contrast_set import LinearHypothesis
from hdrm._contrasts.resolve import read_standardize, resolve_standardized
from hdrm._inference.problem import Problem
from hdrm._inference.statistics import Options
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.options import Seed, probability, whole_number
from hdrm.estimators import TraceEstimator
from hdrm.simulation._pilot import effect_argument
from hdrm.simulation._population import TooSmallError
from hdrm.simulation._power import Experiment, RejectionRate, as_scenario, require_plannable
from hdrm.simulation._scenario import Scenario, population_of

# An effect below this share of the means is their rounding error.
_ROUNDING = 1e-12
# Groups of this size are large enough for each of the package's methods.
_EXAMPLE_SIZE = 10


@dataclass(frozen=True, eq=False)
class SampleSize:
    """The smallest study that reached the target power.

    Attributes
    ----------
    group_sizes : Series
        The number of subjects in each group, or of clusters if there are any, as in
        `Scenario.group_sizes`.
    power : RejectionRate
        The simulated power at those sizes.
    curve : DataFrame
        ``power`` with its 95 % interval (``lower``, ``upper``) for each total size tried. It is
        NaN where some study was too small to test.

    Examples
    --------
    See `sample_size`.
    """

    group_sizes: pd.Series
    power: RejectionRate
    curve: pd.DataFrame

    @property
    def nobs(self) -> int:
        """The number of independent units in all: subjects, or clusters if there are any."""
        return int(self.group_sizes.sum())

    def __repr__(self) -> str:
        sizes = self.group_sizes
        units = "" if sizes.name == "subjects" else f" {sizes.name}"
        return f"<SampleSize {sizes.tolist()}{units}: power {self.power.rate:.3f}>"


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
    weights: str = "equal",
    standardize: Any = None,
    missing: str | None = None,
) -> SampleSize:
    """Find the smallest groups, in the scenario's proportions, that reach a target power.

    The smallest group doubles until the simulated power suffices, and bisection does the rest.
    With clusters, their number grows, and their sizes stay.

    Parameters
    ----------
    scenario, hypothesis, cov_equal, missing
        As in `rejection_rate`.
    power : float, default 0.8
        The target.
    max_nobs : int, default 2000
        The largest total number of subjects or clusters to try.
    alpha, n_simulations, n_jobs, by, weights, standardize, estimator, method, n_resamples, rng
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
    power = probability("power", power)
    max_nobs = whole_number("max_nobs", max_nobs)
    scenario = as_scenario(scenario, hypothesis, by, weights, standardize)
    population = population_of(scenario)
    layout = population.layout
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
    resolved = resolve_standardized(layout, hypothesis, by, read_standardize(layout, standardize))
    experiment = Experiment.read(resolved, options, missing, alpha, n_simulations, n_jobs)
    _require_effect(scenario, resolved)

    # The search runs over the size of the smallest group, and the others follow in proportion.
    proportions = population.sizes / population.sizes.min()
    least = _least_group_size(scenario, resolved, options)
    most = int(max_nobs / proportions.sum())
    if most < least:
        units = f"{layout.unit_noun}s"
        raise HDRMError(f"max_nobs={max_nobs} leaves fewer than {least} {units} for some group.")

    def resized(smallest: int) -> Scenario:
        return scenario.with_sizes(np.round(proportions * smallest))

    found = _search(experiment, resized, power, least, most)
    experiment.warn_if_biased(scenario.with_sizes(found.group_sizes.to_numpy()))
    return found


def _require_effect(scenario: Scenario, hypothesis: LinearHypothesis) -> None:
    """Refuse means or slopes that satisfy the hypothesis, since no sample size would suffice."""
    means = population_of(scenario).flat_coefficients(hypothesis.covariate)
    deviations = means if hypothesis.offset is None else means - hypothesis.offset
    effect = hypothesis.operator.apply(deviations)
    # How far the effect moves, at most, when one mean moves by 1.
    gain = np.sqrt(hypothesis.operator.leverage().max())
    if np.abs(effect).max() <= _ROUNDING * gain * np.abs(means).max():
        argument = effect_argument(hypothesis)
        raise HDRMError(
            f"The scenario's {argument} satisfy the hypothesis {hypothesis.name!r}, so no sample "
            f"size has power against it. Put the effect to detect in {argument}=."
        )


def _least_group_size(scenario: Scenario, hypothesis: LinearHypothesis, options: Options) -> int:
    """The smallest group that the method accepts. This depends on the study, so one is drawn."""
    population = population_of(scenario)
    # A pilot's model may have too many coefficients for the usual example.
    sizes = np.maximum(population.sizes * population.is_regression, _EXAMPLE_SIZE)
    example = model_of(scenario.with_sizes(sizes).generate(rng=0))
    problem = Problem(example, hypothesis, options.cov_equal, options.rng)
    return options.method.smallest_group(problem)


def _search(
    experiment: Experiment, resized: Callable[[int], Scenario], target: float, least: int, most: int
) -> SampleSize:
    """Double the size from `least` until the power reaches `target`, and then bisect."""
    powers: dict[int, RejectionRate] = {}
    curve: dict[int, tuple[float, ...]] = {}

    def suffices(size: int) -> bool:
        scenario = resized(size)
        nobs = int(scenario.group_sizes.sum())
        try:
            powers[size] = experiment.rate(scenario)
        except (TooSmallError, NoVarianceError):
            if size == most:
                raise
            curve[nobs] = (np.nan,) * 3
            return False
        curve[nobs] = (powers[size].rate, *powers[size].conf_int())
        return powers[size].rate >= target

    too_small, candidate = least - 1, least
    while not suffices(candidate):
        if candidate == most:
            sizes = resized(most).group_sizes
            raise HDRMError(
                f"With {sizes.sum():,} {sizes.name} the power is only "
                f"{powers[most].rate:.2f}. Raise max_nobs, or plan for a larger effect."
            )
        too_small = candidate
        candidate = min(2 * candidate, most)

    enough = candidate
    while enough - too_small > 1:
        middle = (too_small + enough) // 2
        if suffices(middle):
            enough = middle
        else:
            too_small = middle

    table = pd.DataFrame.from_dict(curve, "index", columns=["power", "lower", "upper"])
    table = table.sort_index().rename_axis("nobs")
    return SampleSize(resized(enough).group_sizes, powers[enough], table)
