"""A baseline that is constant by construction warns where it dilutes a comparison."""

import numpy as np
import pytest

from hdrm import RepeatedMeasuresDesign as Design
from tests.support import warns, wide

W, G = wide([0, 4, 8, 12], effect=[0, 3, 3, 3])
CHANGE = W.sub(W[0], axis=0)
SINGLE = W.astype(np.float32)
TABLES = {
    "change": (CHANGE, "0", "0"),
    "whole numbers": (CHANGE.round(), "0", "0"),
    "percentage": ((100 * W).div(W[0], axis=0), "100", "0"),
    "single precision": ((100 * SINGLE).div(SINGLE[0], axis=0), "100", "0"),
    "ratio": (W.div(W[0], axis=0), "1", "0"),
    "words": (CHANGE.set_axis(["pre", "a", "b", "c"], axis=1).sort_index(axis=1), "0", "'pre'"),
    "after a run-in": (W.sub(W[4], axis=0).set_axis([-4, 0, 4, 8], axis=1), "0", "0"),
}


@pytest.mark.parametrize(("data", "value", "level"), TABLES.values(), ids=TABLES)
def test_it_warns_until_it_is_left_out(data, value, level):
    with warns("baseline_as_measurement") as caught:
        Design(data, G, within="week")
    (message,) = [str(warning.message) for warning in caught]
    assert f"is {value} for every subject at week = {level}," in message
    assert Design(data.loc[:, data.std() > 1e-3], G).n_measurements == 3


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_with_missing_values(missing):
    data = CHANGE.copy()
    data.iloc[[2, 15], 3] = np.nan
    with warns("baseline_as_measurement", match="is 0 for every subject at week = 0"):
        Design(data, G, within="week", missing=missing)


def test_with_a_covariate_or_a_second_within_factor():
    with warns("baseline_as_measurement", match="week = 0"):
        Design(CHANGE, G, within="week", covariates={"start": W[0]})
    with warns("baseline_as_measurement", match="week = 0"):
        Design(CHANGE.to_numpy().reshape(10, 2, 4), within=["side", "week"])


def test_where_it_does_no_harm():
    assert Design(CHANGE).nobs == 20
    assert Design(CHANGE, G, within="channel").nobs == 20
    curves = wide(range(101))[0]
    assert Design(curves.sub(curves[0], axis=0), G).nobs == 20
    rare_events = np.random.default_rng(0).poisson([0, 0.3, 0.3, 0.3], (20, 4))
    assert Design(rare_events, G.to_numpy()).nobs == 20
