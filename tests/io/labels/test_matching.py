"""Shuffling a labelled argument, in any container, changes no result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hdrm import HDRMError, Hypothesis, contrasts, simulation
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, long, quiet, warns, wide

W, G = wide(["pre", "mid", "post", "end"], [0, 1, 0, 2])
DESIGN = Design(W, G)
PROBE = Hypothesis([1, -2], [[1, -1, 0, 0], [0, 1, 2, 4]])
VECTORS = {"series": lambda s: s, "dict": lambda s: s.to_dict(), "xarray": xr.DataArray}
FRAMES = {"pandas": lambda f: f, "xarray": xr.DataArray, "dict": lambda f: f.to_dict("index")}


def seeds(test):
    return settings(max_examples=8)(given(seed=st.integers(0, 10_000))(test))


def shuffled(data, seed):
    data = data.sample(frac=1, random_state=seed)
    return data.sample(frac=1, axis=1, random_state=seed) if data.ndim == 2 else data


@seeds
def test_groups(seed):
    g, rows, expected = (
        shuffled(G, seed),
        W.sample(frac=1, random_state=seed + 1),
        DESIGN.test(PROBE),
    )
    more = pd.concat([g, pd.Series({99: "other"})])
    for groups in (
        g,
        g.to_frame(),
        g.to_dict(),
        {"g": g},
        {"g": g.to_dict()},
        xr.DataArray(g),
        more,
        g.rename(str),
    ):
        for endog in (rows, xr.DataArray(rows), [row for _, row in rows.iterrows()]):
            assert_same(Design(endog, groups).test(PROBE), expected)
    assert_same(Design(rows.set_index(G[rows.index], append=True), g).test(PROBE), expected)
    two = Design(W.to_numpy(), {"g": G, "odd": shuffled(G.index.to_series() % 2, seed)})
    pd.testing.assert_frame_equal(
        two.means, Design(W.to_numpy(), {"g": G, "odd": G.index % 2}).means
    )


@seeds
def test_measurements(seed):
    expected, other = DESIGN.test(PROBE), W.sample(frac=1, axis=1, random_state=seed)
    assert_same(Design(other, G, within={"t": list(W)}).test(PROBE), expected)
    assert_same(Design(xr.DataArray(other), G, within={"t": list(W)}).test(PROBE), expected)
    rows = [row if i == 1 else shuffled(row, seed + i) for i, row in W.iterrows()]
    assert_same(Design(rows, G).test(PROBE), expected)
    for box in (lambda f: f, xr.DataArray, lambda f: pl.DataFrame(f.to_dict("list"))):
        assert_same(
            Design.from_groups({"ctl": box(W[:10]), "trt": box(other[10:])}).test(PROBE), expected
        )
    renamed = Design(
        other, G, within={"t": shuffled(pd.Series([0, 1, 5, 9], W.columns), seed).to_dict()}
    )
    np.testing.assert_allclose(renamed.means[[0, 1, 5, 9]], DESIGN.means)


def test_within_names_and_labels_stay_with_their_values():
    both = pd.concat({"left": W, "right": W + 5}, axis=1, names=["side", "t"])
    for endog in (both, xr.DataArray(both).unstack()):
        design = Design(endog, within={"t": list(W), "side": ["right", "left"]})
        assert design.levels == {"t": list(W), "side": ["right", "left"]}
        np.testing.assert_allclose(design.means.iloc[0].xs("right", level="side"), W.mean() + 5)
    with pytest.raises(HDRMError, match="would move 'mid'"):
        Design(W, within={"t": ["mid", "b", "c", "d"]})
    with warns("matched_by_position", match="'end' as 1"):
        Design(both, within={"side": None, "t": [1, 2, 3, 4]})


@pytest.mark.parametrize("box", VECTORS.values(), ids=VECTORS)
@seeds
def test_vectors(box, seed):
    weights, groups = pd.Series([1.0, -1, 2, 7], W.columns), pd.Series({"ctl": 1.0, "trt": 3})
    own, sides = box(shuffled(weights, seed)), box(shuffled(groups, seed))
    assert_same(DESIGN.test(Hypothesis(sides, own)), DESIGN.test(Hypothesis([1, 3], [1, -1, 2, 7])))
    spaced = [Hypothesis("g", contrasts.polynomial(spacing=s)) for s in (own, [1, -1, 2, 7])]
    assert_same(*map(DESIGN.test, spaced))
    h = pd.DataFrame(np.eye(4, 8), W.columns)
    valued = [Hypothesis.from_matrix(h, value) for value in (own, [1, -1, 2, 7])]
    assert_same(*map(DESIGN.test, valued))
    plain = simulation.Scenario(
        DESIGN.group_sizes, {"t": W.columns}, means=[1, -1, 2, 7], scales=[1, 3]
    )
    labelled = simulation.Scenario(DESIGN.group_sizes, {"t": W.columns}, means=own, scales=sides)
    np.testing.assert_array_equal(
        labelled.with_sizes(sides).sample(1), plain.with_sizes([1, 3]).sample(1)
    )


@quiet
@pytest.mark.parametrize("box", FRAMES.values(), ids=FRAMES)
@seeds
def test_tables(box, seed):
    region, means = DESIGN.test("zero").conf_region(), DESIGN.means
    cells = means.unstack().swaplevel()
    for candidate in (
        box(shuffled(means, seed)),
        box(shuffled(means.T, seed)),
        shuffled(cells, seed),
        shuffled(cells.swaplevel(), seed),
    ):
        assert region.contains(candidate)
        pd.testing.assert_frame_equal(
            region.intervals({"c": candidate}), region.intervals({"c": means.to_numpy()})
        )
    assert region.contains(value=shuffled(cells, seed))
    cov, within = W.cov(), {"t": W.columns}
    plain = simulation.Scenario(
        DESIGN.group_sizes, within, means=means.to_numpy(), covariance=[cov.to_numpy(), None]
    )
    labelled = simulation.Scenario(
        DESIGN.group_sizes,
        within,
        means=box(shuffled(means, seed)),
        covariance={"trt": None, "ctl": box(shuffled(cov, seed))},
    )
    np.testing.assert_allclose(labelled.sample(1), plain.sample(1))
    rows = shuffled(pd.DataFrame([[1, -1, 0, 0], [0, 1, 2, 4]], columns=W.columns), seed)
    for matrix in (box(rows), pl.DataFrame(rows.to_dict("list"))):
        assert_same(DESIGN.test(Hypothesis([1, -2], matrix)), DESIGN.test(PROBE))


@seeds
def test_the_callers_series_in_a_formula_and_subset(seed):
    data = long(range(4))
    data["base"] = data.groupby("id")["y"].transform("first") / 2
    expected = Design.from_formula("I(y - base) ~ g * t | id", data, data["id"] > 1).test(PROBE)
    frame, other = (
        data.sample(frac=1, random_state=seed),
        data.sample(frac=1, random_state=seed + 1),
    )
    for source in (data, frame, other):
        base0, arm = source["base"], source["g"]  # noqa: F841
        for response in ("I(y - base0)", "I(y - source['base'])"):
            design = Design.from_formula(f"{response} ~ C(arm) * t | id", frame, source["id"] > 1)
            assert_same(design.test(PROBE), expected)
    mask = pl.Series((frame["id"] > 1).to_numpy())
    assert_same(Design.from_formula("I(y - base) ~ g * t | id", frame, mask).test(PROBE), expected)


def test_labels_that_do_not_match_are_refused_or_reported():
    with pytest.raises(HDRMError, match="20 are absent"):
        Design(W, G.rename({20: 21}))
    with pytest.raises(HDRMError, match="more than once"):
        Design(W, pd.concat([G, G]))
    with warns("matched_by_position"):
        DESIGN.test(Hypothesis(sub=pd.Series([1, -1, 0, 0], list("wxyz"))))


def test_a_dict_goes_by_its_keys_even_where_they_count_from_zero():
    design = Design.from_groups({1: W[:10], 0: W[10:]})
    expected = design.test(Hypothesis([3, 1]))
    for weights in ({0: 1, 1: 3}, {1: 3, 0: 1}):
        assert_same(design.test(Hypothesis(weights)), expected)
    with warns("matched_by_position", match="only numbered"):
        assert_same(design.test(Hypothesis(pd.Series([3, 1]))), expected)


def test_labelled_groups_agree_with_each_other_when_the_first_has_no_labels():
    groups = {"a": W[:6].to_numpy(), "b": W[6:12], "c": W.iloc[12:, ::-1]}
    with warns("matched_by_position", match="Group 'a' has no labels"):
        means = Design.from_groups(groups).means
    np.testing.assert_allclose(means.loc["c"], W[12:].mean())
