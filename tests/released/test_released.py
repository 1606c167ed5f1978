"""What worked in a release still gives that release's figures."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released.calls import CALLS
from tests.support import quiet

FIRST, SECOND = (
    json.loads(Path(__file__).with_name(f"{release}.json").read_text())
    for release in ("1.0.0", "1.1.0")
)
# docs/upgrading.md lists these results of 1.0 as corrected.
CORRECTED = {"trend: compact dates", "welch table: all", "welch table: by"}


@quiet
@pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")
@pytest.mark.parametrize("name", sorted(FIRST | SECOND))
def test_a_released_call_gives_its_figures(name):
    found = CALLS[name]()
    if name in FIRST and name not in CORRECTED:
        np.testing.assert_allclose(found, FIRST[name], 1e-8, 1e-12)
    if name in SECOND:
        np.testing.assert_allclose(found, SECOND[name], 1e-8, 1e-12)


SPARSE_CALLS = [name for name in CALLS if name.endswith(("_array", "_matrix"))]


@quiet
@pytest.mark.parametrize("name", SPARSE_CALLS)
def test_every_sparse_format_gives_what_a_dense_matrix_gives(name):
    dense = CALLS[f"{name.partition(':')[0]}: ndarray"]
    np.testing.assert_allclose(CALLS[name](), dense(), 1e-8, 1e-12)
