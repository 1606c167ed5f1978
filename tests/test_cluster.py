"""Everything that needs a Dask cluster, in one module so that one cluster serves it all."""

import joblib
import numpy as np
import pytest

from hdrm import RepeatedMeasuresDesign
from tests.simulation.test_simulation import pvalues
from tests.support import assert_same, recorded_codes, warns


@pytest.mark.parametrize("shape", [(24, 3000), (3000, 6)])
def test_a_cluster_reduces_a_dask_array(cluster_client, shape):
    array, distributed = (pytest.importorskip(name) for name in ("dask.array", "distributed"))
    x = array.random.default_rng(0).normal(size=shape, chunks=(shape[0] // 2, shape[1] // 3))
    codes = np.arange(shape[0]) % 2
    with recorded_codes() as in_memory:
        expected = RepeatedMeasuresDesign(x.compute(), codes).test("interaction")
    with distributed.get_task_stream(cluster_client) as stream, warns(*in_memory):
        res = RepeatedMeasuresDesign(x, codes).test("interaction")
    assert any("_merge_copies" in str(task["key"]) for task in stream.data)
    assert_same(res, expected)


def test_a_cluster_simulates_the_same_studies(cluster_client):
    distributed, expected = pytest.importorskip("distributed"), pvalues()
    with joblib.parallel_config("dask"), distributed.get_task_stream(cluster_client) as stream:
        np.testing.assert_array_equal(pvalues(), expected)
    assert stream.data
