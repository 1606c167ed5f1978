"""The shapes κ and κ3 of the covariances, as `welch` needs them.

Each is a sum over distinct subjects of products of null residuals, over what that sum would be
if the data lay on one line. They are 1 for one direction, and near 1/k for white noise in k.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._ground.options import Floats
from hdrm._products.coupling import Coupling
from hdrm._products.effect import Effect
from hdrm._products.null_residuals import NullModel, NullProducts, second_fit
from hdrm._products.scatter import ScatterGeometry, chain_sums

_STRIP = 256


@dataclass(frozen=True, eq=False)
class Shapes:
    """For each test, κ for every pair of groups (1 x 1 if they are pooled), and κ3."""

    second: Floats
    third: Floats


def _ratio(found: Floats, on_a_line: Floats) -> Floats:
    """Where no pair of subjects tells, the cautious 1."""
    ratio = np.divide(found, on_a_line, out=np.ones(np.shape(found)), where=on_a_line != 0)
    return np.minimum(ratio, 1)


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("bjl,bjl->b", left, right)


def _trace_of_cube(stack: Floats) -> Floats:
    """For symmetric matrices. Each triangle of strips is met once, at a sixth of the plain cost."""
    n = stack.shape[-1]
    if n <= _STRIP:
        return _inner(stack @ stack, stack)
    total = np.zeros(len(stack))
    for start in range(0, n, _STRIP):
        stop = start + _STRIP
        before, own, after = np.split(stack[:, start:stop], [start, stop], axis=2)
        square = before @ before.swapaxes(1, 2) + after @ after.swapaxes(1, 2)
        total += _inner(own, own @ own + 3 * square)
        total += 6 * _inner(before @ stack[:, :start, stop:], after)
    return total


def _squares_by_class(null: NullModel, stack: Floats) -> Floats:
    if null.by_subject:
        return stack * stack
    strips = np.split(stack, null.class_starts[1:], axis=1)
    return null.by_class(np.stack([np.einsum("bjl,bjl->bl", s, s) for s in strips], axis=1))


def _cube_on_a_line(weights: Floats, powers: list[Floats]) -> Floats:
    """tr (c∘Λ)³, from each class's sums of ℓ, ℓ² and ℓ³: all triples less those with a repeat."""
    full, own = weights * powers[0][:, None, :], np.einsum("bii->bi", weights)
    twice = (own * powers[1] * (weights * full).sum(axis=2)).sum(axis=1)
    return (
        _inner(full @ full, full.swapaxes(1, 2)) - 3 * twice + 2 * (own**3 * powers[2]).sum(axis=1)
    )


def from_products(null: NullModel, fit: NullProducts, cov_equal: bool) -> Shapes:
    """The shapes from N x N products, which are overwritten."""
    usable = fit.rescale > 0
    longest = fit.lengths.max(axis=1, keepdims=True)
    unit = np.where(longest > 0, longest, 1.0)
    rescale = fit.rescale / unit[:, :, None]
    powers = [null.by_class((fit.lengths / unit) ** order) for order in (1, 2, 3)]
    line = powers[0][:, :, None] * powers[0][:, None, :]
    np.einsum("bii->bi", line)[:] -= powers[1]
    found, line = _squares_by_class(null, fit.products) * rescale**2, np.maximum(line, 0) * usable
    if cov_equal:
        found, line = (sums.sum(axis=(1, 2), keepdims=True) for sums in (found, line))
        second, weights = _ratio(found, line), usable * 1.0
    else:
        pairs = _ratio(null.pairs_by_group(found), null.pairs_by_group(line))
        second = np.ones((len(pairs), len(null.groups), len(null.groups)))
        second[:, np.outer(null.groups, null.groups)] = pairs.reshape(len(pairs), -1)
        weights = usable * (null.pair_weights / np.abs(null.pair_weights).max())
    null.multiply(fit.products, weights * rescale)
    return Shapes(second, _ratio(_trace_of_cube(fit.products), _cube_on_a_line(weights, powers)))


def _group_fit(effect: Effect, tested: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each group's distance from its fit under the null hypothesis, and that fit's covariance."""
    model = effect.model
    errors = np.maximum(variances, 1e-8 * variances.max()) / model.sizes
    if effect.slopes is not None:
        return np.zeros((model.n_groups, tested.shape[1])), np.diag(errors)
    basis = effect.directions[0][: model.n_groups]
    weighted = basis * errors[:, None]
    gain = np.linalg.solve(basis.T @ weighted, weighted.T).T
    return gain @ tested, np.diag(errors) - gain @ weighted.T


def _null_fit(
    geometry: ScatterGeometry, effect: Effect, tested: Floats, cov_equal: bool
) -> tuple[Floats, Floats]:
    """The groups' shifts, and the hat matrix by group, in the weights of `NullModel`."""
    n = effect.model.sizes
    v = effect.model.variances(effect.model.by_group(geometry.norms))
    weights: Floats = np.ones(len(n))
    if not cov_equal:
        shifts, fitted = _group_fit(effect, tested, v)
        spread = np.maximum(v, 1e-8 * v.max())
        about_fit = (v * (1 - 1 / n) + (shifts**2).sum(axis=1)) / np.maximum(
            1 - fitted.diagonal() / spread, 1e-9
        )
        along = geometry.variances_along(tested * effect.directions[1][:, None])
        weights = second_fit(along if along.any() else v, about_fit / spread, n)
    shifts, fitted = _group_fit(effect, tested, weights)
    root = np.sqrt(np.maximum(weights, 1e-8 * weights.max()))
    return shifts, fitted / np.outer(root, root)


def _distinct_triples(coupling: Coupling, first: Floats, second: Floats, third: Floats) -> float:
    """tr (c∘G)³ without the diagonal, from each group's Σ xx', Σ ‖x‖² xx' and Σ ‖x‖⁶."""
    n = coupling.sizes
    own = coupling.weights.diagonal() * n / np.maximum(n - 1, 1)
    first, second, third = first / n[:, None, None], second / n[:, None, None] ** 2, third / n**3.0
    others, plugin, cubes, triangles = chain_sums(coupling, first)
    everything = own**3 @ cubes + 3 * own @ plugin + triangles
    twice = own**3 @ _inner(second, first) + own @ _inner(second, others)
    return float(everything - 3 * twice + 2 * own**3 @ third)


def from_moments(
    geometry: ScatterGeometry, effect: Effect, tested: Floats, cov_equal: bool
) -> Shapes:
    """The same ratios from k x k moments, for very many subjects.

    Of the corrections for having fitted the null model it keeps the largest: that the residuals
    of a small group lean against each other.
    """
    n, coupling = effect.model.sizes, effect.coupling
    shifts, hat = _null_fit(geometry, effect, tested, cov_equal)
    first, second, third = geometry.shifted_moments(shifts)
    lengths, squares = (np.einsum("itt->i", sums) for sums in (first, second))
    flat, repeats = first.reshape(len(first), -1), np.diag(squares)
    found, line = flat @ flat.T - repeats, np.outer(lengths, lengths) - repeats
    kept = np.maximum(1 - hat.diagonal(), 1e-9)
    lean = hat.diagonal() * lengths / n / kept
    products = n**2 * (shifts**2).sum(axis=1) - lengths
    found += np.diag(2 * lean * products + n * (n - 1) * lean**2)
    first, second, third = (
        first / kept[:, None, None],
        second / kept[:, None, None] ** 2,
        third / kept**3,
    )
    if cov_equal:
        found, line = ((sums / np.outer(kept, kept)).sum(keepdims=True) for sums in (found, line))
        first, second, third = (sums.sum(axis=0, keepdims=True) for sums in (first, second, third))
        coupling = Coupling.of_one_group(effect.model.n)
    lengths, squares = (np.einsum("itt->i", sums)[:, None, None] for sums in (first, second))
    cubes = [
        _distinct_triples(coupling, *sums, third) for sums in ((first, second), (lengths, squares))
    ]
    return Shapes(_ratio(np.maximum(found, 0), line)[None], _ratio(*np.reshape(cubes, (2, 1))))
