"""One table gives one result in every container, with its masks, types and precision."""

import pickle

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from hdrm import HDRMError, Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, centring, long, warns, wide

FORMULA = "y ~ g * t | id"
TREND = Hypothesis("g", contrasts.polynomial(1))
DAYS = pd.to_datetime(["2024-01-19", "2024-02-02", "2024-03-01", "2024-03-04"])
W, G = wide(DAYS, [0, 1, 1, 2])
HIDDEN = np.arange(80).reshape(20, 4) == 6
MASKED = np.ma.array(np.where(HIDDEN, 1e20, W), mask=HIDDEN)


def cube(values=W):
    coords = {"id": W.index, "t": DAYS, "g": ("id", G.to_numpy(str))}
    return xr.DataArray(values, dims=["id", "t"], coords=coords, name="y")


def test_one_table_with_a_missing_value_in_every_container(tmp_path):
    frame = W.mask(HIDDEN)
    table = frame.assign(g=G).reset_index().melt(["id", "g"], var_name="t", value_name="y")
    table["t"] = pd.to_datetime(table["t"])
    arrow, expected = pa.Table.from_pandas(table), Design(W.drop(2), G).test(TREND)
    dictionary = arrow.set_column(1, "g", arrow["g"].dictionary_encode())
    for data in (
        table,
        pl.from_arrow(arrow),
        arrow,
        dictionary.to_pandas(types_mapper=pd.ArrowDtype),
        cube(frame),
        cube(frame).to_dataset(),
    ):
        with warns("subjects_dropped"):
            assert_same(Design.from_formula(FORMULA, data).test(TREND), expected)
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        dims = [file.createDimension(name, size).name for name, size in (("id", 20), ("t", 4))]
        variable = file.createVariable("y", "f8", dims)
        variable[:] = MASKED
        arrays = (MASKED, list(MASKED), da.from_array(MASKED, (7, 2), asarray=False), variable)
        frames = (
            frame.astype("float64[pyarrow]"),
            pl.DataFrame(frame.to_numpy(), nan_to_null=True),
            cube(frame),
        )
        for endog in (*arrays, *frames):
            with warns("subjects_dropped"):
                assert_same(Design(endog, G, within={"t": DAYS}).test(TREND), expected)
        with warns("subjects_dropped"):
            assert_same(Design.from_groups({0: variable}).test(), Design(W.drop(2)).test())


def test_a_data_array_brings_its_names_and_finds_its_subjects():
    expected = Design(W, G).test(TREND)
    for array, groups in (
        (cube().T, "g"),
        (cube(), ["g"]),
        (cube().T, cube()["g"]),
        (cube().rename("z"), G[::-1]),
    ):
        design = Design(array, groups)
        assert (design.within, design.levels["t"]) == (("t",), list(DAYS))
        assert_same(design.test(TREND), expected)
    assert "of z" in repr(design)
    assert_same(design.test("measurement"), design.test("t"))
    with pytest.raises(HDRMError, match="no coordinate 'arm'"):
        Design(cube(), "arm")


@pytest.mark.parametrize("chunks", [None, {"t": 100}])
def test_a_lazy_data_array_is_read_in_blocks(tmp_path, monkeypatch, chunks):
    x = np.random.default_rng(0).normal(size=(800, 12))
    xr.DataArray(x, dims=["t", "id"], coords={"g": ("id", [0, 1] * 6)}).to_netcdf(tmp_path / "x.nc")
    wrapper, reads = xr.backends.netCDF4_.NetCDF4ArrayWrapper, []
    read = wrapper._getitem
    monkeypatch.setattr(wrapper, "_getitem", lambda *a: reads.append(read(*a)) or reads[-1])
    with xr.open_dataarray(tmp_path / "x.nc", chunks=chunks) as array:
        assert_same(
            Design(array, "g").test("interaction"), Design(x.T, [0, 1] * 6).test("interaction")
        )
    assert max(block.size for block in reads) <= x.size / 5


def test_polars_keeps_zones_large_ids_and_ignores_nested_columns():
    data = long(DAYS)
    frame = pl.DataFrame(data.to_dict("list")).with_columns(
        pl.col("t").dt.replace_time_zone("Asia/Tokyo"),
        pl.col("id") + 2**60,
        struct=pl.struct("y", "g"),
        array=pl.concat_list("y", "y").list.to_array(2),
    )
    design = Design.from_formula(FORMULA, pl.concat([frame, frame.clear(1)]))
    assert design.levels["t"] == list(DAYS.tz_localize("Asia/Tokyo"))
    assert_same(design.test(TREND), Design.from_formula(FORMULA, data).test(TREND))


NARROW = {
    "masked": lambda x: np.ma.array(x, dtype=np.float32),
    "nullable": lambda x: pd.DataFrame(x).astype("Float32"),
    "arrow": lambda x: pd.DataFrame(x).astype("float32[pyarrow]"),
    "mixed": lambda x: pd.DataFrame(x).astype({0: np.float32, 1: np.float32}),
    "polars": lambda x: pl.DataFrame(x.astype(np.float32)),
}


@pytest.mark.parametrize("narrow", NARROW.values(), ids=NARROW)
def test_single_precision_is_known_for_what_it_is(narrow):
    x = W.to_numpy()
    parallel = narrow(x[:, :1] + x[0] / 3)
    for design in (Design(parallel), Design.from_groups({0: parallel})):
        with pytest.raises(HDRMError, match="no variance"):
            design.test("flat")
    design = Design(x[:, :3])
    assert_same(design.test(Hypothesis(sub=narrow(centring(3)))), design.test("flat"), 1e-5)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_in_a_long_table(dtype):
    data = long(range(4))
    data["y"] = (data["id"] / 7 + data["t"] / 3).astype(dtype)
    for response in ("y", "I(y * 1)"):
        with pytest.raises(HDRMError, match="no variance"):
            Design.from_formula(f"{response} ~ g * t | id", data).test("interaction")


def test_labels_in_unusual_storage():
    codes, x = np.arange(20) // 10, W.to_numpy()
    assert_same(Design(x, codes.astype(">i4")).test(), Design(x, codes).test())
    assert Design(x, within={"t": np.arange(4, dtype=">f8")}).levels["t"] == [0, 1, 2, 3]
    with_nan = pd.arrays.ArrowExtensionArray(
        pa.array([np.nan, *codes[1:] * 1.0], from_pandas=False)
    )
    for groups in (with_nan, np.ma.array(codes, mask=np.arange(20) == 0)):
        with warns("subjects_dropped", match="1 subject"):
            assert_same(Design(x, groups).test(), Design(x[1:], codes[1:]).test())


def test_an_ordered_response_is_scored():
    data, words = long(range(4)), ["low", "medium", "high"]
    rated = data.assign(y=pd.qcut(data["y"], 3, words))
    res = Design.from_formula(FORMULA, rated).test("interaction")
    assert_same(
        res, Design.from_formula(FORMULA, rated.assign(y=rated["y"].cat.codes)).test("interaction")
    )
    assert "scored" in str(res.summary())


def test_later_edits_are_kept_out_or_caught():
    times = np.arange(4)
    design = Design(W.to_numpy(), within={"t": times})
    times += 1
    assert design.levels["t"] == [0, 1, 2, 3]
    for edit in (np.s_[:], np.s_[5, 1]):
        x = np.random.default_rng(0).normal(size=(40_000, 30))
        design = Design(x)
        res = design.test()
        x[edit] *= 3
        for call in (design.test, res.conf_int):
            with pytest.raises(HDRMError, match="has changed"):
                call()


def test_a_design_on_an_open_file_cannot_be_pickled_but_its_results_can(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        design = Design(file.create_dataset("x", data=W))
        res, late = design.test(), design.test()
        with pytest.raises(HDRMError, match="open file"):
            pickle.dumps(design)
        saved = pickle.dumps(res)
    np.testing.assert_allclose(pickle.loads(saved).conf_int(), Design(W).test().conf_int())
    assert pickle.loads(pickle.dumps(late)).pvalue == res.pvalue
