"""A population to draw studies from."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.design import RepeatedMeasuresDesign, design_of, model_of
from hdrm._contrasts.contrast_set import LinearHypothesis
from hdrm._inference.statistics import WEIGHTS
from hdrm._model.missing.visits import inferred_visits
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Seed, generator, one_of
from hdrm.simulation._arguments import (
    read_covariances,
    read_layout,
    read_missing,
    read_profiles,
    read_scales,
    read_sizes,
)
from hdrm.simulation._clusters import by_stratum, read_icc, read_units, unnamed_clustering
from hdrm.simulation._missing import Departures, DropOut
from hdrm.simulation._pilot import Pilot, effect_argument
from hdrm.simulation._population import Population
from hdrm.simulation._slopes import read_slopes, stated_covariates

_ERRORS = ("normal", "skewed", "heavy")


class Scenario:
    """Group sizes, mean profiles, slopes, clusters and error distribution of a study.

    Parameters
    ----------
    group_sizes : int, sequence, dict or Series
        Subjects per group, or clusters if there is a `cluster_size`. A Series with a MultiIndex,
        such as ``design.group_sizes``, gives crossed between factors.
    n_measurements : int or dict
        Measurements per subject, or a dict from crossed within factors to their numbers of
        levels or their labels.
    means : array_like, default 0
        Anything that broadcasts to groups by measurements. The default satisfies every
        hypothesis, so a rejection rate is then the test's size.
    covariance : structure, matrix or list, optional
        `autoregressive`, `compound_symmetry`, `spiked`, a covariance matrix, or a list or dict
        with one of those per group. The default is the identity.
    scales : float or sequence, default 1
        A factor on each group's standard deviations.
    errors : {"normal", "skewed", "heavy"} or callable
        Normal innovations; centred exponential ones (skewness 2); a multivariate t with five
        degrees of freedom; or ``errors(rng, shape)`` giving innovations of mean 0 and variance 1.
        The covariance is the same for all.
    missing : float, sequence, callable or drop-out, default 0
        The share of values that are missing completely at random, for all groups or for each;
        ``missing(rng, shape)`` giving a mask of subjects by measurements; or `drop_out`. Values
        are put back where a measurement would have fewer than three subjects of a group (more
        with slopes), or a subject none. With clusters, read "curves" for "subjects".
    slopes : dict, optional
        Continuous predictors and their slopes. Each predictor is standard normal, so a slope is
        the change for one SD of it. ``{"age": ...}`` has one slope for all groups, and takes a
        number or one for each measurement. ``{"group:age": ...}`` has a slope in each group, and
        takes what `means` takes. The studies are fitted with these terms, also where they are 0.
    cluster_size : int, sequence or callable, optional
        The number of curves in a cluster, for all groups or for each; or ``cluster_size(rng, n)``
        giving those of n clusters.
    icc : float, optional
        The correlation between two curves of a cluster at the same measurement. It goes with
        `cluster_size`. The covariance of one curve stays `covariance`.
    inside : str or list of str, optional
        The between factors and predictors that vary inside clusters. A cluster has `cluster_size`
        curves at every level of such a factor. All others are constant in a cluster.

    Examples
    --------
    >>> import numpy as np
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario(
    ...     {"control": 10, "treated": 8},
    ...     200,
    ...     means=[np.zeros(200), np.linspace(0, 1, 200)],
    ...     covariance=simulation.autoregressive(0.6),
    ... )
    >>> scenario.generate(rng=1).test("identical").pvalue < 0.05
    True

    Eight litters of five pups on each diet, whose slopes on their own birth weight differ:

    >>> litters = simulation.Scenario(
    ...     {"control": 8, "diet": 8},
    ...     20,
    ...     slopes={"group:birth_weight": [[0.1], [0.5]]},
    ...     cluster_size=5,
    ...     icc=0.3,
    ...     inside="birth_weight",
    ... )
    >>> study = litters.generate(rng=1)
    >>> study.nobs, study.test("group:birth_weight").pvalue < 0.05
    (80, True)
    """

    def __init__(
        self,
        group_sizes: Any,
        n_measurements: Any,
        *,
        means: Any = 0,
        covariance: Any = None,
        scales: Any = 1,
        errors: str | Callable[[np.random.Generator, tuple[int, int]], Any] = "normal",
        missing: Any = 0,
        slopes: Mapping[str, Any] | None = None,
        cluster_size: Any = None,
        icc: float | None = None,
        inside: str | list[str] | None = None,
    ) -> None:
        layout = read_layout(group_sizes, n_measurements)
        layout = replace(
            layout,
            covariates=stated_covariates(slopes, layout),
            clustering=None if cluster_size is None else unnamed_clustering(layout),
        )
        if layout.covariates or layout.clustering:
            # A search for a sample size starts at the smallest groups that the method takes.
            layout = replace(layout, default_method="welch")
        units = read_units(cluster_size, inside, read_scales(scales, layout), layout)
        sizes, covariances = by_stratum(units, layout.sizes, read_covariances(covariance, layout))
        self._population = Population(
            layout=layout,
            units=units,
            sizes=sizes,
            means=read_profiles("means", means, layout),
            slopes=read_slopes(slopes, layout),
            covariances=covariances,
            icc=read_icc(icc, cluster_size),
            errors=errors if callable(errors) else one_of("errors", errors, _ERRORS),
            missing=read_missing(missing, layout),
        )
        self._made_for: LinearHypothesis | None = None

    @classmethod
    def from_pilot(
        cls,
        design: RepeatedMeasuresDesign,
        hypothesis: Any = None,
        *,
        by: Any = None,
        means: Any = None,
        weights: str = "equal",
        standardize: Any = None,
        slopes: Mapping[str, Any] | None = None,
    ) -> Scenario:
        """A normal population that resembles a pilot study in what one hypothesis tests.

        Sample means and covariances exaggerate both the effect and the correlations. They are
        shrunk until ‖Tμ‖² and each tr((T_S Σ_i)²) equal their unbiased estimates. The scenario
        is meaningful for this hypothesis only. It has no missing values, but the precision that
        the pilot has with them, and its default method is the pilot's.

        With clusters, with slopes that differ between groups, or for a test of a slope, a study
        copies the predictors of the pilot's subjects or clusters. Its errors give the tested
        estimate the pilot's robust variance. Otherwise a study has no covariates, and its errors
        are what the pilot's covariates leave.

        Parameters
        ----------
        design : RepeatedMeasuresDesign
            The pilot, with at least four subjects or clusters in each group.
        hypothesis, by, weights, standardize
            As in `RepeatedMeasuresDesign.test`.
        means : array_like, optional
            Mean profiles to use instead of the pilot's, such as the smallest effect of interest.
        slopes : dict, optional
            The same for a test of a slope. It is written as for `Scenario`, but in the pilot's
            units of the predictor. A term with several columns takes a row for each.

        Returns
        -------
        Scenario

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets, simulation
        >>> pilot = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> simulation.Scenario.from_pilot(pilot, "interaction").generate(rng=1).nobs
        48
        """
        if not isinstance(design, RepeatedMeasuresDesign):
            raise HDRMError(
                f"design must be a RepeatedMeasuresDesign; got {type(design).__name__}."
            )
        model = model_of(design)
        if model.layout.drop_out:
            raise HDRMError(
                "Simulated studies are analysed under missing at random. Plan from the design as "
                "it was before with_drop_out, and give any smaller effect in means=."
            )
        is_weighted = one_of("weights", weights, WEIGHTS) == "precision"
        pilot = Pilot.pose(model, hypothesis, by, standardize)
        given = {"means": means, "slopes": slopes}
        wanted = effect_argument(pilot.hypothesis)
        if any(value is not None and name != wanted for name, value in given.items()):
            raise HDRMError(
                f"The hypothesis {pilot.hypothesis.name!r} is about {wanted}, so give its effect "
                f"in {wanted}= alone."
            )

        layout = model.layout
        within = {factor.name: factor.levels.tolist() for factor in layout.within}
        scenario = cls(layout.group_sizes(), within, means=0 if means is None else means)
        population = pilot.population(scenario._population)
        if given[wanted] is None:
            shrunken = np.split(pilot.shrunken_coefficients(is_weighted), [layout.n_groups])
            n_slopes = len(population.slopes)
            population = replace(population, means=shrunken[0], slopes=shrunken[1][:n_slopes])
        elif slopes is not None:
            population = replace(population, slopes=read_slopes(slopes, layout))
        pilot.require_its_scale(population)
        scenario._population, scenario._made_for = population, pilot.hypothesis
        return scenario

    @property
    def group_sizes(self) -> pd.Series:
        """The number of subjects in each group, or of clusters if there are any.

        Groups that lie inside the same clusters count as one.
        """
        strata = self._population.strata
        return strata.group_sizes().rename(f"{strata.unit_noun}s")

    def __repr__(self) -> str:
        population, layout = self._population, self._population.layout
        units = f" {layout.unit_noun}s" if layout.clustering else ""
        names = ", ".join(covariate.name for covariate in layout.covariates)
        return (
            f"<Scenario: groups of {population.sizes.tolist()}{units}, {layout.width} measurements"
            f"{names and ', slopes of '}{names}>"
        )

    def with_sizes(self, group_sizes: Any) -> Scenario:
        """The same population with other group sizes.

        Parameters
        ----------
        group_sizes : int or sequence of int
            One size for all groups, or one for each entry of `group_sizes`.

        Returns
        -------
        Scenario
        """
        sizes = read_sizes(group_sizes, self._population.strata)
        resized = copy.copy(self)
        resized._population = replace(self._population, sizes=sizes)
        return resized

    def _visits(self, missing: str | None) -> str | None:
        """The factor along which a study's values are imputed; None for ``missing="keep"``."""
        if isinstance(missing, DropOut):
            raise HDRMError(
                "Here missing= says how to analyse missing values: 'keep' or 'mar'. Give drop_out "
                "to a Scenario. A scenario from a pilot has the pilot's own drop-out built in."
            )
        if missing is not None and one_of("missing", missing, ("keep", "mar")) == "keep":
            return None
        population = self._population
        if isinstance(population.missing, Departures):
            return population.missing.visits
        return inferred_visits(population.layout) if missing and population.has_missing else None

    def sample(self, rng: Seed = None) -> Floats:
        """Draw the measurements of one study.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            One row per curve, one group after another, and one axis per within factor. Missing
            values are NaN. Only `generate` has the predictors and clusters.
        """
        layout, *_, values = self._population.draw(generator(rng))
        return values.reshape(len(values), *map(len, layout.within))

    def generate(self, rng: Seed = None, *, missing: str | None = None) -> RepeatedMeasuresDesign:
        """Draw one study, ready to test. It has the data that `sample` gives for the same seed.

        Predictors from a pilot are its coded columns, such as those of a spline, less their means.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
        missing : {"keep", "mar"}, optional
            How missing values are analysed. The default is ``"mar"`` under `drop_out`, and
            ``"keep"`` otherwise.

        Returns
        -------
        RepeatedMeasuresDesign
        """
        population, visits = self._population, self._visits(missing)
        return design_of(population.fit(population.draw(generator(rng)), visits))


def population_of(scenario: Scenario) -> Population:
    return scenario._population


def pilot_hypothesis_of(scenario: Scenario) -> LinearHypothesis | None:
    """The hypothesis in which it resembles its pilot; None if it has no pilot."""
    return scenario._made_for
