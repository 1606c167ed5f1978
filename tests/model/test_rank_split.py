"""The halves that measure the noise in ranks follow the subjects' values alone."""

import numpy as np
import pytest

from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.ranks import Ranks


@pytest.mark.parametrize("share_missing", [0, 0.3])
def test_the_split_of_tied_ratings_follows_neither_the_order_nor_the_direction(share_missing):
    model, rng = DesignMatrix(np.array([8, 8])), np.random.default_rng(0)

    def noise(values):
        noise = Ranks.of(values, model, pseudo=True).noise_in_influence(model)
        return np.einsum("jit,jis->its", noise, noise)

    for _ in range(50):
        x = rng.integers(1, 6, (16, 3)).astype(float)
        x[rng.random(x.shape) < share_missing] = np.nan
        shuffled = x[np.concatenate([rng.permutation(8), 8 + rng.permutation(8)])]
        np.testing.assert_allclose(noise(shuffled), noise(x), atol=1e-12)
        signs = [Ranks.of(each, model, pseudo=True)._balanced_signs(model) for each in (x, 6 - x)]
        np.testing.assert_array_equal(*signs)
