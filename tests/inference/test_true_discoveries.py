"""``correction="tdp"`` and `true_discoveries`."""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hdrm import HDRMError, summarize
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.resampling import true_discoveries
from tests import literal_comparisons as literal
from tests.inference.test_comparisons import groups_of, normal
from tests.support import codes_of, quiet, read

TDP = {"correction": "tdp", "n_resamples": 199, "rng": 1}


@quiet
@given(st.integers(0, 1000), st.sampled_from([3, 1000]), st.sampled_from([0.05, 0.2]))
def test_every_set_has_the_bound_of_the_definition(seed, most, alpha):
    """All permutations of two groups of five, and all sets of six locations."""
    x = normal(10, 6, seed=seed) + normal(10, 1, seed=seed + 1)
    x[:5] += np.linspace(0, 4, 6)

    def pvalues(first):
        return stats.ttest_ind(x[first], np.delete(x, first, axis=0)).pvalue

    observed, *others = (pvalues(list(first)) for first in itertools.combinations(range(10), 5))
    slope = np.sort([literal.pivot(p, most) for p in others])[int(alpha * 252) - 1]
    options = {"resampling": "permutation", "cov_equal": True, "alpha": alpha}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(true_discoveries, "MOST_RANKS", most)
        loc = Design(x, groups_of(5, 5)).locate("group", correction="tdp", **options)
        for mask in map(np.array, itertools.product([False, True], repeat=6)):
            expected = literal.true_discoveries(observed[mask], slope, min(most, 6))
            assert loc.true_discoveries(mask) == expected
        assert (loc.pvalue <= alpha) == (loc.true_discoveries() > 0)


@quiet
def test_a_resample_that_repeats_the_data_counts_against_it():
    """Swapping two groups of four gives the same F, so p cannot be below 2/70.

    Counting p ≤ λu instead of p < λu would find an effect at a level of 0.02.
    """
    x = normal(8, 3) + 50 * groups_of(4, 4)[:, None]
    design = Design(x, groups_of(4, 4))
    for alpha, expected in ((0.02, 0), (0.03, 3)):
        loc = design.locate("group", correction="tdp", resampling="permutation", alpha=alpha)
        assert loc.true_discoveries() == expected


@given(st.integers(0, 1000), st.floats(1, 20), st.floats(2, 500), st.floats(0.01, 300))
def test_the_table_of_p_values_changes_no_score(seed, df_num, df_denom, scale):
    largest = -np.sort(-scale * np.random.default_rng(seed).f(df_num, df_denom, (5, 200)))
    pvalues = np.maximum(stats.f.sf(largest, df_num, df_denom), np.finfo(float).tiny)
    scores = true_discoveries.Simes(df_num, df_denom).scores_of_maps(largest)
    expected = (np.log(np.arange(1, 201)) - np.log(pvalues)).max(axis=1)
    np.testing.assert_allclose(scores, expected, rtol=1e-9)


@quiet
@pytest.mark.parametrize("resampling", ["signs", "permutation", "rotation"])
def test_tiles_and_blocks_keep_the_same_smallest_p_values(monkeypatch, resampling):
    x, options = normal(15, 90), TDP | {"pairs": True, "resampling": resampling}
    monkeypatch.setattr(true_discoveries, "MOST_RANKS", 5)
    monkeypatch.setattr(true_discoveries, "_WAITING", 100)
    at_once = Design(x, groups_of(5, 5, 5)).locate("group", **options).null_distribution
    monkeypatch.setattr(true_discoveries, "_WAITING", 2)
    monkeypatch.setattr("hdrm._inference.resampling.sweep._TILE_SIZE", 7)
    for values in (x, da.from_array(x, (15, 20))):
        loc = Design(values, groups_of(5, 5, 5)).locate("group", **options)
        np.testing.assert_allclose(loc.null_distribution, at_once)


@pytest.fixture(scope="module")
def erp():
    x = normal(30, 3, 40)
    x[:15, 1, 10:30] += 1.5
    x[:15, 2, 34:38] -= 4
    within = {"channel": ["Fz", "Cz", "Pz"], "time": np.arange(40) * 10}
    return Design(x, groups_of(15, 15), within=within)


@pytest.fixture(scope="module")
def loc(erp):
    return erp.locate("group", **TDP)


def test_the_regions_are_the_clusters_that_have_a_bound(erp, loc):
    table, regions = loc.table, loc.regions
    by_mass = erp.locate("group", **TDP | {"correction": "cluster"}).table
    pd.testing.assert_frame_equal(table[["cluster", "lower"]], by_mass[["cluster", "lower"]])
    bounds = [
        loc.true_discoveries(table["cluster"] == i) for i in range(table["cluster"].max() + 1)
    ]
    assert regions["min_true"].tolist() == sorted(filter(None, bounds), reverse=True)
    assert len(regions) > 1
    assert [bounds[i] for i in regions["cluster"]] == regions["min_true"].tolist()
    np.testing.assert_allclose(regions["min_true_share"], regions["min_true"] / regions["size"])
    assert regions["min_true"].sum() <= loc.true_discoveries() <= 24


def test_every_way_to_name_a_set_gives_its_bound(loc):
    table, data = loc.table, loc.to_xarray()
    labels = table.index.to_frame()
    mask = (labels["channel"] == "Cz") & labels["time"].between(150, 250)
    expected = loc.true_discoveries(mask.to_numpy())
    assert 0 < expected < loc.true_discoveries({"channel": "Cz"})
    in_xarray = (data["channel"] == "Cz") & (data["time"] >= 150) & (data["time"] <= 250)
    for same in (
        mask.tolist(),
        mask.to_numpy().reshape(3, 40),
        mask.sample(frac=1, random_state=0),
        mask.astype("boolean").swaplevel(),
        mask.unstack(),
        mask.unstack("channel"),
        in_xarray,
        in_xarray.T.sortby("channel"),
        table.index[mask],
        list(table.index[mask]),
        {"time": slice(150, 250), "channel": ["Cz"]},
    ):
        assert loc.true_discoveries(same) == expected
    assert loc.true_discoveries([]) == loc.true_discoveries(np.zeros(120, bool)) == 0


def test_an_index_is_read_by_the_names_of_its_levels():
    x = normal(30, 5, 5)
    x[:15, 0] += 3
    loc = Design(x, groups_of(15, 15), within=["channel", "time"]).locate("group", **TDP)
    first_time = pd.MultiIndex.from_product([[0], range(5)], names=["time", "channel"])
    assert loc.true_discoveries(first_time) == loc.true_discoveries((0, 3)) == 1


def test_the_rows_of_one_channel_are_not_taken_for_those_of_all(loc):
    of_channel, data = loc.table.loc["Fz"], loc.to_xarray().sel(channel="Fz", drop=True)
    for rows in (of_channel.index, of_channel["pvalue"] < 1, data["pvalue"] < 1):
        with pytest.raises(HDRMError, match="run over 'channel', 'time'"):
            loc.true_discoveries(rows)


def test_one_factor_takes_its_labels_as_they_are(erp):
    loc = erp.locate("group", over="time", at={"channel": "Cz", "time": slice(100, None)}, **TDP)
    expected = loc.true_discoveries(np.arange(30) < 10)
    assert expected > 0
    for same in (
        slice(None, 190),
        loc.to_xarray()["time"][:10],
        range(100, 200, 10),
        set(range(100, 200, 10)),
    ):
        assert loc.true_discoveries(same) == expected
    with pytest.raises(HDRMError, match="None of the locations"):
        loc.true_discoveries(slice(0, 50))


def test_pairs_are_named_by_their_two_levels():
    x = normal(36, 20)
    x[24:] += 3
    loc = Design(x, groups_of(12, 12, 12)).locate("group", pairs=True, **TDP)
    assert loc.true_discoveries({"first": 0, "second": 1}) == 0
    assert loc.true_discoveries({"second": 2}) == loc.true_discoveries() == 40
    assert loc.true_discoveries(loc.to_xarray()["significant"]) == 40


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.ones((40, 3), bool), r"shape \(40, 3\), and needs \(120,\) or \(3, 40\)"),
        (np.ones(40, bool), "shape"),
        (np.arange(120) % 2, "must be boolean"),
        (np.ones((3, 40)), "must be boolean"),
        ([True, None] * 60, "missing values"),
        ({"channel": "Oz"}, "'Oz' is not a level"),
        ({"group": 0}, "run over 'channel', 'time'"),
        (["Cz"], "say which"),
        ([("Cz", 5)], "no rows"),
        ([("Cz", 0), ("Pz",)], "no rows"),
        (np.s_[:1, :20], "say which"),
        (
            pd.Series(True, pd.MultiIndex.from_product([["Cz"], [0]], names=["channel", "time"])),
            "absent",
        ),
        (pd.MultiIndex.from_tuples([("Cz", 0, 0)], names=["channel", "time", None]), "run over"),
        ([np.zeros((2, 2)), np.zeros((2, 3))], "differ in their shapes"),
    ],
)
def test_a_bad_set_names_its_fault(loc, mask, message):
    with pytest.raises(HDRMError, match=message):
        loc.true_discoveries(mask)


def test_other_corrections_have_no_bound(erp):
    with pytest.raises(HDRMError, match="correction='tdp'"):
        erp.locate("group", n_resamples=99).true_discoveries()


@pytest.mark.parametrize("kind", ["curves", "map"])
def test_the_reports_give_the_bound(loc, kind):
    least, size = loc.regions.loc[0, ["min_true", "size"]]
    assert read("at least # of these # locations", loc.sentence()) == [least, size]
    assert read(r"Effect:\s+at least #", loc.summary()) == [loc.true_discoveries()]
    assert f"{100 * least // size}%" in str(summarize(loc.regions))
    texts = [text.get_text() for ax in loc.plot(kind=kind).axes for text in ax.texts]
    assert f"at least {least} of {size}" in texts
    assert pickle.loads(pickle.dumps(loc)).true_discoveries() == loc.true_discoveries()


def test_a_cluster_over_several_panels_has_its_bound_once():
    x = normal(30, 3, 20)
    x[:15, :, 5:15] += 6
    design = Design(x, groups_of(15, 15), within=["channel", "time"])
    loc = design.locate("group", threshold=1e-6, adjacency={"channel": "line"}, **TDP)
    texts = [text.get_text() for ax in loc.plot(kind="curves").axes for text in ax.texts]
    assert texts == ["≥30 of 30"]
    assert "each of these 30 locations" in loc.sentence()
    assert "does not say which" not in loc.sentence()


def scattered(errors):
    x = errors(size=(40, 400))
    x[:20, :300] += 0.5 * x.std()
    return Design(x, groups_of(20, 20), within={"gene": [f"{i:x}g" for i in range(400)]})


@quiet
def test_weak_scattered_effects_are_counted_although_none_is_found():
    seeds = (np.random.default_rng(seed).normal for seed in range(20))
    results = (scattered(errors).locate("group", **TDP) for errors in seeds)
    loc = next(loc for loc in results if loc.true_discoveries() and loc.regions.empty)
    assert loc.pvalue <= 0.05 < loc.table["pvalue_adj"].min()
    assert read("in at least # of all 400 genes", loc.sentence()) == [loc.true_discoveries()]
    assert "no clear evidence" not in loc.sentence()


def test_genes_are_reported_one_by_one_and_the_strongest_first():
    x = normal(40, 300)
    x[:20, :150] += np.linspace(0.5, 2.5, 150)
    genes = [f"gene {chr(65 + i % 26)}{chr(65 + i // 26)}" for i in range(300)]
    design = Design(x, groups_of(20, 20), within={"gene": genes})
    loc = design.locate("group", threshold=1e-9, **TDP)
    assert len(loc.regions) == sum(loc.true_discoveries([gene]) for gene in genes)
    regions, strongest = loc.regions, loc.table["statistic"].idxmax()
    assert regions["peak"].is_monotonic_decreasing
    assert f"the clearest of all being {strongest} (" in loc.sentence()
    assert read("in # of 300 genes", loc.sentence()) == [len(regions)]
    assert read("at least # of all 300", loc.sentence())[0] > len(regions)
    ax = loc.plot().axes[0]
    assert strongest in [text.get_text() for text in ax.texts]
    for text in (loc.sentence(), *(each.get_text() for each in ax.get_legend().texts)):
        assert "cluster" not in text


def test_a_comparison_without_a_cluster_is_not_said_to_have_no_effect():
    x = normal(60, 200, seed=4)
    x[20:40, :30] += 2
    x[40:, ::2] += 0.6
    loc = Design(x, groups_of(20, 20, 20)).locate(
        "group", reference=0, **TDP | {"n_resamples": 499}
    )
    assert loc.true_discoveries({"first": 2}) > 0
    assert "no single cluster was significant for group 2 against group 0" in loc.sentence()


def test_it_gets_the_warnings_of_the_resampling():
    design = Design(normal(6, 30), groups_of(3, 3))
    assert codes_of(design.locate, "group", **TDP) == {"small_group"}


def test_the_oddest_of_many_findings_is_not_blamed_on_a_subject_by_chance():
    """Among 800 findings, one has such an outlier in about half of the studies."""
    designs = (Design(normal(48, 800, seed=seed) + 2) for seed in range(20))
    found = [codes_of(design.locate, "zero", cov_equal=True, **TDP) for design in designs]
    assert sum("dominant_subject" in codes for codes in found) <= 1


@pytest.mark.parametrize("window", [(5, 15), {"time": (5, 15)}])
def test_a_window_in_a_tuple_is_not_read_as_its_two_ends(window):
    loc = Design(normal(20, 30) + 3, within={"time": range(30)}).locate("zero", **TDP)
    with pytest.raises(HDRMError, match=r"slice\(5, 15\).*\[5, 15\]"):
        loc.true_discoveries(window)
    assert (loc.true_discoveries(slice(5, 15)), loc.true_discoveries([5, 15])) == (11, 2)
    assert loc.true_discoveries(np.array(5)) == 1
