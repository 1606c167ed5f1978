"""A design's data, with the labels that the floors above read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdrm._io.labels.layout import Layout
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.measurements import Measurements
from hdrm._linalg.routes import ProductCache
from hdrm._model.missing.mcar import MissingValues
from hdrm._model.ranks import Ranks
from hdrm._utils.errors import NoVarianceError
from hdrm._utils.options import Floats


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A design's labels and data. `subjects` is in group order.

    With `gaps` the data is pseudo-observations, and with `ranks` it is on the scale of those.
    `dropped` lists the subjects that were left out. `rough_scales` is what the values were divided
    by before their gaps were completed, if they were; it broadcasts to a subject's measurements.
    """

    layout: Layout
    data: Measurements
    subjects: Any
    dropped: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()
    gaps: MissingValues | None = None
    ranks: Ranks | None = None
    rough_scales: Floats | None = None

    @property
    def design(self) -> DesignMatrix:
        return self.data.design

    @cached_property
    def products(self) -> ProductCache:
        return ProductCache(self.data)

    def without_products(self) -> FittedModel:
        """For a result, which must not keep the design's inner products alive."""
        return replace(self)

    @cached_property
    def flat_means(self) -> Floats:
        """x̄ in the working unit, without the padding of shorter groups."""
        means = self.data.means
        return means[self.layout.measured()] if self.layout.dimensions else means.ravel()

    def flat_coefficients(self, slopes: slice | None) -> Floats:
        """The means, or one covariate's slopes."""
        return self.flat_means if slopes is None else self.data.coefficients[slopes].ravel()

    def by_group(self, flat: Floats) -> Floats:
        """The reverse of `flat_means`, with zeros as padding."""
        measured = self.layout.measured()
        table = np.zeros(measured.shape)
        table[measured] = flat
        return table


def no_variance(model: FittedModel, where: str) -> NoVarianceError:
    """`where` is a phrase such as "at any location"."""
    return NoVarianceError(
        f"{model.layout.response!r} has no variance {where}: in what it compares, the subjects of "
        "each group are identical up to rounding. The data may be constant, copied, or "
        "normalized so that the contrast is fixed."
    )
