"""Arrow's and Polars' own types give what the same data gives in pandas' types."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from hdrm import Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, long, wide

FORMULA = "y ~ g * t | id"
DATA = long(range(4), [0, 1, 1, 2])
W, G = wide(range(4), [0, 1, 1, 2])
DAYS = pd.to_datetime(["2024-01-19", "2024-02-02", "2024-03-01", "2024-03-04"])
WORDS = ["pre", "mid", "post", "late"]
CHANGES = Hypothesis("g", contrasts.successive())


def from_pandas(labels):
    return pa.array(pd.Series(labels))


def as_views(labels):
    if int(pa.__version__.partition(".")[0]) < 18:
        pytest.skip("this pyarrow cannot convert string views")
    return pa.array(list(labels), pa.string_view())


# Four labels as pandas has them, and what stores such labels in Arrow.
LABELS = {
    "time stamps": (DAYS, from_pandas),
    "zoned time stamps": (DAYS.tz_localize("Asia/Tokyo"), from_pandas),
    "dates": (pd.Index(DAYS.date), from_pandas),
    "durations": (DAYS - DAYS[0], from_pandas),
    "periods": (pd.period_range("2024-01", periods=4, freq="2M"), from_pandas),
    "intervals": (pd.IntervalIndex.from_breaks([0, 1, 2, 4, 8]), from_pandas),
    "bins": (pd.CategoricalIndex(pd.interval_range(0, 4), ordered=True), from_pandas),
    "ordered dictionary": (pd.CategoricalIndex(WORDS, WORDS, ordered=True), from_pandas),
    "string views": (pd.Index(["t1", "t2", "t4", "t10"]), as_views),
    "runs": (pd.Index([1, 2, 4, 10]), lambda labels: pc.run_end_encode(from_pandas(labels))),
    "half floats": (pd.Index([0.5, 1, 2, 4]), lambda labels: pa.array(np.float16(labels))),
}
each_type = pytest.mark.parametrize(("labels", "stored"), LABELS.values(), ids=LABELS)


def table_with(**columns):
    return pa.table({name: pa.array(values) for name, values in DATA.items()} | columns)


def drawn(design):
    return design.plot_profiles().axes[0].lines[0].get_xydata()


@each_type
def test_as_a_within_factor(labels, stored):
    expected = Design.from_formula(FORMULA, DATA.assign(t=labels[DATA["t"]]))
    column = stored(labels[DATA["t"]])
    axis = pd.Index(pd.arrays.ArrowExtensionArray(stored(labels)), name="t")
    for design in (
        Design.from_formula(FORMULA, table_with(t=column)),
        Design.from_formula(FORMULA, DATA.assign(t=pd.arrays.ArrowExtensionArray(column))),
        Design(W, G, within={"t": stored(labels)}),
        Design(W.set_axis(axis, axis=1), G),
    ):
        assert design.levels["t"] == list(labels)
        np.testing.assert_allclose(
            design.test(CHANGES).conf_int(), expected.test(CHANGES).conf_int()
        )
        np.testing.assert_allclose(drawn(design), drawn(expected))


@each_type
def test_as_groups_and_as_an_unused_column(labels, stored):
    codes = np.arange(20) // 5
    design = Design(W, stored(labels[codes]))
    assert design.levels["group"] == list(labels)
    np.testing.assert_allclose(design.means, W.groupby(codes).mean())
    table = table_with(unused=stored(labels[DATA["t"]]))
    subset = Design.from_formula(FORMULA, table, subset=DATA["id"].to_numpy() > 1)
    assert_same(subset.test(), Design(W[1:], G[1:]).test())


@pytest.mark.parametrize("kind", ["periods", "bins", "ordered dictionary", "string views"])
def test_as_a_categorical_covariate(kind):
    labels, stored = LABELS[kind]
    table = table_with(site=stored(labels[DATA["id"] % 4]))
    found = Design.from_formula(FORMULA, table, covariates="site")
    expected = Design(W, G, covariates={"site": pd.Categorical(W.index % 4)})
    assert found.test("site").pvalue == pytest.approx(expected.test("site").pvalue)


def test_an_ordered_dictionary_is_a_rating_scale():
    ratings = pd.qcut(DATA["y"], 3, ["low", "medium", "high"]).mask(DATA.index == 5)
    found = Design.from_formula(FORMULA, table_with(y=pa.array(ratings)), missing="keep")
    scores = DATA.assign(y=(ratings.cat.codes + 1).mask(ratings.isna()))
    expected = Design.from_formula(FORMULA, scores, missing="keep")
    np.testing.assert_allclose(found.means, expected.means)


def test_each_chunk_may_have_its_own_dictionary():
    labels = np.array(["t1", "t2", "t4", "t10"])[DATA["t"]]
    chunks = [pa.array(part[::-1]).dictionary_encode()[::-1] for part in np.split(labels, [30])]
    design = Design.from_formula(FORMULA, table_with(t=pa.chunked_array(chunks)))
    assert design.levels["t"] == ["t1", "t2", "t4", "t10"]
    np.testing.assert_allclose(design.means, W.groupby(G).mean())


def test_periods_from_a_file_that_a_new_process_reads(tmp_path):
    periods = LABELS["periods"][0]
    DATA.assign(t=periods[DATA["t"]]).to_parquet(tmp_path / "x.parquet")
    program = (
        "import sys, pyarrow.parquet, hdrm;"
        "table = pyarrow.parquet.ParquetFile(sys.argv[1]).read(use_threads=False);"
        f"print(*hdrm.RepeatedMeasuresDesign.from_formula({FORMULA!r}, table).levels['t'])"
    )
    command = [sys.executable, "-c", program, tmp_path / "x.parquet"]
    assert subprocess.check_output(command, text=True).split() == list(map(str, periods))


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this Polars has no 128-bit integers")
@pytest.mark.parametrize("first_id", [0, 2**100])
def test_polars_integers_of_128_bits(first_id):
    data = DATA.assign(y=(100 * DATA["y"]).astype(int))
    ids = pl.Series([first_id + i for i in data["id"].tolist()], dtype=pl.Int128)
    frame = pl.DataFrame(data.to_dict("list")).cast({"y": pl.Int128, "t": pl.Int128})
    frame = frame.with_columns(id=ids)
    design = Design.from_formula(FORMULA, pl.concat([frame, frame.clear(1)]))
    assert_same(design.test(CHANGES), Design.from_formula(FORMULA, data).test(CHANGES))
