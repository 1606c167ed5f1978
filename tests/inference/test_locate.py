import itertools
import pickle
import re

import dask.array as da
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, ndimage, stats
from threadpoolctl import threadpool_limits

from hdrm import HDRMError, Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.resampling.corrections import CORRECTIONS as CORRECTIONS_BY_NAME
from hdrm._inference.resampling.corrections import Correction
from hdrm._utils import progress
from tests.support import centring, draw, read, stacked, warns, with_codes

CORRECTIONS = ["max", "cluster", "tfce"]


def smooth(shape, seed=0, effect=0.5):
    x = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), (0, *[1] * (len(shape) - 1))
    )
    x /= x.std()
    x[: shape[0] // 2, 2:6] += 2 * effect
    return x


def all_signs(n):
    return np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=n - 1)])[1:]


def literal_f(x, z, contrast):
    """Q/t1 with the HC2 weights, for subjects by locations by components, and what to resample."""
    solver = np.linalg.pinv(z)
    m, weights = np.eye(len(z)) - z @ solver, contrast @ solver
    scaled = np.tensordot(m, x, 1) / np.sqrt(np.diag(m))[:, None, None]
    q = (np.tensordot(weights, x, 1) ** 2).sum(axis=(0, 2))
    return q / ((weights**2).sum(axis=0) @ (scaled**2).sum(axis=2)), scaled


def null_residuals(x, z, contrast):
    null = z @ linalg.null_space(contrast)
    return x - np.tensordot(null @ np.linalg.pinv(null), x, 1)


def literal_maxima(x, z, contrast):
    """With a group under six, the larger of those of the full and of the null model's residuals."""
    kinds = [literal_f(x, z, contrast)[1]]
    if z.sum(axis=0).min() < 6:
        kinds.append(null_residuals(x, z, contrast))
    flipped = (all_signs(len(z))[:, :, None, None] * kind for kind in kinds)
    maxima = [[literal_f(each, z, contrast)[0].max() for each in kind] for kind in flipped]
    return np.sort(maxima).max(axis=0)


def test_pointwise_numbers_are_scipys_t_tests():
    x = smooth((14, 2, 30))
    design = Design(x, [0] * 5 + [1] * 9, within=["side", "t"])
    means = x.mean(axis=1)
    for loc, theirs in (
        (design.locate("group", over="t"), stats.ttest_ind(means[:5], means[5:], equal_var=False)),
        (
            design.locate("group:side"),
            stats.ttest_ind(*np.split(x[:, 0] - x[:, 1], [5]), equal_var=False),
        ),
        (Design(x, within=["side", "t"]).locate("side"), stats.ttest_rel(x[:, 0], x[:, 1])),
        (Design(means).locate("zero"), stats.ttest_1samp(means, 0)),
    ):
        table = loc.table
        np.testing.assert_allclose(table["statistic"], theirs.statistic**2, rtol=1e-9)
        np.testing.assert_allclose(table["pvalue"], theirs.pvalue, rtol=1e-9)
        np.testing.assert_allclose(table["estimate"] / table["se"], theirs.statistic, rtol=1e-9)
    differences = design.pairwise("group", by="t")["difference"]
    np.testing.assert_allclose(design.locate("group", "t").table["estimate"], differences)


@pytest.mark.parametrize("term", ["group", "side", "group:side"])
def test_the_maxima_are_those_of_refitting_every_resample(term):
    x, codes = stacked(draw([4, 4, 4], 12))
    x = x.reshape(12, 4, 3)
    design = Design(x, codes, within=["t", "side"])
    loc, z = design.locate(term, over="t"), np.eye(3)[codes]
    whole = centring(3) if "group" in term else np.ones((1, 3))
    sub = x @ (centring(3) if "side" in term else np.ones((3, 1)))
    expected, f = literal_maxima(sub, z, whole), literal_f(sub, z, whole)[0]
    np.testing.assert_allclose(loc.null_distribution, expected, rtol=1e-8, atol=1e-20)
    np.testing.assert_allclose(loc.table["statistic"], f)
    np.testing.assert_allclose(
        loc.table["pvalue_adj"], (1 + (expected >= f[:, None]).sum(axis=1)) / 2048
    )
    np.testing.assert_allclose(loc.table["pvalue"], design.simple_effects(term, by="t")["pvalue"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning:mne")
def test_clusters_and_masses_are_mnes():
    x, grid = smooth((16, 25, 9)), mne.stats.combine_adjacency(3, 3)
    x[:, 15:20] -= 0.7
    loc = Design(x, within=["t", "ch"]).locate(
        "zero", correction="cluster", adjacency={"ch": grid}, rng=1
    )
    assert loc.cluster_threshold == pytest.approx(stats.t.isf(0.025, 15) ** 2)
    options = {"adjacency": grid, "n_permutations": 2, "out_type": "mask", "verbose": "error"}
    t, masks, _, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        x, loc.cluster_threshold**0.5, **options
    )
    table = loc.table.reset_index(drop=True).query("cluster >= 0")
    ours = {tuple(own.index): own["score"].iloc[0] for _, own in table.groupby("cluster")}
    assert ours == pytest.approx(
        {tuple(np.flatnonzero(mask)): abs(t[mask].sum()) for mask in masks}
    )
    assert len(masks) > 2
    np.testing.assert_allclose(loc.regions["mass"], sorted(ours.values())[::-1][: len(loc.regions)])


def literal_tfce(t):
    score, heights = np.zeros(t.shape), np.unique(np.append(np.abs(t), 0))
    for side, (low, high) in itertools.product((1, -1), itertools.pairwise(heights)):
        labels = ndimage.label(side * t >= high)[0]
        score += (
            (labels > 0) * np.sqrt(np.bincount(labels.ravel()))[labels] * (high**3 - low**3) / 3
        )
    return score


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_tfce_and_cluster_maxima_are_the_literal_ones(seed):
    x = smooth((6, 4, 3), seed, effect=0.2)
    loc, clusters = (Design(x).locate("zero", correction=name) for name in ("tfce", "cluster"))
    np.testing.assert_allclose(
        loc.table["score"], literal_tfce(stats.ttest_1samp(x, 0).statistic).ravel()
    )
    maps = [
        stats.ttest_1samp(s[:, None, None] * (x - x.mean(0)), 0).statistic for s in all_signs(6)
    ]
    np.testing.assert_allclose(
        loc.null_distribution, np.sort([literal_tfce(t).max() for t in maps])
    )
    height = clusters.cluster_threshold**0.5
    masses = [
        max(
            np.bincount(
                ndimage.label(s * t > height)[0].ravel(), (s * t * (s * t > height)).ravel()
            ).max()
            for s in (1, -1)
        )
        for t in maps
    ]
    np.testing.assert_allclose(clusters.null_distribution, np.sort(masses))


def test_by_tests_the_components_jointly_as_simple_effects_would():
    x, codes = smooth((12, 6, 3)), np.arange(12) // 6
    design = Design(x, codes, within=["t", "angle"])
    loc = design.locate("group", by="angle")
    assert loc.over == ("t",)
    z, contrast = np.eye(2)[codes], np.array([[1.0, -1]])
    np.testing.assert_allclose(loc.table["statistic"], literal_f(x, z, contrast)[0])
    np.testing.assert_allclose(loc.null_distribution, literal_maxima(x, z, contrast), atol=1e-20)
    alone = [Design(x[:, t], codes).test("identical", method="welch").pvalue for t in range(6)]
    np.testing.assert_allclose(loc.table["pvalue"], alone)
    assert "any angle" in " ".join(str(loc.summary()).split())
    for hypothesis in ("identical", Hypothesis("group")):
        pd.testing.assert_frame_equal(design.locate(hypothesis, by="angle").table, loc.table)
    window = Hypothesis("group", contrasts.window(1, 3, factor="t"))
    np.testing.assert_allclose(design.locate(window, by="angle").table["pvalue"], alone[1:4])
    pd.testing.assert_frame_equal(
        design.locate("zero", by="angle").table, design.locate("zero", over="t").table
    )


def test_the_band_excludes_zero_exactly_where_p_is_small():
    loc = Design(smooth((24, 60), effect=0.8), np.arange(24) // 12).locate(
        "group", alpha=0.1, rng=1
    )
    table, regions = loc.table, loc.regions
    significant = table["pvalue_adj"] <= 0.1
    assert ((table["lower"] * table["upper"] > 0) == significant).all()
    assert 0 < regions["size"].sum() == significant.sum()
    assert regions.loc[0, "measurement_peak"] == table["statistic"].idxmax()
    assert loc.pvalue == table["pvalue_adj"].min() == regions.loc[0, "pvalue"]


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_a_seed_gives_one_result_at_any_thread_count(correction):
    design = Design(smooth((12, 60, 40)), np.arange(12) // 6)
    options = {"correction": correction, "n_resamples": 999, "rng": 1}
    on_two = design.locate("group", **options)
    with threadpool_limits(1):
        on_one = design.locate("group", **options)
    np.testing.assert_allclose(on_one.null_distribution, on_two.null_distribution, rtol=1e-12)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_a_seed_gives_one_result_in_any_store(correction, tmp_path):
    x, groups = smooth((12, 60, 40)), np.arange(12) // 6
    options = {"correction": correction, "n_resamples": 999, "rng": 1}
    expected, in_memory = with_codes(Design(x, groups).locate, "group", **options)
    np.save(tmp_path / "x.npy", x)
    for stored in (np.load(tmp_path / "x.npy", mmap_mode="r"), da.from_array(x, (5, 25, 40))):
        with warns(*in_memory):
            loc = Design(stored, groups).locate("group", **options)
        pd.testing.assert_frame_equal(loc.table, expected.table)


@pytest.mark.usefixtures("two_threads")
def test_max_streams_and_the_others_refuse_what_does_not_fit(tmp_path, monkeypatch, capsys):
    h5py, x = pytest.importorskip("h5py"), smooth((10, 3, 20_000))
    expected = Design(x).locate("zero", ["axis2", "axis1"]).table
    with h5py.File(tmp_path / "x.h5", "w") as file:
        design = Design(file.create_dataset("x", data=x))
        monkeypatch.setenv("HDRM_MEMORY_LIMIT", "4e6")
        monkeypatch.setenv("HDRM_PROGRESS", "1")
        monkeypatch.setattr(progress, "_PROGRESS_DELAY", -1)
        pd.testing.assert_frame_equal(design.locate("zero", ["axis2", "axis1"]).table, expected)
        assert "Resampling" in capsys.readouterr().err
        with pytest.raises(HDRMError, match="correction='max'"):
            design.locate("zero", correction="cluster")


def test_every_way_to_state_a_hypothesis():
    x = smooth((12, 2, 8))
    design = Design(x, np.arange(12) % 2, within=["side", "t"])
    expected, pair = design.locate("group:side").table, np.array([[1.0, -1]])
    for hypothesis, over in (
        (Hypothesis("group", "side"), None),
        (Hypothesis(pair, pair), "t"),
        (Hypothesis(pair, np.kron(pair, np.eye(8))), None),
        (Hypothesis(contrasts.baseline(), contrasts.successive(factor="side")), None),
        (Hypothesis.from_matrix(np.kron(pair, np.kron(pair, np.eye(8)))), "t"),
    ):
        pd.testing.assert_frame_equal(design.locate(hypothesis, over).table, expected)
    side = contrasts.baseline(1, factor="side")
    window = design.locate(
        Hypothesis("group", [side, contrasts.window(2, 5, factor="t")]), "t"
    ).table
    np.testing.assert_allclose(window["estimate"], expected.loc[2:5, "estimate"])
    change = design.locate(Hypothesis("group", [side, contrasts.baseline(factor="t")]), "t").table
    np.testing.assert_allclose(
        change["estimate"], expected["estimate"][1:] - expected["estimate"][0]
    )


def test_neighbours_follow_the_meaning_of_labels_or_a_matrix():
    x, months = smooth((12, 8), effect=2), ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"]
    options = {"correction": "cluster", "alpha": 0.2}
    groups, names = np.arange(12) // 6, list("hgfedcba")
    expected = Design(x, groups).locate("group", **options).regions
    shuffled = (
        Design(pd.DataFrame(x, columns=months).sort_index(axis=1), groups)
        .locate("group", **options)
        .regions
    )
    assert (shuffled.loc[0, "measurement_start"], shuffled.loc[0, "measurement_stop"]) == (
        "Mar",
        "Jun",
    )
    design, path = Design(x, groups, within={"ch": names}), np.eye(8, k=1)
    alone = design.locate("group", **options)
    assert (alone.regions["size"] == 1).all()
    assert "none in ch" in str(alone.summary())
    # Read by position, the matrix in this order would not join the four channels with an effect.
    mixed = list("cafhdbeg")
    labelled = pd.DataFrame(path, names, names).loc[mixed, mixed]
    for adjacency in (path, labelled[sorted(names)], (labelled.to_numpy(), mixed)):
        regions = design.locate("group", adjacency={"ch": adjacency}, **options).regions
        assert regions.loc[0, "ch"] == tuple("fedc")
        np.testing.assert_allclose(regions[["mass", "pvalue"]], expected[["mass", "pvalue"]])


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_result_reports_and_exports_itself(correction):
    design = Design(
        smooth((12, 10, 3), effect=2),
        np.arange(12) // 6,
        within={"t": None, "ch": ["<b>", "=x", "z"]},
    )
    loc = pickle.loads(pickle.dumps(design.locate("group", ["ch", "t"], correction=correction)))
    for words in (str(loc.summary()), loc.sentence()):
        assert ("edges" in words) == (correction != "max")
    assert "<b>" not in loc.summary().as_html()
    assert "&lt;b&gt;" in loc.summary().as_html()
    dataset = loc.to_xarray()
    assert dataset["statistic"].sel(ch="z", t=4) == loc.table.loc[("z", 4), "statistic"]
    assert dataset["significant"].sum() == loc.regions["size"].sum()
    quiet = Design(smooth((12, 10), effect=0)).locate("zero", correction=correction, alpha=0.001)
    assert quiet.regions.empty
    assert read("no clear evidence.*smallest adjusted p = #", quiet.sentence()) == [
        pytest.approx(quiet.table["pvalue_adj"].min(), rel=0.05)
    ]
    assert "does not show" in str(quiet.summary())


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_reports_give_each_region_with_its_numbers(correction):
    x = np.random.default_rng(0).normal(size=(12, 30))
    x -= x.mean(axis=0)
    x[:, 3:7] += 2
    x[:, 15:25] -= 3
    loc = Design(x, within={"t": range(100, 130)}).locate("zero", correction=correction)
    t, pvalues = stats.ttest_1samp(x, 0).statistic, loc.table["pvalue_adj"].to_numpy()
    in_words = re.findall(r"t (\d+) to (\d+) \([^)]*p = (.*?)\)", loc.sentence())
    titles, *rows = loc.summary().tables[1].data
    for at, words, row in zip((np.r_[15:25], np.r_[3:7]), in_words, rows, strict=True):
        first, last, peak = 100 + at[0], 100 + at[-1], at[np.argmax(t[at] ** 2)]
        pvalue = pvalues[at].min()
        assert [float(word) for word in words] == [first, last, pytest.approx(pvalue, rel=0.05)]
        assert row[:2] == [f"{first} to {last}", str(len(at))]
        expected = {"peak F": t[peak] ** 2, "estimate": x[:, peak].mean(), titles[-1]: pvalue}
        if correction == "cluster":
            expected["mass"] = abs(t[at].sum())
        numbers = dict(zip(titles[2:], map(float, row[2:]), strict=True))
        assert numbers == pytest.approx(expected, rel=0.005, abs=5e-5)
    sample = "each of # levels.* held at # by.* in # subjects"
    assert read(sample, loc.sentence()) == [30, 0.05, 12]
    assert "2,047 sign flips" in loc.sentence()


def test_warnings():
    x = smooth((8, 10))
    with warns("too_few_resamples", match="subjects allow no p-value below 0.12"):
        assert np.isinf(Design(x[:4]).locate("zero", resampling="signs").table["upper"]).all()
    with warns("not_tested", match=r"1 location \(\w+ = 0\)"):
        loc = Design(x - x[:, :1] + 0.1).locate("zero", correction="cluster")
    assert loc.table["pvalue_adj"].isna().tolist() == [True] + [False] * 9


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("group:side:t",), {}, "both tested and"),
        (("t", "t"), {}, "both tested and"),
        (("group", ["group", "t"]), {}, "both tested and"),
        (("side", ["t", "t"]), {}, "distinct factors"),
        (("nothing",), {}, "Unknown hypothesis"),
        ((Hypothesis("group", contrasts.polynomial(factor="t")), "t"), {}, "both tested and"),
        ((Hypothesis("group", np.arange(16)),), {}, "same hypothesis at every location"),
        ((Hypothesis.from_matrix([[1, 0, 0, -1]]), "t"), {}, "Kronecker"),
        (("group",), {"correction": "holm"}, "correction"),
        (("group", "t"), {"by": "t"}, "both give the locations and be tested jointly"),
        (("group",), {"by": ["side", "t"]}, "leaves none for the locations"),
        (("group:side",), {"by": "side"}, "both tested and named in by="),
        ((Hypothesis("group", np.eye(16)),), {"by": "side"}, "cannot split a matrix"),
        (("group",), {"by": "side", "alternative": "less"}, "needs a single contrast"),
        (("group",), {"alternative": "larger"}, "alternative"),
        (("group",), {"resampling": "wild"}, "resampling"),
        (("side",), {"resampling": "permutation"}, "compares no groups"),
        (("zero",), {"resampling": "permutation"}, "compares no groups"),
        (("group",), {"threshold": 2.1}, "threshold"),
        (("group",), {"adjacency": {"ch": np.eye(2)}}, "names 'ch'"),
        (("group",), {"adjacency": {"t": np.eye(3)}}, "8 levels"),
        (
            ("group",),
            {"adjacency": {"t": np.abs(np.subtract.outer(range(8), range(8)))}},
            "distances",
        ),
    ],
)
def test_faults_are_named(arguments, options, message):
    with pytest.raises(HDRMError, match=message):
        Design(smooth((12, 2, 8)), np.arange(12) % 2, within=["side", "t"]).locate(
            *arguments, **options
        )


@pytest.mark.parametrize("with_maps", [False, True])
def test_a_new_correction_needs_only_its_scores(monkeypatch, with_maps):
    class RootOfF(Correction):
        needs_maps = with_maps
        words, finding, claim = "the root of F", "it was rejected at {}", ""

        def scores(self, values):
            return np.sqrt(np.abs(values))

    monkeypatch.setitem(CORRECTIONS_BY_NAME, "root", RootOfF)
    x = smooth((12, 60))
    expected = Design(x).locate("zero", rng=1).table["pvalue_adj"]
    assert expected.min() < 0.05
    # A Dask array is resampled block by block where the correction allows it.
    for data in (x, da.from_array(x, chunks=(12, 20))):
        found = Design(data).locate("zero", correction="root", rng=1).table["pvalue_adj"]
        np.testing.assert_array_equal(found, expected)
