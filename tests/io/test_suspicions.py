"""Tables that are not what they seem warn, and clean ones do not."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, datasets
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, long, recorded_warnings, trial, warns, wide

FORMULA = "y ~ g * t | id"
W, G = wide([f"t{i}" for i in range(8)])
LONG = long(range(8))
WIDE = {
    "id": (W.reset_index(), "extra_column", "'id' .* an id"),
    "unnamed": (
        pd.read_csv(io.StringIO(W.reset_index(drop=True).to_csv())),
        "extra_column",
        "'Unnamed: 0'",
    ),
    "numbered": (W.assign(k=np.arange(20) * 3 + 1000), "extra_column", "'k' .* an id"),
    "array": (W.reset_index().to_numpy(), "extra_column", "Column 0"),
    "codes": (W.assign(x=(G == "trt") + 1), "extra_column", "codes of 'group'"),
    "age": (W.assign(Age=np.linspace(20, 70, 20)), "extra_column", "property of the subject"),
    "row means": (W.assign(overall=W.mean(axis=1)), "margin", "'overall'"),
    "repeated": (
        W.set_axis(pd.Index([*range(10)] * 2, name="id")),
        "repeated_ids",
        "'id' of endog",
    ),
}


@pytest.mark.parametrize(("endog", "code", "message"), WIDE.values(), ids=WIDE)
def test_wide_tables(endog, code, message):
    with warns(code, match=message):
        Design(endog, G.to_numpy())


def test_long_transposed_and_with_margins():
    with warns("long_format", match="from_formula"):
        Design(LONG[["id", "t", "y"]], LONG["g"])
    with warns("transposed"):
        Design(W.T)
    with warns("margin", match="^Column 'All' of endog.* Row 'All' of endog"):
        Design(LONG.pivot_table(index="id", columns="t", values="y", margins=True))
    with warns("extra_column", match="Group 'a': Column 'id'"):
        Design.from_groups({"a": W.reset_index()})


@pytest.mark.parametrize("code", [-999, 9999, -99, -9, 99, 0, -1])
@pytest.mark.parametrize("d", [8, 5000])
def test_codes_for_missing_values(code, d):
    x = wide(range(d))[0].to_numpy(copy=True)
    x[[1, 5, 12], [7, 7, 2]] = code
    with warns("missing_value_code", match=f"holds {code} in at least 3 places"):
        Design(x)


def test_codes_in_a_file(tmp_path):
    x = wide(range(50))[0].to_numpy(np.float32, copy=True)
    x[3, 9] = -9999
    np.save(tmp_path / "x.npy", x)
    with warns("missing_value_code", match="-9999"):
        Design(np.load(tmp_path / "x.npy", mmap_mode="r"))


def test_one_label_under_two_spellings():
    with warns("similar_labels", match="'01', '1'"):
        Design(W, ["01"] * 5 + ["1"] * 5 + ["2"] * 10)


@pytest.mark.ignore_codes("similar_labels")
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            LONG.assign(t=np.where(LONG["id"] == 3, LONG["t"] * 0.1, LONG["t"] / 10)),
            "0.30000000000000004",
        ),
        (LONG.assign(t=LONG["t"].astype(str).mask(LONG.index == 60, "3 ")), "'3 '"),
        (
            LONG.assign(id=LONG["id"].astype(object).mask(LONG["t"] > 3, LONG["id"].astype(str))),
            r"\(1, '1'\)",
        ),
        (pd.concat([LONG, LONG[:1].assign(t=99)]), "t = 99 occurs in only 1 subject"),
    ],
)
def test_why_no_subject_is_complete(data, message):
    with pytest.raises(HDRMError, match=message):
        Design.from_formula(FORMULA, data)


@pytest.mark.parametrize("name", ["centre", "source"])
def test_ids_that_restart_in_a_column_outside_the_formula(name):
    data = LONG.assign(**{name: (LONG["id"] - 1) % 10 // 6}, id=(LONG["id"] - 1) % 10 % 6)
    options = {"within": "t", "nested": True}
    with pytest.raises(HDRMError, match=f"'{name}' tells apart") as caught:
        Design.from_formula(FORMULA, data, **options)
    assert "nested=" not in str(caught.value)
    assert "aggregate_func" not in str(caught.value)
    with pytest.raises(HDRMError, match=f"'g' changes within.*'{name}' tells apart"):
        Design.from_formula(FORMULA, data, within="t")
    with warns("reused_ids", match=f"merged subjects.*'{name}'"):
        Design.from_formula(FORMULA, data, aggregate_func="mean", **options)
    data["id"] = data[name].astype(str) + "-" + data["id"].astype(str)
    assert_same(
        Design.from_formula(FORMULA, data, **options).test(),
        Design.from_formula(FORMULA, LONG).test(),
    )


def both_shapes(data, response, subject, group, time):
    Design.from_formula(f"{response} ~ {group} * {time} | {subject}", data)
    frame = data.pivot(index=subject, columns=time, values=response)
    return Design(frame, data.groupby(subject)[group].first()).nobs


def test_the_shipped_data_is_quiet():
    assert both_shapes(datasets.load_income(), "growth", "state", "region", "year") == 48
    assert (
        both_shapes(datasets.load_fertility(), "fertility", "country", "continent", "year") == 135
    )
    assert both_shapes(trial(), "full", "id", "arm", "week") == 37


def test_the_published_data_is_quiet(upstream, orthodont):
    assert both_shapes(upstream["eeg"], "value", "subject", "group", "dimension") == 160
    assert both_shapes(upstream["birthrates"], "value", "state", "group", "year") == 16
    assert both_shapes(orthodont, "distance", "Subject", "Sex", "age") == 27


CLEAN = {
    "counts": lambda rng, shape: rng.poisson(rng.choice([0.3, 2, 8, 100]), shape),
    "overdispersed": lambda rng, shape: rng.negative_binomial(1, 0.05, shape),
    "ratings": lambda rng, shape: rng.integers(1, rng.choice([3, 6, 8, 11]), shape),
    "percentages": lambda rng, shape: np.round(100 * rng.beta(0.5, 0.5, shape)),
    "rounded": lambda rng, shape: np.round(rng.normal(rng.choice([0, 5, 95]), 3, shape)),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_simulated_data_is_quiet(kind):
    rng = np.random.default_rng(0)
    with recorded_warnings() as caught:
        for _ in range(300):
            n, d = rng.choice([8, 12, 30, 100]), rng.choice([3, 4, 8, 40])
            Design(pd.DataFrame(CLEAN[kind](rng, (n, d))), np.arange(n) % 2)
    assert [str(warning.message) for warning in caught] == []


def test_pairs_in_a_growth_curve_do_not_swamp_each_other():
    x = np.random.default_rng(0).normal(size=(20, 5)) * [0.05, 0.3, 1, 3, 9]
    first, second = np.triu_indices(5, 1)
    theirs = stats.ttest_rel(x[:, first], x[:, second])
    # A warning that a measurement swamps the others would be an error here.
    for method in ("welch", "signflip"):
        table = Design(x).pairwise("measurement", method=method, n_resamples=999)
        np.testing.assert_allclose(table["difference"] / table["se"], theirs.statistic)


def test_margins_and_missing_labels_in_a_long_table():
    means = LONG.groupby(["id", "g"], as_index=False)["y"].mean().assign(t="All")
    with warns("margin", match="'All' of 't'"):
        Design.from_formula(FORMULA, pd.concat([LONG, means]))
    overall = LONG.groupby("t", as_index=False)["y"].mean().assign(id="Mean", g="ctl")
    with warns("margin", match="'Mean' of 'id'"):
        Design.from_formula(FORMULA, pd.concat([LONG, overall]))
    with warns("missing_value_code", match="'g' has the level 'nan'"):
        Design.from_formula(FORMULA, LONG.assign(g=LONG["g"].mask(LONG["id"] < 4, "nan")))
