"""The linear model, fitted at every measurement. Every analysis starts from it.

Missing values, ranks and scales end here. The values become complete pseudo-observations on one
scale, and whatever else they change is a correction that is neutral for plain data. The steps are
those of "Missing values" in the methods page.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hdrm._contrasts.contrast_set import LinearHypothesis, Sub, Weigh
from hdrm._contrasts.operators import Matrix, Operator
from hdrm._io.labels.layout import Covariate, Layout
from hdrm._linalg.clusters import ClusterDesign, ClusterEffect
from hdrm._linalg.design_matrix import NO_DOF, DesignMatrix
from hdrm._linalg.effect import Effect, independent_rows
from hdrm._linalg.measurements import Measurements
from hdrm._linalg.routes import ProductCache
from hdrm._model.missing.mcar import MissingValues
from hdrm._model.origin import Origin
from hdrm._model.ranks import Ranks
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError, NoVarianceError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats, Mask

# A sum below this share of its terms' sizes is zero but for rounding.
_CANCELLED = 1e-12


class VarianceBias(NamedTuple):
    """A factor by which a test may understate its variance, and the warning if that matters.

    `estimate` takes a pass over the data, which the bound `at_most` can usually spare.
    """

    at_most: float
    estimate: Callable[[], float]
    warning: Diagnostic


# From a model, an effect, the within contrasts and the groups' variances.
FindBias: TypeAlias = "Callable[[FittedModel, Effect, Sub, Floats], VarianceBias | None]"


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The design matrix, the coefficients and the residuals, with their labels.

    The coefficients are the means on the reference grid, which has a cell for each group and holds
    the covariates at their means, and then those of the slopes, which `Covariate.grid` unfolds.

    Attributes
    ----------
    data
        The coefficients, and the residuals in blocks, wherever the values are stored. With clusters
        it has a few rows for each, and `of_curves` has the curves.
    subjects, dropped
        The ids of the curves, in group order, and of those that were left out.
    notes, diagnostics
        What every result repeats: remarks on the model, and the warnings about its data.
    biases
        The ways in which the pseudo-observations may understate a variance.
    missing, ranks, rough_scales, scales
        The record of how the pseudo-observations were made, for this package and for reports.
        The values were divided by `scales` in all, and by `rough_scales` before any imputation.
    at_random
        `data` as it was before any shift that `Layout.drop_out` asks for.
    origin
        The order of the input and its predictors, for `fit` and for means at stated values.
    """

    layout: Layout
    data: Measurements
    subjects: Any
    dropped: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    biases: tuple[FindBias, ...] = ()
    missing: MissingValues | None = None
    ranks: Ranks | None = None
    rough_scales: Floats | None = None
    scales: Floats | None = None
    at_random: Measurements | None = None
    origin: Origin = field(default_factory=Origin)

    @property
    def design(self) -> DesignMatrix:
        return self.data.design

    @property
    def of_curves(self) -> FittedModel:
        """With a row of `data` for each curve. Its standard errors would ignore any clusters."""
        return replace(self, data=self.data.curves) if self.design.has_clusters else self

    @property
    def units(self) -> Any:
        """The ids of the independent units."""
        return self.design.labels if isinstance(self.design, ClusterDesign) else self.subjects

    def effect(self, hypothesis: LinearHypothesis) -> Effect:
        return self.effect_of(hypothesis.whole, hypothesis.covariate)

    def effect_of(self, whole: Operator, covariate: Covariate | None) -> Effect:
        """`whole` acts on the adjusted means, or on the slopes of a `covariate`."""
        design = self.design
        kind = ClusterEffect if design.has_clusters else Effect
        if covariate is None and self.layout.grid is None:
            return kind(design, whole)
        rows = independent_rows(self.contrasts(whole.matrix(), covariate), design.mixing)
        if covariate is not None:
            return kind(design, Matrix(rows[:, covariate.slopes]), covariate.slopes)

        # At stated values, a contrast may draw on the means, on the slopes or on both.
        of_means, of_slopes = np.split(rows, [design.n_means], axis=1)
        if not of_slopes.any():
            return kind(design, Matrix(of_means))
        target = slice(0 if of_means.any() else design.n_means, design.n_coefficients)
        effect = kind(design, Matrix(rows[:, target]), target)
        if effect.rank < len(rows):
            raise HDRMError(
                "The values in at= are too many orders of magnitude away from 1 to test these "
                "contrasts together. Rescale the predictor."
            )
        return effect

    def contrasts(self, whole: Floats, covariate: Covariate | None) -> Floats:
        """From rows over the means, or over a covariate's slopes, to (rows, coefficients)."""
        grid = self.layout.grid
        if covariate is not None:
            return self.design.over_coefficients(whole @ covariate.grid, covariate.slopes)
        if grid is None:
            return self.design.over_coefficients(whole)
        rows = whole @ grid
        rows[np.abs(rows) <= _CANCELLED * (np.abs(whole) @ np.abs(grid))] = 0
        if not rows.any():
            stated = listing([factor.name for factor in self.layout.stated])
            raise HDRMError(
                f"The model makes this contrast zero: it has no term by which the effect of "
                f"{stated} could differ like that. Add the interaction to the formula."
            )
        return rows

    def relabelled(self, layout: Layout, diagnostics: list[Diagnostic]) -> FittedModel:
        """The same fit with further warnings. It shares the inner products."""
        model = replace(self, layout=layout, diagnostics=(*diagnostics, *self.diagnostics))
        # This is where `cached_property` looks first.
        vars(model)["products"] = self.products
        return model

    @cached_property
    def products(self) -> ProductCache:
        return ProductCache(self.data)

    def without_products(self) -> FittedModel:
        """For a result, which must not keep the design's inner products alive."""
        return replace(self)

    def diagnostics_beyond(self, origin: FittedModel) -> list[Diagnostic]:
        """Those that came up when this model was made from another, as by standardizing."""
        return [each for each in self.diagnostics if each not in origin.diagnostics]

    @cached_property
    def flat_means(self) -> Floats:
        """x̄ in the working unit, without the padding of shorter groups."""
        means = self.data.means
        return means[self.layout.measured()] if self.layout.dimensions else means.ravel()

    def flat_coefficients(self, covariate: Covariate | None) -> Floats:
        """The means, at any stated values of the predictors, or one covariate's slopes."""
        if covariate is not None:
            return (covariate.grid @ self.data.coefficients[covariate.slopes]).ravel()
        grid = self.layout.grid
        return self.flat_means if grid is None else (grid @ self.data.coefficients).ravel()

    def by_group(self, flat: Floats) -> Floats:
        """The reverse of `flat_means`, with zeros as padding."""
        measured = self.layout.measured()
        table = np.zeros(measured.shape)
        table[measured] = flat
        return table

    # What the model allows.

    @property
    def is_exchangeable(self) -> bool:
        """Whether subjects can swap groups. An imputed value is made from its own group's data."""
        return self.missing is None

    @property
    def draws_on_reference(self) -> bool:
        """Whether the drop-outs' values rest on the means of a reference group."""
        return bool(self.layout.drop_out and self.layout.drop_out.reference)

    @property
    def is_bounded(self) -> bool:
        """Whether the values are known to lie between 0 and 1, so that no mean can be zero."""
        return self.ranks is not None

    @property
    def is_plain(self) -> bool:
        """Whether the values are as observed and complete, as the published test takes them."""
        return self.missing is None and self.ranks is None

    @property
    def keeps_units(self) -> bool:
        """Whether the coefficients are in the units of the response."""
        return self.rough_scales is None and self.scales is None

    def require_poolable(self) -> None:
        """Refuse ``cov_equal=True`` where the groups' covariances cannot be pooled."""
        if self.layout.dimensions:
            raise HDRMError(
                "cov_equal=True is undefined for groups with different numbers of measurements."
            )
        if self.design.has_clusters:
            raise HDRMError(
                "cov_equal=True is the classical model of independent subjects, and these curves "
                "come in clusters. Leave cov_equal= out."
            )
        if self.missing is not None:
            raise HDRMError(
                "cov_equal=True cannot be combined with missing values: the groups' means are not "
                "equally precise then, even if their covariances are equal. Use cov_equal=False."
            )

    def no_variance(self, where: str) -> NoVarianceError:
        """`where` is a phrase such as "at any location"."""
        return NoVarianceError(
            f"{self.layout.response!r} has no variance {where}: in what it compares, the subjects "
            "of each group are identical up to rounding. The data may be constant, copied, or "
            "normalized so that the contrast is fixed."
        )

    # Corrections. An axis of rows has the length 1 where all rows are alike.

    def inflation(self, contrasts: Floats) -> Floats:
        """η² of step 5, the factor on squared residuals, for (..., contrasts, coefficients)."""
        missing, design = self.missing, self.design.curves
        if missing is None or missing.covariance is None or missing.expected is None:
            return np.ones(contrasts.shape[:-2])
        # Both sides of the ratio are without their factor N.
        b_diagonal = (design.weights(contrasts) ** 2).sum(axis=-2)
        estimated = design.group_weights(b_diagonal) @ missing.expected
        actual = ((contrasts @ missing.covariance) * contrasts).sum(axis=(-2, -1))
        return np.asarray(actual / estimated)

    def inflation_of(self, effect: Effect) -> float:
        """That for all the contrasts of an effect, which are costly to find for many groups."""
        is_corrected = self.missing is not None and self.design.n_slopes
        return float(self.inflation(effect.rows)) if is_corrected else 1.0

    def observed_sizes(self, *weigh: Weigh) -> Floats:
        """n̄_i: each group's observed subjects, averaged over a row's measurements; (rows, groups).

        Give one `weigh` for all groups, or one for each. The rows of clusters are one group, which
        gets the least share that is observed in any group of the curves.
        """
        if self.missing is None:
            return self.design.sizes[None] * 1.0
        means = []
        for summed, counts in zip(weigh, np.split(self.missing.counts, len(weigh)), strict=True):
            # A last row of ones gives the sums of the weights themselves.
            sums = summed(np.vstack([counts, np.ones(counts.shape[1])]))
            totals, weights = sums[:-1], sums[-1]
            # A row without weight in a group has no variance there, so any count will do.
            largest = counts.max(axis=1, keepdims=True).repeat(len(weights), axis=1)
            means.append(np.divide(totals, weights, out=largest, where=weights > 0))
        observed = np.concatenate(means).T
        if self.design.has_clusters:
            return self.design.n * (observed / self.layout.sizes).min(axis=1, keepdims=True)
        return observed

    def dof_shares(self, *weigh: Weigh) -> Floats:
        """h_i = (n̄_i - p_i)/ν_i, the share of its degrees of freedom that a group keeps."""
        lost = self.design.sizes - self.observed_sizes(*weigh)
        return np.maximum(1 - lost / np.maximum(self.design.dof, NO_DOF), NO_DOF)

    def presence(self, weigh: Weigh) -> Floats:
        """(subjects, rows): how much each subject counts in a row. A group's mean is 1."""
        design = self.design
        if self.missing is None:
            return np.ones((design.n, 1))
        shares = weigh(self.missing.observed / self.missing.counts[design.curves.groups])
        if design.has_clusters:
            # Each row has the share of its cluster's curves, against what it would be if complete.
            if_complete = design.sum_curves(1 / self.layout.sizes[design.curves.groups, None])
            shares = (design.sum_curves(shares) / if_complete).repeat(design.blocks.sizes, axis=0)
        group_means = design.group_means(shares)[design.groups]
        return shares / np.where(group_means > 0, group_means, np.inf)

    def observed(self, subjects: slice) -> Mask:
        """(subjects, measurements): the values that were observed, for subjects in group order."""
        if self.missing is None:
            return np.ones((1, self.layout.width), bool)
        return self.missing.observed[subjects]

    @property
    def observed_counts(self) -> Floats:
        """n_it: the subjects of each group with a value, as (groups, measurements)."""
        if self.missing is None:
            return np.broadcast_to(self.layout.sizes[:, None] * 1.0, self.data.means.shape)
        return self.missing.counts
