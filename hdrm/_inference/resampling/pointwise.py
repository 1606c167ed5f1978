"""The test at each of some locations, and the residuals that are left to resample.

Arrays have the locations on their last axis, and before it the *components*: the within-subject
contrasts that are tested jointly at one location.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from hdrm._inference.welch import RowTester
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm._model.variance import DOMINANT_SHARE, ResidualSums, outlier_pvalues
from hdrm._utils.options import Floats, Ints, Mask

# The sign that each alternative expects of the estimate; 0 takes either.
ALTERNATIVES = {"two-sided": 0, "greater": 1, "less": -1, "equivalent": 0}


@dataclass(frozen=True, eq=False)
class LocalStatistics:
    """One entry per location, and NaN where there is no test.

    `statistic` is Q/t1, and `pvalue` that of `welch`. `estimate` and `se` are
    in the design's working unit, and are NaN throughout unless one contrast is tested.
    `outlier_pvalue` is that of the most influential subject.
    """

    statistic: Floats
    pvalue: Floats
    df_num: Floats
    df_denom: Floats
    estimate: Floats
    se: Floats
    outlier_pvalue: Floats

    @property
    def is_tested(self) -> Mask:
        return ~np.isnan(self.statistic)

    def arrays(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    def at(self, locations: slice | Ints) -> LocalStatistics:
        return LocalStatistics(*(array[locations] for array in self.arrays()))

    @classmethod
    def untested(cls, n_locations: int) -> LocalStatistics:
        return cls(*np.full((len(fields(cls)), n_locations), np.nan))

    @classmethod
    def joined(cls, parts: list[LocalStatistics], outer: int = 1) -> LocalStatistics:
        """Join adjacent blocks. Each has `outer` runs of locations, which are interleaved."""
        arrays = []
        for blocks in zip(*(part.arrays() for part in parts), strict=True):
            arrays.append(np.hstack([block.reshape(outer, -1) for block in blocks]).ravel())
        return cls(*arrays)


def effective_sizes(design: DesignMatrix, presence: Floats) -> Floats:
    """Kish's number of subjects, from (locations, subjects) to (locations, groups)."""
    return np.asarray(design.sizes**2 / design.by_group(presence**2).clip(1))


@dataclass(frozen=True, eq=False)
class Fit:
    """The residuals and coefficients of some locations that share a design matrix.

    Each location is divided by √(t1/N), which does not change F, and is zero if it has no test. The
    members of a family may share the t1 of their joint test.

    Attributes
    ----------
    residuals : (subjects, components, locations)
        They are also adjusted by `DesignMatrix.to_errors`, to have the variance of the errors.
    coefficients : (coefficients, components, locations)
    presence : (subjects, locations or 1)
        As in `FittedModel.presence`.
    """

    test: PointwiseTest
    residuals: Floats
    coefficients: Floats
    presence: Floats

    @property
    def effects(self) -> Floats:
        """The coefficients along `Effect.directions`, which the null model sets to zero."""
        return np.tensordot(self.test.effect.directions.columns.T, self.coefficients, 1)

    @property
    def n_locations(self) -> int:
        return self.residuals.shape[2]

    def present(self) -> Mask:
        """(subjects, locations), as for an `IncompleteFit`."""
        return np.broadcast_to(True, self.residuals[:, 0].shape)

    def plain_residuals(self) -> Floats:
        """Those of the full model, without that adjustment."""
        return self.test.effect.design.to_residuals(self.residuals)

    def null_residuals(self) -> Floats:
        """The residuals of Z0: the plain ones, and the part of the fit that the effects make up."""
        residuals = self.plain_residuals()
        residuals += np.tensordot(self.test.effect.fitted_by_effects, self.effects, 1)
        return residuals

    def under_the_null(self) -> Fit:
        """With the residuals of Z0 in the place of `residuals`, to be resampled as those are."""
        fitted = np.tensordot(self.test.effect.fitted_by_effects, self.effects, 1)
        # The estimate came from the subjects who were observed, so it goes back to them.
        fitted *= self.presence[:, None]
        fitted += self.plain_residuals()
        return replace(self, residuals=fitted)


@dataclass(frozen=True, eq=False)
class PartialFit:
    """A fit to some `locations` of a tile, each with its own `subjects`: (subjects, locations)."""

    fit: Fit
    subjects: Ints
    locations: Ints

    @property
    def place(self) -> tuple[Ints, Ints, Ints]:
        """The index of its residuals in an array of the whole tile."""
        components = np.arange(self.fit.residuals.shape[1])
        return self.subjects[:, None], components[:, None], self.locations

    def only_where(self, is_kept: Mask) -> PartialFit:
        if is_kept.all():
            return self
        residuals, coefficients = self.fit.residuals, self.fit.coefficients
        fit = replace(
            self.fit, residuals=residuals[..., is_kept], coefficients=coefficients[..., is_kept]
        )
        return PartialFit(fit, self.subjects[:, is_kept], self.locations[is_kept])


@dataclass(frozen=True, eq=False)
class IncompleteFit:
    """A tile of the `shape` (subjects, components, locations). Its parts hold the tested ones."""

    parts: list[PartialFit]
    shape: tuple[int, ...]

    @property
    def n_locations(self) -> int:
        return self.shape[2]

    def gathered(self, values_of: Callable[[Fit], Floats]) -> Floats:
        """The parts' values in one array, with zeros for missing values."""
        values = np.zeros(self.shape)
        for part in self.parts:
            values[part.place] = values_of(part.fit)
        return values

    def present(self) -> Mask:
        """(subjects, locations): whether the subject was used at the location."""
        present = np.zeros((self.shape[0], self.shape[2]), bool)
        for part in self.parts:
            present[part.subjects, part.locations] = True
        return present

    def plain_residuals(self) -> Floats:
        return self.gathered(Fit.plain_residuals)

    def null_residuals(self) -> Floats:
        return self.gathered(Fit.null_residuals)

    def under_the_null(self) -> IncompleteFit:
        parts = [replace(part, fit=part.fit.under_the_null()) for part in self.parts]
        return IncompleteFit(parts, self.shape)

    def without_sparse_locations(self, has_enough: HasEnough) -> IncompleteFit:
        kept = (part.only_where(has_enough(part.fit)) for part in self.parts)
        return IncompleteFit([part for part in kept if len(part.locations)], self.shape)


AnyFit: TypeAlias = "Fit | IncompleteFit"
# For each location of a fit, whether it has enough subjects for some purpose.
HasEnough: TypeAlias = Callable[[Fit], Mask]


def has_groups_of(fewest: int) -> HasEnough:
    return lambda fit: np.full(fit.n_locations, fit.test.smallest_group >= fewest)


class PointwiseTest:
    """One effect, to be tested at many locations.

    Attributes
    ----------
    signed
        Whether it is a single contrast.
    side
        A value of `ALTERNATIVES`.
    cov_equal
        Whether the variance is pooled. All groups are then `involved`.
    involved : (groups,)
        The groups whose subjects are resampled.
    sizes, n_subjects
        Of those groups. With clusters, `sizes` counts their rows, and `n_subjects` the clusters.
    smallest_group
        The size of the smallest that the hypothesis is about.
    weights
        The weights λ/N in t1/N: `Effect.robust_weights`, or one for all with `cov_equal`.
    inflation
        The factor on squared residuals, as in `FittedModel.inflation`.
    """

    def __init__(
        self,
        effect: Effect,
        n_components: int,
        signed: bool,
        side: int = 0,
        cov_equal: bool = False,
        rank: int | None = None,
        inflation: float = 1.0,
    ) -> None:
        """`rank` is that of the components, if some are combinations of the others."""
        design = effect.design
        self.effect, self.n_components, self.signed, self.side = effect, n_components, signed, side
        self.cov_equal, self.involved = cov_equal, effect.involved | cov_equal
        self.smallest_group = effect.smallest_group
        if cov_equal:
            self.weights = np.full(design.n, effect.form.trace() / design.dof.sum() / design.n)
        else:
            self.weights = effect.robust_weights / design.n
        self.rank, self.inflation = rank or n_components, inflation
        self._tester = RowTester(effect, self.rank, cov_equal)

    def involving(self, groups: Mask) -> PointwiseTest:
        """The same test, with the subjects of further groups among those that are resampled."""
        wider = copy.copy(self)
        wider.involved = groups
        return wider

    @property
    def sizes(self) -> Ints:
        return self.effect.design.sizes[self.involved]

    @property
    def n_subjects(self) -> int:
        design = self.effect.design
        return len(design.blocks) if design.has_clusters else int(self.sizes.sum())

    @property
    def is_one_sided(self) -> bool:
        return self.side != 0

    @property
    def compares_all_groups(self) -> bool:
        """Whether the null model is nothing but an intercept, so that permuting is exact."""
        effect = self.effect
        is_plain = effect.leaves_an_intercept and not effect.design.is_regression
        is_plain &= bool((self.involved == effect.involved).all())
        return is_plain and effect.between.spaces.null.shape[1] == 1

    def of_involved(self, by_subject: Any) -> Any:
        """Without the rows of the groups that take no part."""
        design, involved = self.effect.design, self.involved
        return by_subject if involved.all() else by_subject[involved[design.groups]]

    @cached_property
    def _rows(self) -> Floats:
        effect, rows = self.effect, self.effect.rows
        if self.signed:
            # An eigenvector has no sign of its own.
            rows[:, effect.target] = (self.side or 1) * effect.between.whole.matrix()
        return rows

    @property
    def contrasts(self) -> Floats:
        """Rows over the coefficients of the groups involved, whose squares add up to Q/N.

        A one-sided test has its row so that the alternative makes it positive.
        """
        return np.ascontiguousarray(self._rows[:, self.used_coefficients])

    @property
    def used_coefficients(self) -> Mask:
        """The means of the groups involved, and all slopes."""
        design = self.effect.design
        return np.ones(design.n_coefficients, bool) if design.is_regression else self.involved

    @property
    def if_negative(self) -> float:
        """The factor on F in a map, where `contrasts` gives a negative estimate."""
        if self.is_one_sided:
            return 0.0
        return -1.0 if self.signed else 1.0

    def variance(self, residuals: Floats) -> Floats:
        """t1/N at each location, from (subjects, components, locations)."""
        return self.effect.design.weighted_squares(self.weights, residuals).sum(axis=0)

    def observe(
        self, coefficients: Floats, residuals: Floats, rounding: Floats, dof_shares: Floats
    ) -> LocalStatistics:
        """Test the locations.

        Parameters
        ----------
        coefficients : (coefficients, components, locations)
        residuals : (subjects, components, locations)
        rounding : (locations,)
            The variance that rounding alone can leave.
        dof_shares : (locations or 1, groups)
        """
        effect, design = self.effect, self.effect.design
        if self.inflation != 1:
            residuals = residuals * self.inflation**0.5
        norms = np.einsum("jsu,jsu->ju", residuals, residuals)
        by_unit = design.weighted_squares(self.weights, residuals, norms)
        # t1/N, which for one contrast is the squared standard error.
        variance = by_unit.sum(axis=0)
        tester, by_location = self._tester, coefficients.transpose(2, 0, 1)
        if tester.needs_only_sums:
            weighted = design.n * variance[None] if design.is_regression else None
            sums = ResidualSums(design.by_group(norms.T), dof_shares, weighted)
            tests = tester.from_sums(by_location, sums, rounding)
        else:
            stacked = residuals.transpose(2, 0, 1)
            tests = tester.from_residuals(by_location, stacked, dof_shares, rounding)
        is_tested = ~np.isnan(tests.q) & (variance > 0)
        variance = np.where(is_tested, variance, np.nan)
        if not is_tested.all():
            tests = tests.only_where(is_tested)

        estimate = se = np.full(len(variance), np.nan)
        if self.signed:
            estimate = effect.between.whole.apply(coefficients[effect.target, 0].T)[:, 0]
            se = np.sqrt(variance)
        pvalue = tests.pvalue
        if self.is_one_sided:
            pvalue = np.where(self.side * estimate > 0, pvalue / 2, 1 - pvalue / 2)
        statistic = tests.q / effect.design.n / variance
        outliers = np.ones(len(variance))
        # Test for an outlier only at the few locations where one subject dominates the variance.
        is_uneven = by_unit.max(axis=0) >= DOMINANT_SHARE * variance
        if is_uneven.any():
            of_uneven = effect.unit_norms(residuals[:, :, is_uneven]).T
            outliers[is_uneven] = outlier_pvalues(
                of_uneven, effect.of_units, self.cov_equal, self.n_components
            )
        return LocalStatistics(
            statistic, pvalue, tests.df_num, tests.df_denom, estimate, se, outliers
        )

    def fit(self, coefficients: Floats, residuals: Floats, is_tested: Mask) -> Fit:
        """The arguments are as in `observe`. `residuals` is overwritten."""
        scales = np.where(is_tested, self.variance(residuals), np.inf) ** -0.5
        residuals *= scales
        residuals = self.effect.design.to_errors(residuals)
        coefficients = coefficients * (scales * self.inflation**-0.5)
        return Fit(self, residuals, coefficients, np.ones((len(residuals), 1)))
