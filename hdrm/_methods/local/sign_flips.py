"""Resample by giving all of a subject's residuals one random sign.

A resample's coefficients b are then linear in the signs. Its sums of squares do not change, so its
t1 follows from linear forms too: Σ λ r² = Σ λ x² - b'ψ, for the flipped residuals x and their own
residuals r. Without covariates, ψ_i is b_i times the sum of the group's weights λ, so that the
kernels take that sum as a weight and need no forms for ψ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._ground.memory import require_memory
from hdrm._ground.options import Floats
from hdrm._methods.local.pointwise import Fit, PartialFit
from hdrm._methods.local.resampling import Maps, Resampling
from hdrm._methods.signs import Signs, unpack
from hdrm._products.effect import Effect

# The numbers in the forms of one batch at one tile, and the fewest resamples that keep BLAS busy.
_IN_CACHE, _FEWEST_IN_BATCH = 2**17, 16


@dataclass(frozen=True, eq=False)
class _Forms:
    """Linear forms in the signs of some `subjects`: (signs ∘ each row of `weights`) @ `matrix`.

    `weights` is (forms, subjects), and `matrix` is (subjects, components × locations).
    """

    subjects: slice
    weights: Floats
    matrix: Floats


@dataclass(frozen=True, eq=False)
class _Tile:
    """`forms` gives b and then, with covariates, ψ. The rest is as in `kernels.largest_f`."""

    forms: list[_Forms]
    weights: Floats
    totals: Floats

    @property
    def n_locations(self) -> int:
        return len(self.totals)

    @property
    def n_forms(self) -> int:
        return sum(len(forms.weights) for forms in self.forms)

    @property
    def n_columns(self) -> int:
        return self.forms[0].matrix.shape[1]


def _as_matrix(residuals: Floats) -> Floats:
    return residuals.reshape(len(residuals), -1)


def _totals(fit: Fit) -> Floats:
    """Σ λ x² at each location, and 1 where there is no test, which makes its resampled F zero."""
    totals = fit.weights @ np.einsum("jsu,jsu->ju", fit.residuals, fit.residuals)
    return np.where(totals > 0, totals, 1.0)


def _weights_for_b_and_psi(fit: Fit) -> Floats:
    """(2 × coefficients, subjects): b = Z⁺x, and ψ = 2Z'Λx - Z'ΛZb for Λ = diag(λ)."""
    model = fit.effect.model
    design = model.design()
    solver = model.weights(np.eye(design.shape[1]))
    weighted = design.T * fit.weights
    return np.vstack([solver, 2 * weighted - weighted @ design @ solver])


def _contrasts(effect: Effect, signed: bool) -> Floats:
    """Rows over the coefficients of the groups involved, whose squares add up to Q/N."""
    basis, eigenvalues = effect.directions
    rows = (basis * np.sqrt(eigenvalues)).T
    if signed:
        # An eigenvector has no sign of its own.
        rows[:, effect.target] = effect.between.whole.matrix()
    is_used = np.append(effect.involved, np.ones(effect.model.n_slopes, bool))
    return np.ascontiguousarray(rows[:, is_used])


class SignFlips(Resampling):
    """Signs for the subjects of the groups that `effect` involves."""

    words = "sign flips"

    def __init__(
        self, effect: Effect, signed: bool, n_resamples: int, rng: np.random.Generator
    ) -> None:
        self._effect, self._signed = effect, signed
        self._contrasts = _contrasts(effect, signed)
        self.n_subjects = int(effect.model.sizes[effect.involved].sum())
        signs = Signs(self.n_subjects, n_resamples, rng)
        self.n_resamples, self.is_exhaustive = len(signs), signs.exhaustive
        # A bit per sign, twice while they are drawn, and a few maxima per resample.
        require_memory(
            self.n_resamples * (self.n_subjects / 32 + 4),
            f"Keeping {self.n_resamples:,} resamples",
            "Lower n_resamples.",
        )
        self._packed = signs.packed()

    def _group_means(self, scaled: Floats) -> list[_Forms]:
        """One form per group involved. `scaled` has the residuals over their group's size."""
        model, involved = self._effect.model, self._effect.involved
        forms, first_sign = [], 0
        for start, size in zip(model.starts[involved], model.sizes[involved], strict=True):
            matrix = _as_matrix(scaled[start : start + size])
            forms.append(_Forms(slice(first_sign, first_sign + size), np.ones((1, size)), matrix))
            first_sign += size
        return forms

    def tile(self, fit: Fit) -> _Tile:
        model, residuals, totals = fit.effect.model, fit.residuals, _totals(fit)
        if model.n_slopes:
            forms = _Forms(slice(None), _weights_for_b_and_psi(fit), _as_matrix(residuals))
            return _Tile([forms], np.ones((len(fit.effect.form), len(totals))), totals)
        residuals /= model.sizes[model.groups, None, None]
        group_weights = model.by_group(fit.weights)[fit.effect.involved]
        weights = group_weights[:, None].repeat(len(totals), axis=1)
        return _Tile(self._group_means(residuals), weights, totals)

    def tile_with_gaps(self, parts: list[PartialFit], n_components: int, n_locations: int) -> _Tile:
        """Each location has its own weights, so these go into the matrices of the forms."""
        model, n_coefficients = self._effect.model, len(self._effect.form)
        shape = (model.n, n_components, n_locations)
        totals, weights = np.ones(n_locations), np.ones((n_coefficients, n_locations))
        for part in parts:
            totals[part.locations] = _totals(part.fit)

        if model.n_slopes:
            matrices = np.zeros((2 * n_coefficients, *shape))
            for part in parts:
                by_form = _weights_for_b_and_psi(part.fit)[:, :, None, None]
                matrices[:, *part.place] = by_form * part.fit.residuals
            ones = np.ones((1, model.n))
            forms = [_Forms(slice(None), ones, _as_matrix(matrix)) for matrix in matrices]
            return _Tile(forms, weights, totals)

        scaled = np.zeros(shape)
        for part in parts:
            present = part.fit.effect.model
            scaled[part.place] = part.fit.residuals / present.sizes[present.groups, None, None]
            weights[:, part.locations] = present.by_group(part.fit.weights)[:, None]
        return _Tile(self._group_means(scaled), weights[self._effect.involved], totals)

    def batch_size(self, tile: Any) -> int:
        per_resample = max(tile.n_forms * tile.n_columns, self.n_subjects // 8)
        return max(_IN_CACHE // per_resample, _FEWEST_IN_BATCH)

    def _forms_by_tile(self, tiles: list[_Tile], batch: slice) -> Iterator[Floats]:
        """For each tile, (forms, resamples, components, locations), all in one buffer."""
        signs, first = unpack(self._packed[batch], self.n_subjects), tiles[0]
        # All tiles have the same subjects and weights in their forms, and the first is the widest.
        factors = []
        for forms in first.forms:
            weighted = signs[:, forms.subjects] * forms.weights[:, None]
            factors.append(weighted.reshape(-1, len(forms.matrix)))
        n_rows = first.n_forms * len(signs)
        buffer = np.empty(n_rows * first.n_columns)
        for tile in tiles:
            values, row = buffer[: n_rows * tile.n_columns].reshape(n_rows, -1), 0
            for factor, forms in zip(factors, tile.forms, strict=True):
                np.matmul(factor, forms.matrix, out=values[row : row + len(factor)])
                row += len(factor)
            yield values.reshape(first.n_forms, len(signs), -1, tile.n_locations)

    def largest(self, tiles: list[Any], batch: slice) -> Floats:
        from hdrm._methods.local import kernels

        largest = np.zeros(len(self._packed[batch]))
        for tile, forms in zip(tiles, self._forms_by_tile(tiles, batch), strict=True):
            kernels.largest_f(forms, self._contrasts, tile.weights, tile.totals, largest)
        return largest

    def maps(self, tiles: list[Any], batch: slice) -> Maps:
        from hdrm._methods.local import kernels

        largest = np.zeros(len(self._packed[batch]))
        values = np.empty((len(largest), sum(tile.n_locations for tile in tiles)))
        start, contrasts, signed = 0, self._contrasts, self._signed
        for tile, forms in zip(tiles, self._forms_by_tile(tiles, batch), strict=True):
            kernels.f_maps(
                forms, contrasts, tile.weights, tile.totals, signed, values, start, largest
            )
            start += tile.n_locations
        return Maps(values, largest)
