"""A design's data, with the labels that the floors above read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdrm._ground.options import Floats
from hdrm._labels.layout import Layout
from hdrm._products.gaps import Gaps
from hdrm._products.ranks import Ranks
from hdrm._products.routes import Store


@dataclass(frozen=True, eq=False)
class Sample:
    """A design's labels and data. `subjects` is in group order.

    With `gaps` the data is pseudo-observations, and with `ranks` it is on the scale of those.
    `dropped` lists the subjects that were left out. `rough_scales` is what the values were divided
    by before their gaps were completed, if they were; it broadcasts to a subject's measurements.
    """

    layout: Layout
    store: Store
    subjects: Any
    dropped: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()
    gaps: Gaps | None = None
    ranks: Ranks | None = None
    rough_scales: Floats | None = None

    def without_products(self) -> Sample:
        """With an empty store, for a result that must not keep the design's inner products."""
        return replace(self, store=Store(self.store.data))

    @cached_property
    def flat_means(self) -> Floats:
        """x̄ in the working unit, without the padding of shorter groups."""
        means = self.store.data.means
        return means[self.layout.measured()] if self.layout.dimensions else means.ravel()

    def flat_coefficients(self, slopes: slice | None) -> Floats:
        """The means, or one covariate's slopes."""
        return self.flat_means if slopes is None else self.store.data.coefficients[slopes].ravel()

    def by_group(self, flat: Floats) -> Floats:
        """The reverse of `flat_means`, with zeros as padding."""
        measured = self.layout.measured()
        table = np.zeros(measured.shape)
        table[measured] = flat
        return table
