"""One hypothesis on one model: what every method starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdrm._contrasts.contrast_set import LinearHypothesis, of_group
from hdrm._contrasts.general import as_kronecker
from hdrm._inference.null_residuals import NullModel, NullProducts
from hdrm._linalg.effect import Effect
from hdrm._linalg.geometry import Geometry
from hdrm._linalg.gram import square_root
from hdrm._linalg.inner_products import InnerProducts, Tested
from hdrm._model.fitted import FittedModel
from hdrm._model.scales import standardized
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Mask

# The error of a subsampled third trace takes the sixth power of the first.
_LARGEST_TRACE = 1e48


def _projected_coefficients(model: FittedModel, hypothesis: LinearHypothesis) -> Floats:
    coefficients = model.data.coefficients
    if hypothesis.offset is not None:
        coefficients = coefficients.copy()
        coefficients[: model.design.n_means] -= model.by_group(hypothesis.offset / model.data.unit)
    return hypothesis.map_means(coefficients)


@dataclass(frozen=True, eq=False)
class Problem:
    """Numbers are in the design's working unit. Nothing is computed before it is needed."""

    model: FittedModel
    hypothesis: LinearHypothesis
    cov_equal: bool
    rng: np.random.Generator

    def in_product_form(self) -> Problem:
        """The same problem, with a matrix that is a Kronecker product recognized as one."""
        if self.cov_equal:
            self.model.require_poolable()
        if self.hypothesis.is_kronecker or self.model.layout.dimensions:
            return self
        hypothesis = as_kronecker(self.hypothesis)
        if hypothesis.is_kronecker:
            return Problem(self.model, hypothesis, self.cov_equal, self.rng)
        if self.cov_equal:
            raise HDRMError(
                "cov_equal=True needs a Kronecker hypothesis, one that applies the same contrasts "
                "to every group, and this matrix is none. Use cov_equal=False."
            )
        if self.model.design.is_regression:
            raise HDRMError(
                "Covariates and clusters need a Kronecker hypothesis, one that applies the same "
                "contrasts to every group, and this matrix is none. Use Hypothesis(whole=, sub=)."
            )
        return self

    def standardized(self) -> Problem:
        """With the model on one scale, if the hypothesis asks for that."""
        names, sub = self.hypothesis.standardize, of_group(self.hypothesis.sub, 0)
        if not names:
            return self
        return replace(self, model=standardized(self.model, names, self.effect, sub))

    def adopt_geometry_of(self, other: Problem) -> None:
        """Take over the inner products of the same problem on another copy of the model."""
        # This is where `cached_property` looks first.
        vars(self)["geometry"] = other.geometry

    @cached_property
    def effect(self) -> Effect:
        return self.model.effect(self.hypothesis)

    @cached_property
    def geometry(self) -> Geometry:
        """The inner products, provided they are more than rounding error."""
        products, hypothesis, effect = self.model.products, self.hypothesis, self.effect
        geometry = products.geometry(hypothesis.sub, effect.coupling)
        variances = geometry.u1 if self.cov_equal else geometry.u1[effect.involved]
        if not (variances > products.data.noise(hypothesis.sub)).any():
            raise self.model.no_variance(f"under the hypothesis {hypothesis.name!r}")
        rough_t1 = np.nanmax(variances) * effect.coupling.weights.max()
        if not 1 / _LARGEST_TRACE < rough_t1 < _LARGEST_TRACE:
            raise HDRMError(
                f"What the hypothesis {hypothesis.name!r} compares is too many orders of "
                "magnitude away from the largest values of the data to compute its traces. "
                "Rescale the measurements to similar sizes, a predictor of extreme size, or the "
                "matrix if project=False."
            )
        return geometry

    @cached_property
    def inflation(self) -> float:
        """η², the factor on the squared residuals. See `FittedModel.inflation`."""
        return self.model.inflation_of(self.effect)

    @cached_property
    def variances(self) -> Floats:
        """v_i, each group's residual variance summed over the contrasts."""
        design = self.effect.design
        return design.variances(design.by_group(self.geometry.norms)) * self.inflation

    @cached_property
    def q(self) -> float:
        """Q = N ‖L(x̄ - offset)‖²."""
        model, hypothesis = self.model, self.hypothesis
        flat = model.flat_coefficients(hypothesis.covariate)
        if hypothesis.offset is not None:
            flat = flat - hypothesis.offset / model.data.unit
        tested = hypothesis.operator.apply(flat)
        return self.effect.design.n * float(np.einsum("t,t->", tested, tested))

    @cached_property
    def coefficients(self) -> Floats:
        """Less any null value, and projected: (coefficients, contrasts within subjects)."""
        return _projected_coefficients(self.model, self.hypothesis)

    @cached_property
    def tested(self) -> Tested:
        """The geometry with the coefficients, which it projects on first use."""
        # This leaves `self` out, so that no cycle keeps the arrays alive.
        project = partial(_projected_coefficients, self.model, self.hypothesis)
        return Tested(self.geometry, self.effect.coupling, project)

    @cached_property
    def products(self) -> InnerProducts:
        """What a `TraceEstimator` is given."""
        return InnerProducts(self.tested, self.cov_equal, self.rng)

    @cached_property
    def coordinates(self) -> tuple[Floats, Floats]:
        """The residuals, and the coefficients along `Effect.directions`, as (rows, columns).

        Only their inner products are fixed, so the columns need not be more than the rows.
        """
        if (products := self.inner_products()) is not None:
            stack, n = square_root(products), self.effect.design.n
            return stack[:n], stack[n:]
        residuals = self.geometry.lookup()[0]
        effects = self.effect.directions.columns.T @ self.coefficients
        return residuals if self.inflation == 1 else residuals * self.inflation**0.5, effects

    def inner_products(self) -> Floats | None:
        """Of all rows of `coordinates`; None if the geometry holds the residuals themselves."""
        if not self.geometry.lookup()[1]:
            return None
        gram, cross, inner = self._products(np.ones(self.effect.design.n, bool))
        return np.block([[gram, cross], [cross.T, inner]])

    def _products(self, subjects: Mask) -> tuple[Floats, Floats, Floats]:
        """Of residuals with each other and with the tested coefficients, and of those alone."""
        basis, coefficients = self.effect.directions.columns, self.coefficients
        tested = basis.T @ coefficients
        gram = self.geometry.gram(subjects)
        cross = self.geometry.cross(coefficients)[subjects] @ basis
        if self.inflation != 1:
            gram = gram * self.inflation
            cross = cross * self.inflation**0.5
        return gram, cross, tested @ tested.T

    @cached_property
    def unit_norms(self) -> Floats:
        """The squared residuals of the subjects of `Effect.of_units`."""
        if not self.effect.design.has_clusters:
            return self.geometry.norms
        return self.effect.unit_norms(self.coordinates[0][:, :, None])[:, 0]

    def null_products(self, null: NullModel) -> NullProducts:
        """The products of the null residuals, as a stack of one."""
        gram, cross, inner = self._products(null.subjects)
        return null.fit(gram[None], cross[None], inner[None], self.cov_equal)
