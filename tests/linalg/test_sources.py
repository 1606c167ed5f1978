"""Data read in blocks gives what data in memory gives."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from hdrm._linalg import sources
from hdrm._utils import progress
from tests.support import NAMED, assert_same, codes_in, warns, with_codes


class Watched:
    """A chunked store that notes the largest read."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.largest = array, array.shape, array.dtype, 0

    def __getitem__(self, key):
        self.largest = max(self.largest, self._array[key].size)
        return self._array[key].copy()


def chunks_of(x):
    return tuple(max(n // 3, 1) for n in x.shape)


@pytest.fixture(params=["blocks", "memmap", "watched", "hdf5", "zarr", "dask"])
def store(request, tmp_path, monkeypatch):
    def put(x):
        if request.param == "blocks":
            monkeypatch.setattr(sources, "CACHE_BLOCK", 64)
            return np.asfortranarray(x)
        if request.param == "memmap":
            np.save(tmp_path / "x.npy", x)
            return np.load(tmp_path / "x.npy", mmap_mode="r")
        if request.param == "hdf5":
            file = pytest.importorskip("h5py").File(tmp_path / "x.h5", "w")
            request.addfinalizer(file.close)
            return file.create_dataset("x", data=x, chunks=chunks_of(x))
        if request.param == "zarr":
            return pytest.importorskip("zarr").array(x, chunks=chunks_of(x))
        if request.param == "dask":
            return pytest.importorskip("dask.array").from_array(x, chunks=chunks_of(x))
        return Watched(x)

    return put


def battery(design):
    d, rng = design.n_measurements, np.random.default_rng(1)
    longest = max(design.within, key=lambda name: len(design.levels[name]))
    hypotheses = [
        *NAMED,
        *design.within,
        ":".join(["group", *design.within]),
        Hypothesis("group", contrasts.polynomial([1, 2], factor=longest)),
        Hypothesis("group", contrasts.window(1, 4, compare="shape", factor=longest)),
        Hypothesis(sub=rng.normal(size=(3, d))),
        Hypothesis.from_matrix(rng.normal(size=(3, 3 * d)), value=1),
    ]
    results = [design.test(hypothesis) for hypothesis in hypotheses]
    results.append(design.test("group", by=longest))
    if design.nobs < 100:
        results.append(design.test("identical", method="signflip", n_resamples=99, rng=1))
    return results


@cache
def in_memory(shape):
    """The data, the groups and the battery's results with their warnings."""
    x, codes = np.random.default_rng(0).normal(size=shape) + 100, np.arange(shape[0]) % 3
    return x, codes, with_codes(lambda: battery(RepeatedMeasuresDesign(x, codes)))


@pytest.mark.parametrize("shape", [(24, 300), (24, 3, 100, 2), (900, 8), (900, 2, 5)])
def test_every_store_gives_the_same_results(store, shape):
    x, codes, (expected, messages) = in_memory(shape)
    stored = store(x)
    with warns(*messages):
        results = battery(RepeatedMeasuresDesign(stored, codes))
    for found, wanted in zip(results, expected, strict=True):
        assert_same(found, wanted)
        assert codes_in(found) == codes_in(wanted)
    assert getattr(stored, "largest", 0) <= x.size / 5


@pytest.mark.parametrize("shape", [(12, 200), (600, 5)])
def test_missing_values_scale_and_float32_in_stores(store, shape):
    x = (np.random.default_rng(0).normal(size=shape) * 1e30).astype(np.float32)
    x[4, -1] = np.nan
    expected = RepeatedMeasuresDesign(np.delete(x, 4, 0).astype(float)).test()
    with warns("subjects_dropped", match="1 subject"):
        assert_same(RepeatedMeasuresDesign(store(x)).test(), expected)


def test_infinity_in_a_store_is_named():
    x = np.ones((12, 200))
    x[7, 150] = np.inf
    with pytest.raises(HDRMError, match="infinite for subjects 7"):
        RepeatedMeasuresDesign(Watched(x))


@pytest.mark.usefixtures("two_threads")
def test_threads_change_nothing_and_blas_is_restored():
    x = np.random.default_rng(0).normal(size=(40, 100_000))
    before = threadpool_info()
    res = RepeatedMeasuresDesign(x).test()
    assert threadpool_info() == before
    with threadpool_limits(1):
        assert_same(RepeatedMeasuresDesign(x).test(), res, 1e-12)


def test_long_passes_show_a_bar_unless_it_is_turned_off(monkeypatch, capsys):
    monkeypatch.setenv("HDRM_PROGRESS", "1")
    x = Watched(np.random.default_rng(0).normal(size=(8, 200)))
    RepeatedMeasuresDesign(x).test()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", -1)
    RepeatedMeasuresDesign(x).test()
    assert "Inner products" in capsys.readouterr().err
    monkeypatch.setenv("HDRM_PROGRESS", "0")
    RepeatedMeasuresDesign(x).test()
    assert capsys.readouterr().err == ""


CAPPED = """
import resource, sys
import numpy as np, psutil, hdrm
hdrm.RepeatedMeasuresDesign(np.random.default_rng(0).normal(size=(300, 300))).test()
cap = psutil.Process().memory_info().data + 80_000_000
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
x = np.load(sys.argv[1], mmap_mode="r")
print(hdrm.RepeatedMeasuresDesign(x, np.arange(200) // 100).test("interaction").statistic)
try:
    np.array(x)
except MemoryError:
    print("capped")
"""


@pytest.mark.skipif(
    sys.platform != "linux", reason="RLIMIT_DATA covers all allocations on Linux only"
)
def test_a_file_four_times_the_memory_allowed(tmp_path):
    x = np.random.default_rng(0).standard_normal((200, 200_000))
    np.save(tmp_path / "x.npy", x)
    command = [sys.executable, "-c", CAPPED, tmp_path / "x.npy"]
    statistic, capped = subprocess.run(command, capture_output=True, check=True).stdout.split()
    (tmp_path / "x.npy").unlink()
    expected = RepeatedMeasuresDesign(x, np.arange(200) // 100).test("interaction").statistic
    assert (float(statistic), capped) == (pytest.approx(expected, rel=1e-9), b"capped")
