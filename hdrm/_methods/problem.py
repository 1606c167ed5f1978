"""One hypothesis on one sample: what every method starts from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.general import as_kronecker
from hdrm._hypothesis.resolved import Resolved
from hdrm._products.effect import Effect
from hdrm._products.geometry import Geometry
from hdrm._products.inner_products import InnerProducts, Tested
from hdrm._products.null_residuals import NullModel, NullProducts
from hdrm._products.sample import Sample

# The error of a subsampled third trace takes the sixth power of the first.
_LARGEST_TRACE = 1e48


class NoVarianceError(HDRMError):
    """The subjects do not differ in what a hypothesis compares. A table makes that a NaN row."""


def no_variance(sample: Sample, where: str) -> NoVarianceError:
    """`where` is a phrase such as "at any location"."""
    return NoVarianceError(
        f"{sample.layout.response!r} has no variance {where}: in what it compares, the subjects of "
        "each group are identical up to rounding. The data may be constant, copied, or "
        "normalized so that the contrast is fixed."
    )


def require_poolable(sample: Sample) -> None:
    """Refuse ``cov_equal=True`` where the groups' covariances cannot be pooled."""
    if sample.layout.dimensions:
        raise HDRMError(
            "cov_equal=True is undefined for groups with different numbers of measurements."
        )
    if sample.gaps is not None:
        raise HDRMError(
            "cov_equal=True cannot be combined with kept gaps: the groups' means are not equally "
            "precise then, even if their covariances are equal. Use cov_equal=False."
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Figures are in the design's working unit. Nothing is computed before it is needed."""

    sample: Sample
    hypothesis: Resolved
    cov_equal: bool
    rng: np.random.Generator

    def in_product_form(self) -> Problem:
        """The same problem, with a matrix that is a Kronecker product recognized as one."""
        if self.cov_equal:
            require_poolable(self.sample)
        if self.hypothesis.is_kronecker or self.sample.layout.dimensions:
            return self
        hypothesis = as_kronecker(self.hypothesis)
        if hypothesis.is_kronecker:
            return Problem(self.sample, hypothesis, self.cov_equal, self.rng)
        if self.cov_equal:
            raise HDRMError(
                "cov_equal=True needs a Kronecker hypothesis, one that applies the same contrasts "
                "to every group, and this matrix is none. Use cov_equal=False."
            )
        if self.sample.layout.covariates:
            raise HDRMError(
                "Covariates need a Kronecker hypothesis, one that applies the same contrasts to "
                "every group, and this matrix is none. Use Hypothesis(whole=..., sub=...)."
            )
        return self

    def adopt_geometry_of(self, other: Problem) -> None:
        """Take over the inner products of the same problem on another store."""
        # This is where `cached_property` looks first.
        vars(self)["geometry"] = other.geometry

    @cached_property
    def effect(self) -> Effect:
        return Effect(self.sample.store.data.model, self.hypothesis.whole, self.hypothesis.slopes)

    @cached_property
    def geometry(self) -> Geometry:
        """The inner products, provided they are more than rounding error."""
        store, hypothesis, effect = self.sample.store, self.hypothesis, self.effect
        geometry = store.geometry(hypothesis.sub, effect.coupling)
        spreads = geometry.u1 if self.cov_equal else geometry.u1[effect.involved]
        if not (spreads > store.data.noise(hypothesis.sub)).any():
            raise no_variance(self.sample, f"under the hypothesis {hypothesis.name!r}")
        rough_t1 = np.nanmax(spreads) * effect.coupling.weights.max()
        if not 1 / _LARGEST_TRACE < rough_t1 < _LARGEST_TRACE:
            raise HDRMError(
                f"What the hypothesis {hypothesis.name!r} compares is too many orders of "
                "magnitude away from the largest values of the data to compute its traces. "
                "Rescale the measurements to similar sizes, or the matrix if project=False."
            )
        return geometry

    @cached_property
    def inflation(self) -> float:
        """η², by which squared residuals are raised where there are both gaps and covariates."""
        return self.effect.inflation(self.sample.gaps)

    @cached_property
    def variances(self) -> Floats:
        """v_i, each group's residual variance summed over the contrasts."""
        model = self.effect.model
        return model.variances(model.by_group(self.geometry.norms)) * self.inflation

    @cached_property
    def q(self) -> float:
        """Q = N ‖L(x̄ - offset)‖²."""
        sample, hypothesis = self.sample, self.hypothesis
        flat = sample.flat_coefficients(hypothesis.slopes)
        if hypothesis.offset is not None:
            flat = flat - hypothesis.offset / sample.store.data.unit
        tested = hypothesis.operator.apply(flat)
        return self.effect.model.n * float(np.einsum("t,t->", tested, tested))

    @cached_property
    def tested(self) -> Tested:
        """The geometry with the projected coefficients, which it computes on first use."""
        # The closure leaves `self` out, so that no cycle keeps the arrays alive.
        sample, hypothesis, data = self.sample, self.hypothesis, self.sample.store.data

        def project() -> Floats:
            if hypothesis.offset is None:
                return hypothesis.map_means(data.coefficients)
            coefficients = data.coefficients.copy()
            coefficients[: len(data.sizes)] -= sample.by_group(hypothesis.offset / data.unit)
            return hypothesis.map_means(coefficients)

        return Tested(self.geometry, self.effect.coupling, project)

    @cached_property
    def products(self) -> InnerProducts:
        """What a `TraceEstimator` is given."""
        return InnerProducts(self.tested, self.cov_equal, self.rng)

    def null_products(self, null: NullModel) -> NullProducts:
        """The products of the null residuals, as a stack of one."""
        basis, coefficients = self.effect.directions.columns, self.tested.means
        tested = basis.T @ coefficients
        # The products of residuals with residuals, and with the tested coefficients.
        gram = self.geometry.gram(null.subjects)
        cross = self.geometry.cross(coefficients)[null.subjects] @ basis
        if self.inflation != 1:
            gram = gram * self.inflation
            cross = cross * self.inflation**0.5
        return null.fit(gram[None], cross[None], (tested @ tested.T)[None], self.cov_equal)
