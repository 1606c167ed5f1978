"""The Gram route: everything from the N x N inner products.

For wide data they are a sum over column blocks, so that no projection is held. That sum is of the
*stack*: the subjects' projected residuals in group order, and below them the projected
coefficients. The symbols are those of "Closed forms" in the methods page, whose "Numerical
accuracy" says when the stack is centred.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdrm._contrasts.operators import Average, Centre, Identity, Kronecker, Operator
from hdrm._linalg.effect import Coupling
from hdrm._linalg.geometry import Chains, Geometry, pooled_spectrum
from hdrm._linalg.measurements import Measurements, Reader
from hdrm._linalg.passes import projected_rows, restricted, split_factor, with_split_factor
from hdrm._linalg.sources import Task
from hdrm._utils.options import Floats, Ints, Mask

# Centring after the product may cancel this factor of the squares on average, and its square,
# which is three digits, for any one subject.
_MOST_CANCELLED = 30
# With fewer measurements for each subject, centring the N x N products saves nothing.
_LEAST_WIDTH_PER_SUBJECT = 50
# Two passes over the same data agree to this share of the largest squared norm.
_SAME_MEANS = 1e-12
# A block much narrower than N would spend its time adding N x N partial sums.
_BLOCK_WIDTH_PER_SUBJECT = 2


def _inner(left: Floats, right: Floats) -> float:
    """Σ left∘right without a temporary, whatever the strides."""
    return float(np.einsum("jl,jl->", left, right))


def _trace_of_cube(symmetric: Floats) -> float:
    # Multiplying by the transpose lets BLAS compute half of the product.
    return _inner(symmetric @ symmetric.T, symmetric)


def _u_centred(block: Floats) -> Floats:
    """U from one group's block of G, as G_jl + v_j + v_l; zero for a group too small for it."""
    n = len(block)
    if n < 4:
        return np.zeros((n, n))
    row_sums = block.sum(axis=1) - block.diagonal()
    v = row_sums.sum() / (2 * (n - 1) * (n - 2)) - row_sums / (n - 2)
    u = block + v
    u += v[:, None]
    u.flat[:: n + 1] = 0
    return u


def square_root(products: Floats) -> Floats:
    """Rows with these inner products, and with as few columns as their rank."""
    from scipy.linalg.lapack import dpstrf

    # With unit lengths, the rank's tolerance does not drop a row for being short.
    lengths = np.sqrt(np.maximum(products.diagonal(), 0))
    factors = 1 / np.where(lengths > 0, lengths, np.inf)
    triangle, pivots, rank, _ = dpstrf(products * factors * factors[:, None], lower=True)
    return np.tril(triangle[:, :rank])[np.argsort(pivots)] * lengths[:, None]


class GramGeometry(Geometry):
    """Holds G, as (subjects, subjects). Its two subclasses differ in how they give `cross`."""

    def __init__(self, sizes: Ints, gram: Floats) -> None:
        super().__init__(sizes)
        gram.flags.writeable = False
        self._gram = gram
        self.norms = gram.diagonal().copy()

    def gram(self, subjects: Mask | None = None) -> Floats:
        if subjects is None or subjects.all():
            return self._gram
        return self._gram[subjects][:, subjects]

    def lookup(self) -> tuple[Floats, bool]:
        return self._gram, True

    def _blocks(self) -> list[Floats]:
        """Each group's own block of G."""
        return [self._gram[group, group] for group in self.slices]

    def drift(self) -> float:
        return float(sum(block.sum() / len(block) for block in self._blocks()))

    def n_floats(self) -> int:
        # The groups' U are at most as large as G.
        return 2 * self._gram.size

    @cached_property
    def _u(self) -> list[Floats]:
        return [_u_centred(block) for block in self._blocks()]

    def _u_squares(self) -> Floats:
        return np.array([_inner(u, u) for u in self._u])

    def _u_cubes(self) -> tuple[Floats, Floats]:
        cubes = [np.einsum("jl,jl,jl->", u, u, u) for u in self._u]
        return np.array([_trace_of_cube(u) for u in self._u]), np.array(cubes)

    def sample_powers(self) -> tuple[Floats, Floats]:
        cubes = np.array([_trace_of_cube(block) for block in self._blocks()])
        return self._pairs.diagonal(), cubes / self.dof**3

    def pooled_powers(self) -> tuple[float, float]:
        return _inner(self._gram, self._gram), _trace_of_cube(self._gram)

    @cached_property
    def _pairs(self) -> Floats:
        """tr(S_i S_r), as (groups, groups). It is [G∘G]_ir over the degrees of freedom."""
        strips = (self._gram[group] for group in self.slices)
        column_squares = [np.einsum("jl,jl->l", strip, strip) for strip in strips]
        return np.add.reduceat(column_squares, self.starts, axis=1) / np.outer(self.dof, self.dof)

    def pair_traces(self, coupling: Coupling) -> Floats:
        terms = coupling.weights**2 * self._pairs
        np.fill_diagonal(terms, 0)
        return terms.sum(axis=1)

    def _weighted(self, weights: Floats) -> Floats:
        """The Gram matrix with block (i, r) multiplied by w_ir / √((n_i - 1)(n_r - 1))."""
        factors = weights / np.sqrt(np.outer(self.dof, self.dof))
        weighted = factors.repeat(self.sizes, axis=1).repeat(self.sizes, axis=0)
        weighted *= self._gram
        return weighted

    def chains(self, coupling: Coupling) -> Chains:
        """From K, the weighted G without the groups' own blocks: Σ U_i∘(K²)_ii and tr K³."""
        unbiased, plugin = np.zeros((2, len(self.sizes)))
        triangles = 0.0
        between = coupling.weights - np.diag(coupling.weights.diagonal())
        linked = np.flatnonzero(between.any(axis=1))
        if len(linked):
            weighted = self._weighted(between)
        for i in linked:
            group = self.slices[i]
            before = weighted[group, : group.start]
            after = weighted[group, group.stop :]
            square = before @ before.T
            square += after @ after.T
            unbiased[i] = _inner(self._u[i], square)
            plugin[i] = _inner(self._gram[group, group], square)
            if before.size and after.size:
                # Each triangle of groups is met once, at its middle one, and has six orders.
                before_to_after = weighted[: group.start, group.stop :]
                triangles += 6 * _inner(before @ before_to_after, after)
        # (K²)_ii brings one factor 1/(n_i - 1). E_i has none, and S_i² has two.
        return Chains(unbiased * self.dof * self.chain_scale, plugin / self.dof, triangles)

    def uncentred_sums(self, mean: Floats) -> tuple[float, float, float]:
        # (x_j + m)'(x_l + m) = G_jl + shift_j + shift_l.
        shift = self.cross(mean)[:, 0] + np.vdot(mean, mean) / 2
        gram = self._gram + shift
        gram += shift[:, None]
        trace = float(gram.trace())
        np.fill_diagonal(gram, 0)
        return trace, _inner(gram, gram), _trace_of_cube(gram)

    def spectrum(self, coupling: Coupling, pooled: bool) -> Floats:
        if pooled:
            return pooled_spectrum(self, coupling, self._gram)
        return np.linalg.eigvalsh(self._weighted(coupling.weights))


class GramOfRows(GramGeometry):
    """G with the projected residuals that it comes from, as (subjects, contrasts)."""

    def __init__(self, sizes: Ints, gram: Floats, rows: Floats) -> None:
        super().__init__(sizes, gram)
        self._rows = rows

    def cross(self, means: Floats) -> Floats:
        return self._rows @ means.T

    def n_floats(self) -> int:
        return super().n_floats() + self._rows.size


class StreamedGram(GramGeometry):
    """G of residuals that were never held, so that `cross` had to be taken in the same pass.

    `with_coefficients` is (subjects, coefficients), and is for the design's own coefficients.
    """

    def __init__(self, sizes: Ints, gram: Floats, with_coefficients: Floats) -> None:
        super().__init__(sizes, gram)
        self.with_coefficients = with_coefficients

    def cross(self, means: Floats) -> Floats:
        """`means` can only be the design's own coefficients, so the answer is at hand."""
        return self.with_coefficients

    def n_floats(self) -> int:
        return super().n_floats() + self.with_coefficients.size


def _products_of_stack(
    reader: Reader, slices: list[slice], sub: Operator, offsets: Floats | None, block: Any
) -> Floats:
    """One column block's share of the products. `sub` is restricted to that block."""
    assert reader.centres is not None
    n_subjects = slices[-1].stop
    # In the block's own memory order, filling the stack is no transposition.
    order: Any = "F" if block.ndim == 2 and block.strides[0] < block.strides[1] else "C"
    stack: Floats = np.empty((n_subjects + len(reader.centres), sub.size), order=order)
    for group, rows in reader.groups:
        reader.residuals(block, group, rows, out=stack[slices[group]])
    stack[n_subjects:] = reader.centres
    stack = sub.apply(stack)
    if offsets is not None:
        stack = stack.reshape(len(stack), offsets.shape[1], -1, offsets.shape[3])
        stack -= offsets
        stack = stack.reshape(len(stack), -1)
    return stack @ stack.T


def _centring_offsets(data: Measurements, sub: Operator) -> Floats | None:
    """The stack's means along the split axis, which no block can know, if `sub` centres there.

    The shape is (stack, contrasts of the axes before it, 1, contrasts of the axes after it).
    """
    factor = split_factor(data, sub)
    if not isinstance(factor, Centre):
        return None
    average = with_split_factor(data, sub, Average(factor.size))
    stack = np.vstack([projected_rows(data, average), average.apply(data.coefficients)])
    before = sub.factors[: data.column_axis - 1] if isinstance(sub, Kronecker) else ()
    shape = (len(stack), math.prod(part.width for part in before), 1, -1)
    # `Average` gives √size times the mean.
    return stack.reshape(shape) / math.sqrt(factor.size)


def _centred_first(data: Measurements, sub: Operator) -> Floats:
    """`streamed_gram` for any data: each block is centred and projected before its product."""
    axis = data.column_axis
    n_columns = _BLOCK_WIDTH_PER_SUBJECT * len(data.order)
    shortest = n_columns * data.shape[axis - 1] // data.width + 1
    # A lone block can take all of `sub`, and needs no pass for the offsets.
    is_one_block = data.source.is_one_block(axis, shortest)
    offsets = None if is_one_block else _centring_offsets(data, sub)

    def task_for(span: slice) -> Task[Floats]:
        in_block = sub if is_one_block else restricted(data, sub, span)
        reader = data.reader(axis, span)
        return partial(_products_of_stack, reader, data.design.slices, in_block, offsets)

    return data.source.fold(axis, task_for, "Inner products", shortest)


def _may_centre_afterwards(data: Measurements, sub: Operator) -> bool:
    """Whether BLAS can take the array as it is, and its mean is small, as in filtered signals."""
    array = data.source.array
    is_plain = (
        isinstance(sub, Centre if data.factors is None else Identity)
        and len(data.shape) == 1
        and array.dtype == np.float64
        and data.unit == 1
        and data.source.in_memory
        and not data.holds_residuals
    )
    if not is_plain or data.width < _LEAST_WIDTH_PER_SUBJECT * len(array):
        return False
    centred_squares = data.variances.sum()
    if isinstance(sub, Centre):
        centred_squares -= data.width * (data.row_means**2).mean()
    return bool(data.mean_squares.sum() <= _MOST_CANCELLED * centred_squares)


def _raw_products(factors: Floats | None, block: Any) -> Floats:
    if factors is not None:
        block = block * factors
    return block @ block.T


def _centred_afterwards(data: Measurements, sub: Operator) -> Floats | None:
    """`streamed_gram` from the raw products. None if that cannot be trusted."""
    design = data.design
    shortest = _BLOCK_WIDTH_PER_SUBJECT * len(data.source.array)

    def task_for(span: slice) -> Task[Floats]:
        return partial(_raw_products, None if data.factors is None else data.factors[span])

    raw = data.source.fold(1, task_for, "Inner products", shortest)
    raw = raw[np.ix_(data.order, data.order)]
    largest = raw.diagonal().max()

    # The stack is [M; Z⁺] X, so that map is applied to one side of XX' and then to the other.
    pseudo_inverse = design.weights(np.eye(len(data.coefficients)))
    products = raw
    for _ in range(2):
        coefficients = pseudo_inverse @ products
        products = np.vstack([products - design.matrix() @ coefficients, coefficients]).T

    # Means that are not those of the first pass show an edit, which `_centred_first` reports.
    norms_then = np.einsum("it,it->i", data.means, data.means)
    norms_now = products.diagonal()[design.n : design.n + design.n_groups]
    is_unchanged = np.abs(norms_now - norms_then).max() <= _SAME_MEANS * largest

    if isinstance(sub, Centre):
        # Centring two rows of d values takes d times the product of their means off their product.
        levels = np.append(data.row_means, data.coefficients.mean(axis=1))
        products -= data.width * np.outer(levels, levels)
    is_accurate = products.diagonal()[: design.n].min() * _MOST_CANCELLED**2 > largest
    return products if is_unchanged and is_accurate else None


def streamed_gram(data: Measurements, sub: Operator) -> Floats:
    """The inner products of the stack, as (subjects + coefficients, subjects + coefficients)."""
    if _may_centre_afterwards(data, sub):
        products = _centred_afterwards(data, sub)
        if products is not None:
            return products
    return _centred_first(data, sub)
