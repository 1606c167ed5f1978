"""Draw one study from a population, and fit its model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdrm._io.labels.layout import Covariate, Layout
from hdrm._io.numbers import finite_array
from hdrm._linalg.cluster_rows import for_design
from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._model.covariates import columns_in_groups
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.imputation import fit_values
from hdrm._model.missing.notes import missing_notes
from hdrm._model.missing.sparse_levels import SparseError
from hdrm._model.missing.visits import courses_of, subjects_to_predict
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count
from hdrm._utils.options import Floats, Ints
from hdrm.simulation._covariances import Covariance
from hdrm.simulation._missing import Departures, Missing, draw_missing
from hdrm.simulation._origin import origin_of
from hdrm.simulation._units import Curves, Units

# The degrees of freedom of the multivariate t behind errors="heavy".
_HEAVY_DF = 5
# About how many arrays of a stratum's size exist beside the study while that stratum is drawn.
_COPIES_TO_DRAW = 3
# A study's units are drawn up to this often, until the model can be fitted to them.
_MOST_DRAWS = 100
# A column is collinear if less than this share of its length is new.
_COLLINEAR = 1e-6
# The residual degrees of freedom that the shape of a covariance needs.
_FEWEST_DOF = 2


class TooSmallError(HDRMError):
    """A simulated study cannot be analysed, although a larger one could."""


class Study(NamedTuple):
    """`predictors` is as in `Curves`. `values` is (curves, measurements), with NaN if missing."""

    layout: Layout
    design: DesignMatrix
    predictors: Floats
    values: Floats


def has_residuals_in_each_unit(design: DesignMatrix) -> bool:
    """Whether no coefficient rests on a single unit, which would leave its variance unknown."""
    return design.has_variance(design.orthonormal()) and (
        design.has_clusters or bool(np.isfinite(design.hc2_divisors).all())
    )


@dataclass(frozen=True, eq=False)
class Population:
    """All that a scenario knows.

    Attributes
    ----------
    layout
        The factors, covariates and nouns of every study. Each study fills in its own counts.
    sizes, covariances : (strata,)
        The number of units, and the covariance of one curve.
    means, slopes : (groups or slopes, measurements)
        The model's coefficients.
    icc
        The share of a curve's covariance that it has in common with its cluster.
    """

    layout: Layout
    units: Units
    sizes: Ints
    means: Floats
    slopes: Floats
    covariances: list[Covariance]
    icc: float
    errors: str | Callable[[np.random.Generator, tuple[int, int]], Any]
    missing: Missing | Departures

    @property
    def strata(self) -> Layout:
        """The layout whose groups are the strata, and whose sizes count units."""
        return replace(self.layout, between=self.units.factors, sizes=self.sizes)

    @property
    def is_regression(self) -> bool:
        return bool(self.layout.covariates) or self.layout.clustering is not None

    @property
    def has_missing(self) -> bool:
        return not isinstance(self.missing, np.ndarray) or bool(self.missing.any())

    def flat_coefficients(self, covariate: Covariate | None) -> Floats:
        """The means, or one covariate's slopes, as a hypothesis takes them."""
        if covariate is None:
            return self.means.ravel()
        return (covariate.grid @ np.vstack([self.means, self.slopes])[covariate.slopes]).ravel()

    def _require_memory(self, sizes: Ints, noun: str) -> None:
        # Python's integers, so that the memory needed cannot overflow.
        n_rows, width = sum(sizes.tolist()), self.layout.width
        require_memory(
            (n_rows + _COPIES_TO_DRAW * int(sizes.max())) * width,
            f"A study of {n_rows:,} {noun}s with {width:,} measurements",
            "Simulate fewer of either.",
        )

    def _design(self, curves: Curves) -> DesignMatrix | None:
        """The design matrix, or None if a regression on these curves could not be tested."""
        layout = self.layout
        sizes = np.bincount(curves.groups, minlength=layout.n_groups)
        if not self.is_regression:
            return DesignMatrix(sizes)
        if sizes.min() == 0 or sizes.sum() < layout.n_groups + len(self.slopes) + _FEWEST_DOF:
            return None
        # The means hold at the study's own average of the predictors, where its test reads them.
        centred = curves.predictors - curves.predictors.mean(axis=0)
        ends = np.cumsum([len(covariate.factor) for covariate in layout.covariates], dtype=int)
        columns = [
            columns_in_groups(covariate, layout.between, curves.groups, values)
            for covariate, values in zip(
                layout.covariates, np.split(centred, ends, 1), strict=False
            )
        ]
        design = DesignMatrix(sizes, np.hstack(columns) if columns else None)
        if (design.added_lengths <= _COLLINEAR * np.linalg.norm(design.covariates, axis=0)).any():
            return None
        if layout.clustering:
            design = ClusterDesign(design, curves.units, pd.RangeIndex(self.sizes.sum()))
        has_dof = design.n >= design.n_coefficients + _FEWEST_DOF
        return design if has_dof and has_residuals_in_each_unit(design) else None

    def _draw_curves(self, rng: np.random.Generator) -> tuple[Curves, DesignMatrix]:
        for _ in range(_MOST_DRAWS):
            curves = self.units.draw(self.sizes, rng)
            if (design := self._design(curves)) is not None:
                return curves, design
        noun = self.layout.unit_noun
        coefficients = count(self.layout.n_groups + len(self.slopes), "coefficient")
        raise TooSmallError(
            f"A study of {count(int(self.sizes.sum()), noun)}, in groups of "
            f"{self.sizes.tolist()}, is too small to test a model with {coefficients}. Simulate "
            f"more {noun}s, or leave out a predictor or an interaction."
        )

    def _innovations(self, rng: np.random.Generator, n_curves: int, n_each: int) -> Floats:
        """Independent draws of mean 0 and variance 1, as (n_curves, n_each)."""
        shape = (n_curves, n_each)
        if callable(self.errors):
            drawn = finite_array("The result of errors()", self.errors(rng, shape))
            if drawn.shape != shape:
                raise HDRMError(f"errors(rng, {shape}) returned shape {drawn.shape}.")
            return drawn
        if self.errors == "skewed":
            return rng.standard_exponential(shape) - 1
        return rng.standard_normal(shape)

    def _draw_errors(
        self, rng: np.random.Generator, stratum: int, units: Ints, scales: Floats
    ) -> Floats:
        """For the curves of a stratum. Reordering the draws would change every seeded study."""
        n_units, units = int(self.sizes[stratum]), units - units.min()
        if self.errors == "heavy":
            # One divisor for each unit makes a multivariate t; df - 2 keeps its variance at 1.
            scales = scales * np.sqrt((_HEAVY_DF - 2) / rng.chisquare(_HEAVY_DF, n_units))[units]

        def draw(n_curves: int) -> Floats:
            innovations = partial(self._innovations, rng, n_curves)
            return self.covariances[stratum].mix(innovations, self.layout.width)

        errors = draw(len(units))
        if self.icc:
            errors *= math.sqrt(1 - self.icc)
            errors += (math.sqrt(self.icc) * draw(n_units))[units]
        return errors * scales[:, None]

    def _layout_of(self, curves: Curves, design: DesignMatrix) -> Layout:
        clustering = self.layout.clustering
        if clustering:
            assert isinstance(design, ClusterDesign)
            sizes, by_group = np.bincount(curves.units), design.clusters_by_group
            clustering = replace(clustering, sizes=sizes, by_group=by_group)
        return replace(self.layout, sizes=design.curves.sizes, clustering=clustering)

    def draw(self, rng: np.random.Generator) -> Study:
        self._require_memory(self.sizes, self.layout.unit_noun)
        curves, design = self._draw_curves(rng)
        of_curves, strata = design.curves, self.units.strata[curves.groups]
        self._require_memory(np.bincount(strata), self.layout.curve_noun)

        values = np.empty((of_curves.n, self.layout.width))
        for stratum in range(len(self.sizes)):
            rows = np.flatnonzero(strata == stratum)
            values[rows] = self._draw_errors(rng, stratum, curves.units[rows], curves.scales[rows])
        if isinstance(self.missing, Departures):
            values[self.missing.missing(values, of_curves, rng)] = np.nan
        elif self.has_missing:
            values[draw_missing(self.missing, of_curves, self.layout.width, rng)] = np.nan
        for group, mean in zip(of_curves.slices, self.means, strict=True):
            values[group] += mean
        if of_curves.n_slopes:
            values += of_curves.covariates @ self.slopes
        return Study(self._layout_of(curves, design), design, curves.predictors, values)

    def fit(self, study: Study, visits: str | None) -> FittedModel:
        """Any missing values are imputed along `visits`, or kept for None."""
        layout, design, predictors, values = study
        origin = origin_of(layout, predictors)
        curves, ids = design.curves, pd.RangeIndex(len(values))
        if not self.has_missing:
            shaped = values.reshape(curves.n, *map(len, layout.within))
            data = Measurements(shaped, curves.groups, curves.n_groups, curves.covariates)
            return FittedModel(layout, for_design(data, design), ids, origin=origin)
        layout = replace(layout, visits=visits)
        if layout.is_mar:
            _require_predictable(values, layout, design)
        try:
            model = fit_values(values, layout, design, ids)
        except SparseError as error:
            raise TooSmallError(
                f"A simulated study has too few values to fit its model: {error.example}. "
                "Simulate larger groups or fewer missing values."
            ) from None
        return replace(model, notes=tuple(missing_notes(model.of_curves)), origin=origin)


def _require_predictable(values: Floats, layout: Layout, design: DesignMatrix) -> None:
    """Refuse a study too sparse to impute, with advice that suits a simulation."""
    observed = ~np.isnan(values)
    needed = subjects_to_predict(observed, courses_of(layout), design.n_coefficients)
    if (observed.sum(axis=0) < needed).any():
        raise TooSmallError(
            "A simulated study has too few subjects at some visit for missing='mar'. Simulate "
            "larger groups or fewer missing values, or use simulation.drop_out, which leaves "
            "enough."
        )
