"""The one object an estimator receives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdrm._linalg.effect import Coupling
from hdrm._linalg.geometry import Geometry
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import Floats, Ints


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Tested:
    """The data under one hypothesis: its within-subject and its between-group side."""

    geometry: Geometry
    coupling: Coupling
    find_means: Callable[[], Floats]

    @cached_property
    def means(self) -> Floats:
        """The projected group means, less the null value."""
        return self.find_means()

    @cached_property
    def pair_traces(self) -> Floats:
        return self.geometry.pair_traces(self.coupling)


class InnerProducts:
    """The data as an estimator sees it: inner products of the projected subjects.

    Subjects are in group order. The numbers may be in other units than the data's, which
    makes no difference to an estimator whose k-th trace scales as the k-th power of `gram`.
    hdrm builds these objects; their constructor is not public.

    Attributes
    ----------
    sizes : ndarray
        The group sizes n_i.
    weights : ndarray
        The a x a matrix w_ir = N (T_W)_ir / √(n_i n_r). A group with a zero row takes no
        part in the hypothesis.
    cov_equal : bool
        Whether the groups may be taken to share one covariance matrix.
    rng : numpy.random.Generator
        The only source of randomness an estimator should use.

    Examples
    --------
    See `TraceEstimator`.
    """

    sizes: Ints
    weights: Floats
    cov_equal: bool
    rng: np.random.Generator

    def __init__(self, tested: Tested, cov_equal: bool, rng: np.random.Generator) -> None:
        self._tested = tested
        self.sizes = tested.geometry.sizes.copy()
        self.weights = tested.coupling.weights
        self.cov_equal = cov_equal
        self.rng = rng

    @cached_property
    def gram(self) -> Floats:
        """The N x N inner products (x_j - x̄_i)' T_S (x_l - x̄_r), read-only.

        It is formed on request. For very many subjects that raises an `HDRMError`.
        """
        return _read_only(self._tested.geometry.gram())

    @cached_property
    def uncentred_gram(self) -> Floats:
        """As `gram`, with the part of the group means that the hypothesis tests left in.

        For one group these are the plain products x_j' T_S x_l.
        """
        coupling, means = self._tested.coupling, self._tested.means
        basis = coupling.spaces.range
        projection = np.zeros(self.weights.shape)
        projection[np.ix_(coupling.involved, coupling.involved)] = basis @ basis.T
        left_in = projection @ means
        # (x_j + m_i)'(x_l + m_r) = G_jl + half_jr + half_li, for half_jr = x_j'm_r + m_i'm_r/2.
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        half = self._tested.geometry.cross(means) @ projection
        half = half + (left_in @ left_in.T / 2)[groups]
        half = half[:, groups]
        return _read_only(self.gram + half + half.T)

    def group_traces(self, order: int) -> Floats:
        """Unbiased estimates of tr((T_S Σ_i)^order) for each group, without forming `gram`.

        Parameters
        ----------
        order : {1, 2, 3}

        Returns
        -------
        ndarray
            One value per group, NaN for a group with fewer than ``2 * order`` subjects.
        """
        if order not in (1, 2, 3):
            raise HDRMError(f"order must be 1, 2 or 3; got {order!r}.")
        return _read_only(getattr(self._tested.geometry, f"u{int(order)}"))


def inside(products: InnerProducts) -> Tested:
    """What hdrm's own estimators and methods see beyond the public attributes."""
    return products._tested
