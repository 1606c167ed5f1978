"""A population to draw studies from."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.design import RepeatedMeasuresDesign, design_of, model_of
from hdrm._inference.statistics import WEIGHTS
from hdrm._io.labels.layout import Layout
from hdrm._io.numbers import finite_array
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.imputation import fit_values
from hdrm._model.missing.notes import missing_notes
from hdrm._model.missing.visits import courses_of, inferred_visits, subjects_to_predict
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Seed, generator, one_of
from hdrm.simulation._arguments import (
    read_covariances,
    read_layout,
    read_means,
    read_missing,
    read_scales,
    read_sizes,
)
from hdrm.simulation._missing import Departures, DropOut, draw_missing
from hdrm.simulation._pilot import (
    layout_like_pilot,
    pose_pilot,
    shrunken_covariances,
    shrunken_means,
)

_ERRORS = ("normal", "skewed", "heavy")
# The degrees of freedom of the multivariate t behind errors="heavy".
_HEAVY_DF = 5
# About how many arrays of a group's size exist beside the study while that group is drawn.
_COPIES_TO_DRAW = 3


class Scenario:
    """Group sizes, mean profiles and error distribution of a study.

    Parameters
    ----------
    group_sizes : int, sequence, dict or Series
        Subjects per group. A Series with a MultiIndex, such as ``design.group_sizes``, gives
        crossed between factors.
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
        are put back where a measurement would have fewer than three subjects of a group, or a
        subject none.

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
    ) -> None:
        layout = read_layout(group_sizes, n_measurements)
        self._layout = layout
        self._means = read_means(means, layout)
        self._scales = read_scales(scales, layout)
        self._covariances = read_covariances(covariance, layout)
        self._missing = read_missing(missing, layout)
        self._errors = errors if callable(errors) else one_of("errors", errors, _ERRORS)
        self._pilot_standardize: tuple[str, ...] | None = None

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
    ) -> Scenario:
        """A normal population that resembles a pilot study in what one hypothesis tests.

        Sample means and covariances exaggerate both the effect and the correlations. They are
        shrunk until ‖Tμ‖² and each tr((T_S Σ_i)²) equal their unbiased estimates. The scenario
        is meaningful for this hypothesis only. It has no covariates or missing values, but the
        precision that the pilot has with them, and its default method is the pilot's.

        Parameters
        ----------
        design : RepeatedMeasuresDesign
            The pilot, with at least four subjects in each group.
        hypothesis, by, weights, standardize
            As in `RepeatedMeasuresDesign.test`.
        means : array_like, optional
            Mean profiles to use instead of the pilot's, such as the smallest effect of interest.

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
        is_weighted = one_of("weights", weights, WEIGHTS) == "precision"
        pilot, scales = pose_pilot(model, hypothesis, by, standardize)
        covariances = shrunken_covariances(pilot, scales)
        if means is None:
            means = shrunken_means(pilot, is_weighted) * scales

        within = {name: design.levels[name] for name in design.within}
        scenario = cls(design.group_sizes, within, means=means, covariance=covariances)
        if model.is_bounded and np.ptp(scenario._means) > 1:
            raise HDRMError(
                "The pilot is ranked, so its means are relative effects, which differ by less than "
                "1. Give means= on that scale, or plan from the design before ranked()."
            )
        scenario._layout = layout_like_pilot(model, scenario._layout.terms)
        scenario._pilot_standardize = pilot.hypothesis.standardize
        return scenario

    @property
    def group_sizes(self) -> pd.Series:
        """The number of subjects in each group."""
        return self._layout.group_sizes()

    def __repr__(self) -> str:
        layout = self._layout
        return f"<Scenario: groups of {layout.sizes.tolist()}, {layout.width} measurements>"

    def with_sizes(self, group_sizes: Any) -> Scenario:
        """The same population with other group sizes.

        Parameters
        ----------
        group_sizes : int or sequence of int
            One size for all groups, or one for each.

        Returns
        -------
        Scenario
        """
        sizes = read_sizes(group_sizes, self._layout)
        resized = copy.copy(self)
        resized._layout = replace(self._layout, sizes=sizes)
        return resized

    @property
    def _has_missing(self) -> bool:
        return not isinstance(self._missing, np.ndarray) or bool(self._missing.any())

    def _visits(self, missing: str | None) -> str | None:
        """The factor along which a study's values are imputed; None for ``missing="keep"``."""
        if isinstance(missing, DropOut):
            raise HDRMError(
                "Here missing= says how to analyse missing values: 'keep' or 'mar'. Give drop_out "
                "to a Scenario. A scenario from a pilot has the pilot's own drop-out built in."
            )
        if missing is not None and one_of("missing", missing, ("keep", "mar")) == "keep":
            return None
        if isinstance(self._missing, Departures):
            return self._missing.visits
        return inferred_visits(self._layout) if missing and self._has_missing else None

    def _innovations(self, rng: np.random.Generator, n_subjects: int, n_each: int) -> Floats:
        """Independent draws of mean 0 and variance 1, as (n_subjects, n_each)."""
        shape = (n_subjects, n_each)
        if callable(self._errors):
            drawn = finite_array("The result of errors()", self._errors(rng, shape))
            if drawn.shape != shape:
                raise HDRMError(f"errors(rng, {shape}) returned shape {drawn.shape}.")
            return drawn
        if self._errors == "skewed":
            return rng.standard_exponential(shape) - 1
        return rng.standard_normal(shape)

    def _draw_group(self, rng: np.random.Generator, group: int, size: int) -> Floats:
        """(subjects, measurements). Reordering the draws would change every seeded study."""
        scale: Any = self._scales[group]
        if self._errors == "heavy":
            # One divisor for each subject makes a multivariate t; df - 2 keeps its variance at 1.
            chi_squares = rng.chisquare(_HEAVY_DF, (size, 1))
            scale = scale * np.sqrt((_HEAVY_DF - 2) / chi_squares)
        innovations = partial(self._innovations, rng, size)
        noise = self._covariances[group].mix(innovations, self._layout.width)
        return noise * scale + self._means[group]

    def sample(self, rng: Seed = None) -> Floats:
        """Draw the measurements of one study.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            One row per subject, one group after another, and one axis per within factor. Missing
            values are NaN.
        """
        rng = generator(rng)
        sizes, width = self._layout.sizes, self._layout.width
        # Python's integers, so that the memory needed cannot overflow.
        n_subjects = sum(sizes.tolist())
        require_memory(
            (n_subjects + _COPIES_TO_DRAW * int(sizes.max())) * width,
            f"A study of {n_subjects:,} subjects with {width:,} measurements",
            "Simulate fewer of either.",
        )
        values = np.empty((n_subjects, width))
        start = 0
        for group, size in enumerate(sizes.tolist()):
            values[start : start + size] = self._draw_group(rng, group, size)
            start += size
        if isinstance(self._missing, Departures):
            deviations = values - self._means.repeat(sizes, axis=0)
            values[self._missing.missing(deviations, sizes, rng)] = np.nan
        elif self._has_missing:
            values[draw_missing(self._missing, sizes, width, rng)] = np.nan
        return values.reshape(n_subjects, *map(len, self._layout.within))

    def generate(self, rng: Seed = None, *, missing: str | None = None) -> RepeatedMeasuresDesign:
        """Draw one study, ready to test. It has the data that `sample` gives for the same seed.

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
        layout, visits = self._layout, self._visits(missing)
        values = self.sample(rng)
        subjects = pd.RangeIndex(len(values))
        if self._has_missing:
            flat = values.reshape(len(values), -1)
            layout = replace(layout, visits=visits)
            if layout.is_mar:
                _require_predictable(flat, layout)
            model = fit_values(flat, layout, DesignMatrix(layout.sizes), subjects)
            return design_of(replace(model, notes=tuple(missing_notes(model))))
        codes = np.arange(layout.n_groups).repeat(layout.sizes)
        data = Measurements(values, codes, layout.n_groups)
        return design_of(FittedModel(layout, data, subjects))


def _require_predictable(values: Floats, layout: Layout) -> None:
    """Refuse a study too sparse to impute, with advice that suits a simulation."""
    observed = ~np.isnan(values)
    needed = subjects_to_predict(observed, courses_of(layout), layout.n_groups)
    if (observed.sum(axis=0) < needed).any():
        raise HDRMError(
            "A simulated study has too few subjects at some visit for missing='mar'. Simulate "
            "larger groups or fewer missing values, or use simulation.drop_out, which leaves "
            "enough."
        )


def layout_of(scenario: Scenario) -> Layout:
    return scenario._layout


def pilot_standardize_of(scenario: Scenario) -> tuple[str, ...] | None:
    """The factors that its pilot was standardized over; None if it has no pilot."""
    return scenario._pilot_standardize


def means_of(scenario: Scenario) -> Floats:
    """The mean profiles, as (groups, measurements)."""
    return scenario._means
