"""A population that resembles a pilot study in what one hypothesis tests.

With more measurements than subjects, the estimates overstate the effect ‖Tμ‖². They are shrunk
until it matches its unbiased estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdrm._contrasts.contrast_set import LinearHypothesis, of_group
from hdrm._contrasts.operators import Columns, project
from hdrm._contrasts.projections import SparseProjection
from hdrm._contrasts.resolve import read_standardize, resolve_standardized
from hdrm._inference.precision import WeightedProblem
from hdrm._inference.problem import Problem
from hdrm._inference.welch import WelchMethod
from hdrm._io.labels.layout import Layout, Term, cell_labels
from hdrm._linalg.clusters import ClusterDesign
from hdrm._model.covariates import cells_of_groups
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count
from hdrm._utils.options import Floats, Ints
from hdrm.estimators._base import require_sizes
from hdrm.simulation._pilot_errors import covariances_of_groups, scales_and_icc, shape_of_scores
from hdrm.simulation._population import Population, has_residuals_in_each_unit
from hdrm.simulation._units import Curves, PilotUnits

# The unbiased estimate of tr(Σ²) needs four independent units.
_FEWEST_UNITS = 4


def _predictors(model: FittedModel) -> Floats:
    """The centred columns as coded, (curves, columns). This undoes `columns_in_groups`."""
    layout, design = model.layout, model.design.curves
    parts = [np.empty((design.n, 0))]
    for covariate in layout.covariates:
        start, stop = covariate.slopes.start, covariate.slopes.stop
        shape = (design.n, -1, len(covariate.factor))
        columns = design.covariates[:, start - design.n_groups : stop - design.n_groups]
        by_cell = covariate.by_cell[cells_of_groups(layout.between, covariate.by)[design.groups]]
        inverse = by_cell / (by_cell**2).sum(axis=1, keepdims=True)
        orthonormal = np.einsum("js,jsc->jc", inverse, columns.reshape(shape))
        parts.append(orthonormal @ covariate.to_orthonormal)
    return np.hstack(parts)


def _units(model: FittedModel) -> PilotUnits:
    """The pilot's units, in the cells of the between factors that are constant in each."""
    design, between, groups = model.design, model.layout.between, model.design.curves.groups
    codes = design.codes if isinstance(design, ClusterDesign) else np.arange(design.n)
    _, first = np.unique(codes, return_index=True)

    def is_constant(levels: Ints) -> bool:
        return bool((levels[groups] == levels[groups[first]][codes]).all())

    factors = tuple(each for each in between if is_constant(cells_of_groups(between, (each,))))
    strata = cells_of_groups(between, factors)
    members: list[list[Ints]] = [[] for _ in range(strata.max() + 1)]
    for rows in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        members[strata[groups[rows[0]]]].append(rows)
    curves = Curves(groups, codes, _predictors(model), np.ones(len(groups)))
    return PilotUnits(factors, strata, curves, members)


def _require_enough(model: FittedModel, units: PilotUnits) -> None:
    sizes, labels = np.array([len(each) for each in units.members]), cell_labels(units.factors)
    clustering = model.layout.clustering
    if clustering is None:
        require_sizes("A pilot", _FEWEST_UNITS, sizes, sizes > 0, labels, is_test=False)
    elif sizes.min() < _FEWEST_UNITS:
        raise HDRMError(
            f"A pilot needs at least {count(_FEWEST_UNITS, clustering.noun)} in each group, but "
            f"has {sizes.tolist()}. Describe the study with a Scenario, cluster_size= and icc=."
        )
    elif not has_residuals_in_each_unit(model.design):
        raise HDRMError(
            f"A coefficient of the pilot's model rests on a single {clustering.noun}, so a study "
            f"with other {clustering.noun}s cannot have that model. Merge the rare levels of a "
            f"covariate, or leave out a covariate that labels the {clustering.noun}s."
        )


@dataclass(frozen=True, eq=False)
class Pilot:
    """A hypothesis on the pilot's data, for which a scenario can be made.

    The data of `problem` may be standardized. Multiplying by `level_scales` restores its units.
    """

    model: FittedModel
    problem: Problem
    units: PilotUnits
    level_scales: Floats | float

    @classmethod
    def pose(cls, model: FittedModel, hypothesis: Any, by: Any, standardize: Any) -> Pilot:
        layout = model.layout
        layout.require_common_measurements("Planning from a pilot")
        names = read_standardize(layout, standardize)
        resolved = resolve_standardized(layout, hypothesis, by, names)
        if isinstance(resolved.sub, (tuple, Columns, SparseProjection)) or not resolved.projected:
            raise HDRMError(
                "Planning from a pilot needs a name, a term, or Hypothesis(whole=, sub=) with "
                "named contrasts or dense matrices and project=True. For any other hypothesis, "
                "describe the study with a Scenario."
            )
        units = _units(model)
        _require_enough(model, units)
        # A problem must have a generator, but nothing here draws from it.
        problem = Problem(model, resolved, cov_equal=False, rng=np.random.default_rng(0))
        problem = problem.standardized()
        scales = problem.model.scales
        return cls(model, problem, units, 1.0 if scales is None else model.data.flat(scales))

    @property
    def hypothesis(self) -> LinearHypothesis:
        return self.problem.hypothesis

    @property
    def is_regression(self) -> bool:
        """Whether the studies have the pilot's predictors and clusters.

        Common slopes that only adjust the means of independent subjects are left out. What they
        explain is gone from the errors, as it would be in a randomized study.
        """
        layout = self.model.layout
        has_own_slopes = any(covariate.by for covariate in layout.covariates)
        return has_own_slopes or bool(layout.clustering or self.hypothesis.covariate)

    def _null_mean(self, problem: Problem) -> float:
        """t1, the part of Q that is noise."""
        if self.is_regression:
            method = WelchMethod(None, 0)
            return method.run(method.pose(problem)).estimate.traces[0]
        return float(problem.effect.design.by_group(problem.effect.diagonal) @ problem.variances)

    @cached_property
    def _t1(self) -> float:
        return self._null_mean(self.problem)

    def shrunken_coefficients(self, is_weighted: bool) -> Floats:
        """(coefficients, measurements) whose ‖Tμ‖² is the unbiased (Q - t1)/N.

        If the test `is_weighted` by precision, so is that norm. What it does not see is zero.
        """
        problem, hypothesis, model = self.problem, self.hypothesis, self.problem.model
        tested = WeightedProblem.of(problem) if is_weighted else problem
        t1 = self._t1 if tested is problem else self._null_mean(tested)
        if tested.q <= t1:
            raise HDRMError(
                f"The pilot shows no effect of {hypothesis.name!r} beyond noise, so it cannot size "
                "a study. Give the smallest effect of interest: "
                f"Scenario.from_pilot(..., {effect_argument(hypothesis)}=...)."
            )
        null = np.zeros(model.data.coefficients.shape)
        if hypothesis.offset is not None:
            null[: model.design.n_means] = model.by_group(hypothesis.offset)
        directions = problem.effect.directions.columns
        along = directions.T @ (model.data.coefficients * model.data.unit - null)
        effect = directions @ project(of_group(hypothesis.sub, 0), along)
        return (null + effect * math.sqrt(1 - t1 / tested.q)) * self.level_scales

    def require_its_scale(self, population: Population) -> None:
        """Refuse an effect that no ranks could have. Values from 0 to 1 have an SD of at most ½."""
        if not self.model.is_bounded:
            return
        columns = self.model.design.curves.covariates[:, : len(population.slopes)]
        if np.ptp(population.means) > 1 or (columns @ population.slopes).std(axis=0).max() > 0.5:
            raise HDRMError(
                "The pilot is ranked, so its means are relative effects, which differ by less than "
                f"1. Give {effect_argument(self.hypothesis)}= on that scale, or plan from the "
                "design before ranked()."
            )

    def _layout(self, terms: tuple[Term, ...]) -> Layout:
        """It keeps the pilot's own factors, which know their stated order and their baseline."""
        layout = self.model.layout
        needs_welch = self.model.design.is_regression or not self.model.is_plain
        return replace(
            layout,
            between=layout.between if layout.n_groups > 1 or self.is_regression else (),
            by_position=False,
            terms=terms,
            covariates=layout.covariates if self.is_regression else (),
            missing=(),
            visits=None,
            default_method="welch" if needs_welch else layout.default_method,
        )

    def population(self, plain: Population) -> Population:
        """`plain` has the pilot's groups and measurements. It gets its errors, and its units."""
        population = replace(plain, layout=self._layout(plain.layout.terms))
        if not self.is_regression:
            covariances = covariances_of_groups(self.problem, self.level_scales)
            return replace(population, covariances=covariances)
        units = self.units
        scales, icc = scales_and_icc(self.problem, self._t1)
        return replace(
            population,
            units=replace(units, curves=units.curves._replace(scales=scales)),
            sizes=np.array([len(each) for each in units.members]),
            slopes=np.zeros((self.model.design.n_slopes, plain.layout.width)),
            covariances=[shape_of_scores(self.problem, self.level_scales)] * len(units.members),
            icc=icc,
        )


def effect_argument(hypothesis: LinearHypothesis) -> str:
    """The argument of a scenario that holds what the hypothesis is about."""
    return "means" if hypothesis.covariate is None else "slopes"
