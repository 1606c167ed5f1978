"""Rows that share a cell are averaged quietly only if they measure the same thing."""

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, long, warns

FORMULA = "y ~ g * t | id"
PULSE = long([4, 8]).assign(outcome="pulse")
BOTH = pd.concat([PULSE, long([4, 8], seed=1).assign(outcome="pressure").eval("y = y + 70")])
TABLES = {
    "two outcomes": BOTH,
    "each twice": pd.concat([BOTH.assign(rep=1), BOTH.assign(rep=2)]),
    "one at a single visit": BOTH.query("outcome == 'pulse' or t == 4"),
    "with missing values": BOTH.assign(y=BOTH["y"].mask(np.arange(len(BOTH)) > 75)),
}


@pytest.mark.parametrize("data", TABLES.values(), ids=TABLES)
def test_different_outcomes_in_one_cell(data):
    message = r"^The column 'outcome'.* for 'pulse', and .* for 'pressure'.*subset=.*within factor"
    with pytest.raises(HDRMError, match=message) as caught:
        Design.from_formula(FORMULA, data)
    assert "aggregate_func" not in str(caught.value)
    assert "ids" not in str(caught.value)
    with warns("mixed_outcomes", match=message):
        Design.from_formula(FORMULA, data, aggregate_func="mean")
    subset = data["outcome"] == "pulse"
    picked = Design.from_formula(FORMULA, data, subset=subset, aggregate_func="mean")
    assert_same(picked.test(), Design.from_formula(FORMULA, PULSE).test())


def test_the_other_remedies_are_quiet():
    assert Design.from_formula("y ~ g * t * outcome | id", BOTH).n_measurements == 4
    merged = Design.from_formula(FORMULA, BOTH.drop(columns="outcome"), aggregate_func="mean")
    np.testing.assert_allclose(merged.means.to_numpy().mean(), BOTH["y"].mean())


@pytest.mark.parametrize("n_replicates", [2, 3, 20])
def test_replicates_are_quiet(n_replicates):
    rng = np.random.default_rng(0)
    cells = long([1, 2], effect=30, n=3).eval("y = y + 50 * t")
    data = cells.merge(pd.DataFrame({"rep": range(n_replicates)}), how="cross")
    # These follow the groups, the visits and the time of day, in which the values differ grossly.
    data = data.assign(room=data["g"], slot=100 * data["t"] + data["rep"], hour=data["rep"])
    for _ in range(10):
        noisy = data.assign(y=data["y"] + rng.lognormal(0, 1.5, len(data)))
        assert Design.from_formula(FORMULA, noisy, aggregate_func="mean").nobs == 6
    by_hour = noisy.assign(y=noisy["y"] + 500 * noisy["hour"]).drop(columns=["rep", "slot"])
    assert Design.from_formula(FORMULA, by_hour, aggregate_func="mean").nobs == 6
