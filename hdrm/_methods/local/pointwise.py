"""The test at each of some locations, and the residuals that are left to resample.

Arrays have the locations on their last axis, and before it the *components*: the within-subject
contrasts that are tested jointly at one location.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from hdrm._ground.options import Floats, Ints
from hdrm._methods.welch_rows import RowTester, WelchTests, sums_of_norms
from hdrm._products.effect import Effect


@dataclass(frozen=True, eq=False)
class LocalFigures:
    """One entry per location, and NaN where there is no test.

    `statistic` is Q/t1 with the HC2 weights, and `pvalue` that of `welch`. `estimate` and `se` are
    in the design's working unit, and are NaN throughout unless one contrast is tested.
    """

    statistic: Floats
    pvalue: Floats
    df_num: Floats
    df_denom: Floats
    estimate: Floats
    se: Floats

    def arrays(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def untested(cls, n_locations: int) -> LocalFigures:
        return cls(*np.full((len(fields(cls)), n_locations), np.nan))

    @classmethod
    def joined(cls, parts: list[LocalFigures], outer: int = 1) -> LocalFigures:
        """Of adjacent blocks, each of which has `outer` runs of locations, one after another."""
        by_figure = zip(*(part.arrays() for part in parts), strict=True)
        return cls(
            *(
                np.hstack([block.reshape(outer, -1) for block in blocks]).ravel()
                for blocks in by_figure
            )
        )

    def put(self, locations: Ints, part: LocalFigures) -> None:
        """Overwrite some locations."""
        for target, values in zip(self.arrays(), part.arrays(), strict=True):
            target[locations] = values


@dataclass(frozen=True, eq=False)
class Fit:
    """What is left of some locations that share a model.

    `residuals` is (subjects, components, locations). Each is divided by √M_jj, which gives it the
    variance of its error, and each location by √(t1/N), which F does not notice. They are zero
    where there is no test. `weights` has each subject's HC2 weight λ/N.
    """

    effect: Effect
    weights: Floats
    residuals: Floats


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


class PointwiseTest:
    """One effect, to be tested at many locations. If it is `signed`, it is a single contrast."""

    def __init__(self, effect: Effect, n_components: int, signed: bool) -> None:
        self.effect, self.n_components, self.signed = effect, n_components, signed
        self._tester = RowTester.of(effect, on_a_line=n_components == 1)
        self._weights = effect.residual_weights(by_subject=True) / effect.model.n
        self._to_errors = effect.model.hc2_divisors**-0.5

    def _welch(
        self,
        coefficients: Floats,
        residuals: Floats,
        norms: Floats,
        floor: Floats,
        mean_counts: Floats | None,
    ) -> WelchTests:
        by_location = coefficients.transpose(2, 0, 1)
        if self._tester.on_a_line:
            sums = sums_of_norms(self._tester.weights, norms.T, mean_counts)
            return self._tester.from_sums(by_location, sums, floor)
        residuals = residuals.transpose(2, 0, 1)
        return self._tester.from_residuals(by_location, residuals, mean_counts, floor)

    def observe(
        self, coefficients: Floats, residuals: Floats, floor: Floats, mean_counts: Floats | None
    ) -> tuple[LocalFigures, Fit]:
        """Test the locations.

        Parameters
        ----------
        coefficients : (coefficients, components, locations)
        residuals : (subjects, components, locations)
            It is overwritten, and becomes that of the fit.
        floor : (locations,)
            The variance that rounding alone can leave.
        mean_counts : (locations, groups), or None without gaps
        """
        effect = self.effect
        norms = np.einsum("jsu,jsu->ju", residuals, residuals)
        tests = self._welch(coefficients, residuals, norms, floor, mean_counts)
        # t1/N, which for one contrast is the squared standard error.
        variance = self._weights @ norms
        is_tested = ~np.isnan(tests.q) & (variance > 0)
        variance = np.where(is_tested, variance, np.nan)
        if not is_tested.all():
            tests = tests.only_where(is_tested)

        estimate = se = np.full(len(variance), np.nan)
        if self.signed:
            estimate = effect.between.whole.apply(coefficients[effect.target, 0].T)[:, 0]
            se = np.sqrt(variance)
        statistic = tests.q / effect.model.n / variance
        figures = LocalFigures(statistic, tests.pvalue, tests.df_num, tests.df_denom, estimate, se)

        residuals *= np.where(is_tested, variance**-0.5, 0.0)
        residuals *= self._to_errors[:, None, None]
        return figures, Fit(effect, self._weights, residuals)
